"""MAD-X strength files on top of a JSON or Python lattice, whose knobs may have capitals."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import xtrack as xt

from ..._xsuite.environment import names_apart
from ...errors import listing
from ...ring.knobs import knob_names
from .expressions import Knobs
from .job import OURS, Job
from .node import reference_particle
from .process import Madx, MadxError, running_madx
from .statements import NAME


def apply_strengths(line: xt.Line, paths: Sequence[Path]) -> list[str]:
    """MAD-X starts from the line's knobs, and the line takes those that it changes."""
    with running_madx() as madx:
        reserved = {*madx.ask("variables"), *madx.ask("commands")}
        count = Counter(name.lower() for name in knob_names(line))
        names = {
            name.lower(): name
            for name in knob_names(line)
            if count[name.lower()] == 1 and re.fullmatch(NAME, name.lower()) and len(name) < 42
        }
        before = _seed(madx, line, {k: name for k, name in names.items() if k not in reserved})
        job = Job(madx)
        job.skips.require(names)
        job.run(paths)
        knobs = Knobs(madx, line.env, names)
        job.note_unset()
        changed = [
            name
            for name, (value, text) in knobs.variables.items()
            if not name.startswith(OURS)
            and (
                name not in before
                or text != before[name][1]
                or (not text and value != before[name][0])
            )
        ]
        if unclear := [name for name in changed if count[name] > 1]:
            raise MadxError(
                f"MAD-X ignores case, and the lattice spells {listing(unclear)} in several ways. "
                "Use --set"
            )
        elements = {name.lower() for name in line.element_names} - knobs.variables.keys()
        if touched := sorted(elements & job.used):
            raise MadxError(
                "after a JSON or Python lattice MAD-X knows only its knobs, not "
                f"{listing(touched)}. Read and set knobs in place of elements"
            )
        with names_apart(line.env):
            knobs.redefine(changed)
        if job.has_default_beam:
            line.particle_ref = reference_particle(madx.ask("beam", "default_beam"))
    doubts = job.doubts(knobs.variables) + knobs.doubts()
    if idle := [name for name in changed if name not in names and name not in job.used]:
        doubts.append(
            f"The lattice has no knob {listing(map(repr, idle))}, so setting it does nothing. "
            "Check the spelling."
        )
    return doubts


def _seed(madx: Madx, line: xt.Line, names: dict[str, str]) -> dict[str, tuple[float, str | None]]:
    """Give MAD-X the knobs: with their expressions, where it reads those alike."""
    values = {key: line.vars.val[name] for key, name in names.items()}
    values = {key: float(value) for key, value in values.items() if isinstance(value, Real)}
    madx.run("".join(f"{key} = {value!r};" for key, value in values.items()) + ";")
    for key in values:
        text = str(line.vars[names[key]].xdeps.expr).lower()
        text = re.sub(r"vars\['([^']*)'\]", r"\1", re.sub(r"\bf\.(?=\w+\()", "", text))
        text = re.sub(r"(?<= )-[\d.]+(?:e[+-]?\d+)?", r"(\g<0>)", text).replace("**", "^")
        if text != "none" and re.fullmatch(r"[\w.$+\-*/^() ]*", text):
            madx.run(f"{key} := {text};")
            if not math.isclose(madx.ask("value", key), values[key], rel_tol=1e-9):
                madx.run(f"{key} = {values[key]!r};")
    return madx.ask("variables")
