"""The spill on fast lines against the same spill on the ring, which is `line.track`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import fodo_ring
from test_aperture import eager  # noqa: F401
from tracking import misalign

import xmcmillan as xm
from xmcmillan.extraction import Ramp, simulate_spill
from xmcmillan.tracking import beam_on_ramp as tracking

pytestmark = pytest.mark.usefixtures("eager")
TURNS = 300
TIME = np.arange(TURNS) / TURNS
FOCUS = -0.0094 * np.minimum(2 * TIME, 1)
SEPTUM = {"position": 0.02, "at": "qf::2", "thickness": 2e-4, "length": 0.3, "progress": False}


def ring(**more):
    """Qx falls to the third integer as `focus` goes to -0.0094."""
    line = fodo_ring(k2=30.0, rf=xt.Cavity(frequency=1e7, phase=np.pi), bump=xt.Multipole(), **more)
    line.vars.update({"focus": 0.0, "volts": 0.0, "kick": 1e-4})
    line["qf"].k1, line["rf"].voltage = "1.075 * (1 + focus)", "volts"
    line["bump"].knl[0], line["qd"].k1 = "kick", -1.25
    return misalign(line, 2e-4, seed=3)


def beam(line, count=200, chi=1.0):
    random = np.random.default_rng(2).normal(size=(6, count))
    made = line.build_particles(
        **dict(zip(("x_norm", "px_norm", "y_norm", "py_norm"), random, strict=False)),
        **{"delta": 3e-4 * random[4], "zeta": random[5], "nemitt_x": 1e-6, "nemitt_y": 1e-6},
        method="4d",
    )
    fields = {name: getattr(made, name) for name in ("x", "px", "y", "py", "zeta", "delta")}
    return xt.Particles(p0c=2e9, chi=chi, charge_ratio=1.0, **fields)


def assert_alike(line, ramps, particles):
    fast, full = (
        simulate_spill(line, ramps, particles=particles, reduced=flag, **SEPTUM)
        for flag in (True, False)
    )
    assert full.reduction_error == 0 < fast.reduction_error <= tracking.TOLERANCE
    assert full.extracted.sum() > 40 and np.mean(fast.fate == full.fate) >= 0.97
    assert np.mean((fast.turn == full.turn) & (fast.element == full.element)) > 0.9
    both = fast.extracted & full.extracted
    assert fast.px[both].mean() == pytest.approx(full.px[both].mean(), rel=1e-3)
    return fast


def test_all_quadrupoles_a_bump_rf_and_another_species():
    line = ring()
    line["volts"] = 5e4
    ramps = [Ramp("focus", FOCUS), Ramp("kick", 1e-4 + 3e-4 * TIME)]
    assert_alike(line, ramps, beam(line, chi=0.99935))


def test_a_ramp_and_a_ripple_in_one_variable():
    line = ring()
    line["tune"] = 0.0
    line["focus"], particles = "tune + 2e-4 * sin(2e6 * t_turn_s)", beam(line)
    line.enable_time_dependent_vars = True
    assert_alike(line, Ramp("tune", FOCUS), particles)


def test_a_betatron_core():
    line = ring()
    line["rf"].frequency, line["rf"].phase = 0, np.pi / 2
    particles = beam(line)
    spill = assert_alike(line, Ramp("volts", np.full(TURNS, -1.2e4)), particles)
    assert spill.delta.min() < -2e-3


def test_a_leading_sample_makes_the_result_the_same_however_it_is_shared(monkeypatch):
    monkeypatch.setattr(tracking, "ALONE", 100)
    monkeypatch.setattr(tracking, "SAMPLE", 100)
    line, ramp = ring(), Ramp("focus", FOCUS[::2])
    options = {"particles": beam(line, 400), **SEPTUM}
    alone = simulate_spill(line, ramp, threads=1, **options)
    with ThreadPoolExecutor(1) as pool:
        shared = simulate_spill(line, ramp, executor=pool, threads=3, **options)
    assert alone.reduction_error > 0 and alone.extracted.any()
    for name in ("fate", "turn", "x", "py", "zeta"):
        assert np.array_equal(getattr(alone, name), getattr(shared, name))


def test_on_a_context_of_ones_own():
    line, ramp = ring(), Ramp("focus", FOCUS[::3])
    options = {"particles": beam(line, 300), **SEPTUM}
    ours, plain = (
        simulate_spill(line, ramp, context=c, **options) for c in (xo.ContextCpu(), None)
    )
    assert ours.reduction_error > 0 and np.array_equal(ours.turn, plain.turn)
    # Without a context, the small terms of the maps are summed in single precision.
    np.testing.assert_allclose(ours.x, plain.x, atol=100 * ours.reduction_error * 0.02)


def test_a_fast_line_that_is_too_small_is_told():
    line = ring()
    fast = xm.fast_line(line, 3e-6, 3e-6, 2e-3, {"focus": (-0.01, 0)}, keep="qf::2", tolerance=1e-3)
    with pytest.warns(xm.PhysicsWarning, match="left the region"):
        simulate_spill(fast, Ramp("focus", FOCUS), particles=beam(line), **SEPTUM)


@pytest.mark.parametrize("long", [False, True])
def test_a_beam_of_one_momentum_keeps_its_zeta(long, monkeypatch):
    """An exciter reads it, and a map learns it from the range of delta."""
    monkeypatch.setattr(tracking, "LONG", TURNS - long)
    line = ring()
    particles = beam(line)
    particles.delta = 0 * particles.delta
    fast, full = (
        simulate_spill(line, Ramp("focus", FOCUS / 4), particles=particles, reduced=flag, **SEPTUM)
        for flag in (True, False)
    )
    assert fast.reduction_error > 0 and np.median(np.abs(full.zeta - particles.zeta)) > 1e-4
    np.testing.assert_allclose(fast.zeta, full.zeta, atol=3e-6, rtol=0)


def test_a_ramp_is_designed_on_a_coupled_ring_without_a_warning():
    line, beam = ring(), {"nemitt_x": 1e-6}
    ramp = xm.extraction.design_ramp(line, "focus", 5000, **beam)
    spill = simulate_spill(line, ramp, num_particles=300, seed=1, **beam, **SEPTUM)
    assert 2400 < np.median(spill.turn) < 3000 and spill.counts["left"] < 30
