"""Fixed points (blue) and 2-cycles (red) against a: dark where stable, pale where not."""

import numpy as np
from gallery_tools import MULTIPOLES, panels

RANGES = {"SX": (-14, 6), "DO": (-5, 5), "FO": (-5, 5)}
COLOURS = {(1, False): "lightblue", (2, False): "pink", (1, True): "navy", (2, True): "darkred"}
NAMES = {1: "fixed point", 2: "2-cycle"}
MARKS = {"transcritical": "T", "pitchfork": "PF", "doubling": "PD"}


def branches(regime, period, stable):
    """(a, q) of every such cycle."""
    maps = map(MULTIPOLES[regime], np.linspace(*RANGES[regime], 1200))
    cycles = ((mc.a, cycle) for mc in maps for cycle in mc.fixed_points + mc.two_cycle)
    points = [(a, c.q) for a, c in cycles if (c.period, c.stable) == (period, stable)]
    return np.reshape(points, (-1, 2)).T


def draw():
    figure, axes = panels(1, 3)
    for ax, regime in zip(axes, RANGES, strict=True):
        for (period, stable), colour in COLOURS.items():
            label = f"{'stable' if stable else 'unstable'} {NAMES[period]}"
            ax.plot(*branches(regime, period, stable), ".", color=colour, markersize=2, label=label)
        for point in MULTIPOLES[regime](0).bifurcations:
            ax.plot(point.a, point.q, "ko", markerfacecolor="w", markersize=5)
            mark = MARKS[point.kind.split()[-1]]
            ax.annotate(mark, (point.a, point.q), (-18, 6), textcoords="offset points")
        ax.set(title=regime, xlabel="a", ylabel="q", xlim=RANGES[regime])
    entries = axes[0].get_legend_handles_labels()
    title = "T: transcritical    PF: pitchfork    PD: period doubling"
    figure.legend(
        *entries, loc="outside lower center", ncols=4, markerscale=5, frameon=False, title=title
    )
    return figure
