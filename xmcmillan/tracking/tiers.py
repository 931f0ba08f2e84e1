"""Tracking on tiers of fast lines, from the shortest up to the ring itself.

Every particle tries a stride of turns on the lowest tier. One that is stopped there starts that
stride again on the next. What no fast line holds for the whole stride goes turn by turn, in the
same way. So a particle's path depends neither on the others, nor on how threads share them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from time import process_time
from typing import Any, Protocol

import numpy as np

from .._xsuite.beam import Beam, Scalars
from ..errors import NoCompiler, PhysicsError
from ..ring.clock import period_of
from ..ring.intensity import SHARE
from ..ring.preconditions import why_no_polynomial
from ..ring.ring import Ring, Settings
from ..ring.whole_beam import WholeBeam, collective_names, why_whole
from .fast.build import build
from .fast.pieces import Piece
from .fast.plan import FitPlan
from .fast.region import Region
from .fast.samples import SAMPLES
from .outliers import Outliers
from .tier import Tier, Values

Watch = Callable[[int, Beam], object]  # sees the moving particles after each turn
STRIDE = 64  # turns
# Rough times [microseconds], like those of `FitPlan.cost`.
_PER_TERM, _PER_TURN = 6e-4, 0.1  # of a particle; a symplectic map is evaluated about three times
_PER_PIECE = 1e5  # to fit one
_USUAL_PIECES = 10  # expected of a first build
_SHORT_RING = 2.0  # a turn that no map would beat
_LONGEST_CALL = 2e5  # of a kernel, so that an interrupt is heard
_LEAST_GAIN = 1.5  # in speed, for which a tier is kept
_MOST_MISS = 10  # times the tolerance, beyond which it is not
_DOUBT = 0.1  # of a turn's time, by which the first pieces may fall short of that gain
# Building may take this share of the time of simply tracking; and any build so long [s].
_BUDGET, _LEAST_BUDGET = 0.5, 5.0
_DISCOURAGED = 4  # the factor on a build's price, each time that one fails
_LEAST_USE = 0.25  # the share of particles that must get through a tier for it to stay in use
_FEWEST_OUTLIERS = 100  # particle turns, to size a region by


class Stop(Protocol):
    """Apertures that hand their particles to Python, from where some may go on."""

    rows: range

    def holds(self, beam: Beam) -> np.ndarray:
        """A mask of those that it has just stopped."""

    def through(self, beam: Beam) -> Beam:
        """Those that go on are alive again, after its last row."""


class TieredTracker:
    """It builds a further tier once the ring itself has taken about as long as that would.

    Its choices count particles and turns, not seconds, so that a result can be repeated. Only a
    build that overruns its budget is stopped by the clock.

    Attributes
    ----------
    tiers
        The fast ones, the quickest first.
    weight
        For how many particles each watched one stands in those choices; 0 builds nothing more.
    stops
        In the ring's order.
    """

    def __init__(
        self,
        plan: FitPlan,
        beam: Beam,
        values: Settings,
        tolerance: float,
        symplectic: bool,
        tiers: Sequence[Tier] = (),
        context: Any = None,
    ) -> None:
        """For particles like this `beam`, while variables take these `values` turn by turn."""
        self.plan, self._values, self._context = plan, values, context
        self._tolerance, self._symplectic, plan.is_private = tolerance, symplectic, context is None
        self.tiers, self.outliers, self.stops = list(tiers), Outliers(plan), list[Stop]()
        self._period = period_of(plan.ring.length, beam)
        cost = float(plan.cost.sum()) + _PER_TURN / 2
        self._real = Tier(self._placed(plan.ring), cost, derived=plan.derived)
        self._whole, obstacle = why_whole(plan.ring, beam), why_no_polynomial(plan.ring.line)
        self._why_real = self._whole or (obstacle and obstacle[0])
        self.weight = float(cost > _SHORT_RING and not self._why_real)
        # Of a build, in particle turns on the ring itself. Each knob takes as many samples again.
        self._price = 1.5 * SAMPLES * (1 + len(plan.knobs)) + _USUAL_PIECES * _PER_PIECE / cost
        self._timed = np.zeros(2)  # the ring itself took so many seconds for so many particle turns
        self._spent = 0.0  # [s] on building

    def _placed(self, ring: Ring) -> Ring:
        return ring if self._context is None else ring.copy(self._context)

    @property
    def regions(self) -> list[Region]:
        return [tier.fast.region for tier in self.tiers if tier.fast]

    @property
    def error(self) -> float:
        """The largest of any tier, per turn."""
        return max((tier.fast.facts["error"] for tier in self.tiers if tier.fast), default=0.0)

    @property
    def why_no_maps(self) -> str:
        """Why the ring itself is all that is tracked; empty if it is not."""
        return "" if self.tiers else self._why_real or "maps would gain no time"

    def is_worth(self, particle_turns: float, saved: float | None = None) -> bool:
        """Whether a tier would pay for itself twice over.

        It `saved` so many microseconds a turn, or else all that the ring itself takes.
        """
        share = 1.0 if saved is None else saved / self._real.cost
        return self.weight * particle_turns * share > 2 * self._price

    def stride(self, particles: int) -> int:
        """The turns that are done at a time."""
        steps = STRIDE if self._context is None else 1
        return steps if self.tiers else int(_LONGEST_CALL / self._real.cost / particles) + 1

    @property
    def cost(self) -> float:
        """Of a particle's turn on the quickest tier [microseconds], about."""
        return (self.tiers or [self._real])[0].cost

    def add(self, region: Region, is_core: bool = False, work: float = np.inf) -> Tier | None:
        """A tier for this region, if one can be had that is faster than the ring.

        Building stops once it takes nearly as long as `work` particle turns were measured to.
        """
        plan, began = self.plan, process_time()
        seconds, turns = self._timed
        budget = max(_BUDGET * work * seconds / turns if turns else np.inf, _LEAST_BUDGET)
        costs = np.cumsum(plan.cost)

        def review(parts: Sequence[Piece]) -> None:
            replaced = costs[parts[-1].span.stop - 1]
            # At least so many: the kernel also takes the terms that these are built from.
            terms = sum(len(part.definition["change"][0]) for part in parts if part.definition)
            least = self._cost_of(terms, [row for part in parts for row in part.kept])
            is_slow = least > replaced / _LEAST_GAIN + _DOUBT * costs[-1]
            if is_slow or self._spent + process_time() - began > budget:
                raise PhysicsError

        if "kept" in plan.parts:  # these may read zeta
            region = region.with_some_delta()
        try:
            fast = build(plan, region, self._tolerance, self._symplectic, False, review)
        except NoCompiler:
            self.weight, self._why_real = 0.0, "no compiler was found"
            return None
        except PhysicsError:  # also where the region's far end has no closed orbit
            self._give_up()
            return None
        finally:
            self._spent += process_time() - began
        self._price += fast.facts["pieces"] * _PER_PIECE / self._real.cost
        cost = self._cost_of(fast.facts["terms"], fast.origin[fast.origin >= 0]) + _PER_TURN
        is_exact = fast.facts["error"] < _MOST_MISS * self._tolerance
        if cost * _LEAST_GAIN > self._real.cost or not is_exact:
            self._give_up()
            return None
        tier = Tier(self._placed(fast.ring), cost, fast, is_core=is_core)
        if plan.is_private:
            tier.unwired, tier.derived = plan.knobs, plan.derived
        self.tiers = sorted([*self.tiers, tier], key=lambda tier: tier.cost)
        return tier

    def _cost_of(self, terms: int, kept: list[int] | np.ndarray) -> float:
        """Of maps with so many terms, and of the elements in these rows [microseconds]."""
        return terms * _PER_TERM * (3 if self._symplectic else 1) + self.plan.cost[kept].sum()

    def _give_up(self) -> None:
        self._price *= _DISCOURAGED
        self._why_real = "no map was both exact enough and faster"

    def track(self, beam: Beam, turns: int, watch: Watch | None = None) -> Beam:
        """Every particle at its end, in the order given."""
        final = beam.copy()
        for _ in self.strides(final, turns, watch):
            pass
        return final

    def strides(self, beam: Beam, turns: int, watch: Watch | None = None) -> Iterator[int]:
        """The turns done from turn 0, now and then. The `beam` is kept up to date.

        To drop a particle in between, set its state to 0.
        """
        turn, ring = 0, self._real.ring
        beam.seed(0)
        if self._whole and len(beam):  # a collective element may remember, so each run gets its own
            whole = WholeBeam(ring.copy(self._context) if collective_names(ring) else ring, beam)
        for tier in self.tiers:
            tier.first = 0
        while turn < turns and len(place := np.flatnonzero((beam["state"] > 0) | beam.paused)):
            stop = min(turn + (1 if watch else self.stride(len(place))), turns)
            began, before = process_time(), int(beam["at_turn"].sum())
            if self._whole:
                values = {name: series[turn:] for name, series in self._values.items()}
                after = whole.track(stop - turn, values)[place]
            else:
                settings, watched = rows_of(self._values, turn, stop), np.ones(len(place), bool)
                after = self.advance(beam[place], settings, range(turn, turns), watched)
            beam[place], beam.scalars = after, after.scalars
            if not self.tiers:
                self._timed += [process_time() - began, beam["at_turn"].sum() - before]
            if watch:
                watch(turn, after[after.alive & ~after.paused])
            yield (turn := stop)

    def advance(
        self,
        before: Beam,
        settings: Sequence[Values],
        ahead: range,
        watched: np.ndarray,
    ) -> Beam:
        """Living particles after one stride, with a turn for each of the `settings`.

        These are the first of the turns that lie `ahead`. Only the `watched` particles count in
        the choice of tiers.
        """
        count, first = len(settings), ahead.start
        clock = self.clock(before, count)
        before = Beam(before.words, clock[0])
        after, pending = self._strides(before, settings, watched, self._tiers(first))
        living = before[pending]
        for i, turn in enumerate(ahead[:count]):
            if len(pending):
                tiers = self._tiers(turn)
                tiers = [tier for tier in tiers if count == 1 or not tier.is_core] or tiers
                living.scalars, known = clock[i], self.outliers.count
                living = self._past_stops(
                    self._climb(tiers, living, settings[i], watched[pending]), settings[i]
                )
                if not (stays := living["state"] > 0).all():
                    after[pending[~stays]] = living[~stays]
                    living, pending = living[stays], pending[stays]
                if self.outliers.count > known:
                    self._consider_building(settings[i], range(turn + 1, ahead.stop), first + count)
            self.outliers.turns += bool(self.weight)
        after[pending], after.scalars = living, clock[-1]
        return after

    def clock(self, beam: Beam, turns: int) -> list[Scalars]:
        """The beam's scalars before each of these turns, and after the last."""
        clock = [beam.scalars._replace(t_sim=self._period)]
        for _ in range(turns):
            clock.append(clock[-1].after_turn())
        return clock

    def _tiers(self, turn: int) -> list[Tier]:
        return [tier for tier in self.tiers if tier.first <= turn < tier.last] + [self._real]

    def _strides(
        self, before: Beam, settings: Sequence[Values], watched: np.ndarray, tiers: list[Tier]
    ) -> tuple[Beam, np.ndarray]:
        """Each particle after all these turns on one tier, and where those are that none held."""
        after, pending = None, np.arange(len(before))
        if len(settings) == 1 or (self._context is not None and settings[0]):
            return before.copy(), pending
        for tier in tiers if len(tiers) == 1 else [tier for tier in tiers if tier.fast]:
            tried = tier.track(before if after is None else before[pending], settings)
            held = (tried["at_element"] >= 0) | (len(tiers) == 1)
            for stop in self.stops:
                held &= ~stop.holds(tried)
            tier.given += len(settings) * int(watched[pending].sum())
            tier.passed += len(settings) * int(watched[pending[held]].sum())
            if after is None:
                after = tried
            else:
                after[pending] = tried
            if not len(pending := pending[~held]):
                break
        return after or before.copy(), pending

    def _climb(self, tiers: list[Tier], before: Beam, values: Values, watched: np.ndarray) -> Beam:
        """One turn."""
        tier, *above = tiers
        after = tier.track(before, [values])
        if tier.fast is None:
            if self.weight and self.tiers:
                self.outliers.note(before[watched & (after["state"] > 0)], values)
            return after
        stopped, count = np.flatnonzero(after["at_element"] < 0), int(watched.sum())
        tier.given += count
        tier.passed += count - int(watched[stopped].sum()) if len(stopped) else count
        if len(stopped) and above:
            after[stopped] = self._climb(above, before[stopped], values, watched[stopped])
        return after

    def _past_stops(self, beam: Beam, values: Values) -> Beam:
        """What goes on from a stop does the rest of that turn on the ring itself."""
        for stop in self.stops:
            if len(held := np.flatnonzero(stop.holds(beam))):
                passed = stop.through(beam[held])
                if (goes_on := passed["state"] > 0).any():
                    self._real.set(values)
                    passed[goes_on] = self._real.ring.turn(passed[goes_on], start=stop.rows.stop)
                beam[held] = passed
        return beam

    def _consider_building(self, values: Values, ahead: range, next_stride: int) -> None:
        outliers = self.outliers
        # A caller may come again, so the past counts too.
        to_come = outliers.count * (1 + len(ahead) / (outliers.turns + 1))
        enough = max(self._price / 2 / self.weight, _FEWEST_OUTLIERS)
        if not (outliers.count > enough and self.is_worth(to_come)):
            return
        # Stand-ins for space charge are made at the full intensity.
        self._real.set({name: 1.0 if name == SHARE else value for name, value in values.items()})
        with suppress(PhysicsError):  # no stable optics at their momentum
            if new := self.add(outliers.region(self.regions), work=self.weight * to_come):
                new.first = ahead.start
                for old in self.tiers:
                    if old.passed < _LEAST_USE * old.given:
                        old.last = min(next_stride, old.last)
                    old.given = old.passed = 0


def rows_of(values: Settings, start: int, stop: int) -> list[Values]:
    """The variables on each of these turns."""
    columns = [series[start:stop].tolist() for series in values.values()]
    return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)] or [{}] * (
        stop - start
    )
