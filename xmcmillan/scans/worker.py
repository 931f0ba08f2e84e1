"""One point of a scan, wherever it runs. A worker gets the job once, and keeps it."""

import os
import pickle
import platform
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.trackers import TrackerSettings, restore_tracker
from ..errors import PhysicsWarning
from ..ring.model_check import deferred_checks
from ..twiss.analysis import nonlinear_twiss

Row = dict[str, Any]
_jobs: dict[str, bytes] = {}  # the last few, by token
_one_at_a_time = threading.Lock()  # catching warnings is not safe between threads


@dataclass(frozen=True)
class Job:
    line: xt.Line
    measure: Callable[..., Mapping[str, float]]
    errors: Callable[[xt.Line, np.random.Generator], object] | None
    options: dict[str, Any]
    tracker: TrackerSettings
    checked: tuple[Row, ...] = ()  # the points at which the magnet models are checked


def standard_measure(line: xt.Line, **options: Any) -> Row:
    nt = nonlinear_twiss(line, **options)
    if nt.plane == "xy":
        names = ("qx", "qy", "det_xx", "det_xy", "det_yx", "det_yy")
        return dict(zip(names, [*nt.tune, *nt.detuning.ravel()], strict=True))
    found = {n: getattr(nt.separatrix, n, np.nan) for n in ("area", "aperture", "error")}
    return {
        "tune": nt.tune,
        "detuning": nt.tune_coefficients[1],
        **found,
        "fit": nt.method == "fit",
    }


def options_among(axes: Iterable[str], line: xt.Line) -> list[str]:
    """The axes that go to the measure. A knob of the line that is named as an action stays one."""
    return [n for n in axes if n == "delta0" or (n in ("jx", "jy") and n not in line.vars)]


def run_point(token: str, source: Path | bytes, point: Row) -> Row | str:
    """The point's row; or this worker's name, if it lacks the job and cannot see its file."""
    with _one_at_a_time:
        if token not in _jobs:
            try:
                _jobs[token] = source if isinstance(source, bytes) else source.read_bytes()
            except OSError:
                return f"{platform.node()} {os.getpid()}"
            for old in list(_jobs)[:-4]:
                del _jobs[old]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PhysicsWarning)
            try:
                # A fresh line each time, so that no point depends on those before it.
                row = _measure(pickle.loads(_jobs[token]), point) | {"failure": ""}
            except Exception as error:  # one bad point must not lose the rest
                row = {"failure": reason(error)}
        doubts = (str(w.message) for w in caught if issubclass(w.category, PhysicsWarning))
        return row | {"warning": " ".join(dict.fromkeys(doubts))}


def forget(token: str) -> None:
    _jobs.pop(token, None)


def reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _measure(job: Job, point: Row) -> Row:
    settings = {name: point[name] for name in options_among(point, job.line)}
    for knob in point.keys() - {*settings, "seed"}:
        job.line[knob] = point[knob]
    if job.errors is not None:
        job.errors(job.line, np.random.default_rng(point["seed"]))
    restore_tracker(job.line, job.tracker)
    with nullcontext() if point in job.checked else deferred_checks():
        values = job.measure(job.line, **job.options | settings)
    return {str(name): float(value) for name, value in values.items()}
