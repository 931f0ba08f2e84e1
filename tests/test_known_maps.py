"""Expanding each magnet once must not move a coefficient, nor outlive a knob."""

import numpy as np
import pytest
from rings import fodo_ring
from test_probing import difference

import xmcmillan as xm
from xmcmillan.expansion import known_maps


def with_and_without(monkeypatch, function):
    fast = function()
    with monkeypatch.context() as patch:
        patch.setattr(known_maps, "ON_AXIS", -1.0)
        return fast, function()


@pytest.mark.parametrize("name", ["pimms", "sls2", "delivery_ring"])
def test_no_coefficient_moves(request, monkeypatch, name):
    line = (
        xm.lattices.delivery_ring()
        if name == "delivery_ring"
        else request.getfixturevalue("public_ring")(name)
    )
    known_maps.memory.clear()
    order = 5 if name == "sls2" else 11
    assert (
        difference(*with_and_without(monkeypatch, lambda: xm.one_turn_map(line, order))).max()
        < 1e-9
    )
    assert all(known_maps.memory.values())
    fast, slow = with_and_without(monkeypatch, lambda: list(xm.detuning(line).values()))
    np.testing.assert_allclose(fast, slow, rtol=1e-9)


def test_nothing_goes_stale(monkeypatch):
    line, seen = fodo_ring(), set()
    changes = [
        lambda: None,
        lambda: line.set("mb", k2=0.3),
        lambda: line.set("mb", knl=[0, 0, 0, 5]),
        lambda: line.set("mb", edge_entry_model="full"),
        lambda: line.configure_bend_model(core="mat-kick-mat"),
        lambda: line.set("qf", k1=1.08),
        lambda: line.set("qd", model="drift-kick-drift-exact", num_multipole_kicks=9),
    ]
    for change in changes:
        change()
        fast, slow = with_and_without(monkeypatch, lambda: list(xm.detuning(line).values()))
        np.testing.assert_allclose(fast, slow, rtol=1e-9)
        seen.add(tuple(np.round(fast, 6)))
    assert len(seen) == len(changes)
