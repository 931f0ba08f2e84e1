"""Every count takes whole floats, and every size has a limit that is stated and checked at once."""

import inspect
import itertools
import json
import re
import resource
import tracemalloc
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, reduce
from pathlib import Path

import numpy as np
import pytest
import surface
import xtrack as xt
from matplotlib.figure import Figure
from rings import arc, henon, ring_of

import xmcmillan as xm
from xmcmillan import _limits, cli
from xmcmillan import extraction as ex
from xmcmillan.ring.ring import Ring

pytestmark = pytest.mark.filterwarnings("ignore::xmcmillan.PhysicsWarning")
LIMITS = {v.what: v for v in vars(_limits).values() if isinstance(v, _limits.Limit)}
SPILL = {"position": 0.04, "nemitt_x": 3e-6, "reduced": False, "progress": False}
LENS = {"length": 1.0, "current": 1.0, "voltage": 1e4, "radius": 2e-3}
RAMP = ex.Ramp("q", np.linspace(0.66, 2 / 3, 200))
EXACT, THIN = xm.McMillanMap(1, 0, 1), xm.exact.ThinLensRing(beta=1, tune=0.3, k2l=1)


def ring(**more):
    line = ring_of(arc=arc(0.0, length=30), lens=xt.Multipole(knl=[0, 0, 2.0]), **more)
    line["q"] = 0.65
    line["arc"].qx = "q"
    return line


@cache
def made():
    """What the methods are called on."""
    return {
        "spill": ex.simulate_spill(ring(), RAMP, num_particles=50, seed=1, **SPILL),
        "map": xm.frequency_map(ring(), 1e-8, turns=32, points=2),
        "both": xm.nonlinear_twiss(ring(), 2, plane="xy"),
    }


def recorded():
    probe = xm.OneTurnMapExtractor(100, 2)
    before = np.random.default_rng(0).normal(size=(2, 100)) * 1e-2
    passes = np.zeros((100, 2, 6))
    passes[:, 0, :2], passes[:, 1, :2], passes[..., 5] = (
        before.T,
        np.transpose(henon(0.3, 2)(*before)),
        1,
    )
    probe.records[:] = passes.ravel()
    return probe


def extract(**counts):
    line = ring(probe=xm.OneTurnMapExtractor())
    return line.get("probe").extract(line, **counts)


def on_ring(function, *arguments, **fixed):
    return lambda **counts: function(ring(), *arguments, **fixed | counts)


def of(name, method, **fixed):
    return lambda **counts: getattr(made()[name], method)(**fixed | counts)


def lens_series(cls, *strengths):
    return lambda **counts: cls(*strengths, 10.0, 0.31).to_multipole(**counts)


