import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from rings import fodo_ring, henon, kicked_rotation, low_order, thin_lens_ring
from scipy.signal import convolve2d
from tracking import amplitude, enclosed_area, signed_tune, track, tracked_detuning

import xmcmillan as xm
from xmcmillan.algebra.polynomial import basis
from xmcmillan.algebra.taylor import normalised_map
from xmcmillan.twiss.invariant.solve import solve_invariants
from xmcmillan.twiss.normal_form.tunes import tune_shift_series

TUNES = [0.31, 0.35, 0.65, 0.69]
GAUGES = ["averaged", "mcmillan"]

pytestmark = low_order


def product(*factors):
    result = np.ones((1, 1))
    for factor in factors:
        result = convolve2d(result, factor)
    return np.pad(result, (0, 5 - len(result)))


def papers_invariant(tune, beta, alpha, k2l, k3l):
    """K(2) of a thin lens from the paper's formulas, over beta sin^2 so that K(0) is ours."""
    cos, sin = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)
    a, b, c = 2 * cos, -beta * sin * k2l / 2, -beta * sin * k3l / 6
    A, B = b**2 / (a * (a + 1)) - c / a, -b / (a + 1)
    q, p = np.array([[0, 0], [1, 0]]), np.array([[0, beta * sin], [cos + alpha * sin, 0]])
    k = product(p, p) - a * product(p, q) + product(q, q)
    k = k + B * (product(p, p, q) + product(p, q, q)) + A * product(p, p, q, q)
    return k / (beta * sin**2)


@pytest.mark.parametrize("tune", TUNES)
@pytest.mark.parametrize("k2l, k3l", [(3, 0), (0, 100), (-2, 50)])
@pytest.mark.parametrize("alpha", [0, -1.3])
def test_thin_lens_equals_the_paper(tune, k2l, k3l, alpha):
    line = thin_lens_ring(tune, [0, 0, k2l, k3l], alpha=alpha)
    nt = xm.nonlinear_twiss(line, order=2, gauge="mcmillan")
    expected = papers_invariant(tune, 10, alpha, k2l, k3l)
    degrees = np.add.outer(range(5), range(5))
    for degree in (2, 3, 4):  # each degree has its own unit
        error = np.abs(nt.invariant.coefficients - expected)[degrees == degree]
        assert error.max() <= 1e-10 * np.abs(expected[degrees == degree]).max()

    half = np.pi * tune
    sextupole = -(10**3) * (k2l / 2) ** 2 * (3 / np.tan(half) + 1 / np.tan(3 * half)) / (16 * np.pi)
    assert nt.detuning == pytest.approx(sextupole + 10**2 * k3l / (16 * np.pi), rel=1e-10)
    assert (nt.tune, nt.beta, nt.alpha) == pytest.approx((tune, 10, alpha), abs=1e-12)


@pytest.mark.parametrize("tune", [0.31, 0.69])
def test_octupole_detuning_keeps_its_sign_above_the_half_integer(tune):
    line = thin_lens_ring(tune, [0, 0, 0, 100])
    detuning = xm.nonlinear_twiss(line).detuning
    assert detuning == pytest.approx(198.94, abs=0.005)
    assert detuning == pytest.approx(tracked_detuning(line, 1e-3), rel=1e-5)


@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize("order", range(11))
def test_residual_falls_as_amplitude_to_the_order_plus_three(order, gauge):
    def two_kicks(x, p):
        return kicked_rotation(0.2, lambda x: -0.6 * x**2)(*kicked_rotation(0.146, np.square)(x, p))

    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(two_kicks, 13), order=order, gauge=gauge)
    sizes = np.geomspace(1e-4, 0.2, 100)
    size = sizes[np.argmax(nt.residual(sizes) / sizes**2 > 1e-12)]  # just clear of rounding
    residual = nt.residual([size, 1.2 * size])
    assert np.log(residual[1] / residual[0]) / np.log(1.2) == pytest.approx(order + 3, abs=0.2)

    phase = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    x = size * np.cos(phase)
    px = -(nt.alpha * x + size * np.sin(phase)) / nt.beta
    change = nt.invariant(*two_kicks(x, px)) - nt.invariant(x, px)
    assert residual[0] == pytest.approx(np.sqrt(np.mean(change**2)), rel=1e-2)


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_tracking_conserves_k_to_the_same_order(order):
    line = fodo_ring(k2=20)
    nt = xm.nonlinear_twiss(line, order=order)
    x = np.array([1.5e-3, 3e-3]) * (1.6 if order == 6 else 1)  # clear of rounding
    spread = np.ptp(nt.invariant(*track(line, x, 0, 200)), axis=1)
    assert np.log2(spread[1] / spread[0]) == pytest.approx(order + 3, abs=0.4)


