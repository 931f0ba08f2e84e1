"""From pieces to a line, with its knobs wired and its error measured."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import xtrack as xt

from .._progress import progress
from .._xsuite.lines import placed_elements
from .._xsuite.swarm import NO_APERTURES, Kernel, Swarm
from .._xsuite.wiring import drive, expression_of, holding
from ..elements.polynomial_map import OUTSIDE_MAP, PolynomialMap
from .course import Course, alive
from .escort import Escort
from .pieces import Piece, pieces
from .region import Orbits, Region

_SHARE = 1.5  # of the tolerance goes to the fits, whose worst errors are rare and seldom meet
_ATTEMPTS = 3
_TESTS = 256  # particles that measure the error


class Built(NamedTuple):
    line: xt.Line
    origin: np.ndarray  # by element: its place in the ring, or -1 for a map


def build(course: Course, region: Region, tolerance: float, symplectic: bool, axis: bool) -> Built:
    """The best of a few attempts, with its facts in the metadata. It gives no warnings."""
    amplitude, share, tried = max(region.radii), _SHARE, []
    orbits = Orbits(course, region)
    escort = Escort(orbits, axis)
    escort.look_ahead(course)
    for attempt in range(_ATTEMPTS):
        found = pieces(course, copy(escort), share * tolerance * amplitude, symplectic)
        parts = list(progress(found, "Fitting maps"))
        fast = _assemble(course, parts)
        tried.append((_measure(course, fast, orbits), fast, parts))
        excess = tried[-1][0]["error"] / tolerance
        if not excess > 1 or share * tolerance < 1e-13:
            break
        share /= min(1.4 * 3**attempt * excess, 100)  # the worst particle follows only roughly
    measured, fast, parts = min(tried, key=lambda attempt: attempt[0]["error"])
    maps = [element for element in placed_elements(fast)[0] if isinstance(element, PolynomialMap)]
    if axis and orbits.centre.orbit.any():
        orbit = dict(zip(("x", "px", "y", "py"), orbits.centre.orbit.tolist(), strict=True))
        fast.twiss_default.setdefault("co_guess", orbit)
    cost = course.cost * (course.parts == "magnet")
    fast.metadata["fast_line"] = measured | {
        "tolerance": float(tolerance),
        "symplectic": bool(symplectic),
        "jx": float(region.radii[0] ** 2 / 2),
        "jy": float(region.radii[1] ** 2 / 2),
        "delta": [*map(float, region.deltas)],
        "knobs": {name: [*span] for name, span in course.knobs.items()},
        "pieces": len(maps),
        "terms": sum(element.num_terms for element in maps),
        "unfitted": float(sum(cost[part.kept].sum() for part in parts) / (cost.sum() or 1)),
    }
    places = [[-1] if part.definition else part.kept for part in parts]
    return Built(fast, np.array([i for place in places for i in place], int))


def _assemble(course: Course, parts: Sequence[Piece]) -> xt.Line:
    ring, names, maps = course.ring, list[str](), dict[str, PolynomialMap]()
    placed, wiring = ring.element_names, course.wiring
    live = {name: (*span, float(np.clip(ring[name], *span))) for name, span in course.knobs.items()}
    gone = {placed[i] for part in parts for i in part.span if i not in part.kept}
    # A variable that has an expression is frozen to that, since a live knob may be in it.
    frozen = {
        name: (float(ring[name]) if expression_of(ring, name) is None else 0.0,) * 3
        for name in sorted(wiring.variables_behind(gone, stop=live) - live.keys())
    }
    watched, prefix = {}, "piece_"
    while any(name.startswith(prefix) for name in (*ring.element_dict, *ring.vars.keys())):
        prefix = f"fast_{prefix}"
    for part in parts:
        names += [placed[i] for i in part.kept]
        if part.definition is not None:
            names.append(name := f"{prefix}{len(maps)}")
            watched[name] = live | ({} if maps else frozen)
            maps[name] = PolynomialMap(
                **part.definition, knobs=[(k, *v) for k, v in watched[name].items()]
            )
    fast = wiring.copy_of(names, maps)
    for option, value in [*fast.twiss_default.items()]:
        if isinstance(value, str) and value in placed and value not in names:
            del fast.twiss_default[option]
    for name, (_, _, value) in live.items():
        if value != ring[name]:
            fast.vars[name] = value
    for name, variables in watched.items():
        for i, variable in enumerate(variables):
            own = None if variable in live else expression_of(fast, variable)
            source = fast.vars[variable]
            drive(fast, name, f"knob_{i}", source if own is None else source - own)
    return fast


def _measure(course: Course, fast: xt.Line, orbits: Orbits) -> dict[str, float]:
    """With fresh particles, at settings and momenta both at the ends and between them."""
    kernel = Kernel(fast)
    swarm, settings = orbits.sample(_TESTS, seed=1, inside=0.3)
    # Points between two others lie in the region too.
    partner, weight = np.roll(np.arange(_TESTS), 1), (np.arange(_TESTS) % 3 == 0) * 0.37
    swarm.points += weight * (swarm.points[:, partner] - swarm.points)
    swarm.set_delta(swarm["delta"] + weight * (swarm["delta"][partner] - swarm["delta"]))
    settings = settings + weight * (settings[:, partner] - settings)
    distinct, group = np.unique(settings, axis=1, return_inverse=True)
    real, ours = Swarm(swarm.words.copy()), Swarm(swarm.words.copy())
    for n, setting in enumerate(distinct.T):
        chosen, values = np.flatnonzero(group == n), course.values(setting)
        with holding(course.ring, values), holding(fast, values):
            real[chosen] = course.crew.track(course.kernel, swarm[chosen], flags=NO_APERTURES)
            ours[chosen] = course.crew.track(kernel, swarm[chosen], flags=NO_APERTURES, least=32)
    both, stopped = alive(real) & alive(ours), ours["state"] == OUTSIDE_MAP
    normalised = np.linalg.solve(orbits.modes, (real.points - ours.points)[:, both])
    miss = np.linalg.norm(normalised, axis=0)
    return {
        "error": float(miss.max() / max(orbits.region.radii)) if both.any() else np.nan,
        "zeta_error": float(np.abs(real["zeta"] - ours["zeta"])[both].max(initial=0)),
        "stopped": float(np.mean(stopped & alive(real))),
    }
