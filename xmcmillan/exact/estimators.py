"""Tune and action from a tracked orbit, by weighted Birkhoff averages."""

from __future__ import annotations  # so that help() shows short type names

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

MIN_TURNS = 32
_OVERTAKING = 0.25  # of a revolution; this much is left for noise, coupling and islands
_HARMONICS = 48
_RESOLUTION = 8  # harmonics must lie this many times 1 / turns apart to be told apart


@dataclass(frozen=True, eq=False)
class OrbitEstimate:
    """The clockwise `tune` in [0, 1) and the `action` (area / 2 pi) of each orbit.

    The errors are estimates: the change when the last quarter of the turns is left out, and half
    of the action's harmonics. They are large for a weakly chaotic orbit.
    """

    tune: np.ndarray
    tune_error: np.ndarray
    _z: np.ndarray = field(repr=False)

    @property
    def action(self) -> np.ndarray:
        return self._action_and_error[0]

    @property
    def action_error(self) -> np.ndarray:
        return self._action_and_error[1]

    @cached_property
    def _action_and_error(self) -> np.ndarray:
        """They take far longer than the tune, so they wait until they are asked for."""
        part, harmonics = _shortened(self._z), _resolved_harmonics(self.tune, self._z.shape[-1])
        action = _action(self._z, self.tune, harmonics)
        error = np.abs(action - _action(part, _tune(part), (harmonics + 1) // 2))
        # With few harmonics the sum would miss the curve's shape, and so would its error.
        return np.where((harmonics >= 3) & (error < 0.05 * action), (action, error), np.nan)


def estimate_orbit(q: ArrayLike, p: ArrayLike) -> OrbitEstimate:
    """Tune and action from turn-by-turn (q, p) or (x, px), with the turns along the last axis.

    The orbit must lie on one closed curve that is star-shaped about its mean. For a chain of n
    islands or eyes, pass every n-th turn. An orbit that is far from star-shaped, strongly
    chaotic, lost (not finite), at rest or on a line gives NaN. So does the action of one too
    close to a resonance to fill its curve, or with an error above 5 %.
    """
    q, p = np.asarray(q, float), np.asarray(p, float)
    if q.shape != p.shape or q.ndim == 0 or q.shape[-1] < MIN_TURNS:
        raise ValueError(
            f"q and p need the same shape, with at least {MIN_TURNS} turns along the last axis. "
            f"They have the shapes {q.shape} and {p.shape}."
        )
    with np.errstate(all="ignore"):
        z = _normalised(q, p)
    tune = _tune(z)
    return OrbitEstimate(tune, np.abs(tune - _tune(_shortened(z))), z)


def _shortened(z: np.ndarray) -> np.ndarray:
    return z[..., : 3 * z.shape[-1] // 4]


def _weighted(values: np.ndarray) -> np.ndarray:
    """On a smooth invariant curve their sum converges faster than any power of the turns."""
    t = np.arange(1, values.shape[-1] + 1) / (values.shape[-1] + 1)
    weights = np.exp(-1 / (t * (1 - t)))
    return values * (weights / weights.sum())


def birkhoff_average(values: np.ndarray) -> np.ndarray:
    """The weighted mean over the turns, along the last axis."""
    return _weighted(values).sum(axis=-1)


def _normalised(q: np.ndarray, p: np.ndarray) -> np.ndarray:
    """u + iv about the orbit's mean, in the area-preserving frame that makes it roundest."""
    at_rest = (q == q[..., :1]).all(axis=-1, keepdims=True)
    q, p = q - birkhoff_average(q)[..., None], p - birkhoff_average(p)[..., None]
    qq, qp, pp = (birkhoff_average(x)[..., None] for x in (q * q, q * p, p * p))
    p = p - qp / qq * q
    rest = birkhoff_average(p * p)[..., None]
    root_beta = np.where(at_rest | (rest <= 1e-24 * pp), np.nan, (qq / rest) ** 0.25)
    return q / root_beta + 1j * p * root_beta


def _tune(z: np.ndarray) -> np.ndarray:
    start = -np.angle(z[..., :-1]) / (2 * np.pi)
    step = np.angle(z[..., :-1] * z[..., 1:].conj()) / (2 * np.pi) % 1
    # On a star-shaped curve no point overtakes another. Far from that, steps miss whole turns.
    end = np.take_along_axis(start + step, np.argsort(start), axis=-1)
    overtaking = (np.maximum.accumulate(end, axis=-1) - end).max(axis=-1)
    return np.where(overtaking < _OVERTAKING, birkhoff_average(step), np.nan)[()]


def _resolved_harmonics(tune: np.ndarray, turns: int) -> np.ndarray:
    """The largest n for which the harmonics from -n to n all have distinct frequencies."""
    multiples = tune[..., None] * np.arange(1, 2 * _HARMONICS + 1)
    distinct = np.abs(multiples - np.round(multiples)) * turns > _RESOLUTION
    return np.cumprod(distinct, axis=-1).sum(axis=-1) // 2


def _action(z: np.ndarray, tune: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """Half the sum of n |c_n|^2 over the curve's Fourier coefficients."""
    phasor = np.exp(2j * np.pi * tune[..., None] * np.arange(z.shape[-1]))
    terms, total = _weighted(np.array([z, z.conj()])), np.zeros_like(tune)
    for n in range(1, int(harmonics.max(initial=0)) + 1):
        terms *= phasor
        clockwise, counter = np.abs(terms.sum(axis=-1)) ** 2
        total = total + np.where(n <= harmonics, n * (clockwise - counter) / 2, 0)
    return total
