"""From a ring and a beam to a model of their extraction.

A slow change keeps the area inside each particle's orbit, and the particle leaves when the stable
area at its momentum, its other action and its share of the space charge has shrunk to that.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ....algebra.linear import PLANES
from ....errors import PhysicsError, warn
from ....ring.intensity import follow_intensity
from ....twiss.result import NonlinearTwiss
from ..beam import amplitudes, orbit_of, rigidity
from .area_table import AreaTable, action_weights
from .bunch import bunch_of
from .choice import can_extract, paths
from .filling import check_beam_fits, filling
from .forecast import Forecast
from .knob_path import KnobPath, triangle_distance
from .sample import Sample
from .stable_area import NODES, Node, StableAreaCurve, bare_curve, node_of, with_space_charge
from .trial_ring import ADJECTIVES, TrialRing

ACTIONS = (1.3, 3.5)  # of the other plane, over the beam's mean; a Gaussian has 3 % beyond the last
_FLAT = 1e-3  # the other plane's action over this one's that makes no difference
_COVERED = 0.995  # the share of the beam within the last node
_LEAST_DISTANCE = 5e-4  # in tune, of the last node; nearer, the areas are hard to resolve
_CAUGHT = 0.5  # of a wider orbit's width, beyond the resonance, from which tracking finds it held
_LEAST_INTENSITY = 0.1  # at which a shift is measured


class Model(NamedTuple):
    forecast: Forecast  # with the whole sample
    error: float  # relative, of the areas
    islands: bool
    detuned: float  # the share of the beam whose space-charge detuning outweighs the resonance


def model_of(
    trial: TrialRing,
    beam: xt.Particles,
    turns: int,
    end: float | None,
    resonance: float | None,
    fixed_intensity: bool,
) -> Model:
    builder = _Builder(trial, beam, turns, fixed_intensity)
    failures = []
    for path in paths(trial, builder.start, builder.areas.mean(), end, resonance):
        try:
            core = builder.curve(path, 0.0, None)
        except PhysicsError as error:
            failures.append(f"near Q{trial.plane} = {path.resonance.tune:.4f}: {error}")
        else:
            return builder.model(path, core)
    magnets = "resonant magnets" if trial.plane == "x" else "resonant magnets, skew ones in y"
    raise PhysicsError(
        f"There is no separatrix, and so no stable area to squeeze, {failures[0].rstrip('.')}. "
        f"Power the {magnets}, or name the tune that they drive with resonance=."
    )


class _Builder:
    """Attributes
    ----------
    start
        The analysis at the start, if there is one.
    areas, actions
        Of each particle's linear motion: in the plane [m rad], and in the other [m].
    """

    def __init__(self, trial: TrialRing, beam: xt.Particles, turns: int, fixed: bool) -> None:
        ring, rows = trial.ring, PLANES[trial.plane]
        self._trial, self._turns, deltas = trial, turns, rigidity(ring.line, beam)
        own, other = amplitudes(ring.line, trial.twiss, beam)[:: 1 if trial.plane == "x" else -1]
        self.areas, self.actions = np.pi * own**2, other**2 / 2
        points = np.array([beam.x, beam.px, beam.y, beam.py])
        self._offsets = (points - orbit_of(trial.twiss, 0, deltas))[rows]

        bunch = bunch_of(ring, trial.delta0, beam.zeta, deltas - trial.delta0, turns)
        zero = np.zeros(len(deltas))
        self._sample = Sample(bunch, zero, zero, zero, zero, 0.0)
        self._fades, self._is_charged = not fixed, follow_intensity(ring)

        self.start: NonlinearTwiss | None = None
        with suppress(PhysicsError):  # such as on another resonance
            self.start = trial.analyse(trial.now)
        if self.start and self.start.method == "series" and self.start.order < trial.order:
            trial.order = self.start.order  # it gave way to a resonance

    def _start_node(self, path: KnobPath) -> Node | None:
        is_near = path.resonance.period * abs(path.resonance.distance) <= 0.5
        with suppress(PhysicsError):
            return node_of(self.start, path, self._trial.now) if self.start and is_near else None
        return None

    def _radii(self, path: KnobPath) -> tuple[np.ndarray, float]:
        """Where nodes are wanted, and a guess of the width over the radius."""
        resonance, start = path.resonance, self._start_node(path)
        top = float(np.quantile(self.areas, _COVERED)) ** (1 / resonance.power)
        if path.ramps_drive:
            return NODES * min(top, start.radius if start else np.inf), self.areas.mean() ** -0.5
        if start:
            slope = 1 / start.radius
        elif resonance.period == 3:
            drive = abs(self._trial.driving_term_at(path.value_at(0.1)))
            slope = max(triangle_distance(drive, 1.0), 1e-9) / abs(resonance.distance)
        else:
            slope = 0.5 / max(top, 1e-8)
        least = 0.25 if resonance.has_stop_band else _LEAST_DISTANCE / abs(resonance.distance)
        return NODES * min(max(top, least / slope), 1 / slope), slope

    def curve(self, path: KnobPath, action: float, core: StableAreaCurve | None) -> StableAreaCurve:
        """At this action. The `core` is the curve without any; that one reaches to the start."""
        trial, start = self._trial, self._start_node(path)
        if core is None:
            self._wanted = self._radii(path)
        radii, slope = self._wanted
        if core:
            slope = float(core.width(radii[0]) / radii[0])
        is_far = core is None and start is not None and start.radius > 1.2 * radii[-1]
        if not self._is_charged:
            curve = bare_curve(trial, path, radii, slope, action, 1.0)
            return _with_node(curve, start, "bare") if is_far else curve
        curve = bare_curve(trial, path, radii, slope, action, 0.0)
        intensity_of = self._intensity_of(path, core or curve)
        curve = with_space_charge(trial, path, curve, radii, action, intensity_of)
        return _with_node(curve, start, "charged") if is_far else curve

    def _at_exit(self, path: KnobPath, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """About the intensity and the drive that each particle feels as it leaves a flat spill."""
        escapes = sample.escapes(path, intensity=0.5)
        done = np.argsort(np.argsort(path.side * escapes)) / len(sample)
        density = sample.bunch.at(done * self._turns)[1]
        return (1 - self._fades * done) * density, path.at(escapes)[2]

    def _intensity_of(self, path: KnobPath, curve: StableAreaCurve) -> Callable[[float], float]:
        """The mean of that intensity, for particles of about one radius."""
        radii = self.areas ** (1 / path.resonance.power)
        felt = self._at_exit(path, replace(self._sample, width=curve.width(radii)))[0]

        def intensity_of(radius: float) -> float:
            alike = np.argsort(np.abs(radii - radius))[: len(radii) // 20 + 1]
            return max(float(felt[alike].mean()), _LEAST_INTENSITY)

        return intensity_of

    def _curves(self, path: KnobPath, core: StableAreaCurve) -> dict[float, StableAreaCurve]:
        curves, actions = {0.0: core}, self.actions
        if not actions.mean() > _FLAT * self.areas.mean() / (2 * np.pi):
            return curves
        for action in np.unique(np.minimum(np.multiply(ACTIONS, actions.mean()), actions.max())):
            try:
                curves[action] = self.curve(path, action, core)
            except PhysicsError as error:
                other = ADJECTIVES["y" if self._trial.plane == "x" else "x"]
                warn(
                    f"The ramp takes the {np.mean(actions > max(curves)):.0%} of the beam above a "
                    f"{other} action of {max(curves):.3g} m as if it had about that. At "
                    f"{action:.3g} m there is no separatrix: {str(error).rstrip('.')}. Correct the "
                    "ramp with flatten_ramp."
                )
                break
        return curves

    def model(self, path: KnobPath, core: StableAreaCurve) -> Model:
        trial, resonance = self._trial, path.resonance
        for doubt in core.nodes[min(1, len(core.nodes) - 1)].twiss.warnings:
            warn(doubt)
        curves = self._curves(path, core)
        table, weights = AreaTable.of([*curves.values()]), action_weights([*curves], self.actions)
        curvature, dilution = self._second_order(path, core)

        radii, is_outside, is_beyond = self._at_start(path, table, weights, curvature)
        start = self._start_node(path)
        where = f"{start.separatrix.area:.3g} m rad " if start else ""
        outside, beyond = float(is_outside.mean()), float(is_beyond.mean())
        check_beam_fits(outside, beyond, f"({where}at Q{trial.plane} = {trial.tune:.4f})")
        offset, shift, width = table.at(radii, weights)
        diluted = np.maximum(dilution * shift, 0)
        sample = Sample(self._sample.bunch, offset, shift, width, diluted, curvature)

        shares, is_inside = weights.mean(axis=1), ~(is_outside | is_beyond)
        errors = [_error_of(curve, radii[is_inside]) for curve in curves.values()]
        middle = core.bare[min(1, len(core.bare) - 1)]
        forecast = Forecast(
            path=path,
            table=table.mixed(shares),
            known=np.inf if path.ramps_drive else 1.5 * core.nodes[-1].radius,
            sample=sample[is_inside],
            outside=outside,
            beyond=beyond,
            bare_offset=core.offset * self._fades,
            plane=trial.plane,
            summed=trial.kind == "momentum",
        )
        islands = resonance.period > 3 or bool(middle.separatrix.islands)
        centre = (table.shift[:, 0] @ weights)[is_inside]
        detuned = _detuned(forecast, *self._at_exit(path, forecast.sample), centre)
        return Model(forecast, float(np.abs(shares) @ errors), islands, detuned)

    def _second_order(self, path: KnobPath, core: StableAreaCurve) -> tuple[float, float]:
        """The sample's `curvature`, and its `dilution` over its shift.

        The optics shows how space charge falls off with delta on the closed orbit. A wider orbit
        averages over the beam, so its shift and that fall are both smaller.
        """
        trial, name = self._trial, f"ddq{self._trial.plane}"
        if path.resonance.has_stop_band:
            return 0.0, 0.0
        whole = trial.twiss[name] / (2 * path.resonance.distance)
        if not core.centre_shift:
            return whole, 0.0
        # Without its space charge, the start could lie on the resonance.
        nearest = path.value_at(max(core.offset + 0.5, 1))
        bare = trial.twiss_at(nearest, 0.0)[name] / (2 * path.resonance.distance)
        return bare, (whole - bare) / core.centre_shift**2

    def _at_start(
        self, path: KnobPath, table: AreaTable, weights: np.ndarray, curvature: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each orbit's radius, and masks of those outside and beyond the resonance.

        Every particle's phase portrait is taken to be that of the start, scaled to its own stable
        area. Far from the resonance there is none, and the linear motion serves.
        """
        resonance, start = path.resonance, self._start_node(path)
        radii, (delta, density) = self.areas ** (1 / resonance.power), self._sample.bunch.at(0)
        first, chromaticity, drive = path.at(self._trial.now)
        gap = first + chromaticity * delta + curvature * delta**2
        offset, shift, _ = table.at(radii, weights)
        side = np.where(gap - offset - density * shift < 0, -1, 1)
        stable = table.stable_radius(gap, drive, density, weights, side)
        is_outside = radii > stable
        if start:
            core = table.stable_radius(np.array([first]), drive, 1.0, np.eye(len(weights), 1))
            scale = np.maximum(stable / core, 1e-6)
            filled = filling(start.twiss, side * self._offsets / scale ** (resonance.power / 2))
            is_outside = np.isinf(filled)
            radii = start.radius * scale * np.minimum(filled, 1) ** (1 / resonance.power)
        elif self.start and (other := self.start.separatrix) and can_extract(other):
            # Another resonance bounds the start. Only the particles' mean momentum is known on it.
            is_inside = other.contains(*self.start.closed_orbit[:, None] + self._offsets)
            is_outside |= ~is_inside & (other.error < 0.1)
        if resonance.period != 3:  # only a triangle has a mirror image beyond the resonance
            is_outside |= side < 0
        return radii, is_outside, (side < 0) & ~is_outside & (not path.ramps_drive)


