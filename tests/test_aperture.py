"""Dynamic apertures and frequency maps against `line.track`."""

import numpy as np
import pytest
import xtrack as xt
from rings import arc, fodo_ring, ring_of, thin_lens_ring
from tracking import misalign, signed_tune, track_modes

import xmcmillan as xm
from xmcmillan._xsuite.beam import Beam
from xmcmillan.errors import NoCompiler
from xmcmillan.ring.ring import Ring
from xmcmillan.tracking import tiers
from xmcmillan.tracking.fast.plan import FitPlan
from xmcmillan.tracking.fast.region import Region
from xmcmillan.tracking.spectra import strongest_line, windowed_spectrum


def first_losses(line, da, radii):
    """By `line.track`, among radii (rays, n)."""
    line = line.copy()
    if da.at:
        line.cycle(da.at, inplace=True)
    tw, w = line.twiss4d(delta0=da.delta0), np.zeros((4, *radii.shape))
    w[{"x": [0, 1], "y": [2, 3], "xy": [0, 2]}[da.plane]] = radii * [
        np.c_[np.cos(da.angles)],
        np.c_[np.sin(da.angles)],
    ]
    points = tw.W_matrix[0, :4, :4] @ w.reshape(4, -1)
    start = {name: v + tw[name][0] for name, v in zip(("x", "px", "y", "py"), points, strict=True)}
    particles = xt.Particles(p0c=2e9, delta=da.delta0, **start)
    line.track(particles, num_turns=da.turns)
    lost = particles.state[np.argsort(particles.particle_id)].reshape(radii.shape) <= 0
    return np.where(lost, radii, np.inf).min(axis=1)


def rough_ring(seed=2, **more):
    line = fodo_ring(k2=40.0, **more)
    line.replace_all_repeated_elements()
    return misalign(line, 3e-4, seed)


@pytest.fixture
def eager(monkeypatch):
    """Small jobs take the fast line too."""
    monkeypatch.setattr(tiers, "_PER_PIECE", 1.0)


@pytest.mark.parametrize(
    "options", [{"delta0": 1e-3}, {"plane": "x", "at": "rf", "delta0": -5e-4}], ids=["xy", "x"]
)
def test_against_tracking(eager, options):
    line = rough_ring(rf=xt.Cavity(voltage=2e5, frequency=1e8, phase=np.pi))
    da = xm.dynamic_aperture(line, turns=200, angles=5, **options)
    real = first_losses(line, da, da.radius[:, None] * np.linspace(0.85, 1.1, 21))
    assert np.median(np.abs(real / da.radius - 1)) < 0.03
    assert 0 < da.map_error < 1e-4 and len(da.checked) == 3 and da.error < 0.03
    assert "real line" in repr(da) and da.plot().lines


def test_a_short_ring_is_tracked_itself_and_its_area_is_the_separatrix():
    line = thin_lens_ring(0.33, [0, 0, 5.0])
    da = xm.dynamic_aperture(line, turns=600, plane="x", angles=36)
    assert da.map_error == 0 < da.error < 0.01
    assert np.array_equal(first_losses(line, da, da.starts), da.radius)
    assert da.area == pytest.approx(xm.nonlinear_twiss(line).separatrix.area, rel=0.04)


def test_an_aperture_gives_its_ellipse():
    line = ring_of(arc=arc(0.3137, qy=0.2291), pipe=xt.LimitEllipse(a=0.02, b=0.01))
    da = xm.dynamic_aperture(line, turns=300, angles=6)
    np.testing.assert_allclose(np.hypot(da.x / 0.02, da.y / 0.01), 1.01, atol=0.011)


def test_no_boundary_in_reach():
    with pytest.warns(xm.PhysicsWarning, match="no boundary in reach"):
        da = xm.dynamic_aperture(ring_of(arc=arc(0.31)), turns=30, angles=3)
    assert np.isinf(da.radius).all() and "no boundary" in repr(da) and da.plot().texts


def test_without_a_compiler_the_ring_itself_is_tracked(eager, monkeypatch):
    def fail(*_, **__):
        raise NoCompiler

    monkeypatch.setattr(tiers, "build", fail)
    da = xm.dynamic_aperture(line := rough_ring(), turns=60, angles=2)
    assert da.map_error == 0 and np.array_equal(first_losses(line, da, da.starts), da.radius)


def test_the_edge_of_a_fast_line_is_not_taken_for_the_rings():
    fast = xm.fast_line(thin_lens_ring(0.31, [0, 0, 1.0]), 1e-7)
    with pytest.warns(xm.PhysicsWarning, match="Pass the full ring"):
        xm.dynamic_aperture(fast, turns=20, angles=2)


