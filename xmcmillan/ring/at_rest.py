"""The Ring's second view: at rest, for analysis.

RF, excitations, radiation, scattering and apertures are off, and the clock stands still. Collective
elements are drifts, unless they act on each particle alone. So every turn is the same map.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._xsuite.beam import COORDINATES, Beam
from .._xsuite.expressions import holding
from .._xsuite.lines import is_collective
from .._xsuite.push import push
from .._xsuite.switches import switched_off
from .._xsuite.trackers import NO_APERTURES, NO_GLOBAL_LIMIT, NO_RF, Kernel
from ..errors import PhysicsError
from .closed_orbit import STEP, closed_orbit, modes_of, no_closed_orbit
from .python_elements import steady_routes
from .ring import Ring

_BEFORE_ALL = -(10**9)  # a turn at which, as in twiss, monitors and timed elements do nothing
_PER_THREAD = 4  # particles that are worth a thread, for a whole turn
_SAFE_DELTA, _MOST_STEPS = 1e-3, 24  # up to which an orbit is found at once; and beyond, in steps
_BENDING, _ASTRAY = 0.3, 2e-5  # of such a step, and besides [m, rad], by which it may miss its aim


class Optics(NamedTuple):
    delta: float
    orbit: np.ndarray  # (x, px, y, py) at the start
    matrix: np.ndarray  # of one turn


class AtRest:
    """The ring as it is set now, whatever its knobs do later."""

    def __init__(
        self,
        ring: Ring,
        values: Mapping[str, float] | None = None,
        like: Beam | None = None,
        radiation: bool = False,
    ) -> None:
        """With these `values` of its variables, for particles `like` this or else its reference.

        With `radiation`, its mean stays on.
        """
        self._ring, line = ring, ring.compiled
        self.reference = (ring.reference if like is None else like).copy()
        self.reference["at_turn"] = _BEFORE_ALL
        self.reference.seed(0)
        self._known: list[Optics] = []
        elements = ring.elements_and_parents
        with holding(line, values or {}), switched_off(line, elements, radiation):
            self._kernel = Kernel(line).frozen()
            self.in_python = steady_routes(ring, self.reference) if line.iscollective else {}

    def cross(
        self,
        beam: Beam,
        span: range | None = None,
        least: int = 1,
        rf: bool = False,
        apertures: bool = False,
    ) -> Beam:
        """Through these elements, or all. A thread takes at `least` so many particles."""
        flags = NO_GLOBAL_LIMIT | (NO_RF & self._ring.tracker.flags if rf else NO_RF)
        flags |= frozenset() if apertures else NO_APERTURES
        span, threads = range(len(self._ring)) if span is None else span, self._ring.threads
        for row in (row for row in self.in_python if row in span):
            beam = push(self._kernel.route(flags, range(span.start, row)), beam, threads, least)
            beam, span = push(self.in_python[row], beam), range(row + 1, span.stop)
        return push(self._kernel.route(flags, span), beam, threads, least)

    def turn(
        self, points: np.ndarray, delta: Any, least: int = _PER_THREAD, start: int = 0
    ) -> np.ndarray:
        """(x, px, y, py) of shape (4, n) a turn after that row; NaN where tracking breaks down."""
        after = self.cross(self.reference.at(points, delta), range(start, len(self._ring)), least)
        after = self.cross(after, range(start), least) if start else after
        return np.where(after.alive, after.points, np.nan)

    def optics(self, delta: float, guess: ArrayLike | None = None) -> Optics | None:
        """Of the closed orbit next to the `guess`; or else of the one that the dispersion leads to,
        from the line's `co_guess` or the axis. Far off momentum, other orbits may be nearer."""
        if guess is not None:
            found = closed_orbit(lambda points: self.turn(points, delta), guess)
            return found and Optics(delta, found.points[0], found.matrix)
        if abs(delta) > _SAFE_DELTA and (followed := self._followed(delta)):
            return followed
        guesses: list[Any] = [*_user_guess(self._ring), np.zeros(4)]
        return next(filter(None, (self.optics(delta, start) for start in guesses)), None)

    def _followed(self, delta: float) -> Optics | None:
        """In steps from the nearest known orbit, each short enough to end where it was aimed."""
        self._known = self._known or [*filter(None, [self.optics(0.0)])]
        if not self._known:
            return None
        now = min(self._known, key=lambda optics: abs(optics.delta - delta))
        step = delta - now.delta
        for _ in range(_MOST_STEPS):
            if now.delta == delta:
                return now
            to = delta if abs(step) >= abs(delta - now.delta) else now.delta + step
            moved = self.turn(np.tile(now.orbit[:, None], 2), now.delta + np.array([0, STEP]))
            slope = np.linalg.lstsq(np.eye(4) - now.matrix, np.diff(moved) / STEP)[0][:, 0]
            aim = slope * (to - now.delta)
            found = self.optics(to, now.orbit + aim)
            miss = np.inf if found is None else np.abs(found.orbit - now.orbit - aim).max()
            if found and miss < _BENDING * np.abs(aim).max() + _ASTRAY:
                self._known.append(now := found)
                step *= 2
            else:
                step /= 2
        return None

    def stable_optics(self, delta: float) -> tuple[Optics, np.ndarray]:
        """With the W matrix. It says what is wrong with unstable optics, as twiss does not."""
        if (optics := self.optics(delta)) is None:
            raise no_closed_orbit()
        return optics, modes_of(optics.matrix)


def _user_guess(ring: Ring) -> list[list[float]]:
    given = ring.twiss_default.get("co_guess")
    if isinstance(given, xt.Particles):
        return [Beam.of(given).points[:, 0].tolist()]
    return [[given.get(name, 0.0) for name in COORDINATES]] if isinstance(given, dict) else []


def twiss_at_rest(
    ring: Ring, delta0: float = 0.0, where: str | None = None, chrom: bool = True
) -> xt.TwissTable:
    """xtrack's table, about our closed orbit. An error says `where` in a ramp there is none."""
    try:
        rest = AtRest(ring)
        orbit = rest.stable_optics(delta0)[0].orbit
        guess = dict(zip(COORDINATES, orbit.tolist(), strict=True))
        options = {"delta0": delta0, "chrom": chrom, "include_collective": bool(rest.in_python)}
        if rest.in_python:  # twiss takes all collective elements, or none
            ring, rows = ring.copy(), set(range(len(ring))) - rest.in_python.keys()
            ring.make_drifts(row for row in rows if is_collective(ring.elements[row]))
        with switched_off(ring.compiled, ring.elements):
            return ring.line.twiss4d(co_guess=guess, **options)
    except (ValueError, xt.twiss.ClosedOrbitSearchError) as error:
        if where is None:
            raise
        raise PhysicsError(f"The ring has no stable optics {where}. {error}") from error
