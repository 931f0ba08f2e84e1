"""Power series through a chain of links, all links at once and one degree at a time.

Pulled back to the chain's start by the linear matrices, a series changes by a sum of nonlinear
kicks. A kick's terms of one degree need only the lower degrees of the series that meets it.

In two planes and at a high degree, the series travel as their values on `Rays`.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from .links import AXES, Links
from .polynomial import Basis
from .rays import Rays, rays

# From a degree, and the series at the end as far as that, to the terms to add at the start.
Bend = Callable[[int, np.ndarray], np.ndarray]
_STRETCH = 2**21  # numbers held at once for a stretch of the chain, which suits the cache
_WHOLE = 2**25  # and the most for all of it, where the start is not known beforehand
_ON_RAYS = 6  # the degree from which a long chain is faster on rays, in four variables


def fits_at_once(chain: Sequence[Links], terms: Basis) -> bool:
    """Whether `carry` can take a `bend`."""
    return _total_load(chain, terms) <= _WHOLE


def _total_load(chain: Sequence[Links], terms: Basis) -> int:
    return sum(len(links.index) * _load(links, terms) for links in chain)


def _load(links: Links, terms: Basis | Rays) -> int:
    """The numbers that one link holds."""
    degrees = range(1, min(links.terms.degree, terms.degree + 1))
    held = sum(_width(links.terms, k) * (terms.size - terms.count(k - 1)) for k in degrees)
    if isinstance(terms, Basis):
        held += _pairs(terms, terms.degree).size
    return (held + 8 * terms.size) * (len(degrees) > 0)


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
    passing = np.arange(len(matrices))[rows]
    dear = terms.num_vars == 4 and terms.degree >= _ON_RAYS and _total_load(chain, terms) > _STRETCH
    if bend or not dear:
        end, along = _in_stretches(series, terms, chain, matrices, passing, keep, bend)
    else:
        on_rays = rays(terms)
        values = _in_stretches(on_rays.values(series), on_rays, chain, matrices, passing, keep)
        end, along = map(on_rays.coefficients, values)
        # What is known exactly is spared the rounding of the fit.
        known = terms.degrees <= 1
        if _has_midplane(series, terms, chain, matrices):
            known = known | _skew(terms, AXES)
        end, along = (
            np.where(known[..., : p.shape[-1]], series[:, : p.shape[-1]], p) for p in (end, along)
        )
    return matrices[-1] @ end, matrices[rows] @ along


def _skew(terms: Basis, axes: tuple[int, ...]) -> np.ndarray:
    """The terms (4, size) of a map in these coordinates that a mirror in y turns round."""
    vertical = np.array([0, 0, 1, 1])
    return (terms.exponents @ vertical[list(axes)] + vertical[:, None]) % 2 == 1


def _has_midplane(
    series: np.ndarray, terms: Basis, chain: Sequence[Links], matrices: np.ndarray
) -> bool:
    return not (
        series[_skew(terms, AXES)].any()
        or matrices[:, _skew(terms, AXES)[:, terms.block(1)]].any()
        or any(links.change[:, _skew(links.terms, links.axes)].any() for links in chain)
    )


def _in_stretches(
    series: np.ndarray,
    terms: Basis | Rays,
    chain: Sequence[Links],
    matrices: np.ndarray,
    rows: np.ndarray,
    keep: int,
    bend: Bend | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """What `carry` returns, but pulled back to the start."""
    load = np.zeros(len(matrices), int)
    for links in chain:
        load[links.index] = _load(links, terms)
    places = np.flatnonzero(load)
    number = np.cumsum(load) // _STRETCH * (bend is None)  # of each link's stretch
    kept: list[np.ndarray] = []
    for n in np.unique(number[places]) if len(places) else [0]:
        stretch = places[number[places] == n]
        inside = [links[number[links.index] == n] for links in chain]
        pulled = _pulled_back(series, terms, inside, stretch, matrices, bend)
        series = pulled[-1]
        kept.append(pulled[bool(kept) :, :, : terms.count(keep)].copy())
    return series, np.concatenate(kept)[np.searchsorted(places, rows)]


def _pulled_back(
    series: np.ndarray,
    terms: Basis | Rays,
    chain: Sequence[Links],
    places: np.ndarray,
    matrices: np.ndarray,
    bend: Bend | None,
) -> np.ndarray:
    """The series before the first of these nonlinear links and after each."""
    groups = [
        (
            np.searchsorted(places, links.index),
            _RayPowers(links, terms) if isinstance(terms, Rays) else _Powers(links, terms),
        )
        for links in chain
        if len(links.index)
    ]
    forth, back = matrices[places], np.linalg.inv(matrices[places + 1])
    pulled = np.tile(series, (len(places) + 1, 1, 1))
    for degree in range(1, terms.degree + 1):
        block = terms.block(degree)
        if degree > 1:
            kicks = np.empty((len(places), 4, block.stop - block.start))
            for rows, group in groups:
                kicks[rows] = group.kicks(degree)
            pulled[1:, :, block] += np.cumsum(back @ kicks, axis=0)
            if bend:
                pulled[:, :, block] += bend(degree, matrices[-1] @ pulled[-1, :, : block.stop])
        arriving = forth @ pulled[:-1, :, block]
        for rows, group in groups:
            group.receive(arriving[rows], degree)
    return pulled


class _Powers:
    """For like links, the monomials of the series that meets each, as far as it is known."""

    def __init__(self, links: Links, terms: Basis) -> None:
        self._links, self._terms = links, terms
        count, outer = len(links.index), links.terms
        self._series = np.zeros((outer.num_vars, count, terms.size))
        # Those of degree k start with terms of that degree. The highest are not needed again.
        self._powers = {
            k: np.empty((count, _width(outer, k), terms.size - terms.starts[k]))
            for k in range(2, outer.degree)
        }
        self._powers[1] = self._series[..., 1:].swapaxes(0, 1)

    def receive(self, arriving: np.ndarray, degree: int) -> None:
        block = self._terms.block(degree)
        self._series[..., block] = arriving.swapaxes(0, 1)[list(self._links.axes)]

    def kicks(self, degree: int) -> np.ndarray:
        """The terms of this degree in the links' nonlinear change, given all lower ones."""
        outer, starts, block = self._links.terms, self._terms.starts, self._terms.block(degree)
        multipliers = self._series.take(_pairs(self._terms, degree), axis=2)
        kicks = np.zeros((len(self._links.index), 4, block.stop - block.start))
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


