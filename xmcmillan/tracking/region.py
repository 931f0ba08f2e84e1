"""The region in which a fast line holds, about the closed orbits of its momenta and knobs."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._xsuite.swarm import Swarm
from ..algebra.linear import nearest_symplectic, normal_modes
from ..algebra.orbits import by_differences, periodic_orbit
from ..errors import PhysicsError
from ..expansion.closed_orbit import NOISE, TOLERANCE, check_stable, no_closed_orbit
from .course import STEADY, Course, alive

_NARROWEST = 2e-4  # half range of delta; twiss's own probes need that much too


class Region(NamedTuple):
    """At the line's start."""

    radii: tuple[float, float]  # sqrt(2 J) of the two modes [sqrt(m)]
    deltas: tuple[float, float]
    # Normalised points (4, n) that real particles visit. With these, only they need get round.
    visits: np.ndarray | None = None

    def scaled(self, factor: float) -> "Region":
        (rx, ry), visits = self.radii, None if self.visits is None else factor * self.visits
        return Region((factor * rx, factor * ry), self.deltas, visits)

    def with_some_delta(self) -> "Region":
        """The path is conjugate to delta: a map knows zeta only as well as its range is wide."""
        low, high = self.deltas
        spare = max(_NARROWEST - (high - low) / 2, 0.0)
        return self._replace(deltas=(low - spare, high + spare))


class Optics(NamedTuple):
    setting: np.ndarray  # of the live knobs, from -1 to 1
    delta: float
    orbit: np.ndarray
    matrix: np.ndarray  # of one turn


def optics_at(
    course: Course, setting: np.ndarray, delta: float, guess: ArrayLike | None = None
) -> Optics | None:
    """With the RF off."""
    kernel, whole = course.kernel_at(setting), range(course.kernel.size)

    def turn(points: np.ndarray) -> np.ndarray:
        before = course.reference.at(points.T, delta)
        after = course.crew.track(kernel, before, whole, STEADY, least=4)
        return np.where(alive(after), after.points, np.nan).T

    start = np.zeros(4) if guess is None else np.array(guess)
    found = periodic_orbit(by_differences(turn, 1e-7), start[None], 1e2 * TOLERANCE, 1e2 * NOISE)
    return None if found is None else Optics(setting, delta, found.points[0], found.matrix)


def home_optics(course: Course, delta: float) -> tuple[Optics, np.ndarray]:
    """With its modes."""
    given = course.ring.twiss_default.get("co_guess")
    guess = [given.get(n, 0.0) for n in ("x", "px", "y", "py")] if isinstance(given, dict) else None
    if (optics := optics_at(course, course.home, delta, guess)) is None:
        raise no_closed_orbit()
    return optics, modes_of(optics)


def modes_of(optics: Optics) -> np.ndarray:
    """W, as twiss gives it. Motion may be damped, but must be stable."""
    bounded = np.abs(np.linalg.eigvals(optics.matrix)).max() < 1.001
    matrix = nearest_symplectic(optics.matrix) if bounded else optics.matrix
    check_stable(matrix, ())
    return nearest_symplectic(normal_modes(matrix))


class Orbits:
    """The closed orbits at the middle and the ends of every range.

    Attributes
    ----------
    modes
        At the first setting. The region's actions are theirs.
    centre, sides
        With delta and then each knob at its top, and then likewise at its bottom.
    """

    def __init__(self, course: Course, region: Region) -> None:
        (low, high), knobs = region.deltas, len(course.knobs)
        middle, rest, units = (low + high) / 2, np.zeros(knobs), np.eye(knobs)
        self.region, self._reference = region, course.reference
        course.forget_settings()
        now, self.modes = home_optics(course, middle)

        def near(setting: np.ndarray, delta: float) -> Optics:
            same = abs(delta - middle) < 1e-7 and np.array_equal(setting, now.setting)
            found = None if same else optics_at(course, setting, delta, now.orbit)
            return found or now._replace(setting=setting, delta=delta)

        self.centre = near(rest, middle)
        self.sides = [near(rest, high), *(near(unit, middle) for unit in units)]
        self.sides += [near(rest, low), *(near(-unit, middle) for unit in units)]
        corners = np.array([*product((-1.0, 1.0), repeat=knobs)])[:: 1 + 2 * (2**knobs // 32)]
        far = [near(corner, delta) for corner in corners for delta in (low, high) if knobs]
        self._all = [now, self.centre, *self.sides, *far]
        self._modes = np.array([self._local_modes(optics) for optics in self._all])

    def _local_modes(self, optics: Optics) -> np.ndarray:
        """Next to a stop band, beta grows without bound and the beam does not follow."""
        try:
            modes = modes_of(optics)
        except (PhysicsError, np.linalg.LinAlgError):
            return self.modes
        return modes if np.linalg.norm(np.linalg.solve(self.modes, modes), 2) < 2 else self.modes

    def particles(self, places: list[Optics], offsets: np.ndarray) -> tuple[Swarm, np.ndarray]:
        """At offsets (4, n) from these orbits; and their settings (knobs, n)."""
        settings, deltas, orbits, _ = (np.transpose(column) for column in zip(*places, strict=True))
        return self._reference.at(orbits + offsets, deltas), settings

    def sample(self, count: int, seed: int, inside: float) -> tuple[Swarm, np.ndarray]:
        """`particles` on the region's edge, but for the share `inside` in each plane."""
        chance, depth, phase = np.random.default_rng(seed).random((3, 2, count))
        if (visits := self.region.visits) is None:
            z = np.c_[list(self.region.radii)] * np.exp(2j * np.pi * phase)
        else:
            w = visits[:, np.linspace(0, visits.shape[1] - 1, count).astype(int)]
            z = (w[0::2] + 1j * w[1::2]) * np.exp(0.2j * (phase - 0.5))
        z, which = z * np.where(chance < inside, depth, 1), np.arange(count) % len(self._all)
        w = np.stack([z.real, z.imag], axis=1).reshape(4, count)
        offsets = np.einsum("nij,jn->in", self._modes[which], w)
        return self.particles([self._all[i] for i in which], offsets)
