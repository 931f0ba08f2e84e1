"""Results that check themselves, and that warn only when there is cause."""

import copy
import io
import pickle
import sys

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from rings import arc, fodo_ring, henon, low_order, ring_of, thin_lens_ring
from test_probing import PythonLens
from tracking import track

import xmcmillan as xm
from xmcmillan import _progress
from xmcmillan.extraction import at_septum, reduced_ring, steinbach

NOT_FOLLOWED = "Real particles .* do not follow the map"


def hollow(current, inner=3e-3, tune=0.33):
    lens = xt.Elens(
        current=current, inner_radius=inner, outer_radius=2 * inner, elens_length=3, voltage=1e4
    )
    return thin_lens_ring(tune, [0, 0, 1], lens2=lens)


def tracked_area(line, edge=0.05):
    grid = np.linspace(-edge, edge, 81)
    x, v = (a.ravel() for a in np.meshgrid(grid, grid))
    p = line.build_particles(x=x, px=v / 10)
    line.track(p, num_turns=600)
    return np.sum((p.state > 0) & (np.hypot(p.x, 10 * p.px) < 0.2)) * (grid[1] - grid[0]) ** 2 / 10


@pytest.mark.parametrize("current", [0.1, 1.0])
def test_a_hollow_lens_inside_the_separatrix_enters_its_error(current):
    line = hollow(current)
    with pytest.warns(xm.PhysicsWarning, match="separatrix of K.6. has an estimated error"):
        nt = xm.nonlinear_twiss(line, gauge="mcmillan")
    true = abs(tracked_area(line) / nt.separatrix.area - 1)
    assert 0.1 < true < nt.separatrix.error and "estimated error of" in nt.warnings[0]
    with pytest.warns(xm.PhysicsWarning, match=NOT_FOLLOWED):
        nt.tune_at([1e-3, 6e-3], 0)
    assert nt.tune_at(2e-3, 0) == pytest.approx(0.33, abs=1e-4)  # in the hole, and no warning


def test_the_error_follows_the_strength_of_what_the_series_misses():
    plain = xm.nonlinear_twiss(hollow(0)).separatrix.error
    weak, strong = (xm.nonlinear_twiss(hollow(i)).separatrix.error - plain for i in (1e-4, 1e-3))
    assert strong / weak == pytest.approx(10, rel=1e-3)
    assert xm.nonlinear_twiss(hollow(1.0, inner=0.08)).separatrix.error == pytest.approx(plain)


@pytest.mark.parametrize("route", ["probes", "map", "coupled", "python", "multipole"])
def test_every_route_is_checked(route):
    line, options = (
        hollow(1.0),
        {"method": "probes"} if route == "probes" else {"gauge": "mcmillan"},
    )
    if route == "map":
        line = xm.one_turn_map(line, 9)
    elif route == "coupled":
        line.get("lens").ksl[1] = 1e-3
    elif route == "python":
        line = thin_lens_ring(0.33, [0, 0, 1], wall=PythonLens(lambda x: 1e-4 * (x > 4e-3)))
    elif route == "multipole":  # of a degree beyond the map's
        line = thin_lens_ring(0.33, [0, 0, 1, *[0] * 8, 1e23])
    with pytest.warns(xm.PhysicsWarning) as caught:
        nt = xm.nonlinear_twiss(line, **options)
    assert nt.separatrix.error > 0.3 and "separatrix of K" in str(caught[-1].message)


def test_tunes_in_both_planes_are_checked():
    nt = xm.nonlinear_twiss(hollow(1.0, tune=0.31), order=2, plane="xy")
    assert nt.tune_at(1e-3, 0, 1e-3, 0) == pytest.approx([0.31, 0.23], abs=1e-4)
    with pytest.warns(xm.PhysicsWarning, match=NOT_FOLLOWED):
        nt.tune_at(1e-3, 0, 5e-3, 0)


