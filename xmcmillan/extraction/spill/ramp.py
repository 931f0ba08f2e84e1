"""The tune ramp that gives a requested spill, from the stable area and without tracking."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.stats import norm, qmc

from ..._progress import progress
from ...errors import PhysicsError, warn
from ...twiss.analysis import DEFAULT_ORDER, analyse
from ...twiss.result import NonlinearTwiss
from .beam import (
    area_power,
    check_beam,
    check_beam_fits,
    check_off_resonance,
    filling,
    make_beam,
    mean_delta,
    resonant_tune,
)
from .knob import check_count, knob_for_tune, working_copy

Shape = Callable[[np.ndarray], ArrayLike] | ArrayLike | None
TAIL = 1e-3  # the share of the beam, at either end, that the ramp does not follow
DOUBTFUL_AREA = 0.1


@dataclass(frozen=True, eq=False)
class _Forecast:
    """Tune, stable area and extracted share, on a grid that runs towards the resonance."""

    values: np.ndarray
    tune: np.ndarray
    area: np.ndarray
    extracted: np.ndarray

    def along(self, name: str, values: np.ndarray) -> np.ndarray:
        order = np.argsort(self.values)
        return np.interp(values, self.values[order], getattr(self, name)[order])


@dataclass(frozen=True, eq=False, repr=False)
class Ramp:
    """The value of one knob on every turn: from `design_ramp`, or ``Ramp(knob, values)``.

    Attributes
    ----------
    knob, values
        The knob's name, and its value on each turn.
    outside
        The share of the beam that starts outside the separatrix.
    error
        Estimated relative error of the stable areas behind the design.

    What only a design knows is NaN in a ramp made by hand.
    """

    knob: str
    values: np.ndarray
    outside: float = field(default=np.nan, kw_only=True)
    error: float = field(default=np.nan, kw_only=True)
    _forecast: _Forecast | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        values = np.array(self.values, float)
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise ValueError("A ramp needs one finite value of the knob for each turn.")
        object.__setattr__(self, "values", values)

    @property
    def turns(self) -> int:
        return len(self.values)

    @property
    def tune(self) -> np.ndarray:
        """Qx on each turn, on momentum."""
        return self._along("tune")

    @property
    def area(self) -> np.ndarray:
        """The stable area [m rad] on each turn, on momentum; zero from the resonance on."""
        return self._along("area")

    @property
    def expected(self) -> np.ndarray:
        """The share of the beam that has crossed the separatrix by each turn."""
        return np.maximum.accumulate(self._along("extracted"))

    def _along(self, name: str) -> np.ndarray:
        if self._forecast is None:
            return np.full(self.turns, np.nan)
        return self._forecast.along(name, self.values)

    def linear(self) -> "Ramp":
        """The straight ramp between the same ends."""
        return replace(self, values=np.linspace(self.values[0], self.values[-1], self.turns))

    def __repr__(self) -> str:
        text = f"{self.knob} from {self.values[0]:.5g} to {self.values[-1]:.5g}"
        text += f" in {self.turns} turns"
        if self._forecast is not None:
            text += f", Qx from {self.tune[0]:.4f} to {self.tune[-1]:.4f}"
            text += f", {self.outside:.2%} of the beam outside, area error {self.error:.0e}"
        return f"<Ramp of {text}>"


def design_ramp(
    line: xt.Line,
    knob: str,
    turns: int,
    *,
    nemitt_x: float | None = None,
    sigma_delta: float = 0.0,
    particles: xt.Particles | None = None,
    shape: Shape = None,
    lead_in: int | None = None,
    order: int = DEFAULT_ORDER,
) -> Ramp:
    """The ramp of a tune knob that spills the beam at a steady rate, or in a given shape.

    A slow ramp keeps the area inside each particle's orbit, and the particle leaves when the
    stable area at its momentum has shrunk to that. The ramp follows the quantiles of these moments.

    Parameters
    ----------
    line
        The ring as it is set when the spill starts. It is left as it was.
    knob
        A variable of the line that moves the horizontal tune.
    turns
        The length of the ramp.
    nemitt_x, sigma_delta
        A matched Gaussian beam: its normalised rms emittance [m rad] and rms momentum spread.
    particles
        In their place, a sample of any beam at the start of the line. Tunes and areas are
        then those at its mean momentum.
    shape
        The relative rate of spill: a function of an array of times from 0 to 1, or values evenly
        spaced over that time. None is flat.
    lead_in
        The turns in which the separatrix closes in on the beam, before `shape` begins. None is
        2 % of `turns`.
    order
        Of the invariant.

    Raises
    ------
    PhysicsError
        If there is no separatrix, the knob does not move the tune, or more than 5 % of the beam
        starts outside the stable area.
    """
    check_count("turns", turns, 2)
    lead_in = max(turns // 50, 1) if lead_in is None else lead_in
    check_count("lead_in", lead_in, 1)
    if lead_in >= turns:
        raise ValueError(f"lead_in ({lead_in}) must be less than turns ({turns}).")
    wanted = _cumulative(shape, turns - lead_in)
    check_beam(particles, nemitt_x, 0.0, sigma_delta)
    ring = working_copy(line, knob)
    delta0 = mean_delta(particles)
    start, tw = _analyse(ring, order, delta0), ring.twiss4d(delta0=delta0)
    beam = make_beam(ring, particles, nemitt_x, 0.0, sigma_delta, _even_normals)
    resonance = resonant_tune(start)
    on_resonance = knob_for_tune(ring, knob, resonance, delta0)
    filled = filling(start, tw, beam)
    outside = check_beam_fits(start, filled)

    # `gap` is the distance of the tune from the resonance, in units of the first one.
    first = start.tune - resonance
    knob_at, area_at, error = _scan(ring, knob, on_resonance, start)
    ring[knob] = on_resonance
    chromatic = np.outer([tw.dqx, ring.twiss4d(delta0=delta0).dqx], beam.delta - delta0) / first
    inside = np.isfinite(filled)
    gaps = _escape_gaps(filled[inside], chromatic[:, inside], area_at)
    gap_at = _quantiles(gaps)
    _warn_of_limits(ring, start, error, turns, first * gaps, np.std(first * chromatic[0]))

    approach = 1 + (gap_at(0) - 1) * np.sin(np.linspace(0, np.pi / 2, lead_in, endpoint=False))
    shares = np.linspace(0, 1, 2001)
    grid = np.r_[np.linspace(1, gap_at(0), 50, endpoint=False), gap_at(shares)]
    extracted = outside + (1 - outside) * np.r_[np.zeros(50), shares]
    forecast = _Forecast(knob_at(grid), resonance + first * grid, area_at(grid), extracted)
    values = knob_at(np.r_[approach, gap_at(wanted)])
    return Ramp(knob, values, outside=outside, error=error, _forecast=forecast)


@cache
def _even_normals() -> np.ndarray:
    """Low-discrepancy points, which keep sampling noise out of the ramp."""
    return norm.ppf(qmc.Halton(5, scramble=False).random(2**16 + 1)[1:]).T


def _cumulative(shape: Shape, turns: int) -> np.ndarray:
    """The share of the beam wanted out by the end of each turn."""
    time = (np.arange(turns) + 0.5) / turns
    given = np.atleast_1d(1.0 if shape is None else shape(time) if callable(shape) else shape)
    if given.ndim == 1 and len(given) and np.isfinite(given).all() and given.min() >= 0:
        rate = np.interp(time, np.linspace(0, 1, len(given)), given)
        if rate.any():
            return np.cumsum(rate) / rate.sum()
    raise ValueError("shape must give a row of finite rates, none negative and not all zero.")


def _analyse(ring: xt.Line, order: int, delta0: float) -> NonlinearTwiss:
    nt = analyse(ring, order=order, delta0=delta0)
    if nt.separatrix is None:
        raise PhysicsError(
            f"K({order}) finds no separatrix at Qx = {nt.tune:.4f}, so there is no stable area to "
            "squeeze. Power the resonant magnets, start closer to the resonance, or change order."
        )
    check_off_resonance(nt)
    return nt


def _scan(
    ring: xt.Line, knob: str, on_resonance: float, start: NonlinearTwiss
) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray], float]:
    """The knob and the stable area as functions of the gap, and the error of the areas."""
    values = on_resonance + (ring[knob] - on_resonance) * np.array([0.1, 0.4, 0.7, 1])
    results = []
    for value in progress(values[:-1], "Stable areas"):
        ring[knob] = value
        results.append(analyse(ring, order=start.order, delta0=start.delta0))
    results.append(start)
    resonance, power = resonant_tune(start), area_power(start)
    gaps = (np.array([nt.tune for nt in results]) - resonance) / (start.tune - resonance)
    found = [nt.separatrix for nt in results if nt.separatrix is not None]
    areas = np.array([separatrix.area for separatrix in found])
    if len(found) < len(results) or not (np.diff([gaps, areas]) > 0).all():
        raise PhysicsError(
            f"The stable area does not shrink steadily as {knob!r} takes the tune from "
            f"{start.tune:.4f} to {resonance:.4f}. Start closer to the resonance, or change order."
        )
    # With its leading power taken out, the area is so smooth that four points fix it.
    slow = CubicSpline(gaps, np.log(areas / gaps**power))
    knob_at = CubicSpline(np.r_[0, gaps], np.r_[on_resonance, values])

    def area_at(gap: np.ndarray) -> np.ndarray:
        return np.maximum(gap, 0) ** power * np.exp(slow(np.clip(gap, 0, 1.2)))

    return knob_at, area_at, max(separatrix.error for separatrix in found)


def _escape_gaps(
    filled: np.ndarray, chromatic: np.ndarray, area_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The gap of the reference tune at which each particle meets its own separatrix.

    `chromatic` holds the particles' own offsets in gap: at the start, and on the resonance.
    """
    grid = np.linspace(0, 1 + max(chromatic[0].max(), 0), 1000)
    own = np.interp(filled * area_at(1 + chromatic[0]), area_at(grid), grid)
    return np.minimum((own - chromatic[1]) / (1 + chromatic[0] - chromatic[1]), 1)


