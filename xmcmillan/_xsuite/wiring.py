"""Which variables drive which elements, and new lines that keep part of that wiring."""

import copy
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from . import private_names
from .lines import Element, own_context

Node = tuple[str, str]  # a container and a name in it
VARIABLE, ELEMENT = "vars", "element_refs"
_ABRUPT = re.compile(r"\bf\[|\bf\.(?!sqrt|a?sin|a?cos|tan)|\b(abs|round|floor|ceil)\(|[%<>]|//")


def _node(ref: Any) -> Node:
    while is_ref(getattr(ref._owner, "_owner", None)):
        ref = ref._owner
    return (str(ref._owner), ref._key) if is_ref(ref._owner) else ("", "")


class Wiring:
    @private_names()
    def __init__(self, line: xt.Line) -> None:
        self._line, self._sources = line, dict[Node, set[Node]]()
        self._tasks = [(_node(task.taskid), task) for task in line.ref_manager.tasks.values()]
        for target, task in self._tasks:
            self._sources.setdefault(target, set()).update(map(_node, task.dependencies))

    def upstream(self, nodes: Iterable[Node], stop: Collection[Node] = ()) -> set[Node]:
        """These and all that they depend on, but for what reaches them only through `stop`."""
        found, pending = set[Node](), list(nodes)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += () if node in stop else self._sources.get(node, ())
        return found

    @private_names()
    def behind(self, name: str) -> list[Node]:
        """An element, and those that it is a replica or a slice of."""
        parent = getattr(self._line._element_dict[name], "parent_name", None)
        return [(ELEMENT, name), *(self.behind(parent) if parent else ())]

    def variables_behind(self, names: Iterable[str], stop: Collection[str] = ()) -> set[str]:
        """Those that drive these elements, not counting what acts only through `stop`."""
        elements = (node for name in names for node in self.behind(name))
        nodes = self.upstream(elements, {(VARIABLE, name) for name in stop})
        return {name for container, name in nodes if container == VARIABLE}

    def elements_behind(self, name: str) -> set[str]:
        """This element, and every other from which it takes something."""
        return {n for container, n in self.upstream(self.behind(name)) if container == ELEMENT}

    def abrupt_in(self, knobs: Collection[str], names: Iterable[str]) -> set[str]:
        """Those elements that the knobs reach through a function which may have narrow features."""
        live = {(VARIABLE, knob) for knob in knobs}
        abrupt = {
            target
            for target, task in (self._tasks if live else ())
            if _ABRUPT.search(str(task.expr))
            and live & self.upstream(map(_node, task.dependencies))
        } - live
        return {
            n for n in (names if abrupt else ()) if abrupt & self.upstream(self.behind(n), live)
        }

    def variables_reading(self, name: str) -> list[str]:
        """Those in whose own expression this one stands."""
        return [n for (c, n), of in self._sources.items() if c == VARIABLE and (c, name) in of]

    @private_names()
    def copy_of(self, names: Sequence[str], new: Mapping[str, Element] | None = None) -> xt.Line:
        """A line on the CPU with these elements, and every variable."""
        line, new = self._line, dict(new or {})
        wanted = [
            node for name in dict.fromkeys(names) if name not in new for node in self.behind(name)
        ]
        wanted += [node for node in self._sources if node[0] != ELEMENT]
        if line.energy_program is not None:
            wanted.append((ELEMENT, "energy_program"))
        needed, buffer = self.upstream(wanted), own_context().new_buffer(2**16)
        elements = {
            name: _copied(element, buffer)
            for name, element in line._element_dict.items()
            if (ELEMENT, name) in needed
        }
        data = line.env._var_management["data"]
        saved = {"var_values": dict(data["var_values"]), "functions": data["functions"].to_dict()}
        tasks = [(str(task.taskid), str(task.expr)) for node, task in self._tasks if node in needed]
        wired = {"_var_management_data": saved, "_var_manager": tasks}
        env = xt.Environment(element_dict=elements | new, _var_management_dct=wired)
        env._particles.update({name: p.copy() for name, p in line.env._particles.items()})
        out = xt.Line(env=env, element_names=list(names))
        out._particle_ref = (
            line._particle_ref
            if isinstance(line._particle_ref, str)
            else line.particle_ref.copy(_context=own_context())
        )
        out.config.clear()
        out.config.update(line.config)
        out._extra_config.update({key: copy.copy(v) for key, v in line._extra_config.items()})
        if out.energy_program is not None:
            out.energy_program.line = out
        return out


def is_collective(element: Element) -> bool:
    return bool(getattr(element, "iscollective", True))


def _copied(element: Element, buffer: Any) -> Element:
    if type(element) is xt.view.View:
        element = element._get_viewed_object()
    if isinstance(element, xt.Replica | xt.EnergyProgram):
        return element.copy(_context=None, _buffer=None)
    if not isinstance(element, xt.BeamElement):
        return copy.deepcopy(element)
    return (
        element.copy(_context=own_context())
        if is_collective(element)
        else element.copy(_buffer=buffer)
    )


@private_names()
def has_spin(line: xt.Line) -> bool:
    return bool(line._spin_model)


@private_names()
def expression_of(line: xt.Line, variable: str) -> Any:
    """None for a plain number."""
    return line.vars[variable]._expr


@private_names()
def drive(line: xt.Line, element: str, field: str, expression: Any) -> None:
    setattr(line._xdeps_eref[element], field, expression)


@contextmanager
def holding(line: xt.Line, values: Mapping[str, float]) -> Iterator[None]:
    """Set variables, and afterwards give them back their values or expressions."""
    before = {name: expression_of(line, name) for name in values}
    before = {name: line[name] if given is None else given for name, given in before.items()}
    try:
        for name, value in values.items():
            line.vars[name] = value
        yield
    finally:
        for name, given in before.items():
            line.vars[name] = given
