"""Mu2e's slow extraction from the Delivery Ring: a ramp designed, corrected and tracked."""

from importlib import import_module
from pathlib import Path
from typing import Any

import xtrack as xt

from ..spill.design import design_ramp
from ..spill.flatten import flatten_ramp
from ..spill.simulation import simulate_spill

KNOB, TURNS = "k1l_ramp", 25_000
SEXTUPOLES = 0.38  # of the fitted strengths: a separatrix that holds the beam and clears the septum
NEMITT = 20e-6 / 6  # rms, from 20 pi mm mrad at 95 %
BEAM: dict[str, Any] = {"nemitt_x": NEMITT, "nemitt_y": NEMITT, "sigma_delta": 3e-4}
SEPTUM: dict[str, Any] = {"position": -12.5e-3, "at": "ess1", "thickness": 50e-6, "gap": 14e-3}


def ring_for_spill() -> xt.Line:
    """The Delivery Ring at the start of a spill, with the RF off."""
    line = import_module("...lattices", __package__).delivery_ring()
    for family in ("k2l_a", "k2l_b"):
        line[family] *= SEXTUPOLES
    line["v_rf"] = 0
    return line


def spill_study(
    out: Path, num_particles: int = 10_000, turns: int = TURNS, progress: bool = False
) -> str:
    """Write mu2e_spill.txt, mu2e_spill.png and mu2e_ramp.json into `out`, and return the text."""
    from ...plot.files import save_picture

    out = Path(out)
    out.mkdir(parents=True, exist_ok=True)
    line = ring_for_spill()
    run: dict[str, Any] = {**SEPTUM, **BEAM, "num_particles": num_particles, "progress": progress}
    designed = design_ramp(line, KNOB, turns, **BEAM)
    ramps = {"corrected": flatten_ramp(line, designed, rounds=3, **run), "designed": designed}
    spills = {name: simulate_spill(line, ramp, seed=1, **run) for name, ramp in ramps.items()}

    introduction = f"""The spill

The harmonic sextupoles are at {SEXTUPOLES} of the fitted strengths, and the RF is off. The beam has
20 pi mm mrad (95 %, normalised) and an assumed momentum spread of {BEAM["sigma_delta"]:g}. The foil
stands at x = {1e3 * SEPTUM["position"]:g} mm. These are not operational values."""
    sections = (f"The {name} ramp: {ramps[name]}\n{spill}" for name, spill in spills.items())
    text = "\n\n".join([introduction, *sections]) + "\n"
    (out / "mu2e_spill.txt").write_text(text, encoding="utf-8")
    ramps["corrected"].to_json(out / "mu2e_ramp.json")
    first, second = spills.values()
    save_picture(
        lambda figure: first.plot(second, labels=list(spills), figure=figure),
        out / "mu2e_spill.png",
        (9.6, 6.6),
    )
    return text
