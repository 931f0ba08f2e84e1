"""The fast line and the dynamic aperture against `line.track`, on rings with errors.

`python fast_line.py speed` and `python fast_line.py aperture [RING ...]` run one part.
"""

import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import peers
import xtrack as xt

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tracking import misalign  # noqa: E402

NAMES = ("x", "px", "y", "py")
STABLE_SEEDS = (1, 2, 3, 4, 6, 7)  # of the random rings; 5 is in a stop band
SLS_APERTURE = 1.03e-6, 3.11e-6  # Jx and Jy [m], from dynamic_aperture next to either axis
RMS = {"delivery_ring": 1e-4, "pimms": 3e-4, "sls2": 2e-6, "iota_sextupoles": 2e-5}


def random_ring(seed):
    """A few cells of random length and focusing, with sextupoles and octupoles."""
    random, elements = np.random.default_rng(seed), {}
    cells, half = random.integers(5, 9), random.uniform(3, 6)
    k1 = 2 * np.sin(random.uniform(0.55, 0.85)) / half / 0.4
    for i in range(2 * cells):
        elements[f"q{i}"] = xt.Quadrupole(length=0.4, k1=k1 * (-1) ** i * random.normal(1, 0.01))
        elements[f"s{i}"] = xt.Sextupole(length=0.2, k2=random.normal(0, 3))
        elements[f"o{i}"] = xt.Multipole(knl=[0, 0, 0, random.normal(0, 10)])
        elements[f"b{i}"] = xt.Bend(length=half - 1, angle=np.pi / cells / 4, num_multipole_kicks=4)
        elements[f"d{i}"] = xt.Drift(length=0.4)
    return misalign(xt.Line(elements, particle_ref=xt.Particles(p0c=2e9)), 1e-4, seed)


def ring(name):
    if name.startswith("random"):
        return random_ring(int(name[6:]))
    line = peers.load(name)
    line.replace_all_repeated_elements()
    if name == "pimms":
        line.vars.update({"k2xrr": 8.65, "qf1k1": 0.308})
    return misalign(line, RMS.get(name, 2e-5), seed=1)


def particles(line, tw, w, delta):
    points = tw.W_matrix[0, :4, :4] @ w
    offset = delta - tw.delta[0]
    start = {n: v + tw[n][0] + tw[f"d{n}"][0] * offset for n, v in zip(NAMES, points, strict=True)}
    return line.build_particles(**start, delta=delta, mode="set")


def per_turn(line, beam, turns):
    """Processor time [s] for one particle and turn."""
    beam, start = beam.copy(), time.process_time()
    line.track(beam, num_turns=turns)
    return (time.process_time() - start) / beam.at_turn.sum()


def speed():
    print("| Ring | Jx, Jy [m] | Maps | Pieces | Terms | Error | Build [s] | Times faster |")
    wide, high = SLS_APERTURE
    regions = [(wide, high / 30), (wide, high)]
    cases = [("delivery_ring", 5e-7, 5e-7, 5e-4), *(("sls2", *j, 0.0) for j in regions)]
    for name, jx, jy, delta in cases:
        line, random = ring(name), np.random.default_rng(0)
        z = np.sqrt(2 * np.c_[[jx, jy]]) * random.uniform(0, 0.4, (2, 2048))
        z = z * np.exp(2j * np.pi * random.random(z.shape))
        w, tw = np.stack([z.real, z.imag], axis=1).reshape(4, -1), line.twiss4d()
        beam = particles(line, tw, w, delta * random.uniform(-0.9, 0.9, 2048))
        real = per_turn(line, beam.filter(beam.particle_id < 100), 2)
        xm.fast_line(random_ring(0), 1e-8)  # compiles, if it must
        for symplectic in (True, False):
            start = time.perf_counter()
            fast = xm.fast_line(line, jx, jy, delta, symplectic=symplectic)
            built, facts = time.perf_counter() - start, fast.metadata["fast_line"]
            ratio = real / per_turn(fast, beam, 20 if name == "sls2" else 300)
            kind = "symplectic" if symplectic else "explicit"
            print(
                f"| {name} | {jx:.2g}, {jy:.2g} | {kind} | {facts['pieces']} | {facts['terms']} "
                f"| {facts['error']:.1e} | {built:.1f} | {ratio:.0f} |",
                flush=True,
            )


def first_losses(line, da, rays, radii):
    """By `line.track`, and its processor time [s] for one particle and turn."""
    tw, w = line.twiss4d(delta0=da.delta0), np.zeros((4, *radii.shape))
    w[0::2] = radii * [np.c_[np.cos(da.angles[rays])], np.c_[np.sin(da.angles[rays])]]
    beams = [particles(line, tw, w.reshape(4, -1)[:, i::2], da.delta0) for i in (0, 1)]
    rings, start = (line, line.copy()), time.process_time()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda ring, beam: ring.track(beam, num_turns=da.turns), rings, beams))
    seconds, lost = time.process_time() - start, np.zeros(radii.size, bool)
    for i, beam in enumerate(beams):
        lost[i::2] = beam.state[np.argsort(beam.particle_id)] <= 0
    first = np.where(lost.reshape(radii.shape), radii, np.inf).min(axis=1)
    return first, seconds / sum(beam.at_turn.sum() for beam in beams)


def aperture(names):
    """The real line tracks the starts within a tenth of our boundary, on some of the rays.

    Its time for all the starts is the time for one turn, times 1000 for each start that lives.
    """
    print("| Ring | delta0 | Median ray | Worst ray | Wall [s] | Times faster | In CPU time |")
    for name in names:
        line, delta0 = ring(name), 0.0 if name == "sls2" else 5e-4
        start = np.array([time.perf_counter(), time.process_time()])
        da = xm.dynamic_aperture(line, delta0=delta0)
        wall, ours = [time.perf_counter(), time.process_time()] - start
        rays = np.arange(1, 20, 4) if name == "sls2" else np.arange(0, 20, 3)
        steps = np.arange(0.94, 1.11, 0.02) if name == "sls2" else np.arange(0.9, 1.11, 0.01)
        radii = da.radius[rays, None] * steps
        real, seconds = first_losses(line, da, rays, radii)
        miss, turns = np.abs(real / da.radius[rays] - 1), np.sum(da.radius > da.starts.T) * da.turns
        print(
            f"| {name} | {delta0:g} | {np.median(miss):.1%} | {miss.max():.1%} | {wall:.1f} "
            f"| {seconds * turns / wall:.0f} | {seconds * turns / ours:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("always", xm.PhysicsWarning)
    part, *chosen = sys.argv[1:] or [None]
    if part != "aperture":
        speed()
    if part != "speed":
        every = ["delivery_ring", "pimms", "iota_sextupoles", "iota_octupoles", "sls2"]
        aperture(chosen or [*every, *(f"random{seed}" for seed in STABLE_SEEDS)])
