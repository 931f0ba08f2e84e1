"""The gallery draws, and its figures show what the paper says of them."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ellipk

import xmcmillan as xm

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/gallery")
    return importlib.import_module


def test_one_command_draws_the_pictures_of_the_manual(script, tmp_path):
    script("draw_all").draw_all(tmp_path)
    drawn, page = sorted(tmp_path.iterdir()), (ROOT / "docs/reference/exact.md").read_text()
    assert [f.name for f in drawn] == sorted(f.name for f in (ROOT / "docs/gallery").iterdir())
    for picture in drawn:
        assert 5_000 < picture.stat().st_size < 60_000
        assert f"(../gallery/{picture.name})" in page


def test_the_parametrised_curve_passes_through_the_turns(script):
    figure = script("parametrised_orbit")
    iterated = figure.iterate(figure.MAP.force, *figure.START, 11)
    assert_allclose(figure.curve(np.arange(11)), iterated, atol=1e-12)


def test_spectra(script):
    spectrum = script("spectra").spectrum
    # The tune falls to 0 or rises to 1/2, on either side of a linear map.
    for regime, a, direction in (("SX", 0, -1), ("SX", -1.2, 1), ("DO", 0.6, -1), ("DO", -0.6, 1)):
        tune = spectrum(regime, a)[1]
        assert (direction * np.diff(tune) > 0).all()
        assert abs(tune[-1] - (1 + direction) / 4) < 0.06
    for regime, a, tune in (("SX", -1, 1 / 3), ("DO", 0, 1 / 4), ("FO", 0, 1 / 4)):
        assert_allclose(spectrum(regime, a)[1][:45], tune, atol=1e-11)
    for a in (1.8, -1):
        assert (np.diff(np.abs(spectrum("FO", a)[1] - 1 / 4)) < 0).all()
    # With both eyes counted the action is continuous, and the tune dips at the figure eight.
    action, tune = spectrum("Df", 3)
    eight = np.argmin(tune)
    assert (np.diff(action) > 0).all()
    assert tune[eight] < 0.03 and action[eight + 1] - action[eight] < 1e-8


@pytest.mark.parametrize("regime", ["SX", "DO", "FO", "Df"])
def test_maps_near_the_integer_follow_their_hamiltonians(script, regime):
    errors, hamiltonian = [], xm.exact.CompanionHamiltonian(regime)
    for mu in (0.02, 0.01):
        mc = script("gallery_tools").MULTIPOLES[regime](2 + mu**2 * (1 if regime == "Df" else -1))
        unit, q = (mu**2 / 3, 0.3) if regime == "SX" else (mu / 2**0.5, 0.7)
        omega = 2 * np.pi * mc.tune(q * unit, q * unit) / mu
        errors.append(omega - hamiltonian.frequency(hamiltonian.action(hamiltonian.energy(q))))
    assert abs(errors[1]) < 1e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


def test_detunings(script):
    derivatives = script("detunings").derivatives
    for tune in (0.1, 0.3, 0.4):
        sx, do, fo, df = (derivatives(regime, tune)[1:] for regime in ("SX", "DO", "FO", "Df"))
        assert np.sign(sx[0]) == np.sign(tune - 1 / 3)
        assert np.sign(do[0]) == np.sign(tune - 1 / 4)
        assert fo == pytest.approx((-do[0], do[1]))
        theta = 2 * np.pi * tune
        assert df[0] == pytest.approx(-(2 + np.cos(theta)) / (4 * np.pi * np.tan(theta / 2) ** 2))


def test_stability_diagrams(script):
    diagram = script("stability_diagrams").diagram
    a, q = np.linspace(-2, 2, 40), np.linspace(-1.1, 1.1, 40)[:, None]
    defocusing = diagram("DO", 2, 40)
    assert (np.isfinite(defocusing) == (q * q < 1 - np.abs(a) / 2)).all()
    assert_allclose(defocusing[:, ::-1], 0.5 - defocusing, atol=1e-11)
    assert np.isfinite(diagram("FO", 1, 40)).all()
    aperture = np.isfinite(diagram("SX", 2, 41)).sum(axis=0)
    assert np.linspace(-2, 2, 41)[aperture.argmax()] == pytest.approx(-1)


def test_second_order_has_the_tracked_detuning_and_first_order_only_at_low_tunes(script):
    figure = script("henon_detuning")
    tunes = figure.TRACKED_TUNES
    for b, c in ((0, 1), (0, -1), (1, 0)):
        tracked = figure.tracked(b, c, tunes)
        assert_allclose(figure.predicted(b, c, tunes, 2), tracked, rtol=1e-3)
    ratio = figure.predicted(1, 0, tunes, 1) / tracked
    assert_allclose(ratio[tunes < 0.1], 1, atol=0.2)
    assert (np.abs(ratio[tunes > 0.2] - 1) > 1).all()
    assert_allclose(figure.thin_predicted(tunes, 2), figure.thin_tracked(tunes), rtol=1e-3)


def test_above_a_third_only_second_order_detunes_the_right_way(script):
    figure, q = script("henon_amplitudes"), np.linspace(0.02, 0.25, 8)
    assert (np.diff(figure.tracked_tune(-1.2, q)) < 0).all()
    assert (np.diff(figure.predicted_tune(-1.2, q, 2)) < 0).all()
    assert (np.diff(figure.predicted_tune(-1.2, q, 1)) > 0).all()


@pytest.mark.parametrize("a, reach", [(1.8, 0.35), (-2.1, 0.4), (1.6, 0.33), (-1.2, 0.3)])
def test_second_order_follows_henon_tunes_to_large_amplitude(script, a, reach):
    figure, q = script("henon_amplitudes"), np.linspace(0.03, reach, 8)
    assert_allclose(figure.predicted_tune(a, q, 2), figure.tracked_tune(a, q), atol=5e-3)


@pytest.mark.parametrize("a", [1.8, 1.6])
def test_second_order_finds_the_edge_of_stability(script, a):
    figure, q = script("henon_amplitudes"), np.linspace(0.3, 0.5, 101)
    edge = q[np.isfinite(figure.orbits(a, q)[0]).all(axis=1)].max()
    separatrix = xm.exact.approximant(figure.force_of(a)).separatrices()[0]
    assert separatrix.q.max() == pytest.approx(edge, rel=0.1)


def test_bifurcation_diagrams(script):
    branches = script("bifurcations").branches
    a, q = branches("SX", 1, True)
    assert (np.abs(a[q == 0]) < 2).all() and (np.abs(a[q != 0] + 4) > 6).all()
    assert branches("SX", 2, True).size == branches("DO", 2, True).size == 0
    a, q = branches("FO", 2, True)
    assert len(a) > 100
    assert_allclose(2 * q * q, -2 - a)


def test_an_octupole_orbit_is_a_lissajous_curve(script):
    """The sn curve, times k sn(shift), is a level of the defocusing map."""
    k, shift = 0.8, 0.6 * ellipk(0.64)
    q, p = script("lissajous").curve("sn", k, shift)
    scale = k * p[0]
    level = scale**4 / k**2
    mc = xm.McMillanMap.defocusing_octupole(2 * np.sqrt((1 - p[0] ** 2) * (1 - scale**2)))
    q, p = scale * q, scale * p
    assert_allclose(mc.invariant(q, p), level)
    area = xm.exact.lissajous_area("sn", k, shift)
    assert mc.action(q[0], p[0]) == pytest.approx(scale**2 * area / (2 * np.pi), rel=1e-12)
    assert mc.tune(q[0], p[0]) == pytest.approx(0.6 / 4, rel=1e-12)