def _quantiles(gaps: np.ndarray) -> PchipInterpolator:
    """The gap against the share extracted. Few knots, so as not to follow a sample's noise."""
    knots = int(np.clip(np.sqrt(len(gaps)) / 4, 5, 64))
    shares = np.sin(np.linspace(0, np.pi / 2, knots)) ** 2
    return PchipInterpolator(shares, np.quantile(gaps, 1 - TAIL - (1 - 2 * TAIL) * shares))


def _warn_of_limits(
    ring: xt.Line,
    start: NonlinearTwiss,
    error: float,
    turns: int,
    distances: np.ndarray,
    tune_spread: float,
) -> None:
    assert start.separatrix is not None
    if error > DOUBTFUL_AREA:
        warn(f"The stable area behind this ramp is known only to {error:.0%}. Raise order.")
    if start.separatrix.period != 3:
        warn(
            f"The resonance is of order {start.separatrix.period}, whose islands can hold the "
            "particles that cross the separatrix. Check the ramp with simulate_spill."
        )
    # Near a saddle the distance grows by 2 pi sqrt(3) dQ a turn; tracked particles need some ten
    # e-folds to reach a septum.
    transit = 1 / max(np.median(np.abs(distances)), 1e-9)
    if transit > 0.1 * turns:
        warn(
            f"Particles take about {transit:.0f} turns to leave the separatrix, so a ramp of "
            f"{turns} turns gives a late and smeared spill. Use more turns, or a stronger "
            "resonance and a start further from it."
        )
    if tune_spread > 0.1 * np.std(distances) and ring.get_table(attr=True).voltage.any():
        warn(
            "The RF is on, and the ramp takes each particle's momentum as fixed. Synchrotron "
            "motion will change the spill: switch the RF off, or lower the chromaticity."
        )
