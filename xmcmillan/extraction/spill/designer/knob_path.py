"""What the knob does to the linear optics and to the resonance's strength."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ....errors import PhysicsError
from .resonance import Resonance
from .trial_ring import ADJECTIVES, TrialRing

SMALLEST_SHIFT = 1e-7  # of the tune; the optics resolves about 1e-10
_NEAR = 0.1  # the gap of the last optics that is worked out


def first_zero(margin: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Where on the grid each of many falling functions passes zero, or else the grid's ends.

    `margin` takes one index for all of them, or an index for each.
    """
    low = np.zeros(np.shape(margin(np.array(0))), int)
    high = low + len(grid) - 1
    for _ in range(len(grid).bit_length()):
        middle = (low + high) // 2
        is_before = (margin(middle) > 0) | (middle == low)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    before, after = margin(low), margin(high)
    part = np.clip(before / np.maximum(before - after, 1e-100), 0, 1)
    return grid[low] + part * (grid[high] - grid[low])


@dataclass(frozen=True, eq=False)
class KnobPath:
    """On a grid of `values` that runs towards extraction.

    A particle is stable while its own gap to the resonance exceeds `drive` times its width.
    """

    values: np.ndarray
    gap: np.ndarray  # of the closed orbit, at the beam's mean momentum and first intensity
    chromaticity: np.ndarray  # d gap / d delta
    drive: np.ndarray  # the relative strength of the resonance; 1 unless sextupoles are ramped
    resonance: Resonance

    @property
    def side(self) -> float:
        return float(np.sign(self.values[-1] - self.values[0]))

    @property
    def ramps_drive(self) -> bool:
        return bool(self.drive[-1] != self.drive[0])

    def at(self, values: float | np.ndarray) -> np.ndarray:
        """The gap, chromaticity and drive, shape (3, ...)."""
        columns = (self.gap, self.chromaticity, self.drive)
        return np.array(
            [np.interp(self.side * values, self.side * self.values, c) for c in columns]
        )

    def value_at(self, gap: float) -> float:
        """Where a path that moves the tune has this gap."""
        return float(np.interp(-gap, -self.gap, self.values))

    def escapes(self, delta: np.ndarray, offset: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The values at which particles meet their separatrix. `offset` lessens their gap."""

        def margin(i: np.ndarray) -> np.ndarray:
            own = self.gap[i] + self.chromaticity[i] * delta - offset
            return (np.abs(own) if mirrored else own) - self.drive[i] * width

        mirrored = self.ramps_drive  # a triangle then closes on either side of the resonance
        return first_zero(margin, self.values)


def tune_rate(trial: TrialRing) -> float:
    """dQ per unit of the knob, at the start."""
    first = trial.tune_at(trial.now)
    for size in (1e-7, 1e-5, 1e-3, 1e-1, 1e1, 1e3):  # a knob has no known scale
        step = size * max(abs(trial.now), 1)
        if abs(shift := trial.tune_at(trial.now + step) - first) > SMALLEST_SHIFT:
            return shift / step
    raise PhysicsError(
        f"The knob {trial.knob!r} does not move the {ADJECTIVES[trial.plane]} tune, so it cannot "
        "squeeze the stable area. Choose one that drives quadrupoles or the resonance's "
        "sextupoles, or a betatron core in a ring with chromaticity. flatten_ramp corrects a ramp "
        "of any other kind."
    )


def tune_path(trial: TrialRing, resonance: Resonance, rate: float) -> KnobPath:
    """For a knob that moves the tune by `rate` per unit."""
    now, nearest = trial.now, _approach(trial, resonance, rate)
    known = np.linspace(0, 1, 4)
    gaps = resonance.gap(np.array([trial.tune_at(now + (nearest - now) * w) for w in known]))
    # Fading space charge can ask for values behind the start, and chromaticity for far beyond.
    far = np.geomspace(1e-2, 1e2, 100)
    way = np.r_[-0.4 - far[::-1], np.linspace(-0.4, 1.4, 721), 1.4 + far]
    spline, curved = CubicSpline(known, gaps), np.clip(way, -0.4, 1.4)
    gap = spline(curved) + spline(curved, 1) * (way - curved)  # further out, its tangent is better
    turning = way[1:][np.diff(gap) >= 0]
    kept = (way >= turning[turning <= 0].max(initial=-np.inf)) & (
        way < turning[turning > 0].min(initial=np.inf)
    )
    name = f"dq{trial.plane}"
    first = resonance.slope(trial.tune) * trial.twiss[name]
    last = resonance.slope(float(resonance.tune_at(gaps[-1]))) * trial.twiss_at(nearest)[name]
    chromaticity = first + (last - first) * (1 - gap[kept]) / (1 - gaps[-1])
    values = now + (nearest - now) * way[kept]
    return KnobPath(values, gap[kept], chromaticity, np.ones(len(values)), resonance)


def _approach(trial: TrialRing, resonance: Resonance, rate: float) -> float:
    """The value at which the gap is _NEAR, by secants from the present one."""
    value, gap, slope = trial.now, 1.0, rate * resonance.slope(resonance.start)
    for _ in range(16):
        # Two thirds of the gap at most, so as not to land in a stop band.
        step = ((max(_NEAR, gap / 3) if resonance.has_stop_band else _NEAR) - gap) / slope
        change = float(resonance.gap(trial.tune_at(value + step))) - gap
        value, gap, slope = value + step, gap + change, change / step
        if abs(gap - _NEAR) < 0.01:
            return value
        if abs(change) < 1e-12:
            break
    raise PhysicsError(
        f"The knob {trial.knob!r} does not move the {ADJECTIVES[trial.plane]} tune to the "
        f"resonance at {resonance.tune:.4f}; the search ended at {trial.tune_at(value):.4f}. "
        "Choose a knob that drives quadrupoles."
    )


def triangle_distance(drive: float, area: float) -> float:
    """The distance in tune at which Kobayashi's triangle of this |driving term| has the area."""
    return float(drive * np.sqrt(area / (3 * np.sqrt(3))) / np.pi)


def sextupole_path(trial: TrialRing, resonance: Resonance, side: float, area: float) -> KnobPath:
    """`drive` is 1 where Kobayashi's triangle has this `area` [m rad]."""
    now, step = trial.now, side * 1e-3 * max(abs(trial.now), 1)
    first = trial.driving_term_at(now)
    rise = (trial.driving_term_at(now + step) - first) / abs(step)
    if not abs(rise * step) > 1e-9 * abs(first) or not area:
        kind = "skew sextupoles" if trial.plane == "y" else "sextupoles"
        raise PhysicsError(
            f"The knob {trial.knob!r} cannot squeeze this beam onto the resonance at "
            f"Q{trial.plane} = {resonance.tune:.4f}. Choose {kind} that drive it, and a beam with "
            "an emittance."
        )
    unit = abs(resonance.distance) / triangle_distance(1.0, area)
    scale = unit / abs(rise)
    way = np.r_[0, np.geomspace(1e-3, 1e2, 1000)]
    # Sextupoles that stand in dispersion or off the orbit change the chromaticity and the tune.
    late, name = trial.twiss_at(now + side * scale), f"dq{trial.plane}"
    tune = trial.tune + (trial.tune_at(now + side * scale) - trial.tune) * way
    chromaticity = trial.twiss[name] + (late[name] - trial.twiss[name]) * way
    return KnobPath(
        now + side * scale * way,
        resonance.gap(tune),
        chromaticity / resonance.distance,
        np.abs(first + rise * scale * way) / unit,
        resonance,
    )
