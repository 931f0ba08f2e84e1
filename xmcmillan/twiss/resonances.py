"""The resonance basis, in which a linear ring multiplies each monomial by a phase."""

from math import gcd

import numpy as np

from ..errors import PhysicsError
from ..maps.linear import RESONANCE_WIDTH
from ..maps.polynomial import Basis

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
    return next((k for k in orders if abs(tune - round(k * tune) / k) < width), None)


def resonance_name(tune: float, k: int) -> str:
    p = round(k * (tune % 1))
    return f"{p // gcd(p, k)}/{k // gcd(p, k)}"


def check_off_resonance(tune: float, order: int) -> None:
    """K(order) has degree order + 2, and divides by the distance to each resonance up to that."""
    k = resonance_order(tune, order + 2)
    if k is not None:
        lower = f", or ask for order {k - 3} or lower" if k > 3 else ""
        if k in LOW_ORDERS:
            lower += ", or use gauge='resonant'"
        raise PhysicsError(
            f"The tune {tune:.7f} is on the resonance {resonance_name(tune, k)}, where K({order}) "
            f"is singular. Move the tune by more than {RESONANCE_WIDTH:g}{lower}."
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
            rivals = (abs(tune - round(j * tune) / j) for j in LOW_ORDERS if j <= order + 2)
            if abs(tune - p / k) <= min(rivals, default=1.0) + 1e-15:
                return k
    return None
