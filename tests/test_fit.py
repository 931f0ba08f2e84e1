"""The fitted invariant, against plain line.track."""

import copy
import pickle

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from resonant_rings import MU2E_EDGE, gaussian_lens, mu2e, random_ring, ring_with, tracked_area
from rings import fodo_ring, low_order, thin_lens_ring, with_quick_bends
from scipy.optimize import root
from test_probing import PythonLens
from tracking import amplitude, enclosed_area, signed_tune, track

import xmcmillan as xm


def fit(line, **options):
    return xm.nonlinear_twiss(line, method="fit", **options)


def sextupole(k2l=10.0, skew=0.0):
    return xt.Multipole(knl=[0, 0, k2l], ksl=[0, skew])


def in_a_beam(qx, shift, k2l=10.0, sigma=1.5e-3):
    """A sextupole, and a beam's field in seven kicks."""
    kicks = [[gaussian_lens(shift / 7, sigma)] for _ in range(7)]
    return ring_with(3 + qx, 2.21, [[*kicks[0], sextupole(k2l)], *kicks[1:]])


def across(qx, k2l=7):
    """The beam takes its core below the resonance, and the tune comes back further out."""
    kicks = [[gaussian_lens(0.02 / 19, 1e-3)] for _ in range(19)]
    return ring_with(qx, 2.21, [[*kicks[0], sextupole(k2l)], *kicks[1:]])


def fourth(qx):
    """Two octupoles that drive the resonance, and whose detunings cancel."""
    kicks = [[xt.Multipole(knl=[0, 0, 0, k3l])] for k3l in (1e3, -1e3)]
    return ring_with(qx, 0.41, kicks, np.array([[1 - 0.125 / qx, 0.125 / qx], [0.6, 0.4]]))


def ring_with_chromaticity(qy=0.11):
    arc = xt.LineSegmentMap(qx=0.34, qy=qy, betx=10, bety=10, dqx=2.0, dx=1.0)
    return xt.Line([arc, sextupole()], particle_ref=xt.Particles(p0c=2e9))


def hollow():
    lens = xt.Elens(current=0.1, inner_radius=3e-3, outer_radius=6e-3, elens_length=3, voltage=1e4)
    return thin_lens_ring(0.33, [0, 0, 1], hollow=lens)


WIRE = {"L_phy": 1, "L_int": 1, "current": 20, "xma": 1.2e-2, "yma": 0}
OPEN = {
    "third, below": (lambda: ring_with(0.325, 0.21, [[sextupole()]]), {}),
    "third, above": (lambda: ring_with(0.675, 0.21, [[sextupole()]]), {}),
    "fourth, below": (lambda: fourth(0.246), {}),
    "fourth, above": (lambda: random_ring(0), {}),
    "vertical": (lambda: ring_with(0.23, 0.34, [[xt.Multipole(ksl=[0, 0, 5])]]), {"plane": "y"}),
    "coupled": (lambda: ring_with(0.342, 0.21, [[sextupole(skew=5e-3)]]), {}),
    "off momentum": (lambda: ring_with_chromaticity(), {"delta0": 2e-3}),
    "beam, below": (lambda: in_a_beam(0.33, 0.003), {}),
    "beam, above": (lambda: in_a_beam(0.355, 0.015), {}),
    "beam, across": (lambda: across(3.3453), {}),  # next to where the two separatrices join
    "wire": (lambda: ring_with(0.342, 0.21, [[sextupole()], [xt.Wire(**WIRE)]]), {}),
    "hollow lens": (hollow, {}),
    "our lens": (
        lambda: ring_with(
            0.345, 0.21, [[sextupole(), xm.AxialMcMillanLens(k1l=5e-3, radius=2e-3)]]
        ),
        {},
    ),
    "vertical action": (lambda: ring_with(0.342, 0.21, [[sextupole()]]), {"jy": 1e-7}),
    "horizontal action": (
        lambda: ring_with(0.21, 0.342, [[xt.Multipole(ksl=[0, 0, 10])]]),
        {"plane": "y", "jx": 1e-7},
    ),
}


