"""The closed level curves of K about the closed orbit.

Everything is in normalised coordinates (u, v) = r (cos theta, -sin theta), so that theta grows
with time. A curve is found along rays, on which K rises from the centre to a first ridge.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from ...algebra.batches import evaluate
from ...algebra.normalised import NormalisedMap
from ...algebra.polynomial import basis_of

Step = Callable[[np.ndarray], np.ndarray]
RAYS = 512


def direction(theta: np.ndarray) -> np.ndarray:
    return np.array([np.cos(theta), -np.sin(theta)])


def angle(w: np.ndarray) -> np.ndarray:
    return np.arctan2(-w[1], w[0]) % (2 * np.pi)


def full_circle(count: int) -> np.ndarray:
    return np.arange(count) * (2 * np.pi / count)


def rounding(p: np.ndarray, radius: float) -> float:
    """The noise in polynomials' values at this radius. The terms of a fit cancel one another."""
    terms = basis_of(p, 2)
    return 1e-16 * float((np.abs(p) @ radius**terms.degrees).max())


def _radial(p: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The coefficients of r^0, r^1, ... along each direction, shape (degree + 1, rays)."""
    terms = basis_of(p, 2)
    by_degree = np.where(terms.degrees == np.arange(terms.degree + 1)[:, None], p, 0)
    return by_degree @ terms.monomials(direction(theta))


def _horner(coefficients: np.ndarray, r: np.ndarray) -> np.ndarray:
    """In place, without the temporaries of NumPy's polyval."""
    value = coefficients[-1] + 0 * r
    for coefficient in coefficients[-2::-1]:
        value *= r
        value += coefficient
    return value


class Rays:
    """K as a polynomial in r along each of several directions."""

    def __init__(
        self, k: np.ndarray, density: np.ndarray, theta: np.ndarray, grid: np.ndarray
    ) -> None:
        self.theta, self._value, self._density = theta, _radial(k, theta), _radial(density, theta)
        self._slope = self._value[1:] * np.arange(1, len(self._value))[:, None]

        falling = polynomial.polyvander(grid, len(self._slope) - 1) @ self._slope <= 0
        self.has_ridge = falling.any(axis=0)
        first = np.where(self.has_ridge, falling.argmax(axis=0), len(grid) - 1)
        low, high = np.where(first > 0, grid[first - 1], 0), grid[first]
        # K is flat at a ridge, so this finds its height to rounding.
        self.ridge = _bisect(lambda r: self.slope(r) > 0, low, high, rounds=22)

    def value(self, r: np.ndarray) -> np.ndarray:
        return _horner(self._value, r)

    def slope(self, r: np.ndarray) -> np.ndarray:
        return _horner(self._slope, r)

    def density(self, r: np.ndarray) -> np.ndarray:
        """Symplectic area per du dv: 1, except on the curved surface of a coupled mode."""
        return _horner(self._density, r)

    def sector(self, r: np.ndarray) -> np.ndarray:
        """The area per unit angle out to r."""
        integral = self._density / np.arange(2, len(self._density) + 2)[:, None]
        return r**2 * _horner(integral, r)

    def radius(self, level: np.ndarray | float) -> np.ndarray:
        """Where K reaches each level, shape (*level.shape, rays): Newton, kept inside a bracket."""
        level = np.asarray(level)[..., None]
        low, high = np.broadcast_arrays(np.zeros_like(level), self.ridge)
        r = np.minimum(np.sqrt(level), self.ridge / 2)
        for _ in range(100):
            excess = self.value(r) - level
            if ((np.abs(excess) <= 1e-14 * level) | (high - low <= 1e-14 * r)).all():
                break
            low, high = np.where(excess < 0, r, low), np.where(excess < 0, high, r)
            with np.errstate(divide="ignore", invalid="ignore"):
                newton = r - excess / self.slope(r)
            r = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return r

    def across_ridge(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where K passes its ray's level on the way up and down; NaN if it turns up again first.

        On a ridge lower than the level, both are the ridge.
        """
        steps = self.ridge * np.geomspace(1, 4, 200)[:, None]
        below = self.value(steps) <= level
        first, rays = below.argmax(axis=0), np.arange(len(level))
        turned = np.cumsum(self.slope(steps[1:]) > 0, axis=0)[np.maximum(first - 2, 0), rays] > 0
        outer = _bisect(lambda r: self.value(r) > level, self.ridge, steps[first, rays])
        inner = _bisect(lambda r: self.value(r) < level, 0 * self.ridge, self.ridge)
        return inner, np.where(below.any(axis=0) & ~(turned & (first > 1)), outer, np.nan)


def _bisect(holds: Step, low: np.ndarray, high: np.ndarray, rounds: int = 32) -> np.ndarray:
    """The last point between `low` and `high` at which the condition holds."""
    for _ in range(rounds):
        middle = (low + high) / 2
        good = holds(middle)
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return low


class LevelCurves:
    """The family of closed curves, from the centre out to the first saddle of K."""

    def __init__(self, k: np.ndarray, turn: NormalisedMap) -> None:
        self.k, self.terms = k, basis_of(k, 2)
        # Near a resonance K turns nonlinear long before the map does.
        near, far = self.terms.radius(k, 2), turn.radius
        self._density = np.ones(1) if turn.density is None else turn.density
        self._grid = np.exp(
            np.arange(np.log(0.02 * min(near, turn.reach)), np.log(max(100 * near, far)), 0.02)
        )
        if turn.reach < np.inf:  # beyond which a fit means nothing
            self._grid = np.append(self._grid[self._grid < turn.reach], turn.reach)
        self._gradient = self.terms.jacobian(k)
        self._hessian = self.terms.jacobian(self._gradient)

    def value(self, w: np.ndarray) -> np.ndarray:
        return evaluate(self.k, w)

    def rays(self, theta: np.ndarray) -> Rays:
        return Rays(self.k, self._density, theta, self._grid)

    @cached_property
    def _circle(self) -> Rays:
        return self.rays(full_circle(RAYS))

    @cached_property
    def saddles(self) -> np.ndarray:
        """The saddles of K on the first ridge, lowest first, shape (2, n)."""
        rays = self._circle
        height = rays.value(rays.ridge)
        dips = rays.has_ridge & (height <= np.roll(height, 1)) & (height < np.roll(height, -1))
        w, curvature = self.stationary_points(rays.ridge[dips] * direction(rays.theta[dips]))
        return w[:, curvature < 0][:, np.argsort(self.value(w[:, curvature < 0]))]

    def stationary_points(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's method, with the determinant of K's Hessian: NaN if none is close by."""
        w, size = start, np.hypot(*start)
        with np.errstate(all="ignore"):
            for _attempt in range(20):
                (a, b), (_, c) = self.terms.evaluate(self._hessian, w)
                g, h = self.terms.evaluate(self._gradient, w)
                step = np.array([c * g - b * h, a * h - b * g]) / (a * c - b * b)
                w = w - step
                if not (np.hypot(*step) > 1e-13 * size).any():
                    break
            found = (np.hypot(*step) < 1e-8 * size) & (np.hypot(*(w - start)) < 0.1 * size)
            return w, np.where(found, a * c - b * b, np.nan)

    @cached_property
    def _lowest_ridge(self) -> float:
        rays = self._circle
        return float(rays.value(rays.ridge).min())

    @cached_property
    def ends_at_saddle(self) -> bool:
        """False if the curves go on for ever, or fold over before they meet a saddle."""
        heights = self.value(self.saddles)
        return bool(len(heights) and 0 < heights[0] <= self._lowest_ridge * (1 + 1e-9))

    @cached_property
    def last_level(self) -> float:
        if self.ends_at_saddle:
            return float(self.value(self.saddles)[0])
        return 0.98 * self._lowest_ridge  # a fold can dip between two rays

    def contains(self, w: np.ndarray) -> np.ndarray:
        """Whether points lie on the closed curves. K takes the same values beyond the ridge."""
        edge = np.interp(angle(w), self._circle.theta, self._edge, period=2 * np.pi)
        value, slope = evaluate(np.array([self.k, self.k * self.terms.degrees]), w)
        return (value < self.last_level) & (slope >= 0) & (np.hypot(*w) < 1.05 * edge)

    @cached_property
    def _edge(self) -> np.ndarray:
        return self._circle.radius(self.last_level)
