"""A quick stand-in for xfields' frozen space charge, for our own tiers of fast lines.

With a = sigma_x^2 + t and b = sigma_y^2 + t, a Gaussian beam of unit charge per length has

    Ex = x / (4 pi eps0) * integral over t > 0 of exp(-x^2 / 2a - y^2 / 2b) / (a sqrt(a b)),

and Ey likewise. A few nodes of Gauss's rule make that a sum of Gaussians. It is the gradient of one
potential, so the kick stays symplectic.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from scipy.constants import e as CHARGE
from scipy.constants import epsilon_0

from .._xsuite.classes import profile_of
from .._xsuite.names import MISALIGNMENT
from .base import LANES_HEADER

_NODES, _EXACT = (4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 30, 40), 100


class GaussianKick(xt.BeamElement):
    """It stops a particle beyond its `reach` from the `centre`, as a `PolynomialMap` does."""

    _xofields = {
        "strength": xo.Float64,
        "centre": xo.Float64[3],  # in x, y and zeta [m]
        "reach": xo.Float64[2],
        "support": xo.Float64[2],  # of the line density, in zeta
        "width": xo.Float64,
        "flatness": xo.Float64,  # 1 - q of the q-Gaussian
        "nodes": xo.Float64[:],  # for each: 1 / 2a, 1 / 2b, and the weights of Ex and Ey
    }
    _extra_c_sources = [LANES_HEADER, Path(__file__).with_suffix(".h")]
    allow_rot_and_shift = False
    allow_kernel_compilation = True


def stand_in(kick: Any, reach: np.ndarray, error: float) -> GaussianKick | None:
    """For a `SpaceChargeBiGaussian`, to within this share of its largest kick inside the reach."""
    if kick.z_kick_num_integ_per_sigma or any(getattr(kick, name) for name in MISALIGNMENT):
        return None
    sigmas = np.array([kick.sigma_x, kick.sigma_y])
    points = np.reshape(np.meshgrid(*[np.linspace(0, 1, 16) ** 2] * 2), (2, -1)) * reach[:, None]
    exact = _field(_nodes(sigmas, _EXACT), points)
    for nodes in (_nodes(sigmas, count) for count in _NODES):
        if np.abs(_field(nodes, points) - exact).max() < error * np.abs(exact).max():
            peak, middle, shape = profile_of(kick)
            return GaussianKick(
                strength=CHARGE * kick.length * peak / (4 * np.pi * epsilon_0),
                centre=[kick.mean_x, kick.mean_y, middle],
                reach=reach,
                nodes=nodes.ravel(),
                **shape,
            )
    return None


_gauss_rule = cache(np.polynomial.legendre.leggauss)


def _nodes(sigmas: np.ndarray, count: int) -> np.ndarray:
    """In s = c / (c + t) with c = sigma_x sigma_y, which runs from 0 to 1."""
    (roots, weights), c = _gauss_rule(count), sigmas.prod()
    s = (roots + 1) / 2
    a, b = sigmas[:, None] ** 2 + c * (1 / s - 1)
    common = weights / 2 * c / s**2 / np.sqrt(a * b)
    return np.c_[1 / (2 * a), 1 / (2 * b), common / a, common / b]


def _field(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points * (nodes[:, 2:].T @ np.exp(-nodes[:, :2] @ points**2))
