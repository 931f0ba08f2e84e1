"""Nonlinear targets for ``line.match``."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import PhysicsError, PhysicsWarning, suggestion, warn
from ..expansion.preconditions import check_is_line
from ..twiss.analysis import DEFAULT_ORDER, analyse
from ..twiss.result import NonlinearTwiss
from .septum.foil import check_septum, orientation, separatrix_of, septum_of

# Default weights, which bring each quantity to order one, as xtrack's do for its own.
WEIGHTS = {
    "tune": 10.0,
    "detuning": 1e-3,
    "area": 1e5,
    "aperture": 1e2,
    "orientation": 1.0,
    "angle": 1e3,
    "spiral_step": 1e2,
    "spiral_kick": 1e3,
    "loss": 1e2,
}
AT_SEPARATRIX = ("area", "aperture", "orientation")
AT_SEPTUM = ("angle", "spiral_step", "spiral_kick", "loss")
DOUBTFUL_ERROR = 0.05


class Quantities(dict):
    """One run's results. It notes what is looked up, and knows why the rest is missing."""

    def __init__(self, wanted: set[str]) -> None:
        self.wanted = wanted
        self.reasons: dict[str, str] = {}
        self.doubts: dict[str, tuple[str, ...]] = {}

    def __getitem__(self, name: str) -> Any:
        if name in self.reasons:
            raise PhysicsError(f"There is no {name}. {self.reasons[name]}")
        if name not in self:
            raise KeyError(f"There is no quantity {name!r}. {suggestion(str(name), WEIGHTS)}")
        self.wanted.add(name)
        return super().__getitem__(name)


class Target(xt.Target):
    """Takes the orientation modulo its period, and warns of doubts only once it is met."""

    def eval(self, data: dict) -> Any:
        value, results = super().eval(data), data[self.action]
        if not (isinstance(self.tar, str) and isinstance(self.value, Real)):
            return value
        if self.tar == "orientation":
            turn = 2 * np.pi / len(results["twiss"].separatrix.saddles)
            value -= turn * round((value - self.value) / turn)
        if self.tol is not None and abs(value - self.value) < self.tol:
            for doubt in results.doubts.get(self.tar, ()):
                warn(doubt)
        return value


