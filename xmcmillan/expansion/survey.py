"""The elements that have no power series, as the closed orbit meets them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xtrack as xt

from .._progress import progress
from .._xsuite.classes import changes_reference
from ..algebra.links import AXES, Links
from ..algebra.polynomial import basis
from .closed_orbit import check_no_gain
from .interpolation import tangent
from .inventory import Inventory
from .lattice import Lattice
from .probes import Probes, Stage, same_momentum
from .probing import ProbedElement
from .real_line import RealLine, through


class Survey:
    """Which of them act, and the momentum and delay that they leave to the rest of the ring."""

    _curved: dict[int, ProbedElement]

    def __init__(
        self,
        ring: Lattice,
        parts: Inventory,
        probes: Probes,
        orbit: np.ndarray,
        earlier: "Survey | None",
    ) -> None:
        """`orbit` (links, 4) is the closed orbit as far as it is known by now."""
        self._link, self._roles, self._orbit = parts.link, parts.roles, orbit
        self._met: dict[int, ProbedElement] = {}
        self.active: dict[int, ProbedElement] = {}
        stage, stages, movers = Stage(ring.reference), list[Stage](), []
        turning = [i for i, body in enumerate(parts.bodies) if body and changes_reference(body.cls)]
        for i in progress(sorted([*parts.tracks, *turning]), "Surveying elements"):
            stages += [stage] * (i + 1 - len(stages))
            centre, track = orbit[parts.link[i]], parts.tracks.get(i)
            if track is None:
                stage = probes.stage_after(partial(through, [parts.bodies[i]]), stage, centre)
            else:
                compiled = isinstance(ring.elements[i], xt.BeamElement)
                steps = earlier._curved[i].steps if earlier and i in earlier._curved else None
                element = ProbedElement(
                    ring.names[i], track, probes, stage, centre, compiled, steps
                )
                self._met[i] = element
                if parts.roles[i] == "aperture":
                    continue
                stage = probes.stage_after(track, stage, centre)
                movers += [element.name] * (stage.reference != element.stage.reference)
                if stage.reference != element.stage.reference or not element.is_passive:
                    self.active[i] = element
            if same_momentum(stage.reference, ring.reference):
                stage = stage._replace(reference=ring.reference)
        stages += [stage] * (ring.size + 1 - len(stages))
        check_no_gain(stages[0], stages[-1], movers)
        self._curved = {i: e for i, e in self.active.items() if e.polynomial is None}
        self.references = [stage.reference for stage in stages]
        self.real_line = RealLine(
            ring.names, parts.roles, parts.bodies, parts.tracks, stages, frozenset(self.active)
        )

    def adds_nothing_to(self, earlier: "Survey") -> bool:
        """Whether the orbit needs no new search: curved elements are followed as it moves."""
        return self.active.keys() == earlier.active.keys() == self._curved.keys() and all(
            element.stage == earlier.active[i].stage for i, element in self.active.items()
        )

    def _strangers(self) -> Iterator[tuple[int, ProbedElement]]:
        return ((i, element) for i, element in self._met.items() if self._roles[i] == "probed")

    def check_clear(self, only: int | None = None) -> None:
        for i, element in self._met.items():
            if only in (None, i):
                element.check_clear()

    def check_steady(self) -> None:
        for _, element in self._strangers():
            element.check_steady()

    def polynomials(self) -> list[Links]:
        return [
            element.links(self._link[i], AXES, np.ones(4), 3)[0]
            for i, element in self.active.items()
            if element.polynomial is not None
        ]

    def tangents(self, points: np.ndarray) -> list[Links]:
        """The other active elements, to first order about their points of the chain."""
        curved = {self._link[i]: element for i, element in self._curved.items()}
        if not curved:
            return []
        index = np.array([*curved])
        change = [
            tangent(e.change, points[link], e.steps)
            for link, e in progress(curved.items(), "Probing")
        ]
        return [Links(index, points[index], AXES, basis(4, 1), np.array(change))]

    def local_maps(
        self, moving: tuple[int, ...], envelope: np.ndarray, degree: int
    ) -> list[tuple[Links, Links | None]]:
        """Of each active element, as `ProbedElement.links` gives them."""
        return [
            element.links(self._link[i], moving, envelope[self._link[i]], degree)
            for i, element in progress(self.active.items(), "Probing")
        ]

    def doubts(self) -> list[str | None]:
        timed = {i: element for i, element in self._strangers() if element.reads_zeta}
        slips = self.real_line.slips(self._orbit[0]) if timed else {}
        late = (e.doubt_of_slip(e.stage.zeta + slips[i]) for i, e in timed.items())
        return [*(e.doubt() for e in self.active.values()), next(filter(None, late), None)]
