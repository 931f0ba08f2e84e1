"""A legend that covers no data."""

from math import ceil

from matplotlib.axes import Axes


def legend_above(ax: Axes, columns: int = 4) -> None:
    """Put the legend between the frame and the title."""
    count = len(ax.get_legend_handles_labels()[1])
    rows = ceil(count / columns)
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=ceil(count / rows),
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.6,
        handletextpad=0.5,
    )
    ax.set_title(ax.get_title(), pad=(1.5 * rows + 1) * legend.prop.get_size_in_points())
