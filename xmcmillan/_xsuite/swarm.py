"""Particles as plain arrays, and a line's kernel called on them directly.

`line.track` takes a tenth of a millisecond before it tracks anything, cannot be called from two
threads, and cannot pass some of the particles on to another line.
"""

import copy
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xtrack as xt
from numpy.lib.stride_tricks import as_strided

from . import private_names
from .lines import own_context

_NAMES = [name for _, name in xt.Particles.per_particle_vars]
_WIDE = sum(not name.startswith("_rng") for name in _NAMES)
_WHOLE = {name for kind, name in xt.Particles.per_particle_vars if kind._dtype.kind != "f"}
_ROW = {name: row for row, name in enumerate(_NAMES)}
_XY = [_ROW[name] for name in ("x", "px", "y", "py")]
_SLOT = _ROW["parent_particle_id"]  # no kernel reads it, so it can note where a particle stood
BLOCK = 1024  # particles in a kernel at once, which suits the cache


class Swarm:
    """Every field of some particles, one row of 64-bit words each. Indexing picks particles."""

    def __init__(self, words: np.ndarray) -> None:
        self.words = words

    @classmethod
    def of(cls, particles: xt.Particles) -> "Swarm":
        """In the order of their ids, without empty slots."""
        held = particles.copy(_context=own_context())
        rows = (np.asarray(getattr(held, name)) for name in _NAMES)
        swarm = cls(np.array([r.view(np.int64) if r.itemsize == 8 else r for r in rows]))
        swarm = swarm[swarm["state"] > xt.particles.LAST_INVALID_STATE]
        return swarm[np.argsort(swarm["particle_id"], kind="stable")]

    @classmethod
    def joined(cls, swarms: Sequence["Swarm"]) -> "Swarm":
        return cls(np.hstack([swarm.words for swarm in swarms]))

    def __len__(self) -> int:
        return self.words.shape[1]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.words[_ROW[key]].view(np.int64 if key in _WHOLE else float)
        if isinstance(key, slice):
            return Swarm(self.words[:, key])
        if not self.words.flags.c_contiguous:  # `take` would first copy them all
            return Swarm(np.ascontiguousarray(self.words[:, key]))
        return Swarm(self.words.take(np.flatnonzero(key) if key.dtype == bool else key, axis=1))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, str):
            self[key][:] = value
        else:
            self.words[:, key] = value.words

    @property
    def points(self) -> np.ndarray:
        """(x, px, y, py), shape (4, n); a copy."""
        return self.words[_XY].view(float)

    @points.setter
    def points(self, points: np.ndarray) -> None:
        self.words.view(float)[_XY] = points

    def copy(self) -> "Swarm":
        return Swarm(self.words.copy())

    def at(self, points: np.ndarray, delta: Any) -> "Swarm":
        """Particles like the first of these, at (x, px, y, py) and delta."""
        new = self[np.zeros(points.shape[1], int)]
        new.points, new["particle_id"] = points, np.arange(len(new))
        new.set_delta(delta)
        return new

    def set_delta(self, delta: Any) -> None:
        beta0 = self["beta0"]
        excess = delta * (2 + delta)
        energy = np.sqrt(1 + excess * beta0**2)
        self["delta"], self["pzeta"] = delta, excess / (1 + energy)
        self["rpp"], self["rvv"] = 1 / (1 + delta), (1 + delta) / energy

    def unseed(self) -> None:
        self.words[_WIDE:] = 0

    def seed(self, seed: int) -> None:
        """Give each its own random numbers, unless it has them: a noisy element hangs without."""
        fresh = np.random.default_rng(seed).integers(2**8, 2**32, (len(self), 4)).T
        self.words[_WIDE:] = np.where(self.words[_WIDE:].any(axis=0), self.words[_WIDE:], fresh)


class _Scratch:
    """The `xt.Particles` that one thread lends to a kernel."""

    @private_names()
    def __init__(self, mass0: float, q0: float, size: int = BLOCK) -> None:
        self.particles = xt.Particles(_context=own_context(), x=np.zeros(size), mass0=mass0, q0=q0)
        struct = self.particles._xobject
        self.address = struct._buffer.buffer.ctypes.data + struct._offset
        self.wide, self.narrow = _rows(struct, _NAMES[:_WIDE]), _rows(struct, _NAMES[_WIDE:])
        self.wide = self.wide.view(np.int64)

        def scalars(first: str, dtype: type) -> np.ndarray:
            offset = struct._offset + getattr(type(struct), first).offset
            return np.frombuffer(struct._buffer.buffer, dtype, 2, offset)

        self.counts = scalars("_num_active_particles", np.int64)  # and the lost
        self.clock = scalars("t_sim", float)  # and time_s
        self._slots = np.arange(size)

    def load(self, words: np.ndarray) -> None:
        n = words.shape[1]
        self.wide[:, :n], self.narrow[:, :n], self.counts[:] = words[:_WIDE], words[_WIDE:], (n, 0)
        self.wide[_SLOT, :n] = self._slots[:n]

    def unload(self, words: np.ndarray) -> None:
        n, slots = words.shape[1], self.wide[_SLOT]
        words[:_WIDE], words[_WIDE:] = self.wide[:, :n], self.narrow[:, :n]
        if self.counts[0] != n:  # the lost have changed places
            moved = np.flatnonzero(slots[:n] != self._slots[:n])
            words[:, slots[moved]] = words[:, moved]


def _rows(struct: Any, names: list[str]) -> np.ndarray:
    """Arrays that lie evenly spaced in memory, as the rows of one."""
    arrays = [getattr(struct, name).to_nplike() for name in names]
    (spacing,) = set(np.diff([array.ctypes.data for array in arrays]).tolist())
    return as_strided(arrays[0], (len(names), len(arrays[0])), (spacing, arrays[0].itemsize))


