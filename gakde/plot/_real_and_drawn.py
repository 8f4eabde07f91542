"""A table's rows beside rows drawn from its model."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gakde._model.selection import Column, Columns, find_columns
from gakde._model.table_mixture import TableMixture
from gakde._schema.batch import Batch
from gakde._typing import Floats, RandomState
from gakde._validation import check_random_state
from gakde.columns import Category, Ignored, Timestamp
from gakde.plot._scene import fitted
from gakde.plot._style import DATA, INK, KEPT, LEGEND, WASH, bare, label, new_figure

MOST_COLUMNS, MOST_ROWS, MOST_TICKS = 6, 3_000, 12
# The commonest levels get these, and all others grey.
COLOURS = (INK, KEPT, "#2a9d8f", "#a23b72", "#c9a100", "#6f9fd8")


def real_and_drawn(
    model: Any,
    X: Any,
    *,
    columns: Columns | None = None,
    by: Column | None = None,
    random_state: RandomState = 0,
) -> Figure:
    """Draw a table's rows on the left, and as many from its model on the right.

    Parameters
    ----------
    model : TableMixture or a fitted TableKDE
    X : data frame, dict of columns, or array
        The real rows. At most 3,000 are shown.
    columns : sequence of int or str, optional
        Two to six. Each is drawn against the next. By default, the first three, numbers first.
    by : int or str, optional
        A category that colours the points.
    random_state : int, Generator or RandomState, optional
    """
    mixture = model if isinstance(model, TableMixture) else fitted(model, "mixture_")
    if not isinstance(mixture, TableMixture):
        raise ValueError("This picture needs a TableMixture or a fitted TableKDE. Use `pairs`.")
    kinds, titles = list(mixture.columns.values()), [str(key) for key in mixture.columns]
    d, names = mixture.n_features, mixture.feature_names
    shown = (column for column in range(d) if not isinstance(kinds[column], Ignored | Timestamp))
    chosen = sorted(shown, key=lambda column: isinstance(kinds[column], Category))[:3]
    if columns is not None:
        chosen = find_columns(columns, d, names, "columns")
    if not 2 <= len(chosen) <= MOST_COLUMNS:
        raise ValueError(f"This picture shows 2 to {MOST_COLUMNS} columns, not {len(chosen)}.")
    rng, real = check_random_state(random_state), Batch(mixture._schema, X).values
    real = real[rng.permutation(len(real))[:MOST_ROWS]]
    tables = {"Real": real, "Drawn": mixture._draw(len(real), rng)}
    hue, hues = None, {}
    if by is not None:
        hue = find_columns([by], d, names, "by")[0]
        if not isinstance(kind := kinds[hue], Category):
            raise ValueError(f"by must be a category, but {titles[hue]!r} is {kind}.")
        levels = kind.levels or ()
        counts = (real[:, [hue]] == np.arange(len(levels))).sum(axis=0)
        commonest = sorted(np.argsort(-counts, kind="stable")[: len(COLOURS)])
        hues = {code: str(levels[code]).replace("$", r"\$") for code in commonest}

    figure = new_figure(9, 0.4 + 2.9 * (len(chosen) - 1))
    grid = figure.subplots(len(chosen) - 1, 2, sharex="row", sharey="row", squeeze=False)
    for axes, pair in zip(grid, pairwise(chosen), strict=True):
        for ax, cells in zip(axes, tables.values(), strict=True):
            points = cells[:, pair]
            for side, (column, axis) in enumerate(zip(pair, (ax.xaxis, ax.yaxis), strict=True)):
                label(axis, titles[column])
                if isinstance(kind := kinds[column], Category):
                    points[:, side] += rng.uniform(-0.3, 0.3, len(points))
                    ticks = [str(level) for level in kind.levels or ()]
                    if len(ticks) <= MOST_TICKS:
                        axis.set_ticks(range(len(ticks)), ticks, parse_math=False)
            _scatter(bare(ax), points, None if hue is None else cells[:, hue], hues)
        label(axes[1].yaxis, "")
    for ax, title in zip(grid[0], tables, strict=True):
        ax.set_title(title)
    if hues:
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", **LEGEND)
    return figure


def _scatter(ax: Axes, points: Floats, codes: Floats | None, hues: dict[Any, str]) -> None:
    style: dict[str, Any] = {"s": 14 if len(points) < 1000 else 5, "alpha": 0.7, "linewidths": 0}
    if codes is None:
        ax.scatter(*points.T, color=DATA, **style)
        return
    ax.scatter(*points[~np.isin(codes, list(hues))].T, color=WASH, **style)
    for (code, level), colour in zip(hues.items(), COLOURS, strict=False):
        ax.scatter(*points[codes == code].T, color=colour, label=level, **style)
