"""A ring cut down to its nonlinear and ramped elements, for long tracking."""

from collections.abc import Iterable, Iterator
from itertools import count, groupby
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ..._progress import progress, timed
from ..._xsuite.lines import placed_elements
from ...errors import PhysicsError, suggestion, warn
from ...expansion.one_turn import one_turn_map
from .inserts import Stretch, insert, measure, twist
from .knob import working_copy
from .saddles import Saddles, find_saddles, for_probing

# Classes, slices aside, that a matrix can replace while their higher multipoles are zero.
_PLAIN = (
    *("Drift", "DriftExact", "Marker", "Device", "Cavity", "DipoleEdge"),
    *("Bend", "RBend", "Quadrupole", "Sextupole", "Octupole", "Multipole"),
    *("SimpleThinBend", "SimpleThinQuadrupole", "Solenoid", "UniformSolenoid"),
    *("Translation", "Rotation", "XYShift", "SRotation", "XRotation", "YRotation"),
)
WEAK = 0.15  # a sextupole with less than this share of the strongest k2l beta^(3/2) is lumped
# From fast to faithful: how sextupoles are lumped, and the chromaticity that may pile up unapplied.
_PLANS = (("ring", 1.0), ("stretch", 0.3), ("none", 0.0))


def reduced_ring(
    line: xt.Line,
    knob: str | None = None,
    *,
    values: ArrayLike = (),
    deltas: ArrayLike = (),
    at: str | None = None,
    keep: Iterable[str] = (),
    tolerance: float = 0.01,
) -> xt.Line:
    """A fast copy of a ring, with linear inserts between its nonlinear and ramped elements.

    Strong sextupoles, higher multipoles, powered cavities, apertures and elements of other kinds
    stay. Weak sextupoles are lumped into a few kicks, as far as `tolerance` allows. The result's
    ``metadata["reduction"]`` holds its ``saddle_error`` and the ``settings`` (knob, delta) tried.

    Parameters
    ----------
    line
        The full ring. It is left as it was.
    knob
        The variable that is to go on working. Others do not reach into the inserts.
    values, deltas
        Further values of the knob, and momentum offsets, at which to compare the two rings.
    at
        The element at whose entrance the saddles are compared. It is kept.
    keep
        Further elements to keep, named as in a twiss table.
    tolerance
        The largest distance between the two rings' tracked saddles, against their radius.

    Raises
    ------
    PhysicsError
        If no reduction meets the tolerance.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}.")
    if knob is None and np.size(values):
        raise ValueError("values are those of a knob; name the knob too.")
    ring = working_copy(line, knob)
    one_turn_map(ring, order=1)  # says what is wrong with a line before twiss trips over it
    return reduce(ring, knob, values, deltas, at, keep, tolerance)[0]


def row_of(line: xt.Line, name: str | None) -> int:
    names = list(line.get_table().name[:-1])
    if name is not None and name not in names:
        raise ValueError(f"The line has no element {name!r}. {suggestion(str(name), names)}")
    return 0 if name is None else names.index(name)


@timed()
def reduce(
    ring: xt.Line,
    knob: str | None,
    values: ArrayLike,
    deltas: ArrayLike,
    at: str | None,
    keep: Iterable[str],
    tolerance: float,
    delta0: float = 0.0,
) -> tuple[xt.Line, int]:
    """`reduced_ring` of a working copy, checked about `delta0`, and the row of `at` in it."""
    row = row_of(ring, at)
    named = [row_of(ring, name) for name in ([keep] if isinstance(keep, str) else keep)]
    tw, table = ring.twiss4d(), ring.get_table(attr=True)
    essential = _essential(ring, table)
    essential[named + ([] if at is None else [row])] = True
    driven = _driven(ring, knob)
    thinned = _weak_quadrupoles(ring, knob, driven & ~essential, values)
    drive = (np.abs(table.k2l) * tw.betx**1.5)[:-1]

    for_probing(ring)
    now = None if knob is None else float(ring[knob])
    settings = [(now, float(delta)) for delta in np.unique(np.append(deltas, delta0))]
    settings += [(float(value), delta0) for value in np.unique(values) if value != now]
    references = _references(ring, knob, at, row, settings)

    errors = []
    for lumping, chromatic_slack in _PLANS if references else _PLANS[-1:]:
        kept = essential | driven | (drive > (0 if lumping == "none" else WEAK * drive.max()))
        reduced, rows = _assemble(ring, tw, kept, thinned, lumping, chromatic_slack)
        errors.append(_error(reduced, knob, rows.get(row, 0) if at else 0, references))
        if not errors[-1] > tolerance:
            reduced.metadata["reduction"] = {
                "knob": knob,
                "saddle_error": errors[-1],
                "settings": [[saddles.value, saddles.delta] for saddles in references],
            }
            return reduced, rows[row] if at else 0
    raise PhysicsError(
        f"The saddles of the reduced ring are off by {min(errors):.2g} of their radius at best, "
        f"and the tolerance is {tolerance:.2g}. Track the full ring (reduced=False in "
        "simulate_spill), or give reduced_ring a larger tolerance or more elements to keep, such "
        "as bends with nonlinear fringes."
    )


def _whole_elements(ring: xt.Line) -> list[Any]:
    """The element of each row; for a slice, its parent."""
    elements, parents = placed_elements(ring)
    return [parents.get(getattr(element, "parent_name", ""), element) for element in elements]


def _essential(ring: xt.Line, table: xt.Table) -> np.ndarray:
    """The rows that no insert can replace."""
    whole = _whole_elements(ring)
    plain = np.array([type(element).__name__ in _PLAIN for element in whole])
    beyond = np.array(
        [any(np.any(getattr(e, name, np.zeros(0))[6:]) for name in ("knl", "ksl")) for e in whole]
    )
    columns = ("voltage", "k2sl", "k3l", "k3sl", "k4l", "k4sl", "k5l", "k5sl")
    # A rolled sextupole has a skew part, which the lumped kicks lack.
    rolled = (table.k2l != 0) & (np.abs(table.rot_s_rad) > 0.01)
    return ~plain | beyond | np.any([rolled, *(table[name] for name in columns)], axis=0)[:-1]


def _driven(ring: xt.Line, knob: str | None) -> np.ndarray:
    """The rows that the knob acts on."""
    whole = _whole_elements(ring)
    if knob is None:
        return np.zeros(len(whole), bool)
    reached = set(ring.ref_manager.find_deps([ring.vars[knob]]))
    names = [name for name in list(ring.env.elements.keys()) if ring.element_refs[name] in reached]
    driven = {id(ring.get(name)) for name in names}
    return np.array([id(element) in driven for element in whole])


def _weak_quadrupoles(
    ring: xt.Line, knob: str | None, rows: np.ndarray, values: ArrayLike
) -> set[int]:
    """Ramped quadrupoles that two thin kicks replace, at a tenth of the cost."""
    if knob is None or not np.size(values):  # then nothing says how strong they will get
        return set()
    now, weak = ring[knob], set(np.flatnonzero(rows).tolist())
    for value in (np.min(values), np.max(values), now):  # type: ignore[arg-type]
        ring[knob] = float(value)
        weak = {row for row in weak if _is_weak(ring.get(ring.element_names[row]))}
    return weak


def _is_weak(element: Any) -> bool:
    bare = {"__class__", "order", "length", "k1", "prototype"}
    if type(element) is not xt.Quadrupole or not set(element.to_dict()) <= bare:
        return False
    return abs(element.k1) * element.length**2 < 5e-3


def _references(
    ring: xt.Line, knob: str | None, at: str | None, row: int, settings: list[Any]
) -> list[Saddles]:
    found = []
    for value, delta in progress(settings, "Saddles of the full ring"):
        if knob is not None:
            ring[knob] = value
        found.append(find_saddles(ring, at, row, value, delta))
    if knob is not None:
        ring[knob] = settings[0][0]
    if None in found:
        warn(
            f"The ring has no separatrix at {found.count(None)} of the {len(found)} settings, so "
            "the reduced ring is unchecked there. Compare it with the full ring by tracking."
        )
    return [saddles for saddles in found if saddles is not None]


def _error(reduced: xt.Line, knob: str | None, row: int, references: list[Saddles]) -> float:
    probe, errors = for_probing(reduced.copy()), []
    for saddles in references:
        if knob is not None:
            probe[knob] = saddles.value
        errors.append(saddles.error_of(probe, row))
    return max(errors, default=np.nan)


def _assemble(
    full: xt.Line,
    tw: xt.TwissTable,
    kept: np.ndarray,
    thinned: set[int],
    lumping: str,
    chromatic_slack: float,
) -> tuple[xt.Line, dict[int, int]]:
    """The reduced line, and the new row of each kept one."""
    runs = [list(run) for _, run in groupby(range(len(kept)), kept.__getitem__)]
    stretches = {run[0]: measure(full, tw, run[0], run[-1] + 1) for run in runs if not kept[run[0]]}
    lumps = _lumps(list(stretches.values()), tw, lumping)
    source = full.copy()
    env, names, rows = source.env, list[str](), {}
    fresh = (name for i in count() if (name := f"insert_{i}") not in env.elements)

    def add(element: Any) -> str:
        names.append(next(fresh))
        env.elements[names[-1]] = element
        return names[-1]

    owed = np.zeros(3)  # dqx, dqy and detuning that no twist has applied yet
    for row, name in enumerate(full.element_names):
        if row in stretches:
            owed += [*stretches[row].chromaticity, stretches[row].detuning]
            if abs(owed[0]) > chromatic_slack:
                add(twist(tw, row, np.c_[owed[:2], [0, 0]], owed[2]))
                owed = np.zeros(3)
            for element in insert(stretches[row], lumps.get(row)):
                add(element)
        elif row in thinned:
            k1, length = env.ref[name].k1, env.get(name).length
            for part in _gauss_quadrupole(length):
                added = add(part)
                if isinstance(part, xt.SimpleThinQuadrupole):
                    env.ref[added].knl[1] = k1 * (length / 2)
        elif kept[row]:
            rows[row] = len(names)
            names.append(name)

    # What is still owed, and the second-order chromaticity, close the turn.
    so_far = relined(source, names).twiss4d()
    rest = [[tw[d + q] - so_far[d + q] for d in ("d", "dd")] for q in ("qx", "qy")]
    add(twist(tw, 0, np.array(rest), owed[2]))
    return relined(source, names).copy(), rows


def relined(line: xt.Line, names: list[str]) -> xt.Line:
    """Other elements of the same environment, with the line's particle and settings."""
    other = xt.Line(env=line.env, element_names=list(names))
    other.particle_ref = line.particle_ref.copy()
    other.config.update(line.config)
    other.metadata.update(line.metadata)
    return other


