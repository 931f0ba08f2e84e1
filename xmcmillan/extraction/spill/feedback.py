"""The user's control loop: what it is told, and what it may answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..._xsuite.expressions import expression_of
from ...ring.clock import CLOCK
from ...ring.knobs import check_live_knobs, check_ramped
from ...ring.ring import Ring, Settings


@dataclass(frozen=True)
class Status:
    """The turns done, and how many particles are extracted, lost (foils included) and left."""

    turn: int
    extracted: int
    lost: int
    left: int


Control = Callable[[Status], Mapping[str, float] | None]


def check_control(control: Control | None) -> None:
    if control is not None and not callable(control):
        raise TypeError(f"control must be a function of the status, not {type(control).__name__}.")


class Feedback:
    """`record` has the value of each knob that was ever set, on every turn."""

    def __init__(self, control: Control, every: int, ring: Ring, ramps: Settings) -> None:
        self._control, self._every, self._ring, self._ramps = control, every, ring, ramps
        self._held, self.record = dict[str, float](), dict[str, np.ndarray]()

    def __call__(self, status: Status) -> dict[str, float]:
        """What to hold. A knob that is left out keeps its value, or goes back to its ramp."""
        answer = self._checked(self._control(status), status.turn)
        for name in answer.keys() - self.record.keys():
            self._check_knob(name)
        self._held = {k: v for k, v in self._held.items() if k not in self._ramps} | answer
        for name, value in self._held.items():
            if name not in self.record:
                self.record[name] = self._untouched(name)
            self.record[name][status.turn : status.turn + self._every] = value
        return self._held

    def _untouched(self, name: str) -> np.ndarray:
        if name in self._ramps:
            return self._ramps[name].copy()
        line, turns = self._ring.line, len(next(iter(self._ramps.values())))
        return np.full(turns, line[name] if expression_of(line.vars[name]) is None else np.nan)

    def _check_knob(self, name: str) -> None:
        try:
            check_ramped(self._ring.line, [name])
        except ValueError as error:
            raise ValueError(f"control returned a knob that cannot be set. {error}") from None
        if name == CLOCK and self._ring.clock.runs:
            raise ValueError(f"control cannot set {CLOCK}, while the line's clock runs.")
        check_live_knobs(self._ring.line, [name])

    @staticmethod
    def _checked(answer: object, turn: int) -> dict[str, float]:
        if not isinstance(answer, Mapping | None):
            raise TypeError(
                f"control must return knob values, as in {{'knob': 1e-3}}, or None. On turn {turn} "
                f"it returned {answer!r}."
            )
        for name, value in (answer or {}).items():
            number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            if not (isinstance(number, Real) and np.isfinite(float(number))):
                raise ValueError(
                    f"On turn {turn}, control gave the knob {name!r} the value {value!r}. It must "
                    "be a finite number."
                )
        return {name: float(np.ravel(value)[0]) for name, value in (answer or {}).items()}
