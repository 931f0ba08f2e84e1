"""Lattice files as people save them, decoded in one place before `xt.load` reads them."""

import codecs
import gzip
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xobjects as xo
import xtrack as xt

from ..errors import listing, warn
from ..knobs import check_live_knob, knob_names
from .madx_text import madx_parts

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Text with plain line ends. Only comments can tell code pages apart, so any will do."""
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64]:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")
    return re.sub(r"\r+\n?", "\n", text)


def read_lattice(paths: Sequence[Path]) -> Any:
    """A line or an environment. MAD-X files are read in order, after a JSON or Python one."""
    try:
        if paths[0].suffix.lower() == ".py":
            loaded = xt.load(str(paths[0]), format="python")
        elif (text := decode(paths[0].read_bytes())).lstrip().startswith("{"):
            with xo.settings.override(print_mode="suppress"):
                loaded = xt.load(string=text, format="json", with_progress=False)
        else:
            return _read_madx(paths)
        for part in _parts(paths[1:]):
            _load_strengths(loaded, part)
        return loaded
    except Exception as error:  # the parsers raise all kinds
        cause = " ".join(str(error).splitlines()[:1]) or type(error).__name__
        if isinstance(error, KeyError):
            cause = f"{cause} is no element, variable or command that xtrack knows"
        raise ValueError(f"Cannot read {listing(map(str, paths))} as a lattice: {cause}") from error


def _read_madx(paths: Sequence[Path]) -> xt.Environment:
    with tempfile.TemporaryDirectory() as folder:
        clean: list[Path] = []
        for part in _parts(paths):
            clean.append(Path(folder) / f"{len(clean)}.madx")
            clean[-1].write_text(part, "ascii")
        if not clean:
            raise ValueError("there is nothing in it")
        env = xt.load([str(path) for path in clean])
    _restore_fringe_integrals(env)
    return env


def _parts(paths: Sequence[Path]) -> Iterator[str]:
    return madx_parts(list(paths), lambda path: decode(path.read_bytes()))


def _load_strengths(loaded: Any, text: str) -> None:
    """MAD-X input on top of a JSON or Python lattice, whose knobs may have capitals."""
    known = knob_names(loaded)
    spelling = {name.lower(): name for name in known}
    loaded.vars.load(string=text, format="madx")
    for name in [name for name in knob_names(loaded) if name not in known]:
        if name in spelling:
            loaded.vars[spelling[name]] = loaded.vars[name]
        else:
            check_live_knob(loaded, name)


def _restore_fringe_integrals(env: xt.Environment) -> None:
    """`xt.load` files a dipedge's fint under a name that the element does not use."""
    restored = []
    for name in env.elements.keys():  # noqa: SIM118
        edge = env.get(name)
        if isinstance(edge, xt.DipoleEdge) and not edge.fint and hasattr(edge, "edge_entry_fint"):
            stray = env.ref[name].edge_entry_fint
            env.ref[name].fint = stray.xdeps.value if stray.xdeps.expr is None else stray.xdeps.expr
            if edge.fint:
                restored.append(name)
    if restored:
        warn(
            f"xt.load drops fint from dipedge elements ({listing(restored, 3)}), which moves the "
            "vertical tune. It has been restored here, as MAD-X reads it; your own scripts must "
            "set it too."
        )
