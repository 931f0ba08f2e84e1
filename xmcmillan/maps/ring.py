"""A snapshot of a line that carries power series around it, across any element."""

import numpy as np
import xtrack as xt

from .. import _xsuite
from ..errors import PhysicsError, listing, suggestion
from . import series as tpsa
from .polynomial import Basis
from .preconditions import check_line
from .probing import LocalMap, ProbedElement, Probes


class Ring:
    """The line's elements as they are now, at one momentum, with zeta and delta frozen."""

    def __init__(self, line: xt.Line, delta0: float) -> None:
        if not (np.isfinite(delta0) and delta0 > -1):
            raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")
        self.names, self.s = _positions(line)
        elements, parents = _xsuite.placed_elements(line)
        check_line(line, self.names, elements)
        self.size = len(elements)
        particle = line.particle_ref.copy()
        reference = {
            name: float(np.ravel(getattr(particle, name))[0])
            for name in ("mass0", "q0", "p0c", "chi", "charge_ratio")
        } | {"delta": delta0}

        stock, marker = _xsuite.series_classes(), xt.Marker()
        self._tracker = _xsuite.SeriesTracker(
            [e if type(e) in stock else marker for e in elements], parents, reference
        )
        foreign = {i: e for i, e in enumerate(elements) if type(e) not in stock}
        tracks = _xsuite.particle_trackers(list(foreign.values()), parents)
        probes = Probes(reference)
        self.foreign = {
            i: ProbedElement(self.names[i], track, probes, isinstance(e, xt.BeamElement))
            for (i, e), track in zip(foreign.items(), tracks, strict=True)
        }
        self.active = {i for i, e in self.foreign.items() if not e.is_passive(np.zeros(4))}
        self._local_maps: dict[int, LocalMap] = {}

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

    def confirm_passive(self, orbit: np.ndarray) -> bool:
        """Check the elements that were skipped, now on the real orbit; False if some act there."""
        waking = {
            i
            for i, e in self.foreign.items()
            if i not in self.active and not e.is_passive(orbit[i])
        }
        self.active |= waking
        return not waking

    @property
    def is_exact(self) -> bool:
        """Whether the last transport was exact to rounding."""
        return all(local.second_opinion is None for local in self._local_maps.values())

    def transport(
        self, series: np.ndarray, terms: Basis, start: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Carry the series of (x, px, y, py) once around, from the entrance of element `start`.

        Returns them after the turn, and at each entrance and the line's end, shape (size + 1, 4,
        terms.size). `second_opinion` repeats the last call with other probes' fits.
        """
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
