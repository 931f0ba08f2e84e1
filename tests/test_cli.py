import gzip
import json
import subprocess
import sys
import warnings

import pytest
import xtrack as xt
from matplotlib.image import imread
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan.cli import main

MADX = """
kf = 0.6; ks = 1;
qf: multipole, knl := {0, kf, ks};
qd: multipole, knl = {0, -0.5};
cell: sequence, l = 4; qf, at = 0; qd, at = 2; endsequence;
other: sequence, l = 4; qd, at = 2; endsequence;
"""
CELL = ["--sequence", "cell", "--particle", "proton", "--p0c", "1e9"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.madx").write_text(MADX)
    line = fodo_ring()
    line.vars.update({"kf": 1.085, "ks": 4.0, "spare": 1.0})
    line["qf"].k1, line["sx"].k2 = "kf", "ks"
    line.to_json("line.json")
    (tmp_path / "broken.madx").write_text("this is no lattice (")

    def run(*arguments, command="twiss"):
        with warnings.catch_warnings():
            warnings.simplefilter("always", xm.PhysicsWarning)
            return main([command, *arguments]), *capsys.readouterr()

    return run


def test_the_main_job(tmp_path, mu2e):
    command = ["twiss", "delivery_ring", "--at", "ess1", "--order", "8", "--plot", "ring.png"]
    done = subprocess.run(
        [sys.executable, "-m", "xmcmillan", *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr, done.stdout) == (0, "", f"{mu2e}\n")
    assert imread(tmp_path / "ring.png").std() > 0.01


def test_json_output_opens_as_a_result(run, tmp_path):
    line = fodo_ring()
    code, out, _ = run("line.json", "--json", "--order", "2", "--at", "QF::1", "--delta0", "-1e-3")
    expected = xm.nonlinear_twiss(line, order=2, at="qf::1", delta0=-1e-3)
    assert code == 0 and json.loads(out)["detuning"] == pytest.approx(expected.detuning)
    (tmp_path / "out.json").write_text(out)
    assert str(xm.NonlinearTwiss.from_json("out.json")) == str(expected)


def test_knobs_from_files_and_options(run, tmp_path):
    """The option reaches a knob that the job never set, through a chain of expressions."""
    (tmp_path / "more.str").write_text("ks := -2 * half^2; kf = 0.55;")
    options = ["--sequence", "CELL", "--particle", "PROTON", "--p0c", "1e9", "--at", "QD"]
    code, out, err = run("ring.madx", "more.str", *options, "--json", "--set", "HALF=1.5")
    elements = [xt.Multipole(knl=[0, 0.55, -4.5]), xt.Drift(2), xt.Multipole(knl=[0, -0.5])]
    line = xt.Line([*elements, xt.Drift(2)], particle_ref=xt.Particles(p0c=1e9))
    assert json.loads(out)["detuning"] == pytest.approx(xm.detuning(line)["det_xx"])
    assert code == 0 and "never set" not in err


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["missing.madx"], "No such file: missing.madx. The bundled rings are delivery_ring"),
        (["broken.madx"], "Cannot read broken.madx"),
        (["ring.madx"], "--sequence: cell, other"),
        (["ring.madx", "--sequence", "cel"], "Did you mean cell"),
        (["ring.madx", "--sequence", "cell"], "--particle proton --p0c"),
        (["line.json", "--particle", "gremlin"], "Unknown particle"),
        (["line.json", "--set", "kss=1"], "no knob 'kss'. Did you mean ks"),
        (["line.json", "--set", "ks"], "knob=number"),
        (["line.json", "--set", "ks=nan"], "knob=number"),
        (["line.json", "--set", "kf=3"], "unstable"),
        (["line.json", "--at", "nowhere"], "not in the line"),
        (["line.json", "--order", "99"], "limit"),
        (["line.json", "--plot", "no/such/folder.png"], "folder does not exist"),
    ],
)
def test_a_mistake_gives_one_line(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (1, "")
    assert err.startswith("xmcmillan: error:") and err.count("\n") == 1 and message in err


def test_a_bad_option_gives_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["twiss", "ring.madx", "--order", "six"])
    assert capsys.readouterr().err.count("\n") == 1


