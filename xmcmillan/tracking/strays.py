"""How far out particles are, and the region that would take in those that no fast line holds."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from .._xsuite.swarm import Swarm
from .course import Course
from .escort import Escort
from .region import Orbits, Region

_ROOM = 1.2  # of a new region's amplitudes, over those of the particles that it is made for
_KEPT = 2000  # records, so that memory does not grow with the turns


class Strays:
    """`count` is their particle turns on the ring itself, within the last `turns`."""

    def __init__(self, course: Course) -> None:
        self._course, self.count, self.turns = course, 0, 0
        self._records: deque[tuple[Swarm, np.ndarray]] = deque(maxlen=_KEPT)

    def _measure(self, swarm: Swarm, settings: np.ndarray) -> np.ndarray:
        """Normalised coordinates and delta, shape (5, n), as the magnets see them."""
        like, scale = swarm.copy(), self._course.reference["chi"] / swarm["chi"]
        like["px"], like["py"] = like["px"] * scale, like["py"] * scale
        like["delta"] = like["delta"] * scale + (scale - 1)
        middle = float(np.median(like["delta"]))
        escort = Escort(Orbits(self._course, Region((1e-4, 1e-4), (middle - 1e-4, middle + 1e-4))))
        return np.vstack([escort.frame(escort.swarm).normalised(like, settings), like["delta"]])

    def around(self, swarm: Swarm, room: float) -> Region:
        """For these particles, with amplitudes that are `room` times theirs."""
        sizes = self._measure(swarm, np.tile(self._course.home[:, None], len(swarm)))
        w = room * sizes[:4]
        radii = _amplitudes(w).max(axis=1)
        rx, ry = np.maximum(radii, max(radii.max() / 30, 1e-7))
        return Region((rx, ry), (sizes[4].min(), sizes[4].max()), w)

    def note(self, swarm: Swarm, values: Mapping[str, float]) -> None:
        if len(swarm):
            some, setting = swarm[:: len(swarm) // 16 + 1].copy(), self._course.setting_of(values)
            self._records.append((some, np.tile(setting[:, None], len(some))))
            self.count += len(swarm)

    def region(self, known: Sequence[Region]) -> Region:
        """Beyond those, for most of the strays. They are then forgotten."""
        swarms, settings = zip(*self._records, strict=True)
        self._records.clear()
        self.count = self.turns = 0
        sizes = self._measure(Swarm.joined(swarms), np.hstack(settings))
        w, deltas = _ROOM * sizes[:4], sizes[4]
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
