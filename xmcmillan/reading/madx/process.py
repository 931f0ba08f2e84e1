"""One MAD-X process, in a folder of its own that goes when it does."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_FATAL = re.compile(r"\+=\+=\+= fatal:(.*)")
_WARNING = re.compile(r"\+{6} (?:warning|Error):(.*)")
_MOST_WARNINGS = 100_000  # of one request, which may be an endless loop


class MadxError(ValueError):
    """MAD-X stopped, or the job asks for what reading must not do."""

    place = ""

    def __str__(self) -> str:
        return super().__str__() + (self.place and f" ({self.place})")


class Madx:
    """Answers the requests of `worker.py`. `warnings` holds MAD-X's own for the last one."""

    def __init__(self, process: subprocess.Popen[bytes], folder: Path) -> None:
        assert process.stdin is not None and process.stdout is not None
        self._requests, self._output = process.stdin, process.stdout
        self.folder = folder
        self.warnings: list[str] = []

    def ask(self, *request: object) -> Any:
        self._post([request])
        return self._reply()

    def run(self, text: str) -> list[str]:
        """Run MAD-X statements, and give their warnings."""
        return next(self.run_each([text]))

    def run_each(self, texts: Sequence[str]) -> Iterator[list[str]]:
        """Like `run` on each, without the waits between. Take all before the next request."""
        self._post([("input", text) for text in texts])
        for _ in texts:
            self._reply()
            yield self.warnings

    def _post(self, requests: Sequence[object]) -> None:
        with suppress(BrokenPipeError):  # its output says why
            self._requests.write(json.dumps(requests).encode() + b"\n")
            self._requests.flush()

    def _reply(self) -> Any:
        self.warnings, last = [], ""
        for raw in self._output:
            if raw.startswith(b"\x1e"):
                return json.loads(raw[1:])
            text = " ".join(raw.decode(errors="replace").split())
            if fatal := _FATAL.search(text):
                raise MadxError(f"MAD-X says: {fatal[1].strip()[:200]}")
            if (warning := _WARNING.search(text)) and len(self.warnings) < _MOST_WARNINGS:
                self.warnings.append(warning[1].strip()[:200])
            last = text or last
        raise MadxError(f"MAD-X crashed{last and f' after printing {last[:200]!r}'}")


@contextmanager
def running_madx() -> Iterator[Madx]:
    with tempfile.TemporaryDirectory(prefix="xmcmillan-") as folder:
        worker = Path(__file__).with_name("worker.py")
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        settings = {"GFORTRAN_UNBUFFERED_PRECONNECTED": "y", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [sys.executable, "-P", worker.resolve(), str(os.getpid()), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=folder,
            env=os.environ | settings | {"PYTHONPATH": path},
        )
        try:
            yield Madx(process, Path(folder))
        finally:
            process.kill()
            process.communicate()
