"""Foils that scatter, and several septa, against plain `line.track` with xcoll's own elements."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xcoll as xc
import xtrack as xt
from matplotlib.figure import Figure
from rings import arc
from scipy.stats import ks_2samp
from test_spill import assert_same

import xmcmillan as xm
from xmcmillan.extraction import Foil, GaussianBeam, Ramp, Spill, simulate_spill

P0C, FACE, TUNGSTEN = 9e9, 0.01, xc.materials.Tungsten
SHOT = Ramp("kick", [0, 1e-3, 0, 0])  # the second turn takes the beam's centre to the foil's face


def ring(blade=None):
    """A quarter of a wave from the kicker to the septum, and a pipe further on."""
    elements = {"kicker": xt.Multipole(), "to": arc(0.25, qy=0.1), "septum": xt.Marker()}
    if blade is not None:  # the foil takes no room in the ring
        elements |= {"blade": blade, "back": xt.Drift(length=-blade.length)}
    elements |= {"on": arc(0.2, length=20), "pipe": xt.LimitEllipse(a=0.025, b=0.02)}
    line = xt.Line(elements | {"home": arc(0.23, length=10)}, particle_ref=xt.Particles(p0c=P0C))
    line["kick"] = 0.0
    line["kicker"].knl[0] = "-kick"
    return line


def beam(count, size=1e-4, seed=0):
    x, px, y, py = size * np.random.default_rng(seed).normal(size=(4, count))
    return xt.Particles(p0c=P0C, x=x, px=px / 10, y=y, py=py / 7)


def shoot(foil, particles, ramp=SHOT, line=None, **options):
    options = {"septum": foil, "beam": particles, "seed": 1, "progress": False} | options
    return simulate_spill(ring() if line is None else line, ramp, **options)


def tracked(line, particles, ramp=SHOT):
    particles._init_random_number_generator(seeds=7 + np.arange(len(particles.x)))
    line.build_tracker()
    line.xcoll.scattering.enable()
    for value in ramp.values:
        line[ramp.knob] = value
        line.track(particles)
    particles.sort(interleave_lost_particles=True)
    return particles


def assert_same_share(ours, theirs):
    """Of two masks, within 3.5 sigma of their counting noise."""
    share = (ours.mean() + theirs.mean()) / 2
    assert 20 < share * len(ours) < len(ours) - 20
    assert abs(ours.mean() - theirs.mean()) < 3.5 * np.sqrt(2 * share * (1 - share) / len(ours))


@pytest.mark.parametrize("length", [0.02, 0.15])
def test_a_thick_blade_is_xcolls_jaw(length):
    count, jaw = 20_000, xc.EverestCollimator(length=length, material=TUNGSTEN, jaw=FACE)
    jaw.side = "left"
    real = tracked(line := ring(jaw), beam(count))
    where = np.where(real.state > 0, "", np.array(line.element_names)[real.at_element % len(line)])
    spill = shoot(
        Foil(FACE, "septum", thickness=1.0, length=length, material=TUNGSTEN), beam(count)
    )
    assert_same_share(spill.fate == "foil", where == "blade")
    assert_same_share(spill.element == "pipe", where == "pipe")
    assert_same_share(spill.fate == "left", real.state > 0)
    assert_same_share(spill.scattered, (real.delta < 0) | (where == "blade"))
    assert not spill.extracted.any() and spill.turn[spill.fate == "foil"].max() > 1
    for name in ("py", "delta"):
        ours = getattr(spill, name)[spill.scattered & (spill.fate == "left")]
        theirs = getattr(real, name)[(real.delta < 0) & (real.state > 0)]
        assert ks_2samp(ours, theirs).pvalue > 1e-3


def test_a_thin_foil_is_many_slices_of_xcolls_block():
    """The reference asks in each short slice who is in the foil."""
    count, thickness, length, slices = 20_000, 1e-4, 0.4, 200
    line, real = ring(), beam(count)
    line.track(real)
    line["kick"] = SHOT.values[1]
    line.track(real, ele_stop="septum")
    real._init_random_number_generator(seeds=7 + np.arange(count))
    block = xc.EverestBlock(length=length / slices, material=TUNGSTEN)
    gap, met = xt.Drift(length=block.length), np.zeros(count, bool)
    for _ in range(slices):
        alive = real.state > 0
        inside = alive & (real.x > FACE) & (real.x < FACE + thickness)
        met[real.particle_id[inside]] = True
        real.state[alive & ~inside] = -1000  # they wait
        for element in (block, gap):
            real.reorganize()
            element.track(real)
            waiting, moved = real.state == -1000, real.state > 0
            real.state[moved], real.state[waiting] = -1000, 1
        real.state[real.state == -1000] = 1
    foil = Foil(FACE, "septum", thickness=thickness, length=length, material="tungsten")
    spill = shoot(foil, beam(count), Ramp("kick", SHOT.values[:2]))
    assert spill.scattered.mean() == pytest.approx(met.mean(), abs=1e-3)
    assert_same_share(spill.fate == "foil", real.state <= 0)
    assert_same_share(spill.extracted, (real.state > 0) & (real.x > FACE + thickness))


@pytest.fixture(scope="module")
def thin():
    return Foil(FACE, "septum", thickness=1e-4, length=0.3, gap=0.01, kick=1e-3, material=TUNGSTEN)


@pytest.fixture(scope="module")
def spill(thin):
    return shoot(thin, beam(3000))


def test_what_scatters_meets_every_fate(spill, thin):
    assert set(spill.fate[spill.scattered]) == {"extracted", "foil", "lost", "left"}
    absorbed = shoot(Foil(**vars(thin) | {"material": None}), beam(3000))
    assert not absorbed.scattered.any() and spill.loss < absorbed.loss
    clear = ~spill.scattered
    np.testing.assert_array_equal(absorbed.fate == "foil", spill.scattered)
    np.testing.assert_allclose(spill.x[clear], absorbed.x[clear], rtol=0, atol=1e-15)


def test_the_same_seed_gives_the_same_spill(spill, thin):
    assert_same(spill, shoot(thin, beam(3000), threads=1))
    with ThreadPoolExecutor(2) as pool:
        shared = shoot(thin, beam(3000), executor=pool, threads=3)
    assert_same(spill, shared)
    np.testing.assert_array_equal(shared.scattered, spill.scattered)
    assert np.mean(shoot(thin, beam(3000), seed=2).fate != spill.fate) > 0.05


def test_in_a_line_that_takes_the_whole_beam(thin):
    """Up to the first loss: there, xtrack deals the random numbers out anew."""

    class Idle:
        iscollective = True

        def track(self, particles):
            pass

    (line := ring()).append("idle", Idle())
    ramp = Ramp("kick", SHOT.values[:2])
    whole, spill = shoot(thin, beam(3000), ramp, line), shoot(thin, beam(3000), ramp)
    assert "collective" in whole.why_no_maps
    np.testing.assert_allclose(whole.px, spill.px, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(whole.fate, spill.fate)
    np.testing.assert_array_equal(whole.element, spill.element)


def test_the_loss_map(spill, tmp_path):
    assert spill.losses.keys() == {"septum", "pipe"}
    assert set(spill.s[spill.element == "pipe"]) == {20} and spill.circumference == 30
    ax = spill.plot_losses(Figure().subplots())
    assert ax.get_xlabel() == "$s$ [m]" and ax.get_yscale() == "log"
    spill.to_json(tmp_path / "spill.json")
    again = Spill.from_json(tmp_path / "spill.json")
    assert (again.material, again.losses) == ("Tungsten", spill.losses)
    np.testing.assert_array_equal(again.scattered, spill.scattered)


@pytest.mark.parametrize(
    "shadow",
    [
        lambda: xc.EverestCollimator(length=0.01, material=TUNGSTEN, jaw=FACE - 5e-5, side="left"),
        lambda: xc.EverestCrystal(
            **{"length": 4e-3, "material": xc.materials.Silicon, "bending_angle": 3e-4},
            **{"jaw": FACE - 5e-5, "side": "left", "width": 2e-4, "height": 0.03},
            lattice="strip",
        ),
    ],
    ids=["diffuser", "crystal"],
)
def test_the_users_own_xcoll_elements_act(shadow):
    count, lines = 10_000, [ring(shadow()) for _ in range(2)]
    lines[1].insert("foil", xt.LimitRect(max_x=0.012), at="pipe@start")
    real = tracked(lines[1], beam(count))
    lines[0].build_tracker()
    lines[0].xcoll.scattering.enable()
    spill = shoot(Foil(0.012, "pipe"), beam(count), line=lines[0])
    assert_same_share(spill.extracted, (real.state == 0) & (real.x > 0.012))
    assert_same_share(spill.delta < 0, real.delta < 0)


def test_two_septa_in_a_row():
    """The first one's channel is a kick in the middle of its length."""
    first = Foil(FACE, "septum", thickness=5e-5, length=0.5, kick=1e-3)
    second = Foil(0.008, "pipe", thickness=1e-3)
    line, real, ramp = ring(), beam(500), Ramp("kick", SHOT.values[:2])
    line.track(real)
    line["kick"] = ramp.values[1]
    line.track(real, ele_stop="septum")
    ends = np.array([real.x, real.x + first.length * real.px]) - FACE
    behind, before = (ends > first.thickness).all(axis=0), (ends < 0).all(axis=0)
    real.x[behind] -= first.kick * first.length / 2
    real.px[behind] += first.kick
    line.track(real, ele_start="septum", ele_stop="pipe")
    spill = shoot([first, second], beam(500), ramp)
    assert spill.extracted[behind].all() and (spill.fate[before] == "left").all()
    np.testing.assert_allclose(spill.x[behind], real.x[behind], rtol=0, atol=1e-12)
    assert set(spill.element[spill.fate == "foil"]) == {"septum_1"} and behind.sum() > 100
    assert set(spill.element[spill.extracted]) == {"septum_2"}
    assert spill.other_septa == (first,) and spill.at == "pipe"


