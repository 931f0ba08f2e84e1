"""The quantities that a match can target: their names, and one run's values."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._limits import DRIVING_TERM_ORDER
from ..errors import PhysicsError, suggestion
from ..extraction.septum.foil import Septum
from ..ring.model_check import Check
from ..ring.preconditions import place_of
from ..twiss.both_planes import KEYS as MATRIX
from ..twiss.normal_form.driving_terms import order_of, term_names, unit_of

Key = str | tuple[str, str]  # a name, or a driving term's name and its place


class Quantity(NamedTuple):
    unit: str
    weight: float  # by default; it brings the quantity to order one, as xtrack's do for its own


NAMED = {
    "tune": Quantity("", 10.0),
    "detuning": Quantity("1/m", 1e-3),
    "area": Quantity("m rad", 1e5),
    "aperture": Quantity("m", 1e2),
    "orientation": Quantity("rad", 1.0),
    "island_area": Quantity("m rad", 1e5),
    "island_tune": Quantity("", 1e2),
    "angle": Quantity("rad", 1e3),
    "slope": Quantity("1/m", 10.0),
    "spiral_step": Quantity("m", 1e2),
    "spiral_kick": Quantity("rad", 1e3),
    "loss": Quantity("", 1e2),
} | dict.fromkeys(MATRIX, Quantity("1/m", 1e-3))
AT_SEPARATRIX = ("area", "aperture", "orientation")
AT_ISLANDS = ("island_area", "island_tune")
AT_SEPTUM = ("angle", "slope", "spiral_step", "spiral_kick", "loss")
_PARTS: dict[str, Callable[[complex], Any]] = {"": np.abs, "_real": np.real, "_imag": np.imag}
_TERMS = frozenset(term_names(DRIVING_TERM_ORDER.most))


def name_of(key: Key) -> str:
    return key[0] if isinstance(key, tuple) else key


def term_in(key: Key) -> str | None:
    """The driving term that a key such as "f3000_real" is about."""
    name = str(name_of(key))
    return name[:5] if name[:5] in _TERMS and name[5:] in _PARTS else None


def order_needed(key: Key) -> int:
    """Of the driving terms; 0 for a quantity that needs none."""
    return order_of(term) if (term := term_in(key)) else 4 * (key == "driving_terms")


def quantity(name: str) -> Quantity:
    """Refuses an unknown name."""
    if term := term_in(name):
        return Quantity(unit_of(term), 0.03 ** (order_of(term) - 2))
    if name not in NAMED:
        raise ValueError(f"There is no target {name!r}. {_hint(name)}")
    return NAMED[name]


def _hint(name: str) -> str:
    if re.match(r"f_?\d", name):
        return (
            f"A driving term is f1001, f1010, or f_jklm of order 3 to {DRIVING_TERM_ORDER.most} "
            "with j != k or l != m. Write 'f3000' for its size, and 'f3000_real' or 'f3000_imag' "
            "for a part."
        )
    return suggestion(name, [*NAMED, "f3000"])


class Quantities(dict):
    """One run's results. It notes what is looked up, and knows why the rest is missing.

    They come from three analyses: of one plane, of the detuning matrix and of the driving terms.
    `analyse(results, key)` runs the one that gives `key`, when that is first needed.
    """

    def __init__(
        self, wanted: set[Key], at: str | None, analyse: Callable[["Quantities", Key], None]
    ) -> None:
        self.wanted, self._at, self._analyse = wanted, at, analyse
        self.table: Any = None  # of the driving terms, to the highest order needed so far
        self.model_checks: list[Check] = []  # for the solution, and not for each step to it
        self.reasons: dict[Key, str] = {}
        self.doubts: dict[Key, tuple[str, ...]] = {}

    def __getitem__(self, key: Key) -> Any:
        self.provide(key)
        if key in self.reasons:
            raise PhysicsError(f"There is no {name_of(key)}. {self.reasons[key]}")
        self.wanted.add(key)
        return super().__getitem__(key)

    def provide(self, key: Key) -> None:
        """Find its value, or the reason why it has none."""
        if key in self or key in self.reasons:
            return
        if order := order_needed(key):
            if self.table is None or self.table["order"] < order:
                self._analyse(self, key)
            self._read_table(key)
        elif key in NAMED or key in ("twiss", "septum"):
            self._analyse(self, key)
        else:
            raise KeyError(f"There is no quantity {key!r}. {_hint(str(name_of(key)))}")

    def _read_table(self, key: Key) -> None:
        table, term = self.table, term_in(key)
        if term is None:
            self[key] = table
            return
        at = key[1] if isinstance(key, tuple) else self._at
        value = table[term][0 if at is None else place_of(at, table["name"].tolist())]
        if np.isnan(value):
            self.reasons[key] = table["warnings"]
        else:
            self[key] = float(_PARTS[name_of(key)[5:]](value))
            self.doubts[key] = (table["warnings"],) if table["warnings"] else ()


def branch_slope(septum: Septum) -> float:
    """dx'/dx [1/m] along the branch where it meets the foil, from a fit to its nearest points."""
    x, px = septum.branches.swapaxes(0, 1)
    x, angle = x - septum.position, px / (1 + septum.twiss.delta0) - septum.angle
    # Of the steps that cross the foil's face, the one that does so at the septum's angle.
    branch, point = np.nonzero(x[:, :-1] * x[:, 1:] <= 0)
    crossing = np.abs(angle[branch, point] + angle[branch, point + 1]).argmin()
    near = branch[crossing], slice(max(point[crossing] - 3, 0), point[crossing] + 5)
    x, angle = (values[near][np.isfinite(x[near])] for values in (x, angle))
    return float(np.polynomial.Polynomial.fit(x, angle, min(5, len(x) - 2)).deriv()(0))
