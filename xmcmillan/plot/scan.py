"""One column of a scan against one or two of its axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .legends import legend_above
from .phase_space import CURVE, SEPARATRIX

UNITS = {"area": " [m rad]", "aperture": " [m]", "detuning": " [1/m]"}


def plot_scan(
    table: Any, value: str, x: str, y: str | None, axes: list[str], ax: Axes | None
) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")[1]
    values, failed = np.asarray(table[value], float), np.asarray(table["failure"]) != ""
    label = value + UNITS.get(value, "")
    if y is None:
        ax.plot(table[x], values, "o-" if len(axes) == 1 else "o", ms=4, color=CURVE)
        marks = table[x][failed], np.full(failed.sum(), 0.03)
        transform = ax.get_xaxis_transform()
    else:
        shape = [len(np.unique(table[name])) for name in axes]
        grids = [np.asarray(table[name], float) for name in (x, y)]
        if len(axes) == 2 and np.prod(shape) == len(values) and np.isfinite(grids).all():
            colours = ax.pcolormesh(
                *(np.reshape(v, shape) for v in (*grids, values)), shading="nearest"
            )
        else:
            colours = ax.scatter(grids[0], grids[1], c=values, marker="s")  # type: ignore[assignment]
        ax.figure.colorbar(colours, ax=ax, label=label)
        marks, transform, label = (table[x][failed], table[y][failed]), ax.transData, y
    if failed.any():
        ax.plot(*marks, "x", color=SEPARATRIX, transform=transform, label="failed")
        legend_above(ax)
    ax.set(xlabel=x, ylabel=label)
    return ax
