"""The fast line and the dynamic aperture against `line.track`, on rings with errors.

Name one part to run only that: `speed`, `aperture [RING ...]` or `accuracy [RING ...]`.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import peers
import xtrack as xt
from collider import collider

import xmcmillan as xm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tracking import misalign  # noqa: E402

NAMES = ("x", "px", "y", "py")
STABLE_SEEDS = (1, 2, 3, 4, 6, 7)  # of the random rings; 5 is in a stop band
SLS_APERTURE = 1.03e-6, 3.11e-6  # Jx and Jy [m], from dynamic_aperture next to either axis
RMS = {"delivery_ring": 1e-4, "pimms": 3e-4, "sls2": 2e-6, "collider": 1e-6}  # others 2e-5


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
    line = collider() if name == "collider" else peers.load(name)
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


def aperture_of(line, name):
    """With its processor time [s]."""
    turns, delta0 = (
        500 if "elena" in name else 1000,
        {"sls2": 0.0, "collider": 2e-4}.get(name, 5e-4),
    )
    start = time.process_time()
    return xm.dynamic_aperture(line, turns, delta0=delta0), time.process_time() - start


def turns_lived(line, da, rays, radii):
    """By `line.track`, and its processor time [s]. With RF the starts are at twiss's zeta."""
    has_rf = any(isinstance(e, xt.Cavity) and e.voltage for e in line.elements)
    near = {"zeta": da.zeta}  # from 0, twiss may find the unstable phase
    home = line.twiss(chrom=False, co_guess=near).particle_on_co if has_rf else line.particle_ref
    tw = line.twiss4d(delta0=home.delta[0] + da.delta0, chrom=False)
    w = np.zeros((4, len(radii)))
    w[0::2] = radii * [np.cos(da.angles[rays]), np.sin(da.angles[rays])]
    beam = particles(line, tw, w, tw.delta[0])
    beam.zeta, start = home.zeta[0], time.process_time()
    line.track(beam, num_turns=da.turns)
    return beam.at_turn[np.argsort(beam.particle_id)], time.process_time() - start


def aperture_speed(names):
    """`line.track` takes all our starts, or as many drawn from them as take about half a minute.

    It takes each through all its turns. The time is scaled by the turns that the starts live.
    """
    print("| Ring | Time [s] | Starts | Of them timed | Times faster | As many particles |")
    xm.dynamic_aperture(ring("delivery_ring"), 100, angles=4)  # compiles, if it must
    for name in names:
        da, ours = aperture_of(line := ring(name), name)
        is_new = np.diff(da.starts, prepend=0) > 0
        rays, radii, lived = np.nonzero(is_new)[0], da.starts[is_new], da.lived[is_new]
        count = int(30 / turns_lived(line, da, rays[:1], radii[:1])[1]) + 1
        some = np.random.default_rng(0).permutation(len(radii))[:count]
        turns, seconds = turns_lived(line, da, rays[some], radii[some])
        each = seconds / turns.sum()
        print(
            f"| {name} | {ours:.1f} | {len(radii)} | {len(some)} | {each * lived.sum() / ours:.0f} "
            f"| {ours / each / da.turns:.0f} |",
            flush=True,
        )


def misses(line, da, rays, ratios):
    """By ray: ours from the first loss among these ratios, and between its even and odd halves."""
    radii = np.outer(da.radius[rays], ratios)
    turns = turns_lived(line, da, np.repeat(rays, len(ratios)), radii.ravel())[0]
    lost = np.where(turns.reshape(radii.shape) < da.turns, ratios, ratios[-1])
    even, odd = lost[:, 0::2].min(axis=1), lost[:, 1::2].min(axis=1)
    return np.abs(1 / lost.min(axis=1) - 1), np.abs(even / odd - 1)


def aperture_accuracy(names):
    """The scan's steps are 0.5 % of our radius, and none falls on it."""
    print(
        "| Ring | Rays | Within 3 % | Median, worst | Scan's halves within 3 % | error | Covered |"
    )
    for name in names:
        found, errors = [], []
        for line in LATTICES[name]() if name in LATTICES else [ring(name)]:
            da = aperture_of(line, name)[0]
            every, lowest = SCANS.get(name, (2, 0.7))
            rays = np.flatnonzero(np.isfinite(da.radius))[every // 2 :: every]
            found.append(misses(line, da, rays, np.arange(lowest + 0.0025, 1.2, 0.005)))
            errors += [da.error] * len(rays)
        miss, own = np.hstack(found)
        print(
            f"| {name} | {len(miss)} | {np.mean(miss < 0.03):.0%} | {np.median(miss):.1%}, "
            f"{miss.max():.1%} | {np.mean(own < 0.03):.0%} | {np.median(errors):.1%} "
            f"| {np.mean(miss < np.add(errors, 0.005)):.0%} |",
            flush=True,
        )


def thin_rings(near, count=30):
    """A sextupole and an octupole; `near` puts Qx within 0.015 of a resonance of order 3 to 6."""
    random = np.random.default_rng(int(near))
    for _ in range(count):
        qx, qy = random.uniform(0.06, 0.44, 2) + 0.5 * random.integers(0, 2, 2)
        if near:
            qx = random.choice([1 / 3, 2 / 3, 1 / 4, 3 / 4, 2 / 5, 1 / 6]) + random.uniform(
                -0.015, 0.015
            )
        arc = xt.LineSegmentMap(length=30, qx=qx, qy=qy, betx=10, bety=7, dqx=-2, dqy=-1)
        lens = xt.Multipole(knl=[0, 0, random.uniform(2, 8), random.normal(0, 100)])
        yield xt.Line([arc, lens], particle_ref=xt.Particles(p0c=2e9))


LATTICES = {
    "thin": lambda: thin_rings(False),
    "thin_near_resonances": lambda: thin_rings(True),
    "random": lambda: map(random_ring, STABLE_SEEDS),
}
# Every so many rays are scanned, from this share of our radius.
SCANS = {
    "sls2": (5, 0.85),
    "collider": (5, 0.85),
    "thin": (1, 0.2),
    "thin_near_resonances": (1, 0.2),
}


if __name__ == "__main__":
    warnings.simplefilter("always", xm.PhysicsWarning)
    part, *chosen = sys.argv[1:] or [None]
    public = ["delivery_ring", "sls2", "collider", "elena_coupled", "pimms"]
    public += ["iota_sextupoles", "iota_octupoles"]
    if part in (None, "speed"):
        speed()
    if part in (None, "aperture"):
        aperture_speed(chosen or [*public, "random1", "random2"])
    if part in (None, "accuracy"):
        aperture_accuracy(chosen or [*LATTICES, *public])
