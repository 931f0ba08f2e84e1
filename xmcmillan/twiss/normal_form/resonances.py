"""The resonance basis, in which a linear ring multiplies each monomial by a phase."""

from math import gcd

import numpy as np

from ...algebra.linear import RESONANCE_WIDTH, resonance_distance
from ...algebra.polynomial import Basis
from ...errors import PhysicsError

LOW_ORDERS = (3, 4, 5, 6)  # the resonances that have a resonant invariant


def from_complex(num_vars: int) -> np.ndarray:
    """(u, v) of each plane from (h, conj h), where h = u - i v = sqrt(2 J) exp(i phi)."""
    return np.kron(np.eye(num_vars // 2), [[0.5, 0.5], [0.5j, -0.5j]])


def harmonics(terms: Basis) -> np.ndarray:
    """How often each monomial of (h, conj h) winds with each phase, shape (size, planes)."""
    return terms.exponents[:, 0::2] - terms.exponents[:, 1::2]


def resonance_order(tune: float, highest: int, width: float = RESONANCE_WIDTH) -> int | None:
    """The lowest k up to `highest` for which the tune is within `width` of a resonance p/k."""
    orders = range(1, highest + 1)
    return next((k for k in orders if abs(resonance_distance(tune, k)) < width), None)


def resonance_name(tune: float, k: int) -> str:
    p = round(k * (tune % 1))
    return f"{p // gcd(p, k)}/{k // gcd(p, k)}"


def check_off_resonance(tune: float, order: int) -> None:
    """K(order) has degree order + 2, and divides by the distance to each resonance up to that."""
    k = resonance_order(tune, order + 2)
    if k is not None:
        gauge = ", or use gauge='resonant'" if k in LOW_ORDERS else ""
        raise OrderTooHigh(
            f"The tune {tune:.7f} is on the resonance {resonance_name(tune, k)}, where K({order}) "
            "is singular",
            f"Move the tune by more than {RESONANCE_WIDTH:g}{gauge}",
        )


def nearest_resonance(tune: float, order: int) -> int | None:
    """The order k of the low-order resonance that K(order) can describe around this tune.

    The logarithm of k turns is singular at the neighbouring resonances that K reaches, so the
    tune must lie well inside them.
    """
    for k in LOW_ORDERS:
        p = round(k * tune)
        reached = k <= max(order + 2, 3) and gcd(p, k) == 1
        if reached and abs(k * tune - p) * (order + 2) < 0.9:
            rivals = (abs(resonance_distance(tune, j)) for j in LOW_ORDERS if j <= order + 2)
            if abs(tune - p / k) <= min(rivals, default=1.0) + 1e-15:
                return k
    return None


def coupled_name(winding: np.ndarray, tunes: np.ndarray) -> str:
    """A resonance of both tunes, such as "qx - 2 qy = -1"."""
    m, n = winding if (winding[0], winding[1]) > (0, 0) else -winding
    terms = [
        f"{'+' if k > 0 else '-'} {abs(k) if abs(k) > 1 else ''} {q}"
        for k, q in ((m, "qx"), (n, "qy"))
        if k
    ]
    return (
        " ".join(" ".join(terms).lstrip("+").split()) + f" = {round(m * tunes[0] + n * tunes[1])}"
    )


class OrderTooHigh(PhysicsError):
    """K meets a resonance that a lower order may not reach."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure

    def __str__(self) -> str:
        return f"{self.cause}. {self.cure}."


class OnResonance(PhysicsError):
    """A driven term met a vanishing divisor. `winding` is its harmonic in each plane."""

    def __init__(self, winding: np.ndarray) -> None:
        super().__init__(f"The tunes are on the resonance {tuple(winding)}. Move a tune.")
        self.winding = winding


def divide(
    driving: np.ndarray, divisor: np.ndarray, winding: np.ndarray, scale: float
) -> np.ndarray:
    """driving / divisor. A resonant term that is only rounding against `scale` is not driven."""
    width = RESONANCE_WIDTH if winding.shape[-1] > 1 else 1e-14  # one plane is checked beforehand
    resonant = np.broadcast_to(np.abs(divisor) < 2 * np.pi * width, driving.shape)
    driven = resonant & (np.abs(driving) > 1e-9 * scale)
    if driven.any():
        raise OnResonance(np.broadcast_to(winding, (*driving.shape, winding.shape[-1]))[driven][0])
    return np.where(resonant, 0, driving / np.where(resonant, 1, divisor))
