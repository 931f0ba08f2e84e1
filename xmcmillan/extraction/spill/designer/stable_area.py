"""The gap to the resonance at which the stable area has a given size.

An area is measured by its `radius`, the power of it that starts in proportion to the gap. A
particle of that radius meets its separatrix where

    gap + chromaticity * delta = offset + intensity * shift + drive * width.

`offset` is the centre's, without space charge. `width` and the `shift` by space charge depend on
the radius, and all three on the other plane's action.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...._progress import progress
from ....errors import PhysicsError
from ....twiss.fit.fitting import NO_EDGE
from ....twiss.result import NonlinearTwiss
from ....twiss.separatrix.last_curve import Separatrix
from .knob_path import KnobPath
from .trial_ring import TrialRing

NODES = np.array([0.2, 0.45, 0.72, 1.0])  # of the beam's largest radius
_WATCHED = 1  # the node at which real particles test the edge; it is near the beam's mean radius
_CLOSE = 1.4  # the factor by which a node may miss its radius


class Node(NamedTuple):
    """One separatrix, with the path's gap and drive there."""

    radius: float
    gap: float
    drive: float
    intensity: float
    twiss: NonlinearTwiss

    @property
    def separatrix(self) -> Separatrix:
        assert self.twiss.separatrix is not None
        return self.twiss.separatrix


@dataclass(frozen=True, eq=False)
class StableAreaCurve:
    """At one action of the other plane."""

    offset: float
    bare: list[Node]  # without space charge, or with it where it does not vary
    charged: list[Node]
    centre_shift: float = 0.0

    @property
    def nodes(self) -> list[Node]:
        """Those nearest to the conditions of the spill."""
        return self.charged or self.bare

    def width(self, radius: np.ndarray) -> np.ndarray:
        radii = np.array([node.radius for node in self.bare])
        widths = np.array([(node.gap - self.offset) / node.drive for node in self.bare])
        # With its leading power taken out, the area is so smooth that four points fix it.
        return radius * np.exp(_between(radii, np.log(widths / radii), radius))

    def shift(self, radius: np.ndarray) -> np.ndarray:
        """At the full intensity."""
        radii, gap, drive, intensity = np.reshape([node[:4] for node in self.charged], (-1, 4)).T
        shifts = (gap - self.offset - drive * self.width(radii)) / intensity
        return _between(np.r_[0, radii], np.r_[self.centre_shift, shifts], radius)


def _between(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    return CubicSpline(x, y)(np.minimum(at, x[-1])) if len(x) > 1 else np.full_like(at, y[0])


def node_at(
    trial: TrialRing,
    path: KnobPath,
    value: float,
    action: float = 0.0,
    intensity: float = 1.0,
    watch_edge: bool = False,
) -> Node:
    """A PhysicsError gives the reason if there is no sharp separatrix of the path's resonance."""
    return node_of(trial.analyse(value, action, intensity, watch_edge), path, value, intensity)


def node_of(nt: NonlinearTwiss, path: KnobPath, value: float, intensity: float = 1.0) -> Node:
    found, resonance = nt.separatrix, path.resonance
    if found is None:
        raise PhysicsError(nt._why_no_separatrix or f"K({nt.order}) finds none")
    if found.period != resonance.period:
        raise PhysicsError(f"a resonance of order {found.period} comes first")
    if not found.error < NO_EDGE:
        raise PhysicsError("its edge is chaotic, or eaten by coupling resonances")
    gap, _, drive = path.at(value)
    return Node(found.area ** (1 / resonance.power), gap, drive, intensity, nt)


def bare_curve(
    trial: TrialRing,
    path: KnobPath,
    radii: np.ndarray,
    slope: float,
    action: float,
    intensity: float,
) -> StableAreaCurve:
    """With nodes near these `radii`. `slope` is a guess of the width over the radius."""
    offset = _centre_offset(trial, path, action, intensity)

    def attempt(radius: float, watch_edge: bool) -> Node:
        nonlocal slope
        value = float(path.escapes(np.zeros(()), np.array(offset), np.array(slope * radius)))
        node = node_at(trial, path, value, action, intensity, watch_edge and intensity > 0)
        if not node.gap > offset:
            raise PhysicsError("the knob does not take the tune far enough from the resonance")
        slope = (node.gap - offset) / node.drive / node.radius
        return node

    return StableAreaCurve(offset, _nodes(attempt, radii), [])


def with_space_charge(
    trial: TrialRing,
    path: KnobPath,
    curve: StableAreaCurve,
    radii: np.ndarray,
    action: float,
    intensity_of: Callable[[float], float],
) -> StableAreaCurve:
    """The shift is found at the intensity that particles of each radius feel as they leave.

    So it is exact for them, although it is taken to be in proportion to the intensity.
    """
    least = intensity_of(radii[0])
    centre = (_centre_offset(trial, path, action, least) - curve.offset) / least
    curve = replace(curve, centre_shift=centre)
    shift = centre

    def attempt(radius: float, watch_edge: bool) -> Node:
        nonlocal shift
        intensity, width = intensity_of(radius), curve.width(np.array(radius))
        value = float(path.escapes(np.zeros(()), np.array(curve.offset + intensity * shift), width))
        node = node_at(trial, path, value, action, intensity, watch_edge)
        shift = float(replace(curve, charged=[node]).shift(np.array(node.radius)))
        return node

    return replace(curve, charged=_nodes(attempt, radii))


def _centre_offset(trial: TrialRing, path: KnobPath, action: float, intensity: float) -> float:
    if not action and intensity == 1:
        return 0.0
    # A tune shift moves a stop band's edge, and must not reach it.
    gap = 1.0 if path.ramps_drive or path.resonance.has_stop_band else 0.5
    value = path.value_at(gap) if gap < 1 else trial.now
    own = path.resonance.gap(trial.tune_at(value, action, intensity))
    return float(path.at(value)[0] - own)


def _nodes(attempt: Callable[[float, bool], Node], radii: np.ndarray) -> list[Node]:
    """From the smallest, each of which aims the next. The first failure is raised if all fail."""
    nodes, errors = list[Node](), list[PhysicsError]()
    for index, radius in enumerate(progress(radii, "Stable areas")):
        node = None
        for _ in range(3):
            try:
                node = attempt(radius, index == _WATCHED)
            except PhysicsError as error:
                errors.append(error)
                break
            if abs(np.log(node.radius / radius)) < np.log(_CLOSE):
                break
        if node and (not nodes or node.radius > 1.1 * nodes[-1].radius):
            nodes.append(node)
    if not nodes:
        raise errors[0]
    return nodes
