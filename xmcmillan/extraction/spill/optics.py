"""The emittances and Twiss parameters of an extracted beam, from its second moments."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False, kw_only=True)
class BeamOptics:
    """A beam at the entrance of the septum, under the names of xtrack's twiss.

    Attributes
    ----------
    x, px, y, py, delta
        The centroid.
    gemitt_x, gemitt_y, nemitt_x, nemitt_y
        The rms emittances in (x, px) and (y, py) [m rad]: geometric and normalised.
    betx, alfx, bety, alfy
        NaN in a plane without emittance.
    dx, dpx, dy, dpy
        The dispersion that was taken out.
    sigma_delta
        The rms momentum spread.
    count
        The number of particles. An emittance is uncertain by about 1 / sqrt(count).
    """

    x: float
    px: float
    y: float
    py: float
    delta: float
    gemitt_x: float
    gemitt_y: float
    nemitt_x: float
    nemitt_y: float
    betx: float
    alfx: float
    bety: float
    alfy: float
    dx: float
    dpx: float
    dy: float
    dpy: float
    sigma_delta: float
    count: int

    @property
    def initial(self) -> dict[str, float]:
        """The start of a transfer line: ``transfer.twiss(**optics.initial)``."""
        names = ("betx", "alfx", "bety", "alfy", "dx", "dpx", "dy", "dpy")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        rows = [f"Beam of {self.count} particles, sigma_delta {self.sigma_delta:.3g}"]
        for z in "xy":
            names = ("{}", "p{}", "gemitt_{}", "bet{}", "alf{}", "d{}")
            at, slope, emittance, beta, alpha, d = (getattr(self, n.format(z)) for n in names)
            rows.append(
                f"  {z}: centre {1e3 * at:.3f} mm, {1e3 * slope:.3f} mrad; rms emittance "
                f"{1e6 * emittance:.3g} mm mrad; beta {beta:.4g} m, alpha {alpha:.4g}, D {d:.3g} m"
            )
        return "\n".join(rows)


def optics_of(points: np.ndarray, beta_gamma: float, dispersion: bool) -> BeamOptics:
    """Of the rows x, px, y, py and delta."""
    names, centre = ("x", "px", "y", "py"), points.mean(axis=1)
    offset, delta = points[:4] - centre[:4, None], points[4] - centre[4]
    slopes = offset @ delta / (delta @ delta) if dispersion and np.ptp(delta) else np.zeros(4)
    moments = np.cov(offset - np.outer(slopes, delta), bias=True)
    found = dict(zip((*names, "delta"), centre, strict=True)) | {"sigma_delta": delta.std()}
    found |= {"d" + name: slope for name, slope in zip(names, slopes, strict=True)}
    for z, block in (("x", moments[:2, :2]), ("y", moments[2:, 2:])):
        emittance = np.sqrt(max(np.linalg.det(block), 0))
        beta, minus_alpha = block[0] / (emittance or np.nan)
        found |= {f"gemitt_{z}": emittance, f"nemitt_{z}": emittance * beta_gamma}
        found |= {f"bet{z}": beta, f"alf{z}": -minus_alpha}
    return BeamOptics(**{name: float(value) for name, value in found.items()}, count=len(delta))
