"""Import one module right after another, without importing that other one ourselves."""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from .errors import UnknownXsuite


def import_after(trigger: str, follower: str) -> None:
    if trigger in sys.modules:
        _follow(follower)
    else:
        sys.meta_path.insert(0, _Watcher(trigger, follower))


def _follow(follower: str) -> None:
    with suppress(UnknownXsuite):  # xtrack itself must still import; our first use raises it again
        import_module(follower)


class _Watcher:
    """A finder that lets the usual ones find `trigger`, and adds a step to its loading."""

    def __init__(self, trigger: str, follower: str) -> None:
        self._trigger, self._follower, self._searching = trigger, follower, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._trigger or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                load(module)
                if module.__name__ == self._trigger and self in sys.meta_path:
                    sys.meta_path.remove(self)
                    _follow(self._follower)

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec
