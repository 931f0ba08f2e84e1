"""A private copy of the ring, its clock, and what its knobs act on."""

from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from ..._xsuite.lines import own_context
from ...errors import PhysicsError
from ...expansion.one_turn import expand_line
from ...expansion.preconditions import check_is_line
from ...knobs import check_knob

_ACCELERATORS = (xt.Cavity, xt.ReferenceEnergyIncrease)


def working_copy(line: xt.Line, *knobs: str | None) -> xt.Line:
    """A copy on the CPU, whose knobs are ours to turn and whose clock stands still."""
    check_is_line(line)
    for knob in filter(None, knobs):
        check_knob(line, knob)
        live = line.metadata.get("reduction", {}).get("knob", knob)
        if knob != live:
            raise ValueError(
                f"This ring was reduced with knob={live!r}, and {knob!r} does not reach into its "
                "maps. Pass the full ring."
            )
    _check_reference(line)
    ring = line.copy(_context=own_context())
    ring.twiss_default.clear()
    ring.enable_time_dependent_vars = False
    return ring


def check_optics(ring: xt.Line) -> None:
    """Say what is wrong with a line before twiss trips over it. Coupling is no fault here."""
    expand_line(ring, 1, None, "x", 0.0, "auto")


def _check_reference(line: xt.Line) -> None:
    if line.particle_ref is None:
        raise PhysicsError(
            "The line has no reference particle. "
            "Set line.particle_ref, for example with line.set_particle_ref('proton', p0c=1e9)."
        )


def revolution_time(line: xt.Line) -> float:
    """Of the reference particle [s]."""
    check_is_line(line)
    _check_reference(line)
    beta0 = line.particle_ref.copy(_context=own_context()).beta0[0]
    return float(line.get_length() / (beta0 * SPEED_OF_LIGHT))


def clock(ring: xt.Line, beam: xt.Particles, turns: int) -> np.ndarray:
    """The time [s] to which ``line.track`` sets a time-dependent line on each turn."""
    period = ring.get_length() / (beam.beta0[0] * SPEED_OF_LIGHT)
    times = np.cumsum(np.r_[beam.time_s, np.full(turns - 1, period)])
    if hold := ring.dt_update_time_dependent_vars:
        for turn in range(1, turns):
            if not times[turn] > times[turn - 1] + hold:
                times[turn] = times[turn - 1]
    return times


def linear_optics(ring: xt.Line, delta0: float, where: str) -> xt.TwissTable:
    """The twiss table, or an error that says `where` there is none."""
    try:
        return ring.twiss4d(delta0=delta0)
    except (ValueError, xt.twiss.ClosedOrbitSearchError) as error:
        raise PhysicsError(
            f"The ring has no stable optics {where} ({error}). Start outside the stop bands of "
            "the integer, half-integer and sum resonances."
        ) from error


def driven_by(ring: xt.Line, knob: str) -> list[Any]:
    """The elements that the knob acts on."""
    reached = set(ring.ref_manager.find_deps([ring.vars[knob]]))
    names = list(ring.env.elements.keys())
    return [ring.get(name) for name in names if ring.element_refs[name] in reached]


def accelerates(ring: xt.Line, knob: str) -> bool:
    """Whether the knob drives a betatron core: a change of energy that is the same for all."""
    elements = driven_by(ring, knob)
    return bool(elements) and all(isinstance(e, _ACCELERATORS) and not is_rf(e) for e in elements)


def is_rf(element: Any) -> bool:
    return isinstance(element, xt.Cavity) and bool(element.frequency or element.harmonic)
