"""Any ramp, corrected from a few simulations until its spill has the wanted shape."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xtrack as xt
from scipy.ndimage import uniform_filter1d

from ... import _limits
from ..._xsuite.classes import EXCITERS
from ...errors import PhysicsError, PhysicsWarning, check_choice, warn
from ...ring.at_rest import twiss_at_rest
from ...ring.ring import Ring
from . import retiming
from .beam import GaussianBeam, beam_from, even_normals
from .design import Shape, rate_of
from .foil import FOIL_KEYWORDS, Foil, foils_from
from .ramp import Ramp, as_ramps
from .simulation import START, check_size, ring_at_start, simulate_spill

FEWEST_TURNS, FEWEST_PARTICLES = 100, 1000
SEARCHES, SEARCH_UNTIL = 6, 0.15  # tries on a larger scale, until no more than this share is left
DOUBTFUL_RIPPLE, DOUBTFUL_LEFT = 0.1, 0.02


def flatten_ramp(
    line: xt.Line,
    ramp: Ramp | Sequence[Ramp],
    position: float | None = None,
    *,
    septum: Foil | Sequence[Foil] | None = None,
    beam: GaussianBeam | xt.Particles | None = None,
    fixed: Ramp | Sequence[Ramp] = (),
    shape: Shape = None,
    kind: str | None = None,
    end: float | None = None,
    rounds: int = 4,
    nemitt_x: float | None = None,
    nemitt_y: float = 0.0,
    sigma_delta: float = 0.0,
    coasting: bool = False,
    particles: xt.Particles | None = None,
    num_particles: int = 50_000,
    seed: int = 0,
    **options: Any,
) -> Any:
    """Correct a ramp by simulation, so that it spills the whole beam flat, or in a given shape.

    Each round measures how much beam is out against the ramp's progress, and reads the next ramp
    off that. So transit time, vertical motion and bunching are taken in, for any method. The spill
    rises in the first 6 % of the turns, and the last 9 % drain the ring.

    Parameters
    ----------
    line, position, septum, beam
        As in `simulate_spill`.
    ramp
        The first guess, which need only point the right way; a constant will do for an exciter
        or a betatron core. Of several, the first is corrected and the others keep step with it,
        as an orbit bump does with the tune.
    fixed
        Ramps that act as they are, such as a ripple or a noise.
    shape
        As in `design_ramp`, over all the turns.
    kind
        What the knob is: a "setting", such as a quadrupole's; the "amplitude" of a noise, whose
        power adds up; or a "rate", such as a betatron core's voltage. None reads it from the
        elements that the knob drives, and takes values that swing from turn to turn for noise.
    end
        A value that the knob must not pass.
    rounds, num_particles
        The number of simulations, and the particles in the last. The others have a quarter or an
        eighth as many. A guess that extracts too little is first scaled up, with a few.
    nemitt_x, nemitt_y, sigma_delta, coasting, seed
        A matched Gaussian beam, as in `simulate_spill`. It is sampled evenly.
    particles
        In its place, any beam, of which `num_particles` at most are drawn.
    options
        For `simulate_spill`: the septum's `at`, `plane`, ..., and `executor` or `progress`.

    Returns
    -------
    A `Ramp` whose `rounds` tell how it converged; or a tuple of them, if `ramp` is a sequence.

    Raises
    ------
    PhysicsError
        If the ramp extracts next to nothing, even when it is scaled up.
    """
    moving = as_ramps(ramp)
    steady = as_ramps(fixed) if fixed else ()
    lead = as_ramps([*moving, *steady])[0]
    _limits.whole("The ramp's turns", lead.turns, FEWEST_TURNS)
    rounds, seed = _limits.ROUNDS.count("rounds", rounds), _limits.whole_seed(seed)
    num_particles = _limits.whole("num_particles", num_particles, 100)
    shaped = {name: options[name] for name in options.keys() & FOIL_KEYWORDS}
    plane = foils_from(septum, position, shaped)[0].plane
    given = beam_from(beam, particles, plane, nemitt_x, nemitt_y, sigma_delta, coasting)
    most = num_particles if isinstance(given, GaussianBeam) else min(num_particles, len(given.x))
    check_size(most, lead.turns)
    wanted = retiming.wanted_left(rate_of(shape, lead.turns))
    ring = ring_at_start(line, [*moving, *steady], 0.0)
    family = _RampFamily(moving, kind or _kind_of(ring, lead), end)
    is_made, rng = isinstance(given, GaussianBeam), np.random.default_rng(seed)
    tw = twiss_at_rest(ring, 0.0, START) if is_made else None
    periods: list[float] = []

    def simulate(progress: np.ndarray, count: int) -> tuple[np.ndarray, int, int]:
        if isinstance(given, GaussianBeam):
            normals = even_normals(count, int(rng.integers(2**32)), plane)
            some = given._sample(ring.line, tw, normals)
        else:
            some = given.filter(rng.permutation(len(given.x)) < count)
            some.weight *= len(given.x) / count
        ramps = [*family.ramps(progress), *steady]
        spill = simulate_spill(line, ramps, position, septum=septum, beam=some, **options)
        if spill.interrupted:
            raise KeyboardInterrupt
        periods.append(spill.revolution_time)
        return spill.turn[spill.extracted] + 0.5, spill.counts["left"], len(spill.fate)

    fewest = min(most, FEWEST_PARTICLES)
    progress, history = _scaled_up(family, lambda trial: simulate(trial, fewest)), []
    tried = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # the first simulation has given them
        for to_come in reversed(range(rounds)):
            exits, left, count = simulate(progress, max(most // (1, 4, 8)[min(to_come, 2)], fewest))
            _check_extracts(lead.knob, exits, count, left)
            history.append((count, retiming.departure(exits, wanted), left / count))
            tried.append(progress)
            progress = family.limited(
                retiming.corrected(progress, exits, left, wanted, family.kind)
            )
    ripples = np.nan_to_num(np.array(history)[:, 1], nan=np.inf)
    if ripples[-1] > max(2 * ripples.min(), 2 * _tolerated(history[-1][0])):
        best = int(ripples.argmin())
        progress, history = tried[best], history[: best + 1]
        warn(
            f"The corrections made the spill worse, so this is the ramp of round {best + 1}, with "
            f"{ripples[best]:.0%} ripple and {history[best][2]:.1%} left. The particles take too "
            "large a part of the ramp to reach the septum: use more turns or a stronger resonance."
        )
    else:
        _warn_of_rest(*history[-1])
    facts = {"rounds": np.array(history), "revolution_time": periods[0] or np.nan}
    found = tuple(replace(each, **facts) for each in family.ramps(progress))  # type: ignore[arg-type]
    return found[0] if isinstance(ramp, Ramp) else found


def _swings(values: np.ndarray) -> bool:
    """Whether these are a noise or a tone, and not an envelope."""
    return bool(np.mean(values[1:] * values[:-1] < 0) > 0.05)


def _kind_of(ring: Ring, ramp: Ramp) -> str:
    elements = ring.knobs.elements_driven(ramp.knob)
    if _swings(ramp.values) or (elements and all(isinstance(e, EXCITERS) for e in elements)):
        return "amplitude"
    return "rate" if ring.knobs.accelerates(ramp.knob) else "setting"


class _RampFamily:
    """The ramps that move together, as a function of the first one's progress."""

    def __init__(self, ramps: Sequence[Ramp], kind: str, end: float | None) -> None:
        check_choice("kind", kind, retiming.KINDS)
        self.lead, self.others, self.kind = ramps[0], ramps[1:], kind
        self.envelope, self.carrier = self.lead.values, np.ones(self.lead.turns)
        if kind == "amplitude" and _swings(self.lead.values):
            power = uniform_filter1d(self.lead.values**2, max(self.lead.turns // 20, 50))
            self.envelope = np.sqrt(np.maximum(power, 1e-12 * power.max()))
            self.carrier = self.lead.values / self.envelope
        self.guess = retiming.progress_of(self.envelope, kind)
        if not self.guess[-1] > 0:
            raise ValueError(
                f"The ramp of {self.lead.knob!r} does not move, so it shows no direction. Give a "
                "first guess that does, or kind='amplitude' if the knob scales a noise."
            )
        self.limit = np.inf
        if end is not None:
            side = retiming.side_of(self.envelope, kind)
            self.limit = side * (end - self.envelope[0] * (kind == "setting"))
            if not self.limit > 0:
                raise ValueError(f"end ({end}) must lie on the side to which the ramp moves.")

    def limited(self, progress: np.ndarray) -> np.ndarray:
        if self.kind == "setting":
            return np.minimum(progress, self.limit)
        most = self.limit ** (2 if self.kind == "amplitude" else 1)
        return np.r_[0, np.cumsum(np.minimum(np.diff(progress), most))]

    def ramps(self, progress: np.ndarray) -> list[Ramp]:
        values = self.carrier * retiming.values_of(progress, self.envelope, self.kind)
        followers = (
            replace(other, values=np.interp(progress[:-1], self.guess[:-1], other.values))
            for other in self.others
        )
        return [replace(self.lead, values=values), *followers]


def _scaled_up(family: _RampFamily, simulate: Any) -> np.ndarray:
    """The guess, on the scale at which it extracts most of the beam, or at which that stalls."""
    progress = family.limited(family.guess)
    _, left, count = simulate(progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)
        for _ in range(SEARCHES):
            if left <= SEARCH_UNTIL * count:
                break
            trial = family.limited(retiming.further(progress, 1 - left / count, family.kind))
            before, left = left, simulate(trial)[1]
            if before < 0.7 * count and left > 0.9 * before:
                break
            progress = trial
    return progress


def _check_extracts(knob: str, exits: np.ndarray, count: int, left: int) -> None:
    if len(exits) < 0.1 * count:
        cure = (
            "Start from a guess that goes further, and the right way."
            if left > count / 2
            else "The rest is lost: see with simulate_spill where, and check the septum."
        )
        raise PhysicsError(
            f"The ramp of {knob!r} extracts {len(exits)} of {count} particles and leaves {left}, "
            f"which is too few to correct it by. {cure}"
        )


def _tolerated(count: int) -> float:
    """The estimate of the ripple scatters by about the counting noise of its bins."""
    return max(DOUBTFUL_RIPPLE, 1.5 * (25 / count) ** 0.5)


def _warn_of_rest(count: int, ripple: float, left: float) -> None:
    if not ripple <= _tolerated(count):
        warn(
            f"The last simulation still missed the shape by {ripple:.0%} rms beyond counting "
            "noise. Use more rounds or turns. Ripple quicker than a tenth of the spill stays."
        )
    if left > DOUBTFUL_LEFT + 2 / np.sqrt(50 * count):
        warn(
            f"The last simulation still left {left:.1%} of the beam in the ring. Use more turns or "
            "rounds, a stronger resonance, or a further end."
        )
