"""Driving terms to order 4 against `line.madng_twiss(rdts=...)`: values and CPU times.

Name some rings to run only those. Times are for the rings as they load, with MAD-NG's default
integrator, its cheapest. Values are for like models, converged in both codes.
"""

import contextlib
import sys
import tempfile
import time

import numpy as np
import peers
import xtrack as xt
from real_rings import RMS, misalign

import xmcmillan as xm
from xmcmillan.expansion import kinds
from xmcmillan.twiss.normal_form.driving_terms import order_of, term_names

TERMS = [name for name in term_names(4) if order_of(name) > 2]
CASES = {"ideal": (False, 0.0), "errors": (True, 0.0), "delta0 = 1e-3": (False, 1e-3)}


def madng(line, delta0, options=""):
    """MAD-NG's table, and the CPU seconds of its process and ours, without building its model."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(None):
            mad = line.build_madng_model(stdout="madng.log")
        # madng_twiss passes no options on when it is asked for driving terms.
        mad.send(f"twiss = MAD.twiss {{exec=false, misalign=true, deltap={delta0}, {options}}}")

        def clock():
            return mad.send("py:send(os.clock())").recv() + time.process_time()

        start = clock()
        table = line.madng_twiss(rdts=TERMS, xsuite_tw=False)
        seconds = clock() - start
        mad.close()
    return table, seconds


def ours(line, delta0):
    """CPU seconds for magnets that are new to the memo."""
    kinds.memory.clear()
    start = time.process_time()
    xm.driving_terms(line, delta0=delta0)
    return time.process_time() - start


def ring(name, errors, like):
    line = peers.like_ptc(name) if like else peers.load(name)
    if like and name == "sls2":
        line = peers.separate_functions(line)
    line.replace_all_repeated_elements()
    for key in line.element_names:
        if isinstance(line.get(key), xt.Cavity):  # or MAD-NG would analyse three planes
            line[key].voltage = 0
    return misalign(line, RMS[name], seed=1) if errors else line


def difference(table, peer, order):
    """The largest in any term and row, against that term's largest size."""
    names = [name for name in TERMS if order_of(name) == order]
    sizes = np.array([np.abs(peer[name]).max() for name in names])
    gaps = np.array([np.abs(table[name] - peer[name]).max() for name in names])
    return np.max(gaps / np.maximum(sizes, 1e-6 * sizes.max()))


if __name__ == "__main__":
    rings = sys.argv[1:] or [n for n in RMS if n == "delivery_ring" or peers.PUBLIC.is_dir()]
    print("| Ring | Case | Order 3 | Order 4 | Ours [s] | MAD-NG [s] | Times faster |")
    for name in rings:
        for case, (errors, delta0) in CASES.items():
            line = ring(name, errors, like=True)
            table = xm.driving_terms(line, delta0=delta0)
            peer = madng(line, delta0, "method=6, nslice=1")[0]
            gaps = " | ".join(f"{difference(table, peer, order):.0e}" for order in (3, 4))
            line = ring(name, errors, like=False)
            mine, theirs = min(ours(line, delta0) for _ in range(2)), madng(line, delta0)[1]
            times = f"{mine:.2f} | {theirs:.1f} | {theirs / mine:.0f}"
            print(f"| {name} | {case} | {gaps} | {times} |", flush=True)
