"""One place in MAD-X's sequence, as the converters see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xtrack as xt
from xdeps.refs import is_ref

from ..._xsuite.expressions import value_of
from .expressions import Knobs, Value

_SPECIES = {"proton": 2212, "antiproton": -2212, "electron": 11, "positron": -11}
_SPECIES |= {"negmuon": 13, "posmuon": -13}


@dataclass
class Part:
    """An Xsuite element to be. Its name is the node's, followed by `suffix`."""

    kind: Any
    fields: dict[str, Any] = field(default_factory=dict)
    suffix: str = ""

    def build(self, **keywords: Any) -> Any:
        def now(given: Any) -> Any:
            if isinstance(given, list | np.ndarray):
                return np.array([now(item) for item in given], float)
            return value_of(given)

        return self.kind(**{key: now(given) for key, given in self.fields.items()}, **keywords)

    def bind(self, element: Any) -> None:
        """Tie the fields of this reference to an element to their knobs."""
        for key, given in self.fields.items():
            if is_ref(given):
                setattr(element, key, given)
            elif isinstance(given, np.ndarray | list):
                items = np.ndenumerate(given) if isinstance(given, np.ndarray) else enumerate(given)
                for index, item in items:
                    if is_ref(item):
                        getattr(element, key)[index] = item


@dataclass
class Node:
    """``node[key]`` is an attribute with its knobs, and zero where the class has no such one."""

    name: str
    base_type: str
    occ_cnt: int
    length: float  # [m], along the arc
    attributes: dict[str, Any]
    correction: tuple[float, float]  # [rad], from MAD-X's orbit correction
    field_errors: tuple[list[float], list[float]] | None
    align_errors: dict[str, float] | None
    knobs: Knobs
    beam: dict[str, Any]
    options: dict[str, Any]
    orbit: tuple[float, float] = (0.0, 0.0)  # MAD-X's closed orbit here, x and y [m]

    def __getitem__(self, key: str) -> Value:
        value, text = self.attributes.get(key, (0.0, None))
        if isinstance(value, list):
            return [self.knobs.translate(*pair) for pair in zip(value, text, strict=True)]
        return self.knobs.translate(value, text)

    def value(self, key: str, default: Any = 0.0) -> Any:
        return self.attributes.get(key, (default, None))[0]

    def is_set(self, key: str) -> bool:
        value = self.value(key)
        return any(value) if isinstance(value, list) else bool(value)

    @property
    def l(self) -> Value:  # noqa: E743
        """The length that MAD-X uses, which stays as it was at the last `use`."""
        return self["l"] if self.value("l") == self.length else self.length

    def own_settings(self) -> str:
        """What can tell one occurrence of an element from another."""
        field = self.field_errors if np.any(self.field_errors) else None
        align = {key: value for key, value in (self.align_errors or {}).items() if value}
        sees_orbit = self.base_type == "beambeam" or self.is_set("current")
        return repr((self.length, self.correction, field, align, sees_orbit and self.orbit))


def reference_particle(beam: dict[str, Any]) -> xt.Particles:
    """MAD-X has GeV, and xtrack eV."""
    species = _SPECIES.get(beam["particle"], 0)
    return xt.Particles(
        mass0=beam["mass"] * 1e9, q0=beam["charge"], p0c=beam["pc"] * 1e9, pdg_id=species
    )
