"""Least-squares polynomials on two discs and some intervals, with only the terms that matter.

Terms come in blocks: all those of one degree in (X, PX), one in (Y, PY), and one in each further
variable. Constant and linear terms in the discs alone are left out, since the caller knows them.
"""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, cholesky, solve_triangular
from scipy.stats import qmc

from .sparse import Sparse, distinct, monomials

Block = tuple[int, ...]
_HIGHEST = 13  # degree in one disc or interval
_CHOSEN_SHARE = 0.85  # of the gain in sight is taken at each step


def disc_samples(count: int, seed: int) -> np.ndarray:
    """Points (5, count) in two unit discs and [-1, 1], denser at the edges as Chebyshev's are."""
    a, b, c, d, e = qmc.Halton(5, seed=seed).random(count).T
    x, y = (np.sqrt(1 - r**2) * np.exp(2j * np.pi * phase) for phase, r in ((a, c), (b, d)))
    return np.array([x.real, x.imag, y.real, y.imag, np.cos(np.pi * e)])


@cache
def _exponents(block: Block) -> np.ndarray:
    dx, dy, *others = block
    pairs = product(range(dx + 1), range(dy + 1))
    return np.array([(dx - i, i, dy - j, j, *others) for i, j in pairs])


def _size(block: Block) -> int:
    return (block[0] + 1) * (block[1] + 1)


def _with_ancestors(block: Block) -> list[Block]:
    """Those that an orthogonal polynomial of this block is made of."""
    return [*product(*(range(degree % 2, degree + 1, 2) for degree in block))]


@cache
def _neighbours(block: Block) -> list[Block]:
    """Two steps too, since a symmetry can leave out every other degree."""
    unit = np.eye(len(block), dtype=int)
    steps = [*unit, *(2 * unit), unit[0] + unit[1]]
    return [tuple((block + step).tolist()) for step in steps]


class Fit(NamedTuple):
    polynomial: Sparse
    blocks: list[Block]
    leverage: np.ndarray  # by sample: left out of the fit, its miss would be over 1 - this


