"""A line of a few polynomial maps that stands for a ring."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xtrack as xt

from .._progress import timed
from .._xsuite.lines import placed_elements, unique_names
from .._xsuite.wiring import is_collective
from ..elements.polynomial_map import PolynomialMap
from ..errors import PhysicsError, listing, suggestion, warn
from ..expansion.preconditions import check_is_line
from ..knobs import check_live_knob
from .build import build
from .course import Course
from .escort import Escort
from .pieces import whole_turn
from .region import Orbits, Region

_THINNEST = 3e-5  # the least amplitude [sqrt(m)], so that twiss's own probes pass


@timed()
def fast_line(
    line: xt.Line,
    jx: float,
    jy: float | None = None,
    delta: float | tuple[float, float] = 0.0,
    knobs: Mapping[str, tuple[float, float]] | None = None,
    keep: Collection[str] = (),
    tolerance: float = 1e-6,
    symplectic: bool = True,
) -> xt.Line:
    """A line that tracks like this ring, within a stated region, but far faster.

    Its magnets become a few `PolynomialMap`s, fitted to real particles. Everything else stays as
    it is: cavities, exciters, monitors, our lenses, collective elements, and the apertures that
    the region can reach. A particle that leaves the region is stopped with the state -702.
    ``metadata["fast_line"]`` holds the region and the error, measured on the real line.

    Parameters
    ----------
    line
        The ring. It is left as it was.
    jx, jy
        The largest Courant-Snyder actions [m] at the line's start; jy defaults to jx. Nonlinear
        motion changes a particle's action from turn to turn, so leave room for that.
    delta
        The largest momentum offset either way, or the lowest and the highest.
    knobs
        The lowest and highest value of each knob that is to stay live. Setting any other that
        drives the magnets, or a value out of range, raises a ValueError.
    keep
        Names of elements that are to stay as they are, such as a marker to observe at.
    tolerance
        Of the error after one turn, in normalised coordinates over the larger amplitude.
    symplectic
        False gives plain polynomials, which are faster but let the actions drift by up to
        `tolerance` per turn.
    """
    check_is_line(line)
    region = _region(jx, jy, delta, tolerance)
    course = Course(
        line, _checked_knobs(line, knobs or {}), _checked_names(line, keep), keep_cavities=True
    )
    _check_magnets(course)
    fast = build(course, region, tolerance, symplectic, axis=True).line
    for doubt in _doubts(course, fast.metadata["fast_line"]):
        warn(doubt)
    return fast


def one_turn_element(
    line: xt.Line,
    at: str,
    jx: float,
    jy: float | None,
    delta: float | tuple[float, float],
    tolerance: float,
    symplectic: bool,
) -> PolynomialMap:
    region, course = _region(jx, jy, delta, tolerance), Course(line, at=at)
    _check_magnets(course)
    if collective := [
        n for n, e in zip(course.names, course.elements, strict=True) if is_collective(e)
    ]:
        raise PhysicsError(f"No map holds the collective {listing(collective)}. Use xm.fast_line.")
    definition = whole_turn(
        course, Escort(Orbits(course, region), axis=True), tolerance * max(region.radii), symplectic
    )
    if definition is None:
        raise PhysicsError(
            f"No {'symplectic ' * symplectic}polynomial holds this turn to {tolerance:.2g}. State "
            "smaller actions or a larger tolerance, or let xm.fast_line cut the ring into pieces."
        )
    return PolynomialMap(**definition)


def _check_magnets(course: Course) -> None:
    if course.obstacle:
        raise PhysicsError(f"No polynomial map stands for these magnets. {course.obstacle}")


def _region(
    jx: float, jy: float | None, delta: float | tuple[float, float], tolerance: float
) -> Region:
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    jy = jx if jy is None else jy
    if not (0 <= jx < np.inf and 0 <= jy < np.inf and jx + jy > 0):
        raise ValueError(
            f"jx and jy are actions [m], of which one must be above 0; got {jx}, {jy}."
        )
    low, high = (-abs(delta), abs(delta)) if np.ndim(delta) == 0 else delta  # type: ignore
    if not -1 < low <= high < np.inf:
        raise ValueError(f"delta must be a number below 1, or (lowest, highest), not {delta!r}.")
    radii = np.sqrt(2 * np.array([jx, jy], float))
    rx, ry = np.maximum(radii, max(radii.max() / 30, _THINNEST))
    return Region((rx, ry), (low, high)).with_some_delta()


def _checked_knobs(line: xt.Line, knobs: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    if not isinstance(knobs, Mapping):
        raise TypeError(f"knobs must give each name a range, as in {{'k': (0, 1)}}, not {knobs!r}.")
    for name, span in knobs.items():
        check_live_knob(line, name)
        if np.shape(span) != (2,) or not np.isfinite(span).all() or span[0] == span[1]:
            raise ValueError(f"The knob {name!r} needs a lowest and a highest value, not {span!r}.")
    return {name: (float(min(span)), float(max(span))) for name, span in knobs.items()}


def _checked_names(line: xt.Line, keep: Collection[str]) -> list[str]:
    placed_elements(line)  # a line that is being composed has no names before
    names = [keep] if isinstance(keep, str) else list(keep)
    for name in set(names).difference(line.element_names, unique_names(line)[:-1] if names else ()):
        raise ValueError(f"{name!r} is not in the line. {suggestion(name, line.element_names)}")
    return names


def _doubts(course: Course, facts: dict[str, Any]) -> list[str]:
    doubts = []
    if np.isnan(facts["error"]):
        doubts.append(
            "The fast line's error is unknown, as none of the particles tried lives for one turn. "
            "State smaller actions."
        )
    elif facts["error"] > facts["tolerance"]:
        doubts.append(
            f"The fast line's error is {facts['error']:.2g} per turn, above the tolerance of "
            f"{facts['tolerance']:.2g}. State smaller actions, or a larger tolerance."
        )
    if facts["stopped"]:
        doubts.append(
            f"The fast line stops {facts['stopped']:.1%} of the particles tried in the stated "
            "region within one turn. State smaller actions if the magnets throw them far out, or "
            "a wider delta if the RF moves them."
        )
    if facts["unfitted"] > 0.2:
        doubts.append(
            f"No polynomial holds the tolerance in {facts['unfitted']:.0%} of the magnets, which "
            "stay as they are and gain no speed. State a smaller region, or a larger tolerance."
        )
    for name, (low, high) in course.knobs.items():
        if not low <= course.ring[name] <= high:
            doubts.append(
                f"The knob {name} is {course.ring[name]:.6g}, outside its range. The fast line "
                f"starts at {np.clip(course.ring[name], low, high):.6g}."
            )
    return doubts
