"""Resonance driving terms along the ring."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
import xtrack as xt

from ... import _limits
from ..._progress import timed
from ...algebra.doubts import warn_of_doubts
from ...algebra.linear import rotation_tunes
from ...algebra.polynomial import basis
from ...algebra.taylor import normalised_map
from ...errors import listing, suggestion, warn
from ...expansion.one_turn import expand_line
from ...ring.model_check import Figure, by_degree, check_models, differences
from .generating_function import generating_terms, in_kernel, normalising_map, windings
from .resonances import coupled_name

# The powers of (hx, conj hx, hy, conj hy) in f1001, f1010, f0110 and f0101.
_COUPLING = np.array([[0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1], [1, 0, 1, 0]])
_UNDRIVEN = 1e-9  # relative, as in `TaylorMap.error`
_LEAST_TERM = 0.01  # in each term's unit; a change is judged against no less


class DrivingTerms(xt.Table):
    """A twiss table's rows, with `s` [m] and a complex column for each term, such as `f3000`.

    Its scalars are `qx`, `qy`, `order`, `delta0`, the `error` of the maps behind it (relative, as
    in `TaylorMap`), and `warnings`, a text that is empty if nothing was doubtful.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        # As in twiss, 'qf::1' is a plain name.
        super().__init__(*args, **{"sep_count": "::::"} | options)

    @classmethod
    def from_json(cls, file: Any) -> "DrivingTerms":
        """Open what `to_json` wrote. `xt.Table`'s own reader does not take complex columns."""
        return cls.from_dict(xt.json.load(file))

    def plot(self, terms: str | Iterable[str] | None = None, ax: Any = None) -> Any:
        """Draw the size of some terms along s, and return the matplotlib Axes.

        `terms` are names, as in "f3000 f1020". The default is the five largest of the lowest
        nonlinear order that has any.
        """
        from ...plot.driving_terms import plot_driving_terms

        known = [
            name for name in term_names(_limits.DRIVING_TERM_ORDER.most) if name in self.keys()
        ]
        chosen = terms.split() if isinstance(terms, str) else list(terms or ())
        for name in chosen:
            if name not in known:
                raise ValueError(f"There is no term {name!r}. {suggestion(name, known)}")
        return plot_driving_terms(self, chosen, known, ax)


@timed()
def driving_terms(
    line: xt.Line, order: int = 4, delta0: float = 0.0, method: str = "auto"
) -> DrivingTerms:
    """The generating terms f_jklm of the normal form at every element's entrance.

    They have MAD-NG's signs and phases, and the unit m^(1 - n/2) for n = j + k + l + m. They hold
    the feed-down about the closed orbit and the cross terms of all lower orders. Linear coupling
    is in f1001 and f1010, as in ``line.twiss``; the higher terms belong to the eigenmodes.

    Parameters
    ----------
    line, delta0
        As in `one_turn_map`.
    order
        The highest j + k + l + m, from 2 to 6.
    method
        "auto" or "series", as in `one_turn_map`.

    Raises
    ------
    PhysicsError
        As `one_turn_map`.

    Warns
    -----
    PhysicsWarning
        As `one_turn_map`, and if a term is on its resonance. That term is NaN.
    """
    order = _limits.DRIVING_TERM_ORDER.order(order, 2)
    if method == "probes":
        raise ValueError("method='probes' gives no maps along the ring. Use method='auto'.")
    table = _table(line, order, delta0, method)

    def changes(fine: xt.Line) -> list[str]:
        other = _table(fine, order, delta0, method)
        # Refining adds rows.
        _, ours, theirs = np.intersect1d(table.name, other.name, return_indices=True)
        return differences(_figures(table, ours), _figures(other, theirs))

    sizes = [figure.size for figure in _figures(table, slice(1))]
    doubts = check_models(line, "the driving terms", sizes, changes)
    table["warnings"] = " ".join((table["warnings"], *doubts)).strip()
    return table


def _figures(table: DrivingTerms, rows: np.ndarray | slice) -> list[Figure]:
    """One for each order."""
    groups = (list(names) for _, names in groupby(term_names(table["order"]), order_of))
    figures = [
        Figure(names, [table[name][rows] for name in names], unit_of(names[0]), _LEAST_TERM)
        for names in groups
    ]
    return by_degree(figures)


