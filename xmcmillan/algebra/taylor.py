"""The Taylor map of one or both transverse planes about a fixed point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _storage
from ..errors import PhysicsError, check_order, listing
from .linear import frame_of, symplectic_form
from .polynomial import Basis, basis, basis_of
from .series import expand_function

MAX_ORDER, MAX_ORDER_4D = 24, 9
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates w about a closed orbit: z = origin + matrix @ w.

    Polynomials are kept in normalised coordinates. In (x, px) their terms cancel, and a large
    alpha would cost about log10(alpha) digits with every degree.
    """

    origin: np.ndarray
    matrix: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", np.ascontiguousarray(self.matrix))  # as when loaded

    def normalised(self, *coordinates: ArrayLike) -> np.ndarray:
        """Shape (num_vars, ...), from one array or number per coordinate."""
        if len(coordinates) != len(self.origin):
            raise TypeError(f"Expected {len(self.origin)} coordinates, got {len(coordinates)}.")
        offsets = [np.asarray(c, float) - o for c, o in zip(coordinates, self.origin, strict=True)]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.tensordot(self.inverse, np.array(np.broadcast_arrays(*offsets)), axes=1)

    def physical(self, w: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return (np.tensordot(self.matrix, w, axes=1).T + self.origin).T

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)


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
        "series" (exact to rounding), "series+probes", "probes", "fit" or "function".
    probed
        Names of the elements that had to be probed with particles and were found to act.
    error
        Estimated error that probing leaves in each order, shape (order + 1,), relative to the
        linear terms at the amplitude where the nonlinear ones match them. Zero without probing.
    """

    _frame: Frame
    _series: np.ndarray  # in the frame's coordinates, no constant term
    error: np.ndarray
    at: str | None = None
    plane: str = "x"
    delta0: float = 0.0
    method: str = "function"
    probed: tuple[str, ...] = ()
    _integer_tunes: tuple[int, ...] = (0, 0)
    # For an eigenmode of a coupled ring: the symplectic area per du dv, a polynomial.
    _density: np.ndarray | None = None
    _doubts: tuple[str, ...] = field(default=())  # the warnings that its expansion gave

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Sequence[Any]],
        order: int,
        closed_orbit: ArrayLike = (0.0, 0.0),
    ) -> "TaylorMap":
        """Expand ``function(x, px) -> (x, px)`` about its fixed point nearest `closed_orbit`.

        The function is called on power series, so the coefficients are exact. It may use
        arithmetic and NumPy's elementary functions, as in ``lambda q, p: (p, -q + np.sin(p))``.
        """
        check_order(order, 1, MAX_ORDER)
        origin, matrix = _fixed_point(function, np.array(closed_orbit, float))
        frame, terms = Frame(origin, frame_of(matrix)), basis(2, order)
        image = expand_function(function, seed(origin, frame.matrix, terms), terms)
        image[:, 0] = 0
        return cls(_frame=frame, _series=frame.inverse @ image, error=np.zeros(order + 1))

    @cached_property
    def _basis(self) -> Basis:
        return basis_of(self._series, len(self._series))

    @property
    def order(self) -> int:
        """The highest degree kept."""
        return self._basis.degree

    @property
    def closed_orbit(self) -> np.ndarray:
        """The fixed point (x [m], px) that the map is expanded about."""
        return self._frame.origin.copy()

    @property
    def matrix(self) -> np.ndarray:
        """The linear part."""
        return self._frame.matrix @ self._series[:, self._basis.block(1)] @ self._frame.inverse

    @property
    def coefficients(self) -> np.ndarray:
        """``[k, i, j]`` multiplies (x - x_co)^i (px - px_co)^j in output k (0: x, 1: px)."""
        physical = self._basis.conjugate(self._series, self._frame.inverse)
        physical[:, 0] = self._frame.origin
        return self._basis.dense(physical)

    @property
    def symplectic_error(self) -> float:
        """The largest term of J^T S J - S, at the amplitude where the map turns nonlinear.

        J is the Jacobian. Only the degrees that the order determines count, so an exact
        expansion of a symplectic map gives rounding, about 1e-14.
        """
        terms = basis(self._basis.num_vars, self.order - 1)
        scale = self._basis.radius(self._series, 1) ** terms.degrees
        jacobian = terms.resize(self._basis.jacobian(self._series)) * scale
        form = symplectic_form(terms.num_vars)
        turned = np.tensordot(form, jacobian, axes=1)
        defect = sum(
            np.array([other @ terms.multiplier(p) for p in row])
            for row, other in zip(jacobian, turned, strict=True)
        )
        expected = terms.resize(form[..., None])
        if self._density is not None:  # a mode's surface is curved, and keeps its own area
            density = terms.resize(self._density)
            moved = terms.compose(density, terms.resize(self._series)) * scale
            defect, expected = defect @ terms.multiplier(moved), form[..., None] * density * scale
        return float(np.abs(defect - expected).max())

    def __call__(self, *coordinates: ArrayLike) -> tuple[np.ndarray, ...]:
        """``m(x, px)`` gives (x, px) one turn later. Vectorised, in physical coordinates."""
        return tuple(self._frame.physical(self._step(self._frame.normalised(*coordinates))))

    def _step(self, w: np.ndarray) -> np.ndarray:
        return self._basis.evaluate(self._series, w)

    def compose(self, first: "TaylorMap") -> "TaylorMap":
        """Apply `first` and then this map, to the lower of their orders. Also ``m @ first``."""
        if first.plane != self.plane or not np.allclose(
            first.closed_orbit, self.closed_orbit, rtol=1e-9, atol=1e-11
        ):
            raise PhysicsError(
                f"Cannot compose maps about different closed orbits ({self.plane}: "
                f"{self.closed_orbit}, {first.plane}: {first.closed_orbit}). "
                "Take both in the same plane, at the same place and momentum."
            )
        terms = basis(self._basis.num_vars, min(self.order, first.order))
        inner = terms.resize(first._series_in(self._frame))
        return replace(
            self,
            _series=terms.compose(terms.resize(self._series), inner),
            error=self.error[: terms.degree + 1] + first.error[: terms.degree + 1],
            method=first.method if first.probed else self.method,
            probed=tuple(dict.fromkeys(first.probed + self.probed)),
            _integer_tunes=(0, 0),
            _doubts=tuple(dict.fromkeys(first._doubts + self._doubts)),
        )

    __matmul__ = compose

    def inverse(self) -> "TaylorMap":
        """The map that undoes this one, to the same order."""
        if np.linalg.matrix_rank(self._series[:, self._basis.block(1)]) < len(self._series):
            raise PhysicsError("The map has no inverse: its linear part is singular.")
        return replace(self, _series=self._basis.inverse(self._series), _integer_tunes=(0, 0))

    def _series_in(self, frame: Frame) -> np.ndarray:
        return self._basis.conjugate(self._series, self._frame.inverse @ frame.matrix)

    def __repr__(self) -> str:
        return f"<TaylorMap of order {self.order}, {self._place}, {self._origin}>"

    @property
    def _place(self) -> str:
        if self.method == "function":
            return "about " + "({:.6g}, {:.6g})".format(*self.closed_orbit)
        at = self.at or ("the extractor" if self.method == "fit" else "the start of the line")
        return f"plane {self.plane} at {at}, delta0 = {self.delta0:g}"

    @property
    def _origin(self) -> str:
        if self.probed:
            return f"probed {listing(self.probed, 3)} (error up to {self.error.max():.0e})"
        return "from a function" if self.method == "function" else "exact power series"

    def to_json(self, path: _storage.PathLike) -> None:
        """Save the map; `from_json` restores it exactly."""
        _storage.write(path, self._to_document())

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> "TaylorMap":
        """Open a file written by `to_json`."""
        return _storage.read(path, "TaylorMap", cls._from_document)

    def _to_document(self) -> _storage.Document:
        return _storage.document(
            "TaylorMap",
            FORMAT_VERSION,
            at=self.at,
            plane=self.plane,
            delta0=self.delta0,
            method=self.method,
            probed=self.probed,
            error=self.error,
            warnings=self._doubts,
            integer_tunes=self._integer_tunes,
            density=self._density,
            closed_orbit=self._frame.origin,
            frame=self._frame.matrix,
            series=self._series,
        )

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> "TaylorMap":
        _storage.check_format(doc, "TaylorMap", FORMAT_VERSION)
        series = _storage.floats(doc["series"])
        limit = {2: MAX_ORDER, 4: MAX_ORDER_4D}.get(len(series), 0)
        origin, frame = _storage.floats(doc["closed_orbit"]), _storage.floats(doc["frame"])
        if not (
            series.ndim == 2
            and series.shape[1] <= comb(limit + len(series), limit)
            and (origin.shape, frame.shape) == ((len(series),), (len(series),) * 2)
            and basis_of(series, len(series)).degree == len(doc["error"]) - 1
            and np.isfinite(series.sum() + origin.sum() + frame.sum())
        ):
            raise ValueError("it is damaged: its arrays do not fit together")
        return cls(
            _frame=Frame(origin, frame),
            _series=series,
            error=_storage.floats(doc["error"]),
            at=doc["at"],
            plane=doc["plane"],
            delta0=doc["delta0"],
            method=doc["method"],
            probed=tuple(doc["probed"]),
            _integer_tunes=tuple(doc["integer_tunes"]),
            _density=doc["density"] and _storage.floats(doc["density"]),
            _doubts=tuple(doc["warnings"]),
        )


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
    point, terms = guess, basis(2, 1)
    for _ in range(50):
        image = expand_function(function, seed(point, np.eye(2), terms), terms)
        miss, matrix = image[:, 0] - point, image[:, 1:]
        if np.abs(miss).max() <= 1e-14 * np.abs(point).max():
            return point, matrix
        point = point - np.linalg.lstsq(matrix - np.eye(2), miss)[0]
    raise PhysicsError(
        f"The function has no fixed point (closed orbit) near {guess}. Pass one as closed_orbit."
    )
