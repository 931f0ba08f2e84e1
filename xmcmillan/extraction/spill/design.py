"""The ramp that gives a requested spill, from the stable area and without tracking."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import Callable
from functools import cache

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ... import _limits
from ..._progress import timed
from ..._xsuite.beam import Beam
from ...errors import check_choice
from ...ring.clock import period_of
from ...ring.knobs import check_ramped
from ...ring.ring import Ring
from ...twiss.series import DEFAULT_ORDER
from .beam import GaussianBeam, beam_from, even_normals, rigidity
from .designer.limits import warn_of_limits
from .designer.model import model_of
from .designer.schedule import Plan, scheduled
from .designer.trial_ring import TrialRing
from .models import check_spill_models
from .ramp import Ramp, turns_in

Shape = Callable[[np.ndarray], ArrayLike] | ArrayLike | None


@timed()
def design_ramp(
    line: xt.Line,
    knob: str,
    turns: int | None = None,
    *,
    duration: float | None = None,
    beam: GaussianBeam | xt.Particles | None = None,
    shape: Shape = None,
    lead_in: int | None = None,
    end: float | None = None,
    order: int = DEFAULT_ORDER,
    plane: str = "x",
    resonance: float | None = None,
    fixed_intensity: bool = False,
    nemitt_x: float | None = None,
    nemitt_y: float = 0.0,
    sigma_delta: float = 0.0,
    particles: xt.Particles | None = None,
) -> Ramp:
    """The ramp of a knob that spills the beam at a steady rate, or in a given shape.

    A slow ramp keeps the area inside each particle's orbit, and the particle leaves when the
    stable area at its momentum has shrunk to that. The ramp follows the quantiles of these
    moments. It follows fading space charge and slow synchrotron motion. On a third integer it is
    early by the transit to the septum, and its forecast allows for particles that jump the
    resonance.

    Parameters
    ----------
    line
        The ring as it is set when the spill starts. It is left as it was.
    knob
        A variable of the line. It moves the plane's tune, widens a half-integer stop band,
        drives the sextupoles of a third-integer resonance, or sets a betatron core's voltage.
    turns, duration
        The length of the ramp, in turns or else in seconds.
    beam
        A `GaussianBeam`, or a sample of any beam at the start of the line, whose mean momentum
        then gives the tunes and areas. Motion in the other plane changes the stable area, which
        is then fitted at two of its actions too.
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
        Of the invariant's series. Where that fails the invariant is fitted.
    plane
        Of the extraction, "x" or "y".
    resonance
        Its tune, such as 2 / 3. None takes that of the separatrix around the beam; from a start
        far away, the strongest nearby.
    fixed_intensity
        Whether frozen space charge keeps its strength. Otherwise it follows the beam that is left.
    nemitt_x, nemitt_y, sigma_delta, particles
        The fields of a `GaussianBeam`, or particles, in place of `beam`.

    Raises
    ------
    PhysicsError
        If there is no separatrix, the knob does not squeeze it, or more than 20 % of the beam
        starts outside the stable area or beyond the resonance.
    """
    if (turns is None) == (duration is None):
        raise ValueError("Give the length of the ramp by either turns or duration.")
    check_choice("plane", plane, ("x", "y"))
    order = _limits.invariant_order(order, plane)
    beam = beam_from(beam, particles, plane, nemitt_x, nemitt_y, sigma_delta)
    ring, given = Ring(line), None if isinstance(beam, GaussianBeam) else beam
    period = ring.period if given is None else period_of(ring.source.get_length(), Beam.of(given))
    turns = turns_in(duration, period) if duration is not None else turns
    turns = _limits.DESIGN_TURNS.count("turns", turns, 2)
    lead_in = max(turns // 50, 1) if lead_in is None else _limits.whole("lead_in", lead_in, 1)
    if lead_in >= turns:
        raise ValueError(f"lead_in ({lead_in}) must be less than turns ({turns}).")
    rate = rate_of(shape, turns - lead_in)
    check_ramped(ring.source, [knob])
    if end is not None and not 0 < abs(end - ring.line[knob]) < np.inf:
        raise ValueError(f"end must be finite and differ from the knob's present value, not {end}.")
    if end is not None and ring.knobs.accelerates(knob):
        raise ValueError("end does not apply to a betatron core, whose knob is a rate.")
    delta0 = 0.0 if given is None else float(np.mean(rigidity(ring.line, given)))
    trial = TrialRing(ring, knob, plane, delta0, order)
    if isinstance(beam, GaussianBeam):
        beam = beam._sample(ring.line, trial.twiss, _sample(plane))

    model = model_of(trial, beam, turns, end, resonance, fixed_intensity)
    plan = Plan(trial.now, end, lead_in, rate)
    values, forecast = scheduled(model.forecast, plan)
    warn_of_limits(trial, model, forecast, values)
    check_spill_models(line, {} if forecast.summed else {knob: values[turns // 2]}, plane)
    return Ramp(
        knob,
        np.diff(values, prepend=0) if forecast.summed else values,
        revolution_time=period or np.nan,
        outside=forecast.outside,
        error=model.error,
        _forecast=forecast,
    )


@cache
def _sample(plane: str) -> np.ndarray:
    return even_normals(2**16, plane=plane)


def rate_of(shape: Shape, turns: int) -> np.ndarray:
    """The share of the beam wanted on each turn."""
    time = (np.arange(turns) + 0.5) / turns
    given = np.atleast_1d(1.0 if shape is None else shape(time) if callable(shape) else shape)
    if given.ndim == 1 and len(given) and np.isfinite(given).all() and given.min() >= 0:
        rate = np.interp(time, np.linspace(0, 1, len(given)), given)
        if rate.any():
            return rate / rate.sum()
    raise ValueError("shape must give a row of finite rates, none negative and not all zero.")
