import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from hypothesis import assume, given
from hypothesis import strategies as st
from rings import arc, fodo_ring, ring_of, thin_lens_ring
from scipy.optimize import fsolve
from tracking import birkhoff_mean, signed_tune, track_modes, tracked_matrix

import xmcmillan as xm

KEYS = ["det_xx", "det_xy", "det_yx", "det_yy"]


def matrix(line, **options):
    found = xm.detuning(line, **options)
    assert list(found) == KEYS
    return np.reshape(list(found.values()), (2, 2))


def coupled_ring(qx=0.315, qy=0.207, skew=0.01, kick=1e-4):
    lens = xt.Multipole(knl=[kick, 0, 3, 100], ksl=[kick, skew, 1])
    return ring_of(arc=arc(qx, qy=qy, alpha=0.6), lens=lens)


@given(st.floats(0.02, 0.98), st.floats(0.02, 0.98))
def test_octupole_matrix_has_the_right_signs_at_any_tune(qx, qy):
    assume(all(abs(k - round(k)) > 0.01 for k in (4 * qx, 4 * qy, 2 * (qx - qy), 2 * (qx + qy))))
    line = ring_of(arc=arc(qx, qy=qy), lens=xt.Multipole(knl=[0, 0, 0, 100]))
    np.testing.assert_allclose(
        matrix(line), 100 / (16 * np.pi) * np.array([[100, -140], [-140, 49]]), rtol=1e-9
    )


@pytest.mark.parametrize("qx, qy", [(0.315, 0.207), (0.715, 0.113), (0.18, 0.93)])
def test_coupled_ring_with_skew_sextupole_and_orbit(qx, qy):
    line = coupled_ring(qx, qy)
    ours, tracked = matrix(line), tracked_matrix(line, 1e-9)
    assert np.abs(ours - tracked).max() < 1e-4 * np.abs(tracked).max()
    assert ours[0, 1] == pytest.approx(ours[1, 0], rel=1e-9)


@pytest.mark.parametrize(
    "name, delta0, action, change",
    [
        ("pimms", 1e-3, 2e-9, {"qf1k1": 0.308}),
        ("elena_coupled", 0, 2e-7, {}),
        ("elena_coupled", -1e-3, 2e-7, {}),
        ("ps_mte", 0, 2e-8, {}),
        ("sls2", 0, 1e-11, {}),
        ("iota_octupoles", 0, 1e-9, "split"),
        ("iota_sextupoles", 0, 1e-9, "split"),
    ],
)
def test_public_rings_against_signed_tracking(public_ring, name, delta0, action, change):
    line = public_ring(name)
    if change == "split":  # off the coupling resonance
        line.append("trim", xt.Multipole(knl=[0, -0.15]))
    else:
        line.vars.update(change)
    turns = 700 if name == "ps_mte" else 300
    ours, tracked = matrix(line, delta0=delta0), tracked_matrix(line, action, turns, delta0)
    np.testing.assert_allclose(ours, tracked, rtol=2e-3, atol=2e-5 * np.abs(tracked).max())


def test_delivery_ring_against_signed_tracking():
    line = xm.lattices.delivery_ring()
    line["k1l_skew"] = 2e-3
    np.testing.assert_allclose(
        matrix(line, delta0=1e-3), tracked_matrix(line, 1e-10, 400, 1e-3), rtol=2e-3
    )


@pytest.mark.parametrize("plane, mode", [("x", 0), ("y", 1)])
@pytest.mark.parametrize("at", [None, "qd::2"])
def test_one_plane_of_a_coupled_ring_is_its_eigenmode(plane, mode, at):
    line = fodo_ring(k2=20, skew=xt.Multipole(knl=[1e-4, 0.03], ksl=[1e-4, 0.01, 2]))
    nt, tw = xm.nonlinear_twiss(line, order=4, plane=plane, at=at), line.twiss4d()
    expected = [tw[f"q{plane}"], tw[f"bet{plane}", at or 0], tw[f"alf{plane}", at or 0]]
    assert [nt.tune, nt.beta, nt.alpha] == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(nt.table().beta, tw[f"bet{plane}"], atol=1e-6)
    both = xm.nonlinear_twiss(line, order=4, plane="xy", at=at)
    np.testing.assert_allclose(
        nt.tune_coefficients, np.moveaxis(both.tune_coefficients[mode], mode, 0)[:, 0], rtol=1e-7
    )
    assert nt.map.symplectic_error < 1e-9
    point = nt.closed_orbit + [1e-3, 0]
    series = np.polyval(nt.tune_coefficients[::-1], nt.action_at(*point))
    assert nt.tune_at(*point) - nt.tune == pytest.approx(series - nt.tune, rel=1e-5)


