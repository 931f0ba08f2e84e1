"""Spares the tests the time that Xsuite would spend on bookkeeping.

No number changes, as test_xsuite.py checks. Subprocesses, examples and docs run without these.
"""

import math
import pickle
from functools import cache, partial, wraps
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import xdeps.madxutils
import xobjects as xo
import xsuite.prebuild_kernels
import xtrack as xt
import xtrack.mad_parser.parse
from xobjects.context_cpu import BufferNumpy
from xobjects.hybrid_class import _FieldOfDressed
from xobjects.scalar import NumpyScalar

from xmcmillan._xsuite.copying import dumps

stock_load, stock_field, stock_scalar = xt.load, _FieldOfDressed.__get__, NumpyScalar._from_buffer


def install():
    for module in (xdeps.madxutils, xtrack.mad_parser.parse):  # a new grammar for every line
        module.Lark = partial(module.Lark, cache=True)
    for module in (xo.array, xo.context_cpu):  # np.prod of a shape, for every access to an array
        module.np = SimpleNamespace(**vars(np) | {"prod": math.prod})
    kernels = xsuite.prebuild_kernels
    kernels._read_kernel_metadata = cache(kernels._read_kernel_metadata)
    xt.load, _FieldOfDressed.__get__, NumpyScalar._from_buffer = load, field, scalar


@wraps(stock_load)
def load(*arguments, **options):
    """Parses the bundled and the public rings once. Each call still gives a ring of its own."""
    files = [] if options or len(arguments) != 1 else list(map(str, np.ravel(arguments[0])))
    fixed = ("lattices" in Path(f).parent.parts[-3:] and not f.endswith(".json") for f in files)
    if files and all(fixed):
        return pickle.loads(_parsed(*files))
    return stock_load(*arguments, **options)


@cache
def _parsed(*files):
    return dumps(stock_load(list(files)))


def field(self, container, owner=None):
    """Remembers where in its struct a flat array lies, which never changes."""
    if not self.isnplikearray or type(container._xobject._buffer) is not BufferNumpy:
        return stock_field(self, container, owner)
    struct = container._xobject
    places = vars(struct).setdefault("_places", {})
    if self.name not in places:
        array = getattr(struct, self.name)
        start = int(array._offset + array._data_offset - struct._offset)
        places[self.name] = array._itemtype._dtype, tuple(map(int, array._shape)), start
    dtype, shape, start = places[self.name]
    if len(shape) > 1:
        return stock_field(self, container, owner)
    view = np.frombuffer(struct._buffer.buffer, dtype, shape[0], struct._offset + start)
    limit = getattr(container, "_lim_arrays_name", None)
    return view[: getattr(container, limit)] if limit else view


def scalar(self, buffer, offset=0, container=None):
    if type(buffer) is not BufferNumpy:
        return stock_scalar(self, buffer, offset, container)
    return np.frombuffer(buffer.buffer, self._dtype, 1, offset)[0]
