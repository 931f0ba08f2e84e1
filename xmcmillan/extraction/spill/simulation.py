"""A slow extraction, tracked particle by particle."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xtrack as xt
from tqdm.auto import tqdm

from ... import _limits
from ..._xsuite.beam import Beam
from ..._xsuite.classes import is_space_charge
from ..._xsuite.lines import is_collective
from ...errors import warn
from ...ring.at_rest import twiss_at_rest
from ...ring.clock import CLOCK, arrivals, frame_of, period_of
from ...ring.intensity import follow_intensity
from ...ring.knobs import check_live_knobs, check_ramped
from ...ring.ring import Ring
from ...ring.whole_beam import why_whole
from ...tracking.beam_on_ramp import BeamOnRamp, Workers
from ...tracking.launch import warn_if_stopped
from .beam import GaussianBeam, beam_from, random_normals, rigidity
from .channel import EXTRACTED, ON_EDGE, ON_SIDE, Channel, install_all
from .feedback import Control, Feedback, Status, check_control
from .foil import Foil, foils_from
from .models import check_spill_models
from .ramp import Ramp, as_ramps
from .result import FATES, RESUMED, Resumed, Spill

START = "at the start of the ramp"
_COLUMNS = ("particle_id", "x", "px", "y", "py", "zeta", "delta", "p0c", "chi", "charge_ratio")


def simulate_spill(
    line: xt.Line,
    ramp: Ramp | Sequence[Ramp],
    position: float | None = None,
    *,
    septum: Foil | Sequence[Foil] | None = None,
    beam: GaussianBeam | xt.Particles | None = None,
    num_particles: int = 1000,
    seed: int | None = None,
    control: Control | None = None,
    every: int = 50,
    fixed_intensity: bool = False,
    reduced: bool = True,
    context: Any = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    at: str | None = None,
    thickness: float = 0.0,
    gap: float = np.inf,
    length: float = 0.0,
    angle: float = 0.0,
    kick: float = 0.0,
    plane: str = "x",
    material: Any = None,
    nemitt_x: float | None = None,
    nemitt_y: float = 0.0,
    sigma_delta: float = 0.0,
    coasting: bool = False,
    particles: xt.Particles | None = None,
) -> Spill:
    """Track a beam while knobs follow their ramps, and see what becomes of each particle.

    An interrupt returns the spill of the turns done, with a warning. An error of `control` is
    raised, and has that spill as its attribute `spill`.

    Parameters
    ----------
    line
        The ring, with its RF, exciters, apertures and time-dependent variables as they are to
        act. It is left as it was.
    ramp
        A `Ramp`, or several of equal length for different knobs.
    septum
        A `Foil`. Of several, the last extracts, and the others deflect the beam towards it.
    beam
        A `GaussianBeam`, or any particles at the start of the line. These keep their turn, time,
        charge and mass, as in `line.track`, and are left as they were.
    num_particles, seed
        The size of a `GaussianBeam`, and the seed of its random numbers. None draws a seed, which
        the result records. Particles that have no random numbers of their own for radiation and
        scattering take them from `seed`.
    control, every
        A function that is called before turn 0, and then after each `every` turns. It gets a
        status with `turn` and the counts `extracted`, `lost` and `left`, and returns a dict of
        knob values, which hold until the next call.
    fixed_intensity
        Whether frozen space charge keeps its strength. Otherwise it follows the beam that is left.
    reduced
        Whether fast lines may stand for the ring. False tracks the line itself.
    context
        An xobjects context to track on. None is the serial CPU kernel.
    threads
        How many share the particles; None uses the cores there are. For an executor, the least
        number of shares.
    executor
        Runs the shares in place of threads: a ``ProcessPoolExecutor``, or a Dask client's
        ``get_executor()``. The result is the same. Under control, or space charge that follows
        the beam, the particles move in step and threads share them.
    progress
        Whether to show a progress bar.
    position, at, thickness, gap, length, angle, kick, plane, material
        The fields of one `Foil`, in place of `septum`.
    nemitt_x, nemitt_y, sigma_delta, coasting, particles
        The fields of a `GaussianBeam`, or particles, in place of `beam`.

    Raises
    ------
    PhysicsError
        If the optics is unstable at the start, or more than 5 % of the beam meets a septum there.
    """
    shape = {"at": at, "thickness": thickness, "gap": gap, "length": length, "angle": angle}
    shape |= {"kick": kick, "plane": plane, "material": material}
    ramps, foils = as_ramps(ramp), foils_from(septum, position, shape)
    threads = None if threads is None else _limits.THREADS.count("threads", threads)
    every, seed = _limits.whole("every", every, 1), _limits.whole_seed(seed)
    _check_workers(context, threads, executor)
    check_control(control)
    given = beam_from(beam, particles, foils[0].plane, nemitt_x, nemitt_y, sigma_delta, coasting)
    num_particles = _limits.whole("num_particles", num_particles, 1)
    check_size(num_particles if isinstance(given, GaussianBeam) else len(given.x), ramps[0].turns)
    resumed = getattr(particles if beam is None else beam, RESUMED, None)
    if isinstance(given, GaussianBeam):
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        ring = ring_at_start(line, ramps, 0.0, threads)
        tw = twiss_at_rest(ring, 0.0, START)
        made = given._sample(ring.line, tw, random_normals(num_particles, seed))
        _check_weights(ring, given)
    else:
        ring, made = ring_at_start(line, ramps, given.time_s, threads, resumed), given
        # What a spill has left may be in a stop band, and on its way to the septum.
        delta0 = float(np.mean(rigidity(ring.line, made)))
        tw = None if resumed else twiss_at_rest(ring, delta0, START)
    start = Beam.of(made)
    start.seed(seed or 0)
    period = frame_of(ring.line) * period_of(ring.length, start)
    _check_ramps(ring, ramps, period, int(start["at_turn"].min()))
    channels = [Channel(foil, i == len(foils), start) for i, foil in enumerate(foils, 1)]
    for channel in channels if tw is not None else ():
        channel.check_clear_of(ring, tw, made)

    halfway = {each.knob: each.values[each.turns // 2] for each in ramps}
    check_spill_models(line, halfway, foils[0].plane)

    values, share = {each.knob: each.values for each in ramps}, None
    moving = [each.knob for each in ramps if np.ptp(each.values)] + [CLOCK] * ring.clock.runs
    if not fixed_intensity and follow_intensity(ring, moving):
        share = (resumed or _new_beam(start)).share
    is_whole = bool(why_whole(ring, start))
    ring = ring.copy(context) if is_whole and context is not None else ring
    places = install_all(ring, channels, is_whole)
    in_order = sorted(channels, key=lambda channel: channel.rows.start)
    run = BeamOnRamp(
        ring, start, values, in_order, Workers(reduced, context, threads, executor), share
    )
    feedback = None if control is None else Feedback(control, every, ring, values)

    def result() -> Spill:
        done = [replace(each, values=each.values[: run.turn]) for each in ramps]
        record = feedback.record if feedback else {}
        times = arrivals(ring.line, ring.clock.runs, start, run.turn + 1)
        is_even = np.allclose(times, period * np.arange(len(times)), rtol=1e-12, atol=0)
        return Spill(
            **_ends(start, run.beam, channels, *places),
            **_septa(channels),
            ramp=done[0],
            other_ramps=tuple(done[1:]),
            controls={name: series[: run.turn] for name, series in record.items()},
            interrupted=run.turn < run.turns,
            revolution_time=period,
            circumference=float(ring.length),
            turn_times=np.zeros(0) if is_even else times,
            seed=None if seed is None else int(seed),
            reduction_error=run.error,
            why_no_maps=run.why_no_maps,
            _resumed=Resumed(run.share, run.clock_reading),
        )

    try:
        _run(run, feedback, every if feedback else run.turns, progress)
    except (Exception, KeyboardInterrupt) as error:
        if run.turn and isinstance(error, KeyboardInterrupt):
            warn(f"Interrupted after {run.turn} of {run.turns} turns. The spill holds those.")
            return result()
        with suppress(AttributeError):  # an error of the user's that takes no attribute
            error.spill = result() if run.turn else None  # type: ignore[union-attr]
        if run.turn:
            error.add_note(f"The first {run.turn} turns are in this error's attribute `spill`.")
        raise
    warn_if_stopped(run.beam["state"])
    return result()


def _run(run: BeamOnRamp, feedback: Feedback | None, every: int, progress: bool) -> None:
    with tqdm(total=run.turns, desc="Spill", unit="turn", disable=not progress) as bar:

        def report() -> None:
            bar.set_postfix(left=run.left, refresh=False)
            bar.update(run.turn - bar.n)

        for turn in range(0, run.turns, every):
            if feedback:
                extracted = run.ends[EXTRACTED]
                run.held = feedback(Status(turn, extracted, run.ends.total() - extracted, run.left))
            run.run_until(min(turn + every, run.turns), report)


def _ends(
    start: Beam, final: Beam, channels: list[Channel], names: np.ndarray, s: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Spill` that follow the particles."""
    left, state, row = final.alive, final["state"], final["at_element"]
    extracted, foil, lost, circulating = FATES
    hits = np.reshape([hit for channel in channels for hit in channel.scattered], (-1, 2))
    hit = np.searchsorted(final["particle_id"], hits[:, 0])
    # After an interrupt, there may be hits on turns that were begun and do not count.
    scattered = np.isin(np.arange(len(final)), hit[hits[:, 1] < (final["at_turn"] + ~left)[hit]])
    on_foil = np.isin(state, (ON_EDGE, ON_SIDE))
    return {name: final[name].copy() for name in _COLUMNS} | {
        "fate": np.select(
            [left, on_foil, state == EXTRACTED], [circulating, foil, extracted], lost
        ),
        "side_hit": state == ON_SIDE,
        "scattered": scattered,
        "turn": final["at_turn"] - start["at_turn"],
        "element": np.where(left, "", names[row]),
        "s": np.where(left, 0.0, s[row]),
        "mass0": start.scalars.mass0,
        "q0": start.scalars.q0,
        "weight": float(start["weight"][0]),
        "_left": final[left],
    }


