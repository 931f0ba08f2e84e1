"""The invariant manifolds of a map's hyperbolic orbit, and the area that they enclose.

Everything is in normalised coordinates. Time along a manifold counts in e-folds of the distance
from its saddle, so that one period of the orbit takes the time `rate`.
"""

from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from ...algebra.normalised import NormalisedMap
from ...algebra.polynomial import basis_of
from ..invariant.level_curves import Step, angle
from .branches import iterates, trace
from .cycles import orbit_through

SPACING = 0.02  # in time, between the points that a spline joins
SLOW = 0.005  # the rate below which integrating the flow beats taking turns
LONGEST = 40.0  # in time; a manifold that needs more has met another saddle
_DEGREE, _CIRCLE = 14, 32  # of the power series next to the saddle, and the points that give it


class NoConnection(Exception):
    """The manifolds do not lead from saddle to saddle. The text says what they do instead."""


class Saddle(NamedTuple):
    point: np.ndarray
    matrix: np.ndarray  # of a whole period

    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates, and the directions as columns: stable, then unstable. Both point inwards."""
        shifts, vectors = np.linalg.eig(self.matrix - np.eye(2))
        if np.iscomplexobj(shifts) or not -1 < shifts.min() < 0 < shifts.max():
            raise NoConnection("its periodic orbit is not hyperbolic to rounding")
        order = np.argsort(shifts)
        vectors = vectors[:, order]
        return np.log1p(shifts[order]), vectors * np.sign(np.linalg.solve(vectors, -self.point))


class Arcs(NamedTuple):
    """From one saddle to the next, and the images of that arc in the turns of a period."""

    curves: np.ndarray  # (2, period, points)
    area: float  # of the sectors that they span from the centre, joined where that is least
    lobe: float
    noise: float  # of `lobe`
    leak: float  # what a map that is cut short, or not symmetric, leaves open in `area`


def clockwise(point: np.ndarray, heading: np.ndarray) -> int:
    return 1 if point[1] * heading[0] > point[0] * heading[1] else -1


def connect(
    turn: NormalisedMap, inverse: np.ndarray, period: int, start: Saddle, end: Saddle, side: int
) -> Arcs:
    """Join the unstable manifold of `start` to the stable one of `end`, half way between them.

    `end` is a saddle of the `inverse` map. `side` is 1 for the branches that face the centre, and
    -1 for those beyond an island.
    """
    (_, rate), heading = start.eigen()[0], side * start.eigen()[1][:, 1]
    sense, inwards = clockwise(start.point, heading), side * end.eigen()[1][:, 1]
    if clockwise(end.point, inwards) == sense:
        raise NoConnection("the manifolds of neighbouring saddles do not face each other")
    # A lone saddle joins itself, a whole circle later.
    half = ((sense * (angle(end.point) - angle(start.point)) - 0.01) % (2 * np.pi) + 0.01) / 2
    # Two periods tell a thin lobe from a leak. Of a fast orbit barely one is near the middle.
    cycle = max(rate, 0.2)  # a slower one has no lobes above rounding, and would hide its leak
    window = cycle * (1 if cycle < 1.5 else 0.6)
    margin = window + 0.1 * cycle + 10 * SPACING
    leaving, middle = _manifold(turn.series, period, start, heading, half, margin)
    arriving, its_middle = _manifold(inverse, period, end, inwards, half, margin)
    out, home = (_Branch(turn, period, *branch) for branch in (leaving, arriving))

    offsets = np.linspace(-1, 1, 201) * window
    times = middle + offsets
    others = home.nearest(out.curve(times)[..., 0], its_middle - offsets)
    jump = _chord(turn, *(np.moveaxis(b, 1, 0) for b in (out.curve(times), home.curve(others))))
    areas = sense * (out.swept(times) + jump.sum(axis=-1) - home.swept(others))
    least, area, lobe, noise, leak = _junction(offsets / cycle, areas, cycle)

    first, second = out.evenly(times[least]), home.evenly(others[least])
    curves = np.concatenate([first[..., :-1], second[..., :0:-1]], axis=-1)
    return Arcs(curves, area, lobe / period, noise / period, leak)


def _junction(
    periods: np.ndarray, areas: np.ndarray, rate: float
) -> tuple[int, float, float, float, float]:
    """Where the area is least, that area, its swing, the swing's noise, and the leak.

    As the junction moves on, the area changes by a lobe from one crossing to the next.
    """
    if rate >= 1.5 or np.ptp(areas) > 1e-5 * abs(areas.mean()):
        turning = np.flatnonzero(np.diff(np.sign(np.diff(areas)))) + 1
        before, at, after = (areas[turning + k] for k in (-1, 0, 1))
        peaks = at - (after - before) ** 2 / (8 * (before - 2 * at + after))
        if len(peaks) < 2:  # the manifolds pass each other by
            middle = len(areas) // 2
            return middle, areas[middle], 0.0, np.ptp(areas), np.ptp(areas) / min(rate, 1)
        lobe, when = np.abs(np.diff(peaks)).max(), periods[turning]
        twins = np.abs(when[:, None] - when - 1) < 0.05  # a crossing and its image
        noise = np.abs(peaks[:, None] - peaks)[twins].max(initial=0) + 1e-5 * lobe
        least = int(np.where(np.abs(when) < 0.55, peaks, np.inf).argmin())
        return turning[least], peaks[least], lobe, noise, noise / min(rate, 1)
    trend = np.polynomial.polynomial.polyvander(periods, 5)
    waves = np.exp(2j * np.pi * np.outer(periods, [1, 2, 3])).view(float)
    fit = np.linalg.lstsq(np.c_[trend, waves], areas - areas.mean())[0]
    swing = waves @ fit[6:]
    noise = 10 * np.ptp(areas - trend @ fit[:6] - swing) + 1e-13 * abs(areas.mean())
    least = len(areas) // 4 + int(swing[len(areas) // 4 :][: len(areas) // 2].argmin())
    area = areas.mean() + fit[0] + swing.min()
    return least, area, np.ptp(swing), noise, abs(fit[1]) / min(rate, 1)


class _Branch:
    """A manifold and its images in the turns of a period, as splines in time."""

    def __init__(self, turn: NormalisedMap, period: int, times: np.ndarray, w: np.ndarray) -> None:
        """The points w (2, n + 1) begin with the saddle."""
        images = np.moveaxis(iterates(turn.step, w, period - 1), 0, -1)
        if not np.isfinite(images).all():
            raise NoConnection("a manifold leaves the region where the map holds")
        self._saddles, points, self._times = images[:, 0], images[:, 1:], times
        self.curve: BSpline = make_interp_spline(times, np.moveaxis(points, 1, 0), k=7)
        speed = np.moveaxis(self.curve(times, 1), 0, 1)
        sweep = make_interp_spline(times, _sweep(turn, points, speed).sum(axis=-1), k=7)
        self._integral = sweep.antiderivative()
        self._start = _chord(turn, self._saddles, points[:, 0]).sum() - self._integral(times[0])

    def swept(self, times: np.ndarray) -> np.ndarray:
        """The area, clockwise about the centre, from the saddles on."""
        return self._start + self._integral(times)

    def nearest(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """When the manifold passes these points (n, 2), from a guess."""
        for _ in range(12):
            gap, speed = points - self.curve(times)[..., 0], self.curve(times, 1)[..., 0]
            step = np.clip(np.sum(gap * speed, axis=1) / np.sum(speed**2, axis=1), -0.3, 0.3)
            times = np.clip(times + step, self._times[0], self._times[-1])
        return times

    def evenly(self, last: float, count: int = 1024) -> np.ndarray:
        """Points (2, period, count + 1) from the saddles to this time, about evenly spaced."""
        times = np.r_[self._times[self._times < last], last]
        steps = np.linalg.norm(np.diff(self.curve(times), axis=0), axis=1).sum(axis=-1)
        length = np.r_[0, np.cumsum(steps)]
        points = self.curve(np.interp(np.linspace(0, length[-1], count + 1), length, times))
        points[0] = self._saddles
        return np.moveaxis(points, 0, -1)


def _sweep(turn: NormalisedMap, w: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """The symplectic area that the radius sweeps clockwise in unit time."""
    density = np.ones(1) if turn.density is None else turn.density
    terms = basis_of(density, 2)
    return terms.evaluate(density / (terms.degrees + 2), w) * (w[1] * speed[0] - w[0] * speed[1])


def _chord(turn: NormalisedMap, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The same along a short straight line, by Simpson's rule."""
    first, middle, last = (_sweep(turn, w, b - a) for w in (a, (a + b) / 2, b))
    return (first + 4 * middle + last) / 6


