"""The lattice languages of elegant and MAD-8, on pyAT's parsers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import at
from at.load import madx
from at.load.file_input import SequenceDescr
from at.load.utils import split_ignoring_parentheses
from scipy.constants import c

from ...errors import listing
from ..choices import choose_sequence
from ..decoding import decode
from . import definitions as make
from .conversion import NO_ENERGY


def _kinds(builders: Mapping[str, make.Builder]) -> dict[str, make.Builder]:
    return {kind: builder for kinds, builder in builders.items() for kind in kinds.split()}


_SHARED = {
    "drift marker monitor hmonitor vmonitor": make.drift,
    "quadrupole": make.magnet(1),
    "sextupole": make.magnet(2),
    "octupole": make.magnet(3),
    "sbend": make.sector_bend,
    "rbend": make.rectangular_bend,
    "kicker": make.kicker(),
    "hkicker": make.kicker("h"),
    "vkicker": make.kicker("v"),
    "solenoid": make.solenoid,
}
_ELEGANT = _SHARED | {
    "edrift csrdrift lscdrift watch histogram charge recirc floor": make.drift,
    "kquad": make.magnet(1),
    "ksext kquse": make.magnet(2),
    "koct": make.magnet(3),
    "csbend csrcsbend ksbend nibend": make.sector_bend,
    "ekicker": make.kicker(),
    "ehkick": make.kicker("h"),
    "evkick": make.kicker("v"),
    "multipole": make.elegant_multipole,
    "rfca rfcw": make.elegant_cavity,
    "rcol": make.collimator(False, ("x_max", "y_max")),
    "ecol": make.collimator(True, ("x_max", "y_max")),
}
_MAD8 = _SHARED | {
    "instrument blmonitor profile wire slmonitor imonitor": make.drift,
    "multipole": make.mad8_multipole,
    "rfcavity": make.mad8_cavity,
    "rcollimator": make.collimator(False, ("xsize", "ysize")),
    "ecollimator": make.collimator(True, ("xsize", "ysize")),
}
# Attributes that leave the ring as it is: labels, output, and each code's numerical choices.
_INERT = re.compile(
    r"type|group|label|filename|mode|order|\w*_order|\w*interval|\w*_pass|\w*_data|total|weight"
    r"|\w*steering|co_fitpoint|fitpoint|nonlinear|lrad|aperture|n_kicks|change_\w+|edge\d?_effects"
    r"|phase_reference|fiducial|isr\w*|synch_rad|use_rad_dist|use_stupakov|expand_hamiltonian"
)
# Commands that leave the lattice as it is.
_IS_COMMAND = re.compile(
    r" *(?:use|title|option|twiss|survey|select|print|save|plot|value)\b *(?![ :=])", re.I
)
# The words of elegant's calculator that pyAT's lacks, each with its number of arguments.
_RPN: dict[str, tuple[Any, int]] = {
    **{name: (getattr(math, name), 1) for name in ("tan", "asin", "acos", "atan", "exp")},
    **{"ln": (math.log, 1), "dtor": (math.radians, 1), "rtod": (math.degrees, 1), "abs": (abs, 1)},
    **{"chs": (lambda x: -x, 1), "sqr": (lambda x: x * x, 1), "rec": (lambda x: 1 / x, 1)},
    "c_mks": (c, 0),
}
_DEFERRED = {"k1", "k2", "k3", "ks", "kick", "hkick", "vkick", "volt", "lag"}
_DEFERRED |= {f"k{n}l" for n in range(10)}


class _Line(SequenceDescr):
    """Kept as text. pyAT's own loses `-2*cell`, and the reflection in `2*-cell`."""

    pos_args, str_attr = ("line",), {"line"}

    def __init__(self, line: str, **keywords: Any) -> None:
        super().__init__(name=keywords["name"])
        self.text = line

    def expand(self, parser: Any) -> Iterator[Any]:
        yield from _members(self.text, parser)


def _members(text: str, parser: Any) -> list[Any]:
    if text.startswith("-"):
        return [element.swap_faces(copy=True) for element in _members(text[1:], parser)[::-1]]
    if repeated := re.fullmatch(r"(\d+)\*(.*)", text):
        return int(repeated[1]) * _members(repeated[2], parser)
    if text.startswith("("):
        items = filter(None, split_ignoring_parentheses(text[1:-1]))
        return [element for item in items for element in _members(item, parser)]
    if (definition := parser.get(text)) is None:
        reasons = [f": {why} is unknown" for why, label, *_ in parser.postponed if label == text]
        raise ValueError(f"{text} is not defined{''.join(reasons[:1])}")
    return list(definition.expand(parser))


