"""Tune against action for the maps, and frequency against action for their Hamiltonians."""

import numpy as np
from gallery_tools import MULTIPOLES, panels

import xmcmillan as xm

VALUES = {
    "SX": (1, 0, -0.7, -1, -1.2, -1.6),
    "DO": (1.4, 0.6, 0, -0.6, -1.4),
    "FO": (1.8, 1, 0, -1, -1.8),
    "Df": (2, 3, 4, 5),
}


def spectrum(regime, a):
    """(J, tune) outwards along p = q. Both eyes count in J, so that it is continuous."""
    mc = MULTIPOLES[regime](a)
    centre = max(cycle.q for cycle in mc.fixed_points) if regime == "Df" else 0.0
    share = np.r_[np.linspace(0, 0.98, 40), 1 - np.geomspace(1e-2, 1e-12, 20)]
    actions = [share * separatrix.action for separatrix in mc.separatrices()[-1:]]
    if regime in ("FO", "Df"):
        least = 2 * actions[0][-1] if actions else 0.0
        actions.append(least + np.geomspace(1e-9, 4, 120))
    q, p = mc.point(np.concatenate(actions), 0.0, around=centre)
    return mc.action(q, p) * np.where(mc.regime(q, p) == "Df-inside", 2, 1), mc.tune(q, p)


def frequencies(regime):
    hamiltonian = xm.exact.CompanionHamiltonian(regime)
    near = np.geomspace(1, 1e-12, 150)
    energy = {
        "SX": (1 - near) / 6,
        "DO": (1 - near) / 4,
        "FO": np.linspace(0, 2, 50),
        "Df": np.r_[-near / 4, 2 * near[::-1]],
    }[regime]
    action = hamiltonian.action(energy)
    return action * np.where(energy < 0, 2, 1), hamiltonian.frequency(action)


def draw():
    figure, axes = panels(2, 3)
    for ax, (regime, values) in zip(axes.flat, VALUES.items(), strict=False):
        for a in values:
            ax.plot(*spectrum(regime, a), label=f"a = {a:g}")
        ax.set(title=regime, xlabel="J", ylabel="ν", ylim=(0, 0.3 if regime == "Df" else 0.5))
        ax.set_xlim(0, {"SX": 1.1, "DO": 1, "FO": 4, "Df": 4}[regime])
        ax.legend(loc="lower right", fontsize=8)
        axes[1, 1].plot(*frequencies(regime), label=regime)
    axes[1, 1].set(title="Hamiltonians", xlabel="J", ylabel="ω", xlim=(0, 1.5), ylim=(0, 1.7))
    axes[1, 1].legend(loc="lower right")
    axes[1, 2].remove()
    return figure
