"""Real particles through single elements."""

from typing import Any, NamedTuple

import numpy as np

from .._xsuite.direct import Bunch, Reference, Track

COORDINATES = ("x", "px", "y", "py")
LATER = 1e-2  # [m] in zeta, to tell RF from a steady field
_SAME_MOMENTUM = 1e-12


class Stage(NamedTuple):
    """What a particle on the closed orbit carries besides (x, px, y, py)."""

    reference: Reference
    zeta: float = 0.0


class Probes:
    """Sends particles through single elements."""

    def __init__(self) -> None:
        self._bunches: dict[tuple[Reference, int], Bunch] = {}

    def at(self, stage: Stage, points: np.ndarray, **others: Any) -> Bunch:
        key = stage.reference, points.shape[1]
        if key not in self._bunches:
            if len(self._bunches) > 64:  # a ring can have as many momenta as elements
                self._bunches.clear()
            self._bunches[key] = Bunch(*key)
        bunch, (x, px, y, py) = self._bunches[key], points
        bunch.reset(x=x, px=px, y=y, py=py, **{"zeta": stage.zeta} | others)
        return bunch

    def send(self, track: Track, stage: Stage, points: np.ndarray, **others: Any) -> np.ndarray:
        """(x, px, y, py, zeta, delta, p0c) of points (4, n) after `track`; NaN for those lost."""
        bunch = self.at(stage, points, **others)
        with np.errstate(all="ignore"):
            track(bunch)
            fields = bunch.fields
            after = np.array([fields[name] for name in (*COORDINATES, "zeta", "delta", "p0c")])
            if not (fields["state"].min() > 0 and np.isfinite(after.sum())):
                after[:, (fields["state"] <= 0) | ~np.isfinite(after[:4]).all(axis=0)] = np.nan
        return after.take(
            fields["particle_id"].argsort(kind="stable"), axis=1
        )  # losses reorder them

    def stage_after(self, track: Track, stage: Stage, centre: np.ndarray) -> Stage:
        """With the element's delay and its steady change of energy; RF counts as switched off."""
        late = stage.zeta + np.array([0, LATER])
        zeta, delta, p0c = self.send(track, stage, np.tile(centre[:, None], 2), zeta=late)[4:]
        if np.isnan(zeta[0]):
            return stage
        moved = tuple((dict(stage.reference) | {"delta": delta[0], "p0c": p0c[0]}).items())
        steady = abs(delta[1] - delta[0]) < 1e-13 and not same_momentum(moved, stage.reference)
        return Stage(moved if steady else stage.reference, float(zeta[0]))


def same_momentum(one: Reference, other: Reference) -> bool:
    a, b = dict(one), dict(other)
    return max(abs(a["delta"] - b["delta"]), abs(a["p0c"] / b["p0c"] - 1)) < _SAME_MOMENTUM
