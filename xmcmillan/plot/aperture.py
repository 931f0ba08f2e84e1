"""The dynamic aperture and the frequency map."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tracking.aperture import DynamicAperture
from ..tracking.frequencies import FrequencyMap
from .footprint import draw_resonances
from .legends import legend_above

_AXES = {"xy": ("x", "y"), "x": ("x", "px"), "y": ("y", "py")}
_LABELS = {"x": "$x$ [mm]", "y": "$y$ [mm]", "px": "$p_x$ [mrad]", "py": "$p_y$ [mrad]"}


def plot_aperture(da: DynamicAperture, ax: Axes | None, label: str | None) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]
    order, names = np.argsort(da.angles), _AXES[da.plane]
    points = 1e3 * np.array([getattr(da, name) for name in names])
    points[:, np.isinf(da.radius)] = np.nan
    closed = da.plane != "xy" and np.ptp(da.angles) > np.pi
    outline = points[:, np.r_[order, order[: int(closed)]]]
    (curve,) = ax.plot(*outline, "o-", ms=3, label=label or "first loss")
    if np.isfinite(outline).all() and (closed or da.plane == "xy"):
        floor = outline[:, [-1, 0]] * [[1], [0]] if da.plane == "xy" else outline[:, :0]
        ax.fill(*np.hstack([outline, floor]), color=curve.get_color(), alpha=0.12, lw=0)
    if len(da.checked):
        origin = 1e3 * da.orbit[[("x", "px", "y", "py").index(name) for name in names], None]
        real = origin + (points[:, da.checked] - origin) * da.checked_radius / da.radius[da.checked]
        ax.plot(
            *real, "o", ms=9, mfc="none", color="black", label=None if label else "on the real line"
        )
    if not np.isfinite(da.radius).any():
        ax.text(0.5, 0.5, "no boundary in reach", ha="center", transform=ax.transAxes)
    title = f"Dynamic aperture at {da.at or 'the start'}, {da.turns} turns"
    title += f", δ = {da.delta0:g}" * bool(da.delta0)
    ax.set(xlabel=_LABELS[names[0]], ylabel=_LABELS[names[1]])
    ax.set_title(title)
    legend_above(ax)
    return ax


def plot_frequency_map(fm: FrequencyMap, resonances: int, figure: Figure | None) -> Figure:
    figure = figure or plt.figure(figsize=(11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    known = fm.diffusion[np.isfinite(fm.diffusion)]
    low, high = np.quantile(known, [0.02, 1]) if len(known) else (-12, -2)
    # The usual scale at least, so that a regular ring does not look chaotic.
    colours: dict[str, Any] = dict(vmin=min(low, -8), vmax=max(high, -3), cmap="viridis")
    a, b = 1e3 * np.sqrt(2 * fm.jx), 1e3 * np.sqrt(2 * fm.jy)
    if min(fm.jx.shape) > 1:
        image: Any = left.pcolormesh(a, b, fm.diffusion, shading="nearest", **colours)
    else:
        image = left.scatter(a, b, c=fm.diffusion, marker="s", **colours)
    left.set(
        xlabel=r"$\sqrt{2 J_x}$ [$10^{-3}\sqrt{\mathrm{m}}$]",
        ylabel=r"$\sqrt{2 J_y}$ [$10^{-3}\sqrt{\mathrm{m}}$]",
        title=f"{fm.turns} turns; blank where lost",
    )
    both = np.isfinite(fm.qx + fm.qy)
    if both.any():
        tunes, order = np.array([fm.qx[both], fm.qy[both]]), np.argsort(-fm.diffusion[both])
        right.scatter(*tunes[:, order], c=fm.diffusion[both][order], s=6, zorder=2, **colours)
        # A few chaotic orbits must not shrink the rest to a speck.
        least, most = np.quantile(tunes, [0.01, 0.99], axis=1)
        centre, half = (least + most) / 2, max(0.65 * (most - least).max(), 1e-5)
        right.set(xlim=centre[0] + [-half, half], ylim=centre[1] + [-half, half])
        draw_resonances(right, centre, half, resonances)
    right.set(xlabel="$Q_x$", ylabel="$Q_y$", title=f"Resonances to order {resonances}")
    right.ticklabel_format(useOffset=False)
    figure.colorbar(image, ax=[left, right], label=r"diffusion, $\log_{10} |\Delta Q|$")
    return figure