class ActionNonlinearTwiss(xt.Action):
    """Lets ``line.match`` set the separatrix, the beam at a septum, and the detuning.

    ``action.target(name, value, tol=...)`` takes these names, alone or beside twiss targets:

    - "tune" and "detuning" [1/m], as in `NonlinearTwiss`;
    - "area" [m rad] and "aperture" [m], as in `Separatrix`;
    - "orientation" [rad] and, given a `position`, "angle" [rad], "spiral_step" [m],
      "spiral_kick" [rad] and "loss", as in `Septum`.

    In place of a name, a function gets them all as a dict, with the `NonlinearTwiss` as "twiss"
    and the `Septum` as "septum". The match must start where its targets exist. A later step at
    which one does not is reported to the solver as failed, and the solver shortens it.

    Parameters
    ----------
    line, position, at, thickness, delta0, order, plane, method
        As in `extraction.at_septum`. Leave `position` out unless a target needs it.
    gauge
        As in `nonlinear_twiss`. The default is "resonant" if that has a separatrix at the start,
        since it is smooth at every tune near the resonance, and otherwise "averaged".
    """

    _target_class = Target

    def __init__(
        self,
        line: xt.Line,
        *,
        at: str | None = None,
        position: float | None = None,
        thickness: float = 0.0,
        delta0: float = 0.0,
        order: int = DEFAULT_ORDER,
        plane: str = "x",
        gauge: str | None = None,
        method: str = "auto",
    ) -> None:
        check_is_line(line)
        if position is not None:
            check_septum(line, position, thickness)
        self.line, self.at, self.position, self.thickness = line, at, position, thickness
        self.delta0, self.order, self.plane = delta0, order, plane
        self.gauge, self.method = gauge, method
        self.prepare()

    def prepare(self) -> None:
        """Forget the last match; the solver calls this before it starts."""
        self._wanted: set[str] = set()
        self._gauge = self.gauge
        self._period: int | None = None

    def target(self, tar: str | Callable[[dict], float], value: Any, **kwargs: Any) -> xt.Target:
        """A target for ``line.match``; the keywords are those of `xt.Target`."""
        if isinstance(tar, str):
            if tar not in WEIGHTS:
                raise ValueError(f"There is no target {tar!r}. {suggestion(tar, WEIGHTS)}")
            if tar in AT_SEPTUM and self.position is None:
                raise ValueError(f"The target {tar!r} needs a septum. Give the action a position.")
            if kwargs.get("weight") is None and kwargs.get("scale") is None:
                kwargs["weight"] = 1.0 if kwargs.get("optimize_log") else WEIGHTS[tar]
        return super().target(tar, value, **kwargs)

    def run(self, allow_failure: bool = True) -> Any:
        """The quantities as a dict, or xtrack's "failed" if one that was in use is gone."""
        trial = allow_failure and bool(self._wanted)
        try:
            with warnings.catch_warnings():
                if trial:  # the targets repeat these warnings at the solution
                    warnings.simplefilter("ignore", PhysicsWarning)
                results = self._quantities(self._twiss())
        except PhysicsError:
            if trial:
                return "failed"
            raise
        return "failed" if trial and self._wanted & results.reasons.keys() else results

    def _twiss(self) -> NonlinearTwiss:
        settings = self.order, self.at, self.plane, self.delta0
        nt = analyse(self.line, *settings, self._gauge or "averaged", self.method)
        if self._gauge is None:
            self._gauge = "averaged"
            with suppress(PhysicsError):  # no resonance is near
                resonant = analyse(nt.map, *settings, "resonant")
                if resonant.separatrix is not None:
                    self._gauge, nt = "resonant", resonant
        return nt

    def _quantities(self, nt: NonlinearTwiss) -> Quantities:
        results = Quantities(self._wanted)
        results.update(twiss=nt, tune=nt.tune)
        results.doubts = dict.fromkeys(WEIGHTS, nt.warnings)
        if np.isfinite(nt.tune_coefficients[1]):
            results["detuning"] = nt.detuning
        else:
            results.reasons["detuning"] = "It is singular on the resonance. Move the tune."
        try:
            self._add_separatrix(results, nt)
            self._add_septum(results, nt)
        except PhysicsError as error:
            missing = {*AT_SEPARATRIX, *AT_SEPTUM, "septum"} - results.keys()
            results.reasons.update(dict.fromkeys(missing, str(error)))
        return results

    def _add_separatrix(self, results: Quantities, nt: NonlinearTwiss) -> None:
        found = separatrix_of(nt)
        if self._wanted & {*AT_SEPARATRIX, *AT_SEPTUM} and self._period not in (None, found.period):
            raise PhysicsError("The separatrix is that of another resonance. Start a new match.")
        self._period = found.period
        results.update(area=found.area, aperture=found.aperture, orientation=orientation(nt))
        if found.error > DOUBTFUL_ERROR:
            doubt = (
                f"K({nt.order}) gives the matched separatrix only to {found.error:.0%}. "
                "Raise the order, or work nearer the resonance."
            )
            results.doubts.update(dict.fromkeys(AT_SEPARATRIX, (*nt.warnings, doubt)))

    def _add_septum(self, results: Quantities, nt: NonlinearTwiss) -> None:
        if self.position is None:
            raise PhysicsError("The action has no septum. Give it a position.")
        septum = septum_of(self.line, nt, self.position, self.thickness)
        results.update({name: getattr(septum, name) for name in AT_SEPTUM}, septum=septum)
        results.doubts.update(dict.fromkeys(AT_SEPTUM, septum.warnings))
