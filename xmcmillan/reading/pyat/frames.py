"""What surrounds an AT element: its apertures, and the changes of frame T1, R1, R2 and T2."""

from math import atan2, cos, sin
from typing import Any

import numpy as np
import xtrack as xt

from ..madx.node import Part

# From AT's (x, px, y, py, delta, ct) to Xsuite's (x, px, y, py, zeta, pzeta).
_TO_XSUITE = np.eye(6)[[0, 1, 2, 3, 5, 4]] * [[1], [1], [1], [1], [-1], [1]]
_ROUNDING = 1e-12


def limits(rectangle: Any, axes: Any) -> list[Part]:
    parts = []
    if rectangle is not None:
        sides = zip(("min_x", "max_x", "min_y", "max_y"), np.ravel(rectangle), strict=True)
        parts.append(Part(xt.LimitRect, dict(sides), "_aper"))
    if axes is not None:
        fields = dict(zip("ab", np.ravel(axes), strict=True))
        parts.append(Part(xt.LimitEllipse, fields, "_ellipse" if parts else "_aper"))
    return parts


def affine_map(matrix: Any, offset: Any, length: float = 0.0, suffix: str = "") -> list[Part]:
    """Nothing for the identity."""
    if not length and _close(matrix, np.eye(6)) and _close(offset, 0):
        return []
    fields = {"R": (_TO_XSUITE @ matrix @ _TO_XSUITE.T).tolist(), "k": list(_TO_XSUITE @ offset)}
    return [Part(xt.SecondOrderTaylorMap, fields | {"length": length}, suffix)]


def placed(parts: list[Part], element: Any) -> list[Part]:
    """AT adds T1, applies R1, the element and R2, and adds T2."""
    t1, t2 = (np.ravel(getattr(element, key, np.zeros(6))) for key in ("T1", "T2"))
    r1, r2 = (getattr(element, key, np.eye(6)) for key in ("R1", "R2"))
    tilt = _roll_angle(r1)
    is_rigid = tilt is not None and _close(r2, r1.T) and _close(t1, -t2)
    if is_rigid and _close(t1[[1, 3, 4, 5]], 0):
        moves = {"shift_x": -t1[0], "shift_y": -t1[2], "rot_s_rad": tilt}
        moves = {key: value for key, value in moves.items() if value}
        # AT shifts each end of a bend in its own frame, and Xsuite moves the bend as a whole.
        is_curved = any(part.fields.get("angle") or part.fields.get("hxl") for part in parts)
        if not (is_curved and t1.any()):
            return [
                part if part.kind in (xt.Drift, xt.Marker) else _moved(part, moves)
                for part in parts
            ]
    return [*_frame(r1, r1 @ t1, "_entry"), *parts, *_frame(r2, t2, "_exit")]


def _moved(part: Part, moves: dict[str, Any]) -> Part:
    return Part(part.kind, part.fields | moves, part.suffix)


def _frame(matrix: np.ndarray, offset: np.ndarray, suffix: str) -> list[Part]:
    """In elements that have power series, where those can say it."""
    if (tilt := _roll_angle(matrix)) is None or offset[4]:
        return affine_map(matrix, offset, suffix=f"{suffix}_frame")
    x, px, y, py, _, ct = offset
    steps = [
        (tilt, xt.Rotation, {"rot_s_rad": tilt}, "_roll"),
        (x or y, xt.Translation, {"shift_x": -x, "shift_y": -y}, "_shift"),
        (px or py, xt.Multipole, {"knl": [-px], "ksl": [py]}, "_kick"),
        (ct, xt.TimeDelay, {"shift_zeta": ct}, "_delay"),
    ]
    return [Part(kind, fields, suffix + name) for acts, kind, fields, name in steps if acts]


def _roll_angle(matrix: np.ndarray) -> float | None:
    """The angle, if the matrix is no more than a roll about s."""
    angle = atan2(matrix[0, 2], matrix[0, 0])
    return angle if _close(matrix, roll(angle)) else None


def roll(angle: float) -> np.ndarray:
    """The matrix into a frame that is rolled about s."""
    matrix = np.eye(6)
    matrix[:4, :4] = np.kron([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]], np.eye(2))
    return matrix


def _close(a: Any, b: Any) -> bool:
    return bool(np.abs(a - b).max() < _ROUNDING)
