"""What tracking says of a third-integer separatrix, to judge the invariants by."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
import xtrack as xt

from ..._progress import progress
from ...errors import PhysicsError
from ...exact.estimators import birkhoff_average
from ...twiss.result import NonlinearTwiss
from ...twiss.separatrix.branches import Step, iterates, trace
from ..septum.branches import true_saddle
from ..septum.foil import separatrix_of
from ..septum.plane import PlaneTurn, normalised

AMPLITUDES = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.93])  # of the way to a side of the separatrix
TUNES_UP_TO = 0.5
TURNS = 500


@dataclass(frozen=True, eq=False)
class Tracked:
    """Points are h = u - i v [sqrt(m)]."""

    saddles: np.ndarray
    edge: np.ndarray  # the separatrix, in order of phase
    orbits: np.ndarray  # (turn, particle)

    @property
    def area(self) -> float:
        """Inside `edge` [m rad]."""
        return float(np.sum((self.edge.conj() * np.roll(self.edge, -1)).imag) / 2)

    @property
    def tunes(self) -> np.ndarray:
        """Fractional tunes of the orbits, by a weighted Birkhoff mean of the phase advance."""
        advance = np.angle(self.orbits[1:] / self.orbits[:-1]) % (2 * np.pi)
        return birkhoff_average(advance.T) / (2 * np.pi)


def track_reference(line: xt.Line, nt: NonlinearTwiss) -> Tracked:
    """Only the line moves particles here. `nt` gives the linear optics and a guess of a saddle."""
    turn = PlaneTurn(line, nt).by_line
    found = true_saddle(turn, normalised(nt, *separatrix_of(nt).saddles[0]).item(), 3)
    if found is None:
        raise PhysicsError("Tracking finds no unstable orbit of period 3. Restore the lattice.")
    saddles = iterates(turn, np.array([found[0]]), 2)[:, 0]
    edge = np.r_[saddles, _sides(turn, *found)]
    nearest = edge[np.abs(edge).argmin()]
    return Tracked(
        saddles, edge[np.argsort(np.angle(edge))], iterates(turn, AMPLITUDES * nearest, TURNS)
    )


def _sides(turn: Step, saddle: complex, outwards: complex) -> np.ndarray:
    """The branch that runs from each saddle to the next, tracked until it has all but arrived."""
    start = np.array([saddle - 1e-4 * abs(saddle) * outwards])
    pieces, speeds = list[np.ndarray](), [0.0]
    turns = islice(trace(turn, 3, start, np.linspace(0, 1, 16, endpoint=False)), 600)
    for _, piece in progress(turns, "Tracking the separatrix"):
        pieces.append(piece)
        if len(pieces) % 3 == 1 and len(pieces) > 1:
            speeds.append(np.abs(pieces[-1] - pieces[-4]).max())
            if speeds[-1] < 1e-2 * max(speeds):
                break
    return np.concatenate(pieces)
