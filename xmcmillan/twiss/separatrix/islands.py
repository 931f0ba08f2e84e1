"""The stable islands between the saddles of a separatrix."""

from dataclasses import dataclass

import numpy as np

from ...algebra.normalised import NormalisedMap
from ...algebra.orbits import periodic_orbit
from ...algebra.polynomial import basis_of
from ..invariant.level_curves import LevelCurves, angle, direction, rounding
from .cycles import LARGEST_ERROR, confirm_cycle


@dataclass(frozen=True, eq=False, kw_only=True)
class Islands:
    """A chain of islands. Motion is bounded on both sides of it.

    Attributes
    ----------
    centres
        (x [m], px) of the stable periodic points, shape (n, 2). Centre i follows saddle i.
    areas
        The area of each island [m rad], shape (n,); NaN where K does not close it.
    error
        Estimated relative error of the centres (against their radius) and of the areas.
    """

    centres: np.ndarray
    areas: np.ndarray
    error: float


def find_islands(curves: LevelCurves, turn: NormalisedMap, saddles: np.ndarray) -> Islands | None:
    """The islands between saddles (2, n), given in clockwise order, if the map has them too."""
    corners, count = angle(saddles), saddles.shape[1]
    arcs = np.diff(corners, append=corners[0] + 2 * np.pi)
    theta = corners[:, None] + arcs[:, None] * (np.arange(200) + 0.5) / 200
    rays = curves.rays(theta.ravel())
    if not rays.has_ridge.all():
        return None

    # A centre is the summit of the ridge between two saddles.
    height = rays.value(rays.ridge).reshape(theta.shape)
    summit = np.arange(count) * theta.shape[1] + height.argmax(axis=1)
    centres, curvature = curves.stationary_points(
        rays.ridge[summit] * direction(rays.theta[summit])
    )
    if not (curvature > 0).all():
        return None
    confirmed = confirm_cycle(turn, centres, 0, stable=True)
    if confirmed is None:
        return None

    heights = curves.value(saddles)
    shore = np.repeat(np.maximum(heights, np.roll(heights, -1)), theta.shape[1])
    inner, outer = rays.across_ridge(shore)
    areas = (rays.sector(outer) - rays.sector(inner)).reshape(theta.shape).mean(axis=1) * arcs
    # The map preserves area, so the islands' spread is error. So is K's drift on the far shore.
    depth = curves.value(centres).min() - heights.max()
    far = outer * direction(rays.theta)
    drift = np.abs(curves.value(turn.step(far)) - curves.value(far)).mean() / depth
    area_error = np.ptp(areas) / areas.mean() + drift if depth > 0 else np.nan
    if not area_error < LARGEST_ERROR:
        areas, area_error = np.full(count, np.nan), 0.0
    error = float(2 * confirmed[1] + area_error)
    return Islands(centres=turn.frame.physical(centres).T, areas=areas, error=error)


def island_tune(islands: Islands, turn: NormalisedMap, period: int) -> tuple[float, float]:
    """Small oscillations about the centres, per turn of the ring; and its relative error.

    It is that of the map's own periodic orbit, and the mean if there are two chains. NaN if the
    map has no such orbit.
    """
    centres = turn.frame.normalised(*islands.centres.T).T[: len(islands.centres) // period]
    tune, rougher = (
        np.mean([_tune_about(centre, turn, series, period) for centre in centres])
        for series in (turn.series, turn.second_opinion)
    )
    return float(tune), float(abs(rougher / tune - 1))


def _tune_about(centre: np.ndarray, turn: NormalisedMap, series: np.ndarray, period: int) -> float:
    terms, guess, size = basis_of(series, 2), [centre], np.abs(centre).max()
    jacobian = terms.jacobian(series)
    while len(guess) < period:
        guess.append(turn.step(guess[-1]))

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = np.moveaxis(terms.evaluate(jacobian, points.T), -1, 0)
        return terms.evaluate(series, points.T).T, matrices

    noise = max(1e-14 * size, rounding(series, size))
    found = periodic_orbit(linearise, np.array(guess), 1e-13 * size, noise)
    if found is None:
        return np.nan
    (a, b), (c, d) = found.matrix
    sine_squared = -b * c - (a - d) ** 2 / 4  # unlike the trace, accurate for slow islands
    advance = np.arctan2(np.sqrt(sine_squared), (a + d) / 2) if sine_squared > 0 else np.nan
    return advance / (2 * np.pi * period)