def test_the_check_is_of_the_line_as_it_was_and_a_copy_goes_without():
    line = hollow(0.0)
    nt = xm.nonlinear_twiss(line)
    line.get("lens2").current, line.get("lens").knl[2] = 5.0, 3.0
    tunes = [r.tune_at(6e-3, 0) for r in (nt, copy.deepcopy(nt), pickle.loads(pickle.dumps(nt)))]
    assert tunes == [pytest.approx(0.33023, abs=1e-5)] * 3


def test_a_rough_separatrix_warns_from_a_tenth():
    with pytest.warns(xm.PhysicsWarning, match="estimated error of 55%"):
        xm.nonlinear_twiss(henon(0.34), order=1)
    assert 0.01 < xm.nonlinear_twiss(henon(0.34), order=2).separatrix.error < 0.1
    with pytest.warns(xm.PhysicsWarning, match="worse than 10% at 2 of the 2"):
        steinbach(hollow(1.0), deltas=[0, 1e-3], gauge="mcmillan")


@pytest.mark.parametrize("method", ["auto", "probes"])
@pytest.mark.parametrize("share, cuts", [(0.95, True), (1.05, False)])
def test_an_aperture_that_cuts_the_separatrix_is_named(share, cuts, method):
    def ring(**more):
        return ring_of(a=arc(0.1, qy=0.1), **more, b=arc(0.23), s=xt.Multipole(knl=[0, 0, 1]))

    reach = xm.nonlinear_twiss(ring(), at="b").separatrix.x.max()
    nt = xm.nonlinear_twiss(ring(jaw=xt.LimitRect(max_x=share * reach)), method=method)
    assert nt.separatrix.cut_by == ("jaw",) * cuts and ("jaw" in str(nt)) == cuts
    assert nt.separatrix.error < 1e-2


def test_a_jaw_that_scatters_is_an_aperture_too():
    def scatter(x):
        return 1e-3 * np.random.default_rng(0).normal(size=len(x)) * (x > 5e-3)

    found = xm.nonlinear_twiss(thin_lens_ring(0.33, [0, 0, 1], jaw=PythonLens(scatter))).separatrix
    assert found.cut_by == ("jaw",) and found.error < 1e-4


def between(first, middle, last):
    return ring_of(first=first, middle=middle, last=last, arc=arc(0.19, qy=0.29))


@pytest.mark.parametrize("method", ["auto", "probes"])
def test_a_probed_change_of_energy_reaches_the_magnets(method):
    up, down = (xt.LineSegmentMap(energy_increment=e) for e in (5e6, -5e6))
    line = between(up, xt.Bend(length=1, angle=0.1, k1=0.02, k2=1, shift_s=1e-3), down)
    nt, tw = xm.nonlinear_twiss(line, 0, method=method), line.twiss4d(chrom=False)
    assert abs(tw.x[0]) > 1e-3
    assert (nt.closed_orbit[0], nt.tune % 1) == pytest.approx((tw.x[0], tw.qx % 1), rel=1e-7)
    line.get("last").energy_increment = -4e6
    with pytest.raises(xm.PhysicsError, match="changes the momentum by 0.00055"):
        xm.one_turn_map(line, method=method)


def test_a_probed_element_between_changes_of_the_reference():
    up, down = (xt.ReferenceEnergyIncrease(Delta_p0c=change) for change in (1e8, -1e8))
    wire, magnet = (
        xt.Wire(L_phy=1, L_int=2, current=100, xma=0.02),
        xt.Quadrupole(length=1, k1=0.01),
    )
    line = fodo_ring(up=up, wire=wire, q=magnet, down=down)
    m = xm.one_turn_map(line, 7, at="sx")
    tracked = track(line, m.closed_orbit[0] + 3e-4, m.closed_orbit[1], 1, "sx")[..., 1]
    np.testing.assert_allclose(
        m(m.closed_orbit[0] + 3e-4, m.closed_orbit[1]), tracked.ravel(), atol=1e-13
    )


