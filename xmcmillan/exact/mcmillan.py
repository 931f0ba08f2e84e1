"""The symmetric McMillan map, solved exactly."""

from __future__ import annotations  # so that help() shows short type names

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from ..errors import PhysicsError, check_choice
from .algebra import Bifurcation, Cycle, Form
from .checks import finite, whole_turns
from .ovals import Eye, Family, Points, families
from .series import eliminate, tune_and_action


@dataclass(frozen=True, eq=False)
class Separatrix:
    """A closed curve (`q`, `p`) through `saddle` on K = `level`, with area 2 pi `action`."""

    saddle: Cycle
    level: float
    action: float
    q: np.ndarray = field(repr=False)
    p: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class McMillanMap:
    """The integrable map q' = p, p' = -q + f(p), f(p) = p (a - B p) / (1 + B p + A p^2).

    It conserves K = p^2 - a p q + q^2 + B (p^2 q + p q^2) + A p^2 q^2. Methods broadcast their
    arguments. A point that is not trapped on a closed curve of K gives NaN.
    See Zolkin, Nagaitsev and Morozov, arXiv:2405.05652.

    Attributes
    ----------
    a, A, B
        Any real numbers. The origin is stable for |a| < 2, with a = 2 cos(2 pi tune).
    shift
        Set by `about` and `from_general`: add it to q and p to get the original coordinates.
    """

    a: float
    A: float = 0.0
    B: float = 0.0
    shift: float = field(default=0.0, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("a", "A", "B", "shift"):
            object.__setattr__(self, name, finite(name, getattr(self, name)))

    @classmethod
    def sextupole(cls, a: float) -> McMillanMap:
        """f = p (a - p) / (1 + p)."""
        return cls(a, B=1.0)

    @classmethod
    def focusing_octupole(cls, a: float) -> McMillanMap:
        """f = a p / (1 + p^2). For |a| > 2 this is the Duffing regime."""
        return cls(a, A=1.0)

    @classmethod
    def defocusing_octupole(cls, a: float) -> McMillanMap:
        """f = a p / (1 - p^2)."""
        return cls(a, A=-1.0)

    @classmethod
    def from_general(
        cls, A: float, B: float, Gamma: float, epsilon: float, Xi: float = 0.0, near: float = 0.0
    ) -> McMillanMap:
        """The map with f = -(B p^2 + 2 epsilon p + Xi) / (A p^2 + B p + Gamma).

        Its origin is moved to the fixed point nearest to q = p = `near`, which `shift` records.
        The form's sixth parameter is the level of its invariant, which the point (q, p) sets.
        """
        given = {"A": A, "B": B, "Gamma": Gamma, "epsilon": epsilon, "Xi": Xi, "near": near}
        A, B, Gamma, epsilon, Xi, near = (finite(*item) for item in given.items())
        cubic = [2 * A, 3 * B, 2 * (Gamma + epsilon), Xi]
        roots = np.roots(cubic) if any(cubic) else np.array([near])
        for x in sorted(roots[roots.imag == 0].real, key=lambda x: abs(x - near)):
            g = Gamma + x * (B + A * x)
            if abs(g) > 1e-14 * (abs(Gamma) + abs(B * x) + abs(A * x * x)):
                a = -(2 * epsilon + 4 * x * (B + A * x)) / g
                return cls(a, A / g, (B + 2 * A * x) / g, shift=x)
        raise PhysicsError(
            "This map has no real fixed point off the poles of its force, so it has no normal "
            "form. Change Xi or Gamma: Xi = 0 with Gamma != 0 puts one at the origin."
        )

    def about(self, near: float) -> McMillanMap:
        """The same motion, with the fixed point nearest to q = p = `near` as its origin."""
        near = finite("near", near)
        regular = (cycle.q for cycle in self.fixed_points if math.isfinite(cycle.trace))
        x = min(regular, key=lambda x: abs(x - near))
        return McMillanMap(*self._form.about(x), shift=self.shift + x)

    @cached_property
    def _form(self) -> Form:
        return Form(self.a, self.A, self.B)

    @cached_property
    def _families(self) -> list[Family]:
        return families(self._form)

    def force(self, p: ArrayLike) -> np.ndarray:
        """f(p); not finite on a pole."""
        return _quietly(self._form.force, p)

    def step(self, q: ArrayLike, p: ArrayLike) -> Points:
        """(q, p) one turn later."""
        return _quietly(self._form.step, q, p)

    def inverse(self, q: ArrayLike, p: ArrayLike) -> Points:
        """(q, p) one turn earlier."""
        return _quietly(self._form.inverse, q, p)

    def invariant(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """K(q, p)."""
        return _quietly(self._form.invariant, q, p)

    def symmetry_line(self, q: ArrayLike, line: int) -> np.ndarray:
        """p on the first symmetry line, p = q, or on the second, p = f(q) / 2."""
        if line not in (1, 2):
            raise ValueError(f"line must be 1 (p = q) or 2 (p = f(q) / 2), not {line!r}.")
        return np.array(q, float)[()] if line == 1 else self.force(q) / 2

    @property
    def fixed_points(self) -> tuple[Cycle, ...]:
        """The origin and any other real fixed points, from left to right."""
        return tuple(self._form.fixed_points())

    @property
    def two_cycle(self) -> tuple[Cycle, ...]:
        """Both points of the isolated 2-cycle, or none if it is not real."""
        return tuple(self._form.two_cycle())

    @property
    def bifurcations(self) -> tuple[Bifurcation, ...]:
        """The values of a at which cycles meet, for these A and B."""
        return tuple(self._form.bifurcations())

    def separatrices(self, num_points: int = 400) -> tuple[Separatrix, ...]:
        """The closed separatrices, each after those inside it. A figure eight counts as two."""
        num_points = _limits.SEPARATRIX_POINTS.count("num_points", num_points, 4)
        with np.errstate(all="ignore"):
            return tuple(
                Separatrix(f.saddle, f.saddle.level, f.most_action, *f.outline(num_points))
                for f in self._families
                if f.saddle and f.most_action > 0
            )

    def trapped(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """Whether the point lies on a closed curve of K or at a centre; not on a separatrix."""
        return self._on_ovals(lambda *_: 1.0, q, p)[0] == 1

    def regime(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """The kind of motion through the point, as a string.

        "linear", "SX" (A = 0), "DO" and "FO" (B = 0) or "mixed"; "Df-inside" in an eye of the
        Duffing regime; "Df-alternating" or "mixed-alternating" in the eyes of a 2-cycle;
        "Df-outside" or "mixed-outside" around a figure eight; or "untrapped".
        """
        names = np.array(["untrapped", *map(self._regime, self._families)])
        (index,) = self._on_ovals(lambda family, *_: 1 + self._families.index(family), q, p)
        return names[np.nan_to_num(index).astype(int)]

    def _regime(self, family: Family) -> str:
        if not self.A:
            return "SX" if self.B else "linear"
        if not self.B and (self.A < 0 or abs(self.a) <= 2):
            return "DO" if self.A < 0 else "FO"
        if isinstance(family, Eye):
            return "mixed-alternating" if self.B else "Df-alternating"
        if family.inner:
            return "mixed-outside" if self.B else "Df-outside"
        return "mixed" if self.B else "Df-inside"

    def tune(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """The clockwise rotation number, from 0 to 1/2.

        For an orbit that alternates between two eyes it is half that of the map applied twice.
        """
        return self._on_ovals(lambda f, q, p: f.tune(f.height(q, p)), q, p)[0]

    def action(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """The area of the oval through the point over 2 pi. In an eye, that of this one eye."""
        return self._on_ovals(lambda f, q, p: f.action(f.height(q, p)), q, p)[0]

    def angle(self, q: ArrayLike, p: ArrayLike) -> np.ndarray:
        """The angle conjugate to the action, in [0, 2 pi). A step adds 2 pi times the tune.

        It runs clockwise from the oval's upper crossing with p = q. Around a 2-cycle it starts at
        the largest q of the eye that has q > p. At a centre it is finite but means nothing.
        """
        (angle,) = self._on_ovals(lambda f, q, p: f.angle(q, p), q, p)
        return angle % (2 * np.pi) % (2 * np.pi)  # the first can round up to 2 pi

    def orbit(self, q: ArrayLike, p: ArrayLike, turn: ArrayLike) -> Points:
        """(q, p) after a whole number of turns, forwards or back, by Jacobi's functions."""
        turn = whole_turns(turn, "To move along an oval, use point(action, angle).")
        q, p = self._on_ovals(lambda f, q, p, n: f.orbit(q, p, n), q, p, turn, outputs=2)
        return q, p

    def point(self, action: ArrayLike, angle: ArrayLike, around: ArrayLike = 0.0) -> Points:
        """(q, p) from action and angle; NaN if no oval has that action.

        Ovals around different centres can share an action. `around` chooses: it is the q of the
        centre, or of any point on the wanted oval.
        """
        action, angle, around = _arrays(action, angle, around)
        found = np.full((2, *action.shape), np.nan)
        with np.errstate(all="ignore"):
            for f in self._families:
                least = f.least_action
                here = (action > least if f.inner else action >= 0) & (action < f.most_action)
                here &= (f.left < around) & (around < f.right)
                if here.any():
                    found[:, here] = f.point(f.height_at(action[here]), angle[here])
        return found[0], found[1]

    def _on_ovals(
        self, compute: Callable[..., Any], *arguments: ArrayLike, outputs: int = 1
    ) -> np.ndarray:
        """``compute(family, q, p, ...)`` for the points of each family, and NaN for the rest."""
        arrays = _arrays(*arguments)
        result = np.full((outputs, *arrays[0].shape), np.nan)
        with np.errstate(all="ignore"):
            for family in self._families:
                here = family.holds(*arrays[:2])
                if here.any():
                    result[:, here] = compute(family, *(x[here] for x in arrays))
        return result

    @property
    def detuning(self) -> float:
        """d tune / d action at the origin. For another centre, use ``about(q).detuning``."""
        self._check_stable()
        a, A, B = self._form
        shift = 3 * a * A - (1 + a) * (8 + a) * B * B / (2 - a)
        return shift / (2 * math.pi * (2 - a) * (2 + a))

    def tune_series(self, order: int = 2, variable: str = "action") -> np.ndarray:
        """c in tune = c[0] + c[1] x + ... + c[order] x^order; x is "action" or "invariant"."""
        order = _limits.TUNE_SERIES_ORDER.order(order, 1)
        check_choice("variable", variable, ("action", "invariant"))
        self._check_stable()
        tune, action = tune_and_action(self._form, order)
        return (eliminate(tune, action) if variable == "action" else tune).terms

    def _check_stable(self) -> None:
        if abs(self.a) >= 2:
            raise PhysicsError(
                f"The origin is not linearly stable at a = {self.a:g}, so the tune has no series "
                "there. Choose |a| < 2, or move to a stable one of fixed_points with about(q)."
            )


def _arrays(*values: ArrayLike) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(np.asarray(value, float) for value in values))


def _quietly(function: Callable[..., Any], *values: Any) -> Any:
    """Poles and escaping orbits give inf or NaN with no warning. Power series pass as they are."""
    if all(np.asarray(value).dtype != object for value in values):
        values = tuple(x.copy()[()] for x in _arrays(*values))
    with np.errstate(all="ignore"):
        return function(*values)
