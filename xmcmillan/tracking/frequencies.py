"""Frequency maps: tunes on a grid of amplitudes, and how far they wander."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from .._progress import progress, timed
from .._xsuite.swarm import Swarm
from ..errors import check_count, warn
from ..twiss.summary import Rows, Summarised
from .course import alive
from .launch import Launch, warn_if_stopped, what_was_tracked

_MOST_RECORDS = 2**22  # particles times turns that are held at once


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

    def plot(self, resonances: int = 5, figure: Any = None) -> Any:
        """Draw the diffusion over amplitudes and over tunes, and return the matplotlib Figure.

        `resonances` is the highest order of the lines that are drawn.
        """
        from ..plot.aperture import plot_frequency_map

        return plot_frequency_map(self, resonances, figure)

    def _summary(self) -> tuple[str, Rows]:
        rows = {"lost": f"{np.sum(self.turn < self.turns)} of {self.turn.size}"}
        for name, values in (("Qx", self.qx), ("Qy", self.qy)):
            if np.isfinite(values).any():
                rows[name] = f"from {np.nanmin(values):.5f} to {np.nanmax(values):.5f}"
        if np.isfinite(self.diffusion).any():
            middle, most = np.nanmedian(self.diffusion), np.nanmax(self.diffusion)
            rows["diffusion"] = f"{middle:.1f} in the median, {most:.1f} at most (log10)"
        rows["tracked"] = what_was_tracked(self.map_error)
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

    RF and apertures act. Synchrotron motion modulates the tunes, and shows as diffusion.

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
        The element at whose entrance the particles start, and their momentum offset.
    """
    check_count("turns", turns, 32)
    check_count("points", points, 1)
    axes = _actions("jx", jx, points), _actions("jy", jx if jy is None else jy, points)
    actions = np.array(np.meshgrid(*axes, indexing="ij"))
    w = np.zeros((4, actions[0].size))
    w[0::2] = np.sqrt(2 * actions.reshape(2, -1))
    launch = Launch(line, at, delta0, tolerance=1e-6, symplectic=True)
    if launch.ladder.is_worth(work := w.shape[1] * turns) and w.any():
        edge, steps = w.max(axis=1)[:, None], np.array([1, 1, 1, 0.5, 0.1])
        ends = edge * [steps[::-1], steps, steps, steps]
        tops = np.linalg.norm(ends, axis=0)
        launch.scout(ends / tops, tops, turns, work)

    batches = np.array_split(w, -(-work // _MOST_RECORDS), axis=1)
    found = [_tunes(launch, part, turns) for part in progress(batches, "Tracking") if part.size]
    first, second, turn = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
    first, second = (np.where(w[0::2] > 0, tunes, np.nan) for tunes in (first, second))
    moved = np.sqrt(np.nansum(_wrapped(second - first) ** 2, axis=0))
    diffusion = np.where(np.isnan(first).all(axis=0), np.nan, np.log10(np.maximum(moved, 1e-16)))
    if (turn < turns).all():
        warn("Every particle of the frequency map is lost. See dynamic_aperture for the actions.")
    shape, (x, _, y, _) = actions.shape[1:], launch.orbit[:, None] + launch.modes @ w
    columns = dict(x=x, y=y, qx=first[0], qy=first[1], diffusion=diffusion, turn=turn)
    return FrequencyMap(
        jx=actions[0],
        jy=actions[1],
        **{name: column.reshape(shape) for name, column in columns.items()},
        map_error=launch.ladder.error,
        turns=int(turns),
        at=at,
        delta0=float(delta0),
    )


def _actions(name: str, given: ArrayLike, points: int) -> np.ndarray:
    actions = np.array(given, float)
    if actions.ndim > 1 or not actions.size or not (np.isfinite(actions) & (actions >= 0)).all():
        raise ValueError(f"{name} must be an action [m] or a list of them, not {given!r}.")
    if actions.ndim == 0 and actions > 0:
        return actions * (np.arange(1, points + 1) / points) ** 2
    return np.atleast_1d(actions)


def _tunes(launch: Launch, w: np.ndarray, turns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In either half, shapes (2, n); and the turns lived."""
    signal = np.zeros((turns, 2, w.shape[1]), complex)

    def record(turn: int, living: Swarm) -> None:
        now = launch.normalised(living)
        signal[turn][:, living["particle_id"]] = now[0::2] - 1j * now[1::2]

    final = launch.ladder.track(launch.particles(w), turns, watch=record)
    warn_if_stopped(final["state"])
    half, lives, linear = turns // 2, alive(final), launch.tunes[:, None]
    tunes = np.full((2, 2, len(final)), np.nan)
    for i, part in enumerate((signal[:half], signal[-half:])):
        tunes[i][:, lives] = linear + _wrapped(_own_lines(part[..., lives], linear) - linear)
    return tunes[0], tunes[1], final["at_turn"]


def _wrapped(tune: np.ndarray) -> np.ndarray:
    return (tune + 0.5) % 1 - 0.5


def _own_lines(signal: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Both tunes (2, n). In a plane with little motion, the other's harmonics can be stronger."""
    spectrum, turns = windowed_spectrum(signal), len(signal)
    strongest = strongest_line(spectrum)
    harmonics = strongest[::-1, :, None] * np.array([-3, -2, -1, 1, 2, 3])
    driven = np.abs(_wrapped(harmonics - strongest[..., None])).min(axis=-1) < 0.1 / turns
    rest = spectrum[driven]
    for frequency in harmonics[driven].T:
        rest[np.abs(_wrapped(np.arange(turns) / turns - frequency[:, None])) < 4 / turns] = 0
    others = strongest.copy()
    others[driven] = strongest_line(rest)
    # On a resonance the tune itself is such a harmonic.
    closer = np.abs(_wrapped(others - linear)) < np.abs(_wrapped(strongest - linear)) / 2
    return np.where(closer, others, strongest)


def windowed_spectrum(signal: np.ndarray) -> np.ndarray:
    """Magnitudes (..., turns) of a signal (turns, ...) less its mean, under a sin^4 window."""
    window = np.sin(np.pi * np.arange(len(signal)) / len(signal)) ** 4
    samples = np.moveaxis(signal, 0, -1)
    return np.abs(np.fft.fft((samples - (samples @ window / window.sum())[..., None]) * window))


def strongest_line(spectrum: np.ndarray) -> np.ndarray:
    """Its frequency [1/turn], from the window's shape in the three highest bins."""
    turns, peak = spectrum.shape[-1], spectrum.argmax(axis=-1)[..., None]
    bins = np.take_along_axis(spectrum, (peak + [-1, 0, 1]) % turns, axis=-1)
    below, top, above = np.moveaxis(bins, -1, 0)
    return (peak[..., 0] + 3 * (above - below) / (below + 2 * top + above + 1e-300)) / turns
