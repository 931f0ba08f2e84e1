"""MAD-X's own optics of the ring, to check the conversion by."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._xsuite.beam import COORDINATES
from ...algebra.linear import off_integer
from .job import OURS
from .node import Node
from .process import Madx, MadxError

_MATRIX = [f"re{i}{j}" for i in range(1, 7) for j in range(1, 7)]
_TABLE = f"{OURS}twiss"
_RF = ("rfcavity", "rfmultipole", "crabcavity")
_STEP = 1e-6  # in delta


class Optics(NamedTuple):
    """The orbit is at the exit of each node, and the matrices lead there from the start."""

    tunes: np.ndarray
    chromaticities: np.ndarray  # per unit of delta
    orbit: np.ndarray
    matrices: np.ndarray | None = None
    rf_focusing: float | None = None


def madx_optics(madx: Madx, sequence: str, nodes: Sequence[Node]) -> Optics | None:
    """Without radiation, and at fixed momentum but for `rf_focusing`. None if unstable."""
    volts = {n.name: n.value("volt") for n in nodes if n.base_type in _RF}
    own_beam = f", sequence={sequence}" * (sequence in madx.ask("beams"))

    def twiss(options: str, columns: Sequence[str]) -> np.ndarray:
        said = madx.run(f"twiss, sequence={sequence}, table={_TABLE}, {options};")
        found = madx.ask("columns", _TABLE, list(columns))
        failed = any("twiss failed" in warning.lower() for warning in said)
        if failed or any(len(found.get(key, ())) != len(nodes) for key in columns):
            return np.full((len(nodes), len(columns)), np.nan)
        return np.transpose([found[key] for key in columns])

    try:
        madx.run("".join(f"{name}, volt=0;" for name in volts) + "select, flag=interpolate, clear;")
        if nodes[0].beam["radiate"]:
            madx.run(f"beam{own_beam}, radiate=false;")
        closed = twiss("tolerance=1e-10", ["mux", "muy", *COORDINATES])
        tunes, orbit = closed[-1, :2], closed[:, 2:]
        if not (np.isfinite(closed).all() and tunes.all()):
            return None
        # Only an open twiss gives the matrices from the start.
        start = ", ".join(f"{k}={z:.17g}" for k, z in zip(COORDINATES, orbit[-1], strict=True))
        from_start = f"rmatrix, betx=1, bety=1, {start}"
        matrices = twiss(from_start, _MATRIX).reshape(-1, 6, 6)[:, :4, :4]
        # The summary's chromaticities do not hold with coupling, nor those from deltap.
        above, below = (
            twiss(f"tolerance=1e-10, pt={delta * nodes[0].beam['beta']:.17g}", ["mux", "muy"])[-1]
            for delta in (_STEP, -_STEP)
        )
        focusing = None
        if any(volts.values()):
            madx.run("".join(f"{name}, volt={volt:.17g};" for name, volt in volts.items()))
            turn = twiss(from_start, _MATRIX)[-1].reshape(6, 6)
            focusing = rf_focusing(turn) if np.isfinite(turn).all() else None
    except MadxError:
        return None
    optics = Optics(tunes, off_integer(above - below) / (2 * _STEP), orbit, matrices, focusing)
    return optics if np.isfinite(matrices).all() else None


def rf_focusing(turn: Any) -> float:
    """2 - 2 cos(2 pi Qs) from a 6 x 6 matrix. It is negative where the RF defocuses."""
    doubled_cosines, vectors = np.linalg.eig(turn + np.linalg.pinv(turn))
    share = np.abs((vectors[4:] * np.linalg.pinv(vectors)[:, 4:].T).sum(axis=0))
    return float(2 - doubled_cosines[share.argmax()].real)
