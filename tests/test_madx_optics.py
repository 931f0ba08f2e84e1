"""Chromaticity and RF of a loaded ring, against MAD-X's own twiss."""

import numpy as np
import pytest
from cpymad.madx import Madx
from madx_rings import RING, load_text

import xmcmillan as xm
from xmcmillan.reading.madx import devices

USE = "use, sequence=ring;"
WIGGLERS = """wp: sbend, l=0.02, angle=0.01, e1=0.005, e2=0.005;
wm: sbend, l=0.02, angle=-0.01, e1=-0.005, e2=-0.005;
cell: line=(qf, d, b, d, qd, 20*(wp, wm), b, d);"""


def with_rf(bv, lag, more=""):
    return f"""beam, particle=proton, pc=20, bv={bv};
    qf: quadrupole, l=0.4, k1={0.83 * bv}; qd: quadrupole, l=0.4, k1={-0.71 * bv};
    b: sbend, l=2, angle={bv}*pi/8; d: drift, l=0.8;
    rf: rfcavity, volt=1, harmon=10, lag={lag}; x: marker; {more}
    ring: line=(8*(qf, d, b, d, qd, d, b, d), rf, x); {USE}"""


def madx_matrix(job):
    with Madx(stdout=False) as madx:
        madx.input(job)
        end = madx.twiss(rmatrix=True, betx=1, bety=1).row(-1, columns="all")
    return np.array([[end[f"re{i}{j}"] for j in "123456"] for i in "123456"])


def tracked_matrix(line):
    """In MAD-X's coordinates."""
    matrix = line.get_R_matrix(particle_on_co=line.build_particles(x=0))["R_matrix"]
    beta = line.particle_ref.beta0[0]
    unit = np.array([1, 1, 1, 1, 1 / beta, beta])
    return unit[:, None] * matrix / unit


@pytest.mark.parametrize(("bv", "lag"), [(1, 0), (1, 0.5), (-1, 0), (-1, 0.5)])
def test_the_rf_focuses_or_defocuses_as_in_madx(bv, lag, tmp_path):
    job = with_rf(bv, lag)
    ours, theirs = tracked_matrix(load_text(job, tmp_path)), madx_matrix(job)
    assert abs(theirs[5, 4]) > 1e-5
    assert ours[5, 4] == pytest.approx(theirs[5, 4], rel=1e-5)
    largest = [np.abs(np.linalg.eigvals(matrix)).max() for matrix in (ours, theirs)]
    assert largest[0] == pytest.approx(largest[1], abs=1e-5)


@pytest.mark.parametrize("bv", [1, -1])
def test_a_crab_cavity_tilts_the_bunch_as_in_madx(bv, tmp_path):
    job = with_rf(bv, 0.5, "x: crabcavity, volt=1, freq=400;")
    ours, theirs = tracked_matrix(load_text(job, tmp_path)), madx_matrix(job)
    assert abs(theirs[1, 4]) > 1e-4
    assert ours[1, 4] == pytest.approx(theirs[1, 4], rel=1e-5)


def test_a_cavity_converted_with_the_wrong_phase_is_told(tmp_path, monkeypatch):
    wave = devices._wave
    monkeypatch.setattr(devices, "_wave", lambda node, _: wave(node))
    with pytest.warns(xm.PhysicsWarning, match="RF gives Qs = .* in MAD-X and unstable motion"):
        load_text(with_rf(-1, 0), tmp_path)


def madx_chromaticities(job):
    with Madx(stdout=False) as madx:
        madx.input(job)
        summary = madx.twiss().summary
        return np.array([summary.dq1, summary.dq2]) * madx.sequence.ring.beam.beta


def test_wigglers_get_the_edges_that_give_madxs_chromaticity(tmp_path):
    job = RING + WIGGLERS + USE
    line, theirs = load_text(job, tmp_path), madx_chromaticities(job)
    twiss = line.twiss4d()
    assert [twiss.dqx, twiss.dqy] == pytest.approx(theirs, abs=0.01)
    line.configure_bend_model(edge="linear")
    assert abs(line.twiss4d().dqy - theirs[1]) > 0.1


def test_a_chromaticity_that_cannot_be_mended_is_told_with_both_values(tmp_path):
    job = RING + "b: sbend, l=0.3, angle=pi/8, e1=0.1, e2=0.1, fint=0.7, hgap=0.04;" + USE
    with pytest.warns(xm.PhysicsWarning) as caught:
        twiss = load_text(job, tmp_path).twiss4d()
    said = " ".join(str(warning.message) for warning in caught)
    assert "{:.3f}, {:.3f} in MAD-X".format(*madx_chromaticities(job)) in said
    assert f"{twiss.dqx:.3f}, {twiss.dqy:.3f} here" in said
