"""Periodic orbits of the map, which confirm or refute the stationary points of K."""

import numpy as np

from ..algebra.orbits import periodic_orbit
from ..algebra.polynomial import basis, basis_of

LARGEST_ERROR = 0.35  # what is known worse than this is not reported


def confirm_cycle(
    one_turn: np.ndarray, points: np.ndarray, first: int, stable: bool
) -> tuple[list[int], float] | None:
    """The points (2, n) that the map visits from the `first`, if it has a periodic orbit there.

    Also returns the error: their distance from that orbit, plus that orbit's own uncertainty.
    """
    terms = basis_of(one_turn, 2)
    gaps = np.linalg.norm(terms.evaluate(one_turn, points)[:, :, None] - points[:, None], axis=0)
    successor, cycle = np.nan_to_num(gaps, nan=np.inf).argmin(axis=1), [first]
    while successor[cycle[-1]] not in cycle:
        cycle.append(successor[cycle[-1]])
    if successor[cycle[-1]] != first:
        return None
    orbit = _orbit_near(one_turn, points[:, cycle], stable)
    if orbit is None:
        return None
    # Without its last two degrees the map tells how well it has converged out here.
    shorter = basis(2, max(terms.degree - 2, min(terms.degree, 2))).resize(one_turn)
    rougher = _orbit_near(shorter, orbit, stable)
    if rougher is None:
        return None
    error = _distance(points[:, cycle], orbit) + _distance(rougher, orbit)
    return (cycle, error) if error < LARGEST_ERROR else None


def _orbit_near(one_turn: np.ndarray, guess: np.ndarray, stable: bool) -> np.ndarray | None:
    """The stable or hyperbolic orbit (2, period) next to the points `guess`."""
    terms, size = basis_of(one_turn, 2), np.abs(guess).max()
    jacobian = terms.jacobian(one_turn)

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = np.moveaxis(terms.evaluate(jacobian, points.T), -1, 0)
        return terms.evaluate(one_turn, points.T).T, matrices

    found = periodic_orbit(linearise, guess.T, tolerance=1e-11 * size, noise=1e-14 * size, tries=3)
    if found is None or not np.abs(found.points.T - guess).max() < size:
        return None
    trace = np.trace(found.matrix)
    return found.points.T if (abs(trace) < 2 + 1e-12 if stable else trace > 2 - 1e-12) else None


def _distance(points: np.ndarray, orbit: np.ndarray) -> float:
    return float((np.hypot(*(points - orbit)) / np.hypot(*orbit)).max())
