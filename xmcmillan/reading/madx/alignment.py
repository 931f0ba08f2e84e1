"""Tilts and alignment errors."""

import numpy as np
import xtrack as xt
from scipy.spatial.transform import Rotation

from ..._xsuite.expressions import value_of
from .expressions import Value, is_zero, plus
from .node import Node, Part

_SHIFTS = {"dx": "shift_x", "dy": "shift_y", "ds": "shift_s"}
_TURNS = {"dphi": "rot_x_rad", "dtheta": "rot_y_rad", "dpsi": "rot_s_rad_no_frame"}
_UNTILTED = (xt.Drift, xt.Device, xt.NonLinearLens)  # MAD-X ignores their tilt


def misalignment(node: Node) -> dict[str, Value]:
    """dx, dy, ds, dphi, dtheta and dpsi: the assigned errors and the element's own."""
    errors = node.align_errors or {}
    # MAD-X applies an element's own offsets only where it is placed with `at`.
    placed = node.value("at", 1e20) < 1e20 and node.base_type != "translation"
    return {k: plus(errors.get(k, 0.0), node[k] if placed else 0.0) for k in _SHIFTS | _TURNS}


def aligned(parts: list[Part], node: Node) -> list[Part]:
    moves = {(_SHIFTS | _TURNS)[key]: value for key, value in misalignment(node).items()}
    moved = []
    for part in parts:
        moved.append(part)
        if part.kind.allow_rot_and_shift and part.kind is not xt.Marker:
            tilt = 0.0 if part.kind in _UNTILTED else node["tilt"]
            turned = moves | {"rot_s_rad": plus(tilt, part.fields.get("rot_s_rad", 0.0))}
            part.fields |= {key: value for key, value in turned.items() if not is_zero(value)}
            moved += _bent_exit(part, moves)
    return moved


def _bent_exit(part: Part, moves: dict[str, Value]) -> list[Part]:
    """xtrack moves a thin dipole as if it were straight, so that a rolled one gives no kick.

    These make up, to first order, for the turn of the frame between its entrance and its exit.
    """
    angle, tilt = (value_of(part.fields.get(key, 0.0)) for key in ("hxl", "rot_s_rad"))
    shift, turn = (np.array([value_of(moves[k]) for k in ks.values()]) for ks in (_SHIFTS, _TURNS))
    if not angle or not (shift.any() or turn.any()):
        return []
    bend = Rotation.from_rotvec(angle * np.array([-np.sin(tilt), np.cos(tilt), 0]))
    turn[0] *= -1  # dphi turns about -x
    shift, turn = shift - bend.apply(shift), turn - bend.apply(turn)
    frames = [
        (xt.Translation, ("shift_x", "shift_y", "shift_s"), shift, "_shift"),
        (xt.Rotation, ("rot_x_rad", "rot_y_rad", "rot_s_rad"), turn, "_turn"),
    ]
    return [
        Part(kind, dict(zip(keys, values, strict=True)), part.suffix + suffix)
        for kind, keys, values, suffix in frames
        if np.abs(values).max() > 1e-15
    ]
