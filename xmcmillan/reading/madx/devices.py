"""MAD-X's other elements as Xsuite's: drifts, RF, maps, changes of frame, wires and beams."""

from itertools import product
from math import pi

import numpy as np
import xtrack as xt

from .expressions import Value, is_zero, plus, times
from .node import Node, Part, reference_particle
from .process import MadxError


def drift(node: Node) -> list[Part]:
    return [Part(xt.Drift if node.base_type == "drift" else xt.Device, {"length": node.l})]


def marker(node: Node) -> list[Part]:
    return [Part(xt.Marker)]


def _volts(node: Node) -> Value:
    """MAD-X's MV act on the whole charge, and xtrack's V on each unit of it."""
    return times(node["volt"], 1e6 / abs(node.beam["charge"]))


def _wave(node: Node, reversed_phase: float | None = None) -> dict[str, Value]:
    """With bv=-1, twiss takes the lag away from `reversed_phase`."""
    phase = times(node["lag"], 2 * pi)
    if node.beam["bv"] < 0 and reversed_phase is not None:
        phase = plus(reversed_phase, times(phase, -1.0))
    return {"frequency": times(node["freq"], 1e6), "phase": phase}


def cavity(node: Node) -> list[Part]:
    fields = {"length": node.l, "voltage": _volts(node)} | _wave(node, pi)
    if node.is_set("harmon"):
        fields |= {"frequency": 0.0, "harmonic": node["harmon"]}
    return [Part(xt.Cavity, fields)]


def crab_cavity(node: Node) -> list[Part]:
    fields = {"length": node.l, "crab_voltage": _volts(node)}
    return [Part(xt.CrabCavity, fields | _wave(node, 0.0))]


def rf_multipole(node: Node) -> list[Part]:
    fields = {"voltage": _volts(node), "knl": node["knl"], "ksl": node["ksl"]} | _wave(node)
    fields |= {f"phase_{k}": [times(turns, 2 * pi) for turns in node[f"p{k}l"]] for k in "ns"}
    parts = [Part(xt.RFMultipole, fields)]
    if node.field_errors and np.any(node.field_errors):  # they do not share the phases
        errors = dict(zip(("knl", "ksl"), node.field_errors, strict=True))
        parts.append(Part(xt.RFMultipole, errors | _wave(node), "_errors"))
    return parts


def matrix(node: Node) -> list[Part]:
    def tensor(prefix: str, rank: int) -> np.ndarray:
        keys = (prefix + "".join(digits) for digits in product("123456", repeat=rank))
        return np.array([node[key] for key in keys], object).reshape((6,) * rank)

    kick, first, second = tensor("kick", 1), tensor("rm", 2), tensor("tm", 3)
    if all(map(is_zero, second.flat)):
        return [Part(xt.FirstOrderTaylorMap, {"length": node.l, "m0": kick, "m1": first})]
    # This class has (zeta, pzeta) = (beta t, pt / beta) for MAD-X's last two coordinates.
    unit = np.array([1, 1, 1, 1, node.beam["beta"], 1 / node.beam["beta"]])
    scaled, ratio = np.frompyfunc(times, 2, 1), unit[:, None] / unit
    fields = {"k": scaled(kick, unit), "R": scaled(first, ratio), "length": node.l}
    return [Part(xt.SecondOrderTaylorMap, fields | {"T": scaled(second, ratio[..., None] / unit)})]


def rotation(node: Node) -> list[Part]:
    axis = node.base_type[0]
    angle = times(node["angle"], 1.0 if axis == "s" else node.beam["bv"])
    return [Part(xt.Rotation, {f"rot_{axis}_rad": angle})]


def translation(node: Node) -> list[Part]:
    return [Part(xt.Translation, {f"shift_{axis}": node[f"d{axis}"] for axis in "xys"})]


def nonlinear_lens(node: Node) -> list[Part]:
    return [Part(xt.NonLinearLens, {key: node[key] for key in ("knll", "cnll")})]


def wires(node: Node) -> list[Part]:
    """One element may hold several. A collimator may hold them too."""
    keys = {"current": "current", "l_phy": "L_phy", "l_int": "L_int", "xma": "xma", "yma": "yma"}
    choice = node.value("closed_orbit")
    moves_orbit = node.options["bborbit"] if choice < 0 else choice
    parts: list[Part] = []
    for i, values in enumerate(zip(*(node[key] for key in keys), strict=False)):
        fields = dict(zip(keys.values(), values, strict=True))
        if is_zero(fields["current"]):
            continue
        # MAD-X's kick is that on a unit positive charge, whatever the beam.
        fields["current"] = times(fields["current"], 1 / node.beam["charge"])
        parts.append(Part(xt.Wire, fields, f"_{i + 1}" if parts else ""))
        if not moves_orbit:
            _subtract_kick_on_orbit(parts[-1], "current", node)
    return parts or drift(node)


def beam_beam(node: Node) -> list[Part]:
    import xfields  # slow to import, and seldom needed

    if node.value("bbshape") != 1:
        raise MadxError(f"{node.name} has a bbshape that Xsuite lacks. Use the Gaussian, bbshape=1")
    if not (node.value("sigx") and node.value("sigy")):  # MAD-X then does nothing
        return marker(node)
    count = node["npart"] if node.is_set("npart") else node.beam["npart"]
    beta, direction = node.beam["beta"], node.value("bbdir")
    other = {
        # A beam that moves along acts as one at rest, but for its magnetic force.
        "num_particles": times(count, 1 - beta**2 if direction > 0 else 1.0),
        "q0": node["charge"],
        "beta0": beta if direction < 0 else 0.0,
        "Sigma_11": node["sigx"] ** 2,
        "Sigma_33": node["sigy"] ** 2,
        "shift_x": node["xma"],
        "shift_y": node["yma"],
    }
    fields = {f"other_beam_{key}": value for key, value in other.items()}
    part = Part(xfields.BeamBeamBiGaussian2D, fields)
    if not node.options["bborbit"]:
        _subtract_kick_on_orbit(part, "other_beam_q0", node)
    return [part]


def _subtract_kick_on_orbit(part: Part, strength: str, node: Node) -> None:
    """Unless told otherwise, MAD-X lets wires and other beams leave the closed orbit alone."""
    unit = Part(part.kind, part.fields | {strength: 1.0}).build()
    line = xt.Line([unit], particle_ref=reference_particle(node.beam))
    probe = line.build_particles(x=node.orbit[0], y=node.orbit[1])
    line.track(probe)
    for key in ("px", "py"):
        kick = float(np.nan_to_num(getattr(probe, key)[0]))
        part.fields[f"post_subtract_{key}"] = times(part.fields[strength], kick)
