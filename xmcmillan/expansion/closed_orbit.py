"""What every way of crossing a ring asks of its closed orbit."""

from collections.abc import Sequence

import numpy as np

from ..algebra.linear import PLANES, frame_of, side_by_side, symplectic_form
from ..algebra.orbits import periodic_orbit
from ..errors import PhysicsError, listing
from .interpolation import Change, best_steps, tangent
from .probes import Stage

TOLERANCE, NOISE = 1e-11, 1e-11  # [m, rad] of the last Newton step, and of a miss that stalls


def no_closed_orbit() -> PhysicsError:
    return PhysicsError(
        "No closed orbit was found. "
        "Move the tunes off the integer, or reduce the dipole kicks or delta0."
    )


def beam_frame(matrix: np.ndarray) -> np.ndarray:
    """A frame that normalises each plane of a one-turn matrix, ignoring the coupling."""
    return side_by_side(*(frame_of(matrix[rows, rows]) for rows in PLANES.values()))


def envelope_of(matrices: np.ndarray) -> np.ndarray:
    """Each coordinate's reach (places, 4) at unit amplitude, from the matrices along one turn."""
    return np.linalg.norm(matrices @ beam_frame(matrices[-1]), axis=2)


def shoot(change_of: Change) -> np.ndarray | None:
    """The point near the axis that a turn of real particles does not change, if there is one."""

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = tangent(change_of, points[0], best_steps(change_of, points[0]))
        return points + first[:, 0], (first[:, 1:] + np.eye(4))[None]

    found = periodic_orbit(linearise, np.zeros((1, 4)), TOLERANCE, NOISE)
    return None if found is None else found.points[0]


def check_no_gain(first: Stage, last: Stage, suspects: Sequence[str]) -> None:
    before, after = (dict(stage.reference) for stage in (first, last))
    gain = after["p0c"] * (1 + after["delta"]) / (before["p0c"] * (1 + before["delta"])) - 1
    if abs(gain) > 1e-11:
        raise PhysicsError(
            f"One turn changes the momentum by {gain:.2g} of itself, in {listing(suspects, 3)}, so "
            "no orbit closes. Switch off that acceleration or energy loss, or cancel it."
        )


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
