"""The fast line against `line.track`."""

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from rings import arc, fodo_ring, ring_of
from tracking import misalign

import xmcmillan as xm

J = 2e-6
NAMES = ("x", "px", "y", "py")


def beam(line, jx=J, jy=J, delta=1e-3, count=60, chi=1.0):
    """On the edge of the region, about each one's own orbit."""
    tw, random = line.twiss4d(chrom=False), np.random.default_rng(5)
    z = np.sqrt(2 * np.c_[[jx, jy]]) * np.exp(2j * np.pi * random.random((2, count)))
    deltas = delta * random.uniform(-1, 1, count)
    points = tw.W_matrix[0, :4, :4] @ np.stack([z.real, z.imag], axis=1).reshape(4, -1)
    values = {n: v + tw[n][0] + tw[f"d{n}"][0] * deltas for n, v in zip(NAMES, points, strict=True)}
    values |= {name: chi * values[name] for name in ("px", "py")}
    return xt.Particles(p0c=2e9, delta=chi * (1 + deltas) - 1, chi=chi, charge_ratio=1.0, **values)


def tracked(line, particles, **options):
    particles = particles.copy()
    line.track(particles, **options)
    particles.sort(interleave_lost_particles=True)
    return particles


def error(line, fast, particles, amplitude=np.sqrt(2 * J), **options):  # noqa: B008
    real, ours = tracked(line, particles, **options), tracked(fast, particles, **options)
    assert (ours.state == 1).all() and (real.state == 1).all()
    np.testing.assert_allclose(ours.zeta, real.zeta, atol=3e-8, rtol=0)
    np.testing.assert_allclose(ours.delta, real.delta, atol=1e-12, rtol=0)
    miss = np.array([getattr(ours, name) - getattr(real, name) for name in NAMES])
    modes = line.twiss4d(chrom=False).W_matrix[0, :4, :4]
    return np.linalg.norm(np.linalg.solve(modes, miss), axis=0).max() / amplitude


def maps(fast):
    return [e for e in fast.elements if isinstance(e, xm.PolynomialMap)]


def rough_ring(seed=1, **more):
    line = fodo_ring(k2=20.0, **more)
    line.replace_all_repeated_elements()
    return misalign(line, 3e-4, seed)


@pytest.fixture(scope="module")
def pair():
    line = rough_ring()
    return line, xm.fast_line(line, J, J, 1e-3)


@settings(max_examples=3)
@given(st.integers(0, 999), st.booleans(), st.floats(0.1, 1))
def test_one_turn_is_within_the_tolerance(seed, symplectic, share):
    line = rough_ring(seed)
    fast = xm.fast_line(line, J, share * J, 2e-3, symplectic=symplectic)
    found, stated = (
        error(line, fast, beam(line, jy=share * J, delta=2e-3)),
        fast.metadata["fast_line"],
    )
    assert stated["error"] / 5 < found < 1e-6 and stated["error"] <= 1e-6
    assert len(fast) == stated["pieces"] <= 3 and fast.get_length() == pytest.approx(
        line.get_length()
    )


def test_a_tighter_tolerance_takes_more_terms(pair):
    line, fast = pair
    finer = xm.fast_line(line, J, J, 1e-3, tolerance=1e-9, symplectic=False)
    assert error(line, finer, beam(line)) < 1e-9 < error(line, fast, beam(line))
    assert finer.metadata["fast_line"]["terms"] > fast.metadata["fast_line"]["terms"]


def test_a_tolerance_out_of_reach_is_told():
    line = ring_of(arc=arc(0.31), lens=xt.Multipole(knl=[0, 0, 5]))
    with pytest.warns(xm.PhysicsWarning, match="tolerance"):
        xm.fast_line(line, J, tolerance=1e-17)


def test_twiss_and_nonlinear_twiss(pair):
    (line, fast), off = pair, {"delta0": 5e-4}
    real, ours = line.twiss4d(**off), fast.twiss4d(**off)
    assert ours.qx % 1 == pytest.approx(real.qx % 1, abs=1e-6)
    assert (ours.dqx, ours.dqy) == pytest.approx((real.dqx, real.dqy), abs=2e-3)
    assert ours.slip_factor == pytest.approx(real.slip_factor, rel=1e-5)
    assert ours.x[0] == pytest.approx(real.x[0], abs=5e-9)
    assert xm.detuning(fast, **off) == pytest.approx(xm.detuning(line, **off), rel=1e-3)


