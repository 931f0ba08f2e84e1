"""The nonlinear Twiss from a fit."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xtrack as xt

from ..._xsuite.classes import excitations
from ...algebra.doubts import relative_size
from ...algebra.linear import RESONANCE_WIDTH, courant_snyder, off_integer
from ...algebra.normalised import NormalisedMap
from ...algebra.polynomial import basis
from ...algebra.taylor import RealTurn, TaylorMap, normalised_map, real_turn, with_normalised
from ...errors import NoSeries, PhysicsError
from ...expansion.one_turn import expand_line
from ...ring.at_rest import twiss_at_rest
from ...ring.ring import Ring
from ..checks import miss_of
from ..invariant.level_curves import direction
from ..invariant.solve import Invariant
from ..normal_form.resonances import resonance_name, resonance_order
from ..result import NonlinearTwiss
from ..separatrix.last_curve import Separatrix
from ..series import tune_coefficients
from .along_ring import TrackedTransport
from .beyond import held_within
from .edge import edge_error, is_kept
from .fitting import Fitted, with_separatrix, without_separatrix
from .orbits import Mode
from .reach import AmplitudeScan
from .record import Fit
from .region import THETA

_AGREE = 0.1  # of two fits' detunings, for one to be given


class ModeFit:
    """One mode of a line, scanned with particles and ready to be fitted."""

    @np.errstate(all="ignore")  # particles that fly off overflow, here and below
    def __init__(
        self,
        line: xt.Line,
        at: str | None,
        plane: str,
        delta0: float,
        other_action: float = 0.0,
        series: TaylorMap | None = None,
    ) -> None:
        """The `series` gives what belongs to the closed orbit itself, and checks the line."""
        self._series = series = series or _short_series(line, at, plane, delta0)
        ring = Ring(line)
        self._mode = mode = Mode(ring, at, plane, delta0, other_action)
        if series is None:
            whole = twiss_at_rest(ring, delta0, chrom=False)[f"q{plane}"]
        else:
            whole = normalised_map(series).integer_tunes[0] + courant_snyder(series.matrix).tune
        self._tune = whole + (other_action > 0) * off_integer(mode.tune - whole)
        if period := resonance_order(self._tune, 4, RESONANCE_WIDTH):
            name = resonance_name(self._tune, period)
            raise PhysicsError(
                f"The tune {self._tune:.7f} is on the resonance {name}, where the fit has no slow "
                "motion to follow. Move the tune, or take the series."
            )
        real = None if series is None else real_turn(series)
        self._in_field = real is None or real.has_curved
        self._like = TaylorMap(
            _normalised=NormalisedMap(
                mode.frame, np.c_[np.zeros(2), mode.rotation], None, (int(self._tune // 1),)
            ),
            error=np.zeros(2),
            at=at,
            plane=plane,
            delta0=float(delta0),
            method="probes",
            probed=("the whole turn",),
            switched_off=excitations(ring.names, ring.elements),
            _real_turn=RealTurn((real or mode).once_round, mode.start_of, mode.rows, True),
            _other_action=float(other_action),
        )

    @cached_property
    @np.errstate(all="ignore")
    def scan(self) -> AmplitudeScan:
        return AmplitudeScan(self._mode.orbits, self._mode.tune, self._mode.largest)

    @np.errstate(all="ignore")
    def stays_beyond(self, found: Separatrix) -> bool:
        """Whether particles just outside this separatrix stay, so that it may be an inner one."""
        saddle = self._mode.frame.normalised(*found.saddles[:1].T)
        return held_within(self._mode, saddle, found.period) > 0

    @np.errstate(all="ignore")
    def with_separatrix(self, why: str, watch_edge: bool = True) -> NonlinearTwiss | None:
        """Without `watch_edge` it is quicker, and the error leaves out what long tracking adds."""
        fitted = with_separatrix(self._mode, self.scan, self._like, self._tune, self._in_field)
        return fitted and self._result(fitted, why, watch_edge)

    @np.errstate(all="ignore")
    def in_any_case(self, why: str) -> NonlinearTwiss:
        if (found := self.with_separatrix(why)) is not None:
            return found
        for fitted in without_separatrix(self._mode, self.scan, self._like, self._tune):
            if is_kept(self._mode, fitted):
                return self._result(fitted, why)
        raise PhysicsError(
            "No invariant fits the particles at any amplitude: their motion is chaotic, or the "
            "planes exchange their actions. Move the tunes, or track with xm.dynamic_aperture."
        )

    @property
    def why_none(self) -> str:
        """Why there is no separatrix."""
        if not self.scan.crossings:
            action = self.scan.regular**2 / 2
            return f"tracked particles meet no resonance of low order up to J = {action:.2g} m"
        first = self.scan.crossings[0]
        return (
            f"the tune meets {resonance_name(self._tune, first.period)} near J = "
            f"{first.saddles**2 / 2:.2g} m, where the motion is chaotic or that is not driven"
        )

    def _result(self, fitted: Fitted, why: str, watch_edge: bool = True) -> NonlinearTwiss:
        turn, curves, found = normalised_map(fitted.turn), fitted.curves, fitted.separatrix
        if found is not None:
            curve = turn.frame.normalised(found.x, found.px)[:, :: len(found.x) // 31]
            cut_by = miss_of(fitted.turn, np.c_[turn.frame.normalised(*found.saddles.T), curve])
            error = found.error + (edge_error(self._mode, fitted) if watch_edge else 0.0)
            found = replace(found, error=error, cut_by=cut_by.stopped_by)
        near, coefficients = self._next_to_centre(fitted.turn)
        inner = curves.value(fitted.hole.edge * direction(THETA)).max() if fitted.hole else 0
        return NonlinearTwiss(
            tune_coefficients=coefficients,
            invariant=Invariant(turn.frame, curves.k),
            separatrix=found,
            gauge="resonant" if fitted.period else "averaged",
            map=near,
            warnings=(_BOUNDED,) * fitted.has_outer,
            _curves=curves,
            _transport=TrackedTransport(self._mode, curves, turn.terms.degree),
            _fit=Fit(fitted.turn, why, fitted.miss, float(inner), fitted.is_bounded),
            _why_no_separatrix="" if found else self.why_none,
        )

    def _next_to_centre(self, fitted: TaylorMap) -> tuple[TaylorMap, np.ndarray]:
        """The Taylor map and Q(J) there: the series' where it has them, and else the fit's."""
        if self._series is not None and not self._mode.other_action:
            return self._series, tune_coefficients(normalised_map(self._series), self._tune, 2)
        turn = normalised_map(fitted)
        while turn.core is not None:
            turn = turn.core
        first, second = (
            NormalisedMap(turn.frame, basis(2, 3).resize(series), None, turn.integer_tunes)
            for series in (turn.series, turn.second_opinion)
        )
        best, other = (tune_coefficients(cubic, self._tune, 2) for cubic in (first, second))
        best[1] = best[1] if abs(other[1] - best[1]) <= _AGREE * abs(best[1]) else np.nan
        error = relative_size(first.series - second.series, first.terms, turn.reach)
        return replace(with_normalised(fitted, first), error=error, _real_turn=None), best


_BOUNDED = (
    "Beyond this separatrix particles circle its islands, out to a further edge that no fit has "
    "found. The stable area can be far larger: track with xm.dynamic_aperture."
)


def _short_series(line: xt.Line, at: str | None, plane: str, delta0: float) -> TaylorMap | None:
    try:
        return expand_line(line, 3, at, plane, delta0, "auto", 1)[0]
    except NoSeries:
        return None
