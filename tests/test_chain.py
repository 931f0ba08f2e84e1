"""The chain's shortcuts against series through the elements themselves, and against tracking."""

import gc
import tracemalloc

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from rings import fodo_ring, low_order, thin_lens_ring
from tracking import misalign

import xmcmillan as xm
from xmcmillan._xsuite.bodies import raw_body
from xmcmillan._xsuite.lines import reference_of
from xmcmillan._xsuite.names import MISALIGNMENT
from xmcmillan.algebra import carry
from xmcmillan.algebra.orbits import by_differences, periodic_orbit, running_product
from xmcmillan.algebra.taylor import normalised_map
from xmcmillan.expansion import kinds, magnets, truncation
from xmcmillan.expansion.one_turn import expand_line

EDGES = {"edge_entry_active": True, "edge_exit_active": True}
EXACT = {"model": "drift-kick-drift-exact", "num_multipole_kicks": 3}
MAGNETS = [
    lambda: xt.Bend(length=0.3, angle=0.03, k1=0.05, k2=0.5, edge_entry_model="full"),
    lambda: xt.RBend(length_straight=0.3, angle=0.02, rbend_model="straight-body"),
    lambda: xt.Quadrupole(length=0.2, k1=0.05, **EXACT, **EDGES),
    lambda: xt.Sextupole(length=0.2, k2=3, **EDGES),
    lambda: xt.Octupole(length=0.2, k3=300, **EDGES),
    lambda: xt.Multipole(knl=[1e-3, 0.01, 1], hxl=1e-3, length=0.2),
    lambda: xt.Multipole(knl=[0, 0.01, 1], length=0.2, isthick=True),
    lambda: xt.Cavity(length=0.2, voltage=1e5, frequency=1e7),
    lambda: xt.UniformSolenoid(length=0.2, ks=0.05),
    lambda: xt.DipoleEdge(k=0.1, e1=0.1, model="full"),
]


def gap(line, order, **options):
    """The chain's true error in each order, in the units of `error`, and its stated one."""
    maps = [xm.one_turn_map(line, order, method=m, **options) for m in ("auto", "series")]
    ours, exact = map(normalised_map, maps)
    assert np.abs(maps[0].closed_orbit - maps[1].closed_orbit).max() < 1e-12
    miss = exact.terms.largest_by_degree(ours.in_frame(exact.frame).series - exact.series)
    return miss * exact.radius ** np.arange(-1.0, order), maps[0].error


def detuning_gap(line, delta0=0.0):
    ours, exact = ([*xm.detuning(line, delta0, m).values()] for m in ("auto", "series"))
    return np.abs(np.divide(ours, exact) - 1).max()


@settings(max_examples=30)
@given(
    st.sampled_from(MAGNETS),
    st.sets(st.sampled_from(MISALIGNMENT)),
    st.sampled_from([None, "thin", "thick"]),
    st.sampled_from([0.0, 3e-3]),
    st.integers(0, 99),
)
def test_any_misalignment_of_any_magnet(make, moves, mode, delta0, seed):
    magnet, rng = make(), np.random.default_rng(seed)
    if mode == "thin" and hasattr(magnet, "h"):  # xtrack refuses to track these
        moves = moves - {"rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame"}
    for name in sorted(moves):
        setattr(magnet, name, rng.normal() * (0.2 if name == "rot_shift_anchor" else 2e-3))
    line = fodo_ring(e=magnet)
    if mode and not isinstance(magnet, xt.UniformSolenoid | xt.DipoleEdge):
        line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(2, mode), name="e")])
    true, stated = gap(line, 4, plane="xy", at="qd::2", delta0=delta0)
    assert true.max() < 1e-9 and (true < stated + 1e-12).all()


@pytest.mark.parametrize("name", MISALIGNMENT[:-1])
@pytest.mark.parametrize("make", MAGNETS[:3])
def test_each_move_about_an_anchor_in_a_tilted_frame(make, name):
    magnet = make()
    magnet.rot_s_rad, magnet.rot_shift_anchor = 0.3, 0.1
    setattr(magnet, name, 5e-3)
    assert detuning_gap(fodo_ring(e=magnet)) < 1e-10


