"""Designed ramps against tracking, and vertical extraction against horizontal."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from resonant_rings import BETA, chromatic_beam, chromatic_ring, ring_with
from rings import ring_of

import xmcmillan as xm
from xmcmillan.extraction import (
    Foil,
    GaussianBeam,
    Ramp,
    at_septum,
    design_ramp,
    flatten_ramp,
    hardt,
    simulate_spill,
    steinbach,
)
from xmcmillan.extraction.spill.designer.limits import _loop_gain

SAVED = Path(__file__).parent / "data" / "ramp_v2.json"  # of chromatic_ring(0.62, k2l=1.5)


def gone_by_turn(turns, ramp, count):
    return np.searchsorted(np.sort(turns), np.arange(ramp.turns), side="right") / count


def miss_of_forecast(line, ramp, beam, position=-0.024):
    """The largest, against plain line.track."""
    line.append("foil", xt.LimitRect(min_x=position))
    for value in ramp.values:
        line[ramp.knob] = value
        line.track(beam)
    gone = gone_by_turn(beam.at_turn[beam.state <= 0], ramp, len(beam.x))
    return np.abs(gone - ramp.expected).max()


def test_the_forecast_allows_for_particles_that_jump_the_resonance():
    line = chromatic_ring(0.645)
    beam = chromatic_beam(line, 800)
    with pytest.warns(xm.PhysicsWarning, match="jumps the resonance.*Use more turns"):
        ramp = design_ramp(line, "q", 1000, beam=beam)
    assert ramp.expected[-1] < 0.5 and miss_of_forecast(line, ramp, beam) < 0.04


def test_a_start_far_above_and_on_a_weak_resonance_gets_a_ramp():
    line = chromatic_ring(2 / 5, k2l=1.5)
    beam = chromatic_beam(line, 400)
    ramp = design_ramp(line, "q", 2000, beam=beam)
    assert ramp.resonance == 1 / 3 and ramp.tune[0] == pytest.approx(0.4, abs=1e-3)
    assert ramp.expected[-1] > 0.95 and miss_of_forecast(line, ramp, beam) < 0.04


def test_slow_synchrotron_motion_is_followed():
    """A short bunch turns in its bucket, so that the tune spread comes and goes."""
    slipping = {"momentum_compaction_factor": 2e-3, "longitudinal_mode": "nonlinear"}
    slipping |= {"voltage_rf": 0.0, "frequency_rf": 2e8, "phase_rf": 0.0}
    line, tune = chromatic_ring(0.64, 1.5, dqx=-60.0, **slipping), 4e-4
    line.append("rf", xt.Cavity(frequency=2e8, phase=np.pi, voltage=2.7e11 * tune**2))
    x, px, zeta = np.random.default_rng(0).normal(size=(3, 500)) * [[1.4e-3], [1.4e-5], [0.2]]
    beam = line.build_particles(x=x, px=px, zeta=zeta)
    assert miss_of_forecast(line, design_ramp(line, "q", 2000, beam=beam, order=4), beam) < 0.05


def charged_ring(tune, shift, sigma_z):
    """Five kicks lower the tune by `shift` at the centre of the beam. `q` raises it."""
    size = 1.1e-3
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=1e11, sigma_z=sigma_z)
    kick = xf.SpaceChargeBiGaussian(
        length=1.0, longitudinal_profile=profile, sigma_x=size, sigma_y=size
    )
    kick.track(probe := xt.Particles(p0c=2e9, x=1e-6))
    kick.length = 4 * np.pi * shift / 5 / BETA * probe.x[0] / probe.px[0]
    line = ring_with(tune, 0.21, [[kick.copy()] for _ in range(5)])
    line.append("lens", xt.Multipole(knl=[0, 0, 10.0]))
    line["q"] = 0
    line["lens"].knl[1] = 4 * np.pi / BETA * line.ref["q"]
    return line


def test_space_charge_fades_in_the_design_as_in_the_spill():
    line, normals = charged_ring(2.31, 0.006, 1.0), np.random.default_rng(0).normal(size=(3, 300))
    x, px, zeta = normals * [[1.1e-3], [1.1e-4], [1.0]]
    beam = line.build_particles(x=x, px=px, zeta=zeta)
    ramp = design_ramp(line, "q", 3000, beam=beam, order=4)

    def miss(**options):
        spill = simulate_spill(line, ramp, 0.015, beam=beam, progress=False, **options)
        gone = gone_by_turn(spill.turn[spill.fate != "left"], ramp, 300)
        return np.abs(gone - ramp.expected).max()

    assert miss() < 0.06 < 0.15 < miss(fixed_intensity=True)


def test_the_gain_through_space_charge_is_its_shift_over_the_tune_spread():
    forecast, shift = Ramp.from_json(SAVED)._forecast, 0.008
    gap, zero = shift / (2 / 3 - 0.62), np.zeros(256)
    bunch = replace(forecast.sample.bunch, delta=np.linspace(-5e-4, 5e-4, 256))
    sample = replace(forecast.sample, bunch=bunch, shift=zero - gap, width=zero + 0.1)
    charged = replace(forecast, sample=sample, bare_offset=gap)
    gain = _loop_gain(charged, np.linspace(0.65, 0.675, 2000))
    assert gain == pytest.approx(shift / 0.02667, rel=0.05)


def extracting_in(plane):
    """The vertical ring is the horizontal one, turned by 90 degrees."""
    own, other = ("x", "y") if plane == "x" else ("y", "x")
    optics = {f"q{other}": 0.23, f"bet{own}": 10.0, f"bet{other}": 7.0, f"alf{own}": 0.5}
    optics |= {f"dq{own}": -2.0, f"d{own}": 0.8}
    lens = xt.Multipole(**{"knl" if plane == "x" else "ksl": [0, 0, 8.0]})
    line = ring_of(arc=xt.LineSegmentMap(length=30, **optics), lens=lens)
    line["q"] = 0.645
    setattr(line["arc"], f"q{own}", "q")
    return line, {f"nemitt_{own}": 5e-7, "sigma_delta": 2e-4}, f"j{other}"


def test_the_septum_and_the_diagrams_of_a_turned_ring():
    def figures(plane):
        line, _, other = extracting_in(plane)
        line["q"], options = 0.66, {"plane": plane, "order": 4}
        septum = at_septum(line, -0.015, thickness=1e-4, **options)
        beating = at_septum(line, -0.01, **options, **{other: 2e-8})
        overlap = hardt(line, -0.015, deltas=[-2e-4, 2e-4], **options)
        diagram = steinbach(line, "q", [0.655, 0.66], deltas=[0, 5e-4], **options)
        return np.r_[
            [septum.angle, septum.spiral_step, septum.loss, septum.kobayashi.spiral_step],
            [beating.angle, beating.spiral_step, overlap.slope, overlap.best_chromaticity],
            np.ravel([diagram.area, diagram.tune, diagram.kobayashi_area]),
        ]

    np.testing.assert_allclose(figures("y"), figures("x"), rtol=1e-6)


def test_the_ramps_of_a_turned_ring():
    def ramps(plane):
        line, sizes, _ = extracting_in(plane)
        designed = design_ramp(line, "q", 4000, plane=plane, order=4, **sizes)
        run = {"septum": Foil(-0.015, plane=plane), "beam": GaussianBeam(**sizes)}
        corrected = flatten_ramp(line, designed, rounds=1, num_particles=100, progress=False, **run)
        assert f"Q{plane} from 0.6450" in repr(designed)
        return designed.values, designed.expected, 1e5 * designed.area, corrected.values

    np.testing.assert_allclose(ramps("y"), ramps("x"), atol=1e-6)


def test_a_saved_design_keeps_its_forecast(tmp_path):
    sample = Ramp.from_json(SAVED)
    assert (sample.knob, sample.turns, sample.resonance) == ("q", 1500, 2 / 3)
    np.testing.assert_allclose(sample.tune, sample.values, atol=1e-3)  # at the beam's momentum
    # It was designed to be flat, and holds only 256 particles.
    assert sample.expected[[0, 750, -1]] == pytest.approx([0, 0.5, 1], abs=0.06)
    sample.to_json(tmp_path / "ramp.json")
    again = Ramp.from_json(tmp_path / "ramp.json")
    for name in ("values", "tune", "area", "expected"):
        np.testing.assert_array_equal(getattr(again, name), getattr(sample, name))
