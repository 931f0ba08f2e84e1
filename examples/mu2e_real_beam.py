"""The Mu2e separatrix for the beam's core and its vertical edge, without and with space charge."""

import matplotlib.pyplot as plt
import numpy as np
import xfields as xf

import xmcmillan as xm

NEMITT = 20e-6 / 6  # normalised rms [m rad]


def delivery_ring(protons):
    line = xm.lattices.delivery_ring().cycle("ess1")
    line.configure_bend_model(core="bend-kick-bend", num_multipole_kicks=1)  # quick to track
    line["v_rf"], line["k2l_a"], line["k2l_b"] = 0, 0.38 * line["k2l_a"], 0.38 * line["k2l_b"]
    if protons:
        bunch = xf.LongitudinalProfileQGaussian(number_of_particles=protons, sigma_z=12.0)
        xf.install_spacecharge_frozen(
            line=line,
            longitudinal_profile=bunch,
            nemitt_x=NEMITT,
            nemitt_y=NEMITT,
            sigma_z=12.0,
            num_spacecharge_interactions=60,
            delta_rms=3e-4,
        )
    line["k1l_ramp"] = 4.5e-3
    return line


figure, axes = plt.subplots(2, 2, figsize=(9, 7), sharex=True, sharey=True, layout="constrained")
for row, protons in zip(axes, (0, 1.5e12), strict=True):
    line = delivery_ring(protons)
    tw = line.twiss4d()
    edge = 3 * NEMITT / (tw.beta0 * tw.gamma0)  # the vertical action that holds 95 % of the beam
    for ax, name, jy in zip(row, ("Core", "Vertical edge"), (0.0, edge), strict=True):
        nt = xm.nonlinear_twiss(line, method="fit", jy=jy)
        found, beam = nt.separatrix, f"{protons:g} protons" if protons else "no space charge"
        print(f"{name}, {beam}: {1e6 * found.area:.3f} mm mrad, estimated error {found.error:.0e}")

        # Particles from inside stay, and those from just outside leave along the branches.
        centre, side = nt.closed_orbit[:, None], np.array([found.x, found.px])[:, [48]]
        x, px = centre + (side - centre) * [0.3, 0.6, 0.85, 1.1, 1.12, 1.14, 1.16]
        y, py = tw.W_matrix[0][2:4, 3] * np.sqrt(2 * jy)
        particles = line.build_particles(x=x, px=px, y=y, py=py)
        line.track(particles, num_turns=600, turn_by_turn_monitor=True)
        seen, alive = line.record_last_track, line.record_last_track.state > 0
        ax.plot(1e3 * seen.x[alive], 1e3 * seen.px[alive], ".", c="0.4", ms=1, label="tracking")
        ax.plot(1e3 * found.x, 1e3 * found.px, c="C3", lw=1.2, label="fitted separatrix")
        ax.set_title(f"{name}, {beam}: {1e6 * found.area:.2f} mm mrad", fontsize="medium")
plt.setp(axes, xlim=(-5.5, 6.5), ylim=(-1.2, 0.9))
plt.setp(axes[1], xlabel="$x$ [mm]")
plt.setp(axes[:, 0], ylabel="$p_x$ [mrad]")
axes[0, 0].legend(loc="lower right", frameon=False)
figure.savefig("mu2e_real_beam.png", dpi=90)
