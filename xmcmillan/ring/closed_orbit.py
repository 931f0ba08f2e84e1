"""The closed-orbit search, and what a ring's linear motion must be."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.linear import nearest_symplectic, normal_modes, symplectic_form
from ..algebra.orbits import Orbit, by_differences, periodic_orbit
from ..errors import PhysicsError, listing

STEP = 1e-7  # [m, rad] of finite differences: far above rounding, and far below a magnet's scale


def closed_orbit(
    turn: Callable[[np.ndarray], np.ndarray], guess: ArrayLike, step: float = STEP
) -> Orbit | None:
    """The point next to the guess that a `turn` of real particles (4, n) leaves in its place."""
    linearise = by_differences(lambda points: turn(points.T).T, step)
    # Newton's last step is taken, and leaves about its square.
    tolerance = max(step / 100, 1e-11)
    return periodic_orbit(linearise, np.array([guess], float), tolerance, noise=tolerance)


def no_closed_orbit() -> PhysicsError:
    return PhysicsError(
        "No closed orbit was found. "
        "Move the tunes off the integer, or reduce the dipole kicks or delta0."
    )


def modes_of(matrix: np.ndarray) -> np.ndarray:
    """The W matrix, as twiss gives it. Motion may be damped, but must be stable."""
    bounded = np.abs(np.linalg.eigvals(matrix)).max() < 1.001
    matrix = nearest_symplectic(matrix) if bounded else matrix
    check_stable(matrix, ())
    return nearest_symplectic(normal_modes(matrix))


def check_stable(matrix: np.ndarray, probed: Sequence[str], caveat: str = "") -> None:
    values, vectors = np.linalg.eig(matrix)
    worst = int(np.argmax(np.abs(values)))
    growth, form = np.abs(values[worst]), symplectic_form(4)
    areas = np.diag(matrix.T @ form @ matrix, k=1)[::2]
    # Rounding in a strongly unstable matrix hides its determinant.
    if growth < 10 and np.abs(areas - 1).max() > 1e-5:
        suspects = listing(probed) or "energy changes"
        raise PhysicsError(
            f"The ring is not symplectic: one turn changes phase-space area by "
            f"{np.abs(areas - 1).max():.2g}, as radiation damping, cooling or acceleration do. "
            f"Switch that off; look at {suspects}.{caveat}"
        )
    if growth > 1 + 1e-5 and abs(values[worst].imag) > 1e-6:
        raise PhysicsError(
            f"The linear optics is unstable on the sum resonance qx + qy = integer: coupled "
            f"oscillations grow by a factor {growth:.6g} per turn. Move a tune, or correct the "
            "coupling."
        )
    if growth > 1 + 1e-5:
        plane = "xy"[int(np.argmax(np.abs(vectors[:, worst]))) // 2]
        raise PhysicsError(
            f"The linear optics is unstable in plane {plane}: oscillations about the closed "
            f"orbit grow by a factor {growth:.6g} per turn. Match the tunes away from the "
            "integer, half-integer and sum resonances."
        )