@pytest.mark.parametrize(
    "name, rms, delta0",
    [("delivery_ring", 1e-4, 5e-4), ("pimms", 3e-4, -1e-3), ("elena_coupled", 3e-4, 0)],
)
def test_detuning_of_real_rings_with_errors(request, name, rms, delta0):
    load = getattr(xm.lattices, name, lambda: request.getfixturevalue("public_ring")(name))
    assert detuning_gap(misalign(load(), rms, seed=1), delta0) < 1e-8


@pytest.mark.filterwarnings("ignore:Variables that are used and never set")
def test_leir_with_errors_far_from_its_axis(shared):
    files = ("leir.seq", "leir_inj_nominal.str", "leir_inj_nominal.beam")
    line = xm.load(*(shared / "lattices/public/leir" / name for name in files))
    true, stated = gap(misalign(line, 1e-4, seed=1), 7, plane="xy")
    assert (true < stated + 1e-12).all() and stated.max() < 1e-8


@pytest.mark.parametrize("plane, rms, delta0", [("x", 0, 2e-3), ("x", 1e-4, 1e-3), ("y", 1e-4, 0)])
def test_saddles_and_area_do_not_move(plane, rms, delta0):
    line = fodo_ring(k2=20 * (plane == "x"), skew=xt.Multipole(ksl=[0, 0, 20.0 * (plane == "y")]))
    line.get("qf").k1, line.get("qd").k1 = (1.07, -1.26) if plane == "x" else (1.12, -1.21)
    misalign(line, rms, seed=2)
    ours, exact = (
        xm.nonlinear_twiss(line, 8, "sx", plane, delta0, method=m) for m in ("auto", "series")
    )
    assert ours.separatrix.area == pytest.approx(exact.separatrix.area, rel=1e-9)
    np.testing.assert_allclose(ours.separatrix.saddles, exact.separatrix.saddles, rtol=1e-8)
    np.testing.assert_allclose(ours.table().k_3_0, exact.table().k_3_0, rtol=1e-7)


def test_a_ring_too_long_to_hold_at_once_gives_the_same(monkeypatch):
    line = misalign(fodo_ring(), 1e-3, seed=3)
    whole = xm.nonlinear_twiss(line, 4, "qd::1")
    monkeypatch.setattr(carry, "_WHOLE", 0)
    monkeypatch.setattr(carry, "_STRETCH", 5000)
    parts = xm.nonlinear_twiss(line, 4, "qd::1")
    np.testing.assert_allclose(parts.tune_coefficients, whole.tune_coefficients, rtol=1e-10)
    np.testing.assert_allclose(parts.table().k_3_1, whole.table().k_3_1, rtol=1e-8)


def test_a_long_ring_in_both_planes_gives_the_same_on_rays(monkeypatch):
    line = misalign(fodo_ring(), 1e-3, seed=3)

    def expanded():
        one_turn, transport = expand_line(line, 9, "qd::1", "xy", 0.0, "auto", along_ring=True)
        return normalised_map(one_turn), transport.series

    monkeypatch.setattr(carry, "_STRETCH", 2**30)
    plain, along = expanded()
    monkeypatch.setattr(carry, "_STRETCH", 2**17)
    on_rays, along_rays = expanded()
    largest = plain.terms.largest_by_degree
    for ours, exact in ((on_rays.series, plain.series), (along_rays, along)):
        miss = largest(ours - exact)
        assert not miss[:2].any() and miss[2:].all() and (miss <= 1e-12 * largest(exact)).all()


def test_rays_keep_a_weak_plane_s_digits_and_the_midplane_s_zeros(monkeypatch):
    cell = thin_lens_ring(0.31, [0, 0, 1.0], beta=0.07)  # a hundredth of the vertical one
    line = xt.Line(cell.elements * 5, particle_ref=cell.particle_ref)
    exact = normalised_map(xm.one_turn_map(line, 9, plane="xy"))
    monkeypatch.setattr(carry, "_STRETCH", 2**10)
    ours = normalised_map(xm.one_turn_map(line, 9, plane="xy")).series
    vertical = exact.terms.exponents[:, 2:].sum(axis=1)
    assert not ours[:2, vertical % 2 == 1].any() and not ours[2:, vertical % 2 == 0].any()
    miss, size = (
        exact.terms.largest_by_degree(p * (vertical == 0))
        for p in (ours - exact.series, exact.series)
    )
    assert miss.any() and (miss <= 1e-12 * size).all()


