"""The region of the normalised plane that a fit covers, and the particles tracked in it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import qmc

from ...algebra.normalised import CORE
from ..invariant.level_curves import LevelCurves, angle, direction, full_circle
from .least_squares import Pairs
from .orbits import Mode, window

FULL, NONE = 1.1, 1.4  # times the edge: up to where points count fully, and from where not at all
_FILLED = 1.3  # times the edge, by particles
_FARTHEST = 3.0  # times the region, that a point may land and still count
_LEAK = 0.1  # of the region's size: the other mode's amplitude at which a point counts half
THETA = full_circle(360)


@cache
def _pattern() -> np.ndarray:
    """Even in the angle, and denser at the centre and the rim, as Chebyshev's points are."""
    t, phase = qmc.Halton(2, scramble=False).random(2**13)[1:].T
    return np.array([np.sin(np.pi / 2 * t), 2 * np.pi * phase])


@dataclass(frozen=True, eq=False)
class Region:
    """All up to a little past an `edge`, which is a radius [sqrt(m)] on each ray of `THETA`."""

    edge: np.ndarray

    @classmethod
    def disc(cls, radius: float) -> "Region":
        return cls(np.full(len(THETA), radius))

    @property
    def size(self) -> float:
        return _FILLED * float(self.edge.max())

    def _edge_at(self, theta: np.ndarray) -> np.ndarray:
        return np.interp(theta, THETA, self.edge, period=2 * np.pi)

    def points(self, count: int, skip: int = 0) -> np.ndarray:
        share, theta = _pattern()[:, skip : skip + count]
        return _FILLED * share * self._edge_at(theta) * direction(theta)

    def is_beyond(self, w: np.ndarray) -> np.ndarray:
        return np.hypot(*w) > self._edge_at(angle(w))

    def weight(self, w: np.ndarray) -> np.ndarray:
        """It fades, so that a fit stays smooth in a knob that moves points across the rim."""
        depth = (NONE - np.hypot(*w) / self._edge_at(angle(w))) / (NONE - FULL)
        return np.sin(np.pi / 2 * np.nan_to_num(depth).clip(0, 1)) ** 2


def within(curves: LevelCurves, count: int) -> np.ndarray:
    """Points (2, count) up to just past the last closed curve."""
    edge = curves.rays(THETA).radius(curves.last_level)
    return Region(edge * FULL / _FILLED).points(count)


class Samples:
    """Tracked orbits, which are kept as the region changes."""

    def __init__(self, mode: Mode, turns: int) -> None:
        self.mode, self.turns, self._orbits = mode, turns, np.zeros((3, turns + 1, 0))

    def fill(self, region: Region, count: int) -> None:
        """Track more, so that this many start in the region."""
        known = self._orbits[:2, 0]
        inside = region.weight(known) > 0
        # Those of a smaller region say nothing of this one's rim, where a third of the pattern is.
        useful = min(int(inside.sum()), 5 * int(np.sum(inside & region.is_beyond(known / FULL))))
        if (missing := count - useful) > 0:
            starts = region.points(missing, skip=self._orbits.shape[2])
            more = self.mode.orbits_and_gain(starts, self.turns, 1.5 * region.size)
            self._orbits = np.dstack([self._orbits, more])

    def pairs(self, region: Region, without_core: bool = False) -> Pairs:
        """In units of the region's size."""
        before, after = self._orbits[:2, :-1], self._orbits[:2, 1:]
        weight = np.minimum(region.weight(before), region.weight(after / _FARTHEST))
        weight *= np.sqrt(window(self.turns))[:, None]
        # A particle that has passed much action to the other mode is no longer on its own curve.
        gain = np.maximum.accumulate(np.abs(self._orbits[2]))[1:]
        much = (_LEAK * region.size) ** 2 / 2 + self.mode.other_action / 2
        weight *= np.nan_to_num(1 / (1 + (gain / much) ** 2))
        if without_core:  # which keeps a little weight, or the polynomial would swing wildly there
            depth = np.fmin(np.hypot(*before) / (CORE * region.size), 1)
            weight *= np.minimum(1e-3 + depth**8, 1)
        # The pattern halves the radii and takes thirds of the circle, so fifths are even in both.
        held_out = np.broadcast_to(np.arange(weight.shape[1]) % 5 == 4, weight.shape)
        kept, size = weight > 0, region.size
        return Pairs(before[:, kept] / size, after[:, kept] / size, weight[kept], held_out[kept])
