"""Pictures of which cells make rows odd, and of a batch's drift."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from gakde._alarms.reports import DriftReport
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.table_mixture import TableMixture
from gakde._typing import Floats
from gakde.plot._scene import fitted
from gakde.plot._style import DATA, INK, KEPT, LEGEND, SHADES, WASH, panel

MOST_ROWS = MOST_COLUMNS = 20
# The scale always reaches this far, so that an ordinary row looks ordinary.
LEAST_TOP = 8.0
TITLE = "surprise, given the rest of the row"
# A picture of drift shows at least this many columns.
FEWEST_COLUMNS = 6


def explanation(model: Any, X: Any, *, ax: Axes | None = None) -> Axes:
    """Draw `explain`: a bar for each cell of one row, or a heat map of several rows.

    Of more than 20 rows or columns, those with the oddest cells are shown. Rows are labelled by
    their index in X.
    """
    is_mixture = isinstance(model, KernelMixture | TableMixture)
    mixture = model if is_mixture else fitted(model, "mixture_", mixture=True)
    surprises = mixture.explain(X).reshape(-1, mixture.n_features)
    if not len(surprises):
        raise ValueError("X has no rows to explain.")
    rows = _oddest(surprises.max(axis=1), MOST_ROWS)
    columns = _oddest(surprises[rows].max(axis=0), MOST_COLUMNS)
    names = mixture.feature_names or [f"column {j}" for j in range(mixture.n_features)]
    shown = surprises[np.ix_(rows, columns)]
    top = shown[np.isfinite(shown)].max(initial=LEAST_TOP)
    ax = panel(ax, 1.2 + 0.3 * max(len(columns), 4))
    if len(rows) == 1:
        _bars(ax, shown[0], top)
    else:
        _heat_map(ax, shown.T, top)
        ax.set_xticks(range(len(rows)), map(str, rows), fontsize="small", rotation=90)
    ax.set_yticks(range(len(columns)), [names[j] for j in columns], parse_math=False, usetex=False)
    return ax


def _oddest(surprises: Floats, count: int) -> list[int]:
    return list(np.argsort(-surprises, kind="stable")[:count])


def _text(surprise: float) -> str:
    return f"{surprise:.1f}" if surprise < 10 else f"{surprise:.{3 if surprise < 999.5 else 1}g}"


def _bars(ax: Axes, surprises: Floats, top: float) -> None:
    colors = [KEPT] + [INK] * (len(surprises) - 1)
    bars = ax.barh(range(len(surprises)), np.minimum(surprises, 1.05 * top), color=colors)
    ax.bar_label(bars, list(map(_text, surprises)), padding=3, fontsize="small")
    ax.set(xlabel=TITLE, xlim=(0, 1.15 * top), ylim=(len(surprises) - 0.4, -0.6))


def _heat_map(ax: Axes, surprises: Floats, top: float) -> None:
    from matplotlib.colors import SymLogNorm

    # Logarithmic at the top, so that one extreme cell does not wash out the others.
    norm = SymLogNorm(LEAST_TOP, vmin=0, vmax=top)
    ax.imshow(np.minimum(surprises, top), cmap=SHADES, norm=norm, aspect="auto")
    for row, column in enumerate(surprises.argmax(axis=0)):
        value = surprises[column, row]
        color = "white" if norm(min(value, top)) > 0.55 else INK
        ax.text(
            row, column, _text(value), ha="center", va="center", color=color, fontsize="x-small"
        )
    ax.set_title(TITLE, fontsize="medium")
    ax.set_xlabel("row")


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
