"""The exact maps against iteration and quadrature, in every regime."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import xmcmillan as xm
from xmcmillan import McMillanMap

OVALS = [  # regime, (a, A, B), a point
    ("linear", (0.4, 0, 0), (0.7, 0.3)),
    ("SX", (-1.5, 0, 1), (1 / 3, 0)),
    ("SX", (1.6, 0, 1), (-0.05, -0.01)),
    ("SX", (-1, 0, 1), (0.5, 0.2)),
    ("SX", (3, 0, 1), (0.4, 0.3)),  # around the other fixed point
    ("SX", (-12, 0, 1), (-4.5, -4.7)),  # beyond the pole, where K has a maximum
    ("DO", (1.2, -1, 0), (0.49, 0.2)),
    ("DO", (-0.7, -1, 0), (-0.5, -0.08)),
    ("DO", (0, -1, 0), (0.7, 0.3)),
    ("FO", (1.3, 1, 0), (-1.8, -0.3)),
    ("FO", (-0.7, 1, 0), (0.3, 0.1)),
    ("FO", (2, 1, 0), (0.6, 0.2)),
    ("FO", (-2, 1, 0), (0.6, 0.2)),
    ("Df-inside", (3, 1, 0), (0.9, 0.7)),
    ("Df-inside", (7, 1, 0), (-2.2, -1.8)),
    ("Df-outside", (3, 1, 0), (1.3, 0.7)),
    ("Df-outside", (-3, 1, 0), (1.3, 0.2)),
    ("Df-alternating", (-3, 1, 0), (0.9, -0.7)),
    ("Df-alternating", (-5, 1, 0), (-1.9, 0.95)),
    ("mixed", (0.7, -0.8, 0.6), (0.25, 0.1)),
    ("mixed", (0.5, 0.25, 1), (0.25, 0.1)),  # a double pole
    ("mixed", (-1.2, 4.2, 5), (-0.2, -0.03)),
    ("mixed", (0.9, 2, -0.7), (2, 0.8)),
    ("mixed", (1.5, 1, 1), (-1.3, -1.0)),
    ("mixed-outside", (1.5, 1, 1), (0.5, 0.1)),
    ("mixed-outside", (-3, 1, 0.5), (0.8, 0.6)),
    ("mixed-alternating", (-3, 1, 0.5), (0.9, -0.6)),
    ("mixed-alternating", (1, 0.28, 1), (-2.2, -22)),  # while the origin is stable
]
every_oval = pytest.mark.parametrize(
    "regime, mc, point", [(r, McMillanMap(*m), z) for r, m, z in OVALS], ids=str
)


def iterate(mc, q, p, turns):
    """Shape (2, turns + 1, ...), written out so that it shares no code with the map."""
    orbit = [q, p]
    for _ in range(turns):
        p = orbit[-1]
        orbit.append(p * (mc.a - mc.B * p) / (1 + mc.B * p + mc.A * p * p) - orbit[-2])
    return np.array([orbit[:-1], orbit[1:]])


def area(q, p):
    """Of a closed polygon, positive if it runs clockwise."""
    return np.sum(np.diff(q) * (p[1:] + p[:-1])) / 2


def turned(angle):
    return np.exp(1j * angle)


@every_oval
def test_orbit_equals_iteration_on_both_halves(regime, mc, point):
    q, p = np.array([point[0]] * 2), np.array([point[1], mc.force(point[0]) - point[1]])
    assert list(mc.regime(q, p)) == [regime] * 2
    expected = iterate(mc, q, p, 1000)
    assert_allclose(mc.orbit(q, p, np.arange(1001)[:, None]), expected, rtol=0, atol=1e-9)
    assert_allclose(mc.orbit(*expected[:, 7], -7), (q, p), rtol=0, atol=1e-9)


@every_oval
def test_action_is_the_area_between_the_branches(regime, mc, point):
    a, A, B, K = mc.a, mc.A, mc.B, mc.invariant(*point)
    quartic = [B * B - 4 * A, -2 * B * (2 + a), a * a - 4 + 4 * A * K, 4 * B * K, 4 * K]
    roots = np.roots(quartic)
    roots = roots[roots.imag == 0].real
    left, right = roots[roots < point[0]].max(), roots[roots > point[0]].min()

    def strip(phi):
        q = left + (right - left) * np.sin(phi) ** 2
        gap = np.sqrt(np.polyval(quartic, q)) / abs(1 + B * q + A * q * q)
        return gap * (right - left) * np.sin(2 * phi)

    expected = quad(strip, 0, np.pi / 2, epsabs=0, epsrel=1e-11)[0] / (2 * np.pi)
    assert mc.action(*point) == pytest.approx(expected, rel=1e-10)


@every_oval
def test_action_and_angle_are_canonical(regime, mc, point):
    action, angles, h = mc.action(*point), np.linspace(0, 2 * np.pi, 9)[:-1], 1e-6
    q, p = mc.point(action, angles, around=point[0])
    assert_allclose(mc.action(q, p), action, rtol=1e-11)
    assert_allclose(turned(mc.angle(q, p)), turned(angles), atol=1e-10)
    advanced = angles + 2 * np.pi * mc.tune(q, p)
    assert_allclose(turned(mc.angle(*mc.step(q, p))), turned(advanced), atol=1e-10)
    offsets = h * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    q, p = mc.point(action * (1 + offsets[0]), 1 + offsets[1], around=point[0])
    jacobian = (q[2] - q[3]) * (p[0] - p[1]) - (q[0] - q[1]) * (p[2] - p[3])
    assert jacobian / (4 * h * h * action) == pytest.approx(1, rel=1e-5)


def test_trapped_points_stay_and_the_others_leave():
    grid = np.linspace(-7.03, 3.01, 50)
    q, p = np.meshgrid(grid, grid)
    for parameters in [(0.3, 0, 1), (-1.4, 0, 1), (-13, 0, 1), (0.7, -0.5, 0), (-0.6, 0.2, 1)]:
        mc = McMillanMap(*parameters)
        # An unbounded curve passes through infinity, and its orbit comes back from there.
        reach = np.abs(iterate(mc, q, p, 1000)).max(axis=(0, 1))
        trapped = mc.trapped(q, p)
        assert trapped.sum() > 10
        assert reach[trapped].max() < 15
        assert np.mean(reach[~trapped] > 15) > 0.995  # a resonant orbit can skip the far parts


def test_untrapped_points_give_nan_quietly():
    mc = McMillanMap.sextupole(0.3)
    twin = brentq(lambda x: mc.invariant(x, x) - mc.invariant(0.1, 0.1), -2, -0.6)
    saddle = mc.fixed_points[0].q
    q = np.array([twin, saddle, -1, 5, 1e200, np.inf, np.nan])
    assert not mc.trapped(q, q).any()
    assert set(mc.regime(q, q)) == {"untrapped"}
    assert np.isnan([mc.tune(q, q), mc.action(q, q), mc.angle(q, q), *mc.orbit(q, q, 3)]).all()
    assert np.isnan(mc.point([-1, 5, np.inf, np.nan], 0)).all()
    assert not np.isfinite(mc.step(0, -1)[1])
    assert np.isnan(McMillanMap(3, 1).tune(0, 0))
    assert np.isnan(McMillanMap(2.5).tune(0.1, 0))


@pytest.mark.parametrize("parameters", [(1.3, 0, 1), (3, 1, 0), (-3, 1, 0), (-3, 1, 0.5)])
def test_centres(parameters):
    mc = McMillanMap(*parameters)
    for c in (c for c in mc.fixed_points + mc.two_cycle if c.stable):
        phase = np.arccos(c.trace / 2) / (2 * np.pi)
        assert mc.tune(c.q, c.p) == pytest.approx(phase if c.period == 1 else (1 - phase) / 2)
        assert mc.action(c.q, c.p) == pytest.approx(0, abs=1e-30)
        assert 0 <= mc.angle(c.q, c.p) < 2 * np.pi
        assert_allclose(mc.orbit(c.q, c.p, 5), (c.p, c.q), atol=1e-14)
        assert_allclose(mc.point(0, 1, around=c.q), (c.q, c.p), atol=1e-14)


def test_marginal_centres_are_trapped():
    assert [McMillanMap(a, 1).tune(0, 0) for a in (2, -2)] == [0, 0.5]


@pytest.mark.parametrize(
    "parameters",
    [(1.9, 0.371875, 1), (2, 1, 0), (-2, 0.28125, 1), (-0.5, 1, 2), (-1, 0, 1), (0, -1, 0)],
)
def test_rounding_across_a_degenerate_map_changes_nothing(parameters):
    """On a bifurcation, a double pole or a linear map, cycles merge or go to infinity."""

    def solved(mc):
        return mc.tune(0.3, 0.1), mc.action(0.3, 0.1), mc.angle(0.3, 0.1)

    expected = solved(McMillanMap(*parameters))
    for change in np.kron([[2e-16], [-2e-16], [1e-13], [-1e-13]], np.eye(3)):
        assert_allclose(
            solved(McMillanMap(*(parameters + change))), expected, rtol=1e-9, equal_nan=False
        )


def test_action_far_out():
    """For a = 0 the curves are q^2 + p^2 + q^2 p^2 = K, with a plain integral for their area."""
    for x in (1e1, 1e4, 1e9):

        def strip(u, x=x):
            return np.sqrt(max(x * x - np.sinh(u) ** 2, 0))

        expected = 4 * quad(strip, 0, np.arcsinh(x), epsrel=1e-13)[0] / (2 * np.pi)
        assert McMillanMap(0, 1).action(x, 0) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "parameters, levels",
    [
        ((0.5, 0, 1), [1.5**3 / 27]),
        ((-1.5, 0, 1), [0.25]),
        ((-1, 0, 1), [1]),
        ((0.8, -1, 0), [0.36]),
        ((-0.8, -1, 0), [0.36]),
        ((0, -1, 0), [1]),
        ((3, 1, 0), [0, 0]),
        ((-3, 1, 0.5), [0, 0]),
        ((8.4, 0.25, 1), [0]),
        ((1, 1, 0), []),
    ],
)
def test_separatrices(parameters, levels):
    mc = McMillanMap(*parameters)
    separatrices = mc.separatrices(4000)
    assert [s.level for s in separatrices] == pytest.approx(levels)
    for s in separatrices:
        assert not s.saddle.stable
        assert (s.q[0], s.p[0]) == (s.q[-1], s.p[-1])
        assert_allclose(mc.invariant(s.q, s.p), s.level, atol=1e-12)
        assert area(s.q, s.p) == pytest.approx(2 * np.pi * s.action, rel=1e-5)


def test_point_chooses_among_ovals_of_one_action():
    mc = McMillanMap.focusing_octupole(3)
    eye = mc.separatrices()[0].action
    q, p = mc.point(eye * np.array([0.5, 0.5, 0.5, 1.5, 2.5]), 1, around=[1, -1, 0, 1, 1])
    assert list(mc.regime(q, p)) == ["Df-inside"] * 2 + ["untrapped"] * 2 + ["Df-outside"]
    assert q[0] > 0 > q[1]


@pytest.mark.parametrize("A, B", [(0, 1), (1, 0), (-1, 0), (1, 0.7), (-0.5, -1), (0.15, 1)])
def test_cycles_and_bifurcations(A, B):
    def census(a):
        mc, h = McMillanMap(a, A, B), 1e-30
        for c in mc.fixed_points + mc.two_cycle:
            q, p = iterate(mc, c.q + 1j * h * np.eye(2)[0], c.p + 1j * h * np.eye(2)[1], 2)
            assert_allclose((q[c.period].real, p[c.period].real), [[c.q] * 2, [c.p] * 2], atol=1e-8)
            assert (q[c.period, 0] + p[c.period, 1]).imag / h == pytest.approx(c.trace, rel=1e-6)
            assert c.stable == (abs(c.trace) < 2)
            assert mc.invariant(c.q, c.p) == pytest.approx(c.level)
            assert mc.symmetry_line(c.q, 2) == pytest.approx(c.p)
        stable = [(c.stable, c.q == 0) for c in mc.fixed_points]
        return stable if B else sorted(stable), len(mc.two_cycle)

    bifurcations = McMillanMap(0, A, B).bifurcations
    grid = np.r_[np.arange(-28.0317, 5, 0.25), np.arange(54.0317, 57, 0.25)]
    states = [census(a) for a in grid]
    changes = [a for a, s, t in zip(grid, states, states[1:], strict=False) if s != t]
    assert [b.a for b in bifurcations] == pytest.approx(np.add(changes, 0.125), abs=0.125)
    for b in bifurcations:
        assert McMillanMap(b.a, A, B).force(b.q) == pytest.approx(2 * b.q)


def test_kinds_of_bifurcation():
    def kinds(mc):
        return [(b.a, b.kind) for b in mc.bifurcations]

    sub, sup = "subcritical period doubling", "supercritical period doubling"
    assert kinds(McMillanMap.sextupole(0)) == [(-10, sub), (-2, sub), (2, "transcritical")]
    assert kinds(McMillanMap.focusing_octupole(0)) == [(-2, sup), (2, "supercritical pitchfork")]
    assert kinds(McMillanMap.defocusing_octupole(0)) == [(-2, sub), (2, "subcritical pitchfork")]


@pytest.mark.parametrize("parameters", [(1.1, 0, 1), (-1.5, 0, 1), (0.7, -6, 0), (-0.6, 2, -0.7)])
@pytest.mark.parametrize("variable", ["action", "invariant"])
def test_series_converge_at_their_order(parameters, variable):
    mc = McMillanMap(*parameters)
    q = np.array([0.03, 0.06])
    x = getattr(mc, variable)(q, 0)
    for order in (1, 2, 3, 4):
        error = np.abs(np.polyval(mc.tune_series(order, variable)[::-1], x) - mc.tune(q, 0))
        assert np.log(error[1] / error[0]) / np.log(x[1] / x[0]) == pytest.approx(
            order + 1, abs=0.1
        )
    assert_allclose(np.polyval(mc.tune_series(12, variable)[::-1], x), mc.tune(q, 0), atol=1e-14)


@pytest.mark.parametrize("a", [-1.99, -0.3, 1.9999])
def test_series_match_the_published_ones(a):
    d, octupole, sextupole = 4 - a * a, McMillanMap(a, 1), McMillanMap(a, 0, 1)
    expected = [3 / d, -(74 + 7 * a * a) / (2 * d**2.5), 5 * (2 + a * a) * (46 + a * a) / d**4]
    assert_allclose(2 * np.pi * octupole.tune_series(3)[1:] / a, expected, rtol=1e-10)
    assert sextupole.tune_series(1)[1] == pytest.approx(sextupole.detuning, rel=1e-10)


def test_detuning_in_a_duffing_eye():
    a = 3.4
    eye = McMillanMap.focusing_octupole(a).about(1)
    assert eye.shift == pytest.approx(np.sqrt(a / 2 - 1))
    assert eye.detuning == pytest.approx((4 + a) / (2 * np.pi * a * (2 - a)))


@pytest.mark.parametrize("near", [-3, 0, 3])
def test_general_form(near):
    A, B, Gamma, epsilon, Xi = 0.8, 0.3, 1.7, -3.1, 0.4
    mc = McMillanMap.from_general(A, B, Gamma, epsilon, Xi, near=near)
    assert np.sign(round(mc.shift)) == np.sign(near)
    q, p = 0.4, -0.9
    force = -(B * p * p + 2 * epsilon * p + Xi) / (A * p * p + B * p + Gamma)
    assert_allclose(np.add(mc.step(q - mc.shift, p - mc.shift), mc.shift), (p, force - q))


def numbers(low, high):
    return st.integers(round(1000 * low), round(1000 * high)).map(lambda n: n / 1000)


@st.composite
def trapped_points(draw, A=None, B=None):
    """A map and a point well inside one of its families of ovals."""
    A = draw(numbers(-2, 2)) if A is None else A
    B = draw(numbers(-2, 2)) if B is None else B
    mc = McMillanMap(draw(numbers(-1.99, 1.99) | numbers(-12, 8)), A, B)
    centres = [c for c in mc.fixed_points + mc.two_cycle if c.stable and abs(c.q) < 20]
    assume(centres)
    centre, angle = draw(st.sampled_from(centres)), draw(numbers(0, 6.28))
    radius = draw(numbers(0.01, 2)) * 0.7 ** np.arange(15)
    q, p = centre.q + radius * np.cos(angle), centre.p + radius * np.sin(angle)
    inside = np.flatnonzero(mc.trapped(q, p) & (radius > 1e-3))
    assume(len(inside) > 1)
    return mc, q[inside[1]], p[inside[1]]


@given(trapped_points())
def test_a_step_conserves_and_turns(case):
    mc, q, p = case
    image = mc.step(q, p)
    assert_allclose(mc.inverse(*image), (q, p), atol=1e-11)
    for conserved in (mc.invariant, mc.action, mc.tune):
        assert conserved(*image) == pytest.approx(conserved(q, p), rel=1e-9)
    advanced = mc.angle(q, p) + 2 * np.pi * mc.tune(q, p)
    assert_allclose(turned(mc.angle(*image)), turned(advanced), atol=1e-9)
    assert_allclose(mc.point(mc.action(q, p), advanced, around=image[0]), image, atol=1e-9)


@given(trapped_points(), st.sampled_from([-1e-6, 0.3, -2.0, 1e5]))
def test_scaling(case, s):
    mc, q, p = case
    scaled = McMillanMap(mc.a, mc.A / s**2, mc.B / s)
    assert scaled.tune(s * q, s * p) == pytest.approx(mc.tune(q, p), abs=1e-11)
    assert scaled.action(s * q, s * p) / s**2 == pytest.approx(mc.action(q, p), rel=1e-9)


@given(trapped_points(0, 1), numbers(-3, -0.1) | numbers(0.1, 3))
def test_sextupole_propositions(case, Gamma):
    """Gamma only sets the scale, and the other fixed point sees a -> (8 - a) / (1 + a)."""
    mc, q, p = case
    assume(mc.a not in (-1, 2))
    epsilon = -mc.a * Gamma / 2
    d = 2 * (Gamma + epsilon) / 3
    scaled = McMillanMap.from_general(0, 1, Gamma, epsilon)
    swapped = McMillanMap.from_general(0, 1, (Gamma - 2 * epsilon) / 3, -(4 * Gamma + epsilon) / 3)
    assert swapped.a == pytest.approx((8 - mc.a) / (1 + mc.a))
    for other, move in ((scaled, 0), (swapped, d)):
        point = Gamma * q + move, Gamma * p + move
        assert other.tune(*point) == pytest.approx(mc.tune(q, p), abs=1e-10)
        assert other.action(*point) == pytest.approx(Gamma**2 * mc.action(q, p), rel=1e-9)


@given(trapped_points(B=0), numbers(0.1, 3))
def test_octupole_propositions(case, s):
    """Gamma only sets the scale, and (a, p) -> (-a, -p) mirrors the tune about 1/4."""
    mc, q, p = case
    scaled = McMillanMap.from_general(mc.A, 0, s, -mc.a * s / 2)
    assert scaled.tune(q * s**0.5, p * s**0.5) == pytest.approx(mc.tune(q, p), abs=1e-11)
    mirrored = McMillanMap(-mc.a, mc.A)
    assert mirrored.tune(q, -p) == pytest.approx(0.5 - mc.tune(q, p), abs=1e-11)
    assert mirrored.action(q, -p) == pytest.approx(mc.action(q, p), rel=1e-9)


def test_shapes_and_pickling():
    mc = McMillanMap.sextupole(0.3)
    assert isinstance(mc.tune(0.1, 0), float)
    for method in (mc.tune, mc.action, mc.angle, mc.invariant, mc.trapped, mc.regime):
        assert method([[0.1], [0.2]], [0, 0.1, 9]).shape == (2, 3)
        assert method([], []).shape == (0,)
    assert np.shape(mc.step([0.1, 0.2], 0)) == (2, 2)
    assert pickle.loads(pickle.dumps(mc)).tune(0.1, 0) == mc.tune(0.1, 0)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: McMillanMap(np.nan), ValueError, "a must be one finite"),
        (lambda: McMillanMap(np.ones(2)), ValueError, "a must be one finite"),
        (lambda: McMillanMap(1, 1j), ValueError, "A must be one finite"),
        (lambda: McMillanMap(3, 1).detuning, xm.PhysicsError, "about"),
        (lambda: McMillanMap(2, 1).tune_series(), xm.PhysicsError, "not linearly stable"),
        (lambda: McMillanMap(1).tune_series(13), ValueError, "past the limit"),
        (lambda: McMillanMap(1).tune_series(2, "J"), ValueError, "action"),
        (lambda: McMillanMap(1).orbit(0, 0, 0.5), ValueError, "whole"),
        (lambda: McMillanMap(1).symmetry_line(0, 3), ValueError, "line must be"),
        (lambda: McMillanMap(1).separatrices(2), ValueError, "at least 4"),
        (lambda: McMillanMap.from_general(0, 1, 1, -1, 5), xm.PhysicsError, "no real fixed"),
        (lambda: McMillanMap.from_general(0, 0, 0, 1), xm.PhysicsError, "no real fixed"),
    ],
)
def test_bad_parameters(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_needs_no_xsuite():
    code = (
        "import sys, xmcmillan as xm; xm.McMillanMap(1, 1).tune(0.1, 0); "
        "print(*{'xtrack', 'xobjects', 'madng_tpsa', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
