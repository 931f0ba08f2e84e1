"""One level of the invariant as an elliptic curve: its period, its tune and the flow along it.

Under the flow of K a step of the map takes the same time from every point of an oval (Danilov's
theorem), so the tune is a ratio of two elliptic integrals. They are written in Carlson's symmetric
form, from the roots of a cubic whose differences are known to full precision. Legendre's forms
in the turning points lose every digit at small amplitude.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ellipkm1, elliprf

from .algebra import Form


@dataclass(frozen=True)
class Level:
    """The curves K = `value`, with the time along them t = RF(X, X + y, X + z).

    y and z are positive or complex conjugates. A step of the map reaches X = `step`, where
    (X + y)(X + z) = `step_product`.
    """

    form: Form
    value: np.ndarray
    y: np.ndarray
    z: np.ndarray
    step: np.ndarray
    step_product: np.ndarray

    @classmethod
    def of_ovals(cls, form: Form, value: np.ndarray) -> "Level":
        """For ovals that the map takes into themselves."""
        u1, u2, u3 = _cubic_roots(form, value)
        r1, r2, r3 = (2 + form.a + u for u in (u1, u2, u3))
        step = (r2 * r3).real
        return cls(form, value, r2 * (u1 - u3), r3 * (u1 - u2), step, r1 * r1 * step)

    @classmethod
    def of_eyes(cls, form: Form, value: np.ndarray) -> "Level":
        """For the two ovals around a 2-cycle.

        A step changes oval, so it takes no real time. It is moved by a complex half period here,
        which two steps undo.
        """
        u1, *others = (u.real for u in _cubic_roots(form, value))
        u2, u3 = np.maximum(*others), np.minimum(*others)
        r1, r3 = 2 + form.a + u1, 2 + form.a + u3
        y, z, step = r3 * (u2 - u1), r1 * (u2 - u3), r1 * (u1 - u2)
        return cls(form, value, y, z, step, r1 * (u1 - u2) * (u1 - u3) ** 2)

    @cached_property
    def _mean(self) -> np.ndarray:
        return np.sqrt((self.y * self.z).real)

    @cached_property
    def period(self) -> np.ndarray:
        """4 RF(0, y, z). One step of the arithmetic-geometric mean makes its arguments real."""
        arithmetic = ((np.sqrt(self.y) + np.sqrt(self.z)).real / 2) ** 2
        larger = np.maximum(arithmetic, self._mean)
        return 4 * ellipkm1(np.minimum(arithmetic, self._mean) / larger) / np.sqrt(larger)

    @cached_property
    def rotation(self) -> np.ndarray:
        """The time of one step over the period, from 0 to 1/2."""
        return self._share(self.step, 1.0, self.step_product) / 2

    def share(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """RF(X, X + y, X + z) / RF(0, y, z) at X = top / bottom, from 0 to 1."""
        product = ((top + self.y * bottom) * (top + self.z * bottom)).real
        return self._share(top, bottom, product)

    def _share(
        self, top: np.ndarray, bottom: np.ndarray | float, product: np.ndarray
    ) -> np.ndarray:
        # Landen's transformation gives real arguments, for which RF is several times faster.
        mean = self._mean * bottom
        time = np.sqrt(top * bottom) * elliprf((top - mean) ** 2, (top + mean) ** 2, product)
        share = 4 * time / self.period
        return np.where(top >= mean, share, 1 - share)

    def flow(
        self, q: np.ndarray, p: np.ndarray, periods: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move points of this level clockwise by a number of periods.

        q and p each solve (dx/dt)^2 = P(x). This is Weierstrass's solution from any starting
        point, so it needs no turning point and no choice of branch.
        """
        sine, cosine, wronskian = self._jacobi(periods - np.round(periods))

        def moved(x: np.ndarray, speed: np.ndarray) -> np.ndarray:
            d1, d2, d3, d4 = self.form.quartic(self.value, x)
            w = cosine**2 + ((self.y + self.z).real / 3 - d2 / 6) * sine**2
            fourth = speed**2 * sine**4
            top = 4 * speed * wronskian * sine * cosine + d1 * w * sine**2 + d3 * fourth / 3
            return x + top / (w * w - d4 * fourth / 6)

        dq, dp = self.form.velocity(q, p)
        return moved(q, dq), moved(p, dp)

    def _jacobi(self, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """s, c and s'c - sc', where (c / 2s)^2 is Weierstrass's function less its real minimum."""
        real = self.y.imag == 0
        y, z = np.abs(self.y), np.abs(self.z)
        scale = np.maximum(y, z)
        complement = np.where(real, np.minimum(y, z), np.sqrt(self.y).real ** 2) / scale
        sn, cn, dn = jacobi(np.pi * periods, complement)
        return (
            np.where(real, sn, sn * dn) / np.sqrt(scale),
            cn,
            np.where(real, dn, complement + (1 - complement) * cn**4) / 2,
        )


def jacobi(phase: np.ndarray, complement: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """sn, cn and dn with their period scaled to 2 pi, by Gauss's transformation.

    SciPy's ellipj takes m, in which the complement 1 - m is lost near a separatrix.
    """
    means = [(np.ones_like(complement), np.sqrt(complement))]
    for _ in range(14):  # enough for the least complement that is a float
        a, b = means[-1]
        if len(means) > 1 and not (a - b > 1e-15 * a).any():
            break
        means.append(((a + b) / 2, np.sqrt(a * b)))
    sn, cn, dn = np.sin(phase), np.cos(phase), np.ones_like(phase)
    for a, b in reversed(means):
        sn, cn, dn = 2 * a * sn, (a + b) * cn * dn, 2 * b + (a - b) * cn * cn
        scale = np.hypot(sn, cn)
        sn, cn, dn = sn / scale, cn / scale, dn / scale
    return sn, cn, dn


def largest_root(form: Form, value: np.ndarray) -> np.ndarray:
    return _cubic_roots(form, value)[0]


def _cubic_roots(form: Form, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Roots of (u - 2 + a)(u^2 + 4 A K) + 4 B^2 K, the largest real one first."""
    c, m, n = 2 - form.a, 4 * form.A * value, 4 * form.B**2 * value
    if form.B:
        u = _isolated_root(c, m, n)
        # The sum and the squared gap of the other two, each from the form that cancels less.
        rest = u * u + m
        direct = np.abs(c - u) * (u * u + np.abs(m)) < np.abs(u * rest)
        total = np.where(direct, n / rest, c - u)
        square, ratio = (c + u) ** 2, 4 * n / total
        direct = square + np.abs(ratio) < total * total + 4 * np.abs(total * u) + 4 * np.abs(m)
        gap = np.where(direct, square - ratio, total * (total + 4 * u) - 4 * m)
    else:
        u, total, gap = np.full_like(value, c), np.zeros_like(value), -4 * m
    root = np.sqrt(gap + 0j) if (gap < 0).any() else np.sqrt(gap)
    v, w = (total + root) / 2, (total - root) / 2
    swap = (gap >= 0) & (v.real > u)
    return np.where(swap, v.real, u), np.where(swap, u, v), w


def _isolated_root(c: float, m: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Newton's method from beyond the root furthest from the inflection: it cannot overshoot."""
    u = c / 3
    height, slope = (u - c) * (u * u + m) + n, m - c * c / 3
    reach = np.maximum(np.cbrt(np.abs(height)), np.sqrt(np.maximum(-slope, 0)))
    root = u - 1.325 * np.sign(height) * reach
    for _ in range(10):
        offset, rest = root - c, root * root + m
        root = root - (offset * rest + n) / (rest + 2 * root * offset)
    return root
