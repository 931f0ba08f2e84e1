"""One plane of a ring in normalised coordinates, and its turn: by the Taylor map, or tracked.

A point is one complex number, h = u - i v = sqrt(2 J) exp(i phi), whose phase grows with time.
"""

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ...algebra.linear import PLANES
from ...ring.at_rest import AtRest
from ...ring.ring import Ring
from ...twiss.result import NonlinearTwiss
from ...twiss.separatrix.branches import Step

MAP_TOLERANCE = 1e-8  # the map serves where one turn is this close to the line's, against |h|


def normalised(nt: NonlinearTwiss, x: ArrayLike, px: ArrayLike) -> np.ndarray:
    """h [sqrt(m)] of points in physical coordinates."""
    x, px = np.asarray(x) - nt.closed_orbit[0], np.asarray(px) - nt.closed_orbit[1]
    return (x - 1j * (nt.alpha * x + nt.beta * px)) / np.sqrt(nt.beta)


def physical(nt: NonlinearTwiss, h: np.ndarray) -> np.ndarray:
    """(x [m], px), shape (2, ...)."""
    return _physical(h, nt.beta, nt.alpha, nt.closed_orbit)


def _physical(h: np.ndarray, beta: float, alpha: float, orbit: np.ndarray) -> np.ndarray:
    x, px = h.real * beta**0.5, -(h.imag + alpha * h.real) / beta**0.5
    return np.array([x + orbit[0], px + orbit[1]])


def complex_coefficients(nt: NonlinearTwiss) -> np.ndarray:
    """The one-turn map of h: ``[i, j]`` multiplies (x - x_co)^i (px - px_co)^j."""
    x, px = nt.map.coefficients
    coefficients = (x - 1j * (nt.alpha * x + nt.beta * px)) / np.sqrt(nt.beta)
    coefficients[0, 0] = 0
    return coefficients


class PlaneTurn:
    """One turn from `nt.at`, on the ring at rest.

    As in the map, every turn starts with the other plane on the closed orbit.
    """

    def __init__(self, line: xt.Line, nt: NonlinearTwiss) -> None:
        self._nt, self._optics, self._rows = nt, (nt.beta, nt.alpha), PLANES[nt.plane]
        self._coefficients = complex_coefficients(nt)
        self._ring, guess = AtRest(Ring(line, nt.at, threads=1)), np.zeros(4)
        guess[self._rows] = nt.closed_orbit
        found = self._ring.optics(nt.delta0, guess)
        self._orbit = guess if found is None else found.orbit

    def by_line(self, h: np.ndarray) -> np.ndarray:
        """NaN where tracking breaks down, or passes 1 m or 1 rad."""
        points = np.repeat(self._orbit[:, None], len(h), axis=1)
        points[self._rows] = _physical(h, *self._optics, self._nt.closed_orbit)
        image = self._ring.turn(np.nan_to_num(points), self._nt.delta0)
        image[:, ~(np.abs([*image, *points]) < 1).all(axis=0)] = np.nan
        return normalised(self._nt, *image[self._rows])

    def by_map(self, h: np.ndarray) -> np.ndarray:
        # Without the closed orbit, whose rounding would swamp the slow motion near a resonance.
        offsets = _physical(h, *self._optics, np.zeros(2))
        x, px = offsets[..., None] ** np.arange(len(self._coefficients))
        return ((x @ self._coefficients) * px).sum(axis=-1)

    def within(self, radius: float) -> Step:
        """The fastest sound way to take a turn, from a comparison of the two out to `radius`."""
        radii = radius * 0.7 ** np.arange(10, -1, -1)
        h = (radii[:, None] * np.exp(2j * np.pi * (np.arange(5) + 0.3) / 5)).ravel()
        with np.errstate(invalid="ignore"):
            miss = np.abs(self.by_map(h) - self.by_line(h)) / np.abs(h)
        agree = np.logical_and.accumulate(
            (miss < MAP_TOLERANCE).reshape(len(radii), -1).all(axis=1)
        )
        reach = radii[agree].max(initial=radii[0] / 10)
        return lambda h: self.by_map(h) if np.abs(h).max() <= reach else self.by_line(h)
