"""The synchronous particle, and the RF bucket about it."""

from typing import NamedTuple

import numpy as np
from scipy.constants import c as SPEED_OF_LIGHT
from scipy.integrate import cumulative_trapezoid, trapezoid

from .._xsuite.beam import COORDINATES
from .._xsuite.classes import rf_systems
from .._xsuite.switches import may_radiate
from .._xsuite.trackers import NO_RF
from ..algebra.linear import nearest_symplectic, rephased, symplectic_form
from ..errors import PhysicsError
from .at_rest import AtRest, Optics
from .closed_orbit import closed_orbit
from .ring import Ring

SIX = (*COORDINATES, "zeta", "delta")
_PER_WAVE, _MOST_PHASES = 24, 2000  # particles that show the energy gain against zeta
_DELTA = 1e-4  # over which the slip is measured
_LATER = 0.1234  # [m] in zeta, which is no RF's wavelength
_ROUNDING = 1e-14  # of delta in a turn
_NO_SLIP = 1e-7  # [m] in a turn, over delta
_ALIKE = 0.02  # of the depth, within which buckets count as equal
_FARTHEST = 0.1  # synchronous delta
_CAPTURE = 1.2  # of the depth: damping brings in particles from a little outside


class Bucket(NamedTuple):
    """The 6D closed orbit at the start of the line.

    Attributes
    ----------
    orbit
        (x, px, y, py, zeta, delta).
    modes
        The transverse W matrix with radiation; None without, where that at rest serves.
    depth, slip
        The potential's barrier [m], and zeta's change in a turn over delta [m]. The particle at
        the separatrix has slip * delta^2 / 2 = depth; inf for an RF that is linear.
    """

    orbit: np.ndarray
    modes: np.ndarray | None
    depth: float
    slip: float

    @property
    def height(self) -> float:
        """The largest momentum offset in it, for a slip that is linear."""
        return float(np.sqrt(2 * self.depth / abs(self.slip))) if self.slip else np.inf


