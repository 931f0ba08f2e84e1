"""The rows of a nonlinear Twiss's summary."""

from math import isnan
from typing import TYPE_CHECKING, Any

from .._summary import Rows
from ..errors import listing

if TYPE_CHECKING:
    from .result import NonlinearTwiss
    from .separatrix.last_curve import Separatrix

TRACK = "for the edge of stability, track: xm.dynamic_aperture(line), or xmcmillan aperture"


def summary_rows(nt: "NonlinearTwiss") -> Rows:
    q, (position, momentum) = nt.plane, nt.closed_orbit
    detuning = nt.tune_coefficients[1]
    return [
        ("tune", f"{nt.tune:.6f}"),
        ("beta, alpha", f"{nt.beta:.6g} m, {nt.alpha:.6g}"),
        ("closed orbit", f"{q} = {1e3 * position:z.4f} mm, p{q} = {1e3 * momentum:z.4f} mrad"),
        ("detuning", "not defined" if isnan(detuning) else f"dQ/dJ = {detuning:z.6g} /m"),
        *_separatrix_rows(nt),
        *_fit_rows(nt),
    ]


def _separatrix_rows(nt: "NonlinearTwiss") -> Rows:
    found = nt.separatrix
    if found is None:
        of_a_ring = nt.map.method != "function"
        why = nt._why_no_separatrix
        text = f"none: {why}" if why else "none found at this order"
        return [("separatrix", text), *[("", TRACK)] * of_a_ring]
    rows = separatrix_rows(found)
    if nt._fit is not None and nt._fit.is_bounded:
        rows += [("islands", "motion beyond is bounded, by islands too wide for the fit")]
    return [("separatrix", headline(found)), *((f"  {name}", text) for name, text in rows)]


def _fit_rows(nt: "NonlinearTwiss") -> Rows:
    if (fit := nt._fit) is None:
        return []
    return [
        ("method", f"fit to tracked particles, since {fit.why}"),
        (
            "  holds",
            f"up to J = {nt.reach:.4g} m" + ", around inner islands" * bool(fit.islands_below),
        ),
        ("  misses", f"particles held out by {fit.miss:.0e} of their amplitude in a turn"),
    ]


def headline(found: "Separatrix") -> str:
    return f"period {found.period}, estimated error {found.error:.0e}"


def separatrix_rows(found: "Separatrix") -> Rows:
    rows = [
        ("area", f"{found.area:.5g} m rad"),
        ("aperture", f"{1e3 * found.aperture:.4g} mm"),
        ("saddles", _points(found.saddles)),
    ]
    if found.cut_by:
        rows += [("cut by", f"{listing(found.cut_by, 5)}: a physical aperture lies inside it")]
    if (islands := found.islands) is not None:
        area = islands.areas.mean()
        each = "area not known" if isnan(area) else f"{area:.4g} m rad each"
        rows += [
            ("islands", f"motion beyond is bounded; {each}, estimated error {islands.error:.0e}"),
            ("centres", _points(islands.centres)),
        ]
    return rows


def _points(points: Any) -> str:
    return "  ".join(f"({x:z.4g}, {px:z.4g})" for x, px in 1e3 * points) + " mm, mrad"
