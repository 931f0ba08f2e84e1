"""A beam matched to K keeps its shape, where one matched to beta and alpha filaments."""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xmcmillan as xm

line = xt.Line(
    {
        "arc": xt.LineSegmentMap(qx=0.35, qy=0.23, betx=10.0, bety=10.0),
        "sx": xt.Multipole(knl=[0, 0, 5.0]),
    },
    particle_ref=xt.Particles(p0c=1e9),
)
nt = xm.nonlinear_twiss(line, order=8)

# Both beams fill the same area evenly. One has the shape of K, and the other is an ellipse.
rng, turns = np.random.default_rng(0), 400
action = rng.uniform(0, 0.4 * nt.separatrix.area / (2 * np.pi), 6000)
angle = rng.uniform(0, 2 * np.pi, len(action))
u, v = np.sqrt(2 * action) * [np.cos(angle), -np.sin(angle)]
beams = {
    "Matched to beta and alpha": (np.sqrt(nt.beta) * u, (v - nt.alpha * u) / np.sqrt(nt.beta)),
    "Matched with point_at": nt.point_at(action, angle),
}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, (title, (x, px)), colour in zip(axes[:2], beams.items(), ("C1", "C0"), strict=True):
    particles, emittance = line.build_particles(x=x, px=px), []
    for _ in range(turns):
        emittance.append(np.sqrt(np.linalg.det(np.cov(particles.x, particles.px))))
        line.track(particles)
    growth = np.mean(emittance[turns // 2 :]) / emittance[0] - 1
    print(f"{title}: the rms emittance changes by {growth:+.1%}")
    ax.plot(1e3 * particles.x, 1e3 * particles.px, ".", ms=1, color=colour)
    ax.plot(1e3 * nt.separatrix.x, 1e3 * nt.separatrix.px, color="0.4", lw=0.8)
    ax.set(title=f"{title}, turn {turns}", xlabel="$x$ [mm]", ylabel="$p_x$ [mrad]")
    axes[2].plot(1e6 * np.array(emittance), color=colour, lw=0.8, label=title)
axes[2].set(xlabel="turn", ylabel="rms emittance [µm]")
axes[2].legend(loc="lower right", frameon=False, fontsize="small")
figure.savefig("filamentation.png", dpi=100)
