"""Whether the magnet models decide a spill: the stable area halfway along its ramps."""

from collections.abc import Mapping

import xtrack as xt

from ...errors import PhysicsError
from ...ring.model_check import Figure, check_models, differences
from ...ring.ring import Ring
from ...twiss.analysis import analyse
from ...twiss.figures import area_figure

_ORDER = 6  # as a plain number it keeps to the series where that serves, which is quick
_NOTICED = 0.03  # of the area; it moves the spill by about that share of its length


def check_spill_models(line: xt.Line, halfway: Mapping[str, float], plane: str) -> None:
    def area(each: xt.Line) -> list[Figure]:
        (ring := Ring(each)).set(halfway)
        return [area_figure(analyse(ring.line, _ORDER, plane=plane), _NOTICED)]

    def changes(fine: xt.Line) -> list[str]:
        try:
            coarse = area(line)
        except PhysicsError:  # a spill needs no series
            return []
        return differences(coarse, area(fine))

    check_models(line, "the spill", list(halfway.values()), changes)
