"""A snapshot of a line's elements, crossed one by one: the reference for every shortcut."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from .._progress import progress
from .._xsuite.beam import COORDINATES, Slots
from .._xsuite.bodies import Body
from .._xsuite.direct import SeriesParticle, through
from .._xsuite.push import Route
from .._xsuite.tpsa import LOCK, ffi, lib
from ..algebra import series as tpsa
from ..algebra.links import AXES, Links
from ..algebra.polynomial import Basis, basis
from .kinds import Kind, expand
from .probes import Stage


@dataclass(frozen=True, eq=False)
class ElementWise:
    names: Sequence[str]
    roles: Sequence[str]
    bodies: Sequence[Body | None]  # of the elements that have a series kernel
    foreign: Mapping[int, Route]  # the others, but for the idle ones
    scattering: Mapping[int, Route]  # those of them that scatter in `line.track`, as they do there
    stages: Sequence[Stage]  # at each entrance
    active: frozenset[int]  # the foreign elements that act near the orbit

    def turn(self, start: int, points: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """Particles (4, n) one turn later, and the elements that stop or scatter some of them."""
        hit = []
        for i, route in self._stretches(start):
            points, stops = self._cross(i, route, points)
            hit += [self.names[i]] * stops
        return points, tuple(hit)

    def trajectory(self, point: np.ndarray) -> np.ndarray:
        """Of one particle from the line's start: (size + 1, 4), at each entrance and the end."""
        path = [point[:, None]]
        for i, role in enumerate(self.roles):
            idle = role == "idle"
            path.append(path[-1] if idle else self._cross(i, self._route(i), path[-1])[0])
        return np.array(path)[..., 0]

    def _cross(self, i: int, route: Route, points: np.ndarray) -> tuple[np.ndarray, bool]:
        """Also whether it stops any. Those go on as they came if it is passive, else as NaN."""
        gone, count = np.isnan(points[0]), points.shape[1]
        # Twins with other random numbers tell a scattering jaw from a field.
        twins = np.tile(np.where(gone, 0, points), 2 if self.roles[i] == "probed" else 1)
        both = self.stages[i].send(route, twins)[:4]
        after = both[:, :count]
        stopped = (
            ~(np.abs(after - both[:, -count:]) < 1e-14).all(axis=0) & ~gone & (i in self.foreign)
        )
        after[:, stopped] = np.nan if i in self.active else points[:, stopped]
        if i in self.scattering:
            scattered = self.stages[i].send(self.scattering[i], twins[:, :count])[:4]
            stopped |= ~(np.abs(scattered - after) < 1e-14).all(axis=0) & ~gone
        return np.where(gone, np.nan, after), bool(stopped.any())

    def slips(self, orbit: np.ndarray) -> dict[int, float]:
        """How far the magnets' path lengths move zeta [m] up to each stretch, from this start."""
        slips, slip, point = {}, 0.0, orbit[:, None]
        for i, route in self._stretches(0):
            after = self.stages[i].send(route, point)
            slips[i], point = slip, after[:4]
            slip += 0 if i in self.foreign else after[4, 0] - self.stages[i].zeta
        return slips

    def _stretches(self, start: int) -> Iterator[tuple[int, Route]]:
        """Runs of stock magnets, and every other element alone, by their first element."""
        order = (*range(start, len(self.roles)), *range(start))
        acting = [i for i in order if self.roles[i] != "idle"]
        for role, run in groupby(acting, self.roles.__getitem__):
            if role == "series":
                places = list(run)
                yield places[0], through([self.bodies[i] for i in places])
            else:
                yield from ((i, self._route(i)) for i in run)

    def _route(self, i: int) -> Route:
        if (body := self.bodies[i]) is None:
            return self.foreign[i]
        if self.roles[i] == "lens":
            return Route(
                partial(_through_lens, Kind(body, self.stages[i].reference)), in_python=True
            )
        return through([body])

    def transport(
        self, series: np.ndarray, terms: Basis, start: int, keep: int, probed: Mapping[int, Links]
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Lattice.transport`, exact to rounding but for the maps of the `probed` elements."""
        size, kept = len(self.roles), terms.count(keep)
        along = np.zeros((size + 1, 4, kept))
        record = ffi.from_buffer("double[]", along)
        route = progress((*range(start, size + 1), *range(start)), "Tracking power series")
        with LOCK:
            for reference, run in groupby(route, lambda i: self.stages[i].reference):
                particle = SeriesParticle(reference, tpsa.descriptor(terms))
                tpsa.write(particle, series, terms)
                for i in run:
                    for k, coordinate in enumerate(particle.coordinates, start=4 * i):
                        lib.mad_tpsa_getv(coordinate.ptr, 0, kept, record + k * kept)
                    if i in probed:
                        series = probed[i].apply(tpsa.read(particle, terms), terms)
                        tpsa.write(particle, series, terms)
                    elif i < size and (body := self.bodies[i]) is not None:
                        particle.cross(body)
                        if particle.state[0] <= 0:
                            tpsa.write(particle, np.full_like(series, np.nan), terms)
                series = tpsa.read(particle, terms)
        return series, along[:, :, tpsa.positions(terms)[:kept]]


def _through_lens(lens: Kind, slots: Slots) -> None:
    """By its series kernel, which is built already: one for particles would be compiled first."""
    coordinates = [slots.row(name) for name in COORDINATES]
    points = np.transpose(coordinates)
    change = expand([lens] * len(points), points, AXES, basis(4, 1))[..., 0]
    for coordinate, part in zip(coordinates, change.T, strict=True):
        coordinate += part
