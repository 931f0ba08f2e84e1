"""On an Xsuite that we have not tested, our shortcuts are first tried against `line.track`."""

from functools import cache

import numpy as np
import xtrack as xt

from .._xsuite import private_names, unknown_xsuite
from .._xsuite.beam import Beam
from .._xsuite.bodies import raw_body
from .._xsuite.copying import copy_line
from .._xsuite.direct import through
from .._xsuite.lines import own_context
from .._xsuite.names import check_names, is_tested_version
from .._xsuite.push import push
from .._xsuite.trackers import Kernel, TrackerSettings, build_tracker
from .clock import CLOCK, Clock, period_of, turn_starts

_TURNS = 6


@cache
def check_xsuite() -> None:
    check_names()
    if not is_tested_version():
        try_shortcuts()


@private_names()
def try_shortcuts() -> None:
    """The copier, the clock and both kinds of kernel, on a ring of a few elements."""
    line, start = _small_ring(), {"x": [1e-3, 0.5, -2e-3], "py": 1e-4, "zeta": 0.1, "delta": 1e-3}
    line.build_tracker(_context=own_context())
    particles = xt.Particles(p0c=1e9, **start, _context=own_context())
    beam, clock, copy = Beam.of(particles), Clock.of(line), copy_line(line)

    line.get("quadrupole").track(alone := particles.copy())
    by_bytes = push(through([raw_body(line.get("quadrupole"), {})]), beam)
    _compare("an element's kernel", by_bytes, Beam.of(alone))

    build_tracker(copy, TrackerSettings())
    kernel = Kernel(copy)
    times = turn_starts(kernel.length, beam, _TURNS)
    for time, reading in zip(times, clock.variable(times), strict=True):
        copy[CLOCK], living = reading, beam["state"] > 0
        beam.scalars = beam.scalars._replace(time_s=time, t_sim=period_of(kernel.length, beam))
        beam[living] = push(kernel.route(frozenset()), beam[living])
    line.track(particles, num_turns=_TURNS)
    _compare("a line's kernel with its clock", beam, Beam.of(particles))


def _small_ring() -> xt.Line:
    elements = {
        "quadrupole": xt.Quadrupole(length=1.0, shift_x=1e-4, rot_s_rad=0.01),
        "pipe": xt.LimitRect(max_x=0.1),
        "cavity": xt.Cavity(voltage=1e5, frequency=1e7, absolute_time=True),
        "drift": xt.Drift(length=9.0),
    }
    line = xt.Line(elements, particle_ref=xt.Particles(p0c=1e9))
    line["quadrupole"].k1 = f"0.01 + 1e4 * {CLOCK}"
    line.enable_time_dependent_vars, line.dt_update_time_dependent_vars = True, 6e-8
    return line


def _compare(what: str, ours: Beam, theirs: Beam) -> None:
    for name in ("x", "px", "y", "py", "zeta", "delta", "state", "at_turn", "at_element"):
        if not np.allclose(ours[name], theirs[name], rtol=1e-10, atol=1e-15):
            raise unknown_xsuite(f"{what} gives another {name} than xtrack's own tracking")
