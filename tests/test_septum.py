import numpy as np
import pytest
import xtrack as xt
from matplotlib.figure import Figure
from rings import arc, fodo_ring, ring_of, thin_lens_ring, with_quick_bends
from scipy.interpolate import CubicSpline
from tracking import periodic_points, track

import xmcmillan as xm
from xmcmillan.extraction import at_septum, hardt, steinbach


def tracked_landings(line, septum, count=12, offset=0.02, turns=400):
    """(x, px) a period apart, ending behind the septum, from a saddle: shape (2, particle, 3)."""
    nt, k = septum.twiss, septum.twiss.separatrix.period
    saddle = periodic_points(line, nt.separatrix.saddles[:1], k, nt.at, nt.delta0)[0]

    def run(x, px, turns):
        return track(line, x, px, turns, nt.at, nt.delta0)

    # Spread the particles evenly in time over one period, once the first has left the saddle.
    outwards = (saddle - nt.closed_orbit) * offset
    first, second, third = run(*saddle + outwards, 6 * k)[:, 0, 4 * k :: k].T
    growth = np.linalg.norm(third - second) / np.linalg.norm(second - first)
    weights = (growth ** ((np.arange(count) + 0.5) / count) - 1) / (growth - 1)
    orbits = run(*first[:, None] + np.outer(second - first, weights), turns)
    behind = orbits[0] / septum.position > 1
    assert behind.any(axis=1).all()
    turn = behind.argmax(axis=1)[:, None] + k * np.arange(-2, 1)
    return orbits[:, np.arange(count)[:, None], turn]


def tracked_figures(line, septum, **settings):
    """Angle, spiral step and kick, from splines through the tracked points of the branch."""
    x, px = tracked_landings(line, septum, **settings) / [[[1]], [[1 + septum.twiss.delta0]]]

    def at_foil(x, values):
        order = np.argsort(x.ravel())
        return CubicSpline(x.ravel()[order], values.ravel()[order])(septum.position).item()

    angle = at_foil(x, px)
    step = abs(at_foil(x[:, :2], x[:, 1:]) - septum.position)
    return angle, step, at_foil(x[:, :2], px[:, 1:]) - angle


def assert_as_tracked(line, septum, **settings):
    ours = septum.angle, septum.spiral_step, septum.spiral_kick
    tracked = tracked_figures(line, septum, **settings)
    assert ours == pytest.approx(tracked, rel=1e-2)
    assert ours[:2] == pytest.approx(tracked[:2], rel=2e-3)


def sextupole_ring(tune, k2l=1.0, phase=0.23, **optics):
    """One thin sextupole, `phase` turns before the end of the line. Beta is 10 m everywhere."""
    return ring_of(
        far=arc(tune - phase, **optics),
        lens=xt.Multipole(knl=[0, 0, k2l]),
        near=arc(phase, **{name: v for name, v in optics.items() if name != "dqx"}),
    )


@pytest.mark.parametrize("delta0, position", [(1e-3, -35e-3), (-1.5e-3, 35e-3)])
def test_pimms_on_either_side_of_the_resonance(public_ring, delta0, position):
    line = with_quick_bends(public_ring("pimms"))
    line["pimms_cavity"].voltage, line["pimms_cavity"].phase = 5e3, 0.3
    before = line.to_dict()
    septum = at_septum(line, position, at="es_marker", delta0=delta0, order=4)
    np.testing.assert_equal(line.to_dict(), before)
    assert (septum.twiss.tune < 5 / 3) == (delta0 > 0)
    assert abs(position) > 4 * np.abs(septum.twiss.separatrix.saddles[:, 0]).max()
    assert_as_tracked(line, septum, count=6, offset=0.03, turns=260)


@pytest.mark.parametrize("weaken, ramp, position", [(1, 3.8404e-4, -12.5e-3), (0.5, 4e-3, 12.5e-3)])
def test_delivery_ring(weaken, ramp, position):
    line = with_quick_bends(xm.lattices.delivery_ring())
    line["k2l_a"] *= weaken
    line["k2l_b"] *= weaken
    line["k1l_ramp"] = ramp
    septum = at_septum(line, position, at="ess1", order=4)
    assert_as_tracked(line, septum, offset=0.003 if weaken == 1 else 0.02, turns=90)


@pytest.mark.parametrize("tune, side", [(0.325, 1), (0.34, -1), (0.66, -1), (0.675, 1)])
def test_either_third_and_either_side(tune, side):
    line = sextupole_ring(tune, side * 8.0, alpha=1.5)
    septum = at_septum(line, side * 15e-3, order=4)
    assert_as_tracked(line, septum, count=40, offset=0.003, turns=200)
    assert septum.branches.shape[:2] == (3, 2)


