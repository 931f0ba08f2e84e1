"""A snapshot of a line's elements, crossed one by one: the reference for every shortcut."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from .._progress import progress
from .._xsuite.bodies import Body
from .._xsuite.direct import Bunch, SeriesParticle, Track
from .._xsuite.tpsa import LOCK, ffi, lib
from ..algebra import series as tpsa
from ..algebra.links import AXES, Links
from ..algebra.polynomial import Basis, basis
from .kinds import Kind, expand
from .probes import COORDINATES, Probes, Stage


@dataclass(frozen=True, eq=False)
class RealLine:
    names: Sequence[str]
    roles: Sequence[str]
    bodies: Sequence[Body | None]  # of the elements that have a series kernel
    foreign: Mapping[int, Track]  # the others, but for the idle ones
    stages: Sequence[Stage]  # at each entrance
    active: frozenset[int]  # the foreign elements that act near the orbit

    def turn(self, start: int, points: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """Particles (4, n) one turn later, and the elements that stop or scatter some of them."""
        probes, hit = Probes(), []
        for i, track in self._stretches(start):
            points, stops = self._cross(probes, i, track, points)
            hit += [self.names[i]] * stops
        return points, tuple(hit)

    def trajectory(self, point: np.ndarray) -> np.ndarray:
        """Of one particle from the line's start: (size + 1, 4), at each entrance and the end."""
        probes, path = Probes(), [point[:, None]]
        for i, role in enumerate(self.roles):
            idle = role == "idle"
            path.append(path[-1] if idle else self._cross(probes, i, self._track(i), path[-1])[0])
        return np.array(path)[..., 0]

    def _cross(
        self, probes: Probes, i: int, track: Track, points: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Also whether it stops any. Those go on as they came if it is passive, else as NaN."""
        gone, count = np.isnan(points[0]), points.shape[1]
        # Twins with other random numbers tell a scattering jaw from a field.
        twins = np.tile(np.where(gone, 0, points), 2 if self.roles[i] == "probed" else 1)
        both = probes.send(track, self.stages[i], twins)[:4]
        after = both[:, :count]
        stopped = (
            ~(np.abs(after - both[:, -count:]) < 1e-14).all(axis=0) & ~gone & (i in self.foreign)
        )
        after[:, stopped] = np.nan if i in self.active else points[:, stopped]
        return np.where(gone, np.nan, after), bool(stopped.any())

    def slips(self, orbit: np.ndarray) -> dict[int, float]:
        """How far the magnets' path lengths move zeta [m] up to each stretch, from this start."""
        probes, slips, slip, point = Probes(), {}, 0.0, orbit[:, None]
        for i, track in self._stretches(0):
            after = probes.send(track, self.stages[i], point)
            slips[i], point = slip, after[:4]
            slip += 0 if i in self.foreign else after[4, 0] - self.stages[i].zeta
        return slips

    def _stretches(self, start: int) -> Iterator[tuple[int, Track]]:
        """Runs of stock magnets, and every other element alone, by their first element."""
        route = (*range(start, len(self.roles)), *range(start))
        acting = [i for i in route if self.roles[i] != "idle"]
        for role, run in groupby(acting, self.roles.__getitem__):
            if role == "series":
                places = list(run)
                yield places[0], partial(through, [self.bodies[i] for i in places])
            else:
                yield from ((i, self._track(i)) for i in run)

    def _track(self, i: int) -> Track:
        if (body := self.bodies[i]) is None:
            return self.foreign[i]
        if self.roles[i] == "lens":
            return partial(_through_lens, Kind(body, self.stages[i].reference))
        return partial(through, [body])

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


def through(bodies: Sequence[Any], bunch: Bunch) -> None:
    for body in bodies:
        bunch.cross(body)


def _through_lens(lens: Kind, bunch: Bunch) -> None:
    """By its series kernel, which is built already: one for particles would be compiled first."""
    coordinates = [bunch.fields[name] for name in COORDINATES]
    points = np.transpose(coordinates)
    change = expand([lens] * len(points), points, AXES, basis(4, 1))[..., 0]
    for coordinate, part in zip(coordinates, change.T, strict=True):
        coordinate += part
