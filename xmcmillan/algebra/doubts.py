"""What is doubtful in a map."""

import numpy as np

from ..errors import listing, warn
from .polynomial import Basis
from .taylor import TaylorMap


def warn_of_doubts(one_turn: TaylorMap, order: int) -> tuple[str, ...]:
    """Warn of what is doubtful in the map up to `order`, and return the messages."""
    doubts = one_turn.warnings
    if one_turn.method == "function" and (defect := not_symplectic(one_turn)):
        doubts += (defect,)
    poor = np.flatnonzero(one_turn.error[: order + 1] > 1e-3)
    if len(poor):
        cut = "Cutting series, or the fit of a fast line,"
        cause = f"Probing {listing(one_turn.probed, 3)}" if one_turn.probed else cut
        doubts += (
            f"{cause} leaves an error of "
            f"{one_turn.error[poor[0]]:.0e} in the map's terms of order {poor[0]}. "
            "Lower the order.",
        )
    for doubt in doubts:
        warn(doubt)
    return doubts


def relative_size(p: np.ndarray, terms: Basis, radius: float) -> np.ndarray:
    """The size of each order of p against the map's linear terms, at the amplitude `radius`."""
    return terms.largest_by_degree(p) * radius ** (np.arange(terms.degree + 1) - 1.0)


def not_symplectic(one_turn: TaylorMap) -> str | None:
    defect = one_turn.symplectic_error
    if defect <= 1e-8 + 100 * one_turn.error.max():
        return None
    suspects = f", such as {listing(one_turn.probed, 3)}" if one_turn.probed else ""
    return (
        f"The one-turn map is not symplectic (error {defect:.1e}), so its invariants hold only "
        f"that well. Use symplectic models for all elements{suspects}."
    )
