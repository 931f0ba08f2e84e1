"""The septum of a spill, as the user describes it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from ...errors import check_choice


@dataclass(frozen=True)
class Foil:
    """A septum: a straight foil, and the channel behind it.

    Attributes
    ----------
    position, at
        x or y [m] of the foil's face towards the beam, and the element at whose entrance it
        starts. The sign is the side of the septum.
    thickness, gap
        Of the foil, and of the channel [m].
    length, angle, kick
        The foil's length [m] and slope [rad], and the deflection [rad] away from it over that
        length in the channel. With a length, hits on either side of the foil count.
    plane
        "x" or "y".
    material
        One of xcoll's, or its name. The foil then scatters by Everest, and what survives goes on.
        None absorbs every particle that meets it.
    """

    position: float
    at: str | None = None
    _: KW_ONLY
    thickness: float = 0.0
    gap: float = np.inf
    length: float = 0.0
    angle: float = 0.0
    kick: float = 0.0
    plane: str = "x"
    material: Any = None

    def __post_init__(self) -> None:
        check_choice("plane", self.plane, ("x", "y"))
        if not 0 < abs(self.position) < np.inf:
            raise ValueError(
                f"position must be finite and to one side of the axis, not {self.position}."
            )
        if not (0 <= self.thickness < np.inf and self.gap > 0):
            raise ValueError(
                "thickness must not be negative and gap must be positive; got "
                f"{self.thickness} and {self.gap}."
            )
        if not (0 <= self.length < np.inf and 0 <= self.kick < 1 and abs(self.angle) < 1):
            raise ValueError(
                "length [m] and kick [rad] must not be negative, and angle [rad] must be small; "
                f"got {self.length}, {self.kick} and {self.angle}."
            )
        if not self.length and (self.angle or self.kick):
            raise ValueError("angle and kick act along the septum. Give it a length.")
        if self.material is not None and not (self.length and self.thickness):
            raise ValueError("A foil needs a thickness and a length for its material to scatter.")


FOIL_KEYWORDS = {each.name: each.default for each in fields(Foil)[1:]}


def foils_from(septum: Any, position: Any, keywords: Mapping[str, Any]) -> tuple[Foil, ...]:
    """From whichever form the caller chose."""
    if (septum is None) == (position is None):
        raise TypeError("Describe the septum by either position or septum=Foil(...).")
    given = position if septum is None else septum
    if septum is None and not isinstance(given, Foil | Sequence):
        return (Foil(float(given), **keywords),)
    foils = tuple(given) if isinstance(given, Sequence) else (given,)
    if not (foils and all(isinstance(foil, Foil) for foil in foils)):
        raise TypeError(f"septum must be a Foil or a list of them, not {given!r}.")
    if stray := [name for name, value in keywords.items() if value != FOIL_KEYWORDS[name]]:
        raise TypeError(f"With a Foil, give {' and '.join(stray)} to that.")
    if not all(foil.kick for foil in foils[:-1]):
        raise ValueError(
            "Only the last septum extracts. The others deflect the beam towards it, so each needs "
            "a length and a kick."
        )
    return foils
