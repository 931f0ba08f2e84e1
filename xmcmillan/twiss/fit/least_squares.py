"""The two linear fits: a map to pairs of tracked points, and K to that map.

Both are in units of the region's size. Monomials on a disc are poorly conditioned, which costs the
coefficients digits but not the fitted values. As they rise by degree, one QR serves all degrees.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ...algebra.polynomial import basis, basis_of

Weight = Callable[[np.ndarray], np.ndarray]  # of points (2, n)
_NEAR = 0.2  # within this radius errors count as they are, and beyond it against the radius
_GAUGE = (1e-4, 1e-3, 0.1)  # least, first and most weight of K's gauge, against its invariance
_SHORE = 1.2  # the band about a hole's rim, as a factor on its size
_BOOSTS = (1.0, 4.0, 16.0, 64.0, 256.0)  # of the gauge's weight within that band


class Pairs(NamedTuple):
    """Points (2, n) and where they are one turn later."""

    before: np.ndarray
    after: np.ndarray
    weight: np.ndarray
    held_out: np.ndarray  # whole particles, which a fit is judged by


class MapFit(NamedTuple):
    series: np.ndarray  # (2, terms)
    second: np.ndarray  # of another degree, and without the particles held out
    miss: float  # of those in one turn, rms against the amplitude
    degree: int


class _Nested:
    """The least-squares solutions in the first columns of a design."""

    def __init__(self, design: np.ndarray, target: np.ndarray) -> None:
        self._width = design.shape[1]
        self.triangle = qr(np.c_[design, target], mode="r", check_finite=False)[0][: self._width]

    def solve(self, columns: int) -> np.ndarray:
        rows = self.triangle[:columns]
        return solve_triangular(rows[:, :columns], rows[:, self._width :], check_finite=False)

    def with_rows(self, design: np.ndarray, target: np.ndarray) -> "_Nested":
        known = self.triangle[:, : self._width], self.triangle[:, self._width :]
        return _Nested(np.r_[known[0], design], np.r_[known[1], target])


def _last_gain(degrees: Sequence[int], misses: Sequence[float], enough: float) -> int:
    """The lowest degree that is good `enough`, or that no higher one improves on."""
    return degrees[int(np.argmax(np.less_equal(misses, max(1.02 * min(misses), enough))))]


def fit_map(pairs: Pairs, rotation: np.ndarray | None, highest: int, enough: float) -> MapFit:
    """The polynomial of the degree that the held-out particles ask for, with this linear part."""
    terms, test = basis(2, highest), pairs.held_out
    fixed = np.zeros((2, 1)) if rotation is None else np.c_[np.zeros(2), rotation]
    monomials, known = terms.monomials(pairs.before), fixed.shape[1]
    weight = pairs.weight / (np.hypot(*pairs.before) + _NEAR)
    design = (monomials[known:] * weight).T
    target = ((pairs.after - fixed @ monomials[:known]) * weight).T
    trained, norm = _Nested(design[~test], target[~test]), np.linalg.norm(pairs.weight[test])

    def miss(degree: int) -> float:
        columns = terms.count(degree) - known
        gap = design[test, :columns] @ trained.solve(columns) - target[test]
        return float(np.linalg.norm(gap) / norm)

    def series(fit: _Nested, degree: int) -> np.ndarray:
        return np.c_[fixed, fit.solve(terms.count(degree) - known).T]

    degrees = range(3, highest + 1)
    degree = _last_gain(degrees, [*map(miss, degrees)], enough)
    other = degree + 2 if degree + 2 <= highest else degree - 2
    best = series(trained.with_rows(design[test], target[test]), degree)
    return MapFit(best, series(trained, other), miss(degree), degree)


class InvariantFit(NamedTuple):
    k: np.ndarray
    miss: float  # K's rms change in a turn, against its change over a radian of its own flow
    degree: int


def fit_invariant(
    step: Callable[[np.ndarray], np.ndarray],
    period: int | None,
    points: np.ndarray,
    inside: Weight,
    degrees: Sequence[int],
    enough: float,
    in_hole: Weight | None = None,
) -> InvariantFit | None:
    """The polynomial with K(M w) = K(w) on these points (2, n), which starts as u^2 + v^2.

    Any function of K would do as well. A weak second condition picks the one whose flow is about
    that of `period` turns, or without a period the one that stays near u^2 + v^2. Among
    points `in_hole`, K need only rise. None if too few points stay `inside`.
    """
    terms, images, weight = basis(2, max(degrees)), [points], inside(points)
    for _ in range(period or 1):
        images.append(step(images[-1]))
        weight = np.minimum(weight, inside(images[-1]))
    images = [w[:, weight > 0] for w in images]
    (start, after), weight = images[:2], weight[weight > 0]
    radius, rigid = np.hypot(*start) + _NEAR, np.array([start[1], -start[0]])
    chord = rigid if period is None else (images[-1] - start) / period
    hole = np.zeros(len(weight), bool) if in_hole is None else in_hole(start)
    counts = weight * ~hole
    if np.count_nonzero(counts) < 1.5 * terms.size:
        return None
    pace = np.linalg.norm(chord / radius * counts) / np.linalg.norm(counts)
    middle, velocity = ((start + images[-1]) / 2, chord / pace) if period else (start, rigid)
    if in_hole is not None:
        shore = ~hole & in_hole(start / _SHORE)
        spin = np.sum((velocity * rigid)[:, shore]) / np.sum(rigid[:, shore] ** 2)
        middle, velocity = np.where(hole, start, middle), np.where(hole, spin * rigid, velocity)

    # The unknowns are u^2 + v^2, and the monomials from the third degree on.
    unknowns = np.eye(terms.size)[5:]
    unknowns[0, 3] = 1
    change = unknowns @ (terms.monomials(after) - terms.monomials(start))
    change = (change * counts / radius).T / pace
    d_u, d_v = terms.jacobian(unknowns).swapaxes(0, 1) @ terms.monomials(middle) * weight
    flow, wanted = np.r_[d_v.T, -d_u.T], (velocity * weight).reshape(-1, 1)
    test = np.arange(len(weight)) % 5 == 4
    invariance, gauge = _Nested(change[~test], np.zeros((np.sum(~test), 1))), _Nested(flow, wanted)

    def solved(hold: float, extra: np.ndarray | None = None) -> InvariantFit:
        rows = hold * (gauge.triangle if extra is None else np.r_[gauge.triangle, extra])
        both = invariance.with_rows(rows[:, :-1], rows[:, -1:])
        fits = {degree: both.solve(terms.count(degree) - 5)[:, 0] for degree in degrees}
        # A K that shrinks changes less, and must gain nothing by that.
        misses = {
            degree: np.linalg.norm(change[test, : len(k)] @ k)
            / np.linalg.norm(gauge.triangle[:, : len(k)] @ k / np.sqrt(5))
            for degree, k in fits.items()
        }
        degree = _last_gain(degrees, [*map(float, misses.values())], enough)
        k = basis(2, degree).resize(fits[degree] @ unknowns[: len(fits[degree])])
        return InvariantFit(k / k[3], float(misses[degree]), degree)

    hold = float(np.clip(3 * solved(_GAUGE[1]).miss, _GAUGE[0], _GAUGE[2]))
    if in_hole is None:
        return solved(hold)
    # Left alone, K follows the islands and turns over. It is held no more firmly than it takes.
    deep = np.tile(in_hole(_SHORE * start), 2)
    extra = _Nested(flow[deep], wanted[deep]).triangle
    fits = (solved(hold, boost * extra) for boost in _BOOSTS)
    return next((fit for fit in fits if _rises(fit.k, start[:, hole])), None)


def _rises(k: np.ndarray, points: np.ndarray) -> bool:
    terms = basis_of(k, 2)
    return bool((terms.evaluate(k * terms.degrees, points) > 0).all())


def in_units(p: np.ndarray, size: float, leading: int) -> np.ndarray:
    """Of sqrt(m), from those of the region's size; for values of this `leading` degree."""
    return p * size ** (leading - basis_of(p, 2).degrees.astype(float))
