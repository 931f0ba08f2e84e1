"""Cancel three driving terms with harmonic sextupoles, and see the dynamic aperture grow."""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xmcmillan as xm

CELLS, TERMS = 8, ["f2100", "f1020", "f1002"]

# A small light source of double-bend achromats, with Qx = 9.41 and Qy = 3.27. That is 0.05 from
# Qx + 2 Qy = 16, which its eight cells drive in step.
env = xt.Environment()
env.set_particle_ref("electron", p0c=1.5e9)
env.new("gap", xt.Drift, length=0.4)
env.new("straight", xt.Drift, length=2.0)
angle = np.pi / CELLS
faces = {"edge_entry_angle": angle / 2, "edge_exit_angle": angle / 2}
exact = {"model": "bend-kick-bend", "integrator": "uniform", "num_multipole_kicks": 1}
env.new("bend", xt.Bend, length=1.2, angle=angle, **faces, **exact)
for name, k1l in {"q1": 0.999977, "q2": -0.699781, "q3": 0.386893}.items():
    env.new(name, xt.Multipole, knl=[0, k1l])
# sf and sd cancel the chromaticity. The others see no dispersion, and so leave it alone.
for name, k2l in {"sf": 5.950, "sd": -8.699, "h1": 0.0, "h2": 0.0, "h3": 0.0}.items():
    env[f"k2l_{name}"] = k2l
    env.new(name, xt.Multipole, knl=[0, 0, f"k2l_{name}"])
half = ["straight", "h1", "gap", "q1", "gap", "h2", "gap", "q2", "gap", "h3", "gap", "bend"]
half += ["gap", "sd", "gap", "gap", "gap", "sf", "gap", "q3"]
line = env.new_line(components=(half + half[::-1]) * CELLS)

before = xm.dynamic_aperture(line, turns=1000, plane="xy")

# Each target is two, the real and the imaginary part. The ring's mirror symmetry meets the first.
action = xm.ActionNonlinearTwiss(line)
match = line.match(
    vary=xt.VaryList(["k2l_h1", "k2l_h2", "k2l_h3"], step=1e-2),
    targets=[action.target(term, 0, tol=1e-6) for term in TERMS],
)
match.target_status()
match.vary_status()

after = xm.dynamic_aperture(line, turns=1000, plane="xy")
print(f"The dynamic aperture's area is {after.area / before.area:.0f} times what it was.")

ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
for label, aperture in {"before": before, "after": after}.items():
    ax.plot(1e3 * aperture.x, 1e3 * aperture.y, ".-", label=label)
ax.set(xlabel="x [mm]", ylabel="y [mm]", title="Dynamic aperture for 1000 turns")
ax.legend()
ax.figure.savefig("match_driving_terms.png", dpi=110)
