"""Level sets of K, its separatrix, and tracked points."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..twiss.invariant.level_curves import direction
from ..twiss.map_result import DOUBTFUL_DRIFT
from ..twiss.result import NonlinearTwiss
from .legends import legend_above

CURVE, SEPARATRIX, TRACKED = "#2a6fb0", "#d1462f", "#555555"


def plot_phase_space(nt: NonlinearTwiss, tracked: Any = None, ax: Axes | None = None) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 5), layout="constrained")[1]
    from_line = nt.map.method != "function"
    scale = 1e3 if from_line else 1
    points = None if tracked is None else _tracked_points(tracked, nt.plane)
    if points is not None:
        ax.plot(*scale * points, ".", ms=1.5, color=TRACKED, label="tracking", rasterized=True)

    top = _top_level(nt, points)
    rays = nt._curves.rays(np.linspace(0, 2 * np.pi, 361))
    radii = rays.radius(top * np.linspace(0, 1, 9)[1:] ** 2)
    curves = nt._turn.frame.physical(radii * direction(rays.theta)[:, None])
    drawn = curves if nt.separatrix is None else curves[:, :-1]
    ax.plot(*scale * drawn.transpose(0, 2, 1), color=CURVE, lw=0.8)[0].set_label("level sets of K")
    if nt.separatrix is not None:
        _draw_separatrix(nt, ax, scale, radii.max())

    rim = curves[:, -1]
    if nt.separatrix is not None and nt.separatrix.islands is not None:
        rim = nt._turn.frame.physical(_outer_shore(nt) * direction(rays.theta))
    centre, reach = rim.mean(axis=1), np.ptp(rim, axis=1)
    low, high = rim.min(axis=1) - 0.2 * reach, rim.max(axis=1) + 0.2 * reach
    if points is not None and points.size:  # escaping particles must not shrink the picture
        near = points[:, (np.abs(points.T - centre) < 1.2 * reach).all(axis=1)]
        low, high = np.c_[low, near].min(axis=1), np.c_[high, near].max(axis=1)
    q = nt.plane
    ax.set(
        xlim=scale * np.array([low[0], high[0]]),
        ylim=scale * np.array([low[1], high[1]]),
        xlabel=f"${q}$ [mm]" if from_line else "$q$",
        ylabel=f"$p_{q}$ [mrad]" if from_line else "$p$",
        title=f"K({nt.order})" + (f" at {nt.at}" if nt.at else "") + f", Q = {nt.tune:.4f}",
    )
    legend_above(ax, columns=5)
    return ax


def _draw_separatrix(nt: NonlinearTwiss, ax: Axes, scale: float, radius: float) -> None:
    assert nt.separatrix is not None
    # Beyond the saddles K soon stops meaning anything, so the branches are cut short.
    islands = nt.separatrix.islands
    reach = 1.3 * radius if islands is None else _outer_shore(nt).max() * 1.02
    r, theta = np.linspace(0, reach, 300)[:, None], np.linspace(0, 2 * np.pi, 721)
    w = r * direction(theta)[:, None]
    saddles = nt._turn.frame.normalised(*nt.separatrix.saddles.T)
    gap = np.linalg.norm(w[..., None] - saddles[:, None, None], axis=0).min(axis=-1)
    k = nt._curves.value(w)
    if islands is None:
        k = np.ma.masked_where(gap > 0.3 * radius, k)
    else:
        ax.plot(*scale * islands.centres.T, "+", color=SEPARATRIX, label="island centres")
    grid = scale * nt._turn.frame.physical(w)
    ax.contour(*grid, k, [nt.separatrix.level], colors=SEPARATRIX, linewidths=0.8)
    curve = scale * np.array([nt.separatrix.x, nt.separatrix.px])
    ax.plot(*curve, color=SEPARATRIX, lw=1.6, label="separatrix")
    ax.plot(*scale * nt.separatrix.saddles.T, "o", ms=4, color=SEPARATRIX, label="saddles")


def _outer_shore(nt: NonlinearTwiss) -> np.ndarray:
    """The radii at which the islands end, on 361 rays."""
    rays = nt._curves.rays(np.linspace(0, 2 * np.pi, 361))
    outer = rays.across_ridge(np.full(361, nt._curves.last_level))[1]
    return np.where(np.isnan(outer), rays.ridge, outer)


def _top_level(nt: NonlinearTwiss, points: np.ndarray | None) -> float:
    """The separatrix, or else the last level at which K is well conserved."""
    if nt.separatrix is not None:
        return nt.separatrix.level
    top = nt._curves.last_level
    if nt.map.method != "function":
        top = min(top, 0.1**2 / nt.beta)  # 10 cm, for a ring that is linear
    if points is not None and points.size:
        w = nt._turn.frame.normalised(*points)
        top = min(top, float(np.nanmax(np.sum(w**2, axis=0))) or top)
    levels = top * np.geomspace(1e-12, 1, 200)
    good = np.cumprod(nt._drift(levels) < DOUBTFUL_DRIFT).sum()
    return float(levels[max(good - 1, 0)])


def _tracked_points(tracked: Any, plane: str) -> np.ndarray:
    if hasattr(tracked, "state"):  # a monitor holds zeros for the turns after a loss
        alive = np.asarray(tracked.state) > 0
        return np.array([np.asarray(getattr(tracked, n))[alive] for n in (plane, f"p{plane}")])
    x, px = tracked
    return np.array([np.ravel(x), np.ravel(px)], float)
