"""A sextupole beside its McMillan twin: the same ring and strength, but no chaos or islands."""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xmcmillan as xm

line = xt.Line(
    {
        "arc": xt.LineSegmentMap(qx=0.205, qy=0.31, betx=10.0, bety=10.0),
        "sx": xt.Multipole(knl=[0, 0, 5.0]),
    },
    particle_ref=xt.Particles(p0c=1e9),
)
twin = line.copy()
xm.swap_lens(twin, "sx")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharex=True, sharey=True, layout="constrained")
for ax, ring, title in zip(axes, (line, twin), ("Sextupole", "McMillan sextupole"), strict=True):
    particles = ring.build_particles(x=np.linspace(1e-3, 30e-3, 30))
    ring.track(particles, num_turns=1500, turn_by_turn_monitor=True)
    record = ring.record_last_track
    ax.plot(1e3 * record.x.T, 1e3 * record.px.T, ",", color="#2a6fb0")
    ax.set(title=title, xlabel="$x$ [mm]", xlim=(-45, 45), ylim=(-4.5, 4.5))
axes[0].set_ylabel("$p_x$ [mrad]")
figure.savefig("sextupole_twin.png", dpi=100)
