"""A whole beam under way, while knobs follow ramps or are set as it goes."""

import pickle
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._xsuite.beam import Beam
from .._xsuite.copying import dumps
from ..errors import PhysicsError
from ..ring.clock import CLOCK
from ..ring.intensity import SHARE
from ..ring.ring import Ring, Settings
from ..ring.whole_beam import WholeBeam, collective_names, why_together, why_whole
from .fast.plan import FitPlan
from .fast.region import Region
from .ramping import followed, mild_change, plan_along, with_clock
from .tier import Values
from .tiers import STRIDE, Stop, TieredTracker, rows_of

# Plain polynomials take half the time of symplectic ones, even when they are ten times as exact.
# Their errors can add up, so they must keep to DRIFT over all the turns, which long spills cannot.
TOLERANCE, PLAIN_TOLERANCE = 2e-6, 2e-7  # per turn
DRIFT, LONG = 5e-3, 150_000  # of an amplitude, at worst; turns
# Of a beam of more than ALONE particles, only a SAMPLE decides which fast lines are built. So it
# can go ahead of an executor's shares, and no fate depends on how the beam is shared.
ALONE, SAMPLE = 2000, 500
LARGEST_JOB, _JOBS_IN_TIME = 10_000, 8  # an executor's task: particles, and parts of the ramp
_ROOM = 1.15  # of the first region's amplitudes over the beam's, which nonlinear motion changes
_CORE, _CORE_SAVES = 0.95, 0.4  # the share of the beam in each plane, and of a turn's time
_WIDENING = 2.0  # of a range that a knob has left, by so many times its width up to that value


class Septum(Stop, Protocol):
    lets_through: bool  # whether any particle can go on from it
    scattered: list[tuple[int, int]]  # the id and turn of each that did


class Workers(NamedTuple):
    reduced: bool  # whether fast lines may stand in
    context: Any
    threads: int | None
    executor: Executor | None


class _Now(NamedTuple):
    """It is replaced as a whole, so that an interrupt leaves the last turn that all have done."""

    turn: int
    living: Beam
    place: np.ndarray  # of each in the beam as given
    ends: Counter[int]  # how many have ended in each state


