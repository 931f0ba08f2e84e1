"""The Mu2e spill on fast lines against the ring itself: speed, memory and fates."""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np

from xmcmillan.extraction import Ramp, design_ramp, simulate_spill
from xmcmillan.extraction.mu2e.spill import BEAM, KNOB, SEPTUM, TURNS, ring_for_spill

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tracking import misalign  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--particles", type=int, default=30_000)
parser.add_argument("--errors", type=float, default=1e-4, help="rms shifts [m] and rolls [rad]")
options = parser.parse_args()


def simulate(ramp, count, reduced=True):
    """The spill, and its processor time [us] for one particle and turn, building included."""
    start, run = time.process_time(), {"seed": 1, "threads": 1, "progress": sys.stderr.isatty()}
    spill = simulate_spill(
        line, ramp, **septum, **BEAM, num_particles=count, reduced=reduced, **run
    )
    return spill, 1e6 * (time.process_time() - start) / spill.turn.sum()


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


line = ring_for_spill()
if options.errors:
    line.replace_all_repeated_elements()
    misalign(line, options.errors, seed=1)
septum = SEPTUM | {"position": SEPTUM["position"] + line.twiss4d()["x", SEPTUM["at"]]}
ramp = design_ramp(line, KNOB, TURNS, nemitt_x=BEAM["nemitt_x"], sigma_delta=BEAM["sigma_delta"])

# The ring itself can follow only a short ramp. This one has the RF on.
line["v_rf"], short = 0.01, Ramp(KNOB, ramp.values[::25])
(fast, _), (full, slow) = (simulate(short, 150, reduced) for reduced in (True, False))
both = fast.extracted & full.extracted
print(
    f"{short.turns} turns, {full.counts}: {np.mean(fast.fate == full.fate):.1%} of the fates and "
    f"{np.mean(fast.turn == full.turn):.1%} of the turns agree, and the mean angle to "
    f"{abs(fast.px[both].mean() / full.px[both].mean() - 1):.1e}. "
    f"Stated error {fast.reduction_error:.1e}; peak memory {peak_megabytes():.0f} MB.",
    flush=True,
)

line["v_rf"] = 0
spill, quick = simulate(ramp, options.particles)
print(
    f"{spill}\n{quick:.2f} us per particle and turn, against {slow:.0f} on the ring itself: "
    f"{slow / quick:.0f} times faster. Peak memory {peak_megabytes():.0f} MB."
)
