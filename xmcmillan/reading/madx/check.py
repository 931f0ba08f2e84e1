"""The converted ring against MAD-X's own twiss. It catches what no list of attributes has."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ...algebra.linear import off_integer
from ...ring.refinement import refined
from .job import OURS
from .node import Node
from .process import Madx, MadxError

# What the codes may differ by on any ring: in tune, and in orbit [m].
TUNE, ORBIT = 2e-5, 1e-7
# Twiss stops at second order in the orbit and in dipole errors. That adds to the first in
# proportion to the orbit's largest angle [1/rad], and to the second to its largest offset.
TUNE_PER_ANGLE, ORBIT_PER_OFFSET = 0.1, 1e-2
_COORDINATES = ["x", "px", "y", "py"]
_MATRIX = [f"re{i}{j}" for i in range(1, 5) for j in range(1, 5)]
_OWN_ORDER = {xt.Bend: 2, xt.RBend: 2, xt.Quadrupole: 1, xt.Sextupole: 2, xt.Octupole: 3}
_OWN_ORDER |= {xt.UniformSolenoid: 0}


class Optics(NamedTuple):
    """At the exit of each node. The matrices are from the start of the ring."""

    tunes: np.ndarray
    orbit: np.ndarray
    matrices: np.ndarray | None = None


def madx_optics(madx: Madx, sequence: str, nodes: Sequence[Node]) -> Optics | None:
    """At fixed momentum, which leaves MAD-X's ring without RF and radiation. None if unstable."""
    cavities = {n.name for n in nodes if n.base_type in ("rfcavity", "rfmultipole")}
    own_beam = f", sequence={sequence}" * (sequence in madx.ask("beams"))
    table = f"{OURS}twiss"
    try:
        madx.run(
            "".join(f"{name}, volt=0;" for name in cavities) + "select, flag=interpolate, clear;"
        )
        if nodes[0].beam["radiate"]:
            madx.run(f"beam{own_beam}, radiate=false;")
        twiss = f"twiss, sequence={sequence}, table={table}"
        said = madx.run(f"{twiss}, tolerance=1e-10;")
        found = madx.ask("columns", table, ["mux", "muy", *_COORDINATES])
        if any("twiss failed" in warning.lower() for warning in said) or not found.get("mux"):
            return None
        # Only an open twiss gives the matrices from the start.
        start = "".join(f", {key}={found[key][-1]!r}" for key in _COORDINATES)
        madx.run(f"{twiss}, rmatrix, betx=1, bety=1{start};")
        found |= madx.ask("columns", table, _MATRIX)
    except MadxError:
        return None
    if any(len(column) != len(nodes) or not np.isfinite(column).all() for column in found.values()):
        return None
    orbit, matrices = (np.transpose([found[k] for k in keys]) for keys in (_COORDINATES, _MATRIX))
    tunes = np.array([found["mux"][-1], found["muy"][-1]])
    return Optics(tunes, orbit, matrices.reshape(-1, 4, 4)) if tunes.all() else None


def disagreement(
    line: xt.Line, nodes: Sequence[Node], ends: Sequence[int], theirs: Optics | None
) -> str | None:
    """A sentence on how the line differs from MAD-X's ring, if their models do not explain it.

    The line's bends get nonlinear edges if it takes those to agree.
    """
    ours = _optics(line, ends, theirs)
    if theirs is None:
        return ours and (
            f"MAD-X's twiss fails on this ring, so its conversion is unchecked. Its tunes are "
            f"{_pair(ours.tunes)}."
        )
    allowed = np.array([TUNE, TUNE, ORBIT])
    if (_distance(ours, theirs)[:2] > TUNE).any():
        ours = _try_nonlinear_edges(line, ends, ours, theirs)
    offset, angle = (np.abs(theirs.orbit[:, i::2]).max() for i in (0, 1))
    allowed += [TUNE_PER_ANGLE * angle, TUNE_PER_ANGLE * angle, ORBIT_PER_OFFSET * offset]
    if (_distance(ours, theirs) <= allowed).all():
        return None
    # Off the axis the models matter. Twiss has exact magnets, but to second order only.
    like_twiss = _as_twiss_has_it(line)
    exact = _optics(like_twiss, ends, theirs)
    if ours and exact:
        allowed += _distance(ours, exact)
    if (np.minimum(_distance(ours, theirs), _distance(exact, theirs)) <= allowed).all():
        return None

    index = _first_to_part(like_twiss, ends, theirs)
    found = f"tunes {_pair(theirs.tunes)} in MAD-X"
    if ours is None:
        found += ", and no stable optics here"
    else:
        found += f" and {_pair(ours.tunes)} here"
        gap = np.abs(ours.orbit - theirs.orbit)[:, ::2]
        if gap.max() > allowed[2]:
            row, plane = np.unravel_index(gap.argmax(), gap.shape)
            a, b = (1e3 * optics.orbit[row, 2 * plane] for optics in (theirs, ours))
            found += f"; closed orbit {'xy'[plane]} = {a:.4g} and {b:.4g} mm at {nodes[row].name}"
    node = nodes[index]
    hint = "Compare its attributes in the two codes."
    magnets = (line.get(name) for name in line.element_names[ends[max(index - 1, 0)] : ends[index]])
    if any(type(e) in _OWN_ORDER and (e.knl.any() or e.ksl.any()) for e in magnets):
        hint = "Twiss ignores most extra multipoles of a thick magnet; PTC and the line apply them."
    return (
        f"The converted ring differs from MAD-X's twiss: {found}. The optics first part at the "
        f"{node.base_type} {node.name}. {hint}"
    )


