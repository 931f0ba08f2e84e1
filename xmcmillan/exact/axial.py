"""The axially symmetric McMillan map, solved exactly."""

from __future__ import annotations  # so that help() shows short type names

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .checks import finite, whole_turns
from .radial import Torus, invariant

Vector = Any  # a pair (x, y) of numbers or arrays
_quietly = np.errstate(all="ignore")


class Polar(NamedTuple):
    radial: np.ndarray
    angular: np.ndarray


class Radii(NamedTuple):
    inner: np.ndarray
    outer: np.ndarray


@dataclass(frozen=True)
class AxialMcMillanMap:
    """The integrable map q' = p, p' = -q + a p / (1 + A |p|^2), of vectors in the plane.

    It conserves K = A (p.q)^2 + |p|^2 + |q|^2 - a p.q and L = qx py - qy px. q and p are pairs
    (x, y), and all arguments broadcast. An orbit is named by a point (q, p), or else by the
    keywords `invariant` and `angular_momentum`; values that no orbit has give NaN.
    See Zolkin, Cathey and Nagaitsev, arXiv:2405.05657.

    Attributes
    ----------
    a
        -beta sin(mu) k1l for an `AxialMcMillanLens`. The origin is stable for |a| < 2.
    A
        1 / radius^2, and so positive.
    """

    a: float
    A: float = 1.0

    def __post_init__(self) -> None:
        for name in ("a", "A"):
            object.__setattr__(self, name, finite(name, getattr(self, name)))
        if self.A <= 0:
            raise ValueError(
                f"A is 1 / radius^2 and must be positive, not {self.A}. The lens's sign is in a."
            )

    @_quietly
    def force(self, p: Vector) -> np.ndarray:
        """a p / (1 + A |p|^2)."""
        return _pair(self._force(_complex(p)))

    def _force(self, p: np.ndarray) -> np.ndarray:
        return self.a * p / (1 + self.A * abs(p) ** 2)

    @_quietly
    def step(self, q: Vector, p: Vector) -> tuple[np.ndarray, np.ndarray]:
        """(q, p) one turn later."""
        q, p = np.broadcast_arrays(_complex(q), _complex(p))
        return _pair(p), _pair(self._force(p) - q)

    def inverse(self, q: Vector, p: Vector) -> tuple[np.ndarray, np.ndarray]:
        """(q, p) one turn earlier."""
        p, q = self.step(p, q)
        return q, p

    @_quietly
    def invariant(self, q: Vector, p: Vector) -> np.ndarray:
        """K(q, p)."""
        return invariant(self.a, self.A, _complex(q), _complex(p))

    @_quietly
    def angular_momentum(self, q: Vector, p: Vector) -> np.ndarray:
        """L(q, p); positive if q turns from x towards y."""
        q, p = _complex(q), _complex(p)
        return q.real * p.imag - q.imag * p.real

    @_quietly
    def tunes(
        self,
        q: Vector = None,
        p: Vector = None,
        *,
        invariant: ArrayLike | None = None,
        angular_momentum: ArrayLike | None = None,
    ) -> Polar:
        """Oscillations of |q| in a turn, from 0 to 1, and revolutions of q, from -1/2 to 1/2.

        The angular tune has the sign of L, and L = 0 counts as positive. The two circular modes
        have the tunes |angular| and radial - |angular|.
        """
        torus, L = self._torus(q, p, invariant, angular_momentum)
        radial, angular = torus.radial_tune, torus.angular_tune
        if self.a < 0:
            radial, angular = 1 - radial, 0.5 - angular
        return Polar(radial[()], np.where(L < 0, -angular, angular)[()])

    @_quietly
    def actions(
        self,
        q: Vector = None,
        p: Vector = None,
        *,
        invariant: ArrayLike | None = None,
        angular_momentum: ArrayLike | None = None,
    ) -> Polar:
        """The area of the radial oval over 2 pi, and L. Jx + Jy is 2 radial + |angular|."""
        torus, L = self._torus(q, p, invariant, angular_momentum)
        radial = torus.radial_action / self.A
        return Polar(radial[()], (L + 0 * radial)[()])

    @_quietly
    def turning_radii(
        self,
        q: Vector = None,
        p: Vector = None,
        *,
        invariant: ArrayLike | None = None,
        angular_momentum: ArrayLike | None = None,
    ) -> Radii:
        """The least and the largest |q| of the orbit's torus."""
        torus, _ = self._torus(q, p, invariant, angular_momentum)
        return Radii(np.sqrt(torus.inner / self.A), np.sqrt(torus.outer / self.A))

    @_quietly
    def orbit(
        self,
        q: Vector = None,
        p: Vector = None,
        turn: ArrayLike = 0,
        *,
        invariant: ArrayLike | None = None,
        angular_momentum: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(q, p) after a whole number of turns, forwards or back, by Jacobi's functions.

        From the invariants, turn 0 is the outer turning point on the positive x axis.
        """
        turn = whole_turns(turn)
        torus, L = self._torus(q, p, invariant, angular_momentum)

        def position(n: np.ndarray | int) -> np.ndarray:
            z = torus.position(np.asarray(n)) / math.sqrt(self.A)
            z = np.where(n % 2, -z, z).conj() if self.a < 0 else z
            return np.where(L < 0, z.conj(), z)

        # Both q and p fix the rotation, since either may be on the axis.
        overlap = position(0).conj()
        if q is not None:
            overlap = overlap * _complex(q) + position(1).conj() * _complex(p)
        rotation = np.exp(1j * np.angle(overlap))
        return _pair(rotation * position(turn)), _pair(rotation * position(turn + 1))

    def _torus(
        self, q: Vector, p: Vector, K: ArrayLike | None, L: ArrayLike | None
    ) -> tuple[Torus, np.ndarray]:
        """In units of the radius, and L. Reversing q on every other turn reverses a and L."""
        given = [value is not None for value in (q, p, K, L)]
        if given == [True, True, False, False]:
            scale, sign = math.sqrt(self.A), -1 if self.a < 0 else 1
            torus = Torus.of_point(abs(self.a), scale * _complex(q), sign * scale * _complex(p))
            return torus, self.angular_momentum(q, p)
        if given == [False, False, True, True]:
            K, L = np.broadcast_arrays(np.asarray(K, float), np.asarray(L, float))
            return Torus.of_invariants(abs(self.a), self.A * K, self.A * L), L
        raise TypeError("Give either q and p, or invariant and angular_momentum.")


def _complex(vector: Vector) -> np.ndarray:
    try:
        x, y = vector
    except (TypeError, ValueError):
        raise ValueError(
            "q and p must each be a pair (x, y), or an array with those along its first axis."
        ) from None
    return np.asarray(np.asarray(x, float) + 1j * np.asarray(y, float))


def _pair(z: np.ndarray) -> np.ndarray:
    return np.array([z.real, z.imag])
