"""A file that holds the finished points of a scan, one JSON line each."""

import hashlib
import json
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .. import _storage
from .._xsuite.lines import saved_form
from .._xsuite.references import global_names
from ..errors import warn
from .worker import Job, Row

FORMAT_VERSION = 2
_REFERENCE = ("chi", "charge_ratio", "delta", "anomalous_magnetic_moment")


class Checkpoint:
    def __init__(self, path: _storage.PathLike, job: Job) -> None:
        self._path, self._rows = Path(path), dict[str, Row]()
        text = self._path.read_text("utf-8", "replace") if self._path.exists() else ""
        if not text:
            header = _storage.document("ScanCheckpoint", FORMAT_VERSION, job=_fingerprint(job))
            self._path.write_text(json.dumps(header) + "\n", "utf-8")
            return
        first, *lines = text.split("\n")
        self._check(first, job)
        for line in lines:
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:
                continue  # cut short by an interruption; that point runs again
            self._rows[_key(entry["point"])] = entry["row"]
        if not text.endswith("\n"):
            self._append("")

    def _check(self, first: str, job: Job) -> None:
        try:
            saved = json.loads(first)
            _storage.check_format(saved, "ScanCheckpoint", FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"Cannot resume from {self._path}: {error}.") from None
        if saved["job"] != _fingerprint(job, saved["version"]):
            raise ValueError(
                f"{self._path} belongs to a scan of another line, function or options. "
                "Delete it, or name another checkpoint."
            )
        if saved["version"] == 1 and job.line.particle_ref and job.line.particle_ref.chi[0] != 1:
            warn(
                f"{self._path} is of an older format, which does not record the reference "
                "particle's chi. If it was made for another species, delete it."
            )

    def get(self, point: Row) -> Row | None:
        return self._rows.get(_key(point))

    def add(self, point: Row, row: Row) -> None:
        self._append(json.dumps({"point": point, "row": row}))

    def _append(self, line: str) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")


def _key(point: Row) -> str:
    return json.dumps(point, sort_keys=True)


def _fingerprint(job: Job, version: int = FORMAT_VERSION) -> str:
    """Of what decides the rows. It must not depend on the process, or on earlier tracking."""
    lattice, expressions, settings = saved_form(job.line)
    particle = job.line.particle_ref
    facts = [
        lattice,
        expressions,
        particle and [particle.mass0, particle.q0, particle.p0c[0]],
        job.options,
        [_describe(function) for function in (job.measure, job.errors)],
    ]
    if version > 1:
        facts += [
            particle and [getattr(particle, name)[0] for name in _REFERENCE],
            {name: value for name, value in job.line.config.items() if value},
            settings,
        ]
    text = json.dumps(facts, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _describe(value: Any, depth: int = 0) -> Any:
    """A user's function by its code and the values that it reads, so that an edit is noticed."""

    def each(items: Any) -> list[Any]:
        return [_describe(item, depth + 1) for item in items] if depth < 6 else []

    if isinstance(value, int | float | str | None):
        return repr(value)
    if isinstance(value, np.ndarray | np.number) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, dict):
        return each(value.items())
    if isinstance(value, list | tuple):
        return each(value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(value)))
    if isinstance(value, partial):
        return each([value.func, value.args, value.keywords])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, each(value.co_consts)]
    if isinstance(value, FunctionType):
        if str(value.__module__).startswith("xmcmillan."):
            return value.__qualname__
        read = [value.__globals__.get(name) for name in global_names(value.__code__)]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        return each([value.__code__, value.__defaults__, value.__kwdefaults__, *read])
    return type(value).__name__
