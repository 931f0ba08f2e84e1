"""The Taylor map of one or both transverse planes about a fixed point."""

from __future__ import annotations  # so that help() shows short type names

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits, _storage
from ..errors import PhysicsError, listing
from .linear import frame_of, symplectic_form
from .normalised import Frame, NormalisedMap
from .orbits import periodic_orbit
from .polynomial import Basis, basis, basis_of
from .series import expand_function

FORMAT_VERSION = 2


@dataclass(frozen=True)
class RealTurn:
    """Real particles through the line that a map was taken from, as it was then."""

    # From (x, px, y, py) of shape (4, n) to their images, and the apertures that some hit.
    once_round: Callable[[np.ndarray], tuple[np.ndarray, tuple[str, ...]]]
    start: Callable[[np.ndarray], np.ndarray]  # those four, from the map's coordinates
    rows: slice  # of the map's coordinates among them
    has_probed: bool  # elements that were probed, or taken as passive
    has_curved: bool = False  # probed ones that are no polynomials, whose series ends somewhere

    def track(self, points: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        after, hit = self.once_round(self.start(points))
        return after[self.rows], hit

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # kernels do not pickle, so a copy goes without


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TaylorMap:
    """A map of one plane, as a polynomial about its closed orbit.

    With ``plane="xy"`` it has the four coordinates (x, px, y, py) wherever two are named below.

    Get one from `one_turn_map`, `TaylorMap.from_function` or `TaylorMap.from_json`.

    Attributes
    ----------
    at, plane, delta0
        Where it was taken, as given to `one_turn_map`.
    method
        "series", "series+probes", "probes", "fit" or "function".
    probed
        Names of the elements that had to be probed with particles and were found to act.
    switched_off
        Names of the exciters and AC dipoles, which the map leaves out as it does the RF.
    error
        Estimated error that probing and shortened local maps leave in each order, shape
        (order + 1,), relative to the linear terms at the amplitude where the nonlinear ones match
        them. Zero for a map that is exact to rounding.
    warnings
        What was doubtful when a line was expanded.
    """

    _normalised: NormalisedMap
    error: np.ndarray
    at: str | None = None
    plane: str = "x"
    delta0: float = 0.0
    method: str = "function"
    probed: tuple[str, ...] = ()
    switched_off: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _real_turn: RealTurn | None = None
    _other_action: float = 0.0  # [m] over whose phase a fit has averaged

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Sequence[Any]],
        order: int,
        closed_orbit: ArrayLike = (0.0, 0.0),
    ) -> TaylorMap:
        """Expand ``function(x, px) -> (x, px)`` about its fixed point nearest `closed_orbit`.

        The function is called on power series, so the coefficients are exact. It may use
        arithmetic and NumPy's elementary functions, as in ``lambda q, p: (p, -q + np.sin(p))``.
        """
        order = _limits.MAP_ORDER.order(order, 1)
        origin, matrix = _fixed_point(function, np.array(closed_orbit, float))
        frame, terms = Frame(origin, frame_of(matrix)), basis(2, order)
        image = expand_function(function, seed(origin, frame.matrix, terms), terms)
        image[:, 0] = 0
        return cls(
            _normalised=NormalisedMap(frame, frame.inverse @ image), error=np.zeros(order + 1)
        )

    @property
    def order(self) -> int:
        """The highest degree kept."""
        return self._normalised.terms.degree

    @property
    def closed_orbit(self) -> np.ndarray:
        """The fixed point (x [m], px) that the map is expanded about."""
        return self._normalised.frame.origin.copy()

    @property
    def matrix(self) -> np.ndarray:
        """The linear part."""
        turn = self._normalised
        return turn.frame.matrix @ turn.rotation @ turn.frame.inverse

    @property
    def coefficients(self) -> np.ndarray:
        """``[k, i, j]`` multiplies (x - x_co)^i (px - px_co)^j in output k (0: x, 1: px)."""
        turn = self._normalised
        physical = turn.terms.conjugate(turn.series, turn.frame.inverse)
        physical[:, 0] = turn.frame.origin
        return turn.terms.dense(physical)

    @property
    def symplectic_error(self) -> float:
        """The largest term of J^T S J - S, at the amplitude where the map turns nonlinear.

        J is the Jacobian. Only the degrees that the order determines count, so an exact
        expansion of a symplectic map gives rounding, about 1e-14.
        """
        turn = self._normalised
        terms = basis(turn.terms.num_vars, self.order - 1)
        # Further out, rounding would pass for a defect.
        reach = np.inf if self.method == "function" else turn.frame.one_radian
        scale = min(turn.radius, reach) ** terms.degrees
        jacobian = terms.resize(turn.terms.jacobian(turn.series)) * scale
        form = symplectic_form(terms.num_vars)
        turned = np.tensordot(form, jacobian, axes=1)
        defect = sum(
            np.array([other @ terms.multiplier(p) for p in row])
            for row, other in zip(jacobian, turned, strict=True)
        )
        expected = terms.resize(form[..., None])
        if turn.density is not None:  # a mode's surface is curved, and keeps its own area
            density = terms.resize(turn.density)
            moved = terms.compose(density, terms.resize(turn.series)) * scale
            defect, expected = defect @ terms.multiplier(moved), form[..., None] * density * scale
        return float(np.abs(defect - expected).max())

    def __call__(self, *coordinates: ArrayLike) -> tuple[np.ndarray, ...]:
        """``m(x, px)`` gives (x, px) one turn later. Vectorised, in physical coordinates."""
        turn = self._normalised
        return tuple(turn.frame.physical(turn.step(turn.frame.normalised(*coordinates))))

    def compose(self, first: TaylorMap) -> TaylorMap:
        """Apply `first` and then this map, to the lower of their orders. Also ``m @ first``."""
        if first.plane != self.plane or not np.allclose(
            first.closed_orbit, self.closed_orbit, rtol=1e-9, atol=1e-11
        ):
            raise PhysicsError(
                f"Cannot compose maps about different closed orbits ({self.plane}: "
                f"{self.closed_orbit}, {first.plane}: {first.closed_orbit}). "
                "Take both in the same plane, at the same place and momentum."
            )
        turn = self._normalised
        terms = basis(turn.terms.num_vars, min(self.order, first.order))
        inner = terms.resize(first._normalised.in_frame(turn.frame).series)
        series = terms.compose(terms.resize(turn.series), inner)
        return replace(
            self,
            _normalised=NormalisedMap(turn.frame, series, turn.density),
            error=self.error[: terms.degree + 1] + first.error[: terms.degree + 1],
            method=first.method if first.probed else self.method,
            probed=tuple(dict.fromkeys(first.probed + self.probed)),
            switched_off=tuple(dict.fromkeys(first.switched_off + self.switched_off)),
            _real_turn=None,
            warnings=tuple(dict.fromkeys(first.warnings + self.warnings)),
        )

    __matmul__ = compose

    def inverse(self) -> TaylorMap:
        """The map that undoes this one, to the same order."""
        turn = self._normalised
        if np.linalg.matrix_rank(turn.rotation) < len(turn.series):
            raise PhysicsError("The map has no inverse: its linear part is singular.")
        series = turn.terms.inverse(turn.series)
        inverted = NormalisedMap(turn.frame, series, turn.density)
        return replace(self, _normalised=inverted, _real_turn=None)

    def __repr__(self) -> str:
        rows = [f"TaylorMap of order {self.order}, {place_text(self)}", f"  {method_text(self)}"]
        if self.switched_off:
            rows[-1] += f", {listing(self.switched_off, 3)} switched off"
        if self.method != "function":
            orbit = ", ".join(f"{z:z.4f}" for z in 1e3 * self.closed_orbit)
            rows.append(f"  closed orbit  ({orbit}) mm, mrad")
        for i, row in enumerate(self.matrix):
            rows.append(f"  {'' if i else 'matrix':12}" + "".join(f"{m:z12.6f}" for m in row))
        return "\n".join(rows + [f"  warning: {text}" for text in self.warnings])

    def to_json(self, path: _storage.PathLike) -> None:
        """Save the map; `from_json` restores it exactly."""
        _storage.write(path, self._to_document())

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> TaylorMap:
        """Open a file written by `to_json`."""
        return _storage.read(path, "TaylorMap", cls._from_document)

    def _to_document(self) -> _storage.Document:
        turn = self._normalised
        return _storage.document(
            "TaylorMap",
            FORMAT_VERSION,
            at=self.at,
            plane=self.plane,
            delta0=self.delta0,
            method=self.method,
            probed=self.probed,
            switched_off=self.switched_off,
            error=self.error,
            warnings=self.warnings,
            integer_tunes=turn.integer_tunes,
            density=turn.density,
            closed_orbit=turn.frame.origin,
            frame=turn.frame.matrix,
            series=turn.series,
        )

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> TaylorMap:
        _storage.check_format(doc, "TaylorMap", FORMAT_VERSION)
        series = _storage.floats(doc["series"])
        limit = {2: _limits.MAP_ORDER.most, 4: _limits.MAP_ORDER_4D.most}.get(len(series), 0)
        origin, frame = _storage.floats(doc["closed_orbit"]), _storage.floats(doc["frame"])
        if not (
            series.ndim == 2
            and series.shape[1] <= comb(limit + len(series), limit)
            and (origin.shape, frame.shape) == ((len(series),), (len(series),) * 2)
            and basis_of(series, len(series)).degree == len(doc["error"]) - 1
            and np.isfinite(series.sum() + origin.sum() + frame.sum())
        ):
            raise ValueError("it is damaged: its arrays do not fit together")
        density, integers = doc["density"] and _storage.floats(doc["density"]), doc["integer_tunes"]
        return cls(
            _normalised=NormalisedMap(Frame(origin, frame), series, density, tuple(integers)),
            error=_storage.floats(doc["error"]),
            at=doc["at"],
            plane=doc["plane"],
            delta0=doc["delta0"],
            method=doc["method"],
            probed=tuple(doc["probed"]),
            switched_off=tuple(doc["switched_off"] if doc["version"] > 1 else ()),
            warnings=tuple(doc["warnings"]),
        )


