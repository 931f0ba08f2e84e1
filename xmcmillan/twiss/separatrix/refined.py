"""The separatrix of the map itself: its hyperbolic orbit, joined by the invariant manifolds."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lstsq

from ..._summary import Rows
from ...algebra.normalised import NormalisedMap
from ...algebra.polynomial import basis
from ...algebra.taylor import normalised_map, place_text
from ...errors import PhysicsError, warn
from ..fit.least_squares import in_units
from ..fit.region import THETA, Region
from ..invariant.level_curves import angle
from .cycles import distance, orbit_through
from .islands import Islands
from .last_curve import (
    DIVERGENCE,
    DOUBTFUL_ERROR,
    Separatrix,
    best_degree,
    cut,
    diverges,
    effect_of,
    find_separatrix,
)
from .manifolds import NoConnection, clockwise, connect, saddle_near


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RefinedSeparatrix(Separatrix):
    """A `Separatrix` along the unstable manifold of each saddle and the stable one of the next.

    They are joined half way, at the crossing that leaves the smaller area.
    `level` is the mean of K on the saddles, and `cut_by` is that of K's curve.

    Attributes
    ----------
    lobe_area
        The area [m rad] between the two manifolds from one crossing to the next. So much leaves
        the curve in every turn for each periodic orbit on it, and so much enters. It is 0 if it
        is below `lobe_error`.
    lobe_error
        Estimated absolute error of `lobe_area` [m rad].
    """

    lobe_area: float
    lobe_error: float

    def contains(self, x: ArrayLike, px: ArrayLike) -> np.ndarray:
        """Whether points lie inside. Vectorised, in physical coordinates."""
        w, (theta, corners) = self._frame.normalised(x, px), self._polygon
        after = np.searchsorted(theta, angle(w))
        a, b = corners[:, after - 1], corners[:, after % len(theta)]
        with np.errstate(all="ignore"):
            return ((b[1] - a[1]) * (w[0] - a[0]) > (b[0] - a[0]) * (w[1] - a[1]))[()]

    @cached_property
    def _polygon(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self._frame.normalised(self.x[:-1], self.px[:-1])
        return np.sort(angle(corners)), corners[:, np.argsort(angle(corners))]

    def refined(self) -> RefinedSeparatrix:
        return self

    def _summary(self) -> tuple[str, Rows]:
        lobe = f"{self.lobe_area:.4g} m rad, estimated error " if self.lobe_area else "below "
        rows = [*super()._summary()[1], ("lobe area", f"{lobe}{self.lobe_error:.0e} m rad")]
        return f"Separatrix of the map of order {self._map.order}, {place_text(self._map)}", rows


class _Boundary(NamedTuple):
    saddles: np.ndarray  # (2, n)
    curve: np.ndarray  # (2, points), clockwise
    area: float
    lobe: float
    noise: float  # of the lobe
    leak: float  # of the area


def refine(found: Separatrix) -> RefinedSeparatrix:
    whole, frame = normalised_map(found._map), found._frame
    guess = frame.normalised(*found.saddles.T)
    turn = cut(whole, best_degree(whole, guess))
    short = replace(turn, series=turn.second_opinion)
    cure = f"{DIVERGENCE}: use method='fit'" if diverges(whole, found) else "Try a higher order"
    cure = cure if whole.second_fit is None else "Move the tune nearer the resonance"
    try:
        best = _boundary(turn, guess, found.period, side=1)
    except NoConnection as cause:
        raise PhysicsError(
            f"This separatrix cannot be refined: {cause}. The edge is chaotic, or the map is poor "
            f"there. {cure}. Otherwise keep the separatrix of K, or track with xm.dynamic_aperture."
        ) from None
    inherited = _error_of_map(found, guess)
    try:
        rough = _boundary(short, best.saddles, found.period, side=1)
        change = max(2 * distance(rough.saddles, best.saddles), abs(rough.area / best.area - 1))
        lobe_error = best.noise + abs(rough.lobe - best.lobe) + inherited * best.lobe
    except NoConnection:  # then only K vouches for it
        change = found.error + abs(found.area / best.area - 1)
        lobe_error = best.noise + best.lobe * change
    error = change + best.leak / best.area + inherited + 1e-12
    if not error <= DOUBTFUL_ERROR:
        warn(
            f"The refined separatrix has an estimated error of {error:.0%}. {cure}. If the error "
            "stays, the edge is chaotic or eaten by coupling: track with xm.dynamic_aperture."
        )
    islands = found.islands and _islands(found, (turn, short), best, error)
    if (real := found._real_saddles) is not None:
        best = _moved(best, frame.normalised(*real.T))
    x, px = frame.physical(np.c_[best.curve, best.curve[:, 0]])
    return RefinedSeparatrix(
        saddles=frame.physical(best.saddles).T,
        period=found.period,
        x=x,
        px=px,
        area=float(best.area),
        aperture=float(np.hypot(*best.curve).min() * frame.matrix[0, 0]),
        level=float(found._curves.value(best.saddles).mean()),
        error=float(error),
        islands=islands,
        cut_by=found.cut_by,
        lobe_area=float(best.lobe) if best.lobe > lobe_error else 0.0,
        lobe_error=float(lobe_error if best.lobe > lobe_error else lobe_error + best.lobe),
        _curves=found._curves,
        _map=found._map,
        _tune=found._tune,
    )


def _moved(boundary: _Boundary, saddles: np.ndarray) -> _Boundary:
    """Bent by the little that takes it through these saddles (2, n)."""
    theta, corners = angle(boundary.curve), angle(boundary.saddles)
    shifts = saddles - boundary.saddles
    curve = boundary.curve + [np.interp(theta, corners, s, period=2 * np.pi) for s in shifts]
    before, after = (
        np.sum(u * np.roll(v, 1) - v * np.roll(u, 1)) for u, v in (boundary.curve, curve)
    )
    return boundary._replace(saddles=saddles, curve=curve, area=boundary.area * after / before)


def _inverse(turn: NormalisedMap, saddles: np.ndarray) -> np.ndarray:
    """A fit's inverse is fitted too, along the lines between its saddles and a little beyond."""
    if turn.second_fit is None:
        return turn.terms.inverse(turn.series)
    terms, size = basis(2, min(turn.terms.degree + 8, 25)), turn.reach
    edge = np.interp(THETA, angle(saddles), np.hypot(*saddles), period=2 * np.pi)
    w = Region(edge * 0.85).points(4 * terms.size)
    images = turn.terms.evaluate(turn.series, w) / size
    fit = lstsq(terms.monomials(images).T, w.T / size, lapack_driver="gelsy")[0]
    return in_units(fit.T, size, 1)


