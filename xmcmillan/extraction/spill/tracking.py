"""Tracking a beam on fast lines while knobs change from turn to turn."""

import pickle
from concurrent.futures import Executor, as_completed
from typing import Any

import numpy as np
import xtrack as xt
from tqdm.auto import tqdm

from ..._xsuite import pickling
from ..._xsuite.swarm import Swarm
from ...errors import PhysicsError
from ...tracking.course import Course
from ...tracking.ladder import Ladder
from ...tracking.launch import warn_if_stopped
from ...tracking.ramping import Settings, course_along
from ...tracking.region import Region

COLUMNS = (
    *("particle_id", "state", "at_turn", "at_element"),
    *("x", "px", "y", "py", "zeta", "delta", "rvv", "p0c"),
)
# Plain polynomials take half the time of symplectic ones, even when they are ten times as exact.
# Their errors can add up, so they must keep to DRIFT over all the turns, which long spills cannot.
TOLERANCE, PLAIN_TOLERANCE = 2e-6, 2e-7  # per turn
DRIFT, LONG = 5e-3, 150_000  # of an amplitude, at worst; turns
# A beam of more than ALONE particles is led by PILOTS of them, who find which fast lines it needs.
# The rest then build none, so that no fate depends on how the beam is shared. Fewer are not shared.
ALONE, PILOTS = 2000, 500
LARGEST_JOB = 10_000  # particles in a task for an executor, whose size we cannot ask
Columns = dict[str, np.ndarray]


def track_ramp(
    ring: xt.Line,
    beam: xt.Particles,
    settings: Settings,
    *,
    reduced: bool,
    context: Any,
    threads: int | None,
    executor: Executor | None,
    progress: bool,
) -> tuple[Columns, float]:
    """Each particle's final COLUMNS, in the order of the ids, and the fast lines' error per turn.

    "at_element" is a row of `ring`. Its clock runs only if it has an energy program; otherwise
    the time is among the `settings`.
    """
    swarm, time, turns = Swarm.of(beam), float(beam.time_s), len(next(iter(settings.values())))
    swarm.seed(0)
    moving = {name: values for name, values in settings.items() if np.ptp(values)}
    course, values = course_along(ring, moving, threads)
    if course.is_collective and (executor is not None or (threads or 1) > 1):
        raise ValueError(
            "The line has collective elements, which must see the whole beam. Leave out "
            "executor and threads."
        )
    ladder = Ladder(course, *_maps_for(turns), context=context)
    ladder.weight *= reduced
    _first_rung(course, ladder, swarm, turns)

    def run(particles: Swarm, label: str) -> Swarm:
        with tqdm(total=turns, desc=label, unit="turn", disable=not progress) as bar:

            def watch(turn: int, living: Swarm) -> None:
                bar.set_postfix(left=len(living), refresh=False)
                bar.update(1 if len(living) else turns - turn)

            return ladder.track(
                particles, turns, values, watch=watch if progress else None, time=time
            )

    final, waiting = swarm.copy(), np.ones(len(swarm), bool)
    if ladder.steps:
        ahead = slice(None, None, 1 if len(swarm) <= ALONE else len(swarm) // PILOTS)
        ladder.weight, waiting[ahead] = ahead.step, False
        final[ahead] = run(swarm[ahead], "Pilots" if waiting.any() else "Spill")
    ladder.weight, rest = 0, swarm[waiting]
    if len(rest) and executor is not None:
        job = pickling.dumps((ring, moving, turns, time, ladder.steps))
        count = min(max(-(-len(rest) // LARGEST_JOB), threads or 2), len(rest))
        final[waiting] = _in_executor(job, rest, count, executor, progress)
    elif len(rest):
        final[waiting] = run(rest, "Spill")

    warn_if_stopped(final["state"])
    # A line that was reduced before there were fast lines has only the error of its saddles.
    older = ring.metadata.get("reduction", {}).get("saddle_error", 0.0)
    error = ladder.error + ring.metadata.get("fast_line", {}).get("error", older)
    return {name: final[name].copy() for name in COLUMNS}, error


def _maps_for(turns: int) -> tuple[float, bool]:
    """Their tolerance, and whether they are symplectic."""
    return (TOLERANCE, True) if turns > LONG else (min(PLAIN_TOLERANCE, DRIFT / turns), False)


def _first_rung(course: Course, ladder: Ladder, swarm: Swarm, turns: int) -> None:
    """For the beam as it starts."""
    if not ladder.is_worth(len(swarm) * turns / 2):
        return
    try:
        radii, (low, high), _ = ladder.strays.around(swarm, room=1.15)
    except PhysicsError:  # no stable optics for the middle of the beam's momenta
        return
    if course.reads_the_clock(swarm):  # synchrotron motion takes each momentum to its opposite
        low, high = min(low, -high), max(high, -low)
    ladder.add(Region(radii, (low, high)).with_some_delta())


def _in_executor(job: bytes, swarm: Swarm, count: int, executor: Executor, progress: bool) -> Swarm:
    futures = [executor.submit(_in_worker, job, swarm[i::count].words.copy()) for i in range(count)]
    try:
        done = as_completed(futures)
        for future in tqdm(done, "Spill", count, unit="share", disable=not progress):
            future.result()  # the first failure ends the rest
    finally:
        for future in futures:
            future.cancel()
    final = swarm.copy()
    for i, future in enumerate(futures):
        final[i::count] = Swarm(future.result())
    return final


def _in_worker(job: bytes, words: np.ndarray) -> np.ndarray:
    ring, settings, turns, time, steps = pickle.loads(job)
    course, values = course_along(ring, settings, threads=1)
    ladder = Ladder(course, *_maps_for(turns), steps)
    ladder.weight = 0
    return ladder.track(Swarm(words), turns, values, time=time).words
