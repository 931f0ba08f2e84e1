"""A passive element that records particles pass by pass, and gives the one-turn map from them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xobjects as xo
import xtrack as xt

from .. import _limits
from .._xsuite.lines import known_elements, unviewed
from .base import CheckedElement

if TYPE_CHECKING:
    from ..algebra.taylor import TaylorMap
    from .polynomial_map import PolynomialMap


class OneTurnMapExtractor(CheckedElement, xt.BeamElement):
    """Marks an observation point, and records particles there on successive passes.

    It does not act on them. `extract` sends its own probes; `fit` uses what you tracked.

    Parameters
    ----------
    num_particles
        Particles with a `particle_id` below this are recorded.
    num_turns
        Passes with `at_turn` below this are recorded. Two give one point of the map each.
    """

    _xofields = {"num_particles": xo.Int64, "num_turns": xo.Int64, "records": xo.Float64[:]}
    _settings = ("num_particles", "num_turns")
    _extra_c_sources = [Path(__file__).with_suffix(".h")]
    _skip_in_repr = ["records"]
    _is_passive = True
    behaves_like_drift = True

    def __init__(self, num_particles: int = 1024, num_turns: int = 4, **kwargs: Any) -> None:
        if kwargs.get("_xobject") is None:
            self._check(num_particles=num_particles, num_turns=num_turns)
            size = 6 * int(num_particles) * int(num_turns)
            if len(kwargs.setdefault("records", np.zeros(size))) != size:
                raise ValueError(f"OneTurnMapExtractor: records must hold {size} numbers.")
        self._initialize(dict(num_particles=num_particles, num_turns=num_turns), kwargs)

    def _check(self, **settings: float) -> None:
        particles = _limits.whole("num_particles", settings["num_particles"], 1)
        turns = _limits.whole("num_turns", settings["num_turns"], 2)
        _limits.RECORDS.check(particles * turns, "num_particles times num_turns gives")
        if hasattr(self, "_xobject") and 6 * particles * turns != len(self.records):
            raise ValueError("The size of a OneTurnMapExtractor is fixed. Make a new one.")

    def clear(self) -> None:
        """Forget what was recorded. Do this after changing the ring."""
        self.records[:] = 0.0

    def _passes(self) -> np.ndarray:
        """Shape (particle, turn, 6), as extractor.h lays them out."""
        records = self._context.nparray_from_context_array(self.records)
        return records.reshape(self.num_particles, self.num_turns, 6)

    def extract(
        self, line: xt.Line, order: int = 3, plane: str = "x", delta0: float = 0.0
    ) -> "TaylorMap":
        """The one-turn map here, from probes whose amplitudes are chosen for the best accuracy.

        This is ``one_turn_map(line, at=<this element>, method="probes")``. It works on a copy of
        the line, on the line's context, so what you recorded stays.
        """
        from ..expansion.one_turn import one_turn_map

        return one_turn_map(line, order, self._name_in(line), plane, delta0, "probes")

    def as_element(
        self,
        line: xt.Line,
        jx: float,
        jy: float | None = None,
        delta: float | tuple[float, float] = 0.0,
        tolerance: float = 1e-6,
        symplectic: bool = True,
    ) -> "PolynomialMap":
        """One whole turn from here as a single `PolynomialMap`, without RF and apertures.

        The arguments are those of `fast_line`, which cuts the ring where one map is not enough.
        """
        from ..tracking.fast.fast_line import one_turn_element

        return one_turn_element(line, self._name_in(line), jx, jy, delta, tolerance, symplectic)

    def _name_in(self, line: xt.Line) -> str:
        from ..ring.ring import Ring

        # By name, since a line that is still being composed is laid out in a copy.
        ring, known = Ring(line), known_elements(line)
        twins = [ring.source.get(name) for name, e in known.items() if unviewed(e) is self]
        places = [i for i, e in enumerate(ring.elements) if any(e is unviewed(t) for t in twins)]
        if len(places) != 1:
            raise ValueError(
                f"This extractor stands {len(places)} times in the line. Place it once, or name "
                "the place: xm.one_turn_map(line, at=..., method='probes')."
            )
        return ring.names[places[0]]

    def fit(self, order: int = 3, plane: str = "x") -> "TaylorMap":
        """The one-turn map here, fitted to every pair of successive passes that was recorded.

        The particles should share one momentum and fill an area about the closed orbit, in one
        plane. The map's `error` tells how well they fix each order.
        """
        from ..algebra.fitting import fit_map

        order, passes = _limits.MAP_ORDER.order(order, 1), self._passes()
        before, after = passes[:, :-1], passes[:, 1:]
        paired = (before[..., 5] > 0) & (before[..., 5] == after[..., 5])
        return fit_map(before[paired][:, :5].T, after[paired][:, :5].T, order, plane)

    def to_dict(self, **options: Any) -> dict[str, Any]:
        saved = CheckedElement.to_dict(self, **options)
        saved.pop("records", None)
        records = self._passes().flatten()
        return saved | {"records": records} if records.any() else saved
