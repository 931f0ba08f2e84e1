"""Lines that hold elements which power series cannot cross."""

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import arc, fodo_ring, low_order, ring_of, thin_lens_ring
from test_one_turn_map import tracking_error

import xmcmillan as xm
from xmcmillan.algebra.taylor import normalised_map

PASSIVE = {
    "rect": lambda: xt.LimitRect(min_x=-1e-3, max_x=1e-3, min_y=-1e-4, max_y=1e-4),
    "ellipse": lambda: xt.LimitEllipse(a=0.03, b=0.02, shift_x=0.011, rot_s_rad=0.3),
    "rect_ellipse": lambda: xt.LimitRectEllipse(max_x=0.02, max_y=0.02, a=0.03, b=0.03),
    "racetrack": lambda: xt.LimitRacetrack(-0.02, 0.02, -0.02, 0.02, a=0.01, b=0.01),
    "polygon": lambda: xt.LimitPolygon([-0.02, 0.02, 0], [-0.01, -0.01, 0.02]),
    "longitudinal": lambda: xt.LongitudinalLimitRect(),
    "monitor": lambda: xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=3, num_particles=2),
    "bpm": lambda: xt.BeamPositionMonitor(stop_at_turn=3),
    "last_turns": lambda: xt.LastTurnsMonitor(n_last_turns=3, num_particles=2),
    "delay": lambda: xt.TimeDelay(shift_zeta=1e-3),
    "exciter_off": lambda: xt.Exciter(samples=[1.0], sampling_frequency=1e6, frev=1e5, knl=[0]),
}


def difference(ours, expected):
    """The largest relative error of each order."""
    degree = np.add.outer(*[np.arange(ours.order + 1)] * 2)
    scale = 1 / 3 ** np.arange(ours.order + 1)  # px is smaller than x by about beta
    a, b = ours.coefficients * scale, expected.coefficients * scale
    orders = range(1, ours.order + 1)
    return np.array(
        [abs(a - b)[:, degree == d].max() / abs(b)[:, degree == d].max() for d in orders]
    )


@pytest.mark.parametrize("method", ["auto", "series"])
@pytest.mark.parametrize("name", PASSIVE)
def test_passive_elements_change_nothing(name, method):
    m = xm.one_turn_map(fodo_ring(e=PASSIVE[name]()), order=8, delta0=1e-4, method=method)
    expected = xm.one_turn_map(fodo_ring(), order=8, delta0=1e-4, method=method)
    np.testing.assert_array_equal(m.coefficients, expected.coefficients)


def thin_quad_matrix(k1l):
    matrix = np.eye(6)
    matrix[1, 0], matrix[3, 2] = -k1l, k1l
    return matrix


def sextupole_tensor(k2l):
    tensor = np.zeros((6, 6, 6))
    tensor[1, 0, 0], tensor[1, 2, 2], tensor[3, 0, 2] = -k2l / 2, k2l / 2, k2l
    return tensor