@pytest.mark.parametrize("name", OPEN)
def test_the_area_is_that_of_tracking(name):
    make, options = OPEN[name]
    nt = fit(line := make(), **options)
    area, noise = tracked_area(
        line, nt, 1000, rays=192 if nt.jx + nt.jy else 24, span=(0.9, 1.1), steps=9
    )
    miss = abs(nt.separatrix.area / area - 1)
    assert "bounded" not in str(nt)  # an inner separatrix can pass for the edge
    assert nt.method == "fit" and miss < 0.01
    assert miss < nt.separatrix.error + 2 * noise + 1e-3 and nt.separatrix.error < 0.05


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::xmcmillan.PhysicsWarning")
def test_error_covers_the_miss_on_random_rings(seed):
    found = (nt := fit(line := random_ring(seed))).separatrix
    if found is not None and "motion beyond is bounded" not in str(nt):
        area, noise = tracked_area(line, nt, 1000, rays=24)
        assert abs(found.area / area - 1) < found.error + 2 * noise + 3e-3


@pytest.mark.parametrize("ideal", [False, True])
def test_an_edge_that_coupling_eats_says_so(ideal):
    """In the ideal ring, on Qx = 2 Qy, the vertical motion grows out of rounding."""
    line = ring_with_chromaticity(qy=0.21) if ideal else random_ring(48)
    with pytest.warns(xm.PhysicsWarning, match="chaotic, or eaten by coupling"):
        nt = fit(line, delta0=2e-3 * ideal)
    miss = nt.separatrix.area / tracked_area(line, nt, 1000)[0] - 1
    assert 0.1 < miss < nt.separatrix.error < 3 * miss


@pytest.mark.parametrize(
    "ramp, seed, protons, jy, area, why",
    [
        (3e-3, None, 1.5e12, 0, 7.74e-6, "finds no separatrix"),
        (1.4e-3, 3, 0, 0, 1.143e-5, "finds no separatrix"),
        (4.5e-3, 2, 0, MU2E_EDGE, 1.39e-6, "other plane"),
    ],
)
def test_mu2e_takes_the_fit_by_itself(ramp, seed, protons, jy, area, why):
    """The areas are those that benchmarks/fit.py tracks."""
    nt = xm.nonlinear_twiss(with_quick_bends(mu2e(ramp, seed, protons)), order=4, jy=jy)
    assert nt.separatrix.area == pytest.approx(area, rel=3e-3) and nt.separatrix.error < 0.01
    assert why in nt.why_fit and why in " ".join(str(nt).split())


def test_a_series_that_converges_is_kept_and_tracks_no_more(monkeypatch):
    monkeypatch.setattr("xmcmillan.twiss.analysis.ModeFit", None)
    for line in (xm.lattices.delivery_ring(), fodo_ring(), thin_lens_ring(0.41, [0, 0, 1])):
        nt = xm.nonlinear_twiss(line)
        assert (nt.method, nt.why_fit, nt.order) == ("series", "", 6)
    rough = thin_lens_ring(0.36, [0, 0, 1])
    with pytest.warns(xm.PhysicsWarning, match="method='fit'"):
        assert xm.nonlinear_twiss(rough, order=4).order == 4
        assert xm.nonlinear_twiss(rough, gauge="mcmillan").method == "series"


@low_order
def test_the_default_does_not_stop_at_islands_in_the_core():
    line = across(3.3515, k2l=14)
    inner, nt = xm.nonlinear_twiss(line, gauge="mcmillan", order=8), xm.nonlinear_twiss(line)
    assert nt.separatrix.area > 10 * inner.separatrix.area and "around inner islands" in str(nt)
    with pytest.warns(xm.PhysicsWarning, match="among islands|changes by more"):
        nt.tune_at(5e-4, 0)


def test_a_further_edge_that_is_no_separatrix_gets_a_warning():
    with pytest.warns(xm.PhysicsWarning, match="stable area can be far larger"):
        found = fit(line := in_a_beam(0.6887, 0.03, k2l=4.5, sigma=3e-3)).separatrix
    beam = line.build_particles(x=3 * found.x[::40], px=3 * found.px[::40])
    line.track(beam, num_turns=1000)
    assert (beam.state > 0).all()


