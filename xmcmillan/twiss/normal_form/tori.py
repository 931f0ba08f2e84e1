"""Angles on the tori of both planes, from the map's normal form.

The normal form straightens each torus into two circles h = sqrt(rho) exp(i angle). The actions
come from the invariants instead, so `point` solves for the place that has both.
"""

import numpy as np

from ...algebra.batches import evaluate
from ...algebra.normalised import NormalisedMap
from ...algebra.polynomial import basis, basis_of
from .resonances import from_complex
from .tunes import normal_form

_BATCH = 8192


class Tori:
    """For the invariants `k`, and the `actions` as polynomials in them."""

    def __init__(self, turn: NormalisedMap, k: np.ndarray, actions: np.ndarray) -> None:
        terms, radial = basis_of(k, 4), basis_of(actions, 2)
        distortion = normal_form(terms.resize(turn.series), terms)[0]
        k_of_rho = terms.compose(k, distortion)[:, terms.index(radial.exponents.repeat(2, axis=1))]
        lower = basis(4, terms.degree - 1)  # K's degree fixes the distortion this far
        self._bend = lower.change_variables(
            lower.resize(distortion), np.linalg.inv(from_complex(4))
        ).real
        self._gentle = basis(4, 3).resize(self._bend)
        self._straighten = lower.inverse(self._bend)
        self._both = np.vstack([terms.resize(self._straighten), k])
        self._actions = actions
        self._rho = radial.inverse(radial.compose(actions, k_of_rho.real))  # of the actions

    def circles(self, w: np.ndarray) -> np.ndarray:
        """h (2, ...) of normalised points (4, ...)."""
        return _complex(evaluate(self._straighten, w))

    def point(self, actions: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Normalised points (4, n), and how far they miss what was asked, relative to its size."""
        w, misses = np.empty((4, actions.shape[1])), np.empty(actions.shape[1])
        for first in range(0, len(misses), _BATCH):
            part = slice(first, first + _BATCH)
            w[:, part], misses[part] = self._solve(actions[:, part], angles[:, part])
        return w, misses

    def mismatch(self, h: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """How far the normal form and the invariants disagree on 2 J [m], in both modes."""
        return np.abs(evaluate(self._rho, actions) - np.abs(h) ** 2).sum(axis=0)

    def _solve(self, actions: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w, misses = np.full((4, actions.shape[1]), np.nan), np.full(actions.shape[1], np.inf)
        with np.errstate(all="ignore"):
            rho, phasor = evaluate(self._rho, actions), np.exp(1j * angles)
            h, rows = np.sqrt(np.abs(rho)) * phasor, np.arange(actions.shape[1])
            for attempt in range(60):
                trial = evaluate(self._bend, _real(h))
                values = evaluate(self._both, trial)
                found, has = _complex(values[:4]), evaluate(self._actions, values[4:])
                # Next to a vanishing action the invariant can be too large even at the centre.
                square = np.abs(found) ** 2 + rho - evaluate(self._rho, has)
                step = np.sqrt(np.maximum(square, 0) * (rho != 0)) * phasor - found
                miss = np.sqrt(np.sum(np.abs(step) ** 2, axis=0) / (rho.sum(axis=0) + 1e-300))
                better = miss < misses[rows]
                w[:, rows[better]], misses[rows[better]] = trial[:, better], miss[better]
                # So small a last step needs no check, and only the first terms of the bend.
                done = better & (miss < 1e-7)
                ends = (evaluate(self._gentle, _real(g[:, done])) for g in (h + step, h))
                w[:, rows[done]] += np.subtract(*ends)
                go_on = ~done & np.isfinite(miss) & (better | (attempt < 5))
                if not go_on.any():
                    break
                h, rho, phasor, rows = (a[..., go_on] for a in (h + step, rho, phasor, rows))
        return w, misses


def _real(h: np.ndarray) -> np.ndarray:
    return np.array([h[0].real, -h[0].imag, h[1].real, -h[1].imag])


def _complex(w: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return w[0::2] - 1j * w[1::2]
