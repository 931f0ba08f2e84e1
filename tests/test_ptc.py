"""The detuning matrix of refined rings against MAD-X/PTC, with like models."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import peers  # noqa: E402


@pytest.mark.parametrize("name", [name for name in peers.RINGS if name != "sls2"])
def test_detuning_matrix(request, name):
    """SLS 2 takes PTC too long for a test; benchmarks/run_all.py compares it."""
    if name != "delivery_ring":
        request.getfixturevalue("shared")
    steps = {"ps_mte": 1, "delivery_ring": 3}.get(name, 5)  # the PS's magnets come in pieces
    np.testing.assert_allclose(*peers.against_ptc(name, steps), rtol=1e-3)
