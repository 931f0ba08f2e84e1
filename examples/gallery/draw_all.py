"""Redraw the quantitative figures of the McMillan multipole paper into a directory."""

import argparse
import importlib
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

FIGURES = (
    "parametrised_orbit",
    "spectra",
    "detunings",
    "stability_diagrams",
    "henon_detuning",
    "henon_amplitudes",
    "bifurcations",
    "lissajous",
)


def draw_all(out):
    out.mkdir(parents=True, exist_ok=True)
    for name in FIGURES:
        with matplotlib.rc_context({"font.size": 9, "figure.dpi": 90, "lines.linewidth": 1.2}):
            canvas = FigureCanvasAgg(importlib.import_module(name).draw())
            canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        # A palette keeps the files small.
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(out / f"{name}.png", optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the directory for the PNG files")
    draw_all(parser.parse_args().out)
