"""Reading a line, which stays as it is."""

from collections import Counter
from functools import cache
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from . import private_names

Element = Any
Reference = tuple[tuple[str, float], ...]  # the keywords that make a particle


class OwnContext(xo.ContextCpu):
    """A serial context that may compile, whatever the user's may."""

    def __reduce__(self) -> Any:
        return own_context, ()


def own_context(owner: Any = None) -> xo.ContextCpu:
    """Contexts cache kernels by class name, so an `owner` class gets one to itself."""
    return _own_context(owner)


@cache
def _own_context(owner: Any) -> OwnContext:
    context = OwnContext()
    context.allow_kernel_compilation = True
    return context


def unviewed(element: Element) -> Element:
    """A line that is made of another's `elements` holds views of them."""
    while type(element) is xt.view.View:
        element = element._get_viewed_object()
    return element


def is_laid_out(line: xt.Line) -> bool:
    """A line that is being composed has no order of elements, until it gets a tracker."""
    return line.mode != "compose" or isinstance(line.element_names, tuple)


@private_names()
def known_elements(line: xt.Line) -> dict[str, Element]:
    """By name, placed or not."""
    return line._element_dict


def placed_elements(line: xt.Line) -> tuple[list[Element], dict[str, Element]]:
    """The line's own elements in order, replicas resolved, and the parents of its slices."""
    known = known_elements(line)

    def resolve(name: str) -> Element:
        element = unviewed(known[name])
        return element.resolve(known) if isinstance(element, xt.Replica) else element

    distinct = {name: resolve(name) for name in dict.fromkeys(line.element_names)}
    slices = (e for e in distinct.values() if is_slice(e))
    parents = {e.parent_name: resolve(e.parent_name) for e in slices}
    return [distinct[name] for name in line.element_names], parents


def is_collective(element: Element) -> bool:
    """Whether the tracker calls it in Python, with the whole beam."""
    return bool(getattr(element, "iscollective", True))


def is_slice(element: Element) -> bool:
    return "_parent" in getattr(element, "_xofields", ())


def unique_names(line: xt.Line) -> list[str]:
    """The names of a twiss table's rows, without the cost of building one."""
    total, seen = Counter(line.element_names), Counter[str]()
    names = []
    for name in map(str, line.element_names):
        names.append(f"{name}::{seen[name]}" if total[name] > 1 else name)
        seen[name] += 1
    return [*names, "_end_point"]


def length_of(element: Element, parents: dict[str, Element]) -> float:
    """How far it advances s [m]."""
    if not getattr(element, "isthick", False):
        return 0.0
    return (
        element.weight * parents[element.parent_name].length
        if is_slice(element)
        else element.length
    )


@private_names()
def has_tracker(line: xt.Line) -> bool:
    return line._has_valid_tracker()


@private_names()
def context_of(line: xt.Line) -> Any:
    """That of its tracker, or the one that xtrack would give it."""
    return line._context if has_tracker(line) else line.env._last_context or xo.context_default


def other_context(line: xt.Line) -> Any:
    """The same, but None for a serial CPU."""
    context = context_of(line)
    return None if isinstance(context, xo.ContextCpu) and not context.openmp_enabled else context


@private_names()
def reference_particle(line: xt.Line) -> xt.Particles:
    """`line.particle_ref` would build a parser for expressions, if the particle has a name."""
    given = line._particle_ref
    return line.env._particles[given] if isinstance(given, str) else unviewed(given)


def reference_of(line: xt.Line, delta: float) -> Reference:
    """The line's reference particle, at this momentum offset."""
    particle = reference_particle(line).copy(_context=own_context())
    names = ("mass0", "q0", "p0c", "chi", "charge_ratio")
    return *((n, float(np.ravel(getattr(particle, n))[0])) for n in names), ("delta", delta)


@private_names()
def last_update(line: xt.Line) -> float | None:
    """When [s] `line.track` last set the time-dependent variables."""
    return line._t_last_update_time_dependent_vars


@private_names()
def set_last_update(line: xt.Line, time: float | None) -> None:
    line._t_last_update_time_dependent_vars = time


def needs_pipeline(particles: xt.Particles) -> bool:
    return bool(getattr(particles, "_needs_pipeline", False))


def saved_form(line: xt.Line) -> tuple[dict[str, Any], list[str], dict[str, Any]]:
    """Of its JSON: the elements and variables, the expressions, and the settings of its physics."""
    saved = line.to_dict()
    settings = ("_radiation_model", "enable_time_dependent_vars", "twiss_default")
    return (
        {key: saved.get(key) for key in ("elements", "element_names", "_var_management_data")},
        sorted(map(str, saved.get("_var_manager", ()))),
        {name: saved["_extra_config"].get(name) for name in settings},
    )
