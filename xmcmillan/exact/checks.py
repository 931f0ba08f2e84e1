"""Checks of the numbers that define a map or a ring."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike


def finite(name: str, value: object) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be one finite real number, not {value!r}.")
    return float(value)


def whole_turns(turn: ArrayLike, instead: str = "") -> np.ndarray:
    turn = np.asarray(turn, float)
    if not (np.isfinite(turn) & (turn == np.round(turn))).all():
        raise ValueError(f"turn must be whole. {instead}".strip())
    return turn
