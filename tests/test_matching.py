import numpy as np
import pytest
import xtrack as xt
from tracking import amplitude, periodic_points, track, tracked_detuning, tracked_matrix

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


def three_places():
    """Two FODO cells, with a sextupole and an octupole at three places of different betas."""
    env = xt.Environment()
    env.set_particle_ref("proton", p0c=2e9)
    for i, k1l in enumerate((0.21, 0.0, -0.17)):
        env[f"s{i}"], env[f"o{i}"] = 0.3 * (i == 0), 0.0
        env.new(f"lens{i}", xt.Multipole, knl=[0, k1l, f"s{i}", f"o{i}"])
        env.new(f"quad{i}", xt.Multipole, knl=[0, k1l])
        env.new(f"arc{i}", xt.Drift, length=6.0 if k1l < 0 else 3.0)
    cells = [
        name for kind in ("lens", "quad") for i in range(3) for name in (f"{kind}{i}", f"arc{i}")
    ]
    return env.new_line(components=cells)


def test_the_detuning_matrix():
    line, wanted = three_places(), {"det_xx": 300.0, "det_xy": -100.0, "det_yy": 200.0}
    action = xm.ActionNonlinearTwiss(line, plane="xy")
    targets = [action.target(name, value, tol=1e-4) for name, value in wanted.items()]
    line.match(vary=xt.VaryList(["o0", "o1", "o2"], step=1e-2), targets=targets)
    assert tracked_matrix(line, 1e-8, 500) == pytest.approx(
        np.array([[3, -1], [-1, 2]]) * 100, rel=2e-3
    )
    with pytest.raises(xm.PhysicsError, match="no area. It belongs to one plane"):
        action.run()["area"]


@pytest.mark.parametrize("value", [0, 0.2 - 0.1j])
def test_both_parts_of_a_driving_term_at_a_place(value):
    line = three_places()
    target = xm.ActionNonlinearTwiss(line).target("f3000", value, at="arc1::0", tol=1e-8)
    line.match(vary=xt.VaryList(["s1", "s2"], step=1e-3), targets=target)
    twiss = line.twiss4d(strengths=True, chrom=False)
    theirs = xt.rdt_first_order_perturbation("f3000", twiss, twiss)["f3000"][3]
    assert theirs == pytest.approx(value, abs=1e-6)


def test_the_size_of_a_driving_term_and_the_names_in_the_status():
    def sextupole_detuning(results):
        return results["det_xx"]

    line = three_places()
    action = xm.ActionNonlinearTwiss(line, at="lens1", delta0=1e-3, order=2)
    targets = [
        action.target("f4000", 2.0, tol=1e-6),
        action.target("f1020_imag", xt.GreaterThan(-99), at=xt.START),
        action.target(sextupole_detuning, xt.LessThan(1e9)),
    ]
    found = line.match(vary=xt.Vary("o1", step=1e-3), targets=targets)
    assert abs(xm.driving_terms(line, delta0=1e-3)["f4000", "lens1"]) == pytest.approx(2, abs=1e-6)
    status = found.target_status(ret=True)
    assert status.tag.tolist() == ["f4000", "_end_point_f1020_imag", "sextupole_detuning"]
    assert status.description[0].startswith("|f4000| [1/m] at lens1, delta0=0.001, val=2,")
    assert status.description[2].startswith("sextupole_detuning at lens1")


def test_a_run_never_describes_a_later_line():
    line = three_places()
    results = xm.ActionNonlinearTwiss(line, order=2).run()
    assert results["det_xy"] == pytest.approx(xm.detuning(line)["det_xy"])
    line.get("lens1").knl[2] = 1.0
    with pytest.raises(RuntimeError, match="The line has changed"):
        results["f3000"]


def test_the_slope_of_the_branch():
    line = two_families()
    action = xm.ActionNonlinearTwiss(line, position=0.015, order=4, delta0=2e-3)
    wanted = action.run()["slope"] - 1e-4
    line.match(vary=xt.Vary("b", step=1e-4), targets=action.target("slope", wanted, tol=2e-6))
    inner, outer = (
        xm.extraction.at_septum(line, position, order=4, delta0=2e-3).angle
        for position in (0.0149, 0.0151)
    )
    assert (outer - inner) / 2e-4 == pytest.approx(wanted, abs=5e-6)


def test_the_tune_and_area_of_islands():
    line = two_families(tune=0.245, a=0.0, b=0.0)
    line["oct"] = 400.0
    action = xm.ActionNonlinearTwiss(line, order=6, gauge="resonant")
    start = action.run()
    tune, area = 1.03 * start["island_tune"], 0.95 * start["island_area"]
    targets = [
        action.target("island_tune", tune, tol=2e-7),
        action.target("island_area", area, tol=1e-3 * area),
    ]
    line.match(vary=[xt.Vary("tune", step=1e-6), xt.Vary("oct", step=1e-2)], targets=targets)
    islands = xm.nonlinear_twiss(line, order=8).separatrix.islands
    assert islands.areas == pytest.approx(area, rel=2e-2)
    centre = periodic_points(line, islands.centres[:1], 4)[0]
    ends = track(line, *(centre + 1e-8 * np.vstack([np.eye(2), -np.eye(2)])).T, 4)[..., -1]
    cosine = np.trace(ends[:, :2] - ends[:, 2:]) / 4e-8
    assert np.arccos(cosine) / (8 * np.pi) == pytest.approx(tune, rel=1e-4)


def test_the_new_targets_say_why_they_are_missing_or_doubtful():
    line = two_families(tune=2 / 3)
    action = xm.ActionNonlinearTwiss(line, order=2)
    with pytest.raises(xm.PhysicsError, match="no island_tune.*no islands"):
        action.run()["island_tune"]
    with pytest.warns(xm.PhysicsWarning), pytest.raises(xm.PhysicsError, match="no f3000.*3 qx"):
        line.match(vary=xt.Vary("a"), targets=action.target("f3000", 1.0))
    with pytest.raises(ValueError, match="j != k"):
        action.target("f2200", 0)
    with pytest.raises(ValueError, match="is a size"):
        action.target("f3000", -1)
    with pytest.raises(ValueError, match="Only a driving term"):
        action.target("area", 1e-6, at="sa")

    line["tune"] = 0.232  # beside qx = qy
    target = action.target("det_xx", 50.0, tol=1e-3)
    with pytest.warns(xm.PhysicsWarning, match="coupling resonance"):
        found = line.match(vary=xt.Vary("oct", step=1e-2), targets=target, solve=False)
    with pytest.warns(xm.PhysicsWarning, match="coupling resonance"):
        found.solve()
