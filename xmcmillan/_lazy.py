"""Public names that load on first use, because importing Xsuite takes seconds."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """A module's ``__getattr__``. A name that is its own home is a subpackage.

    The module also gets its ``__dir__``, without which nothing would list these names.
    """

    def __getattr__(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f".{homes[name]}", package)
        return module if homes[name] == name else getattr(module, name)

    vars(sys.modules[package])["__dir__"] = public_names(package)
    return __getattr__


def public_names(package: str) -> Callable[[], list[str]]:
    """A module's ``__dir__``, so that tab completion and `help` offer its ``__all__``."""

    def __dir__() -> list[str]:
        known = vars(sys.modules[package])
        return sorted({*known["__all__"], *(name for name in known if name.startswith("__"))})

    return __dir__
