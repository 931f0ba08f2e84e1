"""Which resonance a ramp works on, when the start does not say."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np

from ....errors import PhysicsError
from ....twiss.fit.reach import LONGEST_PERIOD
from ....twiss.result import NonlinearTwiss
from ....twiss.separatrix.last_curve import Separatrix
from .knob_path import KnobPath, sextupole_path, triangle_distance, tune_path, tune_rate
from .resonance import Resonance
from .trial_ring import TrialRing

_NEAR_BEAM = 30.0  # times the beam's mean area: a separatrix within this is the one that is meant
_UNDRIVEN = 1e-7  # [1/sqrt(m)]: the driving term of rounding errors
_STOP_BAND = -0.01  # the gap that shows one: its half-width is a tenth of the start's distance


def paths(
    trial: TrialRing,
    start: NonlinearTwiss | None,
    area: float,
    end: float | None,
    tune: float | None,
) -> Iterator[KnobPath]:
    """To the resonance at this `tune`, or else to each that may be meant, from the likeliest.

    `area` [m rad] is the mean inside the beam's orbits.
    """
    given = None if tune is None else _resonance_at(tune, trial.tune)
    if trial.kind == "sextupole":
        if given and given.period != 3:
            raise ValueError(f"Sextupoles are ramped on a third integer, not at {tune:g}.")
        side = np.sign((trial.now or 1) if end is None else end - trial.now)
        yield sextupole_path(trial, given or Resonance.nearest(trial.tune, 3), side, area)
        return
    rate = tune_rate(trial)
    side = 0.0 if end is None else rate * (end - trial.now)
    for resonance in [given] if given else _likely(trial, start, area, rate, side):
        yield tune_path(trial, resonance, rate)


def can_extract(found: Separatrix) -> bool:
    """A weak resonance of high order only holds particles in its islands."""
    return found.period < 4 or (found.period == 4 and not found.islands)


def _resonance_at(tune: float, start: float) -> Resonance:
    """Its whole part is the ring's, which a matrix hides."""
    near = Fraction(float(tune) if np.isfinite(tune) else 0).limit_denominator(LONGEST_PERIOD)
    if not abs(near - tune) < 5e-3:
        raise ValueError(
            f"resonance must be a tune p / k with k up to {LONGEST_PERIOD}, such as 2 / 3, "
            f"not {tune}."
        )
    return Resonance(float(near + round(start - near)), near.denominator, start)


def _likely(
    trial: TrialRing, start: NonlinearTwiss | None, area: float, rate: float, side: float
) -> Iterator[Resonance]:
    found = start and start.separatrix
    own = found and Resonance.nearest(trial.tune, found.period)
    reached = area / found.area if found and can_extract(found) else 0.0
    if own and (reached > 1 / _NEAR_BEAM or (own.period == 3 and own.distance * side <= 0)):
        yield own
        if own.period == 3:
            return
    third, half = (Resonance.nearest(trial.tune, period, side) for period in (3, 2))
    drive = abs(trial.driving_term_at(trial.now))
    # The stronger resonance is the one that reaches the beam from further away.
    reach = triangle_distance(drive, area)
    if own and abs(own.distance) * reached > reach:
        yield own
    if abs(half.distance) < abs(third.distance) and _stop_band(trial, half, rate) > reach:
        yield half
    yield third if drive > _UNDRIVEN else own or half


def _stop_band(trial: TrialRing, half: Resonance, rate: float) -> float:
    """Its half-width in tune, or 0 if it is narrow."""
    with suppress(PhysicsError):
        if (deepest := tune_path(trial, half, rate).gap.min()) < _STOP_BAND:
            return abs(half.distance) * np.sqrt(min(-deepest, 1))
    return 0.0