def _error_of_map(found: Separatrix, saddles: np.ndarray) -> float:
    """What rounding, the map's own error and the miss of real particles do to a separatrix."""
    turn, errors = normalised_map(found._map), found._map.error
    reach = np.hypot(*saddles).max() / min(turn.radius, turn.frame.one_radian)
    miss = 1e-15 + errors[1:] @ reach ** np.arange(len(errors) - 1)
    # Real particles went round when K was found, and their share of its error is what is left.
    alone = find_separatrix(found._curves, found._map, found._tune)
    particles = found.error - (0.0 if alone is None else alone.error)
    return max(effect_of(miss, found._tune, found.period), particles)


def _boundary(turn: NormalisedMap, guess: np.ndarray, period: int, side: int) -> _Boundary:
    """Through the saddles next to `guess` (2, n), which is in clockwise order."""
    count, inverse = guess.shape[1], _inverse(turn, guess)
    saddles = [saddle_near(turn.series, point, period, guess) for point in guess.T]
    points, arcs = np.array([saddle.point for saddle in saddles]).T, []
    # Neighbours lie on different orbits, if there are several. The turns give the other arcs.
    for i, start in enumerate(saddles[: count // period]):
        sense = clockwise(start.point, side * start.eigen()[1][:, 1])
        end = saddle_near(inverse, points[:, (i + sense) % count], period, points)
        arcs.append(connect(turn, inverse, period, start, end, side))
    pieces = [piece for arc in arcs for piece in np.moveaxis(arc.curves, 1, 0)]
    backwards = max(-(sense * np.diff(np.unwrap(angle(piece)))).min() for piece in pieces)
    if side == 1 and backwards > 1e-2:
        raise NoConnection("its manifolds fold back before they meet")
    curve = np.hstack(pieces)
    curve = curve[:, np.argsort((angle(curve) - angle(points[:, 0]) + 1e-9) % (2 * np.pi))]
    widest = max(arcs, key=lambda arc: arc.lobe)
    area, leak = sum(arc.area for arc in arcs), sum(arc.leak for arc in arcs)
    return _Boundary(points, curve, area, widest.lobe, widest.noise, leak)


def _islands(
    found: Separatrix, maps: tuple[NormalisedMap, NormalisedMap], inner: _Boundary, error: float
) -> Islands | None:
    """K's islands, with the map's own centres, and its areas where the outer manifolds join."""
    assert found.islands is not None
    guess, period = found._frame.normalised(*found.islands.centres.T), found.period
    orbits = [
        [orbit_through(turn.series, point, period, guess, stable=True) for point in guess.T]
        for turn in maps
    ]
    if any(orbit is None for row in orbits for orbit in row):
        return found.islands
    centres, rough = (np.array([orbit.points[0] for orbit in row if orbit]).T for row in orbits)
    islands = replace(found.islands, centres=found._frame.physical(centres).T)
    try:
        outer, other = (_boundary(turn, inner.saddles, period, side=-1) for turn in maps)
    except NoConnection:
        return islands
    count = inner.saddles.shape[1]
    total = outer.area - inner.area - count * inner.lobe
    doubt = abs(other.area - outer.area) + outer.leak + error * inner.area
    error = max(2 * distance(rough, centres), doubt / total if total > 0 else np.inf)
    if not error < (DOUBTFUL_ERROR if np.isnan(islands.areas).any() else islands.error):
        return islands
    return replace(islands, areas=np.full(len(islands.areas), total / count), error=float(error))
