"""A result as a few lines of text, or as a table in a notebook."""

from abc import ABC, abstractmethod
from html import escape
from math import isnan
from textwrap import fill
from typing import TYPE_CHECKING, Any

from ..errors import listing

if TYPE_CHECKING:
    from .result import NonlinearTwiss
    from .separatrix import Separatrix

Rows = list[tuple[str, str]]
TRACK = "for the edge of stability, track: xm.dynamic_aperture(line), or xmcmillan aperture"


class Summarised(ABC):
    @abstractmethod
    def _summary(self) -> tuple[str, Rows]:
        """A headline, and rows of a name and a text. An indented name belongs to the one above."""

    def __repr__(self) -> str:
        head, rows = self._summary()
        lines = (fill(f"  {name:14}{text}", 100, subsequent_indent=" " * 16) for name, text in rows)
        return "\n".join([head, *lines])

    def _repr_html_(self) -> str:
        head, rows = self._summary()
        left = 'style="text-align: left; vertical-align: top; white-space: {}"'
        body = "".join(
            f"<tr><th {left.format('pre')}>{escape(name)}</th>"
            f"<td {left.format('pre-wrap')}>{escape(text)}</td></tr>"
            for name, text in rows
        )
        return f"<p><b>{escape(head)}</b></p><table>{body}</table>"


def summary_rows(nt: "NonlinearTwiss") -> Rows:
    q, (position, momentum) = nt.plane, nt.closed_orbit
    detuning = nt.tune_coefficients[1]
    return [
        ("tune", f"{nt.tune:.6f}"),
        ("beta, alpha", f"{nt.beta:.6g} m, {nt.alpha:.6g}"),
        ("closed orbit", f"{q} = {1e3 * position:z.4f} mm, p{q} = {1e3 * momentum:z.4f} mrad"),
        ("detuning", "not defined" if isnan(detuning) else f"dQ/dJ = {detuning:z.6g} /m"),
        *_separatrix_rows(nt),
    ]


def _separatrix_rows(nt: "NonlinearTwiss") -> Rows:
    found = nt.separatrix
    if found is None:
        of_a_ring = nt.map.method != "function"
        return [("separatrix", "none found at this order"), *[("", TRACK)] * of_a_ring]
    rows = separatrix_rows(found)
    return [("separatrix", headline(found)), *((f"  {name}", text) for name, text in rows)]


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
