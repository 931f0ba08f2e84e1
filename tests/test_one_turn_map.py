import numpy as np
import pytest
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from rings import fodo_ring, low_order, thin_lens_ring
from tracking import track

import xmcmillan as xm


def tracking_error(line, m, size):
    phase = np.arange(8) * np.pi / 4
    x, px = m.closed_orbit[:, None] + size * np.array([np.cos(phase), np.sin(phase) / 3])
    tracked = track(line, x, px, 1, m.at, m.delta0, m.plane)[..., 1]
    return np.abs(np.array(m(x, px)) - tracked).max()


@pytest.mark.parametrize("at", [None, "sx", "qf::3", "gap::23", "_end_point"])
@pytest.mark.parametrize("delta0", [0, -2e-3])
def test_map_equals_tracking_and_twiss(at, delta0):
    line = fodo_ring(kick=xt.Multipole(knl=[2e-4]))
    m = xm.one_turn_map(line, order=12, at=at, delta0=delta0)
    tw = line.twiss4d(delta0=delta0, chrom=False)
    assert (m.method, m.probed, m.error.max()) == ("series", (), 0)
    np.testing.assert_allclose(m.closed_orbit, [tw["x", at or 0], tw["px", at or 0]], atol=1e-10)
    assert tracking_error(line, m, 5e-3) < 1e-13
    assert m.symplectic_error < 1e-11


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_error_falls_with_the_next_order(order):
    line = fodo_ring()
    m = xm.one_turn_map(line, order=order)
    ratio = tracking_error(line, m, 4e-3) / tracking_error(line, m, 2e-3)
    assert np.log2(ratio) == pytest.approx(order + 1, abs=0.15)


@low_order
def test_vertical_plane():
    line = thin_lens_ring(0.31, [0, 0, 0, 100])
    m = xm.one_turn_map(line, order=3, plane="y")
    assert tracking_error(line, m, 2e-2) < 1e-16
    nt = xm.nonlinear_twiss(line, order=2, plane="y")
    assert (nt.tune, nt.beta) == pytest.approx((0.23, 7))
    assert nt.detuning == pytest.approx(100 * 7**2 / (16 * np.pi), rel=1e-10)


def test_large_alpha_costs_no_accuracy():
    upright, skewed = (
        xm.nonlinear_twiss(thin_lens_ring(0.34, [0, 0, 5], alpha=alpha), order=10)
        for alpha in (0, 40)
    )
    np.testing.assert_allclose(skewed.tune_coefficients, upright.tune_coefficients, rtol=1e-7)
    assert skewed.separatrix.area == pytest.approx(upright.separatrix.area, rel=1e-7)


@pytest.mark.parametrize("built", [False, True])
def test_line_is_left_as_it_was(built):
    monitor = xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=2, num_particles=500)
    line = fodo_ring(monitor=monitor, edge=xt.DipoleEdge(k=0.1, e1=0.01), rf=xt.Cavity(voltage=1e3))
    if built:
        line.build_tracker()
    before, tracker = line.to_dict(), line.tracker
    xm.nonlinear_twiss(line, order=2, at="sx", delta0=1e-3).table()
    np.testing.assert_equal(line.to_dict(), before)
    assert line.tracker is tracker
    assert not np.any(line.get("monitor").x)


def test_a_knob_changes_the_next_result_and_not_the_last():
    line = fodo_ring()
    line["k"] = 4.0
    line["sx"].k2 = "k"
    first = xm.nonlinear_twiss(line, order=1)
    cubic = first.table()["k_3_0", "qd::2"]
    line["k"] = 40.0
    assert xm.nonlinear_twiss(line, order=1).detuning / first.detuning > 10
    assert first.table()["k_3_0", "qd::2"] == cubic


def test_replicas_and_composed_lines():
    env = xt.Environment()
    env.set_particle_ref("proton", p0c=1e9)
    env.new("qf", xt.Multipole, knl=[0, 0.3, 2])
    env.new("qd", xt.Multipole, knl=[0, -0.3])
    env.new("qf2", "qf", mode="replica")
    line = env.new_line(length=8, compose=True)
    for s, name in enumerate(["qf", "qd", "qf2", "qd"]):
        line.place(name, at=2 * s)
    m = xm.one_turn_map(line, order=4, at="qf2")
    line.twiss4d(chrom=False)
    assert xm.scan(line, {"delta0": [0]}, order=1, progress=False).tune[0] == pytest.approx(
        line.twiss4d(chrom=False).qx
    )
    np.testing.assert_array_equal(xm.one_turn_map(line, 4, "qf2").coefficients, m.coefficients)
    line.end_compose()
    assert tracking_error(line, m, 1e-2) < 1e-15


