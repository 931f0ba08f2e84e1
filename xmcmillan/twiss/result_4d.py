"""What `nonlinear_twiss` returns for both planes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _storage
from ..algebra.polynomial import basis_of
from ..algebra.taylor import TaylorMap, normalised_map
from ..errors import warn
from .checks import check_tunes, phases_to_check, sample
from .invariant import Invariant
from .map_result import DOUBTFUL_DRIFT, MEANINGLESS_DRIFT, MapResult

FORMAT_VERSION = 1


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
        return -self._own(0, 1)

    def _own(self, i: int, j: int) -> np.ndarray:
        w = self._turn.frame.matrix
        return np.array([w[p + i, p : p + 2] @ w[p + j, p : p + 2] for p in (0, 2)])

    def tune_of(self, jx: ArrayLike, jy: ArrayLike) -> np.ndarray:
        """(Qx, Qy) at the actions Jx, Jy [m], shape (2, ...).

        Warns where the series diverges, or real particles do not follow the map.
        """
        actions = np.array(np.broadcast_arrays(jx, jy), float)
        if (actions < 0).any():
            raise ValueError("Actions cannot be negative.")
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

        Warns where the invariants are conserved only to worse than 5 %; NaN past 50 %.
        """
        w = self._turn.frame.normalised(x, px, y, py)
        k = self._k(w)
        drift, size = np.zeros(k.shape[1:]), np.sum(w**2, axis=0)
        with np.errstate(all="ignore"):
            for _ in range(4):
                w = self._turn.step(w)
                drift = np.maximum(drift, np.abs(self._k(w) - k).sum(axis=0))
        if (~(drift <= DOUBTFUL_DRIFT * size) & np.isfinite(size)).any():
            warn(
                f"K({self.order}) changes by more than {DOUBTFUL_DRIFT:.0%} along the orbits of "
                "some of these points, so their actions and tunes are rough, or NaN. Raise the "
                "order, or track at these amplitudes."
            )
        actions = np.maximum(basis_of(self._actions, 2).evaluate(self._actions, k), 0)
        return np.where(drift <= MEANINGLESS_DRIFT * size, actions, np.nan)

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
        return self.invariant._basis.evaluate(self.invariant._series, w)

    def plot(
        self, jx: float | None = None, jy: float | None = None, resonances: int = 5, ax: Any = None
    ) -> Any:
        """Draw the tune footprint over the resonance lines up to an order; return the Axes.

        It reaches the actions `jx` and `jy` [m]: by default, as far as K is conserved to 1 %.
        """
        from ..plot.footprint import plot_footprint

        return plot_footprint(self, jx, jy, resonances, ax)

    def __repr__(self) -> str:
        (xx, xy), (yx, yy) = self.detuning
        rows = [
            ("tunes", "{:.6f}, {:.6f}".format(*self.tune)),
            ("beta", "{:.6g} m, {:.6g} m".format(*self.beta)),
            (
                "closed orbit",
                "x = {:z.4f} mm, y = {:z.4f} mm".format(*1e3 * self.closed_orbit[::2]),
            ),
            ("detuning", f"dQx/dJx = {xx:z.6g} /m, dQx/dJy = {xy:z.6g} /m"),
            ("", f"dQy/dJx = {yx:z.6g} /m, dQy/dJy = {yy:z.6g} /m"),
        ]
        return self._summary(rows)

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> "NonlinearTwiss4D":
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
    def _from_document(cls, doc: _storage.Document) -> "NonlinearTwiss4D":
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
