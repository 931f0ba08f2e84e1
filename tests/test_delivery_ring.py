import numpy as np
import pytest
from rings import with_quick_bends
from tracking import (
    amplitude,
    enclosed_area,
    saddle_error,
    signed_tune,
    track,
    tracked_detuning,
)

import xmcmillan as xm


def test_bundled_ring_has_the_published_optics():
    line = xm.lattices.delivery_ring()
    assert line.twiss4d(chrom=False).qx == pytest.approx(9.65, abs=1e-6)
    line["k1l_ramp"] = 3.7862e-05
    tw = line.twiss4d(chrom=False)
    assert (tw.qx, tw.qy, tw.s[-1]) == pytest.approx((9.6489, 9.7352, 505.2822), abs=1e-4)
    assert xm.lattices.delivery_ring()["k1l_ramp"] == 3.8404e-4


def test_linear_optics_is_that_of_twiss(delivery_ring, mu2e):
    tw = delivery_ring.twiss4d(chrom=False)
    expected = tw.qx, tw["betx", "ess1"], tw["alfx", "ess1"]
    assert (mu2e.tune, mu2e.beta, mu2e.alpha) == pytest.approx(expected, abs=1e-6)


def test_saddles(delivery_ring, mu2e):
    error = saddle_error(delivery_ring, mu2e)
    assert mu2e.separatrix.saddles.shape == (3, 2)
    assert error < 2e-3
    assert error < mu2e.separatrix.error < 5 * error


@pytest.fixture(scope="module")
def quick_ring():
    return with_quick_bends(xm.lattices.delivery_ring())


def test_area(quick_ring, mu2e):
    """Against the last orbit that survives 2000 turns, of starts 0.1 % apart."""
    x = np.linspace(0, 3e-3, 30001)
    edge = x[mu2e.separatrix.contains(x, 0)].max()
    orbits = track(quick_ring, edge * np.linspace(0.997, 1.003, 7), 0, 2000, "ess1")
    survivors = np.flatnonzero(np.abs(orbits[0]).max(axis=1) < 0.01)
    assert 0 < survivors[-1] < 6
    area = enclosed_area(amplitude(orbits[:, survivors[-1]], mu2e.beta, mu2e.alpha))
    assert mu2e.separatrix.area == pytest.approx(area, rel=5e-3)


def test_tune_against_amplitude(quick_ring, mu2e):
    x = np.linspace(1e-4, 6e-4, 6)
    h = amplitude(track(quick_ring, x, 0, 1000, "ess1"), mu2e.beta, mu2e.alpha)
    np.testing.assert_allclose(mu2e.tune_at(x, 0), 9 + signed_tune(h), atol=1e-6, rtol=0)


def test_detuning(quick_ring, mu2e):
    tracked = tracked_detuning(quick_ring, 3e-5, 500, "ess1")
    assert mu2e.detuning == pytest.approx(tracked, rel=1e-3)


@pytest.mark.parametrize("at", [None, "sx602", "q315"])
def test_tune_and_area_do_not_depend_on_the_place(delivery_ring, mu2e, at):
    nt = xm.nonlinear_twiss(delivery_ring, order=8, at=at)
    np.testing.assert_allclose(nt.tune_coefficients, mu2e.tune_coefficients, rtol=1e-9)
    assert nt.separatrix.area == pytest.approx(mu2e.separatrix.area, rel=2e-3)


def test_summary_is_short_and_has_the_numbers(mu2e):
    text = str(mu2e)
    assert len(text.splitlines()) <= 12
    for expected in ("ess1", "9.650000", f"{mu2e.detuning:.6g}", f"{mu2e.separatrix.area:.5g}"):
        assert expected in text