def test_a_python_element_acts():
    class Jaw:
        def track(self, particles):
            particles.state[(particles.x > 0.01) & (particles.state > 0)] = -5

    da = xm.dynamic_aperture(ring_of(arc=arc(0.3137), jaw=Jaw()), turns=25, plane="x", angles=[0.0])
    assert da.x[0] == pytest.approx(0.01, rel=0.03)


def test_as_a_measure_of_a_scan():
    line = thin_lens_ring(0.325, [0, 0, 0])
    line["k"] = 0.0
    line["lens"].knl[2] = "k"
    options = dict(measure=xm.dynamic_aperture, turns=300, plane="x", angles=8, progress=False)
    table = xm.scan(line, {"k": [4.0, 8.0]}, **options)
    assert table.area[0] / table.area[1] == pytest.approx(4, rel=0.04)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"turns": 0}, "turns"),
        ({"plane": "z"}, "plane"),
        ({"angles": []}, "angles"),
        ({"at": "no"}, "not in"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xm.dynamic_aperture(fodo_ring(), **options)


def test_unstable_optics_and_a_blocked_orbit():
    with pytest.raises(xm.PhysicsError, match="unstable"):
        xm.dynamic_aperture(thin_lens_ring(0.49, [0, 0.1]))
    with pytest.raises(xm.PhysicsError, match="closed orbit is lost"):
        xm.dynamic_aperture(ring_of(arc=arc(0.31), jaw=xt.LimitRect(min_x=1e-3)))


def test_outliers_are_carried_on_and_get_a_tier_of_their_own(eager):
    line = rough_ring(jaw=xt.LimitRect(max_x=6e-3))
    particles = line.build_particles(x=np.linspace(0, 6e-3, 150), y=1e-3, mode="shift")
    results = []
    for threads in (1, 2):
        plan = FitPlan(Ring(line, threads=threads))
        steps = tiers.TieredTracker(plan, plan.reference, {}, 1e-6, symplectic=False)
        steps.add(Region((5e-4, 1e-3), (0, 0)))
        results.append(steps.track(Beam.of(particles), 60))
        assert max(max(region.radii) for region in steps.regions) > 1e-3
    line.track(particles, num_turns=60)
    ours, real = results[0], Beam.of(particles)
    assert np.array_equal(ours.points, results[1].points) and 5 < np.sum(real["state"] == 0) < 100
    for name in ("state", "at_turn", "at_element"):
        assert np.array_equal(ours[name], real[name])
    np.testing.assert_allclose(ours["x"], real["x"], atol=1e-6)


def test_the_strongest_line_converges_fast():
    def miss(turns):
        t, tunes = np.arange(turns)[:, None], np.linspace(0.6, 0.9, 40)
        signal = 3 + np.exp(2j * np.pi * tunes * t) + 0.3 * np.exp(2j * np.pi * (tunes + 0.21) * t)
        return np.abs(strongest_line(windowed_spectrum(signal)) - tunes).max()

    assert miss(512) < 1e-10 and np.log2(miss(128) / miss(512)) / 2 > 4


def test_frequency_map_against_tracking(eager):
    line = rough_ring()
    fm = xm.frequency_map(line, [1e-7, 5e-7, 1e-6, 1e-3], 1e-6, turns=512, delta0=1e-3, points=3)
    assert fm.map_error > 0 and fm.qx.shape == (4, 3)
    assert np.isnan(fm.qx[3]).all() and (fm.turn[3] < 50).all() and (fm.turn[:3] == 512).all()
    real = signed_tune(track_modes(line, [fm.jx[:3].ravel(), fm.jy[:3].ravel()], 600, 1e-3)[1])
    np.testing.assert_allclose([fm.qx[:3].ravel(), fm.qy[:3].ravel()], 1 + real, atol=2e-6)
    assert fm.qx[0, 0] > 1.5 and np.nanmedian(fm.diffusion) < -5
    assert "lost" in repr(fm) and len(fm.plot().axes) == 3


def test_a_harmonic_of_the_other_plane_is_not_taken_for_the_tune():
    fm = xm.frequency_map(thin_lens_ring(0.31, [0, 0, 5.0]), [1e-12], [1e-7], turns=256)
    assert (fm.qx[0, 0], fm.qy[0, 0]) == pytest.approx((0.31, 0.23), abs=1e-3)


def test_diffusion_tells_chaos_from_order():
    fm = xm.frequency_map(thin_lens_ring(0.205, [0, 0, 5.0]), np.linspace(1e-6, 4e-5, 120), 0)
    assert np.isnan(fm.qy).all() and fm.diffusion[0, 0] < -9 and np.nanmax(fm.diffusion) > -4
