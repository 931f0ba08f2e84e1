"""Every path that stands in for tracking against plain `line.track`, on random rings and settings.

XMCMILLAN_DRAWS=300 pytest tests/test_like_line_track.py runs it at length.
"""

import os

import numpy as np
import pytest
import random_rings as rings
import xtrack as xt
from hypothesis import event, given, reject, settings
from hypothesis import strategies as st

import xmcmillan as xm
from xmcmillan.extraction import Ramp, simulate_spill
from xmcmillan.extraction.spill import channel
from xmcmillan.tracking import tiers
from xmcmillan.tracking.spectra import strongest_line, windowed_spectrum

DRAWS = int(os.environ.get("XMCMILLAN_DRAWS", 5))
CHOICES = rings.SETTINGS + rings.SLOW_TO_COMPILE * (DRAWS > 5)
TURNS, NAMES = 40, ("x", "px", "y", "py")
FOCUS = np.linspace(0, 0.02, TURNS)
NO_MAPS = {
    *("space_charge", "feedback", "sync_time", "energy_program", "skip_end_turn_actions"),
    *("mean_radiation", "quantum_radiation", "spin", "SR_TAPER"),
}
pytestmark = [
    pytest.mark.filterwarnings("ignore:The septum at x"),  # whose losses are what we compare
    pytest.mark.filterwarnings("ignore:The real line puts"),
    pytest.mark.filterwarnings("ignore:The RF cannot hold"),  # with acceleration and no cavity
]


def drawn(choices):
    mixes = st.lists(st.sampled_from(choices), min_size=1, max_size=6, unique=True)
    return lambda test: settings(max_examples=DRAWS)(given(st.integers(0, 10**6), mixes)(test))


@pytest.fixture(autouse=True, scope="module")
def maps_for_any_job():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiers, "_PER_PIECE", 1.0)
        patch.setattr(tiers, "SAMPLES", 100)
        patch.setattr(channel, "MOST_SCRAPING", 1.0)
        yield


def circulates(particles):
    """By id. A particle that SyncTime has paused has a state below -10^6."""
    state, x, y = by_id(particles, "state", "x", "y")
    return ((state > 0) | (state < -(10**6))) & np.isfinite(x + y)


def by_id(particles, *names):
    return np.array([getattr(particles, name)[np.argsort(particles.particle_id)] for name in names])


def tracked_turn_by_turn(line, particles, focus):
    """For how many turns each particle lives. Settings that xtrack itself refuses are no case."""
    lived = np.zeros(len(particles.x), int)
    try:
        for value in focus:
            line["focus"] = value
            with np.errstate(all="ignore"):  # xfields, once the last particle is lost
                line.track(particles)
            lived += circulates(particles)
    except (NotImplementedError, ValueError) as error:
        if not ("SyncTime" in str(error) or "time window" in str(error)):
            raise
        event(f"xtrack refuses: {error}")
        reject()
    return lived


def check_spill(seed, chosen):
    # The flag would switch the reference's septum off too, so that goes without the pipe instead.
    ignored = {"pipe", "IGNORE_LOCAL_APERTURE"} if "IGNORE_LOCAL_APERTURE" in chosen else set()
    lines = [rings.ring(seed, chosen), rings.ring(seed, chosen, septum=True)]
    if ignored:
        lines[1].tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = False
        for pipe in ignored & set(lines[1].element_names):
            lines[1][pipe].set_half_axes(9.0, 9.0)
    if "stored" in chosen:
        lines[1].get("foil").max_x = 1.0
        tracked_turn_by_turn(rings.ring(seed, chosen), rings.beam(lines[0], seed, ()), [0])
    given, real = (rings.beam(line, seed, chosen) for line in lines)
    lines[1].get("foil").max_x, began = rings.FOIL, circulates(real)
    if "stored" in chosen and "skip_end_turn_actions" in chosen:
        reject()  # such a beam is no longer at the start of the line
    turn = tracked_turn_by_turn(lines[1], real, FOCUS)[began]
    left, row = circulates(real)[began], by_id(real, "at_element")[0, began] % len(lines[1])
    on_foil = ~left & (np.array(lines[1].element_names)[row] == "foil")
    end = by_id(real, *NAMES, "zeta", "delta")[:, began]

    options = {"particles": given, "at": "septum", "fixed_intensity": True, "progress": False}
    for reduced in (False, True):
        spill = simulate_spill(
            lines[0], Ramp("focus", FOCUS), rings.FOIL, reduced=reduced, **options
        )
        found = np.array([getattr(spill, name) for name in (*NAMES, "zeta", "delta")])
        same = (
            (spill.turn == turn) & (spill.extracted == on_foil) & ((spill.fate == "left") == left)
        )
        is_exact = spill.reduction_error == 0
        same &= np.isclose(found, end, rtol=0, atol=1e-9 if is_exact else 1e-5).all(axis=0)
        broken = np.isnan(end[0])  # line.track goes on with NaN, up to the next aperture
        same[broken] = (spill.fate == "lost")[broken] & (np.abs(spill.turn - turn) <= 1)[broken]
        # A map's error can take a particle to the other side of an aperture's edge.
        assert same.all() if is_exact else np.sum(~same) <= 2
        assert is_exact == bool(spill.why_no_maps) and (reduced or is_exact)
    return spill