ORDER, BINS = {"order": 2}, {"bins": 4}
# By public name: the call, and a small value of each of its counts.
CALLS = {
    "ActionNonlinearTwiss": (on_ring(xm.ActionNonlinearTwiss), ORDER),
    "nonlinear_twiss": (on_ring(xm.nonlinear_twiss), ORDER),
    "one_turn_map": (on_ring(xm.one_turn_map), ORDER),
    "driving_terms": (on_ring(xm.driving_terms), {"order": 3}),
    "scan": (on_ring(xm.scan, {"q": [0.65]}, progress=False), ORDER),
    "dynamic_aperture": (on_ring(xm.dynamic_aperture), {"turns": 2, "angles": 2, "check": 1}),
    "momentum_acceptance": (on_ring(xm.momentum_acceptance), {"turns": 2, "check": 1}),
    "frequency_map": (on_ring(xm.frequency_map, 1e-8), {"turns": 32, "points": 2}),
    "FrequencyMap.plot": (lambda **n: made()["map"].plot(figure=Figure(), **n), {"resonances": 2}),
    "NonlinearTwiss4D.plot": (
        lambda **n: made()["both"].plot(ax=Figure().subplots(), **n),
        {"resonances": 2},
    ),
    "TaylorMap.from_function": (
        lambda **n: xm.TaylorMap.from_function(lambda q, p: (p, p + p * p - q), **n),
        ORDER,
    ),
    "OneTurnMapExtractor": (xm.OneTurnMapExtractor, {"num_particles": 3, "num_turns": 2}),
    "OneTurnMapExtractor.extract": (extract, ORDER),
    "OneTurnMapExtractor.fit": (lambda **n: recorded().fit(**n), ORDER),
    "McMillanElectronLens": (lambda **n: xm.McMillanElectronLens(**LENS, **n), {"num_steps": 2}),
    "McMillanSextupole.to_multipole": (lens_series(xm.McMillanSextupole, 1.0), ORDER),
    "McMillanOctupole.to_multipole": (lens_series(xm.McMillanOctupole, 1.0), ORDER),
    "McMillanLens.to_multipole": (lens_series(xm.McMillanLens, 1.0, 1.0), ORDER),
    "exact.McMillanMap.separatrices": (EXACT.separatrices, {"num_points": 8}),
    "exact.McMillanMap.tune_series": (EXACT.tune_series, ORDER),
    "exact.approximant": (lambda **n: xm.exact.approximant((1, 1, 0), **n), ORDER),
    "exact.ThinLensRing.approximant": (THIN.approximant, ORDER),
    "exact.ThinLensRing.detuning": (THIN.detuning, ORDER),
    "exact.ThinLensRing.tune_at": (lambda **n: THIN.tune_at(1e-2, 0, **n), ORDER),
    "exact.ThinLensRing.action_at": (lambda **n: THIN.action_at(1e-2, 0, **n), ORDER),
    "extraction.at_septum": (on_ring(ex.at_septum, 0.04), ORDER),
    "extraction.steinbach": (on_ring(ex.steinbach), ORDER),
    "extraction.hardt": (on_ring(ex.hardt, 0.04, deltas=[0, 1e-4]), ORDER),
    "extraction.design_ramp": (
        on_ring(ex.design_ramp, "q", nemitt_x=3e-6),
        {"turns": 2000, "lead_in": 20, "order": 2},
    ),
    "extraction.flatten_ramp": (
        on_ring(ex.flatten_ramp, RAMP, **SPILL),
        {"rounds": 1, "num_particles": 100, "seed": 1},
    ),
    "extraction.simulate_spill": (
        on_ring(ex.simulate_spill, RAMP, control=lambda status: None, **SPILL),
        {"num_particles": 10, "seed": 1, "every": 100, "threads": 2},
    ),
    "extraction.install_knock_out": (
        on_ring(ex.install_knock_out, "noise", "lens"),
        {"harmonics": 4, "seed": 1},
    ),
    **{
        f"extraction.Spill.{name}": (of("spill", name), BINS)
        for name in ("histogram", "ripple", "counting_noise", "excess_ripple", "duty_factor")
    },
}
COUNTS = [(name, count) for name, (_, counts) in CALLS.items() for count in counts]
UNLIMITED = ("check", "every", "seed")


def public_counts():
    """The parameters of all public calls that are annotated with int, or default to one."""
    results = {f"({key})": cls for key, cls in surface.result_classes().items()}
    for name, parameters in surface.names().items():
        if parameters is None or name.startswith("McMillanMap"):  # that is in `exact` too
            continue
        head, mark, rest = name.rpartition(").")
        start = results[head + ")"] if mark else xm
        thing = reduce(getattr, rest.split("."), start)
        if inspect.isclass(thing) and "turns" in getattr(thing, "__dataclass_fields__", ()):
            continue  # a result, which users do not construct
        for p in inspect.signature(thing).parameters.values():
            has_int = re.search(r"^(<class ')?int\b|\| int\b", str(p.annotation))
            if has_int or (type(p.default) is int and "ArrayLike" not in str(p.annotation)):
                yield name, p.name


def test_every_public_count_has_a_case():
    choices = {
        ("exact.McMillanMap.symmetry_line", "line"),
        ("OffMomentumAperture.__getitem__", "index"),
    }
    assert set(public_counts()) - choices == set(COUNTS) - {
        ("scan", "order")
    }  # one of its **options


