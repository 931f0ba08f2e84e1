"""A Taylor map fitted to pairs of successive passes, whatever their pattern."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import PhysicsError, check_choice
from .doubts import relative_size, warn_of_doubts
from .linear import PLANES, frame_of
from .normalised import Frame, NormalisedMap
from .orbits import Orbit, periodic_orbit
from .polynomial import Basis, basis
from .taylor import TaylorMap, seed

_EXTRA_DEGREES = 9  # fitted beyond the order asked for, to keep higher terms from leaking in


def fit_map(before: np.ndarray, after: np.ndarray, order: int, plane: str) -> TaylorMap:
    """From (x, px, y, py, delta) on one pass and on the next, each of shape (5, pairs)."""
    check_choice("plane", plane, tuple(PLANES))
    finite = np.isfinite(before + after).all(axis=0)
    before, after = before[:, finite], after[:, finite]
    needed = 2 * basis(2, order + 2).size
    if before.shape[1] < needed:
        raise PhysicsError(
            f"A fit of order {order} needs {needed} pairs of successive passes, and "
            f"{before.shape[1]} are recorded. Track more particles, for two turns or more."
        )
    if np.ptp(np.r_[before[4], after[4]]) > 1e-9:
        raise PhysicsError(
            "The recorded particles differ in momentum, so no one map describes them. "
            "Clear the extractor, and track particles of one delta with the RF off."
        )
    start, end = before[PLANES[plane]], after[PLANES[plane]]
    # Outer particles can lie beyond the reach of the series, so inner subsets are tried too.
    ranking = np.argsort(np.hypot(*_whitening(start).normalised(*start)))
    counts = [n for n in len(ranking) // 2 ** np.arange(5) if n >= needed]
    maps = [
        m for n in counts for m in _candidates(start[:, ranking[:n]], end[:, ranking[:n]], order)
    ]
    if not maps:
        raise PhysicsError(
            f"The recorded particles do not fix a map of order {order}. "
            "Track particles at more amplitudes and phases, around the closed orbit."
        )
    best = min(maps, key=lambda m: m.error.max())
    best = replace(best, plane=plane, delta0=float(before[4, 0]))
    warn_of_doubts(best, order)
    return best


def _whitening(points: np.ndarray) -> Frame:
    """Coordinates in which the points fill about the unit disc."""
    values, vectors = np.linalg.eigh(np.cov(points))
    if not values[0] > 1e-14 * values[1]:
        raise PhysicsError(
            "The recorded particles lie on a line in this plane. Spread them in position and "
            "momentum, or record more turns."
        )
    return Frame(np.median(points, axis=1), 2 * vectors * np.sqrt(values))


@dataclass(frozen=True)
class _Fit:
    """A least-squares polynomial from whitened to physical coordinates."""

    frame: Frame
    terms: Basis
    polynomial: np.ndarray
    noise: np.ndarray  # columns: independent errors of the coefficients, one sigma each

    def fixed_point(self) -> Orbit | None:
        jacobian, size = self.terms.jacobian(self.polynomial), np.abs(self.frame.matrix).max()

        def linearise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            w = self.frame.normalised(*points[0])
            image = np.where(np.hypot(*w) < 2, self.terms.evaluate(self.polynomial, w), np.nan)
            return image[None], (self.terms.evaluate(jacobian, w) @ self.frame.inverse)[None]

        return periodic_orbit(linearise, self.frame.origin[None], 1e-12 * size, 1e-9 * size)

    def about(self, frame: Frame, terms: Basis) -> tuple[np.ndarray, np.ndarray]:
        """The series in another frame, and the standard error of each coefficient."""
        shift = seed(self.frame.normalised(*frame.origin), self.frame.inverse @ frame.matrix, terms)
        substitution = terms.substitution(shift, self.terms)
        series = self.polynomial @ substitution
        series[:, 0] -= frame.origin
        scale = np.linalg.norm(frame.inverse, 2)
        return frame.inverse @ series, scale * np.linalg.norm(self.noise.T @ substitution, axis=0)


def _fit(start: np.ndarray, end: np.ndarray, frame: Frame, degree: int) -> _Fit | None:
    terms = basis(2, degree)
    if start.shape[1] < 2 * terms.size:
        return None
    design = terms.monomials(frame.normalised(*start)).T
    u, singular, vt = np.linalg.svd(design, full_matrices=False)
    if singular[-1] < 1e-11 * singular[0]:
        return None
    polynomial = end @ u / singular @ vt
    scatter = np.sqrt(np.sum((polynomial @ design.T - end) ** 2) / (len(design) - terms.size))
    return _Fit(frame, terms, polynomial, scatter * vt.T / singular)


def _candidates(start: np.ndarray, end: np.ndarray, order: int) -> list[TaylorMap]:
    """A map for each degree of fit. Its error is its distance from the fit two degrees lower."""
    white, terms, maps = _whitening(start), basis(2, order), []
    fits = [_fit(start, end, white, degree) for degree in range(order, order + _EXTRA_DEGREES + 1)]
    for lower, fit in zip(fits, fits[2:], strict=False):
        if lower is None or fit is None or (found := fit.fixed_point()) is None:
            continue
        frame = Frame(found.points[0], frame_of(found.matrix))
        (series, noise), (rougher, _) = fit.about(frame, terms), lower.about(frame, terms)
        # Noise can pass for nonlinearity, so judge at the particles' own amplitude at least.
        reach = np.hypot(*frame.normalised(*start)).max()
        radius = max(min(terms.radius(series, 1), 1e2 * reach), reach)
        error = relative_size(np.abs(series - rougher) + 3 * noise, terms, radius)
        series[:, 0] = 0
        probed = ("the tracked particles",)
        turn = NormalisedMap(frame, series)
        maps.append(TaylorMap(_normalised=turn, error=error, method="fit", probed=probed))
    return maps
