"""A tune ramp for the Delivery Ring: designed, corrected by simulation, and tracked.

The spill is a quarter as long as Mu2e's 25 000 turns; benchmarks/flat_spill.py runs the real one.
"""

import xmcmillan as xm

line = xm.lattices.delivery_ring()
for family in ("k2l_a", "k2l_b"):
    line[family] *= 0.38  # a separatrix that holds the real beam and clears the septum
line["v_rf"] = 0  # a coasting beam

nemitt = 20e-6 / 6  # rms, from 20 pi mm mrad at 95 %
ramp = xm.extraction.design_ramp(line, "k1l_ramp", 6000, nemitt_x=nemitt)
print(ramp)

septum = {"position": -12.5e-3, "at": "ess1", "thickness": 50e-6, "gap": 14e-3}
run = {"nemitt_x": nemitt, "nemitt_y": nemitt, "num_particles": 1000, **septum}
corrected = xm.extraction.flatten_ramp(line, ramp, rounds=2, **run)
flat = xm.extraction.simulate_spill(line, corrected, seed=1, **run)
linear = xm.extraction.simulate_spill(line, ramp.linear(), seed=1, **run)
print(flat, linear, sep="\n")
flat.plot(linear, labels=["corrected", "linear"]).savefig("mu2e_spill.png", dpi=110)
