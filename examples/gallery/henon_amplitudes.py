"""Hénon maps out to the edge of stability, against their McMillan approximants."""

import numpy as np
from gallery_tools import iterate, panels

import xmcmillan as xm

# a: the power in f = a p + p^power, the range of starts, and the half width of the portrait
CASES = {
    1.8: (3, (0.005, 0.46), 0.55),
    -2.1: (3, (0.005, 0.62), 0.75),
    1.6: (2, (0.005, 0.42), 0.55),
    -1.2: (2, (0.005, 0.42), 0.6),
}


def force_of(a):
    return lambda p: a * p + p ** CASES[a][0]


def orbits(a, q, turns=2000):
    """From starts on the second symmetry line."""
    return iterate(force_of(a), q, force_of(a)(q) / 2, turns)


def tracked_tune(a, q):
    """NaN where the orbit is lost or its tune has not converged."""
    q, p = orbits(a, q)
    once = xm.exact.estimate_orbit(q, p)
    twice = xm.exact.estimate_orbit(q[:, ::2], p[:, ::2])
    in_eyes = ((q - p)[:, ::2] > 0).all(axis=1)
    error = np.where(in_eyes, twice.tune_error, once.tune_error)
    return np.where(error < 1e-5, np.where(in_eyes, twice.tune / 2, once.tune), np.nan)


def predicted_tune(a, q, order):
    return xm.exact.approximant(force_of(a), order).tune(q, force_of(a)(q) / 2)


def draw():
    figure, axes = panels(2, 4)
    for (portrait, tunes), (a, (power, span, width)) in zip(axes.T, CASES.items(), strict=True):
        q, p = orbits(a, np.linspace(*span, 14), 1000)
        kept = np.isfinite(q).all(axis=1)
        portrait.plot(q[kept].ravel(), p[kept].ravel(), ",", color="0.3")
        starts, fine = np.linspace(*span, 36), np.linspace(*span, 600)
        tunes.plot(starts, tracked_tune(a, starts), "k.", label="tracking")
        for order in (1, 2) if power == 2 else (2,):
            for separatrix in xm.exact.approximant(force_of(a), order).separatrices()[:2]:
                if separatrix.q.min() <= 0 <= separatrix.q.max():
                    portrait.plot(separatrix.q, separatrix.p, f"C{order}")
            name = f"SX-{order}" if power == 2 else "K(2)"
            tunes.plot(fine, predicted_tune(a, fine, order), f"C{order}", label=name)
        portrait.set(xlim=(-width, width), ylim=(-width, width), xlabel="q", ylabel="p")
        portrait.set_title(f"f = {a:g} p + p{'²' if power == 2 else '³'}".replace("-", "−"))
        tunes.set(xlabel="q on p = f(q)/2", ylabel="ν")
        tunes.legend()
    return figure
