"""MAD-X input, cut into statements that know their place. What they mean is left to MAD-X."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

NAME = r"[a-z_][\w.$]*"
QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"({QUOTED})|/\*.*?(?:\*/|\Z)|(?:!|//)[^\n]*", re.DOTALL)
_GAP = re.compile(r"[\s;]*")
_PLAIN = re.compile(rf"""(?:[^;"']+|{QUOTED}|["'])*""")
_BRACKET = re.compile(rf"{QUOTED}|[{{}}()]")
_LINE = re.compile(rf"{NAME}\s*(?:\([^()]*\)\s*)?:\s*line\s*:?=[^(;]*\(", re.IGNORECASE)
_BLOCK = re.compile(
    rf"(?:(?:if|while)\s*\(|{NAME}\s*(?:\([^()]*\)\s*)?:\s*macro\b)[^{{;]*\{{", re.IGNORECASE
)
_BRANCH = re.compile(r"[\s;]*(else(?:\s*if\s*\([^{;]*|\s*)\{)", re.IGNORECASE)
_COMMAND = re.compile(rf"(?:{NAME}\s*:\s*)?({NAME})(?![\w.$]|\s*(?:[:=]|->))", re.IGNORECASE)


class Block(NamedTuple):
    """``head {body}``, where the body starts on `line`."""

    head: str
    body: str
    line: int


class Statement(NamedTuple):
    """Without its semicolon. A macro or a loop has one block, and an `if` one for each branch."""

    text: str
    file: Path
    line: int
    blocks: tuple[Block, ...] = ()

    @property
    def place(self) -> str:
        return f"line {self.line} of {self.file}"

    @property
    def command(self) -> str:
        """The command or class, after any label; empty for an assignment or a block."""
        found = None if self.blocks else _COMMAND.match(self.text)
        return found[1].lower() if found else ""


def without_comments(text: str) -> str:
    """In ASCII, with every line where it was."""
    text = _COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n") or " ", text)
    return text.replace("\0", " ").encode("ascii", "replace").decode()


def statements(text: str, file: Path, line: int = 1) -> Iterator[Statement]:
    counted = end = 0
    while (start := _end_of(_GAP, text, end)) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        blocks: list[Block] = []
        head, opening = start, _BLOCK.match(text, start)
        while opening and (closing := _closing(text, opening.end(), len(text), "{}")) is not None:
            first = line + text.count("\n", start, opening.end())
            blocks.append(
                Block(text[head : opening.end() - 1], text[opening.end() : closing], first)
            )
            end = closing + 1
            if opening := _BRANCH.match(text, end):
                head = opening.start(1)
        if not blocks:
            end = _end_of(_PLAIN, text, start)
            if opening := _LINE.match(text, start):  # it ends at its bracket, semicolon or not
                end = (_closing(text, opening.end(), end, "()") or end - 1) + 1
        yield Statement(text[start:end], file, line, tuple(blocks))


def _end_of(pattern: re.Pattern[str], text: str, start: int) -> int:
    found = pattern.match(text, start)
    return found.end() if found else start


def _closing(text: str, start: int, end: int, pair: str) -> int | None:
    depth = 1
    for found in _BRACKET.finditer(text, start, end):
        depth += (found[0] == pair[0]) - (found[0] == pair[1])
        if depth == 0:
            return found.start()
    return None


def words(text: str) -> list[str]:
    """The names outside quotes, in lower case."""
    return re.findall(rf"(?<![\w.]){NAME}", re.sub(QUOTED, " ", text.lower()))
