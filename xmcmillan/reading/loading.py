"""From the files and options of a command line to a ring."""

import math
from collections.abc import Sequence
from pathlib import Path

import xtrack as xt

from .. import lattices
from ..errors import listing, suggestion
from ..knobs import check_live_knob, knob_names
from .files import read_lattice

PARTICLES = "proton, antiproton, electron, positron, or an ion such as carbon-12"


def load_line(sources: Sequence[str], sequence: str | None) -> xt.Line:
    """One line from a bundled ring's name, or from files that `xt.load` reads."""
    bundled = sources[0].lower().replace("-", "_")
    if bundled in lattices.__all__ and not Path(sources[0]).is_file():
        if len(sources) > 1:
            raise ValueError(f"{sources[0]} takes no files. Change its knobs with --set.")
        return getattr(lattices, bundled)()
    for source in sources:
        if not Path(source).is_file():
            raise FileNotFoundError(
                f"No such file: {source}. The bundled rings are {listing(lattices.__all__)}."
            )
    loaded = read_lattice([Path(source) for source in sources])
    if isinstance(loaded, xt.Line):
        if sequence is not None and sequence.lower() != str(loaded.name).lower():
            raise ValueError(f"{sources[0]} holds one line. Leave --sequence out.")
        return loaded
    if not isinstance(loaded, xt.Environment) or not loaded.lines:
        raise ValueError(f"{listing(sources)} holds no sequence. Give the lattice file as well.")
    names = sorted(loaded.lines, key=lambda name: -len(loaded.lines[name]))  # the ring first
    if sequence is None and len(names) > 1:
        raise ValueError(f"Choose a sequence with --sequence: {listing(names, 20)}.")
    name = names[0] if sequence is None else match_case(sequence, names)
    if name not in names:
        raise ValueError(f"There is no sequence {sequence!r}. {suggestion(name, names)}")
    return loaded.lines[name]


def match_case(name: str, known: Sequence[str]) -> str:
    """MAD-X ignores case, so a name that differs only in case is the same name."""
    alike = [k for k in known if k.lower() == name.lower()]
    return alike[0] if name not in known and len(alike) == 1 else name


def set_particle(line: xt.Line, particle: str | None, p0c: float | None) -> None:
    """Override the species, the momentum [eV], or both."""
    if line.particle_ref is None and (particle is None or p0c is None):
        raise ValueError(
            "The lattice has no reference particle (beam). "
            f"Give one, as in --particle proton --p0c 1e9. The choices are {PARTICLES}."
        )
    if p0c is not None and not 0 < p0c < float("inf"):
        raise ValueError(f"--p0c must be a positive momentum in eV, not {p0c}.")
    if particle is not None:
        p0c = p0c or float(line.particle_ref.p0c[0])
        try:
            line.set_particle_ref(pdg_id_0=particle.lower(), p0c=p0c)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"Unknown particle {particle!r}. The choices are {PARTICLES}."
            ) from error
    elif p0c is not None:
        line.particle_ref.p0c = p0c


def set_knobs(line: xt.Line, assignments: Sequence[str]) -> None:
    """Apply ``knob=value`` in order. An unknown knob is an error: setting it would do nothing."""
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        name = match_case(name.strip(), knob_names(line))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"--set needs knob=number, not {assignment!r}.")
        check_live_knob(line, name)
        line[name] = value
