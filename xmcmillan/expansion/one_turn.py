"""The one-turn map of a line."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xtrack as xt

from .. import _limits
from .._progress import timed
from ..algebra.doubts import not_symplectic, relative_size, warn_of_doubts
from ..algebra.linear import PLANES, frame_of, normal_modes, rephased
from ..algebra.normalised import Frame, NormalisedMap
from ..algebra.polynomial import Basis, basis, basis_of
from ..algebra.taylor import RealTurn, TaylorMap, normalised_map, seed
from ..errors import check_choice
from ..ring.model_check import Figure, by_degree, check_figures
from ..ring.ring import Ring
from .chain import Chain
from .eigenmode import area_density, invariant_surface
from .interpolation import EPS
from .lattice import Lattice
from .whole_turn import WholeTurn

_JUDGED = 3  # the degree up to which the magnet models are checked; the detuning needs no more
_OUT_OF_PLANE = (
    "This map ignores that motion. Use plane='xy', or give the line to nonlinear_twiss with "
    "method='auto', which follows the eigenmode."
)


@dataclass(frozen=True, eq=False)
class Transport:
    """The maps from the observation point to every element's entrance and to the line's end."""

    names: list[str]
    s: np.ndarray  # [m]
    series: np.ndarray  # (row, 2 or 4, term): physical coordinates, from normalised ones at `at`


def one_turn_map(
    line: xt.Line,
    order: int = 3,
    at: str | None = None,
    plane: str = "x",
    delta0: float = 0.0,
    method: str = "auto",
) -> TaylorMap:
    """The Taylor map of one turn about the closed orbit, with the longitudinal plane frozen.

    Cavities, exciters and AC dipoles are taken as switched off.

    Parameters
    ----------
    line
        A ring with a reference particle. It is left exactly as it was.
    order
        Highest degree kept, from 1 to 24; to 9 for both planes.
    at
        The element at whose entrance the turn starts, named as in a twiss table (``qf::1`` for
        a repeat). None is the start of the line.
    plane
        "x" or "y", with the other plane starting on the closed orbit; or "xy" for both.
    delta0
        Relative momentum offset.
    method
        "auto" chains local maps, and probes with particles each element that has no power series.
        "series" takes series through every element: slower, exact to rounding, and refused where
        such an element acts. "probes" fits whole turns of particles on the line's own context:
        less accurate, but it looks inside no element.

    Raises
    ------
    PhysicsError
        If the ring has no stable closed orbit, or no single symplectic map describes it.

    Warns
    -----
    PhysicsWarning
        If motion leaves the plane, or the map is not symplectic or was poorly probed.
    """
    order = (_limits.MAP_ORDER_4D if plane == "xy" else _limits.MAP_ORDER).order(order, 1)
    one_turn = expand_line(line, order, at, plane, delta0, method)[0]
    warn_of_doubts(one_turn, order)

    def figures(fine: xt.Line) -> list[Figure]:
        low = expand_line(fine, min(order, _JUDGED), at, plane, delta0, method)[0]
        return _figures(low, frame)

    frame = normalised_map(one_turn).frame
    doubts = check_figures(line, f"the map in {plane}", _figures(one_turn, frame), figures)
    return replace(one_turn, warnings=(*one_turn.warnings, *doubts)) if doubts else one_turn


def _figures(one_turn: TaylorMap, frame: Frame) -> list[Figure]:
    """Its lowest terms, in these normalised coordinates about its own closed orbit."""
    turn = normalised_map(one_turn)
    terms = basis(len(frame.origin), min(turn.terms.degree, _JUDGED))
    change = turn.frame.inverse @ frame.matrix
    series = terms.conjugate(terms.resize(turn.series), change)
    figures = [
        Figure([f"a normalised term of degree {n}"], series[:, terms.block(n)], floor=0.01)
        for n in range(1, terms.degree + 1)
    ]
    # Single terms turn with every phase advance, so they move more than what follows from them.
    figures[1:] = [figure._replace(error=0.05) for figure in figures[1:]]
    return by_degree(figures)


@timed()
def expand_line(
    line: xt.Line,
    order: int,
    at: str | None,
    plane: str,
    delta0: float,
    method: str,
    mode_order: int | None = None,
    along_ring: bool = False,
) -> tuple[TaylorMap, Transport | None]:
    """The map. With `mode_order`, that of the plane's eigenmode, and its transport that far.

    With `along_ring`, the transport comes to the map's own order, for both planes too.
    """
    check_choice("plane", plane, (*PLANES, "xy"))
    check_choice("method", method, ("auto", "series", "probes"))
    if method == "probes":
        lattice: Lattice = WholeTurn(Ring(line), delta0, at)
    else:
        lattice = Chain(Ring(line), delta0, at, exact=method == "series")
    start, rows = lattice.start, PLANES.get(plane, slice(0, 4))
    orbit, matrices = lattice.expand(order, tuple(range(4)[rows]))

    matrix = matrices[start] @ matrices[-1] @ np.linalg.inv(matrices[start])
    follow_mode = mode_order is not None and plane != "xy" and method != "probes"
    coupled = np.abs([matrix[:2, 2:], matrix[2:, :2]]).max() > 1e-11
    if plane == "xy" or (follow_mode and coupled):
        # Twiss labels the modes at the start of the line, and carries them from there.
        modes = normal_modes(without_rounding_coupling(matrices[-1]))
        directions = rephased(matrices[start] @ modes)[:, rows]
    else:
        directions = np.eye(4)[:, rows] @ frame_of(matrix[rows, rows])
    frame, terms = (
        Frame(orbit[start, rows], directions[rows]),
        basis(directions.shape[1], int(order)),
    )
    first = seed(orbit[start], directions, terms)
    keep = terms.degree if along_ring else (mode_order or 0) * follow_mode
    floor, density, leak = 64 * EPS * len(lattice.probed), None, None
    if not (follow_mode and coupled):
        image, along = lattice.transport(first, terms, keep)
        leak = None if plane == "xy" else _leak(first, image, rows, frame, terms, 1e-8 + 10 * floor)
    if follow_mode and (leak or coupled) and isinstance(lattice, Chain):
        first, image, along = invariant_surface(lattice, first, rows, matrix, keep)
        terms, leak = basis_of(first, 2), None
        density = area_density(first, terms)

    series = _without_noise(_normalise(image[rows], frame), frame, terms)
    radius = terms.radius(series, 1)
    reach = min(radius, frame.one_radian)
    error = floor + lattice.cut(terms.degree, reach) + lattice.misfit(terms.degree, reach)
    if lattice.has_second_opinion:
        other = lattice.transport(first, terms, second_opinion=True)[0]
        error += relative_size(_normalise(other[rows], frame) - series, terms, radius)
    integers = _integer_tunes(matrices[:, rows] @ np.linalg.solve(matrices[start], directions))
    one_turn = TaylorMap(
        _normalised=NormalisedMap(frame, series, density, integers),
        error=error,
        at=at,
        plane=plane,
        delta0=float(delta0),
        method="probes" if method == "probes" else "series+probes" if lattice.probed else "series",
        probed=lattice.probed,
        switched_off=lattice.switched_off,
        _real_turn=RealTurn(
            lattice.real_turn(),
            partial(_on_surface, first, frame),
            rows,
            lattice.has_probed,
            lattice.has_second_opinion,
        ),
    )
    leak = leak and f"Plane {plane} is not invariant: {leak}. {_OUT_OF_PLANE}"
    doubts = [*lattice.doubts(), leak or not_symplectic(one_turn)]
    one_turn = replace(one_turn, warnings=tuple(filter(None, doubts)))
    if along is None or not ((follow_mode or along_ring) and isinstance(lattice, Chain)):
        return one_turn, None
    return one_turn, Transport(lattice.names, lattice.positions, along[:, rows].copy())


def without_rounding_coupling(matrix: np.ndarray) -> np.ndarray:
    """At equal tunes, coupling that is only rounding would mix the modes at random."""
    blocks = np.kron(np.eye(2), np.ones((2, 2))) > 0
    return matrix * blocks if np.abs(matrix[~blocks]).max() < 1e-13 else matrix


def _normalise(image: np.ndarray, frame: Frame) -> np.ndarray:
    series = frame.inverse @ image
    series[:, 0] = 0
    return series


def _without_noise(series: np.ndarray, frame: Frame, terms: Basis) -> np.ndarray:
    """A map whose nonlinear terms are all rounding is linear; they would pass for weak ones."""
    if relative_size(series, terms, frame.one_radian)[2:].max(initial=0) < 64 * EPS:
        return series * (terms.degrees == 1)
    return series


def _on_surface(surface: np.ndarray, frame: Frame, points: np.ndarray) -> np.ndarray:
    """With the coordinates that the map takes these points to have in the other plane."""
    return basis_of(surface, len(points)).evaluate(surface, frame.normalised(*points))


def _integer_tunes(modes: np.ndarray) -> tuple[int, ...]:
    """Whole turns of each mode's phase along the ring, summed as twiss sums them."""
    planes = np.arange(0, modes.shape[1], 2)
    phase = np.unwrap(np.arctan2(modes[:, planes, planes + 1], modes[:, planes, planes]), axis=0)
    return tuple(max(int(advance // (2 * np.pi)), 0) for advance in phase[-1] - phase[0])


def _leak(
    first: np.ndarray, image: np.ndarray, rows: slice, frame: Frame, terms: Basis, floor: float
) -> str | None:
    """What takes motion out of the plane that `first` spans, if anything does."""
    inside = _normalise(image[rows], frame)
    expected = np.delete(first, rows, axis=0)[:, 1:3] @ inside
    outside = _normalise(np.delete(image, rows, axis=0) - expected, frame)
    leak = relative_size(outside, terms, terms.radius(np.vstack([inside, outside]), 1))
    real = np.flatnonzero(leak > floor)
    if not len(real):
        return None
    if real[0] == 1:
        cause = "linear coupling, from skew fields, solenoids or a vertical orbit in sextupoles"
    else:
        cause = f"nonlinear coupling of order {real[0]}, from multipoles or a vertical orbit"
    return f"{cause}, takes motion out of it (relative size {leak[real[0]]:.1e})"
