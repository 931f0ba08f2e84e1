"""A line's deferred expressions, as xdeps holds them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import xtrack as xt
from xdeps import refs
from xdeps.refs import is_ref
from xdeps.tasks import ExprTask

from . import private_names

Node = tuple[str, str]  # a container and a name in it
VARIABLE, ELEMENT, PARTICLE = "vars", "element_refs", "particles"


class Assignment(NamedTuple):
    """target.field = an expression of the sources"""

    target: Node
    field: str | None  # None for a variable
    sources: frozenset[Node]
    task: Any


@private_names()
def assignments(line: xt.Line) -> list[Assignment]:
    found = []
    for task in line.ref_manager.tasks.values():
        sources = frozenset(map(node_of, task.dependencies))
        for target in [task.taskid] if isinstance(task, ExprTask) else task.targets:
            container, name, field, *_ = *_path(target), None, None
            found.append(Assignment((container, name), field, sources, task))
    return found


def has_other_tasks(line: xt.Line) -> bool:
    """Whether its knobs also run Python functions, and not only expressions."""
    return not all(isinstance(task, ExprTask) for task in line.ref_manager.tasks.values())


def _path(ref: Any) -> list[Any]:
    """From the container down: ["element_refs", "qf", "knl", 1]."""
    path = [ref._key]
    while isinstance(ref := ref._owner, refs.MutableRef):
        path.append(ref._key)
    return path[::-1]


def node_of(ref: Any) -> Node:
    container, name, *_ = *_path(ref), ""
    return container, name


@private_names()
def fields_read(assignment: Assignment) -> dict[str, Node]:
    """The numbers in its expression that belong to an element or a particle, by their text."""
    read = ((ref, node_of(ref)) for ref in assignment.task.dependencies)
    return {
        str(ref): node
        for ref, node in read
        if node[0] in (ELEMENT, PARTICLE) and isinstance(ref._get_value(), Real)
    }


def field_called(line: xt.Line, text: str) -> Any:
    """The reference that has this text. xdeps reads its own files in the same way."""
    return eval(text, {}, line.ref_manager.containers)


@private_names()
def operation_of(expression: Any) -> tuple[str, tuple[Any, ...]] | None:
    """An operator or a stock function, by name, and its operands. Any other operation is "?".

    None for a number, a variable or a field.
    """
    if isinstance(expression, refs.BinOpExpr):
        return expression._op_str, (expression._lhs, expression._rhs)
    if isinstance(expression, refs.UnaryOpExpr):
        return expression._op_str, (0.0, expression._arg)
    if isinstance(expression, refs.BuiltinRef):
        return "?", (expression._arg,)
    if isinstance(expression, refs.CallRef):
        function = expression._func
        is_stock = is_ref(function) and (path := _path(function))[0] == "f"
        is_stock = is_stock and path[1] not in function._owner._get_value()._funcs
        operands = (*expression._args, *(value for _, value in expression._kwargs))
        return path[1] if is_stock else "?", operands
    return None


def value_of(given: Any) -> Any:
    """The present value of an expression; anything else as it is."""
    if not is_ref(given):
        return given
    with private_names():
        return given._get_value()


def is_settable(given: Any) -> bool:
    """Whether it is a variable or a field."""
    return isinstance(given, refs.MutableRef)


@private_names()
def expression_of(ref: Any) -> Any:
    """None for a plain number."""
    return ref._expr


@private_names()
def field_of(line: xt.Line, element: str, field: str) -> Any:
    """Its expression, or else its value."""
    ref = getattr(line._xdeps_eref[element], field)
    return ref._get_value() if ref._expr is None else ref._expr


@private_names()
def drive(line: xt.Line, element: str, field: str, expression: Any) -> None:
    setattr(line._xdeps_eref[element], field, expression)


@contextmanager
def holding(line: xt.Line, values: Mapping[str, float]) -> Iterator[None]:
    """Set variables, and afterwards give them back their values or expressions."""
    before = {name: expression_of(line.vars[name]) for name in values}
    before = {name: line[name] if given is None else given for name, given in before.items()}
    try:
        for name, value in values.items():
            line.vars[name] = value
        yield
    finally:
        for name, given in before.items():
            line.vars[name] = given
