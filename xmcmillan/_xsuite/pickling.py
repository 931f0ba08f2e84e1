"""Pickles that hold a line whole.

Xsuite's own drop every attribute that an element keeps in Python, such as a slice's parent, and
pickling a tracker empties its store of kernels.
"""

import io
from typing import Any

import cloudpickle
import xobjects as xo
import xtrack as xt

from . import private_names


@private_names()
def dumps(value: Any) -> bytes:
    """Like cloudpickle's, for plain `pickle.loads`. Lines arrive without their trackers."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, xt.Tracker):
            return type(None), ()
        if isinstance(value, xo.HybridClass):
            python = {
                k: v for k, v in vars(value).items() if not k.startswith(("_xobject", "_dressed"))
            }
            return _blank, (type(value),), (value.__getstate__(), python), None, None, _restore
        return super().reducer_override(value)


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def _restore(element: Any, state: tuple[Any, dict[str, Any]]) -> None:
    vars(element).update(state[1])
    element.__setstate__(state[0])
