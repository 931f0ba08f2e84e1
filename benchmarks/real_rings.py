"""Rings with errors, off momentum and coupled: warm times over twiss4d's, memory and accuracy.

Every call meets a new error seed, or a new momentum. Only the call itself is timed.
"""

import importlib.util
import itertools
import sys
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import peers
import xfields as xf
import xtrack as xt

import xmcmillan as xm
from xmcmillan.expansion import kinds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tracking import misalign  # noqa: E402

RMS = {"delivery_ring": 1e-4, "pimms": 3e-4, "sls2": 2e-6}  # of shifts [m] and rolls [rad]
SEEDS = itertools.count()


def seconds(job, *arguments, **options):
    start = time.perf_counter()
    job(*arguments, **options)
    return time.perf_counter() - start


def megabytes(job, *arguments, **options):
    """The peak of what it allocates."""
    tracemalloc.start()
    job(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(label, line, change, job, target, repeats=5):
    """`change(seed)` alters the ring, and gives the momentum offset for `job` and for twiss."""

    def pair():
        delta0 = change(next(SEEDS)) or 0.0
        return seconds(job, line, delta0=delta0), seconds(line.twiss4d, delta0=delta0)

    pair()
    kinds.memory.clear()
    first = pair()[0]
    ours, twiss = np.median([pair() for _ in range(repeats)], axis=0)
    delta0 = change(next(SEEDS)) or 0.0
    memory = megabytes(job, line, delta0=delta0)
    cells = f"{ours:.2f} | {ours / twiss:.2f} | {target} | {first / twiss:.1f} | {memory:.0f}"
    print(f"| {label} | {cells} |", flush=True)


def separate(name):
    """The ring with an element of its own at every place, so that each has its own errors."""
    line = peers.load(name)
    line.replace_all_repeated_elements()
    return line


def errors(line, rms):
    def change(seed):
        misalign(line, rms, seed)

    return change


def series(line, **options):
    """The default call, as it runs on a ring that gives no cause to try a fit."""
    with mock.patch("xmcmillan.twiss.analysis._doubt_of", return_value=""):
        return xm.nonlinear_twiss(line, **options)


def order_8(line, **options):
    return series(line, order=8, **options)


def order_8_or_fit(line, **options):
    return xm.nonlinear_twiss(line, order=8, **options)


def vertical(line, **options):
    return series(line, plane="y", **options)


def both_planes(line, **options):
    return xm.nonlinear_twiss(line, plane="xy", **options)


def leir():
    """Its orbit reaches 168 mm, and its solenoids couple the planes."""
    files = ("leir.seq", "leir_inj_nominal.str", "leir_inj_nominal.beam")
    return xm.load(*(peers.PUBLIC / "leir" / name for name in files))


def bend_errors(line):
    """A gradient and a sextupole in each bend, on top of the misalignments."""

    def change(seed):
        rng = np.random.default_rng(seed)
        for element in map(misalign(line, 1e-4, seed).get, line.element_names):
            if isinstance(element, xt.Bend):
                element.knl[1:3] = [1e-4, 1e-3] * rng.normal(size=2)

    return change


def thin_ring(cells, between):
    """FODO cells of thin lenses, with the elements `between(i)` in each half."""
    parts = []
    for i in range(2 * cells):
        lens = xt.Multipole(knl=[0, 0.271 if i % 2 else -0.253, 0.05])
        parts += [lens, xt.Drift(length=2), *between(i), xt.Drift(length=2)]
    return xt.Line(parts, particle_ref=xt.Particles(p0c=1e10))


def thin_errors(line):
    def change(seed):
        rng = np.random.default_rng(seed)
        for element in map(line.get, line.element_names):
            if isinstance(element, xt.Multipole):
                element.shift_x, element.shift_y = 1e-5 * rng.normal(size=2)
            elif isinstance(element, xt.DipoleEdge):
                element.e1 = np.pi / 600 * (1 + 1e-2 * rng.normal())

    return change


def edged_bend(_):
    angle = np.pi / 300
    entry, leaving = (xt.DipoleEdge(k=angle / 2, side=side) for side in ("entry", "exit"))
    return entry, xt.Multipole(knl=[angle], hxl=angle, length=2), leaving


def space_charge(i):
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=1e10, sigma_z=1.0)
    sizes = {"sigma_x": 2e-3 * (1 + 0.3 * np.cos(3 * i)), "sigma_y": 1.5e-3}
    return [xf.SpaceChargeBiGaussian(length=4.0, longitudinal_profile=profile, **sizes)]


def beam_beam(i):
    """One in five head on, the others ten sigma apart."""
    beam = {"q0": 1, "beta0": 1, "num_particles": 1e7, "shift_x": 2e-3 * (i % 5 > 0)}
    beam |= {"Sigma_11": (2e-4 * (1 + 0.3 * np.cos(3 * i))) ** 2, "Sigma_33": 2e-4**2}
    return [xf.BeamBeamBiGaussian2D(**{f"other_beam_{key}": value for key, value in beam.items()})]


