"""Hands a job to MAD-X statement by statement, so that each error has a place.

MAD-X runs a whole `if`, `while` or macro by itself, unless it could reach a file or a shell. Such
a block is stepped through, with MAD-X deciding its conditions.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby, islice
from pathlib import Path

from ..._progress import progress
from ...errors import listing
from ..decoding import decode
from .folder import FILE_KEYS, READERS, Folder, named_file
from .process import Madx, MadxError
from .signs import without_double_signs
from .skips import COMPLAINT, OUTPUT, Skips, skipped
from .statements import NAME, QUOTED, Block, Statement, statements, without_comments, words

OURS = "xmcmillan_"  # starts the names that we add to a job
_SHELLS = {"system", "ptc_script", "ptc_open_gino", "rviewer"}
_ENDINGS = {"return", "stop", "exit", "quit"}
_PICTURES = {"plot", "setplot", "resplot"}  # skipped: they may start gnuplot
_STEPPED = {"macro", "chdir", "assign", *READERS, *_SHELLS, *_ENDINGS, *_PICTURES}
_UNSET = re.compile(r"undefined variable set to zero: (\S+)")
ASSIGNED = re.compile(rf"(?:^|[;{{}}])\s*(?:(?:const|real|int|shared)\s+)*({NAME})\s*:?=")
_OWNER = re.compile(rf"(?<![\w.$%])({NAME})\s*->")
_LABEL = re.compile(rf"(?:^(?={NAME}\s*:(?!=))|label\s*=\s*)({NAME})")
_DEFERRED = re.compile(r":\s*=\s*(\{[^}]*\}|[^,;]*)")
_POSITION = re.compile(r"(?:\bat|:\s*sequence\b[^;]*\bl)\s*:\s*=([^,;]*)")
_CONSTANT = re.compile(r"ignored: attempt to redefine constant: (\S+)")
_EXEC = re.compile(rf"\bexec\b[\s,]*({NAME})")
_TOKEN = re.compile(rf"{QUOTED}|[\d.]+[eE][+-]?\d+|[\w.$]+|[^\s,()]")
_LINE = re.compile(rf"({NAME})\s*:\s*line\s*:?=([^;]*)")
_BEAM = re.compile(r"(?:^|[;{}:])\s*beam\b(?![\w.%]|\s*(?:[:=]|->))([^;]*)")
_LISTEN = "option, warn, verify, -info;"
_LONGEST = 47  # MAD-X reads a longer variable as zero, without a word
_BATCH = 200  # definitions that go to MAD-X together, since each answer is a wait
_DEEPEST = 200  # calls, macros and blocks within each other


class _Return(Exception):
    pass


class _Stop(Exception):
    pass


class Job:
    """What has been run, and what MAD-X does not tell of it."""

    def __init__(self, madx: Madx) -> None:
        self.madx = madx
        self.parts: dict[str, set[str]] = {}  # the names within each line and sequence
        self.used: set[str] = set()  # every name that is not just assigned to
        self.placing: set[str] = set()  # the names in deferred positions
        self.has_default_beam = False
        self.last_use: str | None = None  # MAD-X also makes a sequence active by defining it
        self._signs: dict[str, None] = {}  # the places of signs that MAD-X would not take
        self._unset: dict[str, str] = {}  # variables, with the place of their first use
        self._assigned: set[str] = set()
        self._owners: dict[str, str] = {}  # the names before a ->, with their place
        self._labels: set[str] = set()  # of commands and blocks of optics too
        self._deferred: set[str] = set()  # in expressions that MAD-X may not have evaluated yet
        self._macros: dict[str, Statement] = {}
        self.skips = Skips(madx, self._macros)
        self._commands = set(madx.ask("commands")) - set(madx.ask("classes")) | _STEPPED | {"exec"}
        self._folder = Folder(madx.folder)
        self._open_sequence: set[str] | None = None
        madx.run(f"option, -echo; {_LISTEN} beam;")  # `use` stops without a beam

    def run(self, paths: Sequence[Path]) -> None:
        for i, path in enumerate(paths):
            self._folder.job = path
            try:
                self._call(path, 0)
            except _Stop as stop:
                if unread := listing(map(str, paths[i + 1 :])):
                    self.skips.remark(f"it stops before {unread}", str(stop))
                break
        if self._open_sequence is not None:
            raise MadxError("its last sequence has no endsequence")
        for owner, place in self._owners.items():  # MAD-X reads a missing one's attributes as zero
            if owner not in self._labels and not self.madx.ask("element", owner):
                self._unset.setdefault(f"{owner}->", place)

    def assign(self, name: str, value: float) -> None:
        """Set a variable that the job knows of."""
        if (name := name.lower()) in self.madx.ask("variables") or name in self._deferred:
            self.madx.run(f"{name} = {value!r};")
            self._assigned.add(name)

    def use(self, sequence: str) -> None:
        place = f"in the sequence {sequence}"
        with _at(place):
            said = self.madx.run(f"use, sequence={sequence};")
        self._note_unset(said, "")
        for warning in filter(COMPLAINT.search, said):
            self.skips.remark(warning, place)

    def note_unset(self) -> None:
        """Keep the variables that MAD-X missed in the last request."""
        self._note_unset(self.madx.warnings, "")

    def _note_unset(self, warnings: list[str], place: str) -> None:
        for found in filter(None, map(_UNSET.match, warnings)):
            self._unset.setdefault(found[1], place)

    def doubts(self, variables: dict[str, tuple[float, str | None]]) -> list[str]:
        """What the user should hear of the job, given its variables at the end."""
        found = self.skips.doubts()
        if self._signs:
            found.append(
                f"MAD-X rejects a sign after an operator, as in 2*-a ({listing(self._signs, 3)}). "
                "It is read here as 2*(-a). Write it so, for MAD-X to give the same ring."
            )
        unset = [
            name + (place and f" ({place})")
            for name, place in self._unset.items()
            if name not in self._assigned and not any(variables.get(name, ()))
        ]
        return found + never_set(unset)

    def _call(self, path: Path, depth: int) -> None:
        all_of = list(statements(without_comments(decode(path.read_bytes())), path))
        try:
            self._run_all(progress(all_of, path.name), depth)
        except _Return:
            return

    def _run_all(self, all_of: Iterable[Statement], depth: int) -> None:
        if depth > _DEEPEST:
            raise MadxError("a file or macro calls itself without end")
        for defines, group in groupby(all_of, self._only_defines):
            while batch := list(islice(group, _BATCH if defines else 1)):
                with _at(batch[0].place):
                    if defines:
                        self._send(*batch)
                    else:
                        self._run(batch[0], depth + 1)

    def _only_defines(self, statement: Statement) -> bool:
        return not statement.blocks and statement.command not in self._commands

    def _run(self, statement: Statement, depth: int) -> None:
        command = statement.command
        if statement.blocks and "macro" in words(statement.blocks[0].head):
            self._macros[words(statement.text)[0]] = statement
            self.madx.run(self._legible(self._harmless(statement), statement))
        elif statement.blocks and self._needs_steps(statement.text):
            self._step_through(statement, depth)
        elif command == "exec" and self._needs_steps(statement.text):
            self._run_all(self._expanded(statement), depth)
        elif command in _SHELLS:
            raise MadxError(f"reading starts no shell, so remove the {command} command")
        elif command in _ENDINGS:
            raise _Return if command == "return" else _Stop(statement.place)
        elif command == "call":
            self._call(self._folder.find(named_file(statement), statement.file), depth)
        elif command == "chdir":
            self._folder.change(statement)
        elif command not in _PICTURES:
            self._send(statement)

    def _send(self, *batch: Statement) -> None:
        texts, heard = [], []
        for statement in batch:
            with _at(statement.place):
                texts.append(self._legible(self._folder.confined(statement), statement))
        replies = self.madx.run_each(texts)
        for statement in batch:
            with _at(statement.place):
                heard.append(next(replies))
        for statement, warnings in zip(batch, heard, strict=True):
            with _at(statement.place):
                self._heed(statement, warnings)

    def _heed(self, statement: Statement, warnings: list[str]) -> None:
        command = statement.command
        if any(f"{OURS}refused" in warning for warning in warnings):
            raise MadxError("a macro that match runs may not read files or start a shell")
        self._note_unset(warnings, statement.place)
        complaints = dict.fromkeys(filter(COMPLAINT.search, warnings))
        if complaints and not OUTPUT.fullmatch(command):
            inner = list(self._within(statement, frozenset()))
            for warning in complaints:
                if constant := _CONSTANT.match(warning):
                    self._compare_constant(constant[1], statement)
                else:
                    self.skips.judge(warning, statement, inner)
        self._note_definitions(statement)
        if statement.blocks or command in ("option", "exec"):
            self.madx.run(_LISTEN)

    def _within(self, statement: Statement, running: frozenset[str]) -> Iterator[Statement]:
        """The plain statements that a block or an `exec` can reach."""
        found = [s for b in statement.blocks for s in statements(b.body, statement.file, b.line)]
        if statement.command == "exec":
            called = set(words(statement.text)[1:2]) & self._macros.keys() - running
            found, running = list(self._expanded(statement)) if called else [], running | called
        for inner in found:
            nests = inner.blocks or inner.command == "exec"
            yield from self._within(inner, running) if nests else [inner]

    def _legible(self, text: str, statement: Statement) -> str:
        mended = without_double_signs(text)
        if mended != text and not OUTPUT.fullmatch(statement.command):
            self._signs[statement.place] = None
        return re.sub(r"\s", " ", mended)

    def _compare_constant(self, name: str, statement: Statement) -> None:
        """Files often define pi or a mass, and MAD-X keeps its own. Rounding does no harm."""
        text = ";".join(self._with_macros(statement.text)).lower()
        given = re.search(rf"(?<![\w.]){re.escape(name)}\s*:?=([^;]*)", text)
        self.madx.run(self._legible(f"{OURS}given = {given[1] if given else 0};", statement))
        kept, meant = (self.madx.ask("value", key) for key in (name, f"{OURS}given"))
        cause = f"{name} is a constant of {kept:.9g}"
        if not math.isclose(kept, meant, rel_tol=1e-3):
            self.skips.spoil(name, cause, statement.place)
        elif not math.isclose(kept, meant, rel_tol=1e-6):
            self.skips.remark(f"the constant {name} stays {kept:.9g}", statement.place)

    def _note_definitions(self, statement: Statement) -> None:
        text = statement.text.lower()
        if statement.blocks or statement.command == "exec":
            text = ";".join(self._with_macros(text)).lower()
        assigned = set(ASSIGNED.findall(text))
        for name in assigned:
            if len(name) > _LONGEST:
                cause = f"{name} is longer than {_LONGEST} characters"
                self.skips.spoil(name, cause, statement.place)
        if not OUTPUT.fullmatch(statement.command):
            self.skips.note_reads(text)
        if statement.command == "seqedit":
            self.skips.edited = words(text)[-1]
        self._assigned |= assigned
        self.used |= set(words(text)) - assigned
        self._deferred.update(words(" ".join(_DEFERRED.findall(text))))
        self.placing.update(words(" ".join(_POSITION.findall(text))))
        if "->" in text and not statement.blocks and statement.command != "exec":
            self._owners |= {o: statement.place for o in _OWNER.findall(text) if o != "beam"}
        self._labels.update(_LABEL.findall(text))
        if "line" in text:
            self.parts |= {name: set(words(body)) for name, body in _LINE.findall(text)}
        if any("sequence" not in words(beam) for beam in _BEAM.findall(text)):
            self.has_default_beam = True
        if "use" in text and "use" in words(text):
            active = self.madx.ask("active")
            self.last_use = (
                active if active and self.madx.ask("expanded", active) else self.last_use
            )
        if statement.command == "sequence":
            self._open_sequence = self.parts[words(text)[0]] = set()
        elif statement.command == "endsequence":
            self._open_sequence = None
        elif self._open_sequence is not None:
            self._open_sequence.add(statement.command)
        self.skips.in_sequence = self._open_sequence is not None

    def _with_macros(self, text: str) -> list[str]:
        """The text, and that of every macro it can reach."""
        texts, seen = [text], set[str]()
        for reached in texts:
            names = (set(words(reached)) & self._macros.keys()) - seen
            texts += [self._macros[name].blocks[0].body for name in sorted(names)]
            seen |= names
        return texts

    def _needs_steps(self, text: str) -> bool:
        reached = ";".join(self._with_macros(text)).lower()
        used = set(words(reached))
        # A macro's name may be put together from another's arguments.
        unknown = set(_EXEC.findall(reached)) - self._macros.keys()
        return bool(unknown or used & _STEPPED) or any(re.fullmatch(FILE_KEYS, w) for w in used)

    def _step_through(self, statement: Statement, depth: int) -> None:
        def enter(block: Block) -> None:
            self._run_all(statements(block.body, statement.file, block.line), depth)

        first = statement.blocks[0]
        if words(first.head)[0] == "while":
            while self._holds(first.head, statement):
                enter(first)
        elif taken := next((b for b in statement.blocks if self._holds(b.head, statement)), None):
            enter(taken)

    def _holds(self, head: str, statement: Statement) -> bool:
        if "(" not in head:  # else
            return True
        test = f"{OURS}true = 0; if {head[head.index('(') :]} {{{OURS}true = 1;}}"
        self._send(statement._replace(text=test))
        return bool(self.madx.ask("value", f"{OURS}true"))

    def _expanded(self, statement: Statement) -> Iterable[Statement]:
        """A macro's body. MAD-X puts each argument wherever its name occurs, even within a word."""
        tokens = _TOKEN.findall(statement.text)
        _, name, *arguments = [t if t[0] in "\"'" else t.lower() for t in tokens] + [""]
        if (macro := self._macros.get(name)) is None:
            raise skipped(f"there is no macro {name}")
        head, body, line = macro.blocks[0]
        body = re.sub(rf"""({QUOTED})|[^"']+""", lambda found: found[1] or found[0].lower(), body)
        for formal, given in zip(words(head)[1:-1], arguments[:-1], strict=False):
            if given.startswith("$"):
                given = str(int(self.madx.ask("value", given[1:])))
            body = body.replace(formal, given)
        return statements(body, macro.file, line)

    def _harmless(self, statement: Statement) -> str:
        """For a macro's definition, since `match` runs macros out of our sight."""
        if statement.command in READERS | _SHELLS | {"chdir"}:
            return f"{OURS}refused"
        if statement.command in _PICTURES | _ENDINGS:
            return _LISTEN
        if not statement.blocks:
            return self._folder.confined(statement)
        bodies = (statements(block.body, statement.file) for block in statement.blocks)
        return " ".join(
            f"{block.head}{{{''.join(self._harmless(s) + ';' for s in body)}}}"
            for block, body in zip(statement.blocks, bodies, strict=True)
        )


def never_set(names: Sequence[str]) -> list[str]:
    doubt = (
        f"Variables that are used and never set count as zero: {listing(names)}. "
        "Check their spelling, or give the file that sets them."
    )
    return [doubt] if names else []


@contextmanager
def _at(place: str) -> Iterator[None]:
    """Give an error this place, unless it has a nearer one."""
    try:
        yield
    except MadxError as error:
        error.place = error.place or place
        raise
