"""Which program wrote a lattice file, judged by its content."""

import re
from collections.abc import Sequence
from pathlib import Path

from .decoding import decode

# The formats that we only name, each with a way to convert it.
CONVERSIONS = {
    "a Bmad lattice": "Convert it to MAD-X with Bmad's `bmad_to_mad_sad_elegant -madx`.",
    "a SAD lattice": "Convert it to an Xsuite line with the package sad2xs, and save that as JSON.",
    "an OPA lattice": "Export it from OPA as a MAD-X or an elegant file.",
    "a run of elegant": "Give the lattice file that its &run_setup names.",
    "a MATLAB script": "Run it in MATLAB or Octave, and save the ring as a .mat file.",
}
_AT_ELEMENT = r"at(?:drift|marker|quadrupole|sextupole|[sr]bend|ringparam)\s*\("
_SIGNS = {
    "AT JSON": r'\A\s*\{(?=(?s:.*)"FamName"\s*:)(?=(?s:.*)"(?:atjson|properties)"\s*:)',
    "AT repr": r"\A\s*\{'.*\}\s*\n\s*\w+\('",
    "Xsuite JSON": r'\A\s*\{\s*"[^"]*"\s*:',
    "AT m": rf"=\s*\{{[\s.]*at\w+\s*\((?s:.*){_AT_ELEMENT}",
    "a MATLAB script": rf"=\s*{_AT_ELEMENT}|^\s*(?:global\b.*\bFAMLIST|buildlat\s*\()",
    "Tracy": r"\bdefine\s+lattice\s*;",
    "an OPA lattice": r":\s*(?:bending|combined)\s*,[^;]*\bt\s*=",
    "a SAD lattice": r"^\s*(?:drift|quad|bend|sext|mark)\s+[\w.$]+\s*=\s*\(",
    "a Bmad lattice": r"^\s*(?:parameter|beginning)\s*\[\w+\]\s*=",
    "a run of elegant": r"^\s*&run_setup\b",
}
_COMMENT = re.compile(r"(?:!|//).*|/\*(?s:.*?)\*/")
_DEFINITION = re.compile(r'^[ \t]*"?[\w.$:-]+"?[ \t]*:[ \t]*[a-z]+[ \t]*(?:[,=;&]|$)', re.I | re.M)
_ELEGANT = re.compile(
    r":\s*(?:kquad|ksext|koct|csben|csrcsben|rfca\b|edrift|malign|maxamp|watch)"
    r"|^\s*%.*\bsto\b|^\s*#include",
    re.I | re.M,
)


def format_of(paths: Sequence[Path]) -> str | None:
    """The first that any of the files has. None for MAD-X and for Python."""
    return next(filter(None, map(_format, paths)), None)


def _format(path: Path) -> str | None:
    if (suffix := path.suffix.lower()) == ".py":
        return None
    text = decode(path.read_bytes())
    if re.match(r"MATLAB \S+ MAT-file", text):
        return "AT mat"
    if not text.lstrip().startswith("{"):
        text = _COMMENT.sub("", text)
    for name, sign in _SIGNS.items():
        if re.search(sign, text, re.I | re.M):
            return name
    if suffix == ".bmad":
        return "a Bmad lattice"
    # MAD-X ends each statement with a semicolon, and the others with the line.
    if 2 * text.count(";") < len(_DEFINITION.findall(text)):
        return "elegant" if suffix == ".lte" or _ELEGANT.search(text) else "MAD-8"
    return "elegant" if suffix == ".lte" and _ELEGANT.search(text) else None
