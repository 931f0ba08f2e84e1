"""What MAD-X passes over with a mere warning, and whether the ring is still the one written."""

import re
from collections.abc import Container, Iterable, Sequence
from difflib import get_close_matches

from ...errors import listing
from .process import Madx, MadxError
from .statements import NAME, QUOTED, Statement, words

# These change no ring, so MAD-X's complaints about them are not ours.
OUTPUT = re.compile(
    r"twiss|survey|value|show|help|printf?|write|save|emit|aperture|title|set|assign|removefile"
    r"|create|fill|delete|(select_)?ptc_\w+"
)
# "was ignored" is said of a beam that gives its energy in several ways.
COMPLAINT = re.compile(
    r"skipped|(?<!was )ignor(ed|ing)|not recogni|illegal|invalid|unknown|not found|not updated"
    r"|not possible to update|not in sequence|impossible|killed",
    re.IGNORECASE,
)
_RING = ""  # stands for whichever ring is read, among the names that a skip spoils

_UNREAD = re.compile(r"(?:statement not recognised|skipped, command or element unknown): ?(\S*)")
_UNASSIGNED = re.compile(r"illegal expression[^:]*:(.*)")
_EDITS = {"install", "move", "replace", "cycle"}
_ACTING = [*_EDITS, "remove", "seqedit", "flatten", "reflect", "endedit", "extract", "makethin"]
_ACTING += ["beam", "call", "use", "exec", "option", "select", "setvars", "endsequence", "taper"]
_ACTING += ["match", "vary", "constraint", "global", "lmdif", "migrad", "simplex", "jacobian"]
_ACTING += ["endmatch", "ealign", "efcomp", "seterr", "correct", "return", "stop", "exit", "quit"]
_PASSIVE = re.compile(r"marker|\w*monitor|instrument|placeholder|drift")
# Attributes that leave the optics alone: of elements, and of commands that write.
_INERT = re.compile(
    r"aper\w*|k(min|max)|calib|polarity|mech_sep|v_pos|\w+_id|type|comments|magnet|model|method"
    r"|exact|nst|at|from|file(name)?|table|columns?|text|[hv]axis\d?|save|tape"
)
_KEY = re.compile(rf"(,\s*)?(?<![\w.$])({NAME})\s*(?::\s*=|=|:)")
_READ = re.compile(rf"(?<![\w.$])({NAME})(?![\w.$]|\s*(?::|=(?!=)))")
_CHOICE = re.compile(rf"(?<!extract,)(?<!extract, )\b(?:sequence|period)\s*=\s*{NAME}")


