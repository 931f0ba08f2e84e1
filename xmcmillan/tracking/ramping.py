"""Which variables a fast line keeps live while they follow given values turn by turn."""

from collections.abc import Collection

import numpy as np

from .._xsuite.beam import Beam
from ..ring.at_rest import AtRest
from ..ring.clock import CLOCK, turn_starts
from ..ring.ring import Ring, Settings
from ..ring.smoothness import Ranges
from ..ring.whole_beam import why_whole
from .fast.plan import FitPlan

_MOST = 3  # each one doubles the work of the fits, and more; beyond, the magnets stay as they are
_CHEAP = 0.5  # [microseconds] of elements that follow the clock, up to which they stay so too
# Of a particle's offset, by which a knob changes one turn: what is felt, and what a map takes in
# at little cost. The second is a shift of the tune by 0.003.
_FELT, _MILD = 1e-7, 0.02


def with_clock(ring: Ring, beam: Beam, turns: int, ramps: Settings) -> Settings:
    """The ramps, and the clock's readings unless xtrack runs it or nothing reads it."""
    if ring.clock.runs and not why_whole(ring, beam) and ring.knobs.is_read(CLOCK):
        return {CLOCK: ring.clock.variable(turn_starts(ring.length, beam, turns)), **ramps}
    return ramps


def plan_along(
    ring: Ring, beam: Beam, ramps: Settings, free: Ranges | None = None
) -> tuple[FitPlan, Settings]:
    """The variables that reach the most magnets are live, over the ranges that they take.

    The variables `free` move too, in ways not yet known, and get at least their ranges.
    Also returns what to set on each turn. A live variable that follows others comes first, since
    it could pass out of range while they are set one by one.
    """
    free = free or {}
    timed = ring.knobs.variables_reading(CLOCK) if np.ptp(ramps.get(CLOCK, 0)) else []
    settings = {name: values for name, values in ramps.items() if np.ptp(values) or name in free}
    plan = FitPlan(ring, moving=settings, beam=beam)
    if why_whole(ring, beam):
        return plan, ramps
    weights = {name: plan.work_behind(name) for name in timed if name not in settings}
    weights = {name: weight for name, weight in weights.items() if weight > _CHEAP}
    series, timed = followed(ring.part([]) if weights else ring, settings, weights), [*weights]
    weights |= {name: plan.work_behind(name, stop=timed) for name in settings if name != CLOCK}
    spans = {
        name: [series[name].min(), series[name].max(), *free.get(name, ())] for name in weights
    }
    moved = [name for name in weights if weights[name] and np.ptp(spans[name])]
    live = sorted(moved, key=lambda name: -weights[name])[:_MOST]
    plan.knobs = {name: (float(min(spans[name])), float(max(spans[name]))) for name in live}
    return plan, {name: series[name] for name in (*live, *settings)}


def followed(bare: Ring, settings: Settings, names: Collection[str]) -> dict[str, np.ndarray]:
    """The values that the settings give these other variables, and then the settings."""
    rows = []
    for values in zip(*settings.values(), strict=True) if names else ():
        bare.set(dict(zip(settings, values, strict=True)))
        rows.append([bare.line[name] for name in names])
    return dict(zip(names, np.transpose(rows), strict=True)) | dict(settings)


def mild_change(ring: Ring, beam: Beam, knob: str) -> float:
    """By how much a knob can move, and change a turn of these particles only a little.

    0 if it does not act on the ring at rest. A knob has no known scale, so the step grows.
    """
    now, some = float(ring.line[knob]), beam[:: len(beam) // 4 + 1].copy()
    rest = AtRest(ring, like=some[:1])
    some["at_turn"] = rest.reference["at_turn"][0]
    before = rest.cross(some).points
    for step in 10.0 ** np.arange(-12, 7, 2):
        moved = AtRest(ring, {knob: now + step}, some[:1]).cross(some).points
        effect = np.abs(moved - before)[::2].max() / (np.abs(before[::2]).max() + 1e-6)
        if not effect < _FELT:
            return float(np.nan_to_num(step * _MILD / effect))
    return 0.0
