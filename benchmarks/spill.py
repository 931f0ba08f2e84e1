"""The Mu2e spill with 0.1 mm errors against plain line.track. Name parts to run only those."""

import resource
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import xtrack as xt

from xmcmillan.extraction import Foil, GaussianBeam, Ramp, design_ramp, simulate_spill
from xmcmillan.extraction.mu2e.spill import BEAM, KNOB, SEPTUM, TURNS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from resonant_rings import mu2e  # noqa: E402

PROTONS, START = 1.5e12, 3.84e-4  # they lower the tune by 0.01; the knob for Qx = 9.65


@cache
def case(protons):
    line = mu2e(START, seed=1, protons=protons)
    foil = Foil(**SEPTUM | {"position": SEPTUM["position"] + line.twiss4d()["x", SEPTUM["at"]]})
    return line, design_ramp(line, KNOB, TURNS, **BEAM), foil


def simulate(protons, count, ramp=None, **options):
    line, designed, foil = case(protons)
    options = {"beam": GaussianBeam(**BEAM), "num_particles": count, "seed": 1} | options
    progress = sys.stderr.isatty()
    return simulate_spill(
        line, ramp or designed, septum=foil, threads=1, progress=progress, **options
    )


def gaussian(line, count):
    *betatron, delta = np.random.default_rng(1).normal(size=(5, count))
    return line.build_particles(
        **dict(zip(("x_norm", "px_norm", "y_norm", "py_norm"), betatron, strict=True)),
        **{"delta": BEAM["sigma_delta"] * delta, "method": "4d"},
        **{name: BEAM[name] for name in ("nemitt_x", "nemitt_y")},
    )


def ring_time(line):
    """Processor time [us] of line.track for a particle and turn."""
    line.track(particles := gaussian(line, 500))
    start = time.process_time()
    line.track(particles, num_turns=10)
    return 1e6 * (time.process_time() - start) / (10 * 500)


def steering(ramp, count):
    """A proportional-integral loop about the designed ramp, on its own knob."""
    misses = [0.0]

    def control(status):
        misses.append(ramp.expected[status.turn] - 1 + status.left / count)
        return {KNOB: ramp.values[status.turn] + 1e-3 * misses[-1] + 1e-4 * sum(misses)}

    return control


def speed():
    """Processor time, with building."""
    print("| Case | Particles | Left | Time [us] | line.track | Times faster | Target |")
    for label, protons, count, is_steered, target in (
        ("With errors", 0, 20_000, False, 1200),
        ("With feedback every 50 turns", 0, 20_000, True, 800),
        ("With 60 space-charge kicks", PROTONS, 4000, False, 50),
    ):
        line, ramp, _ = case(protons)
        before, start = ring_time(line), time.process_time()
        spill = simulate(protons, count, control=steering(ramp, count) if is_steered else None)
        ours = 1e6 * (time.process_time() - start) / spill.turn.sum()
        theirs, left = (before + ring_time(line)) / 2, spill.counts["left"] / count
        cells = f"{count} | {left:.1%} | {ours:.2f} | {theirs:.0f} | {theirs / ours:.0f}"
        print(f"| {label} | {cells} | {target} |", flush=True)


def fates(count=200, others=3000):
    """line.track can follow only a short ramp. The first particles of a larger spill, with RF."""
    print("| Ring | Extracted | Equal fates | Equal turns | Mean angle | Stated error |")
    for label, protons in (("With errors", 0), ("With 60 space-charge kicks", PROTONS)):
        line, ramp, foil = case(protons)
        line["v_rf"], ramp, beam = 0.01, Ramp(KNOB, ramp.values[::25]), gaussian(line, others)
        spill = simulate(protons, others, ramp, beam=beam, fixed_intensity=True)
        real, full = beam.filter(beam.particle_id < count), mu2e(START, 1, protons)
        full["v_rf"], line["v_rf"] = 0.01, 0
        full.insert("foil", xt.LimitRect(min_x=foil.position), at=foil.at)
        for value in ramp.values:
            full[KNOB] = value
            full.track(real)
        real.sort(interleave_lost_particles=True)
        depth = (foil.position - real.x) * (real.at_element == full.element_names.index("foil"))
        is_out = (real.state == 0) & (depth > foil.thickness) & (depth < foil.thickness + foil.gap)
        same = (spill.extracted[:count] == is_out) & (
            (spill.fate[:count] == "left") == (real.state > 0)
        )
        both = same & is_out
        angle = abs(spill.px[:count][both].mean() / real.px[both].mean() - 1)
        turns = np.mean(spill.turn[:count] == real.at_turn)
        cells = f"{same.mean():.1%} | {turns:.1%} | {angle:.0e} | {spill.reduction_error:.0e}"
        print(f"| {label} | {is_out.sum()} of {count} | {cells} |", flush=True)


def memory():
    """The process's peak, so run this part alone."""
    print("| Particles | Turns | Peak memory [MB] |")
    for count, turns in ((1000, 100), (10**6, 100), (10**6, 1000)):
        simulate(0, count, Ramp(KNOB, case(0)[1].values[:: TURNS // turns]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"| {count} | {turns} | {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} |")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("memory", "fates", "speed"):
        {"speed": speed, "fates": fates, "memory": memory}[part]()
