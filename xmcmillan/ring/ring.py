"""The Ring, and its first view: as `line.track` sees the line."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite import lines
from .._xsuite.beam import Beam
from .._xsuite.classes import is_aperture
from .._xsuite.copying import copy_line, copy_part
from .._xsuite.expressions import ELEMENT
from .._xsuite.lines import Element
from .._xsuite.push import Threads, push
from .._xsuite.trackers import NO_APERTURES, Kernel, build_tracker, line_track, settings_of
from .clock import CLOCK, Clock, period_of
from .knobs import Knobs
from .preconditions import check_is_line, check_is_ring, check_tracker, place_of
from .trial import check_xsuite

Settings = Mapping[str, np.ndarray]  # each variable's value on every turn
_CACHED = ("knobs", "reference", "kernel")


class Ring:
    """One private copy of a user's line, which stays as it was whatever happens here.

    The copy is made when `line` is first asked for. The series never ask: they take each
    element's bytes, which costs far less. Until then, `source` is the user's line.

    Attributes
    ----------
    source, elements, parents, names
        The line to read, its elements in order, the parents of its slices, and the names of a
        twiss table's rows, "_end_point" included.
    tracker, clock, twiss_default
        The user's settings. On the copy the clock stands still and twiss has no defaults, so that
        its variables are ours to set.
    """

    def __init__(
        self, line: xt.Line, at: str | None = None, threads: int | None = None, context: Any = None
    ) -> None:
        """The ring starts `at` that element, as after `line.cycle`.

        It is tracked by `threads` on the CPU, or else by `line.track` on the `context`.
        """
        check_is_line(line)
        check_xsuite()
        self.tracker, self.twiss_default = settings_of(line), line.twiss_default
        self.threads, self.context = Threads(threads), context
        self._is_copy = self._is_part = False
        check_tracker(self.tracker)
        laid_out = line if lines.is_laid_out(line) else copy_line(line, context)
        check_is_ring(laid_out)
        self.clock = Clock.of(line)
        self._read(laid_out) if laid_out is line else self._adopt(laid_out)
        if first := self.row_of(at):
            if isinstance(self.elements[0], xt.SyncTime):
                raise ValueError("With SyncTime, xtrack starts at the line's start. Leave out at.")
            order = list(self.source.element_names)
            self._reorder(order[first:] + order[:first])
            self.twiss_default.pop("co_guess", None)  # which was for the old start

    def _read(self, line: xt.Line) -> None:
        self.source, self.names = line, lines.unique_names(line)
        self.elements, self.parents = lines.placed_elements(line)
        self._forget(*_CACHED)

    def _adopt(self, copied: xt.Line) -> None:
        self.twiss_default = self.twiss_default if self._is_copy else dict(copied.twiss_default)
        copied.twiss_default.clear()
        copied.enable_time_dependent_vars, self._is_copy = False, True
        self._read(copied)

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED}

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def elements_and_parents(self) -> list[lines.Element]:
        """All that hold settings: a slice reads its parent's."""
        return [*self.elements, *self.parents.values()]

    @property
    def line(self) -> xt.Line:
        """The copy."""
        if not self._is_copy:
            self._adopt(copy_line(self.source, self.context))
        return self.source

    @property
    def compiled(self) -> xt.Line:
        """The copy, with a tracker like the user's."""
        if not lines.has_tracker(self.line):
            # A Python element may hold a view of another's memory, which must then stay.
            compact = self._is_part and not any(map(lines.is_collective, self.elements))
            build_tracker(self.line, self.tracker, self.context, compact)
        return self.line

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.compiled)

    @cached_property
    def knobs(self) -> Knobs:
        return Knobs(self.source)

    @cached_property
    def reference(self) -> Beam:
        """The reference particle, ready for its first turn."""
        particle = Beam.of(lines.reference_particle(self.source))[:1]
        particle["state"] = 1
        particle["at_turn"] = particle["at_element"] = particle["s"] = particle["zeta"] = 0
        particle.scalars = particle.scalars._replace(time_s=0.0, reference_turns=np.nan)
        return particle

    @property
    def length(self) -> float:
        """[m], summed as the tracker sums it."""
        return self.kernel.length

    @property
    def period(self) -> float:
        """Of the reference particle's turn [s]."""
        return period_of(self.source.get_length(), self.reference)

    def row_of(self, at: str | None) -> int:
        return 0 if at is None else place_of(at, self.names) % len(self)

    def set(self, values: Mapping[str, float]) -> None:
        """Give variables these values, in place of any expressions."""
        for name, value in values.items():
            self.line.vars[name] = float(value)
        self._forget("knobs", "reference")

    def begin(self, ramps: Settings, time: float = 0.0) -> None:
        """Set the ring as for the first turn of a beam whose clock reads `time` [s]."""
        if CLOCK in ramps:
            self.clock = self.clock._replace(runs=False)
        first = {CLOCK: self.clock.variable(np.array([time]))[0]} if self.clock.runs else {}
        self.set(first | {name: values[0] for name, values in ramps.items()})

    def insert(self, row: int, new: Mapping[str, Element]) -> None:
        """Put elements in front of that row. New apertures act, also if the line's are ignored."""
        if self.tracker.flags >= NO_APERTURES:
            self.tracker = self.tracker._replace(flags=self.tracker.flags - NO_APERTURES)
            self.make_drifts(i for i, element in enumerate(self.elements) if is_aperture(element))
        order = list(self.line.element_names)
        self._reorder(order[:row] + [self._add(*item) for item in new.items()] + order[row:])

    def make_drifts(self, rows: Iterable[int]) -> None:
        order = list(self.line.element_names)
        for row in rows:
            length = lines.length_of(self.elements[row], self.parents)
            blank = xt.Drift(length=length) if length else xt.Marker()
            order[row] = self._add(f"{self.names[row]}..off", blank)
        self._reorder(order)

    def _add(self, name: str, element: Element) -> str:
        """Under the name nearest to this one that is free."""
        env = self.line.env
        while name in env.elements or name in env.vars or name in env.lines:
            name += "_"
        env.elements[name] = element
        return name

    def _reorder(self, names: list[str]) -> None:
        self.line.discard_tracker()
        self.line.element_names = names
        self._read(self.line)

    def part(self, names: Sequence[str], new: Mapping[str, Element] | None = None) -> "Ring":
        """A ring of some of these elements and `new` ones, with every variable and setting."""
        line, new = self.line, new or {}
        kept = [name for name in names if name not in new]
        needed = self.knobs.needed_by([*kept, *["energy_program"] * bool(line.energy_program)])
        elements = {name for container, name in needed if container == ELEMENT}
        wiring = [each for each in self.knobs.assignments if each.target in needed]
        copied = copy_part(line, kept, elements, wiring)
        lines.known_elements(copied).update(new)
        copied.element_names = list(names)
        part = copy(self)
        part._is_part = True
        part._adopt(copied)
        return part

    def copy(self, context: Any = None) -> "Ring":
        """Another, to be tracked on that context or else on our own."""
        line = copy_line(self.source, context)
        other = copy(self)
        other.context = context
        other._adopt(line)
        return other

    def release(self) -> xt.Line:
        """The copy as a line for the user, with the settings of theirs."""
        line = self.compiled
        line.enable_time_dependent_vars = self.clock.runs
        line.twiss_default.update(self.twiss_default)
        return line

    def turn(self, beam: Beam, turns: int = 1, least: int = 1, start: int = 0) -> Beam:
        """Living particles after whole turns, with the variables as they are now.

        Or after the rest of one turn, from the row `start`. A thread takes at `least` so many.
        See `whole_beam.py` for the rings that this cannot do.
        """
        if self.context is None:
            route = self.kernel.route(self.tracker.flags, turns=turns, start=start)
        else:
            route = line_track(self.compiled, num_turns=turns, ele_start=start)
        return push(route, beam, self.threads, least)
