"""Put a lens that matches the ring's optics into a line."""

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import PhysicsError, suggestion, warn
from ..maps.linear import courant_snyder
from ..maps.one_turn import expand_line
from .lenses import McMillanLens, McMillanOctupole, McMillanSextupole

_ALIGNMENT = ("shift_x", "shift_y", "rot_s_rad")
_Strengths = dict[str, Any]  # numbers, or expressions of knobs


def install_lens(
    line: xt.Line,
    name: str,
    at: float | str,
    *,
    k1l: float | str = 0.0,
    k2l: float | str | None = None,
    k3l: float | str | None = None,
    flat: bool = False,
) -> Any:
    """Insert a McMillan lens with the beta and tune that the ring has there, and return it.

    `at` is a position s [m], or the name of the element that the lens goes in front of. Giving
    k2l makes a `McMillanSextupole`, k3l a `McMillanOctupole`, and both a `McMillanLens`. A
    strength may be an expression of knobs. The lens is centred on the closed orbit.
    """
    given = {key: value for key, value in dict(k2l=k2l, k3l=k3l).items() if value is not None}
    if not given:
        raise TypeError("install_lens needs k2l, k3l or both.")
    if name in line.env.elements:
        raise ValueError(f"There is already an element {name!r}. Choose another name.")
    if isinstance(at, str):
        _check_name(line, at)
        if line.element_names.count(at) > 1:
            raise ValueError(f"at={at!r} is ambiguous. Choose one, such as '{at}::0'.")

    trial = line.copy()
    trial.env.new(name, xt.Marker)
    _insert(trial, name, at)
    optics, (x, y) = _optics(trial, name)
    _create(line, name, given | {"k1l": k1l}, optics, flat=flat, shift_x=x, shift_y=y)
    _insert(line, name, at)
    return line[name]


def swap_lens(line: xt.Line, name: str, *, flat: bool = False) -> Any:
    """Replace a multipole, sextupole or octupole with its McMillan twin, and return that.

    The twin keeps the name, the strengths with their knobs, and the alignment. A thick magnet
    becomes a drift with the lens at its centre.
    """
    _check_name(line, name)
    if name not in line.element_names or line.element_names.count(name) > 1:
        raise ValueError(
            f"{name!r} is placed more than once, and each place needs its own beta. "
            "Call line.replace_all_repeated_elements() first."
        )
    for other, sibling in line.env.lines.items():
        if sibling is not line and name in sibling.element_names:
            raise ValueError(f"{name!r} is in line {other!r} too. Swap it in a line.copy().")
    strengths = _strengths(line, name)
    alignment = {key: _setting(getattr(line.ref[name], key)) for key in _ALIGNMENT}

    trial = line.copy()
    _make_room(trial, name)
    trial.env.new(name, xt.Marker)
    optics, orbit = _optics(trial, name)
    # A singular setting is refused here, before the user's line has been changed.
    trial.env.elements.remove(name)
    _create(trial, name, strengths, optics, flat=flat, **alignment)
    offset = np.hypot(orbit[0] - trial[name].shift_x, orbit[1] - trial[name].shift_y)
    if offset > 1e-9 or trial[name].rot_s_rad != 0:
        warn(
            f"{name!r} is rolled or {offset:.2g} m off the closed orbit, so its twin does not make "
            "the ring integrable. Correct the orbit, or align the lens."
        )
    _make_room(line, name)
    _create(line, name, strengths, optics, flat=flat, **alignment)
    return line[name]


def _check_name(line: xt.Line, name: str) -> None:
    known = [*map(str, line.get_table().name), *line.element_names]
    if name not in known:
        raise ValueError(f"{name!r} is not in the line. {suggestion(name, dict.fromkeys(known))}")


def _insert(line: xt.Line, name: str, at: float | str) -> None:
    if not isinstance(at, str):
        line.insert(name, at=at)
        return
    position = list(line.get_table().name).index(at)
    line.discard_tracker()
    line.element_names.insert(position, name)


def _optics(line: xt.Line, name: str) -> tuple[dict[str, float], tuple[float, float]]:
    """beta and tune at an element, and the closed orbit (x, y) there."""
    horizontal, vertical = (expand_line(line, 1, name, p, 0.0, "auto")[0] for p in "xy")
    for doubt in horizontal._doubts:
        warn(doubt)
    optics = courant_snyder(horizontal.matrix)
    tune = horizontal._integer_tunes[0] + optics.tune
    return {"beta": optics.beta, "tune": tune}, (
        horizontal.closed_orbit[0],
        vertical.closed_orbit[0],
    )


def _create(line: xt.Line, name: str, strengths: _Strengths, optics: Any, **others: Any) -> None:
    kinds = {(True, False): McMillanSextupole, (False, True): McMillanOctupole}
    kind = kinds.get(("k2l" in strengths, "k3l" in strengths), McMillanLens)
    line.env.new(name, kind, **strengths, **optics, **others)


def _setting(reference: Any) -> Any:
    """A field's expression, or its value if it has none."""
    expression = reference.xdeps.expr
    return float(reference.xdeps.value) if expression is None else expression


def _is_set(setting: Any) -> bool:
    return not isinstance(setting, float) or setting != 0


def _strengths(line: xt.Line, name: str) -> _Strengths:
    magnet, fields = line.get(name), line.ref[name]
    if type(magnet) not in (xt.Multipole, xt.Sextupole, xt.Octupole):
        raise TypeError(
            f"{name!r} is a {type(magnet).__name__}. Only a Multipole, Sextupole or Octupole has "
            "a McMillan twin; use install_lens to add one."
        )
    strengths = {f"k{n}l": _setting(fields.knl[n]) for n in range(len(magnet.knl))}
    unmatched = [*magnet.ksl, *magnet.knl_rel, *magnet.ksl_rel, getattr(magnet, "hxl", 0)]
    unmatched += [magnet.rot_x_rad, magnet.rot_y_rad, magnet.shift_s, magnet.rot_s_rad_no_frame]
    for n in (2, 3):
        if hasattr(magnet, f"k{n}"):
            body = _setting(getattr(fields, f"k{n}")) * float(magnet.length)
            extra = strengths.get(f"k{n}l", 0.0)
            strengths[f"k{n}l"] = body + extra if _is_set(extra) else body
            unmatched.append(getattr(magnet, f"k{n}s"))
    strengths = {key: value for key, value in strengths.items() if _is_set(value)}
    if any(unmatched) or not set(strengths) <= {"k1l", "k2l", "k3l"}:
        raise PhysicsError(
            f"{name!r} has a dipole, skew, relative or higher term, or a pitch, yaw or shift in "
            "s, which a McMillan twin would drop. Move that to an element of its own."
        )
    if not set(strengths) & {"k2l", "k3l"}:
        raise PhysicsError(f"{name!r} has no sextupole or octupole strength. Set one first.")
    return strengths


def _make_room(line: xt.Line, name: str) -> None:
    """Free the name for a thin element, and fill the magnet's length with drifts."""
    magnet = line.get(name)
    line.discard_tracker()
    line.env.elements.remove(name)
    if magnet.isthick:
        half = line.env.new(f"{name}_half", xt.Drift, length=magnet.length / 2)
        i = line.element_names.index(name)
        line.element_names[i : i + 1] = [half, name, half]
