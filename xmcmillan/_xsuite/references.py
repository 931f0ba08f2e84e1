"""What a user's own Python objects refer to within a line.

An element may hold a magnet, a view of one or of its array, or the line itself: as an attribute, in
a closure, or as a global of one of its methods. A copy must follow all of these.
"""

import sys
from collections.abc import Iterable, Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xtrack as xt
from xdeps.refs import is_ref

from . import private_names
from .lines import known_elements, unviewed

WHOLE_LINE = ""  # stands among the names of elements for the line, its environment or a variable
_LIBRARIES = {"numpy", "scipy", "matplotlib", "pandas", "cffi", "lark", *sys.stdlib_module_names}
_LIBRARIES |= {"xtrack", "xobjects", "xdeps", "xpart", "xfields", "xcoll", "xmcmillan"}
_DEPTH, _MOST_ITEMS = 8, 1000  # of the search, and of a container that is more than data


def is_users(code: Any) -> bool:
    """Whether this class or function is."""
    return str(code.__module__).partition(".")[0] not in _LIBRARIES


def global_names(code: CodeType) -> list[str]:
    inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in global_names(c))
    return [*code.co_names, *inner]


def inputs_of(code: Any) -> dict[Any, Any]:
    """A class's methods; or a function's globals by name, cells by number, and its defaults."""
    if isinstance(code, type):
        members = (
            item for base in code.__mro__[::-1] if is_users(base) for item in vars(base).items()
        )
        return {
            name: value
            for name, value in members
            if not name.startswith("__") or name == "__call__"
        }
    found: dict[Any, Any] = {("__defaults__",): code.__defaults__}
    found |= {n: code.__globals__[n] for n in global_names(code.__code__) if n in code.__globals__}
    for number, cell in enumerate(code.__closure__ or ()):
        if code.__code__.co_freevars[number] != "__class__":  # which `super()` needs as it is
            try:
                found[number] = cell.cell_contents
            except ValueError:  # not yet bound
                continue
    return found


class References:
    """The ways into one line."""

    @private_names()
    def __init__(self, *lines: xt.Line) -> None:
        self._elements = {name: unviewed(e) for name, e in known_elements(lines[0]).items()}
        self._names = {id(element): name for name, element in self._elements.items()}
        self._names |= {id(part): WHOLE_LINE for line in lines for part in (line, line.env)}
        self._managers = {id(line.ref_manager) for line in lines}
        held = (e._xobject._buffer for e in self._elements.values() if hasattr(e, "_xobject"))
        self._buffers = {id(buffer.buffer): buffer for buffer in held}

    def place_of(self, array: np.ndarray) -> tuple[Any, int] | None:
        """The buffer that this array is a view of, and the offset, if it is the line's."""
        root: Any = array
        while (base := root.obj if isinstance(root, memoryview) else root.base) is not None:
            if not isinstance(root := base, np.ndarray | memoryview):
                return None
        buffer = self._buffers.get(id(root)) if root is not array else None
        return buffer and (buffer, array.ctypes.data - root.ctypes.data)

    def reached_from(self, values: Iterable[Any]) -> set[str]:
        """The names of the elements that these lead to, and perhaps `WHOLE_LINE`."""
        found, seen, level = set[str](), dict[int, Any](), list(values)
        for _ in range(_DEPTH):
            level = [seen.setdefault(id(v), v) for v in map(unviewed, level) if id(v) not in seen]
            names = [*map(self._name_of, level)]
            found.update(name for name in names if name is not None)
            others = (value for value, name in zip(level, names, strict=True) if name is None)
            level = [part for value in others for part in parts_of(value)]
        return found

    @private_names()
    def _name_of(self, value: Any) -> str | None:
        if is_ref(value):
            return WHOLE_LINE if id(value._manager) in self._managers else None
        if type(value) is xt.MultiSetter:  # which knows its elements only by their offsets
            return WHOLE_LINE
        if type(value) is np.ndarray and (place := self.place_of(value)):
            for name, element in self._elements.items():
                struct = getattr(element, "_xobject", None)
                if struct is not None and struct._buffer is place[0]:  # noqa: SIM102
                    if 0 <= place[1] - struct._offset < struct._size:
                        return name
        return self._names.get(id(value))


def parts_of(value: Any) -> Iterator[Any]:
    kind = type(value)
    if issubclass(kind, type | FunctionType):
        yield from inputs_of(value).values() if is_users(value) else ()
    elif kind is MethodType:
        yield from (value.__self__, value.__func__)
    elif kind is partial:
        yield from (value.func, value.args, value.keywords)
    elif issubclass(kind, dict | list | tuple | set):
        if len(value) <= _MOST_ITEMS:
            yield from value.values() if isinstance(value, dict) else value
    elif not (is_ref(value) or issubclass(kind, ModuleType | xt.Line | xt.Environment)):
        yield kind
        yield from getattr(value, "__dict__", {}).values()
