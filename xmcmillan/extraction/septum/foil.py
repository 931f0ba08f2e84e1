"""What the outgoing branches of a separatrix do at a septum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import PhysicsError, listing, warn
from ...ring.model_check import Figure, check_figures, deferred_checks
from ...ring.preconditions import check_is_line
from ...twiss.analysis import nonlinear_twiss
from ...twiss.figures import area_figure
from ...twiss.result import NonlinearTwiss
from ...twiss.separatrix.branches import Step, iterates
from ...twiss.separatrix.last_curve import Separatrix
from ...twiss.series import DEFAULT_ORDER
from .averaged import AveragedTurn
from .branches import Branches, Start, follow, start_on_resonance, true_saddle
from .kobayashi import Kobayashi, first_order, orientation_of, why_no_kobayashi
from .plane import PlaneTurn, normalised, physical

ERROR_FLOOR = 1e-5  # what the start of the branches and the map's tolerance can leave
DOUBTFUL_ERROR = 1e-2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Septum:
    """The extracted beam of one momentum, for particles that leave the separatrix slowly.

    Attributes
    ----------
    position, thickness
        The foil [m] fills `thickness`, from `position` outwards.
    angle
        The slope x' = px / (1 + delta0) [rad] at which the branch meets the foil.
    spiral_step
        How far [m] beyond `position` a particle that just missed the foil is when it returns,
        one period later: the width of the extracted beam. Positive on either side.
    spiral_kick
        The change of x' [rad] over that step.
    loss
        The fraction that lands on the foil, taken to have no length.
    share
        The fraction, to 0.02, that leaves on the branch described. The rest takes other branches.
    branches
        (x [m], px) along every outgoing branch from its saddle, shape (period, 2, points).
        Shorter branches end in NaN.
    error
        Estimated relative error of the spiral step, and of the angle against the amplitude.
    kobayashi
        The first-order values. None off the third integer, or if their branch misses the septum.
    twiss
        The `NonlinearTwiss` at the septum, with the separatrix.
    warnings
        What is doubtful about the result.
    """

    position: float
    thickness: float
    angle: float
    spiral_step: float
    spiral_kick: float
    loss: float
    share: float
    branches: np.ndarray
    error: float
    kobayashi: Kobayashi | None
    twiss: NonlinearTwiss
    warnings: tuple[str, ...]

    @property
    def area(self) -> float:
        """The stable area [m rad]. Its error is ``twiss.separatrix.error``."""
        return separatrix_of(self.twiss).area

    @property
    def orientation(self) -> float:
        """The saddles' mean polar angle [rad] in the normalised plane, modulo 2 pi / period."""
        return orientation(self.twiss)

    def plot(self, ax: Any = None) -> Any:
        """Draw the separatrix, its branches and the septum, and return the matplotlib Axes."""
        from ...plot.extraction import plot_septum

        return plot_septum(self, ax)

    def __repr__(self) -> str:
        nt, first = self.twiss, self.kobayashi
        if first is not None and not np.isnan(self.orientation):  # show the nearest of its three
            sectors = round((self.orientation - first.orientation) * 3 / (2 * np.pi))
            first = replace(first, orientation=first.orientation + sectors * 2 * np.pi / 3)
        columns: dict[str, Any] = {"xmcmillan": self}
        columns |= {} if first is None else {"Kobayashi": first}
        rows = [
            f"Septum at {nt.plane} = {1e3 * self.position:g} mm, {nt.at or 'start of the line'}, "
            f"Q = {nt.tune:.6f}, delta0 = {nt.delta0:g}"
            + "".join(f", {name} = {j:.4g} m" for name, j in (("jx", nt.jx), ("jy", nt.jy)) if j),
            f"  {'':24}" + "".join(f"{title:>12}" for title in columns),
        ]
        for name, unit, scale in (
            ("area", "mm mrad", 1e6),
            ("orientation", "rad", 1),
            ("angle", "mrad", 1e3),
            ("spiral_step", "mm", 1e3),
            ("spiral_kick", "mrad", 1e3),
            ("loss", "%", 1e2),
        ):
            values = (cell(scale * getattr(r, name), 12, ".5g") for r in columns.values())
            rows.append(f"  {f'{name} [{unit}]':24}" + "".join(values))
        if first is None:
            rows.append(f"  no Kobayashi values: {why_no_kobayashi(nt)}")
        rows.append(
            f"  estimated error: area {separatrix_of(nt).error:.0e}, at the foil {self.error:.0e}"
        )
        rows += [f"  the area is a fit, since {nt.why_fit}"] * bool(nt.why_fit)
        notes = ("separatrix cut by", separatrix_of(nt).cut_by), ("switched off", nt.switched_off)
        rows += [f"  {note}: {listing(names, 5)}" for note, names in notes if names]
        return "\n".join(rows + [f"  warning: {text}" for text in self.warnings])


