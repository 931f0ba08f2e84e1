"""The nonlinear Twiss from the power series of a map about its closed orbit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xtrack as xt

from ..algebra.doubts import warn_of_doubts
from ..algebra.linear import courant_snyder, resonance_distance
from ..algebra.normalised import Frame, NormalisedMap
from ..algebra.taylor import TaylorMap, normalised_map, with_normalised
from ..errors import PhysicsError, PhysicsWarning, warn
from ..expansion.one_turn import Transport, expand_line
from .both_planes import analyse_both_planes
from .invariant.level_curves import LevelCurves
from .invariant.resonant import CLOSEST, off_resonance, resonant_invariant
from .invariant.solve import Invariant, solve_invariants
from .normal_form.resonances import (
    OrderTooHigh,
    check_off_resonance,
    nearest_resonance,
    resonance_order,
)
from .normal_form.tunes import tune_shift_series
from .result import NonlinearTwiss
from .separatrix.last_curve import Separatrix, checked, find_separatrix

RESONANT_WITHIN = 1e-3  # of a resonance, in tune; the two gauges agree closely there


class DefaultOrder(int):
    """An order that the caller did not choose, also when another function passes it on."""


DEFAULT_ORDER = DefaultOrder(6)


def with_warning(nt: Any, doubt: str) -> Any:
    warn(doubt)
    return replace(nt, warnings=(*nt.warnings, doubt))


def by_series(
    line: xt.Line | TaylorMap,
    order: int,
    at: str | None,
    plane: str,
    delta0: float,
    gauge: str,
    method: str,
) -> Any:
    transport: Transport | None = None
    if isinstance(line, TaylorMap):
        one_turn = line
        _check_map(one_turn, order, at=at, plane=plane, delta0=delta0)
    else:
        # Low orders get a longer map than K needs, to judge its separatrix by.
        longer = order + 3 if plane == "xy" else max(order + 3, 7)
        one_turn, transport = expand_line(line, longer, at, plane, delta0, method, order + 1)
    doubts = warn_of_doubts(one_turn, max(order + 1, 3))

    def at_order(order: int) -> Any:
        if one_turn.plane == "xy":
            return analyse_both_planes(one_turn, order, gauge, doubts)
        return _analyse_plane(one_turn, order, gauge, doubts, transport)

    return _highest_that_works(at_order, order)


def _highest_that_works(at_order: Callable[[int], Any], order: int) -> Any:
    """The result at this order. A default order gives way to a resonance; a chosen one does not."""
    try:
        return at_order(int(order))
    except OrderTooHigh as error:
        cause, cure = error.cause, error.cure
    for lower in reversed(range(order)):
        try:
            with warnings.catch_warnings():
                if not isinstance(order, DefaultOrder):
                    warnings.simplefilter("ignore", PhysicsWarning)  # of a result nobody will get
                nt = at_order(lower)
        except PhysicsError:
            continue
        if not isinstance(order, DefaultOrder):
            raise PhysicsError(f"{cause}. {cure}, or ask for order {lower} or lower.")
        doubt = f"{cause}, so this is K({lower}). {cure}, or pass order={lower}."
        return with_warning(nt, doubt)
    raise PhysicsError(f"{cause}. {cure}.")


def _analyse_plane(
    one_turn: TaylorMap,
    order: int,
    gauge: str,
    doubts: tuple[str, ...],
    transport: Transport | None,
) -> NonlinearTwiss:
    if one_turn.order <= order:  # the mode's surface ended there
        raise OrderTooHigh(
            f"The tunes are on a coupling resonance of order {one_turn.order + 2} or lower, where "
            f"one mode cannot move alone to the accuracy of K({order})",
            "Move a tune",
        )
    turn, optics = normalised_map(one_turn), courant_snyder(one_turn.matrix)
    tune = turn.integer_tunes[0] + optics.tune
    if turn.density is None:  # an eigenmode's frame is normalised already, to its whole area
        turn = turn.in_frame(Frame(one_turn.closed_orbit, optics.frame))
    period = nearest_resonance(tune, order)
    if period is not None and gauge != "mcmillan":
        turn = replace(turn, series=off_resonance(turn.series, order, optics.tune, period))
    one_turn = with_normalised(one_turn, turn)

    gauge, curves, separatrix = _best_invariant(one_turn, tune, order, gauge)
    return NonlinearTwiss(
        tune_coefficients=tune_coefficients(turn, tune, order),
        invariant=Invariant(turn.frame, curves.k),
        separatrix=separatrix and checked(separatrix, one_turn, tune),
        gauge=gauge,
        map=one_turn,
        warnings=doubts,
        _curves=curves,
        _transport=transport,
    )


def _best_invariant(
    one_turn: TaylorMap, tune: float, order: int, gauge: str
) -> tuple[str, LevelCurves, Separatrix | None]:
    """K in the gauge asked for; for "averaged", the resonant one where that is better."""
    turn = normalised_map(one_turn)

    def with_curves(gauge: str, k: np.ndarray) -> tuple[str, LevelCurves, Separatrix | None]:
        curves = LevelCurves(k, turn)
        return gauge, curves, find_separatrix(curves, one_turn, tune)

    period = nearest_resonance(tune, order)
    if gauge == "resonant" and period is None:
        raise PhysicsError(
            f"K({order}) reaches no resonance of order 3 to 6 near the tune {tune:.6f}. "
            "Raise the order, or use gauge='averaged'."
        )
    close = period is not None and abs(resonance_distance(tune, period)) < RESONANT_WITHIN
    ordinary = None
    if gauge == "mcmillan" or (gauge == "averaged" and not close):
        check_off_resonance(tune, order)
        ordinary = with_curves(gauge, solve_invariants(turn.series, order, gauge)[0])
        if gauge == "mcmillan" or ordinary[2] is not None or period is None or order < 2:
            return ordinary
    assert period is not None
    resonant = with_curves("resonant", resonant_invariant(turn.series, order, period, turn.density))
    return resonant if ordinary is None or resonant[2] is not None else ordinary


def _check_map(one_turn: TaylorMap, order: int, **settings: object) -> None:
    if one_turn.order < order + 1:
        raise ValueError(
            f"K({order}) needs a map of order {order + 1} or more, and this one has order "
            f"{one_turn.order}. Expand it further, or ask for order={one_turn.order - 1}."
        )
    defaults = {"at": None, "plane": "x", "delta0": 0.0}
    for name, value in settings.items():
        if value not in (defaults[name], getattr(one_turn, name)):
            raise ValueError(
                f"The map was taken with {name}={getattr(one_turn, name)!r}. "
                f"For {name}={value!r}, pass the line instead."
            )


def tune_coefficients(turn: NormalisedMap, tune: float, order: int) -> np.ndarray:
    """Q(J) as far as K(order) fixes it, and the detuning at any order; NaN where singular."""
    highest = max(order // 2, 1)
    resonance = resonance_order(tune, 2 * highest + 2, CLOSEST) or 2 * highest + 3
    finite = min((resonance - 3) // 2, (turn.terms.degree - 1) // 2, highest)
    coefficients = np.r_[tune, np.full(highest, np.nan)]
    if finite > 0:
        coefficients[1 : finite + 1] = tune_shift_series(turn.series, finite, turn.density)[0, 1:]
    return coefficients
