"""Particles as plain arrays, and the `xt.Particles` into which they are loaded for a kernel."""

from collections.abc import Sequence
from functools import cache, lru_cache
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from numpy.lib.stride_tricks import as_strided

from . import private_names
from .lines import Reference, own_context
from .names import SCALARS

COORDINATES = ("x", "px", "y", "py")
_NAMES = [name for _, name in xt.Particles.per_particle_vars]
_WIDE = len(_NAMES) - 4  # fields of 64 bits; the rest hold the random numbers
_WHOLE = {name for kind, name in xt.Particles.per_particle_vars if kind._dtype.kind != "f"}
_ROW = {name: row for row, name in enumerate(_NAMES)}
_SLOT = _ROW["parent_particle_id"]  # no kernel reads it, so it can note where a particle stood
_EMPTY, _PAUSED = xt.particles.LAST_INVALID_STATE, -xt.synctime.COAST_STATE_RANGE_START
_FLOATS = Struct(f"{len(SCALARS)}d")


class Scalars(NamedTuple):
    """What all particles share, under xtrack's names. `t_sim` is the length of a turn [s]."""

    q0: float
    mass0: float
    t_sim: float
    time_s: float
    reference_turns: float

    def after_turn(self) -> "Scalars":
        """As xtrack advances them, for turns of one length."""
        q0, mass0, period, time, turns = self
        return Scalars(q0, mass0, period, time + period, turns + 1)


class Beam:
    """Every field of some particles, one row of 64-bit words each.

    A name picks a field, and any other index picks particles.
    """

    def __init__(self, words: np.ndarray, scalars: Scalars) -> None:
        self.words, self.scalars = words, scalars

    @classmethod
    @private_names()
    def of(cls, particles: xt.Particles) -> "Beam":
        """In the order of their ids, without empty slots."""
        beam = cls.in_slots(particles.copy(_context=own_context()), slice(None))
        beam = beam[beam["state"] > _EMPTY]
        return beam[np.argsort(beam["particle_id"], kind="stable")]

    @classmethod
    @private_names()
    def in_slots(cls, particles: xt.Particles, slots: Any) -> "Beam":
        """A copy of some particles on the CPU."""
        scalars = Scalars(*(float(getattr(particles._xobject, name)) for name in SCALARS))
        return cls(np.array([row[slots] for row in _fields(particles)]), scalars)

    def into_slots(self, particles: xt.Particles, slots: Any) -> None:
        for row, words in zip(_fields(particles), self.words, strict=True):
            row[slots] = words
        particles.reorganize()

    def to_particles(self) -> xt.Particles:
        """On Xsuite's default context."""
        particles = xt.Particles(x=np.zeros(len(self)))
        for name, value in self.scalars._asdict().items():
            setattr(particles, name, value)
        self.into_slots(particles, slice(None))
        return particles

    def to_fields(self) -> dict[str, Any]:
        """By name, for a file."""
        return {
            name: self[name] if name not in _WHOLE else self[name].tolist() for name in _NAMES
        } | self.scalars._asdict()

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Beam":
        """A field that another xtrack did not have is zero."""
        scalars = Scalars(*np.array([fields[name] for name in Scalars._fields], float).tolist())
        beam = cls(np.zeros((len(_NAMES), len(fields["x"])), np.int64), scalars)
        for name in fields.keys() & _NAMES:
            beam[name] = np.array(fields[name], beam[name].dtype)
        return beam

    @classmethod
    def joined(cls, beams: Sequence["Beam"]) -> "Beam":
        return cls(np.hstack([beam.words for beam in beams]), beams[0].scalars)

    def __len__(self) -> int:
        return self.words.shape[1]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.words[_ROW[key]].view(np.int64 if key in _WHOLE else float)
        if isinstance(key, slice):
            words = self.words[:, key]
        elif self.words.flags.c_contiguous:
            words = self.words.take(np.flatnonzero(key) if key.dtype == bool else key, axis=1)
        else:  # `take` would first copy them all
            words = np.ascontiguousarray(self.words[:, key])
        return Beam(words, self.scalars)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, str):
            self[key][:] = value
        else:
            self.words[:, key] = value.words

    @property
    def points(self) -> np.ndarray:
        """(x, px, y, py), shape (4, n); a copy."""
        return self.floats(COORDINATES)

    @points.setter
    def points(self, points: np.ndarray) -> None:
        self.words.view(float)[_rows_of(COORDINATES)] = points

    def floats(self, names: tuple[str, ...]) -> np.ndarray:
        """These fields as rows; a copy."""
        return self.words.take(_rows_of(names), axis=0).view(float)

    @property
    def paused(self) -> np.ndarray:
        """A mask of those that wait at a `SyncTime` for the next turn."""
        return is_paused(self["state"])

    @property
    def alive(self) -> np.ndarray:
        """A mask of those that still circulate."""
        return ((self["state"] > 0) | self.paused) & np.isfinite(self.points).all(axis=0)

    def copy(self) -> "Beam":
        return Beam(self.words.copy(), self.scalars)

    def at(self, points: np.ndarray, delta: Any) -> "Beam":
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


