"""Apertures, acceptances and frequency maps with RF and radiation, against `line.track`."""

import json
from pathlib import Path

import numpy as np
import pytest
import random_rings
import xtrack as xt
from rings import arc, fodo_ring, ring_of, thin_lens_ring
from scipy.constants import c as LIGHT

import xmcmillan as xm
from xmcmillan.tracking.aperture import search

ANGLES, DATA = np.array([0.3, 2.6]), Path(__file__).parent / "data"
NAMES = ("x", "px", "y", "py", "zeta", "delta")
LENGTH, HARMONIC = 40.0, 20


def storage_ring(*systems, particle="electron", p0c=1e9, kf=0.5):
    """Eight thin cells. Each RF system is a voltage, a harmonic and a phase."""
    elements = {}
    for i in range(16):
        elements[f"q{i}"] = xt.Multipole(knl=[0, *((-0.45, -1.5) if i % 2 else (kf, 0.9))])
        elements[f"a{i}"], elements[f"c{i}"] = xt.Drift(length=1.25), xt.Drift(length=1.25)
        elements[f"b{i}"] = xt.Multipole(knl=[np.pi / 8], hxl=np.pi / 8, length=2.0)
    names = [f"{kind}{i}" for i in range(16) for kind in "qabc"]
    elements["q6"].knl[2] += 4.0
    reference = xt.Particles(particle, p0c=p0c)
    for i, (voltage, harmonic, phase) in enumerate(systems):
        frequency = harmonic * reference.beta0[0] * LIGHT / LENGTH
        elements[f"rf{i}"] = xt.Cavity(voltage=voltage, frequency=frequency, phase=phase)
        names.append(f"rf{i}")
    return xt.Line(elements, names, particle_ref=reference)


def first_lost(line, points, turns, **options):
    """For points (6, rays, n): on each ray, the index of the first that `line.track` loses."""
    flat = dict(zip(NAMES, points.reshape(6, -1), strict=True))
    particles = line.build_particles(**flat, mode="set")
    particles._init_random_number_generator(seeds=1 + np.arange(len(particles.x)))
    line.track(particles, num_turns=turns, **options)
    particles.sort(interleave_lost_particles=True)
    is_lost = particles.state.reshape(points.shape[1:]) <= 0
    assert is_lost.any(axis=1).all() and not is_lost[:, 0].any()
    return is_lost.argmax(axis=1)


def assert_tracked_alike(line, da, tw, within=0.03, step=0.01):
    """By a scan in these steps, about the closed orbit of that twiss."""
    ratios = np.arange(0.5, 1.3, step)
    rays = tw.W_matrix[0][:, [0, 2]] @ (da.radius * [np.cos(da.angles), np.sin(da.angles)])
    home = np.array([tw[name][0] for name in NAMES])
    rays[4:] = 0
    found = first_lost(line, home[:, None, None] + rays[..., None] * ratios, da.turns)
    assert ratios[found] == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    "particle, p0c, voltage, stable", [("electron", 1e9, 2e6, np.pi), ("proton", 5e8, 2e4, 0.0)]
)
def test_the_cavitys_phase_only_moves_the_bucket(particle, p0c, voltage, stable):
    """Above transition and below it."""
    found = []
    for shift in (0.0, 1.5, -3.0):
        line = storage_ring((voltage, HARMONIC, stable + shift), particle=particle, p0c=p0c)
        found.append(da := xm.dynamic_aperture(line, 150, angles=ANGLES, check=0))
        assert da.zeta == pytest.approx(shift / (2 * np.pi) * LENGTH / HARMONIC, abs=1e-6)
    assert_tracked_alike(line, da, line.twiss(co_guess={"zeta": da.zeta}, chrom=False))
    assert found[0].radius == pytest.approx(da.radius, rel=0.01)


