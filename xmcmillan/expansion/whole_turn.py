"""A ring probed a whole turn at a time, with particles on the line's own context."""

from functools import partial

import numpy as np
import xobjects as xo
import xtrack as xt

from .._xsuite import lines
from .._xsuite.direct import Bunch
from ..algebra.links import Links
from ..algebra.polynomial import Basis
from ..errors import PhysicsError
from .closed_orbit import (
    check_no_gain,
    check_stable,
    envelope_of,
    no_closed_orbit,
    shoot,
)
from .interpolation import slopes, stencil
from .lattice import Lattice, Round
from .probes import COORDINATES, Probes, Stage
from .probing import ProbedElement

_CAVEAT = " Crab cavities and RF multipoles do the same to whole-turn probes: use method='auto'."


class WholeTurn(Lattice):
    """Offers what `Chain` does, without looking inside any element."""

    probed = ("the whole turn",)

    def __init__(self, line: xt.Line, delta0: float, at: str | None) -> None:
        super().__init__(line, delta0, at)
        self._line = lines.private_line(self.elements, self.parents, lines.context_of(line))
        self._probes, self._stage = Probes(), Stage(self.reference)

    def expand(self, order: int, plane: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        found = shoot(self._turn_from(0, np.zeros(4)).change)
        point = np.zeros(4) if found is None else found
        turn = self._turn_from(0, point)
        along = self._trajectory(point, turn.steps)
        turn.check_steady()
        if found is None:
            raise no_closed_orbit()
        check_no_gain(
            self._stage, self._probes.stage_after(turn.track, self._stage, point), self.probed
        )
        orbit, matrices = along[..., 0], along[..., 1:]
        check_stable(matrices[-1], self.probed, _CAVEAT)
        turn = self._turn_from(self.start, orbit[self.start])
        turn.check_clear()
        reach = envelope_of(matrices)[self.start]
        self._maps: tuple[Links, Links | None] = turn.links(0, plane, reach, order)
        return orbit, matrices

    def _trajectory(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """From `point` at the start, beside its matrices: (size + 1, 4, 1 + 4)."""
        bunch = self._probes.at(self._stage, stencil(point, steps[None]))
        self._line.track(_on_context(self._line, bunch), turn_by_turn_monitor="ONE_TURN_EBE")
        record = self._line.record_last_track
        along = np.array([getattr(record, name) for name in COORDINATES]).transpose(2, 0, 1)
        alive = (record.state > 0).all(axis=0) & np.isfinite(along).all(axis=(1, 2))
        if not alive.all():
            raise PhysicsError(
                f"Probe particles are lost on {self.names[int(np.argmin(alive)) - 1]!r}. Open or "
                "remove that aperture, or correct the orbit; if it is no aperture, check its "
                "strengths for NaN."
            )
        return np.dstack([along[..., 0], slopes(along, steps[None])[:, :, 0]])

    @property
    def has_second_opinion(self) -> bool:
        return self._maps[1] is not None

    def transport(
        self, series: np.ndarray, terms: Basis, keep: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, None]:
        best, other = self._maps
        return (other if second_opinion and other else best).apply(series, terms), None

    def real_turn(self) -> Round:
        return partial(_real_turn, self._line, self.start, self._stage, self.names)

    def _turn_from(self, start: int, centre: np.ndarray) -> ProbedElement:
        recorder = self._line.get(self._line.element_names[start])

        def track(bunch: Bunch) -> None:
            # An extractor at the start records the turn, where its buffer covers these probes.
            if hasattr(recorder, "_passes") and not bunch.fields["at_turn"].any():
                self._track_into(recorder, bunch.particles, start)
            else:
                _go_round(self._line, start, bunch)

        return ProbedElement(
            *self.probed, track, self._probes, self._stage, centre, False, names=self.names
        )

    def _track_into(self, recorder: lines.Element, particles: xt.Particles, start: int) -> None:
        count, spare = len(particles.x), Probes()
        for first in range(0, count, recorder.num_particles):
            batch = slice(first, min(first + recorder.num_particles, count))
            points = np.array([getattr(particles, name)[batch] for name in COORDINATES])
            probes = _on_context(self._line, spare.at(self._stage, points))
            recorder.clear()
            self._line.track(probes, ele_start=start, num_elements=self.size + 1)
            second = recorder._passes()[: points.shape[1], 1].T
            for name, values in zip(COORDINATES, second, strict=False):
                getattr(particles, name)[batch] = values
            probes = probes.copy(_context=lines.own_context())
            original = np.argsort(probes.particle_id)
            particles.state[batch] = second[5] == start + 1
            particles.at_element[batch] = probes.at_element[original]


def _on_context(line: xt.Line, bunch: Bunch) -> xt.Particles:
    context = lines.context_of(line)
    if isinstance(context, xo.ContextCpu) and not context.openmp_enabled:
        return bunch.particles
    return bunch.particles.copy(_context=context)


def _go_round(line: xt.Line, start: int, bunch: Bunch) -> None:
    moved = _on_context(line, bunch)
    line.track(moved, ele_start=start, num_elements=len(line.element_names))
    if moved is not bunch.particles:
        back = moved.copy(_context=lines.own_context())
        for name, values in bunch.fields.items():
            values[:] = getattr(back, name)


def _real_turn(
    line: xt.Line, start: int, stage: Stage, names: list[str], points: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    probes, flags = Probes(), line.tracker.track_flags
    _go_round(line, start, bunch := probes.at(stage, points))
    places = np.unique(bunch.fields["at_element"][bunch.fields["state"] == 0])
    flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    try:
        after = probes.send(partial(_go_round, line, start), stage, points)
    finally:
        flags.XS_FLAG_IGNORE_LOCAL_APERTURE = False
    return after[:4], tuple(names[i] for i in places)
