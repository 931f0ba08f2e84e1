"""The round McMillan electron lens."""

import math
from pathlib import Path
from typing import Any

import xobjects as xo
import xtrack as xt

from .base import CheckedElement


class AxialMcMillanLens(CheckedElement, xt.BeamElement):
    """A thin round lens with the kick -k1l (x, y) / (1 + r^2 / radius^2).

    In a ring with equal betas and a quarter-turn phase advance in both planes it conserves the
    angular momentum and K = G (p.q)^2 + |p|^2 + |q|^2 - a p.q. There q = (x, y), p is q one turn
    later, G = 1 / radius^2 and a = -beta sin(mu) k1l.

    Parameters
    ----------
    k1l
        Integrated gradient on the axis [1/m]; positive focuses both planes.
    radius
        Where the kick peaks [m].
    """

    _xofields = {"k1l": xo.Float64, "radius": xo.Float64}
    _settings = ("k1l", "radius")
    _extra_c_sources = [Path(__file__).with_suffix(".h")]
    _tracks_series = True

    def __init__(self, k1l: float = 0.0, radius: float | None = None, **kwargs: Any) -> None:
        self._initialize(dict(k1l=k1l, radius=radius), kwargs)

    def _check(self, **settings: float) -> None:
        if not math.isfinite(settings["k1l"]):
            raise ValueError(f"AxialMcMillanLens: k1l must be finite, not {settings['k1l']}.")
        if not 0 < settings["radius"] < math.inf:
            raise ValueError(
                f"AxialMcMillanLens: radius must be positive and finite, not {settings['radius']}."
            )
