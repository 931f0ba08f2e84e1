"""Ramp, spill against time, losses and the extracted phase space."""

from collections.abc import Sequence
from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..extraction.spill.ramp import Ramp
from ..extraction.spill.result import Spill

COLOURS, FOIL = ("#2a6fb0", "#e08a1e", "#3d9a5f", "#8659b5"), "#d1462f"


def plot_spills(
    spills: Sequence[Spill], labels: Sequence[str] | None = None, figure: Figure | None = None
) -> Figure:
    if labels is None:
        labels = [f"spill {i + 1}" for i in range(len(spills))]
    if len(labels) != len(spills):
        raise ValueError(f"Give one label for each of the {len(spills)} spills.")
    if figure is None:
        figure = plt.figure(figsize=(9.6, 6.6), layout="constrained")
    (ramp, rate), (losses, phase_space) = figure.subplots(2, 2)
    plane = spills[0].plane
    designed = any(np.isfinite(s.ramp.resonance) and not len(s.ramp.rounds) for s in spills)
    # The tune is drawn only where it is what extracts; sextupoles leave it almost where it was.
    by_tune = all(_closes_in(spill.ramp) for spill in spills)
    for i, (spill, label) in enumerate(zip(spills, labels, strict=True)):
        colour = COLOURS[i % len(COLOURS)]
        course = spill.ramp.tune if by_tune else spill.ramp.values
        ramp.plot(_ms(spill, np.arange(len(course))), course, color=colour, label=label)
        _draw_rate(rate, spill, colour, label)
        _draw_losses(losses, spill, colour, label)
    _draw_phase_space(phase_space, spills[0], labels[0])

    if by_tune:
        for tune in {spill.ramp.resonance for spill in spills}:
            label = f"resonance, $Q_{plane}$ = {Fraction(tune).limit_denominator(12)}"
            ramp.axhline(tune, color="0.35", ls="--", lw=1, label=label)
        ramp.ticklabel_format(useOffset=False)
    ramp.set(title="Ramp", ylabel=f"$Q_{plane}$" if by_tune else spills[0].ramp.knob)
    rate.set(title="Spill (dotted: forecast)" if designed else "Spill", ylabel="beam [% / ms]")
    losses.set(title="Losses", ylabel="beam, cumulative [%]")
    for ax in (rate, losses):
        ax.set_ylim(0, (1.05 + 0.16 * len(spills)) * ax.get_ylim()[1])  # room for the legend
    for ax in (ramp, rate, losses):
        ax.set_xlabel("time [ms]")
        ax.legend(loc="best" if ax is ramp else "upper left", fontsize="small", frameon=False)
    return figure


def plot_loss_map(spill: Spill, ax: Axes | None = None) -> Axes:
    ax = ax or plt.figure(figsize=(9.6, 3.6), layout="constrained").subplots()
    one, lost = 100 / len(spill.fate), spill.fate == "lost"
    kinds = (
        (spill.fate == "foil", "absorbed in a foil", FOIL, 3.0),
        (lost & spill.scattered, "lost after scattering in one", COLOURS[0], 1.5),
        (lost & ~spill.scattered, "lost otherwise", COLOURS[1], 1.0),
    )
    for chosen, label, colour, width in kinds:
        s, counts = np.unique(spill.s[chosen], return_counts=True)
        if len(s):
            label += f": {one * counts.sum():.2f} %"
            ax.vlines(s, one / 2, one * counts, colour, lw=width, label=label)
            ax.plot(s, one * counts, "o", ms=2 * width, color=colour)
    losses = spill.losses
    for rank, name in enumerate([*losses][:3]):
        top, place = one * losses[name], spill.s[spill.element == name][0]
        ax.annotate(name, (place, top), (6, 2 - 4 * rank), textcoords="offset points", size="small")
    margin = 0.01 * spill.circumference or 1.0
    ax.set(xlabel="$s$ [m]", ylabel="beam [%]", yscale="log", title="Loss map")
    ax.set(xlim=(-margin, spill.circumference + margin))
    ax.set_ylim(one / 2, 4 * one * max(losses.values(), default=1))
    if losses:
        ax.legend(fontsize="small", frameon=False)
    return ax


def _closes_in(ramp: Ramp) -> bool:
    gaps = np.abs(ramp.tune - ramp.resonance)
    return bool((gaps < 0.7 * gaps[0]).any())


def _ms(spill: Spill, turns: np.ndarray) -> np.ndarray:
    return 1e3 * spill.revolution_time * turns


def _draw_rate(ax: Axes, spill: Spill, colour: str, label: str) -> None:
    counts, edges = spill.histogram(25)  # the central 80 % are then the 20 bins of the duty factor
    time = _ms(spill, edges)
    label += f", duty factor {spill.duty_factor():.3f}"
    ax.stairs(
        100 * counts / len(spill.fate) / np.diff(time), time, color=colour, label=label, lw=1.5
    )
    if len(spill.ramp.rounds):  # a corrected ramp has left the design's forecast behind
        return
    expected = np.interp(edges, np.arange(spill.ramp.turns), spill.ramp.expected)
    ax.plot((time[1:] + time[:-1]) / 2, 100 * np.diff(expected) / np.diff(time), ":", color=colour)


def _draw_losses(ax: Axes, spill: Spill, colour: str, label: str) -> None:
    turns = np.linspace(0, spill.ramp.turns, 400)
    for fate, place, style in (("foil", "on the foil", "-"), ("lost", "elsewhere", "--")):
        so_far = np.searchsorted(np.sort(spill.turn[spill.fate == fate]), turns)
        share = 100 * so_far / len(spill.fate)
        text = f"{label}, {share[-1]:.2f} % {place}"
        ax.plot(_ms(spill, turns), share, style, color=colour, label=text)


def _draw_phase_space(ax: Axes, spill: Spill, label: str) -> None:
    out, foil = spill.extracted, spill.fate == "foil"
    foil &= spill.element == ("septum" + f"_{len(spill.other_septa) + 1}" * bool(spill.other_septa))
    q = spill.plane
    x, px = 1e3 * getattr(spill, q), 1e3 * getattr(spill, "p" + q)
    dots = ax.scatter(x[out], px[out], 3, _ms(spill, spill.turn[out]), lw=0, rasterized=True)
    ax.figure.colorbar(dots, ax=ax, label="time [ms]")
    faces = 1e3 * (spill.position + np.sign(spill.position) * np.array([0, spill.thickness]))
    ax.axvspan(*faces, color=FOIL, alpha=0.3, label="foil")
    ax.plot(x[foil], px[foil], ".", ms=2, color=FOIL, label="lost on the foil", rasterized=True)
    place = f" at {spill.at}" if spill.at else ""
    ax.set(title=f"Extracted{place}: {label}", xlabel=f"${q}$ [mm]", ylabel=f"$p_{q}$ [mrad]")
    ax.legend(fontsize="small", frameon=False, markerscale=3)
