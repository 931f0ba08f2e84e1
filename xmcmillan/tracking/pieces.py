"""Cutting a ring into pieces, each as long as one polynomial can hold."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._xsuite.lines import length_of
from .._xsuite.swarm import Swarm
from .cloud import Cloud
from .course import Course, lost_orbit
from .escort import Escort


class Piece(NamedTuple):
    span: range
    definition: dict[str, Any] | None  # of the PolynomialMap that stands for these elements
    kept: list[int]  # or those of them that stay as they are


class _Mark(NamedTuple):
    """A place where a piece could end."""

    stop: int
    roughness: float  # the most so far
    swarm: Swarm


def pieces(course: Course, escort: Escort, error: float, symplectic: bool) -> Iterator[Piece]:
    """The whole ring. The pieces' errors add up, in squares, to about `error` [sqrt(m)]."""
    cutter, start = _Cutter(course, escort, error, symplectic), 0
    while start < course.kernel.size:
        piece = cutter.next_piece(start)
        if not escort.is_on_course(escort.swarm):
            raise lost_orbit(course.names[piece.span[-1]])
        yield piece
        start = piece.span.stop


def whole_turn(
    course: Course, escort: Escort, error: float, symplectic: bool
) -> dict[str, Any] | None:
    """One piece for every element, with the RF off."""
    cloud = Cloud(course, escort)
    swarm = course.cross(cloud.swarm, cloud.settings, range(course.kernel.size))
    gain = np.abs(swarm["delta"] - cloud.swarm["delta"]).max()
    steady = np.isfinite(cloud.roughness(swarm)) and gain < 1e-13
    return cloud.fit(swarm, course.kernel.length, error, symplectic) if steady else None


class _Cutter:
    def __init__(self, course: Course, escort: Escort, error: float, symplectic: bool) -> None:
        self._course, self._escort, self._symplectic = course, escort, symplectic
        self._magnets = np.r_[0, np.cumsum(course.parts == "magnet")]
        self._error = error / np.sqrt(max(self._magnets[-1], 1))
        self._threshold = 0.01  # the roughness at which a piece ends; learnt on the way

    def next_piece(self, start: int) -> Piece:
        course, escort = self._course, self._escort
        cloud = None if course.parts[start] == "kept" else Cloud(course, escort)
        marks = self._advance(cloud, start) if cloud else []
        while cloud and marks:
            mark = marks.pop()
            span, magnets = range(start, mark.stop), self._magnets[mark.stop] - self._magnets[start]
            definition = None
            if magnets or np.sum(course.parts[start : mark.stop] == "drift") > 3:
                length = sum(length_of(course.elements[i], course.parents) for i in span)
                error = self._error * np.sqrt(max(magnets, 1))
                definition = cloud.fit(mark.swarm, float(length), error, self._symplectic)
                self._learn(mark, definition, cloud.most_terms)
                if definition is None:
                    marks = [m for m in marks if m.roughness <= mark.roughness / 4] or marks[:1]
                    continue
            escort.swarm = mark.swarm[: len(escort)].copy()
            # Without a map, nothing holds the particles to the region that clears the apertures.
            others = [i for i in span if course.parts[i] != "marker"]
            return Piece(span, definition, [] if definition else others)
        span = range(start, start + 1)
        escort.swarm = course.cross(escort.swarm, escort.settings, span)
        return Piece(span, None, [start])

    def _learn(self, mark: _Mark, definition: dict[str, Any] | None, most: int) -> None:
        if definition is None:
            self._threshold = max(min(self._threshold, mark.roughness) / 3, self._threshold / 10)
        elif len(definition["change"][0]) < 0.6 * most:
            self._threshold = min(1.5 * self._threshold, 0.01)

    def _advance(self, cloud: Cloud, start: int) -> list[_Mark]:
        """Track on until the motion gets rough, or something is in the way."""
        course, swarm, done, level = self._course, cloud.swarm, start, 0.0
        marks = list[_Mark]()
        for i in range(start, course.kernel.size + 1):
            part = course.parts[i] if i < course.kernel.size else "kept"
            if part in ("marker", "drift"):
                continue
            stop = i + (part == "magnet")
            swarm, done = course.cross(swarm, cloud.settings, range(done, stop)), stop
            if part == "aperture" and cloud.clears(swarm, i):
                continue
            with np.errstate(all="ignore"):
                level = max(level, cloud.roughness(swarm))
            if stop == start or not np.isfinite(level) or (marks and level > self._threshold):
                break
            # Of places that are about as rough, the last is the best.
            if len(marks) > 1 and level < 1.5 * marks[-2].roughness + 1e-12:
                marks.pop()
            marks.append(_Mark(stop, level, swarm))
            if part != "magnet":
                break
        return marks
