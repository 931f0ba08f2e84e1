"""A result as a few lines of text."""

from math import isnan
from typing import TYPE_CHECKING, Any

from ..errors import listing

if TYPE_CHECKING:
    from .result import NonlinearTwiss


def summary_rows(nt: "NonlinearTwiss") -> list[tuple[str, str]]:
    q, (position, momentum) = nt.plane, nt.closed_orbit
    detuning = nt.tune_coefficients[1]
    return [
        ("tune", f"{nt.tune:.6f}"),
        ("beta, alpha", f"{nt.beta:.6g} m, {nt.alpha:.6g}"),
        ("closed orbit", f"{q} = {1e3 * position:z.4f} mm, p{q} = {1e3 * momentum:z.4f} mrad"),
        ("detuning", "not defined" if isnan(detuning) else f"dQ/dJ = {detuning:z.6g} /m"),
        *_separatrix_rows(nt),
    ]


def _separatrix_rows(nt: "NonlinearTwiss") -> list[tuple[str, str]]:
    found = nt.separatrix
    if found is None:
        hint = "" if nt._turn.density is None else "; near a coupling resonance, try a lower one"
        return [("separatrix", f"none found at this order{hint}")]
    rows = [
        ("separatrix", f"period {found.period}, estimated error {found.error:.0e}"),
        ("  area", f"{found.area:.5g} m rad"),
        ("  aperture", f"{1e3 * found.aperture:.4g} mm"),
        ("  saddles", _points(found.saddles)),
    ]
    if found.cut_by:
        rows += [("  cut by", f"{listing(found.cut_by, 5)}: a physical aperture lies inside it")]
    if (islands := found.islands) is not None:
        each = f"{islands.areas.mean():.4g} m rad each, estimated error {islands.error:.0e}"
        rows += [
            ("islands", f"motion beyond is bounded; {each}"),
            ("  centres", _points(islands.centres)),
        ]
    return rows


def _points(points: Any) -> str:
    return "  ".join(f"({x:z.4g}, {px:z.4g})" for x, px in 1e3 * points) + " mm, mrad"
