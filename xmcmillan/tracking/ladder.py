"""Tracking on fast lines, from the shortest map up to the ring itself.

Each turn, every particle starts on the lowest rung. One that is stopped there does that turn again
on the next. So its path does not depend on the others, nor on how threads share them.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .._xsuite.swarm import Kernel, LineTracker, Swarm
from ..elements.polynomial_map import OUTSIDE_MAP
from ..errors import NoCompiler, PhysicsError
from .build import Built, build
from .cloud import SAMPLES
from .course import CLOCK, Course
from .region import Region
from .strays import Strays

Watch = Callable[[int, Swarm], object]  # sees the living after each turn
_PER_TERM, _PER_PIECE = 6e-4, 1e5  # [microseconds] to evaluate a term, and to fit a piece
_BREATH = 2e5  # [microseconds] of tracking at most, before Python gets a word in


class Step(NamedTuple):
    """A rung, in a form that can be sent to another process."""

    built: Built
    region: Region
    last: float = np.inf  # the turn after which too few particles fit in


@dataclass(eq=False)
class _Rung:
    line: xt.Line
    kernel: Kernel | LineTracker
    cost: float  # [microseconds] per particle and turn, about
    step: Step | None = None  # None for the ring itself
    values: dict[str, float] = field(default_factory=dict)  # as last set
    given: int = 0
    passed: int = 0


class Ladder:
    """It builds a further rung once the ring itself has taken about as long as that would.

    Its choices count particles and turns, not seconds, so that a result can be repeated.

    Attributes
    ----------
    weight
        For how many particles each one stands in those choices; 0 builds nothing more.
    """

    def __init__(
        self,
        course: Course,
        tolerance: float,
        symplectic: bool,
        steps: Sequence[Step] = (),
        context: Any = None,
    ) -> None:
        self._course, self._tolerance, self._symplectic = course, tolerance, symplectic
        self._context, self.strays = context, Strays(course)
        self._real = self._rung(course.ring, course.kernel, float(course.cost.sum()) + 0.05)
        self._rungs = [self._fast_rung(step) for step in steps]
        self.weight = float(self._real.cost > 2 and not (course.is_whole or course.obstacle))
        # In particle turns on the ring itself.
        self._price = 1.5 * SAMPLES * (1 + len(course.knobs)) + 10 * _PER_PIECE / self._real.cost
        self._clock: float | None = None

    def _rung(self, line: xt.Line, kernel: Kernel, cost: float, step: Step | None = None) -> _Rung:
        if self._context is None and not self._course.is_whole:
            return _Rung(line, kernel, cost, step)
        tracker = LineTracker(line, self._context)
        return _Rung(tracker.line, tracker, cost, step)

    def _fast_rung(self, step: Step) -> _Rung:
        line, origin = step.built
        maps = line.metadata["fast_line"]["terms"] * _PER_TERM * (3 if self._symplectic else 1)
        cost = maps + self._course.cost[origin[origin >= 0]].sum() + 0.1
        return self._rung(line, Kernel(line), cost, step)

    @property
    def steps(self) -> list[Step]:
        return [rung.step for rung in self._rungs if rung.step]

    @property
    def error(self) -> float:
        """The largest of any rung, per turn."""
        return max((s.built.line.metadata["fast_line"]["error"] for s in self.steps), default=0.0)

    def is_worth(self, particle_turns: float) -> bool:
        """Whether a rung would pay for itself."""
        return self.weight * particle_turns > 2 * self._price

    def add(self, region: Region, turn: float = np.inf) -> bool:
        """A rung for this region. False if none can be had that is faster than the ring."""
        if "kept" in self._course.parts:  # these may read zeta
            region = region.with_some_delta()
        try:
            built = build(self._course, region, self._tolerance, self._symplectic, axis=False)
        except NoCompiler:
            self.weight = 0.0
            return False
        except PhysicsError:  # such as no closed orbit at the region's far end
            self._price *= 4
            return False
        rung, facts = self._fast_rung(Step(built, region)), built.line.metadata["fast_line"]
        self._price += facts["pieces"] * _PER_PIECE / self._real.cost
        if rung.cost > self._real.cost / 1.5 or not facts["error"] < 10 * self._tolerance:
            self._price *= 4
            return False
        for old in self._rungs:
            if old.step and old.passed < old.given / 4:
                old.step = old.step._replace(last=min(turn, old.step.last))
            old.given = old.passed = 0
        self._rungs = sorted([*self._rungs, rung], key=lambda one: one.cost)
        return True

    def track(
        self,
        swarm: Swarm,
        turns: int,
        values: Mapping[str, np.ndarray] | None = None,
        *,
        watch: Watch | None = None,
        fast: bool = True,
        real: bool = True,
        time: float = 0.0,
    ) -> Swarm:
        """Every particle at its end, in the order given. `values` set variables turn by turn.

        Without `fast` only the ring is tracked. Without `real`, a particle that leaves the fast
        lines stays stopped. `time` [s] is that of the first turn.
        """
        course, final, turn = self._course, swarm.copy(), 0
        final.seed(0)
        place = np.flatnonzero(final["state"] > 0)
        living, spare = final[place], final[place]
        clocked = course.ring.enable_time_dependent_vars and not course.is_whole
        while turn < turns and len(living):
            rungs = [r for r in self._rungs if fast and r.step and turn <= r.step.last]
            rungs += [self._real] * (real or not rungs)
            clock = time + turn * course.period
            course.crew.set_clock(clock, course.period)
            self._clock = None if turn and course.is_whole else clock
            now = {name: float(series[turn]) for name, series in (values or {}).items()}
            now |= {CLOCK: clock} if clocked else {}
            steady = not (now or watch or rungs[1:]) and isinstance(rungs[0].kernel, Kernel)
            stride = min(1 + steady * int(_BREATH / rungs[0].cost / len(living)), turns - turn)
            living, spare = self._climb(rungs, living, now, stride, spare), living
            gone = np.flatnonzero(living["state"] <= 0)
            if len(gone):  # the last take their places
                final[place[gone]], left = living[gone], len(living) - len(gone)
                holes, last = gone[gone < left], left + np.flatnonzero(living["state"][left:] > 0)
                living[holes], place[holes] = living[last], place[last]
                living, spare, place = living[:left], spare[:left], place[:left]
            if watch:
                watch(turn, living)
            turn += stride
            if rungs[1:] and self.weight:
                self._consider_building(turn, turns)
        final[place] = living
        return final

    def _climb(
        self,
        rungs: list[_Rung],
        before: Swarm,
        values: dict[str, float],
        turns: int = 1,
        out: Swarm | None = None,
    ) -> Swarm:
        rung, *above = rungs
        for name, value in values.items():
            if rung.values.get(name) != value:
                rung.line.vars[name] = rung.values[name] = value
        if isinstance(rung.kernel, LineTracker):
            after = rung.kernel.turn(before, self._clock)
        else:
            least = int(100 / rung.cost / turns) + 1  # handing work to a thread takes that long
            after = self._course.crew.track(rung.kernel, before, out=out, least=least, turns=turns)
        state, where = after["state"], after["at_element"]
        if rung.step is None:
            state[(state > 0) & ~np.isfinite(after["x"] + after["y"])] = 0
            if out is None and self.weight:
                self.strays.note(before[state > 0], values)
            return after
        gone = np.flatnonzero(state <= 0)
        where[gone] = rung.step.built.origin[where[gone]]
        stopped = gone[where[gone] < 0]
        rung.given, rung.passed = rung.given + len(state), rung.passed + len(state) - len(stopped)
        if len(stopped) and above:
            after[stopped] = self._climb(above, before[stopped], values)
        else:
            state[stopped] = OUTSIDE_MAP
        return after

    def _consider_building(self, turn: int, turns: int) -> None:
        strays = self.strays
        strays.turns += 1
        ahead = strays.count * (1 + (turns - turn) / strays.turns)  # and a caller may come again
        if strays.count > max(self._price / 2 / self.weight, 100) and self.is_worth(ahead):
            with suppress(PhysicsError):  # no stable optics at their momentum
                self.add(strays.region([step.region for step in self.steps]), turn)
