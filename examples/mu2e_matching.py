"""Set Mu2e's two sextupole families to hold the real beam and send it to ess1 at a chosen angle."""

import numpy as np
import xtrack as xt

import xmcmillan as xm

SEPTUM, FOIL, ANGLE = -12.5e-3, 50e-6, -2.5e-3  # [m], [m], [rad]

line = xm.lattices.delivery_ring()
# 95 % of the beam lies within a normalised emittance of 20 pi mm mrad.
emittance = 20e-6 / (line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])
area = 1.1 * 3 * np.sqrt(3) * emittance  # a tenth more than the triangle around that ellipse

before = xm.nonlinear_twiss(line, at="ess1")
beam = np.sqrt(emittance * before.beta)
print(f"The beam needs {1e3 * beam:.2f} mm; the bundled strengths leave", end=" ")
print(f"{1e3 * before.separatrix.aperture:.2f} mm.")

# The area goes as 1 / strength^2, which gives the match a good start.
for knob in ("k2l_a", "k2l_b"):
    line[knob] *= np.sqrt(before.separatrix.area / area)

action = xm.ActionNonlinearTwiss(line, at="ess1", position=SEPTUM, thickness=FOIL)
line.match(
    vary=xt.VaryList(["k2l_a", "k2l_b"], step=1e-5),
    targets=[action.target("area", area, tol=1e-9), action.target("angle", ANGLE, tol=1e-7)],
)

septum = action.run()["septum"]
print(f"k2l_a = {line['k2l_a']:.4f}, k2l_b = {line['k2l_b']:.4f} /m^2", end=" ")
print(f"leave {1e3 * septum.twiss.separatrix.aperture:.2f} mm.")
print(septum)

ax = septum.plot()
phase = np.linspace(0, 2 * np.pi, 200)
x, px = np.cos(phase), -(before.alpha * np.cos(phase) + np.sin(phase)) / before.beta
ax.fill(1e3 * beam * x, 1e3 * beam * px, alpha=0.3, label="95 % of the beam")
ax.legend(fontsize="small", frameon=False)
ax.figure.savefig("mu2e_matching.png", dpi=110)
