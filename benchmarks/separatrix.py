"""The refined separatrix against manifolds tracked on the real line, and the speed of angles.

Times are CPU seconds.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import peers
import xtrack as xt

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from test_public_rings import set_tune  # noqa: E402
from tracked_manifolds import tracked_separatrix, turns_of  # noqa: E402
from tracking import misalign  # noqa: E402


def timed(job, *arguments, repeats=1):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = job(*arguments)
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def thin_ring(qx, qy, **strengths):
    """Eight FODO cells at these tunes, and one multipole."""
    cell = [xt.Multipole(knl=[0, 0.3]), xt.Drift(length=2)]
    cell += [xt.Multipole(knl=[0, -0.3]), xt.Drift(length=2)]
    names = ["qf", "d1", "qd", "d2"]
    elements = dict(zip(names, cell, strict=True)) | {"lens": xt.Multipole(**strengths)}
    line = xt.Line(elements, [*names * 8, "lens"], particle_ref=xt.Particles(p0c=2e9))
    # The half trace of a cell is 1 - 2 (kf - kd) - 2 kf kd, with the signs swapped in y.
    cos_x, cos_y = np.cos(2 * np.pi * np.array([qx, qy]) / 8)
    difference, product = (cos_y - cos_x) / 4, (2 - cos_x - cos_y) / 4
    kd = np.sqrt(difference**2 / 4 + product) - difference / 2
    line["qf"].knl[1], line["qd"].knl[1] = kd + difference, -kd
    return line


def delivery_ring(seed=None, rms=1e-4):
    line = xm.lattices.delivery_ring()
    line.cycle(name_first_element="ess1", inplace=True)
    return line if seed is None else misalign(line, rms, seed)


def row(label, line, order=8, plane="x", delta0=0.0):
    nt = xm.nonlinear_twiss(line, order=order, plane=plane, delta0=delta0)
    found, seconds = timed(nt.separatrix.refined, repeats=3)
    tw, rows = line.twiss4d(delta0=delta0), slice(0, 2) if plane == "x" else slice(2, 4)
    centre = np.array([tw[name][0] for name in ("x", "px", "y", "py")])
    mode = tw.W_matrix[0, :4, rows]

    def amplitude(z):
        return [1, -1j] @ np.linalg.solve(mode[rows], (z.T - centre[rows]).T)

    h = amplitude(nt.separatrix.saddles.T)
    guesses = centre[:, None] + mode @ np.array([h.real, -h.imag])
    reference = (*turns_of(line, delta0), guesses, found.period, centre)
    true = tracked_separatrix(*reference, lambda z: np.angle(amplitude(z[rows])))
    cells = []
    for ours in (nt.separatrix, found):
        cells += [np.abs(amplitude(ours.saddles.T) / amplitude(true.saddles[rows]) - 1).max()]
        cells += [abs(ours.area / true.area - 1)]
    lobe = f"{found.lobe_area / true.area:.4g}" if found.lobe_area else "< {:.0e}"
    cells = [f"{cell:.0e}" for cell in (*cells, found.error)]
    cells += [lobe.format(found.lobe_error / true.area), f"{true.lobe / true.area:.4g}", "-"]
    if found.islands is not None:
        outer = tracked_separatrix(*reference, lambda z: np.angle(amplitude(z[rows])), outer=True)
        island = (outer.area - true.area) / len(found.saddles) - true.lobe
        cells[-1] = f"{abs(found.islands.areas[0] / island - 1):.0e}"
    print(f"| {label} | {order} | {' | '.join(cells)} | {seconds:.2f} |", flush=True)


def separatrices():
    print("| Ring | Order | K: saddles | K: area | Saddles | Area | `error` | Lobe / area ", end="")
    print("| Tracked | Islands | Time [s] |\n" + "|---" * 11 + "|")
    line = delivery_ring()
    for order in (4, 6, 8, 10):
        row("Delivery Ring", line, order)
    row("The same, δ = 1e-3", line, delta0=1e-3)
    row("The same, 0.1 mm errors", delivery_ring(seed=1), 4)
    row("The same, 0.01 mm errors", delivery_ring(seed=1, rms=1e-5))
    pimms = peers.load("pimms")
    set_tune(pimms, 1.6597)
    row("PIMMS", pimms)
    row("Sextupole, Qx = 1.36", thin_ring(1.36, 1.19, knl=[0, 0, 3]))
    row("Sextupole, Qx = 1.12", thin_ring(1.12, 1.19, knl=[0, 0, 3]))
    row("Sextupole, Qx = 1.205", thin_ring(1.205, 1.13, knl=[0, 0, 3]))
    row("Octupole, Qx = 1.26", thin_ring(1.26, 1.19, knl=[0, 0, 0, -300]))
    row("Octupole, Qx = 1.45", thin_ring(1.45, 1.19, knl=[0, 0, 0, 300]))
    row("Skew sextupole, Qy = 1.345", thin_ring(1.19, 1.345, ksl=[0, 0, 3]), plane="y")
    row("Coupled, Qx = 1.345", thin_ring(1.345, 1.19, knl=[0, 0, 3], ksl=[1e-4, 0.02]))


def angles():
    print("\n| 10⁶ points, first call | `point_at` | `angle_at` | `action_at` |\n|---|---|---|---|")
    line, rng = delivery_ring(), np.random.default_rng(0)
    one, both = xm.nonlinear_twiss(line, order=8), xm.nonlinear_twiss(line, plane="xy")
    beams = {
        "K(8), filling the separatrix": (one, rng.uniform(0, one.separatrix.area / 6.2832, 10**6)),
        "K(6) in both planes, Gaussian, 5 nm": (both, rng.exponential(5e-9, (2, 10**6))),
    }
    for label, (nt, actions) in beams.items():
        points, first = timed(nt.point_at, actions, rng.uniform(0, 2 * np.pi, actions.shape))
        rest = [timed(job, *points)[1] for job in (nt.angle_at, nt.action_at)]
        print(f"| {label} |", " | ".join(f"{t:.1f} s" for t in (first, *rest)), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.PhysicsWarning)  # the table gives the errors
    separatrices()
    angles()
