"""A 1000 x 1000 stability diagram in closed form, against 1000 turns of vectorised iteration."""

import resource
import sys
import time

import numpy as np

import xmcmillan as xm

SIZE, TURNS = 1000, 1000
ROWS = 10  # iterated together: blocks that stay in the cache are the fastest way to iterate
DIAGRAMS = {"SX": (0.0, 1.0, 2.0, 1.5), "DO": (-1.0, 0.0, 2.0, 1.0), "FO": (1.0, 0.0, 2.0, 3.0)}


def closed_form(a, A, B, q):
    maps = (xm.McMillanMap(value, A, B) for value in a)
    return np.array([mc.tune(q, mc.symmetry_line(q, 2)) for mc in maps])


def iterated(a, A, B, q):
    """The weighted Birkhoff average of the polar angle's step."""
    t = np.arange(1, TURNS + 1) / (TURNS + 1)
    weights = np.exp(-1 / (t * (1 - t)))

    def force(p):
        return p * (a - p) / (1 + p) if B else a * p / (1 + A * p * p)

    p = force(q) / 2
    total, angle = np.zeros_like(p), np.arctan2(p, q)
    for weight in weights / weights.sum():
        q, p = p, force(p) - q
        new = np.arctan2(p, q)
        step, angle = angle - new, new
        total += weight * (step + 2 * np.pi * (step < 0))
    return total / (2 * np.pi)


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def compare(name, A, B, a_max, q_max):
    a, q = np.linspace(-a_max, a_max, SIZE), np.linspace(-q_max, q_max, SIZE)
    exact, fast = timed(lambda: closed_form(a, A, B, q))
    with np.errstate(all="ignore"):
        blocks = a.reshape(-1, ROWS, 1)
        tracked, slow = timed(lambda: np.vstack([iterated(rows, A, B, q) for rows in blocks]))
    trapped, difference = np.isfinite(exact).mean(), np.nanmedian(np.abs(exact - tracked))
    print(
        f"| {name} | {trapped:.0%} | {fast:.2f} s | {slow:.1f} s | {slow / fast:.0f} "
        f"| {difference:.0e} |"
    )


print("| Map | Trapped | Closed form | Iteration | Ratio | Median difference |")
print("|---|---|---|---|---|---|")
for name, parameters in DIAGRAMS.items():
    compare(name, *parameters)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
    1 if sys.platform == "darwin" else 1024
)
print(f"Peak memory of the whole run: {peak / 1e6:.0f} MB")
