"""The surface on which one eigenmode moves alone, where the planes are coupled.

It is a graph over the mode's own plane: the other plane's coordinates are a polynomial G(w). Each
degree of G follows from carrying the lower ones along the chain, in two variables only.
"""

import numpy as np

from ..algebra.linear import RESONANCE_WIDTH
from ..algebra.polynomial import Basis, basis, basis_of
from .chain import Chain


class _SurfaceEnds(Exception):
    """At a driven resonance with the other mode."""


def invariant_surface(
    ring: Chain, flat: np.ndarray, rows: slice, matrix: np.ndarray, keep: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bend the series `flat` (4, terms), the mode's linear plane, into its invariant surface.

    `rows` are the mode's own coordinates and `matrix` is the one-turn matrix. Returns the surface
    and its `transport`. They end below the first degree at which a resonance leaves no surface.
    """
    others, surface, reached = np.delete(np.arange(4), rows), flat.copy(), 1
    to_normal, slope = np.linalg.inv(flat[rows, 1:3]), flat[others, 1:3]
    # How a small step off the surface moves in one turn: it has the other mode's tune.
    across = matrix[np.ix_(others, others)] - slope @ to_normal @ matrix[rows][:, others]

    def bend(degree: int, image: np.ndarray) -> np.ndarray:
        nonlocal reached
        terms = basis(2, degree)
        step, block = to_normal @ image[rows], terms.block(degree)
        step[:, 0] = 0
        turn = terms.substitution(step)
        defect = (image[others] - terms.resize(surface[others]) @ turn)[:, block]
        # The other plane's normalised size sets the scale of rounding.
        noise = 1e-10 * np.abs(image[:, block]).max()
        surface[others, block], reached = _solve(across, turn[block, block], defect, noise), degree
        return surface[:, block]

    try:
        return surface, *ring.transport_bent(flat, basis_of(flat, 2), keep, bend)
    except _SurfaceEnds:
        terms = basis(2, reached)
        surface = terms.resize(surface)
        return surface, *ring.transport(surface, terms, min(keep, reached))


def _solve(
    across: np.ndarray, rotation: np.ndarray, defect: np.ndarray, noise: float
) -> np.ndarray:
    """g @ rotation - across @ g = defect, one pair of eigenvalues at a time."""
    (left, p), (right, q) = np.linalg.eig(across), np.linalg.eig(rotation)
    driving, divisor = np.linalg.solve(p, defect @ q), right - left[:, None]
    resonant = np.abs(divisor) < 2 * np.pi * RESONANCE_WIDTH
    if (np.abs(driving[resonant]) > noise).any():
        raise _SurfaceEnds
    return (
        p @ np.where(resonant, 0, driving / np.where(resonant, 1, divisor)) @ np.linalg.inv(q)
    ).real


def area_density(surface: np.ndarray, terms: Basis) -> np.ndarray:
    """The symplectic area of the surface per du dv: the sum of {x, px} and {y, py}."""
    (q_u, q_v), (p_u, p_v) = (terms.jacobian(surface[k::2]).swapaxes(0, 1) for k in (0, 1))
    density = np.sum([*map(terms.multiply, q_u, p_v)], axis=0)
    density -= np.sum([*map(terms.multiply, q_v, p_u)], axis=0)
    density[terms.block(terms.degree)] = 0  # the surface does not fix this degree
    return density
