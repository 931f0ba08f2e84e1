"""The tunes as power series in the actions, from the map's normal form."""

import numpy as np

from ..maps.polynomial import Basis, basis
from .resonances import from_complex, harmonics


def tune_shift_series(one_turn: np.ndarray, highest: int) -> np.ndarray:
    """Q - Q(0) of each plane as a polynomial of degree `highest` in the actions J [m].

    The map is in normalised coordinates, and is read to degree 2 highest + 1.
    """
    num_vars = len(one_turn)
    terms, actions = basis(num_vars, 2 * highest + 1), basis(num_vars // 2, highest)
    distortion, rotation = normal_form(terms.resize(one_turn), terms)
    radial = np.repeat(actions.exponents, 2, axis=1)  # the monomials rho^n, with rho = |h|^2

    shifts, action_of_rho = [], []
    for plane in range(num_vars // 2):
        # The normal form multiplies h by a function of rho, whose argument is the phase advance.
        factor = rotation[2 * plane, terms.index(radial + np.eye(num_vars, dtype=int)[2 * plane])]
        shifts.append(_log(factor / factor[0], actions).imag / (2 * np.pi))
        # J is the mean of p dq/dphi over the torus.
        dq_dphi = 1j * harmonics(terms)[:, plane] * distortion[0::2]
        p_dq = np.sum([*map(terms.multiply, distortion[1::2], dq_dphi)], axis=0)
        action_of_rho.append(p_dq[terms.index(radial)].real)
    return actions.compose(np.array(shifts), actions.inverse(np.array(action_of_rho)))


def normal_form(one_turn: np.ndarray, terms: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Solve M(A(h)) = A(N(h)), where N only rotates each h by an angle that depends on the |h|.

    Returns A, from complex amplitudes to normalised coordinates, and N. A need not be canonical.
    """
    to_real = from_complex(terms.num_vars)
    mapping = terms.conjugate(one_turn, to_real)
    eigenvalues = np.diag(mapping[:, terms.block(1)])
    divisor = np.prod(eigenvalues**terms.exponents, axis=1) - eigenvalues[:, None]
    own = harmonics(terms)[terms.block(1)]
    secular = (harmonics(terms) == own[:, None]).all(axis=2)

    distortion = terms.linear(np.eye(terms.num_vars, dtype=complex))
    rotation = terms.linear(np.diag(eigenvalues))
    for degree in range(2, terms.degree + 1):
        block = terms.block(degree)
        excess = (terms.compose(mapping, distortion) - terms.compose(distortion, rotation))[
            :, block
        ]
        rotation[:, block] = np.where(secular[:, block], excess, 0)
        if degree < terms.degree:  # the last one is not needed, and may be resonant
            np.divide(excess, divisor[:, block], out=distortion[:, block], where=~secular[:, block])
    return to_real @ distortion, rotation


def _log(p: np.ndarray, terms: Basis) -> np.ndarray:
    """The logarithm of a series that starts with 1."""
    small = np.r_[0, p[1:]]
    n = np.arange(1, terms.degree + 1)
    return np.r_[0, -((-1.0) ** n) / n] @ terms.substitution(small[None], basis(1, terms.degree))
