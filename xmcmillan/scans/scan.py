"""The scan and its table."""

from __future__ import annotations  # so that help() shows short type names

import inspect
import itertools
import math
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from pathlib import Path
from typing import Any, cast

import numpy as np
import xobjects as xo
import xtrack as xt
from tqdm.auto import tqdm

from .. import _limits, _storage
from .._xsuite import lines
from .._xsuite.copying import copy_line, dumps
from .._xsuite.trackers import settings_of
from ..errors import listing, suggestion, warn
from ..ring.knobs import check_live_knobs
from ..ring.model_check import DOUBT
from ..twiss.analysis import nonlinear_twiss
from .checkpoint import Checkpoint
from .worker import Job, Row, forget, options_among, reason, run_point, standard_measure

_TEXTS = ("failure", "warning")
_IN_FLIGHT = 256  # points handed to the executor at a time


class ScanTable(xt.Table):
    """One row per point: its axes, what was measured, and the texts `failure` and `warning`."""

    def __repr__(self) -> str:
        # A sentence in a column would push the numbers off the screen.
        columns = list(self.cols.keys())
        texts = [name for name in _TEXTS if name in columns]
        numbers = [name for name in columns if name not in texts]
        if not texts or "name" not in numbers:
            return super().__repr__()
        rows = [repr(self.cols[numbers])]
        for column in texts:
            distinct = [text for text in dict.fromkeys(self[column]) if text]
            for text in distinct[:3]:
                rows.append(f"{column} at {listing(self['name'][self[column] == text], 4)}: {text}")
            if distinct[3:]:
                rows.append(f"and {len(distinct) - 3} more in the column {column!r}")
        return "\n".join(rows)

    def to_tfs(self, *args: Any, **options: Any) -> Any:
        """As `xt.Table.to_tfs`, with "-" for an empty text: a column of those would break it."""
        columns = {name: self[name] for name in self.keys() if name != "axes"}
        for name in columns.keys() & _TEXTS:
            columns[name] = np.array(
                [" ".join(t.replace('"', "'").split()) or "-" for t in self[name]]
            )
        return xt.Table(columns).to_tfs(*args, **options)

    def plot(
        self, value: str = "area", x: str | None = None, y: str | None = None, ax: Any = None
    ) -> Any:
        """Draw a column, and return the matplotlib Axes.

        By default it is drawn against the first axis, or as colour over the first two. `x` and
        `y` may be any columns, such as "tune". Failed points are crosses.
        """
        from ..plot.scan import plot_scan

        axes = self["axes"].split()
        y = y or next((name for name in axes[1:] if name not in ("seed", x)), None)
        for name in filter(None, (value, x, y)):
            if name not in self.keys():
                raise ValueError(f"There is no column {name!r}. {suggestion(name, self.keys())}")
        return plot_scan(self, value, x or axes[0], y, axes, ax)


def scan(
    line: xt.Line,
    axes: Mapping[str, Iterable[float]],
    *,
    measure: Callable[..., Mapping[str, float]] | None = None,
    errors: Callable[[xt.Line, np.random.Generator], object] | None = None,
    executor: Executor | None = None,
    checkpoint: _storage.PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> ScanTable:
    """Measure a ring at every point of a grid. The line itself is not changed.

    Parameters
    ----------
    axes
        Values by name. A name is a knob of the line, "delta0", "jx", "jy" or "seed".
    measure
        ``measure(line, **options)`` returns a dict of numbers; `detuning` is one such function.
        It also gets `delta0`, `jx` and `jy` if they are axes. The default gives the tune, the
        detuning and the separatrix's area, aperture and error, from `nonlinear_twiss`, and in
        the column `fit` a 1 where that was fitted.
    errors
        For a "seed" axis: ``errors(line, rng)`` applies random errors to a fresh copy of the line.
    executor
        Any `concurrent.futures.Executor`. The results equal the serial ones.
    checkpoint
        A file that keeps each finished point. The same call resumes from it.
    progress
        Whether to show a progress bar.
    options
        For `measure`, such as ``at="ess1", order=6``.

    A point that fails gets NaN, and its reason in the column `failure`.
    """
    points = _points(line, axes, errors)
    if measure is None:
        inspect.signature(nonlinear_twiss).bind(line, **options)  # a misspelt option fails now
        if "order" in options:
            options["order"] = _limits.invariant_order(options["order"], options.get("plane", "x"))
    tracker = settings_of(line)
    if not isinstance(lines.context_of(line), xo.ContextCpu):
        line = copy_line(line, xo.context_default)
    job = Job(line, measure or standard_measure, errors, options, tracker, (points[0], points[-1]))
    saved = None if checkpoint is None else Checkpoint(checkpoint, job)
    rows = {i: row for i, point in enumerate(points) if saved and (row := saved.get(point))}
    remaining = {i: point for i, point in enumerate(points) if i not in rows}

    with tqdm(total=len(points), initial=len(rows), disable=not progress, desc="Scan") as bar:
        for i, row, final in _run(dumps(job), remaining, executor):
            rows[i] = row
            if saved and final:
                saved.add(points[i], row)
            bar.update()
    table = _table(list(axes), points, [rows[i] for i in range(len(points))])
    if all(table["failure"]):
        warn(f"Every point of the scan failed. The first: {table['failure'][0]}")
    if doubts := DOUBT.findall(" ".join(table["warning"])):
        warn(doubts[0])
    return table


def _points(line: xt.Line, axes: Mapping[str, Iterable[float]], errors: object) -> list[Row]:
    check_live_knobs(
        line, [name for name in axes if name not in (*options_among(axes, line), "seed")]
    )
    if ("seed" in axes) != (errors is not None):
        raise ValueError("A 'seed' axis and errors=function(line, rng) go together. Give both.")
    bounded = {name: _bounded(name, values) for name, values in axes.items()}
    if not axes or not (count := math.prod(map(_limits.size_of, bounded.values()))):
        raise ValueError("A scan needs at least one axis, and at least one value on each.")
    _limits.SCAN_POINTS.check(count, "The axes give")
    values = [map(int if name == "seed" else float, v) for name, v in bounded.items()]
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*values)]


