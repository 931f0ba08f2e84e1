"""What MAD-X passes over with a mere warning, although the ring is then not the one written."""

import re

from .statements import QUOTED, Statement

# These change no ring, so MAD-X's complaints about them are not ours.
OUTPUT = re.compile(
    r"twiss|survey|value|show|help|printf?|write|save|emit|aperture|title|set|assign|removefile"
    r"|create|fill|delete|(select_)?ptc_\w+"
)
# "was ignored" is said of a beam that gives its energy in several ways.
COMPLAINT = re.compile(
    r"skipped|(?<!was )ignored|not recogni|illegal|invalid|unknown|not found|not updated"
)
_WHOLE = re.compile(
    r"statement not recogni|skipped, command or element unknown|illegal expression"
    r"|invalid expression: =|unknown sequence"
)
_EDITS = {"install", "move", "replace", "cycle"}
_FIELD = re.compile(r",\s*(?:l|k\d\w*|k[ns]l|ksi?|[hv]?kick|angle|tilt|e[12])\s*:?=", re.IGNORECASE)

_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_OPERAND = rf"(?:[\w.$]|->|(?<=[\d.][eE])[+-])*\s*(?:{_BRACKETS})?"
# In a line, 2*-cell is a reflection.
_SIGN = re.compile(
    rf"{QUOTED}|:\s*line\b[^;]*|([-+*/])\s*([-+])(?!>)|\^\s*([-+]\s*{_OPERAND})", re.IGNORECASE
)


def changes_the_ring(warning: str, statement: Statement) -> bool:
    if warning.startswith("Not possible to update attribute"):
        return bool(_FIELD.search(statement.text))
    pattern = COMPLAINT if statement.command in _EDITS else _WHOLE
    return bool(pattern.search(warning.lower()))


def without_double_signs(text: str) -> str:
    """MAD-X takes no sign right after an operator, as in 2*-a, though other readers do."""

    def mend(found: re.Match[str]) -> str:
        operator, sign, exponent = found.groups()
        if exponent:
            return f"^({without_double_signs(exponent)})"
        if not operator:
            return found[0]
        if operator in "+-":
            return "+" if operator == sign else "-"
        return f"{operator}({sign}1){operator}"

    mended = _SIGN.sub(mend, text)
    return text if mended == text else without_double_signs(mended)
