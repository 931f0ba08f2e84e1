"""The distance to a resonance, measured so that it stays smooth at the edge of a stop band."""

from dataclasses import dataclass

import numpy as np

from ...errors import PhysicsError
from ...twiss.result import NonlinearTwiss


@dataclass(frozen=True)
class Resonance:
    """The `gap` is 1 at the tune `start`, and 0 on the resonance or the edge of its stop band.

    Beside a stop band the tune has a square root, while the trace of the matrix passes smoothly
    through the edge. There the gap follows the trace, and is negative inside the band.
    """

    tune: float
    period: int
    start: float

    @classmethod
    def of(cls, nt: NonlinearTwiss, period: int | None = None) -> "Resonance":
        """The one of this order, or of the separatrix, that is nearest."""
        if period is None:
            assert nt.separatrix is not None
            period = nt.separatrix.period
        resonance = cls(round(nt.tune * period) / period, period, nt.tune)
        if abs(nt.tune - resonance.tune) < 1e-5:
            raise PhysicsError(
                f"The tune {nt.tune:.6f} is on the resonance, where no area is stable. Set the "
                "line to the start of the spill, away from the resonance."
            )
        return resonance

    @property
    def has_stop_band(self) -> bool:
        return self.period <= 2

    @property
    def power(self) -> float:
        """The power of the gap that the stable area starts as."""
        return 1.5 if self.has_stop_band else 2 if self.period == 3 else 1

    def gap(self, tune: float | np.ndarray) -> np.ndarray:
        here, first = np.asarray(tune) - self.tune, self.start - self.tune
        if self.has_stop_band:
            return (np.sin(np.pi * here) / np.sin(np.pi * first)) ** 2
        return here / first

    def slope(self, tune: float) -> float:
        """d gap / dQ."""
        here, first = tune - self.tune, self.start - self.tune
        if self.has_stop_band:
            return float(np.pi * np.sin(2 * np.pi * here) / np.sin(np.pi * first) ** 2)
        return 1 / first

    def tune_at(self, gap: np.ndarray) -> np.ndarray:
        first = self.start - self.tune
        if self.has_stop_band:
            return (
                self.tune + np.arcsin(np.sqrt(np.maximum(gap, 0)) * np.sin(np.pi * first)) / np.pi
            )
        return self.tune + first * gap
