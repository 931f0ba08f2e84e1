"""The one copier, which is a pickler.

`line.copy()` cuts an element's nested objects loose, such as the profile of xfields' space charge,
and shares the line's settings with the original. Xsuite's own pickles drop every attribute that an
element keeps in Python, such as a slice's parent, and pickling a tracker empties its kernels.
"""

import copyreg
import io
import pickle
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import CellType, FunctionType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import xobjects as xo
import xtrack as xt
from xdeps.refs import BuiltinRef

from . import private_names
from .expressions import Assignment
from .lines import OwnContext, own_context, unviewed
from .references import References, inputs_of, is_users

T = TypeVar("T")


@private_names()
def copy_line(line: xt.Line, context: Any = None, of: xt.Line | None = None) -> xt.Line:
    """All of it but its tracker, laid out and open to edits, on `context` or else our own.

    What refers to the line `of` refers to the copy instead.
    """
    stand_ins = {} if of is None else {id(of): line, id(of.env): line.env}
    references = References(line) if of is None else References(of, line)
    copy = deep_copy(line, context, stand_ins, references)
    known = copy._element_dict
    known.update({name: unviewed(element) for name, element in known.items()})
    if copy.mode == "compose":
        if not isinstance(copy.element_names, tuple):  # which a tracker has laid out
            copy._full_elements_from_composer()
        copy._mode, copy.composer = "normal", None
    for each in (copy, *copy.env.lines.values()):
        copy.env._lines_weakrefs.add(each)
        if isinstance(each.element_names, tuple):
            each._element_names = list(each.element_names)
    return copy


@private_names()
def copy_part(
    line: xt.Line, names: Sequence[str], elements: Collection[str], wiring: Iterable[Assignment]
) -> xt.Line:
    """A line of these `names` with these of the `elements` and expressions, and every variable."""
    data = line.env._var_management["data"]
    values = {"var_values": dict(data["var_values"])}
    tasks = [(str(each.task.taskid), str(each.task.expr)) for each in wiring]
    env = xt.Environment(
        element_dict={name: e for name, e in line._element_dict.items() if name in elements},
        _var_management_dct={"_var_management_data": values, "_var_manager": tasks},
        particles=line.env._particles,
    )
    env._var_management["data"]["functions"].update(data["functions"])
    part = xt.Line(env=env, element_names=list(names))
    part._particle_ref, part._extra_config = line._particle_ref, line._extra_config
    part.config.clear()
    part.config.update(line.config)
    return copy_line(part, of=line)


@private_names()
def deep_copy(
    value: T,
    context: Any = None,
    stand_ins: Mapping[int, Any] | None = None,
    references: References | None = None,
) -> T:
    """What cannot be copied, such as an open file, is shared.

    So are classes and functions, unless they lead into the line of these `references`.
    """
    file = io.BytesIO()
    copier = _Copier(file, context or own_context(), stand_ins or {}, references)
    copier.dump(value)
    file.seek(0)
    return _Reader(file, copier.shared).load()


@private_names()
def dumps(value: Any) -> bytes:
    """For plain `pickle.loads` in another process. Lines arrive without their trackers."""
    file = io.BytesIO()
    _Sender(file).dump(value)
    return file.getvalue()


def _whole(value: Any) -> Any:
    """How to pickle those of Xsuite's objects that would lose something, or fail."""
    kind = type(value)  # a View claims the class of what it shows
    if kind is xt.view.View:
        return kind, (unviewed(value), object.__getattribute__(value, "_ref"), None)
    if issubclass(kind, xo.HybridClass):
        python = {name: held for name, held in vars(value).items() if name != "_xobject"}
        state = value._xobject._buffer, value._xobject._offset, python
        return object.__new__, (kind,), state, None, None, _restore
    if issubclass(kind, xt.Tracker):
        return type(None), ()
    if kind is BuiltinRef:
        return kind, (value._arg, value._op, value._params)
    if kind.__module__ == "xcoll.line_tools":  # views of a line, which it makes anew
        return type(None), ()
    return NotImplemented


def _restore(element: Any, state: tuple[Any, int, dict[str, Any]]) -> None:
    buffer, offset, python = state
    vars(element).update(python, _xobject=element._XoStruct._from_buffer(buffer, offset))


