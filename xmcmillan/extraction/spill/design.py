"""The ramp that gives a requested spill, from the stable area and without tracking."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import Callable
from functools import cache

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from ..._xsuite.lines import placed_elements
from ...errors import PhysicsError, check_count, warn
from ...twiss.analysis import DEFAULT_ORDER
from .beam import check_beam, even_normals, gaussian_beam, live_copy, rigidity
from .knob import check_optics, is_rf, revolution_time, working_copy
from .ramp import Forecast, Ramp, turns_in
from .squeeze import DOUBTFUL_AREA, Squeeze, squeeze_of

Shape = Callable[[np.ndarray], ArrayLike] | ArrayLike | None
TAIL = 1e-3  # the share of the beam, at either end, that the ramp does not follow
SEXTUPOLE_TAIL = 0.01  # no finite sextupole closes the triangle
PLUNGE, DEPTH = 0.02, 0.2  # the last share of the beam, and how far into a stop band it is taken


def design_ramp(
    line: xt.Line,
    knob: str,
    turns: int | None = None,
    *,
    duration: float | None = None,
    nemitt_x: float | None = None,
    sigma_delta: float = 0.0,
    particles: xt.Particles | None = None,
    shape: Shape = None,
    lead_in: int | None = None,
    end: float | None = None,
    order: int = DEFAULT_ORDER,
) -> Ramp:
    """The ramp of a knob that spills the beam at a steady rate, or in a given shape.

    A slow ramp keeps the area inside each particle's orbit, and the particle leaves when the
    stable area at its momentum has shrunk to that. The ramp follows the quantiles of these
    moments. It leaves out the transit to the septum, which `flatten_ramp` takes in.

    Parameters
    ----------
    line
        The ring as it is set when the spill starts. It is left as it was.
    knob
        A variable of the line. It moves the horizontal tune, widens a half-integer stop band,
        drives the sextupoles of a third-integer resonance, or sets a betatron core's voltage.
    turns, duration
        The length of the ramp, in turns or else in seconds.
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
    end
        A value that the knob must not pass; for sextupoles it also gives the direction. None
        follows 99.9 % of the beam, or 99 % with sextupoles, which then grow away from zero.
    order
        Of the invariant.

    Raises
    ------
    PhysicsError
        If there is no separatrix, the knob does not squeeze it, or more than 5 % of the beam
        starts outside the stable area.
    """
    if (turns is None) == (duration is None):
        raise ValueError("Give the length of the ramp by either turns or duration.")
    period = revolution_time(line)
    turns = turns_in(duration, period) if duration is not None else turns
    check_count("turns", turns, 2)
    assert turns is not None
    lead_in = max(turns // 50, 1) if lead_in is None else lead_in
    check_count("lead_in", lead_in, 1)
    if lead_in >= turns:
        raise ValueError(f"lead_in ({lead_in}) must be less than turns ({turns}).")
    rate = rate_of(shape, turns - lead_in)
    check_beam(particles, nemitt_x, 0.0, sigma_delta)
    ring = working_copy(line, knob)
    if end is not None and not 0 < abs(end - ring[knob]) < np.inf:
        raise ValueError(f"end must be finite and differ from the knob's present value, not {end}.")
    if nemitt_x is None:
        beam = live_copy(particles)
        delta0 = float(np.mean(rigidity(ring, beam)))
    else:
        check_optics(ring)
        beam = gaussian_beam(ring, ring.twiss4d(), _sample(), nemitt_x, 0.0, sigma_delta)
        delta0 = 0.0
    squeeze = squeeze_of(ring, knob, beam, delta0, order, end)
    value_at = _quantiles(squeeze, end)
    _warn_of_limits(ring, squeeze, turns)

    first = squeeze.values[0]
    closing = np.sin(np.linspace(0, np.pi / 2, lead_in, endpoint=False))
    values = np.r_[first + (value_at(0) - first) * closing, value_at(np.cumsum(rate))]
    side = np.sign(squeeze.values[-1] - first)
    escapes = np.sort(side * squeeze.escapes)
    crossed = np.searchsorted(escapes, side * squeeze.values) / len(escapes)
    forecast = Forecast(
        squeeze.values,
        squeeze.tune,
        squeeze.area,
        squeeze.outside + (1 - squeeze.outside) * crossed,
        squeeze.resonance.tune,
        summed=squeeze.kind == "momentum",
    )
    return Ramp(
        knob,
        np.diff(values, prepend=0) if forecast.summed else values,
        revolution_time=period or np.nan,
        outside=squeeze.outside,
        error=squeeze.error,
        _forecast=forecast,
    )


@cache
def _sample() -> np.ndarray:
    return even_normals(2**16)


def rate_of(shape: Shape, turns: int) -> np.ndarray:
    """The share of the beam wanted on each turn."""
    time = (np.arange(turns) + 0.5) / turns
    given = np.atleast_1d(1.0 if shape is None else shape(time) if callable(shape) else shape)
    if given.ndim == 1 and len(given) and np.isfinite(given).all() and given.min() >= 0:
        rate = np.interp(time, np.linspace(0, 1, len(given)), given)
        if rate.any():
            return rate / rate.sum()
    raise ValueError("shape must give a row of finite rates, none negative and not all zero.")


def _quantiles(squeeze: Squeeze, end: float | None) -> PchipInterpolator:
    """The knob against the part of the spill that is done, with few knots against noise."""
    first, side = squeeze.values[0], np.sign(squeeze.values[-1] - squeeze.values[0])
    ways, limit = side * (squeeze.escapes - first), np.inf if end is None else side * (end - first)
    if squeeze.kind == "momentum" and end is not None:
        raise ValueError("end does not apply to a betatron core, whose knob is a rate.")
    reach = float(np.mean(ways <= limit))
    if end is None and squeeze.kind == "sextupole":
        reach = 1 - SEXTUPOLE_TAIL
    if reach <= 2 * TAIL:
        raise PhysicsError(
            f"The separatrix does not reach the beam by end = {end:.6g}. Half of the beam is out "
            f"at {np.median(squeeze.escapes):.6g}; choose an end beyond that."
        )
    shares = np.sin(np.linspace(0, np.pi / 2, int(np.clip(np.sqrt(len(ways)) / 4, 5, 64)))) ** 2
    knots = np.quantile(ways, TAIL + (min(reach, 1 - TAIL) - TAIL) * shares)
    if squeeze.resonance.has_stop_band:  # at its edge, the core of the beam would never leave
        edge = side * (squeeze.values[np.argmin(squeeze.area)] - first)
        knots += DEPTH * edge * np.maximum(1 - (1 - shares) / PLUNGE, 0) ** 2
    return PchipInterpolator(shares, first + side * np.minimum(knots, limit))


def _warn_of_limits(ring: xt.Line, squeeze: Squeeze, turns: int) -> None:
    if squeeze.error > DOUBTFUL_AREA:
        warn(f"The stable area behind this ramp is known only to {squeeze.error:.0%}. Raise order.")
    if squeeze.islands:
        warn(
            f"The resonance is of order {squeeze.resonance.period}, whose islands can hold the "
            "particles that cross the separatrix. Check the ramp with simulate_spill."
        )
    # Near a saddle the distance grows by 2 pi sqrt(3) dQ a turn; tracked particles need some ten
    # e-folds to reach a septum.
    order = np.argsort(squeeze.values)
    tunes = np.interp(squeeze.escapes, squeeze.values[order], squeeze.tune[order])
    transit = 1 / max(np.median(np.abs(tunes - squeeze.resonance.tune)), 1e-9)
    if transit > 0.1 * turns:
        warn(
            f"Particles take about {transit:.0f} turns to leave the separatrix, so a ramp of "
            f"{turns} turns gives a late and smeared spill. Use more turns, or a stronger "
            "resonance and a start further from it."
        )
    # Sextupoles leave the tune where it is; the beam then spans about half of the distance.
    span = 0.5 / transit if squeeze.kind == "sextupole" else np.std(tunes)
    elements, parents = placed_elements(ring)
    bunched = any(is_rf(e) and e.voltage for e in (*elements, *parents.values()))
    if bunched and (squeeze.kind == "momentum" or squeeze.tune_spread > 0.1 * span):
        warn(
            "The RF is on, and the ramp takes each particle's momentum as fixed. Synchrotron "
            "motion will change the spill: switch the RF off, lower the chromaticity, or correct "
            "the ramp with flatten_ramp."
        )