@pytest.mark.parametrize("allowed", [1e-4, 1e-6])
def test_what_is_cut_shows_in_the_error(monkeypatch, allowed):
    def generous(order, cutting):
        return np.r_[truncation.allowance(1, cutting), np.full(order - 1, allowed)]

    monkeypatch.setattr(magnets, "allowance", generous)
    line = fodo_ring(k2=400)
    true, stated = gap(line, 7, plane="xy")
    assert 1e-12 < true.max() < allowed and (true < stated + 1e-13).all()
    assert stated.max() < 10 * allowed


HIDDEN = {
    "thin": lambda poles: xt.Multipole(knl=poles),
    "thick": lambda poles: xt.Quadrupole(length=0.3, k1=0.01, knl=poles, num_multipole_kicks=3),
    "relative": lambda poles: xt.Quadrupole(length=0.5, k1=0.02, knl_rel=100 * poles),
    "skew": lambda poles: xt.Bend(length=0.3, angle=0.01, ksl=poles),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_high_multipole_feeds_down_from_an_orbit(name):
    kick, poles = xt.Multipole(knl=[2e-3], ksl=[1e-3]), np.r_[np.zeros(9), 1e16]
    line, plain = (fodo_ring(kick=kick, e=HIDDEN[name](k)) for k in (poles, 0 * poles))
    assert abs(xm.detuning(line)["det_xx"] / xm.detuning(plain)["det_xx"] - 1) > 1e-3
    assert detuning_gap(line) < 1e-9


def test_a_fringe_that_shows_only_at_the_fifth_degree():
    line = fodo_ring(kick=xt.Multipole(knl=[2e-3]), e=xt.Octupole(length=0.1, k3=1e3, **EDGES))
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(1), name="e")])
    assert detuning_gap(line) < 1e-10


@pytest.mark.parametrize("delta0", [-0.08, 0.05])
def test_an_orbit_far_from_the_axis(delta0):
    assert detuning_gap(fodo_ring(k2=0.5), delta0) < 1e-9


@pytest.mark.parametrize("fields", [{}, {"k1": 0.05, "k2": 0.5}, {"knl": [1e-3, 0, 0, 0, 0, 1e3]}])
@pytest.mark.parametrize("kick", [1e-3, 2e-2])
def test_a_slow_bend_is_its_twin_in_closed_form_and_a_short_rest(monkeypatch, fields, kick):
    bend = xt.Bend(length=0.3, angle=0.1, edge_entry_model="full", rot_s_rad=0.1, **fields)
    line = fodo_ring(k2=0.5, kick=xt.Multipole(knl=[kick], ksl=[kick / 3]), e=bend)
    true, stated = gap(line, 9, plane="xy")
    assert (true < stated + 1e-12).all() and true[:4].max() < 1e-10

    twins, find = [], magnets.cheaper_twin
    monkeypatch.setattr(magnets, "cheaper_twin", lambda *a: twins.append(find(*a)) or twins[-1])
    xm.one_turn_map(line, 9, plane="xy")
    assert sum(map(bool, twins)) == 1


@pytest.mark.parametrize("other", [{"model": "mat-kick-mat"}, {"k0": 1e-7}])
def test_a_bend_that_the_closed_form_does_not_describe_has_no_twin(other):
    line = fodo_ring(e=xt.Bend(length=0.3, angle=0.1, **other))
    kind = kinds.Kind(raw_body(line.get("e"), {}), reference_of(line, 0.0))
    assert kinds.cheaper_twin(kind, 4) is None


def bumped(angle, element):
    """A closed bump that puts the orbit at 0.15 m times the angle in the element."""
    kicks = [xt.Multipole(knl=[sign * angle]) for sign in (-1, 1, 1, -1)]
    drifts = [xt.Drift(length=0.15) for _ in range(2)]
    parts = kicks[0], drifts[0], kicks[1], element, kicks[2], drifts[1], kicks[3]
    return fodo_ring(**{f"b{i}": part for i, part in enumerate(parts)})


