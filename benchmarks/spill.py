"""The Mu2e spill, 10 000 particles over 25 000 turns: time, memory and flatness."""

import argparse
import resource
import sys
import time

import numpy as np
import xobjects as xo

import xmcmillan as xm

TURNS, PARTICLES, NEMITT, SIGMA_DELTA = 25_000, 10_000, 20e-6 / 6, 3e-4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", help="track the linear ramp too, and draw both to this file")
parser.add_argument("--openmp", action="store_true", help="compile and use an OpenMP kernel")
options = parser.parse_args()
context = xo.ContextCpu(omp_num_threads=2) if options.openmp else None


def timed(name, job):
    wall, cpu = time.perf_counter(), time.process_time()
    result = job()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e6 / 1024
    print(f"{name}: {wall:.1f} s wall, {cpu:.1f} s CPU, peak memory {peak:.0f} MB\n{result}\n")
    return result


def simulate(ramp):
    septum = {"position": 12.5e-3, "at": "ess1", "thickness": 50e-6, "gap": 14e-3}
    beam = {"nemitt_x": NEMITT, "nemitt_y": NEMITT, "sigma_delta": SIGMA_DELTA}
    run = {"num_particles": PARTICLES, "seed": 1, "progress": sys.stderr.isatty()}
    return xm.extraction.simulate_spill(line, ramp, **septum, **beam, **run, context=context)


def cost(ring, turns):
    """CPU time per particle and turn [us]."""
    particles = ring.build_particles(x=np.linspace(0, 1e-3, 1000))
    start = time.process_time()
    ring.track(particles, num_turns=turns)
    return 1e3 * (time.process_time() - start) / turns


line = xm.lattices.delivery_ring()
for family in ("k2l_a", "k2l_b"):
    line[family] *= 0.38
line["v_rf"] = 0

ramp = timed(
    "design",
    lambda: xm.extraction.design_ramp(
        line, "k1l_ramp", TURNS, nemitt_x=NEMITT, sigma_delta=SIGMA_DELTA
    ),
)
designed = timed("designed ramp", lambda: simulate(ramp))
if options.plot:
    linear = timed("linear ramp", lambda: simulate(ramp.linear()))
    designed.plot(linear, labels=["designed", "linear"]).savefig(options.plot, dpi=90)

reduced = xm.extraction.reduced_ring(line, "k1l_ramp", values=ramp.values[TURNS // 2], at="ess1")
for name, ring, turns in (("full", line, 5), ("reduced", reduced, 500)):
    print(f"{name} ring: {len(ring)} elements, {cost(ring, turns):.3g} us per particle and turn")