class _Sender(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        found = _whole(value)
        return super().reducer_override(value) if found is NotImplemented else found


class _Copier(pickle.Pickler):
    def __init__(
        self, file: io.BytesIO, context: Any, stand_ins: Mapping[int, Any], line: References | None
    ) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._context, self._stand_ins, self._line = context, stand_ins, line
        self.shared, self._buffers, self._contexts = list[Any](), dict[int, Any](), set[int]()

    def _share(self, value: Any) -> Any:
        self.shared.append(value)
        return _shared, (len(self.shared) - 1,)

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if issubclass(kind, type | FunctionType):
            return self._code(value)
        if id(value) in self._stand_ins:
            return _itself, (self._stand_ins[id(value)],)
        if issubclass(kind, xo.context.XBuffer):
            return self._share(self._buffer(value))
        if issubclass(kind, xo.context.XContext):
            return self._share(self._context)
        if kind is xo.context_cpu.KernelCpu:
            return self._share(value)
        if kind is np.ndarray and self._line and (place := self._line.place_of(value)):
            # A tracker's data would make the buffer grow, and so move away from under the view.
            if (buffer := self._buffer(place[0])).capacity == place[0].capacity:
                buffer.grow(2 * buffer.capacity + 2**20)
            view = np.ndarray(value.shape, value.dtype, buffer.buffer, place[1], value.strides)
            return self._share(view)
        if (found := _whole(value)) is not NotImplemented or kind in copyreg.dispatch_table:
            return found
        try:
            return value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except (AttributeError, TypeError, pickle.PicklingError):
            return self._share(value)

    def _buffer(self, old: Any) -> Any:
        if id(old.context) not in self._contexts:
            self._contexts.add(id(old.context))
            _lend_kernels(old.context, self._context)
        if id(old) not in self._buffers:
            self._buffers[id(old)] = _copied_buffer(old, self._context)
        return self._buffers[id(old)]

    def _code(self, code: Any) -> Any:
        """A class or function that leads into the line gets a twin that leads into the copy."""
        if self._line and is_users(code):
            inputs = inputs_of(code).items()
            moved = {key: value for key, value in inputs if self._line.reached_from([value])}
            if moved:
                return *self._share(_twin(code, moved.keys())), moved, None, None, _rebind
        return NotImplemented if _has_name(code) else self._share(code)


def _twin(code: Any, moved: Collection[Any]) -> Any:
    if isinstance(code, type):  # past the metaclass, which would make a new kind of element
        return type.__new__(type(code), code.__name__, (code,), {"__module__": code.__module__})
    cells = [CellType() if n in moved else cell for n, cell in enumerate(code.__closure__ or ())]
    twin = FunctionType(code.__code__, {**code.__globals__}, None, code.__defaults__, (*cells,))
    twin.__kwdefaults__ = code.__kwdefaults__
    return twin


def _rebind(twin: Any, moved: dict[Any, Any]) -> None:
    for key, value in moved.items():
        if isinstance(twin, type) or isinstance(key, tuple):
            setattr(twin, key if isinstance(key, str) else key[0], value)
        elif isinstance(key, int):
            twin.__closure__[key].cell_contents = value
        else:
            twin.__globals__[key] = value


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self._shared.__getitem__
        return super().find_class(module, name)


def _shared(number: int) -> Any:
    raise pickle.UnpicklingError("Only the reader of the same copy knows this object.")


def _itself(value: T) -> T:
    return value


def _has_name(value: Any) -> bool:
    return getattr(sys.modules.get(value.__module__), value.__qualname__, None) is value


def _lend_kernels(source: Any, target: Any) -> None:
    """Some elements load theirs into the context only when they are made, as a mesh does."""
    if source is target or not (isinstance(source, xo.ContextCpu) and type(target) is OwnContext):
        return
    for name, kernel in source.kernels.items():
        # Those that track load themselves, and we call the serial ones directly.
        is_stock = hasattr(xt, str(name).partition("_")[0])
        if not (is_stock or (source.openmp_enabled and "_track_particles" in name)):
            target.kernels[name] = kernel


def _copied_buffer(old: Any, context: Any) -> Any:
    """With everything at its old offset, so that objects within others stay there."""
    new = context.new_buffer(old.capacity)
    on_cpu = isinstance(old.buffer, np.ndarray)
    new.update_from_buffer(0, old.buffer if on_cpu else old.to_bytearray(0, old.capacity))
    new.chunks = [xo.context.Chunk(chunk.start, chunk.end) for chunk in old.chunks]
    return new
