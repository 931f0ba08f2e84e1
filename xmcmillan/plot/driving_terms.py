"""Driving terms along the ring."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..twiss.normal_form.driving_terms import DrivingTerms, order_of

_UNITS = {2: "", 3: " [m$^{-1/2}$]", 4: " [m$^{-1}$]", 5: " [m$^{-3/2}$]", 6: " [m$^{-2}$]"}


def plot_driving_terms(
    table: DrivingTerms, chosen: list[str], known: list[str], ax: Axes | None
) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(8, 4), layout="constrained")[1]
    names = chosen or _leading(table, known)
    units = {_UNITS[order_of(name)] for name in names}
    for name in names:
        label = f"$f_{{{name[1:]}}}${_UNITS[order_of(name)] * (len(units) > 1)}"
        label += " (on resonance)" * bool(np.isnan(table[name]).all())
        ax.plot(table["s"], np.abs(table[name]), lw=1.1, label=label)
    ax.set(xlabel="s [m]", ylabel="$|f_{jklm}|$" + "".join(units) * (len(units) == 1))
    if len(units) > 1 and any((np.abs(table[name]) > 0).any() for name in names):
        ax.set_yscale("log")  # orders differ by the inverse of an amplitude
    else:
        ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def _leading(table: DrivingTerms, known: list[str]) -> list[str]:
    """The largest terms of the lowest nonlinear order that has any, without their conjugates."""
    own = [n for n in known if (twin := f"f{n[2]}{n[1]}{n[4]}{n[3]}") < n or twin not in known]
    size = {name: np.nan_to_num(np.abs(table[name]), nan=1e300).max() for name in own}
    for order in (3, 4, 5, 6, 2):
        names = [name for name in own if order_of(name) == order and size[name] > 1e-9]
        if names:
            return sorted(sorted(names, key=size.__getitem__)[-5:], reverse=True)
    return own[:5]
