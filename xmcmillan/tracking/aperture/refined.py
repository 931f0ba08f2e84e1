"""How far refined magnet models move the first loss on rays.

A second search would double the cost. So a few particles at the edge go a few turns on both rings,
and only if they part is the edge itself looked for on both, briefly.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...ring.model_check import check_models
from ..launch import FEW_TURNS, Launch, Rays
from .search import evenly_among

_RAYS, _TURNS = 6, 100
_INSIDE = 0.85  # of the first loss, where motion is mostly regular
_NOTICED = 0.03  # the least relative change of a radius that is told; the search resolves no less
_WIDTH, _HALVINGS = 0.8, 7  # of the logarithm of the radius, either way


class Aimed(NamedTuple):
    """A ring, and the rays that a search has on it."""

    launch: Launch
    rays: Rays


def check_edge_models(
    line: xt.Line, subject: str, coarse: Aimed, aim: Callable[[xt.Line], Aimed], edge: Any
) -> None:
    """For the `edge` that a search has found. `aim` gives the same rays on another line."""
    if edge.interrupted or not len(which := evenly_among(edge.radius, _RAYS)):
        return
    with suppress(KeyboardInterrupt):  # the search's result is worth more
        size = np.median(edge.radius[which])
        check_models(line, subject, size, lambda fine: _changes(coarse, aim(fine), which, edge))


def _changes(coarse: Aimed, fine: Aimed, which: np.ndarray, edge: Any) -> list[str]:
    """In words, if it is beyond the errors of the edge on the coarse ring."""
    radius, turns = edge.radius[which], edge.turns
    noticed = max(_NOTICED, float(np.mean(edge.errors[which])))
    if not _paths_part(coarse, fine, which, _INSIDE * radius, min(turns, FEW_TURNS), noticed):
        return []
    turns = min(turns, _TURNS)
    change = np.divide(*(_edge(each, which, radius, turns) for each in (fine, coarse))) - 1
    if np.median(np.abs(change)) <= noticed:
        return []
    return [f"the first loss within {turns} turns by {change.min():+.0%} to {change.max():+.0%}"]


def _paths_part(
    coarse: Aimed, fine: Aimed, which: np.ndarray, radius: np.ndarray, turns: int, step: float
) -> bool:
    """Whether refining moves most particles further than this relative step in their radius."""
    modes = coarse.launch.origin(0.0).modes

    def ends(aimed: Aimed, radius: np.ndarray) -> np.ndarray:
        launch, rays = aimed
        beam = launch.particles(rays.points(which, radius), rays.rows[which])
        beam = launch.real.track(beam, turns)
        return np.linalg.solve(modes, beam.points - launch.origin(0.0).point[:4, None])

    here = ends(coarse, radius)
    by_models = np.linalg.norm(ends(fine, radius) - here, axis=0)
    by_radius = np.linalg.norm(ends(coarse, radius * (1 - step)) - here, axis=0)
    return bool(np.mean(by_models <= by_radius) <= 0.5)


def _edge(aimed: Aimed, which: np.ndarray, near: np.ndarray, turns: int) -> np.ndarray:
    """By bisection on the ring itself."""
    (launch, rays), radius = aimed, near.copy()
    for halving in range(1, _HALVINGS + 1):
        beam = launch.particles(rays.points(which, radius), rays.rows[which])
        lives = launch.real.track(beam, turns).alive
        radius *= np.exp(np.where(lives, _WIDTH, -_WIDTH) / 2**halving)
    return radius
