"""Starts about the closed orbit, and a first look at how far out they can live."""

from contextlib import suppress
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import xtrack as xt

from .._progress import progress
from .._xsuite.beam import COORDINATES, Beam
from ..elements.polynomial_map import OUTSIDE_MAP, REFUSED, PolynomialMap
from ..errors import PhysicsError, listing, warn
from ..ring.at_rest import AtRest, twiss_at_rest
from ..ring.bucket import Longitudinal
from ..ring.closed_orbit import modes_of, no_closed_orbit
from ..ring.preconditions import check_delta0
from ..ring.quick_bends import with_quick_bends
from ..ring.ring import Ring
from ..ring.whole_beam import collective_names
from .fast.region import Region
from .ramping import plan_along, with_clock
from .tiers import TieredTracker

FEW_TURNS, _RATIO = 16, 1.25  # of the first look, and the step between its radii
SMALLEST = 1e-7  # of a ray's reach, below which nothing lives on it
_SWING = 2.0  # of an amplitude over its start; along a separatrix of third order it reaches that
_MOST_SWINGERS = 3  # survivors on a ray that may swing further, before that counts as usual
_ROOM = 1.1  # of a region's amplitudes, over those that were seen
_DELTA_ROOM, _LEAST_DELTA = 1.2, 5e-4  # the same for delta where the RF is on, and its least range
_SYNCHROTRON_TURNS = 1000  # in which a particle shows its swing in delta
_SHRINKING = (1, 0.6, 0.3)  # next to xtrack's limit no map holds, but one may for the inner starts
_FARTHEST, _NEAR = 1.0, 0.9  # [m] xtrack's own global limit, and how near to it a ray goes
_SMALL, _BUNCH_LENGTH, _BUNCH_WEIGHT = 1e-4, 0.1, 1e9  # [sqrt(m), m] of a trial bunch, and charges
_NOTICED = 1e-4  # a drift of delta, over all the turns
_QUICK_JOB = 2e4  # particle turns, which are done before quicker bends are found


class Origin(NamedTuple):
    point: np.ndarray  # (x, px, y, py, zeta, delta)
    modes: np.ndarray  # the transverse W matrix


class Rays(NamedTuple):
    """Straight lines in (x, px, y, py, zeta, delta). The last axis runs over them."""

    origins: np.ndarray
    directions: np.ndarray
    reach: np.ndarray  # the largest radius that is tried
    rows: np.ndarray  # of the elements at whose entrance they lie

    @classmethod
    def about(cls, origin: Origin, directions: np.ndarray, reach: np.ndarray) -> "Rays":
        """Along unit vectors (4, n) of the normalised coordinates, at the line's start."""
        n, arms = len(reach), origin.modes @ directions
        origins = np.tile(origin.point[:, None], n)
        return cls(origins, np.r_[arms, np.zeros((2, n))], reach, np.zeros(n, int))

    @classmethod
    def joined(cls, parts: list["Rays"]) -> "Rays":
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))

    def points(self, which: np.ndarray, radius: np.ndarray) -> np.ndarray:
        return self.origins[:, which] + self.directions[:, which] * radius


