"""From files, and the options of a command line, to a ring."""

import math
import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import xobjects as xo
import xtrack as xt

from .. import lattices
from .._progress import timed
from .._xsuite.environment import names_apart
from ..errors import listing, warn
from ..ring.knobs import check_live_knobs, knob_names
from ..ring.trial import check_xsuite
from .choices import choose_sequence, match_case
from .decoding import decode
from .formats import CONVERSIONS, format_of
from .madx.fallback import assign_with_xtrack, read_with_xtrack
from .madx.process import MadxError
from .madx.ring import Reading, read_ring
from .madx.strengths import apply_strengths

PARTICLES = "proton, antiproton, electron, positron, or an ion such as carbon-12"
_UNCHECKED = (
    "{}. The input has been read with xtrack's own loader instead, and is unchecked. "
    "Correct it, for MAD-X to read it."
)


def load(*files: str | os.PathLike[str], sequence: str | None = None) -> xt.Line:
    """A ring from lattice files, as the command line reads them.

    MAD-X itself runs MAD-X input. Its sequence is converted with knobs, beam, apertures and
    errors, and compared with its own twiss. A job is code, as a Python lattice is: load only
    files that you trust.

    Parameters
    ----------
    files
        MAD-X files, which run in order; or a JSON or Python lattice followed by any MAD-X
        strength files; or AT, elegant, MAD-8 or Tracy files; or the name of a bundled ring.
    sequence
        The line to take. By default, the one that a job last used, or the only one that no other
        contains. In a MATLAB file, the variable.

    Warns
    -----
    PhysicsWarning
        For variables that are never set, attributes that Xsuite lacks, optics that differ from
        MAD-X's or pyAT's, and a lattice that only xtrack's own loader can read.
    """
    return load_with(files, sequence, {})


@timed()
def load_with(
    files: Sequence[str | os.PathLike[str]], sequence: str | None, settings: Mapping[str, float]
) -> xt.Line:
    """`load`, and then set knobs. An unknown knob is an error: setting it would do nothing."""
    if not files or not all(isinstance(file, str | os.PathLike) for file in files):
        raise TypeError("Give one or more paths, as in load('ring.seq', 'optics.str').")
    check_xsuite()
    line, doubts, placing = _read([Path(file) for file in files], sequence, settings)
    with names_apart(line.env):
        named = {match_case(typed, knob_names(line)): value for typed, value in settings.items()}
        check_live_knobs(line, [name for name in named if name not in placing])
        for name, value in named.items():
            line.vars[name] = value
    for doubt in doubts:
        warn(doubt)
    return line


def _read(paths: Sequence[Path], sequence: str | None, settings: Mapping[str, float]) -> Reading:
    bundled = str(paths[0]).lower().replace("-", "_")
    if bundled in lattices.__all__ and not paths[0].is_file():
        if len(paths) > 1:
            raise ValueError(f"{paths[0]} takes no files. Change its knobs with --set.")
        return Reading(getattr(lattices, bundled)())
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(
                f"No such file: {path}. The bundled rings are {listing(lattices.__all__)}."
            )
    if (kind := format_of(paths)) and kind != "Xsuite JSON":
        return _read_other(kind, paths, sequence)
    try:
        if (loaded := _read_xsuite(paths[0])) is None:
            return _read_madx(paths, sequence, settings)
        line = _line_of(loaded, sequence, paths[0])
        return Reading(line, _read_strengths(line, paths[1:]))
    except MadxError as error:
        raise ValueError(f"Cannot read {listing(map(str, paths))}: {error}.") from None


def _read_other(kind: str, paths: Sequence[Path], sequence: str | None) -> Reading:
    files = listing(map(str, paths))
    if kind in CONVERSIONS:
        raise ValueError(f"Cannot read {files}: it is {kind}. {CONVERSIONS[kind]}")
    if find_spec("at") is None:
        raise ValueError(
            f"Cannot read {files}: the {kind} format needs pyAT. "
            "Install it with `pip install accelerator-toolbox`."
        )
    from .pyat.files import read_with_pyat  # optional, and slow to import

    return Reading(*read_with_pyat(kind, paths, sequence))


def _read_madx(
    paths: Sequence[Path], sequence: str | None, settings: Mapping[str, float]
) -> Reading:
    try:
        return read_ring(paths, sequence, settings)
    except MadxError as error:
        if settings and _is_readable(paths, sequence):
            raise MadxError(f"after --set, {error}") from None
        if (found := read_with_xtrack(paths)) is None:
            raise
        env, doubts = found
        return Reading(_line_of(env, sequence, paths[0]), [_UNCHECKED.format(error), *doubts])


def _read_strengths(line: xt.Line, paths: Sequence[Path]) -> list[str]:
    try:
        return apply_strengths(line, paths) if paths else []
    except MadxError as error:
        if not assign_with_xtrack(line, paths):
            raise
        return [_UNCHECKED.format(error)]


def _is_readable(paths: Sequence[Path], sequence: str | None) -> bool:
    try:
        read_ring(paths, sequence, {})
    except MadxError:
        return False
    return True


def _read_xsuite(path: Path) -> object:
    """What a JSON or Python file holds, and None for any other."""
    try:
        if path.suffix.lower() == ".py":
            return xt.load(str(path), format="python")
        if not (text := decode(path.read_bytes())).lstrip().startswith("{"):
            return None
        with xo.settings.override(print_mode="suppress"):
            return xt.load(string=text, format="json", with_progress=False)
    except Exception as error:  # the parsers raise all kinds
        cause = " ".join(str(error).splitlines()[:1]) or type(error).__name__
        if isinstance(error, KeyError):
            cause = f"{cause} is no element, variable or command that xtrack knows"
        raise ValueError(f"Cannot read {path} as a lattice: {cause}") from error


def _line_of(loaded: object, sequence: str | None, path: Path) -> xt.Line:
    if isinstance(loaded, xt.Line):
        if sequence is not None and sequence.lower() != str(loaded.name).lower():
            raise ValueError(f"{path} holds one line. Leave the sequence out.")
        return loaded
    if not isinstance(loaded, xt.Environment) or not loaded.lines:
        raise ValueError(f"{path} holds no sequence. Give the lattice file as well.")
    names = sorted(loaded.lines, key=lambda name: -len(loaded.lines[name]))  # the ring first
    return loaded.lines[choose_sequence(sequence, names)]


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


def parse_settings(assignments: Sequence[str]) -> dict[str, float]:
    """From ``knob=value``."""
    settings = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"--set needs knob=number, not {assignment!r}.")
        settings[name.strip()] = value
    return settings