def _gauss_quadrupole(length: float) -> Iterator[Any]:
    """Kicks at the two Gauss points, which integrate the beta function exactly."""
    middle = length / np.sqrt(3)
    yield xt.Drift(length=(length - middle) / 2)
    for drift in (middle, (length - middle) / 2):
        yield xt.SimpleThinQuadrupole(knl=[0, 0])
        yield xt.Drift(length=drift)


def _lumps(stretches: list[Stretch], tw: xt.TwissTable, lumping: str) -> dict[int, np.ndarray]:
    """The sextupole harmonics to be applied at the entrance of each stretch."""
    sizes = np.array([np.abs(stretch.harmonics).max() for stretch in stretches])
    if not sizes.max(initial=0) > 1e-6:
        return {}
    if lumping != "ring":
        chosen = np.flatnonzero(sizes > 1e-2 * sizes.max())
        return {stretches[i].start: stretches[i].harmonics for i in chosen}
    starts, thirds = zip(*((s.start, s.harmonics[1]) for s in stretches), strict=True)
    # A ramp shifts the phases, so the kick goes where the largest part of it belongs.
    host = starts[np.abs(thirds).argmax()]
    return {
        host: np.array([0, np.exp(6j * np.pi * (tw.mux[list(starts)] - tw.mux[host])) @ thirds])
    }
