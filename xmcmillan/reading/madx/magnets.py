"""MAD-X's magnets as Xsuite's. Where twiss ignores a field that PTC applies, it is applied."""

from collections.abc import Sequence
from itertools import zip_longest
from math import isclose, pi
from typing import Any

import numpy as np
import xtrack as xt

from ..._xsuite.expressions import value_of
from .expressions import Value, is_zero, or_else, over, plus, times
from .node import Node, Part


def _scale(node: Node) -> Value:
    """On every main field: the beam's direction, and tapering."""
    return times(node.beam["bv"], plus(1.0, node["ktap"]))


def _summed(*series: Sequence[Value]) -> list[Value]:
    totals = []
    for terms in zip_longest(*series, fillvalue=0.0):
        totals.append(0.0)
        for term in terms:
            totals[-1] = plus(totals[-1], term)
    while totals and is_zero(totals[-1]):
        totals.pop()
    return totals


def _multipoles(node: Node, normal: Sequence[Value], skew: Sequence[Value]) -> dict[str, Any]:
    """knl and ksl, with the assigned errors."""
    errors = node.field_errors or ((), ())
    return {
        key: [times(node.beam["bv"], term) for term in _summed(own, error)] or [0.0]
        for key, own, error in zip(("knl", "ksl"), (normal, skew), errors, strict=True)
    }


def straight(node: Node) -> list[Part]:
    kind, key = {
        "quadrupole": (xt.Quadrupole, "k1"),
        "sextupole": (xt.Sextupole, "k2"),
        "octupole": (xt.Octupole, "k3"),
    }[node.base_type]
    fields = {k: times(_scale(node), node[k]) for k in (key, f"{key}s")}
    normal = _summed(node["knl"], [times(node["k0"], node.l)])
    return [Part(kind, {"length": node.l} | fields | _multipoles(node, normal, node["ksl"]))]


def solenoid(node: Node) -> list[Part]:
    if node.length:
        fields = {"length": node.l, "ks": times(node.beam["bv"], node["ks"])}
        return [Part(xt.UniformSolenoid, fields | _multipoles(node, node["knl"], node["ksl"]))]
    if is_zero(node["ksi"]):
        return [Part(xt.Marker)]
    # A thin solenoid is a round lens and a roll.
    roll = times(node["ksi"], node.beam["bv"] / 2)
    power = times(times(node["ks"], node["ksi"]), -0.25)
    cos, sin = (node.knobs.apply(function, roll) for function in ("cos", "sin"))
    matrix = np.eye(6).astype(object)
    for i, j, share in ((0, 0, cos), (0, 2, sin), (2, 0, -sin), (2, 2, cos)):
        matrix[i, j] = matrix[i + 1, j + 1] = share
        matrix[i + 1, j] = times(power, share)
    return [Part(xt.FirstOrderTaylorMap, {"m1": matrix})]


def bend(node: Node) -> list[Part]:
    bv, apply = node.beam["bv"], node.knobs.apply
    angle, length = times(bv, node["angle"]), node.l
    fields: dict[str, Any] = {"length": length}
    if node.base_type == "rbend":
        ratio = apply("sinc", angle / 2)  # of the chord to the arc
        if node.options["rbarc"] and isclose(node.value("l"), node.length * value_of(ratio)):
            length, fields = node["l"] / ratio, {"length_straight": node["l"]}
        else:
            fields = {"length_straight": times(length, ratio)}
    fields |= {"angle": angle} | {k: times(bv, node[k]) for k in ("k1", "k2")}
    k0 = times(_scale(node), or_else(node["k0"], over(node["angle"], length)))
    if not (is_zero(node["k0"]) and is_zero(node["ktap"])):
        # The orbit meets each face at half of the excess angle.
        excess = (k0 * length - angle) / 2
        fields |= {"k0": k0, "edge_entry_angle_fdown": excess, "edge_exit_angle_fdown": excess}

    fint, fintx = node["fint"], node["fintx"]
    fintx = plus(times(fintx, fintx >= 0), times(fint, fintx < 0))
    faces = []
    for side, i, integral, kill in (("entry", 1, fint, "ent"), ("exit", 2, fintx, "exi")):
        active = not node.value(f"kill_{kill}_fringe")
        edge = {"angle": times(bv, node[f"e{i}"]), "fint": integral, "hgap": node["hgap"]}
        fields |= {f"edge_{side}_{key}": value for key, value in edge.items()}
        fields[f"edge_{side}_active"] = int(active)
        # To second order a curved pole face is a thin sextupole.
        face = plus(edge["angle"], angle / 2 if node.base_type == "rbend" else 0.0)
        k2l = times(times(-k0, node[f"h{i}"] if active else 0.0), apply("cos", face) ** -3)
        lens = Part(xt.Multipole, {"knl": [0.0, 0.0, k2l]}, f"_h{i}")
        faces.append([] if is_zero(k2l) else [lens])

    normal = _summed(node["knl"], [0.0, 0.0, 0.0, times(node["k3"], length)])
    skew = _summed(node["ksl"], [times(node[f"k{n}s"], length) for n in range(4)])
    kind = xt.RBend if node.base_type == "rbend" else xt.Bend
    return [*faces[0], Part(kind, fields | _multipoles(node, normal, skew)), *faces[1]]


def multipole(node: Node) -> list[Part]:
    """Its dipole terms bend the reference orbit too, unless it has an angle of its own."""
    normal, skew = (
        [times(plus(1.0, node["ktap"]), k) for k in node[key]] for key in ("knl", "ksl")
    )
    bv, length = node.beam["bv"], node["lrad"] if node.options["thin_foc"] else 0.0
    angle = times(bv, or_else(node["angle"], normal[0] if normal else 0.0))
    fields = _multipoles(node, normal, [0.0, *skew[1:]]) | {"hxl": angle, "length": length}
    parts = [Part(xt.Multipole, fields)]
    if skew and not is_zero(skew[0]):
        upward = times(bv, skew[0])
        fields = {"knl": [upward], "hxl": upward, "length": length, "rot_s_rad": -pi / 2}
        parts.append(Part(xt.Multipole, fields, "_vertical"))
    return parts


def kicker(node: Node) -> list[Part]:
    kicks = []
    errors = node.field_errors or ([0.0], [0.0])
    for plane, corrected, error in zip("hv", node.correction, errors, strict=True):
        own = node[f"{plane}kick"]
        if node.base_type == f"{plane}kicker":
            own = or_else(node["kick"], own)
        key = f"c{plane}kick"
        correction = node[key] if node.value(key) == corrected else corrected
        correction = correction if key in node.attributes else 0.0
        kicks.append(times(node.beam["bv"], plus(plus(own, correction), error[0])))
    return [_deflector(node, *kicks)]


def separator(node: Node) -> list[Part]:
    """As a magnet of the same deflection. The fields are in MV/m."""
    beam = node.beam
    per_field = times(node.l, 1e-3 * beam["charge"] / (beam["pc"] * beam["beta"]))
    return [_deflector(node, times(per_field, node["ex"]), times(per_field, node["ey"]))]


def _deflector(node: Node, horizontal: Value, vertical: Value) -> Part:
    fields = {"knl": [times(-1.0, horizontal)], "ksl": [vertical], "isthick": bool(node.length)}
    return Part(xt.Multipole, fields | {"length": node.l if node.length else node["lrad"]})


def dipole_edge(node: Node) -> list[Part]:
    bv = node.beam["bv"]
    fields = {"k": times(bv, node["h"]), "e1": times(bv, node["e1"])}
    return [Part(xt.DipoleEdge, fields | {key: node[key] for key in ("fint", "hgap")})]
