"""The picture of a batch's drift."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from gakde._model.alarms.reports import DriftReport
from gakde.plot._style import DATA, INK, KEPT, LEGEND, WASH, panel

FEWEST_COLUMNS, MOST_COLUMNS = 6, 20


def drift(report: DriftReport, *, ax: Axes | None = None) -> Axes:
    """Draw `TableMonitor.drift`: each column's greatest change, as a share of rows then and now.

    The columns that drifted come first, in colour, and a few others follow for comparison.
    """
    if not isinstance(report, DriftReport):
        raise ValueError(
            f"report must come from monitor.drift(x), not be a {type(report).__name__}."
        )
    n_drifted = len(report.drifted)
    changes = report._changes[: np.clip(n_drifted + 2, FEWEST_COLUMNS, MOST_COLUMNS)]
    shares, usual = np.array([(change.share, change.usual_share) for change in changes]).T
    rows = np.arange(len(changes))
    ax, drifted = panel(ax, 1.4 + 0.35 * len(rows)), rows < n_drifted
    ax.hlines(rows, usual, shares, colors=[KEPT if d else WASH for d in drifted], linewidth=3)
    ax.plot(usual, rows, "o", color=DATA, markerfacecolor="white", label="normal rows")
    for chosen, color, name in ((drifted, KEPT, "batch, drifted"), (~drifted, INK, "batch")):
        if chosen.any():
            ax.plot(shares[chosen], rows[chosen], "o", color=color, markersize=5, label=name)
    labels = [f"{report._labels[row]}: {report._events[row]}" for row in rows]
    ax.set_yticks(rows, labels, fontsize="small", parse_math=False, usetex=False)
    ax.set(xlabel="share of rows", xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **LEGEND)
    return ax
