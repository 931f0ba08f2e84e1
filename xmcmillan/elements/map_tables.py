"""A `PolynomialMap` laid out as polynomial_map.h reads it."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..algebra.linear import symplectic_form
from ..algebra.sparse import Sparse, distinct, stacked, vector_field

HIGHEST_DEGREE = 31


def tables(
    change: Sparse, generator: Sparse | None, frames: np.ndarray, orbits: np.ndarray, limits: Any
) -> dict[str, np.ndarray]:
    """The kernel's `counts` and `steps`, and its table as a polynomial in the knobs.

    That is `variants`, one row for each row of the knobs' `powers`.
    """
    knobs = orbits.shape[2] - 2
    parts = [change]
    if generator is not None:
        pairs = combinations_with_replacement(range(4), 2)
        hessian = stacked([generator.derivative(i).derivative(j) for i, j in pairs])
        parts += [vector_field(generator), hessian]
    linear = np.eye(knobs + 1, knobs, k=-1, dtype=int)
    powers, which = distinct(np.concatenate([linear, *(p.exponents[:, 5:] for p in parts)]))
    which = which[len(linear) :]

    columns, steps = [_header(frames, orbits, limits, len(powers))], list[np.ndarray]()
    for part in parts:
        order, rows = _depth_first(part.exponents[:, :5])
        block = np.zeros((len(powers), len(order), part.coefficients.shape[1]))
        np.add.at(block, (which[: len(rows)], rows), part.coefficients)
        fives = np.split(block, block.shape[2] // 5, axis=2)
        columns += [five.reshape(len(powers), -1) for five in fives]
        steps, which = [*steps, order], which[len(rows) :]
    counts = np.array([*map(len, steps), 0, 0][:3])
    variants = np.hstack(columns)
    return dict(counts=counts, steps=np.concatenate(steps), powers=powers, variants=variants)


def _header(frames: np.ndarray, orbits: np.ndarray, limits: Any, variants: int) -> np.ndarray:
    form = symplectic_form(4)
    inverses = -form @ frames.mT @ form
    # Taking the dispersion off a particle is canonical only if its path changes too.
    slips = form @ inverses @ orbits[:, :, 1:2]
    first = np.r_[inverses[0].flat, frames[1].flat, orbits[:, :, :2].mT.flat, slips.flat, limits]
    header = np.zeros((variants, len(first)))
    header[0] = first
    for side, at in enumerate((32, 40)):
        header[1 : orbits.shape[2] - 1, at : at + 4] = orbits[side, :, 2:].T
    return header


def _depth_first(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degree and last variable of each monomial that is needed, and where the given ones are."""
    words = ["".join(map(str.__mul__, "01234", row)) for row in exponents.tolist()]
    needed = sorted({word[:n] for word in set(words) for n in range(len(word) + 1)} | {""})
    place = {word: i for i, word in enumerate(needed)}
    steps = [(len(word), int(word[-1:] or 0)) for word in needed]
    return np.array(steps), np.array([place[word] for word in words], int)
