"""Warnings where a design will not give the spill that was asked for."""

import numpy as np

from ...._xsuite.classes import is_rf
from ....errors import warn
from .forecast import Forecast
from .model import Model
from .schedule import transit_of
from .transit import first_crossing, passage
from .trial_ring import TrialRing

DOUBTFUL_AREA = 0.1
MOST_STAYING = 0.05  # the share of the beam that may cross the separatrix and not be extracted
_LONG_TRANSIT = 0.1  # in ramp lengths
_MOST_PERIODS = 8  # of the synchrotron motion in a ramp, that its knots can follow
_MOST_DETUNED = 0.1  # of the beam
_MOST_GAIN = 0.8  # of the loop from the spill through space charge back to the spill
_SLOWER = (2, 3, 5, 10, 20, 50, 100)  # the factors on a ramp's length that are tried as a cure


def warn_of_limits(trial: TrialRing, model: Model, forecast: Forecast, values: np.ndarray) -> None:
    """`values` are the path's on each turn, and `forecast` is thinned for them."""
    if model.error > DOUBTFUL_AREA:
        warn(
            f"The stable area behind this ramp is known only to {model.error:.0%}. Correct the "
            "ramp with flatten_ramp, or strengthen the resonance, so that it works nearer to it."
        )
    if model.islands:
        warn(
            f"The resonance of order {forecast.path.resonance.period} has islands, which can "
            "hold the particles that cross the separatrix. Check the ramp with simulate_spill."
        )
    if model.detuned > _MOST_DETUNED:
        warn(
            f"For {model.detuned:.0%} of the beam, the detuning by space charge outweighs the "
            "resonance. Particles may then leave out of turn, or stay in islands, which the ramp "
            "and its forecast leave out. Strengthen the resonance, or check with simulate_spill."
        )
    elif forecast.bare_offset and (gain := _loop_gain(forecast, values)) > _MOST_GAIN:
        warn(
            "The spill drives itself: as 1 % of the beam leaves, the fading space charge extracts "
            f"{gain:.1f} % more, so it may run away or stall on any fixed ramp. Strengthen the "
            "resonance, lower the intensity, or regulate it with simulate_spill's control=."
        )
    _warn_of_speed(forecast, values, transit_of(forecast))
    _warn_of_rf(trial, forecast, values)


def _loop_gain(forecast: Forecast, values: np.ndarray) -> float:
    """The share that crosses per share of intensity that is missing, in the worst quarter."""
    turn, step = np.arange(len(values)), 0.05
    left = 1 - forecast.extracted(forecast.passage(values), turn)
    crossings = (
        first_crossing(forecast.path, forecast.sample, forecast.course(values, left + change))
        for change in (-step, step)
    )
    more, fewer = (np.searchsorted(np.sort(each), turn) / len(each) for each in crossings)
    return max(float(part.mean()) for part in np.array_split((more - fewer) / (2 * step), 4))


def _warn_of_speed(forecast: Forecast, values: np.ndarray, transit: float) -> None:
    found, turns = forecast.passage(values), len(values)
    staying = forecast.controlled * found.staying
    doubts = []
    if transit > _LONG_TRANSIT * turns and transit < 1e8:
        doubts.append(
            f"Particles take about {transit:.0f} turns to leave the separatrix, so a ramp of "
            f"{turns} turns gives a late and smeared spill."
        )
    if staying > MOST_STAYING:
        doubts.append(
            f"The ramp is too fast: {staying:.0%} of the beam jumps the resonance, or is still on "
            "its way out at the end."
        )
    if doubts:
        enough = _enough_turns(forecast, values) if staying > MOST_STAYING else ""
        warn(
            f"{' '.join(doubts)} Use more turns{enough}, a stronger resonance with a start further "
            "from it, or less chromaticity."
        )


def _enough_turns(forecast: Forecast, values: np.ndarray) -> str:
    out = forecast.extracted(forecast.passage(values), np.arange(len(values)))
    course = forecast.course(values, 1 - bool(forecast.bare_offset) * out)
    for turns in np.multiply(_SLOWER, len(values)):
        slow = passage(forecast.path, forecast.sample, course._replace(turns=turns))
        if slow.staying < MOST_STAYING:
            return f" ({turns} would leave under {MOST_STAYING:.0%})"
    return ""


def _warn_of_rf(trial: TrialRing, forecast: Forecast, values: np.ndarray) -> None:
    ring, path, sample = trial.ring, forecast.path, forecast.sample
    frequency = float(np.median(sample.bunch.frequency))
    cavities = (e for e in ring.elements_and_parents if is_rf(e) and e.voltage)
    if not frequency and next(cavities, None) is None:
        return
    is_followed = 0 < frequency * len(values) < 2 * np.pi * _MOST_PERIODS
    if frequency:  # the rms by which it swings each particle's gap
        delta, offset = sample.at(np.linspace(0, 2 * np.pi / frequency, 17)[:-1, None], 1.0)
        swing = np.sqrt(np.var(path.at(trial.now)[1] * delta - offset, axis=0).mean())
    else:  # outside a bucket it has no bound
        swing = np.inf if abs(trial.twiss[f"dq{trial.plane}"]) > 1e-3 or sample.shift.any() else 0
    # Sextupoles leave the tune where it is; the beam then spans about half of the distance.
    span = 0.5 if path.ramps_drive else np.std(path.at(values[len(values) // 20 :])[0])
    if trial.kind == "momentum" or (swing > 0.1 * span and not is_followed):
        warn(
            "The RF is on, and the ramp can follow only a beam that is centred in its bucket, for "
            f"up to {_MOST_PERIODS} synchrotron periods and without a betatron core. That motion "
            "will change the spill: switch the RF off, lower the chromaticity, or correct the "
            "ramp with flatten_ramp."
        )
