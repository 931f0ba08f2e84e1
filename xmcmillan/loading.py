"""From the files and options of a command line to a ring."""

from collections.abc import Sequence
from pathlib import Path

import xtrack as xt

from . import lattices
from .errors import listing, suggestion


def load_line(sources: Sequence[str], sequence: str | None) -> xt.Line:
    """One line from a bundled ring's name, or from files that `xt.load` reads."""
    bundled = sources[0].lower().replace("-", "_")
    if len(sources) == 1 and bundled in lattices.__all__ and not Path(sources[0]).is_file():
        return getattr(lattices, bundled)()
    for source in sources:
        if not Path(source).is_file():
            raise FileNotFoundError(
                f"No such file: {source}. The bundled rings are {listing(lattices.__all__)}."
            )
    try:
        loaded = xt.load(sources[0] if len(sources) == 1 else list(sources))
    except Exception as error:  # the parsers raise all kinds
        raise ValueError(f"Cannot read {listing(sources)} as a lattice: {error}") from error
    if isinstance(loaded, xt.Line):
        return loaded
    if not isinstance(loaded, xt.Environment) or not loaded.lines:
        raise ValueError(f"{listing(sources)} holds no sequence. Give the lattice file as well.")
    names = list(loaded.lines)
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
            "Give one, for example with --particle proton --p0c 1e9."
        )
    if p0c is not None and not 0 < p0c < float("inf"):
        raise ValueError(f"--p0c must be a positive momentum in eV, not {p0c}.")
    if particle is not None:
        p0c = p0c or float(line.particle_ref.p0c[0])
        try:
            line.set_particle_ref(pdg_id_0=particle, p0c=p0c)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"Unknown particle {particle!r}. "
                "Use a name such as proton, antiproton, electron, positron or carbon-12."
            ) from error
    elif p0c is not None:
        line.particle_ref.p0c = p0c


def set_knobs(line: xt.Line, assignments: Sequence[str]) -> None:
    """Apply ``knob=value`` in order. An unknown knob is an error: setting it would do nothing."""
    knobs = [name for name in line.vars.keys() if not name.startswith("__")]  # noqa: SIM118
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        name = match_case(name.strip(), knobs)
        try:
            value = float(text)
        except ValueError:
            raise ValueError(f"--set needs knob=number, not {assignment!r}.") from None
        if name not in knobs:
            raise ValueError(f"There is no knob {name!r}. {suggestion(name, knobs)}")
        line[name] = value
