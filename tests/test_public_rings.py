import numpy as np
import pytest
import xtrack as xt
from rings import low_order
from tracking import (
    amplitude,
    enclosed_area,
    periodic_points,
    saddle_error,
    track,
    tracked_detuning,
)

import xmcmillan as xm


def sliced(mode):
    def change(line):
        line.slice_thick_elements([xt.Strategy(xt.Teapot(6, mode=mode))])

    return change


def carbon(line):
    line.set_particle_ref("carbon-12", kinetic_energy0=12 * 400e6)


def exact_models(line):
    line.configure_drift_model("exact")
    line.configure_bend_model(edge="full")


def rf_on(line):
    line["pimms_cavity"].voltage = 5e3
    line["pimms_cavity"].phase = 0.3


def set_tune(line, qx):
    def tune():
        return line.twiss4d(chrom=False).qx

    for _ in range(3):
        before = tune()
        line["qf1k1"] += 1e-5
        line["qf1k1"] += (qx - before) * 1e-5 / (tune() - before) - 1e-5


@pytest.mark.parametrize("qx", [1.6597, 1.666, 1.6674, 1.673])
def test_pimms_from_either_side_of_the_resonance(public_ring, qx):
    line = public_ring("pimms")
    set_tune(line, qx)
    nt = xm.nonlinear_twiss(line, order=8, at="es_marker")
    assert nt.tune == pytest.approx(qx, abs=1e-7)
    assert saddle_error(line, nt) < 1e-4


@pytest.mark.parametrize(
    "change", [None, sliced("thin"), sliced("thick"), carbon, exact_models, rf_on]
)
@pytest.mark.parametrize("delta0", [-1e-3, 1e-3])
def test_pimms_in_every_guise(public_ring, change, delta0):
    line = public_ring("pimms")
    if change:
        change(line)
    before = line.to_dict()
    nt = xm.nonlinear_twiss(line, order=6, at="es_marker", delta0=delta0)
    np.testing.assert_equal(line.to_dict(), before)
    tw = line.twiss4d(delta0=delta0, chrom=False)
    expected = [tw.qx, *(tw[name, "es_marker"] for name in ("betx", "alfx", "x", "px"))]
    assert [nt.tune, nt.beta, nt.alpha, *nt.closed_orbit] == pytest.approx(expected, rel=1e-5)
    assert saddle_error(line, nt) < 1e-4


def test_four_islands_of_the_ps(public_ring):
    line = public_ring("ps_mte")
    nt = xm.nonlinear_twiss(line, order=8)
    assert nt.separatrix.period == 4
    assert saddle_error(line, nt) < 2e-3

    islands = nt.separatrix.islands
    centres = periodic_points(line, islands.centres, 4)
    ours, true = (amplitude(p.T, nt.beta, nt.alpha) for p in (islands.centres, centres))
    assert np.abs(ours / true - 1).max() < min(islands.error, 2e-3)
    # An orbit in an island stays on its side of the centre; one outside goes all around.
    ray = centres[0] * np.linspace(1, 1.5, 5001)[:, None]
    shore = ray[np.argmax(nt.invariant(*ray.T) < nt.separatrix.level)]
    starts = centres[0] + np.array([[0.99], [1.01]]) * (shore - centres[0])
    h = amplitude(track(line, *starts.T, 1000)[..., ::4], nt.beta, nt.alpha)
    assert list(np.abs(np.angle(h / true[0])).max(axis=1) < 1.5) == [True, False]
    assert 0.93 < enclosed_area(h[0] - true[0]) / islands.areas[0] < 1


@pytest.mark.parametrize("name", ["iota_octupoles", "iota_sextupoles"])
@low_order
def test_iota_with_its_dipole_edges(public_ring, name):
    line = public_ring(name)
    nt = xm.nonlinear_twiss(line, order=2)
    assert nt.detuning == pytest.approx(tracked_detuning(line, 5e-5, 250), rel=1e-3)