@contextmanager
def little_memory():
    """Should a check be missing, the call fails without harm to the machine."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    if not (status := Path("/proc/self/statm")).exists():
        pytest.skip("needs Linux to bound the memory")
    used = int(status.read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2 * 10**9, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.fixture
def refusal(monkeypatch):
    """The message of a call, which must fail before it tracks or takes memory."""
    made()
    monkeypatch.setattr(Ring, "turn", lambda *_, **__: pytest.fail("it has begun to track"))

    def message(call, error=ValueError, most=3e6):
        tracemalloc.start()
        try:
            with little_memory(), pytest.raises(error) as caught:
                call()
            assert tracemalloc.get_traced_memory()[1] < most
        finally:
            tracemalloc.stop()
        return str(caught.value)

    return message


@pytest.mark.parametrize("name", CALLS)
def test_whole_floats_work_to_the_end(name):
    call, counts = CALLS[name]
    result = call(**{count: float(value) for count, value in counts.items()})
    for count in counts.keys() & {"order", "turns", "seed", "num_steps", "num_turns"}:
        if hasattr(result, count) and not isinstance(result, xt.Multipole | xt.Table):
            assert isinstance(getattr(result, count), int | np.integer), count
            assert getattr(result, count) == counts[count]


@pytest.mark.parametrize("value", [3, 3.0, np.int8(3), np.uint64(3), np.float32(3), np.array(3.0)])
def test_any_whole_number_becomes_an_int(value):
    for count in (_limits.BINS.count("bins", value), _limits.MAP_ORDER.order(value, 1)):
        assert (type(count), count) == (int, 3)


@pytest.mark.parametrize("name, count", COUNTS)
def test_bad_and_huge_counts_are_refused_at_once(name, count, refusal):
    call, counts = CALLS[name]
    bad = [2.5, np.nan, np.float64("inf"), *([] if count == "seed" else [True, np.True_])]
    for value in bad:
        error = TypeError if count == "order" else ValueError
        assert count in refusal(lambda v=value: call(**counts | {count: v}), error)
    for value in [-1] + [10**12, 1e300] * (count not in UNLIMITED):
        text = refusal(lambda v=value: call(**counts | {count: v}))
        assert re.search("at least" if value < 0 and count != "order" else "limit|less than", text)


def row(length):
    """An array that takes no memory."""
    return np.broadcast_to(1e-8, length)


def long_spill(turns, **options):
    ramp = ex.Ramp("q", [0.65])
    object.__setattr__(ramp, "values", row(turns))
    return ex.simulate_spill(ring(), ramp, **SPILL | options)


SIZES = {
    "1,000,000,000 rays.*20 TB": lambda: xm.dynamic_aperture(ring(), angles=10**9),
    "10,000,000,000 particles.*3,000.0 GB": lambda: xm.frequency_map(ring(), 1e-8, points=10**5),
    "1,000,000,000 turns.*48.0 GB": lambda: xm.frequency_map(ring(), 1e-8, turns=10**9),
    "10,000,000,000 particles.*10 TB": lambda: long_spill(10, num_particles=10**10),
    r"1e\+06 s has 9,0.* turns.*144 TB": lambda: ex.Ramp.in_seconds(ring(), "q", [0, 1e6], [0, 1]),
    "100,000,000,000 turns.*GB": lambda: ex.design_ramp(ring(), "q", 10**11, nemitt_x=1e-6),
    "1,000,000,000 harmonics": lambda: ex.install_knock_out(ring(), "k", 0.0, harmonics=10**9),
    r"1e\+300 s has": lambda: ex.design_ramp(ring(), "q", duration=1e300, nemitt_x=1e-6),
    "100,000,000 rays": lambda: xm.dynamic_aperture(ring(), angles=10**4, delta0=row(10**4)),
    "100,000,000,000 rays": lambda: xm.dynamic_aperture(ring(), angles=range(10**11)),
    r"8,000,000,000,000,000 particle turns": lambda: xm.dynamic_aperture(ring(), 1e10, angles=1e4),
    r"16,000,000,000,000,000 particle": lambda: xm.momentum_acceptance(
        ring(), ["arc"] * 10**4, 1e10
    ),
    "2,000,000,000 particles": lambda: xm.frequency_map(ring(), row(10**9), 1e-8, points=2),
    "The map takes 10,000,000,000,000,000": lambda: unbounded(
        lambda: xm.frequency_map(ring(), 1e-8, points=1e4, turns=1e8)
    ),
    "The spill takes 10,000,000,000,000,000": lambda: long_spill(10**10, num_particles=1e6),
    "values holds 100,000,000,000 turns": lambda: ex.Ramp("q", range(10**11)),
    "times marks": lambda: ex.Ramp.in_seconds(ring(), "q", range(10**11), np.sin),
    "step = 1e-09 turns gives 160,000,000,000 bins": lambda: made()["spill"].spectrum(1e-9),
    "100,000,000 analyses": lambda: ex.steinbach(ring(), "q", row(10**4), deltas=row(10**4)),
    "deltas takes 1,000,000,000": lambda: ex.hardt(ring(), 0.04, deltas=range(10**9)),
    "values and deltas take": lambda: ex.reduced_ring(ring(), "q", values=range(10**9)),
    "100,000,000 points": lambda: xm.scan(ring(), {"q": range(10**4), "delta0": row(10**4)}),
    "33 live knobs": lambda: xm.fast_line(ring(), 1e-8, knobs={f"k{i}": (0, 1) for i in range(33)}),
    "100,000,000 records.*4.8 GB": lambda: xm.OneTurnMapExtractor(1e4, 1e4),
    "order 7.*0 to 6": lambda: xm.nonlinear_twiss(ring(), 7, plane="xy"),
    "order 10.*1 to 9": lambda: xm.one_turn_map(ring(), 10, plane="xy"),
}


def unbounded(call):
    """As on a machine with memory for anything."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_limits, "_can_reserve", lambda size: True)
        return call()


