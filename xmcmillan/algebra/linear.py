"""Courant-Snyder optics of a 2 x 2 matrix, and the normal modes of a 4 x 4 one."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import PhysicsError

PLANES = {"x": slice(0, 2), "y": slice(2, 4)}
RESONANCE_WIDTH = 1e-6  # tunes this close to a resonance are on it: matching stops about here


class CourantSnyder(NamedTuple):
    tune: float  # in (0, 1)
    beta: float  # [m]
    alpha: float

    @property
    def frame(self) -> np.ndarray:
        """(x, px) = frame @ (u, v), where u^2 + v^2 = 2 J and the motion is a rotation."""
        return np.array([[self.beta, 0], [-self.alpha, 1]]) / np.sqrt(self.beta)


def courant_snyder(matrix: np.ndarray) -> CourantSnyder:
    """The optics of a stable matrix. A determinant other than 1 is scaled out."""
    determinant = np.linalg.det(matrix)
    if not determinant > 0:
        raise PhysicsError(
            f"The linear map has determinant {determinant:.3g} where a ring has 1. "
            "Check the map, or correct the coupling that takes the motion out of this plane."
        )
    (a, b), (c, d) = matrix / np.sqrt(determinant)
    cos_mu = (a + d) / 2
    sin_mu_squared = -b * c - (a - d) ** 2 / 4  # unlike 1 - cos^2, accurate near an integer
    if abs(sin_mu_squared) < (2 * np.pi * RESONANCE_WIDTH) ** 2:
        resonance = "integer" if cos_mu > 0 else "half-integer (1/2)"
        raise PhysicsError(
            f"The tune is on the {resonance} resonance, where beta is not defined. Move the tune."
        )
    if sin_mu_squared < 0:
        raise PhysicsError(
            f"The linear optics is unstable: the one-turn matrix has trace {2 * cos_mu:.6g}, "
            "outside (-2, 2). Match the tune away from the integer and half-integer stop bands."
        )
    sin_mu = np.copysign(np.sqrt(sin_mu_squared), b)
    tune = np.arctan2(sin_mu, cos_mu) / (2 * np.pi) % 1
    return CourantSnyder(float(tune), float(b / sin_mu), float((a - d) / (2 * sin_mu)))


def off_integer(tune: Any) -> Any:
    """The signed distance from the nearest integer, in [-1/2, 1/2); of a number or an array."""
    return (tune + 0.5) % 1 - 0.5


def resonance_distance(tune: float, period: int) -> float:
    """Signed, in tune, from the nearest resonance p / period."""
    return tune - round(period * tune) / period


def forward_tune(tune: float) -> float:
    """From twiss's, which counts a matrix of over half a turn backwards."""
    return max(tune, tune % 1)


def frame_of(matrix: np.ndarray) -> np.ndarray:
    """The normalising frame, or the identity for a matrix that has none."""
    try:
        return courant_snyder(matrix).frame
    except PhysicsError:
        return np.eye(2)


def side_by_side(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrix of two uncoupled planes."""
    both = np.zeros((4, 4))
    both[:2, :2], both[2:, 2:] = x, y
    return both


def symplectic_form(num_vars: int) -> np.ndarray:
    return np.kron(np.eye(num_vars // 2), [[0.0, 1.0], [-1.0, 0.0]])


def nearest_symplectic(matrix: np.ndarray) -> np.ndarray:
    """To rounding, for a 4 x 4 matrix that is about a multiple of one."""
    matrix, form = matrix / abs(np.linalg.det(matrix)) ** 0.25, symplectic_form(4)
    for _ in range(12):
        excess = -form @ matrix.T @ form @ matrix - np.eye(4)
        matrix = matrix - matrix @ excess / 2
        if not np.abs(excess).max() > 1e-9:
            break
    return matrix


def normal_modes(matrix: np.ndarray) -> np.ndarray:
    """W with z = W @ (u1, v1, u2, v2), in which a stable 4 x 4 matrix rotates each pair.

    The modes are labelled as `line.twiss` labels them: the second has more of y in its unit
    eigenvector.
    """
    if not (matrix[:2, 2:].any() or matrix[2:, :2].any()):  # exact even for equal tunes
        return side_by_side(*(courant_snyder(matrix[p, p]).frame for p in PLANES.values()))
    values, vectors = np.linalg.eig(matrix)
    areas = np.einsum("im,ij,jm->m", vectors.real, symplectic_form(4), vectors.imag)
    forward = np.argsort(areas)[2:]
    if np.abs(values.imag).min() < 2 * np.pi * RESONANCE_WIDTH or not (areas[forward] > 0).all():
        raise PhysicsError(
            "A tune is on an integer or half-integer resonance, or the ring is not stable, so it "
            "has no normal modes. Move the tunes."
        )
    forward = forward[np.argsort(np.abs(vectors[2, forward]))]
    modes = vectors[:, forward] / np.sqrt(areas[forward])
    return rephased(np.stack([modes.real, modes.imag], axis=-1).reshape(4, 4))


def rephased(modes: np.ndarray) -> np.ndarray:
    """The same modes, with each phase counted from its own plane's largest displacement."""
    vectors = modes[:, 0::2] + 1j * modes[:, 1::2]
    vectors = vectors * np.exp(-1j * np.angle(np.diag(vectors[0::2])))
    return np.stack([vectors.real, vectors.imag], axis=-1).reshape(modes.shape)


def rotation_tunes(rotation: np.ndarray) -> np.ndarray:
    """The tune of each plane, in (0, 1), from a matrix in normalised coordinates."""
    cosine = np.diag(rotation)[0::2] + np.diag(rotation)[1::2]
    sine = np.diag(rotation, 1)[0::2] - np.diag(rotation, -1)[0::2]
    return np.arctan2(sine, cosine) / (2 * np.pi) % 1


def beam_frame(matrix: np.ndarray) -> np.ndarray:
    """A frame that normalises each plane of a one-turn matrix, ignoring the coupling."""
    return side_by_side(*(frame_of(matrix[rows, rows]) for rows in PLANES.values()))


def envelope_of(matrices: np.ndarray) -> np.ndarray:
    """Each coordinate's reach (places, 4) at unit amplitude, from the matrices along one turn."""
    return np.linalg.norm(matrices @ beam_frame(matrices[-1]), axis=2)
