"""K along the ring."""

import numpy as np
import xtrack as xt

from ..algebra.polynomial import Basis, basis_of
from ..expansion.one_turn import Transport


def invariant_table(k: np.ndarray, transport: Transport, plane: str) -> xt.Table:
    """Carry K, given in normalised coordinates at the observation point, to every element."""
    terms = basis_of(k, 2)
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
    if abs(np.linalg.det(matrix)) < 1e-6:  # inside a frame rotated into the other plane
        return np.full_like(k, np.nan)
    undo = np.linalg.inv(matrix)
    distortion = undo @ transfer
    distortion[:, 0] = 0
    substitution, carried = terms.substitution(distortion), k.copy()
    for degree in range(3, terms.degree + 1):
        block = terms.block(degree)
        carried[block] -= carried[: block.start] @ substitution[: block.start, block]
    return terms.change_variables(carried, undo)
