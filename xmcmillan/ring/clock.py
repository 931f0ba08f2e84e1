"""The clock: when each turn starts, and what `t_turn_s` reads on it, by xtrack's own rules."""

from typing import NamedTuple

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from .._xsuite.beam import Beam
from .._xsuite.lines import last_update, placed_elements

CLOCK = "t_turn_s"


class Clock(NamedTuple):
    """A line's settings of time-dependent variables, as the user left them."""

    runs: bool  # `enable_time_dependent_vars`
    hold: float | None  # [s] for which the variables keep their values
    last_update: float | None  # [s]
    reading: float  # of `t_turn_s`

    @classmethod
    def of(cls, line: xt.Line) -> "Clock":
        runs, hold = bool(line.enable_time_dependent_vars), line.dt_update_time_dependent_vars
        return cls(runs, hold, last_update(line), float(line[CLOCK]) if runs else 0.0)

    def variable(self, times: np.ndarray) -> np.ndarray:
        """`t_turn_s` on the turns that start at these times [s]."""
        values, last, now = np.empty(len(times)), self.last_update, self.reading
        for turn, time in enumerate(times.tolist()):
            is_rewound = bool(last) and time < last  # type: ignore[operator]
            if is_rewound or last is None or self.hold is None or time > last + self.hold:
                last = now = time
            values[turn] = now
        return values


def period_of(length: float, beam: Beam) -> float:
    """The time [s] of a turn of this length [m]. xtrack takes it from the first particle."""
    return float(length / (beam["beta0"][0] * SPEED_OF_LIGHT))


def turn_starts(length: float, beam: Beam, turns: int) -> np.ndarray:
    """The beam's `time_s` [s] on each turn, summed as xtrack sums it."""
    return np.cumsum(np.r_[beam.scalars.time_s, np.full(turns - 1, period_of(length, beam))])


def frame_of(line: xt.Line) -> float:
    """The revolutions by which one of `num_turns` advances the clock: 1, but for SyncTime."""
    first = placed_elements(line)[0][0]
    return float(first.frame_relative_length) if isinstance(first, xt.SyncTime) else 1.0


def arrivals(line: xt.Line, runs: bool, beam: Beam, turns: int) -> np.ndarray:
    """When [s] a particle of zeta = 0 starts each turn, counted from the first."""
    steps, period = frame_of(line) * np.arange(turns), period_of(line.get_length(), beam)
    times = period * steps
    if runs and (program := line.energy_program) is not None:
        first = program.get_turn_at_t_s(beam.scalars.time_s)
        times = program.get_t_s_at_turn(first + steps) - beam.scalars.time_s
    if not (line.reset_s_at_end_turn or line.skip_end_turn_actions):  # zeta then grows with s
        times = times + period * steps + period_of(beam["s"][0], beam)
    return times
