"""Signs that MAD-X rejects, although their meaning is plain."""

import re

from .statements import QUOTED

_BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_OPERAND = rf"(?:[\w.$]|->|(?<=[\d.][eE])[+-])*\s*(?:{_BRACKETS})?"
# In a line, 2*-cell is a reflection. A row of dashes is a rule.
_SIGN = re.compile(
    rf"{QUOTED}|:\s*line\b[^;]*|[-+*]{{4,}}"
    rf"|([-+*/])\s*([-+])(?!>)|\^\s*([-+]\s*{_OPERAND})",
    re.IGNORECASE,
)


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
