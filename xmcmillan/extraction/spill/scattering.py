"""A foil's material, by xcoll's Everest.

Everest knows jaws that have one face, and a foil has two. So a particle crosses it in steps, each
in a jaw whose face is the nearer one, and each too short for the particle to reach the other.
"""

from typing import Any

import numpy as np
import xtrack as xt

from ..._xsuite.beam import Beam
from ..._xsuite.push import push
from ..._xsuite.trackers import NO_GLOBAL_LIMIT
from ...errors import warn
from ...ring.ring import Ring

_HIGHLAND, _SIGMAS = 13.6e6, 4  # [eV], and how far to allow for: they only size the steps
_STEEPEST = 0.05  # [rad], for which the shortest step is made
_FEWEST_HALVINGS, _MOST_HALVINGS = 7, 24
_FAST = 0.9  # beta


class Material:
    """Jaws of the foil's length, of half of that, and so on. Each fills x > 0."""

    def __init__(self, material: Any, length: float, thickness: float, beam: Beam) -> None:
        try:
            import xcoll
        except ImportError as error:
            raise ImportError(
                "A foil with a material scatters by xcoll, which is not installed. Install "
                "xmcmillan with its extra 'xcoll': pip install 'xmcmillan[xcoll]'."
            ) from error
        material = _resolved(xcoll, material)
        self.name, self._thickness = str(material.name or "unnamed"), thickness
        self._radiation_length = material.radiation_length or np.inf
        lengths = length / 2.0 ** np.arange(_MOST_HALVINGS + 1)
        too_long = self._way(lengths, _STEEPEST, beam["p0c"].min()) > thickness / 2
        self._lengths = lengths[: max(too_long.sum(), _FEWEST_HALVINGS) + 1]
        jaws = [
            xcoll.EverestCollimator(length=step, material=material, jaw=0.0, side="left")
            for step in self._lengths
        ]
        self._jaws = Ring(xt.Line(jaws, particle_ref=xt.Particles(p0c=beam["p0c"][0])), threads=1)
        _warn_of_species(beam)

    @property
    def shortest(self) -> float:
        return float(self._lengths[-1])

    def _way(self, length: np.ndarray, slope: Any, pc: Any) -> np.ndarray:
        """How far [m] across the foil a particle may get over this length."""
        spread = _HIGHLAND / pc * np.sqrt(length / self._radiation_length / 3)
        return (np.abs(slope) + _SIGMAS * spread) * length

    def step(self, beam: Beam, most: np.ndarray) -> tuple[Beam, np.ndarray]:
        """Particles at the depth x in the foil after a step of at `most` [m], and its length."""
        beam, lengths = beam.copy(), self._lengths[:, None]
        is_outer = beam["x"] > self._thickness / 2
        self._mirror(beam, is_outer)
        way = self._way(lengths, beam["px"] * beam["rpp"], beam["p0c"] / beam["rpp"])
        too_long = (way > self._thickness - beam["x"]) | (lengths > most + 1e-6 * self.shortest)
        chosen = np.minimum(too_long.sum(axis=0), len(lengths) - 1)
        for row in np.unique(chosen).tolist():
            route = self._jaws.kernel.route(NO_GLOBAL_LIMIT, range(row, row + 1))
            beam[chosen == row] = push(route, beam[chosen == row])
        self._mirror(beam, is_outer)
        return beam, self._lengths[chosen]

    def _mirror(self, beam: Beam, chosen: np.ndarray) -> None:
        beam["x"] = np.where(chosen, self._thickness - beam["x"], beam["x"])
        beam["px"] = np.where(chosen, -beam["px"], beam["px"])


def _resolved(xcoll: Any, material: Any) -> Any:
    try:
        found = xcoll.EverestBlock(length=1.0, material=material).material
    except (ValueError, KeyError, TypeError) as error:
        found, cause = None, f" ({error})"
    else:
        cause = ""
    if found is None:
        raise ValueError(
            f"material must be one of xcoll's or its name, such as xcoll.materials.Tungsten or "
            f"'tungsten'; got {material!r}{cause}."
        )
    return found


def _warn_of_species(beam: Beam) -> None:
    is_proton = np.isclose(beam.scalars.mass0, xt.PROTON_MASS_EV, rtol=1e-3)
    if not (is_proton and abs(beam.scalars.q0) == 1 and np.allclose(beam["chi"], 1)):
        warn(
            "Everest scatters every particle as a proton of its momentum, and these are none. "
            "Leave out material to count what meets the foil."
        )
    elif (beta := beam["beta0"][0]) < _FAST:
        warn(
            f"Everest takes protons to move at the speed of light. At beta = {beta:.2f} its "
            f"scattering angles are too small by about that factor."
        )
