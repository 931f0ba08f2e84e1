"""The exact axial map, against iteration, quadrature and the one-plane map."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import xmcmillan as xm
from xmcmillan.exact import AxialMcMillanMap

every_a = pytest.mark.parametrize("a", [-3.1, -2.0, -0.8, 0.0, 1e-9, 1.3, 2.0, 2.6])
Q, P = np.random.default_rng(1).normal(size=(2, 2, 12)) * np.geomspace(0.2, 4, 12)


def iterate(a, q, p, turns, A=1.0):
    """q on each turn, as complex numbers in extended precision."""
    z = [np.clongdouble(1) * (np.asarray(v[0]) + 1j * np.asarray(v[1])) for v in (q, p)]
    for _ in range(turns):
        z.append(a * z[-1] / (1 + A * abs(z[-1]) ** 2) - z[-2])
    return np.array(z).astype(complex)


def orbit_error(a, q, p, turns=200):
    z = iterate(a, q, p, turns)
    ours = AxialMcMillanMap(a).orbit(q, p, np.arange(turns + 1).reshape(-1, *[1] * (z.ndim - 1)))
    misses = [x + 1j * y - real for (x, y), real in zip(ours, (z[:-1], z[1:]), strict=True)]
    return (np.abs(misses).max(axis=(0, 1)) / np.abs(z).max(axis=0)).max()


def circle(a, radius):
    angle = np.arccos(a / (2 + 2 * radius**2))
    return (radius, 0.0), (radius * np.cos(angle), radius * np.sin(angle)), angle


@every_a
def test_orbits_equal_iteration(a):
    assert orbit_error(a, Q, P, 1000) < 1e-10


@pytest.mark.parametrize("k1l", [0.4, -0.4, 1.3, -1.3])
def test_the_round_ring_follows_the_map(k1l):
    line, beta = xm.lattices.round_ring(), 2.0
    line["k1l_lens"], radius = k1l, line["radius_lens"]
    (x, y), (px, py) = q, p = Q * radius, P * radius / beta
    particles = line.build_particles(x=x, px=px, y=y, py=py)
    line.track(particles, num_turns=500)
    mc = AxialMcMillanMap(-beta * k1l, radius**-2)
    # Just after the lens, one turn later is a quarter of an oscillation later.
    ours = np.array(mc.orbit(q, beta * p, 500))
    tracked = [[particles.x, particles.y], beta * np.array([particles.px, particles.py])]
    np.testing.assert_allclose(ours / radius, np.array(tracked) / radius, atol=1e-10, rtol=0)


@every_a
def test_tunes_equal_weighted_averages(a):
    z, t = iterate(a, Q, P, 6000), (np.arange(6000) + 0.5) / 6000
    weight = np.exp(-1 / (t * (1 - t)))[:, None]
    mc = AxialMcMillanMap(a)
    radial, angular = mc.tunes(Q, P)
    steps = np.angle(z[1:-1] / z[:-2]) / (2 * np.pi)
    np.testing.assert_allclose(angular, (weight * steps).sum(0) / weight.sum(), atol=1e-10)
    # The oval of (|q|^2, its speed) is convex, so the mean angle about a point inside is the tune.
    u, w = abs(z[:-1]) ** 2, (z[:-1].conj() * z[1:]).real
    phasor = u - u.mean(0) - 1j * ((1 + u) * w - a * u / 2) / np.sqrt(1 + u.mean(0))
    steps = np.angle(phasor[1:] / phasor[:-1]) / (2 * np.pi) % 1
    np.testing.assert_allclose(radial, (weight * steps).sum(0) / weight.sum(), atol=1e-10)


@every_a
def test_actions_and_radii_equal_quadrature(a):
    mc = AxialMcMillanMap(a)
    found = zip(*mc.actions(Q, P), *mc.turning_radii(Q, P), mc.invariant(Q, P), *Q, strict=True)
    for action, L, inner, outer, K, x, y in found:

        def square(r, K=K, L=L):
            """Half the gap between the two radial momenta that solve K at this radius."""
            return (a * r / (2 + 2 * r * r)) ** 2 - (r * r + L * L / r**2 - K) / (1 + r * r)

        low, high = (brentq(square, np.hypot(x, y), end, xtol=1e-15) for end in (1e-9, 1e3))
        assert (inner, outer) == pytest.approx((low, high), rel=1e-11)

        def area(t, low=low, high=high, square=square):
            r = low + (high - low) * np.sin(t) ** 2
            return 2 * np.sqrt(max(square(r), 0)) * (high - low) * np.sin(2 * t)

        expected = quad(area, 0, np.pi / 2, epsabs=0, epsrel=1e-12)[0] / (2 * np.pi)
        assert action == pytest.approx(expected, rel=1e-11)


@every_a
def test_the_invariants_name_the_same_torus(a):
    mc = AxialMcMillanMap(a, A=2.5)
    named = {"invariant": mc.invariant(Q, P), "angular_momentum": mc.angular_momentum(Q, P)}
    for method in (mc.tunes, mc.actions, mc.turning_radii):
        np.testing.assert_allclose(method(**named), method(Q, P), rtol=1e-11)
    q, p = mc.orbit(**named)
    np.testing.assert_allclose(q, [mc.turning_radii(Q, P).outer, np.zeros(12)], atol=1e-13)
    np.testing.assert_allclose([mc.invariant(q, p), mc.angular_momentum(q, p)], [*named.values()])
    (x, y), _ = mc.orbit(turn=7, **named)
    np.testing.assert_allclose(x + 1j * y, iterate(a, q, p, 7, A=2.5)[7], atol=1e-12)
    np.testing.assert_allclose(mc.orbit(Q, P, -1), mc.inverse(Q, P), atol=1e-12)
    np.testing.assert_allclose(mc.orbit(Q, P, 1), mc.step(Q, P), atol=1e-12)
    np.testing.assert_allclose(mc.force(P), mc.step(Q, P)[1] + Q, atol=1e-15)


@every_a
@pytest.mark.parametrize("L", [0.0, 1e-200, 1e-30, -1e-13])
def test_no_angular_momentum_is_the_one_plane_map(a, L):
    q, p = np.array([0.3, 0.6, 0.0, 2.0, 0.1]), np.array([0.2, -0.5, 0.4, 3.0, 0.0])
    points = (q, L * p), (p, -L * q)
    mc, flat = AxialMcMillanMap(a), xm.McMillanMap.focusing_octupole(a)
    tune, in_eye = flat.tune(q, p), flat.invariant(q, p) < 0
    assert in_eye.any() == (abs(a) > 2)
    radial, angular = mc.tunes(*points)
    folded = tune if a > 0 else 0.5 + tune
    np.testing.assert_allclose(radial, np.where(in_eye, folded, 2 * tune), atol=1e-11)
    np.testing.assert_allclose(abs(angular), np.where(in_eye, (a < 0) / 2, tune), atol=1e-11)
    action = flat.action(q, p) / np.where(in_eye, 1, 2)
    np.testing.assert_allclose(mc.actions(*points).radial, action, rtol=1e-11)
    assert orbit_error(a, *points) < 1e-10


@every_a
@pytest.mark.parametrize("off", [0.0, 1e-13, 1e-8, 1e-4])
def test_circular_orbits(a, off):
    mc, (q, p, angle) = AxialMcMillanMap(a), circle(a, 1.2)
    q = (q[0] + off, 0.0)
    assert orbit_error(a, q, p) < 1e-11
    # The radial tune is that of the map, linearised in the frame that turns with the circle.
    across, along = 2 * np.cos(angle), a * (1 - 1.44) / 2.44**2
    cosine = (across * np.cos(angle) + along * np.cos(angle)) / 2 - 1
    radial, angular = mc.tunes(q, p)
    assert np.cos(2 * np.pi * radial) == pytest.approx(cosine, abs=off + 1e-14)
    assert angular == pytest.approx(angle / (2 * np.pi), abs=off + 1e-14)
    assert 0 <= mc.actions(q, p).radial < 2 * off**2 + 1e-28
    named = {"invariant": mc.invariant(q, p), "angular_momentum": mc.angular_momentum(q, p)}
    np.testing.assert_allclose(mc.tunes(**named), (radial, angular), atol=1e-13)
    np.testing.assert_allclose(mc.turning_radii(**named), 1.2, atol=2 * off + 1e-7)


@pytest.mark.parametrize("size", [0.0, 1e-60, 1e-9])
@pytest.mark.parametrize("a", [-1.9, 0.0, 0.7])
def test_small_orbits_are_linear(a, size):
    mc, tune = AxialMcMillanMap(a), np.arccos(a / 2) / (2 * np.pi)
    radial, angular = mc.tunes(Q * size, P * size)
    np.testing.assert_allclose([radial / 2, abs(angular)], tune, atol=1e-14)
    radial, angular = mc.actions(Q * size, P * size)
    total = mc.invariant(Q * size, P * size) / np.sqrt(4 - a * a)
    np.testing.assert_allclose(2 * radial + abs(angular), total, rtol=1e-12)


@pytest.mark.parametrize("a", [2.5, -2.5])
def test_an_unstable_origin(a):
    mc, zero = AxialMcMillanMap(a), (0.0, 0.0)
    edge = {"invariant": 0.0, "angular_momentum": 0.0}
    assert mc.tunes(zero, zero) == mc.tunes(**edge) == ((0, 0) if a > 0 else (1, 0.5))
    assert mc.actions(zero, zero) == mc.turning_radii(zero, zero) == (0, 0)
    assert not np.any(mc.orbit(zero, zero, [0, 5]))

    eye = xm.McMillanMap.focusing_octupole(a).separatrices()[0]
    assert mc.actions(**edge).radial == pytest.approx(eye.action, rel=1e-12)
    q, p = mc.orbit(**edge)
    (x, y), _ = mc.orbit(turn=np.arange(10), **edge)
    np.testing.assert_allclose(x + 1j * y, iterate(a, q, p, 8), atol=1e-12)
    assert np.abs(mc.orbit(turn=[-9999, 9999], **edge)).max() < 1e-300
    # Starts next to it leave, and come back. Iteration loses the digits that this takes.
    for size, turns in ((1e-3, 100), (1e-9, 40), (1e-40, 150)):
        assert orbit_error(a, Q * size, P * size, turns) < 1e-9


@given(
    a=st.floats(-5, 5),
    point=st.lists(st.floats(-3, 3).map(lambda x: round(x, 3)), min_size=4, max_size=4),
    scale=st.sampled_from([1e-4, 1.0, 100.0]),
)
def test_any_orbit_equals_iteration(a, point, scale):
    q, p = scale * np.reshape(point, (2, 2))
    assert not any(point) or orbit_error(a, q, p, 20) < 1e-10


def test_shapes_and_bad_input():
    mc = AxialMcMillanMap(1.0)
    assert mc.tunes((np.ones((3, 1)), 0), (0, np.ones(4))).radial.shape == (3, 4)
    assert mc.orbit(Q, P, np.arange(5)[:, None])[0].shape == (2, 5, 12)
    assert isinstance(mc.tunes((1, 0), (0, 1)).angular, float)
    none = {"invariant": [-1, 1, np.nan, np.inf], "angular_momentum": [0, 5, 1, 1]}
    for method in (mc.tunes, mc.actions, mc.turning_radii, mc.orbit):
        assert np.isnan(method(**none)).all() and np.isnan(method((np.nan, 0), (1, 1))).all()
    below = AxialMcMillanMap(3.0).tunes(invariant=[-0.26, -5.0, -50.0], angular_momentum=0)
    assert np.isnan(below).all()
    with pytest.raises(TypeError, match="either q and p, or"):
        mc.tunes(Q, P, invariant=1.0)
    with pytest.raises(ValueError, match="pair"):
        mc.tunes(Q.T, P.T)
    with pytest.raises(ValueError, match="whole"):
        mc.orbit(Q, P, 0.5)
    with pytest.raises(ValueError, match="must be positive.*sign is in a"):
        AxialMcMillanMap(1.0, -1.0)
