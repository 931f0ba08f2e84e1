"""The algebra of q' = p, p' = -q + f(p): force, invariant, fixed points and 2-cycle."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Cycle:
    """A fixed point (period 1) or one point of the 2-cycle; the other point is (p, q).

    `level` is the invariant there, `trace` that of the Jacobian over one period, and `stable`
    says whether the linearised motion is an oscillation.
    """

    q: float
    p: float
    period: int
    level: float
    trace: float
    stable: bool


@dataclass(frozen=True)
class Bifurcation:
    """At this `a`, cycles meet in the point (q, q). `kind` names the bifurcation."""

    a: float
    q: float
    kind: str


class Form(NamedTuple):
    """The coefficients of one map. Plain arithmetic only, so that power series pass through."""

    a: float
    A: float
    B: float

    @property
    def confinement(self) -> float:
        """Positive if the force has no real pole. Then every orbit is bounded."""
        return 4 * self.A - self.B * self.B

    def denominator(self, p: Any) -> Any:
        return 1 + p * (self.B + self.A * p)

    def force(self, p: Any) -> Any:
        return p * (self.a - self.B * p) / self.denominator(p)

    def step(self, q: Any, p: Any) -> tuple[Any, Any]:
        return p, self.force(p) - q

    def inverse(self, q: Any, p: Any) -> tuple[Any, Any]:
        return self.force(q) - p, q

    def invariant(self, q: Any, p: Any) -> Any:
        s, d, w = p + q, p - q, p * q
        # As a sum of squares the quadratic part does not cancel for |a| < 2.
        return ((2 - self.a) * s * s + (2 + self.a) * d * d) / 4 + w * (self.B * s + self.A * w)

    def velocity(self, q: Any, p: Any) -> tuple[Any, Any]:
        """(dK/dp, -dK/dq): the flow along which one step of the map takes a fixed time."""
        return (
            2 * p * self.denominator(q) - q * (self.a - self.B * q),
            p * (self.a - self.B * p) - 2 * q * self.denominator(p),
        )

    def quartic(self, level: Any, q: Any) -> tuple[Any, Any, Any, Any]:
        """The first four derivatives at q of P, where (dq/dt)^2 = P(q) on a level of K."""
        c4, c3 = -self.confinement, -2 * self.B * (2 + self.a)
        c2, c1 = 4 * self.A * level - (2 - self.a) * (2 + self.a), 4 * self.B * level
        return (
            c1 + q * (2 * c2 + q * (3 * c3 + 4 * c4 * q)),
            2 * c2 + q * (6 * c3 + 12 * c4 * q),
            6 * c3 + 24 * c4 * q,
            24 * c4,
        )

    def about(self, x: float) -> "Form":
        """The map with its fixed point (x, x) as origin. K becomes (K - K(x, x)) / denominator."""
        g = self.denominator(x)
        return Form(self._trace(x), self.A / g, (self.B + 2 * self.A * x) / g)

    def _trace(self, x: float) -> float:
        g = self.denominator(x)
        return (self.a - 4 * x * (self.B + self.A * x)) / g if g else math.inf

    def fixed_points(self) -> list[Cycle]:
        """The origin and the real roots of 2 A x^2 + 3 B x + 2 - a, from left to right."""
        a, A, B = self
        places, discriminant = {0.0}, 9 * B * B - 8 * A * (2 - a)
        if discriminant >= 0:
            t = -(3 * B + math.copysign(math.sqrt(discriminant), B)) / 2
            if t:
                places.add((2 - a) / t)
            if A and discriminant:
                places.add(t / (2 * A))
        return [
            Cycle(x, x, 1, self.invariant(x, x), self._trace(x), abs(self._trace(x)) < 2)
            for x in sorted(places)
        ]

    def two_cycle(self) -> list[Cycle]:
        """Both points of the isolated 2-cycle from left to right, or none if it is not real."""
        if not self.confinement:
            return []
        product = 2 * (2 + self.a) / self.confinement
        total = -self.B * product / 2
        discriminant = total * total - 4 * product
        if discriminant <= 0:
            return []
        far = (total + math.copysign(math.sqrt(discriminant), total)) / 2
        q, p = sorted((far, product / far))
        # On the cycle f'(q) f'(p) is the squared mixed derivative of K over the two pure ones.
        pure = 4 * self.denominator(q) * self.denominator(p)
        mixed = 2 * self.B * total + 4 * self.A * product - self.a
        trace = 4 * mixed * mixed / pure - 2 if pure else math.inf
        level, stable = -((2 + self.a) ** 2) / self.confinement, self.confinement > 0
        return [Cycle(q, p, 2, level, trace, stable), Cycle(p, q, 2, level, trace, stable)]

    def bifurcations(self) -> list[Bifurcation]:
        """Where cycles meet as a varies at fixed A and B, in order of a."""
        _, A, B = self
        found = []
        if B:
            found.append(Bifurcation(2.0, 0.0, "transcritical"))
        elif A:
            found.append(Bifurcation(2.0, 0.0, f"{'super' if A > 0 else 'sub'}critical pitchfork"))
        if A and B:
            found.append(Bifurcation(2 - 9 * B * B / (8 * A), -3 * B / (4 * A), "saddle-node"))
        if self.confinement:
            kind = f"{'super' if self.confinement > 0 else 'sub'}critical period doubling"
            found.append(Bifurcation(-2.0, 0.0, kind))
            if B:
                found.append(Bifurcation(32 * A / (B * B) - 10, -4 / B, kind))
        return sorted(found, key=lambda bifurcation: bifurcation.a)
