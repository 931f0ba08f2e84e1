"""A file that holds the finished points of a scan, one JSON line each."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from .. import _storage
from .worker import Job, Row

FORMAT_VERSION = 1


class Checkpoint:
    def __init__(self, path: _storage.PathLike, job: Job) -> None:
        self._path, self._rows = Path(path), dict[str, Row]()
        header = _storage.document("ScanCheckpoint", FORMAT_VERSION, job=_fingerprint(job))
        text = self._path.read_text("utf-8", "replace") if self._path.exists() else ""
        if not text:
            self._path.write_text(json.dumps(header) + "\n", "utf-8")
            return
        first, *lines = text.split("\n")
        self._check(first, header["job"])
        for line in lines:
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:
                continue  # cut short by an interruption; that point runs again
            self._rows[_key(entry["point"])] = entry["row"]
        if not text.endswith("\n"):
            self._append("")

    def _check(self, first: str, fingerprint: str) -> None:
        try:
            saved = json.loads(first)
            _storage.check_format(saved, "ScanCheckpoint", FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"Cannot resume from {self._path}: {error}.") from None
        if saved["job"] != fingerprint:
            raise ValueError(
                f"{self._path} belongs to a scan of another line, function or options. "
                "Delete it, or name another checkpoint."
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


def _fingerprint(job: Job) -> str:
    """Of what decides the rows. It must not depend on the process, or on earlier tracking."""
    saved = job.line.to_dict()
    particle = job.line.particle_ref
    facts = [
        {key: saved.get(key) for key in ("elements", "element_names", "_var_management_data")},
        sorted(map(str, saved.get("_var_manager", ()))),
        particle and [particle.mass0, particle.q0, particle.p0c[0]],
        job.options,
        [_code(function) for function in (job.measure, job.errors)],
    ]
    text = json.dumps(facts, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _code(function: Callable[..., Any] | None) -> list[Any]:
    """A user's function by its code, so that editing it is noticed; ours by name."""
    code = getattr(function, "__code__", None)
    name = getattr(function, "__qualname__", type(function).__name__)
    if code is None or str(function.__module__).startswith("xmcmillan."):
        return [name]
    plain = [repr(c) for c in code.co_consts if not isinstance(c, CodeType | frozenset)]
    return [name, code.co_code.hex(), code.co_names, plain]
