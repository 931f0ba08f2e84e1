"""Elements that the user has written in Python, which no kernel holds."""

import numpy as np

from .._xsuite.beam import Beam
from .._xsuite.copying import deep_copy
from .._xsuite.lines import Element, is_collective
from .._xsuite.push import Route, push
from .._xsuite.references import References, is_users, parts_of
from .ring import Ring

_SIZES = np.r_[[1e-4] * 8, np.geomspace(1e-3, 5e-2, 16)]  # [m, rad]; a lens may be hollow


def _users_rows(ring: Ring) -> list[int]:
    return [i for i, e in enumerate(ring.elements) if is_collective(e) and is_users(type(e))]


def steered(ring: Ring) -> dict[int, set[str]]:
    """By row: the other elements that one holds and may so change, and perhaps `WHOLE_LINE`."""
    rows = _users_rows(ring)
    references = References(ring.source) if rows else None
    found = {i: references.reached_from(parts_of(ring.elements[i])) for i in rows if references}
    return {i: names for i, names in found.items() if names - {ring.source.element_names[i]}}


def steady_routes(ring: Ring, particle: Beam) -> dict[int, Route]:
    """By row, through copies of those that act as a magnet does: on each particle alone, always.

    xtrack takes any Python element for collective, and its twiss for a drift. But such a kick moves
    the closed orbit, and the series follow it.
    """
    rows = [i for i in _users_rows(ring) if not hasattr(ring.elements[i], "iscollective")]
    rows = sorted(set(rows) - steered(ring).keys()) if rows else []
    routes = {i: _route(deep_copy(ring.elements[i])) for i in rows}
    return {i: route for i, route in routes.items() if _acts_steadily(route, particle)}


def _route(element: Element) -> Route:
    return Route(lambda slots: element.track(slots.particles), in_python=True)


def _acts_steadily(route: Route, particle: Beam) -> bool:
    before = particle.at(_SIZES * np.random.default_rng(0).normal(size=(4, len(_SIZES))), 0.0)
    again = before.copy()
    again["x"][1:] *= 3
    again["at_turn"] = 7
    try:
        with np.errstate(all="ignore"):
            first, second = (push(route, beam).points for beam in (before, again))
    except Exception:  # the user's code may need the real beam, which tracking will give it
        return False
    return np.array_equal(first[:, 0], second[:, 0]) and not np.array_equal(first, before.points)