def _bounded(name: str, values: Iterable[float]) -> Iterable[float]:
    """With a length. An iterator may be endless."""
    if isinstance(values, Sized):
        return values
    first = list(itertools.islice(values, _limits.SCAN_POINTS.most + 1))
    _limits.SCAN_POINTS.check(len(first), f"The axis {name!r} has at least")
    return first


def _run(
    job: bytes, points: dict[int, Row], executor: Executor | None
) -> Iterator[tuple[int, Row, bool]]:
    """Each point's index and row as it finishes, and whether a new try would give the same."""
    token = uuid.uuid4().hex
    try:
        if executor is None:
            for i, point in points.items():
                yield i, cast(Row, run_point(token, job, point)), True
        else:
            # Executors cannot address a worker, so each one fetches the job from a file.
            with tempfile.TemporaryDirectory() as folder:
                (Path(folder) / token).write_bytes(job)
                yield from _distribute(executor, token, Path(folder) / token, points)
    finally:
        forget(token)


def _distribute(
    executor: Executor, token: str, file: Path, points: dict[int, Row]
) -> Iterator[tuple[int, Row, bool]]:
    # A worker that cannot see the file asks for the job, which then rides on one task per worker.
    waiting: list[tuple[int, str | None]] = [(i, None) for i in reversed(points)]
    running: dict[Future[Row | str], tuple[int, str | None]] = {}
    asking: dict[str, list[int]] = {}  # by worker: the points that wait for that ride
    try:
        while waiting or running:
            while waiting and len(running) < _IN_FLIGHT:
                i, asker = waiting.pop()
                source = file if asker is None else file.read_bytes()
                running[_submit(executor, token, source, points[i])] = i, asker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i, asker = running.pop(future)
                if asker is not None:
                    waiting += [(parked, None) for parked in asking.pop(asker)]
                if (lost := future.exception()) is not None:
                    yield i, {"failure": reason(lost)}, False
                elif not isinstance(answer := future.result(), str):
                    yield i, answer, True
                elif answer in asking:
                    asking[answer].append(i)
                else:
                    asking[answer] = []
                    waiting.append((i, answer))
    finally:
        for future in running:
            future.cancel()


def _submit(executor: Executor, *arguments: Any) -> Future[Row | str]:
    try:
        return executor.submit(run_point, *arguments)
    except BrokenExecutor as error:  # a worker died: the points left become rows that say so
        future: Future[Row | str] = Future()
        future.set_exception(error)
        return future


def _table(axes: list[str], points: list[Row], rows: list[Row]) -> ScanTable:
    measured = [
        n for n in dict.fromkeys(itertools.chain(*rows)) if n not in (*_TEXTS, *axes, "name")
    ]
    columns = {"name": np.array([f"point{i}" for i in range(len(points))])}
    columns |= {name: np.array([point[name] for point in points]) for name in axes}
    columns |= {name: np.array([row.get(name, np.nan) for row in rows]) for name in measured}
    columns |= {name: np.array([row.get(name, "") for row in rows]) for name in _TEXTS}
    return ScanTable(columns | {"axes": " ".join(axes)}, col_names=list(columns))
