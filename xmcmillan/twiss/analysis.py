"""From a line or a map to its nonlinear Twiss: by the series, or by a fit where that fails."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import _limits
from .._progress import timed
from .._xsuite.classes import role_of
from ..algebra.linear import PLANES, RESONANCE_WIDTH, resonance_distance
from ..algebra.taylor import TaylorMap, normalised_map, real_turn
from ..errors import NoSeries, PhysicsError, check_choice, held_warnings, warn
from ..ring.model_check import MATTERS, Figure, check_figures, differences
from ..ring.ring import Ring
from .figures import figures_of
from .fit.analysis import ModeFit
from .fit.fitting import NO_EDGE
from .fit.reach import AmplitudeScan, periods
from .invariant.solve import GAUGES
from .normal_form.resonances import resonance_order
from .result import NonlinearTwiss
from .separatrix.branches import iterates
from .separatrix.last_curve import DIVERGENCE, DOUBTFUL_ERROR, cut, diverges
from .series import DEFAULT_ORDER, DefaultOrder, by_series, with_warning

METHODS = ("auto", "fit", "series", "probes")
CONVERGED = 0.02  # the error of a series' separatrix up to which no fit is tried
_REGULAR = 0.17  # of k times the tune from an integer; further off, chaos takes the saddles


def nonlinear_twiss(
    line: xt.Line | TaylorMap,
    order: int = DEFAULT_ORDER,
    at: str | None = None,
    plane: str = "x",
    delta0: float = 0.0,
    gauge: str = "averaged",
    method: str = "auto",
    *,
    jx: float = 0.0,
    jy: float = 0.0,
) -> Any:
    """The approximate invariant K of a ring, its tune against amplitude and separatrix.

    Parameters
    ----------
    line
        A ring, or a `TaylorMap` of at least order + 1. Give a map order + 3, as a line gets, for
        the best gauge and error estimates.
    order
        Of the series, from 0 to 20; to 6 for both planes. K(order) has degree order + 2, and K(0)
        is the Courant-Snyder form. If you give none and K(6) reaches a resonance that the tunes
        are on, the highest order that works is taken, with a warning. A fit chooses its own.
    plane
        "x" or "y" give a `NonlinearTwiss` of that eigenmode. "xy" gives a `NonlinearTwiss4D`, with
        two invariants, from the series.
    at, delta0
        As in `one_turn_map`. A map brings its own.
    gauge
        Of the series. Any function of K is conserved too. "averaged" picks the one with the
        smallest remainder, and converges best. "mcmillan" is the paper's choice: no pure px^4,
        px^6, ... "resonant" is the Hamiltonian of k turns near a tune p/k, smooth through the
        resonance. It replaces "averaged" within 1e-3 of one, and where it alone finds a separatrix.
    method
        "fit" fits K to tracked particles, out to the separatrix. "auto" takes the series about the
        closed orbit, and the fit where that fails or is doubtful; the result's `method` and
        `why_fit` tell. "series" and "probes" keep to the series, as in `one_turn_map`.
    jx, jy
        The action [m] of the other plane, over whose phase the motion is averaged. It takes a fit.

    Raises
    ------
    PhysicsError
        As `one_turn_map`, and on a resonance of order up to order + 2 that the gauge cannot take.
        The message names the order that would work.

    Warns
    -----
    PhysicsWarning
        As `one_turn_map`, if the separatrix's error is above 10 %, and if the series misses one.
    """

    def analysed(ring: xt.Line | TaylorMap, order: int) -> Any:
        return analyse(ring, order, at, plane, delta0, gauge, method, jx=jx, jy=jy)

    nt = analysed(line, order)
    judged = min(nt.order, 2) if plane == "xy" else order  # there only the detuning is compared
    if doubts := check_twiss_models(line, nt, lambda fine: analysed(fine, judged)):
        nt = replace(nt, warnings=(*nt.warnings, *doubts))
    found = getattr(nt, "separatrix", None)
    if found is None or found.error <= DOUBTFUL_ERROR:
        return nt
    return with_warning(
        nt,
        f"The separatrix of K({nt.order}) has an estimated error of {size_of(found.error)}. "
        f"{cure_for(nt)}",
    )


def check_twiss_models(
    line: xt.Line | TaylorMap, nt: Any, analysed: Callable[[xt.Line], Any]
) -> tuple[str, ...]:
    """`analysed` gives such a result for another line."""
    figures = figures_of(nt)

    def measure(fine: xt.Line) -> list[Figure]:
        return figures if _series_spares_a_fit(nt, line, fine) else figures_of(analysed(fine))

    return check_figures(line, f"the nonlinear Twiss in {nt.plane}", figures, measure)


def _series_spares_a_fit(nt: Any, line: xt.Line, fine: xt.Line) -> bool:
    """Whether the series finds this fit's area, and hardly moves on the refined line."""
    if nt.plane == "xy" or nt.method != "fit" or nt.separatrix is None or nt.map._other_action:
        return False
    settings = DEFAULT_ORDER, nt.at, nt.plane, nt.delta0, "averaged", "auto"
    with suppress(PhysicsError):
        coarse = by_series(line, *settings)
        if coarse.separatrix and abs(coarse.separatrix.area / nt.separatrix.area - 1) < MATTERS:
            pair = coarse, by_series(fine, *settings)
            return not differences(*([f._replace(error=0.0) for f in figures_of(r)] for r in pair))
    return False


