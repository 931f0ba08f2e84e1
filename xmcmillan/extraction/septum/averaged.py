"""The branches at an action in the other plane, as means over its phase."""

import numpy as np
import xtrack as xt

from ...algebra.batches import evaluate
from ...algebra.polynomial import basis
from ...errors import PhysicsError
from ...ring.ring import Ring
from ...twiss.fit.orbits import Mode
from ...twiss.fit.region import within
from ...twiss.invariant.level_curves import full_circle
from ...twiss.result import NonlinearTwiss
from ...twiss.separatrix.branches import iterates
from .plane import PlaneTurn, normalised, physical

_SAMPLES = 40  # inside the separatrix
_PLACES, _PHASES = 24, 5  # of the particles that are sent out along the branch
_START = 0.35  # of the amplitude at the foil; the branch forgets what happened further in
_MOST_PERIODS = 2000


class AveragedTurn(PlaneTurn):
    """One turn leaves out what the other plane's beating does over many.

    The fit inside the separatrix has it, and a quadratic carries the difference outwards. That
    finds the branches. What they do at the foil is left to real particles.
    """

    def __init__(self, line: xt.Line, nt: NonlinearTwiss) -> None:
        super().__init__(line, nt)
        self._mode = Mode(Ring(line), nt.at, nt.plane, nt.delta0, nt.jx + nt.jy)
        w = within(nt._curves, _SAMPLES)
        missing = nt._turn.step(w) - self._mode.orbits(w, 1)[:, 1]
        quadratic = np.linalg.lstsq(basis(2, 2).monomials(w)[1:].T, missing.T)[0]
        self._missing = np.c_[np.zeros(2), quadratic.T]

    def _normal(self, h: np.ndarray) -> np.ndarray:
        return self._mode.frame.normalised(*physical(self._nt, h))

    @np.errstate(all="ignore")
    def by_line(self, h: np.ndarray) -> np.ndarray:
        w = self._normal(h)
        image = self._mode.frame.physical(
            self._mode.orbits(w, 1)[:, 1] + evaluate(self._missing, w)
        )
        return normalised(self._nt, *np.where((np.abs(image) < 1).all(axis=0), image, np.nan))

    @np.errstate(all="ignore")
    def at_foil(self, curves: np.ndarray, hit: complex) -> tuple[np.ndarray, float]:
        """(x, px) at the foil and a period later, shape (2, 2), and the relative error.

        `curves` (period, points) are the branches, of which one meets the foil at `hit`.
        """
        period, branch = len(curves), curves[np.nanargmin(np.abs(curves - hit)) // curves.shape[1]]
        branch = branch[: np.nanargmin(np.abs(branch - hit)) + 1]
        radii = np.maximum.accumulate(np.abs(branch))
        first = max(_START * abs(hit), (3 * radii[0] + abs(hit)) / 4)
        later = abs(iterates(self.by_line, np.interp([first], radii, branch), period)[-1, 0])
        starts = np.interp(np.linspace(first, later, _PLACES, endpoint=False), radii, branch)
        phases = full_circle(_PHASES) + 2.4 * np.arange(_PLACES)[:, None]
        path = self._passes(self._mode.points(self._normal(starts), phases), period, abs(hit))

        # A weighted parabola in x through the passes near the foil, all on this branch.
        foil, step = physical(self._nt, iterates(self.by_line, np.array([hit]), period)[:, 0])[
            0, ::period
        ]
        before, after = path[:, :-1].reshape(2, -1), path[:, 1:].reshape(2, -1)
        u = (before[0] - foil) / (step - foil)
        kept = np.isfinite(after).all(axis=0) & (np.abs(u) < 1)
        if kept.sum() < _PLACES:
            raise PhysicsError(
                "With this action in the other plane, particles are lost before they reach the "
                "septum. Move the septum in, or lower the action."
            )
        weight, values = np.exp(-((3 * u[kept]) ** 2) / 2), np.r_[before, after][:, kept].T
        fit, covariance = np.polyfit(u[kept], values, 2, w=weight, cov=True)
        noise = np.sqrt(covariance[-1, -1])
        error = max(noise[2] / abs(step - foil), noise[1] * np.sqrt(self._nt.beta) / abs(hit))
        return fit[-1].reshape(2, 2).T, float(2 * error)

    def _passes(self, points: np.ndarray, period: int, amplitude: float) -> np.ndarray:
        """(x, px) of shape (2, pass, particle), a period apart, until all are past the foil."""
        path = [points.reshape(4, -1)]
        while len(path) < _MOST_PERIODS and np.isfinite(path[-1]).any():
            inside = np.hypot(*self._mode.both(path[-1])[0]) < 2 * amplitude
            path.append(self._mode.follow(np.where(inside, path[-1], np.nan), period)[:, -1])
        return np.stack(path, axis=1)[self._mode.rows]
