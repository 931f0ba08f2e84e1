"""The Taylor map of any one element, found by tracking particles through it.

One mechanism serves every class. Probes on five scales tell whether the element is passive,
or a polynomial of low degree to rounding: then it costs no accuracy. Any other element is
interpolated, in the coordinates that it responds to.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from .._xsuite.push import Route
from ..algebra.links import AXES, Links
from ..algebra.polynomial import basis, basis_of
from ..errors import NoSeries, PhysicsError
from .interpolation import EPS, PATTERN, best_steps, interpolants
from .probes import LATER, Stage

SCALES = np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5])  # half-widths of the boxes [m, rad]
_NEAR = SCALES[-1] * PATTERN[:, :16]
_TURNS = np.geomspace(1, 1e7, 80).astype(int) + np.arange(80)


class _Variants(NamedTuple):
    """The change of points near the centre, under other circumstances."""

    usual: np.ndarray
    late: np.ndarray
    with_potential: np.ndarray
    other_turns: np.ndarray  # (4, round, point)
    late_delta: np.ndarray


@dataclass(frozen=True, eq=False)
class ProbedElement:
    """An element that power series cannot cross, met by the orbit at `centre`."""

    name: str
    route: Route
    stage: Stage
    centre: np.ndarray
    compiled: bool
    known_steps: np.ndarray | None = None  # if it is known to act, and to be no polynomial
    names: Sequence[str] = ()  # of the elements inside, if this is a stretch of a line

    def change(self, points: np.ndarray, **others: Any) -> np.ndarray:
        return self.stage.send(self.route, points, **others)[:4] - points

    @cached_property
    def _boxes(self) -> np.ndarray:
        """`PATTERN` in each box about the centre, shape (4, scale, point)."""
        return self.centre[:, None, None] + SCALES[:, None] * PATTERN[:, None]

    @cached_property
    def _box_changes(self) -> np.ndarray:
        return self.change(self._boxes.reshape(4, -1)).reshape(self._boxes.shape)

    @property
    def _near(self) -> np.ndarray:
        return self.centre[:, None] + _NEAR

    def _rounding(self, size: np.ndarray | float) -> np.ndarray:
        """How far rounding can move a coordinate of this size, such as in a shifted aperture."""
        return 16 * EPS * (np.abs(self.centre).max() + np.maximum(size, 1e-2))

    @cached_property
    def is_passive(self) -> bool:
        """Whether every probe that gets through comes out as it went in."""
        if self.known_steps is not None:
            return False
        return not (np.abs(self._box_changes) > self._rounding(SCALES[:, None])).any()

    @cached_property
    def polynomial(self) -> np.ndarray | None:
        """The change (4, terms) about the centre, if it has degree 3 or less to rounding."""
        return (
            _exact_polynomial(self.centre, self._box_changes) if self.known_steps is None else None
        )

    @cached_property
    def steps(self) -> np.ndarray:
        if self.known_steps is not None:
            return self.known_steps
        return best_steps(self.change, self.centre)

    @cached_property
    def _variants(self) -> _Variants:
        count, rounds = _NEAR.shape[1], 3 + len(_TURNS) // _NEAR.shape[1]
        late, potential = np.eye(rounds)[1:3].repeat(count, axis=1)
        others = {"zeta": self.stage.zeta + LATER * late, "ax": SCALES[-1] * potential}
        others |= {"ay": others["ax"], "at_turn": np.append(np.zeros(3 * count), _TURNS)}
        points = np.tile(self._near, rounds)

        def send(part: np.ndarray) -> np.ndarray:
            chosen = {name: values[part] for name, values in others.items()}
            return self.stage.send(self.route, points[:, part], **chosen)

        # Python code may read the first particle's turn for all.
        parts = np.split(np.arange(count * rounds), 1 if self.compiled else rounds)
        after = np.hstack([*map(send, parts)])
        change = (after[:4] - points).reshape(4, rounds, count)
        late_delta = after[5, count : 2 * count]
        return _Variants(change[:, 0], change[:, 1], change[:, 2], change[:, 3:], late_delta)

    def check_clear(self) -> None:
        if np.isnan(self.change(self._near)).any():
            name = self.name
            if self.names:
                after = self.stage.cross(self.route, self._near)
                name = self.names[after["at_element"][np.argmin(after["state"])]]
            raise PhysicsError(
                f"Probe particles are lost on {name!r} within {SCALES[-1]:g} m of the orbit "
                f"(x = {self.centre[0]:.4g} m, y = {self.centre[2]:.4g} m). Open or remove that "
                "aperture, or correct the orbit; if it is no aperture, check its strengths for NaN."
            )

    def check_steady(self) -> None:
        """Refuse a kick that depends on the turn, on chance or on the other particles."""
        usual, noise = self._variants.usual, self._rounding(SCALES[-1])
        alone = usual if self.compiled else self.change(self._near[:, :2])
        if (np.abs(alone[:, :2] - usual[:, :2]) > noise).any():
            raise PhysicsError(
                f"Element {self.name!r} is collective, random or time-dependent: the same "
                "particle gets different kicks. Remove it, or replace it with a frozen model."
            )
        if (np.abs(self._variants.other_turns - usual[:, None]) > noise).any():
            raise PhysicsError(
                f"Element {self.name!r} is time-dependent or random: its kick changes from turn "
                "to turn. Set its strength to zero, or remove it."
            )

    def _differs(self, change: np.ndarray) -> bool:
        return bool((np.abs(change - self._variants.usual) > 1e-9 * SCALES[-1]).any())

    @property
    def reads_zeta(self) -> bool:
        return self._differs(self._variants.late)

    def doubt(self) -> str | None:
        """Why the transverse map alone may not describe this element."""
        delta = self._variants.late_delta - dict(self.stage.reference)["delta"]
        if np.nanmax(np.abs(delta)) > 1e-13 and self.reads_zeta:
            return (
                f"Element {self.name!r} couples longitudinal motion into the transverse planes, "
                "so the longitudinal plane cannot be frozen inside it. Switch its RF off."
            )
        if np.nanmax(delta) - np.nanmin(delta) > 1e-4 * SCALES[-1]:
            return (
                f"Element {self.name!r} changes a particle's momentum according to where it "
                "passes, and the map follows only the closed orbit's. Track to judge the effect."
            )
        if self._differs(self._variants.with_potential):
            return (
                f"Element {self.name!r} reads the vector potential that the element before it "
                "leaves on a particle; probes enter with none. Use it with pkin_const off."
            )
        return None

    def doubt_of_slip(self, zeta: float) -> str | None:
        """Whether it matters that path lengths bring the particle here at this other zeta [m]."""
        usual = self._variants.usual
        gap = np.abs(self.change(self._near, zeta=zeta) - usual).max()
        if not gap > 1e-2 * np.abs(usual).max() + 1e-4 * SCALES[-1]:
            return None
        return (
            f"The kick of {self.name!r} depends on zeta and is taken at {self.stage.zeta:.3g} m, "
            f"but the closed orbit's path length brings a particle there at {zeta:.3g} m, as in "
            "twiss4d. Switch the element off, or shift its phase to the one you mean."
        )

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        """The coordinates that its change depends on."""
        points = np.repeat(self._boxes[:, None, :, :4], 5, axis=1)  # the last as they are
        points[AXES, AXES] = self.centre[:, None, None]
        change = self.change(points.reshape(4, -1)).reshape(points.shape)
        gap = np.abs(change[:, :4] - change[:, 4:])
        matters = (gap > self._rounding(SCALES[:, None])).any(axis=(0, 2, 3))
        return tuple(np.flatnonzero(matters).tolist())

    def links(
        self, index: int, moving: tuple[int, ...], reach: np.ndarray, degree: int
    ) -> tuple[Links, Links | None]:
        """Its map in the `moving` coordinates; and from other probes, unless it is exact.

        `reach` (4,) is the beam's shape. A box of that shape resolves x and px equally well.
        """
        place, centre = np.array([index]), self.centre[None]
        if self.polynomial is not None:
            terms = basis_of(self.polynomial, 4)
            return Links(place, centre, AXES, terms, self.polynomial[None]), None
        axes = tuple(axis for axis in moving if axis in self._axes) or moving[:1]
        shape = np.clip(reach / reach[list(axes)].max(), 1e-3, 1)
        best, other = interpolants(self.change, self.centre, axes, shape, degree, self.steps)
        if not best.misfit < 1e-6:
            raise NoSeries(
                f"Element {self.name!r} is not smooth at the closed orbit, so it has no Taylor "
                "map there. Replace it with a smooth model, or remove it."
            )
        terms = basis(len(axes), degree)
        first, second = (
            Links(place, centre, axes, terms, box.taylor(terms)[None]) for box in (best, other)
        )
        return first, second


@cache
def _pattern_fit(degree: int) -> tuple[np.ndarray, np.ndarray]:
    monomials = basis(4, degree).monomials(PATTERN)
    return monomials, np.linalg.pinv(monomials)


def _exact_polynomial(centre: np.ndarray, changes: np.ndarray) -> np.ndarray | None:
    """The polynomial of degree up to 3 that gives these changes to rounding, if there is one."""
    first = 1 + max(np.flatnonzero(np.isnan(changes).any(axis=(0, 2))), default=-1)
    if first == len(SCALES):
        return None
    width, change = SCALES[first], changes[:, first:]
    noise = 64 * EPS * (np.abs(change).max() + np.abs(centre).max() + width)
    for degree in (1, 2, 3):
        terms, (monomials, to_fit) = basis(4, degree), _pattern_fit(degree)
        fit, shrink = change[:, 0] @ to_fit, (SCALES[first:, None] / width) ** terms.degrees
        if np.abs((fit[:, None] * shrink) @ monomials - change).max() <= noise:
            # What rounding alone produced would pass for coupling, so it is dropped.
            fit[np.abs(fit) < 16 * EPS * (np.abs(change[:, 0]).max(axis=1)[:, None] + width)] = 0
            fit[:, 0] = 0
            constant = (change[:, -1] - (fit * shrink[-1]) @ monomials).mean(axis=1)
            fit[:, 0] = np.where(np.abs(constant) > noise * SCALES[-1] / width, constant, 0)
            return fit / width**terms.degrees
    return None
