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

from .errors import listing, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|/\*.*?\*/|(?:!|//)[^\n]*""", re.DOTALL)
_CALL = re.compile(r"""(?<![^;\s])call\s*,?\s*file\s*:?=\s*(["']?)([^;]+?)\1\s*;""", re.IGNORECASE)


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
        for part in (part for path in paths[1:] for part in _madx_parts(path, ())):
            loaded.vars.load(string=part, format="madx")
        return loaded
    except Exception as error:  # the parsers raise all kinds
        cause = " ".join(str(error).splitlines()[:1]) or type(error).__name__
        raise ValueError(f"Cannot read {listing(map(str, paths))} as a lattice: {cause}") from error


def _read_madx(paths: Sequence[Path]) -> xt.Environment:
    with tempfile.TemporaryDirectory() as folder:
        clean: list[Path] = []
        for part in (part for path in paths for part in _madx_parts(path, ())):
            clean.append(Path(folder) / f"{len(clean)}.madx")
            clean[-1].write_text(part, "ascii")
        if not clean:
            raise ValueError("there is nothing in it")
        env = xt.load([str(path) for path in clean])
    _restore_fringe_integrals(env)
    return env


def _madx_parts(path: Path, callers: tuple[Path, ...]) -> Iterator[str]:
    """The file without comments, split around the files that it calls: `xt.load` skips those."""
    if path.resolve() in callers:
        raise ValueError(f"{path} calls itself")
    text = _COMMENT.sub(lambda m: m[1] or "\n" * m[0].count("\n") or " ", decode(path.read_bytes()))
    # Letters outside ASCII are harmless in a title; anywhere else the parser points at them.
    text, done = text.encode("ascii", "replace").decode(), 0
    for call in [*_CALL.finditer(text), None]:
        part = text[done : call.start() if call else None]
        if part.strip():
            yield "\n" * text.count("\n", 0, done) + part  # the parser's line numbers stay right
        if call:
            beside = path.parent / call[2]
            yield from _madx_parts(
                beside if beside.is_file() else Path(call[2]), (*callers, path.resolve())
            )
            done = call.end()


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