@pytest.mark.parametrize("gauge", ["averaged", "resonant"])
def test_saddles_of_a_coupled_mode_are_a_periodic_orbit_in_four_dimensions(gauge):
    line = coupled_ring(qx=0.339)
    nt = xm.nonlinear_twiss(line, order=8, gauge=gauge)

    def miss(z):
        particles = line.build_particles(x=z[0], px=z[1], y=z[2], py=z[3])
        line.track(particles, num_turns=3)
        return np.concatenate([particles.x, particles.px, particles.y, particles.py]) - z

    for saddle in nt.separatrix.saddles:
        true = fsolve(miss, [*saddle, 0, 0], xtol=1e-12, full_output=True)[0]
        assert abs(true[2]) > 1e-5
        np.testing.assert_allclose(saddle, true[:2], atol=1e-4 * np.abs(true[0]))


@pytest.fixture(scope="module")
def both():
    return xm.nonlinear_twiss(coupled_ring(), order=4, plane="xy")


def test_linear_optics_and_labels_follow_twiss(both):
    tw = coupled_ring().twiss4d()
    ours = [*both.tune, *both.beta, *both.alpha, *both.closed_orbit]
    names = ["betx", "bety", "alfx", "alfy", "x", "px", "y", "py"]
    assert ours == pytest.approx([tw.qx, tw.qy, *(tw[name][0] for name in names)], abs=1e-7)
    for qx, qy in [(0.3, 0.303), (0.303, 0.3)]:
        line = coupled_ring(qx, qy, kick=0)
        with pytest.warns(xm.PhysicsWarning, match="coupling resonance"):
            tunes = xm.nonlinear_twiss(line, order=0, plane="xy").tune
        assert tunes == pytest.approx([line.twiss4d().qx, line.twiss4d().qy], abs=1e-7)


@pytest.mark.parametrize("order", [0, 1, 2, 4])
@pytest.mark.parametrize("gauge", ["averaged", "mcmillan"])
def test_both_invariants_converge_and_commute(order, gauge):
    nt = xm.nonlinear_twiss(coupled_ring(), order=order, plane="xy", gauge=gauge)
    residual = nt.residual([2e-4, 4e-4])
    np.testing.assert_allclose(np.log2(residual[:, 1] / residual[:, 0]), order + 3, atol=0.15)

    terms, (k1, k2) = nt.invariant._basis, nt.invariant._basis.jacobian(nt.invariant._series)
    parts = [terms.multiply(k1[i], k2[i + 1]) - terms.multiply(k1[i + 1], k2[i]) for i in (0, 2)]
    assert np.abs(sum(parts)).max() <= 1e-9 * np.abs(parts).max() + 1e-14


def test_tunes_and_actions_against_tracking(both):
    orbit, h = track_modes(coupled_ring(), [[1e-7, 4e-8], [3e-8, 1e-7]], 3000)
    tunes = signed_tune(h)
    assert np.abs(tunes - both.tune[:, None]).max() > 1e-5
    np.testing.assert_allclose(both.tune_at(*orbit[..., 0]), tunes, atol=2e-9)
    actions = both.action_at(*orbit)
    assert np.max(np.ptp(actions, axis=-1) / actions[..., 0]) < 2e-4
    np.testing.assert_allclose(actions[..., 0], birkhoff_mean(np.abs(h) ** 2) / 2, rtol=5e-3)
    with pytest.warns(xm.PhysicsWarning, match="rough"):
        assert np.isnan(both.tune_at(0.3, 0, 0.3, 0)).all()
    with pytest.warns(xm.PhysicsWarning, match="last term"):
        both.tune_of(1e-2, 1e-2)


def test_exact_invariants_of_the_axial_lens():
    """A roll splits the equal tunes, and commutes with the rest, so both invariants survive."""
    line = xm.lattices.round_ring()
    line.append("roll", xt.Rotation(rot_s_rad=0.4))
    nt = xm.nonlinear_twiss(line, order=4, plane="xy")
    a, G = -2.0 * line["k1l_lens"], line["radius_lens"] ** -2

    def exact(z):
        q, p = z[0::2], 2.0 * z[1::2]
        pq = np.sum(p * q, axis=0)
        return np.array(
            [G * pq**2 + np.sum(p**2 + q**2, axis=0) - a * pq, z[0] * z[3] - z[2] * z[1]]
        )

    def bracket(z):
        steps = 1e-5 * np.abs(z).max() * np.eye(4)
        ours, theirs = (
            f(z[:, None] + steps) - f(z[:, None] - steps)
            for f in (lambda z: nt.invariant(*z), exact)
        )
        unit = [g / np.linalg.norm(g, axis=1, keepdims=True) for g in (ours, theirs)]
        return np.abs(unit[0] @ np.kron(np.eye(2), [[0, 1], [-1, 0]]) @ unit[1].T).max(axis=0)

    z = 2e-4 * np.array([1, 0.2, -0.6, 0.35])
    assert bracket(10 * z).max() < 1e-8  # K(4) is exact, out to the lens's radius
    assert (
        nt.residual(2e-4).max()
        < 1e-3 * xm.nonlinear_twiss(line, 0, plane="xy").residual(2e-4).min()
    )
    jx, jy = nt.action_at(*z)
    assert abs(jx - jy) == pytest.approx(abs(exact(z)[1]), rel=1e-4)


