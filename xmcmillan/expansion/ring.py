"""Carries power series around a line, across any element."""

from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite import lines, private_names
from .._xsuite.series import SeriesElement, SeriesParticle, tracks_series
from .._xsuite.tpsa import LOCK, ffi, lib
from ..algebra import series as tpsa
from ..algebra.polynomial import Basis, basis
from ..algebra.taylor import seed
from ..errors import PhysicsError, listing
from .known_maps import ENERGY_CHANGES, Composer, worth_knowing
from .lattice import Lattice
from .probing import LocalMap, ProbedElement, Probes


class Ring(Lattice):
    """Tracks power series with zeta and delta frozen, and probes what they cannot cross."""

    def __init__(self, line: xt.Line, delta0: float) -> None:
        super().__init__(line, delta0)
        linked = lines.has_tracker(line)
        self._series: dict[int, SeriesElement] = {}  # by the element's id
        strangers = set()
        with private_names():
            for key, e in {id(e): e for e in self.elements}.items():
                if type(e) is xt.Marker or getattr(e, "_is_passive", False):
                    continue
                if tracks_series(e):
                    parent = self.parents[e.parent_name] if lines.is_slice(e) else None
                    self._series[key] = SeriesElement(e, parent, linked)
                else:
                    strangers.add(key)
            self._content = worth_knowing(self.elements, self._series)
        foreign = {i: e for i, e in enumerate(self.elements) if id(e) in strangers}
        tracks = lines.particle_trackers(list(foreign.values()), self.parents)
        probes = Probes(self.reference)
        self.foreign = {
            i: ProbedElement(self.names[i], track, probes, isinstance(e, xt.BeamElement))
            for (i, e), track in zip(foreign.items(), tracks, strict=True)
        }
        self.active = {i for i, e in self.foreign.items() if not e.is_passive(np.zeros(4))}
        if self.active and ENERGY_CHANGES & set(map(type, self.elements)):
            raise PhysicsError(
                f"The reference energy changes along the line, and {listing(self.probed, 3)} would "
                "be probed at the starting energy. Use method='probes', or remove the acceleration."
            )
        self._local_maps: dict[int, LocalMap] = {}

    def first_order(self, point: np.ndarray) -> np.ndarray:
        return self.transport(seed(point, np.eye(4), basis(4, 1)), basis(4, 1))[1]

    def confirm(self, orbit: np.ndarray) -> bool:
        skipped = self.foreign.keys() - self.active
        waking = {i for i in skipped if not self.foreign[i].is_passive(orbit[i])}
        self.active |= waking
        for i, element in self.foreign.items() if not waking else ():
            element.check_clear(orbit[i])
            element.check_steady(orbit[i])
        return not waking

    @property
    def probed(self) -> tuple[str, ...]:
        return tuple(self.names[i] for i in sorted(self.active))

    @property
    def is_exact(self) -> bool:
        return all(local.second_opinion is None for local in self._local_maps.values())

    def doubts(self, orbit: np.ndarray) -> list[str | None]:
        return [self.foreign[i].doubt(orbit[i]) for i in sorted(self.active)]

    def transport(
        self,
        series: np.ndarray,
        terms: Basis,
        start: int = 0,
        keep: int = 1,
        second_opinion: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        with LOCK, private_names():
            particle = SeriesParticle(self.reference, tpsa.descriptor(terms))
            tpsa.write(particle, series, terms)
            along = self._go_around(particle, terms, start, terms.count(keep), second_opinion)
            image = tpsa.read(particle, terms)
        if not np.isfinite(image).all():
            raise self._breakdown(along, start, start - 1)
        return image, along[:, :, tpsa.positions(terms)[: along.shape[2]]]

    def _go_around(
        self, particle: SeriesParticle, terms: Basis, start: int, kept: int, second_opinion: bool
    ) -> np.ndarray:
        """The hot loop. Returns the first `kept` coefficients at each place, in library order."""
        along = np.zeros((self.size + 1, 4, kept))
        record, get = ffi.from_buffer("double[]", along), lib.mad_tpsa_getv
        x, px, y, py = (coordinate.ptr for coordinate in particle.coordinates)
        shared: dict[type, Any] = {}
        composer, state = Composer(particle, self.reference, terms), particle.state
        keys = [*map(id, self.elements), 0]

        for i in (*range(start, self.size + 1), *range(start)):
            row = record + 4 * kept * i
            get(x, 0, kept, row)
            get(px, 0, kept, row + kept)
            get(y, 0, kept, row + 2 * kept)
            get(py, 0, kept, row + 3 * kept)
            if (element := self._series.get(keys[i])) is not None:
                content = self._content.get(keys[i])
                orbit = row[0], row[kept], row[2 * kept], row[3 * kept]
                if content is None or not composer.cross(element, content, orbit):
                    kernel, arguments = element.caller(particle, shared)
                    kernel(*arguments)
                    if state[0] <= 0:
                        raise self._breakdown(along, start, i)
            elif i in self.active:
                series = tpsa.read(particle, terms)
                if not np.isfinite(series).all():
                    continue  # the caller finds where that began
                if not second_opinion:
                    self._local_maps[i] = self.foreign[i].expand(series, terms)
                tpsa.write(
                    particle, self._local_maps[i].apply(series, terms, second_opinion), terms
                )
        return along

    def _breakdown(self, along: np.ndarray, start: int, last: int) -> PhysicsError:
        """Blame the element after which NaN first shows, or else the `last` one tracked."""
        route = np.roll(np.arange(self.size), -start)
        finite = np.isfinite(along[route]).all(axis=(1, 2))
        culprit = last % self.size if finite.all() else route[int(np.argmin(finite)) - 1]
        return PhysicsError(
            f"Tracking breaks down in element {self.names[culprit]!r}. Check it for NaN or "
            "infinite strengths; if it has none, kicks upstream leave the ring no closed orbit."
        )