def _detuned(forecast: Forecast, felt: np.ndarray, drive: np.ndarray, centre: np.ndarray) -> float:
    """`felt` is each particle's intensity as it leaves, and `centre` its shift at no amplitude."""
    sample, table = forecast.sample, forecast.table
    # Where the shift falls with amplitude as fast as the width grows, the core meets the resonance
    # first. That fall starts as the radius squared, hence the 2.
    is_folded = 2 * felt * (centre - sample.shift) > drive * sample.width
    # From the other side, it carries a growing orbit across the resonance, to be stable again.
    is_caught = np.zeros(len(sample), bool)
    for shift, width in zip(table.shift[0, :128:8], table.width[0, :128:8], strict=True):
        rise = felt * (shift * centre / (table.shift[0, 0] or 1) - sample.shift)
        is_caught |= (width > sample.width) & (rise > drive * (sample.width + _CAUGHT * width))
    return float(np.mean(is_folded | is_caught))


def _with_node(curve: StableAreaCurve, node: Node | None, name: str) -> StableAreaCurve:
    nodes = getattr(curve, name)
    is_further = node and node.radius > 1.1 * nodes[-1].radius
    longer: dict[str, Any] = {name: [*nodes, node]}
    return replace(curve, **longer) if is_further else curve


def _error_of(curve: StableAreaCurve, radii: np.ndarray) -> float:
    """The largest among the beam's nodes, or the share of the beam that is well beyond them."""
    within = [n for n in curve.nodes if n.radius <= np.quantile(radii, 0.98)] or curve.nodes[:1]
    last = min(curve.bare[-1].radius, curve.nodes[-1].radius)
    return max(*(node.separatrix.error for node in within), float(np.mean(radii > 1.25 * last)))
