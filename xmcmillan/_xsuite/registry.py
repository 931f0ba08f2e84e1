"""Makes xtrack know our element classes. It has no public registry."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import xtrack as xt

from . import private_names
from .lines import is_slice

_STRENGTHS = ("k1l", "k2l", "k3l")


@private_names()
def register(classes: tuple[type, ...]) -> None:
    """For `xt.load`, `env.new`, cloning, and the strength columns of tables."""
    xt.line.element_classes += classes
    xt.line._ALLOWED_ELEMENT_TYPES_IN_NEW.extend(classes)
    xt.line._ALLOWED_ELEMENT_TYPES_DICT.update({cls.__name__: cls for cls in classes})
    xt.Line._get_attr_cache = _with_our_strengths(xt.Line._get_attr_cache, classes)


def hide_field(cls: Any, name: str) -> None:
    """From a line's tables, and so from what xtrack does to every element with such a field."""
    cls._line_attr_skip_fields = (name,)


def _with_our_strengths(original: Callable[..., Any], classes: tuple[type, ...]) -> Any:
    @wraps(original)
    def _get_attr_cache(line: xt.Line) -> Any:
        attr = original(line)
        known = line._element_dict
        placed = (e.resolve(known) if isinstance(e, xt.Replica) else e for e in line._elements)
        ours = {i: e for i, e in enumerate(placed) if isinstance(e, classes)}
        for name in _STRENGTHS if ours else ():
            attr.derived_fields[name] = _Column(attr.derived_fields[name], name, ours)
        return attr

    return _get_attr_cache


class _Column:
    def __init__(self, stock: Callable[[Any], np.ndarray], name: str, ours: dict[int, Any]) -> None:
        self._stock, self._name, self._ours = stock, name, ours

    def __call__(self, attr: Any) -> np.ndarray:
        column = self._stock(attr).copy()
        for i, element in self._ours.items():
            whole, share = (element._parent, element.weight) if is_slice(element) else (element, 1)
            if hasattr(whole, "thin_twin") and attr.line._particle_ref is not None:
                whole = whole.thin_twin(attr.line)  # its strength depends on the beam
            column[i] = share * getattr(whole, self._name, 0.0)
        return column
