"""Tune and action from a tracked orbit, by weighted Birkhoff averages."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

MIN_TURNS = 32
_HARMONICS = 48
_RESOLUTION = 8  # harmonics must lie this many times 1 / turns apart to be told apart


@dataclass(frozen=True, eq=False)
class OrbitEstimate:
    """The clockwise `tune` in [0, 1) and the `action` (area / 2 pi) of each orbit.

    The errors are estimates: the change when the last quarter of the turns is left out, and half
    of the action's harmonics. They are large for a chaotic orbit.
    """

    tune: np.ndarray
    action: np.ndarray
    tune_error: np.ndarray
    action_error: np.ndarray


def estimate_orbit(q: ArrayLike, p: ArrayLike) -> OrbitEstimate:
    """Tune and action from turn-by-turn (q, p) or (x, px), with the turns along the last axis.

    The orbit must lie on one closed curve that is star-shaped about its mean. For a chain of n
    islands or eyes, pass every n-th turn. An orbit that is lost (not finite), at rest or on a
    line gives NaN. So does the action of one too close to a resonance to fill its curve.
    """
    q, p = np.asarray(q, float), np.asarray(p, float)
    if q.shape != p.shape or q.ndim == 0 or q.shape[-1] < MIN_TURNS:
        raise ValueError(
            f"q and p need the same shape, with at least {MIN_TURNS} turns along the last axis. "
            f"They have the shapes {q.shape} and {p.shape}."
        )
    with np.errstate(all="ignore"):
        z = _normalised(q, p)
        part = z[..., : 3 * z.shape[-1] // 4]
        tune, rough_tune = _tune(z), _tune(part)
        harmonics = _resolved_harmonics(tune, z.shape[-1])
        action = _action(z, tune, harmonics)
        rough_action = _action(part, rough_tune, (harmonics + 1) // 2)
    return OrbitEstimate(tune, action, np.abs(tune - rough_tune), np.abs(action - rough_action))


def _average(values: np.ndarray) -> np.ndarray:
    """On a smooth invariant curve this converges faster than any power of the number of turns."""
    t = np.arange(1, values.shape[-1] + 1) / (values.shape[-1] + 1)
    weights = np.exp(-1 / (t * (1 - t)))
    return values @ (weights / weights.sum())


def _normalised(q: np.ndarray, p: np.ndarray) -> np.ndarray:
    """u + iv about the orbit's mean, in the area-preserving frame that makes it roundest."""
    at_rest = (q == q[..., :1]).all(axis=-1, keepdims=True)
    q, p = q - _average(q)[..., None], p - _average(p)[..., None]
    qq, qp, pp = (_average(x)[..., None] for x in (q * q, q * p, p * p))
    p = p - qp / qq * q
    rest = _average(p * p)[..., None]
    root_beta = np.where(at_rest | (rest <= 1e-24 * pp), np.nan, (qq / rest) ** 0.25)
    return q / root_beta + 1j * p * root_beta


def _tune(z: np.ndarray) -> np.ndarray:
    return _average(np.angle(z[..., :-1] * z[..., 1:].conj()) / (2 * np.pi) % 1)


def _resolved_harmonics(tune: np.ndarray, turns: int) -> np.ndarray:
    """The largest n for which the harmonics from -n to n all have distinct frequencies."""
    multiples = tune[..., None] * np.arange(1, 2 * _HARMONICS + 1)
    distinct = np.abs(multiples - np.round(multiples)) * turns > _RESOLUTION
    return np.cumprod(distinct, axis=-1).sum(axis=-1) // 2


def _action(z: np.ndarray, tune: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """Half the sum of n |c_n|^2 over the curve's Fourier coefficients."""
    phasor = np.exp(2j * np.pi * tune[..., None] * np.arange(z.shape[-1]))
    clockwise, counter, total = z, z, np.zeros_like(tune)
    for n in range(1, int(harmonics.max(initial=0)) + 1):
        clockwise, counter = clockwise * phasor, counter * phasor.conj()
        power = np.abs(_average(clockwise)) ** 2 - np.abs(_average(counter)) ** 2
        total = total + np.where(n <= harmonics, n * power / 2, 0)
    # With fewer than three harmonics, aliases make any curve look like an ellipse.
    return np.where(harmonics >= 3, total, np.nan)[()]
