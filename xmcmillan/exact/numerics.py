"""Quadrature and root finding, vectorised, for periods that diverge at a separatrix."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

# The tanh-sinh rule on (0, 1) does not mind a logarithm at either end. It reaches closer
# to 0, because over a wide range a focusing octupole's period falls as 1 / sqrt(K).
_STEPS = np.arange(-94, 77) / 24
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 24 * np.cosh(_STEPS) / (2 + 2 * np.cosh(np.pi * np.sinh(_STEPS)))
_BLOCK = 128  # intervals at a time, which bounds the memory


def mean_value(function: Callable[[float], np.ndarray]) -> np.ndarray:
    """Over (0, 1), for a function that may be singular at the ends."""
    return np.asarray(sum(w * function(x) for x, w in zip(_NODES, _WEIGHTS, strict=True)))


def action_between(period: Function, low: np.ndarray | float, high: np.ndarray) -> np.ndarray:
    """The integral of period / 2 pi over the energy. It is positive, so nothing cancels."""
    start, width = np.broadcast_arrays(low, high - low)
    action = np.where(width == 0, 0.0, np.nan)
    wanted = np.flatnonzero(width > 0)
    for first in range(0, len(wanted), _BLOCK):
        block = wanted[first : first + _BLOCK]
        values = period(start[block, None] + width[block, None] * _NODES)
        # A node may round onto a saddle's level. Anything more is an overflow.
        finite = np.isfinite(values)
        total = width[block] * np.sum(values * _WEIGHTS, axis=1, where=finite) / (2 * np.pi)
        action[block] = np.where((finite * _WEIGHTS).sum(axis=1) > 0.5, total, np.nan)
    return action


def energy_of(action: Function, period: Function, target: np.ndarray, top: float) -> np.ndarray:
    """Solve action(energy) = target on [0, top] by Newton's method within a shrinking bracket."""
    low, high = np.zeros_like(target), np.full_like(target, top)
    energy = np.minimum(target, top / 2)
    todo = np.flatnonzero(target > 0)
    for _ in range(100):
        if not len(todo):
            return energy
        now = energy[todo]
        miss, duration = action(now) - target[todo], period(now)
        low[todo] = np.where(miss < 0, now, low[todo])
        high[todo] = np.where(miss > 0, now, high[todo])
        guess = now - 2 * np.pi * miss / duration
        inside = (low[todo] < guess) & (guess < high[todo])
        done = (np.abs(miss) <= 1e-14 * target[todo]) | (high[todo] - low[todo] <= 1e-15 * now)
        done |= (guess == now) & np.isfinite(duration)
        energy[todo] = np.where(inside, guess, np.where(done, now, (low + high)[todo] / 2))
        todo = todo[~done]
    energy[todo] = np.nan
    return energy


def crossing(rising: Function, target: np.ndarray, low: float, high: float) -> np.ndarray:
    """Where a rising function reaches the target, for 0 <= low < high <= infinity.

    Floats that are not negative sort as their bits do. Halving those finds the last bit at any
    scale in 63 steps.
    """
    left, right = (np.full(target.shape, abs(end), float).view(np.int64) for end in (low, high))
    for _ in range(63):
        middle = left + (right - left) // 2
        below = rising(middle.view(float)) < target
        left, right = np.where(below, middle, left), np.where(below, right, middle)
    return left.view(float)
