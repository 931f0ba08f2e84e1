"""A private copy of the ring, and how a knob moves its tune."""

from numbers import Integral

import xtrack as xt

from ..._xsuite.lines import own_context
from ...errors import PhysicsError
from ...expansion.preconditions import check_is_line
from ...knobs import check_knob

SMALLEST_SHIFT = 1e-7  # of the tune; twiss resolves about 1e-10


def working_copy(line: xt.Line, knob: str | None) -> xt.Line:
    """A copy on the CPU, whose knobs are ours to turn."""
    check_is_line(line)
    if knob is not None:
        check_knob(line, knob)
    live = line.metadata.get("reduction", {}).get("knob", knob)
    if knob not in (None, live):
        raise ValueError(
            f"This ring was reduced with knob={live!r}, and {knob!r} does not reach into its "
            "inserts. Pass the full ring."
        )
    ring = line.copy(_context=own_context())
    ring.twiss_default.clear()
    return ring


def check_count(name: str, value: object, lowest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"{name} must be an integer of at least {lowest}, not {value!r}.")


def tune_with(ring: xt.Line, knob: str, value: float, near: float, delta0: float) -> float:
    """Qx at this value of the knob, which is then set back.

    Matrices hide whole turns of phase, so the integer part is the one that is closest to `near`.
    """
    before, ring[knob] = ring[knob], value
    try:
        return near + (float(ring.twiss4d(delta0=delta0, chrom=False).qx) - near + 0.5) % 1 - 0.5
    except (ValueError, xt.twiss.ClosedOrbitSearchError) as error:
        raise PhysicsError(
            f"The ring has no stable optics at {knob} = {value:.6g} ({error}). Choose a knob that "
            "carries the tune to the resonance, or start closer to it."
        ) from error
    finally:
        ring[knob] = before


def dead_knob(knob: str) -> str:
    return (
        f"The knob {knob!r} does not move the horizontal tune, so it cannot squeeze the stable "
        "area onto the resonance. Choose a knob that drives quadrupoles."
    )


def knob_for_tune(ring: xt.Line, knob: str, target: float, delta0: float) -> float:
    """The value that sets Qx, found by secants from the present one."""
    last = float(ring[knob])
    last_tune = tune_with(ring, knob, last, target, delta0)
    # A knob has no known scale, so the first step grows until the tune answers.
    for step in (1e-7, 1e-5, 1e-3, 1e-1):
        value = last + step * max(abs(last), 1)
        tune = tune_with(ring, knob, value, target, delta0)
        if abs(tune - last_tune) > SMALLEST_SHIFT:
            break
    else:
        raise PhysicsError(dead_knob(knob))
    for _ in range(12):
        if abs(tune - last_tune) < 1e-12:
            break
        last, value = value, value + (target - tune) * (value - last) / (tune - last_tune)
        if abs(target - tune) < 1e-5:
            return value
        last_tune, tune = tune, tune_with(ring, knob, value, target, delta0)
    raise PhysicsError(
        f"The knob {knob!r} does not move the horizontal tune to the resonance at {target:.4f}; "
        f"the search ended at {tune:.4f}. Choose a knob that drives quadrupoles."
    )
