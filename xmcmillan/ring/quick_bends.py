"""A twin of a ring whose bends are solved in closed form. It holds at any amplitude.

xtrack takes a bend that is left to itself in 318 steps a radian, and most rings spend nine tenths
of their time there.
"""

import numpy as np
import xtrack as xt

from .._xsuite.lines import known_elements
from .at_rest import AtRest
from .clock import CLOCK
from .preconditions import why_no_polynomial
from .refinement import converged_kicks
from .ring import Ring

_PER_RADIAN = 1e3 / np.pi
_WORTH = 300  # kicks saved in a turn
_TESTS, _AMPLITUDE, _DELTA = 24, 1e-3, 1e-3  # particles, and their rms sizes [sqrt(m)]


def with_quick_bends(ring: Ring, tolerance: float) -> tuple[Ring, float]:
    """The twin, and its error per turn over the amplitude; or else the ring itself, and 0."""
    if why_no_polynomial(ring.line) or ring.line.iscollective:
        return ring, 0.0
    timed = ring.knobs.names_driven([CLOCK] * ring.clock.runs)
    placed = {id(element) for element in ring.elements_and_parents}
    kicks = {
        name: (bend.num_multipole_kicks or _PER_RADIAN * abs(bend.angle), converged_kicks(bend))
        for name, bend in known_elements(ring.line).items()
        if isinstance(bend, xt.Bend | xt.RBend) and id(bend) in placed and name not in timed
    }
    # Twice the kicks leave a 64th of the error. Without any, the body is exact.
    fewer = {name: 2 * need or 1 for name, (now, need) in kicks.items() if 4 * need < now - 2}
    exact = {name: count for name, count in fewer.items() if count == 1}
    for chosen in (fewer, exact) if exact != fewer else (fewer,):
        copies = [*ring.line.element_names, *ring.parents]
        if sum(kicks[name][0] for name in copies if name in chosen) < _WORTH:
            break
        twin = ring.copy()
        for name, count in chosen.items():
            bend = twin.line.get(name)
            bend.model, bend.num_multipole_kicks = "bend-kick-bend", count
            bend.integrator = "uniform" if count == 1 else "yoshida-6"
        if (error := _difference(AtRest(ring), AtRest(twin))) < tolerance:
            return twin, max(error, 1e-16)
    return ring, 0.0


def _difference(ring: AtRest, twin: AtRest) -> float:
    optics, modes = ring.stable_optics(0.0)
    *w, delta = np.random.default_rng(0).normal(size=(5, _TESTS))
    sizes = np.geomspace(0.1, 1, _TESTS)
    points = optics.orbit[:, None] + modes @ w * sizes * _AMPLITUDE
    beam = ring.reference.at(points, _DELTA * sizes * delta)
    real, ours = (each.cross(beam, least=4) for each in (ring, twin))
    near = np.linalg.norm(np.linalg.solve(modes, real.points - points), axis=0) < 10 * _AMPLITUDE
    miss = np.linalg.solve(modes, (real.points - ours.points)[:, near])
    return float(np.linalg.norm(miss, axis=0).max() / _AMPLITUDE) if near.any() else np.inf