class Design:
    """The sample points (5 + others, n), on which many functions are fitted."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.count = points, points.shape[1]
        factors = [points[0:2], points[2:4], *points[4:, None]]
        self._orthogonal = [_orthogonal_by_degree(factor) for factor in factors]
        rest = (0,) * (len(factors) - 2)
        self._known = [(0, 0, *rest), (1, 0, *rest), (0, 1, *rest)]
        self._columns: dict[Block, np.ndarray] = {}
        self._probes: dict[Block, np.ndarray] = {}

    def _monomials(self, block: Block) -> np.ndarray:
        if block not in self._columns:
            self._columns[block] = monomials(_exponents(block), self.points)
        return self._columns[block]

    def _probe(self, block: Block) -> np.ndarray:
        """Polynomials of this block that are nearly orthonormal to all others on the samples."""
        if block not in self._probes:
            x, y, *others = (rows[d] for rows, d in zip(self._orthogonal, block, strict=True))
            rows = (x[:, None] * y).reshape(-1, self.count) * np.prod(others, axis=0)
            self._probes[block] = (rows / np.linalg.norm(rows, axis=1)[:, None]).astype(np.float32)
        return self._probes[block]

    def next_blocks(self, chosen: list[Block], residual: np.ndarray) -> list[Block]:
        """Those that would take away most of this residual, for their size."""
        have = {*chosen, *self._known}
        near = sorted({n for block in have for n in _neighbours(block)} - have)
        near = [
            b for b in near if all(d < len(o) for d, o in zip(b, self._orthogonal, strict=True))
        ]
        unit = np.float32(residual.T / np.linalg.norm(residual))
        sizes = np.array([*map(_size, near)])
        # Any function takes a share of 1 / count from noise.
        gains = np.array([np.sum((self._probe(b) @ unit) ** 2) for b in near]) - sizes / self.count
        order = np.argsort(-gains / sizes)
        total = np.cumsum(np.maximum(gains[order], 0))
        best = order[: 1 + np.searchsorted(total, _CHOSEN_SHARE * total[-1])]
        return sorted({a for i in best for a in _with_ancestors(near[i])} - have)

    def fit(self, values: np.ndarray, most: int) -> Fit | None:
        """A polynomial within 1 of each of `values` (outputs, n), or None if `most` terms fail.

        Each sample is judged as if it had been left out.
        """
        chosen, basis = list[Block](), np.empty((most, self.count))
        residual, leverage, size = values.copy(), np.zeros(self.count), 0
        while not np.all(np.abs(residual) <= 1 - leverage):
            if not np.isfinite(residual).all():
                return None
            blocks = self.next_blocks(chosen, residual)
            if size + sum(map(_size, blocks)) > most:
                return None
            try:
                new = _orthonormal(np.vstack([*map(self._monomials, blocks)]), basis[:size])
            except LinAlgError:
                return None
            basis[size : size + len(new)] = new
            residual -= residual @ new.T @ new
            leverage += np.einsum("in,in->n", new, new)
            chosen, size = chosen + blocks, size + len(new)
        if not chosen:
            return Fit(Sparse(np.zeros((0, len(self.points)), int), values.T[:0]), [], leverage)
        triangle = basis[:size] @ np.vstack([*map(self._monomials, chosen)]).T
        coefficients = solve_triangular(triangle, basis[:size] @ values.T)
        return Fit(Sparse(np.vstack([*map(_exponents, chosen)]), coefficients), chosen, leverage)


def _orthogonal_by_degree(points: np.ndarray) -> list[np.ndarray]:
    highest = min(_HIGHEST, len(np.unique(points[0])) * 2 // 3)
    words = [
        word
        for degree in range(highest + 1)
        for word in combinations_with_replacement(range(len(points)), degree)
    ]
    exponents = np.array([[word.count(v) for v in range(len(points))] for word in words])
    rows = np.linalg.qr(monomials(exponents, points).T)[0].T
    return [rows[exponents.sum(axis=1) == degree] for degree in range(highest + 1)]


def _orthonormal(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    rest = rows - rows @ basis.T @ basis
    lower = cholesky(rest @ rest.T, lower=True, check_finite=False)
    unit = np.linalg.inv(lower) @ rest
    # Where little is left of a monomial, rounding is much of it.
    clean = (np.diag(lower) > 0.01 * np.linalg.norm(rows, axis=1)).all()
    return unit if clean else _orthonormal(unit, basis)


def generating_terms(blocks: list[Block], variables: int) -> np.ndarray:
    """The exponents of a generating function for a map with these blocks."""
    raised = {(dx + i, dy + 1 - i, *rest) for dx, dy, *rest in blocks for i in (0, 1)}
    return np.vstack([np.zeros((0, variables), int), *map(_exponents, sorted(raised))])


def fit_generator(
    exponents: np.ndarray, points: np.ndarray, change: np.ndarray, weights: np.ndarray
) -> Sparse | None:
    """G with these terms, for which `weights` * S grad G(`points`) is closest to `change`."""
    if not len(exponents):
        return Sparse(exponents, np.zeros((0, 1)))
    unit = np.eye(exponents.shape[1], dtype=int)
    lowered = np.maximum(exponents - unit[[1, 0, 3, 2], None], 0)
    factors = exponents.T[[1, 0, 3, 2]] * (weights * [1, -1, 1, -1])[:, None]
    needed, index = distinct(lowered.reshape(-1, len(unit)))
    index, columns = index.reshape(4, -1), monomials(needed, points)
    moments = columns @ columns.T
    gram = sum(np.outer(f, f) * moments[i][:, i] for f, i in zip(factors, index, strict=True))
    try:
        factored = cho_factor(gram, check_finite=False)
    except LinAlgError:
        return None
    g, residual = np.zeros(len(exponents)), change
    for _ in range(3):  # the normal equations square the condition, and this wins it back
        projected = np.take_along_axis(residual @ columns.T, index, axis=1)
        g += cho_solve(factored, np.sum(factors * projected, axis=0), check_finite=False)
        field = [np.bincount(i, f * g, len(needed)) for f, i in zip(factors, index, strict=True)]
        residual = change - np.array(field) @ columns
    return Sparse(exponents, g[:, None])
