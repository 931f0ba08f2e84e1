"""Ideal rings against MAD-NG and PTC: warm wall times, as ratios in the same run."""

import importlib.util

import peers
from timing import best_times

import xmcmillan as xm
from xmcmillan.expansion import kinds

RINGS = ("pimms", "delivery_ring", "sls2")


def forgetful(job):
    """The job as on a ring whose magnets are all new."""
    return lambda: (kinds.memory.clear(), job())


def installed(package):
    return importlib.util.find_spec(package) is not None


def ratios(name):
    line = peers.load(name)
    if name == "delivery_ring":
        line["v_rf"] = 0  # MAD-NG's normal form fails with the RF on
    line.build_tracker()

    def detuning():
        return xm.detuning(line)

    def order_8():
        return xm.nonlinear_twiss(line, order=8)

    ours = best_times(detuning, order_8, line.twiss4d, repeats=9)
    cold = best_times(forgetful(detuning), forgetful(order_8), repeats=3)
    row = {
        "`xm.detuning` [ms]": (1e3 * ours[0], 1e3 * cold[0]),
        "Order 8 [ms]": (1e3 * ours[1], 1e3 * cold[1]),
    }

    def faster(label, peer, repeats=2):
        theirs = best_times(peer, repeats=repeats)[0]
        row[label] = theirs / ours[0], theirs / cold[0]

    if installed("pymadng"):
        copy = line.copy()
        faster("Detuning: times faster than MAD-NG", lambda: copy.madng_twiss(normal_form=True))
    if installed("cpymad"):
        with peers.Ptc(name, steps=3) as ptc:
            faster("Detuning: times faster than PTC", ptc.detuning, repeats=1)
    row["Order 8: time over `twiss4d`'s"] = ours[1] / ours[2], cold[1] / ours[2]
    return row


def main():
    names = [name for name in RINGS if name == "delivery_ring" or peers.PUBLIC.is_dir()]
    results = [ratios(name) for name in names]
    print("| Measure |", " | ".join(names), "|")
    for label in results[0]:
        print(f"| {label} |", " | ".join("{:.3g} ({:.3g})".format(*r[label]) for r in results), "|")


if __name__ == "__main__":
    main()
