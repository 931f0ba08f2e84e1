"""The stable area of any particle, between those of a few actions in the other plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .knob_path import first_zero
from .stable_area import StableAreaCurve

_FARTHEST = 1.5  # times the last action, beyond which nothing is extrapolated


def action_weights(known: Sequence[float], actions: np.ndarray) -> np.ndarray:
    """Of the `known` actions for each particle, shape (known, n)."""
    # A parabola in this is exact for what is linear in the action, and bends as space charge does.
    nodes, places = (
        np.sqrt(1 + np.divide(j, actions.mean() or 1))
        for j in (known, np.minimum(actions, _FARTHEST * known[-1]))
    )
    return np.linalg.solve(np.vander(nodes).T, np.vander(places, len(nodes)).T)


@dataclass(frozen=True, eq=False)
class AreaTable:
    """The terms of stable_area.py, with a row for each action and a column for each radius."""

    radii: np.ndarray
    offset: np.ndarray
    shift: np.ndarray
    width: np.ndarray

    @classmethod
    def of(cls, curves: Sequence[StableAreaCurve]) -> "AreaTable":
        """Beyond its last node, a curve keeps in step with the first."""
        core = curves[0]
        top = core.bare[min(len(core.bare), 4) - 1].radius
        radii = top * np.r_[np.linspace(0, 1.5, 127, endpoint=False), np.geomspace(1.5, 1e3, 128)]
        widths, shifts = [], []
        for curve in curves:
            within = np.clip(radii, 1e-9 * top, curve.bare[-1].radius)
            widths.append(core.width(radii) * curve.width(within) / core.width(within))
            within = np.minimum(radii, curve.nodes[-1].radius)
            shifts.append(curve.shift(within) + core.shift(radii) - core.shift(within))
        return cls(radii, np.array([c.offset for c in curves]), np.array(shifts), np.array(widths))

    def mixed(self, weights: np.ndarray) -> "AreaTable":
        """With one row, from these weights of ours."""
        rows = (self.offset, self.shift, self.width)
        return AreaTable(self.radii, *(weights[None] @ each for each in rows))

    def at(self, radius: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The offset, shift and width of particles with these `action_weights`."""
        shift, width = (
            np.sum(weights * [np.interp(radius, self.radii, row) for row in rows], axis=0)
            for rows in (self.shift, self.width)
        )
        return self.offset @ weights, shift, np.maximum(width, 0)

    def stable_radius(
        self,
        gap: np.ndarray,
        drive: float | np.ndarray,
        intensity: float | np.ndarray,
        weights: np.ndarray,
        side: float | np.ndarray = 1.0,
    ) -> np.ndarray:
        """Of the separatrix on that `side` of the resonance; +1 is the start's."""

        def margin(i: np.ndarray) -> np.ndarray:
            shift, width = (
                sum(weight * row[i] for weight, row in zip(weights, rows, strict=True))
                for rows in (self.shift, self.width)
            )
            return side * (own - intensity * shift) - drive * width

        own = gap - self.offset @ weights
        return first_zero(margin, self.radii)
