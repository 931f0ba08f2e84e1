"""Derivatives and Taylor series of a smooth map that is known only by its values."""

from collections.abc import Callable
from functools import cache
from itertools import count

import numpy as np
from numpy.polynomial import chebyshev

from .._progress import progress
from ..algebra.polynomial import Basis

Change = Callable[[np.ndarray], np.ndarray]  # of points (4, n); NaN for those that are lost
EPS = np.finfo(float).eps
PATTERN = np.random.default_rng(0).uniform(-1, 1, (4, 80))  # scattered points in a box
STEPS = np.geomspace(1e-4, 1e-11, 8)  # of finite differences [m, rad]
_WIDEST, _NARROWEST = 1e-1, 1e-10  # half-widths of a box [m, rad]
_MOST_NODES = {1: 41, 2: 41, 3: 23, 4: 15}  # per axis, by the number of axes
_INNER = PATTERN[:, :24] * np.geomspace(0.3, 1e-4, 24)


def stencil(centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The centre, then four points along each axis for each row of `steps` (n, 4)."""
    offsets = np.einsum("ia,sa,k->isak", np.eye(4), steps, [-2, -1, 1, 2]).reshape(4, -1)
    return centre[:, None] + np.c_[np.zeros(4), offsets]


def slopes(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Derivatives (..., n, 4), good to the fourth power of the step, from values on a `stencil`."""
    around = values[..., 1:].reshape(*values.shape[:-1], *steps.shape, 4)
    return (8 * (around[..., 2] - around[..., 1]) - (around[..., 3] - around[..., 0])) / (
        12 * steps
    )


def best_slopes(change_of: Change, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value beside its derivatives (4, 1 + 4), and the step along each axis that gave them.

    A beam-beam lens bends within microns and a magnet within metres, so the step is the one that
    agrees best with the next.
    """
    steps = np.repeat(STEPS[:, None], 4, axis=1)
    values = change_of(stencil(centre, steps))
    found = slopes(values, steps)
    doubt = np.abs(np.diff(found, axis=1)).max(axis=0) + 1e-3 * EPS / steps[1:]
    best = np.nan_to_num(doubt, nan=np.inf).argmin(axis=0)
    return np.c_[values[:, 0], found[:, best, range(4)]], STEPS[best]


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
        misfit = float(np.max(np.maximum(tail, miss / 30) / size))
        self.misfit = misfit if misfit >= 0 else np.inf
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
    change_of: Change, centre: np.ndarray, axes: tuple[int, ...], shape: np.ndarray, degree: int
) -> tuple[Interpolant, Interpolant]:
    """In the best box of this `shape` (4,) for a series of that degree, and in a smaller one."""
    nodes, directions = min(6 * degree + 1, _MOST_NODES[len(axes)]), np.eye(4)[:, axes]

    def box(width: float, directions: np.ndarray = directions) -> Interpolant:
        return Interpolant(change_of, centre, directions, width * shape, nodes)

    # One diagonal tells cheaply which boxes are far too wide.
    diagonal, width = directions.sum(axis=1, keepdims=True), _WIDEST
    while len(axes) > 1 and width > 3 * _NARROWEST and box(width, diagonal).misfit > 1e-6:
        width /= 3
    best = _best_box(box, width, len(axes) > 2)
    return best, box(0.85 * best.widths.max())


def _best_box(box: Callable[[float], Interpolant], width: float, slow: bool) -> Interpolant:
    """The widest box that converges to rounding, or else to the element's own noise."""
    tried: list[Interpolant] = []
    for _ in progress(count(), "Probing in smaller boxes") if slow else count():
        tried.append(box(width))
        misfits = [one.misfit for one in tried]
        width /= 1.5 if misfits[-1] < 1e-6 else 3
        rising = min(misfits) < min(1e-10, misfits[-1] / 3)  # with the noise
        if misfits[-1] < 4 * EPS or rising or width < _NARROWEST:
            break
    floor = max(min(misfits), EPS)
    return next(one for one in tried if one.misfit <= 4 * floor)
