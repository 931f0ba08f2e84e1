"""The Mu2e study of arXiv:2405.05652, repeated on the Delivery Ring and judged by tracking."""

import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import xtrack as xt

from ..._progress import progress, timed
from ...errors import PhysicsWarning
from ...expansion.one_turn import one_turn_map
from ...twiss.analysis import analyse
from ...twiss.result import NonlinearTwiss
from ...twiss.separatrix.branches import iterates
from ..septum.foil import separatrix_of
from ..septum.plane import PlaneTurn, normalised, physical
from . import paper
from .tracking import AMPLITUDES, TUNES_UP_TO, TURNS, Tracked, track_reference

# The paper's three orders in its own gauge, then higher ones in both.
INVARIANTS = (
    *((order, "mcmillan") for order in (0, 1, 2, 4, 8)),
    *((order, "averaged") for order in (2, 4, 6, 8)),
)
PANELS = ((0, "mcmillan"), (1, "mcmillan"), (2, "mcmillan"), (8, "averaged"))


@timed()
def study(out: Path, figure_format: str = "png") -> str:
    """Write mu2e.txt and the figure mu2e.<format> into the folder `out`, and return the text."""
    from ...plot.extraction import plot_mu2e
    from ...plot.files import save_picture

    out = Path(out)
    out.mkdir(parents=True, exist_ok=True)
    lattices = import_module("...lattices", __package__)  # beside the package, in a checkout
    ring, fit = lattices.delivery_ring(), lattices.mu2e_fit()
    one_turn = one_turn_map(ring, order=11, at="ess1")
    results = {
        key: analyse(one_turn, key[0], gauge=key[1]) for key in progress(INVARIANTS, "Invariants")
    }
    best = results[PANELS[-1]]
    tracked = track_reference(ring, best)
    fitted = analyse(fit, order=2, gauge="mcmillan")

    sections = (
        _introduction(best),
        _coefficients(results[2, "mcmillan"], fitted),
        _errors(list(results.values()), tracked),
        _misprints(fit, fitted),
    )
    text = "\n\n".join(sections) + "\n"
    (out / "mu2e.txt").write_text(text, encoding="utf-8")
    panels = [results[key] for key in PANELS]
    orbits, edge = physical(best, tracked.orbits.T), physical(best, tracked.edge)
    picture = out / f"mu2e.{figure_format}"
    save_picture(lambda figure: plot_mu2e(figure, panels, orbits, edge), picture, (8, 6.4))
    return text


def _introduction(nt: NonlinearTwiss) -> str:
    return f"""The Mu2e study of arXiv:2405.05652

Delivery Ring at ess1: Qx = {nt.tune:.4f}, beta = {nt.beta:.3f} m, alpha = {nt.alpha:.3f}.
The paper's tune is 0.35; a map and its inverse share their invariants.
The paper gives neither its lattice nor its strengths, place or units. What is reproduced is its
method on the real ring. The ring's two sextupole strengths are a fit to the printed cubics."""


def _term(i: int, j: int) -> str:
    powers = [name + (f"^{n}" if n > 1 else "") for name, n in (("x'", j), ("x", i)) if n]
    return " ".join(powers)


def _coefficients(ring: NonlinearTwiss, fitted: NonlinearTwiss) -> str:
    beta, alpha = paper.printed_optics()
    columns = [
        paper.in_paper_units(ring),
        paper.in_paper_units(ring, (beta, alpha)),
        paper.in_paper_units(fitted),
    ]
    rows = [
        "Coefficients: |sin mu| K in mm and mrad, with no x'^4 term",
        "",
        f"{'':14}{'printed':>11}{'ring':>11}{'ring moved':>12}{'six-kick fit':>14}",
    ]
    for (i, j), printed in paper.PRINTED.items():
        label = f"K({i + j - 2})" if i == 0 or (i, j) == (1, 3) else ""
        digits = ".4f" if i + j < 4 else ".2g"
        cells = (f"{c[i, j]:{w}{digits}}" for c, w in zip(columns, (11, 12, 14), strict=True))
        mark = "  (*)" if paper.AMENDED[i, j] != printed else ""
        rows.append(f"{label:6}{_term(i, j):8}{printed:11g}{''.join(cells)}{mark}")
    return (
        "\n".join(rows)
        + f"""

Each K adds its terms to the one before. "Moved" is the ring's K after a linear change to the
printed K(0)'s beta = {beta:.3f} m and alpha = {alpha:.3f}. The ring's quartics do not agree.
The six-kick model is a fit with more parameters than printed numbers: it predicts none of them.
(*) Probably misprinted; the fit aims at a tenth of these two."""
    )


