"""A fast line whose region is chosen for a resonance."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ... import _limits
from ..._progress import timed
from ..._xsuite.expressions import holding
from ...errors import NoCompiler, PhysicsError, PhysicsWarning, suggestion, warn
from ...ring.at_rest import AtRest, twiss_at_rest
from ...ring.knobs import check_ramped
from ...ring.ring import Ring
from ...tracking.fast.fast_line import fast_line
from ...twiss.analysis import analyse
from ..septum.plane import normalised

_REACH, _DELTA = 0.08, 5e-3  # [m] at the largest beta, beyond any septum; and of momentum
_WEAK = 0.15  # of the largest k2l beta^(3/2): stronger sextupoles stay as they are


@timed()
def reduced_ring(
    line: xt.Line,
    knob: str | None = None,
    *,
    values: ArrayLike = (),
    deltas: ArrayLike = (),
    at: str | None = None,
    keep: Iterable[str] = (),
    tolerance: float = 0.01,
) -> xt.Line:
    """A `fast_line` whose region is chosen for resonant extraction.

    It holds to 8 cm, or to where three turns more than double an amplitude, and always beyond the
    separatrix; to a third of that vertically; and for momentum offsets to 5e-3. What the knob
    drives stays as it is, so any value serves. So do strong sextupoles, higher multipoles and
    apertures.
    ``metadata["reduction"]`` holds the ``saddle_error``, which is NaN without a separatrix, and the
    ``settings`` (knob, delta) at which it was measured.

    Parameters
    ----------
    line
        The full ring. It is left as it was.
    knob
        The variable that is to go on working.
    values, deltas
        Further values of the knob, and momentum offsets, at which to compare the two rings.
    at
        The element at whose entrance the saddles are compared. It is kept.
    keep
        Further elements to keep, named as in a twiss table.
    tolerance
        The largest distance between the saddles of the two rings' K, against their radius.

    Raises
    ------
    PhysicsError
        If the saddles miss the tolerance.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}.")
    _limits.ANALYSES.check(
        _limits.size_of(values) + _limits.size_of(deltas), "values and deltas take"
    )
    if knob is None and np.size(values):
        raise ValueError("values are those of a knob; name the knob too.")
    ring, knobs = Ring(line), [knob] if knob else []
    check_ramped(ring.source, knobs)
    kept = [keep] if isinstance(keep, str) else [*keep]
    kept += [] if at is None else [at]
    for name in set(kept).difference(ring.names[:-1]):
        raise ValueError(f"The line has no element {name!r}. {suggestion(str(name), ring.names)}")
    now = ring.line[knob] if knob else None
    tried: list[Any] = [[now, delta] for delta in np.unique(np.append(deltas, 0.0)).tolist()]
    tried += [[value, 0.0] for value in np.unique(values).tolist() if value != now]
    full = [_saddles(ring.line, knob, setting, at) for setting in tried]

    driven = ring.knobs.names_driven(knobs).intersection(ring.line.element_names)
    radius, kept = _radius(ring, np.concatenate(full)), [*kept, *_essential(ring), *driven]
    region = radius**2 / 2, radius**2 / 18, max(_DELTA, 1.2 * np.abs(deltas).max(initial=0))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhysicsWarning)  # of a region that the user never chose
            per_turn = float(np.clip(tolerance / 1e3, 1e-9, 3e-6))
            reduced = fast_line(ring.release(), *region, keep=kept, tolerance=per_turn)
    except NoCompiler as error:
        warn(f"The reduced ring is a plain copy, and no faster. {error}")
        reduced = ring.release()

    still = Ring(reduced).line  # whose clock stands
    found = [(setting, true) for setting, true in zip(tried, full, strict=True) if len(true)]
    misses = (_miss(true, _saddles(still, knob, setting, at)) for setting, true in found)
    if (miss := max(misses, default=np.nan)) > tolerance:
        raise PhysicsError(
            f"The saddles of the reduced ring are off by {miss:.2g} of their radius at best, and "
            f"the tolerance is {tolerance:.2g}. Track the full ring, or allow a larger tolerance."
        )
    settings = [setting for setting, _ in found]
    reduced.metadata["reduction"] = {"knob": knob, "saddle_error": miss, "settings": settings}
    return reduced


def _saddles(line: xt.Line, knob: str | None, setting: list[Any], at: str | None) -> np.ndarray:
    """Normalised and complex; none without a separatrix."""
    value, delta = setting
    with holding(line, {knob: value} if knob else {}), warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)
        for order in (4, 8):
            if (nt := analyse(line, order, at, delta0=delta)).separatrix:
                return normalised(nt, *nt.separatrix.saddles.T)
    return np.zeros(0, complex)


def _miss(true: np.ndarray, found: np.ndarray) -> float:
    gaps = np.abs(true[:, None] - found).min(axis=1, initial=np.inf)
    return float(np.max(gaps / np.abs(true)))


def _essential(ring: Ring) -> np.ndarray:
    """The names of the elements that a study of the resonance may want to change."""
    table = ring.compiled.get_table(attr=True)
    drive = np.abs(table.k2l) * twiss_at_rest(ring, chrom=False).betx ** 1.5
    higher = [table[name] for name in ("k2sl", "k3l", "k3sl", "k4l", "k4sl", "k5l", "k5sl")]
    others = [kind.startswith("Limit") or kind.endswith("Map") for kind in table.element_type]
    return table.name[np.any([drive > _WEAK * drive.max(), others, *higher], axis=0)]


def _radius(ring: Ring, saddles: np.ndarray) -> float:
    """The horizontal amplitude [sqrt(m)] to which the reduced ring must hold."""
    rest, tw, least = AtRest(ring), twiss_at_rest(ring, chrom=False), np.abs(saddles).max(initial=0)
    optics, modes = rest.stable_optics(0.0)
    circle = modes[:, :2] @ [np.cos(angles := np.arange(12) * np.pi / 6), np.sin(angles)]
    radius = max(_REACH / np.sqrt(tw.betx.max()), 2.6 * least)
    while radius > max(1.3 * least, 1e-9):
        points = optics.orbit[:, None] + radius * circle
        for _ in range(3):
            points = rest.turn(points, 0.0)
        w = np.linalg.solve(modes, points - optics.orbit[:, None])
        if np.linalg.norm(w, axis=0).max() < 2.5 * radius:
            break
        radius /= 1.15
    return float(radius)
