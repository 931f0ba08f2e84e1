"""Each kind of magnet expanded once about its axis, and remembered.

A kind is known by the element's every byte and the particle's momentum, so a knob that changes a
magnet makes it a new kind, and nothing can go stale.
"""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._progress import progress
from .._xsuite.bodies import Body, closed_form_bends
from .._xsuite.classes import changes_reference
from .._xsuite.direct import SeriesParticle
from .._xsuite.lines import Reference
from .._xsuite.tpsa import LOCK, ffi, lib
from ..algebra import series as tpsa
from ..algebra.links import AXES
from ..algebra.polynomial import Basis, basis

_ALIKE = 1e-6  # of the largest coefficient: what is left over then needs far fewer degrees


class Kind(NamedTuple):
    body: Body
    reference: Reference


class Memo:
    """Arrays up to a total size in bytes. Those unused for longest go first."""

    _OVERHEAD = 1200  # [bytes] of the Python objects in an entry and its key, with room to spare

    def __init__(self, limit: int) -> None:
        self.limit, self.size = limit, 0
        self._entries: OrderedDict[Hashable, tuple[np.ndarray, int]] = OrderedDict()

    def get(self, key: Hashable) -> np.ndarray | None:
        if (entry := self._entries.get(key)) is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def add(self, key: Hashable, value: np.ndarray, key_size: int) -> None:
        size = value.nbytes + key_size + self._OVERHEAD
        self._entries[key], self.size = (value.copy(), size), self.size + size
        while self.size > self.limit:
            self.size -= self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        self._entries.clear()
        self.size = 0


memory = Memo(100_000_000)


def about_axis(kinds: Sequence[Kind], axes: tuple[int, ...], terms: Basis) -> np.ndarray:
    """`expand` about the axis, for distinct kinds, from memory where it has them."""
    with LOCK:
        changes, new = np.empty((len(kinds), 4, terms.size)), []
        for i, kind in enumerate(kinds):
            if (known := memory.get((kind, axes, terms))) is None:
                new.append(i)
            else:
                changes[i] = known
        changes[new] = expand([kinds[i] for i in new], np.zeros((len(new), 4)), axes, terms)
        for i in new:
            memory.add((kinds[i], axes, terms), changes[i], len(kinds[i].body.data))
    return changes


def cheaper_twin(kind: Kind, degree: int) -> Kind | None:
    """A bend in closed form whose map to this degree is nearly the kind's, if there is one.

    It is the cheapest that comes about as close as the one with all the kind's kicks.
    """
    twins = [Kind(body, kind.reference) for body in closed_form_bends(kind.body)]
    if not twins:
        return None

    def gap(twin: Kind) -> float:
        real, close = about_axis([kind, twin], AXES, basis(4, degree))
        return float(np.abs(close - real).max() / np.abs(real).max())

    least = gap(twins[-1])
    return next(twin for twin in twins if gap(twin) <= 1.5 * least) if least < _ALIKE else None


def expand(
    kinds: Sequence[Kind], centres: np.ndarray, axes: tuple[int, ...], terms: Basis
) -> np.ndarray:
    """The change (n, 4, terms) of (x, px, y, py) across each; NaN where tracking breaks down."""
    order, size = tpsa.positions(terms), terms.size
    start = np.zeros((len(kinds), 4, size))  # in the library's order
    start[:, :, 0], start[:, axes, order[terms.block(1)]] = centres, 1
    image, particles = start.copy(), dict[Reference, SeriesParticle]()
    rows, put, get = ffi.from_buffer("double[]", image), lib.mad_tpsa_setv, lib.mad_tpsa_getv
    with LOCK:
        for i, (body, reference) in enumerate(progress(kinds, "Expanding magnets")):
            if (particle := particles.get(reference)) is None:
                particle = particles[reference] = SeriesParticle(reference, tpsa.descriptor(terms))
            for k, coordinate in enumerate(particle.coordinates, start=4 * i):
                put(coordinate.ptr, 0, size, rows + k * size)
            particle.cross(body)
            for k, coordinate in enumerate(particle.coordinates, start=4 * i):
                get(coordinate.ptr, 0, size, rows + k * size)
            if particle.state[0] <= 0:
                image[i] = np.nan
            if particle.state[0] <= 0 or changes_reference(body.cls):
                del particles[reference]
    return (image - start)[..., order]
