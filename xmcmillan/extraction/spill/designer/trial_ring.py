"""The ring at trial settings of the knob, in the plane of extraction."""

import numpy as np
import xtrack as xt

from ...._xsuite.expressions import holding
from ....algebra.linear import PLANES, courant_snyder, forward_tune, off_integer
from ....errors import PhysicsError, held_warnings
from ....ring.at_rest import AtRest, twiss_at_rest
from ....ring.intensity import SHARE
from ....ring.ring import Ring
from ....twiss.analysis import analyse
from ....twiss.fit.analysis import ModeFit
from ....twiss.fit.orbits import Mode
from ....twiss.result import NonlinearTwiss
from ....twiss.series import by_series
from ...septum.kobayashi import driving_term

ADJECTIVES = {"x": "horizontal", "y": "vertical"}


class TrialRing:
    """A `value` is the knob's; for a betatron core, its sum over the turns.

    An `action` [m] is the other plane's, and an `intensity` scales frozen space charge.

    Attributes
    ----------
    kind
        What the knob drives: "tune", "sextupole" or "momentum".
    now, twiss, tune
        The value, the linear optics and the plane's tune at the start.
    """

    def __init__(self, ring: Ring, knob: str, plane: str, delta0: float, order: int) -> None:
        """`ring` is ours to change."""
        self.ring, self.knob, self.plane, self.delta0, self.order = ring, knob, plane, delta0, order
        self._gain = _gain(ring, knob, delta0) if ring.knobs.accelerates(knob) else 0.0
        self.kind = "momentum" if self._gain else _magnets_driven(ring, knob)
        self.now = 0.0 if self._gain else float(ring.line[knob])
        self.twiss = twiss_at_rest(ring, delta0)
        self.tune = forward_tune(float(self.twiss[f"q{plane}"]))

    def move(self, value: float, intensity: float = 1.0) -> float:
        """Set the ring, and return the momentum to look at."""
        settings = {} if self._gain else {self.knob: value}
        self.ring.set(settings | ({SHARE: intensity} if SHARE in self.ring.line.vars else {}))
        return self.delta0 + self._gain * value

    def twiss_at(self, value: float, intensity: float = 1.0) -> xt.TwissTable:
        return twiss_at_rest(self.ring, self.move(value, intensity), self._where(value))

    def tune_at(self, value: float, action: float = 0.0, intensity: float = 1.0) -> float:
        """At the centre of the plane's motion, within half a unit of the start's."""
        delta = self.move(value, intensity)
        if action:
            tune = Mode(self.ring, None, self.plane, delta, action).tune
        else:
            try:
                optics, modes = AtRest(self.ring).stable_optics(delta)
            except PhysicsError as error:
                where = self._where(value)
                raise PhysicsError(f"The ring has no stable optics {where}. {error}") from error
            rows = PLANES[self.plane]
            tune = courant_snyder(np.linalg.solve(modes, optics.matrix @ modes)[rows, rows]).tune
        return self.tune + off_integer(tune - self.tune)

    def driving_term_at(self, value: float) -> complex:
        """Of the third integer [1/sqrt(m)]."""
        delta = self.move(value)
        with held_warnings():
            first = by_series(self.ring.line, 1, None, self.plane, delta, "averaged", "auto")
        return driving_term(first)

    def analyse(
        self, value: float, action: float = 0.0, intensity: float = 1.0, watch_edge: bool = False
    ) -> NonlinearTwiss:
        """Its warnings are not issued. Watching the edge at an action takes most of the time."""
        delta, line = self.move(value, intensity), self.ring.line
        with held_warnings():
            if not action:
                return analyse(line, self.order, None, self.plane, delta)
            fit = ModeFit(line, None, self.plane, delta, action)
            found = fit.with_separatrix("the other plane has an action", watch_edge)
        if found is None:
            raise PhysicsError(fit.why_none)
        return found

    def _where(self, value: float) -> str:
        return f"at {self.knob} = {value:.6g}"


def _magnets_driven(ring: Ring, knob: str) -> str:
    line = ring.compiled
    now, before = line[knob], line.get_table(attr=True)
    with holding(line, {knob: now + 1e-3 * max(abs(now), 1)}):
        after = line.get_table(attr=True)
    sextupoles, quadrupoles = (
        any((after[name] != before[name]).any() for name in names)
        for names in (("k2l", "k2sl"), ("k1l", "k1sl"))
    )
    return "sextupole" if sextupoles and not quadrupoles else "tune"


def _gain(ring: Ring, knob: str, delta0: float) -> float:
    """The change of delta in a turn, per unit of the knob, which is left at zero."""

    def delta_after(value: float) -> float:
        rest = AtRest(ring, {knob: value})
        probe = rest.reference.at(orbit[:, None], delta0)
        return float(rest.cross(probe, rf=True)["delta"][0])

    orbit = AtRest(ring, {knob: 0.0}).stable_optics(delta0)[0].orbit
    idle, gain = delta_after(0.0), 0.0
    for value in 10.0 ** np.arange(-9, 13, 3):  # a knob has no known scale
        if abs(change := delta_after(value) - idle) > 1e-9:
            gain = change / value
            break
    ring.set({knob: 0.0})
    if not gain:
        raise PhysicsError(
            f"The knob {knob!r} does not change the momentum. Give the core's cavity the phase "
            "pi / 2, at which a voltage of zero frequency accelerates."
        )
    return gain
