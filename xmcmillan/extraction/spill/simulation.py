"""A slow extraction, tracked particle by particle."""

from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from ...errors import PhysicsError, warn
from ...twiss.analysis import analyse
from ...twiss.result import NonlinearTwiss
from .beam import (
    check_beam,
    check_beam_fits,
    check_off_resonance,
    filling,
    make_beam,
    mean_delta,
    resonant_tune,
)
from .knob import SMALLEST_SHIFT, check_count, dead_knob, tune_with, working_copy
from .ramp import Ramp
from .reduction import reduce, relined, row_of
from .result import FATES, Spill
from .tracking import track_ramp


def simulate_spill(
    line: xt.Line,
    ramp: Ramp,
    position: float,
    *,
    at: str | None = None,
    thickness: float = 0.0,
    gap: float = np.inf,
    nemitt_x: float | None = None,
    nemitt_y: float = 0.0,
    sigma_delta: float = 0.0,
    num_particles: int = 1000,
    seed: int | None = None,
    particles: xt.Particles | None = None,
    reduced: bool = True,
    context: Any = None,
    threads: int | None = None,
    progress: bool = True,
) -> Spill:
    """Track a beam while a knob follows a ramp, and see what becomes of each particle.

    Parameters
    ----------
    line
        The ring, with its RF and apertures as they are to act. It is left as it was.
    ramp
        From `design_ramp`, or made by hand.
    position, at
        x [m] of the foil's face towards the beam, and the element at whose entrance it stands.
        The sign is the side of the septum.
    thickness, gap
        Of the foil, and of the channel behind it [m]. The septum has no length.
    nemitt_x, nemitt_y, sigma_delta, num_particles, seed
        A matched Gaussian beam: normalised rms emittances [m rad], rms momentum spread, size,
        and the seed of its random numbers. None draws a seed, which the result records.
    particles
        In its place, any beam at the start of the line. It is left as it was.
    reduced
        Whether to track `reduced_ring`, checked along the ramp, in place of the full ring. A
        line that is reduced already is tracked as it is.
    context
        An xobjects context to track on. None is the serial CPU kernel, which needs no compiler.
    threads
        Without a context, how many threads share the particles. None uses the cores there are.
    progress
        Whether to show a progress bar.

    Raises
    ------
    PhysicsError
        If the ramp starts with the septum inside the separatrix, or with more than 5 % of the
        beam outside it, or if the reduced ring misses the full one's saddles by over 1 %.
    """
    _check_arguments(ramp, position, thickness, gap, context, threads)
    check_count("num_particles", num_particles, 1)
    check_beam(particles, nemitt_x, nemitt_y, sigma_delta)
    ring = working_copy(line, ramp.knob)
    row = row_of(ring, at)
    ring[ramp.knob] = float(ramp.values[0])
    delta0 = mean_delta(particles)
    start = analyse(ring, at=at, delta0=delta0)
    _check_septum(start, position)
    if particles is not None:
        seed = None
    elif seed is None:
        seed = int(np.random.default_rng().integers(2**32))

    def normals() -> np.ndarray:
        return np.random.default_rng(seed).standard_normal((num_particles, 5)).T

    beam = make_beam(ring, particles, nemitt_x, nemitt_y, sigma_delta, normals)
    _check_start(ring, start if row == 0 else analyse(ring, delta0=delta0), beam)
    late = _far_setting(ring, ramp, start)
    period = ring.get_length() / (float(ring.particle_ref.beta0[0]) * SPEED_OF_LIGHT)
    if reduced and "reduction" not in ring.metadata:
        deltas = np.mean(beam.delta) + np.std(beam.delta) * np.array([-1, 1])
        ring, row = reduce(ring, ramp.knob, [late], deltas, at, (), 0.01, delta0)

    names = np.insert(ring.get_table().name[:-1].astype(object), row, "septum").astype(str)
    final = track_ramp(_with_septum(ring, row, position), beam, ramp, context, threads, progress)
    left, where = final.pop("state") > 0, final.pop("at_element")
    # An aperture lets no NaN through, and such a particle belongs with the lost.
    depth = np.where(where == row, np.sign(position) * (final["x"] - position), np.nan)
    extracted, foil, lost, circulating = FATES
    fate = np.select(
        [left, depth <= thickness, depth <= thickness + gap], [circulating, foil, extracted], lost
    )
    return Spill(
        fate=fate,
        turn=final.pop("at_turn"),
        element=np.where(left, "", names[where]),
        **final,
        ramp=ramp,
        at=at,
        position=float(position),
        thickness=float(thickness),
        gap=float(gap),
        revolution_time=period,
        seed=seed,
        reduction_error=ring.metadata.get("reduction", {}).get("saddle_error", 0.0),
    )


def _check_arguments(
    ramp: Ramp, position: float, thickness: float, gap: float, context: Any, threads: int | None
) -> None:
    if not isinstance(ramp, Ramp):
        raise TypeError(f"Expected a Ramp, not {type(ramp).__name__}. Use Ramp(knob, values).")
    if not 0 < abs(position) < np.inf:
        raise ValueError(f"position must be finite and to one side of the axis, not {position}.")
    if not (0 <= thickness < np.inf and gap > 0):
        raise ValueError(
            f"thickness must not be negative and gap must be positive; got {thickness} and {gap}."
        )
    if threads is not None:
        check_count("threads", threads, 1)
        if context is not None:
            raise ValueError("A context brings its own threads. Give context or threads.")


def _check_start(ring: xt.Line, nt: NonlinearTwiss, beam: xt.Particles) -> None:
    if nt.separatrix is None:
        warn(
            f"There is no separatrix at the start of the ramp (Qx = {nt.tune:.4f}), so septum and "
            "beam are not checked against it. Power the resonant magnets, or start closer."
        )
    else:
        check_off_resonance(nt)
        check_beam_fits(nt, filling(nt, ring.twiss4d(delta0=nt.delta0), beam))


def _check_septum(nt: NonlinearTwiss, position: float) -> None:
    side = np.sign(position)
    edge = np.max(side * (nt.closed_orbit[0] if nt.separatrix is None else nt.separatrix.x))
    if edge >= abs(position):
        raise PhysicsError(
            f"The septum at x = {1e3 * position:.4g} mm is inside the separatrix, which reaches "
            f"{1e3 * side * edge:.4g} mm at the start of the ramp, so it would scrape stable beam. "
            "Move the septum out, strengthen the resonance, or start closer to it."
        )


def _far_setting(ring: xt.Line, ramp: Ramp, start: NonlinearTwiss) -> float:
    """The knob late in the ramp, but no closer to the resonance than a fifth of the way.

    On the resonance the saddles' radius vanishes, and any error is large against it.
    """
    first = float(ramp.values[0])
    far = float(ramp.values[np.abs(ramp.values - first).argmax()])
    shift = tune_with(ring, ramp.knob, far, start.tune, start.delta0) - start.tune
    if far != first and abs(shift) < SMALLEST_SHIFT:
        warn(dead_knob(ramp.knob))  # no error, because a ramp of the sextupoles extracts too
    covered = 1 if start.separatrix is None else shift / (resonant_tune(start) - start.tune)
    return first + (far - first) * 0.8 / max(covered, 0.8)


def _with_septum(ring: xt.Line, row: int, position: float) -> xt.Line:
    """An aperture stops what reaches the foil's face, and keeps its coordinates."""
    name = "septum"
    while name in ring.env.elements:
        name += "_"
    ring.env.elements[name] = xt.LimitRect(**{"max_x" if position > 0 else "min_x": position})
    names = list(ring.element_names)
    return relined(ring, [*names[:row], name, *names[row:]])
