"""Flat spills: a tune ramp and a knock-out, corrected and then judged on a fresh seed.

The aim is under 3 % of ripple beyond counting noise, in 50 bins over the central 80 %, and under
1 % of the beam left. The "thin" cases are one matrix and one sextupole, with like parameters.
"""

import argparse
import resource
import sys
import time

import numpy as np
import xtrack as xt

import xmcmillan as xm
from xmcmillan.extraction import Ramp, design_ramp, flatten_ramp, install_knock_out, simulate_spill
from xmcmillan.extraction.mu2e import spill as mu2e

CARBON = {"nemitt_x": 0.75e-6, "nemitt_y": 0.75e-6, "sigma_delta": 4e-4, "coasting": True}
CARBON_SEPTUM = {"position": -0.035, "at": "septum", "thickness": 1e-4, "gap": 0.025}


def thin_ring(like, tune, k2l, dqx):
    arc = xt.LineSegmentMap(length=like.get_length(), qy=0.735, dqx=dqx, betx=9.5, bety=3.0)
    line = xt.Line({"arc": arc, "lens": xt.Multipole(knl=[0, 0, k2l]), "septum": xt.Marker()})
    line.particle_ref, line["qx"] = like.particle_ref.copy(), tune
    line["arc"].qx = "qx"
    return line


def mu2e_ramp():
    line = mu2e.ring_for_spill()
    beam = {name: mu2e.BEAM[name] for name in ("nemitt_x", "sigma_delta")}
    return line, design_ramp(line, mu2e.KNOB, mu2e.TURNS, **beam), mu2e.SEPTUM | mu2e.BEAM


def knock_out(line, at, turns, septum):
    install_knock_out(line, "ko_kick", at=at)
    return line, Ramp("ko_kick", np.full(turns, 1.2e-3 / turns**0.5)), septum | CARBON


CASES = {
    "mu2e": mu2e_ramp,
    "carbon": lambda: knock_out(xm.lattices.medical_ring(), "kicker", 8000, CARBON_SEPTUM),
    # Mu2e's resonance and chromaticity three times over, in a third of the turns.
    "thin-tune": lambda: (
        thin_ring(mu2e.ring_for_spill(), 0.615, 24.0, 6.2),
        Ramp("qx", np.linspace(0.615, 2 / 3, 8000)),
        {"position": 0.0125} | mu2e.BEAM,
    ),
    "thin-knock-out": lambda: knock_out(
        thin_ring(xm.lattices.medical_ring(), 0.64, -7.0, -1.0), "lens", 4000, {"position": -0.035}
    ),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
parser.add_argument("--particles", type=int, default=100_000, help="half as many correct the ramp")
parser.add_argument("--threads", type=int)
parser.add_argument("--plot", action="store_true", help="draw each spill to CASE.png")
options = parser.parse_args()

for case in options.cases or ("mu2e", "carbon"):
    line, guess, run = CASES[case]()
    run |= {"progress": sys.stderr.isatty(), "threads": options.threads}
    start = time.process_time()
    ramp = flatten_ramp(line, guess, num_particles=options.particles // 2, **run)
    middle = time.process_time()
    spill = simulate_spill(line, ramp, num_particles=options.particles, seed=1, **run)
    seconds = time.process_time() - middle
    ripple, left = spill.excess_ripple(50), spill.counts["left"] / options.particles
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{case}\n{spill}")
    for count, miss, rest in ramp.rounds:
        print(f"  round of {count:.0f} particles: {miss:.1%} ripple, {rest:.2%} left")
    print(
        f"  fresh seed: {ripple:.1%} ripple beyond a noise of {spill.counting_noise(50):.1%}, "
        f"{left:.2%} left: aim {'met' if ripple < 0.03 and left < 0.01 else 'MISSED'}\n"
        f"  {middle - start:.0f} s CPU to correct and {seconds:.0f} s to judge, "
        f"{1e6 * seconds / spill.turn.sum():.2g} us per particle and turn, "
        f"peak memory {peak / (1e6 if sys.platform == 'darwin' else 1e6 / 1024):.0f} MB\n",
        flush=True,
    )
    if options.plot:
        spill.plot(labels=[case]).savefig(f"{case}.png", dpi=90)
