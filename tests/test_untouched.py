"""No public call changes the caller's line or particles, whether it ends, raises or is stopped."""

import inspect
import sys
import warnings
import weakref
from types import FunctionType, MethodType, ModuleType

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from random_rings import space_charge
from xdeps import Manager
from xdeps.refs import is_ref

import xmcmillan as xm
from xmcmillan import extraction
from xmcmillan.extraction import Ramp
from xmcmillan.tracking import tiers

pytestmark = pytest.mark.filterwarnings("ignore::xmcmillan.PhysicsWarning")
RAMP = Ramp("q", np.linspace(0.65, 0.67, 100))
SEPTUM = {"position": -0.03, "at": "septum"}
QUIET = {"progress": False}
CALLS = {
    "ActionNonlinearTwiss": lambda line, _: xm.ActionNonlinearTwiss(line, order=2, **SEPTUM).run(),
    "chromatic_detuning": lambda line, _: xm.chromatic_detuning(line),
    "detuning": lambda line, _: xm.detuning(line, method="probes"),
    "driving_terms": lambda line, _: xm.driving_terms(line, 3),
    "dynamic_aperture": lambda line, _: xm.dynamic_aperture(line, 20, at="septum", angles=1),
    "fast_line": lambda line, _: xm.fast_line(line, 1e-8, knobs={"k2": (3, 5)}, symplectic=False),
    "momentum_acceptance": lambda line, _: xm.momentum_acceptance(line, "septum", 20),
    "frequency_map": lambda line, _: xm.frequency_map(line, 1e-8, turns=32, points=1),
    "nonlinear_twiss": lambda line, _: xm.nonlinear_twiss(line, 2).table(),
    "one_turn_map": lambda line, _: xm.one_turn_map(line, plane="xy"),
    "refined": lambda line, _: xm.refined(line).vars.update({"q": 0.1, "intensity": 5.0}),
    "scan": lambda line, _: xm.scan(line, {"q": [0.64]}, order=2, **QUIET),
    "at_septum": lambda line, _: extraction.at_septum(line, order=2, **SEPTUM),
    "design_ramp": lambda line, p: extraction.design_ramp(line, "q", 900, particles=p, order=2),
    "flatten_ramp": lambda line, p: extraction.flatten_ramp(
        line, Ramp("q", np.linspace(0.66, 0.667, 200)), 0.03, particles=p, rounds=1, **QUIET
    ),
    "hardt": lambda line, _: extraction.hardt(line, deltas=[0, 1e-4], order=2, **SEPTUM),
    "reduced_ring": lambda line, _: extraction.reduced_ring(line, "q"),
    "simulate_spill": lambda line, p: extraction.simulate_spill(
        line, RAMP, particles=p, **SEPTUM, **QUIET
    ),
    "steinbach": lambda line, _: extraction.steinbach(line, "q", [0.64], order=2),
    "Ramp.in_seconds": lambda line, _: Ramp.in_seconds(line, "q", [0, 1e-5], [0, 1]),
    "OneTurnMapExtractor.extract": lambda line, _: line.get("probe").extract(line, 2),
    "OneTurnMapExtractor.as_element": lambda line, _: line.get("probe").as_element(line, 1e-8),
}
# These are there to change the line, but only if they succeed.
EDITS = {
    "install_lens": lambda line, _: xm.install_lens(line, "lens", 30.005, k2l="100 * k2"),
    "install_electron_lens": lambda line, _: xm.install_electron_lens(
        line, "lens", 30.005, length="k2 / 1000", current="k2", voltage=1e4, radius=1e-3
    ),
    "swap_lens": lambda line, _: xm.swap_lens(line, "sextupole"),
    "install_knock_out": lambda line, _: extraction.install_knock_out(line, "ko", 30.005),
}


def used_ring(composed=False):
    """With all that a call could disturb. One that is `composed` has not been laid out yet."""
    env = xt.Environment()
    env.vars.update({"q": 0.65, "k2": 4.0, "intensity": 0.0})
    env.elements["arc"] = xt.LineSegmentMap(length=30, qy=0.23, betx=10.0, bety=7.0)
    env.elements["sc"] = space_charge()
    env.elements["monitor"] = xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=9, num_particles=9)
    env.elements["probe"] = xm.OneTurnMapExtractor(num_particles=4, num_turns=9)
    env["arc"].qx = "q"
    env.ref["sc"].longitudinal_profile.number_of_particles = env.ref["intensity"]
    env.new("sextupole", xt.Multipole, knl=[0, 0, "k2"])
    env.new("septum", xt.Marker)
    names = ["septum", "sextupole", "arc", "monitor", "probe", "sc"]
    line = env.new_line(components=names, length=30.01, compose=True)
    line.set_particle_ref("proton", p0c=2e9)
    line.twiss_default.update(method="4d", co_guess={"x": 0.0})
    x, px = np.random.default_rng(0).normal(size=(2, 100)) * [[3e-3], [3e-4]]
    particles = xt.Particles(p0c=2e9, x=x, px=px)
    if not composed:
        line.end_compose()
        line.build_tracker().track_flags.XS_FLAG_IGNORE_LOCAL_APERTURE = True
        particles.x[0] = 5.0
        line.track(particles, num_turns=2)
    return line, particles


