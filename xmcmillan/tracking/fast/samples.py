"""A polynomial map fitted to real particles that have crossed some elements.

A fit over the whole region needs far fewer terms than the Taylor series about its centre, takes
knobs as further variables, and asks nothing of an element but that it tracks.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..._xsuite.beam import Beam
from ...algebra.polynomial import basis
from ...algebra.sparse import Sparse, monomials, vector_field
from ...algebra.sparse_fit import Design, Fit, disc_samples, fit_generator, generating_terms
from .envelope import Envelope, Frame
from .plan import FitPlan

SAMPLES = 1200  # without knobs; each knob adds as many again
_PER_TERM = 3  # samples
_MIRROR = np.c_[[1, 1, -1, -1, 1]]
_OTHER_CHI = np.repeat([0.7, 1.4], 6)
_CLEARANCE = 0.1  # by which a region must be narrower than an aperture, for a map to leave that out
_THINNEST = 1 / 3  # a thin vertical region needs no more than this part of the horizontal accuracy
_PATH_ROUNDING = 3e-14  # of zeta, per metre
_SYMMETRIC, _ANY_SPECIES = 1e-3, 0.1  # of the allowed error: misses that count as none
_GENERATOR_ROUNDS, _GENERATOR_TERMS = 4, 0.7  # of adding terms to it, up to so many per sample
_SINGLE = 5e-7  # of the change: several times what single precision loses
_PATH_SLACK = 30  # the path comes from a derivative of the generator, and is so much less exact


@cache
def _design(knobs: int) -> Design:
    count, settings = SAMPLES * (1 + knobs), 12 * knobs**2 + 4
    places = (np.arange(settings)[None] + 0.5) / settings
    if knobs > 1:
        places = qmc.Halton(knobs, seed=0).random(settings).T
    chosen = np.random.default_rng(0).permutation(count) % settings
    # A little wider than Chebyshev's nodes, so that the ends are among them.
    values = np.clip(1.02 * np.cos(np.pi * places[:knobs, chosen]), -1, 1)
    return Design(np.vstack([disc_samples(count, seed=0), values]))


@cache
def _smooth(knobs: int) -> np.ndarray:
    """Orthonormal rows that span the samples' polynomials of low degree."""
    exponents = basis(5 + knobs, 4 if knobs < 3 else 3).exponents
    return np.linalg.qr(monomials(exponents, _design(knobs).points).T)[0].T.copy()


