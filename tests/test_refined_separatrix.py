import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from matplotlib.path import Path as Polygon
from rings import arc, henon, kicked_rotation, low_order, ring_of, thin_lens_ring
from test_both_planes import coupled_ring
from tracked_manifolds import tracked_separatrix
from tracking import misalign, saddle_error

import xmcmillan as xm


def tracked(tune, kick, found, outer=False):
    step, undo = kicked_rotation(tune, kick), kicked_rotation(-tune, np.zeros_like)
    turns = (lambda z: np.array(step(*z))), (lambda z: np.array(undo(z[0], z[1] - kick(z[0]))))
    return tracked_separatrix(
        *turns, found.saddles.T, found.period, [0, 0], lambda z: np.arctan2(-z[1], z[0]), outer
    )


@pytest.mark.parametrize(
    "tune, power, sign, saddles",
    [(0.36, 2, 1, 3), (0.11, 2, 1, 1), (0.26, 2, 1, 4), (0.42, 3, -1, 2), (0.08, 3, 1, 2)],
)
@low_order
def test_against_manifolds_that_were_tracked(tune, power, sign, saddles):
    def kick(x):
        return sign * x**power

    m = xm.TaylorMap.from_function(kicked_rotation(tune, kick), 11)
    rough = xm.nonlinear_twiss(m, order=8).separatrix
    found, true = rough.refined(), tracked(tune, kick, rough)
    assert len(found.saddles) == saddles and found.error < 1e-8 < 1e-4 < rough.error
    np.testing.assert_allclose(found.saddles.T, true.saddles, atol=1e-12)
    assert found.area == pytest.approx(true.area, rel=1e-9)
    assert found.lobe_area == pytest.approx(true.lobe, rel=1e-3, abs=1e-12)

    polygon = np.sum(found.px[:-1] * found.x[1:] - found.px[1:] * found.x[:-1]) / 2
    assert polygon == pytest.approx(found.area, rel=1e-5)
    points = np.c_[found.x, found.px] * np.random.default_rng(0).normal(1, 1e-4, (len(found.x), 2))
    inside = Polygon(np.c_[found.x, found.px]).contains_points(points[::9])
    np.testing.assert_array_equal(found.contains(*points[::9].T), inside)
    assert not found.contains([np.nan, np.inf], 0).any()


def test_islands_are_refined_too():
    rough = xm.nonlinear_twiss(henon(0.205), order=8).separatrix
    found = rough.refined()
    inner, outer = (tracked(0.205, np.square, rough, outer) for outer in (False, True))
    np.testing.assert_allclose(found.islands.areas, (outer.area - inner.area) / 5, rtol=1e-8)
    z = found.islands.centres.T
    for _ in range(5):
        z = kicked_rotation(0.205, np.square)(*z)
    np.testing.assert_allclose(z, found.islands.centres.T, atol=1e-12)


def test_next_to_the_resonance_it_meets_the_resonant_invariant():
    rough = xm.nonlinear_twiss(henon(1 / 3 + 1e-6)).separatrix
    found = rough.refined()
    assert found.area == pytest.approx(rough.area, rel=1e-8)
    assert found.aperture == pytest.approx(rough.aperture, rel=1e-5)
    assert found.lobe_area == 0 and found.error < 1e-8 and "below" in repr(found)


def test_delivery_ring(delivery_ring, mu2e):
    found = mu2e.separatrix.refined()
    assert saddle_error(delivery_ring, replace(mu2e, separatrix=found)) < 1e-8 < found.error < 1e-6


def test_a_coupled_mode_keeps_its_whole_area():
    nt = xm.nonlinear_twiss(coupled_ring(qx=0.337), order=8)
    found = nt.separatrix.refined()
    assert found.area == pytest.approx(nt.separatrix.area, rel=nt.separatrix.error)
    assert nt.separatrix.error < 1e-5


def test_vertical_saved_and_pickled(tmp_path):
    lens, jaw = xt.Multipole(ksl=[0, 0, 5]), xt.LimitRect(max_y=1e-3)
    nt = xm.nonlinear_twiss(ring_of(arc=arc(0.21, qy=0.345), lens=lens, jaw=jaw), plane="y")
    found = nt.separatrix.refined()
    twin = xm.nonlinear_twiss(thin_lens_ring(0.345, [0, 0, 5], beta=7.0)).separatrix.refined()
    assert found.area == pytest.approx(twin.area, rel=1e-8) and found.cut_by == ("jaw",)
    nt.to_json(tmp_path / "nt.json")
    saved = xm.NonlinearTwiss.from_json(tmp_path / "nt.json").separatrix
    for copy in (saved, pickle.loads(pickle.dumps(found))):
        again = copy.refined()
        assert repr(again) == repr(found) and again.area == found.area
    old = xm.NonlinearTwiss.from_json(Path(__file__).parent / "data/nonlinear_twiss_v1.json")
    assert old.separatrix.refined().area == pytest.approx(old.separatrix.area, rel=1e-3)
    assert "plane y" in found._repr_html_() and "jaw" in nt._repr_html_()


@low_order
def test_what_real_particles_refuted_stays_in_the_error():
    line = thin_lens_ring(0.345, [0, 0, 5] + [0] * 9 + [1e30])  # beyond the map's order
    with pytest.warns(xm.PhysicsWarning, match="refined separatrix has an estimated error"):
        xm.nonlinear_twiss(line, order=6).separatrix.refined()


@low_order
def test_a_chaotic_edge_is_refused():
    step = kicked_rotation(0.111, lambda x: -0.2 * x**3)
    rough = xm.nonlinear_twiss(xm.TaylorMap.from_function(step, 5), order=2).separatrix
    with pytest.raises(xm.PhysicsError, match="cannot be refined.*fold back"):
        rough.refined()


def test_coupling_that_hides_the_separatrix_is_named():
    line = misalign(xm.lattices.delivery_ring(), 1e-4, 0)
    with pytest.warns(xm.PhysicsWarning, match=r"K\(8\) misses.*coupled.*method='fit'"):
        nt = xm.nonlinear_twiss(line, order=8, at="ess1", gauge="mcmillan")
    assert nt.separatrix is None and "xm.dynamic_aperture(line)" in repr(nt)
    assert xm.nonlinear_twiss(line, order=8, at="ess1").separatrix.error < 0.01
