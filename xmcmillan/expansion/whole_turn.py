"""A ring probed a whole turn at a time, with particles on the line's own context."""

import numpy as np
import xobjects as xo
import xtrack as xt

from .._xsuite import lines
from ..algebra.polynomial import Basis
from ..errors import PhysicsError
from .lattice import Lattice
from .probing import COORDINATES, LocalMap, ProbedElement, Probes

_STEP = 1e-6  # of the finite differences [m, rad]


class WholeTurn(Lattice):
    """Offers what `Ring` does, without looking inside any element."""

    caveat = " Crab cavities and RF multipoles do the same to whole-turn probes: use method='auto'."

    def __init__(self, line: xt.Line, delta0: float) -> None:
        super().__init__(line, delta0)
        self._context = lines.context_of(line)
        self._line = lines.private_line(self.elements, self.parents, self._context)
        self._probes = Probes(self.reference)
        self._local: LocalMap | None = None

    def _on_context(self, particles: xt.Particles) -> xt.Particles:
        if isinstance(self._context, xo.ContextCpu) and not self._context.openmp_enabled:
            return particles
        return particles.copy(_context=self._context)

    def first_order(self, point: np.ndarray) -> np.ndarray:
        points = point[:, None] + _STEP * np.hstack([np.zeros((4, 1)), np.eye(4), -np.eye(4)])
        particles = self._on_context(self._probes.at(points))
        self._line.track(particles, turn_by_turn_monitor="ONE_TURN_EBE")
        record = self._line.record_last_track
        along = np.array([getattr(record, name) for name in COORDINATES]).transpose(2, 0, 1)
        alive = (record.state > 0).all(axis=0) & np.isfinite(along).all(axis=(1, 2))
        if not alive.all():
            raise PhysicsError(
                f"Probe particles are lost on {self.names[int(np.argmin(alive)) - 1]!r}. Open or "
                "remove that aperture, or correct the orbit; if it is no aperture, check its "
                "strengths for NaN."
            )
        return np.dstack([along[..., 0], (along[..., 1:5] - along[..., 5:]) / (2 * _STEP)])

    def confirm(self, orbit: np.ndarray) -> bool:
        self._turn_from(0).check_steady(orbit[0])
        return True

    @property
    def probed(self) -> tuple[str, ...]:
        return ("the whole turn",)

    @property
    def is_exact(self) -> bool:
        return self._local is not None and self._local.second_opinion is None

    def transport(
        self,
        series: np.ndarray,
        terms: Basis,
        start: int = 0,
        keep: int = 1,
        second_opinion: bool = False,
    ) -> tuple[np.ndarray, None]:
        if self._local is None or not second_opinion:
            self._local = self._turn_from(start).expand(series, terms)
        return self._local.apply(series, terms, second_opinion), None

    def _turn_from(self, start: int) -> ProbedElement:
        recorder = self._line.get(self._line.element_names[start])

        def track(particles: xt.Particles) -> None:
            # An extractor at the start records the turn, where its buffer covers these probes.
            if hasattr(recorder, "_passes") and not particles.at_turn.any():
                self._track_into(recorder, particles, start)
                return
            moved = self._on_context(particles)
            self._line.track(moved, ele_start=start, num_elements=self.size)
            back = moved.copy(_context=lines.own_context())
            for name in (*COORDINATES, "state", "particle_id", "at_element"):
                getattr(particles, name)[:] = getattr(back, name)

        return ProbedElement(
            "the whole turn", track, self._probes, compiled=False, names=self.names
        )

    def _track_into(self, recorder: lines.Element, particles: xt.Particles, start: int) -> None:
        count = len(particles.x)
        for first in range(0, count, recorder.num_particles):
            batch = slice(first, min(first + recorder.num_particles, count))
            points = np.array([getattr(particles, name)[batch] for name in COORDINATES])
            probes = self._on_context(self._probes.at(points))
            recorder.clear()
            self._line.track(probes, ele_start=start, num_elements=self.size + 1)
            second = recorder._passes()[: points.shape[1], 1].T
            for name, values in zip(COORDINATES, second, strict=False):
                getattr(particles, name)[batch] = values
            probes = probes.copy(_context=lines.own_context())
            particles.state[batch] = second[5] == start + 1
            particles.at_element[batch] = probes.at_element[np.argsort(probes.particle_id)]
