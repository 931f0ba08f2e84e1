"""The Steinbach diagram: the stable area against tune and momentum."""

from __future__ import annotations  # so that help() shows short type names

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .. import _limits
from .._progress import progress
from .._xsuite.copying import copy_line
from .._xsuite.trackers import restore_tracker, settings_of
from ..errors import PhysicsError, check_choice, warn
from ..ring.knobs import check_knob
from ..ring.model_check import Figure, check_figures
from ..ring.preconditions import check_is_line
from ..twiss.analysis import DOUBTFUL_ERROR, analyse
from ..twiss.figures import area_figure
from ..twiss.result import NonlinearTwiss
from ..twiss.series import DEFAULT_ORDER, DefaultOrder
from .septum.foil import cell
from .septum.kobayashi import first_order_area

MOST_ROWS = 40  # of a printed diagram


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

    def plot(
        self,
        ax: Any = None,
        against: str = "scan",
        *,
        emittance: float | None = None,
        deltas: ArrayLike = 0.0,
        value: float | None = None,
    ) -> Any:
        """Draw the amplitude against the "scan" (knob, or else momentum) or the "tune".

        Returns the matplotlib Axes. With an `emittance`, the beam is drawn too; what lies above
        the curve of its momentum is unstable.

        Parameters
        ----------
        emittance
            The area / pi [m rad] of the beam's edge, not normalised.
        deltas
            Its momentum offset, or the lowest and the highest.
        value
            The knob's setting; by default the first of `values`.
        """
        from ..plot.extraction import plot_steinbach

        check_choice("against", against, ("scan", "tune"))
        if emittance is None:
            if value is not None or np.any(deltas):
                raise ValueError("deltas and value place the beam. Give its emittance too.")
            return plot_steinbach(self, ax, against)
        if not 0 < emittance < np.inf:
            raise ValueError(f"emittance must be positive, in m rad, not {emittance!r}.")
        places = self._places(against, scan_of("deltas", deltas), value)
        return plot_steinbach(self, ax, against, (places.min(), places.max(), emittance**0.5))

    def _places(self, against: str, deltas: np.ndarray, value: float | None) -> np.ndarray:
        """Where particles of these momenta lie on the abscissa, at a setting of the knob."""
        if value is not None and self.knob is None:
            raise ValueError("value is a knob's setting, and this diagram scans no knob.")
        setting = self.values[:1] if value is None else scan_of("value", value)[:1]
        if against == "scan":
            return setting if len(self.values) > 1 else deltas
        tunes = _between(self.knob, self.values, self.tune.T, setting)[0]
        return _between("deltas", self.deltas, tunes, deltas)

    def __repr__(self) -> str:
        deltas, values = np.meshgrid(self.deltas, self.values, indexing="ij")
        columns = [
            ("delta0", deltas, ".6g"),
            (self.knob or "", values, ".6g"),
            ("tune", self.tune, ".6f"),
            ("area [m rad]", self.area, ".5g"),
            ("error", self.error, ".0e"),
            ("Kobayashi", self.kobayashi_area, ".5g"),
        ]
        texts = []
        for name, numbers, form in (c for c in columns if not np.isnan(c[1]).all()):
            width = max(14, len(name) + 2)
            texts.append([name.rjust(width), *(cell(v, width, form) for v in numbers.flat)])
        rows = list(map("".join, zip(*texts, strict=True)))
        if len(rows) > MOST_ROWS:
            rows[11:-10] = [f"  ... {len(rows) - 21} more; see the attributes"]
        if missing := np.isnan(self.area).sum():
            rows.append(f"  no separatrix at {missing} of the {self.area.size} points")
        if np.isnan(self.kobayashi_area).sum() > missing:
            rows.append("  Kobayashi's area is for the third integer only")
        return "\n".join(rows)


def _between(name: str | None, x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """y at other x, on straight lines through the scanned points and beyond them."""
    x, first = np.unique(x, return_index=True)
    if len(x) > 1:
        return make_interp_spline(x, y[first], k=1)(at)
    if not np.allclose(at, x, rtol=1e-12, atol=0, equal_nan=True):
        raise ValueError(
            f"The diagram has {name} = {x[0]:g} only, so the beam's tune at {at} is unknown. "
            "Scan two values or more."
        )
    return y[first]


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
    jx: float = 0.0,
    jy: float = 0.0,
) -> Steinbach:
    """The stable area at each momentum offset in `deltas` and each of a knob's `values`.

    Each point costs one `nonlinear_twiss`, whose other arguments these are. The knob is turned on
    a copy of the line. Points without a separatrix are NaN, with a warning.
    """
    check_is_line(line)
    if (knob is None) != (values is None):
        raise ValueError("Give both knob and values, or neither to scan the momentum alone.")
    order = _limits.invariant_order(order, plane)
    count = max(_limits.size_of(values), 1) * max(_limits.size_of(deltas), 1)
    _limits.ANALYSES.check(count, "values times deltas takes")
    deltas = scan_of("deltas", deltas)
    settings = np.array([np.nan]) if values is None else scan_of("values", values)
    turned = line
    if knob is not None:
        check_knob(line, knob)
        restore_tracker(turned := copy_line(line), settings_of(line))

    def point(ring: xt.Line, i: int, j: int) -> NonlinearTwiss:
        if knob is not None:
            ring[knob] = float(settings[j])
        return analyse(ring, order, at, plane, deltas[i], gauge, method, jx=jx, jy=jy)

    tune, area, error, kobayashi = np.full((4, len(deltas), len(settings)), np.nan)
    for j, i in progress([*np.ndindex(len(settings), len(deltas))], "Steinbach diagram"):
        nt = point(turned, i, j)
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
    advice = "" if isinstance(order, DefaultOrder) else ", or leave out order"
    if (rough := error > DOUBTFUL_ERROR).any():
        warn(
            f"The stable area is known to worse than {DOUBTFUL_ERROR:.0%} at {rough.sum()} of the "
            f"{rough.size} points; see `error`. Stay nearer the resonance{advice}."
        )
    if np.isnan(area).any():
        warn(
            f"K has no separatrix at {np.isnan(area).sum()} of {area.size} points, whose "
            f"area is NaN. Scan nearer the resonance{advice}."
        )
    if (sure := np.where(error <= DOUBTFUL_ERROR, area, 0)).any():
        # The largest area is the one that the models move most.
        i, j = map(int, np.unravel_index(sure.argmax(), area.shape))
        largest = Figure(["the largest stable area"], [area[i, j]], "m rad", error=error[i, j])
        check_figures(line, "the diagram", [largest], lambda fine: [area_figure(point(fine, i, j))])
    return Steinbach(
        knob=knob,
        values=settings,
        deltas=deltas,
        tune=tune,
        area=area,
        error=error,
        kobayashi_area=kobayashi,
    )


def scan_of(name: str, values: ArrayLike) -> np.ndarray:
    scan = np.array(values, float, ndmin=1)
    if scan.ndim != 1 or not scan.size or not np.isfinite(scan).all():
        raise ValueError(f"{name} must be a finite number or a flat list of them, not {values!r}.")
    return scan
