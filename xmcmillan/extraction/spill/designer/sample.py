"""The beam as the designer sees it: how near to the resonance each particle has to come."""

from dataclasses import dataclass, replace

import numpy as np

from .bunch import Bunch
from .knob_path import KnobPath

_COLUMNS = ("offset", "shift", "width", "dilution")


@dataclass(frozen=True, eq=False)
class Sample:
    """Particles that start stable. `offset`, `shift` and `width` are as in stable_area.py."""

    bunch: Bunch
    offset: np.ndarray
    shift: np.ndarray
    width: np.ndarray
    dilution: np.ndarray  # of the shift, per delta^2: dispersion takes them off the beam's centre
    curvature: float  # of the gap, per delta^2 and without space charge

    def __len__(self) -> int:
        return len(self.width)

    def __getitem__(self, index: np.ndarray | slice) -> "Sample":
        columns = {name: getattr(self, name)[index] for name in _COLUMNS}
        return replace(self, bunch=self.bunch[index], **columns)

    @property
    def keeps_order(self) -> bool:
        """Whether particles leave in the same order on any ramp."""
        return not (self.shift.any() or self.bunch.frequency.any())

    def at(
        self, turn: float | np.ndarray, intensity: float | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each one's delta, and all that lessens its gap but the linear chromaticity."""
        delta, density = self.bunch.at(turn)
        charge = intensity * density * self.shift / (1 + self.dilution * delta**2)
        return delta, self.offset + charge - self.curvature * delta**2

    def escapes(self, path: KnobPath, turn: float = 0.0, intensity: float = 1.0) -> np.ndarray:
        """The value of the knob at which each would meet its separatrix on that turn."""
        return path.escapes(*self.at(turn, intensity), self.width)
