"""What the checks of a converted ring against MAD-X and against pyAT have in common."""

import warnings

import numpy as np
import xobjects as xo
import xtrack as xt

from .._xsuite.beam import COORDINATES
from ..algebra.linear import off_integer


def twiss_near(line: xt.Line, orbit: np.ndarray | None) -> xt.TwissTable | None:
    """In silence, from the other code's closed orbit at the start. None without stable optics."""
    guess = None if orbit is None else dict(zip(COORDINATES, orbit, strict=True))
    try:
        with warnings.catch_warnings(), xo.settings.override(print_mode="suppress"):
            warnings.simplefilter("ignore")
            twiss = line.twiss4d(co_guess=guess)
    except Exception:  # xtrack raises all kinds for a ring without optics
        return None
    finally:
        line.discard_tracker()
    return twiss if np.isfinite([twiss.qx, twiss.qy]).all() else None


def tune_gaps(tunes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Up to integers, which the codes can miscount in a long element."""
    return np.abs(off_integer(tunes - others))


def modes_are_swapped(twiss: xt.TwissTable, theirs: np.ndarray) -> bool:
    """Against these tunes. Each code has its own way to label modes that are coupled."""
    ours = np.array([twiss.qx, twiss.qy])
    straight, crossed = (tune_gaps(each, theirs).max() for each in (ours, ours[::-1]))
    return bool(twiss.c_minus > 1e-9 and crossed < straight)


def printed(values: np.ndarray, digits: int = 6) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)
