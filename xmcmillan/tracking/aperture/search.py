"""The search for the first loss on each ray.

Bands of lost starts lie inside the last survivor, most of them near it. So the starts crowd just
inside the first loss that is known, and follow it inwards.
"""

from typing import NamedTuple

import numpy as np

from ... import _limits
from ..._progress import progress
from ...errors import warn
from ..launch import FEW_TURNS, SMALLEST, Launch, Rays, turns_lived, warn_if_stopped

TOLERANCE = 1e-5  # of maps, per turn: over 1000 turns, that is 1 % of the amplitude
LONG = 2000  # turns, beyond which the maps are symplectic
FEWEST = 80  # starts on a ray, about

# Depths are logarithms of the first loss over a radius.
_COARSE = 0.04 * np.arange(1, 33)
_DOUBLING, _DEEPEST = 0.1, 2.3  # the depth at which the fine step has doubled, and that searched
_FINEST, _WIDEST = 1e-3, 4e-3  # of that step, next to the loss
_EFFORT = 1.5e6  # [microseconds] of tracking, which buy a step below the widest
_MOVED, _MOST_PASSES = 0.02, 12  # a ray is searched again if its first loss has moved so deep
_LOSSES = 3  # that are followed on a ray, to see how ragged its edge is
# The real line looks in steps of this ratio, so many at most; over two steps is a real difference.
CHECK_STEP, _CHECK_STEPS, _DOUBTFUL = 1.025, 4, 0.06


class Edge(NamedTuple):
    """By ray. Those with fewer starts than the others repeat their last."""

    radius: np.ndarray
    errors: np.ndarray
    starts: np.ndarray
    lived: np.ndarray
    turns: int  # fewer than were asked for, if an interrupt came early
    interrupted: bool