def _septa(channels: list[Channel]) -> dict[str, Any]:
    *others, last = (replace(c.foil, material=c.material and c.material.name) for c in channels)
    numbers = {k: v if isinstance(v, str | None) else float(v) for k, v in vars(last).items()}
    return numbers | {"other_septa": tuple(others)}


def check_size(particles: int, turns: int) -> None:
    _limits.PARTICLES.check(particles, "The spill has")
    _limits.PARTICLE_TURNS.check(particles * turns, "The spill takes")


def ring_at_start(
    line: xt.Line,
    ramps: Sequence[Ramp],
    time: float,
    threads: int | None = None,
    resumed: Resumed | None = None,
) -> Ring:
    """Set as for the first turn of a beam whose clock reads `time` [s]."""
    ring = Ring(line, threads=threads)
    check_ramped(ring.source, [ramp.knob for ramp in ramps])
    if resumed and resumed.clock is not None:
        ring.clock = ring.clock._replace(last_update=resumed.clock, reading=resumed.clock)
    ring.begin({ramp.knob: ramp.values for ramp in ramps}, time)
    return ring


def _new_beam(beam: Beam) -> Resumed:
    if beam["at_turn"].min() > 0 and np.ptp(beam["particle_id"]) >= len(beam):
        warn(
            "These particles look like the rest of a beam, and the line's space charge is taken to "
            "be theirs alone. If it is the whole beam's, pass spill.survivors() itself, or lower "
            "the line's number_of_particles."
        )
    return Resumed()


