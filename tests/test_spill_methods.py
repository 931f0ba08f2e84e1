"""Every way to extract, against plain tracking, and the correction of a ramp."""

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from rings import arc, ring_of
from scipy.signal import welch

import xmcmillan as xm
from xmcmillan.extraction import Ramp, design_ramp, flatten_ramp, install_knock_out, simulate_spill
from xmcmillan.extraction.spill import retiming

TURNS, FOIL = 120, 0.04
TIME = np.arange(TURNS) / TURNS
TUNE = 0.63 + 0.04 * TIME
QUIET = {"progress": False, "reduced": False}


def ring(**knobs):
    line = ring_of(
        dipole=xt.Multipole(knl=[0]),
        core=xt.Cavity(phase=np.pi / 2),
        arc=arc(0.0, length=30, dqx=-2.0),
        lens=xt.Multipole(knl=[0, 0, 0]),
        on=arc(0.07, qy=0),
    )
    line.vars.update({"q": 0.63, "ripple": 0.0, "k2l": 6.0, "k0l": 0.0, "v": 0.0} | knobs)
    line["arc"].qx = "q + ripple - 0.07"
    line["lens"].knl[2], line["dipole"].knl[0], line["core"].voltage = "k2l", "k0l", "v"
    return line


def beam_of(line, count=60, size=4e-3):
    x, px, y, delta = np.random.default_rng(1).normal(size=(4, count))
    return line.build_particles(x=size * x, px=size * px / 10, y=1e-3 * y, delta=3e-4 * delta)


def assert_as_plain_tracking(line, ramps, particles, foil=FOIL):
    """The septum stands at the start of the line."""
    spill = simulate_spill(line, ramps, foil, particles=particles, **QUIET)
    turn, x = np.full(len(particles.x), -1), np.full(len(particles.x), np.nan)
    for i in range(ramps[0].turns):
        if (out := (particles.state > 0) & (particles.x > foil)).any():
            who = particles.particle_id[out]
            turn[who], x[who] = i, particles.x[out]
            particles.state[out] = -400
            particles.reorganize()
        for ramp in ramps:
            line[ramp.knob] = ramp.values[i]
        line.track(particles)
    np.testing.assert_array_equal(np.where(spill.extracted, spill.turn, -1), turn)
    np.testing.assert_array_equal(spill.x[spill.extracted], x[turn >= 0])
    assert np.mean(turn > 20) > 0.2
    return spill


@pytest.mark.parametrize(
    "values",
    [
        {"q": TUNE, "k0l": 2e-4 * TIME},
        {"k2l": -20 * TIME, "q": np.full(TURNS, 0.645)},
        {"k0l": np.random.default_rng(0).normal(0, 3e-4, TURNS)},
        {"v": np.full(TURNS, -3e5)},
        {"q": TUNE, "ripple": 2e-3 * np.sin(40 * TIME)},
    ],
    ids=["tune and bump", "sextupole from zero", "dipole noise", "betatron core", "ripple"],
)
def test_knobs(values):
    line = ring()
    assert_as_plain_tracking(line, [Ramp(*item) for item in values.items()], beam_of(line))


def test_an_exciter_and_its_band():
    line = ring()
    exciter = install_knock_out(line, "ko", at="arc", tunes=(0.62, 0.67), harmonics=4)
    assert line["ko"] == 0 and np.std(exciter.samples) == pytest.approx(1)
    tune, power = welch(exciter.samples[::8])  # as one particle meets it
    assert power[(tune > 0.32) & (tune < 0.39)].sum() > 0.999 * power.sum()
    assert_as_plain_tracking(line, [Ramp("ko", np.full(TURNS, 1e-4))], beam_of(line))
    exciter.duration = 50 / exciter.frev
    with pytest.warns(xm.PhysicsWarning, match="stops on turn 5"):
        simulate_spill(line, Ramp("ko", TIME / 1e4), FOIL, particles=beam_of(line), **QUIET)


def test_variables_that_depend_on_time():
    line = ring()
    line["q"] = "0.63 + 3000 * t_turn_s + 0.002 * sin(1e6 * t_turn_s)"
    line.enable_time_dependent_vars, line.dt_update_time_dependent_vars = True, 3e-7
    assert_as_plain_tracking(line, [Ramp("k2l", np.full(TURNS, 6.0))], beam_of(line))


def test_an_energy_program():
    line = ring()
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 1e-4]), p0c=np.array([2e9, 2.1e9]))
    line.enable_time_dependent_vars = True
    spill = assert_as_plain_tracking(line, [Ramp("q", TUNE)], beam_of(line))
    assert spill.particles().p0c.min() > 2e9


def half_integer_ring():
    octupole = [0, 0, 0, 300.0]
    line = ring_of(
        a=arc(0.125, length=50),
        o=xt.Multipole(knl=octupole),
        b=arc(0.345, length=50),
        q=xt.Multipole(knl=octupole),
    )
    line["k"] = 0.004  # the stop band's edge is at 0.2 tan(0.03 pi) = 0.0189
    line["q"].knl[1] = "k"
    return line


