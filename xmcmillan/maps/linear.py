"""Courant-Snyder optics of a 2 x 2 matrix."""

from typing import NamedTuple

import numpy as np

from ..errors import PhysicsError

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


def frame_of(matrix: np.ndarray) -> np.ndarray:
    """The normalising frame, or the identity for a matrix that has none."""
    try:
        return courant_snyder(matrix).frame
    except PhysicsError:
        return np.eye(2)


def symplectic_form(num_vars: int) -> np.ndarray:
    return np.kron(np.eye(num_vars // 2), [[0.0, 1.0], [-1.0, 0.0]])
