"""Many polynomial maps side by side, and power series carried through a chain of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .polynomial import Basis, basis

AXES = (0, 1, 2, 3)  # x, px, y, py
_WORKSPACE = 2**21  # numbers held at once, which bounds the memory and suits the cache


@dataclass(frozen=True, eq=False)
class Links:
    """Maps z -> z + change(z - centre) of (x, px, y, py), alike in their variables and degree."""

    index: np.ndarray  # (n,): their places in the chain
    centre: np.ndarray  # (n, 4)
    axes: tuple[int, ...]  # the coordinates that are the polynomials' variables
    terms: Basis
    change: np.ndarray  # (n, 4, terms)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Links":
        index, centre, change = self.index[chosen], self.centre[chosen], self.change[chosen]
        return Links(index, centre, self.axes, self.terms, change)

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return (points[self.index] - self.centre).T[list(self.axes)]

    def cut(self, degree: int) -> "Links":
        terms = basis(len(self.axes), min(degree, self.terms.degree))
        return Links(self.index, self.centre, self.axes, terms, self.change[..., : terms.size])

    @cached_property
    def degrees(self) -> np.ndarray:
        """The degree that each one really has; -1 for the identity."""
        used = np.logical_or.reduceat((self.change != 0).any(axis=1), self.terms.starts, axis=1)
        return (used * np.arange(1, self.terms.degree + 2)).max(axis=1) - 1

    def by_degree(self) -> Iterator["Links"]:
        """Those that act, cut to the degree that they have."""
        degrees = np.where(self.degrees == 0, 1, self.degrees)
        for degree in np.flatnonzero(np.bincount(degrees + 1)[1:]).tolist():
            yield self.cut(degree)[degrees == degree]

    def first_order(self, points: np.ndarray) -> np.ndarray:
        """The change and its derivatives (n, 4, 1 + axes), at their points of the chain."""
        if self.terms.degree == 1:
            linear = self.change.copy()
            linear[..., 0] += np.einsum("nia,an->ni", linear[..., 1:], self._offsets(points))
            return linear
        lowered, factors = _derivatives(self.terms)
        monomials = np.ascontiguousarray(self.terms.monomials(self._offsets(points)).T)
        return self.change @ (monomials[:, lowered] * factors)

    def about(self, points: np.ndarray) -> "Links":
        """The same polynomials about their points of the chain, by Horner's scheme."""
        change = self.change.T.copy()
        for variable, offset in enumerate(self._offsets(points)):
            for rows, higher in _horner_steps(self.terms, variable) if offset.any() else ():
                change[rows] += offset * change[higher]
        return replace(self, centre=points[self.index], change=np.ascontiguousarray(change.T))

    def apply(self, series: np.ndarray, terms: Basis) -> np.ndarray:
        """The first of these maps, of a series (4, terms) that may have constants."""
        offset = series[list(self.axes)]
        offset[:, 0] -= self.centre[0, list(self.axes)]
        return series + self.change[0] @ terms.substitution(offset, self.terms)

    def within(self, plane: tuple[int, ...]) -> "Links":
        """The same maps, of motion in these coordinates alone."""
        axes = tuple(axis for axis in self.axes if axis in plane)
        if axes == self.axes:
            return self
        terms, kept = basis(len(axes), self.terms.degree), self._monomials_in(plane)
        return replace(self, axes=axes, terms=terms, change=self.change[..., kept])

    def _monomials_in(self, plane: tuple[int, ...]) -> np.ndarray:
        idle = [k for k, axis in enumerate(self.axes) if axis not in plane]
        return np.flatnonzero(~self.terms.exponents[:, idle].any(axis=1))

    def leaves(self, plane: tuple[int, ...]) -> bool:
        """Whether motion in these coordinates alone sets off any other."""
        others = [axis for axis in AXES if axis not in plane]
        return bool(self.change[..., self._monomials_in(plane)[1:]][:, others].any())


