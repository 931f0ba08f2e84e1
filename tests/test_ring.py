"""The Ring's copier, knobs, clock and views. test_like_line_track.py has the random mixes."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import random_rings
import xcoll as xc
import xdeps as xd
import xfields as xf
import xobjects as xo
import xtrack as xt
from rings import arc, fodo_ring, ring_of, thin_lens_ring
from test_aperture import eager, first_losses  # noqa: F401
from test_element_contract import other_context

import xmcmillan as xm
from xmcmillan.extraction import Ramp, Spill, at_septum, design_ramp, simulate_spill, steinbach
from xmcmillan.ring.knobs import Knobs

J = 2e-6


def knobbed(**more):
    line = fodo_ring(k2=20.0, **more)
    line["k"] = 1.085
    line["qf"].k1 = "k"
    return line


def gaussian(count=100):
    x, y, zeta = np.random.default_rng(0).normal(size=(3, count))
    return xt.Particles(p0c=2e9, x=1e-3 * x, y=1e-3 * y, zeta=zeta, weight=1e9)


def assert_spill_is_tracking(make, ramp=None, **options):
    """`make` builds the line anew, so that the reference is no copy."""
    ramp, real, line = ramp or Ramp("k", np.full(6, 1.085)), gaussian(), make()
    spill = simulate_spill(make(), ramp, 0.5, particles=gaussian(), progress=False, **options)
    for value in ramp.values:
        line[ramp.knob] = value
        line.track(real)
    np.testing.assert_allclose([spill.x, spill.py], [real.x, real.py], atol=1e-13, rtol=0)
    return spill


def charged(intensity=1e12, **options):
    line = knobbed(sc=random_rings.space_charge(**options))
    line["intensity"] = intensity
    line.ref["sc"].longitudinal_profile.number_of_particles = line.ref["intensity"]
    return line


@pytest.mark.parametrize("update", [False, True])
def test_a_knob_reaches_a_nested_object_in_a_spill(update):
    ramp = Ramp("intensity", np.linspace(3e12, 0, 6))
    spill = assert_spill_is_tracking(lambda: charged(update_on_track=update), ramp)
    assert ("collective elements (sc)" in repr(spill)) == update


def test_and_in_every_other_copy():
    line, bare = charged(), knobbed().twiss4d(chrom=False).qx
    copies = [xm.refined(line), xm.fast_line(line, 1e-7)]
    found = [steinbach_tune(line), xm.scan(line, {"intensity": [0]}, order=0, progress=False).tune]
    for copy in copies:
        assert abs(copy.twiss4d(chrom=False).qx - bare) % 1 > 1e-3
        copy["intensity"] = 0.0
        found.append(copy.twiss4d(chrom=False).qx)
    np.testing.assert_allclose([np.ravel(tune)[0] % 1 for tune in found], bare % 1, atol=2e-5)


def steinbach_tune(line):
    with pytest.warns(xm.PhysicsWarning):  # of its separatrix
        return steinbach(line, "intensity", [0.0], order=0).tune


def test_particle_in_cell_kicks_that_share_a_mesh():
    def make():
        buffer, sizes = xo.context_default.new_buffer(), dict.fromkeys(("nx", "ny", "nz"), 8)
        mesh = {"x_range": (-0.01, 0.01), "y_range": (-0.01, 0.01), "z_range": (-4, 4), **sizes}
        first = xf.SpaceCharge3D(
            _buffer=buffer, length=9, solver="FFTSolver2p5D", gamma0=2.3, **mesh
        )
        second = xf.SpaceCharge3D(_buffer=buffer, length=9, fieldmap=first.fieldmap)
        second.update_on_track = False
        line = knobbed(first=first, second=second)
        line.build_tracker(_buffer=buffer)
        return line

    bare = assert_spill_is_tracking(knobbed)
    assert np.abs(assert_spill_is_tracking(make).x - bare.x).max() > 1e-5


def test_what_pickle_cannot_take():
    """A lock, a local class, a view of a magnet, a Python function and a built-in one."""
    seen = []

    class Ripple:
        def __init__(self, magnet):
            self.lock, self.magnet = threading.Lock(), magnet

        def track(self, particles):
            seen.append(len(particles.x))
            self.magnet.k1 = self.magnet.k1 * 1.001

    def make():
        line = knobbed()
        line.functions["soft"] = lambda k: 2 * np.tanh(k)
        line["sx"].k2 = 10 * line.functions["soft"](abs(line.ref["k"]))
        line.append("ripple", Ripple(line["qd"]))
        return line

    assert_spill_is_tracking(make, Ramp("k", np.linspace(1.08, 1.09, 6)))
    assert seen == [100] * 12
    line = make()
    assert xm.fast_line(line, J, keep="qd")["k"] == 1.085 and line["qd"].k1 == -1.2


def test_a_line_of_views_and_one_among_others():
    def make():
        other = knobbed()
        line = xt.Line(other.elements, particle_ref=other.particle_ref.copy())
        line["k"] = 0.0
        line.env.new_line(name="rest", components=line.element_names[:3])
        return line

    assert_spill_is_tracking(make)


@pytest.mark.filterwarnings("ignore:Non-empty compiler output", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["openmp", "opencl"])
def test_from_and_on_another_context(name):
    def make(context=None):
        line = ring_of(arc=arc(0.31, length=9), lens=xm.McMillanSextupole(k2l=1, beta=9, tune=0.3))
        line["k"] = 0.0
        line["lens"].k2l = "k"
        line.build_tracker(_context=context, compile=False)
        return line

    context, ramp = other_context(name), Ramp("k", [1.0, 2.0])
    plain = assert_spill_is_tracking(make, ramp)
    options = {"particles": gaussian(), "progress": False}
    assert np.array_equal(simulate_spill(make(context), ramp, 0.5, **options).px, plain.px)
    if name == "openmp":
        assert_spill_is_tracking(make, ramp, context=context)


def test_arrival_times_follow_an_energy_program_and_a_running_s():
    def make(accelerates):
        line = knobbed()
        if accelerates:
            line.energy_program = xt.EnergyProgram(
                t_s=np.array([0, 1e-5]), p0c=np.array([2e9, 2.02e9])
            )
        line.enable_time_dependent_vars, line.reset_s_at_end_turn = accelerates, accelerates
        return line

    for accelerates in (False, True):
        with ThreadPoolExecutor(1) as pool:
            spill = assert_spill_is_tracking(lambda a=accelerates: make(a), executor=pool)
        make(accelerates).track(real := gaussian(), num_turns=6)
        arrival = real.time_s + (real.s - real.zeta) / (real.beta0 * 299792458)
        np.testing.assert_allclose(spill.time, arrival, rtol=1e-12)


def test_a_ramp_in_seconds_follows_the_frames_of_sync_time():
    line = random_rings.ring(0, ["sync_time"])
    ramp = Ramp.in_seconds(line, "focus", [0, 1e-6], [0, 1e-3])
    line.track(particle := xt.Particles(p0c=random_rings.P0C), num_turns=ramp.turns)
    assert ramp.duration == pytest.approx(particle.time_s, rel=1e-12)


def test_uneven_turns_are_saved(tmp_path, request):
    line = knobbed()
    line.energy_program = xt.EnergyProgram(t_s=np.array([0, 1e-5]), p0c=np.array([2e9, 2.02e9]))
    line.enable_time_dependent_vars, ramp = True, Ramp("k", np.full(4, 1.085))
    spill = simulate_spill(line, ramp, 0.5, particles=gaussian(3), progress=False)
    spill.to_json(tmp_path / "spill.json")
    for file in (tmp_path / "spill.json", request.path.parent / "data/spill_v2.json"):
        saved = Spill.from_json(file)
        np.testing.assert_allclose(saved.time, spill.time, rtol=1e-12)
        assert saved.why_no_maps == "the line follows an energy program"
        assert np.diff(saved.turn_times, 2).max() < 0


def test_an_exciter_that_has_ended_for_a_stored_beam_is_told():
    line = knobbed(ex=random_rings.exciter())
    line["kick"], line["ex"].duration = 0.0, 2e-6
    line["ex"].knl[0] = "kick"
    particles, run = gaussian(3), {"ramp": Ramp("kick", np.full(20, 1e-6)), "progress": False}
    simulate_spill(line, position=0.5, particles=particles, **run)
    line.track(particles, num_turns=20)
    with pytest.warns(xm.PhysicsWarning, match="stops on turn 3"):
        simulate_spill(line, position=0.5, particles=particles, **run)


@pytest.mark.parametrize(
    "expression, is_abrupt",
    [
        ("tanh((u - 0.39) / 0.002) - tanh((u - 0.42) / 0.002)", True),
        ("exp(-1 * ((u - 0.4) / 1e-4)**2)", True),
        ("1 / (1 + ((u - 0.4) / 1e-4)**2)", True),
        ("atan((u - 0.39) * 1e4) - atan((u - 0.391) * 1e4)", True),
        ("sin(96 * 3.14159265 * u)", True),
        ("(4 * u * (1 - u))**400", True),
        ("sqrt((u - 0.4)**2)", True),
        ("abs(u - 0.4)", True),
        ("2**(-1e4 * (u - 0.4) * (u - 0.4))", True),
        ("-3 * u * u + u / 7 - abs(k)", False),
        ("k * cos(3 * u) / sqrt(1 + u) + tanh(u) - exp(-u) + 2**u", False),
    ],
)
def test_narrow_features_of_a_knob_are_found(expression, is_abrupt):
    line = knobbed()
    line["u"] = 0.0
    line["pulse"] = expression
    line["qd"].k1 = "-1.2 + 1e-3 * pulse"
    assert Knobs(line).abrupt_in({"u": (0.0, 1.0)}) == ({"qd"} if is_abrupt else set())


def test_a_pulse_between_the_samples_of_a_knob_acts():
    line = fodo_ring(bump=xt.Multipole(knl=[0]))
    line["u"] = 0.0
    line["bump"].knl[0] = "5e-5 * (tanh((u - 0.39) / 0.002) - tanh((u - 0.42) / 0.002))"
    fast = xm.fast_line(line, J, knobs={"u": (0, 1)})
    fast["u"] = line["u"] = 0.405
    assert fast.twiss4d().x[0] == pytest.approx(line.twiss4d().x[0], rel=1e-5)
    assert line.twiss4d().x[0] < -3e-4


def test_what_else_a_magnet_followed_is_frozen_too(tmp_path):
    line = fodo_ring()
    line.env.new_particle("ref", p0c=2e9)
    line.env.new("spare", xt.Quadrupole, k1=-1.2)
    line.particle_ref, line["kd"] = "ref", line.ref["spare"].k1
    line["qf"].k1, line["qd"].k1 = 1.085 * 2e9 / line.ref["ref"].p0c[0], "kd"
    xm.fast_line(line, J).to_json(tmp_path / "fast.json")
    fast = xt.load(tmp_path / "fast.json")
    assert fast.twiss4d().qx % 1 == pytest.approx(line.twiss4d().qx % 1, abs=1e-6)
    with pytest.raises(ValueError, match=r"followed particles\['ref'\].p0c"):
        fast.env["ref"].p0c[0] = 2.02e9
    fast.env["ref"].p0c[0] = 2e9
    with pytest.raises(ValueError, match=r"followed element_refs\['spare'\].k1"):
        fast["spare"].k1 = -1.3
    fast.track(particle := fast.build_particles(x=1e-4, mode="set"))
    assert particle.state[0] == -703


@pytest.mark.filterwarnings("ignore:No polynomial holds")
def test_a_global_limit_is_an_aperture_all_along_the_ring(eager):  # noqa: F811
    line = fodo_ring(k2=2.0, probe=xm.OneTurnMapExtractor(1, 2))
    line.config.XTRACK_GLOBAL_XY_LIMIT = random_rings.LIMIT
    da = xm.dynamic_aperture(line, turns=100, angles=[0.5, 1.2], check=0)
    np.testing.assert_allclose(first_losses(line, da, da.starts), da.radius, rtol=0.01)

    fast = xm.fast_line(line, 6e-5, 1e-6)
    x = np.linspace(0.0, 0.04, 200)
    real, ours = (line.build_particles(px=x / 8, y=1e-3, mode="set") for _ in range(2))
    for ring, particles in ((line, real), (fast, ours)):
        ring.track(particles)
        particles.sort(interleave_lost_particles=True)
    judged = ours.state != -702
    assert np.array_equal(ours.state[judged], real.state[judged]) and set(ours.state) >= {-1, 1}


def foiled(scatters):
    jaw = xc.EverestCollimator(length=0.01, material=xc.materials.Copper, jaw=5e-3)
    block = xc.EverestBlock(length=0.01, material=xc.materials.Copper)
    parts = {"jaw": jaw, "block": block} if scatters else {"gap": xt.Drift(length=0.02)}
    line = thin_lens_ring(0.325, [0, 0, 3.0], **parts)
    line["q"] = 0.325
    line["arc"].qx = "q"
    if scatters:
        line.build_tracker()
        line.xcoll.scattering.enable()
    return line


def test_analysis_sees_scatterers_at_rest_and_names_them():
    line, bare = foiled(True), foiled(False)
    ours, plain = (at_septum(ring, -0.03) for ring in (line, bare))
    assert ours.twiss.separatrix.cut_by == ("jaw", "block") and line["jaw"]._tracking
    assert (ours.area, ours.angle) == pytest.approx((plain.area, plain.angle), rel=1e-6)
    probed = xm.one_turn_map(line, 2, method="probes")
    np.testing.assert_allclose(probed.matrix, plain.twiss.map.matrix, atol=1e-8)
    ramps = [design_ramp(ring, "q", 20_000, nemitt_x=1e-7, order=4) for ring in (line, bare)]
    np.testing.assert_allclose(ramps[0].values, ramps[1].values, atol=1e-7)


def test_test_particles_are_no_beam():
    with pytest.warns(xm.PhysicsWarning, match="kick of sc comes from the particles"):
        xm.frequency_map(charged(1e9, update_on_track=True), 1e-7, turns=32, points=3)


def test_a_result_says_why_the_ring_itself_was_tracked():
    line = knobbed()
    line.configure_spin("auto")
    assert "the ring itself: spin is tracked" in repr(xm.dynamic_aperture(line, 5, angles=1))
    with pytest.raises(xm.PhysicsError, match=r"spin is tracked.*configure_spin\(None\)"):
        xm.fast_line(line, J)


def test_the_trackers_flags_reach_scans_fast_lines_and_the_series():
    line = thin_lens_ring(0.33, [0, 0, 5.0], pipe=xt.LimitRect(max_x=1e-3))
    line.build_tracker().track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
    options = {"turns": 200, "plane": "x", "angles": [0.0]}
    table = xm.scan(line, {"delta0": [0]}, measure=xm.dynamic_aperture, progress=False, **options)
    assert table.min_radius[0] == xm.dynamic_aperture(line, **options).radius[0] > 1e-3 / 3
    assert xm.nonlinear_twiss(xm.refined(line)).separatrix.cut_by == ()
    fast = xm.fast_line(line, J)
    fast.track(particle := fast.build_particles(x=3e-3, mode="set"), num_turns=3)
    assert particle.state[0] == 1


def test_what_is_refused_is_named():
    line = knobbed()
    line.build_tracker().track_flags.XS_FLAG_BACKTRACK = True
    with pytest.raises(ValueError, match="XS_FLAG_BACKTRACK"):
        xm.dynamic_aperture(line)
    line = charged(update_on_track=True)
    line.build_tracker(enable_pipeline_hold=True)
    with pytest.raises(ValueError, match="enable_pipeline_hold"):
        xm.frequency_map(line, J)
    particles = gaussian()
    particles.init_pipeline("beam")
    with pytest.raises(ValueError, match="pipeline"):
        simulate_spill(knobbed(), Ramp("k", [1.085]), 0.5, particles=particles)
    with pytest.raises(ValueError, match="SyncTime.*Leave out at"):
        xm.dynamic_aperture(random_rings.ring(0, ["sync_time"]), at="septum")


class Hook:
    def __init__(self, act):
        self.act, self.turn = act, 0

    def track(self, particles):
        self.turn += 1
        self.act(1e-5 * self.turn)


class GlobalHook(Hook):
    def track(self, particles):
        super().track(particles)
        GLOBAL["line"]["steer"] = 1e-5 * self.turn * GLOBAL["line"]["k"]


GLOBAL = {}


def steered(way):
    """A Python element sets a corrector, which it reaches in one of many ways."""
    line = knobbed(hook=Hook(None), corrector=xt.Multipole(knl=[0]))
    line["steer"] = 0.0
    if way in ("closure", "global", "variable"):
        line["corrector"].knl[0] = "steer"
    if way == "global":
        GLOBAL["line"], line.element_dict["hook"] = line, GlobalHook(abs)
    line.build_tracker()
    magnet, array, view = line.get("corrector"), line.get("corrector").knl, line["corrector"]
    acts = {
        "closure": lambda kick: line.vars.update({"steer": kick * line["k"]}),
        "variable": partial(line.vars.__setitem__, "steer"),
        "magnet": lambda kick, magnet=magnet: magnet.knl.fill(kick),
        "array": partial(np.copyto, array),
        "view": lambda kick: view.knl.__setitem__(0, kick),
    }
    line.get("hook").act = acts.get(way, abs)
    return line


@pytest.mark.parametrize("way", ["closure", "global", "variable", "magnet", "array", "view"])
def test_a_python_element_steers_the_copy_and_not_the_callers_line(way):
    ramp, real, line = Ramp("k", np.linspace(1.08, 1.09, 6)), gaussian(), steered(way)
    spill = simulate_spill(line, ramp, 0.5, particles=gaussian(), progress=False)
    xm.one_turn_map(line)
    assert line["steer"] == line["corrector"].knl[0] == line.get("hook").turn == 0
    if way in ("magnet", "array", "view"):
        fast, ours = xm.fast_line(line, J, knobs={"k": (1.08, 1.09)}), gaussian()
    else:
        with pytest.warns(xm.PhysicsWarning, match="hook holds the line"):
            xm.fast_line(line, J)
        fast, ours = xm.fast_line(line, J, knobs={"k": (1.08, 1.09)}, keep="corrector"), gaussian()
    for ring, particles in ((fast, ours), (line, real)):
        for value in ramp.values:
            ring["k"] = value
            ring.track(particles)
        particles.sort(interleave_lost_particles=True)
    assert line["corrector"].knl[0] > 5e-5 and (inside := ours.state > 0).sum() > 50
    np.testing.assert_allclose(spill.x, real.x, atol=1e-13)
    np.testing.assert_allclose(ours.x[inside], real.x[inside], atol=1e-7)


def test_a_steady_python_kick_is_a_magnet_at_rest():
    class Kick:
        def track(self, particles):
            particles.px -= 1e-4 + 2e-3 * particles.x
            particles.py += 2e-3 * particles.y

    more = {"counter": Hook(abs), "sx2": xt.Multipole(knl=[0, 0, 3])}
    rings = [knobbed(kick=kick, **more) for kick in (Kick(), xt.Multipole(knl=[1e-4, 2e-3]))]
    ours, twin = (xm.frequency_map(ring, 1e-6, turns=64, points=2) for ring in rings)
    np.testing.assert_allclose([ours.x, ours.qx], [twin.x, twin.qx], atol=1e-8)


def test_a_multisetter_a_log_and_a_task_of_ones_own(capfd):
    def make():
        line = knobbed(jaw=xc.BlackAbsorber(length=0.01, jaw=0.1))
        line.build_tracker()
        line.setter = xt.MultiSetter(line, ["qd"], field="k1")
        line.xcoll.scattering.enable()
        xc.InteractionRecord.start(line=line, names=["jaw"], record_impacts=True)
        line["u"] = 0.0
        u, k2 = line.vars["u"], line.ref["sx"].k2
        task = xd.tasks.FunctionTask(
            "own", lambda: setattr(line.get("sx"), "k2", line["u"]), {k2}, {u}
        )
        line.ref_manager.register(task)
        return line

    spill = assert_spill_is_tracking(make, Ramp("u", np.linspace(0, 90, 6)))
    assert "no expressions" in spill.why_no_maps and "mismatch" not in capfd.readouterr().out


def test_an_element_that_adds_particles_is_refused_by_name():
    class Source:
        def track(self, particles):
            particles.add_particles(xt.Particles(p0c=2e9))

    with pytest.raises(ValueError, match="source adds particles"):
        xm.dynamic_aperture(knobbed(source=Source()), 5)
