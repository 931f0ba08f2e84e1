"""MAD-X input, made ready for xtrack's parser, which reads lattices but not jobs."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import warn

_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|/\*.*?\*/|(?:!|//)[^\n]*""", re.DOTALL)
_STATEMENT = re.compile(r"""(?:"[^"\n]*"|'[^'\n]*'|[^;])*(?:;|\Z)""")
_COMMAND = re.compile(r"\s*([a-z_]+)\b(?![\w.]|\s*[:=])", re.IGNORECASE)
_FILE = re.compile(r"""file\s*:?=\s*(["']?)(.+?)\1\s*;""", re.IGNORECASE)
# A sign in front of a power: xtrack reads -a^2 as (-a)^2, and MAD-X as -(a^2).
_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_SIGNED_POWER = re.compile(
    rf"([=(,{{*+-]\s*)-(?=\s*(?:[\w.]|->|(?<=\d[eE])[+-])*(?:{_BRACKETS})?\s*\^)"
)

_NO_EFFECT = {
    *("title", "option", "set", "value", "show", "print", "printf", "help", "assign", "use"),
    *("select", "twiss", "survey", "emit", "plot", "setplot", "save", "write", "create", "fill"),
}
_CHANGES_THE_RING = {
    *("match", "seqedit", "makethin", "extract", "ealign", "efcomp", "seterr", "correct"),
    *("if", "while", "exec", "setvars", "readtable"),
}


def madx_parts(paths: list[Path], read: Callable[[Path], str]) -> Iterator[str]:
    """The texts to load in turn: without comments and output commands, and split at each call."""
    for path in paths:
        for part in _parts(path, read, ()):
            if part is None:
                return
            if part.strip():
                yield part


def _parts(
    path: Path, read: Callable[[Path], str], callers: tuple[Path, ...]
) -> Iterator[str | None]:
    """None stands for a stop."""
    if path.resolve() in callers:
        raise ValueError(f"{path} calls itself")
    text = _COMMENT.sub(lambda m: m[1] or _blank(m[0]) or " ", read(path))
    # Outside comments and titles, the parser then points at letters that are not ASCII.
    text = text.encode("ascii", "replace").decode()
    kept: list[str] = []
    line = 1
    for statement in _STATEMENT.findall(text):
        command = found[1].lower() if (found := _COMMAND.match(statement)) else ""
        first = line + statement.count("\n") - statement.lstrip().count("\n")
        where = f"line {first} of {path}"
        line += statement.count("\n")
        if command in _CHANGES_THE_RING:
            raise ValueError(
                f"xtrack cannot run {command!r} ({where}). "
                "Run the job in MAD-X, and save the sequence."
            )
        if command in ("call", "return", "stop", "exit", "quit"):
            yield "".join(kept)
            if command != "call":
                yield "" if command == "return" else None
                return
            yield from _parts(_called(statement, path, where), read, (*callers, path.resolve()))
            kept = ["\n" * (line - 1)]  # the parser's line numbers stay right
        else:
            kept.append(_blank(statement) if command in _NO_EFFECT else _signs(statement, where))
    yield "".join(kept)


def _blank(text: str) -> str:
    return "\n" * text.count("\n")


def _called(statement: str, caller: Path, where: str) -> Path:
    if (found := _FILE.search(statement)) is None:
        raise ValueError(f"the call on {where} names no file")
    beside = caller.parent / found[2]
    return beside if beside.is_file() else Path(found[2])


def _signs(statement: str, where: str) -> str:
    mended = _SIGNED_POWER.sub(r"\1-1*", statement) if "^" in statement else statement
    if mended != statement:
        warn(f"xt.load reads -a^2 as (-a)^2 ({where}). It has been read here as MAD-X reads it.")
    return mended
