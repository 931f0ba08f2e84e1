"""A new course for a ramp, from the turns on which it extracted a beam.

Whatever the method, the share of the beam that is out follows the ramp's progress: how far a
setting has moved, the sum of a rate, or the sum of a noise's power. A simulation measures that
relation, transit included, and the next ramp reads its progress off it.
"""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.integrate import cumulative_trapezoid
from scipy.special import logit

KINDS = ("setting", "amplitude", "rate")
# In ramp lengths: the time in which what starts unstable leaves, the rise of the spill, its end,
# and the e-folding of that end.
PROMPT, LEAD_IN, LEAD_OUT, DECAY = 0.02, 0.06, 0.09, 0.03
SETTLED = 0.09  # from here on, what arrives has crossed after the lead-in
FURTHEST = {"setting": 0.3, "amplitude": 15.0, "rate": 0.5}  # past the end, in ramp lengths
ENOUGH = 0.005  # the share left, below which a ramp is taken no further
MOST_DEGREE, PRICE_OF_A_TERM = 14, 3.0  # of the fit; the price is in chi squared


def wanted_left(rate: np.ndarray) -> np.ndarray:
    """The share that is to be left at each boundary between turns.

    No spill starts or stops at once, so `rate` gets a short rise, and a tail that drains the ring.
    """
    turns = len(rate)
    time = (np.arange(turns) + 0.5) / turns
    rate = rate * np.minimum(time / LEAD_IN, 1) * np.exp(np.minimum(1 - LEAD_OUT - time, 0) / DECAY)
    rest = max(rate[-1] * DECAY * turns, 1e-3 * rate.sum())
    return 1 - np.r_[0, np.cumsum(rate)] / (rate.sum() + rest)


def departure(exits: np.ndarray, wanted: np.ndarray, bins: int = 20) -> float:
    """The rms miss of the wanted shape beyond counting noise, over the central 80 %."""
    turns = len(wanted) - 1
    edges = np.round(turns * np.linspace(0.1, 0.9, bins + 1))
    counts = np.histogram(exits, edges)[0]
    if not counts.any():
        return np.nan
    shares = -np.diff(np.interp(edges, np.arange(turns + 1), wanted))
    miss = counts - counts.sum() * shares / (shares.sum() or np.nan)
    return float(np.sqrt(max(np.mean(miss**2) - counts.mean(), 0)) / counts.mean())


def progress_of(values: np.ndarray, kind: str) -> np.ndarray:
    """How far the ramp has come at each boundary between turns, from zero."""
    if kind == "setting":
        moved = np.maximum.accumulate(side_of(values, kind) * (values - values[0]))
        return np.r_[moved, moved[-1]]
    return np.r_[0, np.cumsum(values**2 if kind == "amplitude" else np.abs(values))]


def values_of(progress: np.ndarray, like: np.ndarray, kind: str) -> np.ndarray:
    """The inverse of `progress_of`, with the start and the direction of `like`."""
    if kind == "setting":
        return like[0] + side_of(like, kind) * progress[:-1]
    steps = np.maximum(np.diff(progress), 0)
    return side_of(like, kind) * (np.sqrt(steps) if kind == "amplitude" else steps)


def side_of(values: np.ndarray, kind: str) -> float:
    moved = values - values[0] if kind == "setting" else values
    return float(np.sign(moved[np.abs(moved).argmax()]))


def further(progress: np.ndarray, out: float, kind: str) -> np.ndarray:
    """The same course on a larger scale, for a ramp that has extracted only the share `out`."""
    more = 1.2 * np.log(ENOUGH) / np.log1p(-max(out, 1e-9)) - 1
    return progress * (1 + min(more, FURTHEST[kind]))


