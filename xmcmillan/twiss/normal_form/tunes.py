"""The tunes as power series in the actions, from the map's normal form."""

import numpy as np

from ...algebra.polynomial import Basis, basis, basis_of
from .resonances import divide, from_complex, harmonics


def tune_shift_series(
    one_turn: np.ndarray, highest: int, density: np.ndarray | None = None
) -> np.ndarray:
    """Q - Q(0) of each plane as a polynomial of degree `highest` in the actions J [m].

    The map is in normalised coordinates, and is read to degree 2 highest + 1.
    """
    num_vars = len(one_turn)
    terms, actions = basis(num_vars, 2 * highest + 1), basis(num_vars // 2, highest)
    distortion, rotation = normal_form(terms.resize(one_turn), terms)
    shifts = []
    for plane, h in enumerate(np.eye(num_vars, dtype=int)[0::2]):
        # The normal form multiplies h by a function of rho, whose argument is the phase advance.
        factor = rotation[2 * plane, terms.index(_radial(actions) + h)]
        shifts.append(_log(factor / factor[0], actions).imag / (2 * np.pi))
    of_rho = _actions(distortion, terms, actions, density)
    return actions.compose(np.array(shifts), actions.inverse(of_rho))


def action_series(one_turn: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The actions as polynomials in the invariants k, as far as their degree fixes them."""
    terms = basis_of(k, len(one_turn))
    actions = basis(len(k), terms.degree // 2)
    distortion = normal_form(terms.resize(one_turn), terms)[0]
    k_of_rho = terms.compose(k, distortion)[:, terms.index(_radial(actions))].real
    return actions.compose(_actions(distortion, terms, actions), actions.inverse(k_of_rho))


def _radial(actions: Basis) -> np.ndarray:
    """The exponents in (h, conj h) of the monomials rho^n, where rho = |h|^2."""
    return np.repeat(actions.exponents, 2, axis=1)


def _actions(
    distortion: np.ndarray, terms: Basis, actions: Basis, density: np.ndarray | None = None
) -> np.ndarray:
    """Each J as a polynomial in rho: the mean of p dq/dphi over the torus."""
    q, p = distortion[0::2], distortion[1::2]
    if density is not None:  # the momentum conjugate to u is then the integral of density dv
        lower = basis(2, terms.degree - 1)
        conjugate = np.zeros(terms.size)
        conjugate[terms.index(lower.exponents + [0, 1])] = lower.resize(density) / (
            lower.exponents[:, 1] + 1
        )
        p = terms.compose(conjugate[None], distortion)
    p_dq = [
        np.sum([*map(terms.multiply, p, 1j * winding * q)], axis=0)
        for winding in harmonics(terms).T
    ]
    return np.array(p_dq)[:, terms.index(_radial(actions))].real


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
        low, (m, a, n) = (
            basis(terms.num_vars, degree),
            (p[:, : block.stop] for p in (mapping, distortion, rotation)),
        )
        excess = (low.compose(m, a) - low.compose(a, n))[:, block]
        rotation[:, block] = np.where(secular[:, block], excess, 0)
        if degree < terms.degree:  # the last one is not needed, and may be resonant
            driving = np.where(secular[:, block], 0, excess)
            winding = harmonics(terms)[block] - own[:, None]
            distortion[:, block] = divide(driving, divisor[:, block], winding, np.abs(excess).max())
    return to_real @ distortion, rotation


def _log(p: np.ndarray, terms: Basis) -> np.ndarray:
    """The logarithm of a series that starts with 1."""
    small = np.r_[0, p[1:]]
    n = np.arange(1, terms.degree + 1)
    return np.r_[0, -((-1.0) ** n) / n] @ terms.substitution(small[None], basis(1, terms.degree))
