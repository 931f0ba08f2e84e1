"""Pictures drawn straight to a file, with no window and no global state."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure


def save_picture(
    draw: Callable[[Figure], object], path: Path, size: tuple[float, float] = (6.4, 5)
) -> None:
    figure = Figure(figsize=size, layout="constrained")
    draw(figure)
    figure.savefig(path, dpi=200, format=path.suffix[1:].lower() or "png")
