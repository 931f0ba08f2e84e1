"""Reading a line's elements, and tracking particles through private copies of them."""

import copy
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from . import private_names
from .classes import is_excitation

Element = Any


@cache
def own_context(owner: Any = None) -> xo.ContextCpu:
    """Our own serial context. Contexts cache kernels by class name, so each class gets one."""
    context = xo.ContextCpu()
    context.allow_kernel_compilation = True
    return context


@private_names()
def placed_elements(line: xt.Line) -> tuple[list[Element], dict[str, Element]]:
    """The line's own elements in order, replicas resolved, and the parents of its slices."""
    known = line._element_dict

    def resolve(name: str) -> Element:
        element = known[name]
        while type(element) is xt.view.View:  # a line made of another's `elements`
            element = element._get_viewed_object()
        return element.resolve(known) if isinstance(element, xt.Replica) else element

    if line.mode == "compose" and not isinstance(line.element_names, tuple):  # not yet frozen
        line._full_elements_from_composer()
    distinct = {name: resolve(name) for name in dict.fromkeys(line.element_names)}
    slices = (e for e in distinct.values() if is_slice(e))
    parents = {e.parent_name: resolve(e.parent_name) for e in slices}
    return [distinct[name] for name in line.element_names], parents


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
def radiation_is_on(line: xt.Line) -> bool:
    return any((line._radiation_model, line._beamstrahlung_model, line._bhabha_model))


@private_names()
def context_of(line: xt.Line) -> Any:
    return line._context if has_tracker(line) else own_context()


def reference_of(line: xt.Line, delta: float) -> dict[str, float]:
    """The keywords that make the line's reference particle, at this momentum offset."""
    particle = line.particle_ref.copy(_context=own_context())
    names = ("mass0", "q0", "p0c", "chi", "charge_ratio")
    return {name: float(np.ravel(getattr(particle, name))[0]) for name in names} | {"delta": delta}


def private_copy(element: Element, buffer: Any) -> Element:
    if isinstance(element, xt.BeamElement):
        return element.copy(_buffer=buffer)
    return copy.deepcopy(element)


def _at_rest(element: Element) -> Element:
    return xt.Marker() if is_excitation(element) else element


@private_names()
def private_line(
    elements: Sequence[Element], parents: dict[str, Element], context: Any = None
) -> xt.Line:
    """A line of copies with RF and excitations off. The user's line and monitors stay untouched."""
    buffer = (context or own_context()).new_buffer()
    distinct = {f"copy {id(e)}": e for e in elements}
    needed = {e.parent_name: parents[e.parent_name] for e in elements if is_slice(e)}
    line = xt.Line(
        elements={
            name: private_copy(_at_rest(e), buffer) for name, e in (distinct | needed).items()
        },
        element_names=[f"copy {id(e)}" for e in elements],
    )
    records = xt.new_io_buffer(capacity=64, _context=buffer.context)  # else it searches, slowly
    flags = line.build_tracker(_buffer=buffer, io_buffer=records, compile=False).track_flags
    flags.XS_FLAG_KILL_CAVITY_KICK = True  # as twiss does in 4D
    flags.XS_FLAG_IGNORE_GLOBAL_APERTURE = True
    return line


@private_names()
def blank_particles(reference: dict[str, float], count: int) -> xt.Particles:
    """Particles on the axis, with seeded generators: a noisy element hangs on unseeded ones."""
    particles = xt.Particles(_context=own_context(), x=np.zeros(count), **reference)
    seeds = np.random.default_rng(count).integers(2**8, 2**32, (4, count))
    for i, seed in enumerate(seeds, start=1):
        getattr(particles, f"_rng_s{i}")[:] = seed
    return particles
