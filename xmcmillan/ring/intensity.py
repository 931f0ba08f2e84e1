"""Frozen space charge whose strength follows the share of the beam that is left."""

from collections.abc import Collection

from .._xsuite.classes import is_frozen_space_charge
from .._xsuite.expressions import ELEMENT, drive, field_of
from .._xsuite.lines import known_elements
from .ring import Ring

SHARE = "__share_left"  # the variable, in our copy of the line


def follow_intensity(ring: Ring, moving: Collection[str] = ()) -> bool:
    """Scale each such kick by the new variable SHARE, which starts at 1. False if there is none.

    A kick whose intensity the variables `moving` set is left to them.
    """
    line, knobs = ring.line, ring.knobs
    ramped = knobs.names_setting(moving, ("longitudinal_profile", "length"))
    known = known_elements(line)
    placed = {
        name for container, name in knobs.needed_by(line.element_names) if container == ELEMENT
    }
    kicks = sorted(name for name in placed - ramped if is_frozen_space_charge(known[name]))
    if kicks and SHARE not in line.vars:
        line.vars[SHARE] = 1.0
        for name in kicks:  # the length only scales the kick, and leaves the user's profile alone
            drive(line, name, "length", field_of(line, name, "length") * line.vars[SHARE])
        ring.set({})
    return bool(kicks)
