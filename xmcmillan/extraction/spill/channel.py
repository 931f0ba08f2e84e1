"""A septum in the ring: the apertures that find its particles, and their way along its foil."""

import numpy as np
import xtrack as xt

from ..._xsuite.beam import Beam
from ...errors import PhysicsError, suggestion, warn
from ...ring.ring import Ring
from .beam import amplitudes, orbit_of, rigidity
from .foil import Foil
from .scattering import Material

DOUBTFUL_SCRAPING, MOST_SCRAPING = 0.01, 0.05  # shares of the beam
# The states of particles that end at a septum. The last are those on the far side of its gap.
EXTRACTED, ON_EDGE, ON_SIDE, BEYOND = -710, -711, -712, -713
_INSIDE = 1e-13  # [m] by which a particle that meets a face is put into the material


class Channel:
    """It acts at the foil's entrance: what goes on is set back there, along a straight line.

    Along the foil, x is the depth behind its face and px the momentum across it.
    """

    iscollective = needs_cpu = True  # for the lines in which it stands itself

    def __init__(self, foil: Foil, extracts: bool, beam: Beam) -> None:
        self.foil, self._extracts, self._side = foil, extracts, float(np.sign(foil.position))
        self._own, self._other = ("x", "y") if foil.plane == "x" else ("y", "x")
        self._bend = foil.kick / foil.length if foil.kick else 0.0  # [1/m]
        self.material = None
        if foil.material is not None:
            self.material = Material(foil.material, foil.length, foil.thickness, beam)
        self.lets_through = self.material is not None or not extracts
        self.rows, self.scattered = range(0), list[tuple[int, int]]()

    def row_in(self, ring: Ring) -> int:
        names, at = ring.names[:-1], self.foil.at
        if at is not None and at not in names:
            raise ValueError(f"The line has no element {at!r}. {suggestion(str(at), names)}")
        row = 0 if at is None else names.index(at)
        # Nothing may stand before the first SyncTime. It has no length, and only lets time pass.
        return row + (row == 0 and isinstance(ring.elements[0], xt.SyncTime))

    def check_clear_of(self, ring: Ring, tw: xt.TwissTable, beam: xt.Particles) -> None:
        """Whether the linear motion of the beam, before anything is ramped, meets the foil."""
        if not (moving := beam.state > 0).any():  # the paused stand elsewhere
            return
        foil, beam = self.foil, beam if moving.all() else beam.filter(moving)
        row, deltas, q = self.row_in(ring), rigidity(ring.line, beam), 2 * (foil.plane == "y")
        orbit, w = orbit_of(tw, row, deltas), tw.W_matrix[row]
        radii, reach = amplitudes(ring.line, tw, beam), np.full(len(deltas), -np.inf)
        for s in (0.0, foil.length):
            sizes = np.hypot(*(w[q, :4] + s * w[q + 1, :4]).reshape(2, 2).T)
            centre = orbit[q] + s * (orbit[q + 1] - foil.angle)
            reach = np.maximum(reach, self._side * centre + sizes @ radii)
        share = float(np.mean(reach > abs(foil.position)))
        message = (
            f"The septum at {foil.plane} = {1e3 * foil.position:.4g} mm is inside the beam, of "
            f"which {share:.1%} meets it before the ramp begins. Move the septum beyond "
            f"{1e3 * self._side * np.quantile(reach, 0.999):.4g} mm, or lower the emittance, the "
            "momentum spread or the orbit bump."
        )
        if share > MOST_SCRAPING:
            raise PhysicsError(message)
        if share > DOUBTFUL_SCRAPING:
            warn(message)

    def install(self, ring: Ring, row: int, whole: bool) -> None:
        """Apertures stop what reaches the foil's face, and keep its coordinates.

        A drift there and back looks at the far end, without cutting into the elements that follow.
        Where `line.track` takes the `whole` beam, no stopped particle could go on within its turn,
        so the channel itself stands in the line.
        """
        foil, limit = self.foil, ("max_" if self._side > 0 else "min_") + self._own
        parts = {"septum": xt.LimitRect(**{limit: foil.position})}
        if whole and self.lets_through:
            parts = {"septum": self}
        elif foil.length:
            parts["septum_along"] = xt.Drift(length=foil.length, model="expanded")
            parts["septum_end"] = xt.LimitRect(**{limit: foil.position + foil.angle * foil.length})
            parts["septum_back"] = xt.Drift(length=-foil.length, model="expanded")
        ring.insert(row, parts)
        self.rows = range(row, row + len(parts))

    def track(self, particles: xt.Particles) -> None:
        q, p = (getattr(particles, name) for name in (self._own, "p" + self._own))
        depth = self._side * (q - self.foil.position)
        at_end = depth + self._side * (p * particles.rpp - self.foil.angle) * self.foil.length
        if len(slots := np.flatnonzero((particles.state > 0) & ((depth > 0) | (at_end > 0)))):
            after = self.through(Beam.in_slots(particles, slots))
            after["at_element"] = self.rows.start
            after["parent_particle_id"] = particles.parent_particle_id[slots]  # see `Slots`
            after.into_slots(particles, slots)

    def holds(self, beam: Beam) -> np.ndarray:
        state, row = beam["state"], beam["at_element"]  # -1 is the global limit, after a drift
        return (state <= 0) & (state >= -1) & (row >= self.rows.start) & (row < self.rows.stop)

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def through(self, beam: Beam) -> Beam:
        """For particles that its apertures have stopped. Each gets its state."""
        foil, beam = self.foil, beam.copy()
        _drift(beam, -foil.length * (beam["at_element"] > self.rows.start))
        beam["state"], beam["at_element"] = np.maximum(beam["state"], 1), self.rows.start
        local = self._along_foil(beam)
        on_edge = (local["x"] >= 0) & (local["x"] <= foil.thickness)
        # An aperture lets no NaN through, and such a particle belongs with the lost.
        is_beyond = ~(np.isfinite(local["px"]) & (local["x"] <= foil.thickness + foil.gap))
        meets = ~is_beyond & ((self._to_foil(local) <= foil.length) | (local["x"] < 0))
        flying = local[~meets]
        self._fly(flying, foil.length)
        local[~meets] = flying
        if self.material is None:
            local["state"][meets] = 0
        elif meets.any():
            local[meets] = self._scatter(local[meets], self.material)
            self.scattered += zip(
                *(beam[k][meets].tolist() for k in ("particle_id", "at_turn")), strict=True
            )
        is_absorbed, in_channel = local["state"] <= 0, local["x"] > foil.thickness
        is_beyond |= local["x"] > foil.thickness + foil.gap
        leaves = in_channel & self._extracts
        changed = ~is_absorbed & ~is_beyond & (meets | ~leaves)
        beam[changed] = self._at_entrance(local[changed], beam[changed], leaves[changed])
        absorbed = np.where(on_edge, ON_EDGE, ON_SIDE)
        beam["state"] = np.select(
            [is_absorbed, is_beyond, leaves], [absorbed, BEYOND, EXTRACTED], beam["state"]
        )
        beam["at_element"][beam["state"] > 0] = self.rows.stop
        return beam

    def _along_foil(self, beam: Beam) -> Beam:
        local, own, other = beam.copy(), self._own, self._other
        local["x"] = self._side * (beam[own] - self.foil.position)
        local["px"] = self._side * (beam["p" + own] - self.foil.angle / beam["rpp"])
        local["y"], local["py"] = beam[other], beam["p" + other]
        return local

    def _at_entrance(self, local: Beam, start: Beam, leaves: np.ndarray) -> Beam:
        """From the foil's end. What `leaves` is given as before the channel's kick."""
        foil, beam = self.foil, local.copy()
        local["px"] -= leaves * foil.kick / local["rpp"]
        local["x"] -= leaves * foil.kick * foil.length / 2
        _drift(local, -foil.length)
        beam[self._own] = foil.position + self._side * local["x"]
        beam["p" + self._own] = self._side * local["px"] + foil.angle / local["rpp"]
        beam[self._other], beam["p" + self._other] = local["y"], local["py"]
        for name in ("zeta", "s", "at_element"):
            beam[name] = start[name]
        return beam

    def _to_foil(self, local: Beam) -> np.ndarray:
        """The way [m] until each is in the foil, if that had no end."""
        depth, slope = local["x"], local["px"] * local["rpp"]
        behind = depth - self.foil.thickness
        # In the channel the depth is a parabola, which the field bends away from the foil.
        inwards = 2 * behind / (np.sqrt(slope**2 - 2 * self._bend * behind) - slope)
        way = np.select([depth < 0, behind > 0], [-depth / slope, inwards], 0.0)
        return np.where(way >= 0, way, np.inf)

    def _fly(self, local: Beam, length: np.ndarray | float) -> None:
        bend = self._bend * (local["x"] > self.foil.thickness)
        _drift(local, length)
        local["x"] += bend * length**2 / 2
        local["px"] += bend * length / local["rpp"]

    def _scatter(self, local: Beam, material: Material) -> Beam:
        """To the foil's end: in free flight up to it, and then in steps for as long as it lasts."""
        rest = np.full(len(local), self.foil.length)
        while len(going := np.flatnonzero((local["state"] > 0) & (rest > 0))):
            part, left = local[going], rest[going]
            free = self._to_foil(part)
            steps = left - free >= material.shortest * (1 - 1e-6)
            free = np.where(steps, free, left)
            self._fly(part, free)
            inside, left = part[steps], left - free
            inside["x"] = inside["x"].clip(_INSIDE, self.foil.thickness - _INSIDE)
            inside, length = material.step(inside, left[steps])
            # One that has come out behind the foil has felt the field for about half of the step.
            inside["px"] += self._bend * length / 2 * (inside["x"] > self.foil.thickness)
            part[steps], left[steps] = inside, left[steps] - length
            local[going], rest[going] = part, left
        return local


def _drift(beam: Beam, length: np.ndarray | float) -> None:
    slope_x, slope_y = beam["px"] * beam["rpp"], beam["py"] * beam["rpp"]
    lag = 1 - (1 + (slope_x**2 + slope_y**2) / 2) / beam["rvv"]
    for name, slope in (("x", slope_x), ("y", slope_y), ("zeta", lag), ("s", 1.0)):
        beam[name] = np.where(length != 0, beam[name] + length * slope, beam[name])


def install_all(ring: Ring, channels: list[Channel], whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the name and the position s [m] of each of the ring's rows."""
    names, s = ring.names[:-1], ring.line.get_table().s[:-1].tolist()
    rows, added = [channel.row_in(ring) for channel in channels], 0
    for i in np.argsort(rows, kind="stable").tolist():
        channels[i].install(ring, row := rows[i] + added, whole)
        count = len(channels[i].rows)
        names[row:row] = [f"septum_{i + 1}" if len(rows) > 1 else "septum"] * count
        s[row:row], added = [s[row]] * count, added + count
    return np.array(names), np.array(s)
