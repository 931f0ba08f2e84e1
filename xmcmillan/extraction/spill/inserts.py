"""Stock xtrack elements that stand in for a stretch of a ring.

A matrix carries the linear motion, with orbit, dispersion, coupling and path length. A twist
carries the chromaticity and the detuning, and thin kicks the harmonics of the weak sextupoles.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ..._xsuite.lines import own_context, reference_of
from ...expansion.probes import COORDINATES

STEP, PTAU_STEP, RADIUS = 1e-6, 1e-5, 3e-4  # of the probes; RADIUS is in sqrt(m)


@dataclass(frozen=True, eq=False)
class Stretch:
    """What the elements from row `start` up to row `stop` do about the closed orbit."""

    start: int
    length: float  # [m]
    matrix: np.ndarray  # affine, on (x, px, y, py, tau, ptau, 1)
    frame: np.ndarray  # affine, to normalised horizontal coordinates at the entrance
    chromaticity: np.ndarray  # its share of (dqx, dqy)
    detuning: float  # its own share of dQx/dJx [1/m], without cross terms with other stretches
    # The sums of k2l beta^(3/2) exp(i n mu) for n = 1 and 3, with mu from the entrance.
    harmonics: np.ndarray


def measure(ring: xt.Line, tw: xt.TwissTable, start: int, stop: int) -> Stretch:
    reference = reference_of(ring, 0.0)
    del reference["delta"]
    beta0 = float(ring.particle_ref.beta0[0])
    orbit = np.array([*(tw[name][start] for name in COORDINATES), 0, 0])
    dispersion = np.array([*(tw[f"d{name}"][start] / beta0 for name in COORDINATES), 0, 1])

    def through(points: np.ndarray) -> np.ndarray:
        x, px, y, py, tau, ptau = points.reshape(-1, 6).T
        p = xt.Particles(
            _context=own_context(), x=x, px=px, y=y, py=py, zeta=tau * beta0, ptau=ptau, **reference
        )
        ring.track(p, ele_start=start, num_elements=stop - start)
        return np.array([p.x, p.px, p.y, p.py, p.zeta / beta0, p.ptau]).T.reshape(points.shape)

    centres = orbit + np.outer([0, PTAU_STEP, -PTAU_STEP], dispersion)
    images = through(centres[:, None, None] + STEP * np.array([np.eye(6), -np.eye(6)]))
    linear, above, below = (images[:, 0] - images[:, 1]).transpose(0, 2, 1) / (2 * STEP)
    linear[5] = np.eye(6)[5]  # exactly, or rounding would add up to an energy drift
    drift = np.linalg.solve(linear, above - below) * beta0 / (2 * PTAU_STEP)
    chromaticity = [
        -np.trace(_generator(tw, plane, start) @ drift[rows, rows]) / (4 * np.pi)
        for plane, rows in (("x", slice(0, 2)), ("y", slice(2, 4)))
    ]

    frame, matrix = _frame(tw, start, orbit, dispersion), np.eye(7)
    theta = np.arange(8) * np.pi / 4
    circle = RADIUS * np.c_[np.cos(theta), np.sin(theta)] @ np.linalg.inv(frame)[:6, :2].T
    centre, *around = through(orbit + np.vstack([np.zeros(6), circle]))
    matrix[:6] = np.c_[linear, centre - linear @ orbit]
    # With z = X + i P, a sextupole adds -i/8 (2 h1 |z|^2 + h3 conj(z)^2 + conj(h1) z^2).
    kicks = np.array([1, 1j]) @ frame[:2, :6] @ np.linalg.solve(linear, (around - centre).T)
    spectrum = np.fft.fft(kicks) / len(theta)
    harmonics = np.array([4j, 8j]) * spectrum[[0, -2]] / RADIUS**2
    detuning = -spectrum[1].imag / (np.pi * RADIUS**3)
    length = float(tw.s[stop] - tw.s[start])
    return Stretch(start, length, matrix, frame, np.array(chromaticity), detuning, harmonics)


def _generator(tw: xt.TwissTable, plane: str, row: int) -> np.ndarray:
    beta, alpha = tw[f"bet{plane}"][row], tw[f"alf{plane}"][row]
    return np.array([[alpha, beta], [-(1 + alpha**2) / beta, -alpha]])


def _frame(tw: xt.TwissTable, row: int, orbit: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """A kick in this frame feeds nothing down, and a tiny beta_y keeps it horizontal."""
    centred, scaled = np.eye(7), np.diag([1, 1, 1e-2, 1e2, 1, 1, 1])
    centred[:4, 5], centred[:4, 6] = -dispersion[:4], -orbit[:4]
    scaled[:2, :2] = np.array([[1, 0], [tw.alfx[row], tw.betx[row]]]) / np.sqrt(tw.betx[row])
    return scaled @ centred


def insert(stretch: Stretch, harmonics: np.ndarray | None) -> list[Any]:
    """The stretch's matrix, led by sextupole kicks that add up to `harmonics`.

    One kick gives the third harmonic, which drives the resonance. Three, 60 degrees apart, give
    the first too.
    """
    elements, current = [], np.eye(7)
    if harmonics is not None:
        first, third = harmonics
        phases = (np.angle(third) + np.pi * np.arange(3 if first else 1)) / 3
        design = np.array([(-1) ** np.arange(len(phases)), np.cos(phases), np.sin(phases)])
        wanted = [abs(third), first.real, first.imag]
        strengths = np.linalg.solve(design, wanted) if first else wanted[:1]
        for phase, k2l in zip(phases, strengths, strict=True):
            frame, c, s = stretch.frame.copy(), np.cos(phase), np.sin(phase)
            frame[:2] = np.array([[c, s], [-s, c]]) @ frame[:2]
            elements += [_affine(frame @ np.linalg.inv(current)), xt.Multipole(knl=[0, 0, k2l])]
            current = frame
    return [*elements, _affine(stretch.matrix @ np.linalg.inv(current), stretch.length)]


def _affine(matrix: np.ndarray, length: float = 0.0) -> xt.FirstOrderTaylorMap:
    return xt.FirstOrderTaylorMap(m0=matrix[:6, 6], m1=matrix[:6, :6], length=length)


def twist(tw: xt.TwissTable, row: int, dq: np.ndarray, detuning: float) -> xt.LineSegmentMap:
    """A phase advance that grows with Jx and delta. `dq[plane]` is (dq, ddq), as in twiss."""
    optics = {n: tw[n][row] for n in ("betx", "bety", "alfx", "alfy", "dx", "dpx", "dy", "dpy")}
    orbit = {f"{name}_ref": tw[name][row] for name in COORDINATES}
    chromatic = dict(zip(("dqx", "ddqx", "dqy", "ddqy"), dq.ravel(), strict=True))
    return xt.LineSegmentMap(**optics, **orbit, **chromatic, det_xx=detuning)
