"""A sextupole's phase portrait, and one orbit as an elliptic function of the turn number."""

import numpy as np
from gallery_tools import iterate, panels

import xmcmillan as xm

MAP, START = xm.McMillanMap.sextupole(-1.5), (1 / 3, 0.0)


def curve(turn):
    """(q, p) at any real turn number."""
    angle = MAP.angle(*START) + 2 * np.pi * MAP.tune(*START) * turn
    return MAP.point(MAP.action(*START), angle)


def draw():
    figure, (portrait, history) = panels(1, 2)
    grid, (separatrix,) = np.linspace(-0.95, 1.7, 200), MAP.separatrices()
    levels = separatrix.level * np.array([0.05, 0.2, 0.7, 1, 1.5, 2.5])
    portrait.contour(grid, grid, MAP.invariant(grid, grid[:, None]), levels, colors="0.75")
    portrait.plot(separatrix.q, separatrix.p, "C3")
    portrait.plot(grid, MAP.symmetry_line(grid, 1), "C2--", grid, MAP.symmetry_line(grid, 2), "C2")
    turns, (q, p) = np.linspace(0, 10, 500), iterate(MAP.force, *START, 11)
    portrait.plot(*curve(turns), "C0", q, p, "k.")
    portrait.set(xlabel="q", ylabel="p", xlim=grid[[0, -1]], ylim=grid[[0, -1]])
    portrait.set_title("SX, a = −3/2")
    history.plot(turns, curve(turns)[0], label="closed form")
    history.plot(q, "k.", label="iteration")
    history.set(xlabel="turn", ylabel="q", ylim=(-0.6, 0.9))
    history.legend(ncols=2, loc="upper center")
    return figure
