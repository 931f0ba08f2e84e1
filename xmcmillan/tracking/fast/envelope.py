"""The beam's envelope along the ring, from real particles that cross each piece as it is cut.

Probes next to the closed orbits give the linear frame at each place. Particles from the edge of the
region give the amplitudes that the next piece must hold.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..._xsuite.beam import Beam
from ...algebra.linear import nearest_symplectic, symplectic_form
from .plan import FitPlan
from .region import Orbits

_MARGIN = 1.1  # of a piece's amplitudes and momenta, over the edge's
# Of an amplitude after a turn, and within it; with more, a particle is on its way out. Between
# the sextupoles of a light source, stable ones swing out to four times their amplitude.
_GROWTH, _SWING = 3.0, 6.0
_FARTHEST_AXIS = 4e-3  # [sqrt(m)], about a centimetre: a small region grows so far to take it in
_AXIS_ROOM = 1.75  # or, if that is more, to so many times its own size
_TWISS_STEPS = 2 * np.diag([1e-6, 1e-7, 1e-6, 1e-7])  # [m, rad]: twice those for xtrack's R matrix
_EDGE, _INSIDE = 256, 0.1  # particles that show the region, and the share not on its edge
_DRAWS, _ENOUGH = 4, 0.8  # of such sets, until this share of one gets round
_LEGS = 16  # stretches of the ring, after each of which those on their way out are dropped
# Central differences of fourth order: the steps over the amplitude, and their weights.
_STEP = 3e-3
_STEPS, _WEIGHTS = _STEP * np.array([1, -1, 2, -2]), np.array([8, -1]) / (12 * _STEP)
_AROUND, _FORM = 1 + 4 * len(_STEPS), symplectic_form(4)


@dataclass(frozen=True, eq=False)
class Frame:
    """z = orbit @ (1, delta - self.delta, *settings) + matrix @ w, with a symplectic matrix."""

    orbit: np.ndarray
    matrix: np.ndarray
    delta: float

    @property
    def inverse(self) -> np.ndarray:
        return -_FORM @ self.matrix.T @ _FORM

    def _centres(self, delta: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self.orbit @ np.vstack([np.ones(len(delta)), delta - self.delta, settings])

    def normalised(self, beam: Beam, settings: np.ndarray) -> np.ndarray:
        return self.inverse @ (beam.points - self._centres(beam["delta"], settings))

    def amplitudes(self, beam: Beam, settings: np.ndarray) -> np.ndarray:
        w = self.normalised(beam, settings)
        return np.hypot(w[0::2], w[1::2])

    def physical(self, w: np.ndarray, delta: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self._centres(delta, settings) + self.matrix @ w

    @property
    def phases(self) -> np.ndarray:
        """Of the two modes [turns], as twiss reads them."""
        return np.arctan2(self.matrix[[0, 2], [1, 3]], self.matrix[[0, 2], [0, 2]]) / (2 * np.pi)

    def slip(self, w: np.ndarray) -> np.ndarray:
        """The shortening of the path [m] that goes with taking the dispersion off a particle."""
        return (_FORM @ self.inverse @ self.orbit[:, 1]) @ w


class Envelope:
    """Its `beam` has the probes first, and is at the place that the cutting has reached."""

    def __init__(self, orbits: Orbits, for_twiss: bool = False) -> None:
        """`for_twiss`, the regions take in its probes, and the axis, where its search starts."""
        self._orbits, self._radii, self.for_twiss = orbits, orbits.region.radii, for_twiss
        self._size = max(self._radii)
        places = [*[orbits.centre] * _AROUND, *orbits.sides]
        offsets = np.zeros((4, len(places)))
        offsets[:, 1:_AROUND] = np.kron(orbits.modes, self._size * _STEPS)
        probes, settings = orbits.particles(places, offsets)
        edge, theirs = orbits.sample(_EDGE, seed=0, inside=_INSIDE)
        self._probes, self.beam = len(probes), Beam.joined([probes, edge])
        self.settings, frame = np.hstack([settings, theirs]), self.frame(probes)
        self._largest = frame.amplitudes(edge, theirs).max()
        probes.points = 0 * offsets
        farthest = max(_AXIS_ROOM * self._largest, _FARTHEST_AXIS)
        axis = frame.amplitudes(probes, settings).max(axis=1).clip(0, farthest)
        steps = frame.inverse @ _TWISS_STEPS
        self._least = for_twiss * (axis + np.hypot(steps[0::2], steps[1::2]).max(axis=1))

    def __len__(self) -> int:
        return len(self.beam)

    def look_ahead(self, plan: FitPlan) -> None:
        """Replace edge particles that will not get round: on their way out they swell regions."""
        ends = np.linspace(0, len(plan.ring), _LEGS + 1).astype(int).tolist()
        first = self._probes
        probes, theirs = self.beam[:first], self.settings[:, :first]
        beams, settings = [probes], [theirs]
        for draw in range(_DRAWS):
            edge, setting = self._orbits.sample(_EDGE, seed=2 * draw, inside=_INSIDE)
            beam, among = Beam.joined([probes, edge]), np.hstack([theirs, setting])
            left = np.arange(len(beam))
            for start, stop in pairwise(ends):
                beam = plan.cross(beam, among[:, left], range(start, stop))
                if not self.holds_orbit(beam):
                    return  # the cutting will say where
                sizes = self.frame(beam).amplitudes(beam, among[:, left])
                staying = self._staying(beam, sizes, _SWING if stop < ends[-1] else _GROWTH)
                beam, left = beam[staying], left[staying]
            beams.append(edge[left[first:] - first])
            settings.append(among[:, left[first:]])
            if sum(map(len, beams)) > _ENOUGH * _EDGE:
                break
        self.beam, self.settings = Beam.joined(beams), np.hstack(settings)

    def _staying(self, beam: Beam, amplitudes: np.ndarray, factor: float) -> np.ndarray:
        staying = beam.alive & (amplitudes.max(axis=0) <= factor * self._largest)
        staying[: self._probes] = True
        return staying

    def cross_kept(self, plan: FitPlan, row: int) -> None:
        """A kick such as beam-beam's at an angle changes delta; the probes need one in common."""
        self.beam = beam = plan.cross(self.beam, self.settings, range(row, row + 1)).copy()
        if np.ptp(beam["delta"][:_AROUND]) and self.holds_orbit(beam):
            frame, around = self.frame(beam), beam[1:_AROUND]
            around.points = frame.orbit[:, :1] + np.kron(frame.matrix, self._size * _STEPS)
            around.set_delta(np.full(len(around), frame.delta))
            beam[1:_AROUND] = around

    def holds_orbit(self, beam: Beam) -> bool:
        return bool(beam[: self._probes].alive.all())

    def first_order(self, values: np.ndarray) -> np.ndarray:
        """From values (..., particles): that on the orbit, and its four derivatives by w."""
        around = values[..., 1:_AROUND].reshape(*values.shape[:-1], 4, len(_STEPS))
        slopes = (around[..., 0::2] - around[..., 1::2]) @ _WEIGHTS / self._size
        return np.concatenate([values[..., :1], slopes], axis=-1)

    def frame(self, beam: Beam) -> Frame:
        """From the probes at the head of these particles."""
        probes = beam[: self._probes]
        above, below = np.split(np.vstack([probes.points, probes["delta"]])[:, _AROUND:], 2, axis=1)
        slopes, first = (above - below) / 2, self.first_order(probes.points)
        slopes[:4, 0] *= slopes[4, 0] > 1e-7 and 1 / slopes[4, 0]
        orbit = np.c_[first[:, 0], slopes[:4]]
        return Frame(orbit, nearest_symplectic(first[:, 1:]), float(probes["delta"][0]))

    def bounds(self, frame: Frame) -> tuple[np.ndarray, float]:
        """The amplitudes and the half range of delta that a piece needs from here on."""
        sizes = frame.amplitudes(self.beam, self.settings)
        staying = self._staying(self.beam, sizes, _SWING)
        self.beam, self.settings = self.beam[staying], self.settings[:, staying]
        radii = np.max([sizes[:, staying].max(axis=1), self._radii, self._least], axis=0)
        return _MARGIN * radii, _MARGIN * np.abs(self.beam["delta"] - frame.delta).max() + 1e-12
