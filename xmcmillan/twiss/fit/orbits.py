"""Real particles in one eigenmode, averaged over the phase of the other.

Points are (u, v) of the mode in normalised coordinates, shape (2, n), counted from the centre of
its motion. That is the closed orbit, unless the other mode has an action.
"""

from functools import cached_property

import numpy as np

from ...algebra.linear import PLANES, courant_snyder, rephased
from ...algebra.normalised import Frame
from ...algebra.orbits import by_differences
from ...errors import PhysicsError
from ...ring.at_rest import AtRest
from ...ring.closed_orbit import STEP
from ...ring.ring import Ring
from ..invariant.level_curves import direction, full_circle

PHASES = 3  # of the other mode. Their mean is free of its first, second and fourth harmonics
BEAT_TURNS = 24  # over which a window averages the beating with the other mode away
_SCATTER = 2 * np.pi * (np.sqrt(2) - 1)  # [rad] between phases that never repeat
_DETUNED = 0.05  # [rad] a turn: nearer to a coupling resonance, forced motion is not followed
_LARGEST = 1.0  # [m]: xtrack's own limit
_SMALL = 1e-6  # of the other mode's amplitude: the offsets that give the linear motion


def window(turns: int) -> np.ndarray:
    """The weight of each turn. A particle's first turns ring with how it was started."""
    return np.sin(np.pi * (np.arange(turns) + 0.5) / turns) ** 2 if turns > 1 else np.ones(1)


