"""The outgoing branches of a separatrix: the unstable manifold of the ring's periodic orbit.

K finds the saddles but soon stops meaning anything beyond them. So a short piece of the manifold,
which one period maps onto the next, is carried outwards turn by turn. That motion squeezes
whatever lies beside the manifold onto it, and errors of the start fade.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import brentq

from ...algebra.orbits import by_differences, periodic_orbit
from .turns import Step, repeated

NODES = -np.cos(np.linspace(0, np.pi, 13))  # along a piece, evenly in time from -1 to 1
SAMPLES = np.linspace(-1, 1, 65)  # the particles that stand for the beam at the septum
SLOW = 0.015  # growth per period below which integrating the flow beats taking turns
MOST_PERIODS, LAST_PERIODS = 1500, 12
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))


@dataclass(frozen=True)
class Start:
    """A point just off `centre`, on an outgoing branch."""

    centre: complex
    point: complex


def true_saddle(step: Step, guess: complex, period: int) -> tuple[complex, complex] | None:
    """The hyperbolic point near `guess`, and the unit vector along which it repels outwards."""

    def whole_period(points: np.ndarray) -> np.ndarray:
        h = repeated(step, points @ [1, 1j], period)[-1]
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
    return Start(0j, circle[np.abs(repeated(step, circle, period)[-1]).argmax()])


def _velocity(step: Step, h: np.ndarray, period: int) -> np.ndarray:
    """dh per period of the flow that runs through a slow orbit."""
    return np.array([-11, 18, -9, 2]) / 6 @ repeated(step, h, 3 * period)[::period]


def _skip_slow_part(step: Step, start: Start, period: int, edge: float) -> np.ndarray:
    """Points of a branch, until it is fast or any branch nears u = edge.

    The number of turns this would take grows without limit as the tune nears the resonance.
    """
    path = [np.array([start.point])]
    for _ in range(200):
        h = path[-1]
        k1 = _velocity(step, h, period)
        growth = abs(k1[0] / (h[0] - start.centre))
        ahead = repeated(step, h, period - 1).real / edge
        if not 0 < growth < SLOW or _turns_back(np.abs(path)[:, 0]):
            break
        # Each step covers at most half of the way that is left to the septum.
        time = min(0.25 / growth, 0.5 * (1 - ahead.max()) * abs(edge / k1[0]))
        if time < 3:
            break
        k2 = _velocity(step, h + time / 2 * k1, period)
        k3 = _velocity(step, h + time / 2 * k2, period)
        k4 = _velocity(step, h + time * k3, period)
        path.append(h + time / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return np.concatenate(path)


def _turns_back(radii: np.ndarray) -> bool:
    """Whether a branch has lost half of the amplitude it had gained, as around an island."""
    return bool(radii[-1] - radii[0] < (radii.max() - radii[0]) / 2)


def _first_piece(step: Step, h: np.ndarray, period: int) -> np.ndarray:
    """From h to its image. The speed grows exponentially along it, and so does the spacing."""
    first, second, third = repeated(step, h, 2 * period)[::period, 0]
    rate = np.log(abs((third - second) / (second - first))) or 1e-12
    return first + (second - first) * np.expm1(rate * (NODES + 1) / 2) / np.expm1(rate)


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
        series, error = _fit(repeated(self.step, start, branch + count * self.period)[-1])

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
    path = _skip_slow_part(step, start, period, near)
    pieces, radii = [_first_piece(step, path[-1:], period)], list(np.abs(path))
    turned_back = False
    for turn in range(1, MOST_PERIODS * period):
        piece = step(pieces[-1])
        if not ((piece.real / near < 1).all() and _fit(piece)[1] < 1e-7):
            break
        pieces.append(piece)
        if turn % period == 0:
            radii.append(abs(piece[0]))
            if turned_back := _turns_back(np.array(radii)):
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
    lead_in = repeated(step, np.r_[start.centre, path], period - 1)
    return Branches(step, period, np.array(pieces[:-1]), lead_in, base, np.array(samples))
