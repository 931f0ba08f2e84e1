"""Which variables a fast line keeps live while they follow given values turn by turn."""

from collections.abc import Mapping

import numpy as np
import xtrack as xt

from .._xsuite.wiring import Wiring
from .course import CLOCK, Course

Settings = Mapping[str, np.ndarray]  # each variable's value on every turn
_MOST = 3  # each one doubles the work of the fits, and more; beyond, the magnets stay as they are
_CHEAP = 0.5  # [microseconds] of elements that follow the clock, up to which they stay so too


def course_along(ring: xt.Line, settings: Settings, threads: int | None) -> tuple[Course, Settings]:
    """The variables that reach the most magnets are live, over the ranges that they take.

    Also returns what to set on each turn. A live variable that follows others is set itself, since
    it could pass out of range while they are set one by one.
    """
    course = Course(ring, threads=threads, moving=settings)
    timed = course.wiring.variables_reading(CLOCK) if CLOCK in settings else []
    weights = {name: course.work_behind(name) for name in timed}
    timed = [name for name in timed if weights[name] > _CHEAP and name not in settings]
    series = _followed(course.wiring, settings, timed)
    weights = {name: weights[name] for name in timed}
    weights |= {name: course.work_behind(name, stop=timed) for name in settings if name != CLOCK}
    moved = [name for name in weights if weights[name] and np.ptp(series[name])]
    live = sorted(moved, key=lambda name: -weights[name])[:_MOST]
    course.knobs = {name: (float(series[name].min()), float(series[name].max())) for name in live}
    return course, {name: series[name] for name in (*live, *settings)}


def _followed(wiring: Wiring, settings: Settings, names: list[str]) -> dict[str, np.ndarray]:
    """The settings, and the values that they give these other variables."""
    if not names:
        return dict(settings)
    bare, rows = wiring.copy_of([]), []
    for values in zip(*settings.values(), strict=True):
        for name, value in zip(settings, values, strict=True):
            bare.vars[name] = float(value)
        rows.append([bare[name] for name in names])
    return dict(settings) | dict(zip(names, np.transpose(rows), strict=True))