@pytest.mark.parametrize("setting", CHOICES)
def test_a_spill_with_each_setting(setting):
    """The others give the setting something to act on."""
    others = {
        "KILL_CAVITY_KICK": ["rf"],
        "IGNORE_LOCAL_APERTURE": ["pipe"],
        "IGNORE_GLOBAL_APERTURE": ["global_limit"],
        "SR_TAPER": ["mean_radiation"],
        "stored": ["exciter", "held_clock", "absolute_time"],
        "sync_time": ["rf", "stored"],
        "running_s": ["absolute_time"],
        "accelerating": ["clock"],
        **dict.fromkeys(("ions", "other_momentum"), ["absolute_time"]),
        "mixed_momenta": ["rf"],
    }
    chosen = [setting, *others.get(setting, [])]
    spill = check_spill(1, chosen)
    has_maps = spill.reduction_error > 0
    assert 0 < spill.counts["extracted"] < 70
    assert has_maps == (setting not in {*NO_MAPS, "accelerating"}), spill.why_no_maps


@drawn(CHOICES)
def test_spills(seed, chosen):
    check_spill(seed, chosen)


def launched(seed, chosen, points, da=None):
    """A new line, and particles at these (x, px, y, py), and that aperture's zeta and delta."""
    line, start = rings.ring(seed, chosen), dict(zip(NAMES, points, strict=True))
    start |= {"zeta": da.zeta, "delta": da.delta} if da else {}
    reference = {name: getattr(line.particle_ref, name) for name in ("mass0", "q0")}
    particles = xt.Particles(p0c=rings.P0C, **reference, **start)
    particles._init_random_number_generator(seeds=1 + np.arange(points.shape[1]))
    return line, particles


def modes(seed, chosen, delta):
    """The closed orbit and the W matrix, from a ring with only what acts at rest."""
    steady = {"lens", "frozen_space_charge", "sliced", "accelerating"}
    line = rings.ring(seed, chosen)
    plain = rings.ring(seed, [name for name in chosen if name != "energy_program"])
    plain.discard_tracker()
    for name in set(chosen) & set(rings.ELEMENTS) - steady:
        plain.env.elements.remove(name)
        plain.env.elements[name] = xt.Drift(length=2e-3 * (name == "collimator"))
    plain.element_names = [name for name in line.element_names if "synctime" not in name]
    plain.twiss_default.clear()
    plain.enable_time_dependent_vars = False
    plain.configure_radiation(None)
    tw = plain.twiss4d(chrom=False, delta0=delta)
    return np.array([[tw[name][0]] for name in NAMES]), tw.W_matrix[0, :4, :4]


CHANGE_ENERGY = {"rf", "absolute_time", "accelerating", "energy_program", *rings.RADIATING}
FOR_TEST_PARTICLES = [name for name in CHOICES if name not in (*rings.OF_BEAM, "space_charge")]


