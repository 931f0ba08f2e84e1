"""What `simulate_spill` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .knob import check_count
from .ramp import Ramp

FATES = ("extracted", "foil", "lost", "left")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spill:
    """Where and when every particle ended. The arrays follow the particles' ids.

    Attributes
    ----------
    fate
        "extracted", "foil", "lost" (anywhere else, the far side of the gap included) or "left".
    turn, element
        The turn, from 0, and the element's name. Those left have `ramp.turns` and "".
    x, px, y, py, zeta, delta
        The coordinates there; for those left, at the start of the line.
    particle_id
        The ids.
    ramp, at, position, thickness, gap
        As given to `simulate_spill`.
    revolution_time
        The duration of a turn [s].
    seed
        Repeats the beam; None if the particles were given.
    reduction_error
        The reduced ring's error in the saddles; 0 for the full ring, NaN if unchecked.
    """

    fate: np.ndarray
    turn: np.ndarray
    element: np.ndarray
    x: np.ndarray
    px: np.ndarray
    y: np.ndarray
    py: np.ndarray
    zeta: np.ndarray
    delta: np.ndarray
    particle_id: np.ndarray
    ramp: Ramp
    at: str | None
    position: float
    thickness: float
    gap: float
    revolution_time: float
    seed: int | None
    reduction_error: float

    @property
    def counts(self) -> dict[str, int]:
        """The number of particles with each fate."""
        return {fate: int(np.sum(self.fate == fate)) for fate in FATES}

    @property
    def extracted(self) -> np.ndarray:
        """A mask: ``spill.x[spill.extracted]``."""
        return self.fate == "extracted"

    @property
    def foil_loss(self) -> float:
        """The share on the foil, of the particles extracted or on it; NaN if there are none."""
        counts = self.counts
        return counts["foil"] / (counts["foil"] + counts["extracted"] or np.nan)

    def histogram(self, bins: int = 20, central: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The particles extracted in equal bins over the central share of the ramp, and the
        bins' edges [turns]."""
        check_count("bins", bins, 1)
        if not 0 < central <= 1:
            raise ValueError(f"central is a share of the ramp, from 0 to 1, not {central}.")
        edges = self.ramp.turns * (0.5 + central * np.linspace(-0.5, 0.5, bins + 1))
        return np.histogram(self.turn[self.extracted] + 0.5, edges)

    def ripple(self, bins: int = 20, central: float = 0.8) -> float:
        """The rms of the histogram over its mean, counting noise included; NaN if it is empty."""
        counts = self.histogram(bins, central)[0]
        return float(counts.std() / (counts.mean() or np.nan))

    def counting_noise(self, bins: int = 20, central: float = 0.8) -> float:
        """The ripple that a perfectly steady spill of so few particles would show."""
        return float((self.histogram(bins, central)[0].mean() or np.nan) ** -0.5)

    def duty_factor(self, bins: int = 20, central: float = 0.8) -> float:
        """<N>^2 / <N^2> over the histogram; 1 for a flat spill."""
        return 1 / (1 + self.ripple(bins, central) ** 2)

    def plot(self, *others: "Spill", labels: Any = None, figure: Any = None) -> Any:
        """Draw ramp, spill, losses and extracted phase space, and return the matplotlib Figure.

        `others` are drawn beside this spill, and `labels` names them all.
        """
        from ...plot.spill import plot_spills

        return plot_spills([self, *others], labels, figure)

    def __repr__(self) -> str:
        total, turns = len(self.fate), self.ramp.turns
        names = ("extracted", "on the foil", "lost elsewhere", "left")
        rows = {
            name: f"{count} ({count / total:.2%})"
            for name, count in zip(names, self.counts.values(), strict=True)
        }
        if np.isfinite(self.ripple()):
            rows["ripple"] = (
                f"{self.ripple():.1%} rms in 20 bins over the central 80 % "
                f"(counting noise {self.counting_noise():.1%})"
            )
            rows["duty factor"] = f"{self.duty_factor():.4f}"
        reduced = f"reduced, saddles within {self.reduction_error:.1e}"
        rows["ring"] = "full" if self.reduction_error == 0 else reduced
        duration = 1e3 * turns * self.revolution_time
        head = f"Spill of {total} particles over {turns} turns ({duration:.3g} ms)"
        return "\n".join([head, *(f"  {name:<16}{text}" for name, text in rows.items())])
