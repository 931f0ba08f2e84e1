"""The designed ramp against Kobayashi's closed form. tests/test_design.py tracks it."""

import inspect
import pickle

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from rings import ring_of

import xmcmillan as xm
from xmcmillan.extraction import Ramp, design_ramp
from xmcmillan.extraction.spill.design import rate_of
from xmcmillan.extraction.spill.designer import limits, schedule, transit

BETA, K2L, GAP, TURNS = 10.0, 0.5, 0.002, 50_000
AREA = 48 * np.sqrt(3) * (np.pi * GAP / (BETA**1.5 * K2L / 2)) ** 2  # to first order
EMITTANCE = AREA / 100  # rms, geometric


def ring(side=-1, knl=(0, 0, K2L), tune=1 / 3):
    """One sextupole, with the tune as the knob."""
    line = ring_of(
        arc=xt.LineSegmentMap(length=30, qy=0.23, betx=BETA, bety=7.0, dqx=-2.0),
        lens=xt.Multipole(knl=knl),
    )
    line["q"], line["unused"], line["k2l"] = tune + side * GAP, 0.0, knl[2]
    line["arc"].qx = "q"
    line["lens"].knl[2] = "k2l"
    return line


def nemitt(line, emittance=EMITTANCE):
    return emittance * line.particle_ref.beta0[0] * line.particle_ref.gamma0[0]


def design(line, **options):
    return design_ramp(line, "q", TURNS, **{"nemitt_x": nemitt(line), "order": 4} | options)


