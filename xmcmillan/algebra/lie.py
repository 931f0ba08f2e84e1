"""Lie series in the resonance basis (hx, conj hx, hy, conj hy), for many functions at once.

A function is a dict from each degree to its coefficients on that block of a `Basis`. They run
along the first axis, and the other axes broadcast. The flow of f is dh/dt = -2i df/d(conj h).
"""

from functools import cache

import numpy as np
from scipy.sparse import csr_array

from .polynomial import basis

Graded = dict[int, np.ndarray]


def exponents(degree: int) -> np.ndarray:
    """Of the monomials of exactly this degree, shape (n, 4)."""
    terms = basis(4, degree)
    return terms.exponents[terms.block(degree)]


def _places(powers: np.ndarray, degree: int) -> np.ndarray:
    terms = basis(4, degree)
    return terms.index(powers) - terms.starts[degree]


@cache
def _structure(p: int, q: int) -> csr_array:
    """From the products of two blocks' coefficients to those of their Poisson bracket."""
    f, g = exponents(p)[:, None], exponents(q)[None]
    factor = f[..., 1::2] * g[..., 0::2] - f[..., 0::2] * g[..., 1::2]
    left, right, plane = np.nonzero(factor)
    powers = (f + g)[left, right] - np.repeat(np.eye(2, dtype=int), 2, axis=1)[plane]
    where = _places(powers, p + q - 2), left * g.shape[1] + right
    shape = len(exponents(p + q - 2)), f.shape[0] * g.shape[1]
    return csr_array((-2j * factor[left, right, plane], where), shape=shape)


def _bracket(f: np.ndarray, p: int, g: np.ndarray, q: int) -> np.ndarray:
    products = f[:, None] * g[None]
    bracket = _structure(p, q) @ products.reshape(len(f) * len(g), -1)
    return bracket.reshape(-1, *products.shape[2:])


def lie_series(f: Graded, g: Graded, highest: int) -> Graded:
    """exp(:f:) g to degree `highest`: g after the flow of f, which starts at degree 3."""
    total, term = dict(g), g
    for k in range(1, highest):
        previous, term = term, {}
        for p, q in ((p, q) for p in f for q in previous if p + q - 2 <= highest):
            term[p + q - 2] = term.get(p + q - 2, 0) + _bracket(f[p] / k, p, previous[q], q)
        for degree, block in term.items():
            total[degree] = total.get(degree, 0) + block
    return total


def hamiltonian_of(field: np.ndarray, degree: int) -> np.ndarray:
    """The real f of this degree whose flow moves (hx, hy) by `field` (n, 2, m); (n', 1, m).

    Euler's theorem gives a homogeneous function from its gradient.
    """
    half = np.zeros((len(exponents(degree)), 1, field.shape[2]), complex)
    for plane, conjugate in enumerate(np.eye(4, dtype=int)[1::2]):
        half[_places(exponents(degree - 1) + conjugate, degree), 0] += 0.5j * field[:, plane]
    return (half + half[_places(exponents(degree)[:, [1, 0, 3, 2]], degree)].conj()) / degree
