"""How sharp a fitted separatrix is: particles on both sides of it, tracked for long.

A fit sees a few turns. Chaos and coupling resonances take hundreds to eat into the edge.
"""

from collections.abc import Callable

import numpy as np

from ..._progress import progress
from ...algebra.taylor import normalised_map
from ...ring.at_rest import AtRest
from ...ring.ring import Ring
from ...tracking.fast.plan import FitPlan
from ...tracking.fast.region import Region as FastRegion
from ...tracking.tiers import TieredTracker
from ..invariant.level_curves import Step, angle, direction
from ..map_result import DOUBTFUL_DRIFT
from .fitting import Fitted
from .orbits import Mode
from .region import THETA

TURNS = 1000
_LATER = 1.3  # times the loss in those turns, for what goes on leaving afterwards
_GOLDEN = (np.sqrt(5) - 1) / 2
_FEW, _FEW_TURNS = 10, 96  # of the first look
_CALM = 5e-3  # the change of the enclosed area in those turns that asks for no more
_GROWTH = 3.0  # of the other mode, from their first half to the second, that does ask
_SEED = 1e-13  # [m, rad] in every coordinate, since rounding sets off an unstable other plane too
_BUDGET, _LEAST, _MOST = 1.5e6, 64, 384  # [microseconds] of tracking, and particles
_LOOKS = 10  # turns between looks at who has left
_TOLERANCE = 1e-6  # of a fast line in a turn
Leaves = Callable[[np.ndarray], np.ndarray]


def edge_error(mode: Mode, fitted: Fitted) -> float:
    """The relative error of the area that long tracking adds to the fit's own."""
    edge = _Edge(fitted)
    if not mode.other_action and (wander := _wander(mode, edge, _GROWTH)) < _CALM:
        return 2 * wander
    turn, cost = _quickest(mode, edge.radius)

    bounds = 1 + 0.02 * np.sinh(np.linspace(-4.0, 3.2, _count(cost) + 1))  # from 0.45 to 1.25
    shares, widths = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds)
    w = edge.points(shares)
    starts = mode.start_of(mode.frame.physical(w)) + _SEED
    stayed = _staying(turn, starts, lambda z: edge.is_out(mode.both(z)[0]))
    # Outside, the fitted map tells who is still on the way out, or goes round an island.
    expected = shares < 1
    expected[~expected] = _staying(normalised_map(fitted.turn).step, w[:, ~expected], edge.is_out)
    wrong = stayed.astype(float) - expected
    lost = abs(widths @ wrong) + bounds[0] * np.mean(~stayed[:4])
    noise = np.sqrt(np.sum((widths[1:] * np.diff(wrong)) ** 2) / 2)
    return float(_LATER * lost / max(1 - lost, 0.1) + 2 * noise)


def is_kept(mode: Mode, fitted: Fitted) -> bool:
    """Whether real particles stay on the last curves. Beating hides that at another action."""
    return bool(mode.other_action) or _wander(mode, _Edge(fitted), np.inf) < DOUBTFUL_DRIFT


def _count(cost: float) -> int:
    return int(np.clip(_BUDGET / (cost * TURNS), _LEAST, _MOST))


class _Edge:
    """Points are placed by their `share`: the area of the scaled separatrix through them."""

    def __init__(self, fitted: Fitted) -> None:
        self.curves = fitted.curves
        self._radii = self.curves.rays(THETA).radius(self.curves.last_level)
        self.radius = float(self._radii.max())

    def _radius_at(self, theta: np.ndarray) -> np.ndarray:
        return np.interp(theta, THETA, self._radii, period=2 * np.pi)

    def points(self, shares: np.ndarray) -> np.ndarray:
        """At angles that are even in the area."""
        swept = np.cumsum(np.r_[0, self._radii**2]) / np.sum(self._radii**2)
        theta = np.interp(_GOLDEN * np.arange(len(shares)) % 1, swept, np.r_[THETA, 2 * np.pi])
        return np.sqrt(shares) * self._radius_at(theta) * direction(theta)

    def is_out(self, w: np.ndarray) -> np.ndarray:
        return ~(np.hypot(*w) < 1.25 * self._radius_at(angle(w)))


def _staying(step: Step, points: np.ndarray, is_out: Leaves) -> np.ndarray:
    stays = np.ones(points.shape[1], bool)
    for _ in progress(range(TURNS // _LOOKS), "Tracking the edge"):
        for _ in range(_LOOKS):
            points = step(points)
        kept = ~is_out(points)
        stays[stays], points = kept, points[:, kept]
        if not kept.any():
            break
    return stays


def _wander(mode: Mode, edge: _Edge, growth: float) -> float:
    """Of K along a few real orbits inside, over its last level; inf if the other mode grows."""
    starts = mode.points(edge.points(1 - np.geomspace(0.01, 0.45, _FEW)))[..., 0] + _SEED
    w, other = mode.both(mode.follow(starts, _FEW_TURNS, 2 * edge.radius))
    early, late = np.hypot(*other)[1:].reshape(2, -1, _FEW).max(axis=1)
    wander = np.ptp(edge.curves.value(w), axis=0).max() / edge.curves.last_level
    return float(wander) if not (late > growth * early).any() else np.inf


def _quickest(mode: Mode, radius: float) -> tuple[Step, float]:
    """A turn of points (4, n), on a fast line if that pays; and its time [microseconds]."""
    plan = FitPlan(Ring(mode.ring.line, mode.ring.names[mode.start]) if mode.start else mode.ring)
    tiers, cost = TieredTracker(plan, plan.reference, {}, _TOLERANCE, False), plan.cost.sum() + 1
    other = 1.5 * np.sqrt(2 * mode.other_action) + 0.2 * radius
    radii = (1.4 * radius, other) if mode.rows.start == 0 else (other, 1.4 * radius)
    if not (tiers.is_worth(_LEAST * TURNS) and tiers.add(FastRegion(radii, (mode.delta0,) * 2))):
        return mode.turn, cost
    fast = AtRest(tiers.tiers[0].ring)

    def turn(points: np.ndarray) -> np.ndarray:
        after = fast.turn(points, mode.delta0, least=_MOST)
        beyond = np.isnan(after[0]) & (np.abs(points) < 1).all(axis=0)
        if beyond.any():
            after[:, beyond] = mode.turn(points[:, beyond])
        return after

    return turn, tiers.tiers[0].cost
