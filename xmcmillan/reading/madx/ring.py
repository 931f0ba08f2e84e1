"""One ring from MAD-X files: run them, choose the sequence, convert it and check it."""

from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xtrack as xt

from ..._xsuite.environment import named_line, names_apart
from ...errors import listing
from ..choices import choose_sequence
from .check import disagreement
from .conversion import convert, losses
from .expressions import Knobs
from .job import OURS, Job
from .node import Node, reference_particle
from .optics import madx_optics
from .process import Madx, MadxError, running_madx
from .statements import words


class Reading(NamedTuple):
    line: xt.Line
    doubts: Sequence[str] = ()
    placing: Container[str] = ()  # the knobs that have set positions, which the line has as numbers


def read_ring(
    paths: Sequence[Path], sequence: str | None, settings: Mapping[str, float]
) -> Reading:
    """`settings` change knobs once the job has run."""
    with running_madx() as madx:
        job = Job(madx)
        job.run(paths)
        name, doubts = _choose(job, sequence)
        job.skips.require([name])
        placing = _with_sources(job.placing, madx.ask("variables")) if settings else set()
        found = _expand(job, name, settings, placing)
        env = xt.Environment()
        knobs = Knobs(madx, env)
        beams = madx.ask("beams")
        beam = madx.ask("beam", name if name in beams else "default_beam")
        common = {"knobs": knobs, "beam": beam, "options": madx.ask("options")}
        nodes = [Node(**node, **common) for node in found]

        theirs = madx_optics(madx, name, nodes)
        for node, orbit in zip(nodes, theirs.orbit if theirs else (), strict=False):
            node.orbit = (round(orbit[0], 12), round(orbit[2], 12))
        with names_apart(env):
            names, ends = convert(nodes, env)
            doubts += knobs.doubts()  # only those that the ring depends on
            for variable in knobs.variables:
                if not variable.startswith(OURS):
                    knobs.knob(variable)
            line = named_line(env, name, names)
    line.particle_ref = reference_particle(beam)

    doubts += job.doubts(knobs.variables) + losses(nodes)
    if difference := disagreement(line, nodes, ends, theirs):
        doubts.append(difference)
    if not job.has_default_beam and name not in beams:
        line.particle_ref = None
    return Reading(line, doubts, placing)


def _with_sources(names: set[str], variables: Mapping[str, tuple[float, str | None]]) -> set[str]:
    """The names, and all that their deferred expressions depend on."""
    sources = {
        word for name in names & variables.keys() for word in words(variables[name][1] or "")
    }
    return names if sources <= names else _with_sources(names | sources, variables)


def _choose(job: Job, sequence: str | None) -> tuple[str, list[str]]:
    """The sequence asked for, or the one last used, or the only one that no other contains."""
    names = list(dict.fromkeys([*job.madx.ask("sequences"), *job.parts]))
    active = job.last_use
    if not names:
        raise MadxError("it holds no sequence. Give the lattice file as well")
    inner = set().union(*job.parts.values())
    outer = [name for name in names if name not in inner]
    if sequence is not None or active is None:
        ordered = outer + [name for name in names if name in inner]
        return choose_sequence(sequence or (outer[0] if len(outer) == 1 else None), ordered), []
    doubt = f"The job's last `use` is of {active}, a part of {listing(outer)}, so that is read."
    return active, [f"{doubt} Name the sequence to be sure."] * (active in inner)


def _expand(
    job: Job, name: str, settings: Mapping[str, float], placing: set[str]
) -> list[dict[str, Any]]:
    """The nodes within the range in use. A new `use` would wipe errors, range and corrections."""
    madx = job.madx
    before = _nodes(job, name) if _in_use(madx, name) else []
    for knob, value in settings.items():
        job.assign(knob, value)
    marks = [(n["align_errors"], n["field_errors"], any(n["correction"])) for n in before]
    whole = before and [before[i]["name"] for i in (0, -1)] == [f"{name}$start", f"{name}$end"]
    if not before or (settings and whole and not any(map(any, marks))):
        job.use(name)
    elif moving := [knob for knob in settings if knob.lower() in placing]:
        raise ValueError(
            f"--set cannot move elements by {listing(moving)}: that would wipe the job's errors, "
            "corrections or range. Set it in the job, before `use`."
        )
    return _nodes(job, name) if settings or not before else before


def _in_use(madx: Madx, name: str) -> bool:
    if name not in madx.ask("sequences") or not madx.ask("expanded", name):
        return False
    said = madx.run(f"twiss, sequence={name}, betx=1, bety=1, table={OURS}open;")
    return not any("not active" in warning for warning in said)  # as after seqedit


def _nodes(job: Job, name: str) -> list[dict[str, Any]]:
    madx = job.madx
    job.note_unset()
    nodes = madx.ask("nodes", name)
    job.note_unset()
    attributes = {n["name"]: n["attributes"] for n in nodes if n["occ_cnt"] and n["attributes"]}
    for node in nodes:
        node["attributes"] = node["attributes"] or attributes[node["name"]]
    madx.run(f"select, flag=interpolate, clear; survey, sequence={name};")
    rows = madx.ask("columns", "survey", ["name"])["name"]
    labels = [node.pop("label") for node in nodes]
    start = labels.index(rows[0]) if len(rows) < len(nodes) else 0
    return nodes[start : start + len(rows)]
