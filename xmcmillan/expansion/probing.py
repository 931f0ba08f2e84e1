"""The Taylor map of any one element, found by tracking particles through it.

One mechanism serves every class. A survey on five scales tells whether the element is passive,
or a polynomial of low degree to rounding: then it costs no accuracy. Any other element is
interpolated at Chebyshev nodes, in the largest box where that converges.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import xtrack as xt
from numpy.polynomial import chebyshev

from .._xsuite.lines import blank_particles
from ..algebra.polynomial import Basis, basis
from ..errors import PhysicsError
from .preconditions import time_dependent

COORDINATES = ("x", "px", "y", "py")
EPS = np.finfo(float).eps
SCALES = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])  # half-widths of the survey's boxes [m, rad]
PATTERN = np.random.default_rng(0).uniform(-1, 1, (4, 80))  # the survey's points in each box
MOST_NODES = {1: 41, 2: 41, 3: 23, 4: 15}  # per axis, by the number of axes


@dataclass(frozen=True)
class LocalMap:
    """The change of (x, px, y, py) across an element, as a polynomial about `centre`."""

    centre: np.ndarray
    axes: tuple[int, ...]  # the coordinates that are its variables
    terms: Basis
    change: np.ndarray
    second_opinion: np.ndarray | None = None  # from other probes; None if exact to rounding

    def apply(self, series: np.ndarray, terms: Basis, second_opinion: bool = False) -> np.ndarray:
        offset = series[list(self.axes)]
        offset[:, 0] -= self.centre[list(self.axes)]
        use_second = second_opinion and self.second_opinion is not None
        change = self.second_opinion if use_second else self.change
        return series + change @ terms.substitution(offset, self.terms)


class Probes:
    """Sends particles of one kind and momentum through single elements."""

    def __init__(self, reference: dict[str, float]) -> None:
        self._reference = reference
        self._blanks: dict[int, xt.Particles] = {}  # copying is far cheaper than building

    def at(self, points: np.ndarray, **others: np.ndarray) -> xt.Particles:
        count = points.shape[1]
        if count not in self._blanks:
            self._blanks[count] = blank_particles(self._reference, count)
        particles = self._blanks[count].copy()
        for name, values in {**dict(zip(COORDINATES, points, strict=True)), **others}.items():
            getattr(particles, name)[:] = values
        return particles

    def send(
        self, track: Callable[[xt.Particles], None], points: np.ndarray, **others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of points (4, n), NaN for those lost, and the change of their delta."""
        count, particles = points.shape[1], self.at(points, **others)
        with np.errstate(all="ignore"):
            track(particles)
        original = np.argsort(particles.particle_id[:count])  # losses reorder the arrays
        image = np.array([getattr(particles, name)[original] for name in COORDINATES])
        kept = (particles.state[original] > 0) & np.isfinite(image).all(axis=0)
        delta = np.asarray(particles.delta)[original] - self._blanks[count].delta[0]
        return np.where(kept, image, np.nan) - points, delta


