"""Put a lens that matches the ring's optics into a line."""

from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.copying import copy_line
from .._xsuite.environment import all_or_nothing
from .._xsuite.lines import unique_names
from ..algebra.linear import courant_snyder
from ..algebra.taylor import normalised_map
from ..elements.lenses import McMillanLens, McMillanOctupole, McMillanSextupole
from ..errors import PhysicsError, warn
from ..expansion.one_turn import expand_line
from ..ring.preconditions import place_of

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

    It warns if the rest of the ring is more nonlinear than the lens.
    """
    given = {key: value for key, value in dict(k2l=k2l, k3l=k3l).items() if value is not None}
    if not given:
        raise TypeError("install_lens needs k2l, k3l or both.")
    check_free(line, name)
    if isinstance(at, str):
        _position(line, at)

    trial = copy_line(line)
    trial.env.new(name, xt.Marker)
    _insert(trial, name, at)
    optics, (x, y) = _optics(trial, name)
    with all_or_nothing(line):
        _create(line, name, given | {"k1l": k1l}, optics, flat=flat, shift_x=x, shift_y=y)
        _warn_if_outweighed(trial, name, line.get(name))
        _insert(line, name, at)
    return line[name]


def swap_lens(line: xt.Line, name: str, *, flat: bool = False) -> Any:
    """Put the McMillan twin of a multipole, sextupole or octupole in its place, and return it.

    The twin is named ``<name>_mcmillan`` and has the magnet's strengths, knobs and alignment. A
    thick magnet's length becomes drift, with the lens at its centre. The magnet stays in the
    environment, for the other places and lines that use it.
    """
    twin = f"{name.replace('::', '_')}_mcmillan"
    check_free(line, twin)
    position = _position(line, name)
    source = line.element_names[position]
    while isinstance(line.get(source), xt.Replica):
        source = line.get(source).parent_name
    strengths = _strengths(line, source)
    alignment = {key: setting_of(getattr(line.ref[source], key)) for key in _ALIGNMENT}

    trial = copy_line(line)
    trial.env.new(twin, xt.Marker)
    _replace(trial, position, twin, line.get(source))
    optics, (x, y) = _optics(trial, twin)
    with all_or_nothing(line):
        _create(line, twin, strengths, optics, flat=flat, **alignment)
        lens = line.get(twin)
        offset = np.hypot(x - lens.shift_x, y - lens.shift_y)
        if offset > 1e-9 or lens.rot_s_rad != 0:
            warn(
                f"{name!r} is rolled or {offset:.2g} m off the closed orbit, so its twin does not "
                "make the ring integrable. Correct the orbit, or align the lens."
            )
        _warn_if_outweighed(trial, twin, lens)
        _replace(line, position, twin, line.get(source))
    return line[twin]


def check_free(line: xt.Line, name: str) -> None:
    if line.mode == "compose":
        raise ValueError("The line is still being composed. Call line.end_compose() first.")
    if name in line.env.elements:
        raise ValueError(f"There is already an element {name!r}. Rename or remove it.")


def _position(line: xt.Line, name: str) -> int:
    return place_of(name, unique_names(line))


def _insert(line: xt.Line, name: str, at: float | str) -> None:
    if not isinstance(at, str):
        line.insert(name, at=at)
        return
    position = _position(line, at)
    line.discard_tracker()
    line.element_names.insert(position, name)


def _optics(line: xt.Line, name: str) -> tuple[dict[str, float], tuple[float, float]]:
    """beta and tune at an element, and the closed orbit (x, y) there."""
    horizontal, vertical = (expand_line(line, 1, name, p, 0.0, "auto")[0] for p in "xy")
    for doubt in horizontal.warnings:
        warn(doubt)
    if line.particle_ref.chi[0] != 1:
        warn("The reference particle has chi other than 1, so the lens is not integrable for it.")
    optics = courant_snyder(horizontal.matrix)
    tune = normalised_map(horizontal).integer_tunes[0] + optics.tune
    return {"beta": optics.beta, "tune": tune}, (
        horizontal.closed_orbit[0],
        vertical.closed_orbit[0],
    )


def _warn_if_outweighed(rest: xt.Line, name: str, lens: Any) -> None:
    """Compare the amplitudes at which each one's quadratic or cubic terms match the linear ones."""
    quadratic = abs(getattr(lens, "k2l", 0.0)) / 2 * lens.beta**1.5
    cubic = abs(lens.k3l) / 6 * lens.beta**2
    if not (own := max(quadratic, cubic**0.5)):
        return  # its knob is still off
    try:
        turn = normalised_map(expand_line(rest, 3, name, "x", 0.0, "auto")[0])
    except PhysicsError:
        return  # a coupling resonance, on which the lens may still be tracked
    others = turn.terms.largest_by_degree(turn.series)
    if (ratio := max(others[2], others[3] ** 0.5) / own) > 1:
        warn(
            f"The ring's other nonlinear fields outweigh {name!r}: they take over at 1/{ratio:.3g} "
            "of the amplitude at which it does, so the ring is not integrable. Switch the other "
            "sextupoles and octupoles off, or strengthen the lens."
        )


def _create(line: xt.Line, name: str, strengths: _Strengths, optics: Any, **others: Any) -> None:
    kinds = {(True, False): McMillanSextupole, (False, True): McMillanOctupole}
    kind = kinds.get(("k2l" in strengths, "k3l" in strengths), McMillanLens)
    line.env.new(name, kind, **strengths, **optics, **others)


def setting_of(reference: Any) -> Any:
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
    strengths = {f"k{n}l": setting_of(fields.knl[n]) for n in range(len(magnet.knl))}
    unmatched = [*magnet.ksl, *magnet.knl_rel, *magnet.ksl_rel, getattr(magnet, "hxl", 0)]
    unmatched += [magnet.rot_x_rad, magnet.rot_y_rad, magnet.shift_s, magnet.rot_s_rad_no_frame]
    for n in (2, 3):
        if hasattr(magnet, f"k{n}"):
            body = setting_of(getattr(fields, f"k{n}")) * float(magnet.length)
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


def _replace(line: xt.Line, position: int, name: str, magnet: Any) -> None:
    """Put a thin element in a magnet's place, and fill its length with drifts."""
    line.discard_tracker()
    half = (
        [line.env.new(f"{name}_drift", xt.Drift, length=magnet.length / 2)]
        if magnet.isthick
        else []
    )
    line.element_names[position : position + 1] = [*half, name, *half]
