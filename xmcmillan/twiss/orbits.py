"""Periodic orbits of the map, which confirm or refute the stationary points of K."""

import numpy as np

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
    orbit = periodic_orbit(one_turn, points[:, cycle], stable)
    if orbit is None:
        return None
    # Without its last two degrees the map tells how well it has converged out here.
    shorter = basis(2, max(terms.degree - 2, min(terms.degree, 2))).resize(one_turn)
    rougher = periodic_orbit(shorter, orbit, stable)
    if rougher is None:
        return None
    error = _distance(points[:, cycle], orbit) + _distance(rougher, orbit)
    return (cycle, error) if error < LARGEST_ERROR else None


def periodic_orbit(one_turn: np.ndarray, guess: np.ndarray, stable: bool) -> np.ndarray | None:
    """The stable or hyperbolic orbit (2, period) next to the points `guess`, by Newton's method.

    All points are solved for at once, which converges where shooting through the whole period
    would be thrown off by the instability.
    """
    terms, period = basis_of(one_turn, 2), guess.shape[1]
    jacobian, size = terms.jacobian(one_turn), np.abs(guess).max()
    orbit, turns = guess, np.arange(period)
    for _ in range(30):
        matrices = np.moveaxis(terms.evaluate(jacobian, orbit), -1, 0)
        miss = terms.evaluate(one_turn, orbit) - np.roll(orbit, -1, axis=1)
        if np.abs(miss).max() < 1e-14 * size:
            trace = np.trace(np.linalg.multi_dot([np.eye(2), *matrices[::-1]]))
            return orbit if (abs(trace) < 2 + 1e-12 if stable else trace > 2 - 1e-12) else None
        system = np.zeros((period, 2, period, 2))
        system[turns, :, turns] = matrices
        system[turns, :, np.roll(turns, -1)] -= np.eye(2)
        step = np.linalg.lstsq(system.reshape(2 * period, -1), miss.T.ravel())[0]
        orbit = orbit - step.reshape(period, 2).T
        if not np.abs(orbit - guess).max() < size:
            break
    return None


def _distance(points: np.ndarray, orbit: np.ndarray) -> float:
    return float((np.hypot(*(points - orbit)) / np.hypot(*orbit)).max())
