"""The distance to a resonance, measured so that it stays smooth at the edge of a stop band."""

from dataclasses import dataclass
from math import gcd

import numpy as np

from ....errors import PhysicsError


@dataclass(frozen=True)
class Resonance:
    """The `gap` is 1 at the tune `start`, and 0 on the resonance or the edge of its stop band.

    Beside a stop band the tune has a square root, while the trace of the matrix passes smoothly
    through the edge. There the gap follows the trace, and is negative inside the band.
    """

    tune: float
    period: int
    start: float

    def __post_init__(self) -> None:
        if abs(self.distance) < 1e-5:
            raise PhysicsError(
                f"The tune {self.start:.6f} is on the resonance, where no area is stable. Set the "
                "line to the start of the spill, away from the resonance."
            )

    @classmethod
    def nearest(cls, start: float, period: int, side: float = 0.0) -> "Resonance":
        """Of exactly this order. It lies above the `start` if `side` is positive, or below."""
        whole = round(start * period)
        tunes = [p / period for p in range(whole - 6, whole + 7) if gcd(p, period) == 1]
        ahead = (tune for tune in tunes if side * (tune - start) >= 0)
        return cls(min(ahead, key=lambda tune: abs(tune - start)), period, start)

    @property
    def distance(self) -> float:
        """Of the start, in tune."""
        return self.start - self.tune

    @property
    def has_stop_band(self) -> bool:
        return self.period <= 2

    @property
    def power(self) -> float:
        """The power of the gap that the stable area starts as."""
        return 1.5 if self.has_stop_band else 2 if self.period == 3 else 1

    def gap(self, tune: float | np.ndarray) -> np.ndarray:
        here, first = np.asarray(tune) - self.tune, self.distance
        if self.has_stop_band:
            return (np.sin(np.pi * here) / np.sin(np.pi * first)) ** 2
        return here / first

    def slope(self, tune: float) -> float:
        """d gap / dQ."""
        here, first = tune - self.tune, self.distance
        if self.has_stop_band:
            return float(np.pi * np.sin(2 * np.pi * here) / np.sin(np.pi * first) ** 2)
        return 1 / first

    def tune_at(self, gap: np.ndarray) -> np.ndarray:
        first = self.distance
        if self.has_stop_band:
            return (
                self.tune + np.arcsin(np.sqrt(np.maximum(gap, 0)) * np.sin(np.pi * first)) / np.pi
            )
        return self.tune + first * gap
