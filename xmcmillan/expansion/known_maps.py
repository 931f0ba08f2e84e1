"""Magnets expanded once, and then composed.

xtrack integrates a bend in hundreds of steps, and a ring has few kinds of magnet. On the axis each
kind has one Taylor map. The maps are remembered by the element's whole content, so a knob that
changes a magnet makes it a new kind, and nothing can go stale.
"""

from collections import Counter
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.series import SeriesElement, SeriesParticle
from .._xsuite.tpsa import ffi, lib
from ..algebra import series as tpsa
from ..algebra.polynomial import Basis, basis

_BENDS = (xt.Bend, xt.RBend, xt.ThickSliceBend, xt.ThickSliceRBend)
_MAGNETS = (*_BENDS, xt.Quadrupole, xt.Sextupole, xt.Octupole, xt.Multipole)
ENERGY_CHANGES = {xt.ReferenceEnergyIncrease, xt.ReferenceEnergyChange}
# An orbit this close counts as the axis [m, rad]: the integrator's own error leaves about 1e-9.
# The offset is followed to first order, so the error goes as its square.
ON_AXIS = 1e-7
_MOST_KEPT = 2_000_000  # monomials over all maps, about 200 MB

memory: dict[Any, dict[Any, "KnownMap | None"]] = {}  # by setting, then by content


def worth_knowing(elements: list[Any], series: dict[int, SeriesElement]) -> dict[int, Any]:
    """The content of each bend and of each magnet that repeats, by the element's id."""
    if ENERGY_CHANGES & set(map(type, elements)):
        return {}  # the maps hold at the reference energy only
    magnets = {id(e): type(e) for e in elements if type(e) in _MAGNETS}
    content = {key: series[key].content() for key in magnets}
    count = Counter(content.get(id(e)) for e in elements)
    return {key: c for key, c in content.items() if count[c] > 1 or magnets[key] in _BENDS}


class Composer:
    """Takes one series particle across magnets, where their known maps apply."""

    def __init__(self, particle: SeriesParticle, reference: dict[str, float], terms: Basis) -> None:
        if sum(len(maps) * kept.size for (_, kept), maps in memory.items()) > _MOST_KEPT:
            memory.clear()
        self._maps = memory.setdefault((tuple(reference.items()), terms), {})
        self._reference, self._terms = reference, terms
        self._scratch: SeriesParticle | None = None
        pointers = [coordinate.ptr for coordinate in particle.coordinates]
        self._moving = ffi.new("void*[]", pointers[: terms.num_vars])
        self._idle = pointers[terms.num_vars :]

    def cross(self, magnet: SeriesElement, content: Any, orbit: tuple[float, ...]) -> bool:
        """False if the magnet has to be tracked: off the axis, or out of the horizontal plane."""
        if not max(map(abs, orbit)) <= ON_AXIS or not all(map(lib.mad_tpsa_isnul, self._idle)):
            return False
        if content not in self._maps:
            self._maps[content] = self._expand(magnet)
        if (known := self._maps[content]) is not None:
            known.apply(orbit, self._moving)
        return known is not None

    def _expand(self, magnet: SeriesElement) -> "KnownMap | None":
        longer, count = basis(self._terms.num_vars, self._terms.degree + 1), self._terms.num_vars
        particle = self._scratch or SeriesParticle(self._reference, tpsa.descriptor(longer))
        tpsa.write(particle, longer.linear(np.eye(4, count)), longer)
        kernel, arguments = magnet.caller(particle, {})
        kernel(*arguments)
        image = tpsa.read(particle, longer)
        if particle.state[0] <= 0 or not np.isfinite(image).all() or image[count:].any():
            self._scratch = None
            return None
        self._scratch = particle
        return KnownMap(image[:count], longer, self._terms)


class KnownMap:
    """A map about the axis, whose next order corrects its last for a small offset."""

    def __init__(self, image: np.ndarray, longer: Basis, terms: Basis) -> None:
        self._count = len(image)
        self._is_identity = np.array_equal(image, longer.linear(np.eye(self._count)))
        self._series = [tpsa.to_series(p, terms) for p in terms.resize(image)]
        self._pointers = ffi.new("void*[]", [series.ptr for series in self._series])
        self._slope: np.ndarray | None = None
        if image[:, terms.size :].any():
            block = terms.block(terms.degree)
            order = block.start + np.argsort(tpsa.positions(terms)[block])  # the library's
            self._first, self._size = block.start, len(order)
            slope = longer.jacobian(image)[:, :, order].swapaxes(0, 1).reshape(self._count, -1)
            self._slope = np.vstack([image[:, order].ravel(), slope])
            self._last = np.empty(self._slope.shape[1])
            self._buffer = ffi.from_buffer("double[]", self._last)

    def apply(self, orbit: tuple[float, ...], coordinates: Any) -> None:
        count = self._count
        if self._slope is not None:
            np.dot((1.0, *orbit[:count]), self._slope, out=self._last)
            for k in range(count):
                row = self._buffer + k * self._size
                lib.mad_tpsa_setv(self._pointers[k], self._first, self._size, row)
        if not self._is_identity:
            lib.mad_tpsa_compose(count, self._pointers, count, coordinates, coordinates)
