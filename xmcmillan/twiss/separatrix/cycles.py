"""Periodic orbits of the map, which confirm or refute the stationary points of K."""

import numpy as np

from ...algebra.normalised import NormalisedMap
from ...algebra.orbits import Orbit, by_differences, periodic_orbit
from ...algebra.polynomial import basis_of
from ...algebra.taylor import RealTurn
from ..invariant.level_curves import rounding

LARGEST_ERROR = 0.35  # what is known worse than this is not reported


def confirm_cycle(
    turn: NormalisedMap, points: np.ndarray, first: int, stable: bool
) -> tuple[list[int], float] | None:
    """The points (2, n) that the map visits from the `first`, if it has a periodic orbit there.

    Also returns the error: their distance from that orbit, plus that orbit's own uncertainty.
    """
    gaps = np.linalg.norm(turn.step(points)[:, :, None] - points[:, None], axis=0)
    successor, cycle = np.nan_to_num(gaps, nan=np.inf).argmin(axis=1), [first]
    while successor[cycle[-1]] not in cycle:
        cycle.append(successor[cycle[-1]])
    if successor[cycle[-1]] != first:
        return None
    orbit = _orbit_near(turn.series, points[:, cycle], stable)
    if orbit is None:
        return None
    rougher = _orbit_near(turn.second_opinion, orbit.points.T, stable)
    if rougher is None:
        return None
    error = sum(distance(w, orbit.points.T) for w in (points[:, cycle], rougher.points.T))
    return (cycle, error) if error < LARGEST_ERROR else None


def orbit_through(
    one_turn: np.ndarray, first: np.ndarray, period: int, points: np.ndarray, stable: bool
) -> Orbit | None:
    """The periodic orbit next to `first`, which runs close to some of the points (2, n)."""
    terms, guess = basis_of(one_turn, 2), [first]
    for _ in range(period - 1):
        gaps = np.linalg.norm(points.T - terms.evaluate(one_turn, guess[-1]), axis=1)
        guess.append(points[:, gaps.argmin()])
    orbit = _orbit_near(one_turn, np.array(guess).T, stable)
    # Once more, for the matrix on the orbit itself.
    return orbit and _orbit_near(one_turn, orbit.points.T, stable)


def _orbit_near(one_turn: np.ndarray, guess: np.ndarray, stable: bool) -> Orbit | None:
    """The stable or hyperbolic orbit next to the points `guess` (2, period)."""
    terms, size = basis_of(one_turn, 2), np.abs(guess).max()
    jacobian = terms.jacobian(one_turn)

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices = np.moveaxis(terms.evaluate(jacobian, points.T), -1, 0)
        return terms.evaluate(one_turn, points.T).T, matrices

    noise = max(1e-14 * size, rounding(one_turn, size))
    found = periodic_orbit(linearise, guess.T, tolerance=1e-11 * size, noise=noise, tries=3)
    if found is None or not np.abs(found.points.T - guess).max() < size:
        return None
    trace = np.trace(found.matrix)
    return found if (abs(trace) < 2 + 1e-12 if stable else trace > 2 - 1e-12) else None


def real_cycles(real: RealTurn, saddles: np.ndarray, period: int) -> np.ndarray | None:
    """The periodic points of real particles, shape (n, 2), next to physical `saddles` (2, n).

    They are solved for in all four coordinates, which needs no surface for the mode to move on.
    """
    points, size = real.start(saddles).T, np.ptp(saddles, axis=1).max() or np.abs(saddles).max()
    linearise = by_differences(lambda z: real.once_round(z.T)[0].T, 1e-6 * size)
    gaps = np.abs(real.track(saddles)[0][:, :, None] - saddles[:, None])
    scale = np.ptp(saddles, axis=1)[:, None, None] + 1e-300
    successor, found = (gaps / scale).sum(axis=0).argmin(axis=1), np.full_like(points, np.nan)
    while np.isnan(found).any():
        cycle = [int(np.isnan(found[:, 0]).argmax())]
        while len(cycle) < period:
            cycle.append(successor[cycle[-1]])
        orbit = periodic_orbit(linearise, points[cycle], 1e-10 * size, 1e-10 * size, rounds=12)
        if orbit is None or np.abs(orbit.points - points[cycle])[:, real.rows].max() > 0.2 * size:
            return None
        found[cycle] = orbit.points
    return found[:, real.rows]


def distance(points: np.ndarray, orbit: np.ndarray) -> float:
    """The largest one, against the radius."""
    return float((np.hypot(*(points - orbit)) / np.hypot(*orbit)).max())
