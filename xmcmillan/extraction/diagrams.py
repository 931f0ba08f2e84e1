"""Scans of the extraction: the Steinbach diagram, and Hardt's condition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._progress import progress
from ..errors import PhysicsError, check_choice, warn
from ..expansion.preconditions import check_is_line
from ..knobs import check_knob
from ..twiss.analysis import DEFAULT_ORDER, DOUBTFUL_ERROR, analyse
from .septum.foil import Septum, at_septum
from .septum.kobayashi import first_order_area


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Steinbach:
    """The stable area against tune and momentum. Results have shape (deltas, values).

    Attributes
    ----------
    knob, values, deltas
        What was scanned. Without a knob, `values` is one NaN.
    tune
        On the closed orbit.
    area, error
        Inside the separatrix [m rad], and its estimated relative error. NaN where there is none.
    kobayashi_area
        The first-order area; NaN off the third integer.
    """

    knob: str | None
    values: np.ndarray
    deltas: np.ndarray
    tune: np.ndarray
    area: np.ndarray
    error: np.ndarray
    kobayashi_area: np.ndarray

    @property
    def amplitude(self) -> np.ndarray:
        """sqrt(area / pi) [sqrt(m)]: the largest stable sqrt(2 J), the diagram's ordinate."""
        return np.sqrt(self.area / np.pi)

    def plot(self, ax: Any = None, against: str = "scan") -> Any:
        """Draw the amplitude against the "scan" (knob, or else momentum) or the "tune".

        Returns the matplotlib Axes.
        """
        from ..plot.extraction import plot_steinbach

        check_choice("against", against, ("scan", "tune"))
        return plot_steinbach(self, ax, against)

    def __repr__(self) -> str:
        names = ("delta0", self.knob or "", "tune", "area [m rad]", "error", "Kobayashi")
        rows = ["".join(f"{name:>14}" for name in names)]
        for (i, j), area in np.ndenumerate(self.area):
            value = f"{self.values[j]:.6g}" if self.knob else ""
            rows.append(
                f"{self.deltas[i]:14.6g}{value:>14}{self.tune[i, j]:14.6f}{area:14.5g}"
                f"{self.error[i, j]:14.0e}{self.kobayashi_area[i, j]:14.5g}"
            )
        return "\n".join(rows)


def steinbach(
    line: xt.Line,
    knob: str | None = None,
    values: ArrayLike | None = None,
    *,
    deltas: ArrayLike = 0.0,
    at: str | None = None,
    order: int = DEFAULT_ORDER,
    plane: str = "x",
    gauge: str = "averaged",
    method: str = "auto",
) -> Steinbach:
    """The stable area at each momentum offset in `deltas` and each of a knob's `values`.

    Each point costs one `nonlinear_twiss`, whose other arguments these are. The knob is turned on
    a copy of the line. Points without a separatrix are NaN, with a warning.
    """
    check_is_line(line)
    if (knob is None) != (values is None):
        raise ValueError("Give both knob and values, or neither to scan the momentum alone.")
    deltas = _scan("deltas", deltas)
    settings = np.array([np.nan]) if values is None else _scan("values", values)
    if knob is not None:
        check_knob(line, knob)
        line = line.copy()

    tune, area, error, kobayashi = np.full((4, len(deltas), len(settings)), np.nan)
    for j, i in progress([*np.ndindex(len(settings), len(deltas))], "Steinbach diagram"):
        if knob is not None:
            line[knob] = float(settings[j])
        nt = analyse(line, order, at, plane, deltas[i], gauge, method)
        tune[i, j] = nt.tune
        if nt.separatrix is not None:
            area[i, j], error[i, j] = nt.separatrix.area, nt.separatrix.error
            kobayashi[i, j] = first_order_area(nt) if nt.separatrix.period == 3 else np.nan
    if np.ptp(settings) > 0 and not (
        np.ptp(tune, axis=1).any() or (np.ptp(area, axis=1) > 0).any()
    ):
        raise PhysicsError(
            f"The knob {knob!r} moves neither the tune nor the stable area. "
            "Choose one that drives quadrupoles or the resonance's sextupoles."
        )
    if (rough := error > DOUBTFUL_ERROR).any():
        warn(
            f"The stable area is known to worse than {DOUBTFUL_ERROR:.0%} at {rough.sum()} of the "
            f"{rough.size} points; see `error`. Try another order, or stay nearer the resonance."
        )
    if np.isnan(area).any():
        warn(
            f"K({order}) has no separatrix at {np.isnan(area).sum()} of {area.size} points, whose "
            "area is NaN. Scan nearer the resonance, or change the order."
        )
    return Steinbach(
        knob=knob,
        values=settings,
        deltas=deltas,
        tune=tune,
        area=area,
        error=error,
        kobayashi_area=kobayashi,
    )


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

    def _first_order(self) -> tuple[float, float]:
        """d angle / d delta from dispersion, and d angle / dQ. NaN without Kobayashi values."""
        central = self.septa[np.abs(self.deltas - self.deltas.mean()).argmin()]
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
        return "\n".join(rows) + (
            f"\n  spread {1e3 * self.spread:.4g} mrad, slope {self.slope:.4g} rad "
            f"(Kobayashi {self.kobayashi_slope:.4g})"
            f"\n  chromaticity {self.chromaticity:.4g}, best about {self.best_chromaticity:.4g} "
            f"(Kobayashi {self.kobayashi_chromaticity:.4g})"
        )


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
) -> Hardt:
    """`at_septum` for two or more momentum offsets, and how far their angles differ."""
    deltas = _scan("deltas", deltas)
    if not np.ptp(deltas) > 0:
        raise ValueError("deltas must hold at least two different momentum offsets.")
    shared: dict[str, Any] = dict(at=at, order=order, plane=plane, gauge=gauge, method=method)
    momenta = progress(deltas, "Hardt's condition")
    septa = (at_septum(line, position, thickness=thickness, delta0=d, **shared) for d in momenta)
    return Hardt(septa=tuple(septa))


def _scan(name: str, values: ArrayLike) -> np.ndarray:
    scan = np.array(values, float, ndmin=1)
    if scan.ndim != 1 or not scan.size or not np.isfinite(scan).all():
        raise ValueError(f"{name} must be a finite number or a flat list of them, not {values!r}.")
    return scan
