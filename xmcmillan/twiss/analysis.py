"""From a line or a map to its nonlinear Twiss."""

from dataclasses import replace

import numpy as np
import xtrack as xt

from ..errors import check_choice, check_order, warn
from ..maps.linear import courant_snyder
from ..maps.one_turn import Transport, expand_line, warn_of_doubts
from ..maps.polynomial import basis
from ..maps.taylor import Frame, TaylorMap
from .invariant import GAUGES, Invariant, solve_invariants
from .level_curves import LevelCurves
from .normal_form import tune_shift_series
from .resonances import check_off_resonance, resonance_name, resonance_order
from .result import NonlinearTwiss
from .separatrix import find_separatrix

MAX_ORDER = 20


def nonlinear_twiss(
    line: xt.Line | TaylorMap,
    order: int = 6,
    at: str | None = None,
    plane: str = "x",
    delta0: float = 0.0,
    gauge: str = "averaged",
    method: str = "auto",
) -> NonlinearTwiss:
    """The approximate invariant K(order) of a ring, its tune against amplitude and separatrix.

    Parameters
    ----------
    line
        A ring, or a `TaylorMap` of at least order + 1. Give a map order + 3, as a line gets, for
        the best gauge and error estimates.
    order
        From 0 to 20. K(order) has degree order + 2, and K(0) is the Courant-Snyder form.
    at, plane, delta0, method
        As in `one_turn_map`. A map brings its own.
    gauge
        Any function of K is conserved too. "averaged" picks the one with the smallest
        remainder, and converges best. "mcmillan" is the paper's choice: no pure px^4, px^6, ...

    Raises
    ------
    PhysicsError
        As `one_turn_map`, and on a resonance of order up to order + 2.
    """
    check_order(order, 0, MAX_ORDER)
    check_choice("gauge", gauge, GAUGES)
    transport: Transport | None = None
    if isinstance(line, TaylorMap):
        one_turn = line
        _check_map(one_turn, order, at=at, plane=plane, delta0=delta0)
    else:
        # Low orders get a longer map than K needs, to judge K by.
        one_turn, transport = expand_line(line, max(order + 3, 7), at, plane, delta0, method)
    if transport is not None:
        transport = replace(transport, series=basis(2, order + 1).resize(transport.series))

    optics = courant_snyder(one_turn.matrix)
    tune = one_turn._integer_tune + optics.tune
    check_off_resonance(tune, order)
    doubts = warn_of_doubts(one_turn, max(order + 1, 3))
    frame = Frame(one_turn.closed_orbit, optics.frame)
    one_turn = replace(one_turn, _frame=frame, _series=one_turn._series_in(frame))

    (k,) = solve_invariants(one_turn._series, int(order), gauge)
    curves = LevelCurves(k)
    return NonlinearTwiss(
        tune_coefficients=_tune_coefficients(one_turn, tune, order),
        invariant=Invariant(frame, k),
        separatrix=find_separatrix(curves, one_turn, tune),
        gauge=gauge,
        map=one_turn,
        warnings=doubts,
        _curves=curves,
        _transport=transport,
    )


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


def _tune_coefficients(one_turn: TaylorMap, tune: float, order: int) -> np.ndarray:
    """Q(J) as far as K(order) fixes it, and the detuning at any order."""
    highest = max(order // 2, 1)
    resonance = resonance_order(tune, 4)  # K(0) and K(1) exist where the detuning does not
    if resonance is not None:
        warn(
            f"The tune is on the resonance {resonance_name(tune, resonance)}, where the detuning "
            "is not defined; it is given as NaN. Move the tune."
        )
    elif one_turn.order < 3:
        warn("The detuning needs a map of order 3 or more; it is given as NaN.")
    else:
        return np.r_[tune, tune_shift_series(one_turn._series, highest)[0, 1:]]
    return np.array([tune, np.nan])
