"""The knob on every turn, such that particles reach the septum at the rate that is wanted."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ....errors import PhysicsError
from .forecast import Forecast
from .transit import passage

TAIL = 1e-3  # the share of the beam, at either end, that the ramp does not follow
SEXTUPOLE_TAIL = 0.01  # no finite sextupole closes the triangle
PLUNGE, DEPTH = 0.02, 0.2  # the last share of the beam, and how far into a stop band it is taken
# The core of a beam leaves far more slowly than the rest, and jumps the resonance if it is rushed.
DRAIN, LONGEST_DRAIN = 20.0, 0.09  # in transits of the mean particle, and in ramp lengths
_LONGEST_LEAD = 0.25  # in ramp lengths, by which a crossing is brought forward
_BINS, _ROUNDS = 12, 4  # of the spill, in which the delay is found; and of its correction
_ON_TIME = 5e-4  # the rms miss, in ramp lengths, that asks for no more


class Plan(NamedTuple):
    """What is asked for. `rate` is the share of the spill on each turn after the lead-in."""

    first: float
    end: float | None
    lead_in: int
    rate: np.ndarray

    @property
    def turns(self) -> int:
        return self.lead_in + len(self.rate)


def transit_of(model: Forecast) -> float:
    """About the turns from the separatrix to the septum, for the beam's median particle.

    Near a saddle the distance grows by 2 pi sqrt(3) dQ a turn, and tracked particles need some ten
    e-folds to reach a septum.
    """
    path, sample = model.path, model.sample[:: len(model.sample) // 2000 + 1]
    gap = np.median(path.at(sample.escapes(path))[2] * sample.width)
    return 1 / max(abs(float(path.resonance.tune_at(gap)) - path.resonance.tune), 1e-9)


def scheduled(model: Forecast, plan: Plan) -> tuple[np.ndarray, Forecast]:
    """The path's value on each turn, and the `model` with a sample that is thinned for that.

    Each round measures the spill's delay on that sample, and crosses earlier by as much.
    """
    turns, reach = plan.turns, _reach(model, plan)
    turn, has_transit = np.arange(turns + 1.0), model.path.resonance.period == 3
    transit = has_transit * transit_of(model)
    done = _drained(plan.rate, min(DRAIN * transit, LONGEST_DRAIN * turns))
    centres, delays = (np.arange(_BINS) + 0.5) / _BINS, np.zeros(_BINS)
    best, least, out = None, np.inf, reach
    for index in range(_ROUNDS):
        # The first particles cannot cross before the lead-in is over, so the spill starts later.
        arrivals = np.linspace(plan.lead_in + max(delays[0], 0), turns, len(done))
        crossings = _rising(arrivals - np.interp(done, centres, delays), plan.lead_in)
        spilled, crossed = (np.interp(turn[1:], when, done) for when in (arrivals, crossings))
        intensity = 1 - bool(model.bare_offset) * (model.outside + model.controlled * out * spilled)
        if renewed := not (index and model.sample.keeps_order):
            curve = _quantiles(model, plan, reach, crossed, intensity)
        values = _with_lead_in(curve(crossed), float(curve(0)), plan)
        course = model.course(values, intensity)
        if renewed:
            forecast = model.thinned(course)
        if not has_transit:
            return values, forecast
        exits = np.sort(passage(model.path, forecast.sample, course).exit)
        exits, out = exits[np.isfinite(exits)], float(np.isfinite(exits).mean())
        if len(exits) < 20 * _BINS:
            return best or (values, forecast)
        parts = ((np.arange(len(exits)) + 0.5) / len(exits) * out - TAIL) / (out - TAIL)
        late = exits - np.interp(parts, done, arrivals)
        late = np.array([np.median(part) for part in np.array_split(late, _BINS)])
        if (miss := float(np.sqrt(np.mean(late**2)))) < least:
            best, least = (values, forecast), miss
        if miss < _ON_TIME * turns:
            break
        delays = np.clip(delays + _smoothed(late), -_LONGEST_LEAD * turns, _LONGEST_LEAD * turns)
    return best or (values, forecast)


def _drained(rate: np.ndarray, turns: float) -> np.ndarray:
    """The part of the spill that is done at each boundary, if it dies away in the last `turns`."""
    into = np.maximum(np.arange(len(rate)) - (len(rate) - turns), 0)
    done = np.cumsum(np.r_[0, rate * np.exp(-3 * into / max(turns, 1))])
    return done / done[-1]


def _rising(crossings: np.ndarray, first: float) -> np.ndarray:
    """From `first` to the same end, and never at more than three times the mean pace."""
    steps = np.diff(crossings)
    way = np.cumsum(np.r_[0, np.maximum(steps, steps.mean() / 3)])
    return first + way * max(crossings[-1] - first, 1) / way[-1]


def _smoothed(values: np.ndarray) -> np.ndarray:
    """Neighbouring bins blur into each other, so a correction cannot tell them apart."""
    return np.r_[values[0], np.convolve(values, [0.25, 0.5, 0.25], "valid"), values[-1]]


def _with_lead_in(values: np.ndarray, begun: float, plan: Plan) -> np.ndarray:
    closing = np.sin(np.linspace(0, np.pi / 2, plan.lead_in, endpoint=False))
    return np.r_[plan.first + (begun - plan.first) * closing, values[plan.lead_in :]]


def _reach(model: Forecast, plan: Plan) -> float:
    """The share of the sample that the ramp follows."""
    path = model.path
    if plan.end is None:
        return 1 - (SEXTUPOLE_TAIL if path.ramps_drive else TAIL)
    reach = 0.0
    for _ in range(8 if model.bare_offset else 1):
        escapes = model.sample.escapes(path, plan.turns, 1 - reach)
        reach = float(np.mean(path.side * (escapes - plan.end) <= 0))
    if reach <= 2 * TAIL:
        raise PhysicsError(
            f"The separatrix does not reach the beam by end = {plan.end:.6g}. Half of the beam is "
            f"out at {np.median(escapes):.6g}; choose an end beyond that."
        )
    return min(reach, 1 - TAIL)


def _quantiles(
    model: Forecast, plan: Plan, reach: float, crossed: np.ndarray, intensity: np.ndarray
) -> PchipInterpolator:
    """The knob against the part of the spill that has crossed, with few knots against noise.

    That part and the intensity are given on each turn.
    """
    path, sample, side = model.path, model.sample, model.path.side
    parts = np.sin(np.linspace(0, np.pi / 2, int(np.clip(np.sqrt(len(sample)) / 4, 5, 64)))) ** 2
    shares = TAIL + (reach - TAIL) * parts
    if not sample.keeps_order:
        # Each knot takes the next of those that are left.
        ways, count = np.zeros(len(parts)), len(sample)
        turns = np.clip(np.searchsorted(crossed, parts), plan.lead_in, plan.turns - 1)
        for i, (share, turn) in enumerate(zip(shares, turns, strict=True)):
            own = side * (sample.escapes(path, turn, intensity[turn]) - plan.first)
            ways[i] = np.quantile(own, max(1 - (1 - share) * count / len(sample), 0))
            sample = sample[own >= min(ways[i], own.max())]
    else:
        ways = np.quantile(side * (sample.escapes(path) - plan.first), shares).clip(0)
    if path.resonance.has_stop_band:  # at its edge, the core of the beam would never leave
        edge = side * (path.value_at(0.0) - plan.first)
        ways += DEPTH * edge * np.maximum(1 - (1 - parts) / PLUNGE, 0) ** 2
    limit = np.inf if plan.end is None else side * (plan.end - plan.first)
    return PchipInterpolator(parts, plan.first + side * np.minimum(ways, limit))