class _Search:
    """`_tried` has rows of ray, radius and turns lived. Its survivors have done all `_turns`."""

    def __init__(self, launch: Launch, rays: Rays, turns: int) -> None:
        self._launch, self._rays, self._goal = launch, rays, turns
        self._turns, self._count = min(turns, FEW_TURNS), len(rays.reach)
        self._tried, self._visited = launch.first_look(rays, rays.reach)

    def _first(self) -> np.ndarray:
        (ray, radius, lived), first = self._tried, np.full(self._count, np.inf)
        np.minimum.at(first, ray[lived < self._turns].astype(int), radius[lived < self._turns])
        return np.where(first < SMALLEST * self._rays.reach, 0.0, first)

    def run(self) -> None:
        launch, reach, work = self._launch, self._rays.reach, FEWEST * self._count * self._goal
        launch.build_for(self._visited, work)
        bound = tops = np.minimum(self._first(), reach)
        for _ in range(_MOST_PASSES):
            self._pass(tops, np.r_[0, _COARSE], "Searching the rays")
            first = np.minimum(self._first(), reach)
            if not (tops := first * (first < tops * np.exp(-_COARSE[-5]))).any():
                break
        if (first < bound / 2).all() and launch.tracker.is_worth(work):
            launch.build_for(launch.first_look(self._rays, first)[1], work)  # losses are slow here
        tops = first
        for _ in range(_MOST_PASSES):
            self._pass(tops, self._fine_depths(), "Looking for inner losses")
            before, first = first, np.minimum(self._first(), reach)
            if not (tops := first * (first < before * np.exp(-_MOVED))).any():
                break

    def _fine_depths(self) -> np.ndarray:
        span = np.log1p(_DEEPEST / _DOUBLING)
        affordable = _EFFORT / (self._launch.tracker.cost * self._goal * self._count)
        step = np.clip(_DOUBLING * span / affordable, _FINEST, _WIDEST)
        return _DOUBLING * np.expm1(np.arange(0, span, step / _DOUBLING))

    def _pass(self, tops: np.ndarray, depths: np.ndarray, label: str) -> None:
        """Track the starts at these depths below each top, unless one next to them is known."""
        new, near = [np.zeros((2, 0))], 0.6 * np.gradient(depths)
        is_known = (self._tried[2] < self._turns) | (self._turns == self._goal)
        for ray in np.flatnonzero(tops).tolist():
            known = np.log(tops[ray] / self._tried[1, is_known & (self._tried[0] == ray)])
            gaps = np.abs(depths[:, None] - known).min(axis=1, initial=np.inf)
            radii = tops[ray] * np.exp(-depths[gaps > near])
            new.append(np.array([np.full(len(radii), ray), radii]))
        ray, radius = np.hstack(new)
        which, launch = ray.astype(int), self._launch
        beam = launch.particles(self._rays.points(which, radius), self._rays.rows[which])
        is_kept, done, lived = np.ones(len(beam), bool), 0, np.zeros(len(beam))
        try:
            for turn in progress(launch.tracker.strides(beam, self._goal), label, self._goal, int):
                is_lost = is_kept & ~beam.alive
                done, lived = turn, turns_lived(beam, turn)
                is_kept &= is_lost | (radius < self._last_followed(which, radius, is_lost)[which])
                beam["state"][~is_kept] = 0
            done, lived = self._goal, turns_lived(beam, self._goal)
            if launch.holds_maps:
                warn_if_stopped(beam["state"])
        finally:
            self._record(np.array([ray, radius, lived])[:, is_kept], done)

    def _last_followed(self, which: np.ndarray, radius: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """By ray, the radius beyond which nothing that still lives can matter."""
        ray, radius = which[lost], radius[lost]
        order = np.lexsort((radius, ray))
        rank = np.arange(len(ray)) - np.searchsorted(ray[order], ray[order])
        last, chosen = np.full(self._count, np.inf), order[rank == _LOSSES - 1]
        last[ray[chosen]] = radius[chosen]
        return last

    def _record(self, new: np.ndarray, turns: int) -> None:
        """Of survivors, only those that have done the most turns count."""
        most, old = max(turns, self._turns), self._tried
        old = old[:, (old[2] < self._turns) | (self._turns == most)]
        self._tried, self._turns = np.c_[old, new[:, (new[2] < turns) | (turns == most)]], most

    def edge(self, interrupted: bool) -> Edge:
        first, tried = self._first(), self._tried[:, np.lexsort(self._tried[1::-1])]
        rays = np.split(tried[1:], np.searchsorted(tried[0], np.arange(1, self._count)), axis=1)
        width = max(each.shape[1] for each in rays)
        padded = [np.pad(each, [(0, 0), (0, width - each.shape[1])], "edge") for each in rays]
        errors = [
            _error(radius, each[0], each[1] < self._turns)
            for radius, each in zip(first, rays, strict=True)
        ]
        starts, lived = np.stack(padded, axis=1)
        return Edge(first, np.array(errors), starts, lived.astype(int), self._turns, interrupted)


def _error(first: float, starts: np.ndarray, is_lost: np.ndarray) -> float:
    """How far another scan's first loss may lie: in the gap inside, or at the next losses."""
    if not 0 < first < np.inf:
        return 0.0
    survivors = starts[~is_lost & (np.cumsum(is_lost) < _LOSSES)]
    inside = survivors[survivors < first].max(initial=0)
    return max(1 - inside / first, survivors.max(initial=0) / first - 1)


def check_size(rays: int, turns: int, asked: str) -> None:
    """`asked` names the arguments that give the rays."""
    _limits.RAYS.check(rays, f"{asked} give")
    _limits.PARTICLE_TURNS.check(FEWEST * rays * turns, f"A search of {rays:,} rays takes")


def first_losses(launch: Launch, rays: Rays, turns: int) -> Edge:
    """An interrupt gives what is known by then, with a warning."""
    search = _Search(launch, rays, turns)
    try:
        search.run()
    except KeyboardInterrupt:
        edge = search.edge(interrupted=True)
        warn(
            f"Interrupted. The result holds for {edge.turns} turns, and is coarse: inner losses "
            "may have been missed."
        )
        return edge
    return search.edge(interrupted=False)


def on_real_line(
    launch: Launch, rays: Rays, edge: Edge, checked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those rays, and on each the radius next to ours with a survivor one step inside and a loss
    one step outside. After an interrupt there are none."""

    def survive(which: np.ndarray, steps: np.ndarray) -> np.ndarray:
        points = rays.points(checked[which], edge.radius[checked[which]] * CHECK_STEP**steps)
        beam = launch.particles(points, rays.rows[checked[which]])
        strides = launch.real.strides(beam, edge.turns)
        for _ in progress(strides, "Checking on the real line", edge.turns, int):
            pass
        return beam.alive

    if edge.interrupted or not (launch.map_error and len(checked)):
        return checked[:0], np.zeros(0)
    which, shift = np.arange(len(checked)), np.zeros(len(checked))
    try:
        inner, outer = survive(np.tile(which, 2), np.repeat([-1.0, 1.0], len(which))).reshape(2, -1)
        # Where the search itself has seen survivors outside, one more says nothing new.
        way = np.select([~inner, outer & (edge.errors[checked] < CHECK_STEP - 1)], [-1, 1], 0)
        for _ in range(_CHECK_STEPS):
            shift += way
            if len(which := np.flatnonzero(way)):
                way[which] *= survive(which, shift[which] + way[which]) == (way[which] > 0)
    except KeyboardInterrupt:
        warn("Interrupted. The search is complete, but unchecked on the real line.")
        return checked[:0], np.zeros(0)
    if (difference := np.median(np.abs(CHECK_STEP**shift - 1))) > _DOUBTFUL:
        warn(
            f"The real line puts the median of {len(checked)} rays {difference:.0%} off. "
            "The edge is chaotic over that width, or the fast line misses something."
        )
    return checked, edge.radius[checked] * CHECK_STEP**shift


def evenly_among(radius: np.ndarray, count: int) -> np.ndarray:
    """So many of the rays that have a boundary."""
    found = np.flatnonzero(np.isfinite(radius) & (radius > 0))
    count = min(count, len(found))
    return found[((np.arange(count) + 0.5) * len(found) / max(count, 1)).astype(int)]
