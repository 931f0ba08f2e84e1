"""Which elements of a ring may become maps, and which knobs stay live in those."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import xtrack as xt

from ..._xsuite import lines
from ..._xsuite.beam import Beam
from ..._xsuite.classes import is_frozen_space_charge, part_in_fast_line
from ..._xsuite.switches import switched_on
from ..._xsuite.trackers import NO_GLOBAL_LIMIT
from ...ring.at_rest import AtRest
from ...ring.intensity import SHARE
from ...ring.python_elements import steered
from ...ring.ring import Ring
from ...ring.smoothness import Ranges

# Rough times [microseconds] that a particle takes in xtrack. They only weigh one way against
# another, and are not measured at run time, so that a result can be repeated.
_THIN = {"marker": 0.0, "drift": 0.01, "aperture": 0.01, "other": 0.05}
_PER_MAGNET, _PER_KICK, _PER_FIELD = 0.5, 0.25, 0.35
_KICKS_PER_RADIAN = 600  # which xtrack gives a bend that is left to itself
HANDOVER = 100.0  # to give work to a thread
_LATER = 0.1234  # [m] in zeta, which is no RF's wavelength
_ROUNDING = 1e-14  # [m, rad]


class FitPlan:
    """A ring, with the knobs that are to stay live and the elements that are to stay.

    Attributes
    ----------
    knobs
        The ranges of those that stay live. They may be set until `parts` is first read.
    parts
        By element: "marker", "drift", "magnet", "aperture" or "kept".
    reference
        The particle for which the maps are made.
    is_private
        Whether the fast line is for our own use on the CPU. It may then sum its maps in single
        precision, and hold stand-ins for frozen space charge.
    """

    def __init__(
        self,
        ring: Ring,
        knobs: Ranges | None = None,
        keep: Collection[str] = (),
        moving: Collection[str] = (),
        keep_cavities: bool = False,
        beam: Beam | None = None,
    ) -> None:
        """What the variables `moving` drive is kept too, but for live knobs.

        Without `keep_cavities`, one that is switched off counts as a drift. A `beam` brings its
        own charge, mass and reference momentum, which the kept elements read.
        """
        self.ring, self._placed = ring, list(ring.line.element_names)
        self.knobs, self.keep, self._moving = dict(knobs or {}), keep, set(moving)
        self._keep_cavities, self._frozen = keep_cavities, dict[tuple[float, ...], AtRest]()
        self.reference, self.is_private = ring.reference.copy(), False
        if beam is not None:
            self.reference.scalars = beam.scalars
            for name in ("p0c", "beta0", "gamma0"):
                self.reference[name] = beam[name][0]

    @property
    def global_limit(self) -> float:
        """On x and y [m], after every thick element."""
        limit = self.ring.line.config.get("XTRACK_GLOBAL_XY_LIMIT")
        return float(limit) if limit and not self.ring.tracker.flags >= NO_GLOBAL_LIMIT else np.inf

    @property
    def derived(self) -> list[str]:
        """The live knobs that follow from the moving variables."""
        return [name for name in self.knobs if name not in self._moving]

    def setting_of(self, given: Mapping[str, float]) -> np.ndarray:
        """The live knobs' places between -1 and 1, for these values or else the ring's own."""
        values = [given[name] if name in given else self.ring.line[name] for name in self.knobs]
        low, high = np.reshape([*self.knobs.values()], (-1, 2)).T
        return (2 * np.array(values) - low - high) / (high - low)

    def values(self, setting: np.ndarray) -> dict[str, float]:
        """Of the live knobs, from their places between -1 and 1."""
        return {
            name: float(np.clip((low + high + k * (high - low)) / 2, low, high))
            for (name, (low, high)), k in zip(self.knobs.items(), setting, strict=True)
        }

    @cached_property
    def home(self) -> np.ndarray:
        """Their setting at first. A ramp may go on into a stop band, where there are no actions."""
        return self.setting_of({}).clip(-1, 1)

    def _among(self, names: Collection[str]) -> np.ndarray:
        return np.array([name in names for name in self._placed])

    @cached_property
    def driven(self) -> np.ndarray:
        """By element: whether a live knob reaches it."""
        return self._among(self.ring.knobs.names_driven(self.knobs))

    @cached_property
    def steady_kicks(self) -> np.ndarray:
        """By element: whether it is frozen space charge, of which only the intensity changes."""
        moved = self.ring.knobs.names_driven({*self._moving, *self.knobs} - {SHARE})
        return ~self._among(moved) & [*map(is_frozen_space_charge, self.ring.elements)]

    def work_behind(self, variable: str, stop: Collection[str] = ()) -> float:
        """The `cost` of the magnets that it drives other than through `stop`."""
        magnets = [
            part_in_fast_line(element.__class__) == "magnet" for element in self.ring.elements
        ]
        reached = self._among(self.ring.knobs.names_driven([variable], stop))
        return float(self.cost[reached & magnets].sum())

    @cached_property
    def parts(self) -> np.ndarray:
        elements, knobs, keep = self.ring.elements, self.ring.knobs, set(self.keep)
        parts = np.array([part_in_fast_line(element.__class__) for element in elements], dtype="U8")
        kept = np.array([lines.is_collective(e) or bool(switched_on(e)) for e in elements])
        kept |= self._among(keep) | [name in keep for name in self.ring.names[:-1]]
        kept |= self._among(set().union(*steered(self.ring).values()))
        kept |= self.driven & (parts == "aperture")
        kept |= self._among(knobs.names_driven(self._moving - self.knobs.keys(), stop=self.knobs))
        kept |= self._among(knobs.abrupt_in(self.knobs))
        idle = np.array([type(e) is xt.Cavity and not e.voltage for e in elements])
        parts[idle & ~self.driven & (not self._keep_cavities)] = "drift"
        staying = np.flatnonzero(kept | (parts == "kept"))
        kept |= self._among(knobs.tied_to(self._placed[i] for i in staying))
        parts[kept] = "kept"
        for i in np.flatnonzero(parts == "map").tolist():
            parts[i] = "magnet" if not self.driven[i] and self._is_steady(i) else "kept"
        return parts

    def _is_steady(self, i: int) -> bool:
        """Whether a stock map leaves the energy alone, and does not read zeta."""
        ring = self.at_rest()
        before = ring.reference.at(np.full((4, 2), 1e-4), 1e-4)
        before["zeta"][1] = _LATER
        after = ring.cross(before, range(i, i + 1), rf=True)
        rows = np.vstack([after.points, after["zeta"] - before["zeta"]])
        gain = np.r_[after["delta"] - before["delta"], after["p0c"] / before["p0c"] - 1]
        same = max(np.ptp(rows, axis=1).max(), np.abs(gain).max()) < _ROUNDING
        return bool(same) and self.ring.line.energy_program is None

    @cached_property
    def cost(self) -> np.ndarray:
        """By element, roughly the time [microseconds] that one particle takes in xtrack."""
        distinct = {id(element): element for element in self.ring.elements}
        costs = {key: _cost(element, self.ring.parents) for key, element in distinct.items()}
        return np.array([costs[id(element)] for element in self.ring.elements])

    def moves_longitudinally(self, beam: Beam) -> bool:
        """Whether a turn of its first particle depends on zeta, or changes the energy."""
        both = Beam.joined([beam[:1]] * 2)
        both["zeta"][1] += _LATER
        both.seed(0)
        after = self.ring.turn(both)
        differences = np.r_[np.diff(after.points).flat, after["delta"] - both["delta"]]
        return not np.abs(differences).max() < _ROUNDING

    def forget_settings(self) -> None:
        """For when other variables have changed."""
        self._frozen.clear()

    def at_rest(self, setting: np.ndarray | None = None) -> AtRest:
        """The ring with its live knobs at this setting, or else at `home`."""
        setting = self.home if setting is None else setting
        if (key := tuple(setting)) not in self._frozen:
            self._frozen[key] = AtRest(self.ring, self.values(setting), self.reference)
        return self._frozen[key]

    def cross(self, beam: Beam, settings: np.ndarray, span: range) -> Beam:
        """Through these elements at rest, each particle at its own setting."""
        driven = span.start + np.flatnonzero(self.driven[span.start : span.stop])
        if not len(driven):
            return self.at_rest().cross(beam, span, self._per_thread(span)) if span else beam
        beam = self.cross(beam, settings, range(span.start, driven[0])).copy()
        inner = range(driven[0], driven[-1] + 1)
        distinct, group = np.unique(settings, axis=1, return_inverse=True)
        for n, setting in enumerate(distinct.T):
            chosen = np.flatnonzero(group == n)
            beam[chosen] = self.at_rest(setting).cross(beam[chosen], inner, self._per_thread(inner))
        return self.cross(beam, settings, range(inner.stop, span.stop))

    def _per_thread(self, span: range) -> int:
        return int(3 * HANDOVER / (self.cost[span.start : span.stop].sum() + _THIN["drift"])) + 1


def _cost(element: lines.Element, parents: dict[str, lines.Element]) -> float:
    part = part_in_fast_line(element.__class__)
    if is_frozen_space_charge(element):
        return _PER_FIELD
    if part != "magnet" or not lines.length_of(element, parents):
        return _THIN.get(part, _THIN["other"])
    sliced = lines.is_slice(element)
    magnet, weight = (parents[element.parent_name], element.weight) if sliced else (element, 1)
    by_angle = _KICKS_PER_RADIAN * abs(getattr(magnet, "angle", 0))
    return (
        _PER_MAGNET + _PER_KICK * (getattr(magnet, "num_multipole_kicks", 0) or by_angle) * weight
    )
