"""Branches at a septum, the Steinbach diagram, and the panels of the Mu2e study."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..extraction.diagrams import Steinbach
from ..extraction.overlap import Hardt
from ..extraction.septum.foil import Septum, separatrix_of
from ..extraction.septum.plane import normalised
from ..twiss.result import NonlinearTwiss
from .legends import legend_above
from .phase_space import CURVE, SEPARATRIX, TRACKED

BEAM = "#e0a030"


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 5), layout="constrained")[1] if ax is None else ax


def _colours(count: int) -> np.ndarray:
    return plt.colormaps["viridis"](np.linspace(0, 0.85, count))


def _draw_branches(septum: Septum, ax: Axes, colour: Any, label: str) -> None:
    nt, side = septum.twiss, np.sign(septum.position)
    x = septum.position + np.array([0, side * septum.spiral_step])
    px = (septum.angle + np.array([0, septum.spiral_kick])) * (1 + nt.delta0)
    # Cut each branch where it first passes the amplitude of the extracted beam's far end.
    limit = abs(normalised(nt, x[1], px[1]))
    for branch in septum.branches:
        near = np.logical_and.accumulate(np.abs(normalised(nt, *branch)) <= limit)
        ax.plot(*1e3 * branch[:, near], color=colour, lw=1)
    ax.plot(1e3 * separatrix_of(nt).x, 1e3 * separatrix_of(nt).px, color=colour, label=label)
    ax.plot(1e3 * x, 1e3 * px, "o", ms=4, color=colour)


def _draw_foil(septum: Septum, ax: Axes, title: str, dots: str) -> Axes:
    nt = septum.twiss
    ax.axvline(1e3 * septum.position, color=TRACKED, lw=1.2, label="septum")
    ax.plot([], [], "o", ms=4, color=dots, label="ends of the extracted beam")
    ax.set(xlabel=f"${nt.plane}$ [mm]", ylabel=f"$p_{nt.plane}$ [mrad]", title=title)
    legend_above(ax)
    return ax


def plot_septum(septum: Septum, ax: Axes | None = None) -> Axes:
    ax, nt = _axes(ax), septum.twiss
    _draw_branches(septum, ax, SEPARATRIX, "separatrix")
    title = (
        f"Q = {nt.tune:.4f}: {1e3 * septum.angle:.3f} mrad, step {1e3 * septum.spiral_step:.2f} mm"
    )
    return _draw_foil(septum, ax, title, SEPARATRIX)


def plot_hardt(overlap: Hardt, ax: Axes | None = None) -> Axes:
    ax = _axes(ax)
    for septum, colour in zip(overlap.septa, _colours(len(overlap.septa)), strict=True):
        _draw_branches(septum, ax, colour, f"$\\delta$ = {septum.twiss.delta0:g}")
    title = f"Spread at the septum {1e3 * overlap.spread:.3g} mrad"
    return _draw_foil(overlap.septa[0], ax, title, TRACKED)


def _with_tips(x: np.ndarray, y: np.ndarray, tune: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve in order of x, taken down to zero where the tune crosses a third integer."""
    x, y, tune = np.array([x, y, tune])[:, np.argsort(x)]
    third = np.round(3 * tune[:-1]) / 3
    before, after = tune[:-1] - third, tune[1:] - third
    (i,) = np.nonzero((before * after < 0) & (np.round(3 * third) % 3 != 0))
    tips = x[i] + (x[i + 1] - x[i]) * before[i] / (before[i] - after[i])
    return np.insert(x, i + 1, tips), np.insert(y, i + 1, 0)


def plot_steinbach(
    diagram: Steinbach, ax: Axes | None, against: str, beam: tuple[float, ...] | None = None
) -> Axes:
    """`beam` has its two ends on the abscissa, and its largest sqrt(2 J) [sqrt(m)]."""
    ax = _axes(ax)
    amplitudes = 1e3 * diagram.amplitude, 1e3 * np.sqrt(diagram.kobayashi_area / np.pi)
    rows = np.stack([diagram.tune, *amplitudes], axis=1)
    if len(diagram.values) > 1:
        scan, xlabel = diagram.values, diagram.knob
        labels = [f"$\\delta$ = {delta:g}" for delta in diagram.deltas]
    else:
        scan, xlabel, labels, rows = diagram.deltas, "$\\delta$", ["separatrix"], rows.T
    for label, (tune, ours, first), colour in zip(labels, rows, _colours(len(rows)), strict=True):
        x = tune if against == "tune" else scan
        ax.plot(x, ours, "o", ms=3, color=colour)
        ax.plot(*_with_tips(x, ours, tune), color=colour, label=label)
        (dashed,) = ax.plot(*_with_tips(x, first, tune), "--", lw=0.8, color=TRACKED)
    if np.isfinite(diagram.kobayashi_area).any():
        dashed.set_label("Kobayashi")
    if beam is not None:  # the edge keeps a beam of one momentum visible
        ax.fill_between(beam[:2], 1e3 * beam[2], color=BEAM, alpha=0.5, lw=3, label="beam")
    xlabel = "tune" if against == "tune" else xlabel
    ax.set(xlabel=xlabel, ylabel="largest stable $\\sqrt{2J}$ [$\\sqrt{\\mathrm{mm\\,mrad}}$]")
    ax.set_ylim(bottom=0)
    ax.ticklabel_format(axis="x", scilimits=(-2, 3))
    legend_above(ax, columns=5)
    return ax


def plot_mu2e(
    figure: Figure, results: Sequence[NonlinearTwiss], orbits: np.ndarray, edge: np.ndarray
) -> None:
    """One panel per invariant: its level sets through the starts of the tracked orbits.

    `orbits` has shape (2, particle, turn), and `edge` holds the tracked separatrix, (2, points).
    """
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    low, high, margin = edge.min(axis=1), edge.max(axis=1), 0.15 * np.ptp(edge, axis=1)
    grid = np.array(np.meshgrid(*np.linspace(low - margin, high + margin, 300).T))
    for ax, nt in zip(axes.flat, results, strict=True):
        k = nt.invariant(*grid)
        if nt.separatrix is not None:
            k = np.ma.masked_where(~nt.separatrix.contains(*grid), k)
            curve = 1e3 * np.array([nt.separatrix.x, nt.separatrix.px])
            ax.plot(*curve, color=SEPARATRIX, lw=1.2, label="separatrix of K", zorder=3)
        ax.plot(
            *1e3 * orbits.reshape(2, -1), ".", ms=1.6, color=BEAM, label="tracking", rasterized=True
        )
        ax.plot(*1e3 * edge, ".", ms=1.6, color=TRACKED, label="tracked separatrix")
        levels = np.unique(nt.invariant(*orbits[:, :, 0]))
        ax.contour(*1e3 * grid, k, levels, colors=CURVE, linewidths=0.7, zorder=3)
        ax.plot([], [], color=CURVE, lw=0.7, label="level sets of K")
        ax.set(title=f"K({nt.order}), {nt.gauge} gauge" if nt.order > 1 else f"K({nt.order})")
        ax.set(xlabel="$x$ [mm]", ylabel="$p_x$ [mrad]")
        ax.label_outer()
    entries = axes[1, 1].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False, markerscale=4)
