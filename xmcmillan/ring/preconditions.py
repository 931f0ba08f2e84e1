"""What a line must be: to be a ring, to have a one-turn map, and to be fitted by maps."""

from typing import TYPE_CHECKING

import numpy as np
import xtrack as xt

from .. import _limits
from .._xsuite.expressions import has_other_tasks
from .._xsuite.switches import may_radiate, radiation_is_on, spin_is_on
from .._xsuite.trackers import TrackerSettings
from ..errors import NoSeries, PhysicsError, listing, suggestion

if TYPE_CHECKING:
    from .ring import Ring

# Compile flags that leave transverse motion at fixed momentum as it is.
_HARMLESS_FLAGS = (
    "XTRACK_MULTIPOLE_NO_SYNRAD",
    "XTRACK_GLOBAL_XY_LIMIT",
    "XTRACK_CAVITY_PRESERVE_ANGLE",
    "XFIELDS_",
    "XT_OMP_",
    "DANGER_SKIP_",
    "DISABLE_EBE_MONITOR",
    *(f"FREEZE_VAR_{name}" for name in ("zeta", "delta", "pzeta", "ptau", "rpp", "rvv", "s")),
)


def check_is_line(line: object) -> None:
    if not isinstance(line, xt.Line):
        hint = " Choose one of its lines: env['name']." if isinstance(line, xt.Environment) else ""
        raise TypeError(f"Expected an xtrack Line, not {type(line).__name__}.{hint}")


def check_is_ring(line: xt.Line) -> None:
    if not (count := len(line.element_names)):
        raise PhysicsError("The line is empty. Add elements, or choose another sequence.")
    _limits.ELEMENTS.check(count, "The line has")
    if line.particle_ref is None:
        raise PhysicsError(
            "The line has no reference particle. "
            "Set line.particle_ref, for example with line.set_particle_ref('proton', p0c=1e9)."
        )


def check_delta0(delta0: float) -> None:
    if not (np.isfinite(delta0) and delta0 > -1):
        raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")


def check_tracker(tracker: TrackerSettings) -> None:
    if "XS_FLAG_BACKTRACK" in tracker.flags:
        raise ValueError(
            "The tracker's flag XS_FLAG_BACKTRACK is set, and xmcmillan counts turns forwards. "
            "Set line.tracker.track_flags.XS_FLAG_BACKTRACK = False."
        )
    if tracker.pipeline:
        raise ValueError(
            "The tracker has enable_pipeline_hold, so its turns wait for other beams. Build it "
            "without, and give the elements that wait a frozen model."
        )


def check_has_map(ring: "Ring") -> None:
    """Whether one map, which the series can follow, describes every turn."""
    line = ring.source
    if radiation_is_on(line) or (
        may_radiate(line)
        and any(getattr(e, "radiation_flag", 0) in (1, 2, 3) for e in ring.elements)
    ):
        raise PhysicsError(
            "Radiation is on, and damped motion has no invariant. "
            "Switch it off with line.configure_radiation(model=None)."
        )
    if ring.clock.runs:
        raise PhysicsError(
            "The line is time-dependent, so no one map describes it. Set line['t_turn_s'] to "
            "the moment of interest and line.enable_time_dependent_vars = False."
        )
    named = zip(ring.names, ring.elements, strict=False)
    if collective := [name for name, e in named if getattr(e, "iscollective", False)]:
        raise PhysicsError(
            f"The line has collective elements ({listing(collective)}), whose kick depends on "
            "the whole beam. Remove them, or replace them with a frozen model."
        )
    _check_flags(line)


def _check_flags(line: xt.Line) -> None:
    for flag, value in line.config.items():
        if value is not False and not flag.startswith(_HARMLESS_FLAGS):
            instead = " and use line.configure_drift_model('exact')" if "DRIFTS" in flag else ""
            raise NoSeries(
                f"The compile flag {flag} may change the motion, and xtrack's power-series "
                f"kernel is built without it. Set line.config.{flag} = False{instead}."
            )


def why_no_polynomial(line: xt.Line) -> tuple[str, str] | None:
    """What keeps a `PolynomialMap` from standing for this line's magnets, and the cure."""
    if radiation_is_on(line):
        return "radiation is on", "line.configure_radiation(model=None)"
    if spin_is_on(line):
        return "spin is tracked", "line.configure_spin(None)"
    if may_radiate(line):
        flag = "line.config.XTRACK_MULTIPOLE_NO_SYNRAD"
        return f"{flag} is off, so any magnet may radiate", f"{flag} = True"
    if has_other_tasks(line):
        return "its knobs run tasks that are no expressions", "expressions in their place"
    return None


def place_of(at: str, names: list[str]) -> int:
    if not isinstance(at, str):
        raise TypeError(f"at must be the name of an element or None, not {at!r}.")
    if at in names:
        return names.index(at)
    repeats = [name for name in names if name.startswith(f"{at}::")]
    if repeats:
        raise ValueError(f"{at!r} is ambiguous. Choose one of {listing(repeats)}.")
    raise ValueError(f"{at!r} is not in the line. {suggestion(at, names)}")
