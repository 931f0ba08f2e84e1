"""What `dynamic_aperture` returns."""

from collections.abc import ItemsView, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _storage
from ..._summary import Rows, Summarised
from ..launch import what_was_tracked
from .search import CHECK_STEP

FORMAT_VERSION = 2
_COVERED = 0.95  # the share of the rays whose own errors lie within `error`
_ARRAYS = ("angles", "x", "px", "y", "py", "orbit", "checked_radius")
_AS_SAVED = ("map_error", "turns", "plane", "at", "delta0")
_SINCE_2 = ("why_no_maps", "zeta", "delta", "interrupted", "why_empty")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicAperture(Summarised):
    """The first loss along each ray.

    Attributes
    ----------
    angles, radius
        Each ray's angle [rad], and its first loss [sqrt(m)]; inf if none is in reach. That start
        is radius * (cos, sin) in the normalised (X, Y) for the plane "xy", or (X, PX) for "x".
        With emittances the angles are in units of beam sigmas: see `sigmas`.
    errors
        Relative, by ray: how far another fine scan may put its first loss.
    x, px, y, py
        The same starts in the ring's coordinates [m, rad], closed orbit included.
    orbit, zeta, delta
        Where the rays begin: the closed orbit (x, px, y, py), and with RF the synchronous zeta.
    starts, lived
        The radii that were tried, and the turns that each lived; shapes (rays, n). A ray with
        fewer than n repeats its last.
    checked, checked_radius
        The rays on which the real line looked for the boundary too, and where it found it.
    map_error
        The fast lines' measured error per turn; 0 if the ring itself was tracked.
    why_no_maps
        In that case, the reason.
    emittances
        Geometric rms (x, y) [m rad], if any were given.
    interrupted
        Whether the search ended early. `turns` may then be fewer than were asked for.
    why_empty
        Why nothing lives at this momentum, if every radius is 0.
    turns, plane, at, delta0
        As given.
    """

    angles: np.ndarray
    radius: np.ndarray
    x: np.ndarray
    px: np.ndarray
    y: np.ndarray
    py: np.ndarray
    orbit: np.ndarray
    starts: np.ndarray
    checked: np.ndarray
    checked_radius: np.ndarray
    map_error: float
    turns: int
    plane: str
    at: str | None
    delta0: float
    why_no_maps: str = ""
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    lived: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), int))
    zeta: float = 0.0
    delta: float = np.nan
    emittances: tuple[float, float] | None = None
    interrupted: bool = False
    why_empty: str = ""

    @property
    def sigmas(self) -> np.ndarray:
        """Each ray's first loss in beam sigmas. In those units it is sigmas * (cos, sin)."""
        if self.emittances is None:
            raise ValueError("For sigmas, give nemitt_x and nemitt_y to dynamic_aperture.")
        return self.radius / np.hypot(*arms(self.angles, self.plane, self.emittances))

    @property
    def area(self) -> float:
        """In the normalised plane [m], by sectors; for "xy", of the half with Y > 0.

        In one plane it is an area of phase space [m rad], like a separatrix's.
        """
        order = np.argsort(self.angles)
        angles = self.angles[order]
        if len(angles) < 2:
            return np.nan
        between = (angles[1:] + angles[:-1]) / 2
        first, last = 2 * angles[0] - between[0], 2 * angles[-1] - between[-1]
        if self.plane == "xy":
            first, last = max(first, min(angles[0], 0)), min(last, max(angles[-1], np.pi))
        radius, units = self.radius, 1.0
        if self.emittances and self.plane == "xy":
            radius, units = self.sigmas, np.sqrt(np.prod(self.emittances))
        return float(units * radius[order] ** 2 @ np.diff([first, *between, last]) / 2)

    @property
    def error(self) -> float:
        """Relative. It covers 95 % of `errors`, and the real line in the median checked ray."""
        own = np.quantile(self.errors, _COVERED, method="higher") if len(self.errors) else 0.0
        return float(np.maximum(own, self._difference))

    @property
    def _difference(self) -> float:
        ratios = self.checked_radius / self.radius[self.checked]
        return float(np.median(np.abs(ratios - 1))) if len(ratios) else 0.0

    def radius_after(self, turns: ArrayLike) -> np.ndarray:
        """Each ray's first loss [sqrt(m)] within fewer turns, shape (*turns.shape, rays).

        It is resolved to 4 %, and to 25 % within the first 16 turns.
        """
        counts = np.asarray(turns)
        if not self.lived.size:
            raise ValueError("This aperture was saved without its starts. Compute it again.")
        if not ((counts >= 1) & (counts <= self.turns)).all():
            raise ValueError(f"turns must be from 1 to the {self.turns} tracked, not {turns!r}.")
        radii = []
        for lived, starts in zip(self.lived, self.starts, strict=True):
            soonest = np.argsort(lived)  # so that memory does not grow as starts times counts
            least = np.minimum.accumulate(np.r_[np.inf, starts[soonest]])
            radii.append(least[np.searchsorted(lived[soonest], counts)])
        return np.stack(radii, axis=-1)

    def items(self) -> ItemsView[str, float]:
        """The numbers that `scan` takes from it."""
        found = dict(area=self.area, min_radius=float(self.radius.min()), error=self.error)
        return (
            found | ({"min_sigmas": float(self.sigmas.min())} if self.emittances else {})
        ).items()

    def plot(self, ax: Any = None, label: str | None = None, sigmas: bool | None = None) -> Any:
        """Draw the boundary, and return the matplotlib Axes. It is in sigmas if there are any."""
        from ...plot.aperture import plot_aperture

        return plot_aperture(self, ax, label, bool(self.emittances) if sigmas is None else sigmas)

    def plot_turns(self, ax: Any = None) -> Any:
        """Draw the aperture against the number of turns, and return the matplotlib Axes."""
        from ...plot.aperture import plot_against_turns

        return plot_against_turns(self, ax)

    def to_json(self, path: _storage.PathLike) -> None:
        """Save in a versioned form, which `from_json` reads back exactly."""
        _storage.write(path, self._to_document())

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> "DynamicAperture":
        """Open a file written by `to_json`, or by the command's --json."""
        return _storage.read(path, "DynamicAperture", cls._from_document)

    def _to_document(self, with_starts: bool = True) -> _storage.Document:
        saved = (
            vars(self) | dict(self.items()) | ({"sigmas": self.sigmas} if self.emittances else {})
        )
        saved |= {name: getattr(self, name).tolist() for name in ("checked", "lived")}
        if not with_starts:
            del saved["starts"], saved["lived"]
        return _storage.document("DynamicAperture", FORMAT_VERSION, **saved)

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> "DynamicAperture":
        _storage.check_format(doc, "DynamicAperture", FORMAT_VERSION)
        parts: dict[str, Any] = {name: _storage.floats(doc[name]) for name in _ARRAYS}
        parts |= {name: doc[name] for name in _AS_SAVED} | {"delta": doc["delta0"]}
        radius = np.nan_to_num(_storage.floats(doc["radius"]), nan=np.inf)
        none = np.zeros((len(radius), 0))
        parts["starts"] = _storage.floats(doc.get("starts", none))
        parts["lived"] = np.array(doc.get("lived", none), int)
        parts["errors"] = _storage.floats(doc.get("errors", [doc["error"]] * len(radius)))
        if doc["version"] > 1:
            parts |= {name: doc[name] for name in _SINCE_2}
            parts["emittances"] = doc["emittances"] and tuple(doc["emittances"])
        return cls(**parts, radius=radius, checked=np.array(doc["checked"], int))

    def _summary(self) -> tuple[str, Rows]:
        head = (
            f"Dynamic aperture in plane {self.plane} at {self.at or 'the start'}: "
            f"{self.turns} turns, {len(self.angles)} rays, delta0 = {self.delta0:g}"
        )
        if self.why_empty:
            return head, [("none", self.why_empty)]
        found = np.isfinite(self.radius)
        unit = "m (normalised, Y > 0)" if self.plane == "xy" else "m rad"
        rows = {"area": f"{self.area:.5g} {unit}"} if found.all() else {}
        if not found.all():
            rows["open"] = f"no boundary in reach on {np.sum(~found)} of the rays"
        if found.any():
            least = self.radius.min()
            rows["least radius"] = f"{least:.4g} sqrt(m), an action of {least**2 / 2:.4g} m"
            if self.emittances:
                rows["sigmas"] = f"from {self.sigmas.min():.3g} to {self.sigmas[found].max():.3g}"
            for name in {"x": ["x"], "y": ["y"], "xy": ["x", "y"]}[self.plane]:
                values = 1e3 * getattr(self, name)[found]
                rows[name] = f"from {values.min():.4g} to {values.max():.4g} mm"
            rows["error"] = f"{self.error:.1%}, and {np.median(self.errors):.1%} in the median ray"
        if self.zeta:
            rows["synchronous"] = (
                f"zeta = {self.zeta:.4g} m, delta = {self.delta - self.delta0:.2g}"
            )
        rows["tracked"] = what_was_tracked(self.map_error, self.why_no_maps)
        if len(self.checked):
            within = f"agrees to {CHECK_STEP - 1:.1%}"
            within = f"differs by {self._difference:.1%}" if self._difference else within
            rows["real line"] = f"{within} in the median of {len(self.checked)} rays"
        return head + ", ended early" * self.interrupted, [*rows.items()]


