"""Progress bars that appear on a terminal, once a call has run for a while."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
PATIENCE, _FLICKER = 2.0, 0.3  # [s]: of a call, and of a loop within a long call
_began: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def timed() -> Iterator[None]:
    """Count the patience from here, so that many short loops add up. Also a decorator."""
    token = _began.set(_began.get() or time.monotonic())
    try:
        yield
    finally:
        _began.reset(token)


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    """The items, under a bar that clears itself. A loop inside another gets the next row."""
    return _with_bar(items, label) if sys.stderr and sys.stderr.isatty() else items


def _with_bar(items: Iterable[T], label: str) -> Iterator[T]:
    waited = time.monotonic() - (_began.get() or time.monotonic())
    delay = max(PATIENCE - waited, _FLICKER)
    with tqdm(items, label, leave=False, delay=delay) as bar:

        def show() -> None:
            bar.delay = 0
            bar.refresh()

        # tqdm draws only between items, and one magnet can take many seconds.
        timer = threading.Timer(delay, show)
        timer.daemon = True
        timer.start()
        try:
            yield from bar
        finally:
            timer.cancel()
