"""The anharmonic oscillators that McMillan multipoles turn into as their tune goes to zero."""

from __future__ import annotations  # so that help() shows short type names

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import agm

from ..errors import check_choice
from .numerics import action_between, energy_of

# The coefficients of q^2 / 2, q^3 / 3 and q^4 / 4, and the energies that bound each band of ovals.
_POTENTIALS = {"SX": (1, 1, 0), "DO": (1, 0, -1), "FO": (1, 0, 1), "Df": (-1, 0, 1)}
_EDGES = {"SX": (0, 1 / 6), "DO": (0, 1 / 4), "FO": (0, math.inf), "Df": (-1 / 4, 0, math.inf)}


@dataclass(frozen=True)
class CompanionHamiltonian:
    """H = p^2 / 2 + U(q), the continuous companion of a McMillan multipole.

    `regime` is "SX" (U = q^2/2 + q^3/3), "DO" (q^2/2 - q^4/4), "FO" (q^2/2 + q^4/4) or "Df"
    (-q^2/2 + q^4/4). Inside the figure eight of "Df" the action is that of one eye, so no orbit
    has an action between one and two eyes. Where there is no closed orbit the result is NaN.
    """

    regime: str

    def __post_init__(self) -> None:
        check_choice("regime", self.regime, tuple(_POTENTIALS))

    def energy(self, q: ArrayLike, p: ArrayLike = 0.0) -> np.ndarray:
        """H(q, p); the potential if p is left out."""
        q, p = np.asarray(q, float), np.asarray(p, float)
        two, three, four = _POTENTIALS[self.regime]
        return p * p / 2 + q * q * (two / 2 + q * (three / 3 + q * four / 4))

    def action(self, energy: ArrayLike) -> np.ndarray:
        """The area of the closed orbit with this energy, over 2 pi."""
        energy = np.asarray(energy, float)
        action = np.full(energy.shape, np.nan)
        with np.errstate(all="ignore"):
            for band in self._bands():
                here = (band.bottom <= energy) & (energy < band.top)
                action[here] = band.least_action + band.action(energy[here] - band.bottom)
        return action[()]

    def frequency(self, action: ArrayLike) -> np.ndarray:
        """The angular frequency omega(J)."""
        action = np.asarray(action, float)
        frequency = np.full(action.shape, np.nan)
        with np.errstate(all="ignore"):
            for band in self._bands():
                depth, gained = band.top - band.bottom, action - band.least_action
                most = band.action(np.array([depth]))[0] if depth < math.inf else depth
                here = (gained >= 0) & (gained < most)
                height = energy_of(band.action, band.period, gained[here], depth)
                frequency[here] = 2 * np.pi / band.period(height)
        return frequency[()]

    def _bands(self) -> list[_Band]:
        edges = _EDGES[self.regime]
        bands = [_Band(self.regime, edges[0], edges[1], 0.0)]
        if self.regime == "Df":  # each eye has the area 4/3
            bands.append(_Band(self.regime, edges[1], edges[2], 4 / (3 * np.pi)))
        return bands


@dataclass(frozen=True)
class _Band:
    """The closed orbits between two energies, labelled by their height above the lower."""

    regime: str
    bottom: float
    top: float
    least_action: float

    def action(self, height: np.ndarray) -> np.ndarray:
        return action_between(self.period, 0.0, height)

    def period(self, height: np.ndarray) -> np.ndarray:
        """A complete elliptic integral, as an arithmetic-geometric mean."""
        if self.regime == "SX":  # the gaps between the turning points, by Viete's solution
            angle = 2 / 3 * np.arcsin(np.sqrt(6 * height))
            x, y = (2 / np.sqrt(3) * np.sin(np.pi / 3 + side * angle) for side in (1, -1))
        elif self.bottom < 0:
            x, y = 2 + 4 * np.sqrt(height), 2 - 4 * np.sqrt(height)
        else:
            two, _, four = _POTENTIALS[self.regime]
            x = np.sqrt(1 + 4 * four * height)
            y = (x + 1) / 2 if two > 0 else 2 * height / (x + 1)
        return 2 * np.pi / agm(np.sqrt(x), np.sqrt(y))
