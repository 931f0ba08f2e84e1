"""The tune footprint over resonance lines."""

from math import gcd
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..twiss.result_4d import NonlinearTwiss4D
from .legends import legend_above
from .phase_space import CURVE, SEPARATRIX, TRACKED

WIDE = 0.05  # half the side of the inset, which shows the resonances nearby


def plot_footprint(
    nt: NonlinearTwiss4D, jx: float | None, jy: float | None, resonances: int, ax: Axes | None
) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6, 5.4), layout="constrained")[1]
    default = _trusted_action(nt)
    jx, jy = default if jx is None else jx, default if jy is None else jy
    # A polar grid in the amplitudes, as in xtrack's footprints.
    r, theta = np.linspace(0, 1, 8)[:, None], np.linspace(0, np.pi / 2, 9)
    qx, qy = nt.tune_of(jx * (r * np.cos(theta)) ** 2, jy * (r * np.sin(theta)) ** 2)
    ax.plot(qx, qy, color=CURVE, lw=0.9)[0].set_label("footprint")
    ax.plot(qx.T, qy.T, color=CURVE, lw=0.9)
    ax.plot(*nt.tune, "o", ms=4, color=SEPARATRIX, label="closed orbit")

    tunes = np.array([qx, qy]).reshape(2, -1)
    centre, extent = (tunes.max(axis=1) + tunes.min(axis=1)) / 2, np.ptp(tunes, axis=1)
    # A linear ring's footprint is a point, and gets the wide frame.
    half = (
        0.65 * np.maximum(extent, 0.1 * extent.max()) if extent.max() > 1e-9 else np.full(2, WIDE)
    )
    draw_resonances(ax, centre, half, resonances)
    if half.max() < WIDE / 2:
        _draw_inset(ax, tunes, centre, half, resonances)
    ax.set(
        xlabel="$Q_x$",
        ylabel="$Q_y$",
        title=f"K({nt.order}) to $J_x$ = {jx:.2g} m, $J_y$ = {jy:.2g} m",
    )
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    legend_above(ax)
    return ax


def _draw_inset(
    ax: Axes, tunes: np.ndarray, centre: np.ndarray, half: np.ndarray, resonances: int
) -> None:
    """The working point among its resonances, in the corner farthest from the footprint."""
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    gaps = np.abs((tunes.T - centre) / half - corners[:, None]).max(axis=-1).min(axis=1)
    left, bottom = np.where(corners[gaps.argmax()] > 0, 0.69, 0.01)
    inset = ax.inset_axes((left, bottom, 0.3, 0.3), xticks=[], yticks=[])
    draw_resonances(inset, centre, WIDE, resonances)
    inset.plot(*tunes, ".", ms=2, color=CURVE)
    inset.plot(*tunes[:, 0], "o", ms=4, color=SEPARATRIX)
    inset.text(0.03, 0.03, f"±{WIDE:g}", fontsize="x-small", transform=inset.transAxes)


def _trusted_action(nt: NonlinearTwiss4D) -> float:
    """Where one turn changes K by 1 %, or the tune's series slows; at most 2 cm."""
    amplitudes = np.geomspace(2e-6, 2e-2, 60)
    actions = amplitudes**2 / (2 * nt.beta.max())
    with np.errstate(all="ignore"):
        good = nt.residual(amplitudes).sum(axis=0) < 0.01 * 2 * actions
    shares = np.linspace(0, 1, 5)[:, None]
    good &= ~nt._diverges(3 * actions * np.array([shares, 1 - shares])).any(axis=0)
    return float(actions[max(np.cumprod(good).sum() - 1, 0)])


def draw_resonances(ax: Axes, centre: np.ndarray, half: Any, highest: int) -> None:
    """Lines m Qx + n Qy = p, heavier for lower order; dashed if only skew fields drive them.

    The frame is set to centre +- half. The lines go on beyond it, for those who zoom out.
    """
    half = np.broadcast_to(half, 2)
    pairs = [(m, n) for m in range(highest + 1) for n in range(m - highest, highest - m + 1)]
    for m, n in (pair for pair in pairs if pair > (0, 0)):
        normal, order = np.array([m, n]), m + abs(n)
        middle, reach = normal @ centre, order * max(*half, WIDE)
        for p in range(int(np.ceil(middle - reach)), int(np.floor(middle + reach)) + 1):
            if gcd(m, n, p) == 1:
                # The point of the line that lies deepest inside the frame.
                foot = centre + np.sign(normal) * half * (p - middle) / (np.abs(normal) @ half)
                style: dict[str, Any] = {
                    "color": TRACKED,
                    "lw": 2 / order,
                    "ls": "--" if n % 2 else "-",
                }
                ax.axline(foot, foot + half.min() * np.array([-n, m]), zorder=1, **style)
                ax.annotate(f"({m}, {n})", foot, fontsize="x-small", color=TRACKED, clip_on=True)
    ax.set(
        xlim=centre[0] + half[0] * np.array([-1, 1]), ylim=centre[1] + half[1] * np.array([-1, 1])
    )
