"""The region in which a fast line holds, and the particles that follow it round the ring."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._xsuite.swarm import Swarm
from ..algebra.linear import normal_modes, symplectic_form
from ..algebra.orbits import by_differences, periodic_orbit
from ..errors import PhysicsError
from ..expansion.closed_orbit import NOISE, TOLERANCE, check_stable, no_closed_orbit
from .course import STEADY, Course, alive

MARGIN = 1.1  # of a piece's amplitudes and momenta, over those that are expected there
_GROWTH = {
    True: 4.0,
    False: 1.5,
}  # within a turn, by `corner`; beyond, a particle is on its way out
_STEP = 3e-5  # of the pilots, over the amplitude
_TRACERS = 192
_FORM = symplectic_form(4)


class Region(NamedTuple):
    """At the line's start, about the closed orbit of each momentum and setting of the knobs."""

    radii: tuple[float, float]  # sqrt(2 J) of the two modes [sqrt(m)]
    deltas: tuple[float, float]
    # Without, both actions need not be at their largest at once, and little growth is followed.
    corner: bool = True


@dataclass(frozen=True, eq=False)
class Frame:
    """z = orbit @ (1, delta - self.delta, *knobs) + matrix @ w, with a symplectic matrix."""

    orbit: np.ndarray
    matrix: np.ndarray
    delta: float

    @property
    def inverse(self) -> np.ndarray:
        return -_FORM @ self.matrix.T @ _FORM

    def _centres(self, delta: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self.orbit @ np.vstack([np.ones(len(delta)), delta - self.delta, settings])

    def normalised(self, swarm: Swarm, settings: np.ndarray) -> np.ndarray:
        return self.inverse @ (swarm.points - self._centres(swarm["delta"], settings))

    def physical(self, w: np.ndarray, delta: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self._centres(delta, settings) + self.matrix @ w

    def slip(self, w: np.ndarray) -> np.ndarray:
        """The shortening of the path [m] that goes with taking the dispersion off a particle."""
        return (_FORM @ self.inverse @ self.orbit[:, 1]) @ w


def amplitudes(w: np.ndarray) -> np.ndarray:
    return np.hypot(w[0::2], w[1::2])


class Optics(NamedTuple):
    setting: np.ndarray
    delta: float
    orbit: np.ndarray
    matrix: np.ndarray  # of one turn


def optics_at(
    course: Course, setting: np.ndarray, delta: float, guess: np.ndarray | None = None
) -> Optics | None:
    """The closed orbit, with the RF off."""
    kernel, whole = course.kernel_at(setting), range(course.kernel.size)

    def turn(points: np.ndarray) -> np.ndarray:
        after = course.crew.track(
            kernel, course.reference.at(points.T, delta), whole, STEADY, least=4
        )
        return np.where(alive(after), after.points, np.nan).T

    start = np.zeros(4) if guess is None else guess
    found = periodic_orbit(by_differences(turn, 1e-7), start[None], 1e2 * TOLERANCE, 1e2 * NOISE)
    return None if found is None else Optics(setting, delta, found.points[0], found.matrix)


def modes_of(optics: Optics) -> np.ndarray:
    """W, as twiss gives it. Motion may be damped, but must be stable."""
    matrix = _symplectic(optics.matrix)
    check_stable(matrix, ())
    return _symplectic(normal_modes(matrix))


def _symplectic(matrix: np.ndarray) -> np.ndarray:
    """The nearest such matrix, to rounding."""
    matrix = matrix / abs(np.linalg.det(matrix)) ** 0.25
    for _ in range(12):
        excess = -_FORM @ matrix.T @ _FORM @ matrix - np.eye(4)
        matrix = matrix - matrix @ excess / 2
        if not np.abs(excess).max() > 1e-9:
            break
    return matrix


class Escort:
    """Real particles that go round with the work: pilots give the frame, tracers the region."""

    def __init__(self, course: Course, region: Region, axis: bool) -> None:
        """The actions are those at the present setting. With `axis`, the region takes it in."""
        (low, high), knobs = region.deltas, len(course.knobs)
        middle, units = (low + high) / 2, [*np.eye(knobs), *-np.eye(knobs)]
        now = optics_at(course, present := course.present, middle)
        if now is None:
            raise no_closed_orbit()
        self.modes = modes_of(now)

        def near(setting: np.ndarray, delta: float) -> Optics:
            same = abs(delta - middle) < 1e-7 and np.array_equal(setting, present)
            found = None if same else optics_at(course, setting, delta, now.orbit)
            return found or now._replace(setting=setting, delta=delta)

        centre = near(np.zeros(knobs), middle)
        sides = [near(centre.setting, high), *(near(unit, middle) for unit in units[:knobs])]
        sides += [near(centre.setting, low), *(near(unit, middle) for unit in units[knobs:])]
        corners = np.array([*product((-1.0, 1.0), repeat=knobs)])[:: max(2**knobs // 8 + 1, 1)]
        far = [near(corner, delta) for corner in corners for delta in (low, high) if knobs]
        self._places, self._region, self._reference = (
            [now, centre, *sides, *far],
            region,
            course.reference,
        )

        self._step, self._half = _STEP * max(region.radii), (high - low) / 2
        steps = self._step * np.hstack([self.modes, -self.modes])
        pilots = [*[centre] * 9, *sides]
        points = np.transpose([pilot.orbit for pilot in pilots])
        points[:, 1:9] += steps
        self._pilots = len(pilots)
        tracers, settings = self.sample(_TRACERS, seed=0, filled=False)
        self.swarm = Swarm.joined(
            [course.reference.at(points, np.array([pilot.delta for pilot in pilots])), tracers]
        )
        self.settings = np.hstack(
            [np.transpose([p.setting for p in pilots]).reshape(knobs, len(pilots)), settings]
        )
        self._largest = _GROWTH[region.corner] * self._amplitudes(self.frame(self.swarm)).max()
        # Searches for the closed orbit start on the axis.
        on_axis = course.reference.at(
            np.zeros((4, len(pilots))), self.swarm["delta"][: len(pilots)]
        )
        offsets = self.frame(self.swarm).normalised(on_axis, self.settings[:, : len(pilots)])
        self._least = axis * np.minimum(amplitudes(offsets).max(axis=1), self._largest / 2)

    def sample(self, count: int, seed: int, filled: bool) -> tuple[Swarm, np.ndarray]:
        """Particles on the region's edge, with more inside if `filled`; and their settings."""
        random = np.random.default_rng(seed)
        places = [self._places[i % len(self._places)] for i in range(count)]
        size = np.where(
            random.random((2, count)) < (0.3 if filled else 0.1), random.random((2, count)), 1
        )
        if not self._region.corner:
            size *= np.abs(np.cos(np.pi / 2 * (random.random(count) - [[0], [1]]))) ** 0.7
        z = size * np.c_[list(self._region.radii)] * np.exp(2j * np.pi * random.random((2, count)))
        w = np.stack([z.real, z.imag], axis=1).reshape(4, count)
        modes = {id(place): self._local_modes(place) for place in self._places}
        points = [
            place.orbit + modes[id(place)] @ one for place, one in zip(places, w.T, strict=True)
        ]
        swarm = self._reference.at(np.transpose(points), np.array([p.delta for p in places]))
        return swarm, np.reshape([place.setting for place in places], (count, -1)).T

    def _local_modes(self, place: Optics) -> np.ndarray:
        """Next to a stop band, beta grows without bound and the beam does not follow."""
        try:
            modes = modes_of(place)
        except (PhysicsError, np.linalg.LinAlgError):
            return self.modes
        return modes if np.linalg.norm(np.linalg.solve(self.modes, modes), 2) < 2 else self.modes

    def __len__(self) -> int:
        return len(self.swarm)

    def is_on_course(self, swarm: Swarm) -> bool:
        return bool(alive(swarm[: self._pilots]).all())

    def frame(self, swarm: Swarm) -> Frame:
        """From the pilots at the head of these particles."""
        points, delta = swarm[: self._pilots].points, swarm["delta"]
        above, below = np.split(points[:, 9:], 2, axis=1)
        slopes = (above - below) / 2
        slopes[:, 0] *= self._half > 1e-7 and 2 / (delta[9] - delta[9 + above.shape[1]])
        matrix = _symplectic((points[:, 1:5] - points[:, 5:9]) / (2 * self._step))
        return Frame(np.c_[points[:, 0], slopes], matrix, float(delta[0]))

    def path(self, slips: np.ndarray) -> np.ndarray:
        """The constant and linear terms in w, from the pilots' values."""
        return np.r_[slips[0], (slips[1:5] - slips[5:9]) / (2 * self._step)]

    def _amplitudes(self, frame: Frame) -> np.ndarray:
        return amplitudes(frame.normalised(self.swarm, self.settings))

    def bounds(self, frame: Frame) -> tuple[np.ndarray, float]:
        """The amplitudes and the half range of delta that a piece needs from here on."""
        sizes = self._amplitudes(frame)
        staying = alive(self.swarm) & (sizes.max(axis=0) <= self._largest)
        staying[: self._pilots] = True
        self.swarm, self.settings = self.swarm[staying], self.settings[:, staying]
        radii = np.max([sizes[:, staying].max(axis=1), self._region.radii, self._least], axis=0)
        return MARGIN * radii, MARGIN * np.abs(self.swarm["delta"] - frame.delta).max() + 1e-12
