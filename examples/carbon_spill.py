"""Carbon ions from a medical synchrotron: matching, Hardt's condition and a flat knock-out spill.

The spill lasts 4000 turns, where a real one has a million; benchmarks/flat_spill.py runs a longer.
"""

import numpy as np
import xtrack as xt

import xmcmillan as xm

line = xm.lattices.medical_ring(energy=120e6)
septum = {"position": -0.035, "at": "septum", "thickness": 1e-4}

# A stable area that just holds the beam, and an 8 mm step across the foil.
action = xm.ActionNonlinearTwiss(line, order=4, **septum)
line.match(
    vary=[xt.Vary("k2_sr1", step=1e-3), xt.Vary("k1l_ramp", step=1e-6)],
    targets=[action.target("area", 55e-6, tol=1e-7), action.target("spiral_step", 8e-3, tol=1e-5)],
    verbose=False,
)

# Hardt's condition: the chromaticity at which all momenta meet the foil at one angle.
before = xm.extraction.hardt(line, deltas=[-4e-4, 4e-4], order=4, **septum)
line.match(
    method="4d",
    vary=xt.VaryList(["k2_sf", "k2_sd"], step=1e-3),
    targets=xt.TargetSet(dqx=before.best_chromaticity, dqy=-1.0, tol=1e-3),
    verbose=False,
)
after = xm.extraction.hardt(line, deltas=[-4e-4, 4e-4], order=4, **septum)
print(f"Spread of angles: {1e6 * before.spread:.0f} urad, then {1e6 * after.spread:.0f} urad")

# The foil lies along the outgoing beam. Noise heats the rest onto the separatrix.
septum |= {"length": 0.8, "angle": np.mean(after.angles), "kick": 2.5e-3, "gap": 0.025}
beam = {"nemitt_x": 0.75e-6, "nemitt_y": 0.75e-6, "sigma_delta": 4e-4, "coasting": True}
run = {"num_particles": 4000, **septum, **beam}
xm.extraction.install_knock_out(line, "ko_kick", at="kicker")
steady = xm.extraction.Ramp.in_seconds(line, "ko_kick", 2.16e-3, lambda t: 4e-5)
flat = xm.extraction.flatten_ramp(line, steady, rounds=3, **run)

spill, plain = (xm.extraction.simulate_spill(line, ramp, seed=1, **run) for ramp in (flat, steady))
print(spill, spill.optics(), sep="\n")
spill.plot(plain, labels=["corrected", "steady noise"]).savefig("carbon_spill.png", dpi=110)
