"""The largest relative difference of the detuning matrix from PTC's, with like models."""

import importlib.util

import numpy as np
import peers

if importlib.util.find_spec("cpymad") is None:
    print('Skipped: it needs pip install ".[benchmarks]".')
else:
    for name in peers.RINGS if peers.PUBLIC.is_dir() else ["delivery_ring"]:
        ours, theirs = peers.against_ptc(name)
        print(f"| {name} | {np.abs(ours / theirs - 1).max():.0e} |", flush=True)
