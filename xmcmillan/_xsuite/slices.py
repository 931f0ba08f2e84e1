"""Slices of magnets, and what a thick element of ours needs to be sliced and to radiate."""

from pathlib import Path
from typing import Any

import xobjects as xo
import xtrack as xt

from . import private_names
from .lines import is_slice

RADIATION_HEADER = Path(__file__).with_name("radiation.h")
with private_names():
    RADIATION_CLASSES = [*xt.UniformSolenoid._depends_on, xt.UniformSolenoid._internal_record_class]
    ThickSlice: Any = xt.beam_elements.slice_elements_thick._ThickSliceElementBase
    _SLICE_FIELDS = xt.beam_elements.slice_base.COMMON_SLICE_XO_FIELDS
    _FROM_PARENT = xt.beam_elements.slice_base.ID_RADIATION_FROM_PARENT


def fields_of_slice(whole: type) -> dict[str, Any]:
    return {"_parent": xo.Ref(whole), **_SLICE_FIELDS}


def parts_in_c(name: str) -> tuple[str, str, str]:
    """For a slice `el`: the prefix of its parent's fields, its weight and its radiation flag."""
    own, parents = (f"{name}Data_get_{owner}radiation_flag(el)" for owner in ("", "_parent_"))
    return "_parent_", f"{name}Data_get_weight(el)", f"{own} == {_FROM_PARENT} ? {parents} : {own}"


def slice_into(whole: Any, piece: Any) -> None:
    """Thin slicing has no kicks to make: the stretches between them carry the field."""
    whole._thick_slice_class = whole._drift_slice_class = piece
    whole._thin_slice_class = None
    piece.__getstate__, piece.__setstate__ = _state_with_parent, _restore_with_parent


def _state_with_parent(piece: Any) -> tuple[Any, str]:
    """xtrack's own slices forget their parent in a pickle."""
    return xt.BeamElement.__getstate__(piece), piece.parent_name


def _restore_with_parent(piece: Any, state: tuple[Any, str]) -> None:
    xt.BeamElement.__setstate__(piece, state[0])
    piece.parent_name = state[1]


@private_names()
def add_slice(line: xt.Line, name: str, parent_name: str, start: float, end: float) -> None:
    """To the environment: the parent's stretch between these distances [m] from its entrance."""
    parent = line._element_dict[parent_name]
    weight = (end - start) / parent.length
    piece = parent._thick_slice_class(
        _parent=parent, _buffer=parent._buffer, weight=weight, slice_offset=start
    )
    piece.parent_name, parent._movable = parent_name, True
    line._element_dict[name] = piece


@private_names()
def thicken_slices(line: xt.Line) -> None:
    """Let the drifts between a magnet's thin kicks carry its field, under the same names."""
    known = line._element_dict
    for name in set(line.element_names):
        piece = known[name]
        kind = type(piece).__name__
        if not is_slice(piece) or kind.endswith(("Entry", "Exit")) or kind == "DriftSlice":
            continue
        parent = known[piece.parent_name]
        if kind.startswith("ThinSlice"):
            known[name] = xt.Marker()
        elif kind.startswith("DriftSlice"):
            known[name] = parent._thick_slice_class(
                _parent=parent,
                _buffer=parent._buffer,
                weight=piece.weight,
                slice_offset=piece.slice_offset,
            )
            known[name].parent_name = piece.parent_name
