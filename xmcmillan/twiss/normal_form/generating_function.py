"""The generating function F of the normal form, at the start of a ring and along it.

The flow of F takes the normal form's circles to the real orbits. Any map N that commutes with the
linear motion could be put before it, so F is fixed by having no term that does. Those terms are
the kernel: the functions of the actions alone, and any term on its resonance.
"""

import numpy as np

from ...algebra.lie import Graded, exponents, hamiltonian_of, lie_series
from ...algebra.linear import RESONANCE_WIDTH
from ...algebra.polynomial import Basis, basis_of
from .resonances import from_complex

_ROWS = 128  # taken at once, which suits the cache
_IDENTITY: Graded = {1: np.eye(4, dtype=complex)[:, 0::2, None]}  # hx and hy


def windings(powers: np.ndarray) -> np.ndarray:
    """How often monomials (n, 4) of (h, conj h) wind with each phase, shape (n, 2)."""
    return powers[:, 0::2] - powers[:, 1::2]


def in_kernel(powers: np.ndarray, tunes: np.ndarray) -> np.ndarray:
    """Which of these monomials one linear turn leaves as they are."""
    winding = windings(powers)
    turns = winding @ tunes
    return np.abs(turns - np.round(turns)) <= RESONANCE_WIDTH * np.abs(winding).sum(axis=1)


def normalising_map(one_turn: np.ndarray, tunes: np.ndarray) -> np.ndarray:
    """A, the flow of F, with M(A(h)) = A(N(h)). M is real and normalised; A is in (h, conj h)."""
    terms = basis_of(one_turn, 4)
    mapping = terms.conjugate(one_turn, from_complex(4))[0::2]
    f: Graded = {}
    kernel: Graded = {}
    for degree in range(2, terms.degree + 1):
        powers, block = exponents(degree + 1), terms.block(degree)
        turned_back = np.exp(-2j * np.pi * windings(terms.exponents[block]) @ tunes)
        image = terms.compose(mapping, _flow(f, terms))[:, block] * turned_back
        driving = _unexplained(image.T[..., None], f, kernel, degree)
        kept = in_kernel(powers, tunes)
        divisor = np.where(kept, np.inf, 1 - np.exp(-2j * np.pi * windings(powers) @ tunes))
        f[degree + 1] = driving / divisor[:, None, None]
        kernel[degree + 1] = driving * kept[:, None, None]
    return _flow(f, terms)


def generating_terms(
    transfer: np.ndarray, start: np.ndarray, tunes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F at each place, and the kernel's terms gathered on the way there; each (terms, rows).

    `transfer` (rows, 4, terms) leads from normalised coordinates at the start, where the
    normalising map is `start`. The terms run from degree 3, with the phases of the start.
    """
    terms = basis_of(start, 4)
    from_circles = terms.substitution(from_complex(4) @ start)
    parts = []
    for first in range(0, len(transfer), _ROWS):
        rows = transfer[first : first + _ROWS]
        undo = np.linalg.inv(rows[..., terms.block(1)] @ from_complex(4))[:, 0::2]
        distortion = np.tensordot(from_circles[1:], (undo @ rows[..., 1:]).T, axes=(0, 0))
        parts.append(_factorised(distortion, terms, tunes))
    both = np.concatenate(parts, axis=-1)
    return both[0], both[1]


def _factorised(distortion: np.ndarray, terms: Basis, tunes: np.ndarray) -> np.ndarray:
    """F and the kernel's K, for maps (terms, 2, rows) that are the flow of K and then of F."""
    f: Graded = {}
    kernel: Graded = {}
    both = np.zeros((2, 0, distortion.shape[-1]), complex)
    for degree in range(2, terms.degree + 1):
        new = _unexplained(distortion[terms.block(degree)], f, kernel, degree)
        kept = in_kernel(exponents(degree + 1), tunes)[:, None, None]
        f[degree + 1] = new * ~kept
        if kept.any():
            kernel[degree + 1] = new * kept
        both = np.concatenate([both, np.array([new * ~kept, new * kept])[:, :, 0]], axis=1)
    return both


def _unexplained(block: np.ndarray, f: Graded, kernel: Graded, degree: int) -> np.ndarray:
    """The Hamiltonian of what the flows so far leave of a map's terms of this degree."""
    known = lie_series(kernel, lie_series(f, _IDENTITY, degree), degree)
    return hamiltonian_of(block - known.get(degree, 0), degree + 1)


def _flow(f: Graded, terms: Basis) -> np.ndarray:
    """Of one function, as a map (4, terms)."""
    flow = np.zeros((4, terms.size), complex)
    identity = {1: np.eye(4, dtype=complex)[..., None]}
    for degree, block in lie_series(f, identity, terms.degree).items():
        flow[:, terms.block(degree)] = block[..., 0].T
    return flow
