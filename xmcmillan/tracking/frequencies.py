"""Frequency maps: tunes on a grid of amplitudes, and how far they wander."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .. import _limits
from .._progress import progress, timed
from .._summary import Rows, Summarised
from .._xsuite.beam import Beam
from ..algebra.linear import forward_tune, off_integer
from ..errors import warn
from ..ring.model_check import check_models
from ..ring.ring import Ring
from .launch import Launch, Origin, Rays, warn_if_stopped, what_was_tracked
from .spectra import betatron_tunes

_MOST_RECORDS = 2**22  # particles times turns that are held at once
_TOLERANCE = 1e-6  # per turn, which moves a tune by less than that
# The magnet models are checked on so many regular particles, for so many turns.
_CHECKED, _CHECKED_TURNS, _REGULAR = 7, 128, -3
_NOTICED = 0.03  # of a particle's tune shift


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyMap(Summarised):
    """What `frequency_map` returns. The arrays have the shape (len(jx), len(jy)).

    Attributes
    ----------
    jx, jy, x, y
        Each start's actions [m], and its place [m]. Its normalised angles are zero.
    qx, qy
        The tunes in the first half of the turns, with their integer part and not folded about a
        half. NaN for a particle that is lost, or at rest in that plane.
    diffusion
        log10 of how far the tunes move from the first half to the second.
    turn
        At which the particle was lost; `turns` if it lived.
    map_error
        The fast lines' measured error per turn; 0 if the ring itself was tracked.
    why_no_maps
        In that case, the reason.
    turns, at, delta0
        As given.
    """

    jx: np.ndarray
    jy: np.ndarray
    x: np.ndarray
    y: np.ndarray
    qx: np.ndarray
    qy: np.ndarray
    diffusion: np.ndarray
    turn: np.ndarray
    map_error: float
    turns: int
    at: str | None
    delta0: float
    why_no_maps: str = ""

    def plot(self, resonances: int = 5, figure: Any = None) -> Any:
        """Draw the diffusion over amplitudes and over tunes, and return the matplotlib Figure.

        `resonances` is the highest order of the lines that are drawn.
        """
        from ..plot.aperture import plot_frequency_map

        resonances = _limits.RESONANCE_ORDER.count("resonances", resonances, 0)
        return plot_frequency_map(self, resonances, figure)

    def _summary(self) -> tuple[str, Rows]:
        rows = {"lost": f"{np.sum(self.turn < self.turns)} of {self.turn.size}"}
        for name, values in (("Qx", self.qx), ("Qy", self.qy)):
            if np.isfinite(values).any():
                rows[name] = f"from {np.nanmin(values):.5f} to {np.nanmax(values):.5f}"
        if np.isfinite(self.diffusion).any():
            middle, most = np.nanmedian(self.diffusion), np.nanmax(self.diffusion)
            rows["diffusion"] = f"{middle:.1f} in the median, {most:.1f} at most (log10)"
        rows["tracked"] = what_was_tracked(self.map_error, self.why_no_maps)
        head = (
            f"Frequency map to Jx = {self.jx.max():.3g} m and Jy = {self.jy.max():.3g} m at "
            f"{self.at or 'the start'}: {self.turns} turns, delta0 = {self.delta0:g}"
        )
        return head, [*rows.items()]


@timed()
def frequency_map(
    line: xt.Line,
    jx: ArrayLike,
    jy: ArrayLike | None = None,
    turns: int = 1024,
    at: str | None = None,
    delta0: float = 0.0,
    *,
    points: int = 32,
) -> FrequencyMap:
    """Tunes and their diffusion on a grid, tracked on a symplectic fast line where that gains.

    RF, radiation and apertures act. With RF the grid lies about the 6D closed orbit, and a tune is
    the mean over the synchrotron motion. One that takes longer than the turns shows as diffusion.

    Parameters
    ----------
    line
        The ring. It is left as it was.
    jx, jy
        The largest actions [m], for a grid of `points` even steps in each amplitude; or the
        grid's actions themselves. jy defaults to jx.
    turns
        In all; each half gives a tune.
    at, delta0
        The element at whose entrance the particles start, and their momentum offset, from the
        synchronous particle's.
    """
    turns = _limits.SIGNAL_TURNS.count("turns", turns, 32)
    points, jy = _limits.whole("points", points, 1), jx if jy is None else jy
    nx, ny = _count_of(jx, points), _count_of(jy, points)
    _limits.GRID_POINTS.check(max(nx, 1) * max(ny, 1), "The grid of jx, jy and points has")
    _limits.PARTICLE_TURNS.check(work := nx * ny * turns, "The map takes")
    axes = _actions("jx", jx, points), _actions("jy", jy, points)
    actions = np.array(np.meshgrid(*axes, indexing="ij"))
    w = np.zeros((4, actions[0].size))
    w[0::2] = np.sqrt(2 * actions.reshape(2, -1))
    launch = Launch(Ring(line, at), turns, _TOLERANCE, True, w.shape[1])
    origin, linear = _linear_motion(launch, delta0)
    if launch.tracker.is_worth(work) and w.any():
        edge, steps = w.max(axis=1)[:, None], np.array([1, 1, 1, 0.5, 0.1])
        ends = edge * [steps[::-1], steps, steps, steps]
        tops = np.linalg.norm(ends, axis=0)
        launch.build_for(launch.first_look(Rays.about(origin, ends / tops, tops), tops)[1], work)

    points6 = _points(origin, w)
    batches = np.array_split(points6, min(-(-work // _MOST_RECORDS), w.shape[1]), axis=1)
    found = [_tunes(launch, part, linear, turns) for part in progress(batches, "Parts of the map")]
    first, second, turn = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    first, second = (np.where(w[0::2] > 0, tunes, np.nan) for tunes in (first, second))
    moved = np.sqrt(np.nansum(off_integer(second - first) ** 2, axis=0))
    diffusion = np.where(np.isnan(first).all(axis=0), np.nan, np.log10(np.maximum(moved, 1e-16)))
    launch.warn_if_no_bucket()
    if (turn < turns).all():
        warn("Every particle of the frequency map is lost. See dynamic_aperture for the actions.")
    if len(regular := np.flatnonzero((diffusion < _REGULAR) & w[0::2].all(axis=0))):
        some = w[:, regular[np.linspace(0, len(regular) - 1, _CHECKED).astype(int)]]

        def changes(fine: xt.Line) -> list[str]:
            other = Launch(Ring(fine, at), turns, _TOLERANCE, True, 0)
            return _shift_changes(*(_shifts(each, delta0, some) for each in (launch, other)))

        check_models(line, "the frequency map", np.abs(some).max(), changes)
    shape, (x, y) = actions.shape[1:], points6[[0, 2]]
    columns = dict(x=x, y=y, qx=first[0], qy=first[1], diffusion=diffusion, turn=turn)
    return FrequencyMap(
        jx=actions[0],
        jy=actions[1],
        **{name: column.reshape(shape) for name, column in columns.items()},
        map_error=launch.map_error,
        why_no_maps=launch.why_no_maps,
        turns=turns,
        at=at,
        delta0=float(delta0),
    )


def _linear_motion(launch: Launch, delta0: float) -> tuple[Origin, np.ndarray]:
    """The origin, from which the launch then looks, and its tunes (2, 1)."""
    tw = launch.look_from(origin := launch.origin(delta0))
    return origin, np.array([[forward_tune(q)] for q in (tw.qx, tw.qy)])


def _points(origin: Origin, w: np.ndarray) -> np.ndarray:
    return origin.point[:, None] + np.r_[origin.modes @ w, np.zeros((2, w.shape[1]))]


def _shifts(launch: Launch, delta0: float, w: np.ndarray) -> np.ndarray:
    """Of the tunes from the linear ones, roughly, at these normalised points."""
    origin, linear = _linear_motion(launch, delta0)
    return off_integer(_tunes(launch, _points(origin, w), linear, _CHECKED_TURNS)[0] - linear)


def _shift_changes(coarse: np.ndarray, fine: np.ndarray) -> list[str]:
    """By the median, since a particle next to a resonance moves with any change."""
    moved, largest = (np.nan_to_num(np.abs(a)).max(axis=0) for a in (fine - coarse, coarse))
    if np.median(moved - _NOTICED * largest) <= _TOLERANCE:
        return []
    return [f"tunes by up to {moved.max():.2g}, where they shift by up to {largest.max():.2g}"]


def _count_of(given: ArrayLike, points: int) -> int:
    """The length of `_actions`, before they are made."""
    size = _limits.size_of(given)
    return points if size == 1 and np.ndim(given) == 0 and given else size


def _actions(name: str, given: ArrayLike, points: int) -> np.ndarray:
    actions = np.array(given, float)
    if actions.ndim > 1 or not actions.size or not (np.isfinite(actions) & (actions >= 0)).all():
        raise ValueError(f"{name} must be an action [m] or a list of them, not {given!r}.")
    if actions.ndim == 0 and actions > 0:
        return actions * (np.arange(1, points + 1) / points) ** 2
    return np.atleast_1d(actions)


def _tunes(
    launch: Launch, points: np.ndarray, linear: np.ndarray, turns: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In either half, shapes (2, n); and the turns lived."""
    start = launch.normalised(beam := launch.particles(points))
    signal, passes = np.zeros((turns, len(beam), 3), complex), np.zeros(len(beam), int)

    def record(turn: int, living: Beam) -> None:
        now, who = launch.normalised(living), living["particle_id"]
        signal[passes[who], who] = np.vstack([now[0::2] - 1j * now[1::2], living["delta"]]).T
        passes[who] += 1

    for _ in progress(launch.tracker.strides(beam, turns, record), "Tracking", turns, int):
        pass
    warn_if_stopped(beam["state"])
    # With SyncTime, a particle sits out some of the turns.
    signal = signal[: passes[beam.alive].min(initial=turns), beam.alive].swapaxes(1, 2)
    sizes = np.hypot(start[0::2], start[1::2])[:, beam.alive]
    half, tunes = len(signal) // 2, np.full((2, 2, len(beam)), np.nan)
    for i, part in enumerate((signal[:half], signal[-half:])):
        tunes[i][:, beam.alive] = betatron_tunes(part[:, :2], part[:, 2].real, linear, sizes)
    return tunes[0], tunes[1], beam["at_turn"]
