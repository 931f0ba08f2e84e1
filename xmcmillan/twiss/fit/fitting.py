"""From a mode's particles to its map, K and separatrix, in a region that follows the result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra.linear import resonance_distance
from ...algebra.normalised import CORE, NormalisedMap
from ...algebra.polynomial import basis
from ...algebra.taylor import TaylorMap, normalised_map
from ..invariant.level_curves import LevelCurves, angle, direction
from ..separatrix.last_curve import DOUBTFUL_ERROR, Separatrix, find_separatrix
from .beyond import WIDEST_ISLAND, Circling, circling, held_within
from .least_squares import fit_invariant, fit_map, in_units
from .orbits import BEAT_TURNS, Mode
from .reach import AmplitudeScan, Crossing, periods
from .record import labelled
from .region import FULL, THETA, Region, Samples

_LOW, _HIGH = range(4, 13, 2), range(12, 23, 2)  # degrees of K
_DEGREES = (9, 15, 23)  # of the map, for which more and more particles are tracked
# Misses count against the slow motion about the resonance.
_ENOUGH = 1e-5  # the miss below which no degree is added
_GOOD = 1e-3  # the miss that asks for no more particles, and the error for no other region
_ROUGH = 0.02  # the miss or error that is worth a higher degree in any case
_CONSERVED = 2e-3  # the miss that ends a region without a separatrix
_BEATING = 3e-2  # the same for one turn against its amplitude, where the other mode beats
_NEAR = 0.05  # of k times the tune from an integer, within which the motion is slow
_WIDEST = 0.1  # [m] of a fit that finds no separatrix
NO_EDGE = 0.25  # the error of a separatrix that is not worth giving another result up for
_PAST = 1.25  # times the last orbit that was found, where its saddles are looked for
_ROUNDS, _DEEPEST = 4, 4  # regions that are tried, and cores within one another


class Fitted(NamedTuple):
    turn: TaylorMap
    curves: LevelCurves
    separatrix: Separatrix | None
    miss: float  # of the particles held out, in one turn against their amplitude
    k_miss: float
    period: int | None
    hole: Region | None = None  # within which islands keep K from being conserved
    is_bounded: bool = False  # whether particles beyond circle islands that it does not cover
    has_outer: bool = False  # whether there seems to be a further separatrix, which no fit found

    @property
    def error(self) -> float:
        return np.inf if self.separatrix is None else self.separatrix.error


def with_separatrix(
    mode: Mode, scan: AmplitudeScan, like: TaylorMap, tune: float, in_field: bool
) -> Fitted | None:
    """The map is labelled `like` this one. `tune` is the mode's, with its integer part.

    Magnets give the first separatrix, as their series does. `in_field` of a beam or a lens, which
    fades outside the core, it is the one that bounds the motion.
    """
    at_crossing = _outermost if in_field else _first
    for crossing in scan.crossings[:2]:
        pace = 2 * np.pi * abs(resonance_distance(tune, crossing.period))
        turns, found = _turns_needed(mode, crossing.saddles, pace), list[Fitted]()
        # Where the other mode grows within a few turns, only the first one shows a separatrix.
        for length in dict.fromkeys((turns, turns if mode.other_action else 1)):
            fitter = _Fitter(Samples(mode, length), like, tune, crossing.period, pace)
            found += filter(None, [at_crossing(fitter, crossing)])
            if found and found[0].error < DOUBTFUL_ERROR:
                break
        if found:
            return min(found, key=lambda fitted: fitted.error)
    return None


def _first(fitter: "_Fitter", crossing: Crossing) -> Fitted | None:
    found = fitter.about_separatrix(Region.disc(crossing.saddles))
    if found is None or _has_islands(found):
        return found
    extent = held_within(fitter.samples.mode, found.curves.saddles[:, :1], crossing.period)
    return _with_islands(fitter, found, extent) if extent else found


def _outermost(fitter: "_Fitter", crossing: Crossing) -> Fitted | None:
    mode, period = fitter.samples.mode, crossing.period
    found = fitter.about_separatrix(Region.disc(crossing.saddles))
    if found is None or found.error > DOUBTFUL_ERROR:
        # A core next to the resonance can spoil K without a separatrix of its own.
        seed = crossing.saddles / 8 * direction(np.zeros(1))
        outer = _around_islands(fitter, circling(mode, seed, period))
        if found is None or (outer and outer.error < found.error):
            return outer
    saddle = found.curves.saddles[:, :1]
    if not (extent := held_within(mode, saddle, period)):
        return found
    # Islands lie either beyond the saddles or beyond the sides, and orbits pass by the other.
    rays = found.curves.rays(angle(saddle) + np.pi / period)
    side = rays.radius(found.curves.last_level) * direction(rays.theta)
    orbits = circling(mode, np.c_[1.05 * saddle, 1.02 * side], period)
    if outer := _around_islands(fitter, orbits):
        return outer
    if not orbits:
        return found
    return _with_islands(fitter, found, extent)._replace(has_outer=orbits[-1].stalls)


def _with_islands(fitter: "_Fitter", found: Fitted, extent: float) -> Fitted:
    """The same separatrix from a fit out to this `extent` of its islands, if that holds."""
    if _has_islands(found):
        return found
    if extent < WIDEST_ISLAND * np.hypot(*found.curves.saddles[:, 0]):
        wider = fitter.about_separatrix(Region.disc(extent / FULL))
        if wider and _has_islands(wider) and wider.error < max(found.error, 10 * _GOOD):
            return wider
    return found._replace(is_bounded=True)


def _around_islands(fitter: "_Fitter", orbits: list[Circling]) -> Fitted | None:
    """The separatrix just past the last of these orbits. K is conserved from another of them on."""
    if not orbits or not orbits[-1].stalls:
        return None
    region, found = Region(_PAST * _rounded(orbits[-1].edge)), list[Fitted]()
    # Next to where the two separatrices join, all orbits lie too near the outer one.
    middle, last = orbits[len(orbits) // 2].edge, orbits[-1].edge
    for hole in (middle, last if len(orbits) > 2 else 0.75 * last):
        fitted = fitter.about_separatrix(region, Region(hole))
        if fitted and fitted.error < NO_EDGE and _encloses(fitted, orbits[-1]):
            found.append(fitted)
            if fitted.error < 10 * _GOOD:
                break
    return min(found, key=lambda fitted: fitted.error, default=None)


def _encloses(found: Fitted, orbit: Circling) -> bool:
    return bool(found.curves.contains(0.9 * orbit.edge * direction(THETA)).all())


def _has_islands(found: Fitted) -> bool:
    return found.separatrix is not None and found.separatrix.islands is not None


def without_separatrix(
    mode: Mode, scan: AmplitudeScan, like: TaylorMap, tune: float
) -> Iterator[Fitted]:
    """In the discs in which a turn conserves K, from the widest."""
    widest = 2.0 ** np.round(np.log2(_WIDEST / np.linalg.norm(mode.frame.matrix[0])))
    radius = min(scan.regular / 2, widest)
    slow = (k for k in periods(tune) if k * abs(resonance_distance(tune, k)) < _NEAR)
    period = None if scan.crossings else next(slow, None)
    pace = 2 * np.pi * abs(resonance_distance(tune, period)) if period else _NEAR
    fitter = _Fitter(Samples(mode, _turns_needed(mode, radius / 2, pace)), like, tune, period, pace)
    allowed = _CONSERVED if fitter.samples.turns == 1 else _BEATING
    for step in range(24):
        found = fitter.fit(Region.disc(radius * 2 ** (-step / 2)))
        holds = found and found.k_miss < _CONSERVED and found.miss < allowed
        if found and holds and found.curves.last_level > 0:
            yield found


class _Fitter:
    """Fits about one resonance, or none, in regions that share their particles."""

    def __init__(
        self, samples: Samples, like: TaylorMap, tune: float, period: int | None, pace: float
    ) -> None:
        """`pace` is the phase [rad] by which a turn departs from the resonance."""
        self._like, self._tune, self._period, self._pace = like, tune, period, pace
        self.samples = samples

    def about_separatrix(self, region: Region, hole: Region | None = None) -> Fitted | None:
        """First in this region, and then about the separatrix that it shows, if it shows one."""
        factors = (1.25, 0.8) if hole else (0.8, 1.25)  # a circling orbit falls short of saddles
        best, others = None, [Region(region.edge * factor) for factor in factors]
        for _ in range(_ROUNDS):
            found = self.fit(region, hole)
            if found is None or found.separatrix is None:
                if best or not others:
                    break
                region = others.pop(0)
                continue
            edge = _edge_of(found)
            covered = (edge < FULL * region.edge).all()
            if best is None or (covered and found.error < max(best.error, _GOOD)):
                best = found
            if covered and (found.error < _GOOD or (edge > 0.85 * region.edge).all()):
                break
            region = Region(edge)
        return best

    def fit(self, region: Region, hole: Region | None = None) -> Fitted | None:
        if (fitted := self._map_in(region)) is None:
            return None
        low = None if hole else self._with_k(*fitted, region, None, _LOW)
        if low and not self._asks_for_more(low):
            return low
        high = self._with_k(*fitted, region, hole, _HIGH)
        return low if low and (not high or 2 * low.error < high.error) else high

    def _asks_for_more(self, found: Fitted) -> bool:
        if found.curves.terms.degree == _LOW[-1] and found.k_miss >= 0.1 * _GOOD:
            return True
        # Beating is noise in the map, which a higher degree would only follow.
        return self.samples.turns == 1 and found.k_miss > _GOOD and _ROUGH < found.error < 1

    def _with_k(
        self, turn: NormalisedMap, miss: float, region: Region, hole: Region | None, degrees: range
    ) -> Fitted | None:
        size = region.size
        invariant = fit_invariant(
            lambda w: turn.step(size * w) / size,
            self._period,
            region.points(5 * basis(2, degrees[-1]).size) / size,
            lambda w: region.weight(size * w),
            degrees,
            _ENOUGH,
            None if hole is None else lambda w: ~hole.is_beyond(size * w),
        )
        if invariant is None:
            return None
        one_turn = labelled(turn, self._like)
        curves = LevelCurves(in_units(invariant.k, size, 2), turn)
        separatrix = find_separatrix(curves, one_turn, self._tune) if self._period else None
        return Fitted(one_turn, curves, separatrix, miss, invariant.miss, self._period, hole)

    def _map_in(self, region: Region, depth: int = 0) -> tuple[NormalisedMap, float] | None:
        """And its miss. More particles come for as long as they ask for a higher degree."""
        samples, core = self.samples, None
        enough, far = _ENOUGH * self._pace, _ROUGH * self._pace
        for highest in _DEGREES:
            size = basis(2, highest).size
            samples.fill(region, 3 * size if samples.turns == 1 else size)
            pairs = samples.pairs(region)
            if np.sum(~pairs.held_out) < 1.5 * size or not pairs.held_out.any():
                return None
            fit = fit_map(pairs, samples.mode.rotation, highest, enough)
            if fit.miss > _GOOD * self._pace and highest > _DEGREES[0] and depth < _DEEPEST:
                # A beam's own field changes within its size, which the separatrix may far exceed.
                outer = fit_map(samples.pairs(region, without_core=True), None, highest, enough)
                if outer.miss < fit.miss / 2 or core:
                    core = core or self._map_in(Region.disc(CORE * region.size), depth + 1)
                    fit = outer if core else fit
            # Without beating, a first fit far off has too low a degree, whatever its few tests say.
            is_short = highest == _DEGREES[0] and samples.turns == 1 and fit.miss > far
            is_noise = fit.degree < highest - 2 and not (core or is_short)
            if fit.miss < _GOOD * self._pace or is_noise:
                break
        turn = replace(
            normalised_map(self._like),
            series=in_units(fit.series, region.size, 1),
            second_fit=in_units(fit.second, region.size, 1),
            reach=region.size,
            core=core and core[0],
        )
        return turn, max(fit.miss, core[1] if core else 0)


def _edge_of(found: Fitted) -> np.ndarray:
    """The separatrix with its corners rounded; with islands, a circle beyond them."""
    rays = found.curves.rays(THETA)
    inner = rays.radius(found.curves.last_level)
    # K turns down beyond an island's centre, and rises on and on beyond an open separatrix.
    if rays.has_ridge.all() and rays.ridge.max() < 1.5 * inner.max():
        return np.full(len(THETA), np.max(2 * rays.ridge - inner))
    return _rounded(inner)


def _rounded(edge: np.ndarray) -> np.ndarray:
    return np.hypot(edge, 0.5 * edge.max()) / np.hypot(1, 0.5)


def _turns_needed(mode: Mode, radius: float, pace: float) -> int:
    """One, if the other mode is hardly set off: it acts back with the square of its amplitude."""
    if mode.other_action:
        return BEAT_TURNS
    return 1 if mode.leak(0.7 * radius) < np.sqrt(_GOOD * pace) else BEAT_TURNS
