"""The dynamic aperture: the first loss along each ray."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from collections.abc import ItemsView
from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._progress import progress, timed
from ..errors import check_choice, check_count, warn
from ..twiss.summary import Rows, Summarised
from .launch import Launch, warn_if_stopped, what_was_tracked

_AXES = {"x": [0, 1], "y": [2, 3], "xy": [0, 2]}  # of (X, PX, Y, PY)
# The starts on a ray, over its length; and the part of it within which a loss asks for a new ray.
_COARSE, _FINE = (np.arange(1, 13) / 12, 0.4), (np.sqrt(np.arange(1, 65) / 64), 0.7)
_CHECK_STEP, _CHECK_STEPS, _DOUBTFUL = 1.025, 4, 0.06
_LONG = 2000  # turns, beyond which the maps are symplectic


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicAperture(Summarised):
    """What `dynamic_aperture` returns.

    Attributes
    ----------
    angles, radius
        Each ray's angle [rad], and its first loss [sqrt(m)]; inf if none is in reach. That start
        is radius * (cos, sin) in the normalised (X, Y) for the plane "xy", or (X, PX) for "x".
    x, px, y, py
        The same starts in the ring's coordinates [m, rad], closed orbit included.
    orbit
        The closed orbit (x, px, y, py).
    starts
        The radii that were tried last, shape (rays, n).
    checked, checked_radius
        The rays on which the real line looked for the boundary too, and where it found it.
    map_error
        The fast lines' measured error per turn; 0 if the ring itself was tracked.
    turns, plane, at, delta0
        As given.
    """

    angles: np.ndarray
    radius: np.ndarray
    x: np.ndarray
    px: np.ndarray
    y: np.ndarray
    py: np.ndarray
    orbit: np.ndarray
    starts: np.ndarray
    checked: np.ndarray
    checked_radius: np.ndarray
    map_error: float
    turns: int
    plane: str
    at: str | None
    delta0: float

    @property
    def area(self) -> float:
        """In the normalised plane [m], by sectors; for "xy", of the half with Y > 0.

        In one plane it is an area of phase space [m rad], like a separatrix's.
        """
        order = np.argsort(self.angles)
        angles = self.angles[order]
        if len(angles) < 2:
            return np.nan
        between = (angles[1:] + angles[:-1]) / 2
        first, last = 2 * angles[0] - between[0], 2 * angles[-1] - between[-1]
        if self.plane == "xy":
            first, last = max(first, min(angles[0], 0)), min(last, max(angles[-1], np.pi))
        return float(self.radius[order] ** 2 @ np.diff([first, *between, last]) / 2)

    @property
    def error(self) -> float:
        """The relative difference in the median checked ray; NaN if a fast line went unchecked."""
        if not len(self.checked):
            return np.nan if self.map_error else 0.0
        return float(np.median(np.abs(self.checked_radius / self.radius[self.checked] - 1)))

    def items(self) -> ItemsView[str, float]:
        """The numbers that `scan` takes from it."""
        return dict(area=self.area, min_radius=float(self.radius.min()), error=self.error).items()

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Draw the boundary, and return the matplotlib Axes."""
        from ..plot.aperture import plot_aperture

        return plot_aperture(self, ax, label)

    def _summary(self) -> tuple[str, Rows]:
        found = np.isfinite(self.radius)
        unit = "m (normalised, Y > 0)" if self.plane == "xy" else "m rad"
        rows = {"area": f"{self.area:.5g} {unit}"} if found.all() else {}
        if not found.all():
            rows["open"] = f"no boundary in reach on {np.sum(~found)} of the rays"
        if found.any():
            least = self.radius.min()
            rows["least radius"] = f"{least:.4g} sqrt(m), an action of {least**2 / 2:.4g} m"
            for name in {"x": ["x"], "y": ["y"], "xy": ["x", "y"]}[self.plane]:
                values = 1e3 * getattr(self, name)[found]
                rows[name] = f"from {values.min():.4g} to {values.max():.4g} mm"
        rows["tracked"] = what_was_tracked(self.map_error)
        if len(self.checked):
            within = (
                f"differs by {self.error:.1%}" if self.error else f"agrees to {_CHECK_STEP - 1:.1%}"
            )
            rows["real line"] = f"{within} in the median of {len(self.checked)} rays"
        head = (
            f"Dynamic aperture in plane {self.plane} at {self.at or 'the start'}: "
            f"{self.turns} turns, {len(self.angles)} rays, delta0 = {self.delta0:g}"
        )
        return head, [*rows.items()]