def test_a_wedge_that_changes_the_momentum_by_position_warns():
    class Wedge:
        def track(self, particles):
            particles.delta = particles.delta + 0.1 * particles.x
            particles.px += 1e-3 * particles.x

    with pytest.warns(xm.PhysicsWarning, match="'w' changes a particle's momentum"):
        xm.one_turn_map(ring_of(arc=arc(0.31), w=Wedge()))


def test_a_delay_reaches_an_rf_multipole():
    rf = xt.RFMultipole(knl=[0, 0.05], frequency=2e8)
    line = between(xt.TimeDelay(shift_zeta=0.3), rf, xt.TimeDelay(shift_zeta=-0.3))
    assert xm.nonlinear_twiss(line, order=2).tune == pytest.approx(
        line.twiss4d(chrom=False).qx, abs=1e-10
    )


def test_a_slip_that_changes_an_rf_kick_warns():
    line = fodo_ring(rf=xt.RFMultipole(frequency=4e9, knl=[0, 0.01], phase_n=[0, 1.0]))
    xm.detuning(line)
    with pytest.warns(xm.PhysicsWarning, match="kick of 'rf' depends on zeta"):
        xm.detuning(line, delta0=1e-2)


SHAKERS = [
    lambda: xt.Exciter(samples=[1.0], sampling_frequency=1e5, frev=1e5, knl=[1e-4], duration=1.0),
    lambda: xt.ACDipole(volt=0.1, freq=0.18, lag=0.2, ramp=[0, 0, 2000, 3000], plane="h"),
    lambda: xt.ACDipole(volt=0.1, freq=0.18, lag=0, ramp=[50000, 52000, 56600, 58600], plane="h"),
]


@pytest.mark.parametrize("method", ["auto", "series", "probes"])
@pytest.mark.parametrize("make", SHAKERS)
def test_an_excitation_is_switched_off_whenever_its_burst_comes(make, method):
    nt, plain = (
        xm.nonlinear_twiss(fodo_ring(k2=20, **more), 6, method=method)
        for more in ({"ko": make()}, {})
    )
    np.testing.assert_array_equal(nt.map.coefficients, plain.map.coefficients)
    assert nt.switched_off == ("ko",) and plain.switched_off == ()
    assert "switched off  ko" in str(nt) and "ko switched off" in repr(nt.map)


def test_the_septum_of_a_ring_with_an_exciter():
    shaken, plain = (
        at_septum(thin_lens_ring(0.33, [0, 0, 1], **more), 0.04)
        for more in ({"ko": SHAKERS[0]()}, {})
    )
    assert shaken.angle == plain.angle and "switched off: ko" in str(shaken)
    full = thin_lens_ring(0.33, [0, 0, 1], ko=SHAKERS[0]())
    reduced = reduced_ring(full)
    assert reduced.metadata["reduction"]["saddle_error"] < 1e-6 and "ko" in reduced.element_names


def test_a_septum_tells_of_a_rough_separatrix():
    with pytest.warns(xm.PhysicsWarning, match="separatrix of K.2."):
        at_septum(thin_lens_ring(0.32, [0, 0, 1]), -0.15, order=2)


def test_an_ac_dipole_in_twiss_mode_is_a_steady_gradient():
    settings = {"natural_q": 0.31, "beta_at_acdipole": 10.0, "twiss_mode": True}
    line = ring_of(arc=arc(0.31), ac=xt.ACDipole(freq=0.3, plane="h", **settings))
    nt = xm.nonlinear_twiss(line, order=0)
    assert nt.tune == pytest.approx(0.3) and nt.switched_off == ()


