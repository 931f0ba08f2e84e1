"""Mu2e's spill with errors, RF, space charge, both septa, a rippling supply and a control loop.

The default is a small version. With --full it has the real 25 000 turns and 10 000 particles.
docs/mu2e.md says where each input comes from. None was fitted to the published losses.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xfields as xf
import xtrack as xt

import xmcmillan as xm
from xmcmillan.extraction import Foil, GaussianBeam, Ramp, at_septum, design_ramp, simulate_spill

TURNS, PARTICLES = (25_000, 10_000) if "--full" in sys.argv else (6000, 1500)

# Published
PROTONS, NEMITT = 1e12, 20e-6 / 6  # rms [m rad], from 20 pi mm mrad at 95 %
DISTANCE, THICKNESS, GAP, VOLTAGE = 12.5e-3, 50e-6, 14e-3, 100e3  # of the septa [m], [V]
LENGTHS = {"ess1": 1.25, "ess2": 1.75}  # [m]
GOAL, SIMULATED = 0.02, 0.012  # losses

# Ours
SEXTUPOLES, ERRORS = 0.38, 1e-4  # of the bundled strengths; rms shifts [m] and rolls [rad]
SIGMA_Z, PIPE, MATERIAL = 12.0, 0.04, "tungsten"  # [m]; the pipe's radius at the quadrupoles
RIPPLE, HERTZ = 1e-4, 60 * 25_000 / TURNS  # of k1l_ramp [1/m]; as many periods in a short spill
CORRECTORS = ("q302", "q301", "q204", "q205")  # for a bump that holds the angle at the first septum
EVERY, PROPORTIONAL, INTEGRAL = 50, 0.5, 0.1

line = xm.lattices.delivery_ring()
line.configure_bend_model(core="bend-kick-bend", num_multipole_kicks=1)  # exact, and quick
line["k2l_a"], line["k2l_b"] = SEXTUPOLES * line["k2l_a"], SEXTUPOLES * line["k2l_b"]
line.vars.update({"ramp": line["k1l_ramp"], "trim": 0.0, "ripple": 0.0, "bump": 0.0})
line["k1l_ramp"] = f"ramp + trim + ripple * sin({2 * np.pi * HERTZ} * t_turn_s)"
line.replace_all_repeated_elements()
table, random = line.get_table(), np.random.default_rng(1)
quadrupoles = table.name[table.element_type == "Quadrupole"]
for name in table.name[np.isin(table.element_type, ["Quadrupole", "Sextupole"])]:
    line[name].shift_x, line[name].shift_y, line[name].rot_s_rad = ERRORS * random.normal(size=3)
tw = line.twiss()


def transfer(start, end):
    return tw.get_R_matrix(start, end)[:2, :2]


# Two kicks give the angle `bump` at the first septum, and two take it back.
kicks = np.linalg.solve(np.transpose([transfer(q, "ess1")[:, 1] for q in CORRECTORS[:2]]), [0, 1])
back = np.transpose([np.linalg.inv(transfer("ess1", q))[:, 1] for q in CORRECTORS[2:]])
kicks = np.r_[kicks, np.linalg.solve(back, [0, -1])]
env, added = line.env, []
for name, kick in zip(CORRECTORS, kicks, strict=True):
    env.new(f"bump_{name}", xt.Multipole, knl=[f"{-kick} * bump"])
    added.append(env.place(f"bump_{name}", at=f"{name}@start"))
for name in quadrupoles:
    env.new(f"pipe_{name}", xt.LimitEllipse, a=PIPE, b=PIPE)
    added.append(env.place(f"pipe_{name}", at=f"{name}@end"))
line.insert(added)

# A particle leaves along the branch of the separatrix that has its own area.
face, start = tw["x", "ess1"] - DISTANCE, line["ramp"]
branches = []
for line["ramp"] in (start, 4.5e-3):
    seen = at_septum(line, face, at="ess1")
    branches.append((np.sqrt(seen.area), seen.angle))
line["ramp"], angle_at = start, np.poly1d(np.polyfit(*np.transpose(branches), 1))

beam = GaussianBeam(NEMITT, NEMITT, SIGMA_Z / abs(tw.bets0), sigma_z=SIGMA_Z)
xf.install_spacecharge_frozen(
    line=line,
    longitudinal_profile=xf.LongitudinalProfileQGaussian(
        number_of_particles=PROTONS, sigma_z=SIGMA_Z
    ),
    nemitt_x=NEMITT,
    nemitt_y=NEMITT,
    sigma_z=SIGMA_Z,
    num_spacecharge_interactions=60,
    delta_rms=beam.sigma_delta,
)
ramp = design_ramp(line, "ramp", TURNS, beam=beam)
print(ramp)
area = -2 * np.pi * NEMITT / (tw.beta0 * tw.gamma0) * np.log(ramp.expected.clip(1e-3, 1))
angles = angle_at(np.sqrt(area))
angle = angles[0]  # the bump starts from zero
bump = Ramp("bump", angle - angles)

# The second foil stands in the middle of the gap that the first one's field opens in the beam.
kick = {at: VOLTAGE / GAP * length / (tw.p0c * tw.beta0) for at, length in LENGTHS.items()}
half_kick = kick["ess1"] / 2 * np.array([-LENGTHS["ess1"] / 2, 1])
offset = np.array([face - tw["x", "ess1"], angle - tw["px", "ess1"]]) - half_kick
second = np.array([tw["x", "ess2"], tw["px", "ess2"]]) + transfer("ess1", "ess2") @ offset
shape = {"thickness": THICKNESS, "gap": GAP, "material": MATERIAL}
septa = [
    Foil(x, at, length=LENGTHS[at], angle=slope, kick=kick[at], **shape)
    for at, (x, slope) in zip(LENGTHS, [(face, angle), second], strict=True)
]


def loop():
    """It compares the beam that is out with the design's, and runs ahead along the ramp or back."""
    total = 0.0

    def control(status):
        nonlocal total
        miss = ramp.expected[status.turn] - (1 - status.left / PARTICLES)
        total += miss
        ahead = status.turn + TURNS * (PROPORTIONAL * miss + INTEGRAL * total)
        return {"trim": np.interp(ahead, np.arange(TURNS), ramp.values) - ramp.values[status.turn]}

    return control


line["ripple"], line.enable_time_dependent_vars = RIPPLE, True
run = {"septum": septa, "beam": beam, "num_particles": PARTICLES, "seed": 1, "every": EVERY}
spills = {
    "with the loop": simulate_spill(line, [ramp, bump], control=loop(), **run),
    "without": simulate_spill(line, [ramp, bump], **run),
}
print(
    f"Losses: the published goal is {GOAL:.0%}, and the published simulation has {SIMULATED:.1%}."
)
for label, spill in spills.items():
    gone = PARTICLES - spill.counts["left"]
    print(
        f"{label.capitalize()}: duty factor {spill.duty_factor():.3f} (counting alone allows "
        f"{1 / (1 + spill.counting_noise() ** 2):.3f}), losses {spill.loss:.1%} "
        f"± {np.sqrt(spill.loss / gone):.1%}, and another "
        f"{np.sum(spill.scattered & spill.extracted) / gone:.1%} scatter into the channel.\n{spill}"
    )

figure = plt.figure(figsize=(9.6, 9.4), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[7, 3])
steered, free = spills.values()
steered.plot(free, labels=list(spills), figure=top)
steered.plot_losses(bottom.subplots())
figure.savefig("mu2e_as_built.png", dpi=100)
