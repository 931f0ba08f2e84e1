"""The one-turn map of a line."""

from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt

from ..errors import PhysicsError, check_choice, check_order, listing, warn
from .closed_orbit import linear_optics
from .linear import frame_of
from .polynomial import Basis, basis
from .probing import EPS
from .ring import Ring
from .taylor import MAX_ORDER, Frame, TaylorMap, seed
from .whole_turn import WholeTurn

PLANES = {"x": slice(0, 2), "y": slice(2, 4)}


@dataclass(frozen=True, eq=False)
class Transport:
    """The maps from the observation point to every element's entrance and to the line's end."""

    names: list[str]
    s: np.ndarray  # [m]
    series: np.ndarray  # (row, 2, term): physical coordinates, from normalised ones at `at`


def one_turn_map(
    line: xt.Line,
    order: int = 3,
    at: str | None = None,
    plane: str = "x",
    delta0: float = 0.0,
    method: str = "auto",
) -> TaylorMap:
    """The Taylor map of one turn about the closed orbit, with the longitudinal plane frozen.

    Parameters
    ----------
    line
        A ring with a reference particle. It is left exactly as it was.
    order
        Highest degree kept, from 1 to 24.
    at
        The element at whose entrance the turn starts, named as in a twiss table (``qf::1`` for
        a repeat). None is the start of the line.
    plane
        "x" or "y". The other plane starts on the closed orbit.
    delta0
        Relative momentum offset.
    method
        "auto" tracks power series, and probes with particles each element that they cannot
        cross. "series" refuses a line in which such an element acts. "probes" fits whole turns of
        particles on the line's own context: less accurate, but it looks inside no element.

    Raises
    ------
    PhysicsError
        If the ring has no stable closed orbit, or no single symplectic map describes it.

    Warns
    -----
    PhysicsWarning
        If motion leaves the plane, or the map is not symplectic or was poorly probed.
    """
    check_order(order, 1, MAX_ORDER)
    one_turn = expand_line(line, order, at, plane, delta0, method)[0]
    warn_of_doubts(one_turn, order)
    return one_turn


def expand_line(
    line: xt.Line, order: int, at: str | None, plane: str, delta0: float, method: str
) -> tuple[TaylorMap, Transport | None]:
    if not isinstance(line, xt.Line):
        hint = " Choose one of its lines: env['name']." if isinstance(line, xt.Environment) else ""
        raise TypeError(f"Expected an xtrack Line, not {type(line).__name__}.{hint}")
    check_choice("plane", plane, tuple(PLANES))
    check_choice("method", method, ("auto", "series", "probes"))
    ring = WholeTurn(line, delta0) if method == "probes" else Ring(line, delta0)
    start, rows = ring.index(at), PLANES[plane]
    orbit, matrices = linear_optics(ring)
    probed = ring.probed
    if probed and method == "series":
        raise PhysicsError(
            f"Power series cannot cross {listing(probed)}. Use method='auto', which probes them."
        )

    matrix = matrices[start] @ matrices[-1] @ np.linalg.inv(matrices[start])
    frame, terms = Frame(orbit[start, rows], frame_of(matrix[rows, rows])), basis(2, int(order))
    first = seed(orbit[start], np.eye(4)[:, rows] @ frame.matrix, terms)
    image, along = ring.transport(first, terms, start)
    series = _normalise(image[rows], frame)
    error = np.full(order + 1, 64 * EPS * len(probed))
    if not ring.is_exact:
        other = _normalise(ring.transport(first, terms, start, second_opinion=True)[0][rows], frame)
        error += relative_size(other - series, terms, terms.radius(series, 1))

    one_turn = TaylorMap(
        _frame=frame,
        _series=series,
        error=error,
        at=at,
        plane=plane,
        delta0=float(delta0),
        method="probes" if method == "probes" else "series+probes" if probed else "series",
        probed=probed,
        _integer_tune=_integer_tune(matrices[:, rows, rows]),
    )
    outside = _normalise(np.delete(image, rows, axis=0), frame)
    doubts = ring.doubts(orbit)
    doubts.append(_leak(one_turn, outside) or _not_symplectic(one_turn))
    one_turn = replace(one_turn, _doubts=tuple(filter(None, doubts)))
    return one_turn, None if along is None else Transport(ring.names, ring.s, along[:, rows].copy())


def warn_of_doubts(one_turn: TaylorMap, order: int) -> tuple[str, ...]:
    """Warn of what is doubtful in the map up to `order`, and return the messages."""
    doubts = one_turn._doubts
    if one_turn.method == "function" and (defect := _not_symplectic(one_turn)):
        doubts += (defect,)
    poor = np.flatnonzero(one_turn.error[: order + 1] > 1e-3)
    if len(poor):
        doubts += (
            f"Probing {listing(one_turn.probed, 3)} leaves an error of "
            f"{one_turn.error[poor[0]]:.0e} in the map's terms of order {poor[0]}. "
            "Lower the order.",
        )
    for doubt in doubts:
        warn(doubt)
    return doubts


def _normalise(image: np.ndarray, frame: Frame) -> np.ndarray:
    series = frame.inverse @ image
    series[:, 0] = 0
    return series


def relative_size(p: np.ndarray, terms: Basis, radius: float) -> np.ndarray:
    """The size of each order of p against the map's linear terms, at the amplitude `radius`."""
    return terms.largest_by_degree(p) * radius ** (np.arange(terms.degree + 1) - 1.0)


def _integer_tune(matrices: np.ndarray) -> int:
    """Whole turns of betatron phase, summed element by element as twiss sums them."""
    cosine, sine = (matrices[:, 0] @ frame_of(matrices[-1])).T
    return max(int(np.unwrap(np.arctan2(sine, cosine))[-1] // (2 * np.pi)), 0)


def _leak(one_turn: TaylorMap, outside: np.ndarray) -> str | None:
    terms = one_turn._basis
    leak = relative_size(outside, terms, terms.radius(np.vstack([one_turn._series, outside]), 1))
    real = np.flatnonzero(leak > 1e-8 + 10 * one_turn.error)
    if not len(real):
        return None
    if real[0] == 1:
        cause = "linear coupling, from skew fields, solenoids or a vertical orbit in sextupoles"
    else:
        cause = f"nonlinear coupling of order {real[0]}, from multipoles or a vertical orbit"
    return (
        f"Plane {one_turn.plane} is not invariant: {cause}, takes motion out of it (relative "
        f"size {leak[real[0]]:.1e}). The result ignores that motion; check it by tracking."
    )


def _not_symplectic(one_turn: TaylorMap) -> str | None:
    defect = one_turn.symplectic_error
    if defect <= 1e-8 + 100 * one_turn.error.max():
        return None
    suspects = f", such as {listing(one_turn.probed, 3)}" if one_turn.probed else ""
    return (
        f"The one-turn map is not symplectic (error {defect:.1e}), so its invariants hold only "
        f"that well. Use symplectic models for all elements{suspects}."
    )
