"""How a knob squeezes the stable area, and at what setting each particle crosses the separatrix.

A slow change keeps the area inside each particle's orbit, and the particle leaves when the stable
area at its momentum has shrunk to that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt
from scipy.interpolate import CubicSpline

from ..._progress import progress
from ...errors import PhysicsError
from ...twiss.analysis import analyse
from ...twiss.result import NonlinearTwiss
from ..septum.kobayashi import driving_term
from .beam import amplitudes, check_beam_fits, filling, rigidity
from .knob import accelerates, linear_optics
from .resonance import Resonance

SMALLEST_SHIFT = 1e-7  # of the tune; twiss resolves about 1e-10
NODES = np.array([0.1, 0.4, 0.7, 1])  # the gaps, roughly, at which the stable area is found
DOUBTFUL_AREA = 0.1
Move = Callable[[float], float]  # sets the ring to a value, and returns the momentum to look at


@dataclass(frozen=True, eq=False, kw_only=True)
class Squeeze:
    """Tune and stable area on a grid of `values`, which runs from the present one onwards."""

    kind: str  # "tune", "sextupole" or "momentum"
    values: np.ndarray  # of the knob; for "momentum", its sum over the turns
    tune: np.ndarray
    area: np.ndarray
    escapes: np.ndarray  # the value for each particle that starts inside
    resonance: Resonance
    outside: float
    error: float
    tune_spread: float  # rms, by chromaticity
    islands: bool


def squeeze_of(
    ring: xt.Line, knob: str, beam: xt.Particles, delta0: float, order: int, end: float | None
) -> Squeeze:
    """The knob's kind is read from the elements that it drives. `ring` is ours to change."""
    if accelerates(ring, knob):
        gain = _gain(ring, knob, delta0)
        found = _by_tune(ring, knob, lambda delta: delta, delta0, beam, order)
        values, escapes = ((delta - delta0) / gain for delta in (found.values, found.escapes))
        return replace(found, kind="momentum", values=values, escapes=escapes)

    def move(value: float) -> float:
        ring[knob] = float(value)
        return delta0

    now = float(ring[knob])
    if _drives_sextupoles(ring, knob):
        side = np.sign((now or 1) if end is None else end - now)
        return _by_sextupoles(ring, knob, move, now, side, beam, order)
    return _by_tune(ring, knob, move, now, beam, order)


def _drives_sextupoles(ring: xt.Line, knob: str) -> bool:
    now, before = ring[knob], ring.get_table(attr=True)
    ring[knob] = now + 1e-3 * max(abs(now), 1)
    after, ring[knob] = ring.get_table(attr=True), now
    return bool((after.k2l != before.k2l).any() and (after.k1l == before.k1l).all())


def _gain(ring: xt.Line, knob: str, delta0: float) -> float:
    """The change of delta in a turn, per unit of the knob, which is left at zero."""

    def delta_after(value: float) -> float:
        ring[knob] = value
        probe = ring.twiss4d(delta0=delta0, chrom=False).particle_on_co.copy()
        ring.track(probe)
        return float(probe.delta[0])

    idle, gain = delta_after(0.0), 0.0
    for value in 10.0 ** np.arange(-9, 13, 3):  # a knob has no known scale
        if abs(change := delta_after(value) - idle) > 1e-9:
            gain = change / value
            break
    ring[knob] = 0.0
    if not gain:
        raise PhysicsError(
            f"The knob {knob!r} does not change the momentum. Give the core's cavity the phase "
            "pi / 2, at which a voltage of zero frequency accelerates."
        )
    return gain


