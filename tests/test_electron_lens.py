"""The thick electron lens: its physics, its integrator, and the element contract."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given
from hypothesis import strategies as st
from rings import fodo_ring, ring_of
from scipy.constants import c, epsilon_0, mu_0, physical_constants
from scipy.integrate import solve_ivp
from test_one_turn_map import tracking_error

import xmcmillan as xm
from xmcmillan import McMillanElectronLens

ELECTRON = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6
PROTON = xt.PROTON_MASS_EV
BEAMS = {
    "slow protons": {"mass0": PROTON, "q0": 1, "p0c": 68.5e6},
    "fast protons": {"mass0": PROTON, "q0": 1, "p0c": 7e12},
    "antiprotons": {"mass0": PROTON, "q0": -1, "p0c": 1e9},
    "electrons": {"mass0": ELECTRON, "q0": -1, "p0c": 150e6},
    "lead": {"mass0": 193.7e9, "q0": 54, "p0c": 18e9},
}
SIX = ("x", "px", "y", "py", "zeta", "pzeta")
LENS = {"length": 0.7, "current": 2.0, "voltage": 1e4, "radius": 2e-3}
POINTS = np.random.default_rng(0).uniform(-1, 1, (4, 6)) * [[5e-3], [2e-3], [5e-3], [2e-3]]
PEAK = 4e-4  # [rad]: about the largest kick of LENS on the electrons
every_beam = pytest.mark.parametrize("beam", BEAMS)


def lens(**changes):
    return McMillanElectronLens(**LENS | changes)


def particles(beam="electrons", points=POINTS, **more):
    return xt.Particles(**BEAMS[beam], **dict(zip(SIX, points, strict=False)), **more)


def through(thing, start=None, names=SIX, **options):
    """An element or a line. Elements share the one kernel of all lines."""
    line = thing if isinstance(thing, xt.Line) else xt.Line([thing])
    end = (particles() if start is None else start).copy()
    line.track(end, **options)
    assert (end.state == 1).all()
    return np.array([getattr(end, name) for name in names])


def enclosed(element, r2):
    """The share of the current inside this radius."""

    def uncut(r2):
        return r2 / (r2 + element.radius**2)

    cut2 = element.cut_radius**2
    return np.minimum(uncut(r2) / uncut(cut2), 1) if cut2 else uncut(r2)


def lorentz(element, start, paraxial=False):
    """(x, px, y, py, zeta) and the spin at the exit, by Lorentz's force and Thomas's precession.

    In SI fields and the particle's own momentum [eV]. `paraxial` takes the electrons' force as on
    a particle parallel to the axis, which is the element's Hamiltonian.
    """
    mass, charge = start.mass0 * start.mass_ratio, start.q0 * start.charge_ratio
    unit, G = start.p0c * start.mass_ratio, start.anomalous_magnetic_moment
    v_e = c * np.sqrt(1 - (1 + element.voltage / ELECTRON) ** -2)
    Bz, zero = element.ks * start.p0c / (c * start.q0), 0 * start.x
    line_charge, wire = -element.current / v_e, element.current * (1 - 2 * element.co_propagating)

    def slope(_, state):
        x, y, _, *rest = state.reshape(9, -1)
        P, spin = np.array(rest[:3]), np.array(rest[3:])
        energy = np.sqrt(mass**2 + (P * P).sum(0))
        v, shape = c * P / energy, enclosed(element, x * x + y * y) / (2 * np.pi * (x * x + y * y))
        E = line_charge / epsilon_0 * shape * np.array([x, y, zero])
        B = mu_0 * wire * shape * np.array([-y, x, zero]) + np.array([zero, zero, Bz])
        force = charge * c * (E + np.cross(v, B, axis=0)) / v[2]
        if paraxial:
            speed, solenoid = np.sqrt((v * v).sum(0)), np.array([v[1] * Bz, -v[0] * Bz, zero])
            force = charge * c * (E / speed + [-B[1], B[0], zero] + solenoid / v[2])
            force[2] = -(force[:2] * P[:2]).sum(0) / P[2]
        g = energy / mass
        field = (1 + G * g) * B - G * g * g / (g + 1) * v * (v * B).sum(0) / c**2
        field -= (G * g + g / (g + 1)) * np.cross(v, E, axis=0) / c**2
        turning = np.cross(spin, charge * c * c / energy * field, axis=0) / v[2]
        return np.ravel([*v[:2] / v[2], 1 - start.beta0 * c / v[2], *force, *turning])

    # The solenoid's ends kick by its vector potential, and the electrons' change the energy.
    def fringe(x, y):
        return charge * c * Bz / 2 * np.array([y, -x])

    across = np.array([start.px, start.py]) * unit + fringe(start.x, start.y)
    size = (1 + start.delta) * unit
    if not paraxial:
        assert not element.cut_radius
        rise = np.log1p((start.x**2 + start.y**2) / element.radius**2) / (4 * np.pi * epsilon_0)
        size = np.sqrt((np.hypot(size, mass) + charge * line_charge * rise) ** 2 - mass**2)
    state = [start.x, start.y, start.zeta, *across, np.sqrt(size**2 - (across**2).sum(0))]
    state += [start.spin_x, start.spin_y, start.spin_z]
    scale = np.ravel([zero + 1e-3] * 3 + [unit * 1e-3] * 3 + [zero + 1] * 3)
    end = solve_ivp(
        slope, (0, element.length), np.ravel(state), "DOP853", rtol=3e-14, atol=1e-14 * scale
    ).y[:, -1]
    x, y, zeta, *rest = end.reshape(9, -1)
    px, py = (rest[:2] - fringe(x, y)) / unit
    return np.array([x, px, y, py, zeta]), np.array(rest[3:])


@every_beam
@pytest.mark.parametrize("cut", [0.0, 3e-3])
def test_far_outside_it_is_xtracks_lens(beam, cut):
    start = particles(beam, [[0.3], [0.0], [-0.4], [0.0]])
    hollow = xt.Elens(current=2, voltage=1e4, elens_length=1e-4, inner_radius=0, outer_radius=1e-3)
    kicks = through(lens(length=1e-4, radius=2e-5, cut_radius=cut), start, ("px", "py"))
    np.testing.assert_allclose(kicks, through(hollow, start, ("px", "py")), rtol=1e-7)


@every_beam
@pytest.mark.parametrize("co_propagating", [False, True])
def test_it_follows_the_lorentz_force(beam, co_propagating):
    """Off momentum and with other species, which xt.Elens and xt.UniformSolenoid get wrong."""
    others = {"mass_ratio": [1, 1, 1, 2, 0.9, 1], "charge_ratio": [1, 1, 1, 1, 1.1, -1]}
    start = particles(beam, POINTS / 2, delta=[0, 0.1, -0.1, 0, 0.02, 0], **others)
    element = lens(ks=1.5, radius=1e-3, co_propagating=co_propagating)
    element.current = abs(0.3 / element.thin_twin(start).k1l) * 2
    ours, peak = through(element, start)[:5], 0.3 * 1e-3 / 2
    assert np.abs(ours - lorentz(element, start, paraxial=True)[0])[:4].max() < 1e-8 * peak
    miss = np.abs(ours - lorentz(element, start)[0])
    assert miss[:4].max() < 3e-5 * peak and miss[4].max() < 1e-10


def test_what_the_hamiltonian_leaves_out_goes_as_the_angles_squared():
    misses = []
    for size in (4.0, 1.0):
        element = lens(ks=1.0, radius=2e-3 * size, current=0.1 * size**2, tolerance=1e-10)
        start = particles("slow protons", POINTS * size)
        misses.append(np.abs(through(element, start)[:4] - lorentz(element, start)[0][:4]).max())
    assert np.log(misses[0] / 4 / misses[1]) / np.log(4) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("ks", [0.0, 3.0])
def test_the_order_is_six(ks):
    """From the changes on halving the step, which are far below what the ODE solver resolves."""
    start = particles(points=POINTS * [[1], [4], [1], [4]])
    ends = [through(lens(ks=ks, num_steps=n), start)[:4] for n in (12, 24, 48)]
    coarse, fine = np.abs(np.diff(ends, axis=0)).max(axis=(1, 2))
    assert np.log2(coarse / fine) == pytest.approx(6, abs=0.2)
    assert np.abs(ends[-1] - lorentz(lens(ks=ks), start, paraxial=True)[0][:4]).max() < 1e-9 * PEAK


@given(
    k1l=st.floats(-4, 4).filter(lambda k: abs(k) > 0.01),
    ks=st.floats(-15, 15),
    sizes=st.tuples(st.floats(-1.5, 1), st.floats(-1.5, 1)),
    tolerance=st.sampled_from([1e-5, 1e-8]),
)
def test_the_chosen_steps_keep_the_tolerance(k1l, ks, sizes, tolerance):
    start = particles(points=POINTS * 10.0 ** np.tile(sizes, 2)[:, None])
    element = lens(ks=ks, tolerance=tolerance)
    element.current *= k1l / element.thin_twin(start).k1l
    assert element.integration_error(start) < tolerance


@pytest.mark.parametrize("changes", [{"num_steps": 1}, {"tolerance": 1e-5}, {"cut_radius": 3e-3}])
def test_it_states_its_error(changes):
    element, start = lens(ks=1.0, **changes), particles()
    miss = through(element)[:4] - lorentz(element, start, paraxial=True)[0][:4]
    peak = abs(element.thin_twin(start).k1l) * 1e-3
    error = np.abs(miss / [[0.7], [1], [0.7], [1]]).max() / peak
    assert element.integration_error(start) == pytest.approx(error, rel=0.1) and error < 1e-4
    assert np.array_equal(start.x, POINTS[0])


@pytest.mark.parametrize("ks", [0.0, -2.0, 30.0])
def test_without_current_it_is_xtracks_solenoid(ks):
    start, names = particles("slow protons", delta=np.linspace(-0.1, 0.1, 6)), (*SIX, "s", "ax")
    moves = {"shift_x": 1e-3, "shift_s": 0.01, "rot_x_rad": 0.01, "rot_shift_anchor": 0.2}
    ours = through(lens(current=0, ks=ks, **moves), start, names)
    theirs = through(xt.UniformSolenoid(length=0.7, ks=ks, **moves), start, names)
    np.testing.assert_allclose(ours, theirs, atol=1e-15)


@pytest.mark.parametrize("cut", [0.0, 8e-3])
def test_it_shrinks_to_its_thin_twin(cut):
    start, lengths, misses = particles("lead", chi=0.9, charge_ratio=0.9), [0.2, 0.1, 0.05], []
    for length in lengths:
        element = lens(length=length, cut_radius=cut, co_propagating=False, shift_x=2e-4)
        element.current = element.current_for(start, k1l=0.4)
        twin, half = element.thin_twin(start), xt.Drift(length=length / 2, model="exact")
        assert (twin.k1l, twin.radius) == pytest.approx((0.4, 2e-3))
        thin = through(xt.Line([half, twin, half.copy()]), start)
        misses.append(np.abs(through(element, start) - thin)[[1, 3]].max())
    # The particle moves under the kick, which a thin lens does not let it.
    assert np.polyfit(np.log(lengths), np.log(misses), 1)[0] == pytest.approx(1, abs=0.15)
    assert misses[-1] < 0.01 * PEAK


@pytest.mark.parametrize("beam, spread", [("electrons", -0.2), ("slow protons", 0.15)])
@pytest.mark.parametrize("ks", [0.0, 1.0])
def test_the_current_for_a_tune_spread(beam, spread, ks):
    element, beta, tune = lens(ks=ks, cut_radius=9e-3), 2.0, 3.28
    element.current = element.current_for(
        particles(beam), tune_spread=abs(spread), beta=beta, tune=tune
    )
    # The ring without current is one matrix from the lens's centre, where its rotation is undone.
    back = xt.UniformSolenoid(length=-0.35, ks=ks)
    rest = xt.LineSegmentMap(qx=tune, qy=tune, betx=beta, bety=beta)
    line = xt.Line([back, element, back.copy(), rest])
    matrix = through(line, particles(beam, 1e-9 * np.eye(4)))[:4] / 1e-9
    tunes = np.abs(np.angle(np.linalg.eigvals(matrix))) / (2 * np.pi)
    np.testing.assert_allclose(tunes, 0.28 + spread, atol=1e-8)
    assert element.current > 0


def test_currents_that_cannot_be_had():
    with pytest.warns(xm.PhysicsWarning, match="defocus this beam.*negative current"):
        assert lens().current_for(xm.lattices.round_ring(), k1l=0.4) < 0
    with pytest.raises(xm.PhysicsError, match="half integer"):
        lens().current_for(particles(), tune_spread=0.25, beta=2.0)
    with pytest.raises(TypeError, match="needs beta"):
        lens().current_for(particles(), tune_spread=0.1)
    with pytest.raises(TypeError, match="either k1l or tune_spread"):
        lens().current_for(particles())
    with pytest.raises(ValueError, match="particle_ref"):
        lens().thin_twin(xt.Line([xt.Drift()]))


@pytest.mark.parametrize("changes", [{}, {"num_steps": 1}, {"cut_radius": 1e-3}])
def test_symplectic_in_six_dimensions_and_reversible(changes):
    line = xt.Line([lens(current=0.3, ks=2.0, shift_x=1e-4, rot_s_rad=0.2, **changes)])
    point = np.array([[3e-3, 1e-3, -2e-3, 1e-3, 0.1, 1e-2]]).T
    steps = 1e-7 * np.hstack([np.eye(6), -np.eye(6)])
    image = through(line, particles("slow protons", point + steps))
    jacobian, form = (image[:, :6] - image[:, 6:]) / 2e-7, np.kron(np.eye(3), [[0, 1], [-1, 0]])
    np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-8)
    back = through(line, particles(points=through(line)), backtrack=True)
    np.testing.assert_allclose(back[:5], [*POINTS, np.zeros(6)], atol=1e-15)


def ring(**changes):
    return fodo_ring(e=lens(**{"current": 0.5, "ks": 0.1, "radius": 5e-3} | changes))


def test_twiss_match_and_tables():
    line = ring(ks=0.0)
    line["amperes"] = 0.5
    line["e"].current = "amperes"
    vary, target = xt.Vary("amperes", step=1e-4), xt.Target("qx", 1.76, tol=1e-9)
    line.match(method="4d", chrom=False, vary=vary, targets=target)
    k1 = line["e"].thin_twin(line).k1l / 0.7
    twin = fodo_ring(e=xt.Quadrupole(length=0.7, k1=k1))
    twiss = line.twiss4d(chrom=False, strengths=True)
    assert twin.twiss4d(chrom=False).qx == pytest.approx(1.76, abs=1e-8)
    assert twiss["k1l", "e"] == pytest.approx(0.7 * k1) and k1 > 0
    np.testing.assert_array_equal(line.survey().X, twin.survey().X)
    assert ring().get_table(attr=True)["ks", "e"] == 0.1


def test_every_setting_follows_a_knob():
    settings = LENS | {"ks": 1.0, "cut_radius": 4e-3}
    env = xt.Environment()
    env["scale"] = 1.0
    env.new("e", "McMillanElectronLens", **{k: f"{v} * scale" for k, v in settings.items()})
    line = env.new_line(components=[env.new("clone", "e")])
    through(line)
    env["scale"] = 1.1
    expected = through(lens(**{key: value * 1.1 for key, value in settings.items()}))
    np.testing.assert_array_equal(through(line), expected)
    np.testing.assert_array_equal(through(env.new_line(components=["e"])), expected)
    with pytest.raises(ValueError, match="must be positive"):
        env["scale"] = -1.0


@pytest.mark.parametrize("scheme", [xt.Teapot(3), xt.Uniform(4, mode="thick")])
def test_slices_are_the_same_lens(scheme):
    moves = {"shift_y": 1e-3, "rot_y_rad": 1e-3, "rot_shift_anchor": 0.3}
    line = ring_of(e=lens(ks=1.0, **moves))
    line.slice_thick_elements([xt.Strategy(scheme)], with_progress=False)
    line.insert("marker", xt.Marker(), at=0.123, with_progress=False)
    line["e"].current = 1.5
    expected = through(lens(ks=1.0, current=1.5, **moves))
    assert line.get_length() == pytest.approx(0.7) and len(line.element_names) > 5
    np.testing.assert_allclose(through(line), expected, atol=2e-8 * PEAK)
    assert line.get_table(attr=True).k1l.sum() == pytest.approx(line["e"].thin_twin(line).k1l)
    line.optimize_for_tracking(verbose=False)
    np.testing.assert_allclose(through(line), expected, atol=2e-8 * PEAK)


def sample():
    """The line of tests/data/electron_lens_v1.json."""
    line = xt.Line({"a": xt.Drift(length=1), "m": xt.Marker(), "b": xt.Drift(length=2)})
    line["amperes"] = 2.0
    options = {"cut_radius": 9e-3, "co_propagating": True, "tolerance": 1e-9, "shift_x": 1e-4}
    xm.install_electron_lens(line, "cut", 1.1, **LENS | {"current": "amperes"}, ks=1.0, **options)
    xm.install_electron_lens(line, "whole", 2.5, **LENS, num_steps=3)
    return line


def test_copies_and_files(tmp_path):
    line = sample()
    line.env.lines["ring"] = line
    line.to_json(tmp_path / "line.json")
    saved = Path(__file__).parent / "data/electron_lens_v1.json"
    copies = [line.copy(), line.env.copy()["ring"], pickle.loads(pickle.dumps(line))]
    copies += [xt.load(tmp_path / "line.json"), xt.load(saved)]
    for each in (line, *copies):
        each["amperes"] = 1.0
        np.testing.assert_array_equal(through(each), through(line))
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        McMillanElectronLens.from_dict(lens().to_dict() | {"format_version": 2})


def test_series_maps():
    line = ring(shift_x=1e-3, rot_y_rad=1e-3, co_propagating=True)
    line.cut_at_s([line.get_table()["s", "e"] + 0.2], with_progress=False)
    line.append("again", lens(current=0.1, radius=5e-3))
    m = xm.one_turn_map(line, order=5, plane="xy")
    assert m.probed == () and m.symplectic_error < 1e-9
    starts = m.closed_orbit[:, None] + POINTS * [[2e-3], [1e-3], [2e-3], [1e-3]]
    tracked = through(line, line.build_particles(**dict(zip(SIX, starts, strict=False))))[:4]
    np.testing.assert_allclose(m(*starts), tracked, atol=1e-14, rtol=0)


def test_the_fitted_invariant_equals_the_series():
    arc = xt.LineSegmentMap(qx=0.327, qy=0.21, betx=10.0, bety=10.0)
    line = ring_of(arc=arc, sx=xt.Multipole(knl=[0, 0, 3.0]), e=lens(radius=0.02, current=3.0))
    line.append("back", xt.Drift(length=-0.7))
    fitted, series = (xm.nonlinear_twiss(line, 10, method=way) for way in ("fit", "auto"))
    assert fitted.separatrix.area == pytest.approx(series.separatrix.area, rel=0.01)
    # The lens moves the tune towards 1/3 by k1l beta / 4 pi, and both must see that.
    shift = line["e"].thin_twin(line).k1l * 10.0 / (4 * np.pi)
    assert [fitted.tune - 0.327, series.tune - 0.327] == pytest.approx([shift] * 2, rel=0.01)


def test_high_orders_and_the_fast_line_agree_with_the_ring():
    line = ring(ks=0.0, current=0.3, radius=0.02)
    assert tracking_error(line, xm.one_turn_map(line, order=10, method="series"), 3e-4) < 1e-13
    fast = xm.fast_line(line, 1e-7)
    start = line.build_particles(x=POINTS[0] / 10, y=POINTS[2] / 10)
    np.testing.assert_allclose(through(fast, start)[:4], through(line, start)[:4], atol=1e-8)


@pytest.mark.parametrize("model", ["mean", "quantum", None])
def test_without_current_it_radiates_and_turns_the_spin_as_the_solenoid(model):
    names, ends = (*SIX, "spin_x", "spin_y", "spin_z"), []
    for element in (lens(current=0, ks=2.0), xt.UniformSolenoid(length=0.7, ks=2.0)):
        line = xt.Line([element])
        line.configure_spin("auto")
        line.configure_radiation(model)
        points = dict(zip(SIX, 10 * POINTS, strict=False))
        start = xt.Particles("electron", p0c=2e10, **points, spin_x=0.6, spin_z=0.8)
        start.anomalous_magnetic_moment = 1.16e-3
        start._init_random_number_generator(seeds=np.arange(1, 7))
        ends.append(through(line, start, names))
    np.testing.assert_allclose(*ends, atol=1e-13)
    assert (ends[0][5] < -1e-7).any() == bool(model) and np.abs(ends[0][6] - 0.6).min() > 0.1


@pytest.mark.parametrize("beam", ["slow protons", "electrons"])
@pytest.mark.parametrize("co_propagating", [False, True])
@pytest.mark.parametrize("ks", [0.0, 1.0])
def test_the_electrons_turn_the_spin(beam, co_propagating, ks):
    if ks and xt.__version__.startswith("0.118."):
        pytest.skip("xtrack 0.118 turns the spin with the wrong sign of a solenoid's potential")
    current = 0.1 if beam == "slow protons" else 2.0
    element = lens(current=current, ks=ks, co_propagating=co_propagating)
    line, start = xt.Line([element]), particles(beam, spin_x=0.6, spin_z=0.8)
    start.anomalous_magnetic_moment = 1.79 if beam == "slow protons" else 1.16e-3
    line.configure_spin("auto")
    # In a solenoid, the model leaves out that the potential alters the speed, and so the turning.
    expected, without = (lorentz(e, start, bool(ks))[1] for e in (element, lens(current=0, ks=ks)))
    miss = through(line, start, ("spin_x", "spin_y", "spin_z")) - expected
    assert np.abs(miss).max() < 2e-3 * np.abs(expected - without).max()


def test_it_radiates_as_a_dipole_that_bends_as_much():
    start = xt.Particles("electron", p0c=2e10, x=2e-3)
    line = xt.Line([lens(current=50.0)])
    line.cut_at_s([0.2], with_progress=False)
    dipole = xt.Line([xt.Multipole(knl=[-through(line, start)[1, 0]], length=0.7)])
    for each in (line, dipole):
        each.configure_radiation("mean")
    ours, theirs = (through(each, start, ["delta"]).item() for each in (line, dipole))
    assert ours == pytest.approx(theirs, rel=1e-3) and ours < -1e-11


def test_making_up_for_radiation_does_not_take_the_gun_for_a_cavity():
    rings = []
    for element in (lens(current=1e-3), xt.Drift(length=0.7)):
        arc = xt.LineSegmentMap(qx=0.31, qy=0.22, betx=5.0, bety=5.0)
        kicks = {name: xt.Multipole(knl=[k], length=0.1) for name, k in (("a", 1e-3), ("b", -1e-3))}
        line = ring_of(arc=arc, **kicks, e=element, rf=xt.Cavity(voltage=1e5, frequency=1e8))
        line.set_particle_ref("electron", p0c=5e9)
        line.configure_radiation("mean")
        line.compensate_radiation_energy_loss(delta0=0.0, verbose=False)
        rings.append(line)
    ours, theirs = (line["rf"].phase_taper for line in rings)
    assert ours == pytest.approx(theirs, abs=1e-8) and abs(ours - np.pi) > 1e-3
    assert rings[0].get_table(attr=True)["voltage", "e"] == 0