def test_rings_without_a_series_are_fitted():
    line = fodo_ring(kink=PythonLens(lambda x: 1e-3 * np.abs(x)))
    nt = xm.nonlinear_twiss(line)
    assert "'kink' is not smooth" in nt.why_fit
    orbit = track(line, 0.01, 0, 300)
    assert nt.tune_at(0.01, 0) == pytest.approx(
        1 + signed_tune(amplitude(orbit, nt.beta, nt.alpha))[0], abs=1e-5
    )


@pytest.mark.parametrize(
    "make, dq, dj",
    [
        (lambda: thin_lens_ring(0.41, [1e-4, 0, 1]), 1e-6, 1e-3),
        (lambda: thin_lens_ring(0.245, [0, 0, 0, -100]), 1e-6, 1e-3),
        (lambda: thin_lens_ring(0.31, [0]), 1e-12, 1e-3),
        (lambda: in_a_beam(0.32, 0.03, sigma=2e-3), 3e-5, 2e-3),
    ],
)
def test_far_from_a_resonance_it_gives_tune_and_action_over_its_reach(make, dq, dj):
    nt = fit(line := make())
    assert nt.separatrix is None and f"up to J = {nt.reach:.4g} m" in str(nt)
    assert "meet no resonance" in str(nt) and "order" not in str(nt).split("none:")[1][:20]
    actions = nt.reach * np.array([1e-3, 0.1, 0.5, 0.95])
    x, px = nt.point_at(actions, 0.3)
    orbit = track(line, x, px, 1500)
    h = amplitude(orbit, nt.beta, nt.alpha, nt.closed_orbit)
    np.testing.assert_allclose(nt.tune_at(x, px) % 1, signed_tune(h), atol=dq)
    np.testing.assert_allclose([enclosed_area(o) / (2 * np.pi) for o in h], actions, rtol=dj)
    advance = np.diff(nt.angle_at(*orbit[:, 2, :20])) / (2 * np.pi)
    np.testing.assert_allclose(advance % 1, signed_tune(h[2]), atol=30 * dq)
    with pytest.warns(xm.PhysicsWarning, match="end at J"):
        assert np.isnan(nt.point_at(1.05 * nt.reach, 0)).all()


def test_the_tune_at_a_vertical_action_follows_the_cross_detuning():
    line = ring_with(0.41, 0.12, [[sextupole()], [xt.Multipole(knl=[0, 0, -4, 300])]])
    cross, base = xm.detuning(line)["det_xy"], line.twiss4d().qx % 1
    shifts = np.array([fit(line, jy=jy).tune % 1 - base for jy in (2e-8, 8e-8)])
    np.testing.assert_allclose(shifts, cross * np.array([2e-8, 8e-8]), rtol=0.02)


def test_islands_are_those_of_the_map_itself():
    line = thin_lens_ring(0.26, [0, 0, 0, -100])
    exact, found = xm.nonlinear_twiss(line, order=10).separatrix.refined(), fit(line).separatrix
    assert found.area == pytest.approx(exact.area, rel=max(found.error, 1e-4))
    assert found.islands.areas == pytest.approx(exact.islands.areas, rel=0.01)


def test_bounded_motion_beyond_the_separatrix_is_told():
    nt = fit(line := fourth(0.254))
    beam = line.build_particles(x=1.1 * nt.separatrix.x[::20], px=1.1 * nt.separatrix.px[::20])
    line.track(beam, num_turns=2000)
    assert (beam.state > 0).all() and "motion beyond is bounded" in str(nt)
    assert "bounded" not in str(fit(fourth(0.246)))


def real_cycle(line, nt, guess):
    """A period-3 point by scipy, in four coordinates."""
    tw = line.twiss4d()

    def gap(z):
        particle = line.build_particles(**dict(zip(("x", "px", "y", "py"), z, strict=True)))
        line.track(particle, num_turns=3)
        return np.ravel([particle.x, particle.px, particle.y, particle.py]) - z

    return root(gap, [*guess, tw.y[0], tw.py[0]], tol=1e-14).x[:2]


