import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rings import henon, kicked_rotation, thin_lens_ring
from test_both_planes import coupled_ring
from tracking import birkhoff_mean, signed_tune, track_modes

import xmcmillan as xm
from xmcmillan.algebra.batches import evaluate
from xmcmillan.algebra.polynomial import basis

ANGLES = np.linspace(0.1, 6.2, 13)


def gap(a, b):
    return np.abs((a - b + np.pi) % (2 * np.pi) - np.pi).max()


def tracked_angles(h):
    """The phase of each mode's main line, turn by turn."""
    ramp = 2 * np.pi * signed_tune(h)[..., None] * np.arange(h.shape[-1])
    return ramp + np.angle(birkhoff_mean(h * np.exp(-1j * ramp)))[..., None]


@pytest.fixture(scope="module")
def both():
    return xm.nonlinear_twiss(coupled_ring(0.715, 0.113), order=4, plane="xy", delta0=1e-3)


def test_angle_is_the_phase_of_a_tracked_orbit_off_momentum(tmp_path):
    line = thin_lens_ring(0.69, [1e-4, 0, 5, 20], alpha=0.8)
    nt = xm.nonlinear_twiss(line, order=10, delta0=1e-3)
    orbit, h = track_modes(line, [[2e-7], [0]], 1000, delta=1e-3)
    angles = nt.angle_at(*orbit[:2])
    assert gap(angles, tracked_angles(h[0])) < 1e-6 < 1e-2 < gap(angles, np.angle(h[0]))
    assert ((angles >= 0) & (angles < 2 * np.pi)).all()
    points = nt.point_at(nt.action_at(*orbit[:2]), angles)
    np.testing.assert_allclose(points, orbit[:2], atol=1e-13)
    nt.to_json(tmp_path / "nt.json")
    for copy in (xm.NonlinearTwiss.from_json(tmp_path / "nt.json"), pickle.loads(pickle.dumps(nt))):
        np.testing.assert_array_equal(copy.point_at(1e-7, ANGLES), nt.point_at(1e-7, ANGLES))


def test_up_to_the_separatrix_of_an_integrable_map():
    def step(q, p):
        return p, -q + p * (1.6 - p) / (1 + p)

    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(step, 20), order=1)
    for margin in (0.5, 1e-3, 1e-8):
        action = (1 - margin) * nt.separatrix.area / (2 * np.pi)
        z = nt.point_at(action, ANGLES)
        np.testing.assert_allclose(nt.action_at(*step(*z)), action, rtol=1e-11)
        advanced = ANGLES + 2 * np.pi * nt.tune_at(*z)
        assert gap(nt.angle_at(*step(*z)), advanced) < 1e-10 + 1e-14 / margin
    with pytest.warns(xm.PhysicsWarning, match="end at J = 0.00225221 m.* 1 of these"):
        x = nt.point_at([0, 1, np.nan], 0)[0]
    np.testing.assert_array_equal(x, [0, np.nan, np.nan])
    np.testing.assert_array_equal(nt.angle_at([0, 5, np.nan], 0), [0, np.nan, np.nan])
    with pytest.raises(ValueError, match="negative"):
        nt.point_at(-1e-9, 0)


@pytest.mark.parametrize("order", [2, 4])
def test_the_slip_per_turn_falls_with_the_order_of_k(order):
    nt, step, slips = xm.nonlinear_twiss(henon(0.41), order), kicked_rotation(0.41, np.square), []
    for radius in (0.01, 0.02):
        z = nt.point_at(radius**2 / 2, ANGLES)
        slips.append(gap(nt.angle_at(*step(*z)), ANGLES + 2 * np.pi * nt.tune_at(*z)))
    assert np.log2(slips[1] / slips[0]) == pytest.approx(order + 1, abs=0.2)


@settings(max_examples=3)
@given(st.sampled_from([0.03, 0.255, 0.325, 0.66]), st.floats(0.01, 0.6), st.floats(-20, 20))
def test_action_and_angle_are_canonical(tune, share, angle):
    nt = xm.nonlinear_twiss(henon(tune))
    action, d = share * nt.separatrix.area / (2 * np.pi), 1e-4 * np.array([-1, 1])
    by_angle, by_action = (
        np.diff(nt.point_at(*where))[:, 0] / 2e-4
        for where in ((action, angle + d), (action * (1 + d), angle))
    )
    assert np.linalg.det([by_angle, by_action]) == pytest.approx(action, rel=1e-6)


def test_a_beam_gets_what_its_points_get_alone(mu2e, monkeypatch):
    monkeypatch.setattr("xmcmillan.twiss.result.MOST_LEVELS", 200)
    action = np.random.default_rng(0).uniform(0, 0.9, 1000) * mu2e.separatrix.area / (2 * np.pi)
    z = mu2e.point_at(action, 1.0)
    np.testing.assert_allclose(mu2e.action_at(*z), action, rtol=1e-10)
    np.testing.assert_allclose(mu2e.tune_at(*z)[:50], mu2e.tune_at(*z[:, :50]), atol=1e-7, rtol=0)
    with pytest.warns(xm.PhysicsWarning, match="closer to the separatrix"):
        mu2e.angle_at(*mu2e.point_at(0.99995 * mu2e.separatrix.area / (2 * np.pi), 0))


def test_both_angles_and_one_mode_against_tracking(both, tmp_path):
    line = coupled_ring(0.715, 0.113)
    orbit, h = track_modes(line, [[5e-8], [3e-8]], 1500, delta=1e-3)
    angles = both.angle_at(*orbit)
    assert gap(angles, tracked_angles(h)) < 1e-5 < 1e-2 < gap(angles, np.angle(h))
    both.to_json(tmp_path / "nt.json")
    saved = xm.NonlinearTwiss4D.from_json(tmp_path / "nt.json")
    np.testing.assert_allclose(saved.point_at(both.action_at(*orbit), angles), orbit, atol=1e-12)
    for plane, actions, rows in (("x", (5e-8, 0), slice(0, 2)), ("y", (0, 5e-8), slice(2, 4))):
        mode = xm.nonlinear_twiss(line, plane=plane, delta0=1e-3)
        alone = both.point_at(actions, (ANGLES, ANGLES))[rows]
        np.testing.assert_allclose(mode.point_at(5e-8, ANGLES), alone, atol=1e-8)


def test_both_planes_say_where_they_fail(both, monkeypatch):
    np.testing.assert_array_equal(both.point_at((0, 0), (1, 2)), both.closed_orbit)
    with pytest.warns(xm.PhysicsWarning, match="no torus at 1 of"):
        assert np.isnan(both.point_at(([1e-8, 1e-2], 1e-8), (0, 0))[0]).tolist() == [False, True]
    with pytest.raises(ValueError, match="one for each mode"):
        both.point_at(1e-8, 0)
    monkeypatch.setattr("xmcmillan.twiss.result_4d.MANY_POINTS", 1)  # as for a whole beam
    with pytest.warns(xm.PhysicsWarning, match="rough"):
        assert np.isnan(both.angle_at([1e-3, 0.1], 0, 1e-3, 0)[0]).tolist() == [False, True]


@pytest.mark.parametrize("num_vars, count", [(2, 0), (2, 5), (4, 1000)])
def test_batches_evaluate_as_the_basis_does(num_vars, count):
    rng, terms = np.random.default_rng(0), basis(num_vars, 6)
    p, w = rng.normal(size=(3, terms.size)), rng.uniform(-1, 1, (num_vars, count, 2))
    np.testing.assert_allclose(evaluate(p, w), terms.evaluate(p, w), atol=1e-13)
