"""The fitted invariant against plain line.track, and its time. Name parts to run only those."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from resonant_rings import MU2E_EDGE, mu2e, random_ring, tracked_area  # noqa: E402
from rings import with_quick_bends  # noqa: E402

SHIFT = 1.5e12  # protons that lower the tune by 0.01
MU2E = {
    "Errors": (4.5e-3, 2, 0, 0),
    "Errors, at the vertical edge": (4.5e-3, 2, 0, MU2E_EDGE),
    "Errors, on 5 Qx + Qy = 58": (1.4e-3, 3, 0, 0),
    "Errors, start of the ramp, at the vertical edge": (3.84e-4, 1, 0, MU2E_EDGE),
    "Shift 0.01, below": (3e-3, None, SHIFT, 0),
    "Shift 0.01, above": (1.05e-2, None, SHIFT, 0),
    "Shift 0.03, below": (4e-3, None, 3 * SHIFT, 0),
    "Shift 0.03, across": (1.3e-2, None, 3 * SHIFT, 0),
    "Shift 0.03, above": (1.7e-2, None, 3 * SHIFT, 0),
    "Shift 0.01, below, errors": (3e-3, 1, SHIFT, 0),
    "Shift 0.02, above, errors": (1.35e-2, 2, 2 * SHIFT, 0),
    "Shift 0.01, below, errors, at the vertical edge": (3e-3, 1, SHIFT, MU2E_EDGE),
}


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def speed():
    """Processor time. Each call meets a new error seed."""
    print("| Fit | s | Over twiss4d | Most | Target |")
    for label, protons, jy, target in (
        ("Delivery Ring", 0, 0, 10),
        ("The same with 60 space-charge kicks", SHIFT, 0, 25),
        ("Delivery Ring, at the vertical edge", 0, MU2E_EDGE, "-"),
    ):
        times = []
        for seed, ramp in enumerate(np.linspace(1e-3, 5e-3, 8)):
            line = mu2e(ramp, seed, protons)
            line.twiss4d()
            fit = seconds(lambda: xm.nonlinear_twiss(line, method="fit", jy=jy))  # noqa: B023
            times.append((fit, fit / seconds(line.twiss4d)))
        (ours, ratio), most = np.median(times[1:], axis=0), np.max(times[1:], axis=0)[1]
        print(f"| {label} | {ours:.1f} | {ratio:.1f} | {most:.0f} | {target} |", flush=True)


def delivery_ring():
    print("| Delivery Ring | Qx | Area [mm mrad] | Miss | Its noise | `error` |")
    for label, (ramp, seed, protons, jy) in MU2E.items():
        line = with_quick_bends(mu2e(ramp, seed, protons))
        nt = xm.nonlinear_twiss(line, method="fit", jy=jy)
        area, noise = tracked_area(line, nt, 1000, rays=192 if jy else 48, steps=8)
        found = nt.separatrix
        cells = f"{1e6 * found.area:.4g} | {found.area / area - 1:+.2%} | {noise:.2%}"
        print(f"| {label} | {nt.tune:.4f} | {cells} | {found.error:.2%} |", flush=True)


def random_rings(seeds=range(100, 300)):
    """Those whose separatrix has no islands, so that survival measures it; a fourth with jy."""
    rows, others = [], {"islands": 0, "none": 0, "refused": 0}
    for seed in seeds:
        line, jy = random_ring(seed), 1e-7 * (seed % 4 == 0)
        try:
            nt = xm.nonlinear_twiss(line, method="fit", jy=jy)
        except xm.PhysicsError:
            others["refused"] += 1
            continue
        if (found := nt.separatrix) is None or "motion beyond is bounded" in str(nt):
            others["none" if found is None else "islands"] += 1
            continue
        area, noise = tracked_area(
            line, nt, 2000, rays=256 if jy else 64, steps=10, span=(0.3, 1.4)
        )
        rows.append((abs(found.area / area - 1), found.error, noise))
    miss, error, noise = np.transpose(rows)
    print(f"{len(rows)} rings; left out: {others}. Within error: {np.mean(miss <= error):.0%};")
    print(f"with the reference's 0.1 % and noise: {np.mean(miss <= error + 1e-3 + noise):.0%}.")
    print("| Rings | Count | Miss: median, 95 %, most | `error`: median, 95 %, most |")
    for group, label in enumerate(("error < 1 %", "1 to 10 %", "Over 10 %")):
        chosen = np.digitize(error, [0.01, 0.1]) == group
        cells = (np.quantile(values[chosen], [0.5, 0.95, 1]) for values in (miss, error))
        texts = (", ".join(f"{value:.2%}" for value in cell) for cell in cells)
        print(f"| {label} | {chosen.sum()} |", " | ".join(texts), "|")
    print(f"Of the last two, {np.mean(miss[error >= 0.01] > 0.01):.0%} do miss by over 1 %.")


def ramp(seeds=(1, 2, 3, 4)):
    """The default method along the Mu2e ramp, and the series' distance from the fit."""
    print("| Seed | Settings | Fitted | Without separatrix | Largest `error` | Series off by |")
    for seed in seeds:
        line, errors, gaps, fitted = with_quick_bends(mu2e(0, seed)), [], [0.0], 0
        for line["k1l_ramp"] in np.linspace(3.84e-4, 5.5e-3, 45):
            nt = xm.nonlinear_twiss(line)
            errors.append(np.nan if nt.separatrix is None else nt.separatrix.error)
            fitted += nt.method == "fit"
            if nt.method == "series" and nt.separatrix:
                other = xm.nonlinear_twiss(line, method="fit").separatrix
                gaps.append(abs(nt.separatrix.area / other.area - 1))
        cells = f"{np.isnan(errors).sum()} | {np.nanmax(errors):.1%} | {max(gaps):.2%}"
        print(f"| {seed} | {len(errors)} | {fitted} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.PhysicsWarning)
    for part in sys.argv[1:] or ["speed", "delivery_ring", "random_rings", "ramp"]:
        globals()[part]()
