"""Every entry point tells, once, when the magnet models decide its result."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
import xtrack as xt

import xmcmillan as xm
from xmcmillan import extraction as ex
from xmcmillan.twiss import analysis

pytestmark = pytest.mark.usefixtures("checked_models")


def ring(length=1.0, slices=0):
    """One long sextupole near a third integer. With `slices`, it is thin kicks between drifts."""
    line = xt.Line(elements={"arc": xt.LineSegmentMap(length=15, qx=0.3, qy=0.21, betx=2, bety=2)})
    line.set_particle_ref("proton", p0c=2e9)
    line["k2l"], line["q"] = 30.0, 0.328
    line["arc"].qx = "q"
    if slices:
        line.env.new("d", xt.Drift, length=length / slices / 2, model="exact")
        line.env.new("sx", xt.Multipole, knl=[0, 0, f"k2l / {slices}"])
        body = slices * ["d", "sx", "d"]
    else:
        body = [line.env.new("sx", xt.Sextupole, length=length, k2=f"k2l / {length}")]
    back = line.env.new("back", xt.Drift, length=-length / 2, model="exact")
    line.element_names = [back, *body, back, "arc"]
    return line


def match(line):
    action = xm.ActionNonlinearTwiss(line)
    line.match(vary=xt.Vary("k2l", step=1e-3), targets=action.target("area", 1.2e-5, tol=1e-8))


CALLS = {
    "nonlinear_twiss": xm.nonlinear_twiss,
    "both planes": lambda line: xm.nonlinear_twiss(line, 2, plane="xy"),
    "detuning": xm.detuning,
    "chromatic_detuning": xm.chromatic_detuning,
    "driving_terms": xm.driving_terms,
    "one_turn_map": xm.one_turn_map,
    "action": lambda line: xm.ActionNonlinearTwiss(line).run(),
    "match": match,
    "at_septum": lambda line: ex.at_septum(line, 6e-3),
    "hardt": lambda line: ex.hardt(line, 6e-3, deltas=[0, 1e-3]),
    "steinbach": lambda line: ex.steinbach(line, "q", [0.328, 0.33]),
    "design_ramp": lambda line: ex.design_ramp(line, "q", 5000, nemitt_x=1e-6),
    "simulate_spill": lambda line: ex.simulate_spill(
        line, ex.Ramp("q", np.full(9, 0.328)), 0.02, nemitt_x=1e-7, num_particles=9, progress=False
    ),
    "dynamic_aperture": lambda line: xm.dynamic_aperture(line, 50, angles=6),
    "frequency_map": lambda line: xm.frequency_map(line, 1e-7, turns=256, points=3),
    "scan": lambda line: xm.scan(line, {"q": [0.328, 0.329, 0.33]}, progress=False),
}


def doubts_of(call, line):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(line)
    return [str(w.message) for w in caught if "magnet models" in str(w.message)]


@pytest.mark.parametrize("name", CALLS)
def test_it_warns_once_with_the_size_and_the_cure(name):
    (doubt,) = doubts_of(CALLS[name], line := ring())
    assert re.search(r"moves .*\d.*xm\.refined", doubt)
    assert name == "scan" or not doubts_of(CALLS[name], line)


@pytest.mark.parametrize("name", CALLS)
def test_it_is_silent_where_the_models_are_fine(name):
    assert not doubts_of(CALLS[name], ring(0.005))
    assert not doubts_of(CALLS[name], xm.refined(ring()))


def test_the_figure_that_it_gives_is_that_of_thin_slices():
    (doubt,) = doubts_of(xm.nonlinear_twiss, line := ring())
    before, after = map(float, re.search(r"detuning from (\S+) to (\S+)", doubt).groups())
    assert before == pytest.approx(xm.nonlinear_twiss(line).detuning, rel=5e-3)
    assert after == pytest.approx(xm.nonlinear_twiss(ring(slices=32)).detuning, rel=5e-3)


def test_later_results_keep_the_doubt_and_new_strengths_are_checked_anew():
    line = ring()
    with pytest.warns(xm.PhysicsWarning, match="magnet models"):
        xm.driving_terms(line)
    assert "magnet models" in xm.driving_terms(line).warnings
    line["sx"].length = 0.001
    line["sx"].k2 = 3e3
    assert not xm.driving_terms(line).warnings


def test_the_momentum_acceptance():
    line = ring(3.0)
    line["arc"].dx = [1.0, 1.0]
    (doubt,) = doubts_of(lambda line: xm.momentum_acceptance(line, turns=100), line)
    assert "momentum acceptance" in doubt


@pytest.mark.parametrize("name", ["delivery_ring", "medical_ring"])
def test_the_bundled_rings_need_no_refining_for_extraction(name):
    line = xm.load(name)
    assert not xm.nonlinear_twiss(line).warnings and xm.detuning(line)


def test_a_fit_is_repeated_only_where_the_series_does_not_clear_it(monkeypatch):
    fits, fit = [], analysis.ModeFit
    monkeypatch.setattr(analysis, "ModeFit", lambda *a, **k: fits.append(a) or fit(*a, **k))
    fitted = partial(xm.nonlinear_twiss, method="fit")
    assert not doubts_of(fitted, ring(0.005)) and len(fits) == 1
    (doubt,) = doubts_of(fitted, ring())
    assert "the stable area" in doubt and len(fits) == 3
