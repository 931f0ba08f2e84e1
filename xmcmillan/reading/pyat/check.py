"""The converted ring against pyAT's own optics. It catches what no list of attributes has."""

import warnings
from typing import Any, NamedTuple

import at
import numpy as np
import xobjects as xo
import xtrack as xt
from scipy.constants import c

from ...algebra.linear import off_integer
from .conversion import named
from .elements import model_gaps

# What the codes may differ by. The chromaticity grows with the ring, and gets a share of the tune.
TUNE, CHROMATICITY, CHROMATICITY_PER_TUNE = 2e-5, 0.01, 2e-3
ORBIT, ORBIT_PER_OFFSET = 1e-6, 1e-2
MOMENTUM = 1e-4  # the offset from which on an RF frequency counts as detuned


class Optics(NamedTuple):
    tunes: np.ndarray
    chromaticities: np.ndarray
    orbit: np.ndarray  # at the start


def disagreements(line: xt.Line, lattice: Any) -> list[str]:
    """Sentences on how the line differs from the lattice, with RF and radiation off in both."""
    with warnings.catch_warnings(), xo.settings.override(print_mode="suppress"):
        warnings.simplefilter("ignore")
        theirs = _pyat_optics(lattice)
        twiss = _twiss(line, theirs)
    if twiss is None and theirs is None:
        return []
    if twiss is None:
        assert theirs is not None
        return [f"The ring has tunes {_pair(theirs.tunes, 6)} in pyAT, and no stable optics here."]
    if theirs is None:
        return ["pyAT finds no optics for this ring, so its conversion is unchecked."]
    start = np.array([twiss[key][0] for key in ("x", "px", "y", "py")])
    ours = Optics(np.array([twiss.qx, twiss.qy]), np.array([twiss.dqx, twiss.dqy]), start)
    doubts = _detuned_rf(lattice, twiss)
    if found := _differences(ours, theirs, twiss.c_minus > 1e-9):
        causes = named(lattice.disable_6d(copy=True), model_gaps)
        hint = f" {'; '.join(causes)}." if causes else ""
        doubts.append(f"The converted ring differs from pyAT's: {'; '.join(found)}.{hint}")
    return doubts


def _differences(ours: Optics, theirs: Optics, is_coupled: bool) -> list[str]:
    gaps = [off_integer(ours.tunes - tunes) for tunes in (theirs.tunes, theirs.tunes[::-1])]
    # Each code has its own way to label modes that are coupled.
    swap = bool(is_coupled and np.abs(gaps[1]).max() < np.abs(gaps[0]).max())
    gap, chromaticities = gaps[swap], theirs.chromaticities[:: -1 if swap else 1]
    found = []
    if np.abs(gap).max() > TUNE:
        found.append(f"tunes {_pair(ours.tunes - gap, 6)} there and {_pair(ours.tunes, 6)} here")
    allowed = CHROMATICITY + CHROMATICITY_PER_TUNE * ours.tunes
    if (np.abs(ours.chromaticities - chromaticities) > allowed).any():
        there, here = _pair(chromaticities, 3), _pair(ours.chromaticities, 3)
        found.append(f"chromaticities {there} there and {here} here")
    if np.abs(ours.orbit - theirs.orbit).max() > ORBIT + ORBIT_PER_OFFSET * abs(theirs.orbit).max():
        there, here = (_pair(1e3 * optics.orbit[::2], 4) for optics in (theirs, ours))
        found.append(f"closed orbit x, y at the start {there} mm there and {here} mm here")
    return found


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


def _pair(values: np.ndarray, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _pyat_optics(lattice: Any) -> Optics | None:
    try:
        _, ring, points = at.get_optics(lattice.disable_6d(copy=True), refpts=0, get_chrom=True)
    except Exception:  # pyAT raises all kinds for a ring without optics
        return None
    optics = Optics(ring.tune[:2], ring.chromaticity[:2], points.closed_orbit[0, :4])
    return optics if np.isfinite(np.concatenate(optics)).all() else None


def _twiss(line: xt.Line, near: Optics | None) -> Any:
    guess = dict(zip(("x", "px", "y", "py"), near.orbit, strict=True)) if near else None
    try:
        twiss = line.twiss4d(co_guess=guess)
    except Exception:  # and so does xtrack
        return None
    finally:
        line.discard_tracker()
    return twiss if np.isfinite([twiss.qx, twiss.qy]).all() else None
