"""xtrack's kernels for single elements, called directly on an element's bytes.

That needs no tracker and no copy of the line, and allows power series of our own choosing.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xtrack as xt

from . import private_names
from .beam import Slots
from .bodies import Body, stored_bytes
from .copying import deep_copy
from .lines import Element, Reference, is_slice, own_context
from .push import Route
from .switches import scatters, stop_scattering
from .trackers import NO_GLOBAL_LIMIT, NO_RF, Kernel, TrackerSettings, build_tracker, stop_logging

_NO_RECORDS = np.zeros(64, np.int8)


@cache
@private_names()
def _kernel(cls: Any, series: bool) -> tuple[Any, Any, Any, Any, Any]:
    """The function, its cffi, the types of the element and of the particles, and no records."""
    context = own_context(None if cls.__module__.startswith("xtrack.") else cls)
    bare, struct = object.__new__(cls), object.__new__(cls._XoStruct)
    bare.__dict__["_xobject"], struct._buffer = struct, context.new_buffer(8)  # for its context
    name = cls._track_kernel_name_tpsa if series else cls._track_kernel_name
    if name not in context.kernels:
        bare.compile_tpsa_kernels() if series else bare.compile_kernels()
    kernel = context.kernels[name]
    ffi = kernel.ffi_interface
    element, particles = (ffi.typeof(arg.atype._c_type) for arg in kernel.description.args[:2])
    return kernel.function, ffi, element, particles, ffi.cast("int8_t*", _NO_RECORDS.ctypes.data)


def through(bodies: Sequence[Any]) -> Route:
    """One body after the other."""

    def run(slots: Slots) -> None:
        for cls, data in bodies:
            function, ffi, element, particles, records = _kernel(cls, False)
            here = ffi.cast(element, ffi.from_buffer(data))
            function(here, slots.pointer(ffi, particles), 0, records)

    return Route(run)


class SeriesParticle:
    """A particle whose coordinates are series. `ParticlesTpsa` itself insists on six variables."""

    @private_names()
    def __init__(self, reference: Reference, descriptor: Any) -> None:
        self._particle = particle = object.__new__(xt.ParticlesTpsa)
        particle.__dict__.update(_template(reference).__dict__)
        particle.coords = [descriptor.constant(particle._ref(name)) for name in xt.tpsa.COORDS]
        particle._local_series = {
            name: descriptor.constant(series.const_part)
            for name, series in particle._local_series.items()
        }
        particle._xobject = struct = particle._build_xobject()
        self._address = struct._buffer.buffer.ctypes.data + struct._offset
        self._calls: dict[type, Any] = {}
        self.coordinates = particle.coords[:4]  # x, px, y, py; kernels overwrite them in place
        offset = struct._offset + type(struct).state.offset
        self.state = memoryview(struct._buffer.buffer[offset : offset + 8]).cast("B").cast("q")

    def cross(self, body: Body) -> None:
        cls, data = body
        if cls not in self._calls:
            function, ffi, element, particles, records = _kernel(cls, True)
            self._calls[cls] = function, ffi, element, ffi.cast(particles, self._address), records
        function, ffi, element, particles, records = self._calls[cls]
        function(ffi.cast(element, ffi.from_buffer(data)), particles, 0, records)


@lru_cache(maxsize=16)
def _template(reference: Reference) -> xt.ParticlesTpsa:
    return xt.ParticlesTpsa(order=1, _context=own_context(), **dict(reference))


@private_names()
def element_routes(
    elements: Sequence[Element], parents: dict[str, Element], scattering: bool = False
) -> list[Route]:
    """Through a copy of each of these distinct elements, with its RF off."""
    routes, kinds = dict[int, Route](), dict[type | None, list[Element]]()
    for element in elements:
        if _needs_line(element):
            kinds.setdefault(None, []).append(element)
        elif _is_all_kernel(element) and not scatters(element):
            routes[id(element)] = _through_bytes(element)
        else:
            kinds.setdefault(type(element), []).append(element)
    for cls, alike in kinds.items():
        found = _in_a_line(alike, parents) if cls is None else _copies(alike, cls, scattering)
        routes.update(zip(map(id, alike), found, strict=True))
    return [routes[id(element)] for element in elements]


def _through_bytes(element: Element) -> Route:
    return through([(type(element), bytearray(stored_bytes(element)))])  # it may write records


def _copies(elements: list[Element], cls: type, scattering: bool) -> list[Route]:
    def route(twin: Element) -> Route:
        if scatters(twin) and not scattering:
            stop_scattering(twin)
        if _is_all_kernel(twin):
            return _through_bytes(twin)
        return Route(lambda slots: twin.track(slots.particles), in_python=True)

    stop_logging(twins := deep_copy(elements, own_context(cls)))
    return [*map(route, twins)]


def _in_a_line(elements: list[Element], parents: dict[str, Element]) -> list[Route]:
    placed = {f"copy {i}": element for i, element in enumerate(elements)}
    needed = {e.parent_name: parents[e.parent_name] for e in elements if is_slice(e)}
    line = xt.Line(deep_copy(placed | needed), [*placed])
    build_tracker(line, TrackerSettings(), compact=True)
    kernel = Kernel(line)
    return [kernel.route(NO_RF | NO_GLOBAL_LIMIT, range(i, i + 1)) for i in range(len(placed))]


def _needs_line(element: Element) -> bool:
    """Only a line's kernel has the flag that switches RF off, and only a tracker links a slice."""
    if not (isinstance(element, xt.BeamElement) and type(element).__module__.startswith("xtrack.")):
        return False
    rf = xt.LineSegmentMap | xt.RFMultipole | xt.CrabCavity
    return isinstance(element, rf) or element._XoStruct._has_refs


def _is_all_kernel(element: Element) -> bool:
    """Whether its kernel and its own bytes are all there is to tracking it."""
    if not isinstance(element, xt.BeamElement) or element._XoStruct._has_refs:
        return False
    # What xfields adds to `track` serves only its collective modes.
    cls: Any = type(element)
    return cls.track is xt.BeamElement.track or cls.__module__.startswith("xfields.")