@low_order
@pytest.mark.parametrize(
    "qx, qy, options, works",
    [
        (0.125, 0.23, {"gauge": "mcmillan"}, 5),
        (2 / 7, 0.23, {}, 4),
        (0.40, 0.23, {"gauge": "mcmillan"}, 2),
        (0.40, 0.45, {"plane": "xy"}, 2),
        (0.40, 0.15, {"plane": "y"}, 2),
    ],
)
def test_round_tunes(qx, qy, options, works):
    line = ring_of(arc=arc(qx, qy=qy), s=xt.Multipole(knl=[0, 0, 1]))
    with pytest.warns(xm.PhysicsWarning, match=f"resonance.*this is K.{works}.") as caught:
        nt = xm.nonlinear_twiss(line, **options)
    chosen = xm.nonlinear_twiss(line, works, **options)
    assert nt.order == works and str(caught[0].message) in nt.warnings
    np.testing.assert_allclose(nt.tune_coefficients, chosen.tune_coefficients, rtol=1e-9)
    for order in (works + 1, 6):
        with pytest.raises(xm.PhysicsError, match=f"ask for order {works} or lower"):
            xm.nonlinear_twiss(line, order, **options)


def test_a_resonance_just_beyond_the_order_is_no_defect_of_the_map():
    line = ring_of(arc=arc(0.40, qy=0.45), s=xt.Multipole(knl=[0, 0, 1]))
    nt = xm.nonlinear_twiss(line, plane="y")
    assert nt.order == 6 and nt.warnings == () and nt.map.symplectic_error < 1e-12


@pytest.mark.parametrize("method", ["auto", "probes"])
@pytest.mark.parametrize("k2l", [0, 1e-9])
def test_rounding_in_a_linear_ring_is_no_defect(k2l, method):
    tilted = xt.Cavity(rot_y_rad=1e-3, rot_x_rad=1e-3, shift_s=1e-3)
    line = thin_lens_ring(0.19, [0, 0, k2l], tilted=tilted)
    assert xm.one_turn_map(line, 5, plane="xy", method=method).symplectic_error < 1e-9
    nt = xm.nonlinear_twiss(line, method=method)
    assert nt.separatrix is None and abs(nt.detuning) < 1e-9


@pytest.mark.parametrize("method", ["auto", "probes"])
@pytest.mark.parametrize("sigma", [1e-3, 16e-6, 2e-7, 3e-8])
def test_a_small_beams_lens_has_the_textbook_detuning(sigma, method):
    count, beta, gamma = 1e11 * (sigma / 16e-6) ** 2, 0.55, 7e12 / xt.PROTON_MASS_EV
    lens = xf.BeamBeamBiGaussian2D(
        other_beam_q0=1,
        other_beam_beta0=1,
        other_beam_num_particles=count,
        other_beam_Sigma_11=sigma**2,
        other_beam_Sigma_33=sigma**2,
    )
    ring = xt.LineSegmentMap(qx=0.31, qy=0.33, betx=beta, bety=beta)
    line = xt.Line([ring, lens], particle_ref=xt.Particles(p0c=7e12))
    # The kick is k x (1 - r^2 / (4 sigma^2)), with k = N r_p / (gamma sigma^2).
    k, mu = count * 1.534698e-18 / (gamma * sigma**2), 2 * np.pi * 0.31
    beta *= np.sin(mu) / np.sqrt(1 - (np.cos(mu) + k * beta * np.sin(mu) / 2) ** 2)
    expected = 6 * k / (4 * sigma**2) * beta**2 / (16 * np.pi)
    assert xm.detuning(line, method=method)["det_xx"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("terminal, patience, shown", [(1, 0, True), (1, 60, False), (0, 0, False)])
def test_a_long_call_shows_its_progress_on_a_terminal(monkeypatch, terminal, patience, shown):
    screen = io.StringIO()
    screen.isatty = lambda: bool(terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    monkeypatch.setattr(_progress, "_FLICKER", 0)
    xm.detuning(thin_lens_ring(0.31, [0, 0, 1]))
    assert ("Probing" in screen.getvalue()) == shown
