"""Magnet models that are fine enough for nonlinear optics."""

from math import ceil, pi, sqrt
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.copying import copy_line
from .._xsuite.expressions import value_of
from .._xsuite.lines import context_of, placed_elements
from .._xsuite.slices import thicken_slices
from .._xsuite.snapshot import magnets_of
from .._xsuite.trackers import restore_tracker, settings_of
from .knobs import Knobs
from .preconditions import check_is_line
from .trial import check_xsuite

REFINED = "xmcmillan_refined"  # the key of a refined line's `magnets_of` checksum in its metadata
LINEAR_EDGE = "_linear_edge"  # ends the name of a term that the nonlinear edge has already
_BENDS = (xt.Bend, xt.RBend)
_CURVED = (*_BENDS, xt.Magnet)
_ALWAYS_KICKED = (xt.Quadrupole, xt.Sextupole, xt.Octupole)
_STRAIGHT = (*_ALWAYS_KICKED, xt.Multipole, xt.UniformSolenoid)
_FACES: dict[type, tuple[str, ...]] = dict.fromkeys(_BENDS, ("entry", "exit"))
_FACES |= dict.fromkeys((xt.ThinSliceBendEntry, xt.ThinSliceRBendEntry), ("entry",))
_FACES |= dict.fromkeys((xt.ThinSliceBendExit, xt.ThinSliceRBendExit), ("exit",))
_KICKS = 7  # in one step of the sixth-order integrator
# The betatron phase [rad] of a step. Focusing that is given as kicks needs short ones, to keep
# the tunes within 1e-5. A quadrupole's matrix is exact, and only small terms are integrated.
_KICKED_STEP, _MATRIX_STEP = 0.17, 0.6


def refined(line: xt.Line) -> xt.Line:
    """A copy of the line with converged magnet models, and the same knobs.

    It has exact drifts and bends, nonlinear dipole edges, and in each magnet as many steps as its
    present strength needs. These are the models of PTC with ``exact=true``. The thin slices of a
    sliced magnet become thick again. Refine anew after raising a strength severalfold.
    """
    check_is_line(line)
    check_xsuite()
    copy = copy_line(line, context_of(line))
    thicken_slices(copy)
    copy.element_names = [name for name in copy.element_names if not name.endswith(LINEAR_EDGE)]
    elements, parents = placed_elements(copy)
    driven = _driven_multipoles(copy)
    for element in {id(e): e for e in [*elements, *parents.values()]}.values():
        _refine(element, id(element) in driven)
    _refine_separate_edges(elements)
    _add_wedges(copy, elements)
    copy.metadata = {**copy.metadata, REFINED: magnets_of(copy)[0]}
    restore_tracker(copy, settings_of(line))
    return copy


def converge_focusing(element: Any) -> None:
    """Give a magnet more steps only if xtrack's default would get its linear optics wrong."""
    if not isinstance(element, _BENDS + _STRAIGHT) or not element.isthick:
        return
    if not (phase := _phases(element, *_fields(element))[1]):
        return
    kicks = _KICKS * ceil(phase / _KICKED_STEP)
    if not isinstance(element, _BENDS):
        element.integrator, element.num_multipole_kicks = "yoshida-6", kicks
    elif kicks > _KICKS * ceil(abs(element.angle) / (pi * 1e-3) / _KICKS):  # xtrack's own rule
        element.num_multipole_kicks = kicks


def _refine(element: Any, driven: bool) -> None:
    if isinstance(element, xt.Drift | xt.Device):
        element.model = "exact"
    elif isinstance(element, xt.Cavity | xt.CrabCavity):
        element.model = "drift-kick-drift-exact"
    elif isinstance(element, _CURVED):
        element.model = "bend-kick-bend"
        for key in ("edge_entry_model", "edge_exit_model"):
            if getattr(element, key) == "linear":
                setattr(element, key, "dipole-only")
        _set_steps(element, driven)
    elif isinstance(element, _STRAIGHT) and element.isthick:
        if isinstance(element, xt.Quadrupole):
            element.model = "mat-kick-mat-exact"
        elif not isinstance(element, xt.UniformSolenoid):
            element.model = "drift-kick-drift-exact"
        _set_steps(element, driven or isinstance(element, _ALWAYS_KICKED))


def _set_steps(element: Any, has_kicks: bool) -> None:
    kicks = converged_kicks(element, has_kicks)
    element.integrator, element.num_multipole_kicks = (
        "yoshida-6" if kicks else "uniform",
        kicks or 1,
    )


