"""The outgoing branches of a separatrix: the unstable manifold of the ring's periodic orbit.

K finds the saddles but soon stops meaning anything beyond them. So the branches are traced on the
ring itself, up to a foil and across it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from ...algebra.orbits import by_differences, periodic_orbit
from ...twiss.separatrix.branches import Step, iterates, trace

NODES = -np.cos(np.linspace(0, np.pi, 13))  # along a piece, evenly in time from -1 to 1
SAMPLES = np.linspace(-1, 1, 65)  # the particles that stand for the beam at the septum
SLOW = 0.015  # growth per period below which integrating the flow beats taking turns
MOST_LEAPS, MOST_PERIODS, LAST_PERIODS = 200, 1500, 12
FLOW_TOLERANCE = 1e-6
Span = tuple[float, float]
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))


@dataclass(frozen=True)
class Start:
    """A point just off `centre`, on an outgoing branch."""

    centre: complex
    point: complex


def true_saddle(step: Step, guess: complex, period: int) -> tuple[complex, complex] | None:
    """The hyperbolic point near `guess`, and the unit vector along which it repels outwards."""

    def whole_period(points: np.ndarray) -> np.ndarray:
        h = iterates(step, points @ [1, 1j], period)[-1]
        return np.c_[h.real, h.imag]

    size, start = abs(guess), np.array([[guess.real, guess.imag]])
    found = periodic_orbit(by_differences(whole_period, 1e-5 * size), start, 1e-7 * size)
    if found is None or np.linalg.det(found.matrix - np.eye(2)) >= 0:
        return None
    h, (rates, vectors) = complex(*found.points[0]), np.linalg.eig(found.matrix - np.eye(2))
    direction = complex(*vectors[:, rates.real.argmax()].real)
    return h, direction if (direction / h).real > 0 else -direction


def start_on_resonance(step: Step, radius: float, period: int) -> Start:
    """Where the saddles have merged with the closed orbit, the branches leave it radially."""
    circle = radius * np.exp(2j * np.pi * np.arange(1440) / 1440)
    return Start(0j, circle[np.abs(iterates(step, circle, period)[-1]).argmax()])


def _leap(step: Step, centre: complex, period: int, edge: float, h: np.ndarray) -> Span | None:
    """How far the flow is followed: not once the branch is fast, or any branch nears u = edge."""
    orbit = iterates(step, h, period)[:, 0]
    speed = abs(orbit[-1] - orbit[0])
    if not 0 < (growth := speed / abs(orbit[0] - centre)) < SLOW:
        return None
    # On the resonance the amplitude blows up in one e-folding time. And each leap covers at most a
    # third of the way that is left to the septum.
    periods = min(0.5 / growth, (1 - (orbit.real / edge).max()) * abs(edge) / speed / 3)
    return (periods, growth) if periods >= 2 else None


def _turns_back(radii: np.ndarray) -> bool:
    """Whether a branch has lost half of the amplitude it had gained, as around an island."""
    return bool(radii[-1] - radii[0] < (radii.max() - radii[0]) / 2)


def _fit(piece: np.ndarray) -> tuple[np.ndarray, float]:
    """The Chebyshev series through a piece's points at NODES, and its relative error."""
    series = _TO_SERIES @ piece
    return series, float(np.abs(series[-2:]).sum() / np.abs(piece).max())


@dataclass(frozen=True, eq=False)
class Branches:
    """The last turns before a septum. Rows of `samples` a period apart share a branch."""

    step: Step
    period: int
    approach: np.ndarray  # (turn, NODES): the pieces up to `base`
    lead_in: np.ndarray  # (period, points): from the saddles to the first piece
    base: np.ndarray  # the series of the last piece that is smooth and short of the septum
    samples: np.ndarray  # (turn, SAMPLES), from `base` on; NaN once tracking breaks down

    def shares(self, edge: float) -> np.ndarray:
        """The fraction of the particles that each branch takes across u = edge."""
        beyond = self.samples[:, 1:].real / edge >= 1
        branch = beyond.argmax(axis=0)[beyond.any(axis=0)] % self.period
        return np.bincount(branch, minlength=self.period) / beyond.shape[1]

    def farthest(self, branch: int, edge: float) -> float:
        """The largest u / edge at which a particle that leaves on this branch lands."""
        depth = self.samples.real / edge
        turn = (depth >= 1).argmax(axis=0)
        landing = depth[turn, np.arange(len(SAMPLES))]
        return float(landing[turn % self.period == branch].max(initial=1))

    def crossing(self, branch: int, edge: float) -> tuple[float, complex, float] | None:
        """When [periods] and where a branch first reaches u = edge, and the relative error."""
        beyond = self.samples[branch :: self.period].real / edge >= 1
        if not beyond.any():
            return None
        count, sample = np.argwhere(beyond)[0]
        # A margin, since the ends of successive pieces meet only to rounding.
        middle, half = SAMPLES[sample] - 1 / 64, 1.01 / 64
        start = chebyshev.chebval(middle + half * NODES, self.base)
        series, error = _fit(iterates(self.step, start, branch + count * self.period)[-1])

        def excess(s: float) -> float:
            return chebyshev.chebval(s, series).real / edge - 1

        if not excess(-1) < 0 <= excess(1):
            return None
        s = brentq(excess, -1, 1, xtol=1e-15)
        return count + (middle + half * s) / 2, chebyshev.chebval(s, series), error

    def curves(self) -> np.ndarray:
        """Every branch from its saddle outwards, shape (period, points), padded with NaN."""
        pieces = [*self.approach, *self.samples]
        rows = [
            np.concatenate([self.lead_in[b], *pieces[b :: self.period]]) for b in range(self.period)
        ]
        size = max(map(len, rows))
        return np.array([np.r_[row, np.full(size - len(row), np.nan)] for row in rows])


def follow(step: Step, start: Start, period: int, near: float, far: float) -> Branches:
    """Carry the branches across a foil from u = near to u = far, or until they give out."""
    path, pieces, radii = [start.point], list[np.ndarray](), [abs(start.point)]

    def leap(h: np.ndarray) -> Span | None:
        is_over = len(radii) > MOST_LEAPS or _turns_back(np.array(radii))
        return None if is_over else _leap(step, start.centre, period, near, h)

    turned_back, phases = False, (NODES + 1) / 2
    for turn, points in trace(step, period, np.array(path), phases, leap, FLOW_TOLERANCE):
        if turn is None:
            path.extend(points[1:])
            radii.append(abs(points[-1]))
            continue
        if turn and not ((points.real / near < 1).all() and _fit(points)[1] < 1e-7):
            break
        pieces.append(points)
        if turn and turn % period == 0:
            radii.append(abs(points[0]))
            turned_back = _turns_back(np.array(radii))
        if turned_back or turn + 1 == MOST_PERIODS * period:
            break

    # No polynomial holds a piece once its far end runs away, so single particles go on.
    base = _fit(pieces[-1])[0]
    samples = [chebyshev.chebval(SAMPLES, base)]
    gone, gone_for = np.zeros(len(SAMPLES), bool), 0
    for _ in range(0 if turned_back else LAST_PERIODS * period):
        samples.append(step(samples[-1]))
        gone |= ~(samples[-1].real / near < 1)
        gone_for += bool(gone.all())
        if gone_for > (0 if (np.real(samples) / far >= 1).any() else period):
            break
    lead_in = iterates(step, np.r_[start.centre, path], period - 1)
    return Branches(step, period, np.array(pieces[:-1]), lead_in, base, np.array(samples))
