"""What lies beyond a first separatrix: escape, or orbits that circle it and its islands.

A beam's own field holds the tune down in the core and fades outside. The core then has a small
separatrix of its own, and the one that bounds the motion lies far beyond.
"""

from typing import NamedTuple

import numpy as np

from ...algebra.linear import resonance_distance
from ..invariant.level_curves import angle, direction
from .orbits import Mode
from .region import THETA

WIDEST_ISLAND = 5.0  # times the saddles' amplitude, that a fit may cover
_ISLAND_PHASE = 15.0  # [rad] of slow motion, which take one round an island
_FIRST_TURNS, _MOST_TURNS = 96, 3072
_STEP, _SCATTER = 2 ** (1 / 6), 2.4  # between the starts' amplitudes, and their angles [rad]
_CIRCLED, _WELL = 1.2, 3.0  # sectors between saddles that an orbit passes; and the quickest one
_APART = 3.0  # times the first amplitude that leaves: what stays beyond is another region
_STALLING = 0.6  # an orbit's least slow speed over its largest, below which saddles are near


class Circling(NamedTuple):
    """An orbit around the centre."""

    edge: np.ndarray  # its radius [sqrt(m)] on each ray of THETA
    stalls: bool  # whether it slows down as it does next to saddles of the resonance


def held_within(mode: Mode, saddle: np.ndarray, period: int) -> float:
    """The amplitude that particles keep to from just past a saddle (2, 1); 0 if they leave."""
    turns = _ISLAND_PHASE / (2 * np.pi * abs(resonance_distance(mode.tune, period)))
    if turns > _MOST_TURNS:  # at the centre's pace, which says little of far saddles
        first, *_, last = mode.orbits(saddle / 2, period)[..., 0].T
        turns = min(turns, _ISLAND_PHASE * period * np.hypot(*first) / np.hypot(*last - first))
    # Next to the resonance they start further out, where the motion is quicker.
    w = saddle * [1.05, 1.1] * max(1, turns / _MOST_TURNS)
    starts = mode.start_of(mode.frame.physical(w))
    extent = _extent(mode, starts, int(min(turns, _MOST_TURNS)))
    # Arms that turn back far out can hold a particle for a while, and then lose it.
    is_wide = extent > WIDEST_ISLAND * np.hypot(*saddle)[0]
    return _extent(mode, starts, _MOST_TURNS) if is_wide else extent


def _extent(mode: Mode, starts: np.ndarray, turns: int) -> float:
    path = mode.follow(starts, turns, mode.largest)
    return float(np.nan_to_num(np.hypot(*mode.both(path)[0]).max()))


def circling(mode: Mode, seeds: np.ndarray, period: int) -> list[Circling]:
    """Of these points (2, n) and a ladder of amplitudes beyond them; from the innermost."""
    first = np.hypot(*seeds).min()
    rungs = np.arange(1, np.log(mode.largest / first) / np.log(_STEP))
    w = np.c_[seeds, first * _STEP**rungs * direction(_SCATTER * rungs)]
    turns = _FIRST_TURNS
    while True:
        paths = mode.orbits_and_gain(w, turns, mode.largest)[:2]
        sizes, stays = np.hypot(*w), np.isfinite(paths).all(axis=(0, 1))
        paths = paths[..., stays & (sizes < _APART * sizes[~stays].min(initial=np.inf))]
        phases = np.unwrap(angle(paths[:, ::period]), axis=0)
        sectors = np.ptp(phases, axis=0) * period / (2 * np.pi)
        if not len(sectors) or sectors.max() > _WELL or turns >= _MOST_TURNS:
            break
        w, turns = paths[:, 0], 2 * turns
    found = (_described(paths[..., i], phases[:, i]) for i in np.flatnonzero(sectors > _CIRCLED))
    return sorted(found, key=lambda orbit: np.mean(orbit.edge**2))


def _described(path: np.ndarray, phases: np.ndarray) -> Circling:
    slow, quick = np.quantile(np.diff(phases) * np.sign(phases[-1] - phases[0]), [0.1, 0.9])
    edge = np.interp(THETA, angle(path), np.hypot(*path), period=2 * np.pi)
    return Circling(edge, bool(slow < _STALLING * quick))