@pytest.mark.parametrize("message", SIZES)
def test_a_size_past_its_limit_says_what_it_would_need(message, refusal):
    text = refusal(SIZES[message])
    assert re.search(message, text) and "past the limit" in text, text


def test_an_endless_axis_is_refused(refusal, monkeypatch):
    monkeypatch.setattr(_limits, "SCAN_POINTS", replace(_limits.SCAN_POINTS, most=100))
    assert "at least 101 points" in refusal(lambda: xm.scan(ring(), {"q": itertools.count()}))


def test_within_a_limit_only_what_the_machine_lacks_is_refused(refusal):
    text = refusal(lambda: long_spill(10, num_particles=1e7))
    assert "10.0 GB, more than this machine gives" in text
    with little_memory():
        assert _limits.PARTICLES.count("num_particles", 1.5e6) == 1_500_000


@pytest.mark.parametrize("limit", LIMITS.values(), ids=list(LIMITS))
def test_the_limit_itself_passes(limit):
    assert unbounded(lambda: limit.count("n", limit.most)) == limit.most
    with pytest.raises(limit.error, match="past the limit"):
        limit.count("n", limit.most + 1)


def test_a_count_that_goes_unused_is_not_held_to_a_limit():
    assert xm.frequency_map(ring(), [1e-8], [1e-8], 32, points=10**9).qx.shape == (1, 1)
    beam, options = xt.Particles(p0c=2e9, x=[0, 1e-3]), SPILL | {"nemitt_x": None}
    assert len(ex.simulate_spill(ring(), RAMP, beam=beam, num_particles=1e10, **options).x) == 2


def test_the_aperture_after_many_counts_takes_no_more_memory_than_its_result():
    da = xm.dynamic_aperture(ring(), 30, angles=3)
    plain = np.array([np.where(da.lived < n, da.starts, np.inf).min(axis=1) for n in range(1, 31)])
    assert len(np.unique(plain)) > 6
    counts = np.tile(np.arange(1, 31), (1000, 1))
    tracemalloc.start()
    found, peak = da.radius_after(counts), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found == plain).all() and peak < 4 * found.nbytes


def test_the_command_line_takes_whole_floats(capsys):
    assert (
        cli.main(["aperture", "medical_ring", "--turns", "1e1", "--angles", "2.0", "--json"]) == 0
    )
    saved = json.loads(capsys.readouterr().out)
    assert (repr(saved["turns"]), len(saved["angles"])) == ("10", 2)


@pytest.mark.parametrize("flag", ["twiss --order", "aperture --turns", "aperture --angles"])
def test_the_command_line_refuses_before_it_reads_the_ring(flag, capsys):
    start = [flag.split()[0], "no_such_file", flag.split()[1]]
    assert cli.main([*start, "1e11"]) == 1 and "past the limit" in capsys.readouterr().err
    for text in ("2.5", "nan", "inf", "many"):
        with pytest.raises(SystemExit):
            cli.main([*start, text])
        assert "give a whole number" in capsys.readouterr().err


def number(text):
    """From "200 000", "10⁶" or "5 × 10⁸"."""
    factor, power = re.fullmatch(r"(\d*?)×?(?:10([⁰¹²³⁴-⁹]+))?", text.replace(" ", "")).groups()
    exponent = int(power.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))) if power else 0
    return int(factor or bool(power)) * 10**exponent


def test_the_reference_states_every_limit():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    section = page.split("## Limits\n")[1].split("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| ")][1:]
    stated = {what.strip(): (number(most), number(each)) for what, _, most, each in rows}
    assert stated == {what: (limit.most, limit.bytes_each) for what, limit in LIMITS.items()}
