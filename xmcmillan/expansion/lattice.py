"""What the analysis needs of a line, however its elements are crossed."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import xtrack as xt

from .._xsuite import lines
from .._xsuite.classes import EXCITERS, is_excitation
from ..algebra.polynomial import Basis
from ..errors import listing, suggestion, warn
from .preconditions import MOST_ELEMENTS, check_is_line, check_line

# From points (4, n) to where they are one turn later, and the apertures that some would hit.
Round = Callable[[np.ndarray], tuple[np.ndarray, tuple[str, ...]]]


class Lattice(ABC):
    """The line's elements as they are now, at one momentum, and a way to cross them."""

    def __init__(self, line: xt.Line, delta0: float, at: str | None) -> None:
        check_is_line(line)
        if not (np.isfinite(delta0) and delta0 > -1):
            raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")
        self.elements, self.parents = lines.placed_elements(line)
        self.names = lines.unique_names(line) if len(self.elements) <= MOST_ELEMENTS else []
        check_line(line, self.names, self.elements)
        if delta0 == 0 and line.twiss_default.get("delta0"):
            warn("line.twiss_default sets delta0, which only twiss reads. Pass delta0 here too.")
        self.size, self.reference = len(self.elements), (*lines.reference_of(line, delta0).items(),)
        self._fit = line.metadata.get("fast_line")
        self.start = 0 if at is None else place_of(at, self.names) % self.size

    @abstractmethod
    def expand(self, order: int, plane: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Get ready to carry series of this order that start in these coordinates.

        Returns the closed orbit (size + 1, 4) and the matrices (size + 1, 4, 4) from the line's
        start, at each entrance and at the end.
        """

    @abstractmethod
    def transport(
        self, series: np.ndarray, terms: Basis, keep: int = 0, second_opinion: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry the series of (x, px, y, py) about the orbit once around, from `start`.

        Returns them after the turn and, if known, to degree `keep` at each entrance and the
        line's end, shape (size + 1, 4, terms). `second_opinion` takes other probes.
        """

    @abstractmethod
    def real_turn(self) -> Round:
        """One turn from `start` through the elements as they are now, whatever happens to them."""

    @property
    @abstractmethod
    def probed(self) -> tuple[str, ...]:
        """What is known only through particles."""

    @property
    @abstractmethod
    def has_second_opinion(self) -> bool: ...

    @property
    def has_strangers(self) -> bool:
        """Whether any element is known only through particles, if only as passive."""
        return True

    @property
    def switched_off(self) -> tuple[str, ...]:
        if not any(issubclass(cls, EXCITERS) for cls in set(map(type, self.elements))):
            return ()
        named = zip(self.names, self.elements, strict=False)
        return tuple(name for name, element in named if is_excitation(element))

    def cut(self, order: int, radius: float) -> np.ndarray:
        """The error that shortcuts leave in each order, relative at the amplitude `radius`."""
        return np.zeros(order + 1)

    def misfit(self, order: int, radius: float) -> np.ndarray:
        """The same for a fast line, whose maps follow the ring's within their region only.

        Orders above the third get the third's: in that region their errors cancel one another.
        """
        if self._fit is None:
            return np.zeros(order + 1)
        beyond = radius / np.sqrt(2 * max(self._fit["jx"], self._fit["jy"]))
        return np.minimum(self._fit["error"] * beyond ** np.arange(-1.0, order).clip(0, 2), 1)

    def doubts(self) -> list[str | None]:
        return []


def place_of(at: str, names: list[str]) -> int:
    if not isinstance(at, str):
        raise TypeError(f"at must be the name of an element or None, not {at!r}.")
    if at in names:
        return names.index(at)
    repeats = [name for name in names if name.startswith(f"{at}::")]
    if repeats:
        raise ValueError(f"{at!r} is ambiguous. Choose one of {listing(repeats)}.")
    raise ValueError(f"{at!r} is not in the line. {suggestion(at, names)}")