@pytest.fixture(scope="module", autouse=True)
def endlessly_slow():
    """The closed forms hold where particles leave as they cross, which would take 1e8 turns."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transit, "_follow", lambda sample, course, unit, crossing, labels: crossing)
        for module in (limits, schedule):
            patch.setattr(module, "transit_of", lambda model: 0.0)
        yield


@pytest.fixture(scope="module")
def flat():
    return design(ring(), lead_in=1)


@pytest.mark.parametrize("side", [-1, 1])
def test_gaussian_beam_gives_the_closed_form_from_either_side(side, flat):
    # The share of a Gaussian beam outside an area A is exp(-A / (2 pi emittance)).
    line = ring(side)
    ramp, time = flat if side < 0 else design(line, lead_in=1), np.arange(TURNS) / TURNS
    middle = slice(TURNS // 10, -TURNS // 10)
    area = -2 * np.pi * EMITTANCE * np.log(time[middle])
    np.testing.assert_allclose(ramp.area[middle], area, rtol=0.02)
    gap = side * (ramp.values - 1 / 3)
    np.testing.assert_allclose(gap[middle], GAP * np.sqrt(area / AREA), rtol=0.02)
    np.testing.assert_allclose(ramp.tune, ramp.values, atol=1e-8)
    np.testing.assert_allclose(ramp.expected, time, atol=2e-3)
    assert (np.diff(gap) <= 0).all()
    assert ramp.values[0] == pytest.approx(line["q"], abs=1e-14)
    assert line["q"] == 1 / 3 + side * GAP and line.tracker is None


def test_a_shape_retimes_the_flat_ramp(flat):
    rising = design(ring(), shape=lambda t: t, lead_in=1)
    time = np.linspace(0.2, 0.95, 16)
    same_share = flat.values[(time**2 * TURNS).astype(int)]
    np.testing.assert_allclose(rising.values[(time * TURNS).astype(int)], same_share, atol=1e-6)


def test_a_thin_beam_is_swept_through_its_momentum_spread():
    line = ring()
    delta = np.linspace(-3e-4, 3e-4, 2001)
    ramp = design(line, nemitt_x=None, particles=line.build_particles(delta=delta), lead_in=1)
    straight = 1 / 3 + np.linspace(-6e-4, 6e-4, TURNS)
    np.testing.assert_allclose(ramp.values[1:], straight[1:], atol=2e-6)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=6), st.floats(0.1, 10))
def test_a_shape_is_relative_and_spills_everything(rates, scale):
    wanted = np.cumsum(rate_of(rates, 200))
    assert (np.diff(wanted) > 0).all() and wanted[-1] == pytest.approx(1)
    np.testing.assert_allclose(np.cumsum(rate_of(scale * np.array(rates), 200)), wanted)


def test_linear_and_handmade_ramps(flat):
    linear = pickle.loads(pickle.dumps(flat)).linear()
    np.testing.assert_allclose(linear.values, np.linspace(*flat.values[[0, -1]], TURNS))
    area = AREA * ((linear.values - 1 / 3) / GAP) ** 2
    np.testing.assert_allclose(linear.expected, np.exp(-area / (2 * np.pi * EMITTANCE)), atol=0.01)
    by_hand = Ramp("q", [1, 2, 3])
    assert by_hand.turns == 3 and np.isnan(by_hand.expected).all()
    assert "3 turns" in repr(by_hand) and "Qx" in repr(flat)
    with pytest.raises(ValueError, match="one finite value"):
        Ramp("q", [1, np.nan])


def test_a_beam_larger_than_the_stable_area():
    line = ring()
    with pytest.raises(xm.PhysicsError, match="larger than the stable area.*Weaken"):
        design(line, nemitt_x=nemitt(line, AREA / 8))
    with pytest.warns(xm.PhysicsWarning, match="larger than the stable area"):
        ramp = design(line, nemitt_x=nemitt(line, AREA / 25))
    x, px = np.random.default_rng(0).normal(0, np.sqrt(AREA / 25), (2, 200_000))
    inside = xm.nonlinear_twiss(line).separatrix.contains(x * BETA**0.5, px / BETA**0.5)
    assert ramp.outside == pytest.approx(1 - inside.mean(), rel=0.05)


def test_a_knob_that_does_not_move_the_tune():
    line = ring()
    with pytest.raises(xm.PhysicsError, match="'unused' does not move the horizontal tune"):
        design_ramp(line, "unused", TURNS, nemitt_x=nemitt(line), order=2)


@pytest.mark.parametrize(("start", "end"), [(0, None), (-K2L, -10 * K2L)])
def test_a_sextupole_ramp_gives_the_closed_form(start, end):
    line = ring(knl=(0, 0, start))
    ramp = design_ramp(line, "k2l", TURNS, nemitt_x=nemitt(line), lead_in=1, end=end, order=4)
    reach = 0.99 if end is None else np.exp(-AREA / 100 / (2 * np.pi * EMITTANCE))
    share = reach * np.arange(TURNS)[5000:45000] / TURNS
    k2l = K2L * np.sqrt(AREA / (-2 * np.pi * EMITTANCE * np.log(share)))
    np.testing.assert_allclose(ramp.values[5000:45000], np.copysign(k2l, start), rtol=0.02)
    assert ramp.values[0] == start and ramp.expected[-1] == pytest.approx(reach, abs=0.005)
    assert end is None or ramp.values[-1] == pytest.approx(end, rel=1e-3)


def test_a_betatron_core_moves_the_tune_as_the_tune_ramp_does(flat):
    line = ring()
    line.append("core", xt.Cavity(phase=np.pi / 2))
    line["v"] = 0.0
    line["core"].voltage = "v"
    duration = flat.duration
    ramp = design_ramp(line, "v", duration=duration, nemitt_x=nemitt(line), lead_in=1, order=4)
    delta = np.cumsum(ramp.values) / (line.particle_ref.beta0[0] * 2e9)
    np.testing.assert_allclose(-2 * delta, flat.values - flat.values[0], atol=0.005 * GAP)
    np.testing.assert_allclose(ramp.tune, flat.tune, atol=0.005 * GAP)
    assert ramp.linear().values.sum() == pytest.approx(ramp.values.sum())


def test_ramps_in_seconds():
    line = ring()
    period = 30 / (line.particle_ref.beta0[0] * 299792458)
    ramp = Ramp.in_seconds(line, "q", [0, 1e-4, 3e-4], [1, 2, 0])
    assert ramp.turns == round(3e-4 / period) and abs(ramp.duration - 3e-4) < period
    assert ramp.values[100] == pytest.approx(1 + 100 * period / 1e-4)
    wave = Ramp.in_seconds(line, "q", 3e-4, lambda t: np.sin(1e5 * t))
    np.testing.assert_allclose(
        wave.values, np.sin(1e5 * period * np.arange(ramp.turns)), atol=1e-12
    )
    with pytest.raises(ValueError, match="rise"):
        Ramp.in_seconds(line, "q", [2e-4, 1e-4], [1, 2])


def test_help_shows_a_short_signature():
    assert "Shape" in str(inspect.signature(design_ramp))
    assert len(str(inspect.signature(design_ramp))) < 500


def test_no_stable_area_to_squeeze():
    with pytest.raises(xm.PhysicsError, match="no separatrix"):
        design(ring(knl=(0, 0, 0)))
    with pytest.raises(xm.PhysicsError, match="on the resonance"):
        design(ring(side=0))


def test_rf_that_moves_particles_through_the_tune_spread():
    line = ring()
    line.append("rf", xt.Cavity(voltage=1e3, frequency=1e7))
    with pytest.warns(xm.PhysicsWarning, match="RF is on"):
        design(line, sigma_delta=1e-4, order=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knob": "Q"}, "Did you mean q"),
        ({"turns": 2.5}, "turns must be an integer"),
        ({"duration": 1e-3}, "either turns or duration"),
        ({"plane": "y"}, "nemitt_y must be positive"),
        ({"resonance": 0.71}, "a tune p / k"),
        ({"lead_in": 100}, "less than turns"),
        ({"shape": [1, -1]}, "none negative"),
        ({"shape": lambda t: 0 * t}, "not all zero"),
        ({"nemitt_x": None}, "either nemitt_x or particles"),
        ({"nemitt_x": -1}, "must be positive"),
        ({"nemitt_x": None, "particles": xt.Particles(x=[0, 0], weight=[1, 2])}, "same weight"),
        ({"nemitt_x": None, "particles": xt.Particles(at_element=1)}, "start of the line"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        design_ramp(ring(), **{"knob": "q", "turns": 100, "nemitt_x": 1e-7} | options)
