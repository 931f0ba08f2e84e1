"""A designed and a linear ramp for the Delivery Ring, tracked with a small beam.

The spill is a tenth as long as Mu2e's 25 000 turns; benchmarks/spill.py runs the real one.
"""

import xmcmillan as xm

line = xm.lattices.delivery_ring()
for family in ("k2l_a", "k2l_b"):
    line[family] *= 0.38  # a separatrix that holds the real beam and clears the septum
line["v_rf"] = 0  # a coasting beam

nemitt = 20e-6 / 6  # rms, from 20 pi mm mrad at 95 %
ramp = xm.extraction.design_ramp(line, "k1l_ramp", 2500, nemitt_x=nemitt)
print(ramp)

septum = {"position": 12.5e-3, "at": "ess1", "thickness": 50e-6, "gap": 14e-3}
beam = {"nemitt_x": nemitt, "nemitt_y": nemitt, "num_particles": 500, "seed": 1}
designed = xm.extraction.simulate_spill(line, ramp, **septum, **beam)
linear = xm.extraction.simulate_spill(line, ramp.linear(), **septum, **beam)
print(designed, linear, sep="\n")
designed.plot(linear, labels=["designed", "linear"]).savefig("mu2e_spill.png", dpi=110)
