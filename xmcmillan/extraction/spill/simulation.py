"""A slow extraction, tracked particle by particle."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import check_count, warn
from ...knobs import check_live_knob
from ...tracking.course import CLOCK
from .beam import check_beam, gaussian_beam, live_copy, random_normals, rigidity
from .channel import Channel
from .knob import clock, driven_by, linear_optics, revolution_time, working_copy
from .ramp import Ramp, as_ramps
from .result import FATES, Spill
from .tracking import track_ramp

START = "at the start of the ramp"


def simulate_spill(
    line: xt.Line,
    ramp: Ramp | Sequence[Ramp],
    position: float,
    *,
    at: str | None = None,
    thickness: float = 0.0,
    gap: float = np.inf,
    length: float = 0.0,
    angle: float = 0.0,
    kick: float = 0.0,
    nemitt_x: float | None = None,
    nemitt_y: float = 0.0,
    sigma_delta: float = 0.0,
    coasting: bool = False,
    num_particles: int = 1000,
    seed: int | None = None,
    particles: xt.Particles | None = None,
    reduced: bool = True,
    context: Any = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Spill:
    """Track a beam while knobs follow their ramps, and see what becomes of each particle.

    Parameters
    ----------
    line
        The ring, with its RF, exciters, apertures and time-dependent variables as they are to
        act. It is left as it was.
    ramp
        A `Ramp`, or several of equal length for different knobs.
    position, at
        x [m] of the foil's face towards the beam, and the element at whose entrance it stands.
        The sign is the side of the septum.
    thickness, gap
        Of the foil, and of the channel behind it [m].
    length, angle, kick
        The foil's length [m] and slope dx/ds [rad], and the deflection [rad] away from it over
        that length in the channel. With a length, hits on either side of the foil count.
    nemitt_x, nemitt_y, sigma_delta, num_particles, seed
        A matched Gaussian beam: normalised rms emittances [m rad], rms momentum spread, size,
        and the seed of its random numbers. None draws a seed, which the result records.
    coasting
        Whether that beam fills the circumference evenly. Otherwise it starts at zeta = 0.
    particles
        In its place, any beam at the start of the line. It is left as it was.
    reduced
        Whether fast lines may stand for the ring. False tracks the line itself.
    context
        An xobjects context to track on. None is the serial CPU kernel.
    threads
        How many share the particles; None uses the cores there are. For an executor, the least
        number of shares.
    executor
        Runs the shares in place of threads: a ``ProcessPoolExecutor``, or a Dask client's
        ``get_executor()``. The result is the same.
    progress
        Whether to show a progress bar.

    Raises
    ------
    PhysicsError
        If the optics is unstable at the start, or more than 5 % of the beam meets the septum there.
    """
    ramps, channel = as_ramps(ramp), Channel(position, at, thickness, gap, length, angle, kick)
    _check_workers(context, threads, executor)
    check_count("num_particles", num_particles, 1)
    check_beam(particles, nemitt_x, nemitt_y, sigma_delta, coasting)
    beam = None if particles is None else live_copy(particles)
    ring = ring_at_start(line, ramps, 0.0 if beam is None else beam.time_s)
    row, period = channel.row_in(ring), revolution_time(ring)
    _check_ramps(ring, ramps, period)

    if beam is None:
        assert nemitt_x is not None
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        tw, normals = linear_optics(ring, 0.0, START), random_normals(num_particles, seed)
        beam = gaussian_beam(ring, tw, normals, nemitt_x, nemitt_y, sigma_delta, coasting)
    else:
        tw, seed = linear_optics(ring, float(np.mean(rigidity(ring, beam))), START), None
    channel.check_clear_of(ring, tw, beam)
    names = channel.install(ring)

    settings = {each.knob: each.values for each in ramps}
    if line.enable_time_dependent_vars and CLOCK not in settings:
        if ring.energy_program is None:
            settings = {CLOCK: clock(ring, beam, ramps[0].turns)} | settings
        else:  # the particles' reference momentum changes too, which only xtrack's clock does
            ring.enable_time_dependent_vars = True
    workers = {"context": context, "threads": threads, "executor": executor, "progress": progress}
    final, error = track_ramp(ring, beam, settings, reduced=reduced, **workers)

    left, where = final.pop("state") > 0, final.pop("at_element")
    met = channel.sort(final, np.where(left, -1, where - row), final.pop("rvv"))
    extracted, foil, lost, circulating = FATES
    by_id = np.argsort(beam.particle_id, kind="stable")
    found: dict[str, Any] = final | {
        name: value if name == "at" else float(value) for name, value in vars(channel).items()
    }
    return Spill(
        fate=np.select([left, met["foil"], met["extracted"]], [circulating, foil, extracted], lost),
        side_hit=met["side"],
        turn=found.pop("at_turn"),
        element=np.where(left, "", names[where]),
        **found,
        chi=np.array(beam.chi)[by_id],
        charge_ratio=np.array(beam.charge_ratio)[by_id],
        mass0=float(beam.mass0),
        q0=float(beam.q0),
        weight=float(beam.weight[0]),
        ramp=ramps[0],
        other_ramps=ramps[1:],
        revolution_time=period,
        seed=None if seed is None else int(seed),
        reduction_error=error,
    )


def ring_at_start(line: xt.Line, ramps: Sequence[Ramp], time: float) -> xt.Line:
    """Our own copy, set as for the first turn."""
    ring = working_copy(line, *(ramp.knob for ramp in ramps))
    if line.enable_time_dependent_vars:
        ring[CLOCK] = float(time)
    for ramp in ramps:
        ring[ramp.knob] = float(ramp.values[0])
    return ring


def _check_workers(context: Any, threads: int | None, executor: Executor | None) -> None:
    if threads is not None:
        check_count("threads", threads, 1)
    if context is not None and (threads is not None or executor is not None):
        raise ValueError("A context brings its own threads. Give context or threads and executor.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def _check_ramps(ring: xt.Line, ramps: Sequence[Ramp], period: float) -> None:
    for ramp in ramps:
        if np.ptp(ramp.values):
            check_live_knob(ring, ramp.knob)
        for exciter in (e for e in driven_by(ring, ramp.knob) if isinstance(e, xt.Exciter)):
            last = int(np.ceil(exciter.start_turn + exciter.duration * exciter.frev))
            if ramp.values[max(last, 0) + 1 :].any():
                warn(
                    f"The exciter that {ramp.knob!r} drives stops on turn {last}, before its ramp "
                    "does. Raise its duration, which xtrack's JSON does not keep."
                )
        if abs(ramp.revolution_time - period) > 1e-3 * period:
            warn(
                f"The ramp of {ramp.knob!r} was made for turns of {ramp.revolution_time:.4g} s, "
                f"and this ring's take {period:.4g} s. It is followed turn by turn. To keep its "
                "seconds, use Ramp.in_seconds(line, ramp.knob, ramp.time, ramp.values)."
            )
