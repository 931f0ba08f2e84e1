import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from rings import fodo_ring, thin_lens_ring, with_quick_bends
from test_probing import PythonLens, difference

import xmcmillan as xm
from xmcmillan.algebra.taylor import normalised_map


def test_probes_agree_with_series_on_pimms(public_ring):
    line = with_quick_bends(public_ring("pimms"))
    line.insert("one", xm.OneTurnMapExtractor(num_particles=100), at=0.5)
    line.insert("two", xm.OneTurnMapExtractor(), at=37.0)
    for name in ("one", "two"):
        exact = xm.one_turn_map(line, order=3, at=name, delta0=1e-3)
        m = line[name].extract(line, order=3, delta0=1e-3)
        assert (m.method, m.at) == ("probes", name)
        assert difference(m, exact).max() < 1e-7
        assert 0 < m.error.max() < 1e-7 and not line[name].records.any()
    plain = public_ring("pimms")
    assert difference(xm.one_turn_map(plain, method="probes"), xm.one_turn_map(plain)).max() < 1e-7


def scaled_error(m, exact):
    m, exact = normalised_map(m), normalised_map(exact)
    radius = exact.radius
    gap = exact.terms.largest_by_degree(m.in_frame(exact.frame).series - exact.series)
    return gap * radius ** np.arange(-1.0, exact.terms.degree)


def test_the_error_estimate_holds_order_by_order():
    line = fodo_ring(k2=20)
    m, exact = (xm.one_turn_map(line, order=7, at="sx", method=how) for how in ("probes", "auto"))
    assert (scaled_error(m, exact) < 10 * np.maximum.accumulate(m.error)).all()
    ours, expected = (xm.nonlinear_twiss(line, order=2, method=how) for how in ("probes", "auto"))
    np.testing.assert_allclose(ours.tune_coefficients, expected.tune_coefficients, rtol=1e-7)


@pytest.mark.parametrize("method", ["probes", "auto"])
def test_frozen_beam_beam_has_the_textbook_detuning(method):
    """A round Gaussian beam kicks as k x (1 - x^2 / 4 sigma^2 + ...)."""
    sigma = 1e-3
    kick = xf.BeamBeamBiGaussian2D(
        other_beam_q0=1, other_beam_beta0=1, other_beam_num_particles=2e9,
        other_beam_Sigma_11=sigma**2, other_beam_Sigma_33=sigma**2,
    )  # fmt: skip
    nt = xm.nonlinear_twiss(thin_lens_ring(0.31, [0], bb=kick), order=2, method=method)
    k1l = (2 * np.cos(0.62 * np.pi) - np.trace(nt.map.matrix)) / (10 * np.sin(0.62 * np.pi))
    assert k1l < -1e-3
    assert nt.detuning == pytest.approx(-1.5 * k1l / sigma**2 * nt.beta**2 / (16 * np.pi), rel=1e-5)


def test_frozen_space_charge_gives_the_same_by_both_routes():
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=1e12, sigma_z=10.0)
    kick = xf.SpaceChargeBiGaussian(
        length=50, longitudinal_profile=profile, sigma_x=3e-3, sigma_y=2e-3
    )
    line = thin_lens_ring(0.31, [0], sc=kick)
    whole, by_element = (
        xm.nonlinear_twiss(line, order=2, method=how) for how in ("probes", "auto")
    )
    assert whole.tune < 0.3099
    np.testing.assert_allclose(whole.tune_coefficients, by_element.tune_coefficients, rtol=1e-5)


def test_probes_cross_a_python_element_and_a_tight_aperture():
    jaws = xt.LimitRect(min_x=-2e-3, max_x=2e-3)
    line = thin_lens_ring(0.31, [0], jaws=jaws, py=PythonLens(lambda x: -1.5 * x**2))
    exact = xm.one_turn_map(thin_lens_ring(0.31, [0, 0, 3]), order=2)
    assert difference(xm.one_turn_map(line, order=2, method="probes"), exact).max() < 1e-9


@pytest.mark.parametrize("aperture", [{"min_x": 1e-3}, {"min_x": -8e-6, "max_x": 8e-6}])
def test_lost_probes_name_the_aperture(aperture):
    line = thin_lens_ring(0.31, [0], jaws=xt.LimitRect(**aperture))
    with pytest.raises(xm.PhysicsError, match="lost on 'jaws'"):
        xm.one_turn_map(line, method="probes")


def tracked_ring(turns=4, count=300, **start):
    extractor = xm.OneTurnMapExtractor(num_particles=count, num_turns=turns)
    line = fodo_ring(k2=20, kick=xt.Multipole(knl=[2e-4]), ex=extractor)
    x, px = np.random.default_rng(0).normal(size=(2, count)) * [[2e-3], [5e-4]]
    line.track(line.build_particles(**{"x": x, "px": px} | start), num_turns=turns)
    return line


def test_fit_to_the_users_particles():
    line = tracked_ring(delta=1e-3)
    line.twiss4d()  # its particles must not get in
    m, exact = line["ex"].fit(order=4), xm.one_turn_map(line, order=4, at="ex", delta0=1e-3)
    assert (m.method, m.delta0) == ("fit", pytest.approx(1e-3))
    np.testing.assert_allclose(m.closed_orbit, exact.closed_orbit, atol=1e-12)
    assert difference(m, exact)[:3].max() < 1e-6
    assert (scaled_error(m, exact) < 3 * m.error).all()
    assert xm.nonlinear_twiss(m, 2).detuning == pytest.approx(
        xm.nonlinear_twiss(exact, 2).detuning, rel=1e-5
    )


def test_a_new_run_is_not_paired_with_the_old():
    line = tracked_ring(turns=3, count=600)
    line.track(
        line.build_particles(x=np.linspace(-2e-3, 2e-3, 600), px=5e-4 * np.sin(np.arange(600))),
        num_turns=2,
    )
    assert difference(line["ex"].fit(), xm.one_turn_map(line, at="ex")).max() < 1e-6


def test_poor_data_is_refused_or_flagged():
    with pytest.raises(xm.PhysicsError, match="differ in momentum"):
        tracked_ring(delta=np.linspace(0, 1e-3, 300))["ex"].fit()
    with pytest.raises(xm.PhysicsError, match="more amplitudes"):
        tracked_ring(turns=300, count=1)["ex"].fit()
    with pytest.warns(xm.PhysicsWarning, match="leaves an error"):
        tracked_ring(y=np.linspace(-2e-3, 2e-3, 300))["ex"].fit()
    line = tracked_ring()
    line["ex"].clear()
    with pytest.raises(xm.PhysicsError, match="0 are recorded"):
        line["ex"].fit()
    with pytest.raises(ValueError, match="stands 0 times"):
        xm.OneTurnMapExtractor().extract(line)
