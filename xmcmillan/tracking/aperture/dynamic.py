"""The dynamic aperture: the first loss along rays from the closed orbit."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike

from ... import _limits
from ..._progress import timed
from ..._xsuite.beam import COORDINATES
from ...errors import PhysicsError, check_choice, warn
from ...ring.preconditions import check_delta0
from ...ring.ring import Ring
from ..launch import Launch, Origin, Rays
from .refined import Aimed, check_edge_models
from .result import DynamicAperture, OffMomentumAperture, arms
from .search import FEWEST, LONG, TOLERANCE, check_size, evenly_among, first_losses, on_real_line

_AXES = {"x": [0, 1], "y": [2, 3], "xy": [0, 2]}  # of (X, PX, Y, PY)


@timed()
def dynamic_aperture(
    line: xt.Line,
    turns: int = 1000,
    plane: str = "xy",
    at: str | None = None,
    delta0: float | ArrayLike = 0.0,
    *,
    angles: int | ArrayLike | None = None,
    check: int = 3,
    nemitt_x: float | None = None,
    nemitt_y: float | None = None,
) -> Any:
    """The first loss along rays from the closed orbit, found on a fast line where that gains.

    A particle is lost as in `line.track`: RF, radiation and apertures act. With RF the rays start
    about the 6D closed orbit. An interrupt returns what is known by then.

    Parameters
    ----------
    line
        The ring. It is left as it was.
    turns
        How long a particle must live.
    plane
        "xy" for rays in (X, Y) with Y > 0 and no angles; "x" or "y" for that plane's phase space.
    at
        The element at whose entrance the rays start.
    delta0
        Their momentum offset, from the synchronous particle's; or a list of offsets.
    angles
        The number of rays, by default 20 for "xy" and 24 for one plane; or their angles [rad].
    check
        On how many rays the real line looks for the boundary too, at each momentum.
    nemitt_x, nemitt_y
        Normalised rms emittances [m rad]. The angles are then those in units of beam sigmas.

    Returns
    -------
    DynamicAperture
        Or, for a list of momenta, an `OffMomentumAperture` with one for each.
    """
    turns, check = _limits.APERTURE_TURNS.count("turns", turns), _limits.whole("check", check, 0)
    check_choice("plane", plane, tuple(_AXES))
    count = _count_of(angles, plane)
    check_size(count * _limits.size_of(delta0), turns, "angles and delta0")
    theta, deltas, ring = _angles(angles, count, plane), _deltas(delta0), Ring(line, at)
    emittances = _emittances(ring, plane, nemitt_x, nemitt_y)
    directions = np.zeros((4, len(theta)))
    directions[_AXES[plane]] = arms(theta, plane, emittances)
    directions /= np.linalg.norm(directions, axis=0)

    launch = Launch(ring, turns, TOLERANCE, turns > LONG, FEWEST * len(theta) * len(deltas))
    origins = [_origin(launch, delta, is_alone=np.ndim(delta0) == 0) for delta in deltas]
    found, rays, edge = _search(launch, origins, directions, turns, check)
    given = dict(angles=theta, plane=plane, at=at, emittances=emittances)
    tracked = dict(map_error=launch.map_error, why_no_maps=launch.why_no_maps)
    apertures = tuple(
        DynamicAperture(**given | tracked | parts, delta0=delta)  # type: ignore[arg-type]
        for delta, parts in zip(deltas, found, strict=True)
    )
    for da in apertures:
        _warn_of(da)

    def aim(fine: xt.Line) -> Aimed:
        other = Launch(Ring(fine, at), turns, TOLERANCE, False, 0)
        stable = (d for d, each in zip(deltas, origins, strict=True) if isinstance(each, Origin))
        return Aimed(other, _rays(other, list(map(other.origin, stable)), directions))

    if rays is not None:
        check_edge_models(line, f"the aperture in {plane}", Aimed(launch, rays), aim, edge)
    return OffMomentumAperture(apertures) if np.ndim(delta0) else apertures[0]


def _origin(launch: Launch, delta0: float, is_alone: bool) -> Origin | str:
    """Or why there is none: a stop band is a result, if the ring is stable at other momenta."""
    try:
        return launch.origin(delta0)
    except PhysicsError as error:
        if is_alone and not (delta0 and launch.longitudinal.holds(delta0)):
            raise
        if is_alone:
            launch.origin(0.0)
        return str(error)


def _search(
    launch: Launch, origins: list[Origin | str], directions: np.ndarray, turns: int, check: int
) -> tuple[list[dict[str, Any]], Rays | None, Any]:
    """The fields of each aperture that come from tracking; and all rays, with their edge."""
    count, valid = directions.shape[1], [each for each in origins if isinstance(each, Origin)]
    if not valid:
        launch.origin(0.0)
        return [_empty(count, turns, str(why)) for why in origins], None, None
    rays = _rays(launch, valid, directions)
    edge = first_losses(launch, rays, turns)
    if len(origins) == 1 and not edge.radius.any():
        raise launch.lost_orbit()
    launch.warn_if_no_bucket()
    spans = [slice(first, first + count) for first in range(0, len(edge.radius), count)]
    chosen = [span.start + evenly_among(edge.radius[span], check) for span in spans]
    checked, on_real = on_real_line(launch, rays, edge, np.concatenate(chosen))
    with np.errstate(invalid="ignore"):
        points = rays.points(np.arange(len(edge.radius)), edge.radius)

    def fields(span: slice) -> dict[str, Any]:
        own = (checked >= span.start) & (checked < span.stop)
        *orbit, zeta, delta = rays.origins[:, span.start].tolist()
        return {name: getattr(edge, name)[span] for name in edge._fields[:4]} | dict(
            zip(COORDINATES, points[:4, span], strict=True),
            orbit=np.array(orbit),
            zeta=zeta,
            delta=delta,
            checked=checked[own] - span.start,
            checked_radius=on_real[own],
            turns=edge.turns,
            interrupted=edge.interrupted,
            why_empty="" if edge.radius[span].any() else str(launch.lost_orbit()),
        )

    return (
        [
            _empty(count, edge.turns, each) if isinstance(each, str) else fields(spans.pop(0))
            for each in origins
        ],
        rays,
        edge,
    )


def _rays(launch: Launch, origins: list[Origin], directions: np.ndarray) -> Rays:
    launch.look_from(min(origins, key=lambda origin: abs(origin.point[5])))
    reach = launch.reach(directions)
    return Rays.joined([Rays.about(origin, directions, reach) for origin in origins])


def _empty(count: int, turns: int, why: str) -> dict[str, Any]:
    return dict.fromkeys(COORDINATES, np.full(count, np.nan)) | dict(
        radius=np.zeros(count),
        errors=np.zeros(count),
        starts=np.zeros((count, 1)),
        lived=np.zeros((count, 1), int),
        orbit=np.full(4, np.nan),
        checked=np.zeros(0, int),
        checked_radius=np.zeros(0),
        turns=turns,
        why_empty=why,
    )


def _warn_of(da: DynamicAperture) -> None:
    if da.why_empty:
        warn(f"The aperture at delta0 = {da.delta0:g} is zero. {da.why_empty}")
    if beyond := np.isinf(da.radius).sum():
        warn(
            f"There is no boundary in reach on {beyond} of {len(da.angles)} rays: particles live "
            f"{da.turns} turns at amplitudes near xtrack's limit of a metre. Their radius is inf. "
            "Power the nonlinear magnets, or add the apertures."
        )


def _deltas(given: float | ArrayLike) -> list[float]:
    if np.ndim(given) > 1 or not np.size(given):
        raise ValueError(f"delta0 must be a momentum offset, or a list of them, not {given!r}.")
    for delta in np.ravel(given).tolist():
        check_delta0(delta)
    return [float(delta) for delta in np.ravel(given)]


def _emittances(
    ring: Ring, plane: str, nemitt_x: float | None, nemitt_y: float | None
) -> tuple[float, float] | None:
    """Geometric. For rays in one plane, that plane's will do."""
    given = {"x": nemitt_x, "y": nemitt_y}
    for name, value in given.items():
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"nemitt_{name} must be a positive emittance [m rad], not {value!r}.")
    if nemitt_x is None and nemitt_y is None:
        return None
    if missing := [name for name in plane if given[name] is None]:
        raise ValueError(f"Sigmas in plane {plane!r} need nemitt_{missing[0]} too: give both.")
    scale = float(ring.reference["beta0"][0] * ring.reference["gamma0"][0])
    return (nemitt_x or 0.0) / scale, (nemitt_y or 0.0) / scale


def _count_of(angles: int | ArrayLike | None, plane: str) -> int:
    if angles is None:
        return 20 if plane == "xy" else 24
    if (size := _limits.size_of(angles)) == 1 and np.ndim(angles) == 0:
        return _limits.whole("angles", angles, 1)
    return size


def _angles(given: int | ArrayLike | None, count: int, plane: str) -> np.ndarray:
    if given is None or np.ndim(given) == 0:
        # Off the axes: in an ideal ring, a particle that starts on one never leaves its plane.
        return (np.arange(count) + 0.5) / count * (np.pi if plane == "xy" else 2 * np.pi)
    angles = np.array(given, float)
    if angles.ndim != 1 or not len(angles) or not np.isfinite(angles).all():
        raise ValueError(f"angles must be a number of rays, or a list of angles, not {given!r}.")
    return angles
