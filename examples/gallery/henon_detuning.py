"""Detuning of the two Hénon maps and of a thin sextupole: approximants against tracking."""

import numpy as np
from gallery_tools import iterate, panels

import xmcmillan as xm

TRACKED_TUNES = np.arange(0.0312, 0.49, 0.0183)  # clear of the low-order resonances


def slope(orbits):
    """dnu/dJ between two small orbits, which lie along the first axis."""
    estimate = xm.exact.estimate_orbit(*orbits)
    return np.diff(estimate.tune, axis=0)[0] / np.diff(estimate.action, axis=0)[0]


def tracked(b, c, tune):
    a, start = 2 * np.cos(2 * np.pi * tune), np.array([[1e-4], [2e-4]])
    return slope(iterate(lambda p: a * p + b * p**2 + c * p**3, start, a * start / 2, 3000))


def predicted(b, c, tune, order):
    forces = [(a, b, c) for a in 2 * np.cos(2 * np.pi * tune)]
    return np.array([xm.exact.approximant(force, order).detuning for force in forces])


def thin_tracked(tune):
    """A rotation and then the kick px += x^2: beta = 1 m and k2l = -2 / m^2."""
    turn = np.exp(-2j * np.pi * tune)
    orbit = [np.array([[1e-4], [2e-4]]) + 0 * turn]
    for _ in range(3000):
        z = orbit[-1] * turn
        orbit.append(z + 1j * z.real**2)
    orbit = np.stack(orbit, axis=-1)
    return slope((orbit.real, orbit.imag))


def thin_predicted(tune, order):
    return np.array([xm.exact.ThinLensRing(beta=1, tune=t, k2l=-2).detuning(order) for t in tune])


def draw():
    figure, (quadratic, cubic, thin) = panels(1, 3)
    for tunes in (np.linspace(0.01, 0.332, 150), np.linspace(0.335, 0.49, 100)):
        for order in (1, 2):
            style = {"color": f"C{order}", "label": f"SX-{order}" if tunes[0] < 0.1 else None}
            quadratic.plot(tunes, predicted(1, 0, tunes, order), **style)
            thin.plot(tunes, thin_predicted(tunes, order), **style)
    tunes = np.linspace(0.01, 0.49, 200)
    for name, c in (("a p + p³", 1), ("a p − p³", -1)):
        cubic.plot(tunes, predicted(0, c, tunes, 2), "C0" if c > 0 else "C3", label=name)
        cubic.plot(TRACKED_TUNES, tracked(0, c, TRACKED_TUNES), "k.")
    quadratic.plot(TRACKED_TUNES, tracked(1, 0, TRACKED_TUNES), "k.", label="tracking")
    thin.plot(TRACKED_TUNES, thin_tracked(TRACKED_TUNES), "k.", label="tracking")
    titles = ("Hénon, a p + p²", "Cubic Hénon", "Thin sextupole, β = 1 m, k2l = −2 / m²")
    for ax, title, limit in zip((quadratic, cubic, thin), titles, (1.5, 1.5, 0.8), strict=True):
        ax.set(title=title, xlabel="ν₀", ylabel="dν/dJ", xlim=(0, 0.5), ylim=(-limit, limit))
        ax.legend(loc="upper center" if ax is cubic else "upper left")
    return figure
