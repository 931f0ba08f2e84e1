"""Programs written for a release keep working, and its files keep opening.

Each release wrote its folder in tests/data through surface.py. Never write one anew.
"""

import json
import pydoc
from pathlib import Path

import pytest
import surface

import xmcmillan as xm

RELEASES = sorted((Path(__file__).parent / "data").glob("release_*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
# The flag's None stands for nonlinear_twiss's own default, which is still 6.
NEW_DEFAULTS = {"twiss --order": "None"}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return json.loads((release / "surface.json").read_text())


def breaks(name, old, new):
    """The ways in which a call that fitted the old parameters does not fit the new."""
    if old is None or new is None:
        return [] if old is None else [f"{name} is no longer called"]
    faults, now = [], {p[0]: p for p in new}
    for place, (parameter, kind, default) in enumerate(old):
        if parameter not in now:
            faults.append(f"{parameter} is gone")
        elif now[parameter][1] not in (kind, kind == "KEYWORD_ONLY" and "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{parameter} is no longer {kind}")
        elif kind in POSITIONAL and new.index(now[parameter]) != place:
            faults.append(f"{parameter} has moved")
        elif default not in (None, now[parameter][2]):
            faults.append(f"{parameter} no longer defaults to {default}")
    added = (p for p in new if p[0] not in [q[0] for q in old] and not p[1].startswith("VAR"))
    faults += [f"{p[0]} is new and has no default" for p in added if p[2] is None]
    return [f"{name}: {fault}" for fault in faults]


@pytest.mark.parametrize(
    "changed, count",
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, 0),
        (lambda a=0, b=1, d=3, **more: 0, 0),
        (lambda a, *, d=3: 0, 1),
        (lambda a, c=2, b=1, *, d=3: 0, 1),
        (lambda a, *, b=1, d=3: 0, 1),
        (lambda a, b=2, *, d: 0, 2),
        (lambda a, b=1, *, d=3, e: 0, 1),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, count):
    old = surface.parameters(lambda a, b=1, *, d=3: 0)
    assert len(breaks("f", old, surface.parameters(changed))) == count


def test_names_attributes_and_parameters(promised):
    now = surface.names()
    assert not promised["names"].keys() - now.keys()
    assert not [f for name, old in promised["names"].items() for f in breaks(name, old, now[name])]


def test_flags(promised):
    now = surface.flags()
    for flag, (takes, choices, default) in promised["flags"].items():
        assert (now[flag][0], now[flag][2]) == (takes, NEW_DEFAULTS.get(flag, default))
        assert set(choices) <= set(now[flag][1]), flag


def test_keys_columns_and_knobs(promised, delivery_ring):
    now = surface.keys(delivery_ring)
    for name, keys in promised["keys"].items():
        assert not set(keys) - set(now[name]), name


def test_its_files_open_with_the_same_numbers(release, promised):
    """The plain samples of each format are in test_storage, test_scan and the element contract."""
    for name, figures in promised["samples"].items():
        cls = xm.TaylorMap if name == "map_4d" else xm.NonlinearTwiss
        found = surface.figures(cls.from_json(release / f"{name}.json"))
        assert found == pytest.approx(figures, rel=1e-9, abs=1e-18), name


@pytest.mark.parametrize("package", ["", "exact", "extraction", "lattices"])
def test_completion_and_help_offer_the_public_names(package):
    module = getattr(xm, package, xm)
    assert [name for name in dir(module) if name[0] != "_"] == sorted(module.__all__)
    if package:  # help(xm) has the same cause, and takes seconds over xtrack's base classes
        page = pydoc.plain(pydoc.render_doc(module))
        assert all(f"{name}(" in page for name in module.__all__)
