"""Tracking a beam while knobs change from turn to turn: the one place that knows how it is done."""

import os
import pickle
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from tqdm.auto import tqdm

from ..._xsuite import pickling
from ..._xsuite.lines import placed_elements

COLUMNS = (
    *("particle_id", "state", "at_turn", "at_element"),
    *("x", "px", "y", "py", "zeta", "delta", "rvv", "p0c"),
)
BLOCK = 50  # turns between looks at the progress
SMALLEST_SHARE = 1000  # with fewer particles, a share mostly waits for the interpreter
LARGEST_JOB = 10_000  # particles in a task for an executor, whose size we cannot ask
Settings = Mapping[str, np.ndarray]  # each knob's value on every turn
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
    """Each particle's final COLUMNS, in the order of the ids, and the error of the ring tracked.

    "at_element" is a row of `ring`, which is ours to change. Its clock runs only if it has an
    energy program; otherwise the time is among the `settings`.
    """
    error = ring.metadata.get("reduction", {}).get("saddle_error", 0.0)
    total = len(beam.x)
    count = threads or min(_cores(), max(total // SMALLEST_SHARE, 1))
    if any(getattr(element, "iscollective", False) for element in placed_elements(ring)[0]):
        if executor is not None or (threads or 1) > 1:
            raise ValueError(
                "The line has collective elements, which must see the whole beam. Leave out "
                "executor and threads."
            )
        count = 1
    elif context is not None:
        count = 1
    elif executor is not None:
        count = threads or max(count, -(-total // LARGEST_JOB))
    beams = [beam.filter(np.arange(total) % count == i) for i in range(min(count, total))]

    if executor is None:
        parts = _in_threads(ring, beams, settings, context, progress)
    else:
        parts = _in_executor(ring, beams, settings, executor, progress)
    final = {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}
    order = np.argsort(final["particle_id"], kind="stable")
    return {name: column[order] for name, column in final.items()}, error


class _Share:
    """Some of the particles, with a line of their own, so that threads have nothing in common."""

    def __init__(self, ring: xt.Line, beam: xt.Particles, context: Any) -> None:
        self.context, self.line = context, ring
        self.line.build_tracker(_context=context)
        self.particles = beam.copy(_context=context)

    def advance(self, settings: Settings, start: int) -> int:
        """Track a BLOCK of turns, and return how many particles still circulate."""
        block = np.array([values[start : start + BLOCK] for values in settings.values()])
        changes = np.flatnonzero((np.diff(block, prepend=np.nan) != 0).any(axis=0))
        for turn, turns in zip(changes, np.diff(changes, append=block.shape[1]), strict=True):
            for knob, value in zip(settings, block[:, turn].tolist(), strict=True):
                self.line[knob] = value
            self.line.track(self.particles, num_turns=int(turns))
        return int(np.sum(self.column("state") > 0))

    def column(self, name: str) -> np.ndarray:
        return np.array(self.context.nparray_from_context_array(getattr(self.particles, name)))


def _run(shares: list[_Share], settings: Settings, report: Callable[..., Any]) -> list[Columns]:
    turns = _turns(settings)
    with ThreadPoolExecutor(len(shares)) as pool:
        for start in range(0, turns, BLOCK):
            # The first share stays in this thread, to which a GPU context may be bound.
            others = [pool.submit(share.advance, settings, start) for share in shares[1:]]
            left = shares[0].advance(settings, start) + sum(job.result() for job in others)
            report(min(BLOCK, turns - start) if left else turns - start, left)
            if not left:
                break
    return [{name: share.column(name) for name in COLUMNS} for share in shares]


def _in_threads(
    ring: xt.Line, beams: list[xt.Particles], settings: Settings, context: Any, progress: bool
) -> list[Columns]:
    """Xsuite ships only a serial kernel, but that releases the interpreter while it runs."""
    shares = [_Share(ring.copy(), beam, context or xo.ContextCpu()) for beam in beams]
    with tqdm(total=_turns(settings), desc="Spill", unit="turn", disable=not progress) as bar:

        def report(turns: int, left: int) -> None:
            bar.set_postfix(left=left, refresh=False)
            bar.update(turns)

        return _run(shares, settings, report)


def _in_executor(
    ring: xt.Line, beams: list[xt.Particles], settings: Settings, executor: Executor, progress: bool
) -> list[Columns]:
    job = pickling.dumps((ring, dict(settings)))
    futures = [executor.submit(_in_worker, job, pickling.dumps(beam)) for beam in beams]
    try:
        done = as_completed(futures)
        for future in tqdm(done, "Spill", len(futures), unit="share", disable=not progress):
            future.result()  # the first failure ends the rest
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def _in_worker(job: bytes, beam: bytes) -> Columns:
    ring, settings = pickle.loads(job)
    share = _Share(ring.copy(), pickle.loads(beam), xo.ContextCpu())
    return _run([share], settings, lambda turns, left: None)[0]


def _turns(settings: Settings) -> int:
    return len(next(iter(settings.values())))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
