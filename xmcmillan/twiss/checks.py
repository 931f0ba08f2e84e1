"""Real particles against the map. A series knows only the neighbourhood of the orbit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.taylor import TaylorMap, normalised_map, real_turn
from ..errors import warn

_MOST_AMPLITUDES = 6  # that one call checks
_SMALLEST_TUNE_ERROR = 1e-6


class Miss(NamedTuple):
    relative: np.ndarray  # of each point, against its amplitude; 1 where tracking breaks down
    stopped_by: tuple[str, ...] = ()


def checked_actions(actions: ArrayLike) -> np.ndarray:
    if (np.asarray(actions, float) < 0).any():
        raise ValueError("Actions cannot be negative.")
    return np.asarray(actions, float)


def phases_to_check(one_turn: TaylorMap) -> np.ndarray:
    """Few where magnets are all there is; more where an element can act at some phases only."""
    real = real_turn(one_turn)
    count = 0 if real is None else 31 if real.has_probed else 5
    return (np.arange(count) + 0.25) * 2 * np.pi / max(count, 1)


def miss_of(one_turn: TaylorMap, w: np.ndarray) -> Miss:
    """How far one real turn lands from the map's, from normalised points (num_vars, n)."""
    turn, real = normalised_map(one_turn), real_turn(one_turn)
    if real is None:
        return Miss(np.zeros(w.shape[1]))
    starts = np.c_[np.zeros(len(w)), w]  # the orbit's own miss tells the rounding
    after, stopped_by = real.track(turn.frame.physical(starts))
    size = np.linalg.norm(w, axis=0)
    with np.errstate(all="ignore"):
        gap = np.linalg.norm(turn.frame.normalised(*after) - turn.step(starts), axis=0)
        relative = (gap[1:] - 10 * gap[0] - 1e-12) / size - 1e-11
    return Miss(np.nan_to_num(relative, nan=0 if stopped_by else 1).clip(0, 1), stopped_by)


def sample(sizes: np.ndarray) -> np.ndarray:
    """The indices of a few positive `sizes`, spread from the smallest to the largest."""
    usable = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
    ranked = usable[np.argsort(sizes[usable])]
    count = min(len(ranked), _MOST_AMPLITUDES)
    return ranked[np.linspace(len(ranked) - 1, 0, count).round().astype(int)]


def check_tunes(one_turn: TaylorMap, orbits: np.ndarray, shifts: np.ndarray) -> None:
    """Warn if real particles refute these tune shifts (n,), on orbits (num_vars, n, phases)."""
    if not orbits.size:
        return
    miss = miss_of(one_turn, orbits.reshape(len(orbits), -1)).relative.reshape(orbits.shape[1:])
    error = np.sqrt(np.mean(miss**2, axis=1)) / (2 * np.pi)
    if (poor := error > 0.05 * np.abs(shifts) + _SMALLEST_TUNE_ERROR).any():
        warn(
            f"Real particles at these amplitudes do not follow the map, so the tunes can be off by "
            f"about {error[poor].max():.0e}. An element acts there as it does not near the closed "
            "orbit, or the order is too low. Track at these amplitudes."
        )
