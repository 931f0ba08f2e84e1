"""A small ring with round optics, in the manner of Fermilab's IOTA."""

import numpy as np
import xtrack as xt

from xmcmillan.elements import AxialMcMillanLens


def round_ring() -> xt.Line:
    """A 40 m ring of 150 MeV/c electrons, integrable in both planes with its axial lens.

    The lens, ``elens``, sits at a round waist (beta = 2 m) in a 2 m straight. As in IOTA, the rest
    of the ring acts as a round focusing lens; here it is one matrix, for a phase advance of a
    quarter turn. The knobs ``k1l_lens`` [1/m] and ``radius_lens`` [m] drive the lens. This is a
    model of our own, not IOTA's lattice.
    """
    beta_waist, half_straight = 2.0, 1.0
    alpha = half_straight / beta_waist
    beta = beta_waist * (1 + alpha**2)
    arc_tune = 0.25 - 2 * np.arctan(alpha) / (2 * np.pi)

    env = xt.Environment()
    env.set_particle_ref("electron", p0c=150e6)
    env["k1l_lens"], env["radius_lens"] = 0.4, 2e-3
    env.new("elens", AxialMcMillanLens, k1l="k1l_lens", radius="radius_lens")
    env.new("straight", xt.Drift, length=half_straight)
    cos, sin = np.cos(2 * np.pi * arc_tune), np.sin(2 * np.pi * arc_tune)
    diagonal = cos - alpha * sin
    arc = np.eye(6)
    arc[:2, :2] = arc[2:4, 2:4] = [
        [diagonal, beta * sin],
        [(diagonal**2 - 1) / (beta * sin), diagonal],
    ]
    env.elements["arc"] = xt.FirstOrderTaylorMap(length=38.0, m1=arc)
    return env.new_line(components=["straight", "arc", "straight", "elens"])
