"""Pins what xmcmillan/_xsuite/ assumes of Xsuite's private names."""

import subprocess
import sys

import madng_tpsa
import numpy as np
import pytest
import shortcuts
import xtrack as xt
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan._xsuite import TESTED
from xmcmillan._xsuite.lines import unique_names
from xmcmillan.algebra.polynomial import basis
from xmcmillan.expansion import kinds
from xmcmillan.expansion.chain import Chain
from xmcmillan.ring import trial
from xmcmillan.ring.ring import Ring


def test_direct_kernel_calls_equal_the_public_route():
    line, terms = fodo_ring(), basis(2, 3)
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2))])
    along = Chain(Ring(line), 1e-3, None, exact=True).transport(
        terms.linear(np.eye(4, 2)), terms, 3
    )[1]

    public = xt.ParticlesTpsa(order=3, p0c=2e9, delta=1e-3)
    line.track(public, num_elements=39)
    expected = public.coefficient("px", np.pad(terms.exponents, ((0, 0), (0, 4))))
    np.testing.assert_allclose(along[39, 1], expected, rtol=1e-12)


def test_names_and_positions_are_those_of_a_table():
    line = fodo_ring(
        thin=xt.Multipole(knl=[0, 0.01], length=0.3),
        thick=xt.Multipole(knl=[0, 0.01], length=0.1, isthick=True),
        rbend=xt.RBend(length_straight=0.1, angle=0.01),
        segment=xt.LineSegmentMap(length=0.2),
        crab=xt.CrabCavity(length=0.1),
    )
    thick, thin = (xt.Teapot(2, mode=mode) for mode in ("thick", "thin"))
    line.slice_thick_elements(
        [xt.Strategy(None), xt.Strategy(thick, name="sx|crab"), xt.Strategy(thin, name="mb")]
    )
    table = line.get_table()
    assert unique_names(line) == list(table.name)
    np.testing.assert_allclose(xm.nonlinear_twiss(line, 0).table().s, table.s, atol=1e-12)


def test_a_missing_name_gives_a_clear_message(monkeypatch):
    xm.one_turn_map(fodo_ring())
    kinds.memory.clear()
    monkeypatch.delattr(xt.ParticlesTpsa, "_build_xobject")
    with pytest.raises(RuntimeError, match="Install the versions"):
        xm.one_turn_map(fodo_ring())


MOVES = {
    "a name": "del xtrack.line._ALLOWED_ELEMENT_TYPES_DICT",
    "a layout": "xtrack.Particles.scalar_vars = xtrack.Particles.scalar_vars[::-1]",
}


@pytest.mark.parametrize("move", MOVES)
def test_on_an_xsuite_that_has_moved_the_first_use_gives_one_message(move):
    script = f"""
import xtrack
{MOVES[move]}
import xmcmillan as xm
for name in ("McMillanLens", "nonlinear_twiss", "load"):
    try:
        getattr(xm, name)
    except RuntimeError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    (message,) = set(lines := done.stdout.splitlines())
    assert len(lines) == 3 and "tested with xsuite 0.69.2 (xtrack 0.119.2)" in message


def test_an_untested_version_is_tried_against_line_track(monkeypatch):
    monkeypatch.setitem(TESTED, "xdeps", "0.1.0")
    trial.check_xsuite.cache_clear()
    xm.detuning(fodo_ring())

    def another_clock(tracker, particles):
        tracker.vars["t_turn_s"] = particles.time_s + 1e-9

    monkeypatch.setattr(xt.Tracker, "_handle_time_dependent_vars", another_clock)
    trial.check_xsuite.cache_clear()
    with pytest.raises(RuntimeError, match="tested with.*0.119.2.*its clock"):
        xm.dynamic_aperture(fodo_ring())


def test_a_knob_that_is_a_series_is_refused():
    line = fodo_ring()
    line["sx"].k2 = madng_tpsa.Descriptor(6, 2, num_params=1).param(1, 4.0)
    with pytest.raises(xm.PhysicsError, match="disable_tpsa_elements"):
        xm.one_turn_map(line)


def test_the_suites_shortcuts_change_nothing(monkeypatch):
    def figures():
        line = xm.lattices.delivery_ring()
        line["k1l_ramp"] *= 2
        particles = line.build_particles(x=[1e-3, 2.0], delta=1e-3)
        line.track(particles)
        particles.hide_lost_particles()
        return line.to_dict(), particles.x, particles.to_dict()

    quick = figures()
    monkeypatch.setattr(xt, "load", shortcuts.stock_load)
    monkeypatch.setattr(shortcuts._FieldOfDressed, "__get__", shortcuts.stock_field)
    monkeypatch.setattr(shortcuts.NumpyScalar, "_from_buffer", shortcuts.stock_scalar)
    np.testing.assert_equal(figures(), quick)
