import re
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from hypothesis import assume, given
from hypothesis import strategies as st
from rings import arc, fodo_ring, low_order, ring_of, thin_lens_ring
from test_element_contract import POINTS, through
from tracking import amplitude, signed_tune

import xmcmillan as xm

BETA, ALPHA = 10.0, -0.8
REGIMES = {
    "SX": (xm.McMillanSextupole, 0.21, {"k2l": 3.0}),
    "SX above the half integer": (xm.McMillanSextupole, 0.62, {"k2l": -3.0}),
    "DO": (xm.McMillanOctupole, 0.13, {"k3l": -300.0}),
    "FO": (xm.McMillanOctupole, 0.13, {"k3l": 3000.0}),
    "Duffing": (xm.McMillanOctupole, 0.1, {"k3l": 3e4, "k1l": -0.1}),
    "mixed": (xm.McMillanLens, 0.81, {"k2l": 2.0, "k3l": -400.0, "k1l": 0.01}),
}


def ring_with(cls, tune, strengths):
    lens = cls(beta=BETA, tune=tune, **strengths)
    return ring_of(arc=arc(tune, BETA, ALPHA), lens=lens)


def orbit(line, turns, **start):
    """Of a long run, only every hundredth turn is kept: recording would outweigh the tracking."""
    particles, every = line.build_particles(**start), 100 if turns > 10**5 else 1
    monitor = xt.ParticlesMonitor(
        start_at_turn=0,
        stop_at_turn=1,
        n_repetitions=turns // every,
        repetition_period=every,
        num_particles=len(particles.x),
    )
    line.track(particles, num_turns=turns, turn_by_turn_monitor=monitor)
    names = ("x", "px", "y", "py")
    return SimpleNamespace(**{name: getattr(monitor, name)[..., 0].T for name in names})


def paper_variables(tune, x, px, beta=BETA, alpha=ALPHA):
    cos, sin = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)
    return x, x * (cos + alpha * sin) + px * beta * sin


def drift_of(values):
    return np.max(np.ptp(values, axis=-1) / np.abs(values[..., 0]))


@pytest.mark.parametrize("regime", REGIMES)
def test_a_million_turns_conserve_the_invariant(regime):
    line, tune = ring_with(*REGIMES[regime]), REGIMES[regime][1]
    mc = line["lens"].mcmillan_map
    assert (regime == "Duffing") == (mc.a > 2) and (regime == "DO") == (mc.A < 0 and mc.B == 0)
    record = orbit(line, 10**6, x=8e-3)
    q, p = paper_variables(tune, record.x, record.px)
    k = p**2 - mc.a * p * q + q**2 + mc.B * p * q * (p + q) + mc.A * p**2 * q**2
    assert drift_of(k) < 1e-9
    assert drift_of(p**2 - mc.a * p * q + q**2) > 1e-3  # the motion is truly nonlinear


def test_a_million_turns_of_the_round_ring():
    line = xm.lattices.round_ring()
    tw = line.twiss4d(chrom=False)
    assert (tw.betx[0], tw.alfx[0]) == pytest.approx((tw.bety[0], tw.alfy[0]))
    r = orbit(line, 10**6, x=3e-3, px=1e-4, y=-1e-3, py=8e-4)
    q, p = np.array([r.x, r.y]), 2.0 * np.array([r.px, r.py])
    pq, a, G = np.sum(p * q, axis=0), -2.0 * line["k1l_lens"], line["radius_lens"] ** -2
    assert drift_of(G * pq**2 + np.sum(p**2 + q**2, axis=0) - a * pq) < 1e-9
    assert drift_of(r.x * r.py - r.y * r.px) < 1e-9


@pytest.mark.parametrize("regime", [r for r in REGIMES if r != "Duffing"])
def test_a_tracked_lens_shows_the_tune_of_its_map(regime):
    line, tune = ring_with(*REGIMES[regime]), REGIMES[regime][1]
    x = np.array([1e-3, 5e-3, 1e-2])
    record = orbit(line, 4000, x=x)
    nu = line["lens"].mcmillan_map.tune(*paper_variables(tune, x, 0))
    tracked = signed_tune(amplitude([record.x, record.px], BETA, ALPHA))
    np.testing.assert_allclose(tracked, nu if tune < 0.5 else 1 - nu, atol=1e-10)


