"""Cutting a ring into pieces, each as long as one polynomial can hold."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._xsuite.beam import Beam
from ..._xsuite.lines import length_of
from ...elements.gaussian_kick import GaussianKick
from ...errors import PhysicsError
from .envelope import Envelope
from .kicks import kick_at
from .plan import FitPlan
from .samples import FitSamples

# A piece ends at this roughness at the latest. The threshold follows how the fits go: it falls
# after one that fails, and rises after one that took under a share of the terms allowed.
_ROUGHEST, _FALL, _STEEPEST_FALL, _RISE, _EASY = 0.01, 3, 10, 1.5, 0.6
_RETREAT = 4  # in roughness, from a fit that failed to the next try
# Twiss unwraps the phase from element to element, so a step near half a turn may flip with delta.
_NEAR_HALF = 0.07  # [turns]
_FEW_DRIFTS = 3  # which are quicker than a map


class Piece(NamedTuple):
    span: range
    definition: dict[str, Any] | None  # of the PolynomialMap that stands for these elements
    kept: list[int]  # or those of them that stay as they are
    kick: GaussianKick | None = None  # or the stand-in for one space-charge kick


class _Mark(NamedTuple):
    """A place where a piece could end."""

    stop: int
    roughness: float  # the most so far
    beam: Beam


def pieces(plan: FitPlan, envelope: Envelope, error: float, symplectic: bool) -> Iterator[Piece]:
    """The whole ring. The pieces' errors add up, in squares, to about `error` [sqrt(m)]."""
    cutter, start = _Cutter(plan, envelope, error, symplectic), 0
    while start < len(plan.ring):
        piece = cutter.next_piece(start)
        if not envelope.holds_orbit(envelope.beam):
            last = plan.ring.names[piece.span[-1]]
            raise PhysicsError(
                f"Particles next to the closed orbit are lost at {last}. Check that element, or "
                "narrow the ranges of delta and of the knobs."
            )
        yield piece
        start = piece.span.stop


def whole_turn(
    plan: FitPlan, envelope: Envelope, error: float, symplectic: bool
) -> dict[str, Any] | None:
    """One piece for every element, with the RF off."""
    samples = FitSamples(plan, envelope)
    beam = plan.cross(samples.beam, samples.settings, range(len(plan.ring)))
    gain = np.abs(beam["delta"] - samples.beam["delta"]).max()
    steady = np.isfinite(samples.roughness(beam)) and gain < 1e-13
    return samples.fit(beam, plan.ring.length, error, symplectic) if steady else None


class _Cutter:
    def __init__(self, plan: FitPlan, envelope: Envelope, error: float, symplectic: bool) -> None:
        self._plan, self._envelope, self._symplectic = plan, envelope, symplectic
        self._magnets = np.r_[0, np.cumsum(plan.parts == "magnet")]
        self._error = error / np.sqrt(max(self._magnets[-1], 1))
        self._threshold, self._whole_error = _ROUGHEST, error

    def next_piece(self, start: int) -> Piece:
        plan, envelope = self._plan, self._envelope
        samples = None if plan.parts[start] == "kept" else FitSamples(plan, envelope)
        marks = self._advance(samples, start) if samples else []
        while samples and marks:
            mark = marks.pop()
            span, magnets = range(start, mark.stop), self._magnets[mark.stop] - self._magnets[start]
            definition = None
            if magnets or np.sum(plan.parts[start : mark.stop] == "drift") > _FEW_DRIFTS:
                length = sum(length_of(plan.ring.elements[i], plan.ring.parents) for i in span)
                error = self._error * np.sqrt(max(magnets, 1))
                definition = samples.fit(mark.beam, float(length), error, self._symplectic)
                self._learn(mark, definition, samples.most_terms)
                if definition is None:
                    smoother = [m for m in marks if m.roughness <= mark.roughness / _RETREAT]
                    marks = smoother or marks[:1]
                    continue
            envelope.beam = mark.beam[: len(envelope)].copy()
            # Without a map, nothing holds the particles to the region that clears the apertures.
            others = [i for i in span if plan.parts[i] != "marker"]
            return Piece(span, definition, [] if definition else others)
        span = range(start, start + 1)
        kick = kick_at(plan, start, envelope, self._whole_error)
        envelope.cross_kept(plan, start)
        return Piece(span, None, [start] * (kick is None), kick)

    def _misleads_twiss(self, samples: FitSamples, beam: Beam, span: range) -> bool:
        """All the magnets together cannot: a tune that passes a half is in a stop band."""
        magnets = self._magnets[span.stop] - self._magnets[span.start]
        if not self._envelope.for_twiss or magnets == self._magnets[-1]:
            return False
        advance = self._envelope.frame(beam).phases - samples.frame.phases
        return bool((np.abs(advance % 1 - 0.5) < _NEAR_HALF).any())

    def _learn(self, mark: _Mark, definition: dict[str, Any] | None, most: int) -> None:
        if definition is None:
            lower = min(self._threshold, mark.roughness) / _FALL
            self._threshold = max(lower, self._threshold / _STEEPEST_FALL)
        elif len(definition["change"][0]) < _EASY * most:
            self._threshold = min(_RISE * self._threshold, _ROUGHEST)

    def _advance(self, samples: FitSamples, start: int) -> list[_Mark]:
        """Track on until the motion gets rough, or something is in the way."""
        plan, beam, done, level = self._plan, samples.beam, start, 0.0
        marks = list[_Mark]()
        for i in range(start, len(plan.ring) + 1):
            part = plan.parts[i] if i < len(plan.ring) else "kept"
            if part in ("marker", "drift"):
                continue
            stop = i + (part == "magnet")
            before, span, done = beam, range(done, stop), stop
            beam = plan.cross(before, samples.settings, span)
            if not samples.clears_global_limit(before, beam, span):
                break
            if part == "aperture" and samples.clears(beam, i):
                continue
            with np.errstate(all="ignore"):
                level = max(level, samples.roughness(beam))
            if stop == start or not np.isfinite(level) or (marks and level > self._threshold):
                break
            if self._misleads_twiss(samples, beam, range(start, stop)):
                if marks and part == "magnet":
                    continue
                if marks:
                    break
                if start < i < stop:  # the drifts alone, which take less than half a turn
                    return [
                        _Mark(i, 0.0, plan.cross(samples.beam, samples.settings, range(start, i)))
                    ]
            # Of places that are about as rough, the last is the best.
            if len(marks) > 1 and level < _RISE * marks[-2].roughness + 1e-12:
                marks.pop()
            marks.append(_Mark(stop, level, beam))
            if part != "magnet":
                break
        return marks
