"""The element contract, as far as it applies to a map; and the fit behind it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import ring_of
from test_element_contract import every_switch, other_context, polarised_electrons
from test_fast_line import J, beam, knobbed_ring, maps, tracked

import xmcmillan as xm
from xmcmillan._xsuite.beam import Beam
from xmcmillan.algebra.sparse_fit import Design, disc_samples
from xmcmillan.ring.ring import Ring

SAMPLE = Path(__file__).parent / "data/polynomial_map_v1.json"
FORM = np.kron(np.eye(3), [[0, 1], [-1, 0]])


def twist(strength=1e4, tune=0.31, **more):
    """G = -strength X^3 / 3 + d (X^2 + PX^2), then a rotation: a kick, and a chromaticity."""
    c, s = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)
    frames = [np.eye(4), np.kron(np.eye(2), [[c, s], [-s, c]])]
    generator = [[3, 0, 0, 0, 0], [2, 0, 0, 0, 1], [0, 2, 0, 0, 1]], [-strength / 3, 1, 1]
    limits = dict(actions=(1e-6, 1e-6), deltas=(-0.01, 0.01), chi_width=1.0)
    return xm.PolynomialMap(1.0, frames, np.zeros((2, 4, 2)), ([], []), generator, **limits | more)


@pytest.fixture(scope="module")
def fast():
    return xm.fast_line(knobbed_ring(), J, J, 1e-3, {"focus": (0, 1e-3)})


@pytest.fixture(scope="module")
def particles():
    return beam(knobbed_ring(), count=45)


def test_closed_forms():
    before = xt.Particles(p0c=2e9, x=[1e-3, 1e-3], delta=[0, 0.01])
    kicked, turned = (tracked(ring_of(e=twist(k, tune=0)), before) for k in (100.0, 0.0))
    assert kicked.px[0] == pytest.approx(100 * 1e-6, rel=1e-14)
    # The midpoint rule turns by 2 atan(d), and the path is the generator's derivative.
    assert np.arctan2(-turned.px[1], turned.x[1]) == pytest.approx(2 * np.arctan(0.01), rel=1e-13)
    slip = turned.zeta[1] * turned.rvv[1] - (turned.rvv[1] - 1)
    assert slip == pytest.approx(1e-6 / (1 + 0.01**2), rel=1e-9)


def test_a_piece_is_symplectic_in_six_dimensions_and_its_series_is_its_map(fast, particles):
    for element in maps(fast):
        line = ring_of(e=element.copy())
        start = {n: float(getattr(particles, n)[0]) / 2 for n in ("x", "px", "y", "py", "delta")}
        series = xt.ParticlesTpsa(order=4, p0c=2e9, **start)
        line.track(series)
        rows = [
            [series.coefficient(n, tuple(e)) for e in np.eye(6, dtype=int)] for n in xt.tpsa.COORDS
        ]
        rvv = np.r_[np.ones(5), xt.Particles(p0c=2e9, **start).rvv]  # from delta to pzeta
        jacobian = rvv[:, None] * rows / rvv
        assert np.abs(jacobian.T @ FORM @ jacobian - FORM).max() < 1e-12
        moved = tracked(line, xt.Particles(p0c=2e9, **start | {"x": start["x"] + 1e-5}))
        powers = [series.coefficient("px", (k, 0, 0, 0, 0, 0)) for k in range(4, -1, -1)]
        assert np.polyval(powers, 1e-5) == pytest.approx(moved.px[0], abs=1e-15)


def test_the_action_does_not_drift_in_a_million_turns():
    line, start = ring_of(e=twist(30.0)), xt.Particles(p0c=2e9, x=1e-3, delta=3e-3)

    def action():
        start.at_turn = 0
        line.track(start, num_turns=3000, turn_by_turn_monitor=True)
        t, record = np.arange(1, 3001) / 3001, line.record_last_track
        return np.average(record.x[0] ** 2 + record.px[0] ** 2, weights=np.exp(-1 / (t * (1 - t))))

    first = action()
    line.track(start, num_turns=10**6)
    assert action() == pytest.approx(first, rel=1e-8) and start.state[0] == 1


@every_switch
def test_it_cannot_radiate_or_carry_spin_and_says_so(switch):
    line = ring_of(e=twist(actions=(1.0, 1.0), strength=1.0))
    assert (polarised_electrons(line, switch).state == -703).all()
    line.configure_radiation(None)
    line.configure_spin(None)
    for way in (line, line.get("e")):
        way.track(particle := xt.Particles(p0c=2e9, x=1e-4))
        assert particle.state[0] == 1


def test_nor_with_beamstrahlung():
    line, context = ring_of(e=twist()), other_context("openmp")  # whose kernel is a small one
    line.build_tracker(_context=context, compile=False)
    line.configure_radiation(model="mean", model_beamstrahlung="mean")
    line.track(particle := xt.Particles(p0c=2e9, x=1e-4, _context=context))
    assert particle.state[0] == -703


def test_copy_pickle_and_json(fast, particles, tmp_path):
    fast["focus"] = 3e-4
    expected = tracked(fast, particles)
    fast.to_json(tmp_path / "fast.json")
    for copy in (fast.copy(), pickle.loads(pickle.dumps(fast)), xt.load(tmp_path / "fast.json")):
        assert np.array_equal(tracked(copy, particles).px, expected.px)
        copy["focus"] = 0.0
        assert not np.array_equal(tracked(copy, particles).px, expected.px)
        assert copy.metadata["fast_line"] == fast.metadata["fast_line"]


def test_the_saved_sample_still_opens(particles):
    saved, line = xt.load(SAMPLE), knobbed_ring()
    saved["focus"] = line["focus"] = 5e-4
    np.testing.assert_allclose(tracked(saved, particles).x, tracked(line, particles).x, atol=1e-5)
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        xm.PolynomialMap.from_dict(twist().to_dict() | {"format_version": 99})


@pytest.mark.parametrize(
    "damage",
    [
        {"frames": np.ones((2, 4, 4))},
        {"generator": ([[99, 0, 0, 0, 0]], [1.0])},
        {"orbits": np.zeros((2, 4, 3))},
    ],
)
def test_a_damaged_map_is_refused(damage):
    with pytest.raises(ValueError, match="PolynomialMap"):
        xm.PolynomialMap.from_dict(twist().to_dict() | damage)


def test_every_vector_width_and_any_neighbours_give_the_same(fast, particles):
    line = fast.copy()
    expected = tracked(line, particles)
    assert tracked(line, particles.filter(particles.particle_id == 40)).px[0] == expected.px[40]
    for bits in (256, 128):
        for element in maps(line):
            element.widest_vector = bits
        np.testing.assert_allclose(tracked(line, particles).px, expected.px, atol=1e-16, rtol=0)


@pytest.mark.filterwarnings("ignore:Non-empty compiler output")
@pytest.mark.parametrize("name", ["openmp", "opencl"])
def test_the_same_numbers_on_every_context(name, fast, particles):
    context, rings = other_context(name), []
    for place in (xo.context_default, context):
        rings.append(ring_of(e=maps(fast)[0].copy(_context=place)))
        rings[-1].build_tracker(_context=place)
        rings[-1].get("e").knob_0 = 8e-4
    start = particles.copy()
    start.x[3] = 1.0
    there = start.copy(_context=context)
    rings[1].track(there)
    ours, expected = there.copy(_context=xo.context_default), tracked(rings[0], start)
    ours.sort(interleave_lost_particles=True)
    assert np.array_equal(ours.state, expected.state) and ours.state[3] == -702
    np.testing.assert_allclose([ours.px, ours.zeta], [expected.px, expected.zeta], atol=1e-15)


def test_the_direct_kernel_is_line_track(particles):
    line = knobbed_ring()
    line.insert("jaw", xt.LimitRect(max_x=3e-3), at=5.0)
    expected = Beam.of(tracked(line, particles))
    ours = Ring(line, threads=3).turn(Beam.of(particles))
    assert 0 < np.sum(ours["state"] == 0) < 40
    for name in ("x", "py", "zeta", "s", "state", "at_turn", "at_element", "particle_id"):
        assert np.array_equal(ours[name], expected[name])


def test_the_fit_converges_geometrically_and_holds_between_its_samples():
    def function(p):
        return np.array([(p[0] * p[4] + p[1] ** 2) / (1 - 0.1 * p[0])])

    design, fresh, sizes = Design(disc_samples(1200, 0)), disc_samples(3000, 1), []
    for tolerance in (1e-3, 1e-6, 1e-9):
        found = design.fit(function(design.points) / tolerance, 400).polynomial
        assert np.abs(tolerance * found(fresh) - function(fresh)).max() < 2 * tolerance
        sizes.append(found.exponents.sum(axis=1).max())
    assert sizes == sorted(set(sizes)) and sizes[-1] <= 11
    assert design.fit(np.abs(design.points[:1]) / 1e-6, 400) is None
