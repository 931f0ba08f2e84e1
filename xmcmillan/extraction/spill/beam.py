"""The beam at the start of a spill, and the phase-space area that each particle encloses."""

import warnings
from collections.abc import Callable

import numpy as np
import xtrack as xt

from ..._xsuite.lines import own_context
from ...errors import PhysicsError, PhysicsWarning, warn
from ...twiss.result import NonlinearTwiss

DOUBTFUL_OUTSIDE, MOST_OUTSIDE = 0.01, 0.05  # shares of the beam that start unstable


def check_beam(
    particles: xt.Particles | None, nemitt_x: float | None, nemitt_y: float, sigma_delta: float
) -> None:
    if (particles is None) == (nemitt_x is None):
        raise ValueError("Describe the beam by either nemitt_x or particles, and not by both.")
    if nemitt_x is None:
        if nemitt_y or sigma_delta:
            raise ValueError("nemitt_y and sigma_delta go with nemitt_x; particles has its own.")
    elif not (0 < nemitt_x < np.inf and 0 <= nemitt_y < np.inf and 0 <= sigma_delta < 1):
        raise ValueError(
            "nemitt_x must be positive, nemitt_y not negative, and sigma_delta from 0 to 1; got "
            f"{nemitt_x}, {nemitt_y} and {sigma_delta}."
        )


def make_beam(
    ring: xt.Line,
    particles: xt.Particles | None,
    nemitt_x: float | None,
    nemitt_y: float,
    sigma_delta: float,
    normals: Callable[[], np.ndarray],
) -> xt.Particles:
    """A CPU copy of the live `particles`, or a matched Gaussian from normal deviates (5, n)."""
    if particles is not None:
        return _live_copy(particles)
    x, px, y, py, delta = normals()
    return ring.build_particles(
        **{"x_norm": x, "px_norm": px, "y_norm": y, "py_norm": py},
        **{"delta": sigma_delta * delta, "zeta": 0, "nemitt_x": nemitt_x, "nemitt_y": nemitt_y},
        method="4d",
    )


def mean_delta(particles: xt.Particles | None) -> float:
    """The momentum offset at which a beam is judged; a Gaussian of our own is centred."""
    return 0.0 if particles is None else float(np.mean(_live_copy(particles).delta))


def _live_copy(particles: xt.Particles) -> xt.Particles:
    if not isinstance(particles, xt.Particles):
        raise TypeError(f"particles must be xtrack Particles, not {type(particles).__name__}.")
    beam = particles.copy(_context=own_context())
    alive = beam.state > 0
    if not alive.any():
        raise ValueError("None of the particles is alive.")
    if beam.start_tracking_at_element > 0 or beam.at_element[alive].any():
        raise ValueError(
            "The particles must be at the start of the line. Build them without at_element."
        )
    if np.ptp(beam.weight[alive]) > 0:
        raise ValueError("The particles must all have the same weight.")
    beam = beam.filter(alive)
    if not np.isfinite([beam.x, beam.px, beam.y, beam.py, beam.zeta, beam.delta]).all():
        raise ValueError("Some particles have coordinates that are not finite.")
    beam.at_turn[:] = 0
    beam.start_tracking_at_element = -1
    return beam


def resonant_tune(nt: NonlinearTwiss) -> float:
    assert nt.separatrix is not None
    return round(nt.tune * nt.separatrix.period) / nt.separatrix.period


def check_off_resonance(nt: NonlinearTwiss) -> None:
    if abs(nt.tune - resonant_tune(nt)) < 1e-5:
        raise PhysicsError(
            f"The tune {nt.tune:.6f} is on the resonance, where no area is stable. Set the line "
            "to the start of the spill, away from the resonance."
        )


def area_power(nt: NonlinearTwiss) -> int:
    """The power of the distance to the resonance that the stable area starts as."""
    assert nt.separatrix is not None
    return 2 if nt.separatrix.period == 3 else 1


def filling(nt: NonlinearTwiss, tw: xt.TwissTable, beam: xt.Particles) -> np.ndarray:
    """The area inside each particle's orbit, over the stable area at its momentum; inf outside.

    `nt` and `tw` are at the start of the line, at the mean momentum. Off it the phase portrait is
    taken to be the same, moved by the dispersion and scaled with the distance from the resonance.
    """
    separatrix, centre = nt.separatrix, nt.closed_orbit[:, None]
    assert separatrix is not None
    delta = beam.delta - nt.delta0
    distance = 1 + tw.dqx * delta / (nt.tune - resonant_tune(nt))
    size = np.maximum(distance, 1e-6) ** (area_power(nt) / 2)
    offset = np.array([beam.x, beam.px]) - centre - np.outer([tw.dx[0], tw.dpx[0]], delta)
    points = centre + offset / size
    inside = (distance > 0) & separatrix.contains(*points)

    # The area depends on K alone, so one ray to the nearest part of the separatrix tabulates it.
    arms = np.array([separatrix.x, separatrix.px]) - centre
    nearest = np.hypot(arms[0], nt.alpha * arms[0] + nt.beta * arms[1]).argmin()
    ray = centre + arms[:, [nearest]] * np.sin(np.linspace(0, np.pi / 2, 40)[1:-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # separatrix.error reports the same drift
        shares = 2 * np.pi * nt.action_at(*ray) / separatrix.area
    known = np.isfinite(shares)
    levels = np.r_[0, nt.invariant(*ray)[known] / separatrix.level, 1]
    result = np.full(len(inside), np.inf)
    level = nt.invariant(*points[:, inside]) / separatrix.level
    result[inside] = np.interp(level, levels, np.r_[0, shares[known], 1])
    return result


def check_beam_fits(nt: NonlinearTwiss, filled: np.ndarray) -> float:
    """The share of the beam that starts outside the separatrix."""
    assert nt.separatrix is not None
    count = int(np.isinf(filled).sum())
    outside = count / len(filled)
    message = (
        f"The beam is larger than the stable area: {outside:.1%} of it starts outside the "
        f"separatrix ({nt.separatrix.area:.3g} m rad at Qx = {nt.tune:.4f}), where the ramp does "
        "not control it. Weaken the resonant magnets, start further from the resonance, or lower "
        "the emittance or the momentum spread."
    )
    if outside > MOST_OUTSIDE:
        raise PhysicsError(message)
    if outside > DOUBTFUL_OUTSIDE:
        warn(message)
    return outside
