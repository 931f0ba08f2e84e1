"""The one tracer of a separatrix's branches, for a polynomial map and for a tracked ring alike.

A short piece of a branch, which one period maps onto the next, is carried outwards turn by turn.
That motion squeezes whatever lies beside the branch onto it, so errors of the start fade. Near a
resonance the turns that this takes grow without limit, so there the flow that runs through the
orbit is integrated instead.

Points run along the last axis: (2, n) of (u, v), or (n,) of complex numbers.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from scipy.integrate import solve_ivp

from ..._progress import progress

Step = Callable[[np.ndarray], np.ndarray]
# From the last point: for how many periods the flow may be followed, and the growth per period.
# None where turns are to be taken from here on.
Leap = Callable[[np.ndarray], tuple[float, float] | None]


def iterates(step: Step, points: np.ndarray, turns: int) -> np.ndarray:
    """The points and their images, shape (turns + 1, ...)."""
    history = [points]
    for _ in progress(range(turns), "Tracking") if turns >= 100 else range(turns):
        history.append(step(history[-1]))
    return np.array(history)


def trace(
    step: Step,
    period: int,
    start: np.ndarray,
    phases: np.ndarray | None = None,
    leap: Leap = lambda point: None,
    tolerance: float = 1e-11,
) -> Iterator[tuple[int | None, np.ndarray]]:
    """One stretch of the branch after another, without end, each with its turn.

    First come those of the flow, whose turn is None. Then comes a piece on turn 0, and its image
    on every further turn. The points of a stretch lie at these `phases` of its time, from 0 to 1.
    Without phases, `start` is the piece itself; with them, its last point leads on.
    """
    points = start
    if phases is not None:
        while span := leap(points[..., -1:]):
            periods, growth = span
            points = _flow(step, period, points[..., -1:], periods * phases, growth, tolerance)
            yield None, points
        points = _piece(step, period, points[..., -1:], phases)
    for turn in count():
        yield turn, points
        points = step(points)


def _piece(step: Step, period: int, point: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """From a point to its image. Along it the speed grows exponentially, as does the spacing."""
    first, second, third = iterates(step, point, 2 * period)[::period]
    rate = np.log(np.linalg.norm(third - second) / np.linalg.norm(second - first)) or 1e-12
    return first + (second - first) * np.expm1(rate * phases) / np.expm1(rate)


def _flow(
    step: Step, period: int, point: np.ndarray, times: np.ndarray, growth: float, tolerance: float
) -> np.ndarray:
    """At these times [periods] along the flow, whose velocity a few periods give."""
    order = int(np.clip(np.ceil(np.log(tolerance) / np.log(growth)), 2, 5))
    weights = np.linalg.inv(np.vander(np.arange(order + 1.0), increasing=True))[1]

    def velocity(_: float, flat: np.ndarray) -> np.ndarray:
        orbit = iterates(step, flat.reshape(point.shape), order * period)[::period]
        return weights @ (orbit.reshape(order + 1, -1) - flat)

    rounding = max(1e-14 / growth, tolerance)
    method, first = ("DOP853", 0.25 / growth) if tolerance < 1e-8 else ("RK45", np.inf)
    found = solve_ivp(
        *(velocity, (0, times[-1]), point.ravel(), method, times),
        rtol=rounding,
        atol=rounding * np.linalg.norm(point),
        first_step=min(first, times[-1]),
    )
    shape = (*point.shape[:-1], len(times))
    return found.y.reshape(shape) if found.success else np.full(shape, np.nan, point.dtype)
