"""What `simulate_spill` returns."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from scipy.constants import c as SPEED_OF_LIGHT

from ... import _limits, _storage
from ..._xsuite.beam import Beam
from ...errors import PhysicsError
from .foil import Foil
from .optics import BeamOptics, optics_of
from .ramp import Ramp

FATES = ("extracted", "foil", "lost", "left")
FORMAT_VERSION = 3
_COORDINATES = ("x", "px", "y", "py", "zeta", "delta")
_SPECIES = ("p0c", "chi", "charge_ratio")
_EXACT = {"fate": str, "element": str, "turn": int, "particle_id": int, "side_hit": bool}
RESUMED = "_xmcmillan_spill"  # the attribute of survivors that holds their `Resumed`
_NUMBERS = (
    *("position", "thickness", "length", "angle", "kick"),
    *("mass0", "q0", "weight", "revolution_time", "reduction_error"),
)


class Resumed(NamedTuple):
    """What a further run needs to know, beyond the particles."""

    share: float = 1.0  # of the line's intensity
    clock: float | None = None  # t_turn_s [s] on the last turn, if it is held for a time


def _unknown() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spill:
    """Where and when every particle ended. The arrays follow the particles' ids.

    Attributes
    ----------
    fate
        "extracted", "foil" (absorbed in one), "lost" (anywhere else, the far side of a gap
        included) or "left".
    side_hit
        A mask of those on a foil that met its side, from either direction, and not its edge.
    scattered
        A mask of those that have met a foil of some `material`, whatever their fate.
    turn, element, s
        The ramp's turn, from 0, the element's name, and where it starts [m]. Those left have
        `ramp.turns`, "" and 0. A septum is "septum", and several are "septum_1", "septum_2", ...
    x, px, y, py, zeta, delta
        The coordinates there: for the septum at its entrance, and for those left at the start of
        the line.
    particle_id, p0c, chi, charge_ratio, mass0, q0, weight
        As in `xt.Particles`.
    ramp, other_ramps
        The first ramp given, and any others.
    controls
        For each knob that `control` set, its value on every turn. It is NaN before the first
        setting if an expression gave it.
    interrupted
        Whether the run ended early. The ramps are then cut to the turns done.
    at, position, thickness, gap, length, angle, kick, plane, material
        The septum that extracts, as given to `simulate_spill`; its material by name.
    other_septa
        The `Foil`s before it, with their materials by name.
    revolution_time, circumference
        The duration of the first turn [s], and the ring's length [m].
    turn_times
        When each turn starts [s], where they are not evenly spaced; else empty.
    seed
        Repeats the beam and its scattering; None if only particles were given.
    reduction_error
        The relative error per turn of the fast lines that were tracked; 0 for the ring itself.
    why_no_maps
        In that case, the reason.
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
    turn_times: np.ndarray = field(default_factory=_unknown)
    why_no_maps: str = ""
    plane: str = "x"
    material: str | None = None
    other_septa: tuple[Foil, ...] = ()
    scattered: np.ndarray = field(default_factory=_unknown)
    s: np.ndarray = field(default_factory=_unknown)
    circumference: float = np.nan
    controls: dict[str, np.ndarray] = field(default_factory=dict)
    interrupted: bool = False
    _left: Beam | None = None
    _resumed: Resumed = field(default_factory=Resumed)

    @property
    def time(self) -> np.ndarray:
        """When each particle ended [s]: the start of its turn, and its lag behind the reference."""
        beta0 = self.p0c / np.hypot(self.p0c, self.mass0)
        uneven = len(self.turn_times)
        start = self.turn_times[self.turn] if uneven else self.turn * self.revolution_time
        return start - self.zeta / (beta0 * SPEED_OF_LIGHT)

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

    @property
    def loss(self) -> float:
        """The share lost anywhere, of the particles that have left the ring; NaN if none has."""
        counts = self.counts
        return (counts["foil"] + counts["lost"]) / (len(self.fate) - counts["left"] or np.nan)

    @property
    def losses(self) -> dict[str, int]:
        """The number lost at each element, foils included, the most first."""
        return dict(Counter(self.element[np.isin(self.fate, FATES[1:3])].tolist()).most_common())

    def histogram(self, bins: int = 20, central: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The particles extracted in equal bins over the central share of the ramp, and the
        bins' edges [turns]."""
        bins = _limits.BINS.count("bins", bins)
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
        _limits.BINS.check(float(last - first) / step, f"step = {step:g} turns gives")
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

    def survivors(self) -> xt.Particles:
        """Those that still circulate, at the start of the line, with their turn and time.

        They keep their random numbers, so a further `simulate_spill` goes on where this one ended.
        This object and its `copy()` also tell that run how much of the intensity is left.
        """
        if self._left is None:  # an older file has no more than the columns
            left, turns = self.fate == "left", self.ramp.turns
            columns = {name: getattr(self, name)[left] for name in (*_COORDINATES, *_SPECIES)}
            beam = xt.Particles(mass0=self.mass0, q0=self.q0, weight=self.weight, **columns)
            beam.particle_id[:], beam.at_turn[:] = self.particle_id[left], turns
            beam.time_s = (
                self.turn_times[-1] if len(self.turn_times) else turns * self.revolution_time
            )
        else:
            beam = self._left.to_particles()
        setattr(beam, RESUMED, self._resumed)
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
        saved = {k: v for k, v in vars(self).items() if "ramp" not in k and k[0] != "_"}
        saved |= {name: saved[name].tolist() for name in (*_EXACT, "scattered")}
        saved["other_septa"] = [_storage.plain(vars(foil)) for foil in self.other_septa]
        saved["survivors"] = self._left.to_fields() if self._left is not None else None
        saved["resumed"] = self._resumed._asdict()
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
        if doc["version"] > 1:
            parts |= {"turn_times": _storage.floats(doc["turn_times"])}
            parts |= {"why_no_maps": doc["why_no_maps"]}
        parts |= {"scattered": np.zeros(len(parts["fate"]), bool)}
        if doc["version"] > 2:
            parts |= {name: doc[name] for name in ("plane", "material", "interrupted")}
            parts |= {"scattered": np.array(doc["scattered"], bool), "s": _storage.floats(doc["s"])}
            parts["circumference"] = float(_storage.floats(doc["circumference"]))
            parts["controls"] = {k: _storage.floats(v) for k, v in doc["controls"].items()}
            septa = (Foil(**foil | {"gap": foil["gap"] or np.inf}) for foil in doc["other_septa"])
            parts |= {"other_septa": tuple(septa), "_resumed": Resumed(**doc["resumed"])}
            parts["_left"] = doc["survivors"] and Beam.from_fields(doc["survivors"])
        return cls(**parts, ramp=ramps[0], other_ramps=ramps[1:])

    def plot(self, *others: "Spill", labels: Any = None, figure: Any = None) -> Any:
        """Draw ramp, spill, losses and extracted phase space, and return the matplotlib Figure.

        `others` are drawn beside this spill, and `labels` names them all.
        """
        from ...plot.spill import plot_spills

        return plot_spills([self, *others], labels, figure)

    def plot_losses(self, ax: Any = None) -> Any:
        """Draw the loss map along the ring, and return the matplotlib Axes."""
        from ...plot.spill import plot_loss_map

        if len(self.s) != len(self.fate):
            raise ValueError(
                "This spill was saved without positions. Its `losses` name the places."
            )
        return plot_loss_map(self, ax)

    def __repr__(self) -> str:
        total, turns = len(self.fate), self.ramp.turns
        names = ("extracted", "on the foil", "lost elsewhere", "left")
        rows = {
            name: f"{count} ({count / total:.2%})"
            for name, count in zip(names, self.counts.values(), strict=True)
        }
        if self.length:
            rows["on the foil"] += f", of which {self.side_hit.sum()} on its sides"
        if elsewhere := Counter(self.element[self.fate == "lost"].tolist()).most_common(3):
            rows["lost elsewhere"] += ": " + ", ".join(f"{n} at {name}" for name, n in elsewhere)
        if self.scattered.any():
            ends = Counter(self.fate[self.scattered].tolist())
            rows["scattered"] = f"{self.scattered.sum()}, of which {ends['extracted']} extracted"
        if self.controls:
            rows["controlled"] = ", ".join(self.controls)
        if np.isfinite(self.ripple()):
            rows["ripple"] = (
                f"{self.ripple():.1%} rms in 20 bins over the central 80 % "
                f"(counting noise {self.counting_noise():.1%})"
            )
            rows["duty factor"] = f"{self.duty_factor():.4f}"
        reduced = f"fast lines, error {self.reduction_error:.1e} per turn"
        full = "full" + f": {self.why_no_maps}" * bool(self.why_no_maps)
        rows["ring"] = full if self.reduction_error == 0 else reduced
        duration = 1e3 * turns * self.revolution_time
        head = f"Spill of {total} particles over {turns} turns ({duration:.3g} ms)"
        head += ", vertical" * (self.plane == "y") + ", ended early" * self.interrupted
        return "\n".join([head, *(f"  {name:<16}{text}" for name, text in rows.items())])
