"""Betatron tunes from turn-by-turn signals. The first axis runs over the turns."""

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.linear import off_integer

_SAME_LINE, _LINE_WIDTH = 0.1, 4  # [bins]: between two that are one, and under the window's peak
_HARMONICS = np.arange(-4, 5)  # of the synchrotron tune, in the orbit's motion
_SWOLLEN, _LEFT = 1.7, 0.3  # of the first amplitude: with lines that matter, and without them
_STEADY = 1e-12  # the swing in delta of a particle whose momentum is fixed
_ENCIRCLES = 0.2  # the least amplitude over the mean, for the phase to be followed turn by turn
_NEXT_TO_ZERO, _ROUNDS = 6, 8  # [bins] within which a line and the mean overlap; to part them


def betatron_tunes(
    signal: np.ndarray, delta: np.ndarray, linear: np.ndarray, amplitude: np.ndarray
) -> np.ndarray:
    """Both tunes (2, n), within a half of the `linear` ones (2, 1).

    The `signal` (turns, 2, n) is X - i PX and Y - i PY, which started at `amplitude` (2, n).
    """
    moves, turns = np.ptp(delta, axis=0) > _STEADY, len(signal)
    qs = np.abs(off_integer(strongest_line(windowed_spectrum(delta))))
    size = np.abs(signal).max(axis=0)
    is_swollen, signal = moves & (size > _SWOLLEN * amplitude), signal.copy()
    is_swamped = is_swollen & (np.abs(np.abs(off_integer(linear)) - qs) > _LINE_WIDTH / turns)
    for plane, k in np.argwhere(is_swollen):
        line = strongest_line(windowed_spectrum(signal[:, plane, k]))
        is_swamped[plane, k] &= abs(abs(off_integer(line)) - qs[k]) < 1 / turns
        rest = _without_synchrotron_lines(signal[:, plane, k], qs[k], linear[plane, 0])
        # With neither, the tune itself was one of those lines.
        if is_swamped[plane, k] or np.std(rest) > _LEFT * amplitude[plane, k]:
            signal[:, plane, k] = rest
    strongest, own = _own_lines(signal, linear)
    # Chromaticity can make a sideband the strongest line. The phase's mean advance is the tune.
    size, mean = np.abs(signal), _mean_advance(signal, own)
    is_clear = (size.min(axis=0) > _ENCIRCLES * size.mean(axis=0)) & (own == strongest) & moves
    own = np.where(is_clear & (np.abs(mean - own) > _SAME_LINE / turns), mean, own)
    # Motion so small that other lines still rule it has hardly any detuning.
    for plane, k in np.argwhere(is_swamped & ~is_clear):
        off = np.abs(off_integer(np.arange(turns) / turns - linear[plane, 0]))
        spectrum = windowed_spectrum(signal[:, plane, k])
        peak = np.argmax(spectrum * (off < max(qs[k] / 2, 1 / turns)))
        own[plane, k] = strongest_line(spectrum, peak)
    return linear + off_integer(own - linear)


def _window(turns: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(turns) / turns) ** 4


def _without_synchrotron_lines(signal: np.ndarray, qs: float, linear: float) -> np.ndarray:
    """One plane of one particle, less the harmonics of its synchrotron tune.

    A fit in zeta and delta themselves would take the betatron motion too, which shows in both.
    """
    turns, weight = len(signal), np.sqrt(_window(len(signal)))
    lines = _HARMONICS * qs
    lines = lines[np.abs(off_integer(lines - linear)) > _LINE_WIDTH / turns]
    waves = np.exp(2j * np.pi * np.outer(np.arange(turns), lines))
    return signal - waves @ np.linalg.lstsq(weight[:, None] * waves, weight * signal, 1e-3)[0]


def _mean_advance(signal: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Of the phase in a turn, as a weighted Birkhoff average."""
    steps = off_integer(np.angle(signal[1:] * signal[:-1].conj()) / (2 * np.pi) - near)
    return near + np.average(steps, axis=0, weights=_window(len(steps)))


def _own_lines(signal: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strongest, and the plane's own. The other's harmonics can outshine small motion."""
    spectrum, turns = windowed_spectrum(signal), len(signal)
    strongest = strongest_line(spectrum)
    if (is_slow := np.abs(off_integer(strongest)) < _NEXT_TO_ZERO / turns).any():
        strongest[is_slow] = _slow_line(signal[:, is_slow])
    harmonics = strongest[::-1, :, None] * np.array([-3, -2, -1, 1, 2, 3])
    driven = np.abs(off_integer(harmonics - strongest[..., None])).min(axis=-1) < _SAME_LINE / turns
    rest, bins = spectrum[driven], np.arange(turns) / turns
    for frequency in harmonics[driven].T:
        rest[np.abs(off_integer(bins - frequency[:, None])) < _LINE_WIDTH / turns] = 0
    others = strongest.copy()
    others[driven] = strongest_line(rest)
    # On a resonance the tune itself is such a harmonic.
    closer = np.abs(off_integer(others - linear)) < np.abs(off_integer(strongest - linear)) / 2
    return strongest, np.where(closer, others, strongest)


def _slow_line(signal: np.ndarray) -> np.ndarray:
    """Next to an integer tune, the signal's mean is part of the line. So both are fitted."""
    window, turns = _window(len(signal)), np.arange(len(signal))[:, None]
    window, centre = window / window.sum(), np.zeros(signal.shape[1])
    for _ in range(_ROUNDS):
        tune = strongest_line(np.abs(np.fft.fft((signal - centre).T * window)))
        wave = np.exp(2j * np.pi * tune * turns)
        overlap, mean = window @ wave, window @ signal
        amplitude = window @ (signal * wave.conj()) - overlap.conj() * mean
        centre = mean - overlap * amplitude / np.maximum(1 - np.abs(overlap) ** 2, 1e-12)
    return tune


def windowed_spectrum(signal: np.ndarray) -> np.ndarray:
    """Magnitudes (..., turns) of a signal (turns, ...) less its mean, under a sin^4 window."""
    window, samples = _window(len(signal)), np.moveaxis(signal, 0, -1)
    return np.abs(np.fft.fft((samples - (samples @ window / window.sum())[..., None]) * window))


def strongest_line(spectrum: np.ndarray, at: ArrayLike | None = None) -> np.ndarray:
    """Its frequency [1/turn], or that of the line `at` a bin, from the window's shape."""
    turns = spectrum.shape[-1]
    peak = np.asarray(spectrum.argmax(axis=-1) if at is None else at)[..., None]
    bins = np.take_along_axis(spectrum, (peak + [-1, 0, 1]) % turns, axis=-1)
    below, top, above = np.moveaxis(bins, -1, 0)
    return (peak[..., 0] + 3 * (above - below) / (below + 2 * top + above + 1e-300)) / turns
