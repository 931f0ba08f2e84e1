"""How far out particles are, and the region that would take in those that no fast line holds."""

from collections.abc import Sequence

import numpy as np

from .._xsuite.swarm import Swarm
from ..errors import PhysicsError
from .course import Course
from .escort import Escort, Frame
from .region import Orbits, Region

_ROOM = 1.2  # of a new region's amplitudes, over those of the particles that it is made for
_KEPT = 2000  # records, so that memory does not grow with the turns


class Strays:
    """`count` is their particle turns on the ring itself, within the last `turns`."""

    def __init__(self, course: Course) -> None:
        self._course, self._frames = course, dict[float, Frame]()
        self._sizes: list[np.ndarray] = []
        self.count, self.turns, self._hopeless = 0, 0, False

    def _measure(self, swarm: Swarm) -> np.ndarray:
        """Normalised coordinates and delta, shape (5, n), as the magnets see them."""
        course, like = self._course, swarm.copy()
        scale = course.reference["chi"] / swarm["chi"]
        like["px"], like["py"] = like["px"] * scale, like["py"] * scale
        like["delta"] = like["delta"] * scale + (scale - 1)
        middle = round(float(np.median(like["delta"])), 3)
        if middle not in self._frames:
            escort = Escort(Orbits(course, Region((1e-4, 1e-4), (middle - 1e-4, middle + 1e-4))))
            self._frames[middle] = escort.frame(escort.swarm)
        settings = np.tile(course.present[:, None], len(like))
        return np.vstack([self._frames[middle].normalised(like, settings), like["delta"]])

    def around(self, swarm: Swarm, room: float) -> Region:
        """For these particles, with amplitudes that are `room` times theirs."""
        sizes = self._measure(swarm)
        w = room * sizes[:4]
        radii = _amplitudes(w).max(axis=1)
        rx, ry = np.maximum(radii, max(radii.max() / 30, 1e-7))
        return Region((rx, ry), (sizes[4].min(), sizes[4].max()), w)

    def note(self, swarm: Swarm) -> None:
        try:
            if len(swarm) and not self._hopeless:
                self._sizes = [*self._sizes[-_KEPT:], self._measure(swarm[:: len(swarm) // 64 + 1])]
                self.count += len(swarm)
        except PhysicsError:  # no stable optics at their momentum, and so no fast line
            self._hopeless = True

    def region(self, known: Sequence[Region]) -> Region:
        """Beyond those, for most of the strays. They are then forgotten."""
        sizes = np.hstack(self._sizes)
        w, deltas = _ROOM * sizes[:4], sizes[4]
        self._sizes, self.count, self.turns = [], 0, 0
        outer = np.max([region.radii for region in known], axis=0)
        rx, ry = np.maximum(np.quantile(_amplitudes(w), 0.95, axis=1), outer)
        low, high = min(r.deltas[0] for r in known), max(r.deltas[1] for r in known)
        least, most = np.quantile(deltas, [0.02, 0.98])
        # A momentum that has drifted out to one side is likely to drift on.
        width = (max(high, most) - min(low, least)) * (0.2 if least < low and most > high else 1.5)
        low, high = least - width if least < low else low, most + width if most > high else high
        return Region((rx, ry), (low, high), w[:, ((rx, ry) >= _amplitudes(w).T).all(axis=1)])


def _amplitudes(w: np.ndarray) -> np.ndarray:
    return np.hypot(w[0::2], w[1::2])
