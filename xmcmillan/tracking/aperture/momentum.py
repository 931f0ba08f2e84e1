"""The momentum acceptance along the ring."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import ItemsView, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt

from ... import _limits
from ..._progress import timed
from ..._summary import Rows, Summarised
from ...errors import warn
from ...ring.bucket import SIX
from ...ring.ring import Ring
from ...ring.whole_beam import why_whole
from ..launch import Launch, Rays, what_was_tracked
from .refined import Aimed, check_edge_models
from .search import FEWEST, LONG, TOLERANCE, check_size, evenly_among, first_losses, on_real_line

_REACH = 0.5  # in delta
_SEED = 1e-6  # [sqrt(m)] of vertical motion, without which an ideal ring has no vertical loss


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MomentumAcceptance(Summarised):
    """What `momentum_acceptance` returns. The arrays follow the places.

    Attributes
    ----------
    name, s
        The elements at whose entrance the momentum changes, and their positions [m].
    negative, positive
        The first change of delta that is lost, either way; -inf and inf if none is up to 0.5.
    errors
        Relative, shape (2, places): how far another fine scan may put those, or the real line did.
    bucket
        The half height of the RF bucket in delta, for a linear slip; inf without RF. Without
        radiation a particle outside it may coast on, and is not lost.
    turns, map_error, why_no_maps, interrupted
        As in a `DynamicAperture`.
    """

    name: np.ndarray
    s: np.ndarray
    negative: np.ndarray
    positive: np.ndarray
    errors: np.ndarray
    bucket: float
    turns: int
    map_error: float
    why_no_maps: str
    interrupted: bool

    def items(self) -> ItemsView[str, float]:
        """The numbers that `scan` takes from it: the least acceptance of each sign."""
        return dict(
            negative=float(self.negative.max()), positive=float(self.positive.min())
        ).items()

    def table(self) -> xt.Table:
        """With the columns name, s, negative, positive and error."""
        columns = {name: getattr(self, name) for name in ("name", "s", "negative", "positive")}
        return xt.Table(columns | {"error": self.errors.max(axis=0)})

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw both signs along the ring, and return the matplotlib Axes."""
        from ...plot.aperture import plot_acceptance

        return plot_acceptance(self, ax, label)

    def _summary(self) -> tuple[str, Rows]:
        rows = {}
        for sign, values in (("negative", self.negative), ("positive", self.positive)):
            least, most = np.abs(values).argmin(), np.abs(values).argmax()
            rows[sign] = f"{values[least]:.3%} at {self.name[least]}"
            rows[sign] += f", up to {values[most]:.3%}" * (len(values) > 1)
        if np.isfinite(self.bucket):
            rows["RF bucket"] = f"{self.bucket:.3%}"
        rows["error"] = (
            f"{np.median(self.errors):.1%} in the median, {self.errors.max():.1%} at most"
        )
        rows["tracked"] = what_was_tracked(self.map_error, self.why_no_maps)
        head = f"Momentum acceptance at {len(self.name)} places: {self.turns} turns"
        return head + ", ended early" * self.interrupted, [*rows.items()]


@timed()
def momentum_acceptance(
    line: xt.Line, at: str | Sequence[str] | None = None, turns: int = 1000, *, check: int = 3
) -> MomentumAcceptance:
    """The first sudden change of momentum that is lost, of each sign, at places along the ring.

    As after Touschek scattering, a particle starts on the closed orbit with only its delta changed.
    It is lost as in `line.track`. An interrupt returns what is known by then.

    Parameters
    ----------
    line
        The ring. It is left as it was.
    at
        The elements at whose entrance that happens; None is the line's start.
    turns
        How long a particle must live, after it has reached the line's start.
    check
        At how many places and signs the real line looks for the limit too.
    """
    turns, check = _limits.APERTURE_TURNS.count("turns", turns), _limits.whole("check", check, 0)
    ring, names = Ring(line), [at] if at is None or isinstance(at, str) else list(at)
    if not names:
        raise ValueError("at must name at least one element.")
    check_size(2 * len(names), turns, "Both signs at each place in `at`")
    rows = np.array([ring.row_of(name) for name in names])
    jobs: list[tuple[Ring, str | None, Sequence[str | None]]] = [(ring, None, names)]
    if rows.any() and why_whole(ring, ring.reference):  # then only whole turns can be tracked
        jobs = [(Ring(line, name), name, [None]) for name in names]
    limits = errors = np.zeros((2, 0))
    for each, first, places in jobs:
        aimed = _aim(each, places, turns, 2 * FEWEST * len(places))
        edge, error, facts = _search(aimed, turns, check)
        if each is jobs[0][0]:
            aim = partial(_aim_refined, first=first, places=places, turns=turns)
            check_edge_models(line, "the momentum acceptance", aimed, aim, edge)
        radius = edge.radius.reshape(2, -1)
        limits, errors = np.c_[limits, radius], np.c_[errors, error]
        if facts["interrupted"]:
            break
    if np.isinf(limits).any():
        warn(f"Some particles live with delta changed by {_REACH}. Their acceptance is inf.")
    rows = rows[: limits.shape[1]]
    return MomentumAcceptance(
        name=np.array(ring.names)[rows],
        s=ring.line.get_table().s[rows],
        negative=-limits[0],
        positive=limits[1],
        errors=errors,
        **facts,
    )


def _aim_refined(
    fine: xt.Line, first: str | None, places: Sequence[str | None], turns: int
) -> Aimed:
    return _aim(Ring(fine, first), places, turns, 0)


def _aim(ring: Ring, places: Sequence[str | None], turns: int, particles: int) -> Aimed:
    """Rays towards lower delta at each place, and then those towards higher."""
    rows = np.array([ring.row_of(name) for name in places])
    launch = Launch(ring, turns, TOLERANCE, turns > LONG, particles)
    launch.look_from(origin := launch.origin(0.0))
    start = launch.particles((origin.point + np.r_[_SEED * origin.modes[:, 2], 0, 0])[:, None])
    carried = (launch.longitudinal.moving.cross(start, range(row), rf=True) for row in rows)
    origins = np.tile(np.hstack([beam.floats(SIX) for beam in carried]), 2)
    directions = np.outer(np.eye(6)[5], np.repeat([-1, 1], len(rows)))
    return Aimed(
        launch, Rays(origins, directions, np.full(2 * len(rows), _REACH), np.tile(rows, 2))
    )


def _search(aimed: Aimed, turns: int, check: int) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """The edge; its errors, shape (2, places); and the result's other fields."""
    launch, rays = aimed
    edge = first_losses(launch, rays, turns)
    if not edge.radius.any():
        raise launch.lost_orbit()
    launch.warn_if_no_bucket()
    checked, on_real = on_real_line(launch, rays, edge, evenly_among(edge.radius, check))
    errors, bucket = edge.errors.copy(), launch.longitudinal.bucket
    errors[checked] = np.maximum(errors[checked], np.abs(on_real / edge.radius[checked] - 1))
    facts = dict(turns=edge.turns, interrupted=edge.interrupted, map_error=launch.map_error)
    others = dict(why_no_maps=launch.why_no_maps, bucket=bucket.height if bucket else np.inf)
    return edge, errors.reshape(2, -1), facts | others
