"""One ring from a file that pyAT reads: read it, convert it and check it."""

import contextlib
import gzip
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xtrack as xt

from ...errors import listing
from ..choices import choose_sequence
from ..decoding import decode
from ..formats import CONVERSIONS

with contextlib.redirect_stdout(io.StringIO()):  # it remarks on the packages that it lacks
    import at

from .check import disagreements
from .conversion import NO_ENERGY, convert
from .languages import read_language

Found = tuple[Any, list[str]]  # pyAT's lattice, and doubts about it


def read_with_pyat(
    kind: str, paths: Sequence[Path], sequence: str | None
) -> tuple[xt.Line, list[str]]:
    """The line, and what is doubtful about it. `kind` is a name from `format_of`."""
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # pyAT would go on without the element.
            warnings.filterwarnings("error", r"Invalid line|Line \d+: Unknown class")
            lattice, doubts = _lattice(kind, paths, sequence)
            line, lost = convert(lattice)
    except Exception as error:  # the parsers raise all kinds
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ValueError(f"Cannot read {listing(map(str, paths))} as {kind}: {cause}.") from error
    return line, doubts + lost + disagreements(line, lattice)


def _lattice(kind: str, paths: Sequence[Path], sequence: str | None) -> Found:
    if kind in ("elegant", "MAD-8"):
        return read_language(kind, paths, sequence)
    if len(paths) > 1:
        raise ValueError("that format holds a whole ring. Give the one file")
    if sequence is not None and kind not in ("AT mat", "Tracy"):
        raise ValueError("it holds one line. Leave the sequence out")
    raw = paths[0].read_bytes()
    with tempfile.TemporaryDirectory() as folder:  # pyAT takes only paths, and only plain text
        copy = Path(folder, "ring")
        if kind == "AT mat":
            copy.write_bytes(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
            return _with_energy(at.load_mat, copy, use=_variable(copy, sequence))
        text = _m_elements(decode(raw)) if kind == "AT m" else decode(raw)
        text = re.sub(r"\n\s*\n", "\n", text).strip()
        copy.write_text(text.encode("ascii", "replace").decode() + "\n")
        if kind == "Tracy":
            return _tracy(copy, sequence)
        load = {"AT m": at.load_m, "AT repr": at.load_repr}.get(kind)
        return _with_energy(load, copy) if load else (at.load_json(copy, from_at=True), [])


def _with_energy(load: Callable[..., Any], path: Path, **options: Any) -> Found:
    try:
        return load(path, **options), []
    except at.AtError as error:
        if "energy" not in str(error).lower():
            raise
    return load(path, energy=1e9, **options), [NO_ENERGY]


def _variable(path: Path, sequence: str | None) -> str:
    """The cell array to take from a MATLAB file."""
    import h5py  # comes with pyAT
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names = [name for name in file if file[name].attrs.get("MATLAB_class") == b"cell"]
    else:
        names = [name for name, _, kind in whosmat(path) if kind == "cell"]
    if not names:
        raise ValueError("it holds no cell array of elements. Save the ring itself")
    usual = next((name for name in names if name.upper() in ("RING", "THERING")), None)
    return choose_sequence(sequence or usual, names)


def _m_elements(text: str) -> str:
    """In the layout that pyAT expects: two lines of heading, and then an element a line."""
    text = re.sub(r"(?m)^((?:[^'%\n]|'[^'\n]*')*)%.*", r"\1", text)
    text = re.sub(r"\.\.\..*\n", " ", text)
    found = re.fullmatch(r"\s*(?:function[^\n]*\n)?\s*\w+\s*=\s*\{(.*\))[\s;,]*\}(.*)", text, re.S)
    if not found or not re.fullmatch(r"[\s;]*(?:function.*?end\s*)*(?:end)?\s*", found[2], re.S):
        raise ValueError(f"it does more than list elements. {CONVERSIONS['a MATLAB script']}")
    calls = re.split(r"(?<=\))[\s;,]+(?=at\w+\s*\()", found[1].strip())
    return "\n".join(["function", "ring = {", *(" ".join(call.split()) for call in calls), "};"])


def _tracy(path: Path, sequence: str | None) -> Found:
    text = re.sub(r"\{[^}]*\}|\s", "", path.read_text().lower())
    if re.search(r"[:,]-\d+\*", text):  # pyAT would leave it out
        raise ValueError("it repeats a line a negative number of times. Write inv(line) for that")
    if sequence is None and not re.search(r";cell:", text):
        sequence = "ring"
    use = (sequence or "cell").lower()
    cells = re.search(rf";{re.escape(use)}:[^;]*symmetry=(\d+)", text)
    periods = int(cells[1]) if cells else 1
    lattice = at.load_tracy(path, use=use, harmonic_number=periods, periodicity=periods)
    for i, element in enumerate(lattice):
        # Without a length, Tracy's strengths are integrated ones.
        if isinstance(element, at.Multipole) and not element.Length:
            lattice[i] = at.ThinMultipole(element.FamName, element.PolynomA, element.PolynomB)
    rolled = {
        e.FamName: None for e in lattice if not re.fullmatch(r"[0.]*", str(getattr(e, "roll", "")))
    }
    return lattice, [f"pyAT leaves out the roll of {listing(rolled)}."] * bool(rolled)