def size_of(error: float) -> str:
    return f"{error:.0%}" if error < 1 else "over 100%"


def cure_for(nt: NonlinearTwiss) -> str:
    """For a separatrix that is doubtful."""
    assert nt.separatrix is not None
    if nt.method == "fit" or nt._why_no_separatrix:
        return (
            "Its edge is chaotic, or eaten by coupling resonances. Move the tunes, or track with "
            "xm.dynamic_aperture."
        )
    if nt.map.method == "function":
        return "Try another order, or a tune nearer the resonance."
    if diverges(normalised_map(nt.map), nt.separatrix):
        return f"{DIVERGENCE}. Analyse the line with method='fit'."
    return "Try another order, or analyse the line with method='fit'."


class _Place(NamedTuple):
    at: str | None
    plane: str
    delta0: float


@timed()
def analyse(
    line: xt.Line | TaylorMap,
    order: int = DEFAULT_ORDER,
    at: str | None = None,
    plane: str = "x",
    delta0: float = 0.0,
    gauge: str = "averaged",
    method: str = "auto",
    *,
    jx: float = 0.0,
    jy: float = 0.0,
) -> Any:
    """`nonlinear_twiss`, for callers that judge the separatrix's error themselves."""
    is_map, place = isinstance(line, TaylorMap), _Place(at, plane, delta0)
    both = (line.plane if is_map else plane) == "xy"
    order = _limits.invariant_order(order, "xy" if both else plane)
    check_choice("gauge", gauge, GAUGES[:2] if both else GAUGES)
    check_choice("method", method, METHODS)
    if (other := other_action(plane, jx, jy)) or method == "fit":
        _check_can_fit(is_map, plane, gauge, method)
        why = "it was asked for" if method == "fit" else "the other plane has an action"
        return _announced(ModeFit(line, *place, other).in_any_case(why))
    if both or (is_map and line.method == "function"):
        return by_series(line, order, *place, gauge, method)
    may_fit = method == "auto" and gauge != "mcmillan" and order > 0 and not is_map
    try:
        with held_warnings() as doubts:
            nt = by_series(line, order, *place, gauge, method)
    except NoSeries as error:
        if not may_fit:
            raise
        why = f"there is no series ({str(error).partition('. ')[0]})"
        return _announced(ModeFit(line, *place).in_any_case(why))
    best = _series_or_fit(line, nt, order, place) if may_fit else _explained(nt)
    for doubt in (
        best.warnings if best.method == "fit" else dict.fromkeys((*doubts, *best.warnings))
    ):
        warn(doubt)
    return best


def other_action(plane: str, jx: float, jy: float) -> float:
    """[m] of the plane that is not analysed."""
    for name, action in (("jx", jx), ("jy", jy)):
        if not 0 <= action < np.inf:
            raise ValueError(f"{name} must be an action of zero or more, in m, not {action!r}.")
        if action and name[1] in plane:
            raise ValueError(
                f"{name} is the action of the other plane, and does not go with plane={plane!r}. "
                "Use jy with plane='x', and jx with plane='y'."
            )
    return float(jx + jy)


def _check_can_fit(is_map: bool, plane: str, gauge: str, method: str) -> None:
    if is_map:
        raise ValueError("A fit tracks particles, which a TaylorMap cannot. Pass the line.")
    if plane not in PLANES:
        raise ValueError(
            f"A fit takes plane='x' or 'y', not {plane!r}. jy or jx gives the other's action."
        )
    if method not in ("auto", "fit"):
        raise ValueError(f"Only a fit takes jx or jy. Leave out method={method!r}.")
    if gauge == "mcmillan":
        raise ValueError("The gauge 'mcmillan' belongs to the series. Leave it out for a fit.")


