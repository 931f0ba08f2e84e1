"""A private copy of a ring: what may become a map, and real particles through any part of it."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from .._xsuite import lines
from .._xsuite.classes import part_in_fast_line
from .._xsuite.swarm import NO_APERTURES, NO_RF, Crew, Kernel, Swarm
from .._xsuite.wiring import Wiring, has_spin, holding, is_collective
from ..errors import PhysicsError
from ..expansion.lattice import place_of
from ..expansion.preconditions import check_is_line, check_is_ring

Ranges = Mapping[str, tuple[float, float]]
CLOCK = "t_turn_s"
STEADY = NO_RF | NO_APERTURES
_BEFORE_ALL = -10  # a turn at which, as in twiss, monitors and exciters rest


class Course:
    """The ring, with the knobs that are to stay live and the elements that are to stay.

    Attributes
    ----------
    ring, kernel
        The copy, and its kernel.
    knobs
        The ranges of those that stay live. They may be set until `parts` is first read.
    parts
        By element: "marker", "drift", "magnet", "aperture" or "kept".
    """

    def __init__(
        self,
        line: xt.Line,
        knobs: Ranges | None = None,
        keep: Collection[str] = (),
        at: str | None = None,
        threads: int | None = None,
        moving: Collection[str] = (),
        keep_cavities: bool = False,
    ) -> None:
        """The copy starts `at` that element. What the variables `moving` drive is kept too.

        Without `keep_cavities`, one that is switched off counts as a drift.
        """
        check_is_line(line)
        check_is_ring(line, lines.placed_elements(line)[0])
        first = 0 if at is None else place_of(at, lines.unique_names(line))
        order = list(line.element_names)
        self.ring = ring = Wiring(line).copy_of(order[first:] + order[:first])
        self.wiring, self.knobs, self._keep = Wiring(ring), dict(knobs or {}), keep
        self.elements, self.parents = lines.placed_elements(ring)
        self.names, self.kernel = lines.unique_names(ring)[:-1], Kernel(ring)
        self.crew = Crew(ring.particle_ref, threads)
        self.reference = Swarm.of(ring.particle_ref)
        self.reference["at_turn"], self.reference["state"] = _BEFORE_ALL, 1
        self.reference.seed(0)
        self.period = self.kernel.length / (self.reference["beta0"][0] * SPEED_OF_LIGHT)
        # It needs all the particles at once, or changes them between turns.
        self.is_collective = any(map(is_collective, self.elements))
        self.is_whole = self.is_collective or ring.energy_program is not None
        self._moving = [*moving, *[CLOCK] * ring.enable_time_dependent_vars]
        self._keep_cavities = keep_cavities
        self._frozen: dict[tuple[float, ...], Kernel] = {}

    @property
    def obstacle(self) -> str | None:
        """Why no map can stand for these magnets."""
        if lines.radiation_is_on(self.ring):
            return "Radiation is on. Switch it off with line.configure_radiation(model=None)."
        if has_spin(self.ring):
            return "Spin is tracked. Switch it off with line.configure_spin(None)."
        return None

    def setting_of(self, given: Mapping[str, float]) -> np.ndarray:
        """The live knobs' places between -1 and 1, for these values or else the ring's own."""
        values = [given[name] if name in given else self.ring[name] for name in self.knobs]
        low, high = np.reshape([*self.knobs.values()], (-1, 2)).T
        return (2 * np.array(values) - low - high) / (high - low)

    @cached_property
    def home(self) -> np.ndarray:
        """Their setting at first. A ramp may go on into a stop band, where there are no actions."""
        return self.setting_of({}).clip(-1, 1)

    @cached_property
    def driven(self) -> np.ndarray:
        """By element: whether a live knob reaches it."""
        return self.reached_by(self.knobs)

    def reached_by(self, variables: Collection[str], stop: Collection[str] = ()) -> np.ndarray:
        names = self.ring.element_names
        reached = {
            name
            for name in (set(names) if variables else ())
            if not self.wiring.variables_behind([name], stop).isdisjoint(variables)
        }
        return np.array([name in reached for name in names])

    def work_behind(self, variable: str, stop: Collection[str] = ()) -> float:
        """The `cost` of the magnets that it drives other than through `stop`."""
        magnets = [part_in_fast_line(element.__class__) == "magnet" for element in self.elements]
        return float(self.cost[self.reached_by([variable], stop) & magnets].sum())

    @cached_property
    def parts(self) -> np.ndarray:
        parts = np.array([part_in_fast_line(e.__class__) for e in self.elements], dtype="U8")
        kept = np.array([*map(is_collective, self.elements)])
        kept |= np.isin(self.names, [*self._keep]) | np.isin(self.ring.element_names, [*self._keep])
        kept |= self.driven & (parts == "aperture")
        kept |= self.reached_by(set(self._moving) - self.knobs.keys(), stop=self.knobs)
        names = self.ring.element_names
        kept |= np.isin(names, [*self.wiring.abrupt_in(self.knobs, set(names))])
        kept |= self._following(kept | (parts == "kept"))
        idle = np.array([type(e) is xt.Cavity and not e.voltage for e in self.elements])
        parts[idle & ~self.driven & (not self._keep_cavities)] = "drift"
        parts[kept] = "kept"
        for i in np.flatnonzero(parts == "map").tolist():
            parts[i] = "magnet" if not self.driven[i] and self._is_steady(i) else "kept"
        return parts

    def _following(self, kept: np.ndarray) -> np.ndarray:
        """The elements that would change with one of these, such as its other placements."""
        names = self.ring.element_names
        open_ = {n for i in np.flatnonzero(kept) for _, n in self.wiring.behind(names[i])}
        tied = [n for n in (set(names) if open_ else ()) if open_ & self.wiring.elements_behind(n)]
        return np.isin(names, tied)

    def _is_steady(self, i: int) -> bool:
        """Whether a stock map leaves the energy alone, and reads neither time nor chance."""
        before = self.reference.at(np.full((4, 3), 1e-4), 1e-4)
        before["zeta"][1], before["_rng_s1"][2] = 0.1234, before["_rng_s1"][2] + 2**20
        after = self.crew.track(self.kernel, before, range(i, i + 1), NO_APERTURES)
        rows = np.vstack([after.points, after["zeta"] - before["zeta"]])
        gain = np.r_[after["delta"] - before["delta"], after["p0c"] / before["p0c"] - 1]
        same = np.ptp(rows, axis=1).max() < 1e-14 and np.abs(gain).max() < 1e-14
        return bool(same) and self.ring.energy_program is None

    @cached_property
    def cost(self) -> np.ndarray:
        """By element, roughly the time [microseconds] that one particle takes in xtrack."""
        distinct = {id(element): element for element in self.elements}
        costs = {key: _cost(element, self.parents) for key, element in distinct.items()}
        return np.array([costs[id(element)] for element in self.elements])

    def reads_the_clock(self, particle: Swarm) -> bool:
        """Whether a turn depends on zeta, or changes the energy."""
        both = Swarm.joined([particle[:1]] * 2)
        both["zeta"][1] += 0.1234
        both["at_turn"] = 0
        both.seed(0)
        after = self.crew.track(self.kernel, both, flags=NO_APERTURES)
        differences = np.r_[np.diff(after.points).flat, after["delta"] - both["delta"]]
        return not np.abs(differences).max() < 1e-14

    def twiss(self, delta0: float, guess: dict[str, float]) -> xt.TwissTable:
        ring = self.ring
        if self.obstacle:
            ring = self.wiring.copy_of(ring.element_names)
            ring.configure_radiation(model=None)
        ring.twiss_default.clear()
        clocked, ring.enable_time_dependent_vars = ring.enable_time_dependent_vars, False
        try:
            return ring.twiss4d(delta0=delta0, co_guess=guess, chrom=False)
        finally:
            ring.enable_time_dependent_vars = clocked

    def values(self, setting: np.ndarray) -> dict[str, float]:
        """Of the live knobs, from their places between -1 and 1."""
        return {
            name: float(np.clip((low + high + k * (high - low)) / 2, low, high))
            for (name, (low, high)), k in zip(self.knobs.items(), setting, strict=True)
        }

    def forget_settings(self) -> None:
        """For when other variables have changed."""
        self._frozen.clear()

    def kernel_at(self, setting: np.ndarray) -> Kernel:
        if (key := tuple(setting)) not in self._frozen:
            with holding(self.ring, self.values(setting)):
                self._frozen[key] = self.kernel.frozen()
        return self._frozen[key]

    def cross(self, swarm: Swarm, settings: np.ndarray, span: range) -> Swarm:
        """Through these elements with RF and apertures off, each particle at its own setting."""
        driven = span.start + np.flatnonzero(self.driven[span.start : span.stop])
        if not len(driven):
            least = int(300 / (self.cost[span.start : span.stop].sum() + 0.01)) + 1
            return self.crew.track(self.kernel, swarm, span, STEADY, least=least) if span else swarm
        swarm = self.cross(swarm, settings, range(span.start, driven[0])).copy()
        distinct, group = np.unique(settings, axis=1, return_inverse=True)
        for n, setting in enumerate(distinct.T):
            kernel, chosen = self.kernel_at(setting), np.flatnonzero(group == n)
            inner = range(driven[0], driven[-1] + 1)
            least = int(300 / (self.cost[inner.start : inner.stop].sum() + 0.01)) + 1
            swarm[chosen] = self.crew.track(kernel, swarm[chosen], inner, STEADY, least=least)
        return self.cross(swarm, settings, range(driven[-1] + 1, span.stop))


def _cost(element: lines.Element, parents: dict[str, lines.Element]) -> float:
    part = part_in_fast_line(element.__class__)
    if part != "magnet" or not lines.length_of(element, parents):
        return {"marker": 0.0, "drift": 0.01, "aperture": 0.01}.get(part, 0.05)
    sliced = lines.is_slice(element)
    magnet, weight = (parents[element.parent_name], element.weight) if sliced else (element, 1)
    # Left to itself, xtrack gives a bend a kick for every half milliradian.
    kicks = getattr(magnet, "num_multipole_kicks", 0) or 600 * abs(getattr(magnet, "angle", 0))
    return 0.5 + 0.25 * kicks * weight


def alive(swarm: Swarm) -> np.ndarray:
    return (swarm["state"] > 0) & np.isfinite(swarm.points).all(axis=0)


def lost_orbit(name: str) -> PhysicsError:
    return PhysicsError(
        f"Particles next to the closed orbit are lost at {name}. Check that element, or narrow the "
        "ranges of delta and of the knobs."
    )
