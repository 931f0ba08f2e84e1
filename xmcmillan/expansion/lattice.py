"""What the analysis needs of a line, however its elements are crossed."""

from abc import ABC, abstractmethod

import numpy as np
import xtrack as xt

from .._xsuite import lines
from ..algebra.polynomial import Basis
from ..errors import listing, suggestion, warn
from .preconditions import MOST_ELEMENTS, check_is_line, check_line


class Lattice(ABC):
    """The line's elements as they are now, at one momentum, and a way to cross them."""

    caveat = ""  # what else can make this way of crossing look non-symplectic

    def __init__(self, line: xt.Line, delta0: float) -> None:
        check_is_line(line)
        if not (np.isfinite(delta0) and delta0 > -1):
            raise ValueError(f"delta0 must be a finite number above -1, not {delta0!r}.")
        self.elements, self.parents = lines.placed_elements(line)
        self.names = lines.unique_names(line) if len(self.elements) <= MOST_ELEMENTS else []
        check_line(line, self.names, self.elements)
        if delta0 == 0 and line.twiss_default.get("delta0"):
            warn("line.twiss_default sets delta0, which only twiss reads. Pass delta0 here too.")
        self.size, self.reference = len(self.elements), lines.reference_of(line, delta0)

    def index(self, at: str | None) -> int:
        """The position of an element named as in a twiss table."""
        return 0 if at is None else place_of(at, self.names) % self.size

    @abstractmethod
    def first_order(self, point: np.ndarray) -> np.ndarray:
        """The trajectory from `point` at the start, beside its matrices: (size + 1, 4, 1 + 4)."""

    @abstractmethod
    def confirm(self, orbit: np.ndarray) -> bool:
        """Check on the closed orbit what was assumed to find it; False to have it found again."""

    @abstractmethod
    def transport(
        self,
        series: np.ndarray,
        terms: Basis,
        start: int = 0,
        keep: int = 1,
        second_opinion: bool = False,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Carry the series of (x, px, y, py) once around, from the entrance of element `start`.

        Returns them after the turn and, if known, to degree `keep` at each entrance and the
        line's end, shape (size + 1, 4, terms). `second_opinion`
        repeats the last call with other probes.
        """

    @property
    @abstractmethod
    def probed(self) -> tuple[str, ...]:
        """What is known only through particles."""

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether the last transport was exact to rounding."""

    def doubts(self, orbit: np.ndarray) -> list[str | None]:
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