def _check_weights(ring: Ring, beam: GaussianBeam) -> None:
    if beam.intensity is None and any(
        is_space_charge(e) and is_collective(e) for e in ring.elements
    ):
        warn(
            "The line's space charge takes its intensity from the particles, and each of these "
            "stands for one. Give beam=GaussianBeam(..., intensity=...), or particles with weights."
        )


def _check_workers(context: Any, threads: int | None, executor: Executor | None) -> None:
    if context is not None and (threads is not None or executor is not None):
        raise ValueError("A context brings its own threads. Give context or threads and executor.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def _check_ramps(ring: Ring, ramps: Sequence[Ramp], period: float, first_turn: int) -> None:
    check_live_knobs(ring.line, [ramp.knob for ramp in ramps if np.ptp(ramp.values)])
    for ramp in ramps:
        driven = ring.knobs.elements_driven(ramp.knob)
        for exciter in (element for element in driven if isinstance(element, xt.Exciter)):
            last = int(np.ceil(exciter.start_turn + exciter.duration * exciter.frev))
            if ramp.values[max(last - first_turn + 1, 0) :].any():
                warn(
                    f"The exciter that {ramp.knob!r} drives stops on turn {last}, before its ramp "
                    "does. Raise its duration, which xtrack's JSON does not keep."
                )
        if abs(ramp.revolution_time - period) > 1e-3 * period:
            warn(
                f"The ramp of {ramp.knob!r} was made for turns of {ramp.revolution_time:.4g} s, "
                f"and this ring's take {period:.4g} s. It is followed turn by turn. To keep its "
                "seconds, use Ramp.in_seconds(line, ramp.knob, ramp.time, ramp.values)."
            )
