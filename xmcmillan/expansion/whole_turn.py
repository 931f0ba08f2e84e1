"""A ring probed a whole turn at a time, with particles on the line's own context."""

from functools import partial

import numpy as np

from .._xsuite.beam import COORDINATES
from .._xsuite.lines import other_context
from .._xsuite.push import Route
from .._xsuite.switches import switch_off
from .._xsuite.trackers import NO_APERTURES, NO_GLOBAL_LIMIT, NO_RF, line_track
from ..algebra.linear import envelope_of
from ..algebra.links import Links
from ..algebra.polynomial import Basis
from ..errors import PhysicsError
from ..ring.closed_orbit import check_stable, no_closed_orbit
from ..ring.ring import Ring
from .interpolation import slopes, stencil
from .lattice import Lattice, Round
from .probes import Stage, check_no_gain, tracked_orbit
from .probing import ProbedElement

_CAVEAT = " Crab cavities and RF multipoles do the same to whole-turn probes: use method='auto'."
_STEADY = NO_RF | NO_GLOBAL_LIMIT


class WholeTurn(Lattice):
    """Offers what `Chain` does, without looking inside any element."""

    probed = ("the whole turn",)

    def __init__(self, ring: Ring, delta0: float, at: str | None) -> None:
        super().__init__(ring, delta0, at)
        ring = ring.copy(other_context(ring.source))
        self._line, self._stage = ring.compiled, Stage(self.reference)
        switch_off(self._line, ring.elements, keep_damping=True)

    def expand(self, order: int, plane: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        route = self._route(0)
        found = tracked_orbit(lambda points: self._stage.send(route, points)[:4])
        point = np.zeros(4) if found is None else found
        turn = self._turn_from(0, point)
        along = self._trajectory(point, turn.steps)
        turn.check_steady()
        if found is None:
            raise no_closed_orbit()
        check_no_gain(self._stage, self._stage.after(route, point), self.probed)
        orbit, matrices = along[..., 0], along[..., 1:]
        check_stable(matrices[-1], self.probed, _CAVEAT)
        turn = self._turn_from(self.start, orbit[self.start])
        turn.check_clear()
        reach = envelope_of(matrices)[self.start]
        self._maps: tuple[Links, Links | None] = turn.links(0, plane, reach, order)
        return orbit, matrices

    def _route(self, start: int, apertures: bool = True) -> Route:
        flags = _STEADY if apertures else _STEADY | NO_APERTURES
        return line_track(self._line, flags, ele_start=start, num_elements=self.size)

    def _turn_from(self, start: int, centre: np.ndarray) -> ProbedElement:
        route = self._route(start)
        return ProbedElement(*self.probed, route, self._stage, centre, False, names=self.names)

    def _trajectory(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """From `point` at the start, beside its matrices: (size + 1, 4, 1 + 4)."""
        recorded = line_track(self._line, _STEADY, turn_by_turn_monitor="ONE_TURN_EBE")
        self._stage.cross(recorded, stencil(point, steps[None]))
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
        guarded, free = (self._route(self.start, apertures) for apertures in (True, False))
        return partial(_real_turn, guarded, free, self._stage, self.names)


def _real_turn(
    guarded: Route, free: Route, stage: Stage, names: list[str], points: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    after = stage.cross(guarded, points)
    places = np.unique(after["at_element"][after["state"] == 0])
    return stage.send(free, points)[:4], tuple(names[i] for i in places)