def _announced(nt: NonlinearTwiss) -> NonlinearTwiss:
    for doubt in nt.warnings:
        warn(doubt)
    return nt


def _series_or_fit(line: xt.Line, nt: NonlinearTwiss, order: int, place: _Place) -> NonlinearTwiss:
    if not (why := _doubt_of(line, nt, order, place)):
        return _explained(nt)
    try:
        fit = ModeFit(line, *place, series=nt.map)
        if nt.separatrix and _is_good(nt) and not fit.stays_beyond(nt.separatrix):
            return nt
        fitted = fit.with_separatrix(why)
    except PhysicsError:  # a second opinion must not cost the first
        return _explained(nt)
    if fitted is None or fitted.separatrix is None:
        return replace(nt, _why_no_separatrix=fit.why_none)
    if _is_good(nt) and fitted.reach < 1.5 * nt.reach:
        return replace(nt, warnings=(*nt.warnings, *fitted.warnings))
    if nt.separatrix is None and (error := fitted.separatrix.error) > NO_EDGE:
        why = f"the edge is chaotic or eaten by coupling; method='fit' finds it to {size_of(error)}"
        return replace(nt, _why_no_separatrix=why)
    # Also where its error is the larger: it has watched real particles on the edge for long.
    return replace(fitted, tune_coefficients=nt.tune_coefficients)


def _is_good(nt: NonlinearTwiss) -> bool:
    return nt.separatrix is not None and nt.separatrix.error <= CONVERGED


def _doubt_of(line: xt.Line, nt: NonlinearTwiss, order: int, place: _Place) -> str:
    """Why a fit may do better than this series; empty if it will not."""
    found, real = nt.separatrix, real_turn(nt.map)
    if resonance_order(nt.tune, 4, RESONANCE_WIDTH):
        return ""
    curved = real is not None and real.has_curved
    if _is_good(nt):
        # A beam's own field can close the motion around the core's separatrix, and then fade.
        return "the series ends at inner islands" * curved
    if not isinstance(order, DefaultOrder):
        # Whoever asks for K(n) gets it, however short it is, unless no order would serve.
        is_rough = found is None or found.error > DOUBTFUL_ERROR
        if not (is_rough and (curved or normalised_map(nt.map).density is not None)):
            return ""
        if not (found or curved or _meets_resonance(nt)):
            return ""
        if order < DEFAULT_ORDER:
            with held_warnings():
                if _is_good(by_series(line, DEFAULT_ORDER, *place, "averaged", "auto")):
                    return ""
    if found is not None:
        return f"the series' separatrix has an error of {size_of(found.error)}"
    lenses = "lens" in map(role_of, set(map(type, Ring(line).elements)))
    return "the series finds no separatrix" * (curved or lenses or _meets_resonance(nt))


@np.errstate(all="ignore")
def _meets_resonance(nt: NonlinearTwiss) -> bool:
    """Whether the map's first terms lead the tune onto a resonance that can bound the motion."""
    near = [k for k in periods(nt.tune) if 0 < k * abs(resonance_distance(nt.tune, k)) < _REGULAR]
    if not near:
        return False
    turn = normalised_map(nt.map)
    # A coupled mode's higher terms diverge first.
    short = cut(turn, min(turn.terms.degree, 3)) if turn.density is not None else turn
    largest = min(1 / np.sqrt(nt.beta), turn.frame.one_radian)
    scan = AmplitudeScan(lambda w, n: iterates(short.step, w, n).swapaxes(0, 1), nt.tune, largest)
    return any(crossing.period in near for crossing in scan.crossings)


def _explained(nt: NonlinearTwiss) -> NonlinearTwiss:
    """A series' result, with the reason if it has no separatrix."""
    if nt.separatrix is not None or nt.order == 0:
        return nt
    if not _meets_resonance(nt):
        return replace(nt, _why_no_separatrix="the tune meets no resonance of low order nearby")
    cure = "Analyse the line with method='fit'"
    nt = replace(nt, _why_no_separatrix=f"K({nt.order}) does not reach the resonance. {cure}")
    if normalised_map(nt.map).density is None or nt.order < 4:
        return nt
    doubt = f"The ring seems to have a separatrix that K({nt.order}) misses. {DIVERGENCE}. {cure}."
    return replace(nt, warnings=(*nt.warnings, doubt))