class Skips:
    """A skip that may change a ring spoils a variable, a sequence, or whichever ring is read.

    It is an error as soon as what it spoils is read. All others end in one warning.
    """

    def __init__(self, madx: Madx, macros: Container[str]) -> None:
        self._madx, self._macros = madx, macros
        self._remarks: dict[str, str] = {}  # with the first place of each
        self._spoilt: dict[str, MadxError] = {}
        self._read = {_RING}
        self.edited = _RING  # the sequence of the last seqedit
        self.in_sequence = False

    def remark(self, text: str, place: str) -> None:
        self._remarks.setdefault(text.split("{")[0].strip(), place)

    def spoil(self, name: str, cause: str, place: str) -> None:
        self.remark(cause, place)
        if name not in self._spoilt:
            self._spoilt[name] = skipped(cause)
            self._spoilt[name].place = place
        self.require(())

    def note_reads(self, text: str) -> None:
        """Of a statement in lower case. To choose a sequence for a command is not to read it."""
        self.require(_READ.findall(_CHOICE.sub(" ", text)))

    def require(self, names: Iterable[str]) -> None:
        """The ring depends on these variables or sequences."""
        self._read.update(names)
        for name, error in self._spoilt.items():
            if name in self._read:
                raise error

    def judge(self, warning: str, statement: Statement, inner: Sequence[Statement]) -> None:
        """`inner` are the statements of a block or macro, any of which may have drawn it."""
        culprits = _culprits(warning, inner) or [statement]
        for culprit in culprits:
            if (name := self._spoils(warning, culprit, bool(inner))) is not None:
                self.spoil(name, warning, culprit.place)
        self.remark(warning, culprits[0].place)

    def doubts(self) -> list[str]:
        remarks = [f"{text} ({place})" for text, place in self._remarks.items()]
        doubt = (
            f"MAD-X passed over part of the job: {listing(remarks, 2)}. "
            "Correct it if it was meant to act."
        )
        return [doubt] if remarks else []

    def _spoils(self, warning: str, statement: Statement, nested: bool) -> str | None:
        text = re.sub(QUOTED, " ", statement.text.lower())
        if _UNREAD.match(warning):
            return self._spoilt_by_unread(text)
        if found := _UNASSIGNED.match(warning):
            return _variable(found[1])
        if warning.startswith("invalid expression: ="):  # a variable named like a command
            return _variable(text)
        if warning.startswith("Not possible to update attribute"):
            return None if _is_inert(text) else _RING
        if warning.startswith("unknown sequence"):
            return _RING
        # A macro is often written for more elements than there are.
        if statement.command in _EDITS and (not nested or "'from'" in warning):
            harmless = self._is_harmless_edit(warning, text, nested)
            return None if harmless else _RING if nested else self.edited
        return None

    def _spoilt_by_unread(self, text: str) -> str | None:
        """For want of a semicolon, stray words also take the next statement with them."""
        names = words(text)
        if len(names) == 1 and self._madx.ask("lineage", names[0]) and not _KEY.search(text):
            return _RING if self.in_sequence and not self._is_passive(names[0]) else None
        if re.fullmatch(rf"{NAME}\s+[-+.\d]\S*\s*", text):  # no equals sign
            return names[0]
        heads = re.findall(rf"^\W*({NAME})", text, re.MULTILINE)
        meant = any(h in self._macros or get_close_matches(h, _ACTING, cutoff=0.8) for h in heads)
        return _RING if meant or not _is_inert(text) else None

    def _is_harmless_edit(self, warning: str, text: str, nested: bool) -> bool:
        given = dict(re.findall(rf"\b(element|class|by)\s*=\s*({NAME})", text))
        if not text.startswith("replace"):
            given.pop("by", None)  # a distance
        if "re-definition" in warning:  # MAD-X installs the element that it has
            if given.get("class") in self._madx.ask("lineage", given.get("element", "")):
                return True
        elif "class" in given:
            given.pop("element", None)
        names = [name for name in given.values() if not nested or self._madx.ask("lineage", name)]
        return bool(given) and all(map(self._is_passive, names))

    def _is_passive(self, name: str) -> bool:
        """Without such an element, a sequence has a drift that does the same."""
        return any(map(_PASSIVE.fullmatch, self._madx.ask("lineage", name)[-1:]))


def skipped(cause: str) -> MadxError:
    return MadxError(f"MAD-X would skip a statement, so correct or remove it: {cause}")


def _culprits(warning: str, inner: Sequence[Statement]) -> list[Statement]:
    """By the name that the warning gives."""
    if found := _UNREAD.match(warning):
        start = re.compile(rf"{re.escape(found[1])}(?!(?<=\w)[\w.$]|\s*(?::|->|(?<!=)=))", re.I)
        bare = "recognised" in warning  # a name with attributes draws the other warning
        return [
            s for s in inner if start.match(s.text) and not (bare and re.match(r"\S+\s*,", s.text))
        ]
    name = warning.split()[-1].lower()
    key = "from" if "'from'" in warning else "element"
    named = re.compile(rf"\b{key}\s*=\s*{re.escape(name)}(?![\w.$])|^{re.escape(name)}\s*,", re.I)
    return [s for s in inner if named.search(s.text)]


def _variable(assignment: str) -> str:
    """The name assigned to, unless that is an attribute or the statement runs on into another."""
    found = re.fullmatch(rf"\s*(?:\w+\s+)*({NAME})\s*:?\s*=([^=:]*)", assignment)
    return found[1] if found and not set(words(found[2])).intersection(_ACTING) else _RING


def _is_inert(text: str) -> bool:
    """It defines nothing, and sets no attribute that acts."""
    return all(comma and _INERT.fullmatch(key) for comma, key in _KEY.findall(text))