def _manifold(
    series: np.ndarray, period: int, saddle: Saddle, heading: np.ndarray, half: float, margin: float
) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """An unstable manifold, until `margin` after it has gone the angle `half` round the centre.

    Returns the times with the points, which the saddle leads, and the time at that angle.
    """
    terms, rate, size = basis_of(series, 2), saddle.eigen()[0][1], np.hypot(*saddle.point)

    step = partial(terms.evaluate, series)
    local = _local_series(lambda w: iterates(step, w, period)[-1], saddle, heading, rate)
    spacing = rate / np.ceil(rate / SPACING) if rate > SLOW else SPACING
    times = spacing * np.arange(-np.ceil(max(9, rate) / spacing), 1)
    w = np.polynomial.polynomial.polyval(np.exp(times), local)
    if rate > SLOW:  # a quarter of an e-fold at a time, or else a whole one
        turns = trace(step, period, w[:, -round(rate / spacing) :])
        stretches, at_once = islice(turns, period, None, period), int(np.ceil(0.25 / rate))
    else:
        phases, at_once = np.arange(1, round(1 / SPACING) + 1) * SPACING, 1
        stretches = islice(trace(step, period, w, phases, lambda _: (1 / rate, rate)), None)
    sense, middle = clockwise(saddle.point, heading), np.inf
    while times[-1] < middle + margin:
        more = np.hstack([points for _, points in islice(stretches, at_once)])
        times = np.r_[times, times[-1] + spacing * np.arange(1, more.shape[1] + 1)]
        w = np.hstack([w, more])
        with np.errstate(invalid="ignore"):
            gone = sense * np.unwrap(angle(np.c_[saddle.point, w]))
        if len(past := np.flatnonzero(gone[1:] - gone[0] >= half)):
            rows = slice(past[0] - 1, past[0] + 1)
            middle = float(np.interp(half, gone[1:][rows] - gone[0], times[rows]))
        if not (np.abs(w[:, times <= middle + margin]) < 20 * size).all():
            raise NoConnection("a manifold escapes before it meets that of the next saddle")
        if middle > LONGEST and times[-1] > LONGEST:
            raise NoConnection("a manifold turns back, or ends on another saddle")
    keep = times <= middle + margin
    return (times[keep], np.c_[saddle.point, w[:, keep]]), middle


