"""The beam at the start of a spill."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import xtrack as xt
from scipy.stats import norm, qmc

from ..._xsuite.beam import is_paused
from ..._xsuite.lines import needs_pipeline, own_context


@dataclass(frozen=True)
class GaussianBeam:
    """A beam that is matched to the linear optics at the start of a spill.

    Attributes
    ----------
    nemitt_x, nemitt_y
        Normalised rms emittances [m rad].
    sigma_delta
        The rms momentum spread.
    sigma_z
        The rms bunch length [m], about zeta = 0. It is for you to match to the RF.
    coasting
        Whether the beam fills the circumference evenly instead.
    intensity
        The real particles that it stands for, which collective elements read from the weights.
        None gives each the weight 1. Frozen space charge has its own.
    """

    nemitt_x: float = 0.0
    nemitt_y: float = 0.0
    sigma_delta: float = 0.0
    _: KW_ONLY
    sigma_z: float = 0.0
    coasting: bool = False
    intensity: float | None = None

    def __post_init__(self) -> None:
        sizes = self.nemitt_x, self.nemitt_y
        if not (
            all(0 <= size < np.inf for size in sizes) and any(sizes) and 0 <= self.sigma_delta < 1
        ):
            raise ValueError(
                "An emittance must be positive, the other not negative, and sigma_delta from 0 to "
                f"1; got nemitt_x = {self.nemitt_x}, nemitt_y = {self.nemitt_y} and "
                f"{self.sigma_delta}."
            )
        if not 0 <= self.sigma_z < np.inf or (self.sigma_z and self.coasting):
            raise ValueError(
                f"sigma_z is the length [m] of a bunch that is not coasting; got {self.sigma_z}."
            )
        if self.intensity is not None and not 0 < self.intensity < np.inf:
            raise ValueError(f"intensity must be a positive number, not {self.intensity}.")

    def _sample(self, line: xt.Line, tw: xt.TwissTable, normals: np.ndarray) -> xt.Particles:
        """At the start of the line, whose optics are `tw`, from normal deviates (6, n)."""
        reference = line.particle_ref
        emittances = np.repeat([self.nemitt_x, self.nemitt_y], 2)
        emittances = emittances / (reference.beta0[0] * reference.gamma0[0])
        delta = self.sigma_delta * normals[4]
        betatron = tw.W_matrix[0][:4, :4] @ (np.sqrt(emittances)[:, None] * normals[:4])
        x, px, y, py = orbit_of(tw, 0, delta) + betatron
        evenly = line.get_length() * (norm.cdf(normals[5]) - 0.5)
        zeta = evenly if self.coasting else self.sigma_z * normals[5]
        weight = {"weight": self.intensity / len(x)} if self.intensity else {}
        return line.build_particles(x=x, px=px, y=y, py=py, zeta=zeta, delta=delta, **weight)


def beam_from(
    beam: GaussianBeam | xt.Particles | None,
    particles: xt.Particles | None,
    plane: str,
    nemitt_x: float | None,
    nemitt_y: float,
    sigma_delta: float,
    coasting: bool = False,
) -> GaussianBeam | xt.Particles:
    """From whichever form the caller chose. Particles come back as a `live_copy`."""
    has_sizes = nemitt_x is not None or (plane == "y" and bool(nemitt_y))
    if (beam is not None) + (particles is not None) + has_sizes != 1:
        raise ValueError(
            f"Describe the beam by either nemitt_{plane} or particles or beam, and by only one."
        )
    if has_sizes:
        beam = GaussianBeam(nemitt_x or 0.0, nemitt_y, sigma_delta, coasting=coasting)
    elif nemitt_y or sigma_delta or coasting:
        raise ValueError(
            "nemitt_y, sigma_delta and coasting go with nemitt_x; particles has its own, and so "
            "has a beam."
        )
    if not isinstance(beam, GaussianBeam):
        return live_copy(particles if beam is None else beam)
    if not getattr(beam, f"nemitt_{plane}"):
        raise ValueError(f"nemitt_{plane} must be positive, for a spill in that plane.")
    return beam


def random_normals(count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.vstack([rng.standard_normal((count, 5)).T, rng.standard_normal(count)])


def even_normals(count: int, seed: int = 0, plane: str = "x") -> np.ndarray:
    """Low-discrepancy deviates, even in the amplitudes, which keep sampling noise out of a ramp."""
    jx, delta, jy, phi_x, phi_y, zeta = qmc.Halton(6, seed=seed).random(count).T
    h, v = (np.sqrt(-2 * np.log(j)) * np.exp(2j * np.pi * p) for j, p in ((jx, phi_x), (jy, phi_y)))
    h, v = (h, v) if plane == "x" else (v, h)  # the first dimension is the most even
    return np.array([h.real, h.imag, v.real, v.imag, norm.ppf(delta), norm.ppf(zeta)])


def rigidity(line: xt.Line, beam: xt.Particles) -> np.ndarray:
    """The delta of the reference particles that magnets bend as they do these, of any species."""
    ratio = line.particle_ref.chi[0] / beam.chi
    return beam.delta * ratio + (ratio - 1)


def orbit_of(tw: xt.TwissTable, row: int, delta: np.ndarray) -> np.ndarray:
    """The closed orbits (4, n) of these momenta, to first order about that of `tw`."""
    offset = delta - tw.delta[0]
    return np.array([tw[z][row] + tw["d" + z][row] * offset for z in ("x", "px", "y", "py")])


def amplitudes(line: xt.Line, tw: xt.TwissTable, beam: xt.Particles) -> np.ndarray:
    """sqrt(2 J) [sqrt(m)] in the two modes of the linear motion, shape (2, n)."""
    offset = np.array([beam.x, beam.px, beam.y, beam.py]) - orbit_of(tw, 0, rigidity(line, beam))
    w = np.linalg.solve(tw.W_matrix[0][:4, :4], offset)
    return np.hypot(w[::2], w[1::2])


def live_copy(particles: xt.Particles) -> xt.Particles:
    """Those that circulate, on the CPU, with their turn and time."""
    if not isinstance(particles, xt.Particles):
        raise TypeError(
            f"particles must be xtrack Particles, and a beam those or a GaussianBeam, "
            f"not {type(particles).__name__}."
        )
    if needs_pipeline(particles):
        raise ValueError("The particles belong to a pipeline, whose other beams a spill lacks.")
    beam = particles.copy(_context=own_context())
    if beam.lost_particles_are_hidden:
        beam.unhide_lost_particles()
    alive = (beam.state > 0) | is_paused(beam.state)
    if not alive.any():
        raise ValueError("None of the particles is alive.")
    if beam.start_tracking_at_element > 0 or beam.at_element[beam.state > 0].any():
        raise ValueError(
            "The particles must be at the start of the line. Build them without at_element."
        )
    if np.ptp(beam.weight[alive]) > 0:
        raise ValueError("The particles must all have the same weight.")
    beam = beam.filter(alive)
    if not np.isfinite([beam.x, beam.px, beam.y, beam.py, beam.zeta, beam.delta]).all():
        raise ValueError("Some particles have coordinates that are not finite.")
    beam.start_tracking_at_element = -1
    return beam
