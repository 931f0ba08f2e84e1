"""An electron lens in the round ring: its tune footprint, and what its length costs."""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xmcmillan as xm

BETA, K1L, RADIUS, TURNS = 2.0, -0.4, 2e-3, 500  # electrons defocus the ring's electrons
exact = xm.exact.AxialMcMillanMap(a=-BETA * K1L, A=RADIUS**-2)


def focusing(length, ks=0.0):
    """A solenoid's matrix without its rotation, or a drift's."""
    phase = ks * length / 2
    cos, sine = np.cos(phase), length * np.sinc(phase / np.pi)
    return np.kron(np.diag([1, 1, 0]), [[cos, sine], [-(ks**2) / 4 * sine, cos]]) + np.diag(
        [0, 0, 0, 0, 1, 1]
    )


def ring(length, ks=0.0, rematch=False):
    line = xm.lattices.round_ring()
    lens = xm.install_electron_lens(
        line, "thick", at="elens", length=length, current=0.0, voltage=1e4, radius=RADIUS, ks=ks
    )
    lens.current = lens.current_for(line, k1l=K1L)
    if rematch:  # the arc takes back the solenoid's focusing, to restore the quarter turn
        gap, back, straight = focusing(length / 2 - 1), focusing(-length / 2, ks), focusing(1.0)
        line["arc"].m1 = gap @ back @ straight @ line["arc"].m1 @ straight @ back @ gap
    return line


def half_kick(q):
    """The ring starts in the lens's middle, and the exact map at its end."""
    return exact.force(q) / 2


def track(line, q, p):
    """The exact map's (q, p) on every turn."""
    px, py = (p - half_kick(q)) / BETA
    particles = xt.Particles("electron", p0c=150e6, x=q[0], y=q[1], px=px, py=py)
    line.track(particles, num_turns=TURNS, turn_by_turn_monitor=True)
    record = line.record_last_track
    q = np.array([record.x, record.y])
    return q, BETA * np.array([record.px, record.py]) + half_kick(q)


def starts(amplitudes, roundness):
    """Ellipses from nearly flat to nearly circular, as (q, p) at their widest."""
    r, ratio = np.meshgrid(RADIUS * amplitudes, roundness)
    q = np.array([r, 0 * r])
    along = half_kick(q)[0]
    return q, np.array([along, ratio * np.sqrt(r**2 - along**2)])


def mode_tunes(radial, angular):
    return angular, radial - angular


def tracked_tunes(q, p):
    z, middle = q[0] + 1j * q[1], p - half_kick(q)
    weight = np.hanning(TURNS - 1) ** 4
    angular = np.angle(z[:, 1:] / z[:, :-1]) @ weight / weight.sum() / (2 * np.pi)
    return mode_tunes(xm.exact.estimate_orbit(abs(z) ** 2, (q * middle).sum(0)).tune, angular)


amplitudes, roundness = np.array([0.3, 0.6, 0.9, 1.2, 1.6, 2.2, 3.0]), np.linspace(0.2, 0.95, 4)
q, p = (v.reshape(2, -1) for v in starts(amplitudes, roundness))
figure, (footprint, first, second) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")

rays = mode_tunes(*exact.tunes(*starts(np.linspace(0, 3, 100), np.r_[0, roundness, 1])))
arcs = mode_tunes(*exact.tunes(*starts(amplitudes, np.linspace(0, 1, 50))))
footprint.plot(rays[0].T, rays[1].T, *arcs, color="0.6", lw=0.8)
footprint.lines[0].set_label("Exact map")
for length, style in ((1e-3, {"marker": "o", "mfc": "none"}), (0.7, {"marker": "."})):
    tunes = tracked_tunes(*track(ring(length), q, p))
    footprint.plot(*tunes, ls="", label=f"Tracked, {length:g} m long", **style)
    miss = np.abs(np.subtract(tunes, mode_tunes(*exact.tunes(q, p)))).max()
    print(f"{length:g} m: the tunes are within {miss:.1e} of the exact map's")
footprint.set(xlabel=r"$\nu_\theta$", ylabel=r"$\nu_r - \nu_\theta$", title="Tune footprint")
footprint.legend()

lengths = [0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.2, 2.0]
cases = {
    "No solenoid": {},
    "0.5 T, ring as it was": {"ks": 1.0},
    "0.5 T, ring rematched": {"ks": 1.0, "rematch": True},
    "1.5 T, ring rematched": {"ks": 3.0, "rematch": True},
}
print(
    f"{'Largest swing of K over its mean, at [m]':42}", *(f"{n:7g}" for n in lengths), " and of L"
)
for label, settings in cases.items():
    orbits = [track(ring(length, **settings), q, p) for length in lengths]
    swings = []
    for ax, invariant in ((first, exact.invariant), (second, exact.angular_momentum)):
        values = np.array([invariant(*orbit) for orbit in orbits])
        swings.append((np.ptp(values, axis=2) / values.mean(axis=2)).max(axis=1))
        ax.loglog(lengths, swings[-1], "o-", ms=4, label=label)
    print(f"{label:42}", *(f"{swing:7.1e}" for swing in swings[0]), f" {swings[1].max():.0e}")
first.set(xlabel="Length [m]", ylabel="Largest swing over the mean", title="Invariant $K$")
second.set(xlabel="Length [m]", ylim=(1e-16, 1), title="Angular momentum")
second.legend()
figure.savefig("electron_lens.png", dpi=100)
