"""A control loop on the spill, and a spill in two parts, against plain `line.track`."""

import numpy as np
import pytest
import xtrack as xt
from test_aperture import eager  # noqa: F401
from test_spill_on_fast_lines import FOCUS, beam, ring

import xmcmillan as xm
from xmcmillan.extraction import Foil, Ramp, Spill, simulate_spill

pytestmark = pytest.mark.usefixtures("eager")
RAMP, NAMES = Ramp("focus", FOCUS), ("x", "px", "y", "py", "zeta")


def trimmed(**more):
    line = ring(septum=xt.Marker(), **more)
    line["trim"] = 0.0
    line["qd"].k1 = "-1.25 * (1 + trim)"
    return line


def run(line, ramp=RAMP, **options):
    options = {"septum": Foil(0.02, "septum"), "beam": beam(ring()), "progress": False} | options
    return simulate_spill(line, ramp, **options)


def tracked(line, control, every):
    """Each particle's last turn and x, and what the loop was told."""
    line.element_dict["septum"], told = xt.LimitRect(max_x=0.02), []
    line.discard_tracker()
    particles, held = beam(ring()), {}
    for turn, value in enumerate(FOCUS):
        if turn % every == 0:
            out = int(np.sum((particles.state == 0) & (particles.x > 0.02)))
            told.append((turn, out, int(np.sum(particles.state > 0))))
            held = control(*told[-1])
        line.vars.update({"focus": value} | held)
        line.track(particles)
    particles.sort(interleave_lost_particles=True)
    return particles, told


LOOPS = {
    "beside the ramp": lambda turn, out, left: {"trim": 1e-4 * (turn / 3 - out)},
    "far out of range": lambda turn, out, left: {"trim": 1e-7 * 10 ** min(turn / 20, 5.3)},
    "the ramp's own": lambda turn, out, left: {"focus": -5e-5 * turn} if turn < 200 else {},
    "more and more": lambda turn, out, left: dict(
        [("trim", 1e-5 * out), ("kick", 1e-6 * turn), ("volts", 100.0 * turn)][: 1 + turn // 100]
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_acts_as_in_line_track(name):
    real, told = tracked(trimmed(), LOOPS[name], every=20)
    for reduced in (False, True):
        calls = []

        def control(status, calls=calls):
            calls.append((status.turn, status.extracted, status.left))
            return LOOPS[name](*calls[-1])

        spill = run(trimmed(), control=control, every=20, reduced=reduced)
        same = (spill.turn == real.at_turn) & np.isclose(spill.x, real.x, rtol=0, atol=1e-4)
        assert (spill.reduction_error > 0) == reduced and spill.extracted.sum() > 20
        assert same.mean() > 0.9 if reduced else same.all() and calls == told
        for call in calls:
            for knob, value in LOOPS[name](*call).items():
                assert (spill.controls[knob][call[0] : call[0] + 20] == value).all()


def test_a_knob_that_the_clock_moves_too():
    def line():
        made = trimmed()
        made["hum"] = "trim + 2e-3 * sin(3e5 * t_turn_s)"
        made["qd"].k1, made.enable_time_dependent_vars = "-1.25 * (1 + hum)", True
        return made

    loop = LOOPS["far out of range"]
    real, _ = tracked(line(), loop, every=25)
    spill = run(line(), control=lambda s: loop(s.turn, 0, 0), every=25)
    same = (spill.turn == real.at_turn) & np.isclose(spill.x, real.x, rtol=0, atol=1e-4)
    assert spill.reduction_error > 0 and same.mean() > 0.9


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_the_turns_done_are_kept(error):
    def control(status):
        if status.turn == 200:
            raise error
        return {"trim": 1e-3}

    if error is KeyboardInterrupt:
        with pytest.warns(xm.PhysicsWarning, match="after 200 of 300 turns"):
            spill = run(trimmed(), control=control, reduced=False)
    else:
        with pytest.raises(error, match="200 turns are in this error") as caught:
            run(trimmed(), control=control, reduced=False)
        spill = caught.value.spill
    (line := trimmed())["trim"] = 1e-3
    short = run(line, Ramp("focus", FOCUS[:200]), reduced=False)
    assert spill.interrupted and spill.ramp.turns == len(spill.controls["trim"]) == 200
    assert np.array_equal(spill.x, short.x) and np.array_equal(spill.turn, short.turn)


@pytest.mark.parametrize(
    ("answer", "kind", "text"),
    [
        ({"trimm": 0.0}, ValueError, "trimm.*trim"),
        ({"trim": np.nan}, ValueError, "'trim' the value nan"),
        ({"trim": "1e-3"}, ValueError, "finite number"),
        (1e-3, TypeError, "must return knob values"),
    ],
)
def test_bad_answers(answer, kind, text):
    with pytest.raises(kind, match=text):
        run(trimmed(), control=lambda status: answer, reduced=False)


def test_bad_loops():
    with pytest.raises(TypeError, match="function of the status"):
        run(trimmed(), control={"trim": 0.0})
    with pytest.raises(ValueError, match="every"):
        run(trimmed(), control=lambda status: None, every=0)


@pytest.mark.parametrize("hold", [None, 2.5e-6])
def test_a_run_in_two_parts_is_the_run_in_one(hold, tmp_path):
    wave = {"samples": np.sin(np.arange(97.0)), "sampling_frequency": 3.1e7, "frev": 8.6e6}
    noise = xt.Exciter(**wave, duration=1.0, knl=[3e-5])
    line = trimmed(noise=noise)
    line["volts"], line["trim"] = 5e4, "2e-3 * sin(3e5 * t_turn_s)"
    line.enable_time_dependent_vars = True
    line.dt_update_time_dependent_vars = hold or 0.0
    whole = run(line, reduced=False)
    first = run(line, Ramp("focus", FOCUS[:170]), reduced=False)
    first.to_json(tmp_path / "first.json")
    left = Spill.from_json(tmp_path / "first.json").survivors()
    assert (left.at_turn == 170).all() and left.time_s == pytest.approx(170 * first.revolution_time)
    second = run(line, Ramp("focus", FOCUS[170:]), beam=left, reduced=False)
    assert first.extracted.any() and second.extracted.any() and second.counts["left"]
    np.testing.assert_array_equal(second.particle_id, np.flatnonzero(whole.turn >= 170))
    np.testing.assert_array_equal(170 + second.turn, whole.turn[second.particle_id])
    for name in NAMES:
        np.testing.assert_allclose(
            getattr(second, name), getattr(whole, name)[second.particle_id], rtol=0, atol=1e-10
        )
