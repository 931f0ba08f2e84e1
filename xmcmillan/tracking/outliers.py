"""How far out particles are, and the region that would take in those that no fast line holds."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from .._xsuite.beam import Beam
from ..errors import PhysicsError
from .fast.envelope import Envelope
from .fast.plan import FitPlan
from .fast.region import FLATTEST, Orbits, Region

_ROOM = 1.2  # of a new region's amplitudes, over those of the particles that it is made for
_KEPT = 2000  # records, so that memory does not grow with the turns
_PER_RECORD = 16  # particles, about
_SMALLEST, _PROBE = 1e-7, 1e-4  # [sqrt(m)]: of any region, and of one that only gives the optics
_HELD, _DELTAS_HELD = 0.95, (0.02, 0.98)  # the quantiles of the outliers that a new region takes in
# A range of delta grows by so much of its width. A momentum that has drifted out to one side is
# likely to drift on, and one that swings out to both is not.
_DRIFTING, _SWINGING = 1.5, 0.2


class Outliers:
    """`count` is their particle turns on the ring itself, within the last `turns`."""

    def __init__(self, plan: FitPlan) -> None:
        self._plan, self.count, self.turns = plan, 0, 0
        self._records: deque[tuple[Beam, np.ndarray]] = deque(maxlen=_KEPT)

    def _measure(self, beam: Beam, settings: np.ndarray) -> np.ndarray:
        """Normalised coordinates and delta, shape (5, n), as the magnets see them."""
        like, scale = beam.copy(), self._plan.reference["chi"] / beam["chi"]
        like["px"], like["py"] = like["px"] * scale, like["py"] * scale
        like["delta"] = like["delta"] * scale + (scale - 1)
        middle = float(np.median(like["delta"]))
        try:
            envelope = self._envelope_at(middle)
        except PhysicsError:  # a stop band, which they may only be passing
            envelope = self._envelope_at(0.0)
        return np.vstack([envelope.frame(envelope.beam).normalised(like, settings), like["delta"]])

    def _envelope_at(self, delta: float) -> Envelope:
        region = Region((_PROBE, _PROBE), (delta - _PROBE, delta + _PROBE))
        return Envelope(Orbits(self._plan, region))

    def around(self, beam: Beam, room: float, share: float = 1.0) -> Region:
        """For this share of the particles in each plane, with `room` times their amplitudes."""
        sizes = self._measure(beam, np.tile(self._plan.home[:, None], len(beam)))
        w = room * sizes[:4]
        radii = np.quantile(_amplitudes(w), share, axis=1)
        rx, ry = np.maximum(radii, max(FLATTEST * radii.max(), _SMALLEST))
        return Region((rx, ry), (sizes[4].min(), sizes[4].max()), _within(w, rx, ry))

    def note(self, beam: Beam, values: Mapping[str, float]) -> None:
        if len(beam):
            some, setting = (
                beam[:: len(beam) // _PER_RECORD + 1].copy(),
                self._plan.setting_of(values),
            )
            self._records.append((some, np.tile(setting[:, None], len(some))))
            self.count += len(beam)

    def region(self, known: Sequence[Region]) -> Region:
        """Beyond those, for most of the outliers. They are then forgotten."""
        beams, settings = zip(*self._records, strict=True)
        self._records.clear()
        self.count = self.turns = 0
        sizes = self._measure(Beam.joined(beams), np.hstack(settings))
        w, deltas = _ROOM * sizes[:4], sizes[4]
        outer = np.max([region.radii for region in known], axis=0)
        rx, ry = np.maximum(np.quantile(_amplitudes(w), _HELD, axis=1), outer)
        low, high = min(r.deltas[0] for r in known), max(r.deltas[1] for r in known)
        least, most = np.quantile(deltas, _DELTAS_HELD)
        growth = _SWINGING if least < low and most > high else _DRIFTING
        width = (max(high, most) - min(low, least)) * growth
        low, high = least - width if least < low else low, most + width if most > high else high
        return Region((rx, ry), (low, high), _within(w, rx, ry))


def _within(w: np.ndarray, rx: float, ry: float) -> np.ndarray:
    return w[:, ((rx, ry) >= _amplitudes(w).T).all(axis=1)]


def _amplitudes(w: np.ndarray) -> np.ndarray:
    return np.hypot(w[0::2], w[1::2])