class BeamOnRamp:
    """The ring is set for the first turn, by `Ring.begin`, and the particles have their seeds.

    Attributes
    ----------
    held
        Values that stand in for any ramp, from now on. A knob stays among the moving ones.
    """

    def __init__(
        self,
        ring: Ring,
        beam: Beam,
        ramps: Settings,
        septa: Sequence[Septum],
        workers: Workers,
        share: float | None = None,
    ) -> None:
        """With a `share` of the intensity at the start, space charge follows the beam."""
        if collective_names(ring) and (workers.executor is not None or (workers.threads or 1) > 1):
            raise ValueError(
                "The line has collective elements, which must see the whole beam. Leave out "
                "executor and threads."
            )
        self.turns, self.held = len(next(iter(ramps.values()))), dict[str, float]()
        self._ring, self._septa, self._workers, self._share = ring, septa, workers, share
        self._ramps = with_clock(ring, beam, self.turns, ramps)
        self._start, self._final = beam, beam.copy()
        self._now = _Now(0, beam, np.arange(len(beam)), Counter())
        self._step = 1 if len(beam) <= ALONE else len(beam) // SAMPLE
        self._free: dict[str, tuple[float, float]] = {}
        self._why_whole, self._error = why_whole(ring, beam), 0.0
        self._whole = WholeBeam(ring, beam) if self._why_whole else None
        self._tracker: TieredTracker | None = None

    @property
    def turn(self) -> int:
        return self._now.turn

    @property
    def ends(self) -> Counter[int]:
        return self._now.ends

    @property
    def left(self) -> int:
        return len(self._now.living)

    @property
    def clock_reading(self) -> float | None:
        """On the last turn done, for a clock that holds its readings for a time."""
        if not (self._ring.clock.runs and self._ring.clock.hold and self.turn):
            return None
        series = self._ramps.get(CLOCK)
        return float(self._ring.line[CLOCK] if series is None else series[self.turn - 1])

    @property
    def share(self) -> float:
        """Of the line's intensity."""
        return (self._share or 1.0) * self.left / len(self._start)

    @property
    def beam(self) -> Beam:
        """Each particle at its end, or as it is now. "at_element" is a row of the ring."""
        final = self._final
        final[self._now.place], final.scalars = self._now.living, self._now.living.scalars
        final["parent_particle_id"] = self._start["parent_particle_id"]
        return final

    @property
    def error(self) -> float:
        """Of the fast lines, per turn."""
        # A line that was reduced before there were fast lines has only the error of its saddles.
        metadata = self._ring.line.metadata
        older = metadata.get("reduction", {}).get("saddle_error", 0.0)
        ours = max(self._error, self._tracker.error if self._tracker else 0.0)
        return ours + metadata.get("fast_line", {}).get("error", older)

    @property
    def why_no_maps(self) -> str:
        if not self._workers.reduced:
            return "reduced=False"
        return (
            self._tracker.why_no_maps * (not self.error) if self._tracker else self._why_whole or ""
        )

    def run_until(self, last: int, report: Callable[[], object]) -> None:
        """`report` is called now and then."""
        while (now := self._now).turn < last:
            if not len(now.living):
                self._now = now._replace(turn=last)
            elif self._whole:
                self._settle(now.turn + 1, self._whole.track(1, self._settings(1))[now.place])
            elif self._is_shared() and last == self.turns:
                self._settle(*self._by_executor())
            else:
                settings = self._planned(1 if self._share else min(STRIDE, last - now.turn))
                assert self._tracker is not None
                settings = settings[: self._tracker.stride(len(now.living))]
                ahead, watched = range(now.turn, self.turns), now.place % self._step == 0
                after = self._tracker.advance(now.living, settings, ahead, watched)
                self._settle(now.turn + len(settings), after)
            report()

    def _settle(self, turn: int, after: Beam) -> None:
        place, ends = self._now.place, self._now.ends
        if not (stays := after.alive).all():
            ended = after[~stays]
            for septum in self._septa:
                if (held := septum.holds(ended)).any():
                    ended[held] = septum.through(ended[held])
            self._final[place[~stays]] = ended
            after, place, ends = after[stays], place[stays], ends + Counter(ended["state"].tolist())
        self._now = _Now(turn, after, place, ends)

    def _settings(self, count: int) -> dict[str, np.ndarray]:
        """Of every variable that is set, on the next turns."""
        held = self.held | ({SHARE: self.share} if self._share else {})
        ramped = {name: v[self.turn : self.turn + count] for name, v in self._ramps.items()}
        return ramped | {name: np.full(count, value) for name, value in held.items()}

    def _planned(self, count: int) -> list[Values]:
        """The next turns' values, after any new plan that they call for."""
        settings = self._settings(count)
        new = settings.keys() - self._free.keys() - (self._ramps.keys() - self.held.keys())
        if self._tracker is None or new:
            self._free |= {name: self._first_range(name, settings[name][0]) for name in sorted(new)}
            self._plan_anew()
        while True:
            if self.held and self._plan.derived:
                values = followed(self._bare, settings, self._plan.derived)
            else:
                values = {k: self._values[k][self.turn :][:count] for k in self._plan.derived}
            values |= {name: v for name, v in settings.items() if name in self._values}
            if not (wider := _widened(self._plan.knobs, values)):
                return rows_of(values, 0, count)
            self._free |= wider
            self._plan_anew()

    def _first_range(self, name: str, value: float) -> tuple[float, float]:
        """Of a knob that has not been held before."""
        self._set_as_at_start()
        now = float(self._ring.line[name])
        is_fitted = name != SHARE and self._workers.reduced
        room = mild_change(self._ring, self._now.living, name) if is_fitted else 0.0
        return min(now, value) - room, max(now, value) + room

    def _set_as_at_start(self) -> None:
        """A ramp may have gone on into a stop band, where there are no optics to build by."""
        self._ring.set({name: values[0] for name, values in self._ramps.items()})
        if self._share:
            self._ring.set({SHARE: 1.0})

    def _plan_anew(self) -> None:
        ring, (turn, living, _, _), old = self._ring, self._now, self._tracker
        self._error = max(self._error, old.error if old else 0.0)
        self._set_as_at_start()
        steady = {name: np.full(self.turns, ring.line[name]) for name in self._free}
        given = {k: v for k, v in steady.items() if k in self.held or k == SHARE} | {**self._ramps}
        self._plan, self._values = plan_along(ring, living, given, self._free)
        self._bare = ring.part([]) if self._plan.derived else ring
        options = *_maps_for(self.turns), (), self._workers.context
        self._tracker = tracker = TieredTracker(self._plan, living, self._values, *options)
        tracker.stops = [septum for septum in self._septa if septum.lets_through]
        tracker.weight *= self._workers.reduced
        work = len(living) * (self.turns - turn) / 2  # on average, a particle stays for half
        if tracker.is_worth(work):
            if old is not None and old.tiers:
                for tier in old.tiers:
                    if tier.fast and tier.last > turn and not tier.is_core:
                        tracker.add(tier.fast.region)
            else:
                self._add_around(living, 1.0)
        if tracker.tiers and tracker.is_worth(work, _CORE_SAVES * tracker.tiers[0].cost):
            self._add_around(living, _CORE)
        tracker.weight *= self._step

    def _add_around(self, beam: Beam, share: float) -> None:
        assert self._tracker is not None
        try:
            radii, (low, high), _ = self._tracker.outliers.around(
                beam, _ROOM ** (share == 1), share
            )
        except PhysicsError:  # no stable optics for the middle of the beam's momenta
            return
        if self._plan.moves_longitudinally(beam):  # synchrotron motion mirrors each momentum
            low, high = min(low, -high), max(high, -low)
        self._tracker.add(Region(radii, (low, high)).with_some_delta(), is_core=share < 1)

    def _is_shared(self) -> bool:
        """Whether an executor can take the particles, which then know nothing of each other."""
        is_free = not (self._share or self.held or why_together(self._ring, self._start))
        return self._workers.executor is not None and is_free

    def _by_executor(self) -> tuple[int, Beam]:
        """The next part of the ramp. The sample goes first, and builds what the others need."""
        (turn, living, place, _), (_, _, threads, executor) = self._now, self._workers
        count = min(-(-self.turns // (_JOBS_IN_TIME * STRIDE)) * STRIDE, self.turns - turn)
        settings, ahead, tracker = self._planned(count), range(turn, self.turns), self._tracker
        assert tracker is not None and executor is not None
        is_sample = (place % self._step == 0) & bool(tracker.tiers)
        after = living.copy()
        after[is_sample] = _strides(tracker, living[is_sample], settings, ahead, watched=True)
        rest = np.flatnonzero(~is_sample)
        shares = min(max(-(-len(rest) // LARGEST_JOB), threads or 2), len(rest))
        job = dumps((self._ring, tracker.tiers, tracker.stops, settings, ahead))
        futures = [executor.submit(_in_worker, job, living[rest[i::shares]]) for i in range(shares)]
        try:
            for i, future in enumerate(futures):  # the first failure ends the rest
                after[rest[i::shares]], logs = future.result()
                for septum, log in zip(tracker.stops, logs, strict=True):
                    septum.scattered += log  # type: ignore[attr-defined]
        finally:
            for future in futures:
                future.cancel()
        after.scalars = tracker.clock(living, count)[-1]
        return turn + count, after


def _maps_for(turns: int) -> tuple[float, bool]:
    """Their tolerance, and whether they are symplectic."""
    return (TOLERANCE, True) if turns > LONG else (min(PLAIN_TOLERANCE, DRIFT / turns), False)


def _widened(live: Mapping[str, tuple[float, float]], values: Settings) -> dict[str, Any]:
    """New ranges for the knobs that leave theirs. They grow by a factor, so rebuilds are few."""
    wider = {}
    for name, (low, high) in live.items():
        least, most = min(values[name].min(), low), max(values[name].max(), high)
        if (least, most) != (low, high):
            room = _WIDENING * (most - least) / 2
            wider[name] = least - room * (least < low), most + room * (most > high)
    return wider


def _strides(
    tracker: TieredTracker, beam: Beam, settings: Sequence[Values], ahead: range, watched: bool
) -> Beam:
    final, living, place, done = beam.copy(), beam, np.arange(len(beam)), 0
    while done < len(settings) and len(living):
        some = settings[done : done + min(STRIDE, tracker.stride(len(living)))]
        final[place] = living = tracker.advance(
            living, some, ahead[done:], np.full(len(living), watched)
        )
        living, place, done = living[living.alive], place[living.alive], done + len(some)
    return final


def _in_worker(job: bytes, beam: Beam) -> tuple[Beam, list[Any]]:
    ring, tiers, stops, settings, ahead = pickle.loads(job)
    tracker = TieredTracker(FitPlan(ring), beam, {}, *_maps_for(ahead.stop), tiers)
    tracker.weight, tracker.stops = 0, stops
    for septum in stops:
        septum.scattered = []
    return _strides(tracker, beam, settings, ahead, watched=False), [s.scattered for s in stops]
