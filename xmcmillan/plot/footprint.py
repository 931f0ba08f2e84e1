"""The tune footprint over resonance lines."""

from math import gcd
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..twiss.result_4d import NonlinearTwiss4D
from .phase_space import CURVE, SEPARATRIX, TRACKED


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

    half = max(0.8 * np.ptp(qx), 0.8 * np.ptp(qy), 0.02)
    centre = np.array([qx.max() + qx.min(), qy.max() + qy.min()]) / 2
    _draw_resonances(ax, centre, half, resonances)
    ax.set(
        xlim=(centre[0] - half, centre[0] + half),
        ylim=(centre[1] - half, centre[1] + half),
        xlabel="$Q_x$",
        ylabel="$Q_y$",
        title=f"K({nt.order}) to $J_x$ = {jx:.2g} m, $J_y$ = {jy:.2g} m",
        aspect="equal",
    )
    ax.ticklabel_format(useOffset=False)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _trusted_action(nt: NonlinearTwiss4D) -> float:
    """Where one turn changes K by 1 %, or the tune's series slows; at most 2 cm."""
    amplitudes = np.geomspace(2e-6, 2e-2, 60)
    actions = amplitudes**2 / (2 * nt.beta.max())
    with np.errstate(all="ignore"):
        good = nt.residual(amplitudes).sum(axis=0) < 0.01 * 2 * actions
    shares = np.linspace(0, 1, 5)[:, None]
    good &= ~nt._diverges(3 * actions * np.array([shares, 1 - shares])).any(axis=0)
    return float(actions[max(np.cumprod(good).sum() - 1, 0)])


def _draw_resonances(ax: Axes, centre: np.ndarray, half: float, highest: int) -> None:
    """Lines m Qx + n Qy = p, heavier for lower order; dashed if only skew fields drive them."""
    pairs = [(m, n) for m in range(highest + 1) for n in range(m - highest, highest - m + 1)]
    for m, n in (pair for pair in pairs if pair > (0, 0)):
        normal, order = np.array([m, n]), m + abs(n)
        middle = normal @ centre
        for p in range(
            int(np.ceil(middle - order * half)), int(np.floor(middle + order * half)) + 1
        ):
            if gcd(m, n, p) == 1:
                foot = centre + normal * (p - middle) / (normal @ normal)
                style: dict[str, Any] = {
                    "color": TRACKED,
                    "lw": 2 / order,
                    "ls": "--" if n % 2 else "-",
                }
                ax.axline(foot, foot + half * np.array([-n, m]), zorder=1, **style)
                ax.annotate(f"({m}, {n})", foot, fontsize="x-small", color=TRACKED, clip_on=True)