@pytest.mark.parametrize("options", [{"order": 4}, {"method": "fit"}])
def test_refined_saddles_are_those_of_all_four_coordinates(options, tmp_path):
    line = with_quick_bends(mu2e(2.5e-3, 2))
    nt = xm.nonlinear_twiss(line, **options)
    edge = nt.separatrix.refined()
    true = np.array([real_cycle(line, nt, saddle) for saddle in edge.saddles])
    size = np.abs(true - nt.closed_orbit).max(axis=0)
    assert (
        np.abs((edge.saddles - true) / size).max()
        < 1e-8
        < np.abs((nt.separatrix.saddles - true) / size).max()
    )
    assert edge.area == pytest.approx(nt.separatrix.area, rel=0.01)
    nt.to_json(tmp_path / "nt.json")
    saved = xm.NonlinearTwiss.from_json(tmp_path / "nt.json").separatrix.refined()
    np.testing.assert_array_equal(saved.saddles, edge.saddles)


@pytest.fixture(scope="module")
def beam_case():
    line = in_a_beam(0.355, 0.015)
    return line, fit(line, at="e4")


def test_the_table_holds_k_along_a_tracked_turn(beam_case):
    line, nt = beam_case
    table, tw = nt.table(), line.twiss4d()
    assert list(table.name) == list(tw.name)
    np.testing.assert_allclose([table.beta, table.alpha], [tw.betx, tw.alfx], rtol=1e-5, atol=1e-5)
    x, px = nt.point_at(nt.reach * np.array([0.05, 0.3, 0.6, 0.9]), [0, 1, 2, 3])
    beam, first = line.build_particles(x=x, px=px), list(tw.name).index("e4")
    for row in range(first, len(line)):
        powers = (name.split("_")[1:] for name in table.cols if name.startswith("k_"))
        k = sum(table[f"k_{i}_{j}"][row] * beam.x ** int(i) * beam.px ** int(j) for i, j in powers)
        np.testing.assert_allclose(k, nt.invariant(x, px), rtol=5e-3)
        line.track(beam, ele_start=row, num_elements=1)


def test_a_fit_is_repeatable_and_survives_files_and_pickles(beam_case, tmp_path):
    line, nt = beam_case
    nt.to_json(tmp_path / "nt.json")
    point = nt.point_at(0.2 * nt.reach, 1.0)
    for other in (
        fit(line.copy(), at="e4"),
        xm.NonlinearTwiss.from_json(tmp_path / "nt.json"),
        pickle.loads(pickle.dumps(nt)),
        copy.deepcopy(nt),
    ):
        assert str(other) == str(nt) and other.separatrix.area == nt.separatrix.area
        assert other.tune_at(*point) == nt.tune_at(*point)
    np.testing.assert_array_equal(other.table().k_3_0, nt.table().k_3_0)
    assert nt.plot().get_title().startswith(f"K({nt.order})")


def test_a_fit_names_the_aperture_that_cuts_it():
    line = ring_with(0.342, 0.21, [[sextupole()], [xt.LimitRect(max_x=2e-3)]])
    assert fit(line).separatrix.cut_by == (line.element_names[-1],)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"jy": -1e-9}, "zero or more"),
        ({"jy": np.nan}, "zero or more"),
        ({"jx": 1e-9}, "other plane"),
        ({"jy": 1e-9, "plane": "xy"}, "other plane"),
        ({"jy": 1e-9, "method": "series"}, "Only a fit"),
        ({"method": "fit", "plane": "xy"}, "plane='x' or 'y'"),
        ({"method": "fit", "gauge": "mcmillan"}, "belongs to the series"),
        ({"method": "fitted"}, "'auto', 'fit'"),
        ({"jy": 1e-2}, "Lower that action"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        xm.nonlinear_twiss(ring_with(0.342, 0.21, [[sextupole()]]), **options)


def test_a_map_and_a_tune_on_the_resonance_are_refused():
    with pytest.raises(ValueError, match="Pass the line"):
        fit(xm.one_turn_map(fodo_ring(), 9))
    with pytest.raises(xm.PhysicsError, match="on the resonance 1/3"):
        fit(thin_lens_ring(1 / 3, [0, 0, 1]))
