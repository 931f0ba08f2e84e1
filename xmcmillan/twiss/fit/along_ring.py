"""The maps from a fit's place to every element, tracked when they are first asked for."""

from dataclasses import astuple
from functools import cached_property
from typing import Any

import numpy as np

from ...algebra.polynomial import basis
from ...expansion.one_turn import Transport
from ..invariant.level_curves import LevelCurves
from .least_squares import in_units
from .orbits import Mode
from .region import within

_HIGHEST = 12  # degree; a file holds such a map for every element
_SMALL = 1e-6  # of the region, for the linear part


class TrackedTransport:
    def __init__(self, mode: Mode, curves: LevelCurves, degree: int) -> None:
        self._mode, self._curves, self._terms = mode, curves, basis(2, min(degree, _HIGHEST))

    def __reduce__(self) -> tuple[Any, ...]:
        return Transport, astuple(self.transport)  # kernels do not pickle

    @cached_property
    def transport(self) -> Transport:
        terms, points = self._terms, within(self._curves, 3 * self._terms.size)
        size = np.hypot(*points).max()
        steps = _SMALL * size * np.c_[np.zeros(2), np.eye(2), -np.eye(2)]
        path = self._path(np.c_[steps, points])
        centre, slopes = path[..., :1], (path[..., 1:3] - path[..., 3:5]) / (2 * _SMALL)
        rest = path[..., 5:] - centre - slopes @ points / size
        higher = rest @ np.linalg.pinv(terms.monomials(points / size)[3:])
        series = in_units(np.concatenate([centre, slopes, higher], axis=-1), size, 0)
        return Transport(
            self._mode.ring.names, np.array(self._mode.ring.line.get_table().s), series
        )

    def _path(self, w: np.ndarray) -> np.ndarray:
        """The plane's coordinates (row, 2, n), going round from the mode's place."""
        mode, points = self._mode, self._mode.points(w)
        beam = mode.rest.reference.at(points.reshape(4, -1), mode.delta0)
        path = np.empty((mode.size + 1, 2, w.shape[1]))
        for row in (*range(mode.start, mode.size + 1), *range(mode.start)):
            path[row] = beam.points.reshape(points.shape)[mode.rows].mean(axis=-1)
            beam = mode.rest.cross(beam, range(row, row + 1)) if row < mode.size else beam
        return path
