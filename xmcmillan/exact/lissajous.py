"""Areas of the curves that a Jacobi function draws against a shifted copy of itself."""

from __future__ import annotations  # so that help() shows short type names

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ellipkm1

from ..errors import check_choice


def lissajous_area(function: str, modulus: ArrayLike, shift: ArrayLike) -> np.ndarray:
    """The area inside the curve (ef(u), ef(u + shift)), positive when it runs clockwise.

    `function` is "sn", "cn" or "dn", and `modulus` is k with 0 <= k < 1 (SciPy's m is k^2).
    Octupole orbits are such curves. The area is summed over the function's Fourier series,
    because its form in Legendre's integrals cancels at small modulus or shift.
    """
    check_choice("function", function, ("sn", "cn", "dn"))
    k, shift = np.asarray(modulus, float), np.asarray(shift, float)
    if not ((k >= 0) & (k < 1)).all():
        raise ValueError("modulus must be at least 0 and less than 1.")
    m = np.maximum(k * k, 1e-100)  # keeps the limit of nome / m at k = 0
    quarter = ellipkm1((1 - k) * (1 + k))
    log_nome = -np.pi * ellipkm1(m) / quarter
    harmonics = range(1, 3 + int(45 / -log_nome.max(initial=-45)), 1 if function == "dn" else 2)
    area = np.zeros(np.broadcast_shapes(k.shape, shift.shape))
    for n in harmonics:
        power = np.exp(n * log_nome)
        if function == "dn":
            area += n * (power / (1 + power**2)) ** 2 * np.sin(n * np.pi * shift / quarter)
        else:
            square = power / (m * (1 - power if function == "sn" else 1 + power) ** 2)
            area += n * square * np.sin(n * np.pi * shift / (2 * quarter))
    return 4 * np.pi**3 / quarter**2 * area