@pytest.mark.parametrize("chi", [0.99935, 2.0])
def test_other_species(pair, chi):
    line, fast = pair
    assert error(line, fast, beam(line, chi=chi)) < 2e-6


def test_a_species_that_a_map_ignores_is_stopped():
    line = ring_of(arc=arc(0.31), lens=xt.Multipole(knl=[0, 0, 5]))
    fast = xm.fast_line(line, J, delta=1e-3)
    assert len(fast) == 1 and error(line, fast, beam(line)) < 1e-6
    assert (tracked(fast, beam(line, chi=0.999)).state == -702).all()


@pytest.mark.parametrize("outside", [{"jx": 3 * J}, {"jy": 3 * J}, {"delta": 0.1}])
def test_outside_the_region_is_stopped_as_it_came(pair, outside):
    line, fast = pair
    before = beam(line, count=8, **outside)
    after = tracked(fast, before)
    assert (after.state == -702).all() and np.array_equal(after.x, before.x)


def test_what_stays_as_it_is():
    class Counter:
        def track(self, particles):
            self.seen = len(particles.x)

    kick = xt.Exciter(samples=[1.0, -1], sampling_frequency=1e5, frev=1e7, duration=1.0, knl=[1e-5])
    line = rough_ring(
        rf=xt.Cavity(voltage=1e4, frequency=1e7),
        kick=kick,
        here=xt.Marker(),
        gone=xt.Marker(),
        monitor=xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=2, num_particles=60),
        lens=xm.AxialMcMillanLens(k1l=1e-3, radius=0.01),
        wide=xt.LimitEllipse(a=0.1, b=0.1),
    )
    particles = beam(line, jx=J / 4, jy=J / 4)
    particles.zeta = 0.3
    fast = xm.fast_line(line, J, J, 1.2e-3, keep=["here"])
    kept = [name for name in fast.element_names if not name.startswith("piece")]
    assert kept == ["rf", "kick", "here", "monitor", "lens"]
    assert not line["monitor"].x.any() and not fast["monitor"].x.any()
    assert error(line, fast, particles, num_turns=2) < 2e-6
    np.testing.assert_allclose(fast["monitor"].x, line["monitor"].x, atol=1e-8)

    line = fodo_ring(counter=(counter := Counter()))
    fast = xm.fast_line(line, J)
    tracked(fast, beam(fodo_ring(), delta=0))
    assert fast.get("counter").seen == 60 and not hasattr(counter, "seen")


def test_an_aperture_in_reach_acts():
    line = rough_ring(jaw=xt.LimitRect(max_x=3e-3))
    particles = beam(line)
    real, ours = tracked(line, particles), tracked(xm.fast_line(line, J, J, 1e-3), particles)
    assert np.array_equal(real.state, ours.state) and 5 < np.sum(real.state == 0) < 55


def test_an_aperture_that_no_map_guards_stays():
    kicker, pipe = xt.Cavity(), xt.LimitEllipse(a=0.02, b=0.02)
    line = ring_of(arc=arc(0.31), a=kicker, pipe=pipe, b=xt.Cavity())
    assert "pipe" in xm.fast_line(line, J).element_names


def test_what_follows_a_kept_element_or_an_abrupt_function_stays():
    line = knobbed_ring()
    line["qd"].k1 = -1.2 / 1.085 * line.ref["qf"].k1
    line.functions["pulse"] = xt.FunctionPieceWiseLinear([0, 0.49, 0.5, 0.51, 1], [0, 0, 1, 0, 0])
    line["time"] = 0.0
    line["kick"] = 1e-5 * line.functions["pulse"](line.ref["time"])
    fast = xm.fast_line(line, J, knobs={"time": (0, 1)}, keep="qf::0", symplectic=False)
    for ring in (line, fast):
        ring["qf"].k1, ring["time"] = 1.086, 0.5
    assert error(line, fast, beam(line, delta=0)) < 1e-6