def converged_kicks(element: Any, has_kicks: bool = False) -> int:
    """For the sixth-order integrator. 0 without kicks: the body's own map is exact in one piece."""
    normal, skew = _fields(element)
    whole, kicked = _phases(element, normal, skew)
    steps = ceil(max(kicked / _KICKED_STEP, whole / _MATRIX_STEP, 1))
    return _KICKS * steps if has_kicks or normal.any() or skew.any() else 0


def _fields(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """The integrated strengths that act as kicks: all but a bend's k0 and a quadrupole's k1."""
    normal, skew = element.get_total_knl_ksl()
    if isinstance(element, xt.Quadrupole):
        normal[1] -= element.k1 * element.length
    elif isinstance(element, _CURVED):
        normal[0] -= (element.h if element.k0_from_h else element.k0) * element.length
    return normal, skew


def _phases(element: Any, normal: np.ndarray, skew: np.ndarray) -> tuple[float, float]:
    """The phase [rad] of all of a magnet's focusing, and the one that sets its kicks' error."""
    length = abs(element.length)
    if isinstance(element, xt.Quadrupole):
        body = abs(element.k1) * length**2
    else:
        body = getattr(element, "angle", getattr(element, "ks", 0.0) * length) ** 2
    kicks = (abs(normal[1]) + abs(skew[1])) * length
    whole = sqrt(body + kicks)
    # The error of a step goes as the kicks times the sixth power of the whole phase.
    return whole, kicks and whole * (kicks / whole**2) ** (1 / 6)


def _driven_multipoles(line: xt.Line) -> set[int]:
    """The ids of the elements with a field that is zero now, perhaps, but follows a knob."""
    driven = Knobs(line).with_driven_field(("k1", "k2", "knl", "ksl"))
    return {id(line.get(name)) for name in driven}


def _add_wedges(line: xt.Line, elements: list[Any]) -> None:
    """A slanted face cuts a wedge out of a bend's gradient, which acts as a thin sextupole.

    MAD-X and PTC have it. xtrack has it only together with the fringe of the gradient.
    """
    present, names = set(line.element_names), []
    for name, element in zip(line.element_names, elements, strict=True):
        sides = _FACES.get(type(element), ())
        bend = getattr(element, "parent_name", None) or name
        wedges = {s: [w] for s in sides if (w := _wedge(line, bend, s)) and w not in present}
        names += [*wedges.get("entry", ()), name, *wedges.get("exit", ())]
    line.element_names = names


def _wedge(line: xt.Line, name: str, side: str) -> str | None:
    """The name of the face's sextupole, if it needs one."""
    while isinstance(bend := line.get(name), xt.Replica):
        name = bend.parent_name
    if (wedge := f"{name}..{side}_wedge") in line.env.elements:
        return wedge
    ref, straight = line.env.ref[name], getattr(bend, "rbend_model", "") == "straight-body"
    model = getattr(bend, f"edge_{side}_model") * getattr(bend, f"edge_{side}_active")
    if model != "dipole-only" or not (bend.k1 or ref.k1.xdeps.expr is not None):
        return None
    angle = getattr(ref, f"edge_{side}_angle")
    if isinstance(bend, xt.RBend) and not straight:
        angle = angle + (ref.angle + ref.rbend_angle_diff * (1 if side == "exit" else -1)) / 2
    if not value_of(angle):
        return None
    line.env.elements[wedge] = xt.Multipole(knl=[0, 0, 0])
    line.env.ref[wedge].knl[2] = -2 * ref.k1 * line.env.functions.tan(angle)
    for key in ("shift_x", "shift_y", "rot_s_rad", "rot_s_rad_no_frame"):
        setattr(line.env.ref[wedge], key, getattr(ref, key))
    return wedge


def _refine_separate_edges(elements: list[Any]) -> None:
    """An edge element gets the fringe only in place of its bend, or that would count twice."""
    bare: dict[int, bool] = {}
    for i, edge in enumerate(elements):
        if isinstance(edge, xt.DipoleEdge) and edge.model == "linear":
            bend = elements[(i + (1 if edge.side == "entry" else -1)) % len(elements)]
            alone = isinstance(bend, _BENDS) and not getattr(bend, f"edge_{edge.side}_active")
            bare[id(edge)] = bare.get(id(edge), True) and alone
    for edge in elements:
        if bare.get(id(edge)):
            edge.model = "full"
