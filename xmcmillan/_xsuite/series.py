"""Power series through xtrack's kernels, with a descriptor of our own choosing."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import xtrack as xt

from . import private_names
from .lines import Element, own_context, private_line

# The power-series kernel accepts these, but leaves out the RF classes' transverse kick without a
# word, and can test the aperture on the orbit only.
_NOT_SERIES = {
    xt.RFMultipole,
    xt.CrabCavity,
    xt.ThickSliceCrabCavity,
    xt.ThinSliceCrabCavity,
    xt.LimitRectEllipse,
}


@cache
@private_names()
def series_classes() -> frozenset[type]:
    """The classes that xtrack's prebuilt power-series kernel tracks correctly."""
    from xtrack.prebuilt_kernel_definitions import TPSA_SUPPORTED_ELEMENTS
    from xtrack.tracker_data import _expand_element_classes_with_slice_classes

    structs = _expand_element_classes_with_slice_classes(TPSA_SUPPORTED_ELEMENTS)
    return frozenset(struct._DressingClass for struct in structs) - _NOT_SERIES


def tracks_series(element: Element) -> bool:
    return type(element) in series_classes() or getattr(element, "_tracks_series", False)


class SeriesTracker:
    """Tracks power series through the elements that take them, and records them at each entrance.

    It steps over all other elements.
    """

    def __init__(
        self, elements: Sequence[Element], parents: dict[str, Element], reference: dict[str, float]
    ) -> None:
        stock, marker = series_classes(), xt.Marker()
        line = private_line([e if type(e) in stock else marker for e in elements], parents)
        line.skip_end_turn_actions = True
        self._tracker = line.tracker
        # A small kernel for each of our classes compiles far faster than one for the whole line.
        self._ours = {
            i: e.copy(_context=own_context())
            for i, e in enumerate(elements)
            if type(e) not in stock and tracks_series(e)
        }
        self._particle = xt.ParticlesTpsa(order=1, _context=own_context(), **reference)
        self._length = len(elements)

    @private_names()
    def prepare(self, descriptor: Any, positions: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        """Switch to a small descriptor: `ParticlesTpsa` itself insists on six variables.

        Returns the series of x, px, y, py, which tracking overwrites in place, and the array
        (element, coordinate, coefficient) that it fills with the coefficients at `positions`.
        """
        particle, slots = self._particle, 4 * len(positions)
        particle.coords = [descriptor.constant(particle._ref(name)) for name in xt.tpsa.COORDS]
        particle._local_series = {
            name: descriptor.constant(series.const_part)
            for name, series in particle._local_series.items()
        }
        particle._xobject = particle._build_xobject()
        monitor = xt.MultiElementMonitor._XoStruct(
            stop_at_turn=1,
            part_id_end=1,
            at_element_mapping=np.arange(self._length),
            data=(1, 1, 7, self._length),
            tpsa_addresses=(0, 0, 0),
            monomial_indices=np.tile(positions, 4),
            coord_indices=np.repeat(np.arange(4), len(positions)),
            coefficients=(1, self._length, slots),
            _context=own_context(),
        )
        # The tracker would build a new monitor, slowly, for every stretch of the ring.
        holder = xt.MultiElementMonitor.__new__(xt.MultiElementMonitor)
        holder.__dict__["_xobject"] = monitor
        self._tracker._get_multi_element_monitor = lambda *args, **kwargs: holder
        record = monitor.coefficients.to_nplike().reshape(self._length, 4, len(positions))
        return particle.coords[:4], record

    @private_names()
    def track(self, start: int, stop: int) -> int | None:
        """Track from zeta = 0 and the reference delta. Returns where the series broke, if so."""
        particle = self._particle
        for name in ("zeta", "delta"):
            getattr(particle, name).clear()
            getattr(particle, name).set_const_part(particle._ref(name))
        for end in sorted({stop, *(i + 1 for i in self._ours if start <= i < stop)}):
            try:
                self._tracker._track(particle, ele_start=start, num_elements=end - start)
                if end - 1 in self._ours:
                    particle._xobject.at_element = end - 1
                    self._ours[end - 1].track(particle)
            except RuntimeError:
                if particle._xobject.state > 0:
                    raise
                return int(particle._xobject.at_element)
            start = end
        return None
