"""What `nonlinear_twiss` returns."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from .. import _storage
from .._summary import Rows
from ..algebra.normalised import NormalisedMap
from ..algebra.taylor import TaylorMap, normalised_map
from ..errors import warn
from ..expansion.one_turn import Transport
from .checks import check_tunes, checked_actions, phases_to_check, sample
from .fit.along_ring import TrackedTransport
from .fit.record import Fit
from .invariant.action_angle import ActionAngle, depth_of, wrapped
from .invariant.level_curves import LevelCurves, direction, full_circle
from .invariant.solve import Invariant
from .map_result import DOUBTFUL_DRIFT, MEANINGLESS_DRIFT, MapResult
from .separatrix.islands import Islands
from .separatrix.last_curve import Separatrix
from .summary import summary_rows
from .table import invariant_table

FORMAT_VERSION = 3
_SINCE_VERSION_3 = {
    "jx": 0.0,
    "jy": 0.0,
    "fit": None,
    "real_saddles": None,
    "why_no_separatrix": "",
}
MOST_LEVELS = 2000  # that one call works out one by one


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearTwiss(MapResult):
    """The nonlinear optics of one plane at one place.

    Attributes
    ----------
    invariant
        K, callable as ``invariant(x, px)``, with its ``coefficients``.
    tune_coefficients
        c in Q(J) = c[0] + c[1] J + c[2] J^2 + ..., with J in m, up to J^(order // 2).
    separatrix
        A `Separatrix`, or None where K has none that the map confirms.
    gauge
        The gauge in use: "averaged", "mcmillan" or "resonant".
    map
        The `TaylorMap` behind the result. It tells what was probed, and with what error. For a fit
        it holds next to the centre only.
    warnings
        What was doubtful about the map or the separatrix.
    """

    tune_coefficients: np.ndarray
    separatrix: Separatrix | None
    _curves: LevelCurves
    _transport: Transport | TrackedTransport | None
    _fit: Fit | None = None
    _why_no_separatrix: str = ""

    @property
    def method(self) -> str:
        """Where K comes from: "series" about the closed orbit, or "fit" to tracked particles."""
        return "series" if self._fit is None else "fit"

    @property
    def why_fit(self) -> str:
        """Why the series was not taken; empty if it was."""
        return "" if self._fit is None else self._fit.why

    @property
    def jx(self) -> float:
        """The horizontal action [m] at which the vertical motion is given; else 0."""
        return self.map._other_action * (self.plane == "y")

    @property
    def jy(self) -> float:
        """The vertical action [m] at which the horizontal motion is given; else 0."""
        return self.map._other_action * (self.plane == "x")

    @property
    def reach(self) -> float:
        """The action [m] of the last closed curve. A fit holds that far, a series may not."""
        if self.separatrix is not None:
            return self.separatrix.area / (2 * np.pi)
        rays = self._curves.rays(full_circle(512))
        return float(rays.sector(rays.radius(self._curves.last_level)).mean())

    @property
    def _turn(self) -> NormalisedMap:
        return normalised_map(self.map if self._fit is None else self._fit.turn)

    @property
    def _kind(self) -> str:
        return super()._kind if self._fit is None else "fitted"

    @property
    def tune(self) -> float:
        """The tune on the closed orbit; with its integer part if it comes from a line."""
        return float(self.tune_coefficients[0])

    @property
    def detuning(self) -> float:
        """dQ/dJ at J = 0 [1/m]."""
        if np.isnan(self.tune_coefficients[1]):
            warn(
                "The detuning is not defined on a resonance of order 3 or 4, or from a map below "
                "order 3; it is given as NaN. Move the tune, or expand the map further."
                if self._fit is None
                else "The fit does not fix the detuning at J = 0, so it is NaN. Use tune_at."
            )
        return float(self.tune_coefficients[1])

    @property
    def beta(self) -> float:
        """The Courant-Snyder beta [m]."""
        return float(np.sum(self._turn.frame.matrix[0] ** 2))

    @property
    def alpha(self) -> float:
        """The Courant-Snyder alpha."""
        return float(-self._turn.frame.matrix[0] @ self._turn.frame.matrix[1])

    def tune_at(self, x: ArrayLike, px: ArrayLike) -> np.ndarray:
        """The tune on the level curve of K through each point.

        NaN outside the closed curves, and where K is not conserved at all. Warns where K is
        conserved only to worse than 5 %, and where real particles do not follow the map.
        """
        levels = self._trusted_levels(self._turn.frame.normalised(x, px))
        tunes = np.where(levels == 0, self.tune, np.nan)
        moving = levels[levels > 0]
        knots = self._knots(moving)
        if len(knots) > 1:
            spline = PchipInterpolator(knots, self._tunes(knots))
            tunes[levels > 0] = spline(moving)
        else:
            tunes[levels > 0] = self._tunes(knots)
        return tunes[()]

    def action_at(self, x: ArrayLike, px: ArrayLike) -> np.ndarray:
        """J [m], the area over 2 pi of the level curve through each point. NaN as in `tune_at`."""
        levels = self._trusted_levels(self._turn.frame.normalised(x, px))
        levels[levels > 0] = self._action_angle.action(levels[levels > 0])
        return levels[()]

    def angle_at(self, x: ArrayLike, px: ArrayLike) -> np.ndarray:
        """The angle [rad] that is conjugate to the action, in [0, 2 pi). NaN as in `tune_at`.

        Each turn adds 2 pi `tune_at`. It is the phase of the main betatron line, so at small
        amplitudes x - x_co = sqrt(2 J beta) cos(angle). On the closed orbit it is 0.
        """
        w = self._turn.frame.normalised(x, px)
        angles = self._trusted_levels(w, angles=True)
        moving = angles > 0
        angles[moving] = self._action_angle.angle(w[:, moving], angles[moving])
        return wrapped(angles)[()]

    def point_at(self, action: ArrayLike, angle: ArrayLike) -> np.ndarray:
        """(x [m], px) at an action J [m] and angle [rad], shape (2, ...).

        It undoes `action_at` and `angle_at`. Even angles give a beam that does not filament.
        NaN, with a warning, past the last closed curve and where K is not conserved at all.
        """
        action, angle = np.broadcast_arrays(checked_actions(action), np.asarray(angle, float))
        given, w = ~np.isnan(action) & np.isfinite(angle), np.full((2, *action.shape), np.nan)
        w[:, given] = self._action_angle.point(action[given], angle[given])
        if beyond := np.sum(given & np.isnan(w[0])):
            warn(
                f"The closed curves of K({self.order}) end at J = {self.reach:.6g} m, so the "
                f"points of {beyond} of these actions are NaN. Cut the beam there."
            )
        levels = self._trust(self._curves.value(w))
        return self._turn.frame.physical(np.where(np.isnan(levels), np.nan, w))

    @cached_property
    def _action_angle(self) -> ActionAngle:
        return ActionAngle(self._curves)

    def _trusted_levels(self, w: np.ndarray, angles: bool = False) -> np.ndarray:
        levels = np.where(self._curves.contains(w), self._curves.value(w), np.nan)
        return self._trust(levels, angles)

    def _trust(self, levels: np.ndarray, angles: bool = False) -> np.ndarray:
        """The same levels, but NaN where K means nothing. Warns of those that are doubtful."""
        levels = np.array(np.clip(levels, 0, self._curves.last_level))
        moving = levels[levels > 0]
        if not len(knots := self._knots(moving)):
            return levels
        at_knots = np.fmin(self._drift(knots), 1)
        drift, fit = np.interp(moving, knots, at_knots), self._fit
        higher = "Raise the order, or" if fit is None else "So"
        if doubtful := np.sum(~(drift < DOUBTFUL_DRIFT)):
            warn(
                f"K({self.order}) changes by more than {DOUBTFUL_DRIFT:.0%} along the orbits of "
                f"{doubtful} of these points, so their tune, action and angle are rough, or NaN. "
                f"{higher} track at these amplitudes."
            )
        # The period diverges at the separatrix, and magnifies K's error without limit.
        close = np.sum(moving * (1 + drift) > self._curves.last_level)
        if angles and close and not doubtful and self._curves.ends_at_saddle:
            warn(
                f"{close} of these points lie closer to the separatrix than K({self.order}) is "
                "conserved, so their orbits may escape, and their angles need not advance evenly. "
                f"{higher} leave them out."
            )
        if fit is not None and (inner := np.sum(moving < fit.islands_below)) and not doubtful:
            warn(
                f"{inner} of these points lie among islands that K leaves out, so their tune, "
                "action and angle are rough. Track at these amplitudes."
            )
        if fit is None and len(theta := phases_to_check(self.map)):
            few = knots[sample(np.where(at_knots < DOUBTFUL_DRIFT, knots, 0))]
            orbits = self._curves.rays(theta).radius(few) * direction(theta)[:, None]
            check_tunes(self.map, orbits, self._tunes(few) - self.tune)
        levels[levels > 0] = np.where(drift < MEANINGLESS_DRIFT, moving, np.nan)
        return levels

    def _knots(self, levels: np.ndarray) -> np.ndarray:
        """The distinct levels, sorted. Of a whole beam, enough to interpolate between."""
        distinct = np.unique(levels)
        if len(distinct) <= MOST_LEVELS:
            return distinct
        depths = depth_of(distinct, self._curves)
        # Both where the points are many and where they are few.
        even = np.searchsorted(depths, np.linspace(depths[0], depths[-1], MOST_LEVELS // 2))
        ranks = np.linspace(0, len(depths) - 1, MOST_LEVELS // 2).astype(int)
        return distinct[np.unique(np.r_[even, ranks])]

    def _tunes(self, levels: np.ndarray) -> np.ndarray:
        return self._action_angle.tunes(levels, self._turn.step, self.tune)

    def _drift(self, levels: np.ndarray) -> np.ndarray:
        """The largest relative change of K in a few turns from each level curve."""
        rays = self._curves.rays(full_circle(24))
        w = rays.radius(levels) * direction(rays.theta)[:, None]
        drift = np.zeros(len(levels))
        for _ in range(4):
            w = self._turn.step(w)
            change = np.abs(self._curves.value(w) - levels[:, None]).max(axis=1)
            drift = np.maximum(drift, change)
        return drift / levels

    def residual(self, amplitude: ArrayLike) -> np.ndarray:
        """The rms change of K in one turn [m rad], over Courant-Snyder ellipses.

        `amplitude` is sqrt(2 J beta) [m]; K itself is about amplitude^2 / beta there. The
        residual of K(n) falls as amplitude^(n + 3), down to 1e-16 K.
        """
        r = np.asarray(amplitude, float)[..., None] / np.sqrt(self.beta)
        w = np.array([r * part for part in direction(full_circle(128))])
        change = self._curves.value(self._turn.step(w)) - self._curves.value(w)
        return np.sqrt(np.mean(change**2, axis=-1))[()]

    def table(self) -> xt.Table:
        """K at the entrance of every element, carried there by the nonlinear transfer maps.

        The rows are those of a twiss table. The columns are name, s, the closed orbit, beta,
        alpha, and ``k_i_j``, the coefficient of (x - x_co)^i (px - px_co)^j.
        """
        if self._transport is None:
            raise ValueError(
                "This result holds no maps along the ring, which neither a map nor whole-turn "
                "probes give. Pass the line to nonlinear_twiss, with method='auto'."
            )
        return invariant_table(self._curves, self._along_ring(), self.plane, self._fit is not None)

    def _along_ring(self) -> Any:
        lazy = self._transport
        return lazy.transport if isinstance(lazy, TrackedTransport) else lazy

    def plot(self, tracked: Any = None, ax: Any = None) -> Any:
        """Draw the level sets and the separatrix, and return the matplotlib Axes.

        `tracked` is a turn-by-turn monitor (``line.record_last_track``), `xt.Particles` or a
        pair (x, px), recorded at the same place. It is drawn as points.
        """
        from ..plot.phase_space import plot_phase_space

        return plot_phase_space(self, tracked, ax)

    def _rows(self) -> Rows:
        return summary_rows(self)

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> NonlinearTwiss:
        """Open a file written by `to_json` or by ``xmcmillan twiss --json``."""
        return _storage.read(path, "NonlinearTwiss", cls._from_document)

    def _to_document(self, along_ring: bool = True) -> _storage.Document:
        return _storage.document(
            "NonlinearTwiss",
            FORMAT_VERSION,
            **self._common_fields(),
            detuning=self.tune_coefficients[1],
            separatrix=_public_fields(self.separatrix),
            real_saddles=self.separatrix and self.separatrix._real_saddles,
            why_no_separatrix=self._why_no_separatrix,
            method=self.method,
            jx=self.jx,
            jy=self.jy,
            fit=self._fit and self._fit.fields(),
            invariant={
                "coefficients": self.invariant.coefficients,
                "series": self.invariant._series,
            },
            transport=_public_fields(self._along_ring()) if along_ring else None,
        )

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> NonlinearTwiss:
        _storage.check_format(doc, "NonlinearTwiss", FORMAT_VERSION)
        doc = _SINCE_VERSION_3 | doc if doc["version"] < 3 else doc
        near = replace(TaylorMap._from_document(doc["map"]), _other_action=doc["jx"] + doc["jy"])
        fit = doc["fit"] and Fit.from_fields(doc["fit"], near)
        one_turn = fit.turn if fit else near
        turn, k = normalised_map(one_turn), _storage.floats(doc["invariant"]["series"])
        curves, separatrix, transport = LevelCurves(k, turn), doc["separatrix"], doc["transport"]
        if separatrix is not None:
            cut_by = tuple(separatrix.pop("cut_by") if doc["version"] > 1 else ())
            parts: dict[str, Any] = _arrays(separatrix) | {"cut_by": cut_by}
            parts["islands"] = parts["islands"] and Islands(**_arrays(parts["islands"]))
            separatrix = Separatrix(**parts, _curves=curves, _map=one_turn, _tune=doc["tune"])
            real = doc["real_saddles"]
            vars(separatrix)["_real_saddles"] = real and _storage.floats(real)
        if transport is not None:
            s, series = _storage.floats(transport["s"]), _storage.floats(transport["series"])
            transport = Transport(transport["names"], s, series)
        return cls(
            invariant=Invariant(turn.frame, k),
            tune_coefficients=_storage.floats(doc["tune_coefficients"]),
            separatrix=separatrix,
            gauge=doc["gauge"],
            map=near,
            warnings=tuple(doc["warnings"]),
            _curves=curves,
            _transport=transport,
            _fit=fit,
            _why_no_separatrix=doc["why_no_separatrix"],
        )


def _public_fields(part: Any) -> Any:
    if not is_dataclass(part):
        return part
    names = (f.name for f in fields(part) if not f.name.startswith("_"))
    return {name: _public_fields(getattr(part, name)) for name in names}


def _arrays(saved: dict[str, Any]) -> dict[str, Any]:
    return {k: _storage.floats(v) if isinstance(v, list) else v for k, v in saved.items()}