@given(st.floats(0, 3), st.floats(-5, 5), st.floats(-300, 300), st.floats(-0.02, 0.02))
def test_any_setting_is_integrable_and_starts_as_its_multipole(tune, k2l, k3l, k1l):
    trace = 2 * np.cos(2 * np.pi * tune) - BETA * np.sin(2 * np.pi * tune) * k1l
    assume(min(abs(trace), abs(trace + 1), 2 - abs(trace)) > 0.1)
    line = ring_with(xm.McMillanLens, tune, {"k1l": k1l, "k2l": k2l, "k3l": k3l})
    record = orbit(line, 100, x=1e-4)
    assert (
        drift_of(line["lens"].mcmillan_map.invariant(*paper_variables(tune, record.x, record.px)))
        < 1e-11
    )
    twin = thin_lens_ring(tune, [0, k1l, k2l, k3l], BETA, ALPHA)
    ours, expected = (xm.one_turn_map(ring).coefficients for ring in (line, twin))
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("regime, order", [("SX", 4), ("FO", 5), ("mixed", 4)])
def test_off_the_midplane_it_departs_from_the_multipole_at_the_next_order(regime, order):
    lens = ring_with(*REGIMES[regime]).get("lens")
    knl = [0, *(getattr(lens, f"k{n}l", 0) for n in (1, 2, 3))]
    ours, twin = ring_of(e=lens.copy()), ring_of(e=xt.Multipole(knl=knl))
    gap = [np.abs(through(ours, s * POINTS) - through(twin, s * POINTS)).max() for s in (0.05, 0.1)]
    assert np.log2(gap[1] / gap[0]) == pytest.approx(order, abs=0.05)


def test_the_kick_is_analytic_unless_flat():
    settings = {"k2l": 2.0, "k3l": -400.0, "k1l": 0.01, "beta": BETA, "tune": 0.81}
    mc, z, m12 = (
        xm.McMillanLens(**settings).mcmillan_map,
        POINTS[0] + 1j * POINTS[2],
        BETA * np.sin(1.62 * np.pi),
    )

    def kick(z):
        return (
            z * (mc.a - mc.B * z) / (1 + mc.B * z + mc.A * z**2) - 2 * np.cos(1.62 * np.pi) * z
        ) / m12

    for flat, expected in ((False, kick(z)), (True, kick(z.real))):
        change = through(ring_of(e=xm.McMillanLens(**settings, flat=flat))) - POINTS
        np.testing.assert_allclose(change[1] - 1j * change[3], expected, atol=1e-17)


@pytest.mark.parametrize("regime", ["SX", "DO", "FO"])
def test_a_pole_loses_the_particle_with_our_code(regime):
    lens = ring_with(*REGIMES[regime]).get("lens").copy()
    mc = lens.mcmillan_map
    z = np.roots([mc.A, mc.B, 1])[0] * (1 + np.array([0, 1e-15, -1e-12, 1e-6, -1e-4, -0.5]))
    line = ring_of(lens=lens, drift=xt.Drift(length=0.1, model="exact"))
    particles = line.build_particles(x=z.real, y=z.imag)
    line.track(particles)
    particles.sort(interleave_lost_particles=True)
    assert list(particles.state) == [-701] * 5 + [1]
    np.testing.assert_array_equal(particles.x[:5], z.real[:5])
    assert np.isfinite([particles.x, particles.px, particles.py]).all()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: xm.McMillanSextupole(1, 10, 1 / 3), "McMillanSextupole.*1/3"),
        (lambda: xm.McMillanSextupole(0, 10, 29 / 3), "third-integer"),
        (lambda: xm.McMillanOctupole(1, 10, 0.25), "McMillanOctupole.*1/4"),
        (lambda: xm.McMillanLens(1, 0, 10, 0.75), "quarter-integer"),
        (lambda: xm.McMillanLens(1, 5, 10, 0.25, k1l=0.1), "third-integer.*k1l = 0.1"),
        (lambda: xm.McMillanLens(1, 1, 0, 0.2), "beta must be positive"),
        (lambda: xm.McMillanOctupole(np.nan, 1, 0.2), "k3l must be finite"),
        (lambda: xm.AxialMcMillanLens(1, 0), "radius must be positive"),
        (lambda: xm.OneTurnMapExtractor(num_turns=1), "num_turns must be an integer of at least 2"),
    ],
)
def test_singular_settings_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_knob_cannot_reach_a_singular_setting():
    line = ring_with(*REGIMES["SX"])
    line["q"] = 0.21
    line["lens"].tune = "q"
    with pytest.raises(xm.PhysicsError, match="1/3"):
        line["q"] = 1 / 3
    assert line["lens"].tune == 0.21
    with pytest.raises(TypeError, match="needs beta and tune"):
        xm.McMillanSextupole(k2l=1)
    assert xm.McMillanSextupole(1, 10, 0.25).mcmillan_map.A == 0
    assert xm.McMillanLens(0, 9, 10, 1 / 3).mcmillan_map.B == 0


