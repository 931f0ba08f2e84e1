"""Names and elements in an environment."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xobjects as xo
import xtrack as xt

from . import private_names


@contextmanager
def names_apart(env: xt.Environment) -> Iterator[None]:
    """Let a variable, an element and a line share a name, as they may in MAD-X."""
    with private_names():
        before, env._enable_name_clash_check = env._enable_name_clash_check, False
    try:
        yield
    finally:
        env._enable_name_clash_check = before


@contextmanager
def all_or_nothing(line: xt.Line) -> Iterator[None]:
    """For an edit that adds to the user's line: if it raises, the additions are taken back."""
    with private_names():
        env, tasks = line.env, line.ref_manager.tasks
        stores = [env._element_dict, env._var_management["data"]["var_values"], env._drift_cache]
        stores += [vars(each) for each in (line, line.tracker) if each is not None]
        counter, wired = env._drift_counter, set(tasks)
    names, held = list(line.element_names), [dict(store) for store in stores]
    try:
        yield
    except BaseException:
        for target in set(tasks) - wired:
            line.ref_manager.unregister(target)
        for now, before in zip(stores, held, strict=True):
            now.clear()
            now.update(before)
        line._element_names, env._drift_counter = type(line.element_names)(names), counter
        raise


@private_names()
def named_line(env: xt.Environment, name: str, element_names: list[str]) -> xt.Line:
    """`env.new_line` would lay the elements out anew, which is slow and needless."""
    line = env.lines[name] = xt.Line(env=env, element_names=element_names)
    line._name = name
    return line


def shared_buffer() -> dict[str, Any]:
    """The keyword that puts new elements together, where a tracker would have to move them."""
    return {"_buffer": xo.context_default.new_buffer()}
