"""Each particle's momentum, and the line density that it feels, as it moves along the bunch."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ellipk

from ...._xsuite.classes import is_frozen_space_charge
from ....ring.at_rest import AtRest
from ....ring.ring import Ring

_STEP = 1e-5  # of delta and of zeta [m], for differences
_SPANS = 2.0 ** np.arange(-12, 12)  # [m] of zeta, at which the RF is probed
_KICKS = 4  # whose profiles are averaged
_OFF_CENTRE = 0.5  # [rad] of the RF, within which the bucket's centre is found from zeta = 0
_COLUMNS = ("delta", "zeta", "drift", "frequency")


@dataclass(frozen=True, eq=False)
class Bunch:
    """The first three are on the first turn. Each particle then swings at its own frequency."""

    delta: np.ndarray  # from the beam's mean
    zeta: np.ndarray  # [m] from the bucket's centre
    drift: np.ndarray  # [m] per turn
    frequency: np.ndarray  # [rad] per turn; 0 outside a bucket
    slip: float  # d drift / d delta
    grid: np.ndarray  # of zeta, and on it
    profile: np.ndarray  # the line density of frozen space charge, over that of the optics

    def __getitem__(self, index: np.ndarray | slice) -> "Bunch":
        return replace(self, **{name: getattr(self, name)[index] for name in _COLUMNS})

    def at(self, turn: float | np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The delta and the line density."""
        delta, zeta = self.delta, self.zeta + self.drift * turn
        if self.frequency.any():
            frequency = np.maximum(self.frequency, 1e-100)
            cos, sin = np.cos(frequency * turn), np.sin(frequency * turn)
            zeta = self.zeta * cos + self.drift * sin / frequency
            delta = delta + (self.drift * (cos - 1) - self.zeta * frequency * sin) / self.slip
        return delta, np.interp(zeta, self.grid, self.profile) if len(self.grid) else 1.0


def bunch_of(ring: Ring, delta0: float, zeta: np.ndarray, delta: np.ndarray, turns: int) -> Bunch:
    """For particles at `zeta` [m] and `delta` from the mean momentum."""
    rest, deltas = AtRest(ring), delta0 + _STEP * np.arange(2)
    orbits = np.transpose([rest.stable_optics(each)[0].orbit for each in deltas])
    on, off = rest.cross(rest.reference.at(orbits, deltas))["zeta"]
    slip = float(off - on) / _STEP
    drift, frequency, centre = on + slip * delta, np.zeros(len(zeta)), 0.0
    kick, amplitude, wave = _rf_wave(rest, orbits[:, :1], delta0)
    if amplitude * slip < 0 and abs(phase := np.arctan(kick / amplitude)) < _OFF_CENTRE:
        centre, small = -phase / wave, np.sqrt(-slip * amplitude * wave / np.cos(phase))
        # A pendulum's frequency, from its energy over that of the separatrix.
        energy = np.sin(wave * (zeta - centre) / 2) ** 2 + (wave * drift / (2 * small)) ** 2
        is_held = (energy < 1) & (np.abs(wave * (zeta - centre)) < np.pi)
        frequency[is_held] = small * np.pi / (2 * ellipk(energy[is_held]))
    grid, profile = _profile(ring, rest, delta0, np.array([zeta, zeta + turns * drift]))
    return Bunch(delta, zeta - centre, drift, frequency, slip, grid - centre, profile)


def _rf_wave(rest: AtRest, orbit: np.ndarray, delta0: float) -> tuple[float, float, float]:
    """(a, b, k) such that a turn adds a cos(k zeta) + b sin(k zeta) to delta; or zeros."""
    probes = rest.reference.at(np.repeat(orbit, 1 + 2 * len(_SPANS), axis=1), delta0)
    probes["zeta"] = np.r_[0, _SPANS, -_SPANS]
    kicks = rest.cross(probes, rf=True)["delta"] - delta0
    odd = np.subtract(*kicks[1:].reshape(2, -1)) / 2
    # sin(2 x) = 2 sin(x) cos(x), at the shortest span that resolves the cosine.
    for span, near, far in zip(_SPANS, odd, odd[1:], strict=False):
        if abs(near) > 1e-14 and abs(cosine := far / (2 * near)) < 0.98:
            angle = np.arccos(cosine)
            return float(kicks[0]), float(near / np.sin(angle)), float(angle / span)
    return 0.0, 0.0, 0.0


def _profile(
    ring: Ring, rest: AtRest, delta0: float, reached: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An even grid of zeta, and the focusing of the kicks on it over that at zeta = 0."""
    rows = [row for row, element in enumerate(ring.elements) if is_frozen_space_charge(element)]

    def focusing(zeta: np.ndarray) -> np.ndarray:
        points = np.zeros((4, 2 * len(zeta)))
        points[0] = np.repeat([_STEP, -_STEP], len(zeta))
        probes = rest.reference.at(points, delta0)
        probes["zeta"] = np.tile(zeta, 2)
        spans = (range(row, row + 1) for row in rows[:: -(-len(rows) // _KICKS)])
        kicks = sum(rest.cross(probes, span)["px"] for span in spans)
        return np.subtract(*np.reshape(kicks, (2, -1)))

    if not (rows and (centre := focusing(np.zeros(1))[0])):
        return np.zeros(0), np.zeros(0)
    # A beam that debunches can drift a thousand bunch lengths, so look only where there is charge.
    scales = np.outer([-1, 1], np.geomspace(_STEP, np.abs(reached).max() + _STEP, 64)).ravel()
    filled = np.abs(scales[focusing(scales) / centre > 1e-4]).max(initial=_STEP)
    grid = np.linspace(-1.5, 1.5, 401) * filled
    return grid, focusing(grid) / centre
