"""What the analysis needs of a line, however its elements are crossed."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._xsuite.classes import excitations
from .._xsuite.lines import reference_of
from ..algebra.polynomial import Basis
from ..errors import warn
from ..ring.preconditions import check_delta0, check_has_map
from ..ring.python_elements import steered
from ..ring.ring import Ring

# From points (4, n) to where they are one turn later, and the apertures that some would hit.
Round = Callable[[np.ndarray], tuple[np.ndarray, tuple[str, ...]]]


class Lattice(ABC):
    """A ring at rest, at one momentum, and a way to cross it."""

    def __init__(self, ring: Ring, delta0: float, at: str | None) -> None:
        check_delta0(delta0)
        check_has_map(ring)
        if delta0 == 0 and ring.twiss_default.get("delta0"):
            warn("line.twiss_default sets delta0, which only twiss reads. Pass delta0 here too.")
        self.ring = ring = ring.copy() if steered(ring) else ring  # or probes would steer the line
        self.elements, self.parents, self.names = ring.elements, ring.parents, ring.names
        self.size, self.reference = len(ring), reference_of(ring.source, delta0)
        self.start, self._fit = ring.row_of(at), ring.source.metadata.get("fast_line")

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
    def has_probed(self) -> bool:
        """Whether any element is known only through particles, if only as passive."""
        return True

    @property
    def switched_off(self) -> tuple[str, ...]:
        return excitations(self.names, self.elements)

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
