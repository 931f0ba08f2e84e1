"""MAD-X's deferred expressions as xtrack's, so that knobs keep acting."""

import math
import re
from collections.abc import Sequence
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from ..._xsuite.expressions import value_of
from ...errors import listing
from .process import Madx

Value = Any  # a float, or an expression of knobs

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|[\w.$%]+(?:\s*->\s*\w+)?|\S")
_UNTRANSLATABLE = {"table", "tabindex", "tabstring", "ranf", "gauss", "tgauss"}


def plus(a: Value, b: Value) -> Value:
    """The sum, without a needless term."""
    return a if is_zero(b) else b if is_zero(a) else a + b


def times(a: Value, b: Value) -> Value:
    """The product, without a needless factor."""
    for one, other in ((a, b), (b, a)):
        if not is_ref(one) and one in (0, 1):
            return other if one else 0.0
    return a * b


def over(a: Value, b: Value) -> Value:
    """The quotient, which MAD-X takes as zero if the divisor is."""
    if value_of(b) != 0:
        return a / b
    return a * (abs(b) > 0) / (b + (abs(b) <= 0)) if is_ref(b) else 0.0


def or_else(a: Value, b: Value) -> Value:
    """a, or b while a is zero."""
    if is_ref(a):
        return plus(a, times(b, abs(a) <= 0))
    return a or b


def is_zero(a: Value) -> bool:
    """Whatever the knobs are."""
    return not is_ref(a) and a == 0


class Knobs:
    """Gives an environment MAD-X's variables, and translates expressions in them.

    `names` maps MAD-X's lower-case names to those of the knobs that the environment has already.
    """

    def __init__(
        self, madx: Madx, env: xt.Environment, names: dict[str, str] | None = None
    ) -> None:
        self.variables: dict[str, tuple[float, str | None]] = madx.ask("variables")
        self._madx, self._env, self._names = madx, env, names or {}
        self._defined = set(self._names)
        self._frozen: dict[str, None] = {}

    def knob(self, name: str) -> Value:
        spelling = self._names.get(name, name)
        if name not in self._defined:
            self._env.vars[spelling] = self.translate(*self.variables.get(name, (0.0, None)))
            self._defined.add(name)
        return self._env.vars[spelling]

    def redefine(self, names: Sequence[str]) -> None:
        """Take these variables from MAD-X. Values go first, so that expressions can be checked."""
        for name in names:
            self._env.vars[self._names.get(name, name)] = self.variables[name][0]
        self._defined -= set(names)
        for name in names:
            self.knob(name)

    def doubts(self) -> list[str]:
        if not self._frozen:
            return []
        return [
            f"Only MAD-X can evaluate {listing(self._frozen, 3)}, so the line keeps the present "
            "value and no knob acts through it. Assign random numbers and table entries with =."
        ]

    def translate(self, value: float, text: str | None) -> Value:
        """The expression, provided that it comes to the value that MAD-X gives it."""
        if text is None:
            return float(value)
        tokens = _TOKEN.findall(text)
        try:
            if not _UNTRANSLATABLE.intersection(tokens):
                found = self._sum(tokens[::-1])
                if math.isclose(value_of(found), value, rel_tol=1e-9, abs_tol=1e-14):
                    return found
        except (ArithmeticError, AttributeError, IndexError, TypeError, ValueError):
            pass
        self._frozen[text] = None
        return float(value)

    def apply(self, function: str, argument: Value) -> Value:
        found = getattr(self._env.functions, function)(argument)
        return found if is_ref(argument) else float(value_of(found))

    # A recursive descent, which pops its tokens off a reversed list.
    def _sum(self, tokens: list[str]) -> Value:
        total = 0.0 if tokens[-1] in "+-" else self._product(tokens)
        while tokens and tokens[-1] in "+-":
            negative, term = tokens.pop() == "-", self._product(tokens)
            total = plus(total, -term if negative else term)
        return total

    def _product(self, tokens: list[str]) -> Value:
        total = self._power(tokens)
        while tokens and tokens[-1] in "*/":
            divide, factor = tokens.pop() == "/", self._power(tokens)
            total = over(total, factor) if divide else total * factor
        return total

    def _power(self, tokens: list[str]) -> Value:
        total = self._atom(tokens)
        while tokens and tokens[-1] == "^":  # from the left, unlike Python's
            tokens.pop()
            total = total ** self._atom(tokens)
        return total

    def _atom(self, tokens: list[str]) -> Value:
        token = tokens.pop()
        if token == "(":
            inner = self._sum(tokens)
            tokens.pop()
            return inner
        if re.match(r"\.?\d", token):
            return float(token.replace("d", "e"))
        if "->" in token:
            return self._attribute(*(part.strip() for part in token.split("->")))
        if not tokens or tokens[-1] != "(":
            return self.knob(token)
        argument = self._atom(tokens)
        if token == "exist":  # MAD-X has put in the answer
            return argument
        return self.apply(token, argument)

    def _attribute(self, owner: str, key: str) -> Value:
        value = self._madx.ask("value", f"{owner}->{key}")
        own, text = self._madx.ask("element", owner).get(key, (value, None))
        if own and own != value:  # an rbend's length is read along the arc
            return self.translate(own, text) * (value / own)
        return self.translate(value, text)
