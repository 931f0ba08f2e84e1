"""Warm wall times of detuning and nonlinear Twiss, as ratios to their peers in the same run."""

import importlib.util
import resource
import subprocess
import sys
import tracemalloc

import numpy as np
import peers
import xtrack as xt
from timing import best_times

import xmcmillan as xm
from xmcmillan.expansion import kinds as known_maps

RINGS = ("pimms", "delivery_ring", "sls2")


def forgetful(job):
    """The job as on a ring whose magnets are all new."""
    return lambda: (known_maps.memory.clear(), job())


def bisection(line):
    """The edge of stability along x, from 15 runs of 1000 turns."""
    low, high = 0.0, 0.02
    for _ in range(15):
        middle = (low + high) / 2
        particle = line.build_particles(x=middle)
        line.track(particle, num_turns=1000)
        low, high = (middle, high) if particle.state[0] > 0 else (low, middle)
    return low


def installed(package):
    return importlib.util.find_spec(package) is not None


def ratios(name):
    line = peers.load(name)
    if name == "delivery_ring":
        line["v_rf"] = 0  # MAD-NG's normal form fails with the RF on
    line.build_tracker()

    def detuning():
        return xm.detuning(line)

    def order_8():
        return xm.nonlinear_twiss(line, order=8)

    ours = best_times(detuning, order_8, line.twiss4d, repeats=9)
    cold = best_times(forgetful(detuning), forgetful(order_8), repeats=3)
    row = {
        "`xm.detuning` [ms]": (1e3 * ours[0], 1e3 * cold[0]),
        "Order 8 [ms]": (1e3 * ours[1], 1e3 * cold[1]),
    }

    (shifted,) = best_times(lambda: xm.detuning(line, delta0=1e-4), repeats=2)
    row["`xm.detuning` off momentum [ms]"] = 1e3 * shifted, 1e3 * shifted

    def faster(label, which, peer, repeats=2):
        theirs = best_times(peer, repeats=repeats)[0]
        row[label] = theirs / ours[which], theirs / cold[which]

    if installed("nafflib"):
        faster(
            "Detuning: times faster than xtrack's tracking (20)",
            0,
            line.get_amplitude_detuning_coefficients,
        )
    if installed("pymadng"):
        copy = line.copy()
        faster(
            "Detuning: times faster than MAD-NG (3)", 0, lambda: copy.madng_twiss(normal_form=True)
        )
    if installed("cpymad"):
        with peers.Ptc(name, steps=3) as ptc:
            faster("Detuning: times faster than PTC (3)", 0, ptc.detuning, repeats=1)
    row["Order 8: time over `twiss4d`'s (at most 2)"] = ours[1] / ours[2], cold[1] / ours[2]
    faster("Order 8: times faster than bisection (30)", 1, lambda: bisection(line), repeats=1)
    return row


def long_ring(cells):
    """Ten elements a cell. Every element is its own object, and no two quadrupoles are alike."""
    rng, parts = np.random.default_rng(0), []
    for _ in range(cells):
        for sign in (1, -1):
            parts += [
                xt.Quadrupole(length=1.0, k1=sign * 0.1 * (1 + 1e-5 * rng.normal())),
                xt.Sextupole(length=0.3, k2=sign * 0.05),
                xt.Drift(length=1.0),
                xt.Bend(length=8.0, angle=np.pi / cells),
                xt.Drift(length=1.0),
            ]
    return xt.Line(parts, particle_ref=xt.Particles(p0c=450e9))


def scaling(cells):
    """In a process of its own, for its peak memory."""
    line = long_ring(cells)
    job = forgetful(lambda: xm.detuning(line))
    (seconds,) = best_times(job, repeats=3)
    tracemalloc.start()
    job()
    own = tracemalloc.get_traced_memory()[1] / 1e6
    whole = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"| {len(line)} | {seconds:.2f} | {own:.0f} | {whole:.0f} |")


def main():
    # First, since a child process starts from its parent's peak memory.
    print("| Elements | Detuning [s] | Its memory [MB] | Whole process [MB] |", flush=True)
    for cells in (150, 1500):
        subprocess.run([sys.executable, __file__, str(cells)], check=True)
    names = [name for name in RINGS if name == "delivery_ring" or peers.PUBLIC.is_dir()]
    results = [ratios(name) for name in names]
    print("| Measure (target) |", " | ".join(names), "|")
    for label in results[0]:
        print(f"| {label} |", " | ".join("{:.3g} ({:.3g})".format(*r[label]) for r in results), "|")


if __name__ == "__main__":
    scaling(int(sys.argv[1])) if sys.argv[1:] else main()