def arms(angles: np.ndarray, plane: str, emittances: tuple[float, float] | None) -> np.ndarray:
    """One sigma along each ray, in the two normalised coordinates [sqrt(m)]; or unit vectors."""
    sizes = np.sqrt(emittances or (1.0, 1.0))[{"x": [0, 0], "y": [1, 1], "xy": [0, 1]}[plane]]
    return sizes[:, None] * [np.cos(angles), np.sin(angles)]


@dataclass(frozen=True, eq=False, repr=False)
class OffMomentumAperture(Summarised):
    """A `DynamicAperture` for each of several momenta. Index it, or loop over it.

    `delta0`, `area` and `error` have one value for each, and `radius` and `sigmas` one row.
    """

    apertures: tuple[DynamicAperture, ...]

    def __len__(self) -> int:
        return len(self.apertures)

    def __getitem__(self, index: int) -> DynamicAperture:
        return self.apertures[index]

    def __iter__(self) -> Iterator[DynamicAperture]:
        return iter(self.apertures)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("delta0", "area", "error", "radius", "sigmas", "x", "px", "y", "py"):
            raise AttributeError(f"OffMomentumAperture has no {name!r}. Pick one momentum's first.")
        return np.array([getattr(each, name) for each in self.apertures])

    def plot(self, ax: Any = None, label: str | None = None, sigmas: bool | None = None) -> Any:
        """Draw the aperture against delta, and return the matplotlib Axes."""
        from ...plot.aperture import plot_against_delta

        sigmas = bool(self[0].emittances) if sigmas is None else sigmas
        return plot_against_delta(self, ax, label, sigmas)

    def to_json(self, path: _storage.PathLike) -> None:
        """Save in a versioned form, which `from_json` reads back exactly."""
        _storage.write(path, self._to_document())

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> "OffMomentumAperture":
        """Open a file written by `to_json`, or by the command's --json."""

        def build(doc: _storage.Document) -> OffMomentumAperture:
            _storage.check_format(doc, "OffMomentumAperture", 1)
            return cls(tuple(map(DynamicAperture._from_document, doc["apertures"])))

        return _storage.read(path, "OffMomentumAperture", build)

    def _to_document(self, with_starts: bool = True) -> _storage.Document:
        saved = [each._to_document(with_starts) for each in self.apertures]
        return _storage.document("OffMomentumAperture", 1, apertures=saved)

    def _summary(self) -> tuple[str, Rows]:
        def row(da: DynamicAperture) -> str:
            least = f"{da.sigmas.min():.3g} sigmas" if da.emittances else f"{da.radius.min():.4g}"
            return da.why_empty or f"least radius {least}, area {da.area:.4g}, error {da.error:.1%}"

        first = self[0]
        head = (
            f"Dynamic aperture against delta0, in plane {first.plane} at "
            f"{first.at or 'the start'}: {first.turns} turns, {len(first.angles)} rays"
        )
        rows = [(f"{da.delta0:g}", row(da)) for da in self.apertures]
        return head, [*rows, ("tracked", what_was_tracked(first.map_error, first.why_no_maps))]
