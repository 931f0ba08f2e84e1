"""Real particles that go round with the work: pilots give each frame, and tracers each region."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._xsuite.swarm import Swarm
from ..algebra.linear import nearest_symplectic, symplectic_form
from .course import Course, alive
from .region import Orbits

_MARGIN = 1.1  # of a piece's amplitudes and momenta, over the tracers'
# Of an amplitude after a turn, and within it; with more, a particle is on its way out. Between
# the sextupoles of a light source, stable ones swing out to four times their amplitude.
_GROWTH, _SWING = 3.0, 6.0
_FARTHEST_AXIS = 4e-3  # [sqrt(m)], about a centimetre: a small region grows so far to take it in
_TRACERS, _DRAWS, _LEGS = 256, 4, 16
# Central differences of fourth order: the steps over the amplitude, and their weights.
_STEPS, _WEIGHTS = 3e-3 * np.array([1, -1, 2, -2]), np.array([8, -1]) / (12 * 3e-3)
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

    def normalised(self, swarm: Swarm, settings: np.ndarray) -> np.ndarray:
        return self.inverse @ (swarm.points - self._centres(swarm["delta"], settings))

    def amplitudes(self, swarm: Swarm, settings: np.ndarray) -> np.ndarray:
        w = self.normalised(swarm, settings)
        return np.hypot(w[0::2], w[1::2])

    def physical(self, w: np.ndarray, delta: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self._centres(delta, settings) + self.matrix @ w

    def slip(self, w: np.ndarray) -> np.ndarray:
        """The shortening of the path [m] that goes with taking the dispersion off a particle."""
        return (_FORM @ self.inverse @ self.orbit[:, 1]) @ w


class Escort:
    """Its `swarm` has the pilots first, and is at the place that the work has reached."""

    def __init__(self, orbits: Orbits, axis: bool = False) -> None:
        """With `axis`, the regions take that in: a search for the closed orbit starts there."""
        self._orbits, self._radii = orbits, orbits.region.radii
        self._size = max(self._radii)
        places = [*[orbits.centre] * _AROUND, *orbits.sides]
        offsets = np.zeros((4, len(places)))
        offsets[:, 1:_AROUND] = np.kron(orbits.modes, self._size * _STEPS)
        pilots, settings = orbits.particles(places, offsets)
        tracers, theirs = orbits.sample(_TRACERS, seed=0, inside=0.1)
        self._pilots, self.swarm = len(pilots), Swarm.joined([pilots, tracers])
        self.settings, frame = np.hstack([settings, theirs]), self.frame(pilots)
        self._largest = frame.amplitudes(tracers, theirs).max()
        pilots.points = 0 * offsets
        farthest = max(1.75 * self._largest, _FARTHEST_AXIS)
        self._least = axis * frame.amplitudes(pilots, settings).max(axis=1).clip(0, farthest)

    def __len__(self) -> int:
        return len(self.swarm)

    def look_ahead(self, course: Course) -> None:
        """Replace the tracers that will not get round: on their way out they swell every region."""
        ends = np.linspace(0, course.kernel.size, _LEGS + 1).astype(int).tolist()
        first = self._pilots
        pilots, theirs = self.swarm[:first], self.settings[:, :first]
        swarms, settings = [pilots], [theirs]
        for draw in range(_DRAWS):
            tracers, setting = self._orbits.sample(_TRACERS, seed=2 * draw, inside=0.1)
            swarm, among = Swarm.joined([pilots, tracers]), np.hstack([theirs, setting])
            left = np.arange(len(swarm))
            for start, stop in pairwise(ends):
                swarm = course.cross(swarm, among[:, left], range(start, stop))
                if not self.is_on_course(swarm):
                    return  # the cutting will say where
                sizes = self.frame(swarm).amplitudes(swarm, among[:, left])
                staying = self._staying(swarm, sizes, _SWING if stop < ends[-1] else _GROWTH)
                swarm, left = swarm[staying], left[staying]
            swarms.append(tracers[left[first:] - first])
            settings.append(among[:, left[first:]])
            if sum(map(len, swarms)) > 0.8 * _TRACERS:
                break
        self.swarm, self.settings = Swarm.joined(swarms), np.hstack(settings)

    def _staying(self, swarm: Swarm, amplitudes: np.ndarray, factor: float) -> np.ndarray:
        staying = alive(swarm) & (amplitudes.max(axis=0) <= factor * self._largest)
        staying[: self._pilots] = True
        return staying

    def is_on_course(self, swarm: Swarm) -> bool:
        return bool(alive(swarm[: self._pilots]).all())

    def first_order(self, values: np.ndarray) -> np.ndarray:
        """From values (..., particles): that on the orbit, and its four derivatives by w."""
        around = values[..., 1:_AROUND].reshape(*values.shape[:-1], 4, len(_STEPS))
        slopes = (around[..., 0::2] - around[..., 1::2]) @ _WEIGHTS / self._size
        return np.concatenate([values[..., :1], slopes], axis=-1)

    def frame(self, swarm: Swarm) -> Frame:
        """From the pilots at the head of these particles."""
        pilots = swarm[: self._pilots]
        above, below = np.split(np.vstack([pilots.points, pilots["delta"]])[:, _AROUND:], 2, axis=1)
        slopes, first = (above - below) / 2, self.first_order(pilots.points)
        slopes[:4, 0] *= slopes[4, 0] > 1e-7 and 1 / slopes[4, 0]
        orbit = np.c_[first[:, 0], slopes[:4]]
        return Frame(orbit, nearest_symplectic(first[:, 1:]), float(pilots["delta"][0]))

    def bounds(self, frame: Frame) -> tuple[np.ndarray, float]:
        """The amplitudes and the half range of delta that a piece needs from here on."""
        sizes = frame.amplitudes(self.swarm, self.settings)
        staying = self._staying(self.swarm, sizes, _SWING)
        self.swarm, self.settings = self.swarm[staying], self.settings[:, staying]
        radii = np.max([sizes[:, staying].max(axis=1), self._radii, self._least], axis=0)
        return _MARGIN * radii, _MARGIN * np.abs(self.swarm["delta"] - frame.delta).max() + 1e-12