def normalised_map(one_turn: TaylorMap) -> NormalisedMap:
    return one_turn._normalised


def real_turn(one_turn: TaylorMap) -> RealTurn | None:
    return one_turn._real_turn


def with_normalised(one_turn: TaylorMap, turn: NormalisedMap) -> TaylorMap:
    """The same map, written in another frame."""
    return replace(one_turn, _normalised=turn)


def place_text(one_turn: TaylorMap) -> str:
    if one_turn.method == "function":
        return "about " + "({:.6g}, {:.6g})".format(*one_turn.closed_orbit)
    at = one_turn.at or ("the extractor" if one_turn.method == "fit" else "the start of the line")
    action, name = one_turn._other_action, "jy" if one_turn.plane == "x" else "jx"
    other = f", {name} = {action:.4g} m" if action else ""
    return f"plane {one_turn.plane} at {at}, delta0 = {one_turn.delta0:zg}{other}"


def method_text(one_turn: TaylorMap) -> str:
    if one_turn.probed:
        return f"probed {listing(one_turn.probed, 3)} (error up to {one_turn.error.max():.0e})"
    if one_turn.error.any():
        return f"power series (error up to {one_turn.error.max():.0e})"
    return "from a function" if one_turn.method == "function" else "exact power series"


def seed(origin: np.ndarray, directions: np.ndarray, terms: Basis) -> np.ndarray:
    """The series origin + directions @ w, from which an expansion starts."""
    series = terms.linear(directions)
    series[:, 0] = origin
    return series


def _fixed_point(
    function: Callable[..., Sequence[Any]], guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fixed point by Newton's method, and the Jacobian there."""
    if guess.shape != (2,):
        raise ValueError("closed_orbit must be a pair (x, px).")
    terms = basis(2, 1)

    def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image = expand_function(function, seed(points[0], np.eye(2), terms), terms)[None]
        return image[..., 0], image[..., 1:]

    scale = np.abs(np.r_[guess, linearise(guess[None])[0][0]]).max()
    found = periodic_orbit(linearise, guess[None], 1e-14 * scale, noise=1e-13 * scale)
    if found is None:
        raise PhysicsError(
            f"The function has no fixed point (closed orbit) near {guess}. "
            "Pass one as closed_orbit."
        )
    return found.points[0], linearise(found.points)[1][0]
