"""Whether a line's magnet models decide a result: the same calculation on the refined line."""

import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._xsuite.snapshot import magnets_of, state_of
from ..errors import warn
from .refinement import REFINED, refined

MATTERS = 0.01  # the least relative change that is told
LEAST_DETUNING = 1e-3  # [1/m], below which a change is rounding
_SIMILAR = 1.25  # the factor within which a verdict holds for other strengths and results
_KEPT = 32  # verdicts for each line and subject
DOUBT = re.compile(r"The magnet models decide .*? in a command\.")  # finds ours among others

Changes = Callable[[xt.Line], list[str]]  # from the refined line to what it moves, in words
Check = Callable[[], tuple[str, ...]]


class Figure(NamedTuple):
    """Numbers of one kind and unit. They are judged against the largest, or else the `floor`."""

    names: Sequence[str]  # one for each row of the values
    values: ArrayLike
    unit: str = ""
    floor: float = 0.0
    error: float = 0.0  # relative, as the result states it

    @property
    def size(self) -> float:
        return float(np.fmax.reduce(np.abs(self.values), axis=None, initial=self.floor))


class _Verdict(NamedTuple):
    models: int
    sizes: np.ndarray
    doubts: tuple[str, ...]


@dataclass
class _History:
    """What is known of one line. `verdicts` and `told` go by subject."""

    verdicts: dict[str, deque[_Verdict]] = field(default_factory=dict)
    told: set[str] = field(default_factory=set)
    converged: int | None = None  # models that refining leaves as they are


_histories: WeakKeyDictionary[xt.Line, _History] = WeakKeyDictionary()
_deferred: ContextVar[list[Check] | None] = ContextVar("deferred", default=None)


@contextmanager
def deferred_checks() -> Iterator[list[Check]]:
    """Collects the checks within, for a caller that runs them later or has one of its own."""
    checks: list[Check] = []
    token = _deferred.set(checks)
    try:
        yield checks
    finally:
        _deferred.reset(token)


def check_figures(
    line: xt.Line,
    subject: str,
    figures: Sequence[Figure],
    measure: Callable[[xt.Line], Sequence[Figure]],
) -> tuple[str, ...]:
    """`check_models` for a result's figures, which `measure` gives for another line."""
    sizes = [figure.size for figure in figures]
    return check_models(line, subject, sizes, lambda fine: differences(figures, measure(fine)))


def check_models(
    line: xt.Line, subject: str, sizes: ArrayLike, changes: Changes
) -> tuple[str, ...]:
    """The doubt, if refining the line changes the `subject`. It is issued once for both.

    A verdict stands until the models change, or the multipoles or the result's `sizes` change by
    a quarter. So small steps of a knob cost next to nothing, as do most new error seeds.
    """
    if (later := _deferred.get()) is not None:
        later.append(partial(check_models, line, subject, sizes, changes))
        return ()
    if not isinstance(line, xt.Line) or "fast_line" in line.metadata:
        return ()
    (models, strengths), history = magnets_of(line), _histories.setdefault(line, _History())
    if models in (line.metadata.get(REFINED), history.converged):
        return ()
    now = np.r_[strengths, np.ravel(sizes)]
    verdicts = history.verdicts.setdefault(subject, deque(maxlen=_KEPT))
    for verdict in tuple(verdicts):
        if verdict.models == models and _is_similar(verdict.sizes, now):
            return verdict.doubts
    if (doubts := _doubts(line, subject, changes)) is None:
        history.converged = models
        return ()
    verdicts.append(_Verdict(models, now, doubts))
    if doubts and subject not in history.told:
        warn(doubts[0])
        history.told.add(subject)
    return doubts


def _is_similar(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, _SIMILAR - 1, 0, equal_nan=True)


def _doubts(line: xt.Line, subject: str, changes: Changes) -> tuple[str, ...] | None:
    """None if there is nothing to refine."""
    try:
        with warnings.catch_warnings(), deferred_checks():
            warnings.simplefilter("ignore")  # the first calculation has given them
            if state_of(fine := refined(line)) == state_of(line):
                return None
            found = changes(fine)
    except Exception as error:  # a second opinion must not cost the first
        return (f"The magnet models are unchecked, since xm.refined(line) fails here: {error}",)
    if not found:
        return ()
    return (
        f"The magnet models decide {subject}: refining them moves {', and '.join(found)}. "
        "Use xm.refined(line), or --refine in a command.",
    )


def by_degree(figures: list[Figure]) -> list[Figure]:
    """For a map's terms from the linear ones up. Those of a sextupole set the scale of the next."""
    return figures[:2] + [
        figure._replace(floor=max(figure.floor, figures[1].size ** power))
        for power, figure in enumerate(figures[2:], 2)
    ]


def differences(coarse: Sequence[Figure], fine: Sequence[Figure]) -> list[str]:
    """In each figure, the number that moves most, if that matters. A NaN does not move."""
    found = []
    for a, b in zip(coarse, fine, strict=False):  # a resonance may lower an order
        before, after = (np.reshape(f.values, (len(f.names), -1)) for f in (a, b))
        if before.shape != after.shape:
            continue
        change = np.nan_to_num(np.abs(after - before))
        if change.max() > max(MATTERS, a.error, b.error) * max(a.size, b.size):
            at = np.unravel_index(change.argmax(), change.shape)
            old, new = _printed(before[at], after[at])
            found.append(f"{a.names[at[0]]} from {old} to {new} {a.unit}".rstrip())
    return found


def _printed(a: Any, b: Any) -> tuple[str, str]:
    """With digits to tell them apart. Complex numbers by their sizes, if those show the change."""
    if np.iscomplexobj(a) and abs(abs(b) - abs(a)) > abs(b - a) / 2:
        a, b = abs(a), abs(b)
    digits = 2 + int(np.ceil(np.log10(max(abs(a), abs(b)) / abs(b - a)) + 0.5))
    return f"{a:z.{digits}g}", f"{b:z.{digits}g}"
