import numpy as np
import pytest
import xtrack as xt
from tracking import amplitude, periodic_points, tracked_detuning

import xmcmillan as xm


def two_families(tune=0.66, a=4.0, b=2.0):
    """Two thin sextupoles a twelfth of a turn apart, an octupole, and a knob for the tune."""
    env = xt.Environment()
    env.set_particle_ref("proton", p0c=2e9)
    env.vars.update(a=a, b=b, oct=0.0, tune=tune)
    for name, qx in ("far", 0.0), ("gap", 1 / 12), ("near", 0.06):
        env.elements[name] = xt.LineSegmentMap(qx=qx, qy=0.077, betx=10.0, bety=7.0, length=1.0)
    env["far"].qx = env.ref["tune"] - 1 / 12 - 0.06
    env.new("sb", xt.Multipole, knl=[0, 0, "b", "oct"])
    env.new("sa", xt.Multipole, knl=[0, 0, "a"])
    return env.new_line(components=["far", "sb", "gap", "sa", "near"])


class Watched(xm.ActionNonlinearTwiss):
    failures = 0

    def run(self, allow_failure=True):
        results = super().run(allow_failure)
        self.failures += results == "failed"
        return results


def test_area_orientation_and_a_twiss_target():
    line = two_families(tune=0.6618, a=6.0, b=3.0)
    action = xm.ActionNonlinearTwiss(line, order=4)
    wanted = action.run()["orientation"] + 0.03 + 2 * np.pi / 3  # the same triangle, a third on
    line.match(
        method="4d",
        vary=xt.VaryList(["a", "b", "tune"], step=1e-7),
        targets=[
            action.target("area", 2e-6, tol=1e-10),
            action.target("orientation", wanted, tol=1e-5),
            xt.Target(lambda tw: tw.qx % 1, 0.662, tol=1e-8),
        ],
    )
    assert line["tune"] == pytest.approx(0.662, abs=1e-8)
    nt = xm.nonlinear_twiss(line, order=8)
    assert nt.separatrix.area == pytest.approx(2e-6, rel=1e-3)
    h = amplitude(periodic_points(line, nt.separatrix.saddles, 3).T, nt.beta, nt.alpha)
    assert np.mean(np.angle((h * np.exp(1j * wanted)) ** 3)) == pytest.approx(0, abs=1e-3)


def test_septum_targets_with_the_default_step():
    line = two_families()
    action = xm.ActionNonlinearTwiss(line, position=0.015, order=2)
    start = action.run()
    angle, step = start["angle"] - 2e-5, 0.95 * start["spiral_step"]
    targets = [
        action.target("angle", angle, tol=1e-8),
        action.target("spiral_step", step, tol=1e-7),
    ]
    line.match(vary=xt.VaryList(["a", "b"]), targets=targets)
    septum = xm.extraction.at_septum(line, 0.015)
    assert (septum.angle, septum.spiral_step) == pytest.approx((angle, step), abs=2e-7)


def test_detuning_needs_no_separatrix():
    line = two_families(tune=0.41, a=0.0, b=0.0)
    action = xm.ActionNonlinearTwiss(line, order=2)
    line.match(vary=xt.Vary("oct", step=1e-3), targets=action.target("detuning", 500, tol=1e-4))
    assert line["oct"] == pytest.approx(500 * 16 * np.pi / 10.0**2, rel=1e-6)
    assert tracked_detuning(line, 1e-4) == pytest.approx(500, rel=1e-3)


def test_a_step_that_loses_the_separatrix_is_shortened():
    line = two_families(tune=0.666)
    action = Watched(line, order=4)
    target = action.target(lambda results: results["area"], 5e-6, tol=1e-9)
    line.match(vary=xt.Vary("tune", step=1e-8), targets=target)
    assert action.failures > 0
    assert xm.nonlinear_twiss(line, order=8).separatrix.area == pytest.approx(5e-6, rel=5e-3)


def test_targets_are_smooth_through_the_resonance():
    line = two_families()
    action = xm.ActionNonlinearTwiss(line, position=0.015, order=4)
    distances, rows = np.linspace(-1.5e-3, 1.5e-3, 7), []
    for distance in distances:
        line["tune"] = 2 / 3 + distance
        results = action.run()
        rows.append([results[name] for name in ("area", "angle", "spiral_step")])
    for values in np.transpose(rows):
        residual = np.polyval(np.polyfit(distances, values, 4), distances) - values
        assert np.abs(residual).max() < 1e-4 * np.ptp(values)


def test_doubts_about_the_solution_are_told():
    line = two_families()
    action = xm.ActionNonlinearTwiss(line, order=1)
    with pytest.warns(xm.PhysicsWarning, match="matched separatrix only to"):
        line.match(vary=xt.Vary("tune", step=1e-8), targets=action.target("area", 8e-6, tol=1e-9))


def test_a_start_without_the_target_says_why():
    line = two_families(a=0.0, b=0.0)
    with pytest.raises(xm.PhysicsError, match="no area.*no separatrix"):
        line.match(vary=xt.Vary("a"), targets=xm.ActionNonlinearTwiss(line).target("area", 1e-6))
    line = two_families()
    action = xm.ActionNonlinearTwiss(line, position=1e-3, order=2)
    with pytest.raises(xm.PhysicsError, match="no angle.*inside the separatrix"):
        line.match(vary=xt.Vary("a"), targets=action.target("angle", 0))
    with pytest.raises(ValueError, match="Did you mean area"):
        action.target("aera", 1e-6)
    with pytest.raises(ValueError, match="Give the action a position"):
        xm.ActionNonlinearTwiss(line).target("loss", 0.01)
