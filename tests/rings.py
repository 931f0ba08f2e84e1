"""Small rings and maps for the tests."""

import numpy as np
import pytest
import xtrack as xt

import xmcmillan as xm

# For tests of other things at a low order, where the separatrix is rightly called rough.
low_order = pytest.mark.filterwarnings("ignore:The separatrix of K")


def ring_of(**elements):
    return xt.Line(elements, particle_ref=xt.Particles(p0c=2e9))


def arc(tune, beta=10.0, alpha=0.0, qy=0.23, **others):
    return xt.LineSegmentMap(qx=tune, qy=qy, betx=beta, alfx=alpha, bety=7.0, **others)


def thin_lens_ring(tune, knl, beta=10.0, alpha=0.0, **more):
    """The paper's ring: a matrix followed by one kick."""
    return ring_of(arc=arc(tune, beta, alpha), lens=xt.Multipole(knl=knl), **more)


def fodo_ring(k2=4.0, **more):
    """Six cells of thick magnets, with Qx near 1.69. `more` is put after the first cell."""
    bend = xt.Bend(length=1.0, angle=np.pi / 6, edge_entry_angle=0.1, edge_exit_angle=0.1)
    bend.model, bend.num_multipole_kicks = "bend-kick-bend", 1  # exact, and quick to track
    elements = {
        "qf": xt.Quadrupole(length=0.4, k1=1.085),
        "qd": xt.Quadrupole(length=0.4, k1=-1.2),
        "sx": xt.Sextupole(length=0.2, k2=k2),
        "gap": xt.Drift(length=0.6),
        "mb": bend,
    }
    cell = ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap"]
    names = [*cell, "sx", *more, *cell * 5]
    return xt.Line(elements | more, names, particle_ref=xt.Particles(p0c=2e9))


def with_quick_bends(line):
    """For long tracking through pure dipoles: within 1e-8 of the default model, and far faster."""
    line.configure_bend_model(core="bend-kick-bend", num_multipole_kicks=1, integrator="uniform")
    return line


def kicked_rotation(tune, kick):
    c, s = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)

    def turn(x, p):
        x, p = c * x + s * p, c * p - s * x
        return x, p + kick(x)

    return turn


def henon(tune, order=11):
    return xm.TaylorMap.from_function(kicked_rotation(tune, lambda x: x**2), order)
