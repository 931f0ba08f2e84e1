"""The septum in a spill: its foil and channel, as apertures in the ring and as fates."""

from dataclasses import dataclass

import numpy as np
import xtrack as xt

from ..._xsuite.lines import unique_names
from ...errors import PhysicsError, suggestion, warn
from .beam import amplitudes, orbit_of, rigidity

DOUBTFUL_SCRAPING, MOST_SCRAPING = 0.01, 0.05  # shares of the beam
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Channel:
    """A straight foil from x = `position` at the entrance of `at`, and the gap behind it."""

    position: float
    at: str | None
    thickness: float
    gap: float
    length: float
    angle: float
    kick: float

    def __post_init__(self) -> None:
        if not 0 < abs(self.position) < np.inf:
            raise ValueError(
                f"position must be finite and to one side of the axis, not {self.position}."
            )
        if not (0 <= self.thickness < np.inf and self.gap > 0):
            raise ValueError(
                "thickness must not be negative and gap must be positive; got "
                f"{self.thickness} and {self.gap}."
            )
        if not (0 <= self.length < np.inf and 0 <= self.kick < 1 and abs(self.angle) < 1):
            raise ValueError(
                "length [m] and kick [rad] must not be negative, and angle [rad] must be small; "
                f"got {self.length}, {self.kick} and {self.angle}."
            )
        if not self.length and (self.angle or self.kick):
            raise ValueError("angle and kick act along the septum. Give it a length.")

    @property
    def side(self) -> float:
        return float(np.sign(self.position))

    def row_in(self, ring: xt.Line) -> int:
        names = unique_names(ring)[:-1]
        if self.at is not None and self.at not in names:
            raise ValueError(
                f"The line has no element {self.at!r}. {suggestion(str(self.at), names)}"
            )
        return 0 if self.at is None else names.index(self.at)

    def check_clear_of(self, ring: xt.Line, tw: xt.TwissTable, beam: xt.Particles) -> None:
        """Whether the linear motion of the beam, before anything is ramped, meets the foil."""
        row, deltas = self.row_in(ring), rigidity(ring, beam)
        orbit, w, radii = orbit_of(tw, row, deltas), tw.W_matrix[row], amplitudes(ring, tw, beam)
        reach = np.full(len(deltas), -np.inf)
        for s in (0.0, self.length):
            sizes = np.hypot(*(w[0, :4] + s * w[1, :4]).reshape(2, 2).T)
            centre = orbit[0] + s * (orbit[1] - self.angle)
            reach = np.maximum(reach, self.side * centre + sizes @ radii)
        share = float(np.mean(reach > abs(self.position)))
        message = (
            f"The septum at x = {1e3 * self.position:.4g} mm is inside the beam, of which "
            f"{share:.1%} meets it before the ramp begins. Move the septum beyond "
            f"{1e3 * self.side * np.quantile(reach, 0.999):.4g} mm, or lower the emittance, the "
            "momentum spread or the orbit bump."
        )
        if share > MOST_SCRAPING:
            raise PhysicsError(message)
        if share > DOUBTFUL_SCRAPING:
            warn(message)

    def install(self, ring: xt.Line) -> np.ndarray:
        """Put the foil into our own ring, and return the name of each row.

        Apertures stop what reaches the foil's face, and keep its coordinates. A drift there and
        back looks at the far end, without cutting into the elements that follow.
        """
        limit = "max_x" if self.side > 0 else "min_x"
        parts = {"septum": xt.LimitRect(**{limit: self.position})}
        if self.length:
            parts["septum_along"] = xt.Drift(length=self.length, model="expanded")
            parts["septum_end"] = xt.LimitRect(**{limit: self.position + self.angle * self.length})
            parts["septum_back"] = xt.Drift(length=-self.length, model="expanded")
        row, shown, names = self.row_in(ring), unique_names(ring)[:-1], list(ring.element_names)
        ring.discard_tracker()
        for i, (name, element) in enumerate(parts.items()):
            while name in ring.env.elements or name in ring.vars or name in ring.env.lines:
                name += "_"
            ring.env.elements[name] = element
            names.insert(row + i, name)
            shown.insert(row + i, "septum")
        ring.element_names = names
        return np.array(shown)

    def sort(self, final: Columns, place: np.ndarray, rvv: np.ndarray) -> Columns:
        """Masks "foil", "side" and "extracted"; `place` is each loss's row, from the septum's.

        Particles that were stopped along the foil are set back to its entrance.
        """
        slope_x, slope_y = (final[p] / (1 + final["delta"]) for p in ("px", "py"))
        along = np.isin(place, (1, 2)) & bool(self.length)
        lag = 1 - (1 + (slope_x**2 + slope_y**2) / 2) / rvv
        for name, slope in (("x", slope_x), ("y", slope_y), ("zeta", lag)):
            final[name] = np.where(along, final[name] - self.length * slope, final[name])

        # An aperture lets no NaN through, and such a particle belongs with the lost.
        depth = np.where(place == 0, self.side * (final["x"] - self.position), np.nan)
        # In the channel the depth is a parabola, which the field bends away from the foil.
        drift, bend = self.side * (slope_x - self.angle) * self.length, self.kick * self.length / 2
        turning = np.clip(-drift / (2 * bend), 0, 1) if bend else (drift < 0).astype(float)
        nearest = depth + drift * turning + bend * turning**2
        far = self.thickness + self.gap
        entered = (depth > self.thickness) & (depth <= far)
        side = (along & np.isfinite(slope_x)) | (entered & (nearest <= self.thickness))
        extracted = entered & ~side & (depth + drift + bend <= far)
        return {"foil": (depth <= self.thickness) | side, "side": side, "extracted": extracted}