def cell(value: float, width: int, form: str) -> str:
    """A number in a printed table, or a dash if there is none."""
    return f"{'-' if np.isnan(value) else format(value, 'z' + form):>{width}}"


def at_septum(
    line: xt.Line,
    position: float,
    *,
    at: str | None = None,
    thickness: float = 0.0,
    delta0: float = 0.0,
    order: int = DEFAULT_ORDER,
    plane: str = "x",
    gauge: str = "averaged",
    method: str = "auto",
    jx: float = 0.0,
    jy: float = 0.0,
) -> Septum:
    """The angle, spiral step and foil loss at a septum, beside their first-order values.

    The invariant locates the saddles. The branches follow the Taylor map as far as it agrees
    with the line, and the line itself from there, with RF and apertures off.

    Parameters
    ----------
    line
        A ring near a resonance. It is left exactly as it was.
    position
        x [m] of the foil's face towards the beam, from the axis and not from the closed orbit.
        Its sign is the side on which the septum stands.
    thickness
        Of the foil [m].
    at, delta0, order, plane, gauge, method
        As in `nonlinear_twiss`. The order limits only the area and the orientation.
    jx, jy
        The action [m] of the other plane. The figures are then means over its phase. A Gaussian
        beam's mean action is its geometric rms emittance.

    Raises
    ------
    PhysicsError
        If there is no separatrix, the septum is inside it, or no branch reaches the septum.

    Warns
    -----
    PhysicsWarning
        If more than one branch feeds the septum, or the error is above 1 %.
    """
    check_septum(line, position, thickness)

    def found_on(ring: xt.Line) -> Septum:
        with deferred_checks():
            nt = nonlinear_twiss(ring, order, at, plane, delta0, gauge, method, jx=jx, jy=jy)
        return septum_of(ring, nt, position, thickness)

    septum = found_on(line)
    for doubt in septum.warnings[len(septum.twiss.warnings) :]:
        warn(doubt)
    subject, figures = "the beam at the septum", _figures(septum)
    doubts = check_figures(line, subject, figures, lambda fine: _figures(found_on(fine)))
    return replace(septum, warnings=(*septum.warnings, *doubts))


def _figures(septum: Septum) -> list[Figure]:
    return [
        area_figure(septum.twiss),
        Figure(["the angle"], [1e3 * septum.angle], "mrad", 1.0, septum.error),
        Figure(["the spiral step"], [1e3 * septum.spiral_step], "mm", error=septum.error),
    ]


def check_septum(line: xt.Line, position: float, thickness: float) -> None:
    check_is_line(line)
    if not (np.isfinite(position) and position != 0):
        raise ValueError(
            f"position must be the septum's signed distance from the axis in m, not {position!r}."
        )
    if not 0 <= thickness < np.inf:
        raise ValueError(f"thickness must be zero or more, in m, not {thickness!r}.")


def separatrix_of(nt: NonlinearTwiss) -> Separatrix:
    if nt.separatrix is None:
        raise PhysicsError(
            f"K({nt.order}) has no separatrix at Q = {nt.tune:.5f}, delta0 = {nt.delta0:g}: "
            f"{nt._why_no_separatrix or 'none at this order'}. Move the tune towards the "
            "resonance, or power the magnets that drive it."
        )
    return nt.separatrix


def orientation(nt: NonlinearTwiss) -> float:
    saddles = normalised(nt, *separatrix_of(nt).saddles.T)
    return orientation_of(saddles) if saddles.all() else np.nan


