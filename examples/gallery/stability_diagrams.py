"""The tune as colour over (a, q), for starts on either symmetry line. White is untrapped."""

import numpy as np
from gallery_tools import MULTIPOLES, panels
from matplotlib import colormaps

RANGES = {"SX": (-2, 2, -1.2, 2.2), "DO": (-2, 2, -1.1, 1.1), "FO": (-5, 5, -3, 3)}


def diagram(regime, line, size=200):
    """Tunes of shape (q, a) over the regime's range."""
    a, q = (np.linspace(*ends, size) for ends in np.reshape(RANGES[regime], (2, 2)))
    maps = map(MULTIPOLES[regime], a)
    return np.transpose([mc.tune(q, mc.symmetry_line(q, line)) for mc in maps])


def draw():
    figure, axes = panels(2, 3)
    style = {"cmap": colormaps["turbo_r"].resampled(25), "vmin": 0, "vmax": 0.5}
    for row, line, name in zip(axes, (1, 2), ("p = q", "p = f(q)/2"), strict=True):
        for ax, (regime, extent) in zip(row, RANGES.items(), strict=True):
            tunes = diagram(regime, line)
            image = ax.imshow(tunes, origin="lower", extent=extent, interpolation="none", **style)
            ax.set(title=f"{regime}, {name}", xlabel="a", ylabel="q", aspect="auto")
    figure.colorbar(image, ax=axes, label="ν")
    return figure
