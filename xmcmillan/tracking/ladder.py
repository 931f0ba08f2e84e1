"""Tracking on fast lines, from the shortest map up to the ring itself.

Each turn, every particle starts on the lowest rung. One that is stopped there does that turn again
on the next. So its path does not depend on the others, nor on how threads share them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from .._xsuite.swarm import Kernel, LineTracker, Swarm
from .._xsuite.wiring import is_collective
from ..elements.polynomial_map import OUTSIDE_MAP
from ..errors import NoCompiler, PhysicsError
from .course import Course
from .escort import Escort, Frame
from .fast import Built, build
from .pieces import SAMPLES
from .region import Orbits, Region

Watch = Callable[[int, Swarm], object]  # sees the living after each turn
_PER_TERM, _PER_PIECE = 6e-4, 1e5  # [microseconds] to evaluate a term, and to fit a piece
_ROOM = 1.2  # of a new region's amplitudes, over those of the particles that it is made for


@dataclass(eq=False)
class _Rung:
    line: xt.Line
    kernel: Kernel | LineTracker
    cost: float  # [microseconds] per particle and turn, about
    built: Built | None = None
    region: Region | None = None
    values: dict[str, float] = field(default_factory=dict)  # as last set
    given: int = 0
    passed: int = 0


class Ladder:
    """It builds a further rung once the ring itself has taken as long as that would.

    All its choices count particles and turns, not seconds, so that a result can be repeated.
    """

    def __init__(
        self, course: Course, tolerance: float, symplectic: bool, context: Any = None
    ) -> None:
        self._course, self._tolerance, self._symplectic = course, tolerance, symplectic
        ring, self._context = course.ring, context
        # These need all the particles at once, or change them between turns.
        self._whole = any(map(is_collective, course.elements)) or ring.energy_program is not None
        self._real = self._rung(ring, course.kernel, float(course.cost.sum()) + 0.05)
        self._rungs: list[_Rung] = []
        self._may_build = not (self._whole or course.obstacle) and self._real.cost > 2
        self._price = 1.5 * SAMPLES * (1 + len(course.knobs)) + 10 * _PER_PIECE / self._real.cost
        self._strays: list[np.ndarray] = []
        self._frames: dict[float, Frame] = {}
        self._clock: float | None = None
        self._debt = self._waited = 0
        self.error = 0.0  # the largest of any rung, per turn

    def _rung(self, line: xt.Line, kernel: Kernel, cost: float, **more: Any) -> _Rung:
        if self._context is None and not self._whole:
            return _Rung(line, kernel, cost, **more)
        tracker = LineTracker(line, self._context)
        return _Rung(tracker.line, tracker, cost, **more)

    @property
    def fast_lines(self) -> list[tuple[Built, Region]]:
        return [(rung.built, rung.region) for rung in self._rungs if rung.built and rung.region]

    def is_worth(self, particle_turns: float) -> bool:
        """Whether a rung would pay for itself."""
        return self._may_build and particle_turns > 2 * self._price

    def add(self, region: Region, built: Built | None = None) -> None:
        """A rung for this region, if one can be had that is faster."""
        course = self._course
        try:
            built = built or build(course, region, self._tolerance, self._symplectic, axis=False)
            kernel = Kernel(built.line)
        except NoCompiler:
            self._may_build = False
            return
        except PhysicsError:  # such as no closed orbit at the region's far end
            self._price *= 4
            return
        facts, kept = built.line.metadata["fast_line"], built.origin[built.origin >= 0]
        cost = facts["terms"] * _PER_TERM * (3 if self._symplectic else 1) + course.cost[kept].sum()
        self._price += facts["pieces"] * _PER_PIECE / self._real.cost
        if cost > self._real.cost / 1.5 or facts["error"] > 10 * self._tolerance:
            self._price *= 4
            return
        self._rungs = [rung for rung in self._rungs if rung.passed >= rung.given / 4]
        self._rungs.append(self._rung(built.line, kernel, cost + 0.1, built=built, region=region))
        self._rungs.sort(key=lambda rung: max(rung.region.radii) if rung.region else 0)
        self.error = max(self.error, facts["error"])

    def measure(self, swarm: Swarm) -> np.ndarray:
        """The two amplitudes [sqrt(m)] and delta, shape (3, n), as the magnets see them."""
        course, like = self._course, swarm.copy()
        scale = course.reference["chi"] / swarm["chi"]
        like["px"], like["py"] = like["px"] * scale, like["py"] * scale
        like["delta"] = like["delta"] * scale + (scale - 1)
        middle = round(float(np.median(like["delta"])), 3)
        if middle not in self._frames:
            escort = Escort(Orbits(course, Region((1e-4, 1e-4), (middle - 1e-4, middle + 1e-4))))
            self._frames[middle] = escort.frame(escort.swarm)
        settings = np.tile(course.present[:, None], len(like))
        return np.vstack([self._frames[middle].amplitudes(like, settings), like["delta"]])

    def track(
        self,
        swarm: Swarm,
        turns: int,
        values: Mapping[str, np.ndarray] | None = None,
        watch: Watch | None = None,
        fast: bool = True,
        real: bool = True,
        time: float = 0.0,
    ) -> Swarm:
        """Every particle at its end, in the order given. `values` set variables turn by turn.

        Without `fast` only the ring is tracked. Without `real`, a particle that leaves the fast
        lines stays stopped.
        """
        course, final = self._course, swarm.copy()
        final.seed(0)
        place = np.flatnonzero(final["state"] > 0)
        living = final[place]
        spare = living.copy()
        period = course.kernel.length / (course.reference["beta0"][0] * SPEED_OF_LIGHT)
        clocked = course.ring.enable_time_dependent_vars and not self._whole
        for turn in range(turns):
            if not len(living):
                break
            now = {name: float(series[turn]) for name, series in (values or {}).items()}
            clock = time + turn * period
            course.crew.set_clock(clock, period)
            self._clock = clock if turn == 0 or not self._whole else None
            rungs = self._rungs * fast + [self._real] * (real or not self._rungs)
            after = self._turn(rungs, living, now | ({"t_turn_s": clock} if clocked else {}), spare)
            living, spare = after, living
            gone = np.flatnonzero(living["state"] <= 0)
            if len(gone):  # the last take their places
                final[place[gone]], left = living[gone], len(living) - len(gone)
                holes, last = gone[gone < left], left + np.flatnonzero(living["state"][left:] > 0)
                living[holes], place[holes] = living[last], place[last]
                living, spare, place = living[:left], spare[:left], place[:left]
            if watch:
                watch(turn, living)
            if fast and self._rungs:
                self._consider_building(turns - turn)
        final[place] = living
        return final

    def _turn(
        self, rungs: list[_Rung], before: Swarm, values: dict[str, float], out: Swarm | None = None
    ) -> Swarm:
        rung, *above = rungs
        for name, value in values.items():
            if rung.values.get(name) != value:
                rung.line.vars[name] = rung.values[name] = value
        if isinstance(rung.kernel, LineTracker):
            after = rung.kernel.turn(before, self._clock)
        else:
            least = int(100 / rung.cost) + 1  # handing work to a thread takes that long
            after = self._course.crew.track(rung.kernel, before, out=out, least=least)
        state, where = after["state"], after["at_element"]
        if rung.built is None:
            state[(state > 0) & ~np.isfinite(after["x"] + after["y"])] = 0
            if self._rungs and out is None and self._may_build:
                self._note_strays(before[state > 0])
            return after
        gone = np.flatnonzero(state <= 0)
        where[gone] = rung.built.origin[where[gone]]
        stopped = gone[where[gone] < 0]
        rung.given, rung.passed = rung.given + len(state), rung.passed + len(state) - len(stopped)
        if len(stopped) and above:
            after[stopped] = self._turn(above, before[stopped], values)
        else:
            state[stopped] = OUTSIDE_MAP
        return after

    def _note_strays(self, strays: Swarm) -> None:
        self._debt += len(strays)
        if len(strays):
            try:
                self._strays.append(self.measure(strays[:: len(strays) // 64 + 1]))
            except PhysicsError:  # no stable optics at their momentum
                self._debt -= len(strays)

    def _consider_building(self, turns_left: int) -> None:
        self._waited += 1
        ahead = self._debt * (1 + turns_left / self._waited)  # a caller may come again
        if self._debt < self._price / 2 or not self.is_worth(ahead):
            return
        *radii, deltas = np.hstack(self._strays)
        outer = self.fast_lines[-1][1]
        wanted = np.maximum(_ROOM * np.quantile(radii, 0.9, axis=1), outer.radii)
        (low, high), (least, most) = outer.deltas, np.quantile(deltas, [0.02, 0.98])
        # A momentum that has drifted out is likely to drift on.
        width = (max(high, most) - min(low, least)) * (0.1 if least < low and most > high else 1)
        low, high = least - width if least < low else low, most + width if most > high else high
        self._strays, self._debt, self._waited = [], 0, 0
        self.add(Region((wanted[0], wanted[1]), (low, high), corner=False))


def region_around(sizes: np.ndarray, room: float = _ROOM) -> Region:
    """For particles of these `Ladder.measure`s."""
    radii = room * sizes[:2].max(axis=1)
    rx, ry = np.maximum(radii, max(radii.max() / 30, 1e-7))
    low, high = sizes[2].min(), sizes[2].max()
    return Region((rx, ry), (low, high), corner=False)
