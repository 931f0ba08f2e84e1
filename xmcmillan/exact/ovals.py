"""The closed level curves of a map, sorted into families between its separatrices.

K is quadratic in p, with its extremum on the second symmetry line. Its value there acts as a
potential in q: ovals fill the wells, and the barriers are the saddles. That decides which points
are trapped, which K alone cannot, because unbounded curves share its levels.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .algebra import Cycle, Form
from .elliptic import Level, largest_root
from .numerics import action_between, crossing, energy_of

Points = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Family(ABC):
    """Nested ovals, labelled by a height: K from the family's bottom, rising outwards.

    They lie in left < q < right, and run from `bottom` (a centre, or the saddle of the figure
    eight that holds the `inner` families) out to the lowest of the saddles in `rim`.
    All methods take one-dimensional arrays.
    """

    form: Form
    bottom: Cycle
    left: float
    right: float
    rim: tuple[Cycle, ...]
    inner: tuple["Family", ...] = ()

    @abstractmethod
    def height(self, q: np.ndarray, p: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def level(self, height: np.ndarray) -> Level: ...

    @abstractmethod
    def tune(self, height: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def angle(self, q: np.ndarray, p: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def point(self, height: np.ndarray, angle: np.ndarray) -> Points: ...

    @abstractmethod
    def orbit(self, q: np.ndarray, p: np.ndarray, turn: np.ndarray) -> Points: ...

    @cached_property
    def saddle(self) -> Cycle | None:
        return min(self.rim, key=self._height_of, default=None)

    @cached_property
    def top(self) -> float:
        return self._height_of(self.saddle) if self.saddle else math.inf

    def _height_of(self, cycle: Cycle) -> float:
        return float(self.height(np.array(cycle.q), np.array(cycle.p)))

    def holds(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        height = self.height(q, p)
        above = height > 0 if self.inner else height >= 0
        return above & (height < self.top) & (self.left < q) & (q < self.right)

    @cached_property
    def least_action(self) -> float:
        return sum(family.most_action for family in self.inner)

    @cached_property
    def most_action(self) -> float:
        if not self.saddle:
            return math.inf
        action = float(self.action(np.array([max(self.top, 0)]))[0])
        # At a bifurcation a family can be thinner than the rounding of K, and have no period.
        thin = abs(self.top * self._unit) <= 1e-13 * abs(self.bottom.level)
        return self.least_action if thin and math.isnan(action) else action

    def action(self, height: np.ndarray) -> np.ndarray:
        return self.least_action + self._action_gained(height)

    def height_at(self, action: np.ndarray) -> np.ndarray:
        return energy_of(self._action_gained, self._period, action - self.least_action, self.top)

    def _period(self, height: np.ndarray) -> np.ndarray:
        return self.level(height).period

    def _action_gained(self, height: np.ndarray) -> np.ndarray:
        split = np.minimum(self._slowest, height)
        ends, index = np.unique(split, return_inverse=True)
        below = action_between(self._period, 0.0, ends)[index]
        return below + action_between(self._period, split, height)

    @property
    def _slowest(self) -> float:
        """A height at which the period has a peak, where the quadrature needs its nodes."""
        return 0.0

    def _potential(self, q: np.ndarray) -> np.ndarray:
        return self.height(q, self.form.force(q) / 2)

    def outline(self, num_points: int) -> Points:
        """The separatrix that ends the family, clockwise from its left end and closed."""
        left, right = (self._end(side) for side in (-1, 1))
        q = left + (right - left) * np.sin(np.linspace(0, np.pi / 2, num_points // 2 + 1)) ** 2
        curvature = self.form.denominator(q) / self._unit
        half = np.sqrt(np.maximum((self.top - self._potential(q)) / curvature, 0))
        half[[0, -1]] = 0
        middle = self.form.force(q) / 2
        q, p = np.r_[q, q[-2::-1]], np.r_[middle + half, (middle - half)[-2::-1]]
        # Where the map is linear, an end of the separatrix lies on a cancelled pole of the force.
        keep = np.flatnonzero(np.isfinite(p[:-1]))
        keep = np.r_[keep, keep[:1]]
        return q[keep], p[keep]

    @property
    def _unit(self) -> float:
        """The change of K for a unit of height."""
        return 1.0

    def _end(self, side: int) -> float:
        limit = self.right if side > 0 else self.left
        if any(c.q == limit and self._height_of(c) <= self.top * (1 + 1e-14) for c in self.rim):
            return limit
        start, top = self.bottom.q, np.array([self.top])

        def potential(x: np.ndarray) -> np.ndarray:
            return self._potential(start + side * x)

        reach = abs(limit - start)
        if math.isinf(reach):  # far out the potential can be all rounding, so stay close
            reach = abs(self.rim[0].q - start)
            while potential(np.array(reach)) < top:
                reach *= 2
        return float(start + side * crossing(potential, top, 0, reach)[0])


class Ovals(Family):
    """Ovals that the map takes into themselves, worked out about their bottom fixed point."""

    @cached_property
    def _local(self) -> Form:
        return self.form.about(self.bottom.q)

    @property
    def _unit(self) -> float:
        return self.form.denominator(self.bottom.q)

    @cached_property
    def _slowest(self) -> float:
        """Motion lingers near the level of a complex pair of fixed points."""
        a, A, B = self._local
        discriminant = 9 * B * B - 8 * A * (2 - a)
        if discriminant >= 0 or not B:
            return 0.0
        x = complex(-3 * B, math.sqrt(-discriminant)) / (4 * A)
        return abs(self._local.invariant(x, x))

    def height(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self._local.invariant(q - self.bottom.q, p - self.bottom.q)

    def _height_of(self, cycle: Cycle) -> float:
        if cycle.period == 2:  # it can lie so far out that K's terms cancel there
            return -(((2 + self._local.a) * self._unit) ** 2) / self.form.confinement
        return super()._height_of(cycle)

    def level(self, height: np.ndarray) -> Level:
        return Level.of_ovals(self._local, height)

    def tune(self, height: np.ndarray) -> np.ndarray:
        # At a = +-2 the centre's own period is infinite, but its tune is not in doubt.
        linear = np.arccos(self._local.a / 2) / (2 * np.pi)
        return np.where(height == 0, linear, self.level(height).rotation)

    def angle(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        _, A, B = self._local
        height = self.height(q, p)
        q, p = q - self.bottom.q, p - self.bottom.q
        u = largest_root(self._local, height)
        norm = u * u + 4 * A * height
        along = (norm * (p + q) + B * (4 * height + 2 * u * p * q)) / np.sqrt(norm)
        size = np.hypot(along, q - p)
        angle = np.pi / 2 * self.level(height).share((along / size) ** 2, ((q - p) / size) ** 2)
        angle = np.where(along < 0, np.pi - angle, angle)
        return np.where(height == 0, 0.0, np.where(q < p, -angle, angle))

    def point(self, height: np.ndarray, angle: np.ndarray) -> Points:
        # Beyond the last fixed point inside, K rises steadily along p = q.
        centre = self.bottom.q
        last = max(c.q for c in self.form.fixed_points() if c.q < self.right) - centre
        x = crossing(lambda x: self._local.invariant(x, x), height, last, self.right - centre)
        flowed = self.level(height).flow(x, x, angle / (2 * np.pi))
        q, p = (centre + np.where(height == 0, 0 * angle, offset) for offset in flowed)
        return q, p

    def orbit(self, q: np.ndarray, p: np.ndarray, turn: np.ndarray) -> Points:
        # From p = q, because the flow from (q, p) itself cancels on the flat side of an oval.
        height = self.height(q, p)
        return self.point(height, self.angle(q, p) + 2 * np.pi * (turn * self.tune(height) % 1))


class Eye(Family):
    """Ovals around one point of a stable 2-cycle. A step leads to their mirror images in p = q.

    The angle starts at the largest q of the eye with q > p, and is carried to the other eye by
    the map, so that it gains 2 pi nu with every step.
    """

    def height(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        # K is a quadratic form in p + q and p q, centred on the cycle.
        dq, dp = q - self.bottom.q, p - self.bottom.p
        s, w = dq + dp, dq * p + dp * self.bottom.q
        return (s + self.form.B * w / 2) ** 2 + self.form.confinement * w * w / 4

    def level(self, height: np.ndarray) -> Level:
        return Level.of_eyes(self.form, self.bottom.level + height)

    def tune(self, height: np.ndarray) -> np.ndarray:
        return 0.5 - self.level(height).rotation

    def orbit(self, q: np.ndarray, p: np.ndarray, turn: np.ndarray) -> Points:
        height, odd = self.height(q, p), turn % 2
        q, p = np.where(odd, self.form.step(q, p), (q, p))
        return self.level(height).flow(q, p, (turn - odd) * self.tune(height))

    def point(self, height: np.ndarray, angle: np.ndarray) -> Points:
        if self.bottom.q < self.bottom.p:
            earlier = angle - 2 * np.pi * self.tune(height)
            return self.form.step(*self._twin.point(height, earlier))
        return self.level(height).flow(*self._start(height), angle / (2 * np.pi))

    def angle(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        height = self.height(q, p)
        if self.bottom.q < self.bottom.p:
            return self._twin.angle(*self.form.inverse(q, p)) + 2 * np.pi * self.tune(height)
        level, start = self.level(height), self._start(height)
        d1, d2, _, _ = self.form.quartic(level.value, start[0])
        depth = np.maximum(start[0] - q, 0)
        top = np.maximum((d2 / 6 - (level.y + level.z) / 3) * depth - d1, 0)
        periods = np.copysign(level.share(top, depth) / 2, -self.form.velocity(q, p)[0])
        # q alone fixes the time poorly near a turning point; Newton's method brings in p.
        for _ in range(2):
            q1, p1 = level.flow(*start, periods)
            dq, dp = self.form.velocity(q1, p1)
            periods += ((q - q1) * dq + (p - p1) * dp) / (dq * dq + dp * dp) / level.period
        # Within rounding of the centre there is no motion to measure the angle by.
        return 2 * np.pi * np.nan_to_num(periods)

    def _start(self, height: np.ndarray) -> Points:
        centre = self.bottom.q
        q = centre + crossing(lambda x: self._potential(centre + x), height, 0, self.right - centre)
        return q, self.form.force(q) / 2

    @cached_property
    def _twin(self) -> "Eye":
        return next(
            f for f in families(self.form) if isinstance(f, Eye) and f.bottom != self.bottom
        )


def families(form: Form) -> list[Family]:
    """Every family of closed orbits, each after those that it encloses."""
    cycles = sorted(form.fixed_points() + form.two_cycle(), key=lambda cycle: cycle.q)
    if form.confinement > 0:
        return _nested(form, cycles, -math.inf, math.inf, ())
    # Poles of the force keep the wells apart, and whatever passes a saddle escapes.
    edges = [-math.inf, *(cycle.q for cycle in cycles), math.inf]
    return [
        Ovals(form, cycle, edges[i], edges[i + 2], (*cycles[:i][-1:], *cycles[i + 1 :][:1]))
        for i, cycle in enumerate(cycles)
        if cycle.stable
    ]


def _nested(
    form: Form, cycles: list[Cycle], left: float, right: float, rim: tuple[Cycle, ...]
) -> list[Family]:
    """The families in one well of the potential, split at its highest barrier."""
    if not cycles:
        return []
    bottom = max(cycles, key=lambda cycle: (cycle.period == 1, cycle.level, not cycle.stable))
    i = cycles.index(bottom)
    sides = (
        _nested(form, cycles[:i], left, bottom.q, (bottom,)),
        _nested(form, cycles[i + 1 :], bottom.q, right, (bottom,)),
    )
    kind = Ovals if bottom.period == 1 else Eye
    inner = tuple(side[-1] for side in sides if side)
    return [*sides[0], *sides[1], kind(form, bottom, left, right, rim, inner)]
