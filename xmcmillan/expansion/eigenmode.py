"""The surface on which one eigenmode moves alone, where the planes are coupled.

It is a graph over the mode's own plane: the other plane's coordinates are a polynomial G(w). Each
degree of G follows from one more pass around the ring, in two variables only.
"""

import numpy as np

from ..algebra.linear import RESONANCE_WIDTH
from ..algebra.polynomial import Basis, basis
from ..errors import PhysicsError
from .lattice import Lattice


def invariant_surface(
    ring: Lattice, start: int, flat: np.ndarray, rows: slice, matrix: np.ndarray, needed: int
) -> np.ndarray:
    """Bend the series `flat` (4, terms), the mode's linear plane, into its invariant surface.

    `rows` are the mode's own coordinates and `matrix` is the one-turn matrix. A resonance with the
    other mode is an error up to degree `needed`; beyond that its term is left out.
    """
    others, surface = np.delete(np.arange(4), rows), flat.copy()
    to_normal, slope = np.linalg.inv(flat[rows, 1:3]), flat[others, 1:3]
    # How a small step off the surface moves in one turn: it has the other mode's tune.
    across = matrix[np.ix_(others, others)] - slope @ to_normal @ matrix[rows][:, others]
    degree = 2
    while (terms := basis(2, degree)).size <= flat.shape[1]:
        image, block = ring.transport(terms.resize(surface), terms, start)[0], terms.block(degree)
        step = to_normal @ image[rows]
        step[:, 0] = 0
        turn = terms.substitution(step)
        defect = (image[others] - terms.resize(surface[others]) @ turn)[:, block]
        # The other plane's normalised size sets the scale of rounding.
        noise = 1e-10 * np.abs(image[:, block]).max()
        surface[others, block] = _solve(across, turn[block, block], defect, noise, degree, needed)
        degree += 1
    return surface


def _solve(
    across: np.ndarray,
    rotation: np.ndarray,
    defect: np.ndarray,
    noise: float,
    degree: int,
    needed: int,
) -> np.ndarray:
    """g @ rotation - across @ g = defect, one pair of eigenvalues at a time."""
    (left, p), (right, q) = np.linalg.eig(across), np.linalg.eig(rotation)
    driving, divisor = np.linalg.solve(p, defect @ q), right - left[:, None]
    resonant = np.abs(divisor) < 2 * np.pi * RESONANCE_WIDTH
    if degree <= needed and (np.abs(driving[resonant]) > noise).any():
        raise PhysicsError(
            f"The tunes are on a coupling resonance of order {degree + 1} or lower, where one mode "
            "cannot move alone. Move a tune, or lower the order."
        )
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
