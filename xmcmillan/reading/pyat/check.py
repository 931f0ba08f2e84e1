"""The converted ring against pyAT's own optics. It catches what no list of attributes has."""

import warnings
from math import pi
from typing import Any, NamedTuple

import at
import numpy as np
import xtrack as xt
from scipy.constants import c

from ..._xsuite.beam import COORDINATES
from ...algebra.linear import off_integer
from ...exact.estimators import birkhoff_average
from ..comparison import modes_are_swapped, printed, twiss_near
from .conversion import named
from .elements import model_gaps

# What the codes may differ by. The chromaticity grows with the ring, and gets a share of the tune.
TUNE, CHROMATICITY, CHROMATICITY_PER_TUNE = 2e-5, 0.01, 2e-3
ORBIT, ORBIT_PER_OFFSET = 1e-6, 1e-2
DETUNING, DETUNING_SHARE = 2.0, 0.02  # [1/m], and of the largest term
ACTION, TURNS = 1e-9, 64  # [m], at which the detuning is tracked
MOMENTUM = 1e-4  # the offset from which on an RF frequency counts as detuned


class Optics(NamedTuple):
    tunes: np.ndarray
    chromaticities: np.ndarray
    orbit: np.ndarray  # at the start


def disagreements(line: xt.Line, lattice: Any) -> list[str]:
    """Sentences on how the line differs from the lattice, with RF and radiation off in both."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = _pyat_optics(lattice)
    twiss = twiss_near(line, theirs.orbit if theirs else None)
    if twiss is None and theirs is None:
        return []
    if twiss is None:
        assert theirs is not None
        return [
            f"The ring has tunes {printed(theirs.tunes, 6)} in pyAT, and no stable optics here."
        ]
    if theirs is None:
        return ["pyAT finds no optics for this ring, so its conversion is unchecked."]
    start = np.array([twiss[key][0] for key in COORDINATES])
    ours = Optics(np.array([twiss.qx, twiss.qy]), np.array([twiss.dqx, twiss.dqy]), start)
    doubts = _detuned_rf(lattice, twiss)
    found = _differences(ours, theirs, modes_are_swapped(twiss, theirs.tunes))
    if found := found + _detuning_differences(line, lattice, twiss, theirs.orbit):
        causes = named(lattice.disable_6d(copy=True), model_gaps)
        hint = f" {'; '.join(causes)}." if causes else ""
        doubts.append(f"The converted ring differs from pyAT's: {'; '.join(found)}.{hint}")
    return doubts


def _differences(ours: Optics, theirs: Optics, swapped: bool) -> list[str]:
    modes = [1, 0] if swapped else [0, 1]
    gap, chromaticities = (
        off_integer(ours.tunes - theirs.tunes[modes]),
        theirs.chromaticities[modes],
    )
    found = []
    if np.abs(gap).max() > TUNE:
        found.append(
            f"tunes {printed(ours.tunes - gap, 6)} there and {printed(ours.tunes, 6)} here"
        )
    allowed = CHROMATICITY + CHROMATICITY_PER_TUNE * ours.tunes
    if (np.abs(ours.chromaticities - chromaticities) > allowed).any():
        there, here = printed(chromaticities, 3), printed(ours.chromaticities, 3)
        found.append(f"chromaticities {there} there and {here} here")
    if np.abs(ours.orbit - theirs.orbit).max() > ORBIT + ORBIT_PER_OFFSET * abs(theirs.orbit).max():
        there, here = (printed(1e3 * optics.orbit[::2], 4) for optics in (theirs, ours))
        found.append(f"closed orbit x, y at the start {there} mm there and {here} mm here")
    return found


def _detuning_differences(line: xt.Line, lattice: Any, twiss: Any, orbit: np.ndarray) -> list[str]:
    """From a few particles that both codes track."""
    modes = twiss.W_matrix[0, :4, :4]
    actions = ACTION * (1e-4 + np.array([[0, 1, 0], [0, 0, 1]]))
    offsets = modes[:, ::2] @ np.sqrt(2 * actions)
    ours = np.array([twiss[key][0] for key in COORDINATES])
    paths = _our_paths(line, ours[:, None] + offsets) - ours[:, None, None]
    other = _pyat_paths(lattice, orbit[:, None] + offsets) - orbit[:, None, None]
    here, there = (_detuning(np.tensordot(np.linalg.inv(modes), z, 1)) for z in (paths, other))
    if not np.abs(here - there).max() > DETUNING + DETUNING_SHARE * np.abs(there).max():
        return []
    return [f"det_xx, det_xy, det_yy {printed(there, 0)} /m there and {printed(here, 0)} /m here"]


def _detuning(normalised: np.ndarray) -> np.ndarray:
    """The axes are the coordinates, the three particles and the turns."""
    z = normalised[::2] - 1j * normalised[1::2]
    steps = z[..., 1:] * z[..., :-1].conj()
    tunes = birkhoff_average(np.angle(steps * steps[:, :1, :1].conj())) / (2 * pi)
    slopes = (tunes[:, 1:] - tunes[:, :1]) / ACTION
    return slopes[[0, 1, 1], [0, 0, 1]]


def _our_paths(line: xt.Line, starts: np.ndarray) -> np.ndarray:
    particles = line.build_particles(**dict(zip(COORDINATES, starts, strict=True)))
    flags = line.tracker.track_flags
    flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    line.track(particles, num_turns=TURNS + 1, turn_by_turn_monitor=True)
    paths = np.array([getattr(line.record_last_track, key)[:, 1:] for key in COORDINATES])
    line.discard_tracker()
    return paths


def _pyat_paths(lattice: Any, starts: np.ndarray) -> np.ndarray:
    cells, starts = lattice.periodicity, np.asfortranarray(np.pad(starts, ((0, 2), (0, 0))))
    paths = lattice.disable_6d(copy=True).track(starts, nturns=TURNS * cells)[0]
    return paths[:4, :, 0, cells - 1 :: cells]


def _detuned_rf(lattice: Any, twiss: Any) -> list[str]:
    """AT's RF follows the clock, and so moves the momentum. Xsuite's follows the reference."""
    running = [e for e in lattice if e.PassMethod == "RFCavityPass" and e.Voltage]
    if not running or not twiss.slip_factor:
        return []
    frequency = min(e.Frequency for e in running)
    harmonic = frequency * lattice.circumference / (lattice.beta * c)
    delta = (max(round(harmonic), 1) / harmonic - 1) / twiss.slip_factor if harmonic else 0
    return [
        f"The RF frequency is no harmonic of the revolution, which holds AT's beam at delta = "
        f"{delta:.3g}. The line's stays on momentum: work at that delta to get the same optics."
    ] * bool(abs(delta) > MOMENTUM)


def _pyat_optics(lattice: Any) -> Optics | None:
    try:
        _, ring, points = at.get_optics(lattice.disable_6d(copy=True), refpts=0, get_chrom=True)
    except Exception:  # pyAT raises all kinds for a ring without optics
        return None
    tunes, chromaticities = (lattice.periodicity * a[:2] for a in (ring.tune, ring.chromaticity))
    optics = Optics(tunes, chromaticities, points.closed_orbit[0, :4])
    return optics if np.isfinite(np.concatenate(optics)).all() else None
