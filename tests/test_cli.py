import json
import subprocess
import sys

import pytest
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
        (["ring.madx", *CELL, "--set", "kf=9"], "unstable"),
        (["ring.madx", *CELL, "--at", "nowhere"], "not in the line"),
        (["ring.madx", *CELL, "--order", "99"], "limit"),
        (["ring.madx", *CELL, "--plot", "no/such/folder.png"], "folder does not exist"),
    ],
)
def test_a_mistake_gives_one_line(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (1, "")
    assert err.splitlines()[-1].startswith("xmcmillan: error:") and message in err
