"""The Mu2e polynomials printed in arXiv:2405.05652, and ours in the same normalisation.

The paper's K is |sin mu| times ours. It names no units; mm and mrad give a plausible ring.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import fsolve

from ...twiss.result import NonlinearTwiss

# The coefficient of x^i x'^j under (i, j), as printed. K(n) has the terms up to degree n + 2.
PRINTED = {
    (0, 2): 7.2998,
    (1, 1): -2.1672,
    (2, 0): 0.2504,
    (0, 3): -7.2429,
    (1, 2): 5.8544,
    (2, 1): -1.0091,
    (3, 0): 0.0339,
    (1, 3): -0.034,
    (2, 2): 0.037,
    (3, 1): -0.028,
    (4, 0): 1.5e-5,
}
# Our guess at what was meant, and two rivals that show it to be no more than a guess.
AMENDED = PRINTED | {(2, 2): 0.0037, (3, 1): -0.0028}
RIVALS = {
    "three quartics over ten": AMENDED | {(1, 3): -0.0034},
    "only -0.028 to -0.0086": PRINTED | {(3, 1): -0.0086},
}
Terms = dict[tuple[int, int], float]


def dense(terms: Terms, order: int = 2) -> np.ndarray:
    """K(order) as an array in which ``[i, j]`` multiplies x^i x'^j."""
    k = np.zeros((5, 5))
    for (i, j), value in terms.items():
        k[i, j] = value if i + j <= order + 2 else 0
    return k


def printed_optics() -> tuple[float, float]:
    """beta [m] and alpha of the printed K(0)."""
    sin_mu = np.sqrt(PRINTED[0, 2] * PRINTED[2, 0] - PRINTED[1, 1] ** 2 / 4)
    return PRINTED[0, 2] / sin_mu, PRINTED[1, 1] / (2 * sin_mu)


def in_paper_units(nt: NonlinearTwiss, optics: tuple[float, float] | None = None) -> Terms:
    """K(2) of `nt`; with `optics`, carried at constant phase to a place of that beta and alpha."""
    beta, alpha = optics or (nt.beta, nt.alpha)
    scale, shear = np.sqrt(nt.beta / beta), (alpha - nt.alpha) / np.sqrt(beta * nt.beta)
    k = np.zeros((5, 5))
    for (i, j), value in np.ndenumerate(nt.invariant.coefficients[:5, :5]):
        if i + j <= 4:  # there, x is scale x and x' is x' / scale + shear x
            for n, factor in enumerate(polynomial.polypow([1 / scale, shear], j)):
                k[i + n, j - n] += value * scale**i * factor * 1e-3 ** (i + j - 2)
    return {term: abs(np.sin(2 * np.pi * nt.tune)) * k[term] for term in PRINTED}


def saddle_levels(terms: Terms, order: int, guesses: np.ndarray) -> np.ndarray:
    """K(order) at its own saddles next to `guesses` [mm, mrad]. A true invariant has one level."""
    k = dense(terms, order)
    gradient = [polynomial.polyder(k, axis=axis) for axis in (0, 1)]
    saddles = [
        fsolve(lambda z: [polynomial.polyval2d(z[0], z[1], g) for g in gradient], guess)
        for guess in guesses
    ]
    x, px = np.transpose(saddles)
    return polynomial.polyval2d(x, px, k)


def spread_along(terms: Terms, order: int, orbit: np.ndarray) -> float:
    """The relative rms of K(order) along an orbit (x [m], px)."""
    k = polynomial.polyval2d(1e3 * orbit[0], 1e3 * orbit[1], dense(terms, order))
    return float(k.std() / k.mean())
