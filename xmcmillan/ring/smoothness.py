"""Whether expressions are smooth over the ranges of their knobs.

A fit sees a knob at a few values only, and would miss a pulse between them. No sampling can rule
that out. So the range of every operand is bounded, by interval arithmetic, and each function is
judged over the whole range of its own argument.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import xtrack as xt
from numpy.polynomial import Chebyshev

from .._xsuite import expressions
from .._xsuite.expressions import PARTICLE, Assignment, Node

Span = tuple[float, float]
Ranges = Mapping[str, Span]
# A polynomial of this degree, which a fit's 16 values of a knob resolve, must follow a function to
# this share of its variation.
_DEGREE, _MISS = 8, 1e-2
_NODES = np.cos(np.linspace(0, np.pi, 201))
_STEPPED = ("?", "abs", "floor", "ceil", "round", "frac")


class _Abrupt(Exception):
    pass


def abrupt_targets(line: xt.Line, moved: Sequence[Assignment], ranges: Ranges) -> set[Node]:
    """Of the assignments that the knobs reach, the targets that may have narrow features."""
    knobs = {line.vars[name]: span for name, span in ranges.items()}
    given = {each.task.taskid: each.task.expr for each in moved}
    particles = {each.target for each in moved if each.target[0] == PARTICLE}

    @cache
    def span_of(expression: Any) -> Span:
        if operation := expressions.operation_of(expression):
            name, operands = operation
            spans = [*map(span_of, operands)]
            if any(low != high for low, high in spans):
                return _operate(name, spans, line.functions)
        elif expression in knobs:
            return knobs[expression]
        elif expression in given:
            return span_of(given[expression])
        elif expressions.is_settable(expression) and expressions.node_of(expression) in particles:
            raise _Abrupt  # a particle's fields follow one another, by rules that we do not see
        value = expressions.value_of(expression)
        return value, value

    abrupt = set()
    for each in moved:
        try:
            span_of(each.task.taskid)
        except (_Abrupt, ArithmeticError, TypeError, ValueError):  # or a function is undefined
            abrupt.add(each.target)
    return abrupt


def _operate(name: str, spans: list[Span], functions: Any) -> Span:
    if name == "/":
        name, spans = "*", [spans[0], _apply(lambda x: 1 / x, spans[1])]
    if name in ("+", "-", "*"):
        ends = {"+": np.add, "-": np.subtract, "*": np.multiply}[name].outer(*spans)
        return float(ends.min()), float(ends.max())
    varying = [i for i, (low, high) in enumerate(spans) if low != high]
    if name in _STEPPED or len(varying) > 1 or not (name == "**" or name.isidentifier()):
        raise _Abrupt
    function: Any = pow if name == "**" else functions[name]

    def of_one(x: float) -> float:
        operands = (x if i in varying else low for i, (low, _) in enumerate(spans))
        return float(expressions.value_of(function(*operands)))

    return _apply(of_one, spans[varying[0]])


def _apply(function: Callable[[float], float], span: Span) -> Span:
    points = np.clip(np.mean(span) + np.ptp(span) / 2 * _NODES, *span)
    values = np.array([*map(function, points.tolist())])
    if not np.isfinite(values).all():
        raise _Abrupt
    miss = np.abs(Chebyshev.fit(_NODES, values, _DEGREE)(_NODES) - values).max()
    if miss > _MISS * np.ptp(values) + 1e-14 * np.abs(values).max():
        raise _Abrupt
    return float(values.min()), float(values.max())
