"""The separatrix of K, reported only where the map itself has the periodic orbit."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from ..._summary import Rows, Summarised
from ...algebra.linear import resonance_distance
from ...algebra.normalised import Frame, NormalisedMap
from ...algebra.polynomial import basis
from ...algebra.taylor import TaylorMap, normalised_map, place_text, real_turn
from ..checks import miss_of, phases_to_check
from ..invariant.level_curves import LevelCurves, angle, direction
from ..summary import headline, separatrix_rows
from .cycles import LARGEST_ERROR, confirm_cycle, real_cycles
from .islands import Islands, find_islands

if TYPE_CHECKING:
    from .refined import RefinedSeparatrix

DOUBTFUL_ERROR = 0.1
DIVERGENCE = (
    "The planes are coupled, and the series for this mode's surface diverges out there, as it "
    "does beyond a weak coupling resonance"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Separatrix(Summarised):
    """The last closed level curve of K, which runs through its saddles.

    Attributes
    ----------
    saddles
        (x [m], px) of the unstable periodic points, shape (n, 2), in clockwise order.
    period
        The number of turns after which a saddle returns: the order of the resonance.
    x, px
        The closed curve.
    area
        The area inside [m rad]; 2 pi times the largest action.
    aperture
        The smallest aperture [m]: sqrt(2 J beta) of the largest Courant-Snyder ellipse inside.
    level
        K on the curve [m rad].
    error
        Estimated relative error of the saddles (against their radius) and of the area. From a
        line, it includes how far real particles on the curve miss the map in one turn.
    cut_by
        Names of the physical apertures that stop particles on the curve. They do not change it.
    islands
        The `Islands` between the saddles, or None. Without them, motion beyond escapes as far as
        K can tell.
    """

    saddles: np.ndarray
    period: int
    x: np.ndarray
    px: np.ndarray
    area: float
    aperture: float
    level: float
    error: float
    islands: Islands | None
    cut_by: tuple[str, ...] = ()
    _curves: LevelCurves
    _map: TaylorMap
    _tune: float

    @property
    def _frame(self) -> Frame:
        return normalised_map(self._map).frame

    @cached_property
    def _real_saddles(self) -> np.ndarray | None:
        """Of real particles, where the map of one plane cannot give them to rounding."""
        turn, real = normalised_map(self._map), real_turn(self._map)
        is_exact = turn.density is None and turn.second_fit is None
        if real is None or is_exact or self._map._other_action:
            return None
        return real_cycles(real, self.saddles.T, self.period)

    def contains(self, x: ArrayLike, px: ArrayLike) -> np.ndarray:
        """Whether points lie inside. Vectorised, in physical coordinates."""
        return self._curves.contains(self._frame.normalised(x, px))[()]

    def refined(self) -> RefinedSeparatrix:
        """The same from the map's own periodic orbit and its invariant manifolds, without K.

        It adds `lobe_area`. In a coupled ring and for a fit, the saddles are those of real
        particles in all four coordinates. Saved results can do it too.

        Raises
        ------
        PhysicsError
            If the manifolds of neighbouring saddles do not join into a closed curve.

        Warns
        -----
        PhysicsWarning
            If its error is above 10 %.
        """
        from .refined import refine

        return refine(self)

    def _summary(self) -> tuple[str, Rows]:
        head = f"Separatrix of K({self._curves.terms.degree - 2}), {place_text(self._map)}"
        return head, [("orbit", headline(self)), *separatrix_rows(self)]


def find_separatrix(curves: LevelCurves, one_turn: TaylorMap, tune: float) -> Separatrix | None:
    """None unless the curves end at a saddle that the map confirms. Both share one frame."""
    if not curves.ends_at_saddle:
        return None
    turn = normalised_map(one_turn)
    confirmed = _confirm(curves, turn)
    if confirmed is None:
        return None
    saddles, period, saddle_error = confirmed
    if not is_low_order(saddles.shape[1], tune):
        return None
    saddles = saddles[:, np.argsort(angle(saddles))]

    theta, weight = _nodes_between(angle(saddles))
    rays = curves.rays(theta)
    r = rays.radius(curves.last_level)
    curve, area = r * direction(theta), float(weight @ rays.sector(r))
    level_error = _level_error(curves, turn, curve, period)
    if not level_error < LARGEST_ERROR:
        return None
    # The area goes as the square of the saddles' radius.
    error = 2 * saddle_error + level_error + one_turn.error[: curves.terms.degree].max()

    frame = turn.frame
    x, px = frame.physical(np.hstack([curve, curve[:, :1]]))
    return Separatrix(
        saddles=frame.physical(saddles).T,
        period=period,
        x=x,
        px=px,
        area=area,
        aperture=_smallest_radius(curves, theta, r) * float(frame.matrix[0, 0]),
        level=curves.last_level,
        error=float(error),
        islands=find_islands(curves, turn, saddles),
        _curves=curves,
        _map=one_turn,
        _tune=tune,
    )


def checked(found: Separatrix, one_turn: TaylorMap, tune: float) -> Separatrix:
    """The same, with what real particles on the curve add to its error, and what stops them."""
    if not len(theta := phases_to_check(one_turn)):
        return found
    saddles, curve = (found._frame.normalised(*z) for z in (found.saddles.T, (found.x, found.px)))
    nearest = np.abs(angle(curve) - theta[:, None]).argmin(axis=1)
    miss = miss_of(one_turn, np.c_[saddles, curve[:, nearest]])
    extra = effect_of(float(np.sqrt(np.mean(miss.relative**2))), tune, found.period)
    islands = found.islands and replace(found.islands, error=found.islands.error + extra)
    return replace(found, error=found.error + extra, islands=islands, cut_by=miss.stopped_by)


def effect_of(miss: float, tune: float, period: int) -> float:
    """The relative error of a separatrix whose map misses by this share of the amplitude."""
    # The curve is a balance against the slow phase drift that the distance to the resonance makes.
    drift = 2 * np.pi * abs(resonance_distance(tune, period))
    return min(2 * miss / max(drift, 1e-15), 10.0)


def best_degree(turn: NormalisedMap, saddles: np.ndarray) -> int:
    """The degree at which to cut the map at these points (2, n): its own, unless it diverges.

    A coupled mode's surface ends where the detuning carries the tunes across a coupling
    resonance, however weak. Beyond, its series is best cut at its smallest terms.
    """
    terms = turn.terms
    if turn.density is None or terms.degree <= 5:
        return terms.degree
    radius = np.hypot(*saddles).max()
    sizes = terms.largest_by_degree(turn.series) * radius ** np.arange(terms.degree + 1)
    last_two = np.maximum(sizes[5:], sizes[4:-1])  # symmetry can cancel every other degree
    return 5 + int(last_two.argmin()) if last_two[-1] > 2 * last_two.min() else terms.degree


def diverges(turn: NormalisedMap, found: Separatrix) -> bool:
    return best_degree(turn, turn.frame.normalised(*found.saddles.T)) < turn.terms.degree


def cut(turn: NormalisedMap, degree: int) -> NormalisedMap:
    """The map that an expansion to this lower degree would have given."""
    terms = basis(2, degree)
    density = None if turn.density is None else terms.resize(turn.density[: terms.starts[-1]])
    return replace(turn, series=terms.resize(turn.series), density=density)


def is_low_order(saddles: int, tune: float) -> bool:
    """Whether this chain is the resonance that the ring is set near.

    Thin chains of high order cross every stable region. They bound nothing that a user means by
    a separatrix, and their area would pass for the stable one.
    """
    return saddles <= 4 or (saddles <= 6 and abs(saddles * tune - round(saddles * tune)) < 0.045)


def _confirm(curves: LevelCurves, turn: NormalisedMap) -> tuple[np.ndarray, int, float] | None:
    """The saddles on the last curve, their period, and their distance from the map's own."""
    saddles, heights = curves.saddles, curves.value(curves.saddles)
    lowest = confirm_cycle(turn, saddles, 0, stable=False)
    if lowest is None:
        return None
    members, error = lowest
    period = len(members)
    # Symmetry can put a second orbit on the same curve, as octupoles do near 1/3 or an integer.
    for first in np.flatnonzero(heights <= heights[members].max() * (1 + 1e-6)).tolist():
        twin = None if first in members else confirm_cycle(turn, saddles, first, stable=False)
        if twin is not None:
            members, error = members + twin[0], max(error, twin[1])
    return saddles[:, members], period, error


def _nodes_between(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre angles and weights on each arc, led by its corner with weight zero."""
    nodes, weights = roots_legendre(max(288 // len(corners), 48))
    nodes, weights = np.r_[0, (nodes + 1) / 2], np.r_[0, weights / 2]
    arcs = np.diff(corners, append=corners[0] + 2 * np.pi)[:, None]
    return (corners[:, None] + arcs * nodes).ravel(), (arcs * weights).ravel()


def _level_error(curves: LevelCurves, turn: NormalisedMap, curve: np.ndarray, period: int) -> float:
    """How far a few turns carry the curve's points off their level."""
    w, drift = curve, np.zeros(curve.shape[1])
    for _ in range(period):
        w = turn.step(w)
        drift = np.maximum(drift, np.abs(curves.value(w) / curves.last_level - 1))
    return float(np.nan_to_num(drift.max(), nan=np.inf))


def _smallest_radius(curves: LevelCurves, theta: np.ndarray, r: np.ndarray) -> float:
    around = theta[r.argmin()] + np.linspace(-0.05, 0.05, 201)
    return float(min(r.min(), curves.rays(around).radius(curves.last_level).min()))
