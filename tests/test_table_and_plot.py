import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from rings import fodo_ring, henon, thin_lens_ring

import xmcmillan as xm


def k_from_table(table, x, px):
    dx, dpx = x - table.x, px - table.px
    powers = [name.split("_")[1:] for name in table.keys() if name.startswith("k_")]  # noqa: SIM118
    return sum(table[f"k_{i}_{j}"] * dx ** int(i) * dpx ** int(j) for i, j in powers)


@pytest.mark.parametrize("at", [None, "qd::2"])
def test_k_keeps_its_value_along_a_trajectory(at):
    line = fodo_ring(k2=20, kick=xt.Multipole(knl=[1e-4]), edge=xt.DipoleEdge(k=0.1, e1=0.01))
    nt = xm.nonlinear_twiss(line, order=6, at=at)
    table, tw = nt.table(), line.twiss4d(chrom=False)
    assert isinstance(table, xt.Table) and list(table.name) == list(tw.name)
    for ours, theirs in {"s": "s", "beta": "betx", "alpha": "alfx", "x": "x", "px": "px"}.items():
        np.testing.assert_allclose(table[ours], tw[theirs], atol=1e-6)
    assert table["k_3_1", at or 0] == pytest.approx(nt.invariant.coefficients[3, 1])

    line.track(line.build_particles(x=1e-3), turn_by_turn_monitor="ONE_TURN_EBE")
    k = k_from_table(table, line.record_last_track.x[0], line.record_last_track.px[0])
    assert np.ptp(k) < 1e-7 * k.mean()
    assert table["k_3_0", "kick"] != pytest.approx(table["k_3_0", "sx"], rel=0.1)


def test_table_closes_on_itself():
    table = xm.nonlinear_twiss(fodo_ring(), order=4).table()
    for name in ("k_2_0", "k_2_1", "k_0_4", "k_3_3"):
        assert table[name, "_end_point"] == pytest.approx(table[name, 0], rel=1e-8)


def test_a_map_has_no_table():
    with pytest.raises(ValueError, match="Pass the line"):
        xm.nonlinear_twiss(henon(0.34)).table()


def test_plot_shows_separatrix_and_surviving_points():
    line = thin_lens_ring(0.34, [0, 0, 5])
    nt = xm.nonlinear_twiss(line)
    line.track(line.build_particles(x=[1e-3, 2.0]), num_turns=50, turn_by_turn_monitor=True)
    ax = nt.plot(tracked=line.record_last_track)
    drawn = {curve.get_label(): curve.get_xydata() for curve in ax.lines}
    np.testing.assert_allclose(drawn["saddles"], 1e3 * nt.separatrix.saddles)
    assert len(drawn["tracking"]) == np.sum(line.record_last_track.state > 0)
    assert ax.get_xlim()[1] < 4e3 * nt.separatrix.x.max()
    level = [curve for curve in ax.lines if curve.get_label() == "level sets of K"][0].get_xydata()
    k = nt.invariant(*level.T / 1e3)
    assert np.ptp(k) < 1e-9 * k.mean()
    ax.figure.draw_without_rendering()
    legend, title = ax.get_legend().get_window_extent(), ax.title.get_window_extent()
    assert ax.bbox.y1 <= legend.y0 and legend.y1 <= title.y0 and title.y1 <= ax.figure.bbox.y1
    plt.close("all")


@pytest.mark.parametrize("knl", [[0], [0, 0, 0, 100]])
def test_plot_without_a_separatrix(knl):
    ax = xm.nonlinear_twiss(thin_lens_ring(0.41, knl), order=0).plot()
    assert len(ax.lines) == 8 and 1 < ax.get_xlim()[1] < 200
    plt.close("all")


def test_a_footprint_fills_its_frame_and_an_inset_has_the_resonances():
    nt = xm.nonlinear_twiss(thin_lens_ring(0.31, [0, 0, 0, 100]), order=2, plane="xy")
    ax = nt.plot(jx=1e-7, jy=1e-7)
    drawn = np.vstack([curve.get_xydata() for curve in ax.lines[:9]])
    share = np.ptp(drawn, axis=0) / np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    assert ((share > 0.7) & (share < 1)).all()
    assert "(3, 0)" in [text.get_text() for text in ax.child_axes[0].texts]
    plt.close("all")
