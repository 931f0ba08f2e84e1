"""Real particles that go round with the work: pilots give each frame, and tracers each region."""

from dataclasses import dataclass

import numpy as np

from .._xsuite.swarm import Swarm
from ..algebra.linear import nearest_symplectic, symplectic_form
from .course import alive
from .region import Orbits

_MARGIN = 1.1  # of a piece's amplitudes and momenta, over the tracers'
_GROWTH = 3.5  # of an amplitude within a turn; with more, a particle is on its way out
_FARTHEST_AXIS = 4e-3  # [sqrt(m)], about a centimetre: a small region grows so far to take it in
_TRACERS = 256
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
        self._radii, self._size = orbits.region.radii, max(orbits.region.radii)
        places = [*[orbits.centre] * _AROUND, *orbits.sides]
        offsets = np.zeros((4, len(places)))
        offsets[:, 1:_AROUND] = np.kron(orbits.modes, self._size * _STEPS)
        pilots, settings = orbits.particles(places, offsets)
        tracers, theirs = orbits.sample(_TRACERS, seed=0, inside=0.1)
        self._pilots, self.swarm = len(pilots), Swarm.joined([pilots, tracers])
        self.settings, frame = np.hstack([settings, theirs]), self.frame(pilots)
        self._largest = _GROWTH * frame.amplitudes(tracers, theirs).max()
        pilots.points = 0 * offsets
        farthest = max(self._largest / 2, _FARTHEST_AXIS)
        self._least = axis * frame.amplitudes(pilots, settings).max(axis=1).clip(0, farthest)

    def __len__(self) -> int:
        return len(self.swarm)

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
        staying = alive(self.swarm) & (sizes.max(axis=0) <= self._largest)
        staying[: self._pilots] = True
        self.swarm, self.settings = self.swarm[staying], self.settings[:, staying]
        radii = np.max([sizes[:, staying].max(axis=1), self._radii, self._least], axis=0)
        return _MARGIN * radii, _MARGIN * np.abs(self.swarm["delta"] - frame.delta).max() + 1e-12
