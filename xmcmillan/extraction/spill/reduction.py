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
from ...errors import NoCompiler, PhysicsError, suggestion, warn
from ...tracking.build import build
from ...tracking.course import Course
from ...tracking.launch import Launch
from ...tracking.region import Region
from .knob import check_optics, working_copy
from .saddles import Saddles, find_saddles, for_probing

_REACH, _DELTA = 0.08, 5e-3  # [m] at the largest beta, beyond any septum; and of momentum
_WEAK = 0.15  # of the largest k2l beta^(3/2): stronger sextupoles stay as they are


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

    It holds to 8 cm, or to where three turns more than double an amplitude, and always beyond the
    separatrix; to a third of that vertically; and for momentum offsets to 5e-3. What the knob
    drives stays as it is, so any value serves. So do strong sextupoles, higher multipoles and
    apertures.
    ``metadata["reduction"]`` holds the ``saddle_error``, which is NaN without a separatrix, and the
    ``settings`` (knob, delta) at which it was measured.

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
    check_optics(ring)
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

    kept += [*_essential(ring), *[names[row]] * (at is not None)]
    course = Course(ring, keep=kept, moving=now)
    radius = _radius(ring, [saddles for _, saddles in references])
    most = max(_DELTA, 1.2 * np.abs(momenta).max())
    region = Region((radius, radius / 3), (-most, most))
    per_turn = float(np.clip(tolerance / 1e3, 1e-9, 3e-6))
    try:
        reduced, origin = build(course, region, per_turn, symplectic=True, axis=True)
    except NoCompiler as error:
        warn(f"The reduced ring is a plain copy, and no faster. {error}")
        reduced, origin = course.ring, np.arange(len(names))
    probed, errors = for_probing(reduced.copy()), []
    for setting, saddles in references:
        with holding(probed, setting):
            errors.append(saddles.error_of(probed, 0 if at is None else [*origin].index(row)))
    if (miss := max(errors, default=np.nan)) > tolerance:
        raise PhysicsError(
            f"The saddles of the reduced ring are off by {miss:.2g} of their radius at best, and "
            f"the tolerance is {tolerance:.2g}. Track the full ring, or allow a larger tolerance."
        )
    tried = [[setting.get(knob), saddles.delta] for setting, saddles in references]
    reduced.metadata["reduction"] = {"knob": knob, "saddle_error": miss, "settings": tried}
    return reduced


def _essential(ring: xt.Line) -> np.ndarray:
    """The names of the elements that a study of the resonance may want to change."""
    table = ring.get_table(attr=True)
    drive = np.abs(table.k2l) * ring.twiss4d().betx ** 1.5
    higher = [table[name] for name in ("k2sl", "k3l", "k3sl", "k4l", "k4sl", "k5l", "k5sl")]
    others = [kind.startswith("Limit") or kind.endswith("Map") for kind in table.element_type]
    return table.name[np.any([drive > _WEAK * drive.max(), others, *higher], axis=0)]


def _radius(ring: xt.Line, saddles: list[Saddles]) -> float:
    """The horizontal amplitude [sqrt(m)] to which the reduced ring must hold."""
    launch, angles = Launch(ring, None, 0.0, 1e-6, True), np.arange(12) * np.pi / 6
    circle = np.array([np.cos(angles), np.sin(angles), 0 * angles, 0 * angles])
    least = 1.3 * max((one.radius for one in saddles), default=1e-9)
    radius = max(_REACH / 0.9 * launch.reach(circle)[0], 2 * least)
    while radius > least:
        after = launch.ladder.track(launch.particles(radius * circle), turns=3)
        after = after[after["state"] > 0]  # an aperture leaves nothing to hold
        if len(after) and np.linalg.norm(launch.normalised(after), axis=0).max() < 2.5 * radius:
            break
        radius /= 1.15
    return float(radius)