def _table(line: xt.Line, order: int, delta0: float, method: str) -> DrivingTerms:
    one_turn, transport = expand_line(line, order - 1, None, "xy", delta0, method, along_ring=True)
    assert transport is not None
    doubts = warn_of_doubts(one_turn, order - 1)
    turn = normalised_map(one_turn)
    tunes = turn.integer_tunes + rotation_tunes(turn.rotation)

    powers, modes = _powers(order), _upright(transport.series[..., turn.terms.block(1)])
    f, kernel = generating_terms(transport.series, normalising_map(turn.series, tunes), tunes)
    phases = np.arctan2(modes[:, [0, 2], [1, 3]], modes[:, [0, 2], [0, 2]])
    f *= np.exp(-1j * (windings(powers[len(_COUPLING) :]) @ phases.T))
    coupling = _coupling_terms(modes, phases)
    f = np.vstack([coupling, f])

    # On its resonance a term has a value, zero, only if no element drives it.
    radius, error = min(turn.radius, turn.frame.one_radian), float(one_turn.error.max())
    drive = np.r_[np.abs(coupling[:, 0]), np.abs(kernel).max(axis=1)]
    drive *= radius ** (powers.sum(axis=1) - 2.0)
    listed = windings(powers).any(axis=1)
    singular = listed & in_kernel(powers, tunes) & (drive > _UNDRIVEN + 10 * error)
    if singular.any():
        f[singular] = complex(np.nan, np.nan)
        doubts += (_on_resonance(powers[singular], tunes, order),)
        warn(doubts[-1])

    columns = dict(zip(map(_name, powers), f, strict=True))
    data: dict[str, Any] = {"name": np.array(transport.names), "s": transport.s.copy()}
    data |= {name: columns[name] for name in term_names(order)}
    scalars = {"qx": float(tunes[0]), "qy": float(tunes[1]), "order": int(order)}
    scalars |= {"delta0": float(delta0), "error": error}
    return DrivingTerms(data | scalars | {"warnings": " ".join(doubts)}, col_names=list(data))


def term_names(order: int) -> list[str]:
    """The table's terms, by rising order. Those with j = k and l = m drive no resonance."""
    powers = _powers(order)
    return _sorted_names(powers[windings(powers).any(axis=1)])


def _sorted_names(powers: np.ndarray) -> list[str]:
    return sorted(sorted(map(_name, powers), reverse=True), key=order_of)


def order_of(name: str) -> int:
    return sum(map(int, name[1:]))


def unit_of(name: str) -> str:
    return ("", "m^-1/2", "1/m", "m^-3/2", "m^-2")[order_of(name) - 2]


def _powers(order: int) -> np.ndarray:
    terms = basis(4, order)
    return np.vstack([_COUPLING, terms.exponents[terms.count(2) :]])


def _name(powers: np.ndarray) -> str:
    """j and l count conj h, so f_jklm advances along the ring as (j - k) mux + (l - m) muy."""
    return "f{1}{0}{3}{2}".format(*powers)


def _upright(modes: np.ndarray) -> np.ndarray:
    """In a frame rolled by a right angle, x and y swap: the modes have no phase in their own."""
    own, other = (np.linalg.norm(modes[:, row, :2], axis=1) for row in (0, 2))
    return np.where((own < 1e-6 * other)[:, None, None], np.roll(modes, 2, axis=1), modes)


def _coupling_terms(modes: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """From the second mode's part in (x, px), normalised by the first mode's."""
    vectors = (modes[:, :2, 0::2] + 1j * modes[:, :2, 1::2]) * np.exp(-1j * phases[:, None])
    (size, x), (slope, px) = vectors.transpose(1, 2, 0)
    u, v = x / size.real, (px - slope.real * x / size.real) / np.abs(slope.imag)
    difference, total = (v + 1j * u) / 4, np.conj(v - 1j * u) / 4
    return np.array([difference, total, difference.conj(), total.conj()])


def _on_resonance(powers: np.ndarray, tunes: np.ndarray, order: int) -> str:
    lines = dict.fromkeys(coupled_name(winding, tunes) for winding in windings(powers))
    names = _sorted_names(powers)
    fed = (
        " The terms of higher order leave out what these would feed into them, which grows without "
        "limit beside the resonance."
    )
    return (
        f"The tunes {tunes[0]:.6f}, {tunes[1]:.6f} are on the resonance {listing(lines, 4)}, so "
        f"{listing(names)} are singular, and given as NaN.{fed * (order_of(names[0]) < order)} "
        "Move a tune."
    )
