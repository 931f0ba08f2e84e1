"""Real particles through single elements, with the momentum and delay of the closed orbit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._xsuite.beam import COORDINATES, Beam, on_axis
from .._xsuite.lines import Reference
from .._xsuite.push import Route, push
from ..errors import PhysicsError, listing
from ..ring.closed_orbit import STEP, closed_orbit
from .interpolation import best_steps

LATER = 1e-2  # [m] in zeta, to tell RF from a steady field
_SAME_MOMENTUM = 1e-12
_RESULTS = (*COORDINATES, "zeta", "delta", "p0c")


class Stage(NamedTuple):
    """What a particle on the closed orbit carries besides (x, px, y, py)."""

    reference: Reference
    zeta: float = 0.0

    def cross(self, route: Route, points: np.ndarray, **others: Any) -> Beam:
        """Such particles after the route, from points (4, n) and with these `others` fields."""
        beam = on_axis(self.reference, points.shape[1])
        beam.points = points
        if self.zeta:
            beam["zeta"] = self.zeta
        for name, values in others.items():
            beam[name] = values
        if not route.in_python:
            return push(route, beam)
        with np.errstate(all="ignore"):
            return push(route, beam)

    def send(self, route: Route, points: np.ndarray, **others: Any) -> np.ndarray:
        """Their (x, px, y, py, zeta, delta, p0c); NaN for those that are lost."""
        beam = self.cross(route, points, **others)
        after = beam.floats(_RESULTS)
        if not (beam["state"].min() > 0 and np.isfinite(after).all()):
            after[:, ~beam.alive] = np.nan
        return after

    def after(self, route: Route, centre: np.ndarray) -> "Stage":
        """With the element's delay and its steady change of energy; RF counts as switched off."""
        late = self.zeta + np.array([0, LATER])
        zeta, delta, p0c = self.send(route, np.tile(centre[:, None], 2), zeta=late)[4:]
        if np.isnan(zeta[0]):
            return self
        moved = tuple((dict(self.reference) | {"delta": delta[0], "p0c": p0c[0]}).items())
        steady = abs(delta[1] - delta[0]) < 1e-13 and not same_momentum(moved, self.reference)
        return Stage(moved if steady else self.reference, float(zeta[0]))


def same_momentum(one: Reference, other: Reference) -> bool:
    a, b = dict(one), dict(other)
    return max(abs(a["delta"] - b["delta"]), abs(a["p0c"] / b["p0c"] - 1)) < _SAME_MOMENTUM


def check_no_gain(first: Stage, last: Stage, suspects: Sequence[str]) -> None:
    before, after = (dict(stage.reference) for stage in (first, last))
    gain = after["p0c"] * (1 + after["delta"]) / (before["p0c"] * (1 + before["delta"])) - 1
    if abs(gain) > 1e-11:
        raise PhysicsError(
            f"One turn changes the momentum by {gain:.2g} of itself, in {listing(suspects, 3)}, so "
            "no orbit closes. Switch off that acceleration or energy loss, or cancel it."
        )


def tracked_orbit(turn: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """The closed orbit near the axis, with a step that resolves a narrow beam-beam lens."""
    axis = np.zeros(4)
    found = closed_orbit(turn, axis, min(STEP, *best_steps(lambda z: turn(z) - z, axis)))
    return None if found is None else found.points[0]