def test_twiss_finds_an_orbit_far_from_the_axis():
    line = knobbed_ring()
    line["kick"] = 1.5e-3
    fast = xm.fast_line(line, 1e-8)
    assert fast.twiss4d().x[0] == pytest.approx(line.twiss4d().x[0], rel=1e-6)
    assert not tracked(fast, fast.build_particles(x=1e-4, mode="set")).y.any()
    with pytest.warns(xm.PhysicsWarning, match="fit of a fast line"):  # too small to show detuning
        xm.one_turn_map(fast)


def knobbed_ring():
    line = fodo_ring(k2=20.0, bump=xt.Multipole(knl=[0]), rf=xt.Cavity(frequency=1e7))
    line.vars.update({"focus": 0.0, "kick": 0.0, "sextupole": 20.0, "volts": 0.0, "base": 1.085})
    line["kf"] = "base * (1 + focus)"
    line["qf"].k1, line["qd"].k1 = "kf", "-1.2 * (1 + focus)"
    line["bump"].knl[0], line["sx"].k2, line["rf"].voltage = "kick", "sextupole", "volts"
    return line


@pytest.fixture(scope="module")
def knobbed():
    line = knobbed_ring()
    return xm.fast_line(
        line, J, J, 1e-3, {"focus": (-5e-3, 5e-3), "kick": (0, 1e-3)}, symplectic=False
    )


@pytest.mark.parametrize("values", [(-5e-3, 1e-3), (1.7e-3, 3e-4), (5e-3, 0)])
def test_knobs_stay_live(knobbed, values):
    line, fast = knobbed_ring(), knobbed.copy()
    for ring in (line, fast):
        ring.vars.update(dict(zip(("focus", "kick"), values, strict=True), volts=1e3))
    particles = beam(line)
    particles.zeta = 1.0
    assert error(line, fast, particles) < 1e-6


@pytest.mark.parametrize(
    "name, value, back",
    [("focus", 6e-3, 0), ("sextupole", 1, 20), ("base", 1, 1.085), ("kf", 1, "base * (1 + focus)")],
)
def test_other_knobs_and_values_are_refused_and_never_ignored(knobbed, tmp_path, name, value, back):
    knobbed.to_json(tmp_path / "fast.json")
    fast, particles = xt.load(tmp_path / "fast.json"), beam(knobbed_ring())
    with pytest.raises(ValueError, match=name):
        fast[name] = value
    assert (tracked(fast, particles).state == -703).all()
    fast[name] = back
    assert np.array_equal(tracked(fast, particles).x, tracked(knobbed, particles).x)
    assert "qf" not in fast.env.elements


def test_variables_that_depend_on_time():
    line = knobbed_ring()
    line["focus"], line["kick"] = "2e-3 * sin(1e7 * t_turn_s)", "1e-5 * cos(1e7 * t_turn_s)"
    particles = beam(line, jx=J / 9, jy=J / 9)
    line.enable_time_dependent_vars = True
    fast = xm.fast_line(line, J, J, 1e-3, {"focus": (-2e-3, 2e-3)})
    assert "bump" in fast.element_names and "qf" not in fast.element_names
    real, ours = (tracked(ring, particles, num_turns=5) for ring in (line, fast))
    np.testing.assert_allclose(ours.x, real.x, atol=2e-8, rtol=0)


def test_slices_replicas_and_the_line_left_as_it_was():
    line = knobbed_ring()
    line.slice_thick_elements(
        [xt.Strategy(None), xt.Strategy(xt.Teapot(2), element_type=xt.Quadrupole)]
    )
    before = repr(line.to_dict())
    fast = xm.fast_line(line, J, knobs={"focus": (0, 1e-3)}, keep=["qd..3"], symplectic=False)
    assert repr(line.to_dict()) == before
    line["focus"] = fast["focus"] = 7e-4
    assert error(line, fast, beam(line, delta=0)) < 1e-6


@pytest.mark.parametrize(
    "options, kind, message",
    [
        ({"jx": -1.0}, ValueError, "actions"),
        ({"delta": (1e-3, 0)}, ValueError, "lowest"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"keep": ["qff"]}, ValueError, "Did you mean qf"),
        ({"knobs": {"focs": (0, 1)}}, ValueError, "Did you mean focus"),
        ({"knobs": {"focus": 1.0}}, ValueError, "lowest and a highest"),
        ({"knobs": ["focus"]}, TypeError, "range"),
    ],
)
def test_bad_arguments(options, kind, message):
    with pytest.raises(kind, match=message):
        xm.fast_line(knobbed_ring(), **{"jx": J} | options)


