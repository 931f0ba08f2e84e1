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
    (tmp_path / "broken.madx").write_text("this is no lattice (")

    def run(*arguments):
        return main(["twiss", *arguments]), *capsys.readouterr()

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
    line.to_json("line.json")
    code, out, _ = run("line.json", "--json", "--order", "2", "--at", "QF::1", "--delta0", "-1e-3")
    expected = xm.nonlinear_twiss(line, order=2, at="qf::1", delta0=-1e-3)
    assert code == 0 and json.loads(out)["detuning"] == pytest.approx(expected.detuning)
    (tmp_path / "out.json").write_text(out)
    assert str(xm.NonlinearTwiss.from_json("out.json")) == str(expected)


def test_knobs_from_files_and_options(run, tmp_path):
    (tmp_path / "more.str").write_text("ks = 2;")
    weak, by_file, by_option = (
        json.loads(run("ring.madx", *more, *CELL, "--json", "--order", "2")[1])["detuning"]
        for more in ([], ["more.str"], ["--set", "KS=2"])
    )
    assert by_file == by_option == pytest.approx(4 * weak)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["missing.madx"], "No such file: missing.madx. The bundled rings are delivery_ring"),
        (["broken.madx"], "Cannot read broken.madx"),
        (["ring.madx"], "--sequence: cell, other"),
        (["ring.madx", "--sequence", "cel"], "Did you mean cell"),
        (["ring.madx", "--sequence", "cell"], "--particle proton --p0c"),
        (["ring.madx", *CELL, "--particle", "gremlin"], "Unknown particle"),
        (["ring.madx", *CELL, "--set", "kss=1"], "no knob 'kss'. Did you mean ks"),
        (["ring.madx", *CELL, "--set", "ks"], "knob=number"),
        (["ring.madx", *CELL, "--set", "ks=nan"], "knob=number"),
        (["ring.madx", *CELL, "--set", "kf=9"], "unstable"),
        (["ring.madx", *CELL, "--at", "nowhere"], "not in the line"),
        (["ring.madx", *CELL, "--order", "99"], "limit"),
        (["ring.madx", *CELL, "--plot", "no/such/folder.png"], "folder does not exist"),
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


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(run, tmp_path, form):
    line = fodo_ring()
    line.metadata["author"] = "Zoé"
    line.to_json("line.json")
    as_json = json.dumps(
        json.loads((tmp_path / "line.json").read_text()), indent=1, ensure_ascii=False
    )
    (tmp_path / "my files").mkdir()
    for clean, text, options in (
        ("ring.madx", "! 5 µm\n" + MADX, CELL),
        ("line.json", as_json, []),
    ):
        saved = tmp_path / "my files" / f"a {clean.upper()}"
        saved.write_bytes(SAVED_AS[form](text))
        expected = run(clean, *options, "--order", "2", "--json")
        assert run(str(saved), *options, "--order", "2", "--json") == expected
        assert (expected[0], expected[2]) == (0, "")


def test_upper_case_and_called_files(run, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/UPPER.seq").write_text(MADX.upper())
    (tmp_path / "sub/main.txt").write_text('! call, file=none;\nCALL, FILE="UPPER.seq"; ks = 2;')
    options = [
        "--sequence",
        "CELL",
        "--particle",
        "PROTON",
        "--p0c",
        "1e9",
        "--at",
        "QD",
        "--set",
        "KF=0.55",
    ]
    expected = run("ring.madx", *CELL, "--at", "qd", "--set", "kf=0.55", "--set", "ks=2")
    assert run("sub/main.txt", *options) == expected and expected[0] == 0


@pytest.mark.parametrize(
    "ending",
    [
        "kf = 0.55; RETURN; kf = 0.3;",
        'title, "a; b"; kf = 0.55; use, sequence=cell; twiss; value, kf; stop; kf = 0.3;',
        "value = 0.55; kf := value;",
        "kf = -0.5^2 + 0.8;",
        "a = 0.25; kf = 0.8 + -sqrt((a))^2;",
        "kf = 0.8 - 5e-1^2;",
    ],
)
def test_madx_is_read_as_madx_reads_it(run, tmp_path, ending):
    (tmp_path / "job.madx").write_text(MADX + ending)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        ours = json.loads(run("job.madx", *CELL, "--order", "0", "--json")[1])
    expected = json.loads(run("ring.madx", *CELL, "--order", "0", "--json", "--set", "kf=0.55")[1])
    assert ours["tune"] == pytest.approx(expected["tune"], abs=1e-12)


def test_a_job_that_changes_the_ring_is_refused_with_its_line(run, tmp_path):
    (tmp_path / "job.madx").write_text(MADX + "match, sequence=cell; endmatch;")
    code, _, err = run("job.madx", *CELL)
    assert code == 1 and "cannot run 'match' (line 7 of job.madx)" in err


def test_strengths_after_a_json_lattice_find_knobs_in_capitals(run, tmp_path):
    line = fodo_ring()
    line["KS"] = 4.0
    line["sx"].k2 = "KS"
    line.to_json("line.json")
    (tmp_path / "more.str").write_text("KS = 9; kss = 1;")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        _, out, err = run("line.json", "more.str", "--order", "2")
    assert out == run("line.json", "--set", "KS=9", "--order", "2")[1] and "'kss'" in err


def test_a_knob_that_drives_nothing_warns(run, tmp_path):
    (tmp_path / "fixed.madx").write_text(MADX + "spare = 1;")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert (
            "Nothing depends on the knob 'spare'" in run("fixed.madx", *CELL, "--set", "spare=2")[2]
        )


@pytest.mark.parametrize("fint", ["fint = 0.5", "fint := gap"])
def test_dipedge_keeps_its_fringe_integral(run, tmp_path, fint):
    edge = f"gap = 0.5; edge: dipedge, h = 0.5, e1 = 0, hgap = 0.05, {fint};\ncell:"
    text = MADX.replace("cell:", edge).replace(
        "qd, at = 2; endsequence;\nother", "edge, at = 1; qd, at = 2; endsequence;\nother"
    )
    (tmp_path / "edge.madx").write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        _, out, err = run("edge.madx", *CELL, "--plane", "y", "--order", "2", "--json")
    line = xt.load("edge.madx")["cell"]
    line.set_particle_ref("proton", p0c=1e9)
    dropped = line.twiss4d().qy
    line["edge"].fint = 0.5
    assert json.loads(out)["tune"] == pytest.approx(line.twiss4d().qy) != dropped
    assert "drops fint" in err


def test_iota_has_madxs_vertical_tune(run, shared):
    file = shared / "lattices/public/iota/t1_iota_8_4.madx"
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        out = run(str(file), "--sequence", "iota", "--plane", "xy", "--order", "0", "--json")[1]
    assert json.loads(out)["tune"] == pytest.approx([5.3, 5.3], abs=2e-5)