@low_order
@pytest.mark.parametrize(
    "make, method",
    [
        (lambda: bumped(0.05, xt.Wire(L_phy=1, L_int=2, current=5)), "auto"),
        (lambda: bumped(0.05, xt.NonLinearLens(knll=1e-6, cnll=0.01, shift_x=0.01)), "auto"),
        (lambda: bumped(0.07, xt.Multipole(knl=[0, 0, 0, 5e3], shift_x=0.0105)), "series"),
        (lambda: bumped(0.07, xt.Multipole(knl=[0, 0, 0, 5e3], shift_x=0.0105)), "auto"),
        (
            lambda: fodo_ring(
                e=xt.Sextupole(length=0.14, k2=30, rot_y_rad=-0.56, rot_shift_anchor=0.07)
            ),
            "auto",
        ),
    ],
)
def test_an_element_that_the_axis_is_no_guess_for(make, method):
    line = make()
    nt, tw = xm.nonlinear_twiss(line, 0, method=method), line.twiss4d(chrom=False)
    assert nt.tune == pytest.approx(tw.qx, abs=1e-6)
    assert nt.closed_orbit[0] == pytest.approx(tw.x[0], abs=1e-8)


def test_an_order_too_high_for_local_maps_in_four_variables():
    line = fodo_ring(k2=0, kick=xt.Multipole(ksl=[1e-4]))
    with pytest.warns(xm.PhysicsWarning, match="not invariant"):
        true, stated = gap(line, 16)
    assert true.max() < 1e-11 and not stated.any()


@low_order
def test_nothing_goes_stale():
    line, seen = fodo_ring(), set()
    line["roll"] = 0.0
    line["qf"].rot_s_rad = "roll"
    changes = [
        lambda: None,
        lambda: line.set("mb", k2=0.3),
        lambda: line.set("mb", knl=[0, 0, 0, 5]),
        lambda: line.set("mb", edge_entry_model="full"),
        lambda: line.configure_bend_model(core="mat-kick-mat"),
        lambda: line.set("qf", k1=1.08),
        lambda: line.set("qd", model="drift-kick-drift-exact", num_multipole_kicks=9),
        lambda: line.vars.update({"roll": 1e-3}),
        lambda: line.set("sx", shift_y=1e-3),
        lambda: setattr(
            line, "particle_ref", xt.Particles(p0c=2e9, chi=0.999, charge_ratio=1, delta=0)
        ),
    ]
    for change in changes:
        change()
        assert detuning_gap(line) < 1e-9
        seen.add(round(xm.detuning(line)["det_xx"], 6))
    assert len(seen) == len(changes)


def test_the_memo_changes_no_digit():
    line = misalign(fodo_ring(), 1e-3, seed=0)
    kinds.memory.clear()
    cold = xm.detuning(line)
    xm.one_turn_map(line, 6, plane="xy")
    assert xm.detuning(line) == cold


def test_the_memo_keeps_to_its_bytes(monkeypatch):
    line = fodo_ring()
    xm.detuning(line)
    monkeypatch.setattr(kinds, "memory", kinds.Memo(30_000))
    tracemalloc.start()
    for k1 in np.linspace(1.08, 1.09, 10):
        line.get("qf").k1 = k1
        xm.detuning(line)
    gc.collect()
    full, counted = tracemalloc.get_traced_memory()[0], kinds.memory.size
    kinds.memory.clear()
    held = full - tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 15_000 < held <= counted <= 30_000


@given(st.integers(1, 60), st.integers(0, 99))
def test_running_product(count, seed):
    matrices = np.random.default_rng(seed).normal(size=(count, 3, 3))
    matrices[::3] = np.eye(3)
    expected = [np.eye(3)]
    for matrix in matrices:
        expected.append(matrix @ expected[-1])
    scale = np.abs(expected).max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(running_product(matrices) / scale, expected / scale, atol=1e-11)


def test_newton_finds_the_period_two_orbit_of_a_quadratic_map():
    """x -> 1 - a x^2 + y, y -> b x has it at x = (1 - b +- sqrt(4 a - 3 (1 - b)^2)) / (2 a)."""
    a, b = 1.4, 0.3
    step = by_differences(lambda z: np.c_[1 - a * z[:, 0] ** 2 + z[:, 1], b * z[:, 0]], 1e-5)
    found = periodic_orbit(step, np.array([[0.8, 0.0], [-0.3, 0.2]]), 1e-12)
    roots = (1 - b + np.array([1, -1]) * np.sqrt(4 * a - 3 * (1 - b) ** 2)) / (2 * a)
    np.testing.assert_allclose(found.points[:, 0], roots, rtol=1e-13)
    assert np.linalg.det(found.matrix) == pytest.approx(b**2)
    assert periodic_orbit(by_differences(lambda z: z + 1, 1e-5), np.zeros((1, 2)), 1e-9) is None
