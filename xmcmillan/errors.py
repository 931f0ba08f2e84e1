"""Our exception and warning classes, and the argument checks that several entry points share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class PhysicsError(ValueError):
    """The ring or map cannot give what was asked. The message names the cause and the cure."""


class NoSeries(PhysicsError):
    """No power series follows this ring, though particles do."""


class PhysicsWarning(UserWarning):
    """A result was returned, but an assumption behind it does not hold well."""


def warn(message: str) -> None:
    """Issue a PhysicsWarning that points at the user's own line of code."""
    frame, level = inspect.currentframe(), 1
    ours = ("xmcmillan.", "contextlib")  # the second stands between us and the user as a decorator
    while frame is not None and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PhysicsWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Keeps the PhysicsWarnings within back, and gives their texts once it ends."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PhysicsWarning)
        yield doubts
    for w in caught:
        if w.category is PhysicsWarning:
            doubts.append(str(w.message))
        else:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


class NoCompiler(RuntimeError):
    """Our elements cannot be compiled here."""


class UnknownXsuite(RuntimeError):
    """The installed Xsuite differs from the tested one in a part that we rely on."""


def listing(names: Iterable[str], most: int = 8) -> str:
    """The first few names, for a message."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a misspelt one."""
    known = list(known)
    close = [k for k in known if k.lower() == name.lower()]
    close = close or difflib.get_close_matches(name.lower(), known, n=4)
    if close:
        return f"Did you mean {listing(close)}?"
    return f"The choices are {listing(known, 20)}." if known else "There are none."