def _local_series(advance: Step, saddle: Saddle, heading: np.ndarray, rate: float) -> np.ndarray:
    """W(s) with M(W(s)) = W(exp(rate) s), shape (term, 2), scaled to be exact up to s = 1.

    This is the parametrisation method of Cabre, Fontich and de la Llave. Each term is read from
    the map's values on a complex circle.
    """
    size, series = np.hypot(*saddle.point), np.zeros((_DEGREE + 1, 2))
    series[0], series[1] = saddle.point, 0.1 * size * np.exp(-rate) * heading
    circle = np.exp(2j * np.pi * np.arange(_CIRCLE) / _CIRCLE)
    for n in range(2, _DEGREE + 1):
        image = advance(np.polynomial.polynomial.polyval(circle, series))
        divisor = np.exp(n * rate) * np.eye(2) - saddle.matrix
        series[n] = np.linalg.solve(divisor, (image @ circle**-n).real / _CIRCLE)
    last = np.abs(series[-2:]).max() / size
    reach = min((1e-16 / max(last, 1e-300)) ** (1 / (_DEGREE - 1)), 1.0)
    return series * reach ** np.arange(_DEGREE + 1)[:, None]


def saddle_near(series: np.ndarray, guess: np.ndarray, period: int, others: np.ndarray) -> Saddle:
    """The hyperbolic point next to `guess`, whose orbit runs close to some `others` (2, n)."""
    orbit = orbit_through(series, guess, period, others, stable=False)
    if orbit is None:
        raise NoConnection("the map has no hyperbolic orbit next to the saddles of K")
    return Saddle(orbit.points[0], orbit.matrix)
