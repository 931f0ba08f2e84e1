"""Where `install_electron_lens` puts the lens, and what it refuses."""

import numpy as np
import pytest
import xtrack as xt
from hypothesis import given, settings
from hypothesis import strategies as st
from test_electron_lens import LENS, PEAK, lens, through
from test_untouched import state_of

import xmcmillan as xm


def straight():
    """Drift from 0 to 4 m with things that do not kick, a quadrupole, and drift from 5 to 6 m."""
    env = xt.Environment()
    env["gap"] = 1.0
    env.new("d", xt.Drift, length="gap", model="exact")
    env.new("again", "d", mode="replica")
    env.new("m", xt.Marker)
    env.new("pipe", xt.LimitEllipse, a=0.05, b=0.05)
    env.new("q", xt.Quadrupole, length=1.0)
    env.new("kick", xt.Multipole, knl=[0, 0.1])
    env.elements["exact"] = xt.DriftExact(length=1.0)
    names = ["d", "m", "again", "pipe", "m", "exact", "d", "kick", "q", "d"]
    return xt.Line(env=env, element_names=names)


def places(line, pattern):
    table = line.get_table()
    return table.rows[pattern].s_start, table.rows[pattern].s_end


@settings(max_examples=12)
@given(ends=st.lists(st.integers(0, 16), min_size=2, max_size=2, unique=True))
def test_it_takes_the_place_of_drift(ends):
    line, (start, end) = straight(), np.sort(ends) / 4
    xm.install_electron_lens(line, "e", (start + end) / 2, **LENS | {"length": end - start}, ks=0.5)
    gaps = (xt.DriftExact(length=length) for length in (start, 4 - end))
    parts = [next(gaps), lens(length=end - start, ks=0.5), next(gaps)]
    expected = through(xt.Line(parts), names=("x", "px", "y", "py", "zeta", "s"))
    ours = through(line, names=("x", "px", "y", "py", "zeta", "s"), ele_stop="kick")
    np.testing.assert_allclose(ours[:5], expected[:5], atol=1e-7 * PEAK * (end - start))
    np.testing.assert_allclose(places(line, "m::.*|pipe|kick|_end_point")[0], [1, 2, 2, 4, 6])
    assert ("e" in line.element_names) == (not start < 1 < end and not start < 2 < end)


@pytest.mark.parametrize("at, centre", [("again", 1.5), ("m::1", 2.0), (np.float32(3), 3.0)])
def test_at_a_name_it_is_centred_on_that_element(at, centre):
    line = straight()
    line.cut_at_s([1.4, 2.9], with_progress=False) if at != "again" else line.build_tracker()
    assert xm.install_electron_lens(line, "e", at, **LENS).current == 2.0
    starts, ends = places(line, r"e|e\.\..*")
    assert (starts[0], ends[-1]) == pytest.approx((centre - 0.35, centre + 0.35))


def test_knobs_keep_the_rings_length():
    line = straight()
    line["size"], line["amperes"] = 1.0, 1.0
    xm.install_electron_lens(line, "e", 3.5, **LENS | {"length": "size", "current": "2 * amperes"})
    line["size"], line["amperes"] = 0.4, 3.0
    assert line["e"].current == 6 and np.ravel(places(line, "e")) == pytest.approx([3.3, 3.7])
    assert line.get_length() == pytest.approx(6)
    line["gap"] = 1.5
    assert line.get_length() == pytest.approx(8)


@pytest.mark.parametrize("at", ["elens", 0.0, 40.0])
def test_on_the_round_ring_it_wraps_round_the_start(at):
    line, thin = xm.lattices.round_ring(), xm.lattices.round_ring()
    if at != "elens":
        with pytest.raises(ValueError, match="overlap 'elens'"):
            xm.install_electron_lens(line, "e", at, **LENS)
        line["k1l_lens"] = 0.0
    thick = xm.install_electron_lens(line, "e", at, **LENS | {"length": 1e-3})
    thick.current, thin["k1l_lens"] = thick.current_for(line, k1l=-0.4), -0.4
    assert line.get_length() == pytest.approx(40) and line.element_names[0] == "e..1"
    assert ("elens" in line.element_names) == (at != "elens")
    ours, theirs = (xm.nonlinear_twiss(each, order=2) for each in (line, thin))
    assert ours.tune == pytest.approx(theirs.tune, abs=1e-4)
    assert ours.detuning == pytest.approx(theirs.detuning, rel=1e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"voltage": 0.0}, "voltage must be positive"),
        ({"length": "-gap"}, "length must be positive"),
        ({"radius": np.nan}, "radius must be positive"),
        ({"current": np.inf}, "current must be finite"),
        ({"cut_radius": -1.0}, "cut_radius must be positive"),
        ({"num_steps": 1.5}, "num_steps must be an integer"),
        ({"tolerance": 0.0}, "tolerance must be from"),
        ({"co_propagating": -1}, "True or False"),
        ({"at": 3.9, "current": "gap"}, r"not enough drift.*'kick' \(s = 4 to 4 m\), 'q'"),
        ({"at": "q"}, "not enough drift.*'q"),
        ({"at": 5.2}, "not enough drift.*'q"),
        ({"length": 7.0}, "not enough drift.*6 m long"),
        ({"at": 6.1}, "outside the line"),
        ({"at": "m"}, "ambiguous"),
        ({"name": "q"}, "already an element"),
    ],
)
def test_a_refusal_leaves_the_line_as_it_was(changes, message):
    line = straight()
    line.build_tracker(compile=False)
    before = state_of(line, {})
    with pytest.raises(ValueError, match=message):
        xm.install_electron_lens(line, **{"name": "e", "at": 1.0} | LENS | changes)
    assert state_of(line, {}) == before


def test_the_gaps_in_a_sliced_magnet_are_no_drift():
    line = straight()
    line.slice_thick_elements([xt.Strategy(xt.Teapot(1))], with_progress=False)
    with pytest.raises(ValueError, match="overlap 'drift_q..0'"):
        xm.install_electron_lens(line, "e", 4.25, **LENS | {"length": 0.1})


def test_a_negative_drift_under_the_lens_keeps_its_share_of_the_length():
    line = xt.Line([xt.Drift(length=length) for length in (2, -1, 2)])
    xm.install_electron_lens(line, "e", 1.5, **LENS)
    assert line.get_length() == pytest.approx(3)
    assert np.ravel(places(line, "e")) == pytest.approx([1.15, 1.85])


@pytest.mark.parametrize("key", ["at", "cut_radius"])
def test_what_is_no_number_is_named(key):
    with pytest.raises(TypeError, match=f"{key} must be"):
        xm.install_electron_lens(straight(), "e", **{"at": 1.0} | LENS | {key: [1.0]})