class Longitudinal:
    """A ring's turn with RF and mean radiation, and with all else at rest.

    Attributes
    ----------
    bucket
        None if a turn does not depend on zeta, or if no zeta keeps its energy.
    moving
        The ring for such turns.
    gains
        The least and the most that delta changes in a turn, over zeta.
    """

    def __init__(self, ring: Ring, rest: AtRest) -> None:
        self._rest, self._radiates = rest, may_radiate(ring.line)
        self.moving = AtRest(ring, radiation=True) if self._radiates else rest
        self._lag, self._drift = _lag_behind_program(ring), 0.0
        self.bucket: Bucket | None = None
        self.gains = (0.0, 0.0)
        if (optics := rest.optics(0.0)) is None:
            return
        whole = ring.elements_and_parents
        systems = [] if ring.tracker.flags >= NO_RF else rf_systems(whole, ring.period)
        speed = float(rest.reference["beta0"][0]) * SPEED_OF_LIGHT
        # Where cavities keep a time of their own, the synchronous zeta moves on in each turn.
        if timed := [rf for rf in systems if rf.is_absolute]:
            frequency = max(timed, key=lambda rf: rf.voltage).frequency
            self._drift = speed * (ring.period - round(frequency * ring.period) / frequency)
        guess = ring.twiss_default.get("co_guess")
        near = float(guess.get("zeta", 0.0)) if isinstance(guess, dict) else 0.0
        self._search(optics, [speed / rf.frequency for rf in systems], near)

    def _turn(self, points: np.ndarray) -> np.ndarray:
        """For points (6, n), in the frame of the synchronous particle."""
        beam = self.moving.reference.at(points[:4], points[5])
        beam["zeta"] = points[4]
        after = self.moving.cross(beam, least=4, rf=True)
        end = after.floats(SIX) - np.c_[[0, 0, 0, 0, self._drift, self._lag]]
        return np.where(after.alive, end, np.nan)

    def _slip_at(self, delta: float) -> float:
        """Zeta's change [m] in a turn on the closed orbit of this momentum."""
        if (optics := self._rest.optics(delta)) is None:
            return np.nan
        beam = self._rest.reference.at(optics.orbit[:, None], delta)
        return float(self._rest.cross(beam)["zeta"][0]) - self._drift

    def _search(self, optics: Optics, waves: list[float], near: float) -> None:
        if waves:
            count = min(int(3 * _PER_WAVE * max(waves) / min(waves)), _MOST_PHASES) | 1
            zeta = near + max(waves) * np.linspace(-1.5, 1.5, count)
        else:
            zeta = near + np.array([0, _LATER])
        gain = self._turn(_points(optics, zeta))[5]
        self.gains = float(gain.min()), float(gain.max())
        if not np.ptp(gain) > _ROUNDING:
            return
        offset = self._slip_at(0.0)
        slip = (self._slip_at(_DELTA) - offset) / _DELTA
        slip *= abs(slip) > _NO_SLIP
        start, depth = _deepest_well(zeta, gain, slip, near) if waves else (near, np.inf)
        if depth and self._can_keep_step(-offset / slip if slip and self._drift else 0.0):
            at = (self._rest.optics(-offset / slip) if slip else None) or optics
            orbit, modes = self._closed(_points(at, np.array([start])), min(waves, default=np.inf))
            self.bucket = Bucket(orbit, modes, depth if slip else np.inf, slip)

    def _can_keep_step(self, delta: float) -> bool:
        """A cavity far from any harmonic asks for a momentum that the ring does not hold."""
        try:
            return not delta or (abs(delta) < _FARTHEST and bool(self._rest.stable_optics(delta)))
        except PhysicsError:
            return False

    def _closed(self, guess: np.ndarray, wave: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The orbit next to a point (6, 1), and its modes. A flat bucket may leave the guess."""
        units = np.c_[[1, 1, 1, 1, 10 * wave if wave < np.inf else 1, 1]]  # weak RF, long steps
        found = closed_orbit(lambda z: self._turn(z * units) / units, (guess / units)[:, 0])
        if (
            found is None
            or abs((orbit := found.points[0] * units.T[0])[4] - guess[4, 0]) > wave / 4
        ):
            return guess[:, 0], None
        return orbit, _betatron_modes(found.matrix * units / units.T) if self._radiates else None

    def holds(self, offset: float) -> bool:
        """Whether a particle at the synchronous zeta, so far off its delta, is in the bucket."""
        if self.bucket is None or abs(offset) < self.bucket.height / 4:
            return True
        steps = offset * np.linspace(0, 1, 9)
        slips = [0.0] + [self._slip_at(self.bucket.orbit[5] + step) for step in steps[1:]]
        kinetic = np.abs(trapezoid(slips, steps))
        return bool(kinetic < self.bucket.depth * (_CAPTURE if self._radiates else 1.0))


def _points(optics: Optics, zeta: np.ndarray) -> np.ndarray:
    points = np.tile(np.r_[optics.orbit, 0.0, optics.delta][:, None], len(zeta))
    points[4] = zeta
    return points


def _lag_behind_program(ring: Ring) -> float:
    """The delta that a particle loses in the first turn, as the reference momentum moves on."""
    if not (ring.clock.runs and (program := ring.line.energy_program)):
        return 0.0
    return float(program.get_p0c_increase_per_turn_at_t_s(0.0) / ring.reference["p0c"][0])


def _deepest_well(
    zeta: np.ndarray, gain: np.ndarray, slip: float, near: float
) -> tuple[float, float]:
    """Its place and depth [m]; of equal ones, the nearest. The depth is 0 if there is none."""
    wells = []
    for sign in [np.sign(slip)] if slip else [1.0, -1.0]:
        force = sign * gain
        potential = -cumulative_trapezoid(force, zeta, initial=0)
        for i in np.flatnonzero((force[:-1] > 0) & (force[1:] <= 0)).tolist():
            place = zeta[i] + (zeta[i + 1] - zeta[i]) * force[i] / (force[i] - force[i + 1])
            bottom = min(potential[i : i + 2])
            sides = potential[i::-1], potential[i + 1 :]
            wells.append((place, min(_barrier(side - bottom) for side in sides)))
    deepest = max((depth for _, depth in wells), default=0.0)
    best = [well for well in wells if well[1] >= (1 - _ALIKE) * deepest]
    return min(best, key=lambda well: abs(well[0] - near), default=(near, 0.0))


def _barrier(potential: np.ndarray) -> float:
    """The highest that it rises from a well's bottom, before it falls below that."""
    below = np.flatnonzero(potential < -_ALIKE * np.maximum.accumulate(potential))
    return float(potential[: below[0] if len(below) else None].max(initial=0))


def _betatron_modes(matrix: np.ndarray) -> np.ndarray | None:
    """The transverse block of W, for a 6 x 6 matrix that may damp."""
    vectors = np.linalg.eig(matrix)[1]
    areas, total = (
        np.einsum("im,ij,jm->m", vectors[:n].real, symplectic_form(n), vectors[:n].imag)
        for n in (4, 6)
    )
    forward = np.flatnonzero(areas > np.abs(total) / 2)
    if len(forward) != 2:
        return None
    forward = forward[np.argsort(np.abs(vectors[2, forward]))]
    modes = vectors[:4, forward] / np.sqrt(areas[forward])
    return nearest_symplectic(rephased(np.stack([modes.real, modes.imag], axis=-1).reshape(4, 4)))