def septum_of(line: xt.Line, nt: NonlinearTwiss, position: float, thickness: float) -> Septum:
    """`at_septum` for an analysis of the line as it is now. Doubts are returned, not issued."""
    period, side = separatrix_of(nt).period, np.sign(position)
    _check_outside(nt, position)
    near, far = (position + side * np.array([0, thickness]) - nt.closed_orbit[0]) / nt.beta**0.5
    turns = (AveragedTurn if nt.jx or nt.jy else PlaneTurn)(line, nt)
    step = turns.within(abs(near))
    branches = follow(step, _start(nt, step, abs(near)), period, near, far)
    shares = branches.shares(near)
    branch = int(shares.argmax())
    hit = branches.crossing(branch, near)
    if hit is None:
        raise _out_of_reach(nt, branches, position)
    time, h, error = hit
    x, px = physical(nt, iterates(turns.by_line, np.array([h]), period)[:, 0])
    spiral_step = float(side * (x[-1] - position))
    width = (branches.farthest(branch, near) - 1) * abs(position - nt.closed_orbit[0])
    if not spiral_step > 0.99 * width:
        raise PhysicsError(
            f"There is no spiral step at {nt.plane} = {1e3 * position:.4g} mm: the branch crosses "
            "the septum, but folds back or blows up within one period. Move the septum in or to "
            "the other side, or weaken the sextupoles."
        )
    share = float(shares.max())
    if (side * (x[1:-1] - position) > 0).any():  # a second branch, too thin for the samples
        share = min(share, 0.99)

    # Particles leave evenly in time, so the foil takes the part of a period spent crossing it.
    through = branches.crossing(branch, far)
    loss = 1.0 if through is None else through[0] - time
    if isinstance(turns, AveragedTurn):
        (x, px), noise = turns.at_foil(branches.curves(), h)
        mean_step = float(side * (x[-1] - position))
        loss, spiral_step = loss * spiral_step / mean_step, mean_step
        error += noise
    error += ERROR_FLOOR
    return Septum(
        position=float(position),
        thickness=float(thickness),
        angle=float(px[0] / (1 + nt.delta0)),
        spiral_step=spiral_step,
        spiral_kick=float((px[-1] - px[0]) / (1 + nt.delta0)),
        loss=float(min(loss, 1)),
        share=share,
        branches=physical(nt, branches.curves()).swapaxes(0, 1),
        error=float(error),
        kobayashi=first_order(nt, position, thickness, h) if period == 3 else None,
        twiss=nt,
        warnings=nt.warnings + _doubts(share, error),
    )


def _check_outside(nt: NonlinearTwiss, position: float) -> None:
    side, q = np.sign(position), nt.plane
    edge = side * np.max(side * separatrix_of(nt).x)
    if side * position <= side * nt.closed_orbit[0]:
        raise PhysicsError(
            f"The closed orbit, at {q} = {1e3 * nt.closed_orbit[0]:.4g} mm for delta0 = "
            f"{nt.delta0:g}, is behind the septum at {1e3 * position:.4g} mm. Move the septum "
            f"beyond {1e3 * edge:.4g} mm, or reduce the orbit bump or the momentum offset."
        )
    if side * position <= side * edge:
        raise PhysicsError(
            f"The septum at {q} = {1e3 * position:.4g} mm is inside the separatrix, which reaches "
            f"{1e3 * edge:.4g} mm: it would scrape stable beam. Move the septum further out, or "
            "shrink the separatrix with stronger sextupoles or a tune nearer the resonance."
        )


def _start(nt: NonlinearTwiss, step: Step, distance: float) -> Start:
    separatrix = separatrix_of(nt)
    saddles = normalised(nt, *separatrix.saddles.T)
    if np.abs(saddles).max() < 1e-3 * distance:
        return start_on_resonance(step, 1e-2 * distance, separatrix.period)
    found = true_saddle(step, saddles[0], separatrix.period)
    if found is None:
        raise PhysicsError(
            f"The line has no unstable periodic orbit near the saddles of K({nt.order}). "
            "Move the tune towards the resonance."
        )
    saddle, direction = found
    return Start(saddle, saddle + 1e-3 * abs(saddle) * direction)


def _out_of_reach(nt: NonlinearTwiss, branches: Branches, position: float) -> PhysicsError:
    side = np.sign(position)
    reach = side * np.nanmax(side * physical(nt, branches.curves())[0])
    return PhysicsError(
        f"The outgoing branches do not carry the beam across the septum at {nt.plane} = "
        f"{1e3 * position:.4g} mm: they turn back, as around islands, or blow up, having reached "
        f"{1e3 * reach:.4g} mm. Move the septum in, turn the separatrix towards it, or reduce "
        "the detuning with amplitude."
    )


def _doubts(share: float, error: float) -> tuple[str, ...]:
    doubts = []
    if share < 1:
        doubts.append(
            f"No single branch feeds the septum. The figures are those of the one that carries "
            f"{share:.0%} of the beam; the rest arrives at another angle, or not at all. Turn the "
            "separatrix so that one branch points at the septum, or move the septum in."
        )
    if error > DOUBTFUL_ERROR:
        doubts.append(
            f"The branch changes so fast at the septum that its figures are good only to "
            f"{error:.0e}. Move the septum in, or weaken the resonance."
        )
    return tuple(doubts)
