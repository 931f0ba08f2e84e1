"""The closed orbit of a chain, found together with the local maps that hold it.

This is Newton's method on polynomials. Where that needs a start, `ring/closed_orbit.py` gives it.
"""

from functools import partial

import numpy as np

from ..algebra.linear import envelope_of
from ..algebra.links import Links, joined
from ..algebra.orbits import Linearise, periodic_orbit, running_product
from ..errors import PhysicsError
from ..ring.closed_orbit import no_closed_orbit
from .inventory import Inventory
from .lattice import Lattice
from .magnets import Magnets, Need
from .probed_elements import ProbedElements
from .probes import tracked_orbit

TOLERANCE, NOISE = 1e-11, 1e-11  # [m, rad] of the last Newton step, and of a miss that stalls
_SAME_PLACE = 1e-10  # [m, rad]: an orbit that moves less leaves the probes valid


class OrbitSearch:
    """From a guess at every link. If it `closes`, it holds the orbit and what led to it."""

    def __init__(self, ring: Lattice, parts: Inventory, guess: np.ndarray | None, share: bool):
        """Without a `guess` it starts on the axis, and gives up unless it converges at once."""
        self.points = np.zeros((parts.entrance[-1], 4)) if guess is None else guess
        self._patience = {"tries": 1, "rounds": 6} if guess is None else {}
        self._share, earlier = share, None
        for _ in range(6):  # what a probed element is like can depend on where the orbit meets it
            probed_at = self.points
            self.others = ProbedElements(ring, parts, probed_at, earlier)
            if earlier is None or self.others.references != earlier.references:
                kind_at, kinds, self.frames = parts.kinds(self.others.references)
                self.magnets = Magnets(kind_at, kinds, share)
                if guess is not None:
                    self.magnets.stop_sharing()
                    _fill_frames(self.points, parts, self._lineariser())
            elif self.others.adds_nothing_to(earlier):
                break
            self.closes, earlier = self._close(), self.others
            moved = np.abs(self.points - probed_at).max() > _SAME_PLACE
            if not (self.closes and parts.routes and moved):
                break

    def _close(self) -> bool:
        """On maps that grow until they hold the orbit to rounding."""
        while True:
            linearise = self._lineariser()
            # The last step leaves its square over the fields' scale, which is microns in no magnet.
            tolerance = TOLERANCE if self.others.active else 100 * TOLERANCE
            found = periodic_orbit(linearise, self.points, tolerance, NOISE, **self._patience)
            if found is None or not np.abs(found.points).max() < 1e2:
                return False
            # Shared maps will bring their own Jacobians, on the orbit itself.
            self.points = found.points
            self.jacobians = found.jacobians if self._share else linearise(found.points)[1]
            self.matrices = running_product(self.jacobians)
            self.envelope = envelope_of(self.matrices)
            if not self.magnets.lengthen(self.shared, Need(self.points, self.envelope, 1)):
                return True

    def _lineariser(self) -> Linearise:
        self.shared = self.magnets.shared()
        fixed = joined([*self.shared, *self.frames, *self.others.polynomials()])
        return partial(self._linearise, fixed)

    def _linearise(self, fixed: list[Links], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images, matrices = points.copy(), np.tile(np.eye(4), (len(points), 1, 1))
        for links in fixed + self.magnets.unshared(points) + self.others.tangents(points):
            first = links.first_order(points)
            images[links.index] += first[..., 0]
            matrices[links.index[:, None], :, links.axes] += first[..., 1:].mT
        return images, matrices


def _fill_frames(points: np.ndarray, parts: Inventory, linearise: Linearise) -> None:
    """Carry a guess from each misaligned magnet's entrance into its own frame, and across."""
    inside = parts.link[parts.link != parts.entrance[:-1]]
    for links in (inside, inside + 1) if len(inside) else ():
        points[links] = linearise(points)[0][links - 1]


def find_orbit(ring: Lattice, parts: Inventory, share: bool) -> OrbitSearch:
    """The axis is a good start for most rings, but not in a bump or a strongly turned frame.

    Newton's method may end anywhere from there, so then real particles find the orbit first.
    """
    quick = OrbitSearch(ring, parts, None, share)
    if quick.closes:
        stable = np.abs(np.linalg.eigvals(quick.matrices[-1])).max() < 1 + 1e-5
        if stable or np.abs(quick.points).max() < 1e-7:
            return quick
    real = quick.others.elementwise
    start = tracked_orbit(lambda points: real.turn(0, points)[0])
    if start is None and quick.closes:
        return quick
    path = real.trajectory(np.zeros(4) if start is None else start)
    guess = np.repeat(np.nan_to_num(path[:-1]), np.diff(parts.entrance), axis=0)
    if start is not None and (search := OrbitSearch(ring, parts, guess, share)).closes:
        return search
    others = ProbedElements(ring, parts, guess, None)
    if (lost := np.isnan(path).any(axis=1)).any():
        others.check_clear(only=int(lost.argmax()) - 1)
        raise breakdown(ring.names[int(lost.argmax()) - 1])
    others.check_steady()
    raise no_closed_orbit()


def breakdown(name: str) -> PhysicsError:
    return PhysicsError(
        f"Tracking breaks down in element {name!r}. Check it for NaN or infinite strengths; "
        "if it has none, kicks upstream leave the ring no closed orbit."
    )
