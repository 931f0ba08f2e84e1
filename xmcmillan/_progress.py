"""Progress bars that appear on a terminal or in a notebook, once a call has run for a while."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import length_hint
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


def progress(
    items: Iterable[T], label: str, total: int | None = None, done: Callable[[T], int] | None = None
) -> Iterable[T]:
    """The items, under a bar that clears itself. A loop inside another gets the next row.

    Where they differ in size, each says how much of the `total` is `done` with it.
    """
    is_seen = sys.stderr and (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)
    return _with_bar(items, label, total, done) if is_seen else items


def _with_bar(
    items: Iterable[T], label: str, total: int | None, done: Callable[[T], int] | None
) -> Iterator[T]:
    waited = time.monotonic() - (_began.get() or time.monotonic())
    delay, total = max(PATIENCE - waited, _FLICKER), total or length_hint(items) or None
    with tqdm(desc=label, total=total, leave=False, delay=delay, miniters=1) as bar:

        def show() -> None:
            bar.delay = 0
            bar.refresh()

        # tqdm draws only between items, and one magnet can take many seconds.
        timer = threading.Timer(delay, show)
        timer.daemon = True
        timer.start()
        try:
            for item in items:
                yield item
                bar.update(done(item) - bar.n if done else 1)
        finally:
            timer.cancel()
