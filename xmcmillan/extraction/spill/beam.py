"""The beam at the start of a spill, and the phase-space area that each particle encloses."""

import warnings

import numpy as np
import xtrack as xt
from scipy.stats import norm, qmc

from ..._xsuite.lines import own_context
from ...errors import PhysicsError, PhysicsWarning, warn
from ...twiss.result import NonlinearTwiss
from .resonance import Resonance

DOUBTFUL_OUTSIDE, MOST_OUTSIDE = 0.01, 0.05  # shares of the beam that start unstable


def check_beam(
    particles: xt.Particles | None,
    nemitt_x: float | None,
    nemitt_y: float,
    sigma_delta: float,
    coasting: bool = False,
) -> None:
    if (particles is None) == (nemitt_x is None):
        raise ValueError("Describe the beam by either nemitt_x or particles, and not by both.")
    if nemitt_x is None:
        if nemitt_y or sigma_delta or coasting:
            raise ValueError(
                "nemitt_y, sigma_delta and coasting go with nemitt_x; particles has its own."
            )
    elif not (0 < nemitt_x < np.inf and 0 <= nemitt_y < np.inf and 0 <= sigma_delta < 1):
        raise ValueError(
            "nemitt_x must be positive, nemitt_y not negative, and sigma_delta from 0 to 1; got "
            f"{nemitt_x}, {nemitt_y} and {sigma_delta}."
        )


def gaussian_beam(
    ring: xt.Line,
    tw: xt.TwissTable,
    normals: np.ndarray,
    nemitt_x: float,
    nemitt_y: float,
    sigma_delta: float,
    coasting: bool = False,
) -> xt.Particles:
    """A beam matched to `tw` at the start of the line, from normal deviates of shape (6, n)."""
    reference = ring.particle_ref
    emittances = np.repeat([nemitt_x, nemitt_y], 2) / (reference.beta0[0] * reference.gamma0[0])
    delta = sigma_delta * normals[4]
    betatron = tw.W_matrix[0][:4, :4] @ (np.sqrt(emittances)[:, None] * normals[:4])
    x, px, y, py = orbit_of(tw, 0, delta) + betatron
    zeta = ring.get_length() * (norm.cdf(normals[5]) - 0.5) if coasting else 0.0
    return ring.build_particles(x=x, px=px, y=y, py=py, zeta=zeta, delta=delta)


def random_normals(count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.vstack([rng.standard_normal((count, 5)).T, rng.standard_normal(count)])


def even_normals(count: int, seed: int = 0) -> np.ndarray:
    """Low-discrepancy deviates, even in the amplitudes, which keep sampling noise out of a ramp."""
    jx, delta, jy, phi_x, phi_y, zeta = qmc.Halton(6, seed=seed).random(count).T
    h, v = (np.sqrt(-2 * np.log(j)) * np.exp(2j * np.pi * p) for j, p in ((jx, phi_x), (jy, phi_y)))
    return np.array([h.real, h.imag, v.real, v.imag, norm.ppf(delta), norm.ppf(zeta)])


def rigidity(ring: xt.Line, beam: xt.Particles) -> np.ndarray:
    """The delta of the reference particles that magnets bend as they do these, of any species."""
    ratio = ring.particle_ref.chi[0] / beam.chi
    return beam.delta * ratio + (ratio - 1)


def orbit_of(tw: xt.TwissTable, row: int, delta: np.ndarray) -> np.ndarray:
    """The closed orbits (4, n) of these momenta, to first order about that of `tw`."""
    offset = delta - tw.delta[0]
    return np.array([tw[z][row] + tw["d" + z][row] * offset for z in ("x", "px", "y", "py")])


def amplitudes(ring: xt.Line, tw: xt.TwissTable, beam: xt.Particles) -> np.ndarray:
    """sqrt(2 J) [sqrt(m)] in the two modes of the linear motion, shape (2, n)."""
    offset = np.array([beam.x, beam.px, beam.y, beam.py]) - orbit_of(tw, 0, rigidity(ring, beam))
    w = np.linalg.solve(tw.W_matrix[0][:4, :4], offset)
    return np.hypot(w[::2], w[1::2])


def live_copy(particles: xt.Particles) -> xt.Particles:
    """The live particles, on the CPU and on turn zero."""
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


def filling(
    nt: NonlinearTwiss, tw: xt.TwissTable, beam: xt.Particles, deltas: np.ndarray
) -> np.ndarray:
    """The area inside each particle's orbit, over the stable area at its momentum; inf outside.

    `nt` and `tw` are at the start of the line, at the mean of `deltas`. Off it the phase portrait
    is taken to be the same, moved by the dispersion and scaled with the gap to the resonance.
    """
    separatrix, centre, resonance = nt.separatrix, nt.closed_orbit[:, None], Resonance.of(nt)
    assert separatrix is not None
    delta = deltas - nt.delta0
    distance = 1 + resonance.slope(nt.tune) * tw.dqx * delta
    size = np.maximum(distance, 1e-6) ** (resonance.power / 2)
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