class ProbedElement:
    """An element that power series cannot cross."""

    def __init__(
        self,
        name: str,
        track: Callable[[xt.Particles], None],
        probes: Probes,
        compiled: bool,
        names: Sequence[str] = (),
    ) -> None:
        self._names = names  # of the elements inside, if this is a stretch of a line
        self.name, self._track, self._probes, self._compiled = name, track, probes, compiled
        self._surveys: dict[bytes, np.ndarray] = {}

    def _change(self, points: np.ndarray, **others: np.ndarray) -> np.ndarray:
        return self._probes.send(self._track, points, **others)[0]

    def _survey(self, centre: np.ndarray) -> np.ndarray:
        """The change at `PATTERN` in each box about the centre, shape (4, scale, point)."""
        if centre.tobytes() not in self._surveys:
            points = centre[:, None, None] + SCALES[:, None] * PATTERN[:, None]
            change = self._change(points.reshape(4, -1)).reshape(points.shape)
            self._surveys = {centre.tobytes(): change}
        return self._surveys[centre.tobytes()]

    def is_passive(self, centre: np.ndarray) -> bool:
        """Whether every probe that gets through comes out as it went in."""
        return not (np.abs(self._survey(centre)) > _rounding(centre, SCALES[:, None])).any()

    def check_clear(self, centre: np.ndarray) -> None:
        if np.isnan(self._survey(centre)[:, -1]).any():
            name = self.name
            if self._names:
                particles = self._probes.at(centre[:, None] + SCALES[-1] * PATTERN)
                self._track(particles)
                name = self._names[particles.at_element[np.argmin(particles.state)]]
            raise PhysicsError(
                f"Probe particles are lost on {name!r} within {SCALES[-1]:g} m of the orbit "
                f"(x = {centre[0]:.4g} m, y = {centre[2]:.4g} m). Open or remove that aperture, "
                "or correct the orbit; if it is no aperture, check its strengths for NaN."
            )

    def check_steady(self, centre: np.ndarray) -> None:
        """Refuse a kick that depends on the turn, on chance or on the other particles."""
        points = centre[:, None] + SCALES[-1] * PATTERN
        usual, noise = self._survey(centre)[:, -1], _rounding(centre, SCALES[-1])
        turns = np.geomspace(1, 1e7, points.shape[1]).astype(int) + np.arange(points.shape[1])
        if not self._compiled and (np.abs(self._change(points) - usual) > noise).any():
            raise PhysicsError(
                f"Element {self.name!r} is collective, random or time-dependent: the same "
                "particle gets different kicks. Remove it, or replace it with a frozen model."
            )
        if (np.abs(self._change(points, at_turn=turns) - usual) > noise).any():
            raise time_dependent(self.name)

    def doubt(self, centre: np.ndarray) -> str | None:
        """Why the transverse map alone may not describe this element."""
        points = centre[:, None] + SCALES[-1] * PATTERN
        usual, noise = self._survey(centre)[:, -1], 1e-9 * SCALES[-1]
        late, delta_change = self._probes.send(self._track, points, zeta=np.array(1e-2))
        if np.nanmax(np.abs(delta_change)) > 1e-13 and (np.abs(late - usual) > noise).any():
            return (
                f"Element {self.name!r} couples longitudinal motion into the transverse planes, "
                "so the longitudinal plane cannot be frozen inside it. Switch its RF off."
            )
        potential = np.array(SCALES[-1])
        if (np.abs(self._change(points, ax=potential, ay=potential) - usual) > noise).any():
            return (
                f"Element {self.name!r} reads the vector potential that the element before it "
                "leaves on a particle; probes enter with none. Use it with pkin_const off."
            )
        return None

    def expand(self, series: np.ndarray, terms: Basis) -> LocalMap:
        """The element's map, good enough to carry `series` (4, terms.size) across it."""
        centre = series[:, 0].copy()
        self.check_clear(centre)
        exact = _exact_polynomial(centre, self._survey(centre))
        if exact is not None:
            return exact
        self.check_steady(centre)
        axes = tuple(np.flatnonzero(series[:, 1:].any(axis=1)).tolist())
        # A box shaped like the beam resolves x and px equally well.
        spread = np.linalg.norm(series[:, terms.block(1)], axis=1)[list(axes)]
        shape = np.clip(spread / spread.max(), 1e-3, 1)
        local = basis(len(axes), terms.degree)
        nodes = min(6 * terms.degree + 1, MOST_NODES[len(axes)])

        def interpolate(width: float) -> _Interpolant:
            return _Interpolant(self._change, centre, axes, width * shape, nodes)

        best = _best_box(interpolate)
        if not best.misfit < 1e-6:
            raise PhysicsError(
                f"Element {self.name!r} is not smooth at the closed orbit, so it has no Taylor "
                "map there. Replace it with a smooth model, or remove it."
            )
        other = interpolate(0.85 * best.widths.max())
        return LocalMap(centre, axes, local, best.taylor(local), other.taylor(local))


