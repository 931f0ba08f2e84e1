"""The exact maps against 60-digit quadrature."""

import json

import numpy as np
import pytest

import xmcmillan as xm


@pytest.fixture(scope="module")
def cases(shared):
    cases = json.loads((shared / "mcmillan-reference.json").read_text())["cases"]
    assert len(cases) >= 120
    for case in cases:
        case["map"] = xm.McMillanMap(*(float(case[key]) for key in "aAB"))
        case["point"] = float(case["q0"]), float(case["p0"])
        case["tolerance"] = 1e-11 + 20 * float(case["nu_cond"])
        case["tiny eye"] = (case["regime"], case["tag"]) == ("Df-inside", "tiny")
    return cases


def test_tune(cases):
    for case in cases:
        assert abs(case["map"].tune(*case["point"]) - float(case["nu"])) < case["tolerance"], case


def test_action(cases):
    for case in cases:
        error = abs(case["map"].action(*case["point"]) / float(case["J"]) - 1)
        assert error < (1e-7 if case["tiny eye"] else 1e-10), case


def test_angle(cases):
    for case in (case for case in cases if case["psi"] is not None):
        error = abs(case["map"].angle(*case["point"]) - float(case["psi"]))
        assert error < (1e-7 if case["tiny eye"] else 2 * np.pi * case["tolerance"]), case


def test_regime(cases):
    for case in cases:
        expected = {"SX-1": "SX", "SX-2": "mixed"}.get(case["regime"], case["regime"])
        if case["psi"] is None:
            expected = "Df-alternating"
        if case["map"].A == case["map"].B == 0:
            expected = "linear"
        assert case["map"].regime(*case["point"]) == expected, case
