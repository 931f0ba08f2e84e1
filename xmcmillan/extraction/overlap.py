"""Hardt's condition: how well the branches of several momenta overlap at a septum."""

from __future__ import annotations  # so that help() shows short type names

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .. import _limits
from .._progress import progress
from ..twiss.series import DEFAULT_ORDER
from .diagrams import scan_of
from .septum.foil import Septum, at_septum
from .septum.kobayashi import why_no_kobayashi


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hardt:
    """How well the branches of several momenta overlap at a septum.

    Hardt's condition is that they arrive at one angle. Slopes are least-squares lines over the
    momenta.

    Attributes
    ----------
    septa
        The `Septum` of each momentum.
    """

    septa: tuple[Septum, ...]

    @property
    def deltas(self) -> np.ndarray:
        """The momentum offset of each of the `septa`."""
        return np.array([septum.twiss.delta0 for septum in self.septa])

    @property
    def angles(self) -> np.ndarray:
        """x' [rad] at the septum."""
        return np.array([septum.angle for septum in self.septa])

    @property
    def spread(self) -> float:
        """The full range of the angles [rad]."""
        return float(np.ptp(self.angles))

    @property
    def slope(self) -> float:
        """d angle / d delta [rad]; zero under Hardt's condition."""
        return self._slope(self.angles)

    @property
    def chromaticity(self) -> float:
        """The ring's dQ / d delta."""
        return self._slope([septum.twiss.tune for septum in self.septa])

    @property
    def best_chromaticity(self) -> float:
        """An estimate of the chromaticity that cancels `slope`, all else unchanged.

        The angle's response to the tune is taken in first order, so repeat it to converge.
        """
        return self.chromaticity - self.slope / self._first_order()[1]

    @property
    def kobayashi_slope(self) -> float:
        """`slope` for straight branches that only dispersion and chromaticity move."""
        by_orbit, by_tune = self._first_order()
        return by_orbit + by_tune * self.chromaticity

    @property
    def kobayashi_chromaticity(self) -> float:
        """The chromaticity that cancels `kobayashi_slope`: Hardt's formula."""
        by_orbit, by_tune = self._first_order()
        return -by_orbit / by_tune

    def _slope(self, values: ArrayLike) -> float:
        offsets = self.deltas - self.deltas.mean()
        return float(offsets @ np.asarray(values) / (offsets @ offsets))

    def _central(self) -> Septum:
        return self.septa[np.abs(self.deltas - self.deltas.mean()).argmin()]

    def _first_order(self) -> tuple[float, float]:
        """d angle / d delta from dispersion, and d angle / dQ. NaN without Kobayashi values."""
        central = self._central()
        first, nt = central.kobayashi, central.twiss
        if first is None:
            return np.nan, np.nan
        dx, dpx = map(self._slope, np.transpose([s.twiss.closed_orbit for s in self.septa]))
        # A branch runs at `phase`, 4 pi dQ / S to the right of the closed orbit.
        by_tune = -4 * np.pi / (first.strength * np.cos(first.phase) * np.sqrt(nt.beta))
        return float(dpx + dx * (nt.alpha - np.tan(first.phase)) / nt.beta), float(by_tune)

    def plot(self, ax: Any = None) -> Any:
        """Draw each momentum's separatrix and branches, and return the matplotlib Axes."""
        from ..plot.extraction import plot_hardt

        return plot_hardt(self, ax)

    def __repr__(self) -> str:
        names = ("delta0", "tune", "angle [mrad]", "step [mm]")
        rows = ["".join(f"{name:>14}" for name in names)]
        rows += [
            f"{s.twiss.delta0:14.6g}{s.twiss.tune:14.6f}{1e3 * s.angle:14.5f}"
            f"{1e3 * s.spiral_step:14.4f}"
            for s in self.septa
        ]
        rows.append(f"  spread {1e3 * self.spread:.4g} mrad, slope {self.slope:.4g} rad")
        rows.append(f"  chromaticity {self.chromaticity:.4g}")
        if (central := self._central()).kobayashi is None:
            reason = why_no_kobayashi(central.twiss)
            rows.append(f"  no Kobayashi values, which best_chromaticity needs: {reason}")
        else:
            rows[-2] += f" (Kobayashi {self.kobayashi_slope:.4g})"
            rows[-1] += f", best about {self.best_chromaticity:.4g}"
            rows[-1] += f" (Kobayashi {self.kobayashi_chromaticity:.4g})"
        doubts = dict.fromkeys(text for septum in self.septa for text in septum.warnings)
        return "\n".join(rows + [f"  warning: {text}" for text in doubts])


def hardt(
    line: xt.Line,
    position: float,
    *,
    deltas: ArrayLike,
    at: str | None = None,
    thickness: float = 0.0,
    order: int = DEFAULT_ORDER,
    plane: str = "x",
    gauge: str = "averaged",
    method: str = "auto",
    jx: float = 0.0,
    jy: float = 0.0,
) -> Hardt:
    """How far the extracted beam's angle at a septum depends on its momentum.

    Under Hardt's condition the branches of all momenta arrive at one angle, and the septum's
    shadow is least. The result has their `spread` [rad], its `slope` by delta, and the
    `best_chromaticity` that would cancel it. Each momentum costs one `at_septum`.

    Parameters
    ----------
    line
        A ring near a resonance. It is left exactly as it was.
    position
        x [m] of the foil's face towards the beam. Its sign is the side on which it stands.
    deltas
        Two or more relative momentum offsets, such as the edges of the extracted beam.
    at
        The element at whose entrance the septum stands; by default the line's start.
    thickness
        Of the foil [m].
    order, plane, gauge, method, jx, jy
        As in `nonlinear_twiss`.

    Raises
    ------
    PhysicsError
        If one of the momenta has no separatrix, or no branch that crosses the septum.
    """
    _limits.ANALYSES.check(_limits.size_of(deltas), "deltas takes")
    deltas = scan_of("deltas", deltas)
    if not np.ptp(deltas) > 0:
        raise ValueError("deltas must hold at least two different momentum offsets.")
    shared: dict[str, Any] = dict(at=at, order=order, plane=plane, gauge=gauge, method=method)
    shared |= {"jx": jx, "jy": jy}
    momenta = progress(deltas, "Hardt's condition")
    septa = (at_septum(line, position, thickness=thickness, delta0=d, **shared) for d in momenta)
    return Hardt(septa=tuple(septa))
