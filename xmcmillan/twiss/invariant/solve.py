"""Approximate invariants: K(M z) = K(z), solved degree by degree, for any number of planes.

The method is that of Zolkin, Nagaitsev and Morozov, arXiv:2405.05652, carried to any order.
"""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...algebra.normalised import Frame
from ...algebra.polynomial import Basis, basis, basis_of
from ..normal_form.resonances import divide, from_complex, harmonics

GAUGES = ("averaged", "mcmillan", "resonant")


@dataclass(frozen=True, eq=False, repr=False)
class Invariant:
    """A polynomial K [m rad] that one turn nearly conserves. Call it as ``K(x, px)``.

    For both planes it takes (x, px, y, py), and its values and coefficients have a first axis of
    length 2, for the two modes.
    """

    _frame: Frame
    _series: np.ndarray  # in the frame's coordinates

    @cached_property
    def _basis(self) -> Basis:
        return basis_of(self._series, len(self._frame.origin))

    @property
    def order(self) -> int:
        """The paper's n: K(n) has degree n + 2."""
        return self._basis.degree - 2

    @property
    def coefficients(self) -> np.ndarray:
        """``[i, j]`` multiplies (x - x_co)^i (px - px_co)^j, in SI units."""
        return self._basis.dense(self._basis.change_variables(self._series, self._frame.inverse))

    def __call__(self, *coordinates: ArrayLike) -> np.ndarray:
        return self._basis.evaluate(self._series, self._frame.normalised(*coordinates))[()]

    def __repr__(self) -> str:
        return f"<Invariant K({self.order}), of degree {self._basis.degree}>"


def solve_invariants(one_turn: np.ndarray, order: int, gauge: str) -> np.ndarray:
    """One invariant per plane, each starting as u^2 + v^2, for a map in normalised coordinates.

    The map is needed to degree order + 1. The averaged gauge reads two degrees more, if given.
    """
    num_vars = len(one_turn)
    terms, wide = basis(num_vars, order + 2), basis(num_vars, order + 4)
    to_real = from_complex(num_vars)
    turn = wide.substitution(wide.conjugate(wide.resize(one_turn), to_real), terms)
    change = turn - np.eye(*turn.shape)  # k @ change is K(M z) - K(z)

    k = _particular_solution(change, terms)
    if gauge == "averaged":
        radius = min(terms.radius(k, 2), wide.radius(wide.resize(one_turn), 1))
        k = _averaged_gauge(k, change, terms, wide, radius)
    k = terms.change_variables(k, np.linalg.inv(to_real)).real
    return _mcmillan_gauge(k, terms) if gauge == "mcmillan" else k


def _particular_solution(change: np.ndarray, terms: Basis) -> np.ndarray:
    """Each monomial cancels its own remainder. Powers of the actions cannot, and are left out."""
    planes = terms.num_vars // 2
    k = np.zeros((planes, terms.size), complex)
    k[range(planes), terms.index(np.repeat(np.eye(planes, dtype=int), 2, axis=1))] = 1
    winding = harmonics(terms).any(axis=1)
    for degree in range(3, terms.degree + 1):
        solved = np.flatnonzero(winding & (terms.degrees == degree))
        scale = np.abs(k @ change[:, terms.block(degree)]).max()
        driving, divisor = k @ change[:, solved], change[solved, solved]
        k[:, solved] = -divide(driving, divisor, harmonics(terms)[solved], scale)
    return k


def _powers(k: np.ndarray, terms: Basis) -> tuple[np.ndarray, np.ndarray]:
    """K^2, K^3, ... and their mixed products, cut at K's degree, and the exponents of each."""
    products = basis(len(k), terms.degree // 2)
    higher = products.degrees >= 2
    return terms.substitution(k, products)[higher], products.exponents[higher]


def _mcmillan_gauge(k: np.ndarray, terms: Basis) -> np.ndarray:
    """The paper's choice: no even power of the momenta alone."""
    powers, exponents = _powers(k, terms)
    pure = terms.index(np.kron(exponents, [0, 2]))
    k = k - np.linalg.solve(powers[:, pure].T, k[:, pure].T).T @ powers
    k[:, pure] = 0
    return k


def _averaged_gauge(
    k: np.ndarray, change: np.ndarray, terms: Basis, wide: Basis, radius: float
) -> np.ndarray:
    """The choice with the least mean-square leading remainder on a Courant-Snyder ellipse.

    In the resonance basis that mean square is the sum of the squared coefficients.
    """
    powers, exponents = _powers(k, terms)
    if not len(powers):
        return k
    # Where symmetry cancels the leading remainder, as with octupoles alone, the next one decides.
    beyond = wide.degrees[terms.size :]
    weight = np.where(beyond == terms.degree + 1, 1, 1e-4) * radius ** (beyond - 2.0)
    remainder = change[:, terms.size :] * weight
    powers = powers * radius ** (2.0 - 2 * exponents.sum(axis=1))[:, None]

    def rows(p: np.ndarray) -> np.ndarray:
        return np.hstack([(p @ remainder).real, (p @ remainder).imag]).T

    # The ridge keeps rounding from choosing when K is already exact.
    design = np.vstack([rows(powers), 1e-12 * np.eye(len(powers))])
    target = np.vstack([rows(k), np.zeros((len(powers), len(k)))])
    return k - np.linalg.lstsq(design, target)[0].T @ powers
