"""The colours, axes and labels that the pictures share. Nothing here changes rcParams."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

INK = "#1b4f7c"
KEPT = "#e8710a"
DATA = "#3c4650"
WASH = "#c5d5e4"
SHADES = LinearSegmentedColormap.from_list("gakde", ["#f1f6fb", "#9cc5e6", "#3f86bf", "#123a63"])
LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that pyplot manages, so that notebooks and `show` find it."""
    # Importing pyplot picks a back end, which a server that brings its own axes does not want.
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def panel(ax: Axes | None, height: float = 3.8) -> Axes:
    """Return the caller's flat axes as they are, or new ones."""
    if ax is None:
        return bare(new_figure(6.4, height).add_subplot())
    if not isinstance(ax, Axes) or ax.name == "3d":
        raise ValueError(f"ax must be one two-dimensional matplotlib Axes, not {ax!r:.80}.")
    return ax


def bare(ax: Axes) -> Axes:
    """Remove the frame's top and right."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(axis: Any, text: str) -> None:
    """Name an axis in plain text: a column's name may hold dollar signs."""
    axis.set_label_text(text, parse_math=False, usetex=False)
