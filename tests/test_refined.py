"""Refined magnet models against PTC, and their convergence."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from madx_rings import RING, THICK_SEXTUPOLES, load_text
from rings import fodo_ring, ring_of

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import peers  # noqa: E402

KEYS = ["det_xx", "det_xy", "det_yy"]


def matrix(line):
    found = xm.detuning(line)
    return np.array([found[key] for key in KEYS])


def image(line):
    particles = line.build_particles(x=2e-3, px=-1e-3, y=1e-3, py=2e-3)
    line.track(particles)
    return np.ravel([particles.x, particles.px, particles.y, particles.py])


def from_ptc(text, folder, steps):
    line = load_text(text, folder)
    with peers.Ptc(folder / "job.madx", steps) as ptc:
        found = ptc.detuning()
    return line, np.array([found[key] for key in KEYS])


def test_thick_sextupoles_that_are_off_when_refined(tmp_path):
    line, expected = from_ptc(THICK_SEXTUPOLES, tmp_path, steps=40)
    line["ks"] = 0
    better = xm.refined(line)
    better["ks"] = 100
    assert matrix(better) == pytest.approx(expected, rel=1e-4) and line["s"].k2 == 0


def test_combined_function_bends_differ_only_by_curvature_terms_and_the_wedges_place(tmp_path):
    """PTC's sextupole is -2 k1 e, in the plane of the face, just inside the dipole's fringe."""
    with pytest.warns(xm.PhysicsWarning, match="chromaticities .* xm.refined"):
        job = RING + "b, k1=-0.05, k2=0.05, e1=0.15, e2=0.15;"
        line, expected = from_ptc(job, tmp_path, steps=3)
    better = xm.refined(line)

    def as_in_ptc(name):
        if not name.endswith("wedge"):
            return [better.get(name).copy()]
        side = name.split("..")[1].removesuffix("_wedge")
        sign = 1 if side == "entry" else -1
        h, lens = sign * line["b"].h, xt.Multipole(knl=[0, 0, 2 * 0.05 * 0.15])
        there, back = (xt.DipoleEdge(k=k, side=side, model="full") for k in (h, -h))
        turn, undo = (xt.Rotation(rot_y_rad=angle * sign) for angle in (-0.15, 0.15))
        return [turn, there, lens, back, undo]

    moved = [element for name in better.element_names for element in as_in_ptc(name)]
    moved = xt.Line(moved, particle_ref=line.particle_ref.copy())
    extra = [peers.curvature_terms(better)[key] for key in KEYS]
    assert matrix(moved) != pytest.approx(expected, rel=1e-2)
    assert matrix(better) + extra != pytest.approx(expected, rel=5e-3)
    assert matrix(moved) + extra == pytest.approx(expected, rel=5e-4)


def small_ring(**bend):
    elements = {
        "qf": xt.Quadrupole(length=0.4, k1=0.83),
        "qd": xt.Quadrupole(length=0.4, k1=-0.71),
        "d": xt.Drift(length=0.8),
        "sf": xt.Multipole(knl=[0, 0, 0.6]),
        "b": xt.Bend(length=2, angle=np.pi / 8, **bend),
    }
    names = 8 * ["qf", "d", "b", "d", "sf", "qd", "d", "b", "d"]
    return xt.Line(elements, names, particle_ref=xt.Particles(p0c=2e9))


@pytest.mark.parametrize("mode", [None, "thin", "thick"])
def test_the_small_ring_has_ptcs_detuning_however_it_is_sliced(mode):
    line = small_ring()
    if mode:
        line.slice_thick_elements([xt.Strategy(xt.Teapot(2, mode=mode))], with_progress=False)
    before = line.to_dict()
    better = xm.refined(line)
    np.testing.assert_equal(line.to_dict(), before)
    assert list(better.element_names) == list(line.element_names)
    assert matrix(better) == pytest.approx([-0.6049, -91.3072, 52.3161], rel=1e-4)


def test_a_slanted_gradient_has_madxs_chromaticity():
    line = small_ring(edge_entry_angle=0.15, edge_exit_angle=0.1)
    line["g"] = 0
    line["b"].k1 = "g"
    better = xm.refined(xm.refined(line))
    better["g"] = -0.05
    twiss = better.twiss4d()
    assert (twiss.dqx, twiss.dqy) == pytest.approx((13.5218, -23.1133), abs=1e-3)
    assert len(better.element_names) == len(line.element_names) + 32


def test_separate_edges_give_the_fringe_once():
    expected = image(xm.refined(small_ring(edge_entry_angle=0.1, edge_exit_angle=0.1)))
    line = small_ring(edge_entry_active=0, edge_exit_active=0)
    for side in ("entry", "exit"):
        line.env.elements[side] = xt.DipoleEdge(k=line["b"].h, e1=0.1, side=side)
    swap = {"b": ["entry", "b", "exit"]}
    line.element_names = [new for name in line.element_names for new in swap.get(name, [name])]
    assert image(xm.refined(line)) == pytest.approx(expected, abs=1e-13)


def test_steps_converge_at_sixth_order():
    line = xm.refined(small_ring(k1=-0.05))

    def detuning(steps):
        line["b"].num_multipole_kicks = 7 * steps
        return matrix(line)[0]

    exact = detuning(18)
    assert np.log2(abs((detuning(3) - exact) / (detuning(6) - exact))) == pytest.approx(6, abs=0.3)


@settings(max_examples=8)
@given(st.floats(0.3, 2), st.floats(-1.2, 1.2), st.floats(-0.4, 0.4), st.booleans())
def test_any_magnet_gets_enough_steps(length, phase, angle, is_bend):
    fields = {"length": length, "k1": phase * abs(phase) / length**2, "knl": [0, 0, 0.3]}
    magnet = xt.Bend(angle=round(angle, 2), **fields) if is_bend else xt.Quadrupole(**fields)
    better = xm.refined(ring_of(magnet=magnet))
    ours = image(better)
    assert better["magnet"].num_multipole_kicks <= 56
    better["magnet"].num_multipole_kicks *= 8
    assert ours == pytest.approx(image(better), abs=1e-8)


def test_a_magnet_without_kicks_is_crossed_in_one_piece():
    assert xm.refined(fodo_ring())["mb"].num_multipole_kicks == 1
    with pytest.raises(TypeError, match="Expected an xtrack Line"):
        xm.refined("ring.madx")