def test_with_two_rf_systems_the_rays_start_in_the_deepest_bucket():
    line = storage_ring((2e6, HARMONIC, 1.0), (1.5e6, 2 * HARMONIC, 0.3))
    da = xm.dynamic_aperture(line, 150, angles=ANGLES, check=0)
    zeta = np.linspace(-1, 1, 2001)
    wells = sum(
        voltage / n * np.cos(phase - n * np.pi * zeta)
        for voltage, n, phase in ((2e6, 1, 1.0), (1.5e6, 2, 0.3))
    )
    assert da.zeta == pytest.approx(zeta[wells.argmin()], abs=2e-3)
    assert_tracked_alike(line, da, line.twiss(co_guess={"zeta": da.zeta}, chrom=False))


@pytest.mark.parametrize("model, tapered", [("mean", False), ("mean", True), ("quantum", True)])
def test_with_radiation(model, tapered):
    line = storage_ring((1.2e7, HARMONIC, np.pi), p0c=4e9)
    line.configure_radiation("mean")
    if tapered:
        line.compensate_radiation_energy_loss(verbose=False)
    tw = line.twiss(chrom=False)
    line.configure_radiation(model)
    da = xm.dynamic_aperture(line, 100, angles=ANGLES, check=0)
    assert [*da.orbit, da.zeta, da.delta] == pytest.approx([tw[n][0] for n in NAMES], abs=1e-6)
    # Where chance decides, more starts find an earlier loss. So the scan is as fine as the search.
    assert_tracked_alike(line, da, tw, 0.03 + da.error * (model == "quantum"), step=0.002)


def test_an_rf_that_cannot_hold_a_beam_is_named():
    line = storage_ring((1e5, HARMONIC, np.pi), p0c=4e9)
    line.configure_radiation("mean")
    with pytest.raises(xm.PhysicsError, match="RF cannot hold a beam.*Raise the voltage"):
        xm.dynamic_aperture(line, 1000, angles=2)
    with pytest.warns(xm.PhysicsWarning, match="RF cannot hold a beam"):
        xm.dynamic_aperture(line, 5, angles=2)


def test_a_cavity_on_its_own_clock_moves_the_synchronous_momentum():
    line = storage_ring((2e6, HARMONIC * (1 + 1e-4), np.pi))
    line["rf0"].absolute_time = True
    da = xm.dynamic_aperture(line, 50, angles=1, check=0)
    assert da.delta == pytest.approx(-1e-4 / line.twiss4d().slip_factor, rel=0.01)
    start = dict(zip(NAMES, [*da.orbit, da.zeta, da.delta], strict=True))
    line.track(particle := line.build_particles(**start, mode="set"), num_turns=40)
    assert particle.delta[0] == pytest.approx(da.delta, abs=2e-6)


def test_a_cavity_far_from_any_harmonic_leaves_the_rays_on_momentum():
    line = storage_ring((1e4, HARMONIC + 0.4, np.pi))
    line["rf0"].absolute_time = True
    da = xm.dynamic_aperture(line, 50, angles=ANGLES, check=0)
    assert da.zeta == da.delta == 0
    assert_tracked_alike(line, da, line.twiss4d(), 0.03 + da.error)


def test_on_an_energy_program_the_rays_start_at_the_accelerating_phase():
    line = storage_ring((2e6, HARMONIC, np.pi))
    gain = 1e6 * LIGHT / LENGTH  # [eV/s], half of the voltage in each turn
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 1e-4]), p0c=1e9 + np.r_[0, 1e-4] * gain)
    line.enable_time_dependent_vars = True
    da = xm.dynamic_aperture(line, 20, angles=1, check=0)
    start = dict(zip(NAMES, [*da.orbit, da.zeta, da.delta], strict=True))
    line.track(particle := line.build_particles(**start, mode="set"), num_turns=20)
    assert abs(da.zeta) == pytest.approx(LENGTH / HARMONIC / 12, rel=0.02)
    assert particle.zeta[0] == pytest.approx(da.zeta, abs=0.01)
    line["t_turn_s"], ratios = 0.0, np.arange(0.5, 1.3, 0.01)
    edge, home = np.c_[[da.x, da.px, da.y, da.py]], np.array([*start.values()])
    points = home[:, None, None] + np.r_[edge, np.zeros((2, 1))][..., None] * ratios
    assert ratios[first_lost(line, points, 20)] == pytest.approx(1, abs=0.03)