def _try_nonlinear_edges(
    line: xt.Line, ends: Sequence[int], ours: Optics | None, theirs: Optics
) -> Optics | None:
    """MAD-X's edges focus an orbit that crosses them at an angle, and xtrack's default do not."""
    bends = [e for e in map(line.get, set(line.element_names)) if isinstance(e, xt.Bend | xt.RBend)]
    if not bends or not theirs.orbit.any():
        return ours
    for bend in bends:
        bend.edge_entry_model = bend.edge_exit_model = "dipole-only"
    tried = _optics(line, ends, theirs)
    if _distance(tried, theirs)[:2].max() < 0.5 * _distance(ours, theirs)[:2].max():
        return tried
    for bend in bends:
        bend.edge_entry_model = bend.edge_exit_model = "linear"
    return ours


def _pair(tunes: np.ndarray) -> str:
    return f"{tunes[0]:.6f}, {tunes[1]:.6f}"


def _optics(line: xt.Line, ends: Sequence[int], near: Optics | None) -> Optics | None:
    guess = dict(zip(_COORDINATES, near.orbit[-1], strict=True)) if near else None
    try:
        with warnings.catch_warnings(), xo.settings.override(print_mode="suppress"):
            warnings.simplefilter("ignore")
            twiss = line.twiss4d(co_guess=guess, chrom=False)
    except Exception:  # xtrack raises all kinds for a ring without optics
        return None
    finally:
        line.discard_tracker()
    orbit = np.transpose([twiss[key][ends] for key in _COORDINATES])
    tunes = np.array([twiss.qx, twiss.qy])
    # Each code has its own way to label modes that are coupled.
    if near and twiss.c_minus > 1e-9:
        tunes = min(tunes, tunes[::-1], key=lambda pair: _gaps(pair, near.tunes).max())
    return Optics(tunes, orbit) if np.isfinite(tunes).all() else None


def _gaps(tunes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Up to integers, which the codes can miscount in a long element."""
    return np.abs(off_integer(tunes - others))


def _distance(a: Optics | None, b: Optics) -> np.ndarray:
    """In both tunes and in the orbit."""
    if a is None:
        return np.full(3, np.inf)
    return np.r_[_gaps(a.tunes, b.tunes), np.abs(a.orbit - b.orbit)[:, ::2].max()]


def _as_twiss_has_it(line: xt.Line) -> xt.Line:
    """With fine models, and without the nonlinear errors that twiss ignores in thick magnets."""
    copy = refined(line)
    for element in map(copy.get, set(copy.element_names)):
        if type(element) in _OWN_ORDER:
            for terms in (element.knl, element.ksl):
                for order in range(2, len(terms)):
                    terms[order] *= order == _OWN_ORDER[type(element)]
    return copy


def _first_to_part(line: xt.Line, ends: Sequence[int], theirs: Optics) -> int:
    """The first node that adds a good share of the largest difference that any one adds."""
    assert theirs.matrices is not None
    step = 1e-7
    starts = theirs.orbit[-1] + step * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    particles = line.build_particles(**dict(zip(_COORDINATES, starts.T, strict=True)))
    flags = line.tracker.track_flags
    flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    line.track(particles, turn_by_turn_monitor="ONE_TURN_EBE")
    z = np.transpose([getattr(line.record_last_track, key)[:, ends] for key in _COORDINATES])
    matrices = ((z[:, 1:5] - z[:, 5:]) / (2 * step)).swapaxes(1, 2)
    # Carried back to the start, a difference changes only where the two rings differ.
    back = np.linalg.pinv(theirs.matrices)
    offset = back @ (z[:, 0] - theirs.orbit)[..., None] / (np.abs(theirs.orbit).max() + 1e-4)
    drift = np.concatenate([back @ matrices - np.eye(4), offset], axis=2)
    added = np.nan_to_num(np.abs(np.diff(drift, axis=0, prepend=0)).max(axis=(1, 2)))
    return int(np.argmax(added > min(0.1 * added.max(), 1e-2)))
