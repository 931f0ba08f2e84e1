"""A map in normalised coordinates: what the analysis needs of a `TaylorMap`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .polynomial import Basis, basis, basis_of

CORE = 0.3  # of a fit's reach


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

    @property
    def one_radian(self) -> float:
        """The amplitude [sqrt(m)] at which angles reach 1 rad. No ring's map holds beyond."""
        return float(1 / np.linalg.norm(self.matrix[1::2], axis=1).min())

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)


@dataclass(frozen=True, eq=False)
class NormalisedMap:
    frame: Frame
    series: np.ndarray  # in the frame's coordinates, no constant term
    # For an eigenmode of a coupled ring: the symplectic area per du dv, a polynomial.
    density: np.ndarray | None = None
    integer_tunes: tuple[int, ...] = (0, 0)
    # For a fit: the amplitude [sqrt(m)] that it covers, and another fit to tell its error by.
    reach: float = np.inf
    second_fit: np.ndarray | None = None
    core: "NormalisedMap | None" = None  # a fit of its own, where this one is too coarse

    @cached_property
    def terms(self) -> Basis:
        return basis_of(self.series, len(self.series))

    @property
    def rotation(self) -> np.ndarray:
        """The linear part."""
        return self.series[:, self.terms.block(1)]

    @cached_property
    def radius(self) -> float:
        """The amplitude [sqrt(m)] at which the nonlinear terms match the linear ones."""
        return self.terms.radius(self.series, 1)

    @property
    def second_opinion(self) -> np.ndarray:
        """Another fit; or the series without its last two degrees, to tell how it converges."""
        degree = self.terms.degree
        shorter = basis(len(self.series), max(degree - 2, min(degree, 2))).resize(self.series)
        return shorter if self.second_fit is None else self.second_fit

    def step(self, w: np.ndarray) -> np.ndarray:
        """One turn of points (num_vars, ...)."""
        after = self.terms.evaluate(self.series, w)
        if self.core is not None:
            inside = np.hypot(*w) < CORE * self.reach
            after[:, inside] = self.core.step(w[:, inside])
        return after

    def in_frame(self, frame: Frame) -> "NormalisedMap":
        series = self.terms.conjugate(self.series, self.frame.inverse @ frame.matrix)
        return replace(self, frame=frame, series=series)
