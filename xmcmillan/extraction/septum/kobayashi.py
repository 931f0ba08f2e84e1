"""First-order theory of the third integer: Kobayashi's Hamiltonian.

With h = u - i v, three turns change h by 6 pi i dQ h + 3 c conj(h)^2, where dQ is the distance
of the tune from the resonance. A thin sextupole has |c| = S / 4, with S = beta^(3/2) k2l / 2.
"""

from dataclasses import dataclass

import numpy as np

from ...twiss.result import NonlinearTwiss
from .plane import complex_coefficients, physical


@dataclass(frozen=True, kw_only=True)
class Kobayashi:
    """The first-order values, on a triangle with straight branches. Units as in `Septum`.

    Attributes
    ----------
    strength
        S [1/sqrt(m)] of the one virtual sextupole that drives the resonance as the ring does.
    area
        48 sqrt(3) (pi dQ / S)^2.
    orientation, angle
        As in `Septum`.
    spiral_step, spiral_kick
        From the speed at the septum, which first order takes as constant for three turns.
    loss
        The foil's thickness over the spiral step.
    phase
        The direction [rad] of the extracted branch in the normalised plane, from u towards v.
    """

    strength: float
    area: float
    orientation: float
    angle: float
    spiral_step: float
    spiral_kick: float
    loss: float
    phase: float


def tune_distance(tune: float) -> float:
    """dQ, from the nearer of 1/3 and 2/3."""
    return tune % 1 - (1 / 3 if tune % 1 < 0.5 else 2 / 3)


def driving_term(nt: NonlinearTwiss) -> complex:
    """c: the sum of i S exp(-3 i mu) / 4 over the turn ahead, from the map's quadratic terms."""
    terms = complex_coefficients(nt)
    x, px = np.sqrt(nt.beta) / 2, -(nt.alpha + 1j) / (2 * np.sqrt(nt.beta))  # per conj(h)
    quadratic = terms[2, 0] * x**2 + terms[1, 1] * x * px + terms[0, 2] * px**2
    return complex(quadratic * np.exp(-2j * np.pi * nt.tune))


def first_order_area(nt: NonlinearTwiss) -> float:
    """The triangle's area [m rad]; infinite without a driving term."""
    strength = 4 * abs(driving_term(nt))
    return 48 * 3**0.5 * (np.pi * tune_distance(nt.tune) / strength) ** 2 if strength else np.inf


def orientation_of(saddles: np.ndarray) -> float:
    """The mean polar angle [rad] of n points h, from u towards v, within pi / n of zero."""
    return float(-np.angle(np.sum(np.exp(1j * len(saddles) * np.angle(saddles)))) / len(saddles))


def why_no_kobayashi(nt: NonlinearTwiss) -> str:
    """The reason for which a septum has no first-order values."""
    if nt.separatrix is not None and nt.separatrix.period != 3:
        return f"they are for the third integer, and the period here is {nt.separatrix.period}"
    if not driving_term(nt):
        return "nothing drives the third integer in first order"
    return "the straight branch of first order does not reach the septum"


def first_order(
    nt: NonlinearTwiss, position: float, thickness: float, crossing: complex
) -> Kobayashi | None:
    """On the branch that points most nearly at `crossing`. None if that misses the septum."""
    c, edge = driving_term(nt), (position - nt.closed_orbit[0]) / np.sqrt(nt.beta)
    if not c:
        return None
    # Each branch is direction * (t + i offset), and leaves its saddle at t = sqrt(3) |offset|.
    distance = tune_distance(nt.tune)
    offset = np.pi * distance / abs(c)
    directions = np.exp(1j * (np.angle(c) + 2 * np.pi * np.arange(3)) / 3)
    direction = directions[np.argmin(np.abs(crossing / directions - 1j * offset - abs(crossing)))]
    t = (edge + offset * direction.imag) / direction.real
    if not t > np.sqrt(3) * abs(offset):
        return None
    h = direction * (t + 1j * offset)
    speed = 3 * abs(c) * (t**2 - 3 * offset**2)
    here, later = physical(nt, np.array([h, h + direction * speed])).T
    step = abs(later[0] - here[0])
    return Kobayashi(
        strength=4 * abs(c),
        area=first_order_area(nt),
        orientation=orientation_of(directions * (np.sqrt(3) + 1j * np.copysign(1, distance))),
        angle=float(here[1] / (1 + nt.delta0)),
        spiral_step=float(step),
        spiral_kick=float((later[1] - here[1]) / (1 + nt.delta0)),
        loss=float(min(thickness / step, 1)),
        phase=float(-np.angle(direction)),
    )