def _by_tune(
    ring: xt.Line, knob: str, move: Move, now: float, beam: xt.Particles, order: int
) -> Squeeze:
    delta0 = move(now)
    start = analyse(ring, order=order, delta0=delta0)
    if start.separatrix is None:
        raise PhysicsError(
            f"K({order}) finds no separatrix at Qx = {start.tune:.4f}, so there is no stable area "
            "to squeeze. Power the resonant magnets, start nearer the resonance, or change order."
        )
    resonance, tw, deltas = Resonance.of(start), ring.twiss4d(delta0=delta0), rigidity(ring, beam)
    nearest = _approach(ring, knob, move, now, resonance)
    filled = filling(start, tw, beam, deltas)
    outside, inside = check_beam_fits(start, filled), np.isfinite(filled)

    nodes = now + (nearest - now) * (1 - NODES) / (1 - NODES[0])
    results = [
        analyse(ring, order=start.order, delta0=move(value))
        for value in progress(nodes[:-1], "Stable areas")
    ] + [start]
    gaps = resonance.gap(np.array([nt.tune for nt in results]))
    area_at = _area_against_gap(knob, results, gaps, resonance)

    # The particles' own offsets in gap: at the start, and carried on to the resonance.
    late = ring.twiss4d(delta0=move(nearest))
    first, last = resonance.slope(start.tune) * tw.dqx, resonance.slope(results[0].tune) * late.dqx
    slopes = [first, first + (last - first) / (1 - gaps[0])]
    escapes = _escape_gaps(filled[inside], np.outer(slopes, deltas[inside] - delta0), area_at)
    values, grid = _gap_against_knob(nodes, gaps, min(escapes.min(), 0) - 1)
    return Squeeze(
        kind="tune",
        values=values,
        tune=resonance.tune_at(grid),
        area=area_at(grid),
        escapes=np.interp(-escapes, -grid, values),
        resonance=resonance,
        outside=outside,
        error=max(nt.separatrix.error for nt in results),
        tune_spread=float(abs(tw.dqx) * np.std(deltas)),
        islands=resonance.period > 3 or (resonance.period < 3 and bool(start.separatrix.islands)),
    )


def _approach(ring: xt.Line, knob: str, move: Move, now: float, resonance: Resonance) -> float:
    """The value that gives the first of the NODES, by secants from the present one."""

    def tune_with(value: float) -> float:
        qx = float(linear_optics(ring, move(value), f"at {knob} = {value:.6g}").qx)
        # Matrices hide whole turns of phase.
        return resonance.start + (qx - resonance.start + 0.5) % 1 - 0.5

    last, first = now, tune_with(now)
    # A knob has no known scale, so the first step grows until the tune answers.
    for step in (1e-7, 1e-5, 1e-3, 1e-1):
        value = now + step * max(abs(now), 1)
        if abs((tune := tune_with(value)) - first) > SMALLEST_SHIFT:
            break
    else:
        raise PhysicsError(
            f"The knob {knob!r} does not move the horizontal tune, so it cannot squeeze the stable "
            "area. Choose one that drives quadrupoles or the resonance's sextupoles, or a betatron "
            "core in a ring with chromaticity. flatten_ramp corrects a ramp of any other kind."
        )
    last_gap = float(resonance.gap(first))
    for _ in range(16):
        gap = float(resonance.gap(tune))
        if abs(gap - NODES[0]) < 0.01:
            return value
        if abs(gap - last_gap) < 1e-12:
            break
        # Two thirds of the gap at most, so as not to land in a stop band.
        aim = max(NODES[0], gap / 3) if resonance.has_stop_band else NODES[0]
        last, value = value, value + (aim - gap) * (value - last) / (gap - last_gap)
        last_gap, tune = gap, tune_with(value)
    raise PhysicsError(
        f"The knob {knob!r} does not move the horizontal tune to the resonance at "
        f"{resonance.tune:.4f}; the search ended at {tune:.4f}. "
        "Choose a knob that drives quadrupoles."
    )


def _area_against_gap(
    knob: str, results: list[NonlinearTwiss], gaps: np.ndarray, resonance: Resonance
) -> Callable[[np.ndarray], np.ndarray]:
    areas = np.array([np.nan if nt.separatrix is None else nt.separatrix.area for nt in results])
    if not (np.diff([gaps, areas]) > 0).all():
        raise PhysicsError(
            f"The stable area does not shrink steadily as {knob!r} takes the tune from "
            f"{resonance.start:.4f} to {resonance.tune:.4f}. Start closer to the resonance, or "
            "change order."
        )
    # With its leading power taken out, the area is so smooth that four points fix it.
    slow = CubicSpline(gaps, np.log(areas / gaps**resonance.power))
    return lambda gap: np.maximum(gap, 0) ** resonance.power * np.exp(slow(np.clip(gap, 0, 1.2)))


