"""What `simulate_spill` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from ... import _storage
from ...errors import PhysicsError, check_count
from .optics import BeamOptics, optics_of
from .ramp import Ramp

FATES = ("extracted", "foil", "lost", "left")
FORMAT_VERSION = 1
_COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
_SPECIES = ("p0c", "chi", "charge_ratio")
_EXACT = {"fate": str, "element": str, "turn": int, "particle_id": int, "side_hit": bool}
_NUMBERS = (
    *("position", "thickness", "length", "angle", "kick"),
    *("mass0", "q0", "weight", "revolution_time", "reduction_error"),
)


def _unknown() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spill:
    """Where and when every particle ended. The arrays follow the particles' ids.

    Attributes
    ----------
    fate
        "extracted", "foil", "lost" (anywhere else, the far side of the gap included) or "left".
    side_hit
        A mask of those on the foil that met its side, from either direction, and not its edge.
    turn, element
        The turn, from 0, and the element's name. Those left have `ramp.turns` and "".
    x, px, y, py, zeta, delta
        The coordinates there: for the septum at its entrance, and for those left at the start of
        the line.
    particle_id, p0c, chi, charge_ratio, mass0, q0, weight
        As in `xt.Particles`.
    ramp, other_ramps
        The first ramp given, and any others.
    at, position, thickness, gap, length, angle, kick
        The septum, as given to `simulate_spill`.
    revolution_time
        The duration of a turn [s].
    seed
        Repeats the beam; None if the particles were given.
    reduction_error
        The relative error per turn of the fast lines that were tracked; 0 for the ring itself.
    """

    fate: np.ndarray
    turn: np.ndarray
    element: np.ndarray
    x: np.ndarray
    px: np.ndarray
    y: np.ndarray
    py: np.ndarray
    zeta: np.ndarray
    delta: np.ndarray
    particle_id: np.ndarray
    ramp: Ramp
    at: str | None
    position: float
    thickness: float
    gap: float
    revolution_time: float
    seed: int | None
    reduction_error: float
    other_ramps: tuple[Ramp, ...] = ()
    length: float = 0.0
    angle: float = 0.0
    kick: float = 0.0
    side_hit: np.ndarray = field(default_factory=_unknown)
    p0c: np.ndarray = field(default_factory=_unknown)
    chi: np.ndarray = field(default_factory=_unknown)
    charge_ratio: np.ndarray = field(default_factory=_unknown)
    mass0: float = np.nan
    q0: float = np.nan
    weight: float = 1.0

    @property
    def time(self) -> np.ndarray:
        """When each particle ended [s]: the start of its turn, and its lag behind the reference."""
        beta0 = self.p0c / np.hypot(self.p0c, self.mass0)
        return self.turn * self.revolution_time - self.zeta / (beta0 * SPEED_OF_LIGHT)

    @property
    def counts(self) -> dict[str, int]:
        """The number of particles with each fate."""
        return {fate: int(np.sum(self.fate == fate)) for fate in FATES}

    @property
    def extracted(self) -> np.ndarray:
        """A mask: ``spill.x[spill.extracted]``."""
        return self.fate == "extracted"

    @property
    def foil_loss(self) -> float:
        """The share on the foil, of the particles extracted or on it; NaN if there are none."""
        counts = self.counts
        return counts["foil"] / (counts["foil"] + counts["extracted"] or np.nan)

    def histogram(self, bins: int = 20, central: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The particles extracted in equal bins over the central share of the ramp, and the
        bins' edges [turns]."""
        check_count("bins", bins, 1)
        if not 0 < central <= 1:
            raise ValueError(f"central is a share of the ramp, from 0 to 1, not {central}.")
        edges = self.ramp.turns * (0.5 + central * np.linspace(-0.5, 0.5, bins + 1))
        return np.histogram(self.turn[self.extracted] + 0.5, edges)

    def ripple(self, bins: int = 20, central: float = 0.8) -> float:
        """The rms of the histogram over its mean, counting noise included; NaN if it is empty."""
        counts = self.histogram(bins, central)[0]
        return float(counts.std() / (counts.mean() or np.nan))

    def counting_noise(self, bins: int = 20, central: float = 0.8) -> float:
        """The ripple that a perfectly steady spill of so few particles would show."""
        return float((self.histogram(bins, central)[0].mean() or np.nan) ** -0.5)

    def excess_ripple(self, bins: int = 20, central: float = 0.8) -> float:
        """The ripple beyond counting noise, which is taken out in quadrature."""
        excess = self.ripple(bins, central) ** 2 - self.counting_noise(bins, central) ** 2
        return float(np.sqrt(np.maximum(excess, 0)))

    def duty_factor(self, bins: int = 20, central: float = 0.8) -> float:
        """<N>^2 / <N^2> over the histogram; 1 for a flat spill."""
        return 1 / (1 + self.ripple(bins, central) ** 2)

    def spectrum(self, step: float = 1.0, central: float = 0.8) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies [Hz], and the depth m of the rate's modulation 1 + m cos(2 pi f t) at each.

        The arrivals are counted every `step` turns, over the central share of the ramp, under a
        Hann window. Counting noise gives an rms depth of sqrt(6 / n) for n particles there.
        """
        first, last = self.histogram(1, central)[1]
        if not 0 < 4 * step <= last - first:
            raise ValueError(f"step must be positive and at most {(last - first) / 4:g} turns.")
        if not self.revolution_time > 0:
            raise PhysicsError("The line has no length, so the spill has no time scale.")
        # Bins are centred on the reference particle, so that a bunch is not cut in two.
        edges = np.floor(first) + step * (np.arange(int((last - first) / step) + 1) - 0.5)
        counts = np.histogram(self.time[self.extracted] / self.revolution_time, edges)[0]
        window = np.hanning(len(counts) + 1)[:-1]
        depth = 2 * np.abs(np.fft.rfft(window * (counts - counts.mean())))
        frequency = np.fft.rfftfreq(len(counts), step * self.revolution_time)
        return frequency[1:], depth[1:] / (window @ counts or np.nan)

    def particles(self) -> xt.Particles:
        """The extracted beam at the septum's entrance, before its kick, ready to be tracked.

        The particles keep their ids, and start anew at turn 0 and s = 0.
        """
        out = self._extracted(1)
        columns = {name: getattr(self, name)[out] for name in (*_COORDINATES, *_SPECIES)}
        beam = xt.Particles(mass0=self.mass0, q0=self.q0, weight=self.weight, **columns)
        beam.particle_id[:] = beam.parent_particle_id[:] = self.particle_id[out]
        return beam

    def optics(self, dispersion: bool = False) -> BeamOptics:
        """The centroid, rms emittances and Twiss parameters of `particles()`.

        With `dispersion`, the part that is linear in delta is taken out first, and given as such.
        """
        out = self._extracted(4)
        points = np.array([getattr(self, name)[out] for name in ("x", "px", "y", "py", "delta")])
        return optics_of(points, float(np.mean(self.p0c[out])) / self.mass0, dispersion)

    def _extracted(self, fewest: int) -> np.ndarray:
        if (count := self.counts["extracted"]) < fewest:
            raise PhysicsError(
                f"Only {count} particles were extracted. Track more, or take the ramp further."
            )
        return self.extracted

    def to_json(self, path: _storage.PathLike) -> None:
        """Save in a versioned form, with the ramps, which `from_json` reads back exactly."""
        saved = {name: value for name, value in vars(self).items() if "ramp" not in name}
        saved |= {name: saved[name].tolist() for name in _EXACT}
        ramps = [ramp._to_document() for ramp in (self.ramp, *self.other_ramps)]
        _storage.write(path, _storage.document("Spill", FORMAT_VERSION, **saved, ramps=ramps))

    @classmethod
    def from_json(cls, path: _storage.PathLike) -> "Spill":
        """Open a file written by `to_json`."""
        return _storage.read(path, "Spill", cls._from_document)

    @classmethod
    def _from_document(cls, doc: _storage.Document) -> "Spill":
        _storage.check_format(doc, "Spill", FORMAT_VERSION)
        ramps = tuple(Ramp._from_document(saved) for saved in doc["ramps"])
        parts: dict[str, Any] = {name: np.array(doc[name], kind) for name, kind in _EXACT.items()}
        parts |= {name: _storage.floats(doc[name]) for name in (*_COORDINATES, *_SPECIES)}
        if len({column.shape for column in parts.values()} - {(0,)}) != 1:
            raise ValueError("it is damaged (its columns differ in length)")
        parts |= {name: float(_storage.floats(doc[name])) for name in _NUMBERS}
        parts |= {"at": doc["at"], "seed": doc["seed"], "gap": doc["gap"] or np.inf}
        return cls(**parts, ramp=ramps[0], other_ramps=ramps[1:])

    def plot(self, *others: "Spill", labels: Any = None, figure: Any = None) -> Any:
        """Draw ramp, spill, losses and extracted phase space, and return the matplotlib Figure.

        `others` are drawn beside this spill, and `labels` names them all.
        """
        from ...plot.spill import plot_spills

        return plot_spills([self, *others], labels, figure)

    def __repr__(self) -> str:
        total, turns = len(self.fate), self.ramp.turns
        names = ("extracted", "on the foil", "lost elsewhere", "left")
        rows = {
            name: f"{count} ({count / total:.2%})"
            for name, count in zip(names, self.counts.values(), strict=True)
        }
        if self.length:
            rows["on the foil"] += f", of which {self.side_hit.sum()} on its sides"
        if np.isfinite(self.ripple()):
            rows["ripple"] = (
                f"{self.ripple():.1%} rms in 20 bins over the central 80 % "
                f"(counting noise {self.counting_noise():.1%})"
            )
            rows["duty factor"] = f"{self.duty_factor():.4f}"
        reduced = f"fast lines, error {self.reduction_error:.1e} per turn"
        rows["ring"] = "full" if self.reduction_error == 0 else reduced
        duration = 1e3 * turns * self.revolution_time
        head = f"Spill of {total} particles over {turns} turns ({duration:.3g} ms)"
        return "\n".join([head, *(f"  {name:<16}{text}" for name, text in rows.items())])
