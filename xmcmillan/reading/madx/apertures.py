"""MAD-X's apertures as Xsuite's limits, by the rules of MAD-X's own tracking."""

from collections.abc import Iterator
from math import pi, tan
from typing import Any

import numpy as np
import xtrack as xt

from .alignment import misalignment
from .expressions import plus, times
from .node import Node, Part

# How many sizes of each shape are half widths or radii.
SHAPES = {"circle": 1, "ellipse": 2, "rectangle": 2, "rectcircle": 3, "lhcscreen": 3}
SHAPES |= {"rectellipse": 4, "racetrack": 2, "octagon": 2}
_OPEN = 100.0  # [m], for a size that is zero or missing: MAD-X sets no limit that way

Shape = tuple[type, dict[str, Any]]


def aperture(node: Node) -> Part | None:
    if node.base_type == "beambeam" or (shape := _polygon(node) or _named_shape(node)) is None:
        return None
    errors, moves = node.align_errors or {}, misalignment(node)
    # As in MAD-X's tracking, the aperture and its offset roll with the element.
    roll = plus(node["tilt"], moves["dpsi"])
    cos, sin = (node.knobs.apply(function, roll) for function in ("cos", "sin"))
    u, v = [*node["aper_offset"], 0.0, 0.0][:2]
    u, v = plus(u, errors.get("arex", 0.0)), plus(v, errors.get("arey", 0.0))
    place = {
        "shift_x": plus(plus(times(cos, u), times(-sin, v)), moves["dx"]),
        "shift_y": plus(plus(times(sin, u), times(cos, v)), moves["dy"]),
        "rot_s_rad": roll,
    }
    return Part(shape[0], shape[1] | place, "_aper")


def aperture_losses(node: Node) -> Iterator[str]:
    """What the limit leaves out, with a place for the elements' names."""
    polygon, named = _polygon(node), _named_shape(node)
    if node.value("apertype", "") not in (*SHAPES, "", "polygon"):
        yield "The apertype of {} is not a shape that Xsuite has. Give it as aper_vx and aper_vy."
    elif polygon and named and (share := _share_outside(named, polygon)):
        yield (
            "MAD-X lets pass what is inside either the apertype or the polygon of {}. The line "
            f"has only the polygon, which leaves out {share:.0%} of the other shape."
        )
    if node.is_set("aper_tilt") and (polygon or named):
        yield "MAD-X's tracking ignores aper_tilt of {}, and so does the line. Use tilt."
    if node.is_set("xsize") or node.is_set("ysize"):
        yield "MAD-X's tracking ignores xsize and ysize of {}. Give an apertype and an aperture."


def _polygon(node: Node) -> Shape | None:
    x, y = (node.value(f"aper_v{axis}", []) for axis in "xy")
    return _limit_polygon(list(zip(x, y, strict=False))) if min(len(x), len(y)) > 2 else None


def _limit_polygon(corners: list[tuple[float, float]]) -> Shape:
    """xtrack wants them counterclockwise, and no edge without a length."""
    x, y = np.transpose([c for i, c in enumerate(corners) if c != corners[i - 1]])
    way = 1 if x @ np.roll(y, -1) >= y @ np.roll(x, -1) else -1
    return xt.LimitPolygon, {"x_vertices": list(x[::way]), "y_vertices": list(y[::way])}


def _named_shape(node: Node) -> Shape | None:
    name, given = node.value("apertype", ""), [*node.value("aperture", []), 0.0, 0.0, 0.0, 0.0]
    if name not in SHAPES or max(given[: SHAPES[name]]) <= 0:
        return None
    sizes = [size if size > 0 else _OPEN for size in given]
    w, h, a, b = (node["aperture"][i] if given[i] > 0 else _OPEN for i in range(4))
    box = {"min_x": -w, "max_x": w, "min_y": -h, "max_y": h}
    if name in ("circle", "ellipse"):
        return xt.LimitEllipse, {"a": w, "b": w if name == "circle" else h}
    if name in ("rectcircle", "lhcscreen", "rectellipse"):
        b = b if name == "rectellipse" else a
        return xt.LimitRectEllipse, {"max_x": w, "max_y": h, "a": a, "b": b}
    if name == "octagon":
        return _octagon(*sizes[:2], *given[2:4])
    if name == "rectangle" or not all(given[2:4]):
        return xt.LimitRect, box
    corner = {"a": a if sizes[2] <= sizes[0] else w, "b": b if sizes[3] <= sizes[1] else h}
    return xt.LimitRacetrack, box | corner


def _octagon(w: float, h: float, lower: float, upper: float) -> Shape | None:
    """A line cuts each corner, between the points at which these two angles meet the sides."""
    lower = lower if 0 <= lower <= pi / 2 else 0.0
    if lower > upper:
        return None
    x1, y1 = h * tan(pi / 2 - upper), w * tan(lower)
    box = np.array([(0, 0), (w, 0), (w, h), (0, h), (0, 0)])
    depth = (x1 - w) * (box[:, 1] - y1) - (h - y1) * (box[:, 0] - w)  # negative beyond the line
    kept = []
    for start, end, here, there in zip(box, box[1:], depth, depth[1:], strict=False):
        if here * there < 0:
            kept.append(start + (end - start) * here / (here - there))
        if there >= 0 and end.any():
            kept.append(end)
    quadrant = [(round(x, 15), round(y, 15)) for x, y in kept]
    half = quadrant + [(-x, y) for x, y in quadrant[::-1]]
    return _limit_polygon(half + [(-x, -y) for x, y in half])


def _share_outside(shape: Shape, polygon: Shape) -> float:
    """Of the shape's area, counted on a grid around the polygon."""
    reach = 2 * max(np.abs(vertices).max() for vertices in polygon[1].values())
    x, y = np.mgrid[-reach:reach:60j, -reach:reach:60j].reshape(2, -1)

    def passing(limit: Shape) -> set[int]:
        particles = xt.Particles(p0c=1e9, x=x, y=y)
        line = xt.Line([Part(*limit).build()])
        line.track(particles)
        return set(particles.particle_id[particles.state > 0])

    inside = passing(shape)
    return len(inside - passing(polygon)) / max(len(inside), 1)