class Kernel:
    """A line's own kernel. It takes collective elements for drifts, and follows the knobs."""

    @private_names()
    def __init__(self, line: xt.Line) -> None:
        if line.tracker is None:
            records = xt.new_io_buffer(capacity=64, _context=own_context())
            line.build_tracker(_context=own_context(), io_buffer=records)
        tracker = line.tracker
        kernel, data = tracker.get_track_kernel_and_data_for_present_config()
        self._function, self._ffi = kernel.function, kernel.ffi_interface
        self._types = [self._ffi.typeof(a.atype._c_type) for a in kernel.description.args[1:3]]
        self._line, self._offset = line, data._element_ref_data._offset
        self.size, self.length = tracker.num_elements, data.line_length
        self._ends = not tracker.skip_end_turn_actions, tracker.reset_s_at_end_turn
        self._records = self._ffi.cast("int8_t*", tracker.io_buffer.buffer.ctypes.data)
        self._use(data._buffer.buffer)

    def _use(self, memory: np.ndarray) -> None:
        self._memory, self._base = memory, self._ffi.cast("int8_t*", memory.ctypes.data)
        self._elements = self._ffi.cast(self._types[0], self._base + self._offset)

    def frozen(self) -> "Kernel":
        """Of the elements as they are now, whatever the knobs do later."""
        twin = copy.copy(self)
        twin._use(self._memory.copy())
        return twin

    def run(
        self,
        scratch: _Scratch,
        before: np.ndarray,
        after: np.ndarray,
        span: range | None,
        flags: int,
        turns: int,
    ) -> None:
        """Words of at most `BLOCK` living particles, through some elements or whole turns."""
        base = self._base
        scratch.load(before)
        ends, first, count = (
            (False, span.start, len(span)) if span else (self._ends[0], 0, self.size)
        )
        particles = self._ffi.cast(self._types[1], scratch.address)
        self._function(
            *(base, self._elements, particles, turns, first, count, ends, self._ends[1], 0),
            *(self.size, self.length, base, 0, base, -1, self._records, flags),
        )
        scratch.unload(after)


class LineTracker:
    """`line.track` itself: for collective elements, energy programs and other contexts."""

    def __init__(self, line: xt.Line, context: Any = None) -> None:
        if context is not None:
            line = line.copy(_context=context)
            line.build_tracker(_context=context)
        self.line, self._context = line, context
        self._scratch: _Scratch | None = None

    @private_names()
    def turn(self, swarm: Swarm, time: float | None) -> Swarm:
        """Without a `time` [s], the clock runs on from the last turn."""
        if self._scratch is None or self._scratch.wide.shape[1] < len(swarm):
            reference = self.line.particle_ref
            self._scratch = _Scratch(reference.mass0, reference.q0, len(swarm))
        scratch, out = self._scratch, Swarm(np.empty_like(swarm.words))
        scratch.wide[_ROW["state"]] = xt.particles.LAST_INVALID_STATE
        scratch.load(swarm.words)
        if time is not None:
            scratch.particles.time_s = time
        if self._context is None:
            self.line.track(scratch.particles)
        else:
            there = scratch.particles.copy(_context=self._context)
            self.line.track(there)
            for name, row in zip(_NAMES, [*scratch.wide, *scratch.narrow], strict=True):
                values = self._context.nparray_from_context_array(getattr(there, name))
                row[:] = np.asarray(values).view(row.dtype)
        scratch.counts[0] = -1  # any may have changed places
        scratch.unload(out.words)
        return out


def _flags(*names: str) -> int:
    return int(xt.track_flags.TrackFlags(**dict.fromkeys(names, True)).get_flags_register())


NO_RF = _flags("XS_FLAG_KILL_CAVITY_KICK")
NO_APERTURES = _flags("XS_FLAG_IGNORE_LOCAL_APERTURE")  # the global limit still acts


class Crew:
    """Threads that share the particles. A kernel releases the interpreter while it runs."""

    def __init__(self, particles: xt.Particles, threads: int | None = None) -> None:
        """`particles` give the reference mass and charge."""
        self._scratch = [_Scratch(particles.mass0, particles.q0) for _ in range(threads or cores())]
        self._pool = ThreadPoolExecutor(len(self._scratch))

    def set_clock(self, time: float, period: float) -> None:
        for scratch in self._scratch:
            scratch.clock[:] = period, time

    def track(
        self,
        kernel: Kernel,
        swarm: Swarm,
        span: range | None = None,
        flags: int = 0,
        out: Swarm | None = None,
        least: int = 1,
        turns: int = 1,
    ) -> Swarm:
        """Living particles after whole turns, or `span`. A thread takes at `least` so many."""
        n, out = len(swarm), Swarm(np.empty_like(swarm.words)) if out is None else out
        threads = max(min(len(self._scratch), n // least), 1)
        # Several blocks each where particles are slow: those that are lost early take no time.
        width = min(-(-n // (threads * (4 if least == 1 else 1))), BLOCK) or 1
        blocks = iter(range(0, n, width))

        def work(scratch: _Scratch) -> None:
            for i in blocks:
                part = slice(i, i + width)
                kernel.run(scratch, swarm.words[:, part], out.words[:, part], span, flags, turns)

        self._share(work, threads)
        return out

    def _share(self, work: Callable[[_Scratch], None], threads: int) -> None:
        others = [self._pool.submit(work, scratch) for scratch in self._scratch[1:threads]]
        work(self._scratch[0])
        for job in others:
            job.result()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