class FitSamples:
    """The envelope, samples that fill the region at one place, and twins of some of those.

    The twins are of other species, or mirror images in the vertical.
    """

    def __init__(self, plan: FitPlan, envelope: Envelope) -> None:
        self._plan, self._envelope, self._design = plan, envelope, _design(len(plan.knobs))
        self.most_terms = self._design.count // _PER_TERM
        self.frame = frame = envelope.frame(envelope.beam)
        self.radii, self.half = envelope.bounds(frame)
        self.units = np.r_[np.repeat(self.radii, 2), self.half, np.ones(len(plan.knobs))]
        points = self._design.points * self.units[:, None]
        delta, n = frame.delta + points[4], len(_OTHER_CHI)
        samples = envelope.beam.at(frame.physical(points[:4], delta, points[5:]), delta)
        others = samples[:n].copy()
        for name in ("chi", "px", "py"):
            others[name] *= _OTHER_CHI
        others.set_delta((1 + delta[:n]) * _OTHER_CHI - 1)
        flipped = frame.physical(points[:4, :n] * _MIRROR[:4], delta[:n], points[5:, :n])
        self.beam = Beam.joined([envelope.beam, samples, others, samples.at(flipped, delta[:n])])
        self.beam["zeta"] = 0
        self.settings = np.hstack([envelope.settings, points[5:], *[points[5:, :n]] * 2])
        self._samples = slice(len(envelope), len(envelope) + len(samples))
        self._scales = np.repeat(np.maximum(self.radii / self.radii.max(), _THINNEST), 2)

    @cached_property
    def _start(self) -> np.ndarray:
        return self.frame.normalised(self.beam, self.settings)

    def roughness(self, beam: Beam) -> float:
        """The part of the motion so far that is beyond low degrees, over the amplitude."""
        samples = beam[self._samples]
        if not (samples.alive.all() and self._envelope.holds_orbit(beam)):
            return np.inf
        w, smooth = (
            self._envelope.frame(beam).inverse @ samples.points,
            _smooth(len(self.settings)),
        )
        return float(np.abs(w - w @ smooth.T @ smooth).max() / self.radii.max())

    def clears(self, beam: Beam, aperture: int) -> bool:
        """Whether the region passes, and a somewhat wider box."""
        points = beam[self._samples].points
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        x, y = np.reshape(
            np.meshgrid(*[np.linspace(-_CLEARANCE / 2, 1 + _CLEARANCE / 2, 9)] * 2), (2, -1)
        )
        probes = beam.at(np.hstack([points, low + (high - low) * [x, x, y, y]]), self.frame.delta)
        ring, span = self._plan.at_rest(), range(aperture, aperture + 1)
        return bool(ring.cross(probes, span, least=len(probes), apertures=True).alive.all())

    def clears_global_limit(self, before: Beam, after: Beam, span: range) -> bool:
        """Likewise on the way through these elements, for the limit that follows each thick one."""

        def width(beam: Beam) -> float:
            return max(np.abs(beam[name][self._samples]).max() for name in ("x", "y"))

        limit = self._plan.global_limit
        if 3 * max(width(before), width(after)) < limit:  # between them are drifts, and one magnet
            return True
        for i in span:
            before = self._plan.cross(before, self.settings, range(i, i + 1))
            if not (1 + _CLEARANCE) * width(before) < limit:
                return False
        return True

    def fit(
        self, beam: Beam, length: float, error: float, symplectic: bool
    ) -> dict[str, Any] | None:
        """The map that brought them here, to within `error` [sqrt(m)]."""
        frame, here, design = self._envelope.frame(beam), self._samples, self._design
        start, end, rvv = self._start, frame.normalised(beam, self.settings), beam["rvv"]
        path = beam["zeta"] * rvv - length * (rvv - 1)
        slip = path - self.frame.slip(start) + frame.slip(end)
        known = Sparse(np.eye(5, len(self.units), k=-1, dtype=int), np.zeros((5, 5)))
        known.coefficients[:, 4] = self._envelope.first_order(slip)
        points = design.points * self.units[:, None]
        changes = np.vstack([end - start, slip])
        change, images = changes[:, here], changes[:, -len(_OTHER_CHI) :]
        # The path is conjugate to delta, which says how well it must be known.
        lever = max(self.radii.max() / self.half, np.ptp(slip[here]) / self.radii.max())
        allowed = np.r_[error * self._scales, max(error * lever, _PATH_ROUNDING * length)][:, None]
        fitted = design.fit((change - known(points)) / allowed, self.most_terms)
        if fitted is None:
            return None
        found, generator = fitted.polynomial.in_units(self.units, allowed.T), None
        if symplectic:
            generator = self._generator(fitted, points, change, allowed)
            if generator is None:
                return None
        # A ring with a midplane keeps it exactly.
        if (np.abs(_MIRROR * images - change[:, : len(_OTHER_CHI)]) < _SYMMETRIC * allowed).all():
            found, generator = (
                _with_parity(found, _MIRROR.T),
                generator and _with_parity(generator, 1),
            )
        rounding = _SINGLE * np.abs(change[:4]).max(axis=1, keepdims=True)
        is_single = self._plan.is_private and not symplectic and (rounding < allowed[:4]).all()
        return dict(
            single_precision=int(is_single),
            length=length,
            frames=[self.frame.matrix, frame.matrix],
            orbits=[self.frame.orbit, frame.orbit],
            change=[np.vstack(pair) for pair in zip(known, found, strict=True)],
            generator=generator,
            actions=self.radii**2 / 2,
            deltas=(frame.delta - self.half, frame.delta + self.half),
            **self._species(beam, frame, path, allowed),
        )

    def _generator(
        self, explicit: Fit, points: np.ndarray, change: np.ndarray, allowed: np.ndarray
    ) -> Sparse | None:
        middle, units, scales = points.copy(), self.units[:, None], self._scales[:, None]
        middle[:4] += change[:4] / 2
        blocks, weights = explicit.blocks, 1 / (self.units[:4] * self._scales)
        for _ in range(_GENERATOR_ROUNDS):
            exponents = generating_terms(blocks, len(units))
            if len(exponents) > _GENERATOR_TERMS * middle.shape[1]:
                break
            g = fit_generator(exponents, middle / units, change[:4] / scales, weights)
            if g is None:
                break
            g = g.in_units(self.units, 1.0)
            miss = change - vector_field(g)(middle)
            path = self._path(explicit.polynomial.exponents, middle, miss[4])
            miss[4] = (miss[4] - path.derivative(4)(middle)[0]) / _PATH_SLACK
            # Four equations from each sample leave it less leverage.
            if (np.abs(miss) <= 1.5 * allowed * (1 - explicit.leverage / 2)).all():
                return Sparse(*map(np.vstack, zip(g, path, strict=True)))
            blocks = blocks + self._design.next_blocks(blocks, miss / allowed)
        return None

    def _path(self, exponents: np.ndarray, points: np.ndarray, slip: np.ndarray) -> Sparse:
        """The terms of G that hold no amplitude, and so move nothing but zeta."""
        pure = np.vstack(
            [np.zeros((1, len(points)), int), exponents[~exponents[:, :4].any(axis=1)]]
        )
        solution = np.linalg.lstsq(monomials(pure, points / self.units[:, None]).T, slip)[0]
        pure[:, 4] += 1
        return Sparse(pure, (solution / pure[:, 4])[:, None]).in_units(self.units, self.half)

    def _species(
        self, beam: Beam, frame: Frame, path: np.ndarray, allowed: np.ndarray
    ) -> dict[str, float]:
        """For which others it holds: they should have moved as their twins did."""
        others = self._samples.stop + np.arange(len(_OTHER_CHI))
        twins = others - self._design.count
        scaled = beam[others].points
        scaled[1::2] /= _OTHER_CHI
        miss = np.vstack(
            [frame.inverse @ (scaled - beam[twins].points), path[others] - path[twins]]
        )
        worst = np.nan_to_num(np.abs(miss / allowed).max(), nan=np.inf)
        chi, beta0 = float(beam["chi"][0]), float(beam["beta0"][0])
        if worst < _ANY_SPECIES:
            return dict(chi=chi, chi_width=1e9, beta0=0.0)
        return dict(chi=chi, chi_width=1e-14 + 0.03 / worst, beta0=beta0)


def _with_parity(polynomial: Sparse, signs: np.ndarray | int) -> Sparse:
    """Its part whose outputs take these signs when (Y, PY) changes sign."""
    exponents, coefficients = polynomial
    allowed = (-1) ** exponents[:, 2:4].sum(axis=1, keepdims=True) == signs
    return Sparse(exponents[allowed.any(axis=1)], (coefficients * allowed)[allowed.any(axis=1)])
