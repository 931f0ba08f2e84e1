"""Polynomials at the points of a whole beam."""

from functools import cache
from math import comb

import numpy as np

from .polynomial import Basis, basis_of

_TABLE = 2**17  # numbers at a time, so that they stay in the processor's cache


def evaluate(p: np.ndarray, points: np.ndarray) -> np.ndarray:
    """As `Basis.evaluate`, with one product for each monomial: several times faster for many."""
    terms = basis_of(p, len(points))
    flat, rows = points.reshape(len(points), -1), np.ascontiguousarray(p.reshape(-1, terms.size))
    batch = max(min(_TABLE // terms.size, flat.shape[1]), 1)
    values, table = np.empty((len(rows), flat.shape[1])), np.ones((terms.size, batch))
    with np.errstate(over="ignore", invalid="ignore"):
        for first in range(0, flat.shape[1], batch):
            part = np.ascontiguousarray(flat[:, first : first + batch])
            monomials = table[:, : part.shape[1]]
            for variable, source, target in _products(terms):
                np.multiply(monomials[source], part[variable], out=monomials[target])
            values[:, first : first + batch] = rows @ monomials
    return values.reshape(p.shape[:-1] + points.shape[1:])


@cache
def _products(terms: Basis) -> list[tuple[int, slice, slice]]:
    """The monomials that begin with a variable are it times the last ones of the degree below."""
    steps, end = [], 1
    for degree in range(terms.degree):
        below = end
        for variable in range(terms.num_vars):
            size = comb(degree + terms.num_vars - variable - 1, degree)
            steps.append((variable, slice(below - size, below), slice(end, end + size)))
            end += size
    return steps