TWINS = {
    "edge": (lambda: xt.DipoleEdge(k=0.1, e1=0.1), [0, -0.1 * np.tan(0.1)]),
    "simple": (lambda: xt.SimpleThinQuadrupole(knl=[0, 0.01]), [0, 0.01]),
    "first": (
        lambda: xt.FirstOrderTaylorMap(m0=[0, -1e-4, 0, 0, 0, 0], m1=thin_quad_matrix(0.01)),
        [1e-4, 0.01],
    ),
    "second": (
        lambda: xt.SecondOrderTaylorMap(R=thin_quad_matrix(0.01), T=sextupole_tensor(3)),
        [0, 0.01, 3],
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_linear_and_polynomial_elements_cost_no_accuracy(name):
    make, knl = TWINS[name]
    m = xm.one_turn_map(fodo_ring(e=make()), order=12, delta0=1e-3)
    expected = xm.one_turn_map(fodo_ring(e=xt.Multipole(knl=knl)), order=12, delta0=1e-3)
    assert difference(m, expected).max() < 1e-11
    if name == "edge":  # it has a twin with a series kernel
        assert (m.method, m.probed, m.error.max()) == ("series", (), 0)
    else:
        assert (m.method, m.probed) == ("series+probes", ("e",))
        assert 0 < m.error.max() < 1e-12


def test_line_segment_map_with_dispersion_chromaticity_and_rf():
    segment = arc(0.31, dx=2.0, dpx=0.1, dqx=3.0, x_ref=1e-3, qs=0.01, bets=100.0)
    line = ring_of(arc=segment, lens=xt.Multipole(knl=[0, 0, 2]))
    nt, tw = xm.nonlinear_twiss(line, order=2, delta0=1e-3), line.twiss4d(delta0=1e-3, chrom=False)
    assert (nt.tune, nt.beta, nt.closed_orbit[0]) == pytest.approx((tw.qx, tw.betx[0], tw.x[0]))
    assert tracking_error(line, nt.map, 1e-2) < 1e-15


class PythonLens:
    """A user's class with no compiled code."""

    def __init__(self, kick):
        self.kick, self.calls = kick, 0

    def track(self, particles):
        self.calls += 1
        particles.px += self.kick(particles.x)


def in_linear_ring(kick, order):
    c, s = np.cos(0.62 * np.pi), np.sin(0.62 * np.pi)

    def turn(x, px):
        x, px = c * x + 10 * s * px, -s / 10 * x + c * px
        return x, px + kick(x)

    return xm.TaylorMap.from_function(turn, order)


@pytest.mark.parametrize("width", [1e-4, 1e-2, 1.0])
def test_a_nonlinear_class_is_probed_with_an_honest_error(width):
    def kick(x):
        return -0.02 * x / (1 + 0.7 * x / width + (x / width) ** 2)

    lens = PythonLens(kick)
    m = xm.one_turn_map(ring_of(arc=arc(0.31), lens=lens), order=7)
    actual = difference(m, in_linear_ring(kick, 7))
    assert "lens" in m.probed and "lens" in repr(m) and lens.calls == 0
    if width < 1:  # in the widest box a metre-wide lens hardly shows its high orders
        assert actual[:3].max() < 1e-9 and actual.max() < 1e-4
    ours, exact = normalised_map(m), normalised_map(in_linear_ring(kick, 7))
    scaled = np.abs(ours.series - exact.series) * exact.radius ** (exact.terms.degrees - 1.0)
    assert scaled.max() < 10 * m.error.max()


@low_order
def test_nonlinear_lens_against_its_series():
    """Danilov and Nagaitsev's potential starts as t (x^2 + 2 x^4 / 3 c^2) / c^2 on the axis."""
    strength, c = 1e-6, 0.01
    line = ring_of(arc=arc(0.31), lens=xt.NonLinearLens(knll=strength, cnll=c))
    twin = thin_lens_ring(0.31, [0, 2 * strength / c**2, 0, 16 * strength / c**4])
    ours, expected = xm.nonlinear_twiss(line, order=6), xm.nonlinear_twiss(twin, order=2)
    assert ours.tune == pytest.approx(expected.tune, abs=1e-13)
    assert ours.detuning == pytest.approx(expected.detuning, rel=1e-9)
    assert "lens" in str(ours)
    assert tracking_error(line, ours.map, 1.5e-4) < 1e-15


@pytest.mark.parametrize(
    "element",
    [
        lambda: xt.DipoleEdge(k=0.3, e1=0.2, model="full", hgap=0.02, fint=0.5),
        lambda: xt.Wire(L_phy=1, L_int=2, current=100, xma=0.02, yma=0),
        lambda: xt.Elens(
            current=5, elens_length=2, voltage=1e4, inner_radius=0.01, outer_radius=0.02
        ),
        lambda: xt.SimpleThinBend(knl=[1e-3], hxl=1e-3, length=0.1),
    ],
)
def test_other_stock_elements_match_tracking(element):
    line = fodo_ring(e=element())
    assert tracking_error(line, xm.one_turn_map(line, order=7, delta0=1e-4), 4e-4) < 1e-13


def test_an_element_that_acts_only_off_axis_is_noticed():
    lens = PythonLens(lambda x: np.where(x > 0.15, -0.01 * (x - 0.2), 0.0))
    nt = xm.nonlinear_twiss(ring_of(arc=arc(0.31, x_ref=0.2), lens=lens), order=0)
    assert nt.tune == pytest.approx(
        thin_lens_ring(0.31, [0, 0.01]).twiss4d(chrom=False).qx, abs=1e-9
    )


def test_an_aperture_off_axis_is_judged_on_the_real_orbit():
    jaws = xt.LimitRect(min_x=4e-3, max_x=6e-3)
    line = ring_of(arc=arc(0.31, x_ref=5e-3), jaws=jaws)
    assert xm.one_turn_map(line).closed_orbit[0] == pytest.approx(5e-3)


def test_probing_in_four_dimensions_through_a_compensated_rotation():
    lens = xt.NonLinearLens(knll=1e-6, cnll=0.01)
    there, back = xt.Rotation(rot_s_rad=0.4), xt.Rotation(rot_s_rad=-0.4)
    line = ring_of(arc=arc(0.31), there=there, lens=lens, back=back)
    with pytest.warns(xm.PhysicsWarning, match="not invariant"):
        m = xm.one_turn_map(line, order=5)
    assert tracking_error(line, m, 5e-5) < 1e-14


def test_a_compiled_class_of_the_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock = xo.ContextCpu.compile_kernel

    def without_accessors(context, name, kernels, cdefs, *args, **options):
        """Wrapping them for Python, which never calls them, would take ten seconds."""
        types = "\n".join(c for c in cdefs.splitlines() if c.lstrip().startswith("typedef"))
        return stock(context, name, kernels, types, *args, **options)

    monkeypatch.setattr(xo.ContextCpu, "compile_kernel", without_accessors)

    class SineKick(xt.BeamElement):
        _xofields = {"k": xo.Float64}
        _extra_c_sources = [
            """
            #include "xtrack/headers/track.h"
            GPUFUN void SineKick_track_local_particle(SineKickData el, LocalParticle* part0){
                START_PER_PARTICLE_BLOCK(part0, part);
                    LocalParticle_add_to_px(
                        part, SineKickData_get_k(el) * sin(100 * LocalParticle_get_x(part)));
                END_PER_PARTICLE_BLOCK;
            }"""
        ]

    ours = xm.nonlinear_twiss(ring_of(arc=arc(0.31), lens=SineKick(k=1e-4)), order=4)
    expected = xm.nonlinear_twiss(in_linear_ring(lambda x: 1e-4 * np.sin(100 * x), 7), order=4)
    np.testing.assert_allclose(ours.tune_coefficients, expected.tune_coefficients, rtol=1e-7)


def test_poor_probing_warns():
    lens = PythonLens(lambda x: np.round(1e-4 * np.tanh(x / 0.01), 13))
    with pytest.warns(xm.PhysicsWarning, match="leaves an error"):
        xm.one_turn_map(ring_of(arc=arc(0.31), lens=lens), order=14)
