"""The closed orbit and the linear optics about it."""

import numpy as np

from ..algebra.linear import symplectic_form
from ..errors import PhysicsError, listing
from .lattice import Lattice


def linear_optics(ring: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The closed orbit (size + 1, 4) and the matrices (size + 1, 4, 4) from the line's start."""
    along = _close(ring)
    while not ring.confirm(along[:, :, 0]):
        along = _close(ring)
    _check_stable(ring, along[-1, :, 1:])
    return along[:, :, 0], along[:, :, 1:]


def _miss(along: np.ndarray) -> float:
    return float(np.abs(along[-1, :, 0] - along[0, :, 0]).max())


def _close(ring: Lattice) -> np.ndarray:
    """Newton's method from the axis, with steps cut back until they help."""
    along = ring.first_order(np.zeros(4))
    for _ in range(40):
        point, image, matrix = along[0, :, 0], along[-1, :, 0], along[-1, :, 1:]
        if _miss(along) < 1e-15:
            break
        # Least squares, since a plane that the model leaves out has the identity for its matrix.
        step = np.linalg.lstsq(np.eye(4) - matrix, image - point, rcond=1e-13)[0]
        uncoupled = not (matrix[:2, 2:].any() or matrix[2:, :2].any())
        if uncoupled and max(np.abs(step).max(), _miss(along)) < 1e-8:
            # So short a step is linear to rounding, which saves a pass.
            along[:, :, 0] += along[:, :, 1:] @ step
            break
        better = _line_search(ring, point, step, _miss(along))
        if better is None:
            break
        stalled = _miss(better) > _miss(along) / 10 and _miss(better) < 1e-12  # at rounding
        along = better
        if stalled:
            break
    if not _miss(along) < 1e-11:
        raise PhysicsError(
            f"No closed orbit: the best orbit found misses its start by {_miss(along):.2g}. "
            "Move the tunes off the integer, or reduce the dipole kicks or delta0."
        )
    return along


def _line_search(
    ring: Lattice, point: np.ndarray, step: np.ndarray, miss: float
) -> np.ndarray | None:
    for fraction in 0.5 ** np.arange(1 if miss < 1e-12 else 10):
        try:
            trial = ring.first_order(point + fraction * step)
        except PhysicsError:
            continue
        if _miss(trial) < miss and np.abs(trial[:, :, 0]).max() < 1e2:
            return trial
    return None


def _check_stable(ring: Lattice, matrix: np.ndarray) -> None:
    values, vectors = np.linalg.eig(matrix)
    worst = int(np.argmax(np.abs(values)))
    growth, form = np.abs(values[worst]), symplectic_form(4)
    areas = np.diag(matrix.T @ form @ matrix, k=1)[::2]
    # Rounding in a strongly unstable matrix hides its determinant.
    if growth < 10 and np.abs(areas - 1).max() > 1e-5:
        suspects = listing(ring.probed) or "energy changes"
        raise PhysicsError(
            f"The ring is not symplectic: one turn changes phase-space area by "
            f"{np.abs(areas - 1).max():.2g}, as radiation damping, cooling or acceleration do. "
            f"Switch that off; look at {suspects}.{ring.caveat}"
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
