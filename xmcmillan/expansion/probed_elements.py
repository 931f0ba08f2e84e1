"""The elements that have no power series, as the closed orbit meets them."""

from collections.abc import Iterator

import numpy as np
import xtrack as xt

from .._progress import progress
from .._xsuite.classes import changes_reference
from .._xsuite.direct import through
from ..algebra.links import AXES, Links
from ..algebra.polynomial import basis
from .elementwise import ElementWise
from .interpolation import tangent
from .inventory import Inventory
from .lattice import Lattice
from .probes import Stage, check_no_gain, same_momentum
from .probing import ProbedElement


class ProbedElements:
    """Which of them act, and the momentum and delay that they leave to the rest of the ring."""

    _curved: dict[int, ProbedElement]

    def __init__(
        self,
        ring: Lattice,
        parts: Inventory,
        orbit: np.ndarray,
        earlier: "ProbedElements | None",
    ) -> None:
        """`orbit` (links, 4) is the closed orbit as far as it is known by now."""
        self._link, self._roles, self._orbit = parts.link, parts.roles, orbit
        self._met: dict[int, ProbedElement] = {}
        self.active: dict[int, ProbedElement] = {}
        stage, stages, movers = Stage(ring.reference), list[Stage](), []
        turning = [i for i, body in enumerate(parts.bodies) if body and changes_reference(body.cls)]
        for i in progress(sorted([*parts.routes, *turning]), "Probing elements"):
            stages += [stage] * (i + 1 - len(stages))
            centre, route = orbit[parts.link[i]], parts.routes.get(i)
            if route is None:
                stage = stage.after(through([parts.bodies[i]]), centre)
            else:
                compiled = isinstance(ring.elements[i], xt.BeamElement)
                steps = earlier._curved[i].steps if earlier and i in earlier._curved else None
                element = ProbedElement(ring.names[i], route, stage, centre, compiled, steps)
                self._met[i] = element
                if parts.roles[i] == "aperture":
                    continue
                stage = stage.after(route, centre)
                movers += [element.name] * (stage.reference != element.stage.reference)
                if stage.reference != element.stage.reference or not element.is_passive:
                    self.active[i] = element
            if same_momentum(stage.reference, ring.reference):
                stage = stage._replace(reference=ring.reference)
        stages += [stage] * (ring.size + 1 - len(stages))
        check_no_gain(stages[0], stages[-1], movers)
        self._curved = {i: e for i, e in self.active.items() if e.polynomial is None}
        self.references = [stage.reference for stage in stages]
        self.elementwise = ElementWise(
            ring.names,
            parts.roles,
            parts.bodies,
            parts.routes,
            parts.scattering,
            stages,
            frozenset(self.active),
        )

    def adds_nothing_to(self, earlier: "ProbedElements") -> bool:
        """Whether the orbit needs no new search: curved elements are followed as it moves."""
        return self.active.keys() == earlier.active.keys() == self._curved.keys() and all(
            element.stage == earlier.active[i].stage for i, element in self.active.items()
        )

    def _probed(self) -> Iterator[tuple[int, ProbedElement]]:
        return ((i, element) for i, element in self._met.items() if self._roles[i] == "probed")

    def check_clear(self, only: int | None = None) -> None:
        for i, element in self._met.items():
            if only in (None, i):
                element.check_clear()

    def check_steady(self) -> None:
        for _, element in self._probed():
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
        timed = {i: element for i, element in self._probed() if element.reads_zeta}
        slips = self.elementwise.slips(self._orbit[0]) if timed else {}
        late = (e.doubt_of_slip(e.stage.zeta + slips[i]) for i, e in timed.items())
        return [*(e.doubt() for e in self.active.values()), next(filter(None, late), None)]
