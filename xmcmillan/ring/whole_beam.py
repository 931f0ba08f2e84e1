"""Rings that only `line.track` itself can track, with the whole beam in one `xt.Particles`."""

import numpy as np
import xtrack as xt

from .._xsuite.beam import Beam, Slots, is_paused
from .._xsuite.classes import changes_reference
from .._xsuite.lines import Element, is_collective, set_last_update
from .._xsuite.trackers import NO_APERTURES, NO_GLOBAL_LIMIT, NO_RF, line_track
from ..errors import listing
from .clock import CLOCK
from .ring import Ring, Settings


def collective_names(ring: Ring) -> list[str]:
    return [name for name, e in zip(ring.names, ring.elements, strict=False) if is_collective(e)]


def why_together(ring: Ring, beam: Beam) -> str | None:
    """Why a particle's path depends on the others, if it does."""
    if collective := collective_names(ring):
        return f"the line has collective elements ({listing(collective, 3)})"
    if flags := ring.tracker.flags - NO_RF - NO_APERTURES - NO_GLOBAL_LIMIT:
        return f"the tracker's flag {listing(sorted(flags))} is set"
    if np.ptp(beam["beta0"]) and _reads_time(ring):
        return "the particles' reference momenta differ, and the first one sets the clock"
    return None


def why_whole(ring: Ring, beam: Beam) -> str | None:
    """Why `Ring.turn` will not do, if it will not."""
    line = ring.source
    if together := why_together(ring, beam):
        return together
    if ring.clock.runs and line.energy_program is not None:
        return "the line follows an energy program"
    if _reads_time(ring) and any(map(_accelerates_reference, ring.elements)):
        return "the reference momentum changes, and with it the pace of the clock"
    if line.skip_end_turn_actions:
        return "skip_end_turn_actions is set"
    if line.config.get("DANGER_SKIP_ACTIVE_CHECK_AND_SWAPS"):
        return "DANGER_SKIP_ACTIVE_CHECK_AND_SWAPS is set"
    return None


def _reads_time(ring: Ring) -> bool:
    elements = {id(e): e for e in ring.elements_and_parents}.values()
    return ring.clock.runs or any(getattr(element, "absolute_time", 0) for element in elements)


def _accelerates_reference(element: Element) -> bool:
    is_map = isinstance(element, xt.LineSegmentMap)
    return bool(element.energy_ref_increment) if is_map else changes_reference(type(element))


class WholeBeam:
    """A beam under way in `line.track`. The ring's clock runs as xtrack runs it."""

    def __init__(self, ring: Ring, beam: Beam) -> None:
        self._order = np.argsort(beam["state"] <= 0, kind="stable")  # the moving ones first
        self._ring, self._start, self._slots = ring, beam[self._order], Slots(len(beam))
        self._slots.load(self._start.words, beam.scalars, waiting=int(np.sum(beam["state"] <= 0)))
        self._lived, self._one_turn = np.zeros(len(beam), int), line_track(ring.compiled)
        if ring.clock.runs:
            ring.set({CLOCK: ring.clock.variable(np.array([beam.scalars.time_s]))[0]})
            set_last_update(ring.line, ring.clock.last_update)

    @property
    def beam(self) -> Beam:
        """Every particle as it is now, in the order given.

        `at_turn` counts the calls of `line.track`, whatever xtrack counts.
        """
        now = Beam(np.empty_like(self._start.words), self._slots.scalars)
        self._slots.unload(now.words)
        now["at_turn"] = self._start["at_turn"] + self._lived
        now["at_element"] %= len(self._ring)
        return now[np.argsort(self._order)]

    def track(self, turns: int, values: Settings) -> Beam:
        ring, line = self._ring, self._ring.line
        line.enable_time_dependent_vars = ring.clock.runs
        try:
            for turn in range(turns):
                ring.set({name: series[turn] for name, series in values.items()})
                self._one_turn.run(self._slots)
                circulating = ((states := self._slots.states) > 0) | is_paused(states)
                self._lived += circulating
                if not circulating.any():
                    break
        except NotImplementedError as error:
            if "Out of space" not in str(error):
                raise
            raise ValueError(
                f"One of {listing(collective_names(ring))} adds particles to the beam, and our "
                "results follow only those that start. Track this line with line.track."
            ) from error
        finally:
            line.enable_time_dependent_vars = False
        return self.beam