@cache
def _derivatives(terms: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Each monomial and its derivatives as multiples of monomials, shapes (size, 1 + num_vars)."""
    steps = np.eye(terms.num_vars + 1, terms.num_vars, k=-1, dtype=int)
    lowered = terms.index(np.maximum(terms.exponents[:, None] - steps, 0))
    return lowered, np.c_[np.ones(terms.size), terms.exponents]


@cache
def _horner_steps(terms: Basis, variable: int) -> list[tuple[np.ndarray, np.ndarray]]:
    power, unit = terms.exponents[:, variable], np.eye(terms.num_vars, dtype=int)[variable]
    higher = [np.flatnonzero(power > k) for k in reversed(range(terms.degree))]
    return [(terms.index(terms.exponents[rows] - unit), rows) for rows in higher]


def joined(many: Sequence[Links]) -> list[Links]:
    """The same links in as few groups as their variables and true degrees allow."""
    alike: dict[tuple[tuple[int, ...], Basis], list[Links]] = {}
    for links in many:
        alike.setdefault((links.axes, links.terms), []).append(links)
    whole = (
        Links(
            np.concatenate([links.index for links in parts]),
            np.concatenate([links.centre for links in parts]),
            *key,
            np.concatenate([links.change for links in parts]),
        )
        for key, parts in alike.items()
    )
    return [part for links in whole for part in links.by_degree()]


def carry(
    series: np.ndarray,
    terms: Basis,
    chain: Sequence[Links],
    matrices: np.ndarray,
    rows: np.ndarray | slice = slice(0),
    keep: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Take offsets (4, terms) from the orbit through a chain of links that are centred on it.

    `matrices` (n + 1, 4, 4) lead from the chain's start to each link and to its end, and only
    the links' nonlinear terms are read. Returns the series at the end, and to degree `keep` at
    the `rows` of those places.

    Pulled back to the start by the matrices, the series changes by a sum of nonlinear kicks. A
    kick's terms of one degree need only lower degrees, so all links gain a degree at once.
    """
    chain = [links.cut(terms.degree) for links in chain]
    chain = [links for links in chain if links.terms.degree > 1]
    load = np.zeros(len(matrices), int)
    for links in chain:
        load[links.index] = (links.terms.size + len(_pairs(terms, terms.degree).T)) * terms.size
    places = np.flatnonzero(load)
    cuts = np.flatnonzero(np.diff(np.cumsum(load[places]) // _WORKSPACE)) + 1
    kept = [series[None, :, : terms.count(keep)]]
    for stretch in np.split(places, cuts) if len(places) else ():
        inside = (
            links[(stretch[0] <= links.index) & (links.index <= stretch[-1])] for links in chain
        )
        pulled = _pulled_back(series, terms, [*inside], stretch, matrices)
        series = pulled[-1]
        kept.append(pulled[1:, :, : terms.count(keep)].copy())
    passed = np.searchsorted(places, np.arange(len(matrices))[rows])
    return matrices[-1] @ series, matrices[rows] @ np.concatenate(kept)[passed]


def _pulled_back(
    series: np.ndarray, terms: Basis, chain: list[Links], places: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """The series before the first of these nonlinear links and after each."""
    forth, back = matrices[places], np.linalg.inv(matrices[places + 1])
    groups = [
        (links, np.searchsorted(places, links.index), np.zeros((n, links.terms.size, terms.size)))
        for links in chain
        if (n := len(links.index))
    ]
    pulled = np.tile(series, (len(places) + 1, 1, 1))
    for degree in range(1, terms.degree + 1):
        block = terms.block(degree)
        if degree > 1:
            kicks = np.empty((len(places), 4, block.stop - block.start))
            for links, rows, powers in groups:
                kicks[rows] = _nonlinear_terms(links, powers, terms, degree)
            pulled[1:, :, block] += np.cumsum(back @ kicks, axis=0)
        arriving = forth @ pulled[:-1, :, block]
        for links, rows, powers in groups:
            powers[:, links.terms.block(1), block] = arriving[rows[:, None], links.axes]
    return pulled


def _nonlinear_terms(links: Links, powers: np.ndarray, terms: Basis, degree: int) -> np.ndarray:
    """One more degree of `powers` (n, monomial, term), each link's monomials of its series."""
    outer, block = links.terms, terms.block(degree)
    highest = min(degree, outer.degree)
    for variable in range(outer.num_vars):
        multiplier = powers[:, 1 + variable].take(_pairs(terms, degree), axis=1)
        for rows, parents, k in _families(outer, variable)[: highest - 1]:
            known = slice(terms.count(k - 2), block.start)  # a power k - 1 starts at that degree
            np.matmul(powers[:, parents, known], multiplier[:, known], out=powers[:, rows, block])
    nonlinear = slice(outer.count(1), outer.count(highest))
    return links.change[..., nonlinear] @ powers[:, nonlinear, block]


@cache
def _families(terms: Basis, variable: int) -> list[tuple[slice, slice, int]]:
    """For each degree k from 2, the monomials that start with a variable, and those without it."""
    families = []
    for k in range(2, terms.degree + 1):
        first = np.argmax(terms.exponents > 0, axis=1) == variable
        rows, end = np.flatnonzero(first & (terms.degrees == k)), terms.count(k - 1)
        families.append((slice(rows[0], rows[-1] + 1), slice(end - len(rows), end), k))
    return families


@cache
def _pairs(terms: Basis, degree: int) -> np.ndarray:
    """The monomial that takes each lower one to each of this degree; 0 where there is none."""
    block = terms.block(degree)
    quotient = terms.exponents[block] - terms.exponents[: block.start, None]
    divides = (quotient >= 0).all(axis=2, keepdims=True)
    return terms.index(np.where(divides, quotient, 0))
