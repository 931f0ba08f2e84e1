"""Start-up and tracking cost of our elements, against stock ones."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import xtrack as xt
from timing import best_times

import xmcmillan as xm

SCRIPT = """
import sys, xmcmillan as xm
line = xm.lattices.delivery_ring()
if sys.argv[1] == "lens":
    line.append("lens", xm.McMillanOctupole(k3l=10, beta=14.1, tune=9.65))
line.twiss4d()
line.track(line.build_particles(x=1e-3), num_turns=10)
xm.one_turn_map(line)
"""


def start_up():
    with tempfile.TemporaryDirectory() as cache:

        def run(kind):
            env = os.environ | {"XMCMILLAN_CACHE": cache}
            subprocess.run(
                [sys.executable, "-c", SCRIPT, kind], env=env, check=True, capture_output=True
            )

        start = time.perf_counter()
        run("lens")
        print(f"| First script with a lens | {time.perf_counter() - start:.0f} s |")
        ours, stock = best_times(lambda: run("lens"), lambda: run("stock"), repeats=3)
        print(f"| Later scripts, over the same without the lens | {ours / stock:.2f} |")


def tracking(line, particles, turns):
    beam = xt.Particles(p0c=8.847e9, x=np.linspace(0, 1e-4, particles), y=1e-5)
    return lambda: line.track(beam.copy(), num_turns=turns)


def kicks():
    optics = {"beta": 10.0, "tune": 0.31}
    lenses = [
        xm.McMillanSextupole(1e-3, **optics),
        xm.McMillanLens(1e-3, 1e-3, **optics),
        xm.AxialMcMillanLens(1e-6, 1e-2),
    ]
    for particles in (1, 1000):
        elements = [xt.Multipole(knl=[0, 0, 1e-3]), *lenses]
        lines = [xt.Line({"e": e.copy()}, ["e"] * 100) for e in elements]
        stock, *ours = best_times(
            *(tracking(line, particles, 20000 // particles) for line in lines)
        )
        ratios = ", ".join(f"{t / stock:.2f}" for t in ours)
        print(
            f"| Sextupole, general, axial kick over `Multipole`; {particles} particles | {ratios} |"
        )


def electron_lens():
    """Each of the lens's steps has ten kicks, between helices as the solenoid's are."""
    given = {"length": 0.7, "ks": 1.0}
    lens = given | {"current": 2.0, "voltage": 1e4, "radius": 2e-3}
    for steps in (1, 8):
        kicks = {"knl": [0, 1e-6], "integrator": "uniform"}
        elements = [
            xm.McMillanElectronLens(**lens, num_steps=steps),
            *(xt.UniformSolenoid(**given, **kicks, num_multipole_kicks=n * steps) for n in (1, 10)),
        ]
        ours, *stock = best_times(*(tracking(xt.Line([e]), 1000, 20) for e in elements))
        ratios = ", ".join(f"{ours / t:.2f}" for t in stock)
        print(
            f"| Electron lens of {steps} steps over a solenoid of as many steps, kicks | {ratios} |"
        )


def stock_elements():
    lines = xm.lattices.delivery_ring(), xm.lattices.delivery_ring()
    lines[1].append("lens", xm.McMillanOctupole(k3l=0, beta=14.1, tune=9.65))
    prebuilt, ours = best_times(*(tracking(line, 100, 5) for line in lines), repeats=25)
    print(f"| Delivery Ring in our kernel, over the prebuilt one | {ours / prebuilt:.2f} |")


if __name__ == "__main__":
    start_up()
    kicks()
    electron_lens()
    stock_elements()
