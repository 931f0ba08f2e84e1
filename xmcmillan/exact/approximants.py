"""McMillan maps that approximate any force, and a linear ring with one thin lens."""

from __future__ import annotations  # so that help() shows short type names

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from ..errors import PhysicsError
from .checks import finite
from .mcmillan import McMillanMap
from .series import Series

_ON_RESONANCE = 1e-12  # in a or sin(phase): the rounding of a tune typed as 1/3 stays inside


def approximant(force: Callable[[Any], Any] | Sequence[float], order: int = 2) -> McMillanMap:
    """The McMillan map that conserves K(order) of q' = p, p' = -q + force(p).

    Parameters
    ----------
    force
        A function with force(0) = 0, or (a, b, c) for a p + b p^2 + c p^3. The function is called
        on a power series: it may use arithmetic and NumPy's sqrt, exp, log, sin, cos, tan, sinh,
        cosh, tanh, arcsin and arctan.
    order
        1 matches the force through p^2 (the paper's SX-1). 2 matches it through p^3, and so has
        its detuning (SX-2, or the octupole approximant if b = 0). 0 is the linear map.

    Raises
    ------
    PhysicsError
        If the force drives the resonance it is on: a = -1 (third order) or a = 0 (fourth).
    """
    order = _limits.APPROXIMANT_ORDER.order(order, 0)
    a, b, c = _taylor_coefficients(force)
    B = _off_resonance(-b, a + 1, "1/3 (a = -1)") if order >= 1 else 0.0
    A = _off_resonance(-b * B - c, a, "1/4 (a = 0)") if order == 2 else 0.0
    return McMillanMap(a, A, B)


def _off_resonance(drive: float, distance: float, name: str) -> float:
    if not drive:
        return 0.0
    if abs(distance) < _ON_RESONANCE:
        raise PhysicsError(
            f"The force drives the resonance {name}, where no McMillan map matches it. "
            "Move the tune, or lower the order."
        )
    return drive / distance


def _taylor_coefficients(force: Callable[[Any], Any] | Sequence[float]) -> list[float]:
    if not callable(force):
        if np.shape(force) != (3,):
            raise ValueError(f"force must be a function or three numbers (a, b, c), not {force!r}.")
        return [finite(name, value) for name, value in zip("abc", force, strict=True)]
    p = Series.variable(3)
    try:
        with np.errstate(all="ignore"):
            constant, *terms = (0 * p + force(p)).terms
    except (TypeError, AttributeError) as error:
        raise TypeError(
            "The force could not be expanded in a power series. Write it with arithmetic and "
            "NumPy's elementary functions, or pass its Taylor coefficients (a, b, c)."
        ) from error
    if not np.isfinite([constant, *terms]).all():
        raise PhysicsError("The force has no Taylor series at p = 0. Pass (a, b, c) instead.")
    if abs(constant) > 1e-14:
        raise PhysicsError(
            f"force(0) is {constant:g}, so the origin is not a fixed point. With x a solution of "
            "force(x) = 2 x, pass lambda p: force(x + p) - 2 * x."
        )
    return terms


@dataclass(frozen=True, kw_only=True)
class ThinLensRing:
    """A linear ring followed by the kick px -= k1l x + k2l x^2 / 2 + k3l x^3 / 6.

    (x, px) is read just after the kick. `beta` [m], `alpha` and `tune` are those of the ring
    without the lens, at the lens. The strengths [1/m, 1/m^2, 1/m^3] have Xsuite's signs.
    """

    beta: float
    tune: float
    alpha: float = 0.0
    k1l: float = 0.0
    k2l: float = 0.0
    k3l: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, finite(field.name, getattr(self, field.name)))
        if self.beta <= 0:
            raise ValueError(f"beta must be positive, not {self.beta:g}.")
        if abs(math.sin(self._phase)) < _ON_RESONANCE:
            raise PhysicsError(
                f"At the tune {self.tune:g} the next turn's x does not depend on px, so (q, p) "
                "cannot stand for (x, px). Move the tune off the integer and half integer."
            )

    @property
    def _phase(self) -> float:
        return 2 * math.pi * (self.tune % 1)

    @property
    def _r11(self) -> float:
        return math.cos(self._phase) + self.alpha * math.sin(self._phase)

    @property
    def _r12(self) -> float:
        return self.beta * math.sin(self._phase)

    @property
    def force_coefficients(self) -> tuple[float, float, float]:
        """(a, b, c): in (q, p) a turn is q' = p, p' = -q + a p + b p^2 + c p^3."""
        a = 2 * math.cos(self._phase) - self._r12 * self.k1l
        return a, -self._r12 * self.k2l / 2, -self._r12 * self.k3l / 6

    def to_map(self, x: ArrayLike, px: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """(q, p) [m]: x now and x one turn later. This holds for any kick that depends on x."""
        x, px = np.broadcast_arrays(np.asarray(x, float), np.asarray(px, float))
        return 1.0 * x, self._r11 * x + self._r12 * px

    def from_map(self, q: ArrayLike, p: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """(x, px) from (q, p)."""
        q, p = np.broadcast_arrays(np.asarray(q, float), np.asarray(p, float))
        return 1.0 * q, (p - self._r11 * q) / self._r12

    def approximant(self, order: int = 2) -> McMillanMap:
        """The McMillan map in (q, p) that matches the ring to this order."""
        return approximant(self.force_coefficients, order)

    def tune_at(self, x: ArrayLike, px: ArrayLike, order: int = 2) -> np.ndarray:
        """The approximant's tune, with the ring's integer part and side of the half integer."""
        tune = self.approximant(order).tune(*self.to_map(x, px))
        return math.floor(self.tune) + (tune if self._r12 > 0 else 1 - tune)

    def action_at(self, x: ArrayLike, px: ArrayLike, order: int = 2) -> np.ndarray:
        """The approximant's action in (x, px) [m]."""
        return self.approximant(order).action(*self.to_map(x, px)) / abs(self._r12)

    def detuning(self, order: int = 2) -> float:
        """The approximant's dQ/dJ at J = 0 [1/m]. At order 2 it is the ring's own."""
        order = _limits.APPROXIMANT_ORDER.order(order, 0)
        # Through A it would be 0 / 0 at the tune 1/4, so the order's own term is added apart.
        first = self.approximant(min(order, 1))
        a, b, c = self.force_coefficients
        detuning = first.detuning
        if order == 2:
            detuning -= 3 * (b * first.B + c) / (2 * math.pi * (2 - a) * (2 + a))
        return self._r12 * detuning