def _gap_against_knob(
    nodes: np.ndarray, gaps: np.ndarray, lowest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values from the present one onwards, and their gaps, for as long as these fall."""
    way = np.r_[np.linspace(0, 1.25, 500, endpoint=False), np.linspace(1.25, 2 - lowest, 200)]
    gap_at = CubicSpline((1 - NODES)[::-1], gaps[::-1])
    curved = np.minimum(way, 1.25)  # further out, a spline is no better than its tangent
    grid = gap_at(curved) + gap_at(curved, 1) * (way - curved)
    falling = np.logical_and.accumulate(np.diff(grid, prepend=np.inf) < 0)
    return (nodes[-1] + (nodes[0] - nodes[-1]) * way / (1 - NODES[0]))[falling], grid[falling]


def _escape_gaps(
    filled: np.ndarray, chromatic: np.ndarray, area_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The gap of the mean momentum at which each particle meets its own separatrix.

    `chromatic` holds the particles' own offsets in gap: at the start, and on the resonance.
    """
    grid = np.linspace(0, 1 + max(chromatic[0].max(), 0), 1000)
    own = np.interp(filled * area_at(1 + chromatic[0]), area_at(grid), grid)
    return np.minimum((own - chromatic[1]) / (1 + chromatic[0] - chromatic[1]), 1)


def _by_sextupoles(
    ring: xt.Line, knob: str, move: Move, now: float, side: float, beam: xt.Particles, order: int
) -> Squeeze:
    """Kobayashi's triangle, whose area K corrects at a few strengths within the beam."""
    delta0, deltas = move(now), rigidity(ring, beam)
    start, tw = analyse(ring, order=order, delta0=delta0), ring.twiss4d(delta0=delta0)
    resonance = Resonance.of(start, 3)
    distance = start.tune - resonance.tune
    own = 1 + tw.dqx * (deltas - delta0) / distance
    held, outside = np.pi * amplitudes(ring, tw, beam)[0] ** 2, 0.0
    if (found := start.separatrix) and found.period == 3 and found.error < DOUBTFUL_AREA:
        filled = filling(start, tw, beam, deltas)
        outside, inside = check_beam_fits(start, filled), np.isfinite(filled)
        held, own, deltas = (filled * found.area * own**2)[inside], own[inside], deltas[inside]

    step = side * 1e-3 * max(abs(now), 1)
    drive = driving_term(start)
    rise = (driving_term(analyse(ring, order=1, delta0=move(now + step))) - drive) / abs(step)
    unit = 3 * np.sqrt(3) * (np.pi * distance) ** 2  # the triangle's area, times |drive|^2
    if not abs(rise * step) > 1e-9 * abs(drive) or not held.any():
        raise PhysicsError(
            f"The knob {knob!r} cannot squeeze this beam onto the resonance at "
            f"{resonance.tune:.4f}. Choose sextupoles that drive it, and a beam with an emittance."
        )
    scale = np.sqrt(unit / np.mean(held)) / abs(rise)
    way = np.r_[0, scale * np.geomspace(1e-3, 1e2, 1000)]
    triangle = unit / np.maximum(np.abs(drive + rise * way), 1e-150) ** 2

    def reaching(area: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return np.interp(-(wanted**0.5), -(np.minimum.accumulate(area) ** 0.5), way)

    nodes = np.unique(reaching(triangle, np.mean(held) * np.array([4, 1.5, 0.5, 0.05])))
    results = {
        node: analyse(ring, order=order, delta0=move(now + side * node))
        for node in progress(nodes, "Stable areas")
    }
    known = {k: nt for k, nt in results.items() if nt.separatrix and nt.separatrix.period == 3}
    if not known:
        raise PhysicsError(
            f"K({order}) finds no separatrix of the resonance at {resonance.tune:.4f} as {knob!r} "
            f"rises at Qx = {start.tune:.4f}. Start closer to the resonance, or change order."
        )
    at, areas = np.array([(k, nt.separatrix.area) for k, nt in known.items()]).T
    area = triangle * np.interp(way, at, areas / (unit / np.abs(drive + rise * at) ** 2))

    # Sextupoles that stand in dispersion or off the orbit change the chromaticity and the tune.
    late = ring.twiss4d(delta0=move(now + side * at[-1]))
    tune = start.tune + (known[at[-1]].tune - start.tune) * way / (at[-1] or 1)
    escapes = np.zeros(len(held))
    for _ in range(4):
        dqx = tw.dqx + (late.dqx - tw.dqx) * escapes / (at[-1] or 1)
        own = 1 + dqx * (deltas - delta0) / (np.interp(escapes, way, tune) - resonance.tune)
        escapes = reaching(area, held / np.maximum(own**2, 1e-12))
    return Squeeze(
        kind="sextupole",
        values=now + side * way,
        tune=tune,
        area=area,
        escapes=now + side * escapes,
        resonance=resonance,
        outside=outside,
        error=max(nt.separatrix.error for nt in known.values()),
        tune_spread=float(abs(tw.dqx) * np.std(deltas)),
        islands=False,
    )