def test_a_line_made_of_another_lines_elements():
    line = fodo_ring()
    views = xt.Line(list(line.elements), particle_ref=line.particle_ref.copy())
    assert xm.detuning(views, method="series") == xm.detuning(line, method="series")


@low_order
def test_the_reference_particles_rigidity_counts():
    line = thin_lens_ring(0.31, [0, 0, 0, 100])
    line.particle_ref = xt.Particles(p0c=2e9, chi=0.5, charge_ratio=1.0, delta=0.0)
    assert xm.nonlinear_twiss(line, order=2).detuning == pytest.approx(198.94 / 2, rel=1e-4)


def test_rf_multipole_is_frozen_at_zeta_zero():
    rf = xt.RFMultipole(frequency=4e8, knl=[0, 0.01, 2], phase_n=[0, 0.5, 0.5])
    static = xt.Multipole(knl=np.array([0, 0.01, 2]) * np.cos(0.5))
    ours, expected = (xm.one_turn_map(fodo_ring(e=e), 4, delta0=1e-3) for e in (rf, static))
    np.testing.assert_allclose(ours.coefficients, expected.coefficients, rtol=1e-9)


EDGES = {"edge_entry_active": True, "edge_exit_active": True}
FULL = {"edge_entry_model": "full", "edge_exit_model": "full", "edge_entry_angle": 0.05}
STOCK = [
    lambda: xt.Bend(length=0.3, angle=0.01, k1=0.02, k2=0.5, **FULL),
    lambda: xt.Bend(length=0.3, angle=0.01, k1=0.02, model="mat-kick-mat"),
    lambda: xt.Bend(length=0.3, angle=0.01, k0=0.034, model="bend-kick-bend"),
    lambda: xt.RBend(length_straight=0.3, angle=0.02, rbend_model="straight-body", **FULL),
    lambda: xt.Quadrupole(length=0.2, k1=0.05, shift_x=1e-3, rot_y_rad=1e-3, **EDGES),
    lambda: xt.Quadrupole(length=0.2, k1=0, model="drift-kick-drift-exact", knl=[0, 0, 0, 9]),
    lambda: xt.Sextupole(length=0.2, k2=3, shift_x=-1e-3, **EDGES),
    lambda: xt.Octupole(length=0.2, k3=300),
    lambda: xt.Multipole(knl=[1e-3, 0.01, 1], hxl=1e-3, length=0.2),
    lambda: xt.Multipole(knl=[0, 0.01, 1], length=0.2, isthick=True),
    lambda: xt.Magnet(length=0.2, k1=0.03, k3=20),
    lambda: xt.Cavity(length=0.2, voltage=1e5, frequency=1e7, phase=0.3),
    lambda: xt.CrabCavity(length=0.2, crab_voltage=1e5, frequency=1e3, phase=0.3),
    lambda: xt.RFMultipole(frequency=1e3, knl=[1e-4, 0.01, 1]),
    lambda: xt.Drift(length=0.2, model="exact"),
    lambda: xt.Translation(shift_x=1e-4),
    lambda: xt.Rotation(rot_y_rad=1e-4),
]


@pytest.mark.parametrize("make", STOCK)
def test_every_kind_of_stock_element_matches_tracking(make):
    line = fodo_ring(e=make())
    assert tracking_error(line, xm.one_turn_map(line, order=7), 5e-4) < 1e-11


@given(
    st.lists(st.sampled_from(STOCK[:12]), min_size=1, max_size=3),
    st.sampled_from([None, "thin", "thick"]),
    st.floats(-2e-3, 2e-3),
)
def test_random_rings_match_tracking(makers, mode, delta0):
    line = fodo_ring(**{f"e{i}": make() for i, make in enumerate(makers)})
    if mode:
        slicing = xt.Teapot(4, mode=mode)
        kinds = (xt.Bend, xt.Sextupole, xt.Octupole, xt.Cavity)
        line.slice_thick_elements(
            [xt.Strategy(None), *(xt.Strategy(slicing, element_type=k) for k in kinds)]
        )
    m = xm.one_turn_map(line.copy(), order=5, delta0=delta0)  # a copy's slices are not yet linked
    np.testing.assert_array_equal(
        m.coefficients, xm.one_turn_map(line, 5, delta0=delta0).coefficients
    )
    assert tracking_error(line, m, 1e-4) < 1e-12
