"""The converted ring against MAD-X's own twiss. It catches what no list of attributes has."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import xtrack as xt

from ..._xsuite.beam import COORDINATES
from ...ring.refinement import refined
from ..comparison import modes_are_swapped, printed, tune_gaps, twiss_near
from .node import Node
from .optics import Optics, rf_focusing

# What the codes may differ by on any ring: in tune, and in orbit [m].
TUNE, ORBIT = 2e-5, 1e-7
# Twiss stops at second order in the orbit and in dipole errors. That adds to the first in
# proportion to the orbit's largest angle [1/rad], and to the second to its largest offset.
TUNE_PER_ANGLE, ORBIT_PER_OFFSET = 0.1, 1e-2
# The same for the chromaticity, which grows with the tune, and for the synchrotron tune, relative.
CHROMATICITY, CHROMATICITY_PER_TUNE, SYNCHROTRON = 0.06, 0.005, 0.01
_OWN_ORDER = {xt.Bend: 2, xt.RBend: 2, xt.Quadrupole: 1, xt.Sextupole: 2, xt.Octupole: 3}
_OWN_ORDER |= {xt.UniformSolenoid: 0}


def disagreement(
    line: xt.Line, nodes: Sequence[Node], ends: Sequence[int], theirs: Optics | None
) -> str | None:
    """Sentences on how the line differs from MAD-X's ring.

    The line's bends get nonlinear edges if it takes those to agree.
    """
    with _crab_cavities_off(line):
        ours = _optics(line, ends, theirs)
        if theirs is None:
            return ours and (
                f"MAD-X's twiss fails on this ring, so its conversion is unchecked. Its tunes are "
                f"{printed(ours.tunes)}."
            )
        ours = _try_nonlinear_edges(line, ends, ours, theirs)
        if (linear := _linear_gap(line, nodes, ends, ours, theirs)) or ours is None:
            return linear
        chromatic = _chromatic_gap(line, ends, ours, theirs)
    return " ".join(filter(None, (chromatic, _rf_gap(line, theirs)))) or None


@contextmanager
def _crab_cavities_off(line: xt.Line) -> Iterator[None]:
    """twiss4d leaves them on, and then fails where they see dispersion."""
    elements = map(line.get, set(line.element_names))
    voltages = [(e, e.crab_voltage) for e in elements if isinstance(e, xt.CrabCavity)]
    for cavity, _ in voltages:
        cavity.crab_voltage = 0.0
    try:
        yield
    finally:
        for cavity, voltage in voltages:
            cavity.crab_voltage = voltage


def _linear_gap(
    line: xt.Line, nodes: Sequence[Node], ends: Sequence[int], ours: Optics | None, theirs: Optics
) -> str | None:
    """In the tunes and the orbit, if the models of the two codes do not explain it."""
    allowed = np.array([TUNE, TUNE, ORBIT])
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
    found = f"tunes {printed(theirs.tunes)} in MAD-X"
    if ours is None:
        found += ", and no stable optics here"
    else:
        found += f" and {printed(ours.tunes)} here"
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


def _chromatic_gap(line: xt.Line, ends: Sequence[int], ours: Optics, theirs: Optics) -> str | None:
    if _chromatic_misfit(ours, theirs) <= 1:
        return None
    if _chromatic_misfit(_optics(refined(line), ends, theirs), theirs) <= 1:
        hint = "xm.refined(line), or --refine in a command, gives MAD-X's."
    elif _chromatic_misfit(_optics(_as_twiss_has_it(line), ends, theirs), theirs) <= 1:
        return None  # the job's own errors, which twiss leaves out
    else:
        hint = (
            "The codes differ in fringe integrals, wires and beam-beam lenses, and in bends off "
            "the axis or with bv=-1. Match the chromaticity again on the line."
        )
    return (
        f"The chromaticities dQ/ddelta are {printed(theirs.chromaticities, 3)} in MAD-X and "
        f"{printed(ours.chromaticities, 3)} here. {hint}"
    )


def _chromatic_misfit(ours: Optics | None, theirs: Optics) -> float:
    """In units of what is allowed. Zero if MAD-X has no chromaticities."""
    if ours is None:
        return np.inf
    allowed = CHROMATICITY + CHROMATICITY_PER_TUNE * np.abs(theirs.tunes)
    return float(np.nan_to_num(np.abs(ours.chromaticities - theirs.chromaticities) / allowed).max())


def _rf_gap(line: xt.Line, theirs: Optics) -> str | None:
    if theirs.rf_focusing is None:
        return None
    steps = np.diag([1e-7, 1e-8, 1e-7, 1e-8, 1e-5, 1e-7])
    starts = np.r_[theirs.orbit[-1], 0, 0] + np.vstack([steps, -steps])
    keys = [*COORDINATES, "zeta", "pzeta"]
    particles = line.build_particles(**dict(zip(keys, starts.T, strict=True)))
    line.tracker.track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    line.track(particles)
    line.discard_tracker()
    ends = np.array([getattr(particles, key) for key in keys])
    ours = rf_focusing((ends[:, :6] - ends[:, 6:]) / (2 * steps.diagonal()))
    if abs(ours - theirs.rf_focusing) <= 2 * SYNCHROTRON * abs(theirs.rf_focusing) + 1e-8:
        return None
    there, here = (
        f"Qs = {np.arccos(1 - k / 2) / (2 * np.pi):.4g}" if 0 <= k <= 4 else "unstable motion"
        for k in (theirs.rf_focusing, ours)
    )
    return (
        f"At zeta = 0 the RF gives {there} in MAD-X and {here} here. "
        "Compare the cavities' phases and frequencies in the two codes."
    )


def _try_nonlinear_edges(
    line: xt.Line, ends: Sequence[int], ours: Optics | None, theirs: Optics
) -> Optics | None:
    """MAD-X's edges focus an orbit that crosses them at an angle, and xtrack's default do not."""

    def misfit(optics: Optics | None) -> float:
        tunes = _distance(optics, theirs)[:2].max() / TUNE
        return max(tunes if theirs.orbit.any() else 0.0, _chromatic_misfit(optics, theirs))

    bends = [e for e in map(line.get, set(line.element_names)) if isinstance(e, xt.Bend | xt.RBend)]
    if not bends or misfit(ours) <= 1:
        return ours
    for bend in bends:
        bend.edge_entry_model = bend.edge_exit_model = "dipole-only"
    tried = _optics(line, ends, theirs)
    if misfit(tried) < 0.5 * misfit(ours):
        return tried
    for bend in bends:
        bend.edge_entry_model = bend.edge_exit_model = "linear"
    return ours


def _optics(line: xt.Line, ends: Sequence[int], near: Optics | None) -> Optics | None:
    if (twiss := twiss_near(line, near.orbit[-1] if near else None)) is None:
        return None
    orbit = np.transpose([twiss[key][ends] for key in COORDINATES])
    tunes, chromaticities = np.array([[twiss.qx, twiss.qy], [twiss.dqx, twiss.dqy]])
    if near and modes_are_swapped(twiss, near.tunes):
        tunes, chromaticities = tunes[::-1], chromaticities[::-1]
    return Optics(tunes, chromaticities, orbit)


def _distance(a: Optics | None, b: Optics) -> np.ndarray:
    """In both tunes and in the orbit."""
    if a is None:
        return np.full(3, np.inf)
    return np.r_[tune_gaps(a.tunes, b.tunes), np.abs(a.orbit - b.orbit)[:, ::2].max()]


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
    particles = line.build_particles(**dict(zip(COORDINATES, starts.T, strict=True)))
    flags = line.tracker.track_flags
    flags.XS_FLAG_KILL_CAVITY_KICK = flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    line.track(particles, turn_by_turn_monitor="ONE_TURN_EBE")
    z = np.transpose([getattr(line.record_last_track, key)[:, ends] for key in COORDINATES])
    matrices = ((z[:, 1:5] - z[:, 5:]) / (2 * step)).swapaxes(1, 2)
    # Carried back to the start, a difference changes only where the two rings differ.
    back = np.linalg.pinv(theirs.matrices)
    offset = back @ (z[:, 0] - theirs.orbit)[..., None] / (np.abs(theirs.orbit).max() + 1e-4)
    drift = np.concatenate([back @ matrices - np.eye(4), offset], axis=2)
    added = np.nan_to_num(np.abs(np.diff(drift, axis=0, prepend=0)).max(axis=(1, 2)))
    return int(np.argmax(added > min(0.1 * added.max(), 1e-2)))
