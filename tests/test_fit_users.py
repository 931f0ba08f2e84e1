"""The fit and the other plane's action in the septum, matching, ramps, scans and the command."""

import json

import numpy as np
import pytest
import xtrack as xt
from resonant_rings import BETA, ring_with
from rings import fodo_ring
from test_fit import in_a_beam, sextupole

import xmcmillan as xm
from xmcmillan.cli import main
from xmcmillan.extraction import at_septum, design_ramp, hardt, simulate_spill

POSITION = 1.4e-2


def with_knob(line):
    """`focus` raises the tune by about its value."""
    line.append("trim", xt.Multipole(knl=[0, 0]))
    line["focus"] = 0
    line["trim"].knl[1] = 4 * np.pi / BETA * line.ref["focus"]
    return line


def crossed(qx=0.343, k3l=400.0):
    """Its tune falls with the vertical action, by the octupole."""
    octupole = xt.Multipole(knl=[0, 0, 0, k3l])
    arcs = np.array([[0.25, 0.75], [0.5, 0.5]])
    return with_knob(ring_with(qx, 0.21, [[sextupole(), octupole], []], arcs))


def slow_leavers(line, septum, count=600):
    """(x, px) where particles from just outside the separatrix first pass the foil."""
    nt, rng = septum.twiss, np.random.default_rng(0)
    edge = np.array([nt.separatrix.x, nt.separatrix.px]) - nt.closed_orbit[:, None]
    x, px = nt.closed_orbit[:, None] + 1.005 * edge[:, rng.integers(edge.shape[1], size=count)]
    tw, phase = line.twiss4d(), rng.uniform(0, 2 * np.pi, count)
    y, py = tw.W_matrix[0][2:4, 2:4] @ [np.cos(phase), np.sin(phase)] * np.sqrt(2 * nt.jy)
    line.track(
        line.build_particles(x=x, px=px, y=y, py=py), num_turns=1500, turn_by_turn_monitor=True
    )
    record = line.record_last_track
    beyond = record.x / septum.position > 1
    rows, turns = np.flatnonzero(beyond.any(axis=1)), beyond.argmax(axis=1)
    return record.x[rows, turns[rows]], record.px[rows, turns[rows]]


@pytest.mark.parametrize("make, jy", [(lambda: in_a_beam(0.345, 0.006), 0), (crossed, 4e-7)])
def test_the_septum_sees_what_tracking_does(make, jy):
    line = make()
    septum = at_septum(line, POSITION, jy=jy)
    assert septum.twiss.method == "fit" and "is a fit" in str(septum)
    x, px = slow_leavers(line, septum)
    angle = np.polynomial.Polynomial.fit(x, px, 2)(POSITION)
    assert septum.angle == pytest.approx(angle, abs=5e-6)
    # Even in time, so half of them land within about half of the step.
    assert np.quantile(np.abs(x - POSITION), 0.97) == pytest.approx(septum.spiral_step, rel=0.1)
    if jy:
        assert abs(at_septum(line, POSITION).angle - angle) > 1.5e-5


def test_hardt_passes_the_action_on():
    overlap = hardt(crossed(), POSITION, deltas=[0, 1e-4], jy=4e-7)
    assert [septum.twiss.jy for septum in overlap.septa] == [4e-7, 4e-7]


def test_the_fit_is_smooth_in_a_knob_and_can_be_matched_on():
    line, areas = with_knob(in_a_beam(0.35, 0.01)), []
    for line["focus"] in np.linspace(0, 2e-3, 9):
        areas.append(xm.nonlinear_twiss(line, method="fit").separatrix.area)
    steps = np.arange(9)
    assert np.abs(np.polynomial.Polynomial.fit(steps, areas, 3)(steps) / areas - 1).max() < 1e-3
    action, wanted = xm.ActionNonlinearTwiss(line, method="fit"), 0.6 * areas[0]
    target = action.target("area", wanted, tol=1e-5 * wanted)
    line.match(method="4d", vary=xt.Vary("focus", step=1e-7), targets=target, verbose=False)
    assert xm.nonlinear_twiss(line, method="fit").separatrix.area == pytest.approx(wanted, rel=1e-5)


def test_a_ramp_allows_for_the_vertical_emittance():
    line, turns = crossed(0.348, 800.0), 8000
    gamma = float(line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])
    beam = {"nemitt_x": 8e-8 * gamma, "nemitt_y": 2e-7 * gamma}

    def miss_of_forecast(**known):
        ramp = design_ramp(line, "focus", turns, **known)
        spill = simulate_spill(line, ramp, POSITION, **beam, seed=1, progress=False)
        out = np.searchsorted(np.sort(spill.turn[spill.fate != "left"]), np.arange(turns)) / 1000
        return np.abs(out - ramp.expected).max()

    # Counting and the transit to the septum alone leave about 0.04.
    assert miss_of_forecast(**beam) < 0.06 < 0.1 < miss_of_forecast(nemitt_x=beam["nemitt_x"])


def test_a_scan_takes_the_action_as_an_axis():
    line = crossed()
    table = xm.scan(line, {"jy": [0, 2e-7]}, progress=False)
    assert list(table.fit) == [0, 1]
    assert table.area[1] == xm.nonlinear_twiss(line, jy=2e-7).separatrix.area


def test_the_command(tmp_path, capsys):
    (line := xm.refined(fodo_ring())).to_json(tmp_path / "ring.json")
    assert main(["twiss", str(tmp_path / "ring.json"), "--jy", "2e-7", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["method"], printed["jy"]) == ("fit", 2e-7)
    assert (
        printed["tune"] == xm.nonlinear_twiss(line, jy=2e-7).tune != xm.nonlinear_twiss(line).tune
    )
    assert main(["twiss", str(tmp_path / "ring.json"), "--method", "fit"]) == 0
    assert "since it was asked for" in capsys.readouterr().out
