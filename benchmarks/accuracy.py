"""Errors of each order against tracking, on the Delivery Ring at ess1."""

import sys
import warnings
from pathlib import Path

import numpy as np

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import tracking  # noqa: E402

warnings.filterwarnings("ignore", "The separatrix of K")  # the table gives its error
line = xm.lattices.delivery_ring()
one_turn = xm.one_turn_map(line, order=13, at="ess1")
best = xm.nonlinear_twiss(one_turn, order=8)


def tracked(x, turns):
    return tracking.amplitude(tracking.track(line, x, 0, turns, "ess1"), best.beta, best.alpha)


grid = np.linspace(0, 3e-3, 30001)
edge = grid[best.separatrix.contains(grid, 0)].max()
orbits = tracked(edge * np.linspace(0.994, 1.006, 25), 3000)
area = tracking.enclosed_area(orbits[np.abs(orbits).max(axis=1) < 1e-2][-1])
x = np.linspace(1e-4, 6e-4, 6)
tunes = 9 + tracking.signed_tune(tracked(x, 1000))

print(f"tracked area {area:.5g} m rad")
print("| Gauge | Order | Saddles | Area | `separatrix.error` | Tune |\n|---|---|---|---|---|---|")
for gauge in ("averaged", "mcmillan"):
    for order in (1, 2, 4, 6, 8):
        nt = xm.nonlinear_twiss(one_turn, order=order, gauge=gauge)
        errors = (
            tracking.saddle_error(line, nt),
            abs(nt.separatrix.area / area - 1),
            nt.separatrix.error,
            np.abs(nt.tune_at(x, 0) - tunes).max(),
        )
        print(f"| {gauge} | {order} |", " | ".join(f"{e:.0e}" for e in errors), "|")
