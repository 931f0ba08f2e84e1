"""Power series through a chain of links, all links at once and one degree at a time.

Pulled back to the chain's start by the linear matrices, a series changes by a sum of nonlinear
kicks. A kick's terms of one degree need only the lower degrees of the series that meets it.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from .links import Links
from .polynomial import Basis

# From a degree, and the series at the end as far as that, to the terms to add at the start.
Bend = Callable[[int, np.ndarray], np.ndarray]
_STRETCH = 2**21  # numbers held at once for a stretch of the chain, which suits the cache
_WHOLE = 2**25  # and the most for all of it, where the start is not known beforehand


def fits_at_once(chain: Sequence[Links], terms: Basis) -> bool:
    """Whether `carry` can take a `bend`."""
    return sum(len(links.index) * _load(links, terms) for links in chain) <= _WHOLE


def _load(links: Links, terms: Basis) -> int:
    """The numbers that one link holds."""
    degrees = range(1, min(links.terms.degree, terms.degree + 1))
    held = (_width(links.terms, k) * (terms.size - terms.starts[k]) for k in degrees)
    return int(sum(held) + _pairs(terms, terms.degree).size + 8 * terms.size) * (len(degrees) > 0)


def _width(terms: Basis, degree: int) -> int:
    return terms.count(degree) - terms.count(degree - 1)


def carry(
    series: np.ndarray,
    terms: Basis,
    chain: Sequence[Links],
    matrices: np.ndarray,
    rows: np.ndarray | slice = slice(0),
    keep: int = 0,
    bend: Bend | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Take offsets (4, terms) from the orbit through a chain of links that are centred on it.

    `matrices` (n + 1, 4, 4) lead from the chain's start to each link and to its end, and only
    the links' nonlinear terms are read. Returns the series at the end, and to degree `keep` at
    the `rows` of those places. `bend` completes the start degree by degree, from the second.
    """
    chain = [
        links.cut(terms.degree) for links in chain if min(links.terms.degree, terms.degree) > 1
    ]
    load = np.zeros(len(matrices), int)
    for links in chain:
        load[links.index] = _load(links, terms)
    places = np.flatnonzero(load)
    cuts = np.flatnonzero(np.diff(np.cumsum(load[places]) // _STRETCH)) + 1
    stretches = [places] if bend else np.split(places, cuts)
    kept: list[np.ndarray] = []
    for stretch in stretches:
        inside = (links[np.isin(links.index, stretch)] for links in chain)
        groups = [_Powers(links, stretch, terms) for links in inside if len(links.index)]
        pulled = _pulled_back(series, terms, groups, stretch, matrices, bend)
        series = pulled[-1]
        kept.append(pulled[bool(kept) :, :, : terms.count(keep)].copy())
    passed = np.searchsorted(places, np.arange(len(matrices))[rows])
    return matrices[-1] @ series, matrices[rows] @ np.concatenate(kept)[passed]


def _pulled_back(
    series: np.ndarray,
    terms: Basis,
    groups: list["_Powers"],
    places: np.ndarray,
    matrices: np.ndarray,
    bend: Bend | None,
) -> np.ndarray:
    """The series before the first of these nonlinear links and after each."""
    forth, back = matrices[places], np.linalg.inv(matrices[places + 1])
    pulled = np.tile(series, (len(places) + 1, 1, 1))
    for degree in range(1, terms.degree + 1):
        block = terms.block(degree)
        if degree > 1:
            kicks = np.empty((len(places), 4, block.stop - block.start))
            for group in groups:
                kicks[group.rows] = group.kicks(degree)
            pulled[1:, :, block] += np.cumsum(back @ kicks, axis=0)
            if bend:
                pulled[:, :, block] += bend(degree, matrices[-1] @ pulled[-1, :, : block.stop])
        arriving = forth @ pulled[:-1, :, block]
        for group in groups:
            group.receive(arriving[group.rows], block)
    return pulled


class _Powers:
    """For like links, the monomials of the series that meets each, as far as it is known."""

    def __init__(self, links: Links, places: np.ndarray, terms: Basis) -> None:
        self.rows, self._links, self._terms = np.searchsorted(places, links.index), links, terms
        count, outer = len(links.index), links.terms
        self._series = np.zeros((outer.num_vars, count, terms.size))
        # Those of degree k start with terms of that degree. The highest are not needed again.
        self._powers = {
            k: np.empty((count, _width(outer, k), terms.size - terms.starts[k]))
            for k in range(2, outer.degree)
        }
        self._powers[1] = self._series[..., 1:].swapaxes(0, 1)

    def receive(self, arriving: np.ndarray, block: slice) -> None:
        self._series[..., block] = arriving.swapaxes(0, 1)[list(self._links.axes)]

    def kicks(self, degree: int) -> np.ndarray:
        """The terms of this degree in the links' nonlinear change, given all lower ones."""
        outer, starts, block = self._links.terms, self._terms.starts, self._terms.block(degree)
        multipliers = self._series.take(_pairs(self._terms, degree), axis=2)
        kicks = np.zeros((len(self.rows), 4, block.stop - block.start))
        for k in range(2, min(degree, outer.degree) + 1):
            if k in self._powers:
                new = self._powers[k][..., block.start - starts[k] : block.stop - starts[k]]
            else:
                new = np.empty((len(kicks), _width(outer, k), kicks.shape[2]))
            known = self._powers[k - 1][..., : block.start - starts[k - 1]]
            for multiplier, rows in zip(multipliers, _families(outer, k), strict=True):
                parents = known[:, rows.start - rows.stop :]
                np.matmul(parents, multiplier[:, starts[k - 1] :], out=new[:, rows])
            kicks += self._links.change[..., outer.block(k)] @ new
        return kicks


@cache
def _families(terms: Basis, degree: int) -> list[slice]:
    """The monomials of a degree that start with each variable.

    Without that variable, they are the last as many of the degree below.
    """
    first = np.argmax(terms.exponents[terms.block(degree)] > 0, axis=1)
    ends = np.searchsorted(first, np.arange(terms.num_vars + 1)).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


@cache
def _pairs(terms: Basis, degree: int) -> np.ndarray:
    """The monomial that takes each lower one to each of this degree; 0 where there is none."""
    block = terms.block(degree)
    quotient = terms.exponents[block] - terms.exponents[: block.start, None]
    divides = (quotient >= 0).all(axis=2, keepdims=True)
    return terms.index(np.where(divides, quotient, 0))
