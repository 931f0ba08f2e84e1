"""Slices of magnets."""

import xtrack as xt

from . import private_names
from .lines import is_slice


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