def errors_against(nt: NonlinearTwiss, tracked: Tracked) -> tuple[float, float, float]:
    """In the saddles (against their radius), the area (relative) and the tune (absolute)."""
    inner = AMPLITUDES <= TUNES_UP_TO
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # how poor K is, is the question here
        # K(0) is linear theory. Danilov's theorem would lend it the map's nonlinearity.
        tunes = nt.tune_at(*physical(nt, tracked.orbits[0, inner])) if nt.order else nt.tune
    tune = float(np.abs(tunes % 1 - tracked.tunes[inner]).max())
    if nt.separatrix is None:
        return np.nan, np.nan, tune
    gaps = np.abs(normalised(nt, *nt.separatrix.saddles.T)[:, None] / tracked.saddles - 1)
    return float(gaps.min(axis=1).max()), abs(nt.separatrix.area / tracked.area - 1), tune


def _errors(results: list[NonlinearTwiss], tracked: Tracked) -> str:
    rows = ["Errors against tracking, on the ring", ""]
    rows.append(f"{'':6}{'gauge':10}{'saddles':>10}{'area':>10}{'tune':>10}")
    for nt in results:
        cells = ("none" if np.isnan(e) else f"{e:.1e}" for e in errors_against(nt, tracked))
        rows.append(f"{f'K({nt.order})':6}{nt.gauge:10}" + "".join(f"{c:>10}" for c in cells))
    return (
        "\n".join(rows)
        + f"""

"mcmillan" is the paper's gauge. Saddles: against the radius of the tracked period-3 orbit.
Area: against the {tracked.area:.4e} m rad inside the branches tracked from saddle to saddle.
Tune: absolute, over {TURNS} turns, out to {TUNES_UP_TO:.0%} of the way to the separatrix.
So few turns do not resolve much below 1e-9."""
    )


def _misprints(fit: xt.Line, fitted: NonlinearTwiss) -> str:
    guesses = 1e3 * separatrix_of(fitted).saddles
    start = normalised(fitted, [1e-3], [0.0])
    orbit = physical(fitted, iterates(PlaneTurn(fit, fitted).by_line, start, TURNS)[:, 0])
    candidates = [
        ("K(1) as printed", paper.PRINTED, 1),
        ("K(2) as printed", paper.PRINTED, 2),
        ("K(2), 0.0037 and -0.0028", paper.AMENDED, 2),
        *((f"K(2), {name}", terms, 2) for name, terms in paper.RIVALS.items()),
    ]
    rows = ["Two quartic terms look misprinted", ""]
    rows.append(f"{'':32}{'K at its saddles':>18}{'rms along an orbit':>22}")
    for name, terms, order in candidates:
        levels = "".join(f"{k:6.2f}" for k in paper.saddle_levels(terms, order, guesses))
        rows.append(f"{name:32}{levels}{paper.spread_along(terms, order, orbit):22.2%}")
    return (
        "\n".join(rows)
        + """

The saddles are one periodic orbit, so an invariant has one value on all three. The printed K(2)
is much further from that than K(1), which it should improve. This needs no lattice.
The last column is from x = 1 mm in the six-kick fit. That was fitted to our amendment, so it
shows only that the amendment is consistent. Other amendments level the saddles too, and a ring
with much stronger sextupoles can have the printed numbers. This is an inference, not an erratum."""
    )