def state_of(value, seen):
    """Every attribute that can be reached, every byte of Xsuite's memory, and every expression."""
    kind = type(value)
    if isinstance(value, str | bytes | int | float | np.generic | None):
        return repr(value)
    if issubclass(kind, type | FunctionType | MethodType | ModuleType | xo.context.XContext):
        return None
    if is_ref(value):
        return str(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    if kind is np.ndarray:
        return value.tolist() if value.dtype == object else value.tobytes()
    if kind is Manager:
        return value.dump()
    if issubclass(kind, xo.Struct):
        return bytes(value._buffer.to_bytearray(value._offset, value._size))
    if kind is xt.Tracker:  # the rest of it is caches
        return id(value), dict(value.track_flags.flags), value._tracker_data_cache is None
    if isinstance(value, dict):
        return {str(key): state_of(item, seen) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return kind.__name__, [state_of(item, seen) for item in value]
    if isinstance(value, weakref.WeakSet | weakref.WeakKeyDictionary):
        return None
    fields = {k: v for k, v in getattr(value, "__dict__", {}).items() if k != "_xdeps_eval_obj"}
    return state_of(fields, seen)


class Interrupter:
    """Counts the calls of our own functions, and raises KeyboardInterrupt at one of them."""

    def __init__(self, at=None):
        self.at, self.count = at, 0

    def __call__(self, frame, event, _):
        if frame.f_code.co_flags & inspect.CO_GENERATOR:
            return  # Python drops what is raised while it closes one
        if frame.f_globals.get("__name__", "").startswith("xmcmillan."):
            self.count += 1
            if self.count == self.at:
                raise KeyboardInterrupt

    def run(self, call, *arguments):
        before = sys.gettrace()
        sys.settrace(self)
        try:
            return call(*arguments)
        finally:
            sys.settrace(before)


def test_every_public_call_that_takes_a_line_is_tried():
    calls = {n: getattr(module, n) for module in (xm, extraction) for n in module.__all__}
    for name, cls in [(name, thing) for name, thing in calls.items() if inspect.isclass(thing)]:
        calls |= {f"{name}.{m}": getattr(cls, m, None) for m in vars(cls) if m[0] != "_"}
        calls[name] = vars(cls).get("__init__")
    found = {
        name
        for name, call in calls.items()
        if inspect.isroutine(call) and "Line" in str(call.__annotations__.get("line"))
    }
    assert found == CALLS.keys() | EDITS.keys()


@pytest.mark.parametrize(
    "change",
    [
        lambda line, p: line.twiss_default["co_guess"].update(x=1e-3),
        lambda line, p: line.vars.update({"intensity": 1.0}),
        lambda line, p: line.vars.update({"q": "0.65 + 0 * k2"}),
        lambda line, p: setattr(line.tracker.track_flags, "XS_FLAG_SR_TAPER", True),
        lambda line, p: line.discard_tracker(),
        lambda line, p: line.track(p.copy()),
        lambda line, p: setattr(p, "time_s", 1.0),
    ],
)
def test_the_comparison_sees_a_change(change):
    given = used_ring()
    before = state_of(given, {})
    assert state_of(given, {}) == before
    change(*given)
    assert state_of(given, {}) != before


@pytest.mark.parametrize("name", [*CALLS, *EDITS])
def test_line_and_particles_stay_as_they_were(name, monkeypatch):
    monkeypatch.setattr(tiers, "_SHORT_RING", 0.0)
    call, given, composed = (CALLS | EDITS)[name], used_ring(), used_ring(composed=True)
    before = state_of((given, composed), {})
    if name in CALLS:
        call(*composed)
    (counter := Interrupter()).run(call, *given if name in CALLS else used_ring())
    assert state_of((given, composed), {}) == before
    (counter := Interrupter()).run(call, *given if name in CALLS else used_ring())  # now warm

    last = range(counter.count - 6, counter.count - 1) if name in EDITS else ()
    for at in (counter.count // 3, 5 * counter.count // 6, *last):
        with pytest.raises(KeyboardInterrupt):
            if getattr(Interrupter(max(at, 1)).run(call, *given), "interrupted", False):
                raise KeyboardInterrupt  # it has returned what was done so far
        assert state_of((given, composed), {}) == before

    given[0].get("arc").betx[0] = np.nan  # no call gets to its end with this
    before = state_of(given, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            call(*given)
        except (ValueError, np.linalg.LinAlgError):
            assert state_of(given, {}) == before
        else:
            blind = ("install_knock_out", "install_electron_lens")
            assert name in ("refined", "scan", "Ramp.in_seconds", *blind)


def test_a_lens_whose_warning_is_fatal_is_not_installed():
    given = used_ring()
    before = state_of(given, {})
    with warnings.catch_warnings(), pytest.raises(xm.PhysicsWarning, match="outweigh"):
        warnings.simplefilter("error", xm.PhysicsWarning)
        xm.install_lens(given[0], "lens", 30.005, k2l="k2 / 100")
    assert state_of(given, {}) == before
