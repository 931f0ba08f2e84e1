"""From pieces to a ring, with its knobs wired and its error measured."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ..._progress import progress
from ..._xsuite.beam import COORDINATES
from ..._xsuite.expressions import PARTICLE, drive, expression_of, field_called, value_of
from ..._xsuite.lines import known_elements
from ...elements.gaussian_kick import GaussianKick
from ...elements.polynomial_map import OUTSIDE_MAP, PolynomialMap, set_together
from ...ring.at_rest import AtRest
from ...ring.intensity import SHARE
from ...ring.ring import Ring
from .envelope import Envelope
from .pieces import Piece, pieces
from .plan import FitPlan
from .region import Orbits, Region

_SHARE = 1.5  # of the tolerance goes to the fits, whose worst errors are rare and seldom meet
_ATTEMPTS = 3
# An attempt that misses by some factor is followed by one that is tighter by that, times these:
# the worst particle follows the fits' tolerance only roughly.
_CAUTION, _MOST_TIGHTENING = (1.4, 4.2, 12.6), 100
_ROUNDING = 1e-13  # of an amplitude, below which no fit gets
_TESTS, _INSIDE = 256, 0.3  # particles that measure the error, and the share not on the edge
_BETWEEN = 0.37  # of the way to its neighbour, for every third of them: off the fit's settings


class FastRing(NamedTuple):
    ring: Ring
    origin: np.ndarray  # by element: its row in the full ring, or -1 for a map
    region: Region
    is_driven: list[bool]  # by map: whether a live knob acts within it

    @property
    def facts(self) -> dict[str, Any]:
        return self.ring.line.metadata["fast_line"]

    @property
    def maps(self) -> list[PolynomialMap]:
        """Without any that the full ring held."""
        new = (self.ring.elements[i] for i in np.flatnonzero(self.origin < 0))
        return [element for element in new if isinstance(element, PolynomialMap)]


def build(
    plan: FitPlan,
    region: Region,
    tolerance: float,
    symplectic: bool,
    for_twiss: bool,
    review: Callable[[Sequence[Piece]], object] = len,
) -> FastRing:
    """The best of a few attempts, with its facts in the metadata. It gives no warnings.

    `review` sees the pieces as they come, and may raise.
    """
    amplitude, share, tried = max(region.radii), _SHARE, []
    orbits = Orbits(plan, region)
    envelope = Envelope(orbits, for_twiss)
    envelope.look_ahead(plan)
    for attempt in range(_ATTEMPTS):
        found = pieces(plan, copy(envelope), share * tolerance * amplitude, symplectic)
        parts = list[Piece]()
        for piece in progress(found, "Fitting maps", len(plan.ring), lambda p: p.span.stop):
            parts.append(piece)
            review(parts)
        origin = [
            i for part in parts for i in ([-1] if part.definition or part.kick else part.kept)
        ]
        is_driven = [bool(plan.driven[part.span].any()) for part in parts if part.definition]
        made = FastRing(_assemble(plan, parts), np.array(origin, int), region, is_driven)
        tried.append((_measure(plan, made, orbits), made, parts))
        excess = tried[-1][0]["error"] / tolerance
        if not excess > 1 or share * tolerance < _ROUNDING:
            break
        share /= min(_CAUTION[attempt] * excess, _MOST_TIGHTENING)
    measured, made, parts = min(tried, key=lambda attempt: attempt[0]["error"])
    fast = made.ring
    maps = [element for element in fast.elements if isinstance(element, PolynomialMap)]
    if for_twiss and orbits.centre.orbit.any():
        orbit = dict(zip(COORDINATES, orbits.centre.orbit.tolist(), strict=True))
        fast.twiss_default.setdefault("co_guess", orbit)
    cost = plan.cost * (plan.parts == "magnet")
    fast.line.metadata["fast_line"] = measured | {
        "tolerance": float(tolerance),
        "symplectic": bool(symplectic),
        "jx": float(region.radii[0] ** 2 / 2),
        "jy": float(region.radii[1] ** 2 / 2),
        "delta": [*map(float, region.deltas)],
        "knobs": {name: [*span] for name, span in plan.knobs.items()},
        "pieces": len(maps),
        "terms": sum(element.num_terms for element in maps),
        "unfitted": float(sum(cost[part.kept].sum() for part in parts) / (cost.sum() or 1)),
    }
    return made


def _assemble(plan: FitPlan, parts: Sequence[Piece]) -> Ring:
    line, names, maps = plan.ring.line, list[str](), dict[str, PolynomialMap]()
    placed, watched, prefix = line.element_names, {}, "piece_"
    kicks, following = dict[str, GaussianKick](), list[str]()
    depleted = plan.ring.knobs.names_driven([SHARE])
    live = {name: (*span, float(np.clip(line[name], *span))) for name, span in plan.knobs.items()}
    kept = {placed[i] for part in parts for i in part.kept}
    gone = {placed[i] for p in parts for i in p.span if i not in p.kept and not p.kick}
    frozen = {} if plan.is_private else _frozen(plan.ring, kept, gone, live)
    while any(name.startswith(prefix) for name in (*known_elements(line), *line.vars.keys())):
        prefix = f"fast_{prefix}"
    for part in parts:
        names += [placed[i] for i in part.kept]
        if part.definition is not None:
            names.append(name := f"{prefix}{len(maps)}")
            watched[name] = live | ({} if maps else frozen)
            maps[name] = PolynomialMap(
                **part.definition, knobs=[(k, *v) for k, v in watched[name].items()]
            )
        elif part.kick is not None:
            names.append(name := f"{prefix}kick_{len(kicks)}")
            kicks[name] = part.kick
            following += [name] * (placed[part.span.start] in depleted)
    fast = plan.ring.part(names, maps | kicks)
    for name, kick in kicks.items():
        if name in following:
            drive(fast.line, name, "strength", kick.strength * fast.line.vars[SHARE])
    fast.twiss_default = {
        option: value
        for option, value in fast.twiss_default.items()
        if not (isinstance(value, str) and value in placed and value not in names)
    }
    fast.set({name: value for name, (_, _, value) in live.items() if value != line[name]})
    for name, inputs in () if plan.is_private else watched.items():  # see `set_together`
        for i, text in enumerate(inputs):
            source = _input(fast.line, text)
            own = None if text in live else expression_of(source)
            drive(fast.line, name, f"knob_{i}", source if own is None else source - own)
    if gates := [element for element in fast.elements if isinstance(element, xt.SyncTime)]:
        length = fast.line.get_table().s[-1]  # xtrack compares it to the last bit
        for gate in gates:
            gate.circumference = length
    return fast


def _frozen(
    ring: Ring, kept: set[str], gone: set[str], live: Collection[str]
) -> dict[str, tuple[float, ...]]:
    """All that the fast line still has, and that would have changed the magnets which are gone.

    Each is held to its value. One that has an expression is held to that, since a live knob may be
    in it, and the map watches their difference.
    """
    knobs, staying = ring.knobs, ring.knobs.needed_by(kept)
    fields = knobs.fields_behind(gone, stop=live).items()
    texts = sorted(knobs.variables_behind(gone, stop=live).difference(live))
    texts += sorted(text for text, node in fields if node in staying or node[0] == PARTICLE)
    inputs = {text: _input(ring.line, text) for text in texts}
    return {
        text: (float(value_of(source)) if expression_of(source) is None else 0.0,) * 3
        for text, source in inputs.items()
    }


def _input(line: xt.Line, text: str) -> Any:
    return line.vars[text] if text in line.vars else field_called(line, text)


def _measure(plan: FitPlan, made: FastRing, orbits: Orbits) -> dict[str, float]:
    """With fresh particles, at settings and momenta both at the ends and between them."""
    fast, (beam, settings) = made.ring, orbits.sample(_TESTS, seed=1, inside=_INSIDE)
    # Points between two others lie in the region too.
    partner, weight = np.roll(np.arange(_TESTS), 1), (np.arange(_TESTS) % 3 == 0) * _BETWEEN
    beam.points += weight * (beam.points[:, partner] - beam.points)
    beam.set_delta(beam["delta"] + weight * (beam["delta"][partner] - beam["delta"]))
    settings = settings + weight * (settings[:, partner] - settings)
    for kick in [e for e in fast.elements if isinstance(e, GaussianKick)][:1]:
        beam["zeta"] = kick.centre[2] + kick.width * np.linspace(-1.5, 1.5, _TESTS)
    distinct, group = np.unique(settings, axis=1, return_inverse=True)
    real, ours = beam.copy(), beam.copy()
    for n, setting in enumerate(distinct.T):
        chosen, values = np.flatnonzero(group == n), plan.values(setting)
        if plan.is_private and plan.knobs:
            set_together(made.maps, setting)
        real[chosen] = AtRest(plan.ring, values, beam).cross(beam[chosen], rf=True)
        ours[chosen] = AtRest(fast, values, beam).cross(beam[chosen], least=32, rf=True)
    both, stopped = real.alive & ours.alive, ours["state"] == OUTSIDE_MAP
    normalised = np.linalg.solve(orbits.modes, (real.points - ours.points)[:, both])
    miss = np.linalg.norm(normalised, axis=0)
    inside = real.alive & (np.abs(real.points[0::2]) < plan.global_limit).all(axis=0)
    return {
        "error": float(miss.max() / max(orbits.region.radii)) if both.any() else np.nan,
        "zeta_error": float(np.abs(real["zeta"] - ours["zeta"])[both].max(initial=0)),
        "stopped": float(np.mean(stopped & inside)),
    }
