"""Two invariants and the detuning matrix, in the eigenmodes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xtrack as xt

from ..algebra.doubts import warn_of_doubts
from ..algebra.linear import RESONANCE_WIDTH, normal_modes, rephased, rotation_tunes
from ..algebra.normalised import Frame, NormalisedMap
from ..algebra.polynomial import basis
from ..algebra.taylor import TaylorMap, normalised_map, with_normalised
from ..errors import warn
from ..expansion.one_turn import expand_line, without_rounding_coupling
from ..ring.model_check import check_figures
from .figures import matrix_figure
from .invariant.solve import Invariant, solve_invariants
from .normal_form.resonances import (
    OnResonance,
    OrderTooHigh,
    coupled_name,
    divide,
    from_complex,
    harmonics,
)
from .normal_form.tunes import action_series, tune_shift_series
from .result_4d import NonlinearTwiss4D

NEAR = 2e-3  # in tune, of the linear coupling resonances
KEYS = ("det_xx", "det_xy", "det_yx", "det_yy")


def detuning(line: xt.Line, delta0: float = 0.0, method: str = "auto") -> dict[str, float]:
    """The amplitude detuning matrix [1/m], in the eigenmodes and about the closed orbit.

    The keys are xtrack's: ``det_xy`` is dQx/dJy. The signs are right at any tune. `delta0` and
    `method` are as in `one_turn_map`.

    Raises
    ------
    PhysicsError
        As `one_turn_map`, and on a driven resonance of order up to 3.

    Warns
    -----
    PhysicsWarning
        Near the coupling or sum resonance, and on a driven resonance of order 4.
    """

    def terms(ring: xt.Line) -> np.ndarray:
        return tunes_and_detuning(ring, delta0, method)[2:]

    figures = [matrix_figure(found := terms(line))]
    check_figures(line, "the detuning", figures, lambda fine: [matrix_figure(terms(fine))])
    return dict(zip(KEYS, found.tolist(), strict=True))


def tunes_and_detuning(line: xt.Line, delta0: float, method: str) -> np.ndarray:
    """qx, qy, and the four `KEYS`."""
    one_turn = expand_line(line, 3, None, "xy", delta0, method)[0]
    turn = _in_own_modes(normalised_map(one_turn))
    warn_of_doubts(one_turn, 3)
    tunes = _tunes(turn)
    _warn_of_coupling(turn, tunes)
    return np.r_[tunes, _tune_shifts(turn, tunes, 1)[:, 1:].ravel()]


def analyse_both_planes(
    one_turn: TaylorMap, order: int, gauge: str, doubts: tuple[str, ...]
) -> NonlinearTwiss4D:
    turn = _in_own_modes(normalised_map(one_turn))
    tunes = _tunes(turn)
    with _naming_resonances(tunes, f"K({order})"):
        k = solve_invariants(turn.series, order, gauge)
        actions = action_series(turn.series, k)
    series = _tune_shifts(turn, tunes, max(order // 2, 1))
    series[:, 0] = tunes
    doubts += _warn_of_coupling(turn, tunes)
    return NonlinearTwiss4D(
        invariant=Invariant(turn.frame, k),
        gauge=gauge,
        map=with_normalised(one_turn, turn),
        warnings=doubts,
        _tunes=series,
        _actions=actions,
    )


def _in_own_modes(turn: NormalisedMap) -> NormalisedMap:
    """The same map, in a frame where its linear part is two rotations to rounding."""
    rotation = without_rounding_coupling(turn.rotation)
    frame = Frame(turn.frame.origin, rephased(turn.frame.matrix @ normal_modes(rotation)))
    return turn.in_frame(frame)


def _tunes(turn: NormalisedMap) -> np.ndarray:
    return np.add(turn.integer_tunes, rotation_tunes(turn.rotation))


def _tune_shifts(turn: NormalisedMap, tunes: np.ndarray, highest: int) -> np.ndarray:
    if turn.terms.degree < 3:
        raise ValueError("The detuning needs a map of order 3 or more. Expand the map further.")
    with _naming_resonances(tunes, "the detuning"):
        shifts = tune_shift_series(turn.series, highest)
    # A resonance of order 4 leaves the average finite, but the tune then depends on the phase.
    terms = basis(4, 3)
    cubic = terms.conjugate(terms.resize(turn.series), from_complex(4))[:, terms.block(3)]
    winding = harmonics(terms)[terms.block(3)] - harmonics(terms)[terms.block(1), None]
    divisor = np.exp(2j * np.pi * winding @ tunes) - 1
    try:
        divide(np.where(winding.any(axis=2), cubic, 0), divisor, winding, np.abs(cubic).max())
    except OnResonance as found:
        warn(
            f"The tunes are on the resonance {coupled_name(found.winding, tunes)}, so the "
            "detuning is only an average over its phase. Move a tune."
        )
    return shifts


@contextmanager
def _naming_resonances(tunes: np.ndarray, what: str) -> Iterator[None]:
    try:
        yield
    except OnResonance as found:
        raise OrderTooHigh(
            f"The tunes {tunes[0]:.6f}, {tunes[1]:.6f} are on the resonance "
            f"{coupled_name(found.winding, tunes)}{_kind(found.winding)}, where {what} is "
            "singular",
            f"Move a tune by more than {RESONANCE_WIDTH:g}",
        ) from None


def _kind(winding: np.ndarray) -> str:
    if abs(winding[0]) != abs(winding[1]):
        return ""
    return " (the sum resonance)" if winding[0] == winding[1] else " (the coupling resonance)"


def _warn_of_coupling(turn: NormalisedMap, tunes: np.ndarray) -> tuple[str, ...]:
    """Near qx = qy or qx + qy = integer, the modes exchange amplitude at any small detuning."""
    share = np.linalg.det(turn.frame.matrix[:2, :2])  # of mode 1's area that lies in x, px
    doubts = []
    for winding, mixed in ((np.array([1, -1]), share < 0.8), (np.array([1, 1]), share > 1.2)):
        distance = abs(winding @ tunes - round(winding @ tunes))
        if distance < NEAR or (mixed and distance < 0.1):
            doubts.append(
                f"The tunes {tunes[0]:.6f}, {tunes[1]:.6f} are {distance:.1e} from "
                f"{coupled_name(winding, tunes)}{_kind(winding)}. The results hold only while "
                "the tune shifts stay well below that distance. Move a tune."
            )
            warn(doubts[-1])
    return tuple(doubts)
