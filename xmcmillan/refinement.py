"""Magnet models that are fine enough for nonlinear optics."""

from math import ceil, pi, sqrt
from typing import Any

import xtrack as xt

from ._xsuite.environment import elements_driven
from ._xsuite.lines import placed_elements
from ._xsuite.slices import thicken_slices

_BENDS = (xt.Bend, xt.RBend)
_STRAIGHT = (xt.Quadrupole, xt.Sextupole, xt.Octupole, xt.Multipole, xt.UniformSolenoid)
_KICKS = 7  # in one step of the sixth-order integrator
# The betatron phase [rad] of a step. Focusing that is given as kicks needs short ones, to keep
# the tunes within 1e-6. A quadrupole's matrix is exact, and only small terms are integrated.
_KICKED_STEP, _MATRIX_STEP = 0.17, 0.4


def refined(line: xt.Line) -> xt.Line:
    """A copy of the line with converged magnet models, and the same knobs.

    It has exact drifts and bends, nonlinear dipole edges, and in each magnet as many steps as its
    present strength needs. These are the models of PTC with ``exact=true``. The thin slices of a
    sliced magnet become thick again. Refine anew after raising a strength severalfold.
    """
    if not isinstance(line, xt.Line):
        raise TypeError(f"Expected an xtrack Line, not {type(line).__name__}.")
    placed_elements(line)  # lays out a line that is still being composed
    copy = line.copy()
    thicken_slices(copy)
    elements, parents = placed_elements(copy)
    driven = _driven_multipoles(copy)
    for element in {id(e): e for e in [*elements, *parents.values()]}.values():
        _refine(element, id(element) in driven)
    _refine_separate_edges(elements)
    return copy


def converge_focusing(element: Any) -> None:
    """Give a magnet more steps only if xtrack's default would get its linear optics wrong."""
    if not isinstance(element, _BENDS + _STRAIGHT) or not element.isthick:
        return
    if not (phase := _phase(element, kicked=True)):
        return
    kicks = _KICKS * ceil(phase / _KICKED_STEP)
    if not isinstance(element, _BENDS):
        element.integrator, element.num_multipole_kicks = "yoshida-6", kicks
    elif kicks > _KICKS * ceil(abs(element.angle) / (pi * 1e-3) / _KICKS):
        element.num_multipole_kicks = kicks


def refine_edges(bend: Any) -> None:
    for key in ("edge_entry_model", "edge_exit_model"):
        if getattr(bend, key) == "linear":
            setattr(bend, key, "dipole-only")


def _refine(element: Any, driven: bool) -> None:
    if isinstance(element, xt.Drift | xt.Device):
        element.model = "exact"
    elif isinstance(element, xt.Cavity | xt.CrabCavity):
        element.model = "drift-kick-drift-exact"
    elif isinstance(element, (*_BENDS, xt.Magnet)):
        element.model = "bend-kick-bend"
        refine_edges(element)
        normal, skew = element.get_total_knl_ksl()
        _set_steps(element, driven or normal[1:].any() or skew.any() or element.knl[0] != 0)
    elif isinstance(element, _STRAIGHT) and element.isthick:
        if isinstance(element, xt.Quadrupole):
            element.model = "mat-kick-mat-exact"
        elif not isinstance(element, xt.UniformSolenoid):
            element.model = "drift-kick-drift-exact"
        kicked = driven or any(terms.any() for terms in element.get_total_knl_ksl())
        _set_steps(element, kicked or not isinstance(element, xt.Multipole | xt.UniformSolenoid))


def _set_steps(element: Any, has_kicks: bool) -> None:
    """Without kicks the body's own map is exact in one piece."""
    steps = max(_phase(element, True) / _KICKED_STEP, _phase(element, False) / _MATRIX_STEP, 1)
    element.integrator = "yoshida-6" if has_kicks else "uniform"
    element.num_multipole_kicks = _KICKS * ceil(steps) if has_kicks else 1


def _phase(element: Any, kicked: bool) -> float:
    """The phase [rad] of a magnet's focusing: of all of it, or of what interferes with kicks."""
    normal, skew = element.get_total_knl_ksl()
    length = abs(element.length)
    body = (getattr(element, "ks", 0.0) * length) ** 2
    if isinstance(element, xt.Quadrupole):
        body = abs(element.k1) * length**2
        normal[1] -= element.k1 * element.length
    elif isinstance(element, (*_BENDS, xt.Magnet)):
        body = element.angle**2
    kicks = (abs(normal[1]) + abs(skew[1])) * length
    if not kicked or not kicks:
        return 0.0 if kicked else sqrt(body + kicks)
    # The error of a step goes as the kicks times the sixth power of the whole phase.
    return sqrt(body + kicks) * (kicks / (body + kicks)) ** (1 / 6)


def _driven_multipoles(line: xt.Line) -> set[int]:
    """The ids of the elements with a field that is zero now, perhaps, but follows a knob."""
    return {id(line.get(name)) for name in elements_driven(line, ("k1", "k2", "knl", "ksl"))}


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