class Launch:
    """A ring from one element on, for new particles at time zero.

    Attributes
    ----------
    tracker
        The quickest way round.
    """

    def __init__(
        self, ring: Ring, turns: int, tolerance: float, symplectic: bool, particles: int
    ) -> None:
        """For about so many `particles`."""
        ring.begin({})
        self.ring, self._turns, self._options = ring, turns, (tolerance, symplectic)
        self._reference = ring.reference  # now, since tracking takes it along an energy program
        self._rest, self._quick, self._twin_error = AtRest(ring), ring, 0.0
        if particles * turns > _QUICK_JOB:
            with suppress(PhysicsError):  # no optics on momentum
                self._quick, self._twin_error = with_quick_bends(ring, tolerance / 10)
        self.tracker = self._tracker_for(self._quick)
        self.holds_maps = any(isinstance(e, PolynomialMap) for e in ring.elements)
        self.longitudinal = Longitudinal(ring, self._rest)

    def _tracker_for(self, ring: Ring) -> TieredTracker:
        beam = ring.reference
        plan, values = plan_along(ring, beam, with_clock(ring, beam, self._turns, {}))
        return TieredTracker(plan, beam, values, *self._options)

    @cached_property
    def real(self) -> TieredTracker:
        """On the ring itself."""
        tracker = self._tracker_for(self.ring)
        tracker.weight = 0
        return tracker

    @property
    def map_error(self) -> float:
        return self.tracker.error + self._twin_error

    @property
    def why_no_maps(self) -> str:
        return "" if self.map_error else self.tracker.why_no_maps

    def _why_no_bucket(self) -> str | None:
        least, most = self.longitudinal.gains
        drift = min(abs(least), abs(most))
        if self.longitudinal.bucket or not (least * most > 0 and drift * self._turns > _NOTICED):
            return None
        energy = drift * float(self._reference["p0c"][0] * self._reference["beta0"][0])
        cure = "Raise the voltage" if most - least > drift / 1e3 else "Power a cavity"
        return (
            f"The RF cannot hold a beam: at its best phase, a particle still "
            f"{'loses' if most < 0 else 'gains'} {energy:.3g} eV a turn. {cure}, or switch off "
            "the radiation or the acceleration."
        )

    def warn_if_no_bucket(self) -> None:
        if doubt := self._why_no_bucket():
            warn(f"{doubt} The starts are at zeta = 0, and the result holds for these turns only.")

    def lost_orbit(self) -> PhysicsError:
        return PhysicsError(
            f"Even the closed orbit is lost within {self._turns} turns. "
            + (self._why_no_bucket() or "Look at the apertures, the RF and the exciters.")
        )

    def origin(self, delta0: float) -> Origin:
        """On the closed orbit that is so far off the synchronous momentum, at its zeta."""
        check_delta0(delta0)
        if (bucket := self.longitudinal.bucket) is None:
            home, modes = self._rest.stable_optics(delta0)
            return Origin(np.r_[home.orbit, 0.0, delta0], modes)
        if not self.longitudinal.holds(delta0):
            raise PhysicsError(
                f"delta0 = {delta0:g} is outside the RF bucket, which reaches about "
                f"{bucket.height:.3g} either way. Raise the voltage, or switch the RF off."
            )
        home, modes = self._rest.stable_optics(bucket.orbit[5])
        if (optics := self._rest.optics(home.delta + delta0)) is None:
            raise no_closed_orbit()
        own = modes
        with suppress(PhysicsError):  # a stop band, which synchrotron motion only passes through
            own = modes_of(optics.matrix)
        if bucket.modes is not None:
            own = bucket.modes @ np.linalg.solve(modes, own)
        return Origin(bucket.orbit + np.r_[optics.orbit - home.orbit, 0.0, delta0], own)

    def look_from(self, origin: Origin) -> xt.TwissTable:
        """Take the optics along the ring at rest, at the mean momentum of these starts."""
        bucket, ring = self.longitudinal.bucket, self._quick
        self._origin = origin
        self._twiss = twiss_at_rest(
            ring, (bucket.orbit if bucket else origin.point)[5], chrom=False
        )
        if (collective := collective_names(ring)) and self._feels_others(min(self._turns, 2)):
            warn(
                f"The kick of {listing(collective, 3)} comes from the particles that are tracked, "
                "and these are test particles, which form no beam. Use a frozen model."
            )
        return self._twiss

    def _feels_others(self, turns: int) -> bool:
        """Whether a particle's path changes with its company, and not just by chance."""
        w, (point, modes) = _SMALL * np.random.default_rng(0).normal(size=(4, 8)), self._origin
        lengthwise = [_BUNCH_LENGTH * w[0] / _SMALL, w[1]]  # without, a bunch would be singular
        runs = [
            self.particles(
                point[:, None] + np.r_[modes @ np.c_[w[:, :1], k * w[:, 1:]], lengthwise]
            )
            for k in (1, 1, 3)
        ]
        runs[-1]["weight"] = _BUNCH_WEIGHT
        first, again, other = (self.tracker.track(beam, turns).points[:, 0] for beam in runs)
        return np.array_equal(first, again) and not np.allclose(first, other, rtol=1e-9, atol=0)

    def particles(self, points: np.ndarray, rows: np.ndarray | None = None) -> Beam:
        """From points (6, n). Those at later `rows` first go on to the line's start."""
        beam = self._reference.at(points[:4], points[5])
        beam["zeta"] = points[4]
        beam.unseed()
        for row in () if rows is None else np.unique(rows[rows > 0]).tolist():
            (part := beam[rows == row]).seed(row)
            part["at_element"], part["s"] = row, self._places[row]
            beam[rows == row] = self._quick.turn(part, start=row)
        beam["at_turn"] = 0
        return beam

    @cached_property
    def _places(self) -> np.ndarray:
        return self.ring.line.get_table().s

    def normalised(self, beam: Beam) -> np.ndarray:
        dispersion = np.array([[self._twiss[f"d{name}"][0]] for name in COORDINATES])
        point, modes = self._origin
        centres = point[:4, None] + dispersion * (beam["delta"] - point[5])
        return np.linalg.solve(modes, beam.points - centres)

    def reach(self, directions: np.ndarray) -> np.ndarray:
        """For unit vectors (4, n): the radius at which linear motion nears xtrack's own limit.

        A tighter global limit is an aperture like any other, and the rays go past it.
        """
        tw, limit = self._twiss, self.tracker.plan.global_limit
        limit = limit if _FARTHEST < limit < np.inf else _FARTHEST
        rows = tw.W_matrix[:, [0, 2], :4]
        amplitudes = np.hypot(directions[0::2], directions[1::2])
        sizes = np.hypot(rows[..., 0::2], rows[..., 1::2]) @ amplitudes
        room = limit - np.abs([tw.x, tw.y]).T[..., None]
        return _NEAR * np.min(room / (sizes + 1e-300), axis=(0, 1))

    def first_look(self, rays: Rays, tops: np.ndarray) -> tuple[np.ndarray, Beam | None]:
        """Starts as rows of ray, radius and turns lived; and where their survivors have been.

        It comes down from `tops` for a few turns, since only survivors cost time.
        """
        few, radius = min(self._turns, FEW_TURNS), tops.copy()
        which, lived = np.flatnonzero(tops > 0), np.zeros(len(tops), int)
        tried, seen = [np.zeros((3, 0))], list[Beam]()
        for _ in progress(count(), "Taking a first look"):
            if not len(which):
                break
            start = self.particles(rays.points(which, radius[which]), rays.rows[which])
            final, visited = self._visits(start, few)
            widest, sizes = np.zeros(len(which)), np.linalg.norm(self.normalised(visited), axis=0)
            np.maximum.at(widest, visited["particle_id"], sizes)
            tried.append(np.array([which, radius[which], turns_lived(final, few)]))
            lived[which] += final.alive
            # One that has swung far out is likely on its way, and would only swell the region.
            is_calm = (widest < _SWING * sizes[: len(which)]) | (rays.directions[5, which] != 0)
            settled = final.alive & (is_calm | (lived[which] > _MOST_SWINGERS))
            seen.append(visited[settled[visited["particle_id"]]])
            radius[which] /= _RATIO
            which = which[~settled & (radius[which] > SMALLEST * rays.reach[which] / _RATIO)]
        return np.hstack(tried), Beam.joined(seen) if sum(map(len, seen)) else None

    def _visits(self, beam: Beam, turns: int) -> tuple[Beam, Beam]:
        """Their ends, and all of them at every turn."""
        path = [beam]
        final = self.tracker.track(beam, turns, watch=lambda _, now: path.append(now))
        return final, Beam.joined(path)

    def build_for(self, visited: Beam | None, work: float) -> None:
        """A fast line for these places, if `work` particle turns make it worth its time."""
        if visited is None or not (tracker := self.tracker).is_worth(work):
            return
        with suppress(PhysicsError):  # no stable optics to measure them by
            region = self._region(visited)
            if all(max(known.radii) > 2 * max(region.radii) for known in tracker.regions):
                for factor in _SHRINKING:
                    share = work * factor**2
                    if not tracker.is_worth(share) or tracker.add(
                        region.scaled(factor), work=share
                    ):
                        break

    def _region(self, visited: Beam) -> Region:
        radii, (low, high), visits = self.tracker.outliers.around(visited, _ROOM)
        if self.tracker.plan.moves_longitudinally(self.particles(self._origin.point[:, None])):
            moved = np.abs(visited["delta"] - self._origin.point[5])
            if moved.max() * (self._turns / FEW_TURNS) ** 2 > _LEAST_DELTA:
                slow = visited[moved.argmax(keepdims=True)]  # the RF has more to show
                slow.points = (slow.points + self._origin.point[:4, None]) / 2
                deltas = self._visits(slow, min(self._turns, _SYNCHROTRON_TURNS))[1]["delta"]
                low, high = min(low, deltas.min()), max(high, deltas.max())
            high = max(_DELTA_ROOM * max(-low, high), _LEAST_DELTA)
            low = -high
        return Region(radii, (low, high), visits)


def turns_lived(final: Beam, turns: int) -> np.ndarray:
    return np.where(final.alive, turns, np.minimum(final["at_turn"], turns - 1))


def what_was_tracked(map_error: float, why_no_maps: str) -> str:
    if map_error:
        return f"fast line, error {map_error:.1e} per turn"
    return "the ring itself" + f": {why_no_maps}" * bool(why_no_maps)


def warn_if_stopped(states: np.ndarray) -> None:
    """For the ends of particles on a line that the user gave, which may be a fast line."""
    if stopped := np.isin(states, (OUTSIDE_MAP, REFUSED)).sum():
        warn(
            f"{stopped} particles left the region of this fast or reduced line, and count as lost. "
            "Pass the full ring, from which the fast lines that are needed are built."
        )
