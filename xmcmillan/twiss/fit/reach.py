"""How far out something happens: a resonance is met, or the motion stops being regular.

On a saddle the phase advance of k turns is a whole number of circles. So the first saddles lie
where that advance, less those circles, first changes its sign.
"""

from collections.abc import Callable
from math import gcd
from typing import NamedTuple

import numpy as np

from ...algebra.linear import off_integer, resonance_distance
from ..invariant.level_curves import angle, direction, full_circle
from ..separatrix.last_curve import is_low_order

Orbits = Callable[[np.ndarray, int], np.ndarray]  # from (2, n) and turns to (2, turns + 1, n)
LONGEST_PERIOD = 6
_OCTAVES, _STEP = 22, 2**0.25  # below the largest amplitude, and between amplitudes
_ANGLES = 0.1 + full_circle(7)  # even in a sector of each period. Every other amplitude shifts them
_SHIFT = np.pi / 7 / 3.5  # [rad]: half their step, in a sector of a third or a fourth
_AT_ONCE, _OPEN = 4, 5  # amplitudes: in a batch, and past the saddles before the scan may end
_LINEAR = 0.05  # of the distance from a resonance: a smaller nonlinearity meets none
_SMEAR = 4.0  # the change of amplitude within a few turns that no regular orbit has


class Crossing(NamedTuple):
    """Where the tune meets the resonance p / period. Amplitudes are in sqrt(m)."""

    saddles: float
    period: int


def periods(tune: float) -> list[int]:
    """Of the resonances whose saddles count as a separatrix at this tune."""
    every = range(1, LONGEST_PERIOD + 1)
    return [k for k in every if gcd(round(k * tune), k) == 1 and is_low_order(k, tune)]


class AmplitudeScan:
    """A few turns at amplitudes up to the `largest`, or until the particles fly off.

    Attributes
    ----------
    regular
        The amplitude [sqrt(m)] at which the first one does, or else the last.
    crossings
        From the innermost.
    """

    def __init__(self, orbits: Orbits, tune: float, largest: float) -> None:
        first, turns = _first_nonlinear(orbits, tune, largest), max(periods(tune))
        radii = largest * _STEP ** np.arange(round(np.log(first / largest) / np.log(_STEP)), 1)
        radii = np.r_[[1e-3 * first] * 2, radii]
        theta = _ANGLES + _SHIFT * (np.arange(len(radii)) % 2)[:, None]
        starts, paths = radii[:, None] * direction(theta), np.zeros((2, turns + 1, 0, len(_ANGLES)))
        while (done := paths.shape[2]) < len(radii) and not _is_settled(paths, tune):
            more = orbits(starts[:, done : done + _AT_ONCE].reshape(2, -1), turns)
            paths = np.concatenate([paths, more.reshape(2, turns + 1, -1, len(_ANGLES))], axis=2)
        radii = radii[:done]
        self.regular = float(np.fmin(_first(radii, _is_tame(paths).mean(axis=1) < 1), radii[-1]))
        found = (_crossing(radii, paths[:, : k + 1], tune, k) for k in periods(tune))
        self.crossings = sorted(crossing for crossing in found if crossing.saddles <= self.regular)


def _first_nonlinear(orbits: Orbits, tune: float, largest: float) -> float:
    radii = largest * 2.0 ** np.arange(-_OCTAVES, 1)
    starts = radii[:, None] * direction(_ANGLES[:2])[:, None]
    after = orbits(starts.reshape(2, -1), 1)[:, 1].reshape(starts.shape) / radii[:, None]
    nearest = min(abs(resonance_distance(tune, period)) for period in periods(tune))
    is_linear = np.hypot(*after - after[:, :1]).max(axis=1) < _LINEAR * 2 * np.pi * nearest
    return float(np.fmin(_first(radii, ~is_linear), largest)) / 2


def _is_tame(paths: np.ndarray) -> np.ndarray:
    size = np.hypot(*paths)
    return size.max(axis=0) < _SMEAR * size.min(axis=0)


def _is_settled(paths: np.ndarray, tune: float) -> bool:
    """Whether most particles fly off, or a resonance has long been met and stays open."""
    if (_is_tame(paths).mean(axis=1) < 0.5).any():
        return True
    shares = (np.mean(_way(paths[:, : k + 1], tune, k) > 1, axis=1) for k in periods(tune))
    # A resonance alone takes up to half of the phases across. More is the detuning's work.
    return any(np.count_nonzero(share) > _OPEN and share.max() < 0.5 for share in shares)


def _way(paths: np.ndarray, tune: float, period: int) -> np.ndarray:
    """Of orbits (2, period + 1, radius, angle): 0 at the centre's tune, and 1 on the resonance."""
    steps = np.diff(angle(paths), axis=0) / (2 * np.pi)
    shifts = off_integer(steps - tune).mean(axis=0)
    # The first two amplitudes show what the other mode's beating adds in so few turns.
    shifts -= shifts[np.arange(len(shifts)) % 2]
    return np.where(_is_tame(paths), -shifts / resonance_distance(tune, period), np.nan)


def _crossing(radii: np.ndarray, paths: np.ndarray, tune: float, period: int) -> Crossing:
    """Its saddles are NaN if there is none."""
    is_across = np.asarray((_way(paths, tune, period) > 1).any(axis=1))
    return Crossing(_first(radii, is_across), period)


def _first(radii: np.ndarray, holds: np.ndarray) -> float:
    return float(radii[holds.argmax()]) if holds.any() else np.nan
