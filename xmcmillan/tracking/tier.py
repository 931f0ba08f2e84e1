"""One fast line, or the ring itself, as the tiered tracker uses it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._xsuite.beam import Beam
from .._xsuite.push import push_turns
from ..elements.polynomial_map import OUTSIDE_MAP, PolynomialMap, set_together
from ..ring.ring import Ring
from ..ring.smoothness import Ranges
from .fast.build import FastRing
from .fast.plan import HANDOVER

Values = Mapping[str, float]  # of the variables, on one turn
# In a map without a driven magnet, a knob only moves the region with the closed orbit. So few
# steps over half of its range will do there.
_STEPS = 64


@dataclass(eq=False)
class Tier:
    """It can be sent to another process."""

    ring: Ring
    cost: float  # [microseconds] per particle and turn, about
    fast: FastRing | None = None  # None for the ring itself
    unwired: Ranges = field(default_factory=dict)  # the live knobs that no expression takes to maps
    derived: Collection[str] = ()  # variables that follow from the others here, and are not set
    is_core: bool = False  # its region lies within another's
    first: float = 0  # the turn from which it serves
    last: float = np.inf  # the turn from which too few particles fit in
    given: int = 0  # particle turns
    passed: int = 0
    _values: dict[str, float] = field(default_factory=dict)  # as last set
    _is_read: dict[str, bool] = field(default_factory=dict)
    _rounded: tuple[float, ...] = ()

    @cached_property
    def _maps(self) -> tuple[list[PolynomialMap], ...]:
        """Those with driven magnets, and the others."""
        assert self.fast is not None
        pairs = [*zip(self.fast.maps, self.fast.is_driven, strict=True)]
        return tuple([each for each, is_driven in pairs if is_driven == kind] for kind in (1, 0))

    def set(self, values: Values) -> None:
        changed = [name for name, value in values.items() if self._values.get(name) != value]
        self._values = dict(values)
        if read := {name: values[name] for name in changed if self._reads(name)}:
            self.ring.set(read)
        if not self.unwired.keys().isdisjoint(changed):
            spans, (driven, others) = self.unwired.items(), self._maps
            places = [(2 * values[name] - low - high) / (high - low) for name, (low, high) in spans]
            set_together(driven, np.array(places))
            if (rounded := tuple(round(_STEPS * k) / _STEPS for k in places)) != self._rounded:
                set_together(others, np.array(rounded))
                self._rounded = rounded

    def _reads(self, name: str) -> bool:
        if name not in self._is_read:
            reaches = self.fast is None or self.ring.knobs.names_driven([name])
            self._is_read[name] = bool(reaches) and name not in self.derived
        return self._is_read[name]

    def track(self, beam: Beam, settings: Sequence[Values]) -> Beam:
        """A turn for each. Losses get their row in the full ring, or -1 if a map stopped them."""
        turns, ring, least = len(settings), self.ring, int(HANDOVER / self.cost) + 1
        if all(values == settings[0] for values in settings):
            self.set(settings[0])
            after = ring.turn(beam, turns, least // turns + 1)
        else:
            route, threads = ring.kernel.route(ring.tracker.flags), ring.threads
            after = push_turns(route, beam, turns, lambda i: self.set(settings[i]), threads, least)
        state, where = after["state"], after["at_element"]
        if self.fast is None:
            state[(state > 0) & ~np.isfinite(after["x"] + after["y"])] = 0
        elif len(gone := np.flatnonzero(state <= 0)):
            where[gone] = self.fast.origin[where[gone]]
            state[where < 0] = OUTSIDE_MAP
        return after
