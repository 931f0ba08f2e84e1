"""Power series through xtrack's kernels, one element at a time.

The kernels are called directly, on the user's own elements, which they only read. That needs no
tracker and no copy of the line, and allows a descriptor of our own choosing.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

from ..errors import PhysicsError
from . import private_names
from .lines import Element, own_context

_NO_RECORDS = np.zeros(64, np.int8)
# The power-series kernel accepts these, but leaves out the RF classes' transverse kick without a
# word, and can test the aperture on the orbit only.
_NOT_SERIES = {
    xt.RFMultipole,
    xt.CrabCavity,
    xt.ThickSliceCrabCavity,
    xt.ThinSliceCrabCavity,
    xt.LimitRectEllipse,
}


@cache
@private_names()
def series_classes() -> frozenset[type]:
    """The classes that xtrack's prebuilt power-series kernel tracks correctly."""
    from xtrack.prebuilt_kernel_definitions import TPSA_SUPPORTED_ELEMENTS
    from xtrack.tracker_data import _expand_element_classes_with_slice_classes

    structs = _expand_element_classes_with_slice_classes(TPSA_SUPPORTED_ELEMENTS)
    return frozenset(struct._DressingClass for struct in structs) - _NOT_SERIES


def tracks_series(element: Element) -> bool:
    return type(element) in series_classes() or getattr(element, "_tracks_series", False)


class SeriesParticle:
    """A particle whose coordinates are series. `ParticlesTpsa` itself insists on six variables."""

    @private_names()
    def __init__(self, reference: dict[str, float], descriptor: Any) -> None:
        self._particle = particle = _copy_of_template(tuple(reference.items()))
        particle.coords = [descriptor.constant(particle._ref(name)) for name in xt.tpsa.COORDS]
        particle._local_series = {
            name: descriptor.constant(series.const_part)
            for name, series in particle._local_series.items()
        }
        particle._xobject = struct = particle._build_xobject()
        self.coordinates = particle.coords[:4]  # x, px, y, py; kernels overwrite them in place
        self.address = _address(struct)
        offset = struct._offset + type(struct).state.offset
        self.state = memoryview(struct._buffer.buffer[offset : offset + 8]).cast("B").cast("q")


@lru_cache(maxsize=16)
def _template(reference: tuple[tuple[str, float], ...]) -> xt.ParticlesTpsa:
    return xt.ParticlesTpsa(order=1, _context=own_context(), **dict(reference))


def _copy_of_template(reference: tuple[tuple[str, float], ...]) -> xt.ParticlesTpsa:
    particle = object.__new__(xt.ParticlesTpsa)
    particle.__dict__.update(_template(reference).__dict__)
    return particle


def _address(struct: Any) -> int:
    return struct._buffer.buffer.ctypes.data + struct._offset


@cache
def _kernel(cls: Any) -> Any:
    bare = object.__new__(cls)
    bare.__dict__["_xobject"] = xt.Marker(_context=own_context())._xobject  # only for its context
    bare.compile_tpsa_kernels()
    return own_context().kernels[cls._track_kernel_name_tpsa]


class SeriesElement:
    """An element as the series kernel sees it."""

    __slots__ = ("_element", "_parent", "_pointer")

    def __init__(self, element: Element, parent: Element, linked: bool) -> None:
        """`linked` says that a slice already points at its parent, as it does in a tracker."""
        whole = parent or element
        if getattr(whole, "_tpsa_descriptor", None) is not None:
            raise PhysicsError(
                "A knob of the line is a power series. Set it to a number, and call "
                "line.disable_tpsa_elements()."
            )
        on_cpu = isinstance(whole._xobject._buffer.context, xo.ContextCpu)
        if isinstance(whole, xt.Cavity) or not on_cpu or (parent is not None and not linked):
            buffer = own_context().new_buffer(4096)
            whole = whole.copy(_buffer=buffer)
            if isinstance(whole, xt.Cavity):  # these kernels have no flag to switch the RF off
                whole.voltage = whole.harmonic = 0
            if parent is None:
                element = whole
            else:
                element, parent = element.copy(_buffer=buffer), whole
                element._parent = parent
        self._element, self._parent, self._pointer = element, parent, None

    def caller(
        self, particle: SeriesParticle, shared: dict[type, Any]
    ) -> tuple[Callable[..., None], tuple[Any, ...]]:
        """The kernel, and the arguments with which it takes this particle across."""
        cls: Any = type(self._element)
        if cls not in shared:
            kernel = _kernel(cls)
            cast, name = kernel.ffi_interface.cast, kernel.description.args[0].atype._c_type
            rest = (
                cast("TpsaParticleData", particle.address),
                0,
                cast("int8_t*", _NO_RECORDS.ctypes.data),
            )
            shared[cls] = kernel.function, cast, kernel.ffi_interface.typeof(name), rest
        function, cast, struct, rest = shared[cls]
        if self._pointer is None:
            self._pointer = cast(struct, _address(self._element._xobject))
        return function, (self._pointer, *rest)

    def content(self) -> tuple[Any, ...]:
        """Everything that decides its map, so that equal contents are one and the same map."""
        element, struct = self._element, (self._parent or self._element)._xobject
        stored = struct._buffer.buffer[struct._offset : struct._offset + struct._size].tobytes()
        if self._parent is None:
            return type(element), stored
        return type(element), stored, element.weight, element.slice_offset