def linear_fodo(**more):
    elements = {
        "qf": xt.Multipole(knl=[0, 0.45]),
        "qd": xt.Multipole(knl=[0, -0.4]),
        "d": xt.Drift(length=2),
    }
    names = ["qf", "d", "qd", "d", *more, *["qf", "d", "qd", "d"] * 4]
    return xt.Line(elements | more, names, particle_ref=xt.Particles(p0c=2e9))


def is_integrable(line, name):
    """K(2) is exact for a McMillan map, so its residual is rounding at any amplitude."""
    nt = xm.nonlinear_twiss(line, order=2, at=name, gauge="mcmillan")
    after = list(line.get_table().name)[line.element_names.index(name) + 1]
    exact = xm.nonlinear_twiss(line, order=6, at=after, gauge="mcmillan").invariant.coefficients
    higher = np.abs(exact[np.add.outer(range(9), range(9)) == 5]).max()
    return higher < 1e-8 * np.abs(nt.invariant.coefficients).max()


@pytest.mark.parametrize(
    "at, strengths, cls",
    [
        ("qd::2", {"k2l": 3}, xm.McMillanSextupole),
        (4.7, {"k3l": 300, "k1l": 0.02, "k2l": -1}, xm.McMillanLens),
    ],
)
@low_order
def test_install_matches_the_ring(at, strengths, cls):
    line = linear_fodo(kick=xt.Multipole(knl=[1e-4]))
    tune = line.twiss4d(chrom=False).qx
    lens = xm.install_lens(line, "mc", at, **strengths)
    assert isinstance(line.get("mc"), cls) and lens.tune == pytest.approx(tune, abs=1e-9)
    assert line.get_table()["s", "mc"] == pytest.approx(10 if at == "qd::2" else at)
    assert is_integrable(line, "mc")


@pytest.mark.parametrize("thick", [False, True])
def test_swap_keeps_knob_and_length(thick):
    line = linear_fodo(sx=xt.Sextupole(length=0.2) if thick else xt.Multipole(knl=[0, 0.02, 0]))
    line["k"] = 3.0
    if thick:
        line["sx"].k2 = "5 * k"
    else:
        line["sx"].knl[2] = "k"
    before = line.twiss4d(chrom=False)
    assert not is_integrable(line, "sx")
    xm.swap_lens(line, "sx")
    line["k"] = 2.0
    lens = line.get("sx_mcmillan")
    assert isinstance(lens, xm.McMillanSextupole) and lens.k2l == pytest.approx(2)
    assert (line.twiss4d(chrom=False).qx, line.get_length()) == pytest.approx(
        (before.qx, before.s[-1])
    )
    assert is_integrable(line, "sx_mcmillan")
    assert xt.Line.from_dict(line.to_dict())["sx_mcmillan"].k2l == pytest.approx(2)


@pytest.mark.parametrize(
    "name, message",
    [
        ("qf", "ambiguous"),
        ("skew", "would drop"),
        ("off", "no sextupole"),
        ("sxx", "Did you mean"),
    ],
)
def test_swap_refuses_and_changes_nothing(name, message):
    line = fodo_ring(skew=xt.Multipole(knl=[0, 0, 1], ksl=[0, 0, 1]), off=xt.Octupole(length=0.1))
    before = line.to_dict()
    with pytest.raises(ValueError, match=message):
        xm.swap_lens(line, name)
    np.testing.assert_equal(line.to_dict(), before)


@pytest.mark.filterwarnings("ignore:The ring's other nonlinear")
def test_swap_leaves_the_magnets_other_uses_alone():
    line = fodo_ring(k2=0.1)
    line.env.new("echo", "sx", mode="replica")
    line.env.new("follower", xt.Multipole, knl=[0, 0, line.ref["sx"].k2])
    line.append(["echo", "sx", "follower"])
    sibling, length = line.copy(shallow=True), line.get_length()
    for name in ("sx::1", "echo"):
        assert xm.swap_lens(line, name).k2l == pytest.approx(0.02)
    assert (line.get_length(), sibling.get_length()) == pytest.approx((length, length))
    assert line.element_names.count("sx") == 1 and isinstance(line.get("sx"), xt.Sextupole)


