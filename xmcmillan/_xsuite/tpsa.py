"""Calls into madng_tpsa's library that its Python layer does not offer."""

import threading
from typing import Any

import cffi
from madng_tpsa import core_library

ffi = cffi.FFI()
ffi.cdef("""
    void mad_tpsa_getv(const void* t, int first, int n, double* values);
    void mad_tpsa_setv(void* t, int first, int n, const double* values);
""")
lib: Any = ffi.dlopen(core_library())

# The library works in scratch space that belongs to the descriptor, and cffi releases the GIL.
LOCK = threading.RLock()