def targets(names):
    print("| Ring and call | s | Over twiss4d | Target | Unseen magnets | MB |")
    for name in names:
        line = separate(name)
        row(f"{name}, errors, order 8", line, errors(line, RMS[name]), order_8, 2)
        row(f"{name}, errors, detuning", line, errors(line, RMS[name]), xm.detuning, 0.5)
        row(f"{name}, errors, plane y", line, errors(line, RMS[name]), vertical, 2)
        row(f"{name}, errors, both planes", line, errors(line, RMS[name]), both_planes, 3)
        row(f"{name}, errors, order 8 or a fit", line, errors(line, RMS[name]), order_8_or_fit, "")
        line = xm.refined(line)
        row(f"{name}, refined, errors, order 8", line, errors(line, RMS[name]), order_8, 2)
        row(f"{name}, refined, errors, detuning", line, errors(line, RMS[name]), xm.detuning, 0.5)
        if name != "sls2":
            label, line = f"{name}, off momentum, order 8", peers.load(name)
            row(label, line, lambda seed: 1e-3 + 1e-6 * seed, order_8, 2)
    if peers.PUBLIC.is_dir():
        line = separate("elena_coupled")
        row("elena_coupled, errors, order 6", line, errors(line, 1e-4), series, 2)
        row("elena_coupled, errors, or a fit", line, errors(line, 1e-4), xm.nonlinear_twiss, "", 3)
        row("leir, as loaded, order 6", leir(), lambda seed: None, xm.nonlinear_twiss, 3)
        (line := leir()).replace_all_repeated_elements()
        row("leir, errors, order 6", line, errors(line, 1e-4), xm.nonlinear_twiss, 3)
        row("leir, errors in the bends too", line, bend_errors(line), xm.nonlinear_twiss, "")
    for label, line, target in (
        ("1200 unequal edges", thin_ring(300, edged_bend), 1),
        ("500 space-charge kicks", thin_ring(250, space_charge), 10),
        ("100 beam-beam lenses", thin_ring(50, beam_beam), 10),
    ):
        row(f"{label}, detuning", line, thin_errors(line), xm.detuning, target, repeats=3)


def model_check(names):
    """A line's first call also tries the refined line. Later ones reuse the verdict."""
    print("| The first call on a line, over twiss4d | Detuning | Order 8 |")
    for name in names:
        cells = []
        for job in (xm.detuning, order_8):
            line = misalign(separate(name), RMS[name], next(SEEDS))
            twiss = min(seconds(line.twiss4d) for _ in range(2))
            cells.append(seconds(job, line) / twiss)
        print("| {} | {:.1f} | {:.1f} |".format(name, *cells), flush=True)


def bisection(line):
    """The edge of stability along x, from 15 runs of 1000 turns."""
    low, high = 0.0, 0.02
    for _ in range(15):
        middle = (low + high) / 2
        particle = line.build_particles(x=middle)
        line.track(particle, num_turns=1000)
        low, high = (middle, high) if particle.state[0] > 0 else (low, middle)
    return low


def against_series_and_tracking(names):
    print(
        "| With errors | Detuning against series | Area | Faster than tracking | than bisection |"
    )
    for name in names:
        line = misalign(separate(name), RMS[name], seed=1)
        ours, exact = ([*xm.detuning(line, method=m).values()] for m in ("auto", "series"))
        found = order_8(line).separatrix
        area = found and abs(found.area / order_8(line, method="series").separatrix.area - 1)
        line.twiss4d()
        cells = [np.abs(np.divide(ours, exact) - 1).max(), np.nan if area is None else area, np.nan]
        if importlib.util.find_spec("nafflib"):
            peer = min(seconds(line.get_amplitude_detuning_coefficients) for _ in range(2))
            cells[2] = peer / seconds(xm.detuning, line)
        cells.append(seconds(bisection, line) / seconds(order_8, line))
        print("| {} | {:.0e} | {:.0e} | {:.0f} | {:.0f} |".format(name, *cells), flush=True)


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


def scaling():
    print("| Elements, with errors | Detuning [s] | MB | Order 8 [s] | MB |")
    for cells in (150, 1500):
        line, figures = long_ring(cells), []
        for job in (xm.detuning, order_8):
            times = [seconds(job, misalign(line, 1e-5, next(SEEDS))) for _ in range(3)]
            figures += [min(times[1:]), megabytes(job, line)]
        print("| {} | {:.2f} | {:.0f} | {:.2f} | {:.0f} |".format(len(line), *figures), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.PhysicsWarning)  # some seeds have a rough separatrix
    rings = [name for name in RMS if name == "delivery_ring" or peers.PUBLIC.is_dir()]
    targets(rings)
    model_check(rings)
    scaling()
    against_series_and_tracking(rings)
