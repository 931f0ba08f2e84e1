"""Derivatives and Taylor series of a smooth map that is known only by its values."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .._progress import progress
from ..algebra.polynomial import Basis

Change = Callable[[np.ndarray], np.ndarray]  # of points (4, n); NaN for those that are lost
EPS = np.finfo(float).eps
PATTERN = np.random.default_rng(0).uniform(-1, 1, (4, 80))  # scattered points in a box
STEPS = np.geomspace(1e-4, 1e-11, 8)  # of finite differences [m, rad]
_WIDTHS = np.geomspace(1e-1, 1e-10, 48)  # half-widths of boxes [m, rad]
_MOST_NODES = {1: 41, 2: 41, 3: 23, 4: 15}  # per axis, by the number of axes
_ALONG_AXES = np.eye(4)[:, None, :, None] * [-2, -1, 1, 2]
_DIAGONALS = np.array([[1, 1, 1, 1], [1, -1, -1, 1]]).T
_INNER = PATTERN[:, :24] * np.geomspace(0.3, 1e-4, 24)


def stencil(centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The centre, then four points along each axis for each row of `steps` (n, 4)."""
    points = np.zeros((4, 1 + 16 * len(steps)))
    points[:, 1:] = (steps[..., None] * _ALONG_AXES).reshape(4, -1)
    return points + centre[:, None]


