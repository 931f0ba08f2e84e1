"""Expressions and names in an environment."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xobjects as xo
import xtrack as xt
from xdeps.refs import is_ref

from . import private_names


def value_of(given: Any) -> Any:
    """The present value of an expression; anything else as it is."""
    if not is_ref(given):
        return given
    with private_names():
        return given._get_value()


@contextmanager
def names_apart(env: xt.Environment) -> Iterator[None]:
    """Let a variable, an element and a line share a name, as they may in MAD-X."""
    with private_names():
        before, env._enable_name_clash_check = env._enable_name_clash_check, False
    try:
        yield
    finally:
        env._enable_name_clash_check = before


@private_names()
def elements_driven(line: xt.Line, fields: tuple[str, ...]) -> set[str]:
    """The names of the elements in which a knob sets one of these fields, or an entry of one."""
    names = set()
    for target in line.ref_manager.tasks:
        path = []
        while is_ref(target) and is_ref(getattr(target, "_owner", None)):
            path.append(target._key)
            target = target._owner
        if len(path) > 1 and path[-2] in fields and path[-1] in line._element_dict:
            names.add(path[-1])
    return names


@private_names()
def named_line(env: xt.Environment, name: str, element_names: list[str]) -> xt.Line:
    """`env.new_line` would lay the elements out anew, which is slow and needless."""
    line = env.lines[name] = xt.Line(env=env, element_names=element_names)
    line._name = name
    return line


def shared_buffer() -> dict[str, Any]:
    """The keyword that puts new elements together, where a tracker would have to move them."""
    return {"_buffer": xo.context_default.new_buffer()}
