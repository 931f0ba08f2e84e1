"""The reduced ring against the full one, by twiss and by tracking."""

import numpy as np
import pytest
import tracking
import xtrack as xt
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan.extraction import reduced_ring


def quick(line):
    """One kick is exact for a pure dipole, and much faster than the default."""
    line.configure_bend_model(core="bend-kick-bend", num_multipole_kicks=1, integrator="uniform")
    return line


def near_resonance(**more):
    return quick(fodo_ring(k2=20, detune=xt.Multipole(knl=[0, -0.05]), **more))


def saddle_distance(full, reduced, at, delta=0.0):
    nt = xm.nonlinear_twiss(full, order=3, at=at, delta0=delta)
    true = tracking.periodic_points(full, nt.separatrix.saddles, 3, at, delta)
    found = tracking.periodic_points(reduced, true, 3, at, delta)
    image = tracking.track(reduced, *found.T, 3, at, delta)[..., -1].T
    np.testing.assert_allclose(image, found, atol=1e-10, rtol=0)
    true, found = (
        tracking.amplitude(p.T, nt.beta, nt.alpha, nt.closed_orbit) for p in (true, found)
    )
    return np.max(np.abs(found / true - 1))


def assert_same_optics(full, reduced, at, tune=1e-7):
    ours, theirs = reduced.twiss4d(), full.twiss4d()
    for name in ("betx", "alfx", "bety", "dx", "dpx", "x", "px"):
        assert ours[name, at] == pytest.approx(theirs[name, at], rel=1e-4, abs=1e-6), name
    for name in ("qx", "qy"):
        assert ours[name] % 1 == pytest.approx(theirs[name] % 1, abs=tune)
    assert (ours.dqx, ours.dqy) == pytest.approx((theirs.dqx, theirs.dqy), abs=0.02)
    assert reduced.get_length() == pytest.approx(full.get_length())


def test_the_delivery_ring_along_its_ramp():
    full = quick(xm.lattices.delivery_ring())
    for family in ("k2l_a", "k2l_b"):
        full[family] *= 0.38  # the weaker these are, the more the 138 other sextupoles count
    reduced = reduced_ring(full, "k1l_ramp", values=[3e-3], at="ess1")
    assert len(reduced) < len(full) / 10 and full["k1l_ramp"] == 3.8404e-4
    assert_same_optics(full, reduced, "ess1")
    assert reduced.twiss().qs == pytest.approx(full.twiss().qs, rel=1e-3)
    assert reduced.metadata["reduction"]["saddle_error"] < 0.01
    assert saddle_distance(full, reduced, "ess1") < 0.01
    full["k1l_ramp"] = reduced["k1l_ramp"] = 4.8e-3  # a setting that it was not checked at
    assert_same_optics(full, reduced, "ess1", tune=1e-6)
    assert saddle_distance(full, reduced, "ess1", delta=-3e-4) < 0.01


def test_pimms_with_a_knob_on_main_quadrupoles(public_ring):
    full = quick(public_ring("pimms"))
    full["qf1k1"] -= 2e-3
    reduced = reduced_ring(full, "qf1k1", deltas=[5e-4], at="es_marker")
    full["qf1k1"] = reduced["qf1k1"] = full["qf1k1"] + 5e-4
    assert_same_optics(full, reduced, "es_marker")
    assert saddle_distance(full, reduced, "es_marker", 5e-4) < 0.01


def test_orbit_slices_repeats_and_a_multipole_knob():
    full = near_resonance(
        kicker=xt.Multipole(knl=[1e-4]),
        trim=xt.Multipole(knl=[0, 0]),
        octupole=xt.Multipole(knl=[0, 0, 0, 5]),
        pipe=xt.LimitRect(max_x=0.2),
    )
    full["trim_k1l"] = 0.0
    full["trim"].knl[1] = "trim_k1l"
    full.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(2), name="sx")])
    at = "qd::2"
    reduced = reduced_ring(full, "trim_k1l", at=at, keep="kicker")
    assert {"kicker", "trim", "octupole", "pipe", "qd"} <= set(reduced.element_names)
    assert "mb" not in reduced.element_names
    with pytest.raises(ValueError, match="reduced with knob='trim_k1l'"):
        reduced_ring(reduced, "t_turn_s")
    full["trim_k1l"] = reduced["trim_k1l"] = -0.002
    full.cycle(list(full.get_table().name).index(at))
    reduced.cycle(list(reduced.get_table().name).index(at))
    assert_same_optics(full, reduced, 0, tune=1e-6)
    assert saddle_distance(full, reduced, None) < 0.01


def test_coupling_is_carried():
    full = quick(fodo_ring(k2=0, skew=xt.Multipole(ksl=[0, 0.01])))
    reduced = reduced_ring(full)
    assert reduced.metadata["fast_line"]["error"] < 1e-5
    assert np.isnan(reduced.metadata["reduction"]["saddle_error"])
    ends = []
    for line in (full, reduced):
        particles = line.build_particles(x=1e-5)
        line.track(particles, num_turns=20)
        ends.append(np.ravel([particles.x, particles.px, particles.y, particles.py]))
    assert abs(ends[0][2]) > 1e-8
    np.testing.assert_allclose(*ends, atol=1e-9)


def test_refusals():
    full = near_resonance()
    with pytest.raises(xm.PhysicsError, match="at best.*Track the full ring"):
        reduced_ring(full, tolerance=1e-16)
    with pytest.raises(ValueError, match="no element 'SX'. Did you mean sx"):
        reduced_ring(full, at="SX")
    with pytest.raises(ValueError, match="name the knob"):
        reduced_ring(full, values=[1.0])
    with pytest.raises(TypeError, match="Expected an xtrack Line"):
        reduced_ring(full.env)
