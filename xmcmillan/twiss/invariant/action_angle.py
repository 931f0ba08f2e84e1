"""Action and angle on the level curves of K, tabulated so that whole beams are quick.

The angle is the time under the Hamiltonian flow of K, scaled to 2 pi a period. That time diverges
as a logarithm at the separatrix, so curves are labelled by the depth
t = -log(1 - sqrt(K / last level)). The table is made of Chebyshev series on cells in (t, theta),
which shrink wherever the series do not converge. It grows outwards only as far as it is used.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...algebra.linear import off_integer
from .level_curves import LevelCurves, Step, angle, direction, full_circle

NODES = chebyshev.chebpts1(16)
TOLERANCE = 1e-11
DEEPEST = 28.0  # K is then within 1e-12 of its last level, and rounding decides the angle
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1)
_WEIGHTS = _TO_INTEGRAL.sum(axis=0)
_MOST_CELLS, _BATCH, _PHASES = 600, 4096, 61


class _Band(NamedTuple):
    """The curves between two depths. The last axis of each series belongs to the depth."""

    inner: float
    outer: float
    edges: np.ndarray  # (cell + 1,) in theta, from 0 to 2 pi
    amplitude: np.ndarray  # sqrt(2 J)
    ratio: np.ndarray  # J / K, which keeps its digits next to the closed orbit
    phase: np.ndarray  # (cell, term in theta, term): the angle
    radius: np.ndarray  # the same for r / sqrt(2 J)


class ActionAngle:
    """From normalised points (2, n) on the closed curves to (J, angle), and back."""

    def __init__(self, curves: LevelCurves) -> None:
        self._curves = curves
        self._bands: tuple[_Band, ...] = ()

    def action(self, levels: np.ndarray) -> np.ndarray:
        result = np.empty(len(levels))
        for band, rows, t in self._by_band(levels):
            result[rows] = levels[rows] * chebyshev.chebval(t, band.ratio)
        return result

    def angle(self, w: np.ndarray, levels: np.ndarray) -> np.ndarray:
        theta, result = angle(w), np.empty(len(levels))
        for band, rows, t in self._by_band(levels):
            cells = np.searchsorted(band.edges[1:-1], theta[rows])
            s = _to_unit(theta[rows], band.edges[cells], band.edges[cells + 1])
            series = _in_cells(band.phase, cells, _powers(t))
            result[rows] = _sum(series, _powers(s, len(series)))
        return result

    def point(self, action: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """NaN for an action past the last curve's."""
        amplitude, w = np.sqrt(2 * action), np.full((2, len(action)), np.nan)
        bands = self._reach(lambda band: band.amplitude.sum() >= amplitude.max(initial=0))
        for index, rows in _groups(np.searchsorted([b.amplitude.sum() for b in bands], amplitude)):
            if index < len(bands):
                t = _solve(bands[index].amplitude[:, None], amplitude[rows])
                w[:, rows] = amplitude[rows] * _shape(bands[index], t, phase[rows])
        return w

    def tunes(self, levels: np.ndarray, step: Step, tune: float) -> np.ndarray:
        """Danilov's theorem: Q is the time that K's flow takes from z to M(z), over its period.

        Averaging that time around the curve cancels K's own error to first order. `tune` is Q
        at the centre, and gives the integer part.
        """
        phases, levels = np.tile(full_circle(_PHASES), len(levels)), levels.repeat(_PHASES)
        start = np.empty((2, len(levels)))
        for band, rows, t in self._by_band(levels):
            amplitude = np.sqrt(2 * np.abs(levels[rows] * chebyshev.chebval(t, band.ratio)))
            start[:, rows] = amplitude * _shape(band, t, phases[rows])
        advance = (self.angle(step(start), levels) - phases) / (2 * np.pi)
        return tune + off_integer(advance - tune).reshape(-1, _PHASES).mean(axis=1)

    def _by_band(self, levels: np.ndarray) -> Iterator[tuple[_Band, np.ndarray, np.ndarray]]:
        t = depth_of(levels, self._curves)
        bands = self._reach(lambda band: band.outer >= t.max(initial=0))
        for index, rows in _groups(np.searchsorted([band.outer for band in bands], t)):
            yield bands[index], rows, _to_unit(t[rows], bands[index].inner, bands[index].outer)

    def _reach(self, enough: Callable[[_Band], bool]) -> tuple[_Band, ...]:
        bands = self._bands
        while not (bands and (bands[-1].outer >= DEEPEST or enough(bands[-1]))):
            bands += (_next_band(self._curves, bands[-1] if bands else None),)
        self._bands = bands
        return bands


def depth_of(levels: np.ndarray, curves: LevelCurves) -> np.ndarray:
    share = np.minimum(np.sqrt(levels / curves.last_level), -np.expm1(-DEEPEST))
    return np.minimum(-np.log1p(-share), DEEPEST)


def wrapped(phase: np.ndarray) -> np.ndarray:
    """In [0, 2 pi). One modulo would round a tiny negative angle up to 2 pi."""
    return phase % (2 * np.pi) % (2 * np.pi)


