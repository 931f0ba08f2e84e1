"""Designed ramps, as they come, against tracking. Name cases to run only those.

The aim on the Delivery Ring, with space charge, 0.1 mm errors and a vertical emittance, is under
5 % of ripple beyond counting noise and under 2 % of the beam left. The beam is sampled evenly, and
not as the design samples it: through space charge, a random sample's noise acts back on the spill.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xfields as xf

from xmcmillan.extraction import Foil, GaussianBeam, design_ramp, simulate_spill
from xmcmillan.extraction.mu2e.spill import KNOB, SEPTUM, TURNS
from xmcmillan.extraction.spill.beam import even_normals

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from resonant_rings import MU2E_EMITTANCE, chromatic_beam, chromatic_ring, mu2e  # noqa: E402
from rings import with_quick_bends  # noqa: E402

START, PROTONS, SIGMA_Z = 3.8404e-4, 1.5e12, 12.0  # they lower the tune by 0.01
BINS = 10  # over the central 80 %; in more, the counting noise would hide a ripple of 5 %
SIZES = MU2E_EMITTANCE, MU2E_EMITTANCE, 3e-4


def bunch(voltage):
    line = with_quick_bends(mu2e(START, 1, PROTONS))
    line["v_rf"] = voltage
    return line, GaussianBeam(*SIZES, sigma_z=SIGMA_Z)


def coasting():
    """With half of the bunch's peak line density everywhere."""
    line = with_quick_bends(mu2e(START, 1, PROTONS))
    for kick in (e for e in line.elements if isinstance(e, xf.SpaceChargeBiGaussian)):
        kick.longitudinal_profile.sigma_z = 1e4 * SIGMA_Z
        kick.longitudinal_profile.number_of_particles = 0.5e4 * PROTONS
    return line, GaussianBeam(*SIZES, coasting=True)


def compare(label, line, knob, turns, beam, septum, count):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ramp = design_ramp(line, knob, turns, beam=beam)
    seconds = time.process_time() - start
    if isinstance(beam, GaussianBeam) and not options.random:
        beam = beam._sample(line, line.twiss4d(), even_normals(count, seed=1))
    run = {"num_particles": count, "seed": 1, "threads": options.threads}
    spill = simulate_spill(line, ramp, septum=septum, beam=beam, progress=False, **run)
    gone = np.sort(spill.turn[spill.fate != "left"])
    out = np.searchsorted(gone, np.arange(turns), side="right") / len(spill.turn)
    ripples = spill.ripple(BINS), spill.counting_noise(BINS), spill.excess_ripple(BINS)
    shares = *ripples, 1 - out[-1], 1 - ramp.expected[-1]
    cells = " | ".join(f"{each:.1%}" for each in (*shares, np.abs(out - ramp.expected).max()))
    print(f"| {label} | {cells} | {seconds:.0f} | {len(seen)} |", flush=True)
    if options.plot:
        spill.plot(labels=[label]).savefig(f"{label}.png", dpi=90)


DELIVERY_RING = {"rf-off": lambda: bunch(0), "rf-on": lambda: bunch(0.01), "coasting": coasting}
CROSSINGS = ((0.645, 1000), (0.645, 3000), (0.688, 3000), (0.55, 10_000), (0.4, 10_000))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"of {', '.join(DELIVERY_RING)}, crossings")
parser.add_argument("--particles", type=int, default=4000)
parser.add_argument("--random", action="store_true", help="sample the beam at random")
parser.add_argument("--threads", type=int)
parser.add_argument("--plot", action="store_true", help="draw each spill to CASE.png")
options = parser.parse_args()

print("| Case | Ripple | Noise | Excess | Left | Forecast | Miss | Design [s] | Warnings |")
for case in options.cases or (*DELIVERY_RING, "crossings"):
    if case in DELIVERY_RING:
        line, beam = DELIVERY_RING[case]()
        compare(case, line, KNOB, TURNS, beam, Foil(**SEPTUM), options.particles)
        continue
    for tune, turns in CROSSINGS:
        line = chromatic_ring(tune)
        beam = chromatic_beam(line, options.particles)
        compare(f"{tune} in {turns}", line, "q", turns, beam, Foil(-0.024), options.particles)
