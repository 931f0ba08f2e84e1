"""Newton's method for every periodic orbit: of a polynomial, a tracked turn, or a ring's links."""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import numpy as np

# From points (n, d) to their images (n, d) and Jacobians (n, d, d). NaN where there are none.
Linearise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Orbit(NamedTuple):
    points: np.ndarray  # (n, d)
    matrix: np.ndarray  # of the whole period, from the first point
    jacobians: np.ndarray  # (n, d, d). Like `matrix`, from before the last step


def periodic_orbit(
    linearise: Linearise,
    guess: np.ndarray,
    tolerance: float,
    noise: float = 0.0,
    tries: int = 10,
    rounds: int = 50,
) -> Orbit | None:
    """The points next to `guess` (n, d) that each map onto the next, and the last onto the first.

    All are solved for at once, which converges where shooting through the whole period would be
    thrown off by an instability. The search ends with a step below `tolerance`, or when nothing
    improves on a miss below `noise`. A step that does not help is halved, `tries` times in all;
    `rounds` limits the steps.
    """
    with np.errstate(all="ignore"):
        now = _newton(linearise, guess)
        for _ in range(rounds):
            if not np.isfinite(now.size + now.miss):
                return None
            if max(now.size, now.miss) <= tolerance:
                return Orbit(now.points + now.step, now.matrix, now.jacobians)
            better = _line_search(linearise, now, tries=1 if now.miss <= noise else tries)
            if better is None:
                break
            now = better
    return Orbit(now.points, now.matrix, now.jacobians) if now.miss <= noise else None


class _Iterate(NamedTuple):
    points: np.ndarray
    step: np.ndarray
    matrix: np.ndarray
    jacobians: np.ndarray
    size: float  # of the step
    miss: float


def _newton(linearise: Linearise, points: np.ndarray) -> _Iterate:
    (count, d), (images, matrices) = points.shape, linearise(points)
    miss = images - np.roll(points, -1, axis=0)
    # A step moves on as step' = matrix @ step + miss, which is linear in (step, 1).
    affine = np.zeros((count, d + 1, d + 1))
    affine[:, :d, :d], affine[:, :d, d], affine[:, d, d] = matrices, miss, 1
    carried = running_product(affine)[:, :d]
    matrix, gap = carried[-1, :, :d], carried[-1, :, d]
    if not np.isfinite(carried[-1]).all():
        return _Iterate(points, miss, matrix, matrices, np.inf, np.inf)
    # Least squares, since a plane that the model leaves out has the identity for its matrix.
    first = np.linalg.lstsq(np.eye(d) - matrix, gap, rcond=1e-13)[0]
    # A plane that nothing drives stays exactly at rest.
    first[np.linalg.matrix_power((matrix != 0) + np.eye(d), d) @ (gap != 0) == 0] = 0
    step = carried[:-1] @ np.append(first, 1)
    return _Iterate(points, step, matrix, matrices, np.abs(step).max(), np.abs(miss).max())


def _line_search(linearise: Linearise, now: _Iterate, tries: int) -> _Iterate | None:
    for fraction in 0.5 ** np.arange(tries):
        trial = _newton(linearise, now.points + fraction * now.step)
        # Near a resonance a good step can raise the miss, but it shortens the next step.
        if trial.size < (1 - fraction / 4) * now.size or trial.miss < (1 - fraction / 4) * now.miss:
            return trial
    return None


def by_differences(step: Callable[[np.ndarray], np.ndarray], width: float) -> Linearise:
    """For a map of points (n, d) that gives no derivatives."""

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = points.shape[1]
        starts = points[:, None] + width * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        images = step(starts.reshape(-1, d)).reshape(starts.shape)
        return images[:, 0], (images[:, 1 : d + 1] - images[:, d + 1 :]).mT / (2 * width)

    return linearise


def running_product(matrices: np.ndarray) -> np.ndarray:
    """1, M0, M1 M0, ... of matrices (n, d, d), shape (n + 1, d, d), in about 2 sqrt(n) steps."""
    d = matrices.shape[1]
    acts = (matrices != np.eye(d)).any(axis=(1, 2))  # so that a marker changes not even rounding
    count = int(acts.sum()) + 1
    width = isqrt(count)
    flat = np.empty((-(-count // width) * width, d, d))
    flat[0] = flat[count:] = np.eye(d)
    flat[1:count] = matrices[acts]
    blocks = flat.reshape(-1, width, d, d)
    for i in range(1, width):
        blocks[:, i] = blocks[:, i] @ blocks[:, i - 1]
    stacked = flat.reshape(-1, width * d, d)
    for i in range(1, len(blocks)):
        stacked[i] = stacked[i] @ blocks[i - 1, -1]
    return flat[np.append(0, np.cumsum(acts))]
