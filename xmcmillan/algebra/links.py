"""Many polynomial maps side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from .polynomial import Basis, basis

AXES = (0, 1, 2, 3)  # x, px, y, py


@dataclass(frozen=True, eq=False)
class Links:
    """Maps z -> z + change(z - centre) of (x, px, y, py), alike in their variables and degree."""

    index: np.ndarray  # (n,): their places in the chain
    centre: np.ndarray  # (n, 4)
    axes: tuple[int, ...]  # the coordinates that are the polynomials' variables
    terms: Basis
    change: np.ndarray  # (n, 4, terms)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Links":
        if isinstance(chosen, np.ndarray) and chosen.all():  # a mask; this saves a copy
            return self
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
        size = np.ones(4) @ np.abs(self.change) @ _of_degree(self.terms)
        return ((size != 0) * np.arange(1, self.terms.degree + 2)).max(axis=1) - 1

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

    def plus(self, others: Sequence["Links"]) -> "Links":
        """With the changes of those `others` that are at the same places, in the same variables."""
        shared = [other[np.isin(other.index, self.index)] for other in others]
        shared = [other for other in shared if len(other.index)]
        if not shared:
            return self
        terms = max((links.terms for links in (self, *shared)), key=lambda terms: terms.degree)
        row = np.zeros(self.index.max() + 1, int)
        row[self.index], change = np.arange(len(self.index)), terms.resize(self.change)
        for other in shared:
            moved = other.about(self.centre[row]).change
            change[row[other.index], :, : other.terms.size] += moved
        return replace(self, terms=terms, change=change)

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
def _of_degree(terms: Basis) -> np.ndarray:
    """Sums coefficients by degree."""
    return np.eye(terms.degree + 1)[terms.degrees]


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
