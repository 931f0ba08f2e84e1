import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path
from rings import henon, kicked_rotation, low_order, thin_lens_ring
from tracking import saddle_error

import xmcmillan as xm


def lost_and_missed(step, found):
    """Shares of the area inside that escapes, and of the stable area that lies outside."""
    reach = 1.5 * np.hypot(found.x, found.px).max()
    start = x, p = np.random.default_rng(0).uniform(-reach, reach, (2, 8000))
    with np.errstate(all="ignore"):
        for _ in range(1500):
            x, p = step(x, p)
    stable, inside = np.hypot(x, p) < 100, found.contains(*start)
    return np.sum(inside & ~stable) / inside.sum(), np.sum(stable & ~inside) / stable.sum()


def test_mcmillan_sextupole_has_its_exact_separatrix():
    a = 1.6
    m = xm.TaylorMap.from_function(lambda q, p: (p, -q + p * (a - p) / (1 + p)), 16)
    found = xm.nonlinear_twiss(m, order=1).separatrix
    np.testing.assert_allclose(found.saddles, [[(a - 2) / 3] * 2], rtol=1e-12)
    assert found.level * np.sqrt(4 - a**2) / 2 == pytest.approx((2 - a) ** 3 / 27, rel=1e-12)
    assert found.period == 1 and found.error < 1e-6


@pytest.mark.parametrize("tune, period", [(0.05, 1), (0.45, 2)])
def test_symmetry_gives_two_saddles(tune, period):
    step = kicked_rotation(tune, lambda x: (-1) ** (period + 1) * x**3)
    found = xm.nonlinear_twiss(xm.TaylorMap.from_function(step, 9)).separatrix
    assert (found.period, len(found.saddles)) == (period, 2)
    assert max(lost_and_missed(step, found)) < 0.01


@pytest.mark.parametrize("tune", [0.03, 0.11, 0.15, 0.325, 0.34, 0.36, 0.38, 0.66])
@pytest.mark.parametrize("order", [1, 2, 4, 6, 8])
@low_order
def test_whatever_is_reported_is_true_within_its_error(tune, order):
    found = xm.nonlinear_twiss(henon(tune), order=order).separatrix
    if found is None:
        assert min(abs(tune - resonance) for resonance in (0, 1 / 3, 2 / 3)) > 0.02 or order == 1
    else:
        assert max(lost_and_missed(kicked_rotation(tune, np.square), found)) < found.error + 0.01


@pytest.mark.parametrize("tune", [0.18, 0.22, 0.28, 0.41, 0.43, 0.45, 0.57])
@pytest.mark.parametrize("order", [1, 2, 6, 10])
def test_no_separatrix_far_from_a_low_order_resonance(tune, order):
    assert xm.nonlinear_twiss(henon(tune, 13), order=order).separatrix is None


@pytest.mark.parametrize("tune, period", [(0.255, 4), (0.205, 5)])
def test_island_chains(tune, period):
    line = thin_lens_ring(tune, [0, 0, 2], alpha=0.7)
    nt = xm.nonlinear_twiss(line, order=10)
    assert nt.separatrix.period == period
    assert saddle_error(line, nt) < nt.separatrix.error < 5e-3


@given(st.floats(1e-5, 8e-3), st.sampled_from([-1, 1]), st.sampled_from([1 / 3, 2 / 3]))
def test_geometry_is_consistent(distance, side, resonance):
    nt = xm.nonlinear_twiss(henon(resonance + side * distance))
    found = nt.separatrix
    np.testing.assert_allclose(nt.invariant(found.x, found.px), found.level, rtol=1e-9)
    polygon = abs(np.sum(found.x[:-1] * found.px[1:] - found.x[1:] * found.px[:-1])) / 2
    assert found.area == pytest.approx(polygon, rel=1e-3)
    assert found.aperture == pytest.approx(np.hypot(found.x, found.px).min(), rel=1e-3)
    points = np.random.default_rng(0).uniform(-4, 4, (500, 2)) * found.aperture
    inside = Path(np.c_[found.x, found.px]).contains_points(points)
    assert np.sum(found.contains(*points.T) != inside) <= 1


def test_near_the_resonance_the_triangle_is_kobayashis():
    distance, k2l, beta = 2e-5, 3.0, 10.0
    found = xm.nonlinear_twiss(thin_lens_ring(1 / 3 + distance, [0, 0, k2l])).separatrix
    apothem = 4 * np.pi * distance / (beta**1.5 * k2l / 2)
    assert found.area == pytest.approx(3 * np.sqrt(3) * apothem**2, rel=2e-3)
    assert found.aperture == pytest.approx(apothem * np.sqrt(beta), rel=2e-3)