@drawn(FOR_TEST_PARTICLES)
def test_apertures(seed, chosen):
    tracked_turn_by_turn(*launched(seed, chosen, np.zeros((4, 1))), [0])
    da = xm.dynamic_aperture(rings.ring(seed, chosen), turns=TURNS, angles=3, check=0)
    edge = np.array([da.x, da.px, da.y, da.py]) - da.orbit[:, None]
    if not da.zeta or set(chosen) & CHANGE_ENERGY == {"rf"}:  # test_aperture_6d.py has the rest
        np.testing.assert_allclose(da.orbit, modes(seed, chosen, da.delta)[0][:, 0], atol=1e-7)
    points = da.orbit[:, None, None] + edge[..., None] * da.starts / da.radius[:, None]
    line, particles = launched(seed, chosen, points.reshape(4, -1), da)
    lived = tracked_turn_by_turn(line, particles, np.zeros(TURNS)).reshape(da.starts.shape)
    first = np.minimum(np.where(lived < TURNS, da.starts, np.inf).min(axis=1), da.starts[:, -1])
    miss = np.abs(first / da.radius - 1)
    if rings.RANDOM.intersection(chosen):  # with other random numbers
        assert np.median(miss) < 0.1
    else:
        assert np.median(miss) < 0.02 if da.map_error else miss.max() < 1e-9
    assert (da.map_error == 0) == bool(da.why_no_maps)


@drawn([name for name in FOR_TEST_PARTICLES if name not in rings.RANDOM])
def test_frequency_maps(seed, chosen):
    turns, jx, jy = 128, np.array([2e-7, 1e-6, 1e-3]), np.array([2e-7, 6e-7])
    tracked_turn_by_turn(*launched(seed, chosen, np.zeros((4, 1))), [0])
    da = xm.dynamic_aperture(rings.ring(seed, chosen), turns=TURNS, angles=1, check=0)
    orbit, w, start = da.orbit[:, None], modes(seed, chosen, da.delta)[1], np.zeros((4, 6))
    start[0::2] = np.sqrt(2 * np.reshape(np.meshgrid(jx, jy, indexing="ij"), (2, -1)))
    line, particles = launched(seed, chosen, orbit + w @ start, da)
    lived, paths = np.zeros(6, int), [[] for _ in range(6)]
    for _ in range(turns):
        lived += tracked_turn_by_turn(line, particles, [0])
        now = np.linalg.solve(w, by_id(particles, *NAMES) - orbit)
        for i in np.flatnonzero(by_id(particles, "state")[0] > 0):
            paths[i].append(now[2, i] - 1j * now[3, i])
    fm = xm.frequency_map(rings.ring(seed, chosen), jx, jy, turns=turns)
    np.testing.assert_array_equal(fm.turn.ravel()[:4], lived[:4])
    assert (np.isnan(fm.qy.ravel()) == (fm.turn.ravel() < turns)).all()
    for i in np.flatnonzero(lived[:4] == turns) if "ac_dipole" not in chosen else ():
        half = np.array(paths[i][: len(paths[i]) // 2])
        # The same window, since a tune that moves has no one value. test_aperture.py tests it.
        tune = strongest_line(windowed_spectrum(half[:, None]))[0]
        assert fm.qy.ravel()[i] % 1 == pytest.approx(tune % 1, abs=1e-5)


@drawn([name for name in CHOICES if name not in rings.RADIATING])
@pytest.mark.filterwarnings("ignore:The fast line stops", "ignore:No polynomial holds")
def test_fast_lines(seed, chosen):
    chosen = [name for name in chosen if name != "stored"]
    line, source = rings.ring(seed, chosen), rings.ring(seed, chosen)
    real, ours = (rings.beam(line, seed, chosen) for _ in range(2))
    turn = tracked_turn_by_turn(line, real, FOCUS[:5])
    knobs, keep = {"focus": (0, 0.02)}, ["corrector"] * ("feedback" in chosen)
    fast = xm.fast_line(source, 2e-5, 1e-5, 5e-3, knobs, keep, symplectic=False)
    found = tracked_turn_by_turn(fast, ours, FOCUS[:5])
    inside = (by_id(ours, "state")[0] != -702) & (found == 5)
    assert np.sum((found != turn) & (by_id(ours, "state")[0] != -702)) <= 1
    # With zeta frozen, a map cannot show that it holds for other species or speeds, and stops them.
    others = {*rings.OF_BEAM, "energy_program", "accelerating"}
    is_locked = "frozen_longitudinal" in chosen and not others.isdisjoint(chosen)
    # An energy program gives every particle its own reference momentum, and so another delta.
    is_off = "energy_program" in chosen and not set(rings.OF_BEAM).isdisjoint(chosen)
    if not (is_locked or is_off):
        assert inside.sum() >= np.sum(turn == 5) / 2
    both, names = inside & (turn == 5), (*NAMES, "zeta", "delta")
    misses = np.abs(by_id(ours, *names) - by_id(real, *names))[:, both].max(axis=0)
    assert np.sum(misses > 2e-6) <= 1 * ("collimator" in chosen)
