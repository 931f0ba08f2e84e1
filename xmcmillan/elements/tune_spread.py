"""The gradient that a thick round lens needs to shift a ring's tune on its axis."""

import cmath
import math

import numpy as np
from scipy.optimize import brentq

from ..errors import PhysicsError


def gradient_for_spread(shift: float, beta: float, tune: float, length: float, ks: float) -> float:
    """k1 [1/m^2] on top of a solenoid, whose centre is at a waist of `beta` [m].

    In Larmor's frame both planes are alike, and the solenoid is a gradient of ks^2 / 4.
    """
    if not (0 < beta < math.inf and math.isfinite(tune)):
        raise ValueError(f"beta must be positive and the tune finite, not {beta} and {tune}.")
    if not shift:
        return 0.0
    if math.floor(2 * tune) + 1 != math.ceil(2 * (tune + shift)) or 2 * tune % 1 == 0:
        raise PhysicsError(
            f"A shift of {shift:+g} from the tune {tune:g} reaches a whole or half integer, "
            "where the axis turns unstable. Ask for less, or move the tune."
        )
    cos, sin = math.cos(2 * math.pi * tune), math.sin(2 * math.pi * tune)
    back = _matrix(ks**2 / 4, -length / 2)
    rest = back @ [[cos, beta * sin], [-sin / beta, cos]] @ back

    def passed(k1: float) -> float:
        """Positive once the tune has moved by more than the shift."""
        trace = np.trace(rest @ _matrix(ks**2 / 4 + k1, length))
        return (2 * math.cos(2 * math.pi * (tune + shift)) - trace) * sin * shift

    # The tune rises steadily with k1, so small steps up from zero meet the right root first.
    k1 = 2 * math.pi * shift / (length * (beta + length**2 / beta))
    while passed(k1) < 0:
        k1 *= 1.2
    return float(brentq(passed, 0, k1, xtol=1e-300, rtol=1e-14))


def _matrix(k1: float, length: float) -> np.ndarray:
    phase = cmath.sqrt(k1) * length
    cos, sine = cmath.cos(phase).real, length * np.sinc(phase / math.pi).real
    return np.array([[cos, sine], [-k1 * sine, cos]])