@timed()
def dynamic_aperture(
    line: xt.Line,
    turns: int = 1000,
    plane: str = "xy",
    at: str | None = None,
    delta0: float = 0.0,
    *,
    angles: int | ArrayLike | None = None,
    check: int = 3,
) -> DynamicAperture:
    """The first loss along rays from the closed orbit, found on a fast line where that gains.

    A particle is lost as in `line.track`: RF and apertures act. It starts with zeta = 0. The
    radius is resolved to about 1 %.

    Parameters
    ----------
    line
        The ring. It is left as it was.
    turns
        How long a particle must live.
    plane
        "xy" for rays in (X, Y) with Y > 0 and no angles; "x" or "y" for that plane's phase space.
    at, delta0
        The element at whose entrance the rays start, and their momentum offset.
    angles
        The number of rays, by default 20 for "xy" and 24 for one plane; or their angles [rad].
    check
        On how many rays the real line looks for the boundary too.
    """
    check_count("turns", turns, 1)
    check_count("check", check, 0)
    check_choice("plane", plane, tuple(_AXES))
    theta = _angles(angles, plane)
    directions = np.zeros((4, len(theta)))
    directions[_AXES[plane]] = np.cos(theta), np.sin(theta)
    launch = Launch(line, at, delta0, tolerance=1e-5, symplectic=turns > _LONG)
    radius, starts = _boundary(launch, directions, turns)

    found = np.flatnonzero(np.isfinite(radius))
    if launch.holds_maps:
        edge = launch.particles(directions[:, found] * radius[found])
        warn_if_stopped(launch.ladder.track(edge, turns)["state"])
    count = min(check, len(found)) if launch.ladder.error else 0
    checked = found[((np.arange(count) + 0.5) * len(found) / max(count, 1)).astype(int)]
    with np.errstate(invalid="ignore"):
        points = launch.orbit[:, None] + launch.modes @ directions * radius
    result = DynamicAperture(
        angles=theta,
        radius=radius,
        **dict(zip(("x", "px", "y", "py"), points, strict=True)),
        orbit=launch.orbit,
        starts=starts,
        checked=checked,
        checked_radius=_on_real_line(launch, directions[:, checked], radius[checked], turns),
        map_error=launch.ladder.error,
        turns=int(turns),
        plane=plane,
        at=at,
        delta0=float(delta0),
    )
    if len(found) < len(theta):
        warn(
            f"There is no boundary in reach on {len(theta) - len(found)} of {len(theta)} rays: "
            f"particles live {turns} turns at amplitudes near xtrack's limit of a metre. Their "
            "radius is inf. Power the nonlinear magnets, or add the apertures."
        )
    if result.error > _DOUBTFUL:
        warn(
            f"The real line puts the median of {count} rays {result.error:.0%} off. "
            "The edge is chaotic over that width, or the fast line misses something."
        )
    return result


def _angles(given: int | ArrayLike | None, plane: str) -> np.ndarray:
    if given is None or np.ndim(given) == 0:
        count = (20 if plane == "xy" else 24) if given is None else given
        check_count("angles", count, 1)
        # Off the axes: in an ideal ring, a particle that starts on one never leaves its plane.
        return (np.arange(count) + 0.5) / count * (np.pi if plane == "xy" else 2 * np.pi)  # type: ignore
    angles = np.array(given, float)
    if angles.ndim != 1 or not len(angles) or not np.isfinite(angles).all():
        raise ValueError(f"angles must be a number of rays, or a list of angles, not {given!r}.")
    return angles


def _boundary(launch: Launch, directions: np.ndarray, turns: int) -> tuple[np.ndarray, np.ndarray]:
    reach = launch.reach(directions)
    work = len(reach) * len(_FINE[0]) * turns
    bound = launch.scout(directions, reach, turns, work)
    radius = _narrowed(launch, directions, bound, reach, _COARSE, turns)[0]
    if (radius < bound / 2).all():  # next to a resonance, a loss takes many turns
        launch.scout(directions, radius, turns, work)
    return _narrowed(launch, directions, radius, reach, _FINE, turns)


def _narrowed(
    launch: Launch,
    directions: np.ndarray,
    radius: np.ndarray,
    reach: np.ndarray,
    grid: tuple[np.ndarray, float],
    turns: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each ray cut back to its first loss, until that is resolved; and the last starts."""
    radius, rays, (fractions, resolved) = radius.copy(), np.arange(len(reach)), grid
    starts = np.empty((len(rays), len(fractions)))
    for _ in progress(range(20), "Searching the rays"):
        tops = np.minimum(radius, reach)[rays]
        starts[rays] = tops[:, None] * fractions
        first = _first_loss(launch, directions[:, rays], starts[rays], turns)
        radius[rays] = np.minimum(radius[rays], first)
        rays = rays[radius[rays] < resolved * tops]
        if not len(rays):
            break
    return radius, starts


def _first_loss(
    launch: Launch, directions: np.ndarray, radii: np.ndarray, turns: int
) -> np.ndarray:
    """Among radii (rays, n). Of those that leave the fast line, only the inmost are carried on."""
    w = directions[:, :, None] * radii
    lives = launch.survive(w.reshape(4, -1), turns, real=False).reshape(radii.shape)
    sure, batch = lives | (not launch.ladder.steps), 1
    while (open_ := ~sure & (np.cumsum(sure & ~lives, axis=1) == 0)).any():
        chosen = open_ & (np.cumsum(open_, axis=1) <= batch)
        lives[chosen], sure[chosen], batch = launch.survive(w[:, chosen], turns), True, 2 * batch
    return np.where(lives, np.inf, radii).min(axis=1)


def _on_real_line(
    launch: Launch, directions: np.ndarray, radius: np.ndarray, turns: int
) -> np.ndarray:
    """The radius next to `radius` that has a survivor one step inside, and a loss one outside."""

    def survive(rays: np.ndarray, steps: np.ndarray) -> np.ndarray:
        w = directions[:, rays] * radius[rays] * _CHECK_STEP**steps
        return launch.survive(w, turns, fast=False)

    rays, shift = np.arange(len(radius)), np.zeros(len(radius))
    inner, outer = survive(np.tile(rays, 2), np.repeat([-1.0, 1.0], len(rays))).reshape(2, -1)
    way = np.select([~inner, outer], [-1, 1], 0)
    for _ in progress(range(_CHECK_STEPS), "Checking on the real line"):
        shift += way
        rays = np.flatnonzero(way)
        if len(rays):
            way[rays] *= survive(rays, shift[rays] + way[rays]) == (way[rays] > 0)
    return radius * _CHECK_STEP**shift
