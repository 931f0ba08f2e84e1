"""A ring as a chain of local maps about its closed orbit. Everything after that is algebra."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._progress import progress
from ..algebra.carry import Bend, carry, fits_at_once
from ..algebra.linear import beam_frame
from ..algebra.links import AXES, Links, joined
from ..algebra.normalised import Frame
from ..algebra.orbits import running_product
from ..algebra.polynomial import Basis, basis
from ..errors import PhysicsError, listing
from ..ring.closed_orbit import check_stable
from ..ring.ring import Ring
from .inventory import Inventory
from .lattice import Lattice, Round
from .magnets import Need
from .orbit_search import breakdown, find_orbit
from .truncation import ROUNDING


class Chain(Lattice):
    def __init__(self, ring: Ring, delta0: float, at: str | None, exact: bool) -> None:
        """With `exact`, no map is shared or cut, and series cross the elements themselves."""
        super().__init__(ring, delta0, at)
        self._exact, self._parts = exact, Inventory(self.ring, align=not exact)
        self._found = found = find_orbit(self, self._parts, share=not exact)
        self._others, self._orbit = found.others, found.points
        self._jacobians, self._matrices = found.jacobians, found.matrices
        self._tables: list[Links] | None = None  # of the magnets; None to cross them instead
        self._probed: list[tuple[Links, Links | None]] = []
        self._others.check_clear()
        self._others.check_steady()
        check_stable(self._matrices[-1], self.probed)
        if self.probed and exact:
            raise PhysicsError(
                f"Power series cannot cross {listing(self.probed)}. "
                "Use method='auto' to probe them."
            )

    def _check_finite(self, links: np.ndarray, values: np.ndarray) -> None:
        broken = links[~np.isfinite(values.reshape(len(links), -1)).all(axis=1)]
        if len(broken):
            raise breakdown(self.names[self._parts.element_of(broken[0])])

    def expand(self, order: int, plane: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        if not self._exact:
            at_rest = not np.delete(self._orbit, plane, axis=1).any()
            if not (at_rest and self._tabulate(order, plane, plane)):
                self._tabulate(order, plane, AXES)
            known = [*(self._tables or ()), *self._probed_maps(second_opinion=False)]
            self._jacobians = self._with_slopes(known)
            self._matrices = running_product(self._jacobians)
        places = self._parts.entrance
        return self._orbit[places % len(self._orbit)], self._matrices[places]

    def _tabulate(self, order: int, plane: tuple[int, ...], moving: tuple[int, ...]) -> bool:
        """Local maps about the orbit. False if the motion leaves the `moving` coordinates."""
        found = self._found

        def stay(tables: Sequence[Links]) -> bool:
            return moving == AXES or not any(links.leaves(moving) for links in tables)

        if not stay([*found.shared, *found.frames]):
            return False
        self._probed = self._others.local_maps(moving, found.envelope, order)
        if not stay(probed := self._probed_maps(second_opinion=False)):
            return False
        radius = self._radius(
            [links.within(moving) for links in found.shared + probed], order, plane
        )
        need = Need(self._orbit, found.envelope, order, radius, moving)
        if (local := found.magnets.local_maps(found.shared, need)) is None:
            return True
        tables, self._cut = local
        for links in tables:
            self._check_finite(links.index, links.change)
        if stays := stay(tables):
            self._tables = tables
        return stays

    def _radius(self, rough: Sequence[Links], order: int, plane: tuple[int, ...]) -> float:
        """About the amplitude [sqrt(m)] where the map turns nonlinear; higher orders lower it."""
        terms = basis(len(plane), 3 if order > 3 else 2)
        frame = Frame(np.zeros(4), beam_frame(self._matrices[-1]))
        if order <= 3 and np.abs(self._orbit).max() < 1e-6:
            return frame.one_radian  # the strictest; with nothing to cut or move, it costs nothing
        chain = joined([links.cut(terms.degree) for links in rough])
        image = carry(terms.linear(frame.matrix[:, plane]), terms, chain, self._matrices)[0]
        nonlinear = image[:, terms.count(1) :].any()
        radius = terms.radius(frame.inverse @ image, 1) if nonlinear else np.inf
        return min(radius, frame.one_radian)

    def _probed_maps(self, second_opinion: bool) -> list[Links]:
        chosen = [other if second_opinion and other else best for best, other in self._probed]
        return [links.about(self._orbit) for links in joined(chosen)]

    def _with_slopes(self, tables: Sequence[Links]) -> np.ndarray:
        """The links' Jacobians, with the columns that these maps about the orbit know."""
        jacobians = self._jacobians.copy()
        for links in tables:
            slopes = links.change[..., links.terms.block(1)].mT + np.eye(4)[list(links.axes)]
            jacobians[links.index[:, None], :, links.axes] = slopes
        return jacobians

    def transport(
        self, series: np.ndarray, terms: Basis, keep: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        probed = self._probed_maps(second_opinion)
        if self._tables is None:
            return self._cross_elements(series, terms, keep, probed)
        matrices = self._from_start(
            self._with_slopes(probed) if second_opinion else self._jacobians
        )
        return self._carry(series, terms, keep, self._tables + probed, matrices)

    def transport_bent(
        self, series: np.ndarray, terms: Basis, keep: int, bend: Bend
    ) -> tuple[np.ndarray, np.ndarray]:
        """`transport` of a linear series, to which `bend` adds one degree after another."""
        chain = (
            None if self._tables is None else self._tables + self._probed_maps(second_opinion=False)
        )
        if chain is not None and fits_at_once(chain, terms):
            return self._carry(series, terms, keep, chain, self._from_start(self._jacobians), bend)
        series = series.copy()
        for degree in progress(range(2, terms.degree + 1), "Following the eigenmode"):
            lower = basis(terms.num_vars, degree)
            image = self.transport(lower.resize(series), lower)[0]
            series[:, terms.block(degree)] = bend(degree, image)
        return self.transport(series, terms, keep)

    def _carry(
        self,
        series: np.ndarray,
        terms: Basis,
        keep: int,
        chain: Sequence[Links],
        matrices: np.ndarray,
        bend: Bend | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        first, count = self._parts.entrance[self.start], len(self._orbit)
        chain = [replace(links, index=(links.index - first) % count) for links in chain]
        places = self._parts.entrance
        rows = places - first + count * (places < first)
        image, along = carry(series * (terms.degrees > 0), terms, chain, matrices, rows, keep, bend)
        image[:, 0], along[..., 0] = self._orbit[first], self._orbit[places % count]
        return image, along

    def _from_start(self, jacobians: np.ndarray) -> np.ndarray:
        if jacobians is self._jacobians and not self.start:
            return self._matrices
        return running_product(np.roll(jacobians, -self._parts.entrance[self.start], axis=0))

    def _cross_elements(
        self, series: np.ndarray, terms: Basis, keep: int, probed: Sequence[Links]
    ) -> tuple[np.ndarray, np.ndarray]:
        maps = {
            self._parts.element_of(link): links[n : n + 1]
            for links in probed
            for n, link in enumerate(links.index)
        }
        image, along = self._others.elementwise.transport(series, terms, self.start, keep, maps)
        route = np.roll(np.arange(self.size), -self.start)
        after = np.r_[along[route[1:]].sum(axis=(1, 2)), image.sum()]
        self._check_finite(self._parts.link[route], after)
        return image, along

    @property
    def probed(self) -> tuple[str, ...]:
        return tuple(element.name for element in self._others.active.values())

    @property
    def positions(self) -> np.ndarray:
        """s [m] at every entrance, and at the end."""
        return self._parts.positions

    @property
    def has_probed(self) -> bool:
        return bool(self._parts.routes)

    @property
    def has_second_opinion(self) -> bool:
        return any(other for _, other in self._probed)

    def cut(self, order: int, radius: float) -> np.ndarray:
        if self._tables is None:
            return np.zeros(order + 1)
        orders = np.arange(order + 1)
        # The rest of the ring carries each order's error into the higher ones.
        error = np.cumsum(self._cut[orders] * radius ** (orders - 1.0))
        return np.where(error > ROUNDING * (1 + orders**2), error, 0)

    def doubts(self) -> list[str | None]:
        return self._others.doubts()

    def real_turn(self) -> Round:
        return partial(self._others.elementwise.turn, self.start)
