"""The periodic orbits of a ring and of its reduction, both found by tracking."""

from dataclasses import dataclass

import numpy as np
import xtrack as xt

from ..._xsuite.lines import own_context, reference_of
from ...algebra.orbits import by_differences, periodic_orbit
from ...twiss.analysis import analyse


def for_probing(ring: xt.Line) -> xt.Line:
    """Switch the RF and the apertures of our own copy off."""
    flags = (ring.tracker or ring.build_tracker(_context=own_context())).track_flags
    flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    return ring


def _periodic(
    ring: xt.Line, row: int, guess: np.ndarray, period: int, delta: float
) -> np.ndarray | None:
    """The points (n, 4) next to `guess` that return after `period` turns."""
    reference, size = reference_of(ring, delta), np.ptp(guess) or np.abs(guess).max()

    def whole_period(points: np.ndarray) -> np.ndarray:
        x, px, y, py = points.T
        p = xt.Particles(_context=own_context(), x=x, px=px, y=y, py=py, **reference)
        p.at_turn[:] = -(10**9)  # before any exciter starts
        ring.track(p, ele_start=row, num_elements=period * len(ring.element_names))
        return np.where((p.state > 0).all(), np.array([p.x, p.px, p.y, p.py]).T, np.nan)

    linearise = by_differences(whole_period, 1e-6 * size)
    found = [periodic_orbit(linearise, point[None], 1e-7 * size) for point in guess]
    points = [orbit.points[0] for orbit in found if orbit is not None]
    return np.array(points) if len(points) == len(guess) else None


@dataclass(frozen=True, eq=False)
class Saddles:
    """The full ring's saddles at one setting."""

    delta: float
    period: int
    points: np.ndarray  # (n, 4)
    centre: np.ndarray
    normalise: np.ndarray

    @property
    def radius(self) -> float:
        """Of the farthest [sqrt(m)]."""
        return float(np.abs((self.points[:, :2] - self.centre) @ self.normalise).max())

    def error_of(self, reduced: xt.Line, row: int) -> float:
        """The largest distance to the reduced ring's saddles, against their radius."""
        found = _periodic(reduced, row, self.points, self.period, self.delta)
        if found is None:
            return np.inf
        miss, arm = (self.points[:, :2] - other for other in (found[:, :2], self.centre))
        return float(np.max(np.abs(miss @ self.normalise) / np.abs(arm @ self.normalise)))


def find_saddles(ring: xt.Line, at: str | None, row: int, delta: float) -> Saddles | None:
    """None where the ring, as it is set now, has no separatrix."""
    for order in (4, 8):
        nt = analyse(ring, order=order, at=at, delta0=delta)
        if nt.separatrix is None:
            continue
        guess, period = np.pad(nt.separatrix.saddles, [(0, 0), (0, 2)]), nt.separatrix.period
        points = _periodic(ring, row, guess, period, delta)
        if points is not None:
            normalise = np.array([1 + 1j * nt.alpha, 1j * nt.beta]) / np.sqrt(nt.beta)
            return Saddles(delta, period, points, nt.closed_orbit, normalise)
    return None
