"""The first two derivatives of the tune at zero action, for every multipole."""

import numpy as np
from gallery_tools import MULTIPOLES, panels


def derivatives(regime, tune):
    """(a, dnu/dJ, d2nu/dJ2) at the centre that has this tune."""
    trace = 2 * np.cos(2 * np.pi * tune)
    a = 8 / (trace + 2) if regime == "Df" else trace
    _, first, second = MULTIPOLES[regime](a).about(a if regime == "Df" else 0).tune_series(2)
    return a, first, 2 * second


def draw():
    figure, axes = panels(2, 2)
    tunes = np.linspace(0.02, 0.48, 93)
    for regime in MULTIPOLES:
        a, *rows = np.transpose([derivatives(regime, tune) for tune in tunes])
        for (left, right), values in zip(axes, rows, strict=True):
            dashes = "--" if regime == "FO" else "-"  # its second derivative is that of DO
            left.plot(a, values, dashes)
            right.plot(tunes, values, dashes, label=regime)
    for (left, right), name in zip(axes, ("dν/dJ", "d²ν/dJ²"), strict=True):
        left.set(xlabel="a", ylabel=name, xlim=(-2, 6), ylim=(-2, 2))
        right.set(xlabel="ν₀", xlim=(0, 0.5), ylim=(-2, 2))
        left.grid(color="0.9")
        right.grid(color="0.9")
    axes[0, 1].legend(ncols=2, loc="upper center")
    return figure