def chromatic_ring():
    """Its half-integer stop band lies about delta = 0.01."""
    return ring_of(arc=arc(0.31, qy=0.47, dqy=3.0), lens=xt.Multipole(knl=[0, 0.01, 5.0]))


def test_several_momenta_and_a_stop_band_at_one(tmp_path):
    line = chromatic_ring()
    with pytest.warns(xm.PhysicsWarning, match="delta0 = 0.01 is zero"):
        scan = xm.dynamic_aperture(line, 100, delta0=[-0.01, 0.01, 0.03], angles=ANGLES)
    assert scan.radius.shape == (3, 2) and not scan.radius[1].any() and scan[1].why_empty
    for da in (scan[0], scan[2]):
        assert_tracked_alike(line, da, line.twiss4d(delta0=da.delta0, chrom=False))
    scan.to_json(tmp_path / "scan.json")
    again = xm.OffMomentumAperture.from_json(tmp_path / "scan.json")
    assert np.array_equal(again.radius, scan.radius) and repr(again) == repr(scan)
    assert len(scan.plot().lines) == 3


def test_a_momentum_outside_the_bucket():
    line = storage_ring((1e5, HARMONIC, np.pi))
    with pytest.raises(xm.PhysicsError, match="outside the RF bucket"):
        xm.dynamic_aperture(line, 50, delta0=0.02)
    with pytest.warns(xm.PhysicsWarning, match="outside the RF bucket"):
        scan = xm.dynamic_aperture(line, 50, delta0=[0, 0.02], angles=1)
    assert scan.radius[0] > 0 == scan.radius[1]


def test_inner_bands_of_losses_are_found():
    """The edge is chaotic: two fine scans differ by up to 9 %, which `error` has to cover."""
    line = ring_of(arc=arc(0.168, qy=0.201), lens=xt.Multipole(knl=[0, 0, 1.0]))
    da = xm.dynamic_aperture(line, 1000)
    ratios, points = np.arange(0.5013, 1.2, 0.002), np.zeros((6, 20))
    points[[0, 2]] = da.x, da.y
    real = ratios[first_lost(line, points[..., None] * ratios, 1000)]
    assert np.sum(real < 1 / 1.05) <= 1 and np.median(np.abs(real - 1)) < 0.02
    assert np.sum(np.abs(real - 1) > da.error + 0.002) <= 1 and da.error < 0.15