@pytest.mark.parametrize(
    "other, outweighs", [([0, 0, 30], True), ([0, 0, 0, 3e3], True), ([0, 0, 0.3], False)]
)
@pytest.mark.parametrize("swap", [False, True])
def test_a_ring_that_outweighs_its_lens_warns(other, outweighs, swap):
    line = linear_fodo(other=xt.Multipole(knl=other), sx=xt.Multipole(knl=[0, 0, 3.0 * swap]))
    with (
        pytest.warns(xm.PhysicsWarning, match="outweigh") if outweighs else nullcontext() as caught
    ):
        xm.swap_lens(line, "sx") if swap else xm.install_lens(line, "mc", "sx", k2l=3)
    if other == [0, 0, 30]:  # ten times the lens, at the same place and seen a turn later
        assert 10 < float(re.search(r"at 1/(\S+) of", str(caught[0].message))[1]) * 2**0.5 <= 14.2


def test_a_lens_that_is_off_or_alone_gives_no_warning():
    xm.install_lens(fodo_ring(), "mc", "sx", k2l=0.0)
    assert xm.install_lens(thin_lens_ring(0.31, [0]), "mc", "lens", k2l=1e-4).k2l == 1e-4


@pytest.mark.parametrize("regime, order", [("SX", 3), ("SX", 6), ("FO", 5), ("mixed", 5)])
def test_the_truncated_multipole_departs_at_the_next_order(regime, order):
    cls, tune, strengths = REGIMES[regime]
    lens = cls(beta=BETA, tune=tune, **strengths, shift_x=1e-9, rot_s_rad=0.2)
    ours, twin = ring_of(e=lens), ring_of(e=lens.to_multipole(order))
    gap = [np.abs(through(ours, s * POINTS) - through(twin, s * POINTS)).max() for s in (0.1, 0.2)]
    assert np.log2(gap[1] / gap[0]) == pytest.approx(order + 1 + (regime == "FO"), abs=0.1)


def test_a_ring_goes_to_madx_with_the_lenss_multipole():
    line = linear_fodo(sx=xt.Multipole(knl=[0, 0.01, 3]))
    line["k"] = 3.0
    line["sx"].knl[2] = "k"
    lens = xm.swap_lens(line, "sx")
    export = line.copy()
    export.env.elements["poles"] = lens.to_multipole(order=14)
    export.replace("sx_mcmillan", "poles")
    export.replace_all_repeated_elements()
    start = {"x": 2e-2, "y": 1e-2}
    with Madx(stdout=False) as madx:
        madx.input(export.to_madx_sequence("ring") + "beam; use, sequence=ring;")
        theirs = madx.twiss(betx=1, bety=1, **start)
        at = list(theirs.name).index("poles:1")
        x, y, px, py = (theirs[name][at - 1 : at + 1] for name in ("x", "y", "px", "py"))
    points = [x[0], px[0], y[0], py[0]]
    kicked = through(ring_of(e=line.get("sx_mcmillan").copy()), points)[1::2, 0]
    np.testing.assert_allclose(kicked, [px[1], py[1]], atol=1e-11, rtol=0)
    assert abs(through(ring_of(e=xt.Multipole(knl=[0, 0.01, 3])), points)[1, 0] - px[1]) > 1e-6
    with pytest.warns(xm.PhysicsWarning, match="only in the midplane"):
        xm.McMillanSextupole(1, 10, 0.2, flat=True).to_multipole()


def test_an_element_prints_as_the_call_that_makes_it():
    for text in (
        "McMillanSextupole(k2l=5.0, beta=10.0, tune=0.205, k1l=0.0)",
        "McMillanOctupole(k3l=5.0, beta=10.0, tune=0.2, k1l=0.0, flat=True, shift_x=0.001)",
        "OneTurnMapExtractor(num_particles=8, num_turns=3)",
    ):
        assert repr(eval(f"xm.{text}")) == text


def test_swap_warns_off_the_orbit():
    with pytest.warns(xm.PhysicsWarning, match="off the closed orbit"):
        xm.swap_lens(linear_fodo(sx=xt.Multipole(knl=[0, 0, 1], shift_x=1e-3)), "sx")
