"""A line's elements, read once: what each is, and which links of the chain it makes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._xsuite import private_names
from .._xsuite.bodies import Body, aligned, geometry, raw_body, static
from .._xsuite.classes import is_excitation, role_of
from .._xsuite.direct import element_routes
from .._xsuite.lines import Element, Reference, length_of
from .._xsuite.push import Route
from .._xsuite.switches import scatters
from .._xsuite.trackers import NO_APERTURES
from ..algebra.links import Links
from ..ring.ring import Ring
from .frames import Pose, flat_links, is_flat, poses_of
from .kinds import Kind


class Inventory:
    """Each element is a link, and a misaligned magnet has a change of frame on either side.

    Attributes
    ----------
    roles, bodies
        By element: its `role_of`, and its bytes if it has a series kernel.
    routes, scattering
        By element, for those that are probed: through a copy at rest. And for those that scatter,
        through a copy that does.
    entrance, link
        By element: its first link, and that of its body. `entrance` ends with their number.
    """

    @private_names()
    def __init__(self, ring: Ring, align: bool) -> None:
        """Without `align`, a magnet stays one link with its misalignment."""
        elements, parents = ring.elements, ring.parents
        self._ignored = ("aperture",) if ring.tracker.flags >= NO_APERTURES else ()
        self._straight: dict[Body, int] = {}
        self._known: dict[Body, tuple[Body, int, tuple[float, ...] | None]] = {}
        distinct = {id(element): element for element in elements}
        read = {key: self._read(element, parents, align) for key, element in distinct.items()}
        rows = [read[id(element)] for element in elements]
        self.roles, self.bodies, numbers, placements = zip(*rows, strict=True)
        self._number = np.array(numbers)

        moved = np.array([placement is not None for placement in placements])
        self._moved = np.flatnonzero(moved)
        self._moves = np.array([placements[i] for i in self._moved])
        self._elements, self._parents = elements, parents
        self.entrance = np.r_[0, np.cumsum(1 + 2 * moved)]
        self.link = self.entrance[:-1] + moved

        foreign = [distinct[key] for key, row in read.items() if row[0] in ("probed", "aperture")]
        self.routes = self._routes(foreign, scattering=False)
        self.scattering = self._routes([*filter(scatters, foreign)], scattering=True)

    def _routes(self, distinct: list[Element], scattering: bool) -> dict[int, Route]:
        found = element_routes(distinct, self._parents, scattering)
        routes = dict(zip(map(id, distinct), found, strict=True))
        placed = enumerate(map(id, self._elements)) if routes else ()
        return {i: routes[key] for i, key in placed if key in routes}

    def _read(
        self, element: Element, parents: dict[str, Element], align: bool
    ) -> tuple[str, Body | None, int, tuple[float, ...] | None]:
        """Its role, its body, the number of that body put straight, and its misalignment."""
        role = role_of(element.__class__)
        if role not in ("series", "lens"):
            is_idle = is_excitation(element) or role in self._ignored
            return "idle" if is_idle else role, None, -1, None
        raw = raw_body(element, parents)
        if (known := self._known.get(raw)) is None:
            whole = static(raw)
            body, placement = aligned(whole) if align else (whole, None)
            number = self._straight.setdefault(body, len(self._straight))
            known = self._known[raw] = whole, number, placement
        return role, *known

    @cached_property
    def _geometry(self) -> np.ndarray:
        """By straight body, with a last row of zeros for the elements that have none."""
        return np.array([*map(geometry, self._straight), (0.0, 0.0, 0.0)])

    @property
    def positions(self) -> np.ndarray:
        """s [m] at every entrance, and at the end."""
        lengths = self._geometry[self._number, 0]
        for i in self.routes:
            lengths[i] = length_of(self._elements[i], self._parents)
        return np.append(0, np.cumsum(lengths))

    def element_of(self, link: int) -> int:
        return int(np.searchsorted(self.entrance, link, "right")) - 1

    def kinds(
        self, references: Sequence[Reference]
    ) -> tuple[np.ndarray, list[Kind | Pose], list[Links]]:
        """Each link's number among the kinds or else -1, those kinds, and the linear frames.

        `references` are the particle's, at each entrance and at the end.
        """
        distinct = list({id(reference): reference for reference in references}.values())
        number = {id(reference): n for n, reference in enumerate(distinct)}
        stage = np.array([number[id(reference)] for reference in references])
        magnets, bodies = self._number >= 0, list(self._straight)
        pairs = (self._number * len(distinct) + stage[:-1])[magnets]
        kind_at = np.full(self.entrance[-1], -1)
        pairs, kind_at[self.link[magnets]] = np.unique(pairs, return_inverse=True)
        kinds: list[Kind | Pose] = [
            Kind(bodies[pair // len(distinct)], distinct[pair % len(distinct)])
            for pair in pairs.tolist()
        ]
        if not len(self._moved):
            return kind_at, kinds, []

        index = np.r_[self.link[self._moved] - 1, self.link[self._moved] + 1]
        poses = np.concatenate(poses_of(self._moves, self._geometry[self._number[self._moved]]))
        deltas = np.array([dict(reference)["delta"] for reference in distinct])
        deltas, flat = deltas[stage[np.r_[self._moved, self._moved + 1]]], is_flat(poses)
        kind_at[index[~flat]] = len(kinds) + np.arange(np.sum(~flat))
        kinds += map(Pose, poses[~flat], deltas[~flat])
        return kind_at, kinds, [flat_links(index[flat], poses[flat])] if flat.any() else []
