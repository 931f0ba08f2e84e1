"""The numbers of a nonlinear Twiss by which the magnet models are judged."""

from typing import Any

import numpy as np

from ..ring.model_check import LEAST_DETUNING, Figure
from .separatrix.last_curve import DOUBTFUL_ERROR

_LEAST_AREA = 1e-12  # [m rad]; on a resonance the area is rounding
_FITTED = 0.05  # the relative error of a fit that has no separatrix to state one


def figures_of(nt: Any) -> list[Figure]:
    """Of a result for one plane or for both."""
    if nt.plane == "xy":
        return [tune_figure(nt.tune), matrix_figure(np.ravel(nt.detuning))]
    error = (getattr(nt.separatrix, "error", _FITTED)) * (nt.method == "fit")
    detuning = Figure(["the detuning"], [nt.tune_coefficients[1]], "/m", LEAST_DETUNING, error)
    return [tune_figure([nt.tune]), detuning, area_figure(nt)]


def tune_figure(tunes: Any) -> Figure:
    names = ["the tune"] if len(tunes) == 1 else ["Qx", "Qy"]
    return Figure([f"the fraction of {name}" for name in names], np.mod(tunes, 1), floor=0.01)


def matrix_figure(terms: Any, prefix: str = "") -> Figure:
    names = [f"{prefix}det_{planes}" for planes in ("xx", "xy", "yx", "yy")]
    return Figure(names, terms, "/m", LEAST_DETUNING)


def area_figure(nt: Any, error: float = 0.0) -> Figure:
    """Zero without a separatrix. One that is doubtful may come and go."""
    area, own = (getattr(nt.separatrix, name, 0.0) for name in ("area", "error"))
    own = own if own <= DOUBTFUL_ERROR else np.inf
    return Figure(["the stable area"], [area], "m rad", _LEAST_AREA, max(own, error))
