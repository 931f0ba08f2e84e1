"""Nonlinear targets for ``line.match``."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Complex, Real
from typing import Any

import numpy as np
import xtrack as xt

from .. import _limits
from .._xsuite.snapshot import state_of
from ..errors import PhysicsError, PhysicsWarning, held_warnings, warn
from ..extraction.septum.foil import check_septum, orientation, separatrix_of, septum_of
from ..ring.model_check import deferred_checks
from ..ring.preconditions import check_is_line
from ..twiss.analysis import analyse, check_twiss_models, cure_for, other_action, size_of
from ..twiss.both_planes import KEYS as MATRIX
from ..twiss.both_planes import detuning
from ..twiss.normal_form.driving_terms import driving_terms
from ..twiss.result import NonlinearTwiss
from ..twiss.separatrix.islands import island_tune
from ..twiss.series import DEFAULT_ORDER
from .quantities import (
    AT_ISLANDS,
    AT_SEPARATRIX,
    AT_SEPTUM,
    NAMED,
    Key,
    Quantities,
    branch_slope,
    name_of,
    order_needed,
    quantity,
    term_in,
)

DOUBTFUL_ERROR = 0.05
_OF_RESONANCE = {*AT_SEPARATRIX, *AT_ISLANDS, *AT_SEPTUM}
_OF_PLANE = {"tune", "detuning", "septum", *_OF_RESONANCE}


class Target(xt.Target):
    """Takes the orientation modulo its period, and warns of doubts only once it is met."""

    def eval(self, data: dict) -> Any:
        value, results = super().eval(data), data[self.action]
        if not isinstance(self.value, Real):  # an inequality
            _check_models(results)
            return value
        if self.tar == "orientation":
            turn = 2 * np.pi / len(results["twiss"].separatrix.saddles)
            value -= turn * round((value - self.value) / turn)
        if self.tol is not None and abs(value - self.value) < self.tol:
            for doubt in results.doubts.get(self.tar, ()):
                warn(doubt)
            _check_models(results)
        return value

    def __repr__(self) -> str:
        """What ``target_status`` shows as the description."""
        if callable(self.tar):
            label = getattr(self.tar, "__name__", "function").replace("<lambda>", "function")
        else:
            name = name_of(self.tar)
            label = f"|{name}|" if name == term_in(name) else name
            label += f" [{unit}]" if (unit := quantity(name).unit) else ""
        at = self.tar[1] if isinstance(self.tar, tuple) else self.action.at
        label += f" at {at}" if at and self.tar not in MATRIX else ""
        label += f", delta0={self.action.delta0:g}" if self.action.delta0 else ""
        return f"Target({label}, val={super().__repr__().partition(', val=')[2]}"


class ActionNonlinearTwiss(xt.Action):
    """Lets ``line.match`` set the detuning, driving terms, the separatrix and the extracted beam.

    ``action.target(name, value, tol=...)`` takes these names, alone or beside twiss targets:

    - "tune" and "detuning" [1/m], as in `NonlinearTwiss`;
    - "det_xx", "det_xy", "det_yx" and "det_yy" [1/m], as in `detuning`;
    - "f3000" for the size of any term of `driving_terms`, and "f3000_real" and "f3000_imag";
    - "area" [m rad] and "aperture" [m], as in `Separatrix`, and "orientation" [rad];
    - "island_area" [m rad] of one island, and "island_tune", per turn, about its centre;
    - given a `position`: "angle" [rad], "spiral_step" [m], "spiral_kick" [rad] and "loss", as in
      `Septum`, and "slope" [1/m], which is dx'/dx along the outgoing branch there.

    In place of a name, a function gets them all as a dict, with the `NonlinearTwiss` as "twiss",
    the `Septum` as "septum" and the table as "driving_terms". The match must start where its
    targets exist. A later step at which one does not is reported to the solver as failed, and the
    solver shortens it.

    Parameters
    ----------
    line, position, at, thickness, delta0, order, plane, method, jx, jy
        As in `extraction.at_septum`. Leave `position` out unless a target needs it. The detuning
        matrix and the driving terms do not depend on `order`, `plane` or the actions, and are
        never fitted.
    gauge
        As in `nonlinear_twiss`. The default is "resonant" if that has a separatrix at the start,
        since it is smooth at every tune near the resonance, and otherwise "averaged".
    """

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
        jx: float = 0.0,
        jy: float = 0.0,
    ) -> None:
        check_is_line(line)
        other_action(plane, jx, jy)
        order = _limits.invariant_order(order, plane)
        if position is not None:
            check_septum(line, position, thickness)
        self.line, self.at, self.position, self.thickness = line, at, position, thickness
        self.delta0, self.order, self.plane = delta0, order, plane
        self.gauge, self.method, self.jx, self.jy = gauge, method, jx, jy
        self._targeted: set[Key] = set()
        self.prepare()

    def prepare(self) -> None:
        """Forget the last match; the solver calls this before it starts."""
        self._wanted: set[Key] = set()
        self._gauge = self.gauge
        self._period: int | None = None

    def target(self, tar: str | Callable[[dict], float], value: Any, **kwargs: Any) -> Any:
        """A target for ``line.match``; the keywords are those of `xt.Target`.

        A driving term takes its own `at`. If its value is zero or complex, this gives a set of
        two targets, for its parts: its size has a kink at zero, where the solver would stall.
        """
        if not isinstance(tar, str):
            self._targeted.add("twiss")
            if getattr(tar, "__name__", "").isidentifier():
                kwargs.setdefault("tag", tar.__name__)
            return Target(tar, value, action=self, **kwargs)
        weight = quantity(tar).weight
        if tar in AT_SEPTUM and self.position is None:
            raise ValueError(f"The target {tar!r} needs a septum. Give the action a position.")
        if tar == term_in(tar) and isinstance(value, Complex):
            if value == 0 or not isinstance(value, Real):
                return self._both_parts(tar, complex(value), kwargs)
            if value < 0:
                raise ValueError(f"{tar!r} is a size, and cannot be {value}. Use '{tar}_real'.")
        if kwargs.get("weight") is None and kwargs.get("scale") is None:
            kwargs["weight"] = 1.0 if kwargs.get("optimize_log") else weight
        at = self._place(tar, kwargs.pop("at", None))
        target = Target(tar, value, at=at, action=self, **kwargs)
        self._targeted.add(target.tar)
        return target

    def _both_parts(self, term: str, value: complex, options: dict[str, Any]) -> xt.TargetSet:
        if options.get("tol") is not None:
            options["tol"] /= np.sqrt(2)  # so that the size is within it
        both = xt.TargetSet(term, value=0.0)
        parts = {f"{term}_real": value.real, f"{term}_imag": value.imag}
        both.targets = [self.target(name, part, **options) for name, part in parts.items()]
        return both

    def _place(self, name: str, at: Any) -> str | None:
        if at is not None and not term_in(name):
            raise ValueError(
                f"Only a driving term takes `at`. For {name!r}, give it to the action."
            )
        # A ring ends where it starts.
        return "_end_point" if at is xt.START or at is xt.END else at

    def run(self, allow_failure: bool = True) -> Any:
        """The quantities as a dict, or xtrack's "failed" if one that was in use is gone.

        Only the analyses that the targets need are run at once. The others run when they are
        looked up, and are refused if the line has changed by then.
        """
        trial = allow_failure and bool(self._wanted)
        later = partial(self._analyse, state=state_of(self.line), quiet=trial)
        results = Quantities(self._wanted, self.at, later)
        keys = self._wanted or self._targeted or {"twiss"}
        for key in sorted(keys, key=order_needed, reverse=True):
            try:
                results.provide(key)
            except PhysicsError:
                if trial:
                    return "failed"
                # An earlier match's targets must not stop this one. A lookup raises it again.
                if keys <= {"twiss", *_OF_PLANE}:
                    raise
        return "failed" if trial and self._wanted & results.reasons.keys() else results

    def _analyse(self, results: Quantities, key: Key, state: int, quiet: bool) -> None:
        if state != state_of(self.line):
            raise RuntimeError(
                f"The line has changed since this run, which did not compute {key!r}. Look it up "
                "before the line changes, or run the action again."
            )
        method = "auto" if self.method == "fit" else self.method
        with warnings.catch_warnings(), deferred_checks() as checks:
            if quiet:  # the targets repeat these warnings at the solution
                warnings.simplefilter("ignore", PhysicsWarning)
            if order := order_needed(key):
                results.table = driving_terms(self.line, order, self.delta0, method)
            elif key in MATRIX:
                with held_warnings() as doubts:
                    results.update(detuning(self.line, self.delta0, method))
                for doubt in doubts:
                    warn(doubt)
                results.doubts.update(dict.fromkeys(MATRIX, tuple(doubts)))
            else:
                self._add_plane(results)
        results.model_checks += checks
        if not self._targeted:
            _check_models(results)

    def _analysed(self, line: xt.Line) -> NonlinearTwiss:
        settings = self.order, self.at, self.plane, self.delta0, self._gauge or "averaged"
        return analyse(line, *settings, self.method, jx=self.jx, jy=self.jy)

    def _twiss(self) -> NonlinearTwiss:
        nt = self._analysed(self.line)
        if self._gauge is None and self.plane != "xy":
            self._gauge = "averaged"
            if nt.method == "fit":
                return nt
            with suppress(PhysicsError):  # no resonance is near
                resonant = analyse(nt.map, self.order, self.at, self.plane, self.delta0, "resonant")
                if resonant.separatrix is not None:
                    self._gauge, nt = "resonant", resonant
        return nt

    def _add_plane(self, results: Quantities) -> None:
        results["twiss"] = nt = self._twiss()
        check_twiss_models(self.line, nt, self._analysed)
        if self.plane == "xy":
            reason = "It belongs to one plane. Give the action plane='x' or 'y'."
            results.reasons.update(dict.fromkeys(_OF_PLANE, reason))
            return
        results["tune"] = nt.tune
        results.doubts.update(dict.fromkeys(_OF_PLANE & NAMED.keys(), nt.warnings))
        if np.isfinite(nt.tune_coefficients[1]):
            results["detuning"] = nt.detuning
        else:
            results.reasons["detuning"] = "It is singular on the resonance. Move the tune."
        try:
            self._add_separatrix(results, nt)
            _add_islands(results, nt)
            self._add_septum(results, nt)
        except PhysicsError as error:
            missing = _OF_PLANE - results.keys() - results.reasons.keys()
            results.reasons.update(dict.fromkeys(missing, str(error)))

    def _add_separatrix(self, results: Quantities, nt: NonlinearTwiss) -> None:
        found = separatrix_of(nt)
        if self._wanted & _OF_RESONANCE and self._period not in (None, found.period):
            raise PhysicsError("The separatrix is that of another resonance. Start a new match.")
        self._period = found.period
        results.update(area=found.area, aperture=found.aperture, orientation=orientation(nt))
        results.doubts.update(dict.fromkeys(AT_SEPARATRIX, _doubts(nt, "separatrix", found.error)))

    def _add_septum(self, results: Quantities, nt: NonlinearTwiss) -> None:
        if self.position is None:
            raise PhysicsError("The action has no septum. Give it a position.")
        septum = septum_of(self.line, nt, self.position, self.thickness)
        results.update({name: getattr(septum, name) for name in AT_SEPTUM if name != "slope"})
        results.update(septum=septum, slope=branch_slope(septum))
        results.doubts.update(dict.fromkeys(AT_SEPTUM, septum.warnings))


def _check_models(results: Quantities) -> None:
    while results.model_checks:
        results.model_checks.pop()()


def _add_islands(results: Quantities, nt: NonlinearTwiss) -> None:
    found = separatrix_of(nt)
    if (islands := found.islands) is None:
        reason = (
            f"K({nt.order}) has no islands between the saddles. Raise the detuning with "
            "amplitude, so that it leads towards the resonance" + _or_order(nt)
        )
        results.reasons.update(dict.fromkeys(AT_ISLANDS, reason))
        return
    area = float(islands.areas.mean()), islands.error
    tune = island_tune(islands, nt._turn, found.period)
    for name, (value, error) in zip(AT_ISLANDS, (area, tune), strict=True):
        if np.isfinite(value):
            results[name], results.doubts[name] = value, _doubts(nt, name.replace("_", " "), error)
        else:
            results.reasons[name] = (
                f"K({nt.order}) does not resolve the islands. Work nearer the resonance"
                + _or_order(nt)
            )


def _or_order(nt: NonlinearTwiss) -> str:
    return "." if nt.method == "fit" else ", or raise the order."


def _doubts(nt: NonlinearTwiss, what: str, error: float) -> tuple[str, ...]:
    if error <= DOUBTFUL_ERROR:
        return nt.warnings
    return (
        *nt.warnings,
        f"K({nt.order}) gives the matched {what} only to {size_of(error)}. {cure_for(nt)}",
    )
