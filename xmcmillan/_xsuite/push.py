"""The one way to push particles: a `Beam` along a `Route`.

`line.track` takes a tenth of a millisecond before it tracks anything, cannot be called from two
threads, and cannot pass some of the particles on to another line. So most routes call xtrack's
kernels directly: those of a line (`trackers.py`), or of single elements (`direct.py`).
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from .beam import Beam, Scalars, Slots

BLOCK = 1024  # particles in a kernel at once, which suits the cache
_HELD = 32  # blocks that stay in their slots over several turns
_MOST_SIZES, _LARGEST = 32, 20_000  # of spare slots, which take milliseconds to make
_spare: dict[int, list[Slots]] = {}


class Route(NamedTuple):
    """Some elements, or whole turns."""

    run: Callable[[Slots], object]
    in_python: bool = False  # it sees the particles' arrays: so all at once, and no empty slots


class Threads:
    """They share the particles. A kernel releases the interpreter while it runs."""

    def __init__(self, count: int | None = None) -> None:
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        self.count = count or (len(cores) if cores else os.cpu_count() or 1)
        self._pool = ThreadPoolExecutor(self.count)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Threads, (1,)  # a worker is given its share already

    def run(self, work: Callable[[], None], count: int) -> None:
        others = [self._pool.submit(work) for _ in range(count - 1)]
        work()
        for job in others:
            job.result()


def push(route: Route, beam: Beam, threads: Threads | None = None, least: int = 1) -> Beam:
    """Living particles after the route, in the same order. A thread takes at `least` so many."""
    n, after = len(beam), np.empty_like(beam.words)
    count = 1 if threads is None or route.in_python else max(min(threads.count, n // least), 1)
    # Several blocks each where particles are slow: those that are lost early take no time.
    blocks = count * (4 if least == 1 and count > 1 else 1)
    width = (n if route.in_python else min(-(-n // blocks), BLOCK)) or 1
    job = route, beam, after, iter(range(0, n, width)), width
    if threads and count > 1:
        threads.run(partial(_push_blocks, *job), count)
    else:
        _push_blocks(*job)
    return Beam(after, beam.scalars)


def _push_blocks(
    route: Route, beam: Beam, after: np.ndarray, starts: Iterator[int], width: int
) -> None:
    size = width if route.in_python else BLOCK
    slots = _borrow(size)
    for i in starts:
        slots.load(beam.words[:, i : i + width], beam.scalars)
        route.run(slots)
        slots.unload(after[:, i : i + width])
    if size <= _LARGEST:
        _spare.setdefault(size, []).append(slots)


def push_turns(
    route: Route,
    beam: Beam,
    turns: int,
    prepare: Callable[[int], object],
    threads: Threads,
    least: int,
) -> Beam:
    """Like `push`, for a kernel's whole turn again and again, with a call before each.

    The particles stay in their slots meanwhile. Of a large beam, one part goes after the other.
    """
    n, after = len(beam), np.empty_like(beam.words)
    shares = max(min(threads.count, n // least), 1)
    width = min(-(-n // shares), BLOCK) or 1
    for first in range(0, n, _HELD * width):
        starts, scalars = range(first, min(first + _HELD * width, n), width), beam.scalars
        held = busy = [_borrow(BLOCK) for _ in starts]
        for i, slots in zip(starts, held, strict=True):
            slots.load(beam.words[:, i : i + width], scalars)
        for turn in range(turns):
            prepare(turn)
            threads.run(partial(_run_each, route, iter(busy), scalars), min(shares, len(busy)))
            scalars = scalars.after_turn()
            if not (busy := [slots for slots in busy if slots.moving]):
                break
        for i, slots in zip(starts, held, strict=True):
            slots.unload(after[:, i : i + width])
        _spare.setdefault(BLOCK, []).extend(held)
    return Beam(after, beam.scalars)


def _run_each(route: Route, blocks: Iterator[Slots], scalars: Scalars) -> None:
    for slots in blocks:
        slots.scalars = scalars
        route.run(slots)


def _borrow(size: int) -> Slots:
    try:
        return _spare[size].pop()
    except (KeyError, IndexError):
        if len(_spare) > _MOST_SIZES:
            _spare.clear()
        return Slots(size)
