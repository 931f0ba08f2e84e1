"""Power series in one variable: enough to expand a force, and the tune, without Xsuite."""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from scipy.special import factorial

from .algebra import Form


class Series:
    """A truncated power series. NumPy's elementary functions call the methods of their name."""

    def __init__(self, terms: Any) -> None:
        self.terms = np.asarray(terms, float)

    @classmethod
    def variable(cls, order: int) -> "Series":
        return cls(np.arange(order + 1) == 1)

    def __add__(self, other: Any) -> "Series":
        if isinstance(other, Series):
            return Series(self.terms + other.terms)
        terms = self.terms.copy()
        terms[0] += other
        return Series(terms)

    def __mul__(self, other: Any) -> "Series":
        if isinstance(other, Series):
            return Series(np.convolve(self.terms, other.terms)[: len(self.terms)])
        return Series(self.terms * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Series":
        return self * -1

    def __sub__(self, other: Any) -> "Series":
        return self + -other

    def __rsub__(self, other: Any) -> "Series":
        return -self + other

    def __truediv__(self, other: Any) -> "Series":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "Series":
        return self**-1.0 * other

    def __pow__(self, power: float) -> "Series":
        if power >= 0 and power == int(power):
            return math.prod([self] * int(power), start=self * 0 + 1)
        k = np.arange(len(self.terms) - 1)
        relative = (self * (1 / self.terms[0])).into([1, *np.cumprod((power - k) / (k + 1))])
        return relative * self.terms[0] ** power

    def into(self, taylor: Any) -> "Series":
        """Apply the function that has these Taylor coefficients at our constant term."""
        offset, total = self - self.terms[0], self * 0
        for coefficient in taylor[::-1]:
            total = total * offset + coefficient
        return total

    def integral(self) -> "Series":
        return Series(np.r_[0, self.terms[:-1] / np.arange(1, len(self.terms))])

    def _with_derivatives(self, repeating: Sequence[float]) -> "Series":
        size = len(self.terms)
        return self.into(list(islice(cycle(repeating), size)) / factorial(np.arange(size)))

    def _with_slope(self, value: float, slope: "Series") -> "Series":
        derivative = Series(np.r_[self.terms[1:] * np.arange(1, len(self.terms)), 0])
        return (slope * derivative).integral() + value

    def sqrt(self) -> "Series":
        return self**0.5

    def exp(self) -> "Series":
        return self._with_derivatives([np.exp(self.terms[0])])

    def log(self) -> "Series":
        return self._with_slope(np.log(self.terms[0]), 1 / self)

    def sin(self) -> "Series":
        s, c = np.sin(self.terms[0]), np.cos(self.terms[0])
        return self._with_derivatives([s, c, -s, -c])

    def cos(self) -> "Series":
        s, c = np.sin(self.terms[0]), np.cos(self.terms[0])
        return self._with_derivatives([c, -s, -c, s])

    def tan(self) -> "Series":
        return self.sin() / self.cos()

    def sinh(self) -> "Series":
        return self._with_derivatives([np.sinh(self.terms[0]), np.cosh(self.terms[0])])

    def cosh(self) -> "Series":
        return self._with_derivatives([np.cosh(self.terms[0]), np.sinh(self.terms[0])])

    def tanh(self) -> "Series":
        return self.sinh() / self.cosh()

    def arcsin(self) -> "Series":
        return self._with_slope(np.arcsin(self.terms[0]), (1 - self * self) ** -0.5)

    def arctan(self) -> "Series":
        return self._with_slope(np.arctan(self.terms[0]), 1 / (1 + self * self))


def tune_and_action(form: Form, order: int) -> tuple[Series, Series]:
    """Both as series in K about a stable origin: the integrals of `Level`, done on series."""
    a, A, B = form
    level = Series.variable(order)
    u = level * 0 + (2 - a)
    for _ in range(order):
        rest = 4 * B * B * level / (u * u + 4 * A * level)  # the sum of the other two roots
        u = 2 - a - rest
    pair = 4 * A * level - u * rest  # their product
    step = (2 + a) * (2 + a + rest) + pair
    product, y_plus_z = (2 + a + u) ** 2 * step, (2 + a) * (2 * u - rest) + u * rest - 2 * pair
    mean = (step * (u * (u - rest) + pair)).sqrt()
    # Gauss's transformation keeps RF(X, X + y, X + z), and doubles the order to which y = z.
    for _ in range(order.bit_length() + 1):
        step = (step - mean + product.sqrt()) / 2
        y, z = (y_plus_z + 2 * mean) / 4, mean
        product, y_plus_z, mean = (step + y) * (step + z), y + z, (y * z).sqrt()
    return (mean / step).sqrt().arctan() / np.pi, (mean**-0.5).integral()


def eliminate(function: Series, variable: Series) -> Series:
    """The function as a series in `variable`, which has no constant term."""
    identity = Series.variable(len(variable.terms) - 1)
    inverse = identity * 0
    for _ in variable.terms[1:]:
        inverse = inverse + (identity - inverse.into(variable.terms)) / variable.terms[1]
    return inverse.into(function.terms)