def test_the_septum_and_the_beam_as_objects_or_as_keywords():
    ramp, shape = Ramp("kick", [0, 1e-3]), {"thickness": 1e-4, "length": 0.2}
    one = shoot(Foil(FACE, "septum", **shape), GaussianBeam(1e-8, 2e-8, 1e-4), ramp)
    sizes = {"nemitt_x": 1e-8, "nemitt_y": 2e-8, "sigma_delta": 1e-4}
    other = simulate_spill(
        ring(), ramp, FACE, at="septum", seed=1, progress=False, **shape, **sizes
    )
    assert_same(one, other)
    assert one.counts["foil"] > 100


def test_what_a_material_needs(thin, monkeypatch):
    with pytest.raises(ValueError, match="thickness and a length"):
        Foil(FACE, material=TUNGSTEN)
    with pytest.raises(ValueError, match="one of xcoll's"):
        shoot(Foil(**vars(thin) | {"material": "cheese"}), beam(3))
    with pytest.raises(TypeError, match="give thickness to that"):
        shoot(thin, beam(3), thickness=1e-3)
    with pytest.raises(ValueError, match="Only the last septum extracts"):
        shoot([Foil(FACE), thin], beam(3))
    (line := ring()).set_particle_ref("electron", p0c=P0C)
    with pytest.warns(xm.PhysicsWarning, match="as a proton"):
        shoot(thin, GaussianBeam(1e-6), line=line, num_particles=3)
    monkeypatch.setitem(sys.modules, "xcoll", None)
    with pytest.raises(ImportError, match=r"xmcmillan\[xcoll\]"):
        shoot(thin, beam(3))


def test_the_saved_sample(request, thin):
    saved = Spill.from_json(request.path.parent / "data/spill_v3.json")
    fresh = sample(thin)
    assert saved.other_septa[0].material == "Tungsten" and saved.scattered.any()
    np.testing.assert_array_equal(saved.scattered, fresh.scattered)
    np.testing.assert_array_equal(saved.controls["kick"], [0, 1e-3])
    clear = ~saved.scattered[saved.fate == "left"]
    assert clear.any() and (saved.survivors().at_turn == 2).all()
    np.testing.assert_allclose(saved.x[~saved.scattered], fresh.x[~saved.scattered], atol=1e-12)


def sample(thin):
    def control(status):
        return {"kick": 1e-3 * status.turn}

    septa = [thin, Foil(0.008, "pipe")]
    return shoot(septa, beam(12), Ramp("kick", [0, 0]), control=control, every=1)
