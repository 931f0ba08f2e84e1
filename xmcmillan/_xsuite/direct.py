"""xtrack's kernels for single elements, called directly on an element's bytes.

That needs no tracker and no copy of the line, and allows power series of our own choosing.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xtrack as xt

from . import private_names
from .bodies import Body, stored_bytes
from .lines import Element, blank_particles, own_context, private_copy, private_line

Reference = tuple[tuple[str, float], ...]  # the items of `reference_of`
Track = Callable[["Bunch"], None]
_NO_RECORDS = np.zeros(64, np.int8)
_FIELDS = (
    *("x", "px", "y", "py", "zeta", "delta", "p0c", "ax", "ay"),
    *("state", "particle_id", "at_turn", "at_element"),
)


@cache
@private_names()
def _kernel(cls: Any, series: bool) -> tuple[Any, Any, Any, Any]:
    """The function, its cffi, and the types of the element and of the particles."""
    context = own_context(None if cls.__module__.startswith("xtrack.") else cls)
    bare, struct = object.__new__(cls), object.__new__(cls._XoStruct)
    bare.__dict__["_xobject"], struct._buffer = struct, context.new_buffer(8)  # for its context
    name = cls._track_kernel_name_tpsa if series else cls._track_kernel_name
    if name not in context.kernels:
        bare.compile_tpsa_kernels() if series else bare.compile_kernels()
    kernel = context.kernels[name]
    ffi = kernel.ffi_interface
    element, particles = (ffi.typeof(arg.atype._c_type) for arg in kernel.description.args[:2])
    return kernel.function, ffi, element, particles


class _Particles:
    def __init__(self, struct: Any, series: bool) -> None:
        self._address = struct._buffer.buffer.ctypes.data + struct._offset
        self._series, self._calls = series, dict[type, Any]()

    def cross(self, body: Body) -> None:
        cls, data = body
        if cls not in self._calls:
            function, ffi, element, particles = _kernel(cls, self._series)
            records = ffi.cast("int8_t*", _NO_RECORDS.ctypes.data)
            self._calls[cls] = function, ffi, element, ffi.cast(particles, self._address), records
        function, ffi, element, particles, records = self._calls[cls]
        function(ffi.cast(element, ffi.from_buffer(data)), particles, 0, records)


class SeriesParticle(_Particles):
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
        super().__init__(struct, series=True)
        self.coordinates = particle.coords[:4]  # x, px, y, py; kernels overwrite them in place
        offset = struct._offset + type(struct).state.offset
        self.state = memoryview(struct._buffer.buffer[offset : offset + 8]).cast("B").cast("q")


@lru_cache(maxsize=16)
def _template(reference: Reference) -> xt.ParticlesTpsa:
    return xt.ParticlesTpsa(order=1, _context=own_context(), **dict(reference))


class Bunch(_Particles):
    """Particles that can be put back as they began, which is far cheaper than making new ones."""

    @private_names()
    def __init__(self, reference: Reference, count: int) -> None:
        blank = _small_blank if count <= 2000 else _small_blank.__wrapped__
        self.particles = blank(reference, count).copy()
        struct = self.particles._xobject
        super().__init__(struct, series=False)
        self._stored = struct._buffer.buffer[struct._offset : struct._offset + struct._size]
        self._fresh = self._stored.copy()
        self.fields = {name: getattr(struct, name).to_nplike() for name in _FIELDS}

    def reset(self, **values: Any) -> None:
        self._stored[:] = self._fresh
        for name, value in values.items():
            self.fields[name][:] = value


@lru_cache(maxsize=24)
def _small_blank(reference: Reference, count: int) -> xt.Particles:
    return blank_particles(dict(reference), count)


@private_names()
def trackers(elements: Sequence[Element], parents: dict[str, Element]) -> list[Track]:
    """For each element, a function that tracks a bunch through a copy of it."""
    # Only a tracker can set the flag that switches the RF of these off, or link a slice.
    rf = xt.LineSegmentMap | xt.RFMultipole | xt.CrabCavity
    lined = [e for e in elements if _is_stock(e) and (isinstance(e, rf) or e._XoStruct._has_refs)]
    line = private_line(lined, parents) if lined else None
    position = {id(e): i for i, e in enumerate(lined)}

    def through(element: Element) -> Track:
        if line is not None and id(element) in position:
            start = position[id(element)]
            return lambda bunch: line.track(bunch.particles, ele_start=start, num_elements=1)
        if _is_all_kernel(element):
            body = Body(type(element), bytearray(stored_bytes(element)))  # type: ignore[arg-type]
            return lambda bunch: bunch.cross(body)  # which may write records into these bytes
        twin = private_copy(element, own_context(element.__class__).new_buffer(64))
        return lambda bunch: twin.track(bunch.particles)

    return [through(element) for element in elements]


def _is_stock(element: Element) -> bool:
    return isinstance(element, xt.BeamElement) and type(element).__module__.startswith("xtrack.")


def _is_all_kernel(element: Element) -> bool:
    """Whether its kernel and its own bytes are all there is to tracking it."""
    if not isinstance(element, xt.BeamElement) or element._XoStruct._has_refs:
        return False
    # What xfields adds to `track` serves only its collective modes.
    cls: Any = type(element)
    return cls.track is xt.BeamElement.track or cls.__module__.startswith("xfields.")
