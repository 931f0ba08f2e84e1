"""A snapshot of a line that carries power series around it, across any element."""

from abc import ABC, abstractmethod

import numpy as np
import xtrack as xt

from .._xsuite import lines
from .._xsuite.series import SeriesTracker, tracks_series
from ..errors import PhysicsError, listing, suggestion
from . import series as tpsa
from .polynomial import Basis, basis
from .preconditions import check_line
from .probing import LocalMap, ProbedElement, Probes
from .taylor import seed


class Lattice(ABC):
    """The line's elements as they are now, at one momentum, and a way to cross them."""

    def __init__(self, line: xt.Line, delta0: float) -> None:
        if not (np.isfinite(delta0) and delta0 > -1):
            raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")
        self.names, self.s = _positions(line)
        self.elements, self.parents = lines.placed_elements(line)
        check_line(line, self.names, self.elements)
        self.size, self.reference = len(self.elements), lines.reference_of(line, delta0)

    def index(self, at: str | None) -> int:
        """The position of an element named as in a twiss table."""
        if at is None:
            return 0
        if not isinstance(at, str):
            raise TypeError(f"at must be the name of an element or None, not {at!r}.")
        if at in self.names:
            return self.names.index(at) % self.size
        repeats = [name for name in self.names if name.startswith(f"{at}::")]
        if repeats:
            raise ValueError(f"at={at!r} is ambiguous. Choose one of {listing(repeats)}.")
        raise ValueError(f"at={at!r} is not in the line. {suggestion(at, self.names)}")

    @abstractmethod
    def first_order(self, point: np.ndarray) -> np.ndarray:
        """The trajectory from `point` at the start, beside its matrices: (size + 1, 4, 1 + 4)."""

    @abstractmethod
    def confirm(self, orbit: np.ndarray) -> bool:
        """Check on the closed orbit what was assumed to find it; False to have it found again."""

    @abstractmethod
    def transport(
        self, series: np.ndarray, terms: Basis, start: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry the series of (x, px, y, py) once around, from the entrance of element `start`.

        Returns them after the turn and, if known, at each entrance and the line's end, shape
        (size + 1, 4, terms.size). `second_opinion` repeats the last call with other probes.
        """

    @property
    @abstractmethod
    def probed(self) -> tuple[str, ...]:
        """What is known only through particles."""

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether the last transport was exact to rounding."""

    def doubts(self, orbit: np.ndarray) -> list[str | None]:
        return []


class Ring(Lattice):
    """Tracks power series with zeta and delta frozen, and probes what they cannot cross."""

    def __init__(self, line: xt.Line, delta0: float) -> None:
        super().__init__(line, delta0)
        self._tracker = SeriesTracker(self.elements, self.parents, self.reference)
        foreign = {
            i: e
            for i, e in enumerate(self.elements)
            if not (tracks_series(e) or getattr(e, "_is_passive", False))
        }
        tracks = lines.particle_trackers(list(foreign.values()), self.parents)
        probes = Probes(self.reference)
        self.foreign = {
            i: ProbedElement(self.names[i], track, probes, isinstance(e, xt.BeamElement))
            for (i, e), track in zip(foreign.items(), tracks, strict=True)
        }
        self.active = {i for i, e in self.foreign.items() if not e.is_passive(np.zeros(4))}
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
        self, series: np.ndarray, terms: Basis, start: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        coordinates, record = self._tracker.prepare(tpsa.descriptor(terms), tpsa.positions(terms))
        along = np.empty((self.size + 1, *series.shape))

        def cross(series: np.ndarray, first: int, stop: int) -> np.ndarray:
            if first == stop:
                return series
            for coordinate, p in zip(coordinates, series, strict=True):
                tpsa.assign(coordinate, p, terms)
            broken = self._tracker.track(first, stop)
            along[first:stop] = record[first:stop]
            series = np.array([tpsa.to_vector(coordinate, terms) for coordinate in coordinates])
            if broken is not None or not np.isfinite(series).all():
                raise self._breakdown(along, first, stop - 1 if broken is None else broken)
            return series

        for first, stop in ((start, self.size), (0, start)):
            for i in sorted(i for i in self.active if first <= i < stop):
                along[i] = series = cross(series, first, i)
                if not second_opinion:
                    self._local_maps[i] = self.foreign[i].expand(series, terms)
                series, first = self._local_maps[i].apply(series, terms, second_opinion), i + 1
            series = cross(series, first, stop)
            if stop == self.size:
                along[-1] = series
        return series, along

    def _breakdown(self, along: np.ndarray, first: int, last: int) -> PhysicsError:
        finite = np.isfinite(along[first : last + 1]).all(axis=(1, 2))
        culprit = last if finite.all() else first + int(np.argmin(finite)) - 1
        return PhysicsError(
            f"No closed orbit: tracking breaks down in element {self.names[culprit]!r}. Check it "
            "for NaN or infinite strengths, and the line for kicks that throw the orbit out."
        )


def _positions(line: xt.Line) -> tuple[list[str], np.ndarray]:
    """Names and s [m] of every entrance and of the end, as a twiss table has them."""
    table = line.get_table()
    return [str(name) for name in table.name], np.array(table.s, float)