def test_slow_branches_next_to_the_resonance():
    line = sextupole_ring(2 / 3 - 4e-4, 1.0)
    assert_as_tracked(line, at_septum(line, 15e-3, order=2), offset=0.1, turns=900)


def test_closed_orbit_repeated_name_and_apertures():
    line = fodo_ring(k2=20.0, kick=xt.Multipole(knl=[1e-3]), foil=xt.LimitRect(min_x=-0.03))
    line["qf"].k1 = 1.04
    septum = at_septum(line, -0.03, at="qf::3", delta0=1e-3, order=4)
    assert abs(septum.twiss.closed_orbit[0]) > 5e-4
    line["foil"].min_x = -1
    assert_as_tracked(line, septum, count=20, offset=0.01)


def test_vertical_plane_mirrors_the_horizontal():
    optics = dict(betx=10.0, bety=10.0)
    flat = ring_of(
        arc=xt.LineSegmentMap(qx=0.26, qy=0.41, **optics), o=xt.Multipole(knl=[0, 0, 0, -2e3])
    )
    tall = ring_of(
        arc=xt.LineSegmentMap(qx=0.41, qy=0.26, **optics), o=xt.Multipole(knl=[0, 0, 0, -2e3])
    )
    nt = xm.nonlinear_twiss(flat, order=4)
    position = 1.01 * nt.separatrix.x.max()
    x, y = at_septum(flat, position, order=4), at_septum(tall, position, order=4, plane="y")
    assert x.kobayashi is None and "nan" not in str(x) and "the period here is 4" in str(x)
    assert (y.angle, y.spiral_step) == pytest.approx((x.angle, x.spiral_step), rel=1e-6)


def test_foil_loss_counts_the_particles_that_land_on_it():
    line = sextupole_ring(0.34, 8.0)
    septum = at_septum(line, 15e-3, thickness=1e-3, order=4)
    x = tracked_landings(line, septum, count=2000, offset=0.003, turns=200)[0, :, -1]
    assert septum.loss == pytest.approx(np.mean(x < 16e-3), abs=1e-3)
    assert septum.loss > 1.2 * septum.thickness / septum.spiral_step  # slowest at the foil
    assert at_septum(line, 15e-3, thickness=0.05, order=4).loss == 1


@pytest.mark.parametrize("distance", [1e-4, -1e-6, 0])
def test_weak_resonance_has_the_textbook_values(distance):
    k2l, beta, position = 1.0, 10.0, 1e-3
    strength = beta**1.5 * k2l / 2
    septum = at_septum(sextupole_ring(2 / 3 + distance, k2l), position, order=4)
    # The branches leave a sextupole along the px axis and 120 degrees from it, and turn with it.
    phase = np.pi / 2 - 2 * np.pi * (0.23 - distance)
    offset, u = 4 * np.pi * distance / strength, position / beta**0.5
    along = (u - offset * np.sin(phase)) / np.cos(phase)
    first = septum.kobayashi
    assert (first.strength, first.phase) == pytest.approx((strength, phase))
    assert first.area == pytest.approx(48 * 3**0.5 * (np.pi * distance / strength) ** 2, abs=1e-18)
    step = 0.75 * strength * (along**2 - 3 * offset**2) * np.cos(phase) * beta**0.5
    assert first.spiral_step == pytest.approx(step, rel=1e-6)
    assert septum.spiral_step == pytest.approx(step, rel=2e-2)
    assert septum.angle == pytest.approx(first.angle, abs=3e-3 * position / beta)
    if distance:
        assert septum.area == pytest.approx(first.area, rel=1e-2)
        assert septum.orientation == pytest.approx(first.orientation, abs=1e-2)


def test_two_branches_at_one_septum_warn():
    line = sextupole_ring(0.337, 3.0, phase=0.058)
    with pytest.warns(xm.PhysicsWarning, match="No single branch"):
        septum = at_septum(line, 8e-3, order=4)
    px = tracked_landings(line, septum, count=300, offset=0.02, turns=300)[1, :, -1]
    assert septum.share == pytest.approx(np.mean(px * septum.angle > 0), abs=0.02)
    assert septum.share < 0.95


def test_what_cannot_be_extracted_is_named():
    line = sextupole_ring(0.34, 8.0)
    with pytest.raises(
        xm.PhysicsError, match="inside the separatrix, which reaches .* further out"
    ):
        at_septum(line, 1e-3, order=4)
    with pytest.raises(xm.PhysicsError, match="no spiral step.* folds back"):
        at_septum(sextupole_ring(0.34, 8.0, phase=0.08), 15e-3, order=4)
    with pytest.raises(xm.PhysicsError, match="no separatrix"):
        at_septum(sextupole_ring(0.34, 0.0), 0.01, order=4)
    with pytest.raises(xm.PhysicsError, match="closed orbit.* behind the septum"):
        at_septum(sextupole_ring(0.34, 0.1, dx=5.0), 1e-3, delta0=1e-3, order=4)
    with pytest.raises(xm.PhysicsError, match="turn back, as around islands"):
        at_septum(thin_lens_ring(0.26, [0, 0, 0, -2e3]), 0.1, order=4)
    for position, thickness in (0, 0), (np.nan, 0), (0.01, -1e-4):
        with pytest.raises(ValueError, match="position|thickness"):
            at_septum(line, position, thickness=thickness)
    with pytest.raises(TypeError, match="Line"):
        at_septum(xm.one_turn_map(line), 0.01)


