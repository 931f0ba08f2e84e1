"""What a local map loses by ending at some degree.

Sizes are in normalised units: a term of degree k and size s changes the amplitude r by s r^k.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import comb

from ..algebra.links import Links

ROUNDING = 1e-14
_SAFETY = 4.0
_FINEST = 1e-4  # [m]: no magnet's field is taken to vary on a finer scale


def allowance(order: int, cutting: bool) -> np.ndarray:
    """The error allowed to the whole ring in each order, relative as in `TaylorMap.error`."""
    orders = np.arange(order + 1)
    if not cutting:
        return ROUNDING * orders.clip(1)
    # Resonances magnify errors in the tunes and the detuning, which come from the first three.
    # A separatrix lies well inside the amplitude at which errors count, so later orders fade.
    return np.where(
        orders < 2, 1e-12, np.where(orders < 4, 1e-10, np.minimum(1e-8 * 5.0 ** (orders - 4), 1e-5))
    )


def _sizes(links: Links, envelope: np.ndarray) -> np.ndarray:
    """Of each degree of each link, shape (degree + 1, n)."""
    reach, weight = envelope[links.index].T, envelope[links.index + 1][:, None, [1, 0, 3, 2]]
    terms = (weight @ np.abs(links.change))[:, 0].T * links.terms.monomials(reach[[*links.axes]])
    return np.add.reduceat(terms, links.terms.starts)


def trimmed(links: Links, envelope: np.ndarray, allowed: np.ndarray) -> tuple[Links, np.ndarray]:
    """Without the last degrees that are no larger than `allowed`; and their size by order."""
    size, top = _sizes(links, envelope).T, links.terms.degree
    last = last_degree(size > allowed[: top + 1]).clip(3)[:, None]
    lost = np.zeros(len(allowed))
    lost[: top + 1] = np.sum(size * (np.arange(top + 1) > last), axis=0)
    return replace(links, change=links.change * (links.terms.degrees <= last)[:, None]), lost


def missing_terms(
    links: Links, envelope: np.ndarray, hidden: np.ndarray, last: int, whole: bool
) -> np.ndarray:
    """The sizes (n, last + 1) of the terms beyond each polynomial, extrapolated from its own.

    `envelope` (places, 4) is each coordinate's reach at unit amplitude. `hidden` marks the links
    with a field that has not shown yet. Only `whole` maps bound their growth by their size: the
    difference of two is small, and grows as fast.
    """
    top, reach, size = links.terms.degree, envelope[links.index], _sizes(links, envelope)
    size[:2] = [[np.inf], [1]]

    # Two degrees at a time, since symmetry often leaves out every other one.
    ratio = np.sqrt(np.fmax(size[top] / size[top - 2], size[top - 1] / size[top - 3]))
    steepest = np.max(size[2:] ** (1 / np.arange(1, top))[:, None], axis=0) if whole else np.inf
    growth = np.fmax(np.fmin(ratio, steepest), reach[:, 1::2].max(axis=1))  # at least an angle
    first = growth * np.maximum(size[top], growth * size[top - 1])
    sharp = hidden * reach[:, 0::2].max(axis=1) / _FINEST
    growth, first = np.maximum(growth, sharp), np.maximum(first, sharp**top)

    missing = np.zeros((len(reach), last + 1))
    missing[:, top + 1 :] = first[:, None] * growth[:, None] ** np.arange(last - top)
    twice = np.arange((top + 3) // 2, min(top, (last + 1) // 2) + 1)
    missing[:, 2 * twice - 1] += size[twice].T ** 2  # a high multipole acts on its own kick
    return _SAFETY * missing


def feed_down(missing: np.ndarray, offset: np.ndarray, order: int) -> np.ndarray:
    """The size (n, degree, order + 1) of each term in each order, `offset` from its centre."""
    drop, ways = _binomials(missing.shape[1], order)
    powers = offset[:, None] ** np.arange(missing.shape[1])
    return missing[..., None] * ways * powers[:, drop]


@cache
def _binomials(degrees: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    n, k = np.ogrid[:degrees, : order + 1]
    return np.maximum(n - k, 0), comb(n, k)


def last_degree(matters: np.ndarray) -> np.ndarray:
    """For each row of a mask (n, degree), the highest degree that it marks, or 0."""
    return (matters * np.arange(matters.shape[1])).max(axis=1)
