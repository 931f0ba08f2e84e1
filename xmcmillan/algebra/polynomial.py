"""Truncated polynomials as plain vectors, and substitution as a matrix.

A polynomial is the vector of its coefficients on a `Basis`, which lists monomials by rising
degree. A map is one such row per output. Substituting a map is linear in the polynomial, so
composition, inversion and the search for invariants all become linear algebra.
"""

from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.typing import ArrayLike


class Basis:
    """The monomials of `num_vars` variables up to `degree`: 1, then the variables, and so on.

    A basis of lower degree is a prefix of it, so truncating is slicing.
    """

    def __init__(self, num_vars: int, degree: int) -> None:
        self.num_vars, self.degree = num_vars, degree
        words = [
            word
            for d in range(degree + 1)
            for word in combinations_with_replacement(range(num_vars), d)
        ]
        self.size = len(words)
        self.exponents = np.array([[word.count(v) for v in range(num_vars)] for word in words])
        self.degrees = self.exponents.sum(axis=1)
        self.starts = np.searchsorted(self.degrees, np.arange(degree + 1))  # of each degree
        self._position = np.full((degree + 1,) * num_vars, -1)
        self._position[tuple(self.exponents.T)] = np.arange(self.size)
        # Each monomial is an earlier one (its parent) times one variable (its factor).
        self.factor = np.array([word[-1] if word else 0 for word in words])
        lowered = self.exponents - np.eye(num_vars, dtype=int)[self.factor]
        self.parent = self.index(np.maximum(lowered, 0))

    def index(self, exponents: ArrayLike) -> np.ndarray:
        """Positions of monomials, given as exponents along the last axis."""
        return self._position[tuple(np.moveaxis(np.asarray(exponents), -1, 0))]

    def count(self, degree: int) -> int:
        """The number of monomials up to `degree`."""
        return comb(degree + self.num_vars, self.num_vars)

    def block(self, degree: int) -> slice:
        """The monomials of exactly this degree."""
        return slice(self.count(degree - 1), self.count(degree))

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, right = np.nonzero(self.degrees[:, None] + self.degrees <= self.degree)
        return left, right, self.index(self.exponents[left] + self.exponents[right])

    def multiplier(self, p: np.ndarray) -> np.ndarray:
        """The matrix that turns q into the truncated product: ``q @ multiplier(p)``."""
        left, right, product = self._products
        matrix = np.zeros((self.size, self.size), p.dtype)
        matrix[left, product] = p[right]
        return matrix

    def multiply(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return q @ self.multiplier(p)

    def products(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Many truncated products at once: the leading axes broadcast."""
        left, right, product = self._products
        return (p[..., left] * q[..., right]) @ np.eye(self.size)[product]

    def derivative(self, p: np.ndarray, variable: int) -> np.ndarray:
        present = np.flatnonzero(self.exponents[:, variable])
        lowered = self.exponents[present] - np.eye(self.num_vars, dtype=int)[variable]
        result = np.zeros_like(p)
        result[..., self.index(lowered)] = p[..., present] * self.exponents[present, variable]
        return result

    def jacobian(self, mapping: np.ndarray) -> np.ndarray:
        """Polynomials d mapping[i] / d variable[j], shape (outputs, num_vars, size)."""
        return np.stack([self.derivative(mapping, v) for v in range(self.num_vars)], axis=-2)

    def resize(self, p: np.ndarray) -> np.ndarray:
        """Polynomials of another degree, cut or padded to this one."""
        result = np.zeros((*p.shape[:-1], self.size), p.dtype)
        result[..., : p.shape[-1]] = p[..., : self.size]
        return result

    def linear(self, matrix: np.ndarray) -> np.ndarray:
        """The map z -> matrix @ z."""
        return self.resize(np.hstack([np.zeros((len(matrix), 1)), matrix]))

    def substitution(self, mapping: np.ndarray, outer: "Basis | None" = None) -> np.ndarray:
        """The matrix U with ``p @ U`` = p(mapping(z)), for p on `outer` (default: this basis)."""
        outer = outer or self
        multipliers = [self.multiplier(row) for row in mapping]
        matrix = np.zeros((outer.size, self.size), mapping.dtype)
        matrix[0, 0] = 1
        # Without a constant term each factor raises the degree, so most of a product is zero.
        gain = 0 if mapping[:, 0].any() else 1
        for degree, rows, parents, factor in outer._recursion:
            known = slice(self.count(gain * (degree - 1) - 1), self.count(self.degree - gain))
            new = slice(self.count(gain * degree - 1), None)
            matrix[rows, new] = matrix[parents, known] @ multipliers[factor][known, new]
        return matrix

    @cached_property
    def _recursion(self) -> list[tuple[int, np.ndarray, np.ndarray, int]]:
        groups = [
            (degree, np.flatnonzero((self.degrees == degree) & (self.factor == factor)), factor)
            for degree in range(1, self.degree + 1)
            for factor in range(self.num_vars)
        ]
        return [(degree, rows, self.parent[rows], factor) for degree, rows, factor in groups]

    def compose(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """outer(inner(z)). Exact to this degree if `inner` has no constant term."""
        return outer @ self.substitution(inner)

    def change_variables(self, p: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """p(matrix @ z). Each degree keeps to itself."""
        result = p.astype(np.result_type(p, matrix, float))
        powers = np.ones((1, 1))  # each monomial of matrix @ z, in those of z of the same degree
        for degree in range(1, self.degree + 1):
            block, below = self.block(degree), self.block(degree - 1)
            parents = powers[self.parent[block] - below.start]
            powers = np.zeros((len(parents), len(parents)), np.result_type(matrix, float))
            for raised, column in zip(self._raised[:, below], matrix.T, strict=True):
                powers[:, raised - block.start] += column[self.factor[block], None] * parents
            result[..., block] = result[..., block] @ powers
        return result

    @cached_property
    def _raised(self) -> np.ndarray:
        """Where each variable takes each monomial below the highest degree."""
        lower = self.exponents[: self.starts[-1]]
        return self.index(lower + np.eye(self.num_vars, dtype=int)[:, None])

    def conjugate(self, mapping: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The same map in the coordinates w, where z = matrix @ w."""
        return np.linalg.solve(matrix, self.change_variables(mapping, matrix))

    def inverse(self, mapping: np.ndarray) -> np.ndarray:
        """The inverse of a map with no constant term; each round gains one degree."""
        undo = np.linalg.inv(mapping[:, self.block(1)])
        result = self.linear(undo)
        for degree in range(2, self.degree + 1):
            block = self.block(degree)
            result[:, block] = -undo @ self.compose(mapping, result)[:, block]
        return result

    def monomials(self, points: np.ndarray) -> np.ndarray:
        """Values of all monomials, shape (size, n), at points of shape (num_vars, n)."""
        powers = np.ones((self.degree + 1, *points.shape), points.dtype)
        powers[1:] = points
        if points.shape[1] < 50:
            np.multiply.accumulate(powers, out=powers)
        else:  # the same, but faster for many points
            for k in range(2, self.degree + 1):
                powers[k] *= powers[k - 1]
        values = powers[self.exponents[:, 0], 0]
        for variable in range(1, self.num_vars):
            values *= powers[self.exponents[:, variable], variable]
        return values

    def evaluate(self, p: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Polynomials (..., size) at points (num_vars, ...): the leading axes of p come first."""
        flat = points.reshape(self.num_vars, -1)
        p = np.ascontiguousarray(p)  # BLAS rounds by layout, and a saved result must not differ
        step = max(2**20 // self.size, 1)  # bounds the memory for large beams
        starts = range(0, max(flat.shape[1], 1), step)
        with np.errstate(over="ignore", invalid="ignore"):  # far points give inf or NaN
            parts = [p @ self.monomials(flat[:, i : i + step]) for i in starts]
        return np.concatenate(parts, axis=-1).reshape(p.shape[:-1] + points.shape[1:])

    def dense(self, p: np.ndarray) -> np.ndarray:
        """The same coefficients indexed by exponent: ``[..., i, j]`` belongs to x^i y^j."""
        return np.where(self._position >= 0, p[..., self._position], 0)

    def largest_by_degree(self, p: np.ndarray) -> np.ndarray:
        """The largest coefficient in magnitude of each degree, over all rows of p."""
        return np.maximum.reduceat(np.abs(p).reshape(-1, self.size).max(axis=0), self.starts)

    def radius(self, p: np.ndarray, leading: int) -> float:
        """Where some higher term grows as large as a unit term of degree `leading`.

        This is the natural unit of length of a nonlinear map or invariant; 1 if there is none.
        """
        higher = self.largest_by_degree(p)[leading + 1 :]
        steepest = max((c ** (1 / k) for k, c in enumerate(higher, start=1)), default=0.0)
        return float(1 / max(steepest, 1e-6)) if steepest > 0 else 1.0  # capped against overflow


@cache
def basis(num_vars: int, degree: int) -> Basis:
    return Basis(num_vars, degree)


def basis_of(p: np.ndarray, num_vars: int) -> Basis:
    """The basis that the coefficients p are written on."""
    degree = 0
    while comb(degree + num_vars, num_vars) < min(p.shape[-1], 10_000):  # a file can claim more
        degree += 1
    if comb(degree + num_vars, num_vars) != p.shape[-1]:
        raise ValueError(f"{p.shape[-1]} coefficients are no polynomial in {num_vars} variables")
    return basis(num_vars, degree)
