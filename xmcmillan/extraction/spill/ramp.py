"""The value of a knob on every turn of a spill."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ... import _limits, _storage
from ...ring.clock import frame_of
from ...ring.ring import Ring
from .designer.forecast import Forecast, GridForecast, forecast_from

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Ramp:
    """The value of one knob on every turn.

    It comes from `design_ramp`, `flatten_ramp`, `Ramp.in_seconds` or ``Ramp(knob, values)``.

    Attributes
    ----------
    knob, values
        The knob's name, and its value on each turn.
    revolution_time
        The duration of a turn [s].
    outside
        The share of the beam that starts outside the separatrix.
    error
        Estimated relative error of the stable areas behind the design.
    rounds
        From `flatten_ramp`: for each simulation, before its correction, the number of particles,
        the departure from the shape beyond counting noise, and the share left. Shape (n, 3).

    What only a design knows is NaN in a ramp made by hand.
    """

    knob: str
    values: np.ndarray
    revolution_time: float = field(default=np.nan, kw_only=True)
    outside: float = field(default=np.nan, kw_only=True)
    error: float = field(default=np.nan, kw_only=True)
    rounds: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)), kw_only=True)
    _forecast: Forecast | GridForecast | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _limits.RAMP_TURNS.check(_limits.size_of(self.values), "values holds")
        values = np.array(self.values, float)
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise ValueError("A ramp needs one finite value of the knob for each turn.")
        object.__setattr__(self, "values", values)

    @classmethod
    def in_seconds(
        cls,
        line: xt.Line,
        knob: str,
        times: ArrayLike,
        values: ArrayLike | Callable[[np.ndarray], ArrayLike],
    ) -> Ramp:
        """A ramp from 0 to the last of `times` [s], at this line's revolution frequency.

        `values` are those at `times`, joined by straight lines; or a function of an array of
        times, for which `times` need only be the duration.
        """
        _limits.RAMP_TURNS.check(_limits.size_of(times), "times marks")
        ring, knots = Ring(line), np.array(times, float, ndmin=1)
        period = frame_of(ring.source) * ring.period
        if knots.ndim != 1 or not len(knots) or not (np.diff(knots) > 0).all() or knots[0] < 0:
            raise ValueError("times must be a row of seconds that rise from zero or later.")
        time = period * np.arange(turns_in(knots[-1], period))
        if callable(values):
            return cls(knob, np.asarray(values(time)) + 0 * time, revolution_time=period)
        if np.size(values) != len(knots):
            raise ValueError(f"Give one value for each of the {len(knots)} times, or a function.")
        return cls(knob, np.interp(time, knots, np.ravel(values)), revolution_time=period)

    @property
    def turns(self) -> int:
        """Its length: there is a value for each turn."""
        return len(self.values)

    @property
    def time(self) -> np.ndarray:
        """The start of each turn [s]."""
        return self.revolution_time * np.arange(self.turns)

    @property
    def duration(self) -> float:
        """Of the whole ramp [s]."""
        return self.revolution_time * self.turns

    @property
    def tune(self) -> np.ndarray:
        """In the plane of extraction on each turn, at the beam's mean momentum."""
        return self._along("tune")

    @property
    def resonance(self) -> float:
        """The tune of the resonance that the design works on."""
        return np.nan if self._forecast is None else self._forecast.resonance

    @property
    def area(self) -> np.ndarray:
        """The stable area [m rad] on each turn, at that momentum; zero from the resonance on."""
        return self._along("area")

    @property
    def expected(self) -> np.ndarray:
        """The share of the beam that is extracted by each turn."""
        return np.maximum.accumulate(self._along("extracted"))

    def _along(self, name: str) -> np.ndarray:
        if self._forecast is None:
            return np.full(self.turns, np.nan)
        return self._forecast.along(name, self.values)

    def linear(self) -> Ramp:
        """The straight ramp between the same ends; for a momentum ramp, the steady rate."""
        values = np.linspace(self.values[0], self.values[-1], self.turns)
        if self._forecast is not None and self._forecast.summed:
            values[:] = self.values.mean()
        return replace(self, values=values, rounds=np.zeros((0, 3)))

    def to_json(self, path: _storage.PathLike) -> None:
        """Save in a versioned form, which `from_json` reads back exactly."""
        _storage.write(path, self._to_document())

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> Ramp:
        """Open a file written by `to_json`."""
        return _storage.read(path, "Ramp", cls._from_document)

    def _to_document(self) -> _storage.Document:
        saved = {name: value for name, value in vars(self).items() if name != "_forecast"}
        forecast = self._forecast and asdict(self._forecast)
        return _storage.document("Ramp", FORMAT_VERSION, **saved, forecast=forecast)

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> Ramp:
        _storage.check_format(doc, "Ramp", FORMAT_VERSION)
        floats, saved = _storage.floats, doc["forecast"]
        return cls(
            doc["knob"],
            floats(doc["values"]),
            revolution_time=float(floats(doc["revolution_time"])),
            outside=float(floats(doc["outside"])),
            error=float(floats(doc["error"])),
            rounds=floats(doc["rounds"]).reshape(-1, 3),
            _forecast=saved and forecast_from(saved),
        )

    def __repr__(self) -> str:
        text = f"{self.knob} from {self.values[0]:.5g} to {self.values[-1]:.5g}"
        text += f" in {self.turns} turns"
        if np.isfinite(self.duration):
            text += f" ({1e3 * self.duration:.3g} ms)"
        if self._forecast is not None:
            first, last = self.tune[[0, -1]]
            text += f", Q{self._forecast.plane} from {first:.4f}"
            text += f" to {last:.4f}" if np.isfinite(last) else ""
            text += f", {self.outside:.2%} of the beam outside, area error {self.error:.0e}"
        if len(self.rounds):
            ripple, left = self.rounds[-1, 1:]
            text += f"; last simulated with {ripple:.1%} ripple and {left:.2%} left"
        return f"<Ramp of {text}>"


def turns_in(duration: float, period: float) -> int:
    if not period > 0:
        raise ValueError("The line has no length, so a turn takes no time. Give turns instead.")
    if not period <= duration < np.inf:
        raise ValueError(f"A ramp lasts at least one turn, {period:.3g} s, not {duration} s.")
    turns = float(duration) / float(period)
    _limits.RAMP_TURNS.check(turns, f"A ramp of {duration:g} s has")
    return round(turns)


def as_ramps(ramp: Ramp | Sequence[Ramp]) -> tuple[Ramp, ...]:
    """One or more ramps of different knobs and equal length."""
    ramps = tuple(ramp) if isinstance(ramp, Sequence) and len(ramp) else (ramp,)
    for each in ramps:
        if not isinstance(each, Ramp):
            raise TypeError(f"Expected a Ramp, not {type(each).__name__}. Use Ramp(knob, values).")
    checked: tuple[Ramp, ...] = ramps  # type: ignore[assignment]
    if len({each.turns for each in checked}) > 1:
        lengths = ", ".join(f"{each.knob!r} has {each.turns}" for each in checked)
        raise ValueError(
            f"The ramps must have equal turns, but {lengths}. "
            "Hold the shorter ones with np.pad(values, (0, more), mode='edge')."
        )
    if len({each.knob for each in checked}) < len(checked):
        raise ValueError("Two ramps set the same knob. Add their values into one.")
    return checked
