"""The largest relative difference of `xm.refined`'s detuning matrix from PTC's."""

import numpy as np
import peers

import xmcmillan as xm

print("| Ring | Like models | As it is | With the curvature terms |\n|---|---|---|---|")
for name in peers.RINGS if peers.PUBLIC.is_dir() else ["delivery_ring"]:
    ours, theirs = peers.against_ptc(name)
    gaps = [ours / theirs - 1]
    if name in ("ps_mte", "sls2", "elena_coupled"):
        with peers.Ptc(name, steps=5) as ptc:
            exact = ptc.detuning()
        line = peers.like_ptc(name)
        plain, extra = xm.detuning(line), peers.curvature_terms(line)
        gaps += [[(plain[k] + n * extra[k]) / exact[k] - 1 for k in exact] for n in (0, 1)]
    print(f"| {name} |", " | ".join(f"{np.abs(gap).max():.1e}" for gap in gaps), "|", flush=True)
