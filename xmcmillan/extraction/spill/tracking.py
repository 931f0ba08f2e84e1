"""Tracking a beam along a ramp, on any context."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from tqdm.auto import tqdm

from .ramp import Ramp

COLUMNS = ("particle_id", "state", "at_turn", "at_element", "x", "px", "y", "py", "zeta", "delta")
BLOCK = 50  # turns between looks at the progress
SMALLEST_SHARE = 1000  # with fewer particles, a thread mostly waits for the interpreter


class _Share:
    """Some of the particles, with a line of their own, so that threads have nothing in common."""

    def __init__(self, ring: xt.Line, beam: xt.Particles, context: Any) -> None:
        self.context, self.line = context, ring.copy()
        self.line.build_tracker(_context=context)
        self.particles = beam.copy(_context=context)

    def advance(self, knob: str, values: np.ndarray) -> int:
        """Track one turn for each value, and return how many particles still circulate."""
        for value, turns in groupby(values.tolist()):
            self.line[knob] = value
            self.line.track(self.particles, num_turns=len(list(turns)))
        return int(np.sum(self.column("state") > 0))

    def column(self, name: str) -> np.ndarray:
        return np.array(self.context.nparray_from_context_array(getattr(self.particles, name)))


def track_ramp(
    ring: xt.Line, beam: xt.Particles, ramp: Ramp, context: Any, threads: int | None, progress: bool
) -> dict[str, np.ndarray]:
    """The final state of each particle, by id."""
    total = len(beam.x)
    if context is not None:
        shares = [_Share(ring, beam, context)]
    else:
        # Xsuite ships only a serial kernel, but that releases the interpreter while it runs.
        threads = min(threads or min(_cores(), max(total // SMALLEST_SHARE, 1)), total)
        owner = np.arange(total) % threads
        shares = [_Share(ring, beam.filter(owner == i), xo.ContextCpu()) for i in range(threads)]

    bar = tqdm(total=ramp.turns, desc="Spill", unit="turn", disable=not progress)
    with bar, ThreadPoolExecutor(len(shares)) as pool:
        for start in range(0, ramp.turns, BLOCK):
            values = ramp.values[start : start + BLOCK]
            # The first share stays in this thread, to which a GPU context may be bound.
            others = [pool.submit(share.advance, ramp.knob, values) for share in shares[1:]]
            left = shares[0].advance(ramp.knob, values) + sum(job.result() for job in others)
            bar.set_postfix(left=left, refresh=False)
            bar.update(len(values) if left else ramp.turns - start)
            if not left:
                break
    final = {name: np.concatenate([share.column(name) for share in shares]) for name in COLUMNS}
    order = np.argsort(final["particle_id"], kind="stable")
    return {name: column[order] for name, column in final.items()}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
