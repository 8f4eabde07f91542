"""Pictures of the genetic algorithm's run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gakde.plot._scene import fitted
from gakde.plot._style import INK, KEPT, LEGEND, panel


def fitness(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a fitted `GAKDE`'s best and mean fitness by generation. Higher is better."""
    history = fitted(estimator, "history_")
    ax = panel(ax)
    _trace(ax, history, "fitness", color=INK, linewidth=1.8, label="best", zorder=3)
    _trace(ax, history, "mean_fitness", color=KEPT, linewidth=1.1, label="population mean")
    ax.set_ylabel("fitness")
    ax.legend(loc="lower right", **LEGEND)
    return ax


def bandwidth(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the bandwidth, h, of a fitted `GAKDE`'s best chromosome by generation."""
    history = fitted(estimator, "history_")
    ax = panel(ax)
    _trace(ax, history, "bandwidth", color=INK, linewidth=1.8)
    ax.set_ylabel("bandwidth")
    return ax


def multiplicities(estimator: Any, *, by_row: bool = False, ax: Axes | None = None) -> Axes:
    """Draw how many rows a fitted `GAKDE`'s winning chromosome holds once, twice, and so on.

    With `by_row`, draw instead each row's multiplicity at its number in X.
    """
    rows, counts = np.unique(fitted(estimator, "chromosome_"), return_counts=True)
    ax = panel(ax)
    if by_row:
        ax.vlines(rows, 0, counts, color=INK, linewidth=1)
        ax.plot(rows, counts, "o", color=KEPT, markeredgecolor="white", markeredgewidth=0.6)
        ax.set(xlabel="row", ylabel="multiplicity", ylim=(0, 1.08 * counts.max()))
    else:
        ax.bar(*np.unique(counts, return_counts=True), color=INK)
        ax.set(xlabel="multiplicity", ylabel="rows")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(_whole_numbers())
    return ax


def _trace(ax: Axes, history: Any, field: str, **style: Any) -> None:
    # A line through one point would be invisible.
    marker = "o" if len(history) == 1 else ""
    ax.plot(history["generation"], history[field], marker=marker, **style)
    ax.set_xlabel("generation")
    ax.xaxis.set_major_locator(_whole_numbers())


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
