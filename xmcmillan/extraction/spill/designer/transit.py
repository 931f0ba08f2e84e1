"""When particles cross their separatrix on a ramp, and when they reach the septum, if they do.

Each follows Kobayashi's Hamiltonian through its own crossing of the third integer:

    dh / dn = i q h + conj(h)^2,

where n counts turns, and q is 2 pi times its distance in tune. The saddles lie at |h| = |q|, and
the particle's area is that of the triangle at q = w, its `width` in the same units. So the fitted
areas fix when a slow particle leaves, and this equation only what follows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .knob_path import KnobPath, first_zero
from .sample import Sample

_LOOKS = 128  # along the ramp, for each particle's first crossing
_STEP, _MOST_STEPS = 0.3, 300  # [rad]
_RUN_UP, _RUN_UP_STEPS = (5.0, 12.0), 12  # [rad] of slow motion before the crossing
# A septum stands where the amplitude grows by about a third in three turns. The way out to there
# takes the time, so its exact place matters little.
_SEPTUM = 0.1
_GOLDEN = (np.sqrt(5) - 1) / 2


class Course(NamedTuple):
    """A ramp on an even grid of turns."""

    turns: int
    table: np.ndarray  # the gap, chromaticity, drive and intensity, shape (4, n)

    def at(self, turn: np.ndarray) -> np.ndarray:
        """Held before the start and after the end."""
        last = self.table.shape[1] - 1
        place = np.clip(turn * (last / self.turns), 0, last)
        row = np.minimum(place.astype(int), last - 1)
        before, after = self.table.take(row, axis=1), self.table.take(row + 1, axis=1)
        return before + (place - row) * (after - before)

    def gaps(self, sample: Sample, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's own gap, and the drive."""
        gap, chromaticity, drive, intensity = self.at(turn)
        delta, offset = sample.at(turn, intensity)
        return gap + chromaticity * delta - offset, drive


class Passage(NamedTuple):
    """Turns are inf where it does not happen within the ramp."""

    crossing: np.ndarray
    exit: np.ndarray

    @property
    def staying(self) -> float:
        """The share that crosses its separatrix and is not extracted."""
        return float(np.mean(np.isfinite(self.crossing) & np.isinf(self.exit)))


def passage(path: KnobPath, sample: Sample, course: Course) -> Passage:
    """At other resonances than the third integer, a particle is out once it has crossed."""
    crossing = first_crossing(path, sample, course)
    leaving = crossing.copy()
    if path.resonance.period == 3 and len(some := np.flatnonzero(np.isfinite(crossing))):
        unit = 2 * np.pi * abs(path.resonance.distance)
        leaving[some] = _follow(sample[some], course, unit, crossing[some], some)
    return Passage(crossing, np.where(leaving <= course.turns, leaving, np.inf))


def first_crossing(path: KnobPath, sample: Sample, course: Course) -> np.ndarray:
    """The turn on which each particle meets its separatrix, or inf."""

    def margin(turn: np.ndarray) -> np.ndarray:
        own, drive = course.gaps(sample, turn)
        return (np.abs(own) if path.ramps_drive else own) - drive * sample.width

    looks = np.linspace(0, course.turns, _LOOKS + 1)
    is_out = np.array([margin(turn) <= 0 for turn in looks])
    last, within = looks[is_out.argmax(axis=0)], np.linspace(-looks[1], 0, 33)
    crossing = last + first_zero(lambda i: margin(last + within[i]), within)
    return np.where(is_out.any(axis=0), np.maximum(crossing, 0), np.inf)


def _follow(
    sample: Sample, course: Course, unit: float, crossing: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """The turns of exit, or inf after a jump. A gap of 1 is `unit` [rad] a turn."""
    look = course.turns / _LOOKS
    now, before = course.gaps(sample, crossing)[0], course.gaps(sample, crossing - look)[0]
    # A sweep sets the pace where the motion itself stands still.
    sweep = np.sqrt(unit * np.abs(now - before) / look) + 4 / course.turns

    # Different run-ups from the same place in the triangle give all phases at the crossing.
    run_up, turn = np.interp(_GOLDEN * labels % 1, [0, 1], _RUN_UP), crossing.copy()
    for _ in range(_RUN_UP_STEPS):
        turn -= run_up / _RUN_UP_STEPS / np.hypot(unit * course.gaps(sample, turn)[0], sweep)
    own, drive = course.gaps(sample, turn)
    side, drive = unit * np.where(own < 0, -1, 1), np.maximum(drive, 1e-9)
    q = unit * np.abs(own)
    filled = unit * drive * sample.width / np.maximum(q, 1e-12)
    # h is kept per unit of the drive, which a sextupole ramp changes.
    h = 1j * q * np.interp(filled, *_flat_side()) / drive

    leaving, moving = np.full(len(sample), np.inf), np.arange(len(sample))
    for _ in range(_MOST_STEPS):
        step = _STEP / (np.hypot(q, sweep) + drive * np.abs(h))
        own, drive = course.gaps(sample, turn + step / 2)
        q = side * own
        h, turn = _runge_kutta(h, q, drive, step), turn + step
        size = drive * np.abs(h)
        is_out = size > np.maximum(_SEPTUM, 2 * np.abs(q))
        is_caught = q < -np.maximum(2.5 * size, 2 * sweep)
        if (done := is_out | is_caught | (turn > course.turns)).any():
            leaving[moving[is_out]] = turn[is_out]
            kept = np.flatnonzero(~done)
            sample, moving = sample[kept], moving[kept]
            h, q, drive, turn, side, sweep = (v[kept] for v in (h, q, drive, turn, side, sweep))
        if not len(moving):
            break
    # On a very slow ramp some hover on the separatrix for longer than the steps last.
    leaving[moving[q > 0]] = turn[q > 0]
    return leaving


def _runge_kutta(h: np.ndarray, q: np.ndarray, drive: np.ndarray, step: np.ndarray) -> np.ndarray:
    rotation, kick = 1j * q * step, drive * step

    def change(h: np.ndarray) -> np.ndarray:
        return rotation * h + kick * (h * h).conj()

    first = change(h)
    second = change(h + 0.5 * first)
    third = change(h + 0.5 * second)
    return h + (first + 2 * (second + third) + change(h + third)) * (1 / 6)


@cache
def _flat_side() -> tuple[np.ndarray, np.ndarray]:
    """For q = 1: the root of the share of the triangle that orbits enclose, and their least |h|."""
    least, angle = np.linspace(0, 0.5, 65), np.linspace(0, np.pi, 200)[:, None]
    level, radii = least**2 / 2 + least**3 / 3, np.linspace(0, 1, 1000)
    areas = np.mean(
        [
            np.interp(level, np.maximum.accumulate(radii**2 / 2 + c * radii**3 / 3), radii) ** 2
            for c in np.cos((angle[1:] + angle[:-1]) / 2)
        ],
        axis=0,
    )
    return np.sqrt(areas / areas[-1]), least
