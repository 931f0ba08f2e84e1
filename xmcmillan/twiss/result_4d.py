"""What `nonlinear_twiss` returns for both planes."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits, _storage
from .._summary import Rows
from ..algebra.batches import evaluate
from ..algebra.polynomial import basis_of
from ..algebra.taylor import TaylorMap, normalised_map
from ..errors import warn
from .checks import check_tunes, checked_actions, phases_to_check, sample
from .invariant.action_angle import wrapped
from .invariant.solve import Invariant
from .map_result import DOUBTFUL_DRIFT, MEANINGLESS_DRIFT, MapResult
from .normal_form.tori import Tori
from .summary import TRACK

FORMAT_VERSION = 1
MANY_POINTS = 50_000  # of more than these, only the outer ones are checked one by one
LARGEST_MISS = 1e-3  # of `point_at`, against the amplitude


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NonlinearTwiss4D(MapResult):
    """The nonlinear optics of both eigenmodes at one place. Pairs are (x mode, y mode).

    `invariant(x, px, y, py)` gives two invariants, which commute to the order of K. `gauge`,
    `map` and `warnings` are as in `NonlinearTwiss`.
    """

    _tunes: np.ndarray  # polynomials in the actions
    _actions: np.ndarray  # polynomials in the invariants

    @property
    def tune(self) -> np.ndarray:
        """(qx, qy) on the closed orbit."""
        return self._tunes[:, 0].copy()

    @property
    def detuning(self) -> np.ndarray:
        """``[i, j]`` is dQi/dJj at J = 0 [1/m]."""
        return self._tunes[:, 1:3].copy()

    @property
    def tune_coefficients(self) -> np.ndarray:
        """``[mode, i, j]`` multiplies Jx^i Jy^j in that mode's tune, with J in m."""
        return basis_of(self._tunes, 2).dense(self._tunes)

    @property
    def beta(self) -> np.ndarray:
        """(betx, bety) [m], as twiss gives them."""
        return self._own(0, 0)

    @property
    def alpha(self) -> np.ndarray:
        """The Courant-Snyder alpha of each mode in its own plane."""
        return -self._own(0, 1)

    def _own(self, i: int, j: int) -> np.ndarray:
        w = self._turn.frame.matrix
        return np.array([w[p + i, p : p + 2] @ w[p + j, p : p + 2] for p in (0, 2)])

    def tune_of(self, jx: ArrayLike, jy: ArrayLike) -> np.ndarray:
        """(Qx, Qy) at the actions Jx, Jy [m], shape (2, ...).

        Warns where the series diverges, or real particles do not follow the map.
        """
        actions = checked_actions(np.broadcast_arrays(jx, jy))
        if (rough := self._diverges(actions)).any():
            warn(
                "The last term of the tune's series is over 30 % of the first at some of these "
                "actions, so the tunes there are rough. Track at those amplitudes."
            )
        tunes = basis_of(self._tunes, 2).evaluate(self._tunes, actions)
        few = sample(np.where(rough, 0, actions.sum(axis=0)).ravel())
        phases = np.outer([1, 12], phases_to_check(self.map))  # spread over the torus
        radii = np.sqrt(2 * actions.reshape(2, -1)[:, few]).repeat(2, axis=0)
        torus = np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(4, 1, phases.shape[1])
        shifts = np.abs(tunes.reshape(2, -1)[:, few] - self.tune[:, None]).max(axis=0)
        check_tunes(self.map, radii[..., None] * torus, shifts)
        return tunes

    def _diverges(self, actions: np.ndarray) -> np.ndarray:
        terms = basis_of(self._tunes, 2)
        first, last = (
            terms.evaluate(np.abs(self._tunes) * (terms.degrees == d), actions).sum(axis=0)
            for d in (1, terms.degree)
        )
        return (last > 0.3 * first + 1e-6) & (terms.degree > 1)

    def action_at(self, x: ArrayLike, px: ArrayLike, y: ArrayLike, py: ArrayLike) -> np.ndarray:
        """(Jx, Jy) [m] of the torus through each point, shape (2, ...).

        Warns where the invariants are conserved only to worse than 5 %, or the normal form's
        actions differ by as much. NaN where the invariants change by over 50 %.
        """
        w = self._turn.frame.normalised(x, px, y, py)
        return np.where(self._trusted(w, angles=False), self._action(self._k(w)), np.nan)

    def angle_at(self, x: ArrayLike, px: ArrayLike, y: ArrayLike, py: ArrayLike) -> np.ndarray:
        """The angles [rad] that are conjugate to the actions, in [0, 2 pi), shape (2, ...).

        Each turn adds 2 pi `tune_at`. They are the phases of the modes' main betatron lines, and
        mean nothing for a mode at rest. Warns, and gives NaN, as `action_at` does; it also warns
        where four turns put the angles out by 0.05 rad.
        """
        w = self._turn.frame.normalised(x, px, y, py)
        angles = wrapped(np.angle(self._tori.circles(w)))
        return np.where(self._trusted(w, angles=True), angles, np.nan)

    def point_at(self, action: Any, angle: Any) -> np.ndarray:
        """(x, px, y, py) at the actions (Jx, Jy) [m] and a pair of angles [rad], shape (4, ...).

        It undoes `action_at` and `angle_at`. Even angles give a beam that does not filament.
        NaN, with a warning, where K has no such torus.
        """
        if not all(np.iterable(pair) and len(list(pair)) == 2 for pair in (action, angle)):
            raise ValueError("Give one for each mode: point_at((jx, jy), (angle_x, angle_y)).")
        given = np.array(np.broadcast_arrays(*action, *angle), float)
        flat = given.reshape(4, -1)
        w, miss = self._tori.point(checked_actions(flat[:2]), flat[2:])
        found = miss < LARGEST_MISS
        if lost := np.sum(~found & ~np.isnan(flat).any(axis=0)):
            warn(
                f"K({self.order}) has no torus at {lost} of these actions and angles, so their "
                "points are NaN. Lower the actions, or try another order."
            )
        w[:, ~found] = np.nan
        w[:, ~self._trusted(w, angles=True)] = np.nan
        return self._turn.frame.physical(w).reshape(given.shape)

    @cached_property
    def _tori(self) -> Tori:
        return Tori(self._turn, self.invariant._series, self._actions)

    def _action(self, k: np.ndarray) -> np.ndarray:
        return np.maximum(evaluate(self._actions, k), 0)

    def _trusted(self, w: np.ndarray, angles: bool) -> np.ndarray:
        """Where the invariants mean something. Warns where they, or the angles, are doubtful."""
        flat = w.reshape(4, -1)
        radius, errors = np.sqrt(np.einsum("in,in->n", flat, flat)), np.zeros((2, flat.shape[1]))
        far = np.isfinite(radius)
        if len(radius) > MANY_POINTS:
            far &= radius > self._safe_radius(radius[far].max(initial=0), angles)
        errors[:, far] = self._errors(flat[:, far], angles)
        if not (errors <= DOUBTFUL_DRIFT).all():
            warn(
                f"K({self.order}) changes by more than {DOUBTFUL_DRIFT:.0%} along the orbits of "
                "some of these points, or its series disagree by as much, so their actions, angles "
                "and tunes are rough, or NaN. Raise the order, or track at these amplitudes."
            )
        return ((errors[0] <= MEANINGLESS_DRIFT) & np.isfinite(radius)).reshape(w.shape[1:])

    def _errors(self, w: np.ndarray, angles: bool) -> np.ndarray:
        """Relative errors (2, n): K's change in four turns, and that of the actions and angles."""
        errors, k = np.zeros((2, w.shape[1])), self._k(w)
        with np.errstate(all="ignore"):
            size, after = np.sum(w**2, axis=0) + 1e-300, w
            for _ in range(4):
                after = evaluate(self._turn.series, after)
                errors[0] = np.maximum(errors[0], np.abs(self._k(after) - k).sum(axis=0) / size)
            h, actions = self._tori.circles(w), self._action(k)
            errors[1] = self._tori.mismatch(h, actions) / size
            if angles:
                advance = np.exp(4 * 2j * np.pi * evaluate(self._tunes, actions))
                slip = np.linalg.norm(self._tori.circles(after) - advance * h, axis=0)
                errors[1] = np.maximum(errors[1], slip / np.sqrt(size))
        return errors

    def _safe_radius(self, largest: float, angles: bool) -> float:
        """Out to where the errors are far from doubtful in every direction that we try."""
        rays = np.random.default_rng(0).normal(size=(4, 1, 500))
        radii = largest * np.geomspace(1e-2, 1, 40)
        shells = radii[:, None] * rays / np.linalg.norm(rays, axis=0)
        errors = self._errors(shells.reshape(4, -1), angles).reshape(2, len(radii), -1)
        safe = np.logical_and.accumulate((errors < DOUBTFUL_DRIFT / 4).all(axis=(0, 2)))
        return float(radii[safe].max(initial=0))

    def tune_at(self, x: ArrayLike, px: ArrayLike, y: ArrayLike, py: ArrayLike) -> np.ndarray:
        """(Qx, Qy) of the orbit through each point, shape (2, ...)."""
        return self.tune_of(*self.action_at(x, px, y, py))

    def residual(self, amplitude: ArrayLike) -> np.ndarray:
        """The rms change of each invariant in one turn [m rad], shape (2, ...).

        It is taken over the linear torus with sqrt(2 J beta) = `amplitude` [m] in both modes.
        """
        phases = np.array(np.meshgrid(*[np.arange(23) * 2 * np.pi / 23] * 2)).reshape(2, -1)
        torus = (
            np.stack([np.cos(phases), np.sin(phases)], axis=1) / np.sqrt(self.beta)[:, None, None]
        )
        w = np.array(
            [np.asarray(amplitude, float)[..., None] * row for row in torus.reshape(4, -1)]
        )
        return np.sqrt(np.mean((self._k(self._turn.step(w)) - self._k(w)) ** 2, axis=-1))

    def _k(self, w: np.ndarray) -> np.ndarray:
        return evaluate(self.invariant._series, w)

    def plot(
        self, jx: float | None = None, jy: float | None = None, resonances: int = 5, ax: Any = None
    ) -> Any:
        """Draw the tune footprint over the resonance lines up to an order; return the Axes.

        It reaches the actions `jx` and `jy` [m]: by default, as far as K is conserved to 1 %.
        """
        from ..plot.footprint import plot_footprint

        resonances = _limits.RESONANCE_ORDER.count("resonances", resonances, 0)
        return plot_footprint(self, jx, jy, resonances, ax)

    def _rows(self) -> Rows:
        (xx, xy), (yx, yy) = self.detuning
        return [
            ("tunes", "{:.6f}, {:.6f}".format(*self.tune)),
            ("beta", "{:.6g} m, {:.6g} m".format(*self.beta)),
            ("alpha", "{:z.6g}, {:z.6g}".format(*self.alpha)),
            (
                "closed orbit",
                "x = {:z.4f} mm, y = {:z.4f} mm".format(*1e3 * self.closed_orbit[::2]),
            ),
            ("detuning", f"dQx/dJx = {xx:z.6g} /m, dQx/dJy = {xy:z.6g} /m"),
            ("", f"dQy/dJx = {yx:z.6g} /m, dQy/dJy = {yy:z.6g} /m"),
            ("separatrix", "none in four dimensions"),
            ("", TRACK),
        ]

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> NonlinearTwiss4D:
        """Open a file written by `to_json`."""
        return _storage.read(path, "NonlinearTwiss4D", cls._from_document)

    def _to_document(self, along_ring: bool = True) -> _storage.Document:
        return _storage.document(
            "NonlinearTwiss4D",
            FORMAT_VERSION,
            **self._common_fields(),
            detuning=self.detuning,
            tune_series=self._tunes,
            action_series=self._actions,
            invariant={"series": self.invariant._series},
        )

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> NonlinearTwiss4D:
        _storage.check_format(doc, "NonlinearTwiss4D", FORMAT_VERSION)
        one_turn = TaylorMap._from_document(doc["map"])
        return cls(
            invariant=Invariant(
                normalised_map(one_turn).frame, _storage.floats(doc["invariant"]["series"])
            ),
            gauge=doc["gauge"],
            map=one_turn,
            warnings=tuple(doc["warnings"]),
            _tunes=_storage.floats(doc["tune_series"]),
            _actions=_storage.floats(doc["action_series"]),
        )
