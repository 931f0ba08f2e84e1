import contextlib

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from rings import arc, fodo_ring, ring_of, thin_lens_ring
from tracking import birkhoff_mean, misalign, signed_tune, track_modes

import xmcmillan as xm
from xmcmillan.twiss.normal_form.driving_terms import order_of, term_names


def terms_of(*orders):
    return [name for name in term_names(6) if order_of(name) in orders]


def thin_ring(seed=0, skew=0.0, shift=0.0, model="expanded"):
    """Five FODO cells whose lenses have random normal and skew multipoles."""
    rng, elements = np.random.default_rng(seed), {}
    for i in range(10):
        knl = [0, 0.45 if i % 2 else -0.34, *rng.normal(size=3) * [1, 10, 100]]
        ksl = [0, *rng.normal(size=2) * [skew, 0.3]]
        elements[f"q{i}"] = xt.Multipole(knl=knl, ksl=ksl, shift_x=shift * rng.normal())
        elements[f"d{i}"] = xt.Drift(length=3.0, model=model)
    return ring_of(**elements)


def assert_alike(ours, theirs, names, tolerance, rows=slice(None), their_rows=slice(None)):
    for name in names:
        size = np.abs(theirs[name]).max()
        assert np.abs(ours[name][rows] - theirs[name][their_rows]).max() <= tolerance * size, name


@pytest.mark.parametrize("delta0, shift", [(2e-3, 0.0), (0.0, 1e-3)])
def test_order_3_equals_first_order_theory(delta0, shift):
    line = thin_ring(shift=shift)
    for i in range(10 * bool(shift)):  # skew fields would couple the planes on this orbit
        line[f"q{i}"].ksl[2] = 0
    # Twiss takes differences over a beam size, and the default one costs it 1e-7.
    twiss = line.twiss4d(delta0=delta0, chrom=False, nemitt_x=1e-12, nemitt_y=1e-12)
    names = [name for name in terms_of(3) if not (shift and int(name[3]) + int(name[4])) % 2]
    theirs = xt.rdt_first_order_perturbation(names, twiss, line.get_table(attr=True))
    table = xm.driving_terms(line, order=3, delta0=delta0)
    # That function gives a kick's row at its exit, which is the next drift's entrance.
    assert_alike(table, theirs, names, 1e-8, slice(1, None, 2), slice(0, -1, 2))
    assert table.name.tolist() == twiss.name.tolist() and table.s == pytest.approx(twiss.s)
    assert (table.qx, table.qy) == pytest.approx((twiss.qx, twiss.qy), abs=1e-8)


def test_the_terms_equal_madngs(tmp_path):
    pytest.importorskip("pymadng")
    line = thin_ring(skew=5e-3, model="exact")
    line["q3"].knl[0], line["q6"].ksl[0], line["unused"] = (
        2e-4,
        1e-4,
        0.0,
    )  # the writer needs a knob
    with contextlib.chdir(tmp_path):
        mad = line.build_madng_model()
        theirs = line.madng_twiss(rdts=terms_of(3, 4), xsuite_tw=False)
        # Above order 4 its terms depend on where the line starts, and are ours at that start.
        mad.send("high = twiss{sequence=seq, X0=MAD.damap{nv=6, mo=6}, trkrdt={'f3110', 'f4002'}}")
        high = mad.send("py:send({high.f3110[1], high.f4002[1]}, true)").recv()
        mad.close()
    table = xm.driving_terms(line, order=6)
    assert_alike(table, theirs, terms_of(3, 4), 1e-6)
    assert [table.f3110[0], table.f4002[0]] == pytest.approx(high, rel=1e-6)


def test_coupling_is_as_in_twiss():
    for skew in 5e-3, 1.2e-2:
        line = thin_ring(skew=skew)
        table, twiss = xm.driving_terms(line, order=2), line.twiss4d(chrom=False)
        assert np.abs(table.f1001).max() > skew / 2
        assert_alike(table, twiss, ["f1001", "f1010", "f0110", "f0101"], 1e-5)


def test_a_term_is_a_spectral_line_of_a_tracked_particle():
    line = misalign(fodo_ring(), 1e-4, seed=2)
    table = xm.driving_terms(line, order=3, delta0=1e-3)
    h = track_modes(line, [[1e-8], [1e-8]], 400, delta=1e-3)[1][:, 0]
    rotors = np.exp(2j * np.pi * signed_tune(h)[:, None] * np.arange(400))
    x, y = birkhoff_mean(h / rotors)[:, None] * rotors
    # Each term adds -2i j f conj(x)^(j - 1) x^k conj(y)^l y^m to the horizontal amplitude.
    for name, factor in ("f3000", 3 * x.conj() ** 2), ("f1020", y.conj() ** 2):
        assert birkhoff_mean(h[0] / (-2j * factor)) == pytest.approx(table[name][0], rel=1e-3)


def undo_flow(table, row, h, steps=4):
    """The normal form's amplitudes: back along the flow of F, by Runge-Kutta."""
    names = terms_of(*range(3, table.order + 1))
    powers = np.array([[int(digit) for digit in name[1:]] for name in names])
    f = np.array([table[name][row] for name in names])

    def velocity(h):
        factors = np.array([h[0].conj(), h[0], h[1].conj(), h[1]])
        terms = f[:, None] * np.prod(factors ** powers[..., None], axis=1)
        return 2j * (powers[:, 0::2].T @ terms) / h.conj() / steps

    for _ in range(steps):
        a = velocity(h)
        b = velocity(h + a / 2)
        c = velocity(h + b / 2)
        h = h + (a + 2 * b + 2 * c + velocity(h + c)) / 6
    return h


