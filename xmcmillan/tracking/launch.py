"""Starts in normalised coordinates, and a first look at how far out they can live."""

import numpy as np
import xtrack as xt

from .._xsuite.swarm import Swarm
from ..elements.polynomial_map import OUTSIDE_MAP, REFUSED, PolynomialMap
from ..errors import PhysicsError, warn
from .course import Course, alive
from .ladder import Ladder
from .region import Region, home_optics

_SCOUTING, _RATIO = 16, 1.25  # turns, and the step between the scouts' radii
_SWING = 2.0  # of an amplitude over its start; along a separatrix of third order it reaches that
_SWING_OF_DELTA = 5e-4  # the least that is allowed for where the RF is on
_COORDINATES = ("x", "px", "y", "py")


class Launch:
    """A ring from one element on, at one momentum.

    Attributes
    ----------
    orbit, modes, tunes
        The closed orbit there, the W matrix and the tunes, from twiss.
    """

    def __init__(
        self, line: xt.Line, at: str | None, delta0: float, tolerance: float, symplectic: bool
    ) -> None:
        if not (np.isfinite(delta0) and delta0 > -1):
            raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")
        self._course = course = Course(line, at=at)
        self.ladder, self._delta0 = Ladder(course, tolerance, symplectic), float(delta0)
        self.holds_maps = any(isinstance(e, PolynomialMap) for e in course.elements)
        # This says what is wrong with unstable optics, as twiss does not.
        guess = home_optics(course, self._delta0)[0].orbit
        self._twiss = tw = course.twiss(self._delta0, dict(zip(_COORDINATES, guess, strict=True)))
        self.orbit = np.array([tw[name][0] for name in _COORDINATES])
        self.modes, self.tunes = tw.W_matrix[0, :4, :4], np.array([tw.qx, tw.qy])

    def particles(self, w: np.ndarray) -> Swarm:
        """At normalised coordinates (4, n) [sqrt(m)], with zeta = 0."""
        swarm = self._course.reference.at(self.orbit[:, None] + self.modes @ w, self._delta0)
        swarm["at_turn"] = swarm["at_element"] = swarm["s"] = swarm["zeta"] = 0
        swarm.unseed()
        return swarm

    def normalised(self, swarm: Swarm) -> np.ndarray:
        dispersion = np.array([[self._twiss[f"d{name}"][0]] for name in _COORDINATES])
        centres = self.orbit[:, None] + dispersion * (swarm["delta"] - self._delta0)
        return np.linalg.solve(self.modes, swarm.points - centres)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """For unit vectors (4, n): the radius at which linear motion nears the global limit."""
        tw, limit = self._twiss, self._course.ring.config.get("XTRACK_GLOBAL_XY_LIMIT") or 1.0
        rows = tw.W_matrix[:, [0, 2], :4]
        sizes = np.hypot(rows[..., 0::2], rows[..., 1::2]) @ np.hypot(
            directions[0::2], directions[1::2]
        )
        return 0.9 * np.min(
            (limit - np.abs([tw.x, tw.y]).T[..., None]) / (sizes + 1e-300), axis=(0, 1)
        )

    def survive(self, w: np.ndarray, turns: int, **options: bool) -> np.ndarray:
        return alive(self.ladder.track(self.particles(w), turns, **options))  # type: ignore[arg-type]

    def scout(
        self, directions: np.ndarray, tops: np.ndarray, turns: int, work: float
    ) -> np.ndarray:
        """On each ray, the least radius found to be lost at once; inf if there is none.

        It comes down from `tops`, since only survivors cost time. If `work` particle turns lie
        ahead, a fast line is built for the region that the survivors visit.
        """
        few, radius, lost = min(turns, _SCOUTING), tops.copy(), np.full(len(tops), np.inf)
        rays, seen, lived = np.arange(len(tops)), list[Swarm](), np.zeros(len(tops), int)
        while len(rays) and radius[rays].min() > 1e-12 * tops.max():
            lives, visited = self._visits(directions[:, rays] * radius[rays], few)
            widest = np.zeros(len(rays))
            np.maximum.at(
                widest, visited["particle_id"], np.linalg.norm(self.normalised(visited), axis=0)
            )
            lost[rays[~lives]], lived[rays] = radius[rays[~lives]], lived[rays] + lives
            # One that has swung far out is likely on its way, and would only swell the region.
            settled = lives & ((widest < _SWING * radius[rays]) | (lived[rays] > 3))
            seen.append(visited[settled[visited["particle_id"]]])
            rays = rays[~settled]
            radius[rays] /= _RATIO
        if len(rays):
            raise PhysicsError(
                f"Even the closed orbit is lost within {few} turns. Look at the apertures, and "
                "at what the RF and the exciters do to it."
            )
        if self.ladder.is_worth(work):
            region = self._region(Swarm.joined(seen), turns)
            if all(max(s.region.radii) > 2 * max(region.radii) for s in self.ladder.steps):
                # Next to xtrack's limit of a metre no map holds, but one may for the inner starts.
                any(self.ladder.weight and self.ladder.add(region.scaled(f)) for f in (1, 0.6, 0.3))
        return lost

    def _visits(self, w: np.ndarray, turns: int) -> tuple[np.ndarray, Swarm]:
        """Which live, and all of them at every turn."""
        path = [self.particles(w)]
        final = self.ladder.track(path[0], turns, watch=lambda _, now: path.append(now.copy()))
        return alive(final), Swarm.joined(path)

    def _region(self, visited: Swarm, turns: int) -> Region:
        radii, (low, high), visits = self.ladder.strays.around(visited, room=1.1)
        if self._course.reads_the_clock(self.particles(np.zeros((4, 1)))):
            moved = np.abs(visited["delta"] - self._delta0)
            if moved.max() * (turns / _SCOUTING) ** 2 > _SWING_OF_DELTA:  # the RF has more to show
                w = self.normalised(visited[moved.argmax(keepdims=True)]) / 2
                deltas = self._visits(w, min(turns, 1000))[1]["delta"]
                low, high = min(low, deltas.min()), max(high, deltas.max())
            high = max(1.2 * max(-low, high), _SWING_OF_DELTA)
            low = -high
        return Region(radii, (low, high), visits)


def what_was_tracked(map_error: float) -> str:
    return f"fast line, error {map_error:.1e} per turn" if map_error else "the ring itself"


def warn_if_stopped(states: np.ndarray) -> None:
    """For the ends of particles on a line that the user gave, which may be a fast line."""
    if stopped := np.isin(states, (OUTSIDE_MAP, REFUSED)).sum():
        warn(
            f"{stopped} particles left the region of this fast or reduced line, and count as lost. "
            "Pass the full ring, from which the fast lines that are needed are built."
        )
