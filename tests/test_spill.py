"""Simulated spills against plain tracking, and designed ramps against simulated spills."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from matplotlib.figure import Figure
from rings import arc, ring_of

import xmcmillan as xm
from xmcmillan.extraction import Ramp, Spill, design_ramp, simulate_spill

SEPTUM = {"position": 0.04, "at": "septum", "thickness": 3e-4}
BEAM = {"nemitt_x": 3e-6, "sigma_delta": 4e-4}
FAST = Ramp("q", np.linspace(0.65, 2 / 3, 300))
COLUMNS = ("fate", "turn", "x", "px", "y", "py", "delta")


def ring(**more):
    line = ring_of(
        arc=arc(0.0, length=30, dqx=-2.0, dx=1.0),
        lens=xt.Multipole(knl=[0, 0, 2.0]),
        on=arc(0.07, qy=0, dx=1.0),
        septum=xt.Marker(),
        back=arc(-0.07, qy=0, dx=1.0),
        **more,
    )
    line["q"], line["unused"] = 0.65, 0.0
    line["arc"].qx = "q"
    return line


def run(line=None, ramp=FAST, **options):
    beam = {} if "particles" in options else BEAM | {"num_particles": 200, "seed": 1}
    defaults = SEPTUM | beam | {"reduced": False, "progress": False}
    return simulate_spill(ring() if line is None else line, ramp, **defaults | options)


def assert_same(one, other):
    for name in COLUMNS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)


@pytest.fixture(scope="module")
def spill():
    return run()


def test_a_designed_ramp_gives_the_shape_asked_for():
    ramp = design_ramp(ring(), "q", 4000, shape=[1, 3], lead_in=100, order=4, **BEAM)
    spill = run(ramp=ramp, num_particles=400)
    time = np.linspace(0.1, 0.8, 8)
    crossing = (100 + 3900 * time).astype(int)
    transit = 1 / (2 / 3 - ramp.tune[crossing])  # turns from the separatrix to the septum, at most
    wanted, noise = (time + time**2) / 2, 2 * 0.5 / np.sqrt(400)
    assert (np.mean(spill.turn[:, None] < crossing, axis=0) < wanted + noise).all()
    assert (np.mean(spill.turn[:, None] < crossing + transit, axis=0) > wanted - noise).all()


def test_pimms_spills_alike_on_the_full_and_the_reduced_ring(public_ring):
    line = public_ring("pimms")
    line.configure_bend_model(core="bend-kick-bend", num_multipole_kicks=1, integrator="uniform")
    line["qf1k1"] -= 3e-3
    beam = {"nemitt_x": 1.5e-6, "sigma_delta": 1e-4}
    with pytest.warns(xm.PhysicsWarning, match="late and smeared"):
        ramp = design_ramp(line, "qf1k1", 800, order=4, **beam)
    options = {"position": -0.035, "at": "es_marker", "num_particles": 60, **beam}
    full, reduced = (run(line, ramp, reduced=flag, **options) for flag in (False, True))
    assert full.reduction_error == 0 <= reduced.reduction_error < 0.01
    assert full.counts["extracted"] > 30 and (full.x[full.extracted] < -0.035).all()
    assert np.mean(np.abs(full.turn - reduced.turn) <= 3) > 0.8


def test_every_particle_meets_the_fate_that_plain_tracking_gives():
    line = ring(pipe=xt.LimitRect(max_y=2.5e-3))
    x, px, y = np.random.default_rng(0).normal(size=(3, 300)) * [[4e-3], [4e-4], [1.5e-3]]
    particles = line.build_particles(x=x, px=px, y=y)
    spill = run(line, particles=particles, thickness=1e-3, gap=8e-3)
    assert line["q"] == 0.65 and len(line) == 6 and spill.seed is None
    np.testing.assert_array_equal(particles.x, x)

    fate, turn = np.full(300, "left", object), np.full(300, FAST.turns)
    for i, value in enumerate(FAST.values):
        line["q"] = value
        line.track(particles, num_elements=3)
        for j in np.flatnonzero((particles.state > 0) & (particles.x > 0.04)):
            who, depth = particles.particle_id[j], particles.x[j] - 0.04
            fate[who] = "foil" if depth <= 1e-3 else "extracted" if depth <= 9e-3 else "lost"
            turn[who], particles.state[j] = i, -400
            assert spill.px[who] == particles.px[j] and spill.element[who] == "septum"
        particles.reorganize()
        line.track(particles, ele_start=3, num_elements=3)
    on_pipe = particles.particle_id[particles.state == 0]
    fate[on_pipe], turn[on_pipe] = "lost", particles.at_turn[particles.state == 0]
    assert list(spill.fate) == list(fate) and list(spill.turn) == list(turn)
    assert set(spill.element[on_pipe]) == {"pipe"} and len(on_pipe) < spill.counts["lost"]
    assert sum(spill.counts.values()) == 300 and min(spill.counts.values()) > 0


def test_the_gaussian_beam_is_matched_and_only_the_progress_bar_prints(capsys):
    still = run(ramp=Ramp("q", [0.65]), nemitt_y=4e-7, num_particles=20_000, progress=True)
    printed = capsys.readouterr()
    assert printed.out == "" and "1/1" in printed.err
    beta_gamma = 2e9 / xt.PROTON_MASS_EV
    assert np.std(still.delta) == pytest.approx(4e-4, rel=0.02)
    assert np.std(still.y) == pytest.approx(np.sqrt(7 * 4e-7 / beta_gamma), rel=0.02)
    assert np.polyfit(still.delta, still.x, 1)[0] == pytest.approx(1, abs=0.2)
    assert np.std(still.x - still.delta) == pytest.approx(np.sqrt(3e-5 / beta_gamma), rel=0.02)
    assert np.isnan([still.foil_loss, still.duty_factor()]).all() and "left" in repr(still)


def test_a_seed_repeats_a_run_on_any_number_of_threads(spill):
    drawn = run(seed=None, threads=3)
    assert not np.array_equal(drawn.delta, spill.delta)
    assert_same(drawn, run(seed=drawn.seed, context=xo.ContextCpu()))


def test_processes_give_the_same_spill(spill):
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        assert_same(spill, run(executor=pool, threads=3))


def test_a_foil_with_length_is_hit_on_both_sides():
    line, still = ring(), Ramp("q", [0.65])
    line.cycle("septum", inplace=True)
    septum = {"thickness": 2e-4, "gap": 4e-3, "length": 2.0, "angle": 5e-4, "kick": 1e-3}
    x, slope = np.random.default_rng(0).uniform([[0.037], [-2e-3]], [[0.045], [3e-3]], (2, 300))
    x, slope = np.pad(x, (0, 30_000)), np.pad(slope, (0, 30_000))  # the beam that circulates
    beam = line.build_particles(x=x, px=slope * 1.001, delta=1e-3)
    spill = run(line, still, particles=beam, **septum)

    s = np.linspace(0, 2, 2001)[:, None]
    first = x[:300] - 0.04
    depth = first + (slope[:300] - 5e-4) * s + (first > 2e-4) * 1e-3 * s**2 / 4
    on_foil = ((depth > 0) & (depth <= 2e-4)).any(axis=0) & (first <= 4.2e-3)
    out = ((depth > 2e-4) & (depth <= 4.2e-3)).all(axis=0)
    np.testing.assert_array_equal(spill.fate[:300] == "foil", on_foil)
    np.testing.assert_array_equal(spill.extracted[:300], out)
    sides = spill.side_hit[:300]
    assert (first[sides] < 0).sum() > 10 and (first[sides] > 2e-4).sum() > 10
    assert sides.sum() == on_foil.sum() - np.sum((first > 0) & (first <= 2e-4))
    np.testing.assert_allclose(spill.x[:300][on_foil], x[:300][on_foil], atol=1e-15)


def test_the_extracted_beam_goes_down_a_transfer_line(spill):
    beam, optics = spill.particles(), spill.optics()
    assert list(beam.particle_id) == list(spill.particle_id[spill.extracted])
    assert beam.p0c[0] == 2e9 and not beam.at_turn.any()
    transfer = ring_of(d=xt.Drift(length=5.0), q=xt.Multipole(knl=[0, 0.3]), e=xt.Drift(length=4.0))
    beta = transfer.twiss(**optics.initial | {"bety": 1.0, "alfy": 0.0}).betx[-1]
    transfer.track(beam)
    assert np.std(beam.x) == pytest.approx(np.sqrt(beta * optics.gemitt_x), rel=2e-3)
    assert optics.nemitt_x == pytest.approx(optics.gemitt_x * 2e9 / xt.PROTON_MASS_EV)
    tilted = replace(spill, x=spill.x + 3 * spill.delta).optics(dispersion=True)
    plain = spill.optics(dispersion=True)
    assert (tilted.dx, tilted.gemitt_x) == pytest.approx((plain.dx + 3, plain.gemitt_x))


def test_the_spectrum_shows_a_known_modulation(spill):
    rate = np.round(100 * (1 + 0.3 * np.cos(2 * np.pi * np.arange(300) / 20))).astype(int)
    turn = np.repeat(np.arange(300), rate)
    same = {"fate": "extracted", "zeta": 0.0, "p0c": 2e9}
    known = replace(spill, turn=turn, **{k: np.full(len(turn), v) for k, v in same.items()})
    frequency, depth = known.spectrum()
    assert frequency[depth.argmax()] == pytest.approx(1 / (20 * spill.revolution_time))
    assert depth.max() == pytest.approx(0.3, rel=0.01) and np.median(depth) < 1e-6


def test_saved_ramps_and_spills(tmp_path):
    data = Path(__file__).parent / "data"
    ramp, sample = Ramp.from_json(data / "ramp_v1.json"), Spill.from_json(data / "spill_v1.json")
    assert (ramp.knob, ramp.turns, ramp.resonance) == ("q", 300, 2 / 3)
    np.testing.assert_allclose(ramp.tune, ramp.values, atol=1e-8)
    options = {"num_particles": 20, "length": 1.0, "angle": 3e-3}
    fresh = run(ramp=[ramp, *sample.other_ramps], **options)
    assert list(fresh.fate) == list(sample.fate) and sample.counts["extracted"] == 4
    fresh.to_json(tmp_path / "spill.json")
    again = Spill.from_json(tmp_path / "spill.json")
    for one, other in ((fresh, again), (fresh.ramp, again.ramp)):
        for name in vars(one).keys() - {"ramp", "other_ramps", "_forecast", "_left"}:
            np.testing.assert_equal(getattr(other, name), getattr(one, name), err_msg=name)
    np.testing.assert_equal(again.survivors().to_dict(), fresh.survivors().to_dict())
    np.testing.assert_array_equal(again.ramp.expected, ramp.expected)
    with pytest.raises(ValueError, match="holds an xmcmillan.Spill"):
        Ramp.from_json(tmp_path / "spill.json")
    resonance = again.plot(figure=Figure()).axes[0].lines[-1]
    assert resonance.get_ydata()[0] == 2 / 3 and "2/3" in resonance.get_label()


def test_statistics_of_a_known_spill(spill):
    turn = np.repeat([10, 100, 200, 250, 299], [5, 10, 30, 2, 3])
    fate = np.repeat(["extracted", "foil", "left"], [45, 2, 3])
    known = pickle.loads(pickle.dumps(type(spill)(**vars(spill) | {"turn": turn, "fate": fate})))
    counts, edges = known.histogram(2, central=0.8)
    assert list(counts) == [10, 30] and edges == pytest.approx([30, 150, 270])
    assert known.ripple(2) == pytest.approx(0.5)
    assert known.duty_factor(2) == pytest.approx(20**2 / np.mean([10**2, 30**2]))
    assert known.counting_noise(2) == pytest.approx(20**-0.5)
    assert known.foil_loss == pytest.approx(2 / 47)
    beta = 2e9 / np.hypot(2e9, xt.PROTON_MASS_EV)
    assert spill.revolution_time == pytest.approx(30 / (beta * 299792458))


def test_the_plot_shows_the_extracted_particles(spill):
    figure = spill.plot(spill, labels=["a", "b"], figure=Figure())
    ramp, rate, _, phase_space = figure.axes[:4]
    np.testing.assert_array_equal(ramp.lines[1].get_ydata(), FAST.values)
    steps = rate.patches[0].get_data()
    assert steps.values @ np.diff(steps.edges) == pytest.approx(100 * spill.extracted.mean())
    dots = phase_space.collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 0], 1e3 * spill.x[spill.extracted])


def test_the_messages():
    with pytest.raises(xm.PhysicsError, match="septum at x = -3 mm is inside the beam.*Move"):
        run(position=-3e-3)
    with pytest.warns(xm.PhysicsWarning, match="Nothing depends on the knob 'unused'"):
        run(ramp=Ramp("unused", [0, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"position": 0}, "one side of the axis"),
        ({"thickness": -1}, "must not be negative"),
        ({"at": "Septum"}, "Did you mean septum"),
        ({"num_particles": 0}, "at least 1"),
        ({"threads": 2, "context": xo.ContextCpu()}, "context or threads"),
        ({"angle": 1e-3}, "Give it a length"),
        ({"ramp": [FAST, Ramp("unused", [0.0])]}, "equal turns"),
        ({"ramp": [FAST, FAST]}, "same knob"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize("reference_tune", [0.66, 2 / 3, 0.67])
def test_a_beam_off_momentum_is_judged_at_its_own_tune(reference_tune):
    """The same beam, at tune 0.65, whichever side of the resonance the reference is on."""

    def describe(tune):
        line = ring_of(arc=arc(0.0, length=30, dqx=-2.0), lens=xt.Multipole(knl=[0, 0, 2, 20]))
        line["q"] = tune
        line["arc"].qx = "q"
        x, px = np.random.default_rng(0).normal(size=(2, 300)) * [[3e-3], [3e-4]]
        beam = line.build_particles(x=x, px=px, delta=(tune - 0.65) / 2)
        return line, beam, design_ramp(line, "q", 6000, particles=beam, order=4)

    line, beam, ramp = describe(reference_tune)
    np.testing.assert_allclose(
        ramp.values - reference_tune, describe(0.65)[2].values - 0.65, atol=2e-5
    )
    with pytest.raises(xm.PhysicsError, match="inside the beam"):
        simulate_spill(line, ramp, 6e-3, particles=beam, progress=False)
    spill = simulate_spill(line, ramp, 0.06, particles=beam, progress=False)
    assert 2400 < np.median(spill.turn) < 3800
