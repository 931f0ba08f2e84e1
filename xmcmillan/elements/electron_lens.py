"""The McMillan electron lens as a machine builds it: a beam of electrons inside a solenoid.

To first order in the electrons' potential, the Hamiltonian is that of the solenoid plus

    S (1 / beta +- beta_e) V(r),     S = chi q0 I / (2 pi eps0 c beta_e p0c).

r V'(r) is the share of the current I that flows inside r. The two terms are the electric and the
magnetic force, which add for electrons that run against the beam. Either part has an exact flow.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from scipy.constants import c as LIGHT

from .. import _limits
from .._xsuite import registry, slices
from .._xsuite.lines import reference_particle, unviewed
from .._xsuite.names import MISALIGNMENT
from ..errors import warn
from .axial_lens import AxialMcMillanLens
from .base import CheckedElement
from .tune_spread import gradient_for_spread

_OHMS = 2e-7 * LIGHT  # 1 / (2 pi eps0 c), with xtrack's eps0
_FINEST = 1e-15  # the least tolerance
_FIELDS = {
    **dict.fromkeys(("length", "current", "voltage", "radius", "ks", "cut_radius"), xo.Float64),
    "co_propagating": xo.Int64,
    "tolerance": xo.Float64,
    "num_steps": xo.Int64,
}


def _sources(name: str, owner: str, share: str, flag: str) -> list[Any]:
    fields = ", ".join(f"{name}Data_get_{owner}{key}(el)" for key in _FIELDS)
    return [
        slices.RADIATION_HEADER,
        Path(__file__).with_suffix(".h"),
        f"GPUFUN void {name}_track_local_particle({name}Data el, LocalParticle* part0) {{\n"
        f"    XmElectronLens_track(part0, {share}, {fields}, {flag});\n}}",
    ]


class McMillanElectronLens(CheckedElement, xt.BeamElement):
    """A thick electron lens whose current density falls as 1 / (1 + r^2 / radius^2)^2.

    It focuses positive particles and defocuses negative ones, by r / (1 + r^2 / radius^2).

    Parameters
    ----------
    length
        Of the electron beam and of the solenoid [m].
    current
        The total [A]. A negative one reverses the force, as in `xt.Elens`; no gun makes that.
    voltage
        That accelerates the electrons [V].
    radius
        Where the kick peaks [m].
    ks
        The solenoid's strength [1/m], as in `xt.UniformSolenoid`.
    cut_radius
        The image of the cathode's edge [m], inside which all the current flows. 0 is no cut.
    co_propagating
        Whether the electrons run with the beam. In `xt.Elens` they run against it.
    tolerance
        Each particle gets the steps that keep the error of its px and py below this share of
        the lens's largest kick, and that of x and y below the same times the length. It does not
        hold on a path across `cut_radius`; see `integration_error`.
    num_steps
        If not 0, all particles take this many steps instead. Each has ten kicks, and order six.
    """

    _xofields = _FIELDS | {"radiation_flag": xo.Int64}
    _settings = tuple(_FIELDS)
    _extra_c_sources = _sources(
        "McMillanElectronLens", "", "1.", "McMillanElectronLensData_get_radiation_flag(el)"
    )
    _depends_on = slices.RADIATION_CLASSES
    _tracks_series = True
    isthick = True

    def __init__(
        self,
        length: float | None = None,
        current: float = 0.0,
        voltage: float | None = None,
        radius: float | None = None,
        ks: float = 0.0,
        *,
        cut_radius: float = 0.0,
        co_propagating: bool = False,
        tolerance: float = 1e-8,
        num_steps: int = 0,
        **kwargs: Any,
    ) -> None:
        values = length, current, voltage, radius, ks, cut_radius, co_propagating
        self._initialize(dict(zip(_FIELDS, (*values, tolerance, num_steps), strict=True)), kwargs)

    def _check(self, **settings: float) -> None:
        for key, value in settings.items():
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
                raise TypeError(f"McMillanElectronLens: {key} must be one number, not {value!r}.")
            good, wanted = math.isfinite(value), "finite"
            if key in ("length", "voltage", "radius"):
                good, wanted = good and value > 0, "positive and finite"
            elif key == "cut_radius":
                good, wanted = good and value >= 0, "positive and finite, or 0 for no cut"
            elif key == "co_propagating":
                good, wanted = value in (0, 1), "True or False"
            elif key == "tolerance":
                good, wanted = _FINEST <= value <= 1e-5, f"from {_FINEST:g} to 1e-05"
            elif key == "num_steps":
                _limits.LENS_STEPS.count(key, value, 0)
            if not good:
                raise ValueError(f"McMillanElectronLens: {key} must be {wanted}, not {value}.")

    def _k1l_per_ampere(self, reference: Any) -> tuple[float, xt.Particles]:
        """For chi = 1 at the reference's velocity [1/m/A], and that particle on the CPU."""
        if isinstance(reference, xt.Line):
            reference = reference_particle(reference)
        if not hasattr(reference, "p0c"):
            raise ValueError(
                "The kick of an electron lens depends on the beam. Give an xt.Particles, or a "
                "line that has its particle_ref."
            )
        particle = unviewed(reference).copy(_context=xo.context_default)
        gamma_e = 1 + self.voltage / xt.ELECTRON_MASS_EV
        beta_e = math.sqrt(self.voltage / xt.ELECTRON_MASS_EV * (gamma_e + 1)) / gamma_e
        beta = particle.beta0[0] * particle.rvv[0]
        force = 1 / (beta * beta_e) + (-1 if self.co_propagating else 1)
        density = self.radius**-2 + (self.cut_radius**-2 if self.cut_radius else 0)
        k1l = particle.q0 * _OHMS * force * density * self.length / particle.p0c[0]
        return float(k1l), particle

    def thin_twin(self, reference: xt.Line | xt.Particles) -> AxialMcMillanLens:
        """The kick that the lens becomes as it shrinks, for this particle or a line's reference.

        It has the present strength and alignment, follows no knob, and has no solenoid and no cut.
        """
        moves = {name: getattr(self, name) for name in MISALIGNMENT}
        moves["rot_shift_anchor"] -= self.length / 2 if self.rot_x_rad or self.rot_y_rad else 0
        k1l = self.current * self._k1l_per_ampere(reference)[0]
        return AxialMcMillanLens(k1l, self.radius, **moves)

    def current_for(
        self,
        reference: xt.Line | xt.Particles,
        *,
        k1l: float | None = None,
        tune_spread: float | None = None,
        beta: float | None = None,
        tune: float = 0.25,
    ) -> float:
        """The current [A] that gives the thin twin this `k1l` [1/m], or a ring this tune spread.

        `tune_spread` is the size of the tune shift on the axis, which fades to zero far outside.
        It needs `beta` [m] at a waist in the lens's centre and the ring's `tune`, both with the
        solenoid on, its rotation left out, and no current. It counts the lens's length.
        """
        if (k1l is None) == (tune_spread is None):
            raise TypeError("current_for needs either k1l or tune_spread.")
        per_ampere, particle = self._k1l_per_ampere(reference)
        if tune_spread is not None:
            if beta is None:
                raise TypeError("A tune spread needs beta [m] at the lens's centre.")
            if not 0 <= tune_spread < 0.5:
                raise ValueError(f"tune_spread must be from 0 to below 0.5, not {tune_spread}.")
            response = float(particle.chi[0] * particle.rpp[0])
            shift = math.copysign(tune_spread, per_ampere * response)
            k1 = gradient_for_spread(shift, beta, tune, self.length, self.ks * response)
            return k1 * self.length / (per_ampere * response)
        if k1l is None or not math.isfinite(k1l):
            raise ValueError(f"k1l must be finite, not {k1l}.")
        if k1l * per_ampere < 0:
            warn(
                f"Electrons {'focus' if per_ampere > 0 else 'defocus'} this beam whichever way "
                f"they run, so k1l = {k1l:g} takes a negative current. It tracks, but no gun "
                "makes it: reverse the sign of k1l."
            )
        return k1l / per_ampere

    def integration_error(self, particles: xt.Particles) -> float:
        """The largest error of these particles' steps, in the units of `tolerance`.

        It is measured against much finer steps, from the lens's entrance, on copies.
        """
        settings = {key: getattr(self, key) for key in (*_FIELDS, *MISALIGNMENT)}
        ends = []
        finer = {
            "tolerance": _FINEST,
            "num_steps": min(8 * self.num_steps, _limits.LENS_STEPS.most),
        }
        for steps in ({}, finer):
            beam = particles.copy(_context=xo.context_default)
            McMillanElectronLens(**settings | steps).track(beam)
            ends.append(np.array([beam.x / self.length, beam.y / self.length, beam.px, beam.py]))
        r = min(self.radius, self.cut_radius or math.inf)
        peak = self.thin_twin(particles).k1l * r / (1 + (r / self.radius) ** 2)
        error = np.abs((ends[0] - ends[1]) / beam.chi)[:, beam.state > 0].max(initial=0)
        return float(error / abs(peak)) if peak else 0.0


class ThickSliceMcMillanElectronLens(slices.ThickSlice, xt.BeamElement):
    """A stretch of a `McMillanElectronLens`, which follows all its settings."""

    _xofields = slices.fields_of_slice(McMillanElectronLens)
    _extra_c_sources = _sources(
        "ThickSliceMcMillanElectronLens", *slices.parts_in_c("ThickSliceMcMillanElectronLens")
    )
    _tracks_series = True
    allow_kernel_compilation = True


slices.slice_into(McMillanElectronLens, ThickSliceMcMillanElectronLens)
# To make up for radiation, xtrack would take the gun for a cavity and change its voltage.
registry.hide_field(McMillanElectronLens, "voltage")