def test_coupling_and_sum_resonances_are_named():
    with pytest.raises(xm.PhysicsError, match="unstable on the sum resonance"):
        xm.detuning(coupled_ring(0.31, 0.69, kick=0))
    with pytest.warns(xm.PhysicsWarning, match=r"qx \+ qy = 1 \(the sum resonance\)"):
        xm.detuning(coupled_ring(0.31, 0.691, skew=1e-4, kick=0))
    equal = ring_of(arc=arc(0.31, qy=0.31), lens=xt.Multipole(knl=[0, 0, 0, 100]))
    with pytest.raises(xm.PhysicsError, match="2 qx - 2 qy = 0.*coupling resonance"):
        xm.nonlinear_twiss(equal, order=2, plane="xy")
    with pytest.warns(xm.PhysicsWarning) as caught:
        xm.detuning(equal)
    assert "coupling resonance" in str(caught[0].message) and "average" in str(caught[1].message)
    with pytest.raises(xm.PhysicsError, match=r"qx \+ 2 qy = 1"):
        xm.detuning(ring_of(arc=arc(0.31, qy=0.345), lens=xt.Multipole(knl=[0, 0, 1])))
    with pytest.raises(xm.PhysicsError, match="coupling resonance of order 3"):
        xm.nonlinear_twiss(
            ring_of(arc=arc(0.31, qy=0.345), s=xt.Multipole(knl=[0, 0, 1])), 6, plane="y"
        )


def test_a_resonance_that_nothing_drives_is_no_obstacle():
    line = ring_of(arc=arc(0.31, qy=1 / 3), lens=xt.Multipole(knl=[0, 0, 1]))
    np.testing.assert_allclose(matrix(line), tracked_matrix(line, 1e-9), rtol=1e-3)


def test_iotas_equal_tunes_warn(public_ring):
    with pytest.warns(xm.PhysicsWarning, match="qx - qy = 0.*coupling resonance"):
        xm.detuning(public_ring("iota_octupoles"))


def test_momentum_dependence():
    line = fodo_ring(k2=20)
    ours, tw = xm.chromatic_detuning(line, delta0=1e-3), line.twiss4d(delta0=1e-3)
    assert [ours[k] for k in ("qx", "qy", "dqx", "dqy")] == pytest.approx(
        [tw.qx, tw.qy, tw.dqx, tw.dqy], rel=1e-4
    )
    tracked = [tracked_matrix(line, 2e-8, 400, delta) for delta in (0.8e-3, 1.2e-3)]
    assert ours["ddet_xx"] == pytest.approx((tracked[1] - tracked[0])[0, 0] / 4e-4, rel=1e-2)
    near = thin_lens_ring(0.31, [0, 0, 1])
    near.env.elements["chroma"] = arc(0.3337, dqx=1.0)
    near.replace("arc", "chroma")
    with pytest.warns(xm.PhysicsWarning, match="too long"):
        xm.chromatic_detuning(near)


def test_map_of_both_planes_serves_in_place_of_the_line(both):
    line = coupled_ring()
    m = xm.one_turn_map(line, order=7, plane="xy")
    orbit = track_modes(line, [[1e-6], [1e-6]], 2)[0]
    np.testing.assert_allclose(m(*orbit[..., 0]), orbit[..., 1], atol=1e-16)
    assert m.symplectic_error < 1e-12 and m.coefficients.shape == (4, 8, 8, 8, 8)
    np.testing.assert_allclose(
        xm.nonlinear_twiss(m, order=4).tune_coefficients, both.tune_coefficients
    )
    with pytest.raises(ValueError, match="limit.*0 to 6"):
        xm.nonlinear_twiss(line, order=7, plane="xy")


def test_footprint_and_summary(both):
    ax = both.plot(jx=1e-6, jy=2e-6, resonances=6)
    drawn = np.hstack([curve.get_xydata().T for curve in ax.lines[:9]])
    assert np.abs(drawn - both.tune_of(0, 2e-6)[:, None]).sum(axis=0).min() < 1e-12
    assert any(text.get_text() == "(3, 0)" for text in ax.texts)
    assert both.plot().get_xlim()[0] < both.tune[0]
    assert f"{both.detuning[0, 1]:.6g}" in str(both)
    plt.close("all")