def test_steinbach_diagram_is_the_textbook_v():
    line = sextupole_ring(2 / 3, 1.0, dqx=-2.0)
    line.vars.update(ramp=0.0, base=0.0, idle=0.0)
    line["ramp"] = "2 * base"
    line["far"].qx = line["far"].qx + line.ref["ramp"]
    before = line.to_dict()
    values, deltas = np.array([-1e-4, 0, 8e-5]), np.array([0, 2e-5])
    diagram = steinbach(line, "ramp", values, deltas=deltas, order=2)
    np.testing.assert_equal(line.to_dict(), before)
    distance = values - 2 * deltas[:, None]
    np.testing.assert_allclose(diagram.tune, 2 / 3 + distance, atol=1e-9, rtol=0)
    area = 48 * 3**0.5 * (np.pi * distance / (10**1.5 / 2)) ** 2
    np.testing.assert_allclose(diagram.area, area, rtol=1e-2, atol=1e-18)
    np.testing.assert_allclose(diagram.kobayashi_area, area, rtol=1e-4, atol=1e-18)
    drawn = diagram.plot(Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, 1e3 * np.sqrt(diagram.area[0] / np.pi))
    tunes, heights = diagram.plot(Figure().subplots(), against="tune").lines[4].get_data()
    assert tunes[heights == 0] == pytest.approx([2 / 3], abs=1e-9)  # the tip, between two points
    assert len(str(diagram).splitlines()) == 7
    beam = {"emittance": 4e-12, "deltas": (-1e-5, 3e-5), "value": 4e-5}
    corners = diagram.plot(Figure().subplots(), "tune", **beam).collections[0].get_paths()[0]
    expected = [[2 / 3 - 2e-5, 0], [2 / 3 + 6e-5, 2e-3]]
    np.testing.assert_allclose(corners.get_extents().get_points(), expected, atol=1e-9, rtol=0)
    with pytest.raises(ValueError, match="emittance too"):
        diagram.plot(value=0.0)

    with pytest.raises(xm.PhysicsError, match="moves neither"):
        steinbach(line, "idle", [0, 1], deltas=1e-4, order=2)
    with pytest.raises(ValueError, match="Did you mean ramp"):
        steinbach(line, "rampp", [0, 1])
    with pytest.warns(xm.PhysicsWarning, match="no separatrix at 1 of 1"):
        empty = steinbach(sextupole_ring(0.34, 0.0), order=2)
    assert np.isnan(empty.area).all() and "nan" not in str(empty) and "1 of the 1" in str(empty)
    with pytest.raises(ValueError, match="deltas = 0 only"):
        empty.plot(against="tune", emittance=1e-6, deltas=1e-3)


def test_hardt_chromaticity_brings_the_momenta_together():
    beta, alpha, dx, dpx, strength = 10.0, 0.5, 1.0, -0.2, 10**1.5 / 2

    def overlap(chromaticity):
        optics = dict(alpha=alpha, dx=dx, dpx=dpx)
        line = sextupole_ring(2 / 3 - 1e-3, 1.0, dqx=chromaticity, **optics)
        return line, hardt(line, 0.02, deltas=[-2e-5, 2e-5], order=2)

    line, first = overlap(0.0)
    tracked = [tracked_figures(line, s, offset=0.05, turns=600)[0] for s in first.septa]
    assert first.spread == pytest.approx(np.ptp(tracked), rel=1e-2)
    # Hardt: D cos + D' sin along the branch's normal balances 4 pi Q' / S.
    phase = np.pi / 2 - 2 * np.pi * (0.23 + 1e-3)
    across = ((alpha * dx + beta * dpx) * np.cos(phase) - dx * np.sin(phase)) / beta**0.5
    assert first.kobayashi_chromaticity == pytest.approx(strength * across / 4 / np.pi, rel=2e-2)
    second = overlap(first.best_chromaticity - first.chromaticity)[1]
    assert second.spread < 0.1 * first.spread
    assert len(second.plot(Figure().subplots()).get_legend().texts) == 4
    assert f"best about {second.best_chromaticity:.4g}" in str(second)
    with pytest.raises(ValueError, match="two different"):
        hardt(line, 0.02, deltas=[0, 0])
