"""The region in which a fast line holds, about the closed orbits of its momenta and knobs."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._xsuite.beam import Beam
from ...errors import PhysicsError
from ...ring.at_rest import AtRest, Optics
from ...ring.closed_orbit import modes_of
from .plan import FitPlan

_NARROWEST = 2e-4  # half range of delta; twiss's own probes need that much too
FLATTEST = 1 / 30  # of one amplitude over the other, so that a fit still sees both planes
_SAME_DELTA = 1e-7  # within which two momenta share an orbit
_NEAR_DELTA = 3e-3  # and within which one's orbit is a good guess of the other's
_MOST_BEATING = 2.0  # of amplitudes, against those at the first setting
_PHASE_SPREAD = 0.2  # [rad] about the points that were visited, to cover those between them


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


class Place(NamedTuple):
    """A closed orbit, and what it belongs to."""

    setting: np.ndarray  # of the live knobs, from -1 to 1
    delta: float
    orbit: np.ndarray
    matrix: np.ndarray  # of one turn


def _first_stable(
    ring: AtRest, middle: float, ends: tuple[float, float]
) -> tuple[Optics, np.ndarray]:
    """Synchrotron motion takes particles through stop bands, and one may be in the middle."""
    try:
        return ring.stable_optics(middle)
    except PhysicsError:
        for delta in (float(np.clip(0.0, *ends)), *ends):
            with suppress(PhysicsError):
                return ring.stable_optics(delta)
        raise


class Orbits:
    """The closed orbits at the middle and the ends of every range.

    Attributes
    ----------
    modes
        At the first setting. The region's actions are theirs.
    centre, sides
        With delta and then each knob at its top, and then likewise at its bottom.
    """

    def __init__(self, plan: FitPlan, region: Region) -> None:
        (low, high), knobs = region.deltas, len(plan.knobs)
        middle, rest, units = (low + high) / 2, np.zeros(knobs), np.eye(knobs)
        plan.forget_settings()
        self.region, self._reference = region, plan.at_rest().reference
        optics, self.modes = _first_stable(plan.at_rest(), middle, (low, high))
        now = Place(plan.home, *optics)

        def near(setting: np.ndarray, delta: float) -> Place:
            same = abs(delta - now.delta) < _SAME_DELTA and np.array_equal(setting, now.setting)
            is_far = abs(delta - now.delta) > _NEAR_DELTA  # then it is followed from delta = 0
            found = (
                None if same else plan.at_rest(setting).optics(delta, None if is_far else now.orbit)
            )
            return Place(setting, *found) if found else now._replace(setting=setting, delta=delta)

        self.centre = near(rest, middle)
        self.sides = [near(rest, high), *(near(unit, middle) for unit in units)]
        self.sides += [near(rest, low), *(near(-unit, middle) for unit in units)]
        chosen = np.arange(0, 2**knobs, 1 + 2 * (2**knobs // 32))  # each bit is one knob's end
        corners = 2.0 * (chosen[:, None] >> np.arange(knobs)[::-1] & 1) - 1
        far = [near(corner, delta) for corner in corners for delta in (low, high) if knobs]
        self._all = [now, self.centre, *self.sides, *far]
        self._modes = np.array([self._local_modes(place) for place in self._all])

    def _local_modes(self, place: Place) -> np.ndarray:
        """Next to a stop band, beta grows without bound and the beam does not follow."""
        try:
            modes = modes_of(place.matrix)
        except (PhysicsError, np.linalg.LinAlgError):
            return self.modes
        beating = np.linalg.norm(np.linalg.solve(self.modes, modes), 2)
        return modes if beating < _MOST_BEATING else self.modes

    def particles(self, places: list[Place], offsets: np.ndarray) -> tuple[Beam, np.ndarray]:
        """At offsets (4, n) from these orbits; and their settings (knobs, n)."""
        settings, deltas, orbits, _ = (np.transpose(column) for column in zip(*places, strict=True))
        return self._reference.at(orbits + offsets, deltas), settings

    def sample(self, count: int, seed: int, inside: float) -> tuple[Beam, np.ndarray]:
        """`particles` on the region's edge, but for the share `inside` in each plane."""
        chance, depth, phase = np.random.default_rng(seed).random((3, 2, count))
        if (visits := self.region.visits) is None:
            z = np.c_[list(self.region.radii)] * np.exp(2j * np.pi * phase)
        else:
            w = visits[:, np.linspace(0, visits.shape[1] - 1, count).astype(int)]
            z = (w[0::2] + 1j * w[1::2]) * np.exp(1j * _PHASE_SPREAD * (phase - 0.5))
        z, which = z * np.where(chance < inside, depth, 1), np.arange(count) % len(self._all)
        w = np.stack([z.real, z.imag], axis=1).reshape(4, count)
        offsets = np.einsum("nij,jn->in", self._modes[which], w)
        return self.particles([self._all[i] for i in which], offsets)
