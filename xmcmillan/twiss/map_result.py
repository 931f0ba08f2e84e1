"""What the results for one plane and for both have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _storage
from .._summary import Rows, Summarised
from ..algebra.normalised import NormalisedMap
from ..algebra.taylor import TaylorMap, method_text, normalised_map, place_text
from ..errors import listing
from .invariant.solve import Invariant

DOUBTFUL_DRIFT, MEANINGLESS_DRIFT = 0.05, 0.5  # relative changes of K along an orbit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MapResult(Summarised):
    invariant: Invariant
    gauge: str
    map: TaylorMap
    warnings: tuple[str, ...]

    @property
    def _turn(self) -> NormalisedMap:
        return normalised_map(self.map)

    @property
    def order(self) -> int:
        """The paper's n: the invariant has degree n + 2."""
        return self.invariant.order

    @property
    def at(self) -> str | None:
        """The element at whose entry the result holds, or None for the start of the line."""
        return self.map.at

    @property
    def plane(self) -> str:
        """``"x"``, ``"y"`` or ``"xy"``."""
        return self.map.plane

    @property
    def delta0(self) -> float:
        """The momentum offset."""
        return self.map.delta0

    @property
    def switched_off(self) -> tuple[str, ...]:
        """The exciters and AC dipoles that were left out."""
        return self.map.switched_off

    @property
    def closed_orbit(self) -> np.ndarray:
        """(x [m], px), (y, py) or all four, according to the plane."""
        return self._turn.frame.origin.copy()

    def to_json(self, path: _storage.PathLike) -> None:
        """Save the result; `from_json` restores it exactly."""
        _storage.write(path, self._to_document())

    @abstractmethod
    def _to_document(self, along_ring: bool = True) -> _storage.Document: ...

    def _common_fields(self) -> dict[str, Any]:
        """Some are saved only for other readers of the file; ours derives them."""
        settings = ("order", "gauge", "at", "plane", "delta0", "warnings")
        optics = ("tune", "beta", "alpha", "closed_orbit", "tune_coefficients")
        return {name: getattr(self, name) for name in settings + optics} | {
            "map": self.map._to_document()
        }

    @abstractmethod
    def _rows(self) -> Rows: ...

    def _summary(self) -> tuple[str, Rows]:
        rows = [*self._rows(), ("map", f"order {self.map.order}, {method_text(self.map)}")]
        if self.switched_off:
            rows += [
                ("switched off", f"{listing(self.switched_off, 5)}: time-dependent, like the RF")
            ]
        rows += [("warning", doubt) for doubt in self.warnings]
        return f"Nonlinear Twiss K({self.order}), {self._kind}, {place_text(self.map)}", rows

    @property
    def _kind(self) -> str:
        return f"{self.gauge} gauge"
