"""What the gallery's scripts share."""

import numpy as np
from matplotlib.figure import Figure

import xmcmillan as xm

MULTIPOLES = {
    "SX": xm.McMillanMap.sextupole,
    "DO": xm.McMillanMap.defocusing_octupole,
    "FO": xm.McMillanMap.focusing_octupole,
    "Df": xm.McMillanMap.focusing_octupole,
}


def panels(rows, columns):
    figure = Figure(figsize=(min(3.6 * columns, 11), 2.7 * rows + 0.2), layout="constrained")
    return figure, figure.subplots(rows, columns)


def iterate(force, q, p, turns):
    """Orbits of q' = p, p' = -q + force(p), with the turns along the last axis. NaN once lost."""
    orbit = list(np.broadcast_arrays(q, p))
    for _ in range(turns - 1):
        following = force(orbit[-1]) - orbit[-2]
        orbit.append(np.where(np.abs(following) < 1e3, following, np.nan))
    orbit = np.stack(orbit, axis=-1)
    return orbit[..., :-1], orbit[..., 1:]
