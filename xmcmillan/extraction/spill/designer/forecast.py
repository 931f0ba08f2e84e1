"""What a design expects of its ramp, or of any other ramp of the same knob."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ...._storage import floats
from .area_table import AreaTable
from .bunch import Bunch
from .knob_path import KnobPath
from .resonance import Resonance
from .sample import Sample
from .transit import Course, Passage, first_crossing, passage

_KNOTS = 2049  # of a ramp's course
_FOLLOWED = 4096  # particles that are followed through their crossing
_ROUNDS, _SETTLED = 20, 1e-3  # of the intensity, which follows the spill that it causes


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """A model of the extraction, which needs the ring no more."""

    path: KnobPath
    table: AreaTable  # one row, for the beam's mean
    known: float  # the radius up to which areas were found
    sample: Sample  # those that the ramp controls
    outside: float  # the shares of the beam that start unstable,
    beyond: float  # and stable on the far side of the resonance
    bare_offset: float  # of the closed orbit's gap, once space charge has faded; 0 if it stays
    plane: str
    summed: bool  # the knob is a rate, and the path is its sum over the turns

    @property
    def resonance(self) -> float:
        return self.path.resonance.tune

    @property
    def controlled(self) -> float:
        """The share of the beam that the sample stands for."""
        return 1 - self.outside - self.beyond

    def along(self, name: str, values: np.ndarray) -> np.ndarray:
        """The "tune", "area" or "extracted" share on each turn."""
        reached, turn = np.cumsum(values) if self.summed else values, np.arange(len(values))
        out = np.zeros(len(values))
        if name == "extracted" or self.bare_offset:
            out = self.extracted(self.passage(reached), turn + 1)
        if name == "extracted":
            return out
        path, (gap, _, drive) = self.path, self.path.at(reached)
        if name == "tune":
            found = path.resonance.tune_at(gap - out * self.bare_offset)
        else:
            knots = np.linspace(0, len(values), 33)
            density = np.interp(turn, knots, [np.mean(self.sample.bunch.at(k)[1]) for k in knots])
            radius = self.table.stable_radius(gap, drive, density * (1 - out), np.ones((1, 1)))
            found = np.where(radius > self.known, np.nan, radius**path.resonance.power)
        excess = np.abs(reached - np.clip(reached, path.values.min(), path.values.max()))
        return np.where(excess > 1e-9 * np.ptp(path.values), np.nan, found)

    def extracted(self, found: Passage, turn: np.ndarray) -> np.ndarray:
        """The share of the whole beam, after so many turns."""
        out = np.searchsorted(np.sort(found.exit), turn, side="right") / len(found.exit)
        return self.outside + self.controlled * out

    def course(self, reached: np.ndarray, intensity: np.ndarray) -> Course:
        """From the path's value and the intensity on each turn."""
        values, shares = _on_knots(reached), _on_knots(intensity)
        return Course(len(reached), np.vstack([self.path.at(values), shares]))

    def passage(self, reached: np.ndarray) -> Passage:
        """Of the sample, with an intensity that follows the spill."""
        return _self_consistent(self, reached.tobytes())

    def thinned(self, course: Course) -> "Forecast":
        """With few particles, spread evenly over the order in which they cross on this course."""
        keys = [self.path.side * self.sample.escapes(self.path)]
        keys += [] if self.sample.keeps_order else [first_crossing(self.path, self.sample, course)]
        order = np.lexsort(keys)
        picked = order[((np.arange(_FOLLOWED) + 0.5) * len(order) / _FOLLOWED).astype(int)]
        return replace(self, sample=self.sample[picked])


def _on_knots(values: np.ndarray) -> np.ndarray:
    return np.interp(np.linspace(0, len(values), _KNOTS), np.arange(len(values)) + 0.5, values)


@lru_cache(maxsize=4)
def _self_consistent(forecast: Forecast, values: bytes) -> Passage:
    reached = np.frombuffer(values)
    intensity = np.ones(len(reached))
    for _ in range(_ROUNDS):
        found = passage(forecast.path, forecast.sample, forecast.course(reached, intensity))
        before, intensity = intensity, 1 - forecast.extracted(found, np.arange(len(reached)))
        if not forecast.bare_offset or np.abs(intensity - before).mean() < _SETTLED:
            break
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class GridForecast:
    """Of a file of version 1: on a grid of the knob, and for a slow ramp."""

    values: np.ndarray
    tune: np.ndarray
    area: np.ndarray
    extracted: np.ndarray
    resonance: float
    summed: bool
    plane = "x"

    def along(self, name: str, values: np.ndarray) -> np.ndarray:
        order, known = np.argsort(self.values), getattr(self, name)
        reached = np.cumsum(values) if self.summed else values
        found = np.interp(reached, self.values[order], known[order])
        if name == "extracted":
            return found
        beyond = np.abs(reached - np.clip(reached, self.values.min(), self.values.max()))
        return np.where(beyond > 1e-6 * np.ptp(self.values), np.nan, found)


def forecast_from(saved: dict[str, Any]) -> Forecast | GridForecast:
    """The inverse of `dataclasses.asdict`."""
    if "path" not in saved:
        return GridForecast(**_arrays(saved))
    path, sample, parts = _arrays(saved["path"]), _arrays(saved["sample"]), dict(saved)
    path["resonance"] = Resonance(**path["resonance"])
    sample["bunch"] = Bunch(**_arrays(sample["bunch"]))
    parts["path"], parts["sample"] = KnobPath(**path), Sample(**sample)
    parts["table"], parts["known"] = AreaTable(**_arrays(saved["table"])), saved["known"] or np.inf
    return Forecast(**parts)


def _arrays(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: floats(v) if isinstance(v, list) else v for name, v in saved.items()}