class _Language:
    """What both parsers get: decoded files, abbreviated keywords, and a record of what is lost."""

    kinds: Mapping[str, make.Builder]

    def __init__(self) -> None:
        super().__init__()
        self.lost: dict[str, dict[str, None]] = {}
        self.used: str | None = None
        self.folders: list[Path] = []

    def parse_files(self: Any, *names: str | Path, **_: Any) -> None:
        for name in names:
            path = Path(*self.folders[-1:], name)
            text = re.sub(r"!.*", "", decode(path.read_bytes())).expandtabs(1)
            text = re.sub(r"(?ims)^ *comment\b.*?\bendcomment\b", "", text)
            text = re.split(r"(?im)^ *(?:return|stop) *;? *$", text)[0]
            text = re.sub(r"&.*\s*|(?<=,) *\n(?![^\n]*:)", "", text)
            for used in re.findall(r'(?im)^ *use *[, ] *(?:period *= *)?"?([\w.$]+)', text):
                self.used = used
            text = re.sub(r"(?i): *constant *=", ":=", text)
            text = re.sub(r'(?im)^ *#include *:? *"?([^"\n]*[^"\s])"?', r'#INCLUDE: "\1"', text)
            statements = [s for s in re.split(r"[;\n]", text) if not _IS_COMMAND.match(s)]
            self.folders.append(path.parent)
            self.parse_lines(statements, final=len(self.folders) == 1)
            self.folders.pop()

    def _eval_cmd(self: Any, name: str, no_global: bool = False) -> Any:
        if name.lower() == "line":
            return _Line
        if self.get(name) is not None or name.lower() == "sequence" or no_global:
            return super()._eval_cmd(name, no_global)  # type: ignore[misc]
        return self._element_class(name.lower())

    def _element_class(self, keyword: str) -> type:
        known = (kind for kind in self.kinds if len(keyword) > 3 and kind.startswith(keyword))
        builder = self.kinds.get(keyword) or self.kinds.get(next(known, ""))

        def to_at(definition: Any, **given: Any) -> list[Any]:
            fallback = make.sector_bend if "angle" in given else make.drift
            elements = make.build(builder or fallback, definition.name, self._completed(given))
            unread = [key for key, value in given.items() if value and not _INERT.fullmatch(key)]
            if builder is None and (keyword != "malign" or unread or hasattr(elements[0], "T1")):
                became = "a sector bend" if fallback is make.sector_bend else "a drift or a marker"
                remark = f"Xsuite has nothing for {keyword.upper()}, so {{}} became {became}."
            elif unread:
                remark = f"The line has no place for {listing(unread).upper()} of {{}}."
            else:
                return elements
            self.lost.setdefault(remark, {})[definition.name] = None
            return elements

        flags = {"tilt", *(f"t{n}" for n in range(10))}
        fields = {"to_at": to_at, "bool_attr": flags, "str_attr": {"type", "from"}}
        return type(keyword, (madx.marker,), fields)

    def _completed(self, given: make.Attributes) -> make.Attributes:
        return given


class _Elegant(_Language, at.ElegantParser):
    kinds = _kinds(_ELEGANT)

    def __init__(self) -> None:
        super().__init__()
        self.rpn.operators |= _RPN

    @classmethod
    def _defkey(cls, name: str, quoted: bool) -> str:
        return name.upper()

    def _argparser(self, count: int, text: str, **kinds: Any) -> Any:
        """A value that is no number is a word, such as a file's name."""
        self.rpn.stack.clear()  # `sto` leaves its value there
        try:
            return super()._argparser(count, text, **kinds)
        except (NameError, SyntaxError, ValueError):
            key, _, value = text.partition("=")
            return key.lower(), value

    def _completed(self, given: make.Attributes) -> make.Attributes:
        if "hgap" in given:
            given.setdefault("fint", 0.5)
        return given


class _Mad8(_Language, at.Mad8Parser):
    kinds = _kinds(_MAD8)

    def _argparser(self, count: int, text: str, **kinds: Any) -> Any:
        """MAD-8 evaluates an attribute when it is used, and not where it is written."""
        key, equals, value = text.partition("=")
        if equals and not kinds.get("pos_args") and key in _DEFERRED:
            text = f"{key}:={value}"
        return super()._argparser(count, text, **kinds)


def read_language(
    language: str, paths: Sequence[Path], sequence: str | None
) -> tuple[Any, list[str]]:
    """pyAT's lattice, and what it lacks of the files."""
    parser: Any = _Elegant() if language == "elegant" else _Mad8()
    parser.parse_files(*paths)
    lines = {line.name: line for line in parser.values() if isinstance(line, SequenceDescr)}
    if not lines:
        raise ValueError("it holds no line. Give the lattice file as well")
    texts = " ".join(getattr(line, "text", "") for line in lines.values())
    inner = set(re.split(r'[\s(),*"]+-*', texts.upper()))
    outer = [name for name in lines if name.upper() not in inner]
    names = outer + [name for name in lines if name not in outer]
    default = outer[0] if len(outer) == 1 else next((n for n in names if n.upper() == "RING"), None)
    lattice = parser.lattice(use=choose_sequence(sequence or parser.used or default, names))
    doubts = [remark.format(listing(names)) for remark, names in parser.lost.items()]
    has_energy = language == "MAD-8" and dict(parser["beam%"]) != parser["beam"].default_beam
    return lattice, doubts + [NO_ENERGY] * (not has_energy)
