"""An element's array fields in NumPy. xobjects takes 50 microseconds to find each one."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xobjects as xo

_views: WeakKeyDictionary[Any, tuple[Any, int, dict[str, np.ndarray]]] = WeakKeyDictionary()


def arrays_of(element: Any, fields: Sequence[str]) -> dict[str, np.ndarray]:
    """On a CPU they are the element's own memory; otherwise copies, for `write_back`."""
    held = element._xobject
    memory, offset, found = _views.get(element, (None, 0, {}))
    if memory is not held._buffer.buffer or offset != held._offset:  # a tracker moves elements
        to_numpy = held._buffer.context.nparray_from_context_array
        found = {name: to_numpy(getattr(element, name)) for name in fields}
        if isinstance(held._buffer.context, xo.ContextCpu):
            _views[element] = held._buffer.buffer, held._offset, found
    return found


def write_back(element: Any, arrays: Mapping[str, np.ndarray], fields: Sequence[str]) -> None:
    if not isinstance(element._xobject._buffer.context, xo.ContextCpu):
        for name in fields:
            getattr(element, name)[:] = element._arr2ctx(arrays[name])