def test_detuning_and_tune_series_do_not_depend_on_order_or_gauge():
    m = xm.one_turn_map(fodo_ring(), order=13)
    reference = xm.nonlinear_twiss(m, order=10).tune_coefficients
    for order in range(10):
        for gauge in GAUGES:
            ours = xm.nonlinear_twiss(m, order=order, gauge=gauge).tune_coefficients
            assert len(ours) == max(order // 2, 1) + 1
            np.testing.assert_allclose(ours, reference[: len(ours)], rtol=1e-11)
    assert xm.nonlinear_twiss(fodo_ring(), order=0).detuning == pytest.approx(reference[1])


@given(st.floats(-1.9, 1.9), st.floats(-1, 1), st.floats(-1, 1))
def test_mcmillan_map_gives_its_exact_invariant_and_series(a, A, B):
    tune = np.arccos(a / 2) / (2 * np.pi)
    assume(min(abs(k * tune - round(k * tune)) for k in range(1, 7)) > 0.02)
    m = xm.TaylorMap.from_function(
        lambda q, p: (p, -q + p * (a - B * p) / (1 + B * p + A * p**2)), 7
    )
    nt = xm.nonlinear_twiss(m, order=4, gauge="mcmillan")
    D, c = 4 - a**2, 2 - a
    expected = np.zeros((7, 7))
    expected[:3, :3] = [[0, 0, 1], [0, -a, B], [1, B, A]]
    np.testing.assert_allclose(nt.invariant.coefficients * np.sqrt(D) / 2, expected, atol=1e-7)

    mu1 = (3 * a * A - (1 + a) * (8 + a) * B**2 / c) / D
    mu2 = (
        -a * (74 + 7 * a**2) * A**2
        + np.polyval([6, 142, 496, 884, 416], a) * A * B**2 / c
        - (1 + a) * np.polyval([-1, 7, 198, 626, 736], a) * B**4 / c**2
    ) / (2 * D**2.5)
    np.testing.assert_allclose(
        2 * np.pi * nt.tune_coefficients[1:], [mu1, mu2], rtol=1e-8, atol=1e-9
    )


@pytest.mark.parametrize("order", [2, 4, 6])
def test_averaged_gauge_has_the_least_leading_remainder(order):
    m = henon(0.345)
    nt = xm.nonlinear_twiss(m, order=order)
    terms, wide = basis(2, order + 2), basis(2, order + 3)
    phase = np.linspace(0, 2 * np.pi, 64, endpoint=False)

    def remainder(k):
        k = wide.resize(k)
        leading = (wide.compose(k, wide.resize(normalised_map(nt.map).series)) - k) * (
            wide.degrees == order + 3
        )
        return np.mean(wide.evaluate(leading, np.array([np.cos(phase), np.sin(phase)])) ** 2)

    k = power = nt.invariant._series
    for _ in range(order // 2):
        power = terms.multiply(power, k)
        assert remainder(k) < min(remainder(k + 1e-3 * power), remainder(k - 1e-3 * power))


def test_averaged_gauge_helps_with_octupoles_alone():
    m = xm.TaylorMap.from_function(kicked_rotation(0.255, lambda x: x**3), 9)
    averaged, papers = (xm.nonlinear_twiss(m, order=6, gauge=g).residual(0.2) for g in GAUGES)
    assert averaged < papers / 10


@pytest.mark.parametrize("tune", [0.345, 0.655, 0.03, 0.48])
def test_tune_and_action_on_a_curve_equal_those_of_the_orbit(tune):
    step, nt = kicked_rotation(tune, np.square), xm.nonlinear_twiss(henon(tune, 13), order=10)
    orbit = [(0.04, 0.01)]
    for _ in range(20000):
        orbit.append(step(*orbit[-1]))
    h = amplitude(np.transpose(orbit), 1, 0)
    assert nt.tune_at(*orbit[0]) == pytest.approx(signed_tune(h), abs=1e-9)
    assert nt.action_at(*orbit[0]) == pytest.approx(enclosed_area(h) / (2 * np.pi), rel=1e-5)
    series = np.polyval(nt.tune_coefficients[::-1], nt.action_at(*orbit[0]))
    assert series == pytest.approx(signed_tune(h), abs=1e-7)


def test_tune_at_is_vectorised_and_nan_outside():
    nt = xm.nonlinear_twiss(henon(0.34))
    x = np.array([[0, 1e-9, 0.02], [5, np.nan, 1e200]])
    tunes, actions = nt.tune_at(x, 0), nt.action_at(x, 0)
    np.testing.assert_allclose(tunes[0, :2], 0.34, atol=1e-12)
    np.testing.assert_allclose(actions[0, :2], [0, 5e-19], rtol=1e-7)
    assert np.isnan(tunes[1]).all() and np.isnan(actions[1]).all()
    assert isinstance(nt.tune_at(0.01, 0), float)
    beyond = 1.02 * nt.separatrix.saddles  # K is below the separatrix's level again out here
    assert np.isnan(nt.tune_at(*beyond.T)).all()


def test_tune_at_warns_where_k_is_poor():
    nt = xm.nonlinear_twiss(henon(0.21), order=0)
    with pytest.warns(xm.PhysicsWarning, match="Raise the order"):
        assert np.isnan(nt.tune_at(0.9, 0))


def test_linear_ring():
    nt = xm.nonlinear_twiss(thin_lens_ring(0.31, [0]))
    assert nt.separatrix is None and nt.detuning == 0
    assert nt.tune_at(0.05, 0) == pytest.approx(0.31, abs=1e-12)
    assert nt.action_at(0.05, 0) == pytest.approx(0.05**2 / 20)


def test_closed_orbit_gives_the_feed_down_that_tracking_sees():
    line = thin_lens_ring(0.31, [1e-4, 0, 1, 100])
    nt, tw = xm.nonlinear_twiss(line), line.twiss4d()
    np.testing.assert_allclose(nt.closed_orbit, [tw.x[0], tw.px[0]], rtol=1e-7)
    assert (nt.tune, nt.beta, nt.alpha) == pytest.approx((tw.qx, tw.betx[0], tw.alfx[0]), abs=1e-7)
    assert nt.detuning == pytest.approx(tracked_detuning(line, 3e-4, 1000), rel=1e-4)
    on_axis = xm.nonlinear_twiss(thin_lens_ring(0.31, [0, 0, 1, 100]))
    assert abs(nt.detuning / on_axis.detuning - 1) > 5e-3
    h = amplitude(track(line, 2e-3, 0, 1000), nt.beta, nt.alpha, nt.closed_orbit)
    assert nt.tune_at(2e-3, 0) == pytest.approx(signed_tune(h)[0], abs=1e-9)


@pytest.mark.parametrize("gauge", GAUGES)
def test_the_solver_serves_two_planes(gauge):
    def step(w):
        (x, px), (y, py) = (
            kicked_rotation(tune, lambda _: 0)(*pair)
            for tune, pair in ((0.28, w[:2]), (0.17, w[2:]))
        )
        return np.array([x, px - (x**3 - 3 * x * y**2), y, py - (y**3 - 3 * x**2 * y)])

    terms, points = basis(4, 3), np.random.default_rng(1).normal(size=(4, 200))
    series = np.linalg.lstsq(terms.monomials(points).T, step(points).T)[0].T
    k = solve_invariants(series, 2, gauge)
    change = [
        np.abs(basis(4, 4).evaluate(k, step(w)) - basis(4, 4).evaluate(k, w)).max(axis=1)
        for w in (1e-3 * points, 2e-3 * points)
    ]
    np.testing.assert_allclose(np.log2(change[1] / change[0]), 6, atol=0.05)
    expected = 6 / (16 * np.pi) * np.array([[1, -2], [-2, 1]])
    np.testing.assert_allclose(tune_shift_series(series, 1)[:, 1:], expected, atol=1e-12)