def _shape(band: _Band, t: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The points at these depths and angles, over sqrt(2 J)."""
    powers = _powers(t)
    starts = ((-1.0) ** np.arange(band.phase.shape[1]) @ band.phase) @ powers  # of each cell
    phase = starts[0] + (phase - starts[0]) % (2 * np.pi)
    cells = np.sum(starts[1:] <= phase, axis=0)
    s = _solve(_in_cells(band.phase, cells, powers), phase)
    theta = band.edges[cells] + np.diff(band.edges)[cells] * (s + 1) / 2
    return _sum(_in_cells(band.radius, cells, powers), _powers(s)) * direction(theta)


def _in_cells(table: np.ndarray, cells: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Each point's series in theta, shape (term, n), from the powers of its depth."""
    series, by_point = np.empty((len(cells), table.shape[1])), np.ascontiguousarray(powers.T)
    for cell, part in _groups(cells):
        series[part] = by_point[part] @ table[cell].T
    return np.ascontiguousarray(series.T)


def _next_band(curves: LevelCurves, last: _Band | None) -> _Band:
    """As wide as converges, like a step of an integrator."""
    if last is None:
        nonlinear = curves.terms.radius(curves.k, 2) / np.sqrt(curves.last_level)
        inner, width, edges = 0.0, min(nonlinear, 1.0) / 2, np.linspace(0, 2 * np.pi, 9)
    else:
        inner, width, edges = last.outer, min(2 * (last.outer - last.inner), 2.0), last.edges
    while True:
        band, converged = _band(curves, inner, min(inner + width, DEEPEST), edges)
        if converged or width < 0.02 * inner + 1e-12:
            return band
        width /= 2


def _band(curves: LevelCurves, inner: float, outer: float, edges: np.ndarray) -> tuple[_Band, bool]:
    """The band, on cells split from `edges`, and whether its series in the depth converge."""
    levels = curves.last_level * np.expm1(-inner - (outer - inner) * (NODES + 1) / 2) ** 2
    while True:  # arrays are (level, cell, node)
        half = np.diff(edges)[:, None] / 2
        theta = edges[:-1, None] + half * (NODES + 1)
        rays = curves.rays(theta.ravel())
        flat = rays.radius(levels)
        r, slope, density, sector = (
            values.reshape(len(levels), *theta.shape)
            for values in (flat, rays.slope(flat), rays.density(flat), rays.sector(flat))
        )
        pace = half * r * density / slope  # Hamilton's equations give dt/dtheta
        noise = 1e-13 * (levels[:, None, None] / (r * slope)) ** 2  # of the pace, near a saddle
        allowed = np.abs(pace).max(axis=2) * (TOLERANCE + noise.max(axis=2))
        rough = (_tail(np.moveaxis(pace, 2, 0)) > allowed).any(axis=0) & (half[:, 0] > 1e-8)
        if not rough.any() or len(edges) > _MOST_CELLS:
            break
        edges = np.sort(np.r_[edges, (edges[:-1] + half[:, 0])[rough]])

    action = np.sum(half * sector * _WEIGHTS, axis=(1, 2)) / (2 * np.pi)
    pace *= 2 * np.pi / np.sum(pace * _WEIGHTS, axis=(1, 2), keepdims=True)
    phase, spans = pace @ _TO_INTEGRAL.T, pace @ _WEIGHTS
    phase[..., 0] += np.cumsum(spans, axis=1) - spans
    # The angle counts from where the main spectral line of u - i v has phase zero.
    lag = theta - phase @ chebyshev.chebvander(NODES, len(NODES)).T
    phase[..., 0] += np.angle(np.sum(r * np.exp(1j * lag) * pace * _WEIGHTS, axis=(1, 2)))[:, None]

    amplitude = np.sqrt(2 * np.abs(action))
    radius = r / amplitude[:, None, None] @ _TO_SERIES.T
    series = (
        np.tensordot(values, _TO_SERIES, axes=(0, 1))
        for values in (amplitude, action / levels, phase, radius)
    )
    converged = _tail(phase).max() < 10 * TOLERANCE + noise.max()
    return _Band(inner, outer, edges, *series), bool(converged)


def _tail(values: np.ndarray) -> np.ndarray:
    """The last terms of the series through values at the nodes, which run along the first axis."""
    return np.abs(np.tensordot(_TO_SERIES[-2:], values, axes=1)).max(axis=0)


def _powers(s: np.ndarray, count: int = len(NODES)) -> np.ndarray:
    """The Chebyshev polynomials, shape (count, n): `chebvander` without its temporaries."""
    powers, twice = np.empty((count, len(s))), 2 * s
    powers[0], powers[1] = 1, s
    for n in range(2, count):
        np.multiply(twice, powers[n - 1], out=powers[n])
        powers[n] -= powers[n - 2]
    return powers


def _sum(series: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return np.einsum("tn,tn->n", series, powers)


def _to_unit(value: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    return 2 * (value - low) / (high - low) - 1


def _solve(series: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where in [-1, 1] rising series (term, n) reach their targets, by Newton's method."""
    slopes, scale = chebyshev.chebder(np.eye(len(series))) @ series, np.abs(series).sum(axis=0)
    s = np.clip((target - series[0]) / np.maximum(series[1], 1e-16 * scale), -1, 1)
    for _ in range(30):
        powers = _powers(s, len(series))
        excess = _sum(series, powers) - target
        slope = np.maximum(_sum(slopes, powers[:-1]), 1e-16 * scale)
        before, s = s, np.clip(s - excess / slope, -1, 1)
        if ((np.abs(s - before) < 1e-7) | (np.abs(excess) < 1e-15 * scale)).all():
            break
    return s


def _groups(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The rows that share each label, in batches that stay in the processor's cache."""
    order = np.argsort(labels.astype(np.int16), kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        for first in range(0, len(rows), _BATCH):
            yield int(labels[rows[0]]), rows[first : first + _BATCH]
