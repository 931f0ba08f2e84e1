"""Approximants, the thin-lens ring, orbit estimators, Hamiltonians and Lissajous areas."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rings import low_order
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

import xmcmillan as xm
from xmcmillan.exact import (
    CompanionHamiltonian,
    ThinLensRing,
    approximant,
    estimate_orbit,
    lissajous_area,
)

FORCES = {
    "Henon": lambda p: 1.6 * p + p**2,
    "Henon above a third": lambda p: -1.2 * p + p**2,
    "cubic Henon": lambda p: 1.8 * p + p**3,
    "standard": lambda p: 2 * p - 0.7 * np.sin(p),
    "Toda": lambda p: 1 - np.exp(0.4 * p) + np.log(1 + p) * np.cos(p),
    "rational": lambda p: (0.5 * p - p * p) / np.sqrt(2 + p) + np.tanh(p) - np.tan(p) / (3 - p),
    "inverse": lambda p: np.arctan(p + 0.3) - np.arctan(0.3) - 0.2 * np.arcsin(p),
}
RINGS = [
    ThinLensRing(beta=7.0, alpha=-1.3, tune=tune, k1l=0.01, k2l=0.8, k3l=-5.0)
    for tune in (0.17, 0.41, 9.62, 2.88)
]


def orbit(step, q, p, turns):
    points = [(q, p)]
    for _ in range(turns - 1):
        points.append(step(*points[-1]))
    return np.moveaxis(np.array(points), 0, -1)


def turn_of(ring):
    c, s = np.cos(2 * np.pi * ring.tune), np.sin(2 * np.pi * ring.tune)
    alpha, beta, gamma = ring.alpha, ring.beta, (1 + ring.alpha**2) / ring.beta

    def turn(x, px):
        x, px = (c + alpha * s) * x + beta * s * px, (c - alpha * s) * px - gamma * s * x
        return x, px - ring.k1l * x - ring.k2l * x**2 / 2 - ring.k3l * x**3 / 6

    return turn


@pytest.mark.parametrize("force", FORCES.values(), ids=FORCES)
@pytest.mark.parametrize("order", [1, 2])
@low_order
def test_general_solver_reproduces_the_approximants(force, order):
    mc = approximant(force, order)
    one_turn = xm.TaylorMap.from_function(lambda q, p: (p, force(p) - q), 5)
    nt = xm.nonlinear_twiss(one_turn, order=order, gauge="mcmillan")
    expected = np.zeros((5, 5))
    expected[:3, :3] = [[0, 0, 1], [0, -mc.a, mc.B], [1, mc.B, mc.A]]
    found = nt.invariant.coefficients * np.sin(2 * np.pi * nt.tune)
    assert_allclose(found, expected[: order + 3, : order + 3], atol=1e-11)
    assert nt.detuning == pytest.approx(approximant(force).detuning, rel=1e-10)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_invariant_of_the_approximant_has_its_order(order):
    force = FORCES["Toda"]
    mc, q = approximant(force, order), np.array([1e-3, 2e-3])
    change = mc.invariant(2 * q, force(2 * q) - q) - mc.invariant(q, 2 * q)
    assert np.log2(change[1] / change[0]) == pytest.approx(order + 3, abs=0.05)


def test_a_mcmillan_map_is_its_own_approximant():
    mc = xm.McMillanMap(0.7, -0.8, 0.6)
    found = approximant(mc.force)
    assert_allclose((found.a, found.A, found.B), (mc.a, mc.A, mc.B))
    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(mc.step, 9), order=8)
    assert_allclose(nt.tune_coefficients, mc.tune_series(4), rtol=1e-9)


@pytest.mark.parametrize("ring", RINGS, ids=lambda ring: str(ring.tune))
def test_thin_lens_change_of_variables(ring):
    x, px = np.array([0.02, -0.1]), np.array([0.01, 0.003])
    q, p = ring.to_map(x, px)
    a, b, c = ring.force_coefficients
    assert_allclose(ring.from_map(q, p), (x, px))
    assert_allclose(ring.to_map(*turn_of(ring)(x, px)), (p, a * p + b * p**2 + c * p**3 - q))


@pytest.mark.parametrize("ring", RINGS, ids=lambda ring: str(ring.tune))
@low_order
def test_thin_lens_ring_against_tracking_and_the_solver(ring):
    x = np.array([1e-3, 2e-3])
    tracked = estimate_orbit(*orbit(turn_of(ring), x, 0 * x, 3000))
    error = np.abs(ring.tune_at(x, 0) - ring.tune // 1 - tracked.tune)
    assert error[0] < 1e-8
    assert np.log2(error[1] / error[0]) == pytest.approx(4, abs=0.2)
    assert_allclose(ring.action_at(x, 0), tracked.action, rtol=1e-4)
    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(turn_of(ring), 5), 2, gauge="mcmillan")
    assert ring.detuning() == pytest.approx(nt.detuning, rel=1e-10)
    ratio = ring.approximant().invariant(*ring.to_map(30 * x, x)) / nt.invariant(30 * x, x)
    assert ratio[0] == pytest.approx(ratio[1], rel=1e-10)


@pytest.mark.parametrize("tune", [0.12, 0.25, 0.41, 0.7])
def test_thin_lens_detuning_formulas(tune):
    beta, k, half = 3.0, 0.4, np.pi * tune
    sextupole = ThinLensRing(beta=beta, tune=tune, k2l=-2 * k)
    scale = -(beta**3) * k**2 / (16 * np.pi)
    first = (9 * np.cos(half) + np.cos(3 * half)) / np.sin(3 * half)
    assert sextupole.detuning(1) == pytest.approx(scale * first)
    assert sextupole.detuning(2) == pytest.approx(scale * (3 / np.tan(half) + 1 / np.tan(3 * half)))
    octupole = ThinLensRing(beta=beta, tune=tune, k3l=k)
    assert octupole.detuning() == pytest.approx(beta**2 * k / (16 * np.pi))


def test_estimates_converge_and_keep_their_sign():
    mc = xm.McMillanMap.sextupole(1.3)
    q, p = orbit(mc.step, 0.07, 0.05, 1000)
    tune, action = mc.tune(0.07, 0.05), mc.action(0.07, 0.05)
    for turns, tolerance in ((100, 1e-3), (300, 1e-6), (1000, 1e-10)):
        assert abs(estimate_orbit(q[:turns], p[:turns]).tune - tune) < tolerance
    # Another frame, off centre, in which the motion runs the other way.
    for estimate, expected in (
        (estimate_orbit(q, p), tune),
        (estimate_orbit(3 + 50 * q, 2 * q - p / 50), 1 - tune),
    ):
        assert estimate.tune == pytest.approx(expected, abs=1e-10)
        assert estimate.action == pytest.approx(action, rel=1e-9)
        assert max(estimate.tune_error, estimate.action_error) < 1e-8


def test_estimates_say_when_they_fail():
    mc = xm.McMillanMap.sextupole(-1)  # every orbit is a 3-cycle
    q, p = orbit(mc.step, np.array([0.3, 0, 0.3, 0.3]), np.array([0.1, 0, 0.1, 0.1]), 200)
    q[2, 150:], p[3] = np.inf, 2 * q[3]
    estimate = estimate_orbit(q, p)
    assert_allclose(estimate.tune, [1 / 3, np.nan, np.nan, np.nan])
    assert np.isnan(estimate.action).all()
    chaos = orbit(lambda q, p: (p, 5 * np.sin(p) - q), 0.1, 0.3, 1000)
    assert np.isnan(estimate_orbit(*chaos).tune)
    phase = 2 * np.pi * 0.3183 * np.arange(1000)
    boomerang = np.cos(phase), 4 * np.cos(phase) ** 2 - np.sin(phase)  # its mean lies outside it
    assert np.isnan(estimate_orbit(*boomerang).tune)
    noise = 0.02 * np.random.default_rng(0).normal(size=(2, 1000))
    noisy = estimate_orbit(*(noise + (np.cos(phase), -np.sin(phase))))
    assert noisy.tune == pytest.approx(0.3183, abs=1e-5)


@pytest.mark.parametrize(
    "regime, q", [("SX", 0.45), ("DO", 0.9), ("FO", 2.5), ("Df", 1.35), ("Df", 1.6)]
)
def test_hamiltonians_against_their_flow(regime, q):
    force = {"SX": [0, -1, -1, 0], "DO": [1, 0, -1, 0], "FO": [-1, 0, -1, 0], "Df": [-1, 0, 1, 0]}

    def turning(t, y):
        return y[1]

    def flow(t, y):
        return y[1], np.polyval(force[regime], y[0]), y[1] ** 2

    turning.direction = turning.terminal = 1
    half = solve_ivp(flow, (0, 50), (q, 0, 0), "DOP853", events=turning, rtol=1e-12, atol=1e-13)
    hamiltonian = CompanionHamiltonian(regime)
    action = hamiltonian.action(hamiltonian.energy(q))
    assert action == pytest.approx(half.y[2, -1] / np.pi, rel=1e-9)
    assert hamiltonian.frequency(action) == pytest.approx(np.pi / half.t[-1], rel=1e-9)


@pytest.mark.parametrize(
    "regime, start, slope, none",
    [
        ("SX", 1, -5 / 6, 0.2),
        ("DO", 1, -0.75, 0.31),
        ("FO", 1, 0.75, -1),
        ("Df", 2**0.5, -1.5, 0.3),
    ],
)
def test_hamiltonians_at_their_limits(regime, start, slope, none):
    hamiltonian = CompanionHamiltonian(regime)
    omega = hamiltonian.frequency([0, 1e-7, none, np.nan])
    assert omega[0] == pytest.approx(start, rel=1e-14)
    assert (omega[1] - omega[0]) / 1e-7 == pytest.approx(slope, rel=1e-5)
    assert np.isnan([*omega[2:], *hamiltonian.action([-1, np.inf])]).all()


@pytest.mark.parametrize("function", ["sn", "cn", "dn"])
@pytest.mark.parametrize("k", [0, 1e-3, 0.6, 0.9999])
def test_lissajous_areas_against_quadrature(function, k):
    m, shift = k * k, np.array([1e-2, 0.7, 1.4, -0.5])
    period = (2 if function == "dn" else 4) * ellipk(m)
    u = period * np.arange(400)[:, None] / 400
    (sn, cn, dn, _), later = ellipj(u, m), ellipj(u + shift, m)
    # 1 - dn is written out so that it keeps its digits at small k.
    height = {"sn": later[0], "cn": later[1], "dn": -m * later[0] ** 2 / (1 + later[2])}[function]
    slope = {"sn": cn * dn, "cn": -sn * dn, "dn": -m * sn * cn}[function]
    expected = period * np.mean(height * slope, axis=0)
    assert_allclose(lissajous_area(function, k, shift), expected, rtol=1e-10, atol=1e-100)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: approximant((-1, 1, 0), 1), xm.PhysicsError, "1/3"),
        (lambda: approximant((0, 0, 1)), xm.PhysicsError, "1/4"),
        (lambda: approximant(np.cos), xm.PhysicsError, "not a fixed point"),
        (lambda: approximant(np.sqrt), xm.PhysicsError, "no Taylor series"),
        (lambda: approximant(abs), TypeError, "Taylor coefficients"),
        (lambda: approximant((1, 2)), ValueError, "three numbers"),
        (lambda: approximant((1, 1, 0), 3), ValueError, "past the limit"),
        (lambda: ThinLensRing(beta=0, tune=0.2), ValueError, "positive"),
        (lambda: ThinLensRing(beta=1, tune=np.inf), ValueError, "finite"),
        (lambda: ThinLensRing(beta=1, tune=9.5), xm.PhysicsError, "half integer"),
        (lambda: ThinLensRing(beta=1, tune=29 / 3, k2l=1).detuning(), xm.PhysicsError, "1/3"),
        (lambda: estimate_orbit(np.ones((99, 2)), np.ones((99, 2))), ValueError, "last axis"),
        (lambda: CompanionHamiltonian("sx"), ValueError, "'SX'"),
        (lambda: lissajous_area("sn", 1, 0.3), ValueError, "less than 1"),
        (lambda: lissajous_area("sd", 0.5, 0.3), ValueError, "'dn'"),
    ],
)
def test_bad_parameters(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_manual_runs(capsys):
    page = (Path(__file__).parents[1] / "docs/reference/exact.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, {})
        printed = capsys.readouterr().out
        assert printed and "nan" not in printed
