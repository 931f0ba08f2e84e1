"""The tori of the axial McMillan map, for A = 1, a >= 0 and an angular momentum L >= 0.

Under the flow of K, u = |q|^2 and the azimuth of q obey

    (du/dt)^2 / 16 = a^2 u^2 / 4 - (1 + u)(u^2 - K u + L^2) = (u + g)(u - inner)(outer - u),
    d azimuth / dt = 2 L / u,

with 0 <= g <= 1. So u = outer cn^2 + inner sn^2, from the outer turning point. A step of the map is
a fixed time of this flow and a fixed rotation. Points of the plane are complex numbers here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ellipkm1, elliprf, elliprj

from .elliptic import jacobi
from .numerics import crossing, mean_value

Jacobi = tuple[np.ndarray, np.ndarray, np.ndarray]  # sn, cn and dn
_ROUNDING = 1e-12  # invariants that miss a circular orbit by less are taken to be on it
_TINY = 1e-140  # stands for a zero whose limit is wanted; its square does not underflow


def invariant(a: float, A: float, q: np.ndarray, p: np.ndarray) -> np.ndarray:
    """K, in a form that does not cancel for |a| < 2."""
    return (
        A * (q.conj() * p).real ** 2 + ((2 - a) * abs(p + q) ** 2 + (2 + a) * abs(p - q) ** 2) / 4
    )


@dataclass(frozen=True)
class Torus:
    """The roots -g, `inner` and `outer`, and the phase of a point as cn + i sn."""

    a: float
    g: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    width: np.ndarray  # outer - inner, to more digits than their difference has
    start: np.ndarray

    @classmethod
    def of_invariants(cls, a: float, K: np.ndarray, L: np.ndarray) -> "Torus":
        """It starts at the outer turning point. NaN if no orbit has these invariants."""
        g, middle, product = _factorise(a, K, L)
        square = middle**2 - product
        exists = (square >= -_ROUNDING * middle**2) & (middle >= 0) & np.isfinite(square)
        half = np.where(exists, np.sqrt(np.maximum(square, 0)), np.nan)
        return cls._about(a, g, middle, half, product, np.ones(K.shape, complex))

    @classmethod
    def of_point(cls, a: float, q: np.ndarray, p: np.ndarray) -> "Torus":
        """The width comes from the point's own motion, as the invariants lose it near a circle."""
        u, w, L = abs(q) ** 2, (q.conj() * p).real, (q.conj() * p).imag
        g, middle, product = _factorise(a, invariant(a, 1.0, q, p), L)
        inwards = (a * u / 2 - (1 + u) * w) / np.sqrt(np.maximum(u + g, _TINY**2))
        twice = u - middle + 1j * inwards  # width (cn + i sn)^2 / 2
        at_rest = (q == 0) & (p == 0)  # an unstable origin shares its invariants with a separatrix
        middle, twice = np.where(at_rest, 0, middle), np.where(at_rest, 0, twice)
        start = np.sqrt(np.where(twice == 0, 1, twice / abs(twice)))
        return cls._about(a, g, middle, abs(twice), product, start)

    @classmethod
    def _about(
        cls,
        a: float,
        g: np.ndarray,
        middle: np.ndarray,
        half: np.ndarray,
        product: np.ndarray,
        start: np.ndarray,
    ) -> "Torus":
        outer = middle + half
        inner = np.where(outer == 0, 0, np.minimum(product / outer, outer))
        return cls(a, g, inner, outer, 2 * half, start)

    @cached_property
    def _is_separatrix(self) -> np.ndarray:
        """Or the unstable origin itself. The period is infinite there."""
        return self.inner + self.g == 0

    @cached_property
    def _complement(self) -> np.ndarray:
        """1 - m of Jacobi's functions."""
        return (self.inner + self.g) / (self.outer + self.g)

    @cached_property
    def _step(self) -> Jacobi:
        """One step on from the outer turning point. A complex half period further, u is -1."""
        far, near = 1 + self.outer, 1 + self.inner
        cn = self.a / (2 * far * np.sqrt(near))
        return np.sqrt((self.outer + self.g) / far), cn, np.sqrt(near / far)

    def _periods(self, sn: np.ndarray, cn: np.ndarray, dn: np.ndarray) -> np.ndarray:
        """The time from the outer turning point, in radial periods from -1/2 to 1/2."""
        return sn * elliprf(cn**2, dn**2, 1) / (2 * ellipkm1(self._complement))

    @cached_property
    def _characteristics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """1 - n and 1 - m / n; and the root of their product, which is proportional to L."""
        by_inner = np.where(self.outer == 0, 1, self.inner / self.outer)
        by_g = self.g / (self.outer + self.g)
        return by_inner, by_g, np.sqrt(by_inner * by_g)

    def _arctangent(self, sn: np.ndarray, cn: np.ndarray, dn: np.ndarray) -> np.ndarray:
        return np.arctan2(np.maximum(self._characteristics[2], _TINY) * sn, cn * dn)

    def _azimuth(self, sn: np.ndarray, cn: np.ndarray, dn: np.ndarray) -> np.ndarray:
        """Gained in that time: an integral of the third kind.

        An orbit that passes the axis closely turns by pi all at once. There the conjugate
        characteristic is used, which sets that turn apart as an arctangent.
        """
        by_inner, by_g, rate = self._characteristics
        passes = self.g > self.inner
        rest = np.where(passes, by_g, by_inner)
        first = rate * sn * elliprf(cn**2, dn**2, 1)
        third = rate * (1 - rest) * sn**3 * elliprj(cn**2, dn**2, 1, cn**2 + rest * sn**2) / 3
        return np.where(passes, self._arctangent(sn, cn, dn) - third, first + third)

    @cached_property
    def _azimuth_of_period(self) -> np.ndarray:
        return 2 * self._azimuth(np.ones_like(self.g), 0 * self.g, np.sqrt(self._complement))

    @cached_property
    def radial_tune(self) -> np.ndarray:
        return np.where(self._is_separatrix, 0, self._periods(*self._step))

    @cached_property
    def angular_tune(self) -> np.ndarray:
        # At the outer turning point, the angle between q and p is that same arctangent.
        rotation = self._arctangent(*self._step) - self._azimuth(*self._step)
        tune = (rotation + self._azimuth_of_period * self.radial_tune) / (2 * np.pi)
        return np.where(self.g == 0, 0 * self.outer, tune)

    @property
    def radial_action(self) -> np.ndarray:
        """By quadrature of a positive function, since its closed form cancels near a circle."""

        def momentum(x: float) -> np.ndarray:
            u = self.inner + self.width * x
            return np.sqrt((u + self.g) * x * (1 - x)) * (self.width / u) / (1 + u)

        return np.where(self.width == 0, 0, self.width * mean_value(momentum) / (2 * np.pi))

    def position(self, turn: np.ndarray) -> np.ndarray:
        """q so many turns after the start, but for a rotation that all turns share."""
        cn, sn = self.start.real, self.start.imag
        periods = self._periods(sn, cn, np.sqrt(cn**2 + self._complement * sn**2))
        periods = periods + turn * self.radial_tune % 1
        periods -= np.round(periods)
        sn, cn, _ = now = jacobi(np.pi * periods, self._complement)
        swing = self._azimuth(*now) - self._azimuth_of_period * periods
        azimuth = 2 * np.pi * (turn * self.angular_tune % 1) + swing
        regular = np.sqrt(self.outer * cn**2 + self.inner * sn**2) * np.exp(1j * azimuth)

        # On a separatrix cn is sech, and sn / cn is sinh.
        time = np.arcsinh(self.start.imag / self.start.real) + turn * np.arccosh(self.a / 2)
        return np.where(self._is_separatrix, np.sqrt(self.outer) / np.cosh(time), regular)


def _factorise(a: float, K: np.ndarray, L: np.ndarray) -> tuple[np.ndarray, ...]:
    """g, and the mean and the product of the turning points.

    g is the one positive root of g^3 + b g^2 - c g - L^2, and zero in an eye or on its edge.
    """
    b, c = K - (2 - a) * (2 + a) / 4, K - L * L
    g = crossing(lambda g: g * (g + b) - L * L / g, c, 0, np.nextafter(1, 2))
    g = np.where(g < _TINY**2, 0, g)
    product = np.where(g > 0, L * L / g, np.maximum(-c, 0))
    total = np.where(b >= 0, b + g, (K + product * (1 - g)) / g)  # whichever cancels less
    return g + 0 * c, total / 2, product