def test_half_integer_on_into_the_stop_band():
    line = half_integer_ring()
    ramp = design_ramp(line, "k", 850, nemitt_x=2.1e-6, order=4)
    edge = 0.2 * np.tan(0.03 * np.pi)
    assert ramp.values[765] < edge < ramp.values[-1] and ramp.resonance == 0.5
    spill = assert_as_plain_tracking(line, [ramp], beam_of(line, 100, 3.15e-3), 0.022)
    assert spill.counts["extracted"] > 80
    # Half are out at the middle of the ramp, and a transit of some 1 / dQ turns later.
    assert 375 < np.median(spill.turn) < 475 + 2 / (0.5 - ramp.tune[425])
    with pytest.raises(xm.PhysicsError, match="no stable optics at the start"):
        simulate_spill(line, Ramp("k", [0.02]), 0.022, nemitt_x=1e-6)


@given(st.sampled_from(retiming.KINDS), st.floats(0.5, 2), st.floats(0.4, 2.5))
def test_corrections_converge_for_any_response(kind, power, slope):
    """A model beam: each particle leaves 1 % of the ramp after the progress passes its own."""
    turns = 2000
    own = (0.05 - np.log((np.arange(20_000) + 0.5) / 20_000) / 9) ** power
    wanted = retiming.wanted_left(np.linspace(1, slope, turns))
    progress = np.linspace(0, 1, turns + 1)
    for _ in range(6):
        exits = np.interp(own, progress, np.arange(turns + 1)) + 0.01 * turns
        exits = exits[exits < turns]
        progress = retiming.corrected(progress, exits, len(own) - len(exits), wanted, kind)
    shares = np.histogram(exits, np.linspace(200, 1800, 17))[0] / len(own)
    assert np.sqrt(np.mean((shares / np.diff(wanted[200:1801:100]) + 1) ** 2)) < 0.03
    assert len(exits) > 0.99 * len(own) and (np.diff(progress) >= 0).all()
    values = retiming.values_of(progress, -np.arange(turns), kind)
    np.testing.assert_allclose(retiming.progress_of(values, kind)[:-1], progress[:-1], atol=1e-12)


def test_corrections_settle_for_a_hollow_beam_with_a_transit():
    """Its two humps need many terms, and the transit hides how the spill begins."""
    turns, random = 4000, np.random.default_rng(0)
    own = random.normal(random.choice([0.37, 0.63], 200_000, p=[0.4, 0.6]), 0.09)
    wanted, progress = retiming.wanted_left(np.ones(turns)), np.linspace(0, 1, turns + 1)
    misses = []
    for _ in range(6):
        exits = np.interp(own, progress, np.arange(turns + 1), right=np.inf)
        exits = (exits + random.gamma(2, 0.004 * turns, len(own)))[exits < turns]
        misses.append(retiming.departure(exits, wanted, bins=50))
        progress = retiming.corrected(progress, exits, len(own) - len(exits), wanted, "rate")
    assert misses[0] > 0.5 and max(misses[3:]) < 0.02


@pytest.mark.filterwarnings("ignore:The last simulation")  # a fresh seed judges its correction
def test_a_weak_steady_noise_becomes_a_flat_knock_out():
    line = ring(q=0.61, k2l=-6.0)
    install_knock_out(line, "ko", at="arc")
    run = {"position": FOIL, "nemitt_x": 2e-6, "coasting": True, "num_particles": 3000, **QUIET}
    ramp = flatten_ramp(line, Ramp("ko", np.full(700, 8e-5)), rounds=3, **run)
    spill = simulate_spill(line, ramp, seed=1, **run)
    assert ramp.rounds[0, 1] > 0.4 and spill.excess_ripple(8) < 0.1
    assert spill.counts["left"] < 30 and ramp.values[620] > 1.5 * ramp.values[200]


def test_a_bump_keeps_step_with_the_corrected_tune():
    line, run = ring(), {"position": FOIL, "rounds": 1, **QUIET}
    run["particles"] = beam_of(line, 200)
    with pytest.warns(xm.PhysicsWarning, match="still"):
        tune, bump = flatten_ramp(
            line, [Ramp("q", TUNE), Ramp("k0l", TIME / 1e4)], end=0.669, **run
        )
    assert np.abs(tune.values - TUNE).max() > 2e-3 and tune.values.max() <= 0.669
    np.testing.assert_allclose(bump.values, (tune.values - 0.63) / 400, atol=1e-12)
    with pytest.raises(ValueError, match="does not move"):
        flatten_ramp(line, Ramp("q", np.full(TURNS, 0.63)), **run)


def test_the_medical_ring_is_pimms(public_ring):
    line, pimms = xm.lattices.medical_ring(), public_ring("pimms")
    tw = line.twiss4d()
    assert (tw.qx, tw.qy, tw["dx", "sr1"]) == pytest.approx((1.66, 1.72, 0), abs=1e-5)
    assert (tw.dqx, tw.dqy) == pytest.approx((-1, -1), abs=0.01)
    for ours, theirs in {"k1_qf1": "qf1k1", "k1_qf2": "qf2k1", "k1_qd": "qd1k1"}.items():
        pimms[theirs] = line[ours]
    other = pimms.twiss4d(chrom=False)
    for name in ("betx", "bety", "mux"):
        assert tw[name, "septum"] == pytest.approx(other[name, "es_marker"], rel=1e-6)
