"""The links that have a power series: how far each is expanded, and about which point.

A kind's map about its axis serves all its places, if it is a few degrees longer than the orbit's
offset asks. Where that would cost more than it saves, each place is expanded about its own orbit.

xtrack takes a bend in hundreds of steps, which is slow at a high degree. There its map is the sum
of a twin's in closed form and of the small rest, and each is expanded as far as it needs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from .._xsuite.bodies import Body, field_degree, is_drift, is_thick, is_thin_kick
from .._xsuite.classes import role_of
from ..algebra.links import AXES, Links, joined
from ..algebra.polynomial import Basis, basis
from .frames import Pose, frame_changes
from .kinds import Kind, about_axis, cheaper_twin, expand
from .truncation import allowance, feed_down, last_degree, missing_terms, trimmed

# Shapes, and the coordinates that their change depends on.
_THICK, _DRIFT, _KICK, _LENS, _FRAME, _MAP = range(6)
_VARIABLES = (AXES, (1, 3), (0, 2), (0, 2), AXES, AXES)
_WHOLE, _TWIN, _REST = _PARTS = range(3)  # of a magnet's map
_HIGHEST_IN_TWO, _HIGHEST_IN_FOUR = 30, 14  # degrees; beyond them, tracking series is cheaper
_FIRST_LOOK = 4  # the degree at which every kind is first expanded
_TWIN_IF_OWN, _TWIN_IF_SHARED = 6, 9  # degrees, in four variables
_WORTH_TRIMMING = 1000  # links; with fewer, each keeps to the share that it would have among these
_BATCH = 2**18  # coefficients in a group


@dataclass(frozen=True, eq=False)
class Need:
    """What the local maps must serve."""

    orbit: np.ndarray  # (links, 4)
    envelope: np.ndarray  # (links + 1, 4): each coordinate's reach at unit amplitude
    order: int
    radius: float = 1.0  # [sqrt(m)]: the amplitude at which errors count
    moving: tuple[int, ...] = AXES

    def allowed(self, count: int) -> np.ndarray:
        """The size of error in each order that each of this many links may have."""
        share = allowance(self.order, cutting=len(self.moving) > 2) / max(count, 1)
        return share / self.radius ** np.arange(-1.0, self.order)


class _Plan(NamedTuple):
    """By kind."""

    degree: np.ndarray
    own: np.ndarray  # whether each place has a map of its own
    part: np.ndarray  # of its map


def _traits(kind: Kind | Pose) -> tuple[int, int]:
    """Its shape, and the degree by which each of its fields has shown."""
    return (_FRAME, 0) if isinstance(kind, Pose) else _traits_of(kind.body)


@lru_cache(maxsize=4096)
def _traits_of(body: Body) -> tuple[int, int]:
    if role_of(body.cls) == "lens":
        return _MAP if is_thick(body) else _LENS, 0
    if is_drift(body):
        return _DRIFT, 0
    return _KICK if is_thin_kick(body) else _THICK, field_degree(body)


class Magnets:
    def __init__(self, kind_at: np.ndarray, kinds: Sequence[Kind | Pose], share: bool) -> None:
        """Link i is of kinds[kind_at[i]], or no magnet for -1.

        Without `share` the bodies may be misaligned, and each place has its own map.
        """
        self._kind_at, self._kinds = kind_at, kinds
        self._count = np.bincount(kind_at[kind_at >= 0], minlength=len(kinds))
        shape, self._shows_by = np.array([*map(_traits, kinds)], int).reshape(-1, 2).T
        self._shape = shape if share else np.full_like(shape, _THICK)
        degree = np.where(
            self._shape == _KICK, self._shows_by.clip(3, _HIGHEST_IN_TWO), _FIRST_LOOK
        )
        self._plan = _Plan(
            degree, (self._shape >= _LENS) | (not share), np.full_like(shape, _WHOLE)
        )
        self._twins: dict[int, Kind | None] = {}  # by kind, as far as they were looked for

    def stop_sharing(self) -> None:
        self._plan.own[:] = True

    def shared(self) -> list[Links]:
        """The maps about the axis, in all four coordinates."""
        origin = np.zeros((len(self._kind_at), 4))
        return [*self._tables(~self._plan.own, self._plan, origin, AXES)]

    def unshared(self, points: np.ndarray) -> list[Links]:
        """The other links, to first order about their points of the chain."""
        plan = self._plan._replace(degree=np.ones_like(self._plan.degree))
        return [*self._tables(plan.own, plan, points, AXES)]

    def lengthen(self, shared: Sequence[Links], need: Need) -> bool:
        """Plan better maps for the kinds whose `shared` ones fail. False if they all serve."""
        self._plan, poor, _ = self._revise(self._plan, shared, need)
        return bool(poor.any())

    def local_maps(
        self, shared: Sequence[Links], need: Need
    ) -> tuple[list[Links], np.ndarray] | None:
        """Maps about the orbit that serve the need, and the size of their error by order.

        None if that takes too high a degree.
        """
        done = [links[self._is_whole(links)] for links in shared]
        pending = np.ones(len(self._kinds), bool)
        for links in done:
            pending[self._kind_at[links.index]] = False
        # A map of its own was cheap to first order; to this one it is weighed anew.
        degree, own = (
            self._plan.degree.clip(_FIRST_LOOK * (self._shape != _KICK)),
            self._shape >= _LENS,
        )
        # In two variables the whole order is cheap, so nothing is cut.
        uncut = ~self._in_four(need.moving) & (self._shape != _KICK)
        degree = np.where(uncut, np.maximum(need.order + ~own, degree), degree)
        if (grown := self._grow(pending, _Plan(degree, own, self._plan.part), need)) is None:
            return None
        tables, error, split = grown
        if split.any():
            first = _Plan(np.full_like(degree, _FIRST_LOOK), own, np.full_like(degree, _REST))
            if (grown := self._grow(split, first, need)) is None:
                return None
            rests, their_error, _ = grown
            tables, error = [links.plus(rests) for links in tables], error + their_error
        done += tables
        if any(links.leaves(need.moving) for links in done):
            return done, error  # for the caller to see, who will ask again
        maps = joined([links.within(need.moving) for links in done if len(links.index)])
        maps = [links.about(need.orbit).cut(need.order) for links in maps]
        if len(need.moving) == 2 or need.order <= 3:
            return maps, error
        # Most of a map's last degrees served only to move it onto the orbit.
        allowed = need.allowed(max(sum(len(links.index) for links in maps), _WORTH_TRIMMING))
        short = [trimmed(links, need.envelope, allowed) for links in maps]
        return joined([links for links, _ in short]), error + sum(lost for _, lost in short)

    def _grow(
        self, pending: np.ndarray, plan: _Plan, need: Need
    ) -> tuple[list[Links], np.ndarray, np.ndarray] | None:
        """Maps of these kinds that serve, their error by order, and the kinds that took a twin."""
        done, error = [], np.zeros(need.order + 1)
        while pending.any():
            if (plan.degree > self._highest(need.moving))[pending].any():
                return None
            tables = [*self._tables(pending, plan, need.orbit, need.moving)]
            plan, pending, errors = self._revise(plan, tables, need)
            for links, sizes in zip(tables, errors, strict=True):
                serves = ~pending[self._kind_at[links.index]]
                done += [links[serves]] if serves.any() else []
                error += sizes[serves].sum(axis=0)
            plan = self._with_twins(plan, pending & self._in_four(need.moving))
        return done, error, plan.part == _TWIN

    def _with_twins(self, plan: _Plan, chosen: np.ndarray) -> _Plan:
        """The plan with a twin for each of the chosen kinds that is dear and has one."""
        high = plan.degree >= np.where(plan.own, _TWIN_IF_OWN, _TWIN_IF_SHARED)
        dear = high & (self._shape == _THICK) & (plan.part == _WHOLE)
        part, index = plan.part.copy(), np.flatnonzero(chosen & dear)
        for k, kind in zip(index.tolist(), self._pick(index), strict=True):
            self._twins[k] = cheaper_twin(kind, _FIRST_LOOK)
            part[k] = _TWIN if self._twins[k] else _WHOLE
        return plan._replace(part=part)

    def _in_four(self, moving: tuple[int, ...]) -> np.ndarray:
        return np.array([len({*axes} & {*moving}) > 2 for axes in _VARIABLES])[self._shape]

    def _highest(self, moving: tuple[int, ...]) -> np.ndarray:
        return np.where(self._in_four(moving), _HIGHEST_IN_FOUR, _HIGHEST_IN_TWO)

    def _tables(
        self, chosen: np.ndarray, plan: _Plan, points: np.ndarray, moving: tuple[int, ...]
    ) -> Iterator[Links]:
        """The maps of the chosen kinds, in groups that are alike in shape and plan."""
        label = (plan.degree * len(_VARIABLES) + self._shape) * 2 + plan.own
        label = np.where(chosen, label * len(_PARTS) + plan.part, -1)
        label_at = np.append(label, -1)[self._kind_at]
        for group in np.unique(label[chosen]):
            members = np.flatnonzero(label_at == group)
            one = self._kind_at[members[0]]
            axes = tuple(axis for axis in _VARIABLES[self._shape[one]] if axis in moving)
            terms = basis(len(axes), int(plan.degree[one]))
            for index in np.array_split(members, 1 + len(members) * terms.size // _BATCH):
                kind, centre = self._kind_at[index], points[index] * plan.own[one]
                wanted = kind, centre if plan.own[one] else None, axes, terms
                change = self._change(*wanted, twin=plan.part[one] == _TWIN)
                if plan.part[one] == _REST:
                    change -= self._change(*wanted, twin=True)
                yield Links(index, centre, axes, terms, change)

    def _change(
        self,
        kind: np.ndarray,
        centre: np.ndarray | None,
        axes: tuple[int, ...],
        terms: Basis,
        twin: bool,
    ) -> np.ndarray:
        """Across these kinds of one shape or their twins, about each centre or else the axis."""
        if centre is None:
            distinct, which = np.unique(kind, return_inverse=True)
            return about_axis(self._pick(distinct, twin), axes, terms)[which]
        source: Any = frame_changes if self._shape[kind[0]] == _FRAME else expand
        return source(self._pick(kind, twin), centre, axes, terms)

    def _pick(self, kind: np.ndarray, twin: bool = False) -> list[Any]:
        return [(self._twins if twin else self._kinds)[k] for k in kind.tolist()]

    def _is_whole(self, links: Links) -> np.ndarray:
        """Whether each is a polynomial with no terms beyond these."""
        kind, top = self._kind_at[links.index], links.terms.degree
        # Kicks of degree d with drifts between them give degree 2 d - 1 next.
        ends = (self._shape[kind] == _KICK) | (2 * links.degrees - 1 <= top)
        return ends & (self._shows_by[kind] <= top) & (self._shape[kind] < _LENS)

    def _revise(
        self, plan: _Plan, tables: Sequence[Links], need: Need
    ) -> tuple[_Plan, np.ndarray, list[np.ndarray]]:
        """The next plan, the kinds that it changes, and each link's error by order."""
        cut = [~self._is_whole(links) for links in tables]
        allowed = need.allowed(sum(map(np.sum, cut)))
        highest, errors = self._highest(need.moving), []
        together, apart = np.zeros((2, len(highest)), int)  # the degree needed, shared or not
        for links, chosen in zip(tables, cut, strict=True):
            errors.append(np.zeros((len(chosen), need.order + 1)))
            if chosen.any():
                whole = plan.part[self._kind_at[links.index[0]]] != _REST
                errors[-1][chosen], *degrees = self._judge(links[chosen], need, allowed, whole)
                for by_kind, by_link in zip((together, apart), degrees, strict=True):
                    np.maximum.at(by_kind, self._kind_at[links.index[chosen]], by_link)

        poor = np.where(plan.own, apart, together) > plan.degree
        # A map foretells nothing until all its fields have shown.
        trusted = self._shows_by + 1
        together, apart = (
            np.where(plan.degree < trusted, np.minimum(degree, trusted), degree)
            for degree in (together, np.maximum(apart, np.minimum(plan.degree, need.order)))
        )
        # A rest rises over its first degrees and then falls, so they foretell too much.
        rest = plan.part == _REST
        apart = np.where(rest, np.minimum(apart, plan.degree + 2), apart)
        # The cost of one product of series, with its call's. The memo pays a shared map back.
        variables = np.where(self._in_four(need.moving), 4, 2)
        shared, single = (300 + comb(d + 2 * variables, d) for d in (together, apart))
        passes = 3 if need.order == 1 else 1
        calls = np.where(rest, 3, 8)  # a rest crosses the slow bend, which must pay back sooner
        dear = (together > highest) | (shared > calls * passes * self._count * single)
        own = plan.own | (poor & dear)
        degree = np.where(poor, np.where(own, apart.clip(3), together), plan.degree)
        return _Plan(degree, own, plan.part), poor, errors

    def _judge(
        self, links: Links, need: Need, allowed: np.ndarray, whole: bool
    ) -> tuple[np.ndarray, ...]:
        """Each link's error by order, and the degree it needs as it is, or on its own orbit."""
        kind, index = self._kind_at[links.index], links.index
        offset = (np.abs(need.orbit[index] - links.centre) / need.envelope[index]).max(axis=1)
        last = max(self._highest(need.moving)[kind[0]], need.order) + 1
        with np.errstate(all="ignore"):
            hidden = self._shows_by[kind] > links.terms.degree
            missing = missing_terms(links, need.envelope, hidden, last, whole)
            sizes = feed_down(
                np.nan_to_num(missing, nan=np.inf).clip(max=1e200), offset, need.order
            )
            # The orbit's own error is that of the matrix, times the offset.
            shifted = (sizes[..., 1:] / allowed[1:]).max(axis=2)
            centred = missing[:, : need.order + 1] / allowed
        return sizes.sum(axis=1), _degree_for(shifted), _degree_for(centred)


def _degree_for(excess: np.ndarray) -> np.ndarray:
    """From each missing degree's error over its allowance (n, degree); 0 if none is too large.

    It has a margin, so that the longer map's better estimate seldom asks for another.
    """
    return last_degree(~(excess <= 0.1)) * ~(excess <= 1).all(axis=1)
