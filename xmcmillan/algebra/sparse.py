"""Polynomials that list only the terms they have."""

from typing import NamedTuple

import numpy as np


class Sparse(NamedTuple):
    exponents: np.ndarray  # (terms, variables)
    coefficients: np.ndarray  # (terms, outputs)

    def derivative(self, variable: int) -> "Sparse":
        power = self.exponents[:, variable]
        lowered = self.exponents - np.eye(self.exponents.shape[1], dtype=int)[variable]
        return Sparse(lowered[power > 0], (self.coefficients * power[:, None])[power > 0])

    def in_units(self, units: np.ndarray, factors: np.ndarray | float) -> "Sparse":
        """`factors` times p(v / units)."""
        sizes = np.prod(units**self.exponents, axis=1, keepdims=True)
        return Sparse(self.exponents, self.coefficients / sizes * factors)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Shape (outputs, n), at points (variables, n)."""
        return self.coefficients.T @ monomials(self.exponents, points)


def monomials(exponents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Shape (terms, n), at points (variables, n)."""
    values = np.ones((len(exponents), points.shape[1]))
    for powers, variable in zip(exponents.T, points, strict=True):
        if powers.any():
            values *= np.vander(variable, powers.max() + 1, increasing=True).T.copy()[powers]
    return values


def distinct(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and where each row stands among them."""
    places: dict[tuple[int, ...], int] = {}
    index = [places.setdefault(tuple(row), len(places)) for row in exponents.tolist()]
    return np.array([*places], int).reshape(len(places), exponents.shape[1]), np.array(index, int)


def stacked(parts: list[Sparse]) -> Sparse:
    """One polynomial whose outputs are these, which have one each."""
    exponents, rows = distinct(np.concatenate([part.exponents for part in parts]))
    columns = np.repeat(np.arange(len(parts)), [len(part.exponents) for part in parts])
    coefficients = np.zeros((len(exponents), len(parts)))
    values = np.concatenate([part.coefficients[:, 0] for part in parts])
    np.add.at(coefficients, (rows, columns), values)
    return Sparse(exponents, coefficients)


def vector_field(generator: Sparse) -> Sparse:
    """Hamilton's equations for (X, PX, Y, PY), and the derivative by the fifth variable."""
    field = stacked([generator.derivative(variable) for variable in (1, 0, 3, 2, 4)])
    return Sparse(field.exponents, field.coefficients * [1, -1, 1, -1, 1])
