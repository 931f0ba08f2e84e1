"""Turns of a ring in normalised coordinates: by its Taylor map where that reaches, else tracked.

A point is one complex number, h = u - i v = sqrt(2 J) exp(i phi), whose phase grows with time.
"""

from collections.abc import Callable

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ..._progress import progress
from ..._xsuite import lines
from ...algebra.linear import PLANES
from ...algebra.orbits import by_differences, periodic_orbit
from ...expansion.probes import COORDINATES
from ...twiss.result import NonlinearTwiss

Step = Callable[[np.ndarray], np.ndarray]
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


class Turns:
    """One turn from `nt.at`, through a copy of the line with its RF and apertures off.

    As in the map, every turn starts with the other plane on the closed orbit.
    """

    def __init__(self, line: xt.Line, nt: NonlinearTwiss) -> None:
        self._nt, self._optics = nt, (nt.beta, nt.alpha)
        self._coefficients = complex_coefficients(nt)
        elements, parents = lines.placed_elements(line)
        start = 0 if nt.at is None else lines.unique_names(line).index(nt.at) % len(elements)
        self._line = lines.private_line([*elements[start:], *elements[:start]], parents)
        self._line.tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
        self._reference = lines.reference_of(line, nt.delta0)
        self._rows = PLANES[nt.plane]
        self._spare: dict[int, xt.Particles] = {}  # new ones cost more than a turn of a few
        self._orbit = self._closed_orbit()

    def _track(self, points: np.ndarray) -> np.ndarray:
        count = points.shape[1]
        particles = self._spare.pop(count, None)
        if particles is None:
            particles = lines.blank_particles(self._reference, count)
        delta = particles.delta.copy()
        particles.zeta[:], particles.at_turn[:] = 0, 0
        for name, values in zip(COORDINATES, points, strict=True):
            getattr(particles, name)[:] = np.nan_to_num(values)
        self._line.track(particles)
        if (particles.state > 0).all() and (particles.delta == delta).all():
            self._spare[count] = particles
        image = np.array([getattr(particles, name) for name in COORDINATES])
        sound = (particles.state > 0) & (np.abs([*image, *points]) < 1).all(axis=0)
        return np.where(sound, image, np.nan)[:, np.argsort(particles.particle_id)]

    def _closed_orbit(self) -> np.ndarray:
        """In both planes."""
        guess = np.zeros((1, 4))
        guess[0, self._rows] = self._nt.closed_orbit
        linearise = by_differences(lambda points: self._track(points.T).T, 1e-7)
        found = periodic_orbit(linearise, guess, tolerance=1e-11, noise=1e-13)
        return (guess if found is None else found.points)[0]

    def by_line(self, h: np.ndarray) -> np.ndarray:
        """NaN where tracking breaks down, or passes 1 m or 1 rad."""
        points = np.repeat(self._orbit[:, None], len(h), axis=1)
        points[self._rows] = _physical(h, *self._optics, self._nt.closed_orbit)
        return normalised(self._nt, *self._track(points)[self._rows])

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


def repeated(step: Step, h: np.ndarray, turns: int) -> np.ndarray:
    """The points and their images, shape (turns + 1, points)."""
    history = [h]
    for _ in progress(range(turns), "Tracking") if turns >= 100 else range(turns):
        history.append(step(history[-1]))
    return np.array(history)