def corrected(
    progress: np.ndarray, exits: np.ndarray, left: int, wanted: np.ndarray, kind: str
) -> np.ndarray:
    """The progress that leaves the `wanted` shares, from the `exits` [turns] that this one gave."""
    turns = len(wanted) - 1
    time = np.arange(turns + 1.0)
    prompt = exits < PROMPT * turns
    exits = exits if prompt.sum() > 0.1 * (len(exits) + left) else exits[~prompt]
    total = len(exits) + left
    # Against the depletion, -ln(share left), the end of a spill is as smooth as its middle.
    seen = np.r_[np.sort(exits), turns]
    depletion = -np.log((total - np.r_[: len(exits), len(exits) - 1] - 0.5) / total)
    reached, aim = np.interp(seen, time, progress), -np.log(wanted)

    recent = (1 - DECAY) * turns
    speed = (depletion[-1] - np.interp(recent, seen, depletion)) / DECAY
    # A squeeze that ends no faster than it ran on the whole has passed the resonance.
    if left > ENOUGH * total and speed > (0 if kind == "amplitude" else 2 * depletion[-1]):
        more = np.clip((aim[-1] - depletion[-1]) / speed, 0, FURTHEST[kind])
        pace = (progress[-1] - np.interp((1 - LEAD_OUT) * turns, time, progress)) / LEAD_OUT
        reached = np.r_[reached, progress[-1] + pace * more]
        depletion = np.r_[depletion, depletion[-1] + speed * more]
    # Stragglers do not count, so a stretch at the end that extracts nothing is cut off.
    most = min(aim[-1], depletion[-1] - 0.03)
    share = np.expm1(-aim) * np.expm1(-most) / -np.expm1(-aim[-1])
    needed = np.interp(-np.log1p(-share), depletion, reached)

    # Only the middle follows the sample. Chasing the ends, which are as short as the transit,
    # would set them swinging from round to round.
    first, last = round(LEAD_IN * turns), round((1 - LEAD_OUT) * turns)
    early = np.sum(exits < SETTLED * turns) / total
    middle = _smooth(share[first : last + 1], needed[first : last + 1], total, early)
    lead_in = _lead_in(middle[0], middle[1] - middle[0], first)
    lead_out = _lead_out(needed[-1] - middle[-1], middle[-1] - middle[-2], turns - last)
    return np.r_[lead_in, middle, middle[-1] + lead_out]


def _smooth(share: np.ndarray, progress: np.ndarray, particles: int, early: float) -> np.ndarray:
    """A fit to the logarithm of d progress / d logit(share), with the terms that the sample bears.

    That slope is nearly constant in a beam's tails. The `early` share crossed while the ramp closed
    in, and arrived after it had slowed down. That hides the progress at which it left, so the first
    known slope is carried back over it.
    """
    share = np.clip(share, 2e-3, 1 - 2e-3)
    known = share >= (early if early < share[-1] / 2 else 0)
    if not np.ptp(progress[known]) * np.ptp(share[known]) > 0:
        return np.maximum.accumulate(progress)
    # In this angle, a sample fixes its quantiles equally well everywhere.
    angle, bins = np.arcsin(np.sqrt(share)), int(np.clip(particles / 50, 8, 100))
    edges = np.linspace(angle[known][0], angle[-1], bins + 1)
    centres, counts = (edges[1:] + edges[:-1]) / 2, particles * np.diff(np.sin(edges) ** 2)
    steps = np.diff(np.interp(edges, angle, progress))
    slopes = np.log(np.maximum(steps, 1e-3 * steps.mean()) / np.diff(logit(np.sin(edges) ** 2)))
    degrees = range(2, min(MOST_DEGREE, bins // 2) + 1)
    fit = min(
        (Chebyshev.fit(centres, slopes, degree, w=np.sqrt(counts)) for degree in degrees),
        key=lambda fit: counts @ (fit(centres) - slopes) ** 2 + PRICE_OF_A_TERM * fit.degree(),
    )
    slope = np.exp(fit(np.clip(angle, centres[0], centres[-1])))
    curve = cumulative_trapezoid(slope, logit(share), initial=0)
    return np.maximum(Chebyshev.fit(curve[known], progress[known], 1)(curve), 0)


def _lead_in(height: float, last_step: float, turns: int) -> np.ndarray:
    """From rest up to this height, which it reaches after `turns` at this pace."""
    u, slope = np.arange(turns) / turns, last_step * turns / (height or np.inf)
    return height * (u**slope if slope > 3 else u**2 * (3 - slope + (slope - 2) * u))


def _lead_out(height: float, first_step: float, turns: int) -> np.ndarray:
    """Onwards from this pace, faster or slower, to this height."""
    if not height > 0:
        return np.zeros(turns)
    u, slope = np.arange(1, turns + 1) / turns, np.clip(first_step * turns / height, 0.02, 50)
    return height * slope * u / (1 + (slope - 1) * u)
