"""Elliptic Lissajous curves, and their areas against the shift in quarter periods."""

import numpy as np
from gallery_tools import panels
from scipy.special import ellipj, ellipk

import xmcmillan as xm

FUNCTIONS = ("sn", "cn", "dn")


def curve(function, modulus, shift, num_points=400):
    """One period of (ef(u), ef(u + shift))."""
    u = np.linspace(0, (2 if function == "dn" else 4) * ellipk(modulus**2), num_points)
    return tuple(ellipj(x, modulus**2)[FUNCTIONS.index(function)] for x in (u, u + shift))


def draw():
    figure, axes = panels(2, 3)
    for (curves, areas), function in zip(axes.T, FUNCTIONS, strict=True):
        for share, grey in ((0.25, "0.7"), (0.5, "0.45"), (1, "0")):
            shift = share * ellipk(0.95**2)
            curves.plot(*curve(function, 0.95, shift), color=grey, label=f"η = {share:g} K")
        curves.set(title="k = 0.95", xlabel=f"{function}(u)", ylabel=f"{function}(u + η)")
        shares = np.linspace(0, 1 if function == "dn" else 2, 100)
        for k in (0.3, 0.8, 0.95, 0.999):
            area = xm.exact.lissajous_area(function, k, shares * ellipk(k * k))
            areas.plot(shares, area, label=f"k = {k:g}")
        areas.set(xlabel="η / K", ylabel="area")
    axes[0, 2].legend(loc="upper right", fontsize=8)
    axes[1, 0].legend(loc="lower center")
    return figure
