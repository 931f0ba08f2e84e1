"""How much of the stable area each particle's orbit encloses at the start of a spill."""

import numpy as np

from ....errors import PhysicsError, held_warnings, warn
from ....twiss.result import NonlinearTwiss

DOUBTFUL_SHARE, MOST_SHARE = 0.01, 0.2  # of the beam, that the ramp does not control


def filling(nt: NonlinearTwiss, offsets: np.ndarray) -> np.ndarray:
    """The area inside each orbit over the stable area; inf outside.

    `offsets` (2, n) are the plane's coordinates, from the closed orbit.
    """
    separatrix, centre = nt.separatrix, nt.closed_orbit[:, None]
    assert separatrix is not None
    points = centre + offsets
    inside = separatrix.contains(*points)

    # The area depends on K alone, so one ray to the nearest part of the separatrix tabulates it.
    arms = np.array([separatrix.x, separatrix.px]) - centre
    nearest = np.hypot(arms[0], nt.alpha * arms[0] + nt.beta * arms[1]).argmin()
    ray = centre + arms[:, [nearest]] * np.sin(np.linspace(0, np.pi / 2, 40)[1:-1])
    with held_warnings():  # separatrix.error reports the same drift
        shares = 2 * np.pi * nt.action_at(*ray) / separatrix.area
    known = np.isfinite(shares)
    levels = np.r_[0, nt.invariant(*ray)[known] / separatrix.level, 1]
    result = np.full(len(inside), np.inf)
    level = nt.invariant(*points[:, inside]) / separatrix.level
    result[inside] = np.interp(level, levels, np.r_[0, shares[known], 1])
    return result


def check_beam_fits(outside: float, beyond: float, where: str) -> None:
    """Of the shares that start unstable, and stable on the far side of the resonance."""
    if beyond > outside:
        message = (
            f"The beam straddles the resonance: {beyond:.1%} of it starts on the far side {where}, "
            f"and is never extracted, and {outside:.1%} starts unstable. Start further from the "
            "resonance, or lower the chromaticity or the momentum spread."
        )
    else:
        message = (
            f"The beam is larger than the stable area: {outside:.1%} of it starts outside the "
            f"separatrix {where}, and leaves at once. Weaken the resonant magnets, start further "
            "from the resonance, or lower the emittance or the momentum spread."
        )
    if outside + beyond > MOST_SHARE:
        raise PhysicsError(message)
    if outside + beyond > DOUBTFUL_SHARE:
        warn(message)