class _RayPowers:
    """The same on rays, where a product is a short sum for all links and rays at once."""

    def __init__(self, links: Links, terms: Rays) -> None:
        self._links = links
        # By degree in t and monomial. A monomial of degree k has no terms below t^k.
        self._powers = np.empty((terms.degree + 1, links.terms.size, len(links.index), terms.width))

    def receive(self, arriving: np.ndarray, degree: int) -> None:
        axes = list(self._links.axes)
        self._powers[degree, 1 : 1 + len(axes)] = arriving.swapaxes(0, 1)[axes]

    def kicks(self, degree: int) -> np.ndarray:
        outer, powers = self._links.terms, self._powers
        highest = min(degree, outer.degree)
        for k in range(2, highest + 1):
            known, new = powers[k - 1 : degree, outer.block(k - 1)], powers[degree, outer.block(k)]
            for variable, rows in enumerate(_families(outer, k), start=1):
                factor = powers[degree - k + 1 : 0 : -1, variable]
                np.einsum(
                    "jmnr,jnr->mnr", known[:, rows.start - rows.stop :], factor, out=new[rows]
                )
        nonlinear = slice(outer.count(1), outer.count(highest))
        return self._links.change[..., nonlinear] @ powers[degree, nonlinear].swapaxes(0, 1)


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
