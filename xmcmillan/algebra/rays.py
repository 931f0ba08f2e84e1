"""Polynomials in two planes, by their Taylor coefficients along rays from the origin.

On a ray z = t w a polynomial is a series in t alone, whose terms are the values at w of its
homogeneous parts. Enough rays fix each part, and products on them take far less work.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import qr

from .polynomial import Basis

_FIRST, _SECOND, _BOTH = 1, 2, 3  # planes


class Rays:
    """Values run by degree, from the first, and within it by ray. Constants are left out."""

    def __init__(self, terms: Basis) -> None:
        directions = _directions(terms)
        self.terms, self.degree, self.width = terms, terms.degree, directions.shape[1]
        self.size = self.count(terms.degree)
        self._monomials = terms.monomials(directions)
        self._fit = np.zeros(self._monomials.T.shape)
        of_ray, of_monomial = _planes(directions.T), _planes(terms.exponents)
        # One plane's own terms can be far smaller than the rest, so only its own rays fix them.
        for degree, planes in product(range(1, terms.degree + 1), (_FIRST, _SECOND, _BOTH)):
            block, on = terms.block(degree), of_ray == planes
            unknown = (of_monomial == planes) & (terms.degrees == degree)
            left = np.eye(self.width)[:, on] - self._fit[:, block] @ self._monomials[block, on]
            self._fit[:, unknown] = left @ np.linalg.pinv(self._monomials[unknown][:, on])

    def count(self, degree: int) -> int:
        """The number of values up to `degree`."""
        return degree * self.width

    def block(self, degree: int) -> slice:
        """The values of exactly this degree."""
        return slice(self.count(degree - 1), self.count(degree))

    def values(self, p: np.ndarray) -> np.ndarray:
        blocks = map(self.terms.block, range(1, self.degree + 1))
        return np.concatenate([p[..., block] @ self._monomials[block] for block in blocks], axis=-1)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """The polynomials, to the degree that the values reach."""
        highest = values.shape[-1] // self.width
        p = np.zeros((*values.shape[:-1], self.terms.count(highest)))
        for degree in range(1, highest + 1):
            block = self.terms.block(degree)
            p[..., block] = values[..., self.block(degree)] @ self._fit[:, block]
        return p


@cache
def rays(terms: Basis) -> Rays:
    return Rays(terms)


def _planes(vectors: np.ndarray) -> np.ndarray:
    """Those that each row of four reaches into."""
    return np.dot(vectors.reshape(-1, 2, 2).any(axis=2), [_FIRST, _SECOND])


def _directions(terms: Basis) -> np.ndarray:
    """Unit vectors (4, n), one for each monomial of the highest degree, in that one's planes.

    Pivoting picks those among many that interpolate best, so that little is lost to rounding.
    """
    angles = np.pi * np.arange(terms.degree + 1) / (terms.degree + 1)
    in_planes = np.kron(np.eye(2), [np.cos(angles), np.sin(angles)])
    mixed = (_planes(terms.exponents) == _BOTH) & (terms.degrees == terms.degree)
    candidates = np.random.default_rng(0).normal(size=(4, 8 * mixed.sum()))
    candidates /= np.linalg.norm(candidates, axis=0)
    orthonormal = np.linalg.qr(terms.monomials(candidates)[mixed].T).Q
    best = qr(orthonormal.T, mode="r", pivoting=True)[1][: mixed.sum()]
    return np.hstack([in_planes, candidates[:, best]])
