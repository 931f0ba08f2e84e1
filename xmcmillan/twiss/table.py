"""K along the ring."""

from collections.abc import Iterator

import numpy as np
import xtrack as xt
from scipy.linalg import lstsq

from .._progress import progress
from ..algebra.polynomial import Basis, basis_of
from ..expansion.one_turn import Transport
from .fit.least_squares import in_units
from .fit.region import within
from .invariant.level_curves import LevelCurves

_FLAT = 1e-6  # the determinant of a transfer, inside a frame rotated into the other plane
_SAME = 1e-5  # of the amplitude: a distortion that has changed by less keeps its K


def invariant_table(
    curves: LevelCurves, transport: Transport, plane: str, fitted: bool
) -> xt.Table:
    """Carry K, given in normalised coordinates at the observation point, to every element."""
    k, terms = curves.k, curves.terms
    if fitted:
        carried = np.array([*_refitted(curves, transport)])
    else:
        carried = np.array([_carry(k, terms.resize(series), terms) for series in transport.series])
    dense = terms.dense(carried)
    position, momentum = transport.series[:, :, 1:3].swapaxes(0, 1)
    columns = {
        "name": np.array(transport.names),
        "s": transport.s.copy(),
        plane: transport.series[:, 0, 0].copy(),
        f"p{plane}": transport.series[:, 1, 0].copy(),
        "beta": np.sum(position**2, axis=1),
        "alpha": -np.sum(position * momentum, axis=1),
    }
    columns |= {f"k_{i}_{j}": dense[:, i, j] for i, j in terms.exponents[terms.count(1) :]}
    return xt.Table(columns, sep_count="::::")  # as twiss does, so that 'qf::1' is a plain name


def _carry(k: np.ndarray, transfer: np.ndarray, terms: Basis) -> np.ndarray:
    """The polynomial K_s with K_s(transfer(w)) = K(w), about the local closed orbit."""
    matrix = transfer[:, terms.block(1)]
    if abs(np.linalg.det(matrix)) < _FLAT:
        return np.full_like(k, np.nan)
    undo = np.linalg.inv(matrix)
    distortion = undo @ transfer
    distortion[:, 0] = 0
    substitution, carried = terms.substitution(distortion), k.copy()
    for degree in range(3, terms.degree + 1):
        block = terms.block(degree)
        carried[block] -= carried[: block.start] @ substitution[: block.start, block]
    return terms.change_variables(carried, undo)


def _refitted(curves: LevelCurves, transport: Transport) -> Iterator[np.ndarray]:
    """The same by value: a fit's terms cancel one another, so no product of them can be cut."""
    terms, points = curves.terms, within(curves, 3 * curves.terms.size)
    size, monomials = np.hypot(*points).max(), basis_of(transport.series, 2).monomials(points)
    levels, last, local = curves.value(points) / size**2, points / size, curves.k
    for series in progress(transport.series, "Carrying K"):
        matrix = series[:, 1:3]
        if abs(np.linalg.det(matrix)) < _FLAT:
            yield np.full(terms.size, np.nan)
            continue
        w = np.linalg.solve(matrix, series[:, 1:] @ monomials[1:]) / size
        if np.abs(w - last).max() > _SAME:
            design, rest = terms.monomials(last := w)[6:].T, levels - np.sum(w**2, axis=0)
            higher = lstsq(design, rest, lapack_driver="gelsy")[0]
            local = in_units(np.r_[curves.k[:6], higher], size, 2)
        yield terms.change_variables(local, np.linalg.inv(matrix))
