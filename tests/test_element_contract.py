"""One contract for every element. A class without a case here fails the first test."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from rings import arc, fodo_ring, ring_of
from test_one_turn_map import tracking_error
from test_probing import difference

import xmcmillan as xm

OPTICS = {"beta": 8.0, "tune": 0.7, "k1l": 0.01}
CASES = {
    "sextupole": (xm.McMillanSextupole, {"k2l": 3.0, **OPTICS}),
    "octupole": (xm.McMillanOctupole, {"k3l": -200.0, **OPTICS}),
    "mixed": (xm.McMillanLens, {"k2l": -2.0, "k3l": 100.0, **OPTICS}),
    "flat": (xm.McMillanLens, {"k2l": -2.0, "k3l": 100.0, "flat": True, **OPTICS}),
    "axial": (xm.AxialMcMillanLens, {"k1l": 0.02, "radius": 0.03}),
    "extractor": (xm.OneTurnMapExtractor, {"num_particles": 8, "num_turns": 3}),
}
LENSES = [name for name in CASES if name != "extractor"]
POINTS = np.random.default_rng(0).uniform(-1, 1, (4, 8)) * [[8e-3], [1e-3], [8e-3], [1e-3]]
NAMES = ("x", "px", "y", "py")
every_element = pytest.mark.parametrize("case", CASES)
every_lens = pytest.mark.parametrize("case", LENSES)


def make(case, **more):
    cls, settings = CASES[case]
    return cls(**settings | more)


def through(line, points=POINTS, context=None, chi=1.0, **options):
    coordinates = dict(zip(NAMES, points, strict=True))
    particles = xt.Particles(
        p0c=2e9, chi=chi, charge_ratio=1.0, delta=0.0, **coordinates, _context=context
    )
    line.track(particles, **options)
    particles = particles.copy(_context=xo.context_default)
    return np.array([getattr(particles, name)[np.argsort(particles.particle_id)] for name in NAMES])


def alone(case, **more):
    return ring_of(e=make(case, **more))


def everything():
    cell = {
        "qf": xt.Quadrupole(length=0.2, k1=2.0),
        "d": xt.Drift(length=2),
        "qd": xt.Multipole(knl=[0, -0.45]),
    }
    return ring_of(**cell, d2=xt.Drift(length=2), **{case: make(case) for case in CASES})


def test_every_class_has_a_case():
    # The thick ones keep it in test_polynomial_map.py and test_electron_lens.py.
    thin = set(xm.element_classes) - {xm.PolynomialMap, xm.McMillanElectronLens}
    assert {cls for cls, _ in CASES.values()} == thin


@every_element
def test_symplectic(case):
    line, steps = alone(case), 1e-6 * np.hstack([np.eye(4), -np.eye(4)])
    form = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    for point in POINTS.T:
        image = through(line, point[:, None] + steps)
        jacobian = (image[:, :4] - image[:, 4:]) / 2e-6
        np.testing.assert_allclose(jacobian.T @ form @ jacobian, form, atol=1e-9)


@every_element
def test_scales_with_chi(case):
    line = alone(case)
    np.testing.assert_allclose(
        through(line, chi=0.25) - POINTS, (through(line) - POINTS) / 4, atol=1e-18
    )


@every_element
def test_shifts_and_rotations(case):
    c, s = np.cos(0.3), np.sin(0.3)
    rotation, shift = np.kron([[c, s], [-s, c]], np.eye(2)), np.array([[1e-3, 0, -2e-3, 0]]).T
    expected = rotation.T @ through(alone(case), rotation @ (POINTS - shift)) + shift
    moved = alone(case, shift_x=1e-3, shift_y=-2e-3, rot_s_rad=0.3)
    np.testing.assert_allclose(through(moved), expected, atol=1e-17)


@every_element
def test_backtracks(case):
    line = fodo_ring(e=make(case, shift_x=1e-3, rot_s_rad=0.1))
    np.testing.assert_allclose(through(line, through(line), backtrack=True), POINTS, atol=1e-12)


@every_element
def test_twiss_survey_and_tables(case):
    element = make(case)
    strengths = [0, *(getattr(element, f"k{n}l", 0.0) for n in (1, 2, 3))]
    ours, twin = fodo_ring(e=element), fodo_ring(e=xt.Multipole(knl=strengths))
    twiss = ours.twiss4d(strengths=True, chrom=False)
    assert twiss.qx == pytest.approx(twin.twiss4d(chrom=False).qx, abs=1e-8)
    np.testing.assert_array_equal(ours.survey().X, twin.survey().X)
    for column in ("k1l", "k2l", "k3l"):
        expected = twin.get_table(attr=True)[column]
        np.testing.assert_array_equal(ours.get_table(attr=True)[column], expected)
        np.testing.assert_array_equal(twiss[column], expected)


@every_lens
def test_match(case):
    line = fodo_ring(e=make(case))
    line["k"] = 0.01
    line["e"].k1l = "k"
    vary, target = xt.Vary("k", step=1e-6), xt.Target("qx", 1.72, tol=1e-8)
    line.match(method="4d", chrom=False, vary=vary, targets=target)
    assert line.twiss4d(chrom=False).qx == pytest.approx(1.72, abs=1e-8) and line["k"] != 0.01


@every_lens
def test_every_strength_follows_a_knob(case):
    cls, settings = CASES[case]
    for field in settings.keys() - {"flat"}:
        env = xt.Environment()
        env["scale"] = 1.0
        env.new("e", cls, **settings | {field: f"{settings[field]} * scale"})
        line = env.new_line(components=["e"])
        before = through(line)
        env["scale"] = 1.1
        expected = through(alone(case, **{field: settings[field] * 1.1}))
        np.testing.assert_array_equal(through(line), expected)
        assert not np.array_equal(before, expected)


@every_element
def test_new_place_insert_clone_and_repeat(case):
    cls, settings = CASES[case]
    env = xt.Environment()
    env.new("a", cls, **settings)
    env.new("b", cls.__name__, **settings)
    env.new("c", "a")
    line = env.new_line(length=4, components=[env.place(n, at=s) for s, n in enumerate("abca")])
    line.insert("d", make(case), at=3.5)
    parts = [p for length in (1, 1, 1, 0.5, 0.5) for p in (make(case), xt.Drift(length=length))]
    expected = through(xt.Line(parts))
    np.testing.assert_allclose(through(line), expected, atol=1e-17)
    line.discard_tracker()
    line.replace_all_repeated_elements()
    np.testing.assert_allclose(through(line.clone("copy")), expected, atol=1e-17)


@every_element
def test_slicing_and_optimizing(case):
    line = ring_of(e=make(case), q=xt.Quadrupole(length=1, k1=0.5), d=xt.Drift(length=2))
    line.append("e")
    thick = through(line)
    line.discard_tracker()
    line.slice_thick_elements([xt.Strategy(xt.Teapot(40))])
    sliced = through(line)
    np.testing.assert_allclose(sliced, thick, atol=2e-6)
    line.optimize_for_tracking(verbose=False)
    np.testing.assert_allclose(through(line), sliced, atol=1e-13)


@every_element
def test_copy_and_pickle(case):
    line = fodo_ring(e=make(case, shift_x=1e-3))
    expected = through(line)
    line.env.lines["ring"] = line
    for copy in (line.copy(), line.env.copy()["ring"], pickle.loads(pickle.dumps(line))):
        np.testing.assert_array_equal(through(copy), expected)


SWITCHES = {
    "mean radiation": lambda line: line.configure_radiation("mean"),
    "quantum radiation": lambda line: line.configure_radiation("quantum"),
    "spin": lambda line: line.configure_spin("auto"),
}
every_switch = pytest.mark.parametrize("switch", SWITCHES)


def polarised_electrons(line, switch):
    """Through the line, with radiation or spin on."""
    line.set_particle_ref("electron", p0c=2e9, anomalous_magnetic_moment=1.16e-3)
    SWITCHES[switch](line)
    start = dict(zip(NAMES, POINTS, strict=True))
    particles = line.build_particles(**start, spin_x=0.6, spin_z=0.8, mode="set")
    particles._init_random_number_generator(seeds=np.arange(1, 9))
    line.track(particles)
    return particles


@every_element
@every_switch
def test_with_radiation_and_spin_it_is_a_thin_multipole(case, switch):
    twin = xt.Multipole(knl=[0, 0.01, 3, 100])
    lone, thin = (polarised_electrons(ring_of(e=e), switch) for e in (make(case), twin))
    for name in ("state", "delta", "zeta", "spin_x", "spin_y", "spin_z"):
        np.testing.assert_array_equal(getattr(lone, name), getattr(thin, name))
    np.testing.assert_array_equal([getattr(lone, name) for name in NAMES], through(alone(case)))


@every_switch
def test_magnets_radiate_and_turn_the_spin_beside_a_lens(switch):
    rings = (fodo_ring(e=e) for e in (make("mixed"), make("mixed").to_multipole(order=20)))
    ours, twin = (polarised_electrons(ring, switch) for ring in rings)
    assert (ours.state == 1).all() and np.abs(ours.spin_x - 0.6).min() > 1e-2
    assert (ours.delta < -1e-6).all() == (switch != "spin")
    for name in (*NAMES, "delta", "spin_x", "spin_y", "spin_z"):
        np.testing.assert_allclose(getattr(ours, name), getattr(twin, name), atol=1e-11)


@every_element
def test_the_element_tracks_on_its_own(case):
    np.testing.assert_array_equal(through(make(case)), through(alone(case)))


@pytest.mark.parametrize("imports", ["xmcmillan, xtrack", "xtrack, xmcmillan"])
def test_plain_load_in_a_new_process(tmp_path, imports):
    line = everything()
    line["k"] = 2.0
    line["sextupole"].k2l = "k"
    line.to_json(tmp_path / "line.json")
    script = (
        f"import {imports}; line = xtrack.load('line.json'); line['k'] = 2.5; "
        "p = line.build_particles(x=5e-3, y=1e-3); line.track(p); print(float(p.px[0]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    line["k"] = 2.5
    assert float(done.stdout.split()[-1]) == through(line, [5e-3, 0, 1e-3, 0])[1, 0], done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["line.json"]


def test_the_saved_sample_still_opens():
    saved, fresh = xt.load(Path(__file__).parent / "data/elements_v1.json"), everything()
    expected = through(fresh, num_turns=2)
    np.testing.assert_allclose(
        saved.get("extractor").records, fresh.get("extractor").records, atol=1e-15
    )
    np.testing.assert_allclose(through(saved, num_turns=2), expected, atol=1e-15)
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        xm.McMillanLens.from_dict(make("mixed").to_dict() | {"format_version": 99})


@every_element
def test_power_series_maps_are_exact(case):
    line = fodo_ring(e=make(case, shift_x=2e-3, shift_s=0.01, rot_y_rad=0.01))
    m = xm.one_turn_map(line, order=10, at="qd::3", method="series")
    assert m.probed == () and m.symplectic_error < 1e-11
    assert tracking_error(line, m, 3e-4) < 1e-13


def test_xtracks_own_power_series_tracking():
    line, series = (
        ring_of(**{case: make(case) for case in CASES}),
        xt.ParticlesTpsa(order=2, p0c=2e9),
    )
    line.track(series)
    assert series.coefficient("px", (2, 0, 0, 0, 0, 0)) == pytest.approx(-(3 - 2 - 2) / 2)


def other_context(name):
    if name == "openmp":
        return xo.ContextCpu(omp_num_threads=2)
    pyopencl = pytest.importorskip("pyopencl", reason="needs pyopencl and an OpenCL driver")
    try:
        pyopencl.get_platforms()
    except pyopencl.Error:
        pytest.skip("needs an OpenCL driver")
    return xo.ContextPyopencl()


@pytest.mark.filterwarnings("ignore:Non-empty compiler output")
@pytest.mark.parametrize("name", ["openmp", "opencl"])
def test_the_same_numbers_on_every_context(name):
    # No magnets: xtrack's own need a generic address space, which Debian's PoCL lacks.
    def ring():
        thick = xm.McMillanElectronLens(0.5, 2.0, 1e4, 4e-3, ks=0.1, cut_radius=6e-3, shift_x=1e-4)
        line = ring_of(arc=arc(0.31), **{c: make(c) for c in CASES}, thick=thick, cut=thick.copy())
        line.cut_at_s([0.7], with_progress=False)
        return line

    serial, line = ring(), ring()
    context = other_context(name)
    line.build_tracker(_context=context)
    ours = through(line, context=context, num_turns=3)
    np.testing.assert_allclose(ours, through(serial, num_turns=3), atol=1e-15)
    recorded = line.get("extractor")._passes()
    np.testing.assert_allclose(recorded, serial.get("extractor")._passes(), atol=1e-15)

    pole = -1 / line["sextupole"].mcmillan_map.B
    particles = xt.Particles(p0c=2e9, x=pole, _context=context)
    line.track(particles, ele_start="sextupole")
    assert particles.copy(_context=xo.context_default).state[0] == -701

    line.discard_tracker()
    line.append("big", xm.OneTurnMapExtractor(_context=context))
    line.build_tracker(_context=context)
    both = {"plane": "xy"}  # the solenoid couples them
    exact = xm.one_turn_map(serial, **both)
    for m in (line["big"].extract(line, **both), xm.one_turn_map(line, method="probes", **both)):
        assert difference(m, exact).max() < 1e-7
