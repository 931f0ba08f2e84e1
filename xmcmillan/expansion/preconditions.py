"""What a line must be for its one-turn map to exist."""

from collections.abc import Sequence

import xtrack as xt

from .._xsuite import lines
from ..errors import PhysicsError, listing

MOST_ELEMENTS = 200_000  # at the highest order, the maps along such a line take 3 GB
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


def check_is_ring(line: xt.Line, elements: Sequence[lines.Element]) -> None:
    if not elements:
        raise PhysicsError("The line is empty. Add elements, or choose another sequence.")
    if len(elements) > MOST_ELEMENTS:
        raise PhysicsError(
            f"The line has {len(elements)} elements, past the limit of {MOST_ELEMENTS}. "
            "Slice it less finely, or merge its drifts and remove its markers."
        )
    if line.particle_ref is None:
        raise PhysicsError(
            "The line has no reference particle. "
            "Set line.particle_ref, for example with line.set_particle_ref('proton', p0c=1e9)."
        )


def check_line(line: xt.Line, names: Sequence[str], elements: Sequence[lines.Element]) -> None:
    check_is_ring(line, elements)
    _check_radiation(line, elements)
    _check_flags(line)
    if line.enable_time_dependent_vars:
        raise PhysicsError(
            "The line is time-dependent, so no one map describes it. Set line['t_turn_s'] to "
            "the moment of interest and line.enable_time_dependent_vars = False."
        )
    collective = [
        name for name, e in zip(names, elements, strict=False) if getattr(e, "iscollective", False)
    ]
    if collective:
        raise PhysicsError(
            f"The line has collective elements ({listing(collective)}), whose kick depends on "
            "the whole beam. Remove them, or replace them with a frozen model."
        )


def _check_radiation(line: xt.Line, elements: Sequence[lines.Element]) -> None:
    compiled_in = not line.config.get("XTRACK_MULTIPOLE_NO_SYNRAD", False)
    if lines.radiation_is_on(line) or (
        compiled_in and any(getattr(e, "radiation_flag", 0) in (1, 2, 3) for e in elements)
    ):
        raise PhysicsError(
            "Radiation is on, and damped motion has no invariant. "
            "Switch it off with line.configure_radiation(model=None)."
        )


def _check_flags(line: xt.Line) -> None:
    for flag, value in line.config.items():
        if value is not False and not flag.startswith(_HARMLESS_FLAGS):
            instead = " and use line.configure_drift_model('exact')" if "DRIFTS" in flag else ""
            raise PhysicsError(
                f"The compile flag {flag} may change the motion, and xtrack's power-series "
                f"kernel is built without it. Set line.config.{flag} = False{instead}."
            )
