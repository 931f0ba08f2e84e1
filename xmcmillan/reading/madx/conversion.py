"""From MAD-X's nodes to a line."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import xtrack as xt

from ..._progress import progress
from ..._xsuite.environment import shared_buffer
from ...errors import listing
from ...ring.refinement import converge_focusing
from . import devices, magnets
from .alignment import aligned
from .apertures import aperture, aperture_losses
from .expressions import is_zero
from .node import Node, Part
from .process import MadxError

_KINDS: dict[Callable[[Node], list[Part]], str] = {
    magnets.straight: "quadrupole sextupole octupole",
    magnets.bend: "sbend rbend",
    magnets.multipole: "multipole",
    magnets.solenoid: "solenoid",
    magnets.kicker: "kicker tkicker hkicker vkicker",
    magnets.separator: "elseparator",
    magnets.dipole_edge: "dipedge",
    devices.drift: "drift monitor hmonitor vmonitor imonitor slmonitor blmonitor instrument "
    "placeholder ecollimator rcollimator twcavity hacdipole vacdipole",
    devices.marker: "marker sixmarker thinwire changeref changerefp0",
    devices.cavity: "rfcavity",
    devices.crab_cavity: "crabcavity",
    devices.rf_multipole: "rfmultipole",
    devices.matrix: "matrix",
    devices.rotation: "xrotation yrotation srotation",
    devices.translation: "translation",
    devices.nonlinear_lens: "nllens",
    devices.wires: "wire collimator",
    devices.beam_beam: "beambeam",
}
_CONVERTERS = {kind: convert for convert, kinds in _KINDS.items() for kind in kinds.split()}

# Attributes that act in twiss, track or PTC, and that Xsuite's element has no place for.
_LOST = {
    "quadrupole sextupole octupole": "e1 e2 fringe",
    "kicker tkicker hkicker vkicker": "fringe sinkick",
    "multipole": "ksi noise time_var",
    "solenoid": "xtilt",
    "elseparator": "ex_l ey_l",
    "changeref": "patch_ang patch_trans",
    "twcavity hacdipole vacdipole": "volt",
    "rfmultipole": "noise harmon",
    "matrix": "time_var",
    "dipedge": "he",
    "thinwire": "ilnorm",
}
_LOST_KEYS = {kind: keys.split() for kinds, keys in _LOST.items() for kind in kinds.split()}


def convert(nodes: Sequence[Node], env: xt.Environment) -> tuple[list[str], list[int]]:
    """Put the elements into `env`. Gives their names in order, and where each node ends in them."""
    settings = defaultdict(set)
    for node in nodes:
        settings[node.name].add(node.own_settings())
    made: dict[str, list[str]] = {}
    buffer = shared_buffer()
    gaps: dict[float, str] = {}
    names: list[str] = []
    ends, seen = [], Counter[str]()
    for node in progress(nodes, "Converting"):
        if node.occ_cnt == 0:  # a gap that MAD-X has filled
            if node.length not in gaps:
                gaps[node.length] = f"||drift_{len(gaps) + 1}"
                env.elements[gaps[node.length]] = xt.Drift(length=node.length, **buffer)
            names.append(gaps[node.length])
        elif not node.name.endswith(("$start", "$end")):
            # Occurrences share one element, unless they differ in their errors.
            seen[node.name] += 1  # MAD-X's own count restarts in each inner sequence
            name = node.name if len(settings[node.name]) == 1 else f"{node.name}:{seen[node.name]}"
            if name not in made:
                made[name] = _install(name, _parts(node), env, settings.keys(), buffer)
            names += made[name]
        ends.append(len(names))
    return names, ends


def _parts(node: Node) -> list[Part]:
    if node.base_type not in _CONVERTERS:
        raise MadxError(f"Xsuite has nothing for the {node.base_type} {node.name}. Replace it")
    parts = _CONVERTERS[node.base_type](node)
    parts = aligned(parts, node)
    if node.length and not any("length" in key for part in parts for key in part.fields):
        half = Part(xt.Drift, {"length": node.l / 2}, "_half")
        parts = [half, *parts, half]
    return [limit, *parts] if (limit := aperture(node)) else parts


def _install(
    name: str, parts: list[Part], env: xt.Environment, taken: Container[str], buffer: dict[str, Any]
) -> list[str]:
    names: dict[str, str] = {}
    for part in {part.suffix: part for part in parts}.values():
        full = name + part.suffix
        while part.suffix and full in taken:
            full += "_"
        names[part.suffix] = full
        env.elements[full] = element = part.build(**buffer)
        if "knl" in part.fields and _has_kicked_focusing(part):
            converge_focusing(element)
        part.bind(env.ref[full])
    if "_aper" in names:
        env.get(name).name_associated_aperture = names["_aper"]
    return [names[part.suffix] for part in parts]


def _has_kicked_focusing(part: Part) -> bool:
    fields = part.fields
    own = fields.get("k1s" if part.kind is xt.Quadrupole else "k1", 0.0)
    return not all(map(is_zero, [own, *fields["knl"][1:2], *fields.get("ksl", [])[1:2]]))


def losses(nodes: Sequence[Node]) -> list[str]:
    """What acts in MAD-X and not, or not fully, in the line."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for node in nodes:
        for loss in _losses_of(node):
            found[loss][node.name] = None
    return [loss.format(listing(names, 3)) for loss, names in found.items()]


def _losses_of(node: Node) -> Iterator[str]:
    kind = node.base_type
    lost = [key for key in _LOST_KEYS.get(kind, ()) if node.is_set(key)]
    lost += ["p0"] * (node.value("p0") > 0)
    lost += ["bv"] * (node.beam["bv"] < 0 and kind == "rfmultipole")
    lost += ["option thin_cf"] * bool(
        kind == "multipole" and node.options["thin_cf"] and node.is_set("lrad")
    )
    for key in lost:
        yield f"{key} acts in MAD-X, but Xsuite's {kind} has no place for it: {{}} left without it."
    if kind in ("sbend", "rbend") and (node.is_set("h1") or node.is_set("h2")):
        yield (
            "Xsuite's bends have no pole-face curvature, so h1 and h2 of {} became thin "
            "sextupoles. That is right to second order only."
        )
    if kind == "solenoid" and not node.length and node.is_set("ksi"):
        yield (
            "Xsuite has no thin solenoid, so ksi of {} acts as at the reference momentum. "
            "Keep solenoids thick to work off momentum."
        )
    yield from aperture_losses(node)