def slopes(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Derivatives (..., n, 4), good to the fourth power of the step, from values on a `stencil`."""
    around = values[..., 1:].reshape(*values.shape[:-1], *steps.shape, 4)
    return (8 * (around[..., 2] - around[..., 1]) - (around[..., 3] - around[..., 0])) / (
        12 * steps
    )


def tangent(change_of: Change, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The change at a point beside its derivatives, shape (4, 1 + 4)."""
    values = change_of(stencil(point, steps[None]))
    return np.hstack([values[:, :1], slopes(values, steps[None])[:, 0]])


def best_steps(change_of: Change, centre: np.ndarray) -> np.ndarray:
    """The step of finite differences along each axis.

    A beam-beam lens bends within microns and a magnet within metres, so the step is the one that
    agrees best with the next.
    """
    steps = np.repeat(STEPS[:, None], 4, axis=1)
    found = slopes(change_of(stencil(centre, steps)), steps)
    doubt = np.abs(np.diff(found, axis=1)).max(axis=0) + 1e-3 * EPS / steps[1:]
    return STEPS[np.where(np.isnan(doubt), np.inf, doubt).argmin(axis=0)]


@cache
def _chebyshev(nodes: int, axes: int) -> tuple[np.ndarray, ...]:
    """Points in the unit box, and what turns values there into a series, and that into powers."""
    line = chebyshev.chebpts1(nodes)
    grid = np.array(np.meshgrid(*[line] * axes, indexing="ij")).reshape(axes, -1)
    to_powers = np.zeros((nodes, nodes))
    for n in range(nodes):
        to_powers[: n + 1, n] = chebyshev.cheb2poly(np.eye(n + 1)[n])
    return (
        # Points crowding the centre reveal a feature narrower than the grid.
        np.hstack([grid, _INNER[:axes]]),
        np.linalg.inv(chebyshev.chebvander(line, nodes - 1)),
        np.flatnonzero(np.indices([nodes] * axes).max(axis=0) >= nodes - 2),
        chebyshev.chebvander(_INNER[:axes], nodes - 1),
        to_powers,
    )


class Interpolant:
    """A tensor Chebyshev series of a change of coordinates, in a box of half-widths `widths`."""

    def __init__(
        self,
        change_of: Change,
        centre: np.ndarray,
        directions: np.ndarray,
        widths: np.ndarray,
        nodes: int,
    ) -> None:
        """`directions` (4, axes) are the box's axes, in units of the widths."""
        axes, self.widths, self._directions = directions.shape[1], widths, directions
        unit, to_series, last, at_inner, self._to_powers = _chebyshev(nodes, axes)
        change = change_of(centre[:, None] + widths[:, None] * directions @ unit)
        size = np.abs(centre) + widths + np.abs(change).max(axis=1)

        series = _along_each_axis(to_series, change[:, : nodes**axes].reshape(4, *[nodes] * axes))
        tail = np.abs(series.reshape(4, -1)[:, last]).max(axis=1)
        fitted = series @ at_inner[-1].T
        for polynomials in at_inner[-2::-1]:
            fitted = (fitted * polynomials.T).sum(axis=-2)
        miss = np.abs(fitted - change[:, nodes**axes :]).max(axis=1)
        self.misfit = float(_misfit(tail, miss, size))
        # High derivatives would amplify the terms that hold nothing but noise.
        floor = np.maximum(3 * tail, EPS * size / 4).reshape(4, *[1] * axes)
        self._series = np.where(np.abs(series) > floor, series, 0)

    def taylor(self, terms: Basis) -> np.ndarray:
        to_powers = np.zeros((terms.degree + 1, len(self._to_powers)))
        to_powers[: len(self._to_powers)] = self._to_powers[: terms.degree + 1]
        units = np.prod((self.widths @ self._directions) ** terms.exponents, axis=1)
        return _along_each_axis(to_powers, self._series)[:, *terms.exponents.T] / units


def _along_each_axis(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    last_first = (0, tensor.ndim - 1, *range(1, tensor.ndim - 1))
    for _ in range(tensor.ndim - 1):
        tensor = (tensor @ matrix.T).transpose(last_first)
    return tensor


def interpolants(
    change_of: Change,
    centre: np.ndarray,
    axes: tuple[int, ...],
    shape: np.ndarray,
    degree: int,
    steps: np.ndarray,
) -> tuple[Interpolant, Interpolant]:
    """In the best box of this `shape` (4,) for a series of that degree, and in a smaller one.

    `steps` are the `best_steps`. They tell of a feature so narrow that a wide box hides it.
    """
    nodes, directions = min(6 * degree + 1, _MOST_NODES[len(axes)]), np.eye(4)[:, axes]

    def box(width: float) -> Interpolant:
        return Interpolant(change_of, centre, directions, width * shape, nodes)

    def along_diagonals(widths: np.ndarray) -> np.ndarray:
        ends = _DIAGONALS * directions.sum(axis=1, keepdims=True) * shape[:, None]
        return _misfits(change_of, centre, ends, shape[:, None] * widths, widths, nodes)

    # The diagonals find the box at a small part of the cost. Only a whole one can confirm it.
    widths, misfits = _WIDTHS[3e4 * (steps / shape)[list(axes)].min() > _WIDTHS], np.empty(0)
    for first in range(0, len(widths), 12):
        misfits = np.append(misfits, along_diagonals(widths[first : first + 12]))
        if _is_enough(misfits):
            break
    first, expected, tried = _widest_good(misfits), max(misfits.min(), EPS), []
    for width in progress(widths[first:], "Probing in smaller boxes"):
        tried.append(box(width))
        misfits = np.array([one.misfit for one in tried])
        if misfits[-1] < min(30 * expected, 1e-6) or _is_enough(misfits):
            break
    best = tried[_widest_good(misfits)]
    return best, box(0.85 * best.widths.max())


def _misfits(
    change_of: Change,
    centre: np.ndarray,
    ends: np.ndarray,
    boxes: np.ndarray,
    widths: np.ndarray,
    nodes: int,
) -> np.ndarray:
    """As `Interpolant.misfit`, of series along lines through the centre, for several widths."""
    unit, to_series, last, at_inner, _ = _chebyshev(nodes, 1)
    unit = np.append(unit[0, :nodes], unit[0, nodes::4])
    points = centre[:, None, None, None] + widths[:, None, None] * ends[:, None, :, None] * unit
    change = change_of(points.reshape(4, -1)).reshape(points.shape)
    size = np.abs(centre)[:, None] + boxes + np.abs(change).max(axis=(2, 3))
    series = change[..., :nodes] @ to_series.T
    miss = np.abs(series @ at_inner[0, ::4].T - change[..., nodes:]).max(axis=(2, 3))
    return _misfit(np.abs(series[..., last]).max(axis=(2, 3)), miss, size)


def _misfit(tail: np.ndarray, miss: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The worst coordinate's, from its last terms and inner points; inf if particles are lost."""
    misfit = (np.maximum(tail, miss / 30) / size).max(axis=0)
    return np.where(misfit >= 0, misfit, np.inf)


def _is_enough(misfits: np.ndarray) -> bool:
    """Whether boxes that shrink have converged to rounding, or the element's noise is rising."""
    return bool(misfits.min() < 4 * EPS or misfits.min() < min(1e-10, misfits[-1] / 3))


def _widest_good(misfits: np.ndarray) -> int:
    return int(np.argmax(misfits <= 4 * max(misfits.min(), EPS)))
