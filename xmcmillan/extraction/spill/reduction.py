"""A fast line for a resonance, checked at its saddles."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import Iterable
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ..._progress import progress, timed
from ..._xsuite.lines import unique_names
from ..._xsuite.wiring import holding
from ...errors import PhysicsError, suggestion
from ...expansion.one_turn import one_turn_map
from ...tracking.course import Course
from ...tracking.fast import build
from ...tracking.launch import Launch
from ...tracking.region import Region
from .knob import working_copy
from .saddles import Saddles, find_saddles, for_probing

_REACH, _DELTA = 0.05, 5e-3  # [m] at the largest beta, where a septum may stand; and of momentum


@timed()
def reduced_ring(
    line: xt.Line,
    knob: str | None = None,
    *,
    values: ArrayLike = (),
    deltas: ArrayLike = (),
    at: str | None = None,
    keep: Iterable[str] = (),
    tolerance: float = 0.01,
) -> xt.Line:
    """A `fast_line` whose region is chosen for resonant extraction.

    It holds for particles that outlive a few turns, up to 5 cm or three times the separatrix, for
    a third of that vertically, and for momentum offsets to 5e-3. What the knob drives stays as it
    is, so any value serves. ``metadata["reduction"]`` holds the ``saddle_error``, which is NaN
    without a separatrix, and the ``settings`` (knob, delta) at which it was measured.

    Parameters
    ----------
    line
        The full ring. It is left as it was.
    knob
        The variable that is to go on working.
    values, deltas
        Further values of the knob, and momentum offsets, at which to compare the two rings.
    at
        The element at whose entrance the saddles are compared. It is kept.
    keep
        Further elements to keep, named as in a twiss table.
    tolerance
        The largest distance between the two rings' tracked saddles, against their radius.

    Raises
    ------
    PhysicsError
        If the saddles miss the tolerance.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}.")
    if knob is None and np.size(values):
        raise ValueError("values are those of a knob; name the knob too.")
    ring = working_copy(line, knob)
    one_turn_map(ring, order=1)  # says what is wrong with a line before twiss trips over it
    names, kept = unique_names(ring)[:-1], [keep] if isinstance(keep, str) else [*keep]
    for name in set(kept if at is None else [at, *kept]).difference(names):
        raise ValueError(f"The line has no element {name!r}. {suggestion(str(name), names)}")
    row, now = 0 if at is None else names.index(at), {knob: ring[knob]} if knob else {}

    momenta = np.unique(np.append(deltas, 0.0))
    settings: list[Any] = [(now, delta) for delta in momenta.tolist()]
    settings += [({knob: v}, 0.0) for v in np.unique(values).tolist() if {knob: v} != now]
    references = []
    for setting, delta in progress(settings, "Saddles of the full ring"):
        with holding(for_probing(ring), setting):
            references += [(setting, s) for s in [find_saddles(ring, at, row, delta)] if s]

    course = Course(ring, keep=[*kept, *[names[row]] * (at is not None)], moving=now)
    radius = _radius(ring, [saddles for _, saddles in references])
    most = max(_DELTA, 1.2 * np.abs(momenta).max())
    region = Region((radius, radius / 3), (-most, most))
    reduced, origin = build(course, region, min(1e-6, tolerance / 1e3), symplectic=True, axis=True)
    probed, errors = for_probing(reduced.copy()), []
    for setting, saddles in references:
        with holding(probed, setting):
            errors.append(saddles.error_of(probed, 0 if at is None else [*origin].index(row)))
    if (error := max(errors, default=np.nan)) > tolerance:
        raise PhysicsError(
            f"The saddles of the reduced ring are off by {error:.2g} of their radius at best, and "
            f"the tolerance is {tolerance:.2g}. Track the full ring, or allow a larger tolerance."
        )
    tried = [[setting.get(knob), saddles.delta] for setting, saddles in references]
    reduced.metadata["reduction"] = {"knob": knob, "saddle_error": error, "settings": tried}
    return reduced


def _radius(ring: xt.Line, saddles: list[Saddles]) -> float:
    """The horizontal amplitude [sqrt(m)] to which the reduced ring must hold."""
    launch, beyond = Launch(ring, None, 0.0, 1e-6, True), [s.radius for s in saddles]
    angles = np.arange(6) * np.pi / 3 + 0.3
    directions = np.array([np.cos(angles), np.sin(angles), 0 * angles, 0 * angles])
    top = max(_REACH / 0.9 * launch.reach(directions)[0], 3 * max(beyond, default=0))
    lost = launch.scout(directions, np.full(len(angles), top), turns=3, work=0)
    return float(max(min(top, lost.min()), 1.3 * max(beyond, default=0)))