def _rounding(centre: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """How far rounding can move a coordinate of this size, such as in a shifted aperture."""
    return 16 * EPS * (np.abs(centre).max() + np.maximum(size, 1e-2))


@cache
def _pattern_fit(degree: int) -> np.ndarray:
    return np.linalg.pinv(basis(4, degree).monomials(PATTERN))


def _exact_polynomial(centre: np.ndarray, survey: np.ndarray) -> LocalMap | None:
    """The polynomial of degree up to 3 that reproduces the survey to rounding, if there is one."""
    first = 1 + max(np.flatnonzero(np.isnan(survey).any(axis=(0, 2))), default=-1)
    width, change = SCALES[first], survey[:, first:]
    points = SCALES[first:, None] / width * PATTERN[:, None]
    noise = 64 * EPS * (np.abs(change).max() + np.abs(centre).max() + width)
    for degree in (1, 2, 3):
        terms = basis(4, degree)
        fit = change[:, 0] @ _pattern_fit(degree)
        if np.abs(terms.evaluate(fit, points) - change).max() <= noise:
            # What rounding alone produced would pass for coupling, so it is dropped.
            fit[np.abs(fit) < 16 * EPS * (np.abs(change[:, 0]).max(axis=1)[:, None] + width)] = 0
            fit[:, 0] = 0
            constant = (change[:, -1] - terms.evaluate(fit, points[:, -1])).mean(axis=1)
            fit[:, 0] = np.where(np.abs(constant) > noise * SCALES[-1] / width, constant, 0)
            return LocalMap(centre, (0, 1, 2, 3), terms, fit / width**terms.degrees)
    return None


class _Interpolant:
    """A tensor Chebyshev series of an element's change of coordinates, in a box."""

    def __init__(
        self,
        change_of: Callable[[np.ndarray], np.ndarray],
        centre: np.ndarray,
        axes: tuple[int, ...],
        widths: np.ndarray,
        nodes: int,
    ) -> None:
        self.widths, self._nodes = widths, nodes
        line = chebyshev.chebpts1(nodes)
        grid = np.array(np.meshgrid(*[line] * len(axes), indexing="ij")).reshape(len(axes), -1)
        # Points crowding the centre reveal a feature narrower than the grid.
        inner = PATTERN[: len(axes), :24] * np.geomspace(0.3, 1e-4, 24)
        points = np.repeat(centre[:, None], grid.shape[1] + inner.shape[1], axis=1)
        points[list(axes)] += widths[:, None] * np.hstack([grid, inner])
        change = change_of(points)
        size = np.abs(points).max(axis=1) + np.abs(change).max(axis=1) + 1e-3 * widths.min()

        values = change[:, : grid.shape[1]].reshape(4, *[nodes] * len(axes))
        to_series = np.linalg.inv(chebyshev.chebvander(line, nodes - 1))
        series = _along_each_axis(to_series, values)
        highest = np.indices(series.shape[1:]).max(axis=0)
        tail = np.abs(series[:, highest >= nodes - 2]).max(axis=1)
        fitted = np.tensordot(series, np.ones(inner.shape[1]), axes=0)
        for coordinate in inner:
            fitted = np.einsum(
                "an...p,pn->a...p", fitted, chebyshev.chebvander(coordinate, nodes - 1)
            )
        miss = np.abs(fitted - change[:, grid.shape[1] :]).max(axis=1)
        self.misfit = float(np.nan_to_num(np.max(np.maximum(tail, miss / 30) / size), nan=np.inf))
        # High derivatives would amplify the terms that hold nothing but noise.
        floor = np.maximum(3 * tail, EPS * size / 4).reshape(4, *[1] * len(axes))
        self._series = np.where(np.abs(series) > floor, series, 0)

    def taylor(self, terms: Basis) -> np.ndarray:
        to_powers = np.zeros((max(terms.degree + 1, self._nodes), self._nodes))
        for n in range(self._nodes):
            to_powers[: n + 1, n] = chebyshev.cheb2poly(np.eye(n + 1)[n])
        powers = _along_each_axis(to_powers[: terms.degree + 1], self._series)
        return powers[:, *terms.exponents.T] / np.prod(self.widths**terms.exponents, axis=1)


def _along_each_axis(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    for _ in range(tensor.ndim - 1):
        tensor = np.tensordot(tensor, matrix, axes=(1, 1))
    return tensor


def _best_box(interpolate: Callable[[float], _Interpolant]) -> _Interpolant:
    """The widest box that converges to rounding, or else to the element's own noise."""
    tried, width = [], SCALES[0]
    while width > 1e-8:
        tried.append(interpolate(width))
        misfits = [box.misfit for box in tried]
        if misfits[-1] < 4 * EPS or min(misfits) < min(1e-10, misfits[-1] / 3):  # noise is rising
            break
        width /= 1.5 if tried[-1].misfit < 1e-6 else 3
    floor = max(min(box.misfit for box in tried), EPS)
    return next(box for box in tried if box.misfit <= 4 * floor)