def test_help_does_not_import_xsuite():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "xmcmillan", "--help"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "mu2e" in done.stdout
    assert not any(name in done.stderr for name in ("xtrack", "numpy", "matplotlib"))


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-be"),
    "latin1": lambda text: text.encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def test_files_as_people_save_them(run, tmp_path):
    line = fodo_ring()
    line.metadata["author"] = "Zoé"
    line.to_json("line.json")
    text = json.dumps(
        json.loads((tmp_path / "line.json").read_text()), indent=1, ensure_ascii=False
    )
    (tmp_path / "my files").mkdir()
    files = [tmp_path / "my files" / f"{form}.STR" for form in SAVED_AS]
    for file, save in zip(files, SAVED_AS.values(), strict=True):
        file.write_bytes(save(text))
        assert xm.load(file).metadata["author"] == "Zoé"
        file.write_bytes(save("! 5 µm\nks =\xa0ks + 1;\n"))
    assert xm.load("ring.madx", *files, sequence="cell")["qf"].knl[2] == 1 + len(files)


def test_a_knob_that_drives_nothing_warns(run):
    err = run("line.json", "--order", "0", "--set", "spare=2")[2]
    assert "Nothing depends on the knob 'spare'" in err


def test_coarse_models_are_told_with_both_values(run, checked_models):
    line = fodo_ring(k2=4.0)
    with pytest.warns(xm.PhysicsWarning, match="magnet models") as caught:
        coarse, fine = (xm.nonlinear_twiss(ring, order=4) for ring in (line, xm.refined(line)))
    code, out, err = run("line.json", "--order", "4")
    assert (code, out, err.count("\n")) == (0, f"{coarse}\n", 1)
    assert str(caught[0].message) in err and "--refine" in err
    assert run("line.json", "--order", "4", "--refine") == (0, f"{fine}\n", "")


def test_a_refined_ring_that_fails_costs_no_result(run, monkeypatch, checked_models):
    def unstable(line):
        return fodo_ring(kick=xt.Multipole(knl=[0, 9]))

    monkeypatch.setattr("xmcmillan.ring.model_check.refined", unstable)
    code, out, err = run("line.json", "--order", "2")
    assert code == 0 and "detuning" in out and "unchecked" in err and "unstable" in err


def test_iota_has_madxs_vertical_tune(run, shared):
    file = shared / "lattices/public/iota/t1_iota_8_4.madx"
    out = run(str(file), "--plane", "xy", "--order", "0", "--json", "--refine")[1]
    assert json.loads(out)["tune"] == pytest.approx([5.3, 5.3], abs=2e-5)


def test_aperture_in_sigmas_at_several_momenta(run, tmp_path):
    beam = ["--nemitt-x", "1e-6", "--nemitt-y", "1e-8", "--deltas", "-1e-3", "0"]
    code, out, _ = run("line.json", "--turns", "20", "--angles", "2", *beam, command="aperture")
    assert code == 0 and out.count("sigmas") == 2 and "-0.001" in out


def test_aperture(run, tmp_path):
    arguments = ["ring.json", "--turns", "40", "--angles", "3", "--delta0", "-1e-3", "--at", "SX"]
    fodo_ring(k2=40.0).to_json(tmp_path / "ring.json")
    code, out, _ = run(*arguments, "--json", "--plot", "da.png", command="aperture")
    expected = xm.dynamic_aperture(fodo_ring(k2=40.0), 40, angles=3, delta0=-1e-3, at="sx")
    assert code == 0 and json.loads(out)["radius"] == pytest.approx(expected.radius)
    assert imread(tmp_path / "da.png").std() > 0