def test_sigmas_of_a_flat_beam_in_a_pipe():
    line = ring_of(arc=arc(0.3137, qy=0.2291), pipe=xt.LimitEllipse(a=0.02, b=0.002))
    gamma = line.particle_ref.beta0[0] * line.particle_ref.gamma0[0]
    # The pipe is 20 sigmas wide and high.
    da = xm.dynamic_aperture(line, 300, angles=6, nemitt_x=1e-7 * gamma, nemitt_y=1e-8 / 7 * gamma)
    assert da.sigmas == pytest.approx(20, rel=0.01)
    assert np.arctan2(da.y / 1e-4, da.x / 1e-3) == pytest.approx((np.arange(6) + 0.5) * np.pi / 6)
    assert da.area == pytest.approx(np.pi / 2 * 0.02 * 0.002 / np.sqrt(70), rel=0.02)
    assert "σ" in da.plot().get_xlabel() and "mm" in da.plot(sigmas=False).get_xlabel()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"nemitt_x": 0.0, "nemitt_y": 1e-6}, "nemitt_x must be a positive"),
        ({"nemitt_x": 1e-6, "nemitt_y": np.nan}, "nemitt_y must be a positive"),
        ({"nemitt_x": 1e-6}, "need nemitt_y too"),
        ({"delta0": []}, "delta0 must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xm.dynamic_aperture(chromatic_ring(), **options)


def test_the_aperture_after_fewer_turns():
    line = thin_lens_ring(0.327, [0, 0, 5.0])
    da = xm.dynamic_aperture(line, 500, angles=ANGLES)
    short = xm.dynamic_aperture(line, 40, angles=ANGLES).radius
    assert da.radius_after([40, 500]) == pytest.approx(np.array([short, da.radius]), rel=0.045)
    assert (short > 1.1 * da.radius).any() and da.plot_turns().get_xscale() == "log"


@pytest.mark.parametrize("stage, turns", [("Searching", 16), ("Looking", 200)])
def test_an_interrupt_returns_what_is_known(monkeypatch, stage, turns):
    def interrupted(items, label, *_):
        if label.startswith(stage):
            raise KeyboardInterrupt
        return items

    line = thin_lens_ring(0.31, [0, 0, 5.0])
    whole = xm.dynamic_aperture(line, turns, angles=ANGLES)
    monkeypatch.setattr(search, "progress", interrupted)
    with pytest.warns(xm.PhysicsWarning, match=f"Interrupted. The result holds for {turns} turns"):
        da = xm.dynamic_aperture(line, 200, angles=ANGLES)
    assert da.interrupted and da.turns == turns and "ended early" in repr(da)
    assert da.radius == pytest.approx(whole.radius, rel=da.error + whole.error)


def test_the_momentum_acceptance():
    line, places = storage_ring((4e6, HARMONIC, np.pi + 1.0)), ["q0", "q7"]
    line.append("pipe", xt.LimitRect(min_x=-0.03, max_x=0.04))
    found, tw = xm.momentum_acceptance(line, places, 100), line.twiss(co_guess={"zeta": 0.3})
    ratios = np.arange(0.5, 1.3, 0.01)
    for i, name in enumerate(places):
        points = np.tile(np.array([tw[n, name] for n in NAMES])[:, None, None], (2, len(ratios)))
        points[5] += np.outer([found.negative[i], found.positive[i]], ratios)
        assert ratios[first_lost(line, points, 101, ele_start=name)] == pytest.approx(1, abs=0.03)
    assert list(found.table().name) == places and found.plot().lines and "q" in repr(found)


@pytest.mark.parametrize("delta0", [0.002, 0.005])
def test_the_frequency_map_tells_betatron_from_synchrotron_lines(delta0):
    line, jx = storage_ring((4e6, HARMONIC, np.pi)), np.geomspace(1e-12, 1e-8, 17)
    tw, fm = line.twiss(), xm.frequency_map(line, jx, [1e-9], turns=512, delta0=delta0)
    assert np.abs([fm.qx - tw.qx, fm.qy - tw.qy]).max() < tw.qs / 5


@pytest.mark.parametrize("voltage", [3e3, 3e4, 1e6])
def test_betatron_motion_in_zeta_is_no_synchrotron_line(voltage):
    line, grid = random_rings.ring(0, ["rf"]), ([2e-9, 2e-7], [2e-9, 2e-7])
    line["rf"].voltage = voltage
    tw, fm = line.twiss4d(), xm.frequency_map(line, *grid, turns=128)
    assert np.abs([fm.qx - tw.qx, fm.qy - tw.qy]).max() < 1e-3


@pytest.mark.parametrize("tune", [0.69, 0.004])
def test_the_frequency_map_keeps_a_tune_as_it_is(tune):
    fm = xm.frequency_map(ring_of(arc=arc(tune), end=xt.Marker()), [1e-7], [1e-7], turns=1024)
    assert fm.qx[0, 0] == pytest.approx(tune, abs=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_saved_apertures_open(version, tmp_path):
    path = DATA / f"dynamic_aperture_v{version}.json"
    saved, da = json.loads(path.read_text()), xm.DynamicAperture.from_json(path)
    assert da.radius.tolist() == saved["radius"] and da.area == pytest.approx(saved["area"])
    now = xm.dynamic_aperture(fodo_ring(k2=40.0), 100, angles=4)
    assert now.radius == pytest.approx(da.radius, rel=0.05) and da.plot().lines
    da.to_json(tmp_path / "again.json")
    assert repr(xm.DynamicAperture.from_json(tmp_path / "again.json")) == repr(da)


def test_a_saved_aperture_against_momentum_opens():
    scan = xm.OffMomentumAperture.from_json(DATA / "off_momentum_aperture_v1.json")
    now = xm.dynamic_aperture(chromatic_ring(), 20, delta0=scan.delta0, angles=1)
    assert now.radius == pytest.approx(scan.radius, rel=0.03)
