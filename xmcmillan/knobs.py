"""A line's knobs. xtrack creates any knob that is assigned to, so a misspelling would pass."""

import xtrack as xt

from .errors import suggestion, warn


def knob_names(line: xt.Line) -> list[str]:
    return [name for name in line.vars.keys() if not name.startswith("__")]  # noqa: SIM118


def check_knob(line: xt.Line, name: str) -> None:
    if name not in knob_names(line):
        raise ValueError(f"There is no knob {name!r}. {suggestion(str(name), knob_names(line))}")


def check_live_knob(line: xt.Line, name: str) -> None:
    check_knob(line, name)
    if len(line.ref_manager.find_deps([line.vars[name]])) == 1:
        warn(f"Nothing depends on the knob {name!r}. In MAD-X, assign with := for it to act.")
