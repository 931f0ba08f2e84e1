"""Space charge in a spill, and vertical spills, against plain `line.track`."""

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from rings import ring_of
from test_aperture import eager  # noqa: F401
from test_spill_on_fast_lines import FOCUS, beam, ring

import xmcmillan as xm
from xmcmillan.elements.gaussian_kick import stand_in
from xmcmillan.extraction import Foil, GaussianBeam, Ramp, install_knock_out, simulate_spill

pytestmark = pytest.mark.usefixtures("eager")
RAMP, PROTONS = Ramp("focus", FOCUS), 6e11


def frozen(sigma_x=3e-3, sigma_y=2e-3, **options):
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=PROTONS, sigma_z=2.0)
    sizes = {"sigma_x": sigma_x, "sigma_y": sigma_y}
    return xf.SpaceChargeBiGaussian(length=2.0, longitudinal_profile=profile, **sizes, **options)


def charged(kick=frozen, septum=None):
    line = ring(sc1=kick(), on=xt.Drift(length=0.0), sc2=kick(), septum=septum or xt.Marker())
    line["volts"] = 5e4
    return line


def run(line, ramp=RAMP, **options):
    options = {"septum": Foil(0.02, "septum"), "beam": beam(ring()), "progress": False} | options
    return simulate_spill(line, ramp, **options)


def tracked(kick, particles, follows=False):
    line = charged(kick, xt.LimitRect(max_x=0.02))
    for value in FOCUS:
        line["focus"] = value
        for name in ("sc1", "sc2") * follows:
            profile = line.get(name).longitudinal_profile
            profile.number_of_particles = PROTONS * np.mean(particles.state > 0)
        line.track(particles)
    particles.sort(interleave_lost_particles=True)
    return particles


def share_alike(spill, real):
    return np.mean((spill.turn == real.at_turn) & np.isclose(spill.x, real.x, rtol=0, atol=1e-4))


def test_frozen_space_charge_follows_the_beam_that_is_left():
    fading, fixed = (tracked(frozen, beam(ring()), follows) for follows in (True, False))
    assert np.mean(fading.at_turn == fixed.at_turn) < 0.8
    assert share_alike(run(charged(), reduced=False), fading) == 1
    for real, is_fixed in ((fading, False), (fixed, True)):
        spill = run(charged(), fixed_intensity=is_fixed)
        assert spill.reduction_error > 0 and share_alike(spill, real) > 0.9


def test_the_second_part_of_a_run_keeps_the_intensity():
    whole = run(charged(), reduced=False)
    first = run(charged(), Ramp("focus", FOCUS[:230]), reduced=False)
    rest = {"ramp": Ramp("focus", FOCUS[230:]), "reduced": False}
    second = run(charged(), beam=first.survivors(), **rest)
    assert first.extracted.sum() > 20
    np.testing.assert_allclose(second.x, whole.x[second.particle_id], rtol=0, atol=1e-9)
    with pytest.warns(xm.PhysicsWarning, match="rest of a beam"):
        run(charged(), beam=first.survivors().filter(second.turn >= 0), **rest)


def in_cells():
    grid = {"x_range": (-0.03, 0.03), "y_range": (-0.03, 0.03), "z_range": (-8, 8)}
    return xf.SpaceCharge3D(length=2.0, nx=8, ny=8, nz=4, solver="FFTSolver2p5D", **grid)


@pytest.mark.parametrize(
    "kick", [lambda: frozen(update_on_track=True), in_cells], ids=["quasi-frozen", "cells"]
)
def test_collective_space_charge_sees_the_whole_beam(kick):
    particles = beam(ring())
    particles.weight = PROTONS / 200
    spill = run(charged(kick), beam=particles)
    assert "collective" in spill.why_no_maps and spill.extracted.sum() > 20
    assert share_alike(spill, tracked(kick, particles)) == 1
    with pytest.warns(xm.PhysicsWarning, match="intensity="):
        run(charged(kick), Ramp("focus", FOCUS[:2]), beam=GaussianBeam(1e-6, 1e-6), seed=1)


@given(st.floats(0.2, 5), st.floats(1, 12), st.sampled_from([1e-4, 1e-7]))
def test_the_quick_kick_is_xfields(flatness, sigmas, tolerance):
    real = frozen(2e-3 * flatness, mean_x=1e-3, mean_y=-5e-4)
    reach = sigmas * np.array([real.sigma_x, real.sigma_y])
    quick = stand_in(real, reach, tolerance)
    x, y, zeta, delta = np.random.default_rng(0).uniform(-1, 1, (4, 300))
    start = {"x": 1e-3 + reach[0] * x, "y": -5e-4 + reach[1] * y, "delta": 0.01 * delta}
    ours, theirs = (xt.Particles(p0c=2e9, zeta=4 * zeta, **start) for _ in range(2))
    quick.track(ours), real.track(theirs)
    assert (ours.state > 0).all()
    miss = np.hypot(ours.px - theirs.px, ours.py - theirs.py).max()
    assert miss < tolerance * np.hypot(theirs.px, theirs.py).max()


def resonant(plane):
    """The same ring, upright or turned by 90 degrees."""
    own, other = ("x", "y") if plane == "x" else ("y", "x")
    optics = {f"bet{own}": 10.0, f"alf{own}": 0.5, f"d{own}": 1.0, f"dq{own}": -2.0}
    optics |= {f"bet{other}": 7.0, f"q{other}": 0.23}
    lens = xt.Multipole(knl=[0, 0, 2.0], rot_s_rad=0.0 if plane == "x" else np.pi / 2)
    line = ring_of(arc=xt.LineSegmentMap(length=30, **optics), lens=lens, septum=xt.Marker())
    line["q"] = 0.65
    setattr(line["arc"], f"q{own}", "q")
    return line


def test_a_ring_turned_by_90_degrees_spills_vertically():
    x, px, y, py, delta = (
        np.random.default_rng(0).normal(size=(5, 300)) * np.c_[[3, 0.3, 1, 0.1, 0.4]]
    )
    ramp, spills = Ramp("q", np.linspace(0.65, 2 / 3, 400)), {}
    for plane, start in {"x": (x, px, y, py), "y": (-y, -py, x, px)}.items():
        names = ("x", "px", "y", "py", "delta")
        particles = xt.Particles(
            p0c=2e9, **dict(zip(names, 1e-3 * np.array([*start, delta]), strict=True))
        )
        shape = {"thickness": 1e-3, "length": 0.5, "angle": -2e-3, "kick": 1e-3, "gap": 0.02}
        foil = Foil(0.04, "septum", plane=plane, **shape)
        spills[plane] = run(resonant(plane), ramp, septum=foil, beam=particles)
    upright, turned = spills.values()
    assert turned.plane == "y" and upright.counts["foil"] and upright.counts["extracted"] > 20
    np.testing.assert_array_equal(turned.fate, upright.fate)
    np.testing.assert_allclose([turned.y, -turned.x], [upright.x, upright.y], rtol=0, atol=1e-9)
    assert turned.optics().bety == pytest.approx(upright.optics().betx)


def test_vertical_knock_out_of_a_gaussian_beam():
    install_knock_out(line := resonant("y"), "noise", at="lens", plane="y")
    options = {"plane": "y", "nemitt_y": 3e-6, "coasting": True, "seed": 1, "progress": False}
    spill = simulate_spill(line, Ramp("noise", np.full(300, 1e-4)), 0.04, at="septum", **options)
    assert spill.extracted.sum() > 100 and spill.y[spill.extracted].min() > 0.04
    assert np.abs(spill.x).max() < 1e-9
