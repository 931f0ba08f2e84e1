"""A line of a few polynomial maps that stands for a ring."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xtrack as xt

from ... import _limits
from ..._progress import timed
from ..._xsuite.references import WHOLE_LINE
from ...elements.polynomial_map import PolynomialMap
from ...errors import PhysicsError, listing, suggestion, warn
from ...ring.clock import CLOCK
from ...ring.knobs import check_live_knobs
from ...ring.preconditions import why_no_polynomial
from ...ring.python_elements import steered
from ...ring.ring import Ring
from ...ring.whole_beam import collective_names
from .build import build
from .envelope import Envelope
from .pieces import whole_turn
from .plan import FitPlan
from .region import FLATTEST, Orbits, Region

_THINNEST = 3e-5  # the least amplitude [sqrt(m)], so that twiss's own probes pass
_SLOW = 0.2  # the share of the magnets' time that may stay unfitted without a warning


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
    ring, region = Ring(line), _region(jx, jy, delta, tolerance)
    _check_magnets(ring)
    live, kept = _checked_knobs(ring.source, knobs or {}), _checked_names(ring, keep)
    plan = FitPlan(ring, live, kept, moving=[CLOCK] * ring.clock.runs, keep_cavities=True)
    fast = build(plan, region, tolerance, symplectic, for_twiss=True)
    for doubt in _doubts(plan, fast.facts):
        warn(doubt)
    return fast.ring.release()


def one_turn_element(
    line: xt.Line,
    at: str,
    jx: float,
    jy: float | None,
    delta: float | tuple[float, float],
    tolerance: float,
    symplectic: bool,
) -> PolynomialMap:
    ring, region = Ring(line, at), _region(jx, jy, delta, tolerance)
    _check_magnets(ring)
    plan = FitPlan(ring)
    if collective := collective_names(ring):
        raise PhysicsError(f"No map holds the collective {listing(collective)}. Use xm.fast_line.")
    definition = whole_turn(
        plan,
        Envelope(Orbits(plan, region), for_twiss=True),
        tolerance * max(region.radii),
        symplectic,
    )
    if definition is None:
        raise PhysicsError(
            f"No {'symplectic ' * symplectic}polynomial holds this turn to {tolerance:.2g}. State "
            "smaller actions or a larger tolerance, or let xm.fast_line cut the ring into pieces."
        )
    return PolynomialMap(**definition)


def _check_magnets(ring: Ring) -> None:
    if obstacle := why_no_polynomial(ring.source):
        cause, cure = obstacle
        raise PhysicsError(
            f"No polynomial map stands for these magnets, since {cause}. Change that with {cure}."
        )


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
    rx, ry = np.maximum(radii, max(FLATTEST * radii.max(), _THINNEST))
    return Region((rx, ry), (low, high)).with_some_delta()


def _checked_knobs(line: xt.Line, knobs: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    if not isinstance(knobs, Mapping):
        raise TypeError(f"knobs must give each name a range, as in {{'k': (0, 1)}}, not {knobs!r}.")
    _limits.LIVE_KNOBS.check(len(knobs), "knobs names")
    check_live_knobs(line, knobs)
    for name, span in knobs.items():
        if np.shape(span) != (2,) or not np.isfinite(span).all() or span[0] == span[1]:
            raise ValueError(f"The knob {name!r} needs a lowest and a highest value, not {span!r}.")
    return {name: (float(min(span)), float(max(span))) for name, span in knobs.items()}


def _checked_names(ring: Ring, keep: Collection[str]) -> list[str]:
    names, placed = [keep] if isinstance(keep, str) else list(keep), ring.source.element_names
    for name in set(names).difference(placed, ring.names[:-1]):
        raise ValueError(f"{name!r} is not in the line. {suggestion(name, placed)}")
    return names


def _doubts(plan: FitPlan, facts: dict[str, Any]) -> list[str]:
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
    if facts["unfitted"] > _SLOW:
        doubts.append(
            f"No polynomial holds the tolerance in {facts['unfitted']:.0%} of the magnets, which "
            "stay as they are and gain no speed. State a smaller region, or a larger tolerance."
        )
    holders = [plan.ring.names[i] for i, held in steered(plan.ring).items() if WHOLE_LINE in held]
    if holders and not (plan.knobs or plan.keep):
        doubts.append(
            f"{listing(holders)} holds the line, and may set magnets that are now maps. Name "
            "the knobs that it sets in knobs=, and the elements in keep=."
        )
    for name, (low, high) in plan.knobs.items():
        if not low <= plan.ring.line[name] <= high:
            doubts.append(
                f"The knob {name} is {plan.ring.line[name]:.6g}, outside its range. The fast line "
                f"starts at {np.clip(plan.ring.line[name], low, high):.6g}."
            )
    return doubts