@private_names()
def _fields(particles: xt.Particles) -> list[np.ndarray]:
    """In place, as integers."""
    rows = (getattr(particles._xobject, name).to_nplike() for name in _NAMES)
    return [row.view(np.int64) if row.itemsize == 8 else row for row in rows]


@cache
def _rows_of(names: tuple[str, ...]) -> np.ndarray:
    return np.array([_ROW[name] for name in names])


def is_paused(state: np.ndarray) -> np.ndarray:
    return (state < _PAUSED) & (state > _EMPTY)


def on_axis(reference: Reference, count: int) -> Beam:
    """New particles, each with random numbers of its own."""
    return (_on_axis if count <= 2000 else _on_axis.__wrapped__)(reference, count).copy()


@lru_cache(maxsize=32)
def _on_axis(reference: Reference, count: int) -> Beam:
    species = dict(reference)
    delta = species.pop("delta")
    beam = _particle(**species).at(np.zeros((4, count)), delta)
    beam.seed(count)
    return beam


@lru_cache(maxsize=32)
def _particle(**species: float) -> Beam:
    return Beam.of(xt.Particles(_context=own_context(), delta=0.0, **species))


class Slots:
    """An `xt.Particles` with its memory open to NumPy, so that it can be filled again and again."""

    @private_names()
    def __init__(self, size: int) -> None:
        self.particles = xt.Particles(_context=own_context(), x=np.zeros(size))
        struct = self.particles._xobject
        memory = struct._buffer.buffer
        self.address, self._pointers = memory.ctypes.data + struct._offset, dict[Any, Any]()
        self._bytes = memory[struct._offset : struct._offset + struct._size]
        self._wide = _rows(struct, _NAMES[:_WIDE]).view(np.int64)
        self._narrow, self._places = _rows(struct, _NAMES[_WIDE:]), np.arange(size)

        def run(first: str, dtype: type, count: int) -> np.ndarray:
            offset = struct._offset + getattr(type(struct), first).offset
            return np.frombuffer(memory, dtype, count, offset)

        self._counts = run("_num_active_particles", np.int64, 2)  # and the lost
        self._scalars = run(SCALARS[0], float, len(SCALARS))

    def pointer(self, ffi: Any, kind: Any) -> Any:
        """To the particles, for one library's functions."""
        if kind not in self._pointers:
            self._pointers[kind] = ffi.cast(kind, self.address)
        return self._pointers[kind]

    def load(self, words: np.ndarray, scalars: Scalars, waiting: int = 0) -> None:
        """Living particles, and after them as many paused ones as are `waiting`."""
        n = words.shape[1]
        self._wide[:, :n], self._narrow[:, :n] = words[:_WIDE], words[_WIDE:]
        self._wide[_SLOT, :n] = self._places[:n]
        self.scalars, self._counts[0], self._counts[1] = scalars, n - waiting, waiting

    @property
    def scalars(self) -> Scalars:
        return Scalars(*self._scalars.tolist())

    @scalars.setter
    def scalars(self, scalars: Scalars) -> None:
        _FLOATS.pack_into(self._scalars.data, 0, *scalars)

    @property
    def moving(self) -> int:
        """How many are neither lost nor paused, after a kernel."""
        return int(self._counts[0])

    def unload(self, words: np.ndarray) -> None:
        """In the order of loading, although losses make particles change places."""
        n = words.shape[1]
        words[:_WIDE], words[_WIDE:] = self._wide[:, :n], self._narrow[:, :n]
        places, first = self._wide[_SLOT, :n], self._places[:n]
        if places.tobytes() != first.tobytes():  # the quickest way to compare a few
            moved = np.flatnonzero(places != first)
            words[:, places[moved]] = words[:, moved]

    def row(self, name: str) -> np.ndarray:
        """One of the coordinates, in place."""
        return self._wide[_ROW[name]].view(float)

    @property
    def states(self) -> np.ndarray:
        """Of full slots, in the order of loading; 0 for a particle that has turned to NaN."""
        states, is_finite = np.empty_like(self._places), np.isfinite(self.row("x") + self.row("y"))
        states[self._wide[_SLOT]] = self._wide[_ROW["state"]] * is_finite
        return states

    @private_names()
    def take(self, particles: xt.Particles) -> None:
        """Become these, which are a copy of ours on another context."""
        struct = particles._xobject
        stored = struct._buffer.to_bytearray(struct._offset, struct._size)
        self._bytes[:] = np.frombuffer(stored, np.int8)


def _rows(struct: Any, names: list[str]) -> np.ndarray:
    """Arrays that lie evenly spaced in memory, as the rows of one."""
    arrays = [getattr(struct, name).to_nplike() for name in names]
    (spacing,) = set(np.diff([array.ctypes.data for array in arrays]).tolist())
    return as_strided(arrays[0], (len(names), len(arrays[0])), (spacing, arrays[0].itemsize))
