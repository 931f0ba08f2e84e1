"""The dynamic aperture, the momentum acceptance and the frequency map."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..tracking.aperture.momentum import MomentumAcceptance
from ..tracking.aperture.result import DynamicAperture, OffMomentumAperture
from ..tracking.frequencies import FrequencyMap
from .footprint import draw_resonances
from .legends import legend_above

_AXES = {"xy": ("x", "y"), "x": ("x", "px"), "y": ("y", "py")}
_LABELS = {"x": "$x$ [mm]", "y": "$y$ [mm]", "px": "$p_x$ [mrad]", "py": "$p_y$ [mrad]"}


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]


def _boundary(da: DynamicAperture, in_sigmas: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Its points (2, rays), their origin, and the labels of the axes."""
    names = _AXES[da.plane]
    if in_sigmas:
        with np.errstate(invalid="ignore"):
            points = da.sigmas * [np.cos(da.angles), np.sin(da.angles)]
        labels = [_LABELS[name].replace("mm", "σ").replace("mrad", "σ") for name in names]
        return points, np.zeros((2, 1)), labels
    origin = 1e3 * da.orbit[[("x", "px", "y", "py").index(name) for name in names], None]
    return 1e3 * np.array([getattr(da, n) for n in names]), origin, [_LABELS[n] for n in names]


def plot_aperture(da: DynamicAperture, ax: Axes | None, label: str | None, in_sigmas: bool) -> Axes:
    ax, order, (points, origin, labels) = _axes(ax), np.argsort(da.angles), _boundary(da, in_sigmas)
    points[:, np.isinf(da.radius)] = np.nan
    closed = da.plane != "xy" and np.ptp(da.angles) > np.pi
    outline = points[:, np.r_[order, order[: int(closed)]]]
    (curve,) = ax.plot(*outline, "o-", ms=3, label=label or "first loss")
    if np.isfinite(outline).all() and (closed or da.plane == "xy"):
        floor = outline[:, [-1, 0]] * [[1], [0]] if da.plane == "xy" else outline[:, :0]
        ax.fill(*np.hstack([outline, floor]), color=curve.get_color(), alpha=0.12, lw=0)
    if len(da.checked):
        real = origin + (points[:, da.checked] - origin) * da.checked_radius / da.radius[da.checked]
        ax.plot(
            *real, "o", ms=9, mfc="none", color="black", label=None if label else "on the real line"
        )
    if not np.isfinite(da.radius).any():
        ax.text(0.5, 0.5, "no boundary in reach", ha="center", transform=ax.transAxes)
    title = f"Dynamic aperture at {da.at or 'the start'}, {da.turns} turns"
    title += f", δ = {da.delta0:g}" * bool(da.delta0)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_title(title)
    legend_above(ax)
    return ax


def plot_against_turns(da: DynamicAperture, ax: Axes | None) -> Axes:
    ax, turns = _axes(ax), np.unique(np.geomspace(1, da.turns, 80).round())
    with np.errstate(invalid="ignore"):
        scale = np.nan_to_num(da.sigmas / da.radius, nan=1.0) if da.emittances else 1e3
    sizes = scale * da.radius_after(turns)
    sizes[np.isinf(sizes)] = np.nan
    rays = ax.plot(turns, sizes, color="0.8", lw=0.7, drawstyle="steps-post")
    rays[0].set_label("each ray")
    ax.plot(turns, sizes.mean(axis=1), lw=2, label="mean")
    ax.plot(turns, np.fmin.reduce(sizes, axis=1), lw=2, label="least")
    unit = "σ" if da.emittances else r"$10^{-3}\sqrt{\mathrm{m}}$"
    ax.set(xscale="log", xlabel="turns", ylabel=f"first loss [{unit}]", ylim=(0, None))
    ax.set_title(f"Dynamic aperture at {da.at or 'the start'}")
    legend_above(ax)
    return ax


def plot_against_delta(
    scan: OffMomentumAperture, ax: Axes | None, label: str | None, in_sigmas: bool
) -> Axes:
    """On the rays next to either side of the first axis."""
    ax, first, ordered = _axes(ax), scan[0], sorted(scan, key=lambda da: da.delta0)
    sides = [np.cos(first.angles).argmax(), np.cos(first.angles).argmin()]
    deltas = 100 * np.array([da.delta0 for da in ordered])
    is_empty = np.array([bool(da.why_empty) for da in ordered])
    ends = np.array([_boundary(da, in_sigmas)[0][0, sides] for da in ordered])
    ends = np.where(is_empty[:, None], 0.0, np.where(np.isinf(ends), np.nan, ends))
    (curve,) = ax.plot(deltas, ends[:, 0], "o-", ms=3, label=label or "first loss")
    ax.plot(deltas, ends[:, 1], "o-", ms=3, color=curve.get_color())
    ax.fill_between(deltas, *ends.T, color=curve.get_color(), alpha=0.12, lw=0)
    if is_empty.any():
        ax.plot(deltas[is_empty], ends[is_empty, 0], "kx", label=None if label else "no aperture")
    ax.set(xlabel="δ [%]", ylabel=_boundary(first, in_sigmas)[2][0])
    ax.set_title(f"Dynamic aperture at {first.at or 'the start'}, {first.turns} turns")
    legend_above(ax)
    return ax


def plot_acceptance(found: MomentumAcceptance, ax: Axes | None, label: str | None) -> Axes:
    ax, order = _axes(ax), np.argsort(found.s)
    s, (low, high) = found.s[order], 100 * np.array([found.negative, found.positive])[:, order]
    (curve,) = ax.plot(s, high, "o-", ms=3, label=label or "first loss")
    ax.plot(s, low, "o-", ms=3, color=curve.get_color())
    if 100 * found.bucket < 2 * np.abs([low, high]).max() and not label:
        for sign, text in ((1, "RF bucket"), (-1, None)):
            ax.axhline(100 * sign * found.bucket, color="0.4", ls="--", lw=1, label=text)
    ax.set(xlabel="$s$ [m]", ylabel="δ [%]")
    ax.set_title(f"Momentum acceptance, {found.turns} turns")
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