def test_rings_that_no_map_stands_for():
    line = knobbed_ring()
    line["focus"] = 1.5
    with pytest.raises(xm.PhysicsError, match="unstable"):
        xm.fast_line(line, J)


def test_the_extractor_hands_its_map_over():
    line = rough_ring(point=xm.OneTurnMapExtractor(num_particles=1, num_turns=2))
    element = line.get("point").as_element(line, J, delta=1e-3)
    line.cycle("point", inplace=True)
    assert error(line, ring_of(turn=element), beam(line)) < 1e-6
    with pytest.raises(xm.PhysicsError, match="fast_line"):
        line.get("point").as_element(line, 5000 * J)


def test_a_swing_that_the_next_sextupole_takes_back_is_followed():
    """Between a pair at -I, the amplitude is five times what it is outside."""
    half = xt.LineSegmentMap(length=10, qx=0.5, qy=0.5)
    kick, rest = xt.Multipole(knl=[0, 0, 5e3]), xt.LineSegmentMap(length=10, qx=0.31, qy=0.18)
    parts = {"first": kick, "middle": xt.Marker(), "half": half, "second": kick, "rest": rest}
    line = xt.Line(parts, particle_ref=xt.Particles(p0c=2e9))
    fast = xm.fast_line(line, J, J / 100, keep="middle")
    particles = beam(line, jy=J / 100, delta=0)
    assert np.abs(tracked(line, particles, ele_stop="middle").px).max() > 4.5 * np.sqrt(2 * J)
    assert error(line, fast, particles) < 1e-6


def test_chromaticity_where_a_piece_spans_half_a_period():
    def cells(k, count):
        lenses = (xt.Multipole(knl=[0, k * (-1) ** i]) for i in range(2 * count))
        return [element for lens in lenses for element in (lens, xt.Drift(length=2.0))]

    pair = [xt.Multipole(knl=[0, 0, 1.0]), *cells(0.5**0.5, 2), xt.Multipole(knl=[0, 0, 1.0])]
    elements = dict(enumerate([*pair, xt.Marker(), *cells(0.6, 3)]))
    line = ring_of(**{f"e{i}": element for i, element in elements.items()})
    fast = xm.fast_line(line, 1e-6, delta=1e-3, keep=[f"e{len(pair)}"])
    ours, real = fast.twiss4d(), line.twiss4d()
    assert [ours.dqx, ours.dqy] == pytest.approx([real.dqx, real.dqy], abs=1e-3)


def test_twiss_from_a_low_beta_point():
    low = xt.LineSegmentMap(length=100, qx=0.16, qy=0.21, betx=0.1, bety=7e-4)
    tw = xm.fast_line(ring_of(sx=xt.Multipole(knl=[0, 0, 1.0]), arc=low), 1e-8, 4e-10).twiss4d()
    assert [tw.qy % 1, tw.bety[0]] == pytest.approx([0.21, 7e-4], rel=1e-5)


def test_beam_beam_kicks_stay_and_add_no_pieces():
    sizes = {"11": 1e-6, "12": 0, "22": 1e-8, "33": 4e-7, "34": 0, "44": 1e-8}
    slices = {"num_particles": [1e10], "zeta_center": [0.0]}
    slices |= {f"Sigma_{index}": value for index, value in sizes.items()}
    given = {f"slices_other_beam_{name}": value for name, value in slices.items()}
    kicks = {
        f"bb{i}": xf.BeamBeamBiGaussian3D(phi=1e-3, alpha=0, other_beam_q0=1, **given)
        for i in range(3)
    }
    line = fodo_ring(**kicks)
    fast = xm.fast_line(line, 1e-7, delta=3e-4)
    plain = xm.fast_line(fodo_ring(bb=xt.Marker()), 1e-7, delta=3e-4, keep=["bb"])
    assert fast.metadata["fast_line"]["pieces"] == plain.metadata["fast_line"]["pieces"]
    assert set(kicks) < set(fast.element_names)
