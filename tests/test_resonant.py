import numpy as np
import pytest
from rings import henon, kicked_rotation, low_order, thin_lens_ring
from tracking import saddle_error, track

import xmcmillan as xm


@pytest.mark.parametrize("tune", [1 / 3, 1 / 3 + 1e-9, 0.34, 2 / 3 - 4e-3, 0.25, 0.253, 0.2, 1 / 6])
@pytest.mark.parametrize("order", [4, 7])
@low_order
def test_residual_keeps_its_order_on_and_near_the_resonance(tune, order):
    def two_kicks(x, p):
        first = kicked_rotation(tune - 0.11, lambda x: x**2)
        return kicked_rotation(0.11, lambda x: -0.6 * x**2 + x**3)(*first(x, p))

    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(two_kicks, 10), order, gauge="resonant")
    residual = nt.residual([0.04, 0.048] if order == 7 else [4e-3, 4.8e-3])
    assert np.log(residual[1] / residual[0]) / np.log(1.2) == pytest.approx(order + 3, abs=0.25)
    assert (nt.invariant.coefficients[0, 2], nt.gauge) == (pytest.approx(nt.beta), "resonant")


def test_results_are_smooth_through_the_third_integer():
    distances = np.array(
        [-2e-3, -1.001e-3, -0.999e-3, -1e-5, -1e-8, 1e-8, 1e-5, 0.999e-3, 1.001e-3]
    )
    results = [xm.nonlinear_twiss(henon(2 / 3 + d)) for d in distances]
    assert [nt.gauge == "resonant" for nt in results] == list(np.abs(distances) < 1e-3)
    reduced = np.array([nt.separatrix.area for nt in results]) / distances**2
    smooth = np.polyval(np.polyfit(distances, reduced, 4), distances)
    np.testing.assert_allclose(reduced, smooth, rtol=1e-6)
    assert reduced[4] == pytest.approx(48 * np.sqrt(3) * np.pi**2, rel=1e-5)  # Kobayashi's


def test_on_the_resonance_k_is_conserved_and_nothing_is_stable():
    line = thin_lens_ring(2 / 3, [0, 0, 3])
    nt = xm.nonlinear_twiss(line)
    assert nt.separatrix.area < 1e-20 and np.isnan(nt.tune_at(1e-6, 0))
    k = nt.invariant(*track(line, 2e-4, 1e-5, 60))
    assert np.ptp(k) < 1e-8 * np.abs(k).max()  # 60 turns of the 1e-12 by which the tune is moved
    assert "not defined" in str(nt)


def test_on_a_stable_resonance_the_curves_go_on():
    nt = xm.nonlinear_twiss(thin_lens_ring(1 / 3, [0, 0, 0, 100]))
    assert nt.separatrix is None
    assert nt.tune_at(1e-3, 0) - 1 / 3 == pytest.approx(198.94 * 1e-6 / 20, rel=1e-3)


def test_delivery_ring_through_the_end_of_the_ramp():
    line = xm.lattices.delivery_ring()
    for ramp in (3.8404e-4, 5.5e-3, 5.7e-3):
        line["k1l_ramp"] = ramp
        nt = xm.nonlinear_twiss(line, order=8, at="ess1", gauge="resonant")
        assert saddle_error(line, nt) < (2e-3 if ramp < 1e-3 else 1e-7)


@low_order
def test_the_resonant_invariant_steps_in_where_it_alone_finds_the_separatrix():
    nt = xm.nonlinear_twiss(henon(0.36), order=4)
    assert nt.gauge == "resonant" and nt.separatrix.period == 3


@pytest.mark.parametrize("tune, kick, count", [(0.255, 3, 4), (0.203, 2, 5), (0.339, 3, 6)])
def test_island_areas_equal_what_iteration_traps(tune, kick, count, tmp_path):
    step = kicked_rotation(tune, lambda x: x * x * x if kick == 3 else x * x)  # x**3 is slow
    nt = xm.nonlinear_twiss(xm.TaylorMap.from_function(step, 13), order=10)
    nt.to_json(tmp_path / "nt.json")
    islands = xm.NonlinearTwiss.from_json(tmp_path / "nt.json").separatrix.islands
    assert islands.centres.shape == (count, 2) and "islands" in str(nt)

    centre = complex(*islands.centres[0])
    rng, half = np.random.default_rng(0), 1.3 * np.pi / count
    z = (
        centre
        * np.sqrt(rng.uniform(0.3, 1.9, 12000))
        * np.exp(1j * rng.uniform(-half, half, 12000))
    )
    x, p, trapped = z.real, z.imag, True
    for _ in range(1200):
        for _ in range(nt.separatrix.period):
            x, p = step(x, p)
        trapped &= np.abs(np.angle((x + 1j * p) / centre)) < half
    area = np.mean(trapped) * 1.6 * abs(centre) ** 2 * half
    np.testing.assert_allclose(islands.areas, area, rtol=0.06)
    assert islands.error < 0.05


def test_a_triangle_has_no_islands():
    assert xm.nonlinear_twiss(henon(0.336)).separatrix.islands is None