def test_the_terms_of_order_n_leave_a_smear_of_order_n_minus_1():
    line = thin_ring(skew=5e-3, shift=2e-4, model="exact")
    tables = [xm.driving_terms(line, order) for order in (3, 4, 5, 6)]
    line.cycle(name_first_element="d4")  # so that the terms are those from along the ring
    h = track_modes(line, [[6e-7, 1.5e-7], [6e-7, 1.5e-7]], 40)[1]
    for table in tables:
        sizes = (np.abs(undo_flow(table, 9, h[:, i])) for i in (0, 1))
        large, small = (np.max(size.std(axis=1) / size.mean(axis=1)) for size in sizes)
        assert np.log2(large / small) == pytest.approx(table.order - 1, abs=0.15)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.integers(1, 19))
def test_the_terms_at_a_place_do_not_depend_on_where_the_line_starts(seed, first):
    line = thin_ring(seed, skew=3e-3, shift=1e-4)
    table = xm.driving_terms(line, order=6)
    line.cycle(first)
    rows = (np.arange(21) + first) % 20
    assert_alike(table, xm.driving_terms(line, order=6), term_names(6), 1e-7, rows)


def test_thick_magnets_with_errors_and_repeated_names(tmp_path):
    line = misalign(fodo_ring(), 3e-4, seed=1)
    before = line.to_dict()
    table = xm.driving_terms(line, order=5, delta0=-2e-3)
    np.testing.assert_equal(line.to_dict(), before)
    assert_alike(table, xm.driving_terms(line, 5, -2e-3, method="series"), term_names(5), 1e-7)
    table.to_json(tmp_path / "terms.json")
    assert type(table).from_json(tmp_path / "terms.json")["f3000", "qf::1"] == table.f3000[9]
    assert table.f0120 == pytest.approx(table.f1002.conj())


@pytest.mark.parametrize(
    "tune, qy, knl, singular",
    [
        (1 / 3, 0.23, [0, 0, 1], {"f3000", "f0300"}),
        (0.25, 0.23, [0, 0, 1], {"f4000", "f0400"}),
        (0.31, 0.31, [0, 0, 0, 9], {"f2002", "f0220"}),
        (0.38, 0.31, [0, 0, 1], {"f1020", "f0102"}),
    ],
)
def test_a_term_on_its_resonance_is_nan_and_the_others_stay(tune, qy, knl, singular):
    def terms_at(tune):
        return xm.driving_terms(ring_of(arc=arc(tune, qy=qy), lens=xt.Multipole(knl=knl)))

    with pytest.warns(xm.PhysicsWarning, match=f"on the resonance .*{max(singular)}") as caught:
        table = terms_at(tune)
    assert table.warnings == str(caught[0].message)
    assert {name for name in term_names(4) if np.isnan(table[name]).any()} == singular
    unfed = set(terms_of(*range(3, order_of(max(singular)) + 1))) - singular
    beside = terms_at(tune + 1e-5)
    largest = max(np.abs(table[name]).max() for name in unfed)
    for name in unfed:
        assert table[name] == pytest.approx(beside[name], abs=1e-3 * largest)


def test_a_resonance_that_nothing_drives_is_no_fault():
    table = xm.driving_terms(ring_of(arc=arc(0.41, qy=1 / 3), lens=xt.Multipole(knl=[0, 0, 1])))
    assert not table.f0030.any() and not table.warnings


def test_kicks_that_cancel_on_the_resonance_leave_the_term_undefined():
    lens, half = xt.Multipole(knl=[0, 0, 1]), arc(1 / 6, qy=0.11)
    line = ring_of(a=half, one=lens, b=half.copy(), two=lens.copy())
    with pytest.warns(xm.PhysicsWarning, match="3 qx = 1"):
        assert np.isnan(xm.driving_terms(line, order=3).f3000).all()


def test_frames_that_roll_and_roll_back_change_no_size_even_at_equal_tunes():
    def terms_with(angle):
        there, back = (xt.Rotation(rot_s_rad=sign * angle) for sign in (1, -1))
        lens = xt.Multipole(knl=[0, 0, 1])
        line = ring_of(arc=arc(0.31, qy=0.31), there=there, back=back, lens=lens)
        return xm.driving_terms(line, order=3)

    upright, tilted, on_its_side = map(terms_with, (0.0, 0.3, np.pi / 2))
    assert_alike(tilted, upright, ["f3000", "f1020"], 1e-10)
    for name in term_names(3):
        assert np.abs(on_its_side[name]) == pytest.approx(np.abs(upright[name]), abs=1e-10)


def test_plot_and_bad_input():
    line = thin_lens_ring(0.41, [0, 0, 1])
    table = xm.driving_terms(line)
    labels = [curve.get_label() for curve in table.plot().lines]
    assert labels == [f"$f_{{{term}}}$" for term in (3000, 2100, 1020, 1011, 1002)]
    ax = table.rows["lens":].plot("f3000 f4000")
    assert ax.lines[1].get_ydata() == pytest.approx(np.abs(table.f4000[1:]))
    with pytest.raises(ValueError, match="no term 'f5000'"):
        table.plot("f5000")
    with pytest.raises(ValueError, match="from 2 to 6"):
        xm.driving_terms(line, order=7)
    with pytest.raises(ValueError, match="no maps along the ring"):
        xm.driving_terms(line, method="probes")
