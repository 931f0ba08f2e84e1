"""Put a thick electron lens into a line, in place of drift."""

import math
from itertools import count, pairwise
from numbers import Real
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.classes import role_of
from .._xsuite.environment import all_or_nothing
from .._xsuite.lines import Element, length_of, placed_elements, unique_names
from .._xsuite.slices import add_slice
from ..elements import AxialMcMillanLens, McMillanElectronLens
from ..errors import listing
from ..ring.preconditions import check_is_line, place_of
from .lenses import check_free, setting_of

_TOUCHING = 1e-9  # [m]: an overlap that is only the rounding of s


def install_electron_lens(
    line: xt.Line,
    name: str,
    at: float | str,
    *,
    length: float | str,
    current: float | str,
    voltage: float | str,
    radius: float | str,
    ks: float | str = 0.0,
    **options: Any,
) -> Any:
    """Put a `McMillanElectronLens` in place of that much drift, and return it.

    Its centre is `at`: a position s [m], or the centre of the element of that name. An
    `AxialMcMillanLens` that is so named is taken out. The other arguments are the class's, with
    its `options` such as `cut_radius` and `co_propagating`. Any may be an expression of knobs. The
    ring keeps its length, also when a knob changes the lens's.

    Markers, monitors and apertures stay where they are, between slices ``<name>..0``,
    ``<name>..1`` and so on. A lens that reaches past the ring's end goes on at its start.
    """
    check_is_line(line)
    check_free(line, name)
    elements, parents = placed_elements(line)
    s = np.cumsum([0.0, *(length_of(element, parents) for element in elements)])
    centre, twin = _centre(line, at, s, elements)
    settings = dict(length=length, current=current, voltage=voltage, radius=radius, ks=ks)
    with all_or_nothing(line):
        line.env.new(name, McMillanElectronLens, **settings, **options)
        size = line.get(name).length
        covered, starts = _covered(s, centre - size / 2, size)
        kept = [i for i in covered if s[i] == s[i + 1] and i != twin]
        drifts = [i for i in covered if s[i] != s[i + 1]]
        blocking = [i for i in kept if not _is_passive(elements[i])]
        blocking += [i for i in drifts if not _is_drift(elements[i], parents)]
        if blocking:
            names = unique_names(line)
            found = (f"{names[i]!r} (s = {s[i]:.6g} to {s[i + 1]:.6g} m)" for i in sorted(blocking))
            raise ValueError(
                f"There is not enough drift for a lens of {size:g} m centred at s = {centre:g} m: "
                f"it would overlap {listing(found)}. Move or shorten the lens, or take that out."
            )
        new: dict[int, list[str]] = {i: [] for i in covered if i not in kept}
        # A slice ends at every element that stays, and where the ring does.
        breaks = {starts[i] for i in covered if i in kept or i == 0}
        cuts = [0.0, *sorted(cut for cut in breaks if _TOUCHING < cut < size - _TOUCHING), size]
        for piece, cut in zip(_pieces(line, name, cuts), cuts, strict=False):
            first = next(i for i in drifts if starts[i] + s[i + 1] - s[i] > cut + _TOUCHING)
            new[first].append(piece)
        first, last = drifts[0], drifts[-1]
        gaps = -starts[first], starts[last] + s[last + 1] - s[last] - size
        slack = _slack(line, name, drifts) / 2
        new[first][:0] = _rest(line, f"{name}_upstream", elements[first], parents, gaps[0], slack)
        new[last] += _rest(line, f"{name}_downstream", elements[last], parents, gaps[1], slack)
        names = [n for i, old in enumerate(line.element_names) for n in new.get(i, [old])]
        line.discard_tracker()
        line.element_names = names
    return line[name]


def _centre(
    line: xt.Line, at: float | str, s: np.ndarray, elements: list[Element]
) -> tuple[float, int | None]:
    """Its s [m], and the place of the thin lens that it replaces."""
    if not isinstance(at, str | Real):
        raise TypeError(f"at must be a position s [m] or an element's name, not {at!r}.")
    if not isinstance(at, str):
        if not -_TOUCHING <= at <= s[-1] + _TOUCHING:
            raise ValueError(f"at = {at} is outside the line, which runs from 0 to {s[-1]:g} m.")
        return float(at), None
    i = place_of(at, unique_names(line))
    is_twin = i < len(elements) and isinstance(elements[i], AxialMcMillanLens)
    return float(s[i : i + 2].mean()), i if is_twin else None


def _covered(s: np.ndarray, entrance: float, size: float) -> tuple[list[int], dict[int, float]]:
    """The elements under the lens in order, and how far [m] past its entrance each starts."""
    margin, found = min(_TOUCHING, size / 4), []
    for lap in (-1, 0, 1):
        starts, ends = s[:-1] + lap * s[-1] - entrance, s[1:] + lap * s[-1] - entrance
        under = np.flatnonzero((ends > margin) & (starts < size - margin)).tolist()
        if under:  # with all between them, where a negative drift leads back under the lens
            found += [(i, float(starts[i])) for i in range(under[0], under[-1] + 1)]
    if size > s[-1] or len(dict(found)) < len(found):
        raise ValueError(
            f"There is not enough drift for a lens of {size:g} m: it would run past the end of "
            f"the line, which is {s[-1]:g} m long. Move or shorten the lens."
        )
    return [i for i, _ in found], dict(found)


def _is_passive(element: Element) -> bool:
    if isinstance(element, AxialMcMillanLens):
        return element.k1l == 0
    return role_of(element.__class__) in ("idle", "aperture") or _is_drift(element, {})


def _whole(element: Element, parents: dict[str, Element]) -> Element:
    return parents.get(getattr(element, "parent_name", ""), element)


def _is_drift(element: Element, parents: dict[str, Element]) -> bool:
    """The gaps between a sliced magnet's kicks are inside that magnet."""
    return isinstance(_whole(element, parents), xt.Drift | xt.DriftExact)


def _unused(line: xt.Line, name: str) -> str:
    names = (f"{name}_{n}" if n else name for n in count())
    return next(free for free in names if free not in line.env.elements)


def _pieces(line: xt.Line, name: str, cuts: list[float]) -> list[str]:
    if len(cuts) == 2:
        return [name]
    pieces = [_unused(line, f"{name}..{n}") for n in range(len(cuts) - 1)]
    for piece, (start, end) in zip(pieces, pairwise(cuts), strict=True):
        add_slice(line, piece, name, start, end)
    return pieces


def _slack(line: xt.Line, name: str, drifts: list[int]) -> Any:
    """The drift [m] that knobs will add by changing the cut drifts or the lens. Now it is 0."""
    shares = [(-1.0, name)]
    for source in (line.element_names[i] for i in drifts):
        share = 1.0
        while parent := getattr(line.get(source), "parent_name", None):  # a slice or a replica
            share, source = share * getattr(line.get(source), "weight", 1.0), parent
        shares.append((share, source))
    lengths = ((share, setting_of(line.ref[n].length), line.get(n).length) for share, n in shares)
    return sum(share * (knob - float(now)) for share, knob, now in lengths)


def _rest(
    line: xt.Line, name: str, drift: Element, parents: dict[str, Element], gap: float, slack: Any
) -> list[str]:
    """What is left of a drift beside the lens, with the same model."""
    if isinstance(slack, float) and math.isclose(gap, 0, abs_tol=_TOUCHING):
        return []
    whole = _whole(drift, parents)
    model = {"model": whole.model} if isinstance(whole, xt.Drift) else {}
    line.env.elements[name := _unused(line, name)] = type(whole)(**model)
    line.ref[name].length = float(gap) + slack
    return [name]
