"""Statements that MAD-X passes over: a warning if the ring is as written, and else an error."""

from pathlib import Path

import pytest
from cpymad.madx import Madx
from madx_rings import load_text, tunes

import xmcmillan as xm
from xmcmillan.reading.madx.job import Job
from xmcmillan.reading.madx.process import MadxError, running_madx

RINGS = """beam, particle=proton, pc=2; kf = 0.8; tag: marker; m1: tag; bpm: monitor;
qf: quadrupole, l=0.4, k1:=kf; qd: quadrupole, l=0.4, k1=-0.7; go: macro = { kf = 0.81; };
ring: sequence, l=8; qf, at=1; qd, at=5; endsequence; spare: sequence, l=8; endsequence;
"""


def edit(command, sequence="ring"):
    return f"seqedit, sequence={sequence}; {command}; endedit;"


HARMLESS = [
    "qf;",
    "endif; }; -----; =====;",
    "Lattice of last spring;",
    'twis, file="a=b";',
    "gone, apertype=circle, aperture={0.03}, mech_sep=0.1;",
    "unread = 3*(2; version = 2; beta = ; value, unread;",
    edit("install, element=m1, class=tag, at=3"),
    edit("install, element=bpm, at=3, from=gone"),
    edit("remove, element=gone"),
    edit("install, element=gone, at=3", "spare"),
    "if (kf > 0) { qd, k1=-0.7; qd; gone, slot_id=3; }",
    "mark(nn): macro = { gonenn, kmax=1; qnn; }; exec, mark(f);",
    "if (kf) { stop; }",
]
HARMFUL = {
    "qff, k1=0.9;": "qff",
    "kf 0.9;": "not recognised: kf",
    "kf = 0.9*(2;": "illegal expression",
    "late = 1 2; kf := 0.8 + late;": "illegal expression",
    "unread = 1 kf = 0.9;": "illegal expression",
    "----- kf = 0.9;": "not recognised",
    "go;": "not recognised: go",
    "cal, file=more.madx;": "cal",
    "part: sequence, l=1; qf; endsequence;": "not recognised: qf",
    "part: sequence, l=1; qf, at=0.5, k1=0.2; endsequence;": "update attribute",
    edit("reflct"): "reflct",
    edit("install, element=m1, class=qf, at=3"): "re-definition",
    edit("install, element=gone, at=3"): "unknown command or element",
    edit("install, element=qf, at=3, from=gone"): "'from' reference",
    edit("replace, element=qd, by=gone"): "'by' element",
    edit("install, element=qf, at=3", "rign"): "unknown sequence",
    edit("install, element=gone, at=3", "spare") + "all: line=(spare);": "unknown command",
    "if (kf > 0) { " + edit("install, element=qf, at=3, from=gone") + " }": "'from' reference",
    "set_k(nn): macro = { qnn, k1=0.9; }; exec, set_k(ff);": "qff",
}


def test_harmless_skips_give_one_warning_and_madxs_ring(tmp_path):
    job = RINGS + "\n".join(HARMLESS) + "use, sequence=ring;"
    with pytest.warns(xm.PhysicsWarning) as caught:
        line = load_text(job, tmp_path)
    (message,) = (str(warning.message).replace(str(tmp_path), "") for warning in caught)
    assert "not recognised: qf (line 4 of /job.madx)" in message and len(message) < 250
    with Madx(stdout=False) as madx:
        madx.input(job)
        summary = madx.twiss().summary
        assert tunes(line) == pytest.approx((summary.q1, summary.q2), abs=1e-9)
    assert "m1" in line.element_names


def test_a_skip_within_a_block_has_its_own_line(tmp_path):
    with pytest.warns(xm.PhysicsWarning, match=r"recognised: qd \(line 6 of"):
        load_text(RINGS + "if (kf > 0) {\nqd, k1=-0.7;\nqd; }", tmp_path, sequence="ring")


@pytest.fixture(scope="module")
def madx():
    with running_madx() as madx:
        yield madx


@pytest.mark.parametrize("text", HARMFUL)
def test_a_skip_that_changes_the_ring_is_refused(madx, tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    Path("job.madx").write_text(RINGS + text)
    job = Job(madx)
    with pytest.raises(MadxError, match=rf"would skip.*{HARMFUL[text]}.*\(line 4 of job.madx"):
        job.run([Path("job.madx")])
        job.skips.require(["ring"])
    madx.run("endsequence; endedit;")


def test_a_failed_edit_counts_only_in_the_sequence_that_is_read(tmp_path):
    job = RINGS + edit("install, element=gone, at=3", "spare")
    with pytest.raises(ValueError, match="would skip.*line 4 of"):
        load_text(job, tmp_path, sequence="spare")