class Mode:
    """One eigenmode of the ring at rest, at one place and momentum.

    Attributes
    ----------
    frame, rotation
        From normalised coordinates to the plane's physical ones; and the linear motion in them.
    """

    def __init__(
        self, ring: Ring, at: str | None, plane: str, delta0: float, other_action: float = 0.0
    ) -> None:
        self.ring, self.rest = ring, AtRest(ring)
        self.delta0, self.other_action = delta0, other_action
        self.start, self.size, self.rows = ring.row_of(at), len(ring), PLANES[plane]
        optics, modes = self.rest.stable_optics(delta0)
        # Twiss labels the modes at the start of the line, and carries them from there.
        there = by_differences(lambda z: self.cross(z.T, range(self.start)).T, STEP)
        orbit, matrix = (part[0] for part in there(optics.orbit[None]))
        self._orbit, self._modes = orbit, rephased(matrix @ modes)
        self._own, self._forced = Frame(np.zeros(2), np.eye(2)), np.zeros((2, 4))
        self.rotation = np.linalg.solve(modes, optics.matrix @ modes)[self.rows, self.rows]
        self._check_steady()
        for _ in range(2 if other_action else 0):
            self._recentre()
        self.rotation = _pure(self.rotation)

    @property
    def tune(self) -> float:
        """At the centre, in (0, 1)."""
        return courant_snyder(self.rotation).tune

    @cached_property
    def frame(self) -> Frame:
        origin, *ends = self.points(np.eye(2, 3, 1))[self.rows].mean(axis=-1).T
        return Frame(origin, np.transpose(ends) - origin[:, None])

    @cached_property
    def largest(self) -> float:
        """The amplitude [sqrt(m)] that ends every search: whole octaves, which no knob moves."""
        largest = min(_LARGEST / np.linalg.norm(self.frame.matrix[0]), self.frame.one_radian)
        return float(2.0 ** np.floor(np.log2(largest)))

    def cross(self, points: np.ndarray, span: range) -> np.ndarray:
        """(x, px, y, py) of shape (4, n) after these elements."""
        return self.rest.cross(self.rest.reference.at(points, self.delta0), span).points

    def turn(self, points: np.ndarray) -> np.ndarray:
        """The same after a whole turn; NaN for those that are gone."""
        return self.rest.turn(points, self.delta0, start=self.start)

    def once_round(self, points: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """A `turn`, and the apertures that would stop some."""
        beam = self.rest.reference.at(points, self.delta0)
        for span in (range(self.start, self.size), range(self.start)):
            beam = self.rest.cross(beam, span, apertures=True)
        rows = np.unique(self.start + beam["at_element"][beam["state"] == 0]) % self.size
        return self.turn(points), tuple(self.ring.names[row] for row in rows)

    def points(self, w: np.ndarray, phases: np.ndarray | None = None) -> np.ndarray:
        """(x, px, y, py) at the other mode's `phases`, or at even ones: shape (4, n, phases)."""
        phases = full_circle(PHASES if self.other_action else 1)[None] if phases is None else phases
        other = np.sqrt(2 * self.other_action) * direction(phases)
        normal = np.zeros((4, w.shape[1], phases.shape[1]))
        normal[self.rows] = self._own.physical(w)[..., None] + self._forced_by(other)
        normal[np.delete(np.arange(4), self.rows)] = other
        return Frame(self._orbit, self._modes).physical(normal)

    def start_of(self, plane: np.ndarray) -> np.ndarray:
        """(x, px, y, py) from the plane's physical coordinates (2, n), at scattered phases."""
        phases = _SCATTER * np.arange(plane.shape[1])[:, None]
        return self.points(self.frame.normalised(*plane), phases)[..., 0]

    def both(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normalised coordinates of this mode, and of the other."""
        normal = Frame(self._orbit, self._modes).normalised(*points)
        other = np.delete(normal, self.rows, axis=0)
        return self._own.normalised(*normal[self.rows] - self._forced_by(other)), other

    def _harmonics(self, other: np.ndarray) -> np.ndarray:
        """The first two of the other mode's phase."""
        u, v = other / np.sqrt(2 * self.other_action)
        return np.array([u, v, u * u - v * v, 2 * u * v])

    def _forced_by(self, other: np.ndarray) -> np.ndarray | float:
        """How far the other mode shakes the centre: near a resonance, past the separatrix."""
        if not self.other_action:
            return 0.0
        return np.tensordot(self._forced, self._harmonics(other), axes=1)

    def follow(self, points: np.ndarray, turns: int, limit: float = np.inf) -> np.ndarray:
        """From points (4, ...) to (4, turns + 1, ...); NaN once the amplitude is past `limit`."""
        path = np.full((4, turns + 1, points[0].size), np.nan)
        path[:, 0] = points.reshape(4, -1)
        for turn in range(turns):
            if (alive := np.hypot(*self.both(path[:, turn])[0]) < limit).any():
                path[:, turn + 1, alive] = self.turn(path[:, turn, alive])
        return path.reshape(4, turns + 1, *points.shape[1:])

    def orbits(self, w: np.ndarray, turns: int) -> np.ndarray:
        """The mean orbits (2, turns + 1, n) from these points."""
        return self.orbits_and_gain(w, turns)[:2]

    def orbits_and_gain(self, w: np.ndarray, turns: int, limit: float = np.inf) -> np.ndarray:
        """With a third row: the action [m] that the other mode has gained."""
        starts = np.c_[np.zeros(2), w] if self.other_action else w
        own, other = self.both(self.follow(self.points(starts), turns, limit))
        mean = np.r_[own, np.sum(other**2, axis=0, keepdims=True) / 2].mean(axis=-1)
        # What rings in the orbit from the centre rings in all of them.
        return mean[..., 1:] - mean[..., :1] if self.other_action else mean

    def leak(self, radius: float) -> float:
        """The amplitude that a few turns at this one give the other mode, over this one."""
        path = self.follow(self.points(radius * direction(full_circle(5))), 6, 3 * radius)
        return float(np.nanmax(np.hypot(*self.both(path)[1]))) / radius

    def _recentre(self) -> None:
        """Move to the fixed point of the mean motion, and normalise its linear part."""
        offsets = _SMALL * np.sqrt(2 * self.other_action) * np.eye(2, 3, 1)
        own, other = self.both(self.follow(self.points(offsets), BEAT_TURNS))
        orbits, weight = own.mean(axis=-1), window(BEAT_TURNS)
        if not np.isfinite(orbits).all():
            raise self._too_large("are lost even without amplitude in this plane")
        spread = orbits[..., 1:] - orbits[..., :1]
        before, after = spread[:, :-1], spread[:, 1:]
        covariance, moved = (np.einsum("itn,jtn,t->ij", w, before, weight) for w in (before, after))
        matrix = moved @ np.linalg.inv(covariance)
        try:
            frame = courant_snyder(matrix).frame
        except PhysicsError:
            raise self._too_large("have no stable linear motion in this plane") from None
        centre = _steady_motion(matrix, own[:, :, 0], self._harmonics(other[:, :, 0]))
        self._forced = self._forced + self._own.matrix @ centre[:, 1:]
        self._own = Frame(self._own.physical(centre[:, 0]), self._own.matrix @ frame)
        self.rotation = np.linalg.solve(frame, matrix @ frame)

    def _too_large(self, what: str) -> PhysicsError:
        return PhysicsError(
            f"Particles with an action of {self.other_action:g} m in the other plane {what}. "
            "Lower that action, which is half the square of the normalised amplitude."
        )

    def _check_steady(self) -> None:
        """The series check this element by element, but may have given up before."""
        twins = self.rest.reference.at(np.tile(self._orbit[:, None] + 1e-6, 2), self.delta0)
        twins.unseed()
        twins.seed(0)
        after = self.rest.cross(twins)
        if not np.array_equal(*after.points.T):
            raise PhysicsError(
                "An element is random: the same particle gets different kicks, so no invariant "
                "exists. Remove it, or replace it with a frozen model."
            )


def _steady_motion(matrix: np.ndarray, w: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """C with w = C @ (1, *harmonics) + free oscillation, from orbits (..., turn, particle)."""
    drive = np.r_[np.ones((1, *harmonics.shape[1:])), harmonics]
    before, after = (part.reshape(len(drive), -1).T for part in (drive[:, :-1], drive[:, 1:]))
    kicks = (w[:, 1:] - np.tensordot(matrix, w[:, :-1], axes=1)).ravel()
    design = np.kron(np.eye(2), after) - np.kron(matrix, before)
    ridge = _DETUNED * np.sqrt(len(after)) * np.diag(np.tile(np.arange(len(drive)) > 0, 2))
    found = np.linalg.lstsq(np.r_[design, ridge], np.r_[kicks, np.zeros(len(ridge))])[0]
    return found.reshape(2, -1)


def _pure(rotation: np.ndarray) -> np.ndarray:
    """Without the noise of finite differences, which would pass for damping."""
    mu = 2 * np.pi * courant_snyder(rotation).tune
    return np.array([[np.cos(mu), np.sin(mu)], [-np.sin(mu), np.cos(mu)]])
