"""MAD-X's apertures as Xsuite's limits."""

from math import tan
from typing import Any

import xtrack as xt

from .expressions import plus, times
from .node import Node, Part

# How many sizes each shape needs. MAD-X takes one without them as no aperture.
SHAPES = {"circle": 1, "ellipse": 2, "rectangle": 2, "rectcircle": 3, "lhcscreen": 3}
SHAPES |= {"rectellipse": 4, "racetrack": 2, "octagon": 2}


def aperture(node: Node) -> Part | None:
    if (shape := _shape(node)) is None:
        return None
    errors = node.align_errors or {}
    # As in MAD-X's tracking, the aperture and its offset roll with the element.
    roll = plus(node["tilt"], errors.get("dpsi", 0.0))
    cos, sin = (node.knobs.apply(function, roll) for function in ("cos", "sin"))
    u, v = [*node["aper_offset"], 0.0, 0.0][:2]
    u, v = plus(u, errors.get("arex", 0.0)), plus(v, errors.get("arey", 0.0))
    place = {
        "shift_x": plus(plus(times(cos, u), times(-sin, v)), errors.get("dx", 0.0)),
        "shift_y": plus(plus(times(sin, u), times(cos, v)), errors.get("dy", 0.0)),
        "rot_s_rad": plus(roll, node["aper_tilt"]),
    }
    return Part(shape[0], shape[1] | place, "_aper")


def _shape(node: Node) -> tuple[type, dict[str, Any]] | None:
    if len(node.value("aper_vx", [])) > 2:
        vertices = {f"{axis}_vertices": node.value(f"aper_v{axis}") for axis in "xy"}
        return xt.LimitPolygon, vertices
    name, sizes = node.value("apertype", ""), [*node.value("aperture", []), 0.0, 0.0, 0.0, 0.0]
    if name not in SHAPES or min(sizes[: SHAPES[name]]) <= 0:
        return None
    w, h, a, b = [*node["aperture"], 0.0, 0.0, 0.0][:4]
    box = {"min_x": -w, "max_x": w, "min_y": -h, "max_y": h}
    if name in ("circle", "ellipse"):
        return xt.LimitEllipse, {"a": w, "b": w if name == "circle" else h}
    if name in ("rectcircle", "lhcscreen", "rectellipse"):
        b = b if name == "rectellipse" else a
        return xt.LimitRectEllipse, {"max_x": w, "max_y": h, "a": a, "b": b}
    if name == "rectangle" or min(sizes[2:4]) <= 0:
        return xt.LimitRect, box
    if name == "racetrack":
        return xt.LimitRacetrack, box | {"a": a, "b": b}
    w, h, lower, upper = sizes[:4]  # an octagon's corners lie at these two angles
    x, y = [w, h / tan(upper), -h / tan(upper), -w], [w * tan(lower), h, h, w * tan(lower)]
    return xt.LimitPolygon, {"x_vertices": x + x[::-1], "y_vertices": y + [-v for v in y]}
