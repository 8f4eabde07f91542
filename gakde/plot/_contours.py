"""Pictures of a density."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from gakde._frames.arrays import as_floats
from gakde._model.selection import Column, Columns
from gakde._typing import Floats
from gakde.plot._layers import add_legend, draw_contours, draw_curve, draw_interval, split_style
from gakde.plot._scene import Limits, Scene, limits, mesh, scene_of
from gakde.plot._style import SHADES, bare, label, new_figure, panel

# Beyond this, a grid's panels are too small to read.
MOST_COLUMNS = 10


def curve(
    model: Any,
    X: ArrayLike | None = None,
    *,
    column: Column | None = None,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the density of one column of numbers, with any kept rows sized by weight.

    Parameters
    ----------
    model : KernelMixture, TableMixture or fitted estimator
    X : array_like of shape (n, d), or a data frame, optional
        Rows to draw as a histogram. An array has all the model's columns.
    column : int or str, optional
        Needed if the model has more than one.
    sample_weight : array_like of shape (n,), optional
        The weights of X's rows.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    **style
        Keywords of `Axes.plot` for the curve, such as `color`, `linestyle` and `label`.
    """
    scene = scene_of(model, X, sample_weight, column, "column", range(1, 2))
    ax = panel(ax)
    draw_curve(ax, scene, limits(scene.mixture), style)
    label(ax.xaxis, scene.titles[0])
    label(ax.yaxis, "density")
    add_legend(ax, ax, loc="best")
    return ax


def contours(
    model: Any,
    X: ArrayLike | None = None,
    *,
    columns: Columns | None = None,
    masses: ArrayLike = (0.25, 0.5, 0.75, 0.95),
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the contours of two columns, labelled by the mass that each encloses.

    Parameters
    ----------
    model : KernelMixture, TableMixture or fitted estimator
    X : array_like of shape (n, d), or a data frame, optional
        Rows to draw as dots. An array has all the model's columns.
    columns : two ints or strs, optional
        The horizontal and the vertical one. Needed if the model has more than two.
    masses : array_like
        Each in (0, 1).
    sample_weight : array_like of shape (n,), optional
        The weights of X's rows. The dots are then a sample by those weights.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    **style
        A line's `color`, `linewidth`, `linestyle`, `alpha` and `label`, or keywords of
        `Axes.contour`.
    """
    scene, masses = (
        scene_of(model, X, sample_weight, columns, "columns", range(2, 3)),
        _check_masses(masses),
    )
    ax = panel(ax, height=5.2)
    views = _views(scene, masses.max())
    draw_contours(ax, scene, views, masses, style)
    label(ax.xaxis, scene.titles[0])
    label(ax.yaxis, scene.titles[1])
    add_legend(ax, ax, loc=_emptiest_corner(scene, views))
    return ax


def pairs(
    model: Any,
    X: ArrayLike | None = None,
    *,
    columns: Columns | None = None,
    masses: ArrayLike = (0.5, 0.95),
    sample_weight: ArrayLike | None = None,
    **style: Any,
) -> Figure:
    """Draw each column's `curve` on a diagonal, and each pair's `contours` below it.

    The arguments are those of `contours`, with up to ten `columns`. Above each curve stand its
    median, and the central interval of the greatest of the `masses`.
    """
    scene = scene_of(model, X, sample_weight, columns, "columns", range(1, MOST_COLUMNS + 1))
    masses = _check_masses(masses)
    count, views = len(scene.titles), _views(scene, masses.max())
    side = min(16, 2 + 2 * count)
    figure = new_figure(side, side)
    grid = figure.add_gridspec(count, count)
    scale = (side / count / 5.2) ** 1.3
    tops: list[Axes] = []
    for row in range(count):
        for column in range(row + 1):
            ax = bare(
                figure.add_subplot(grid[row, column], sharex=tops[column] if column < row else None)
            )
            if column == row:
                tops.append(ax)
                single = scene.select([row])
                draw_curve(ax, single, views[row], split_style(style)[0], scale)
                draw_interval(ax, single, masses.max())
                ax.set_yticks([])
                ax.spines["left"].set_visible(False)
            else:
                pair = scene.select([column, row])
                draw_contours(ax, pair, [views[column], views[row]], masses, style, scale)
                ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            ax.tick_params(labelsize="small")
            label(ax.xaxis, scene.titles[column])
            label(ax.yaxis, scene.titles[row] if row else "")
            ax.label_outer()
    add_legend(figure.axes[min(1, count - 1)], figure, loc="upper right")
    # What is out of view differs from panel to panel.
    for text in (text for legend in figure.legends for text in legend.get_texts()):
        if text.get_text().endswith(" out of view)"):
            text.set_text("data")
    return figure


def surface(model: Any, *, columns: Columns | None = None, ax: Axes | None = None) -> Axes:
    """Draw the density of two columns in perspective.

    The arguments are those of `contours`, but `ax` must have ``projection="3d"``.
    """
    scene = scene_of(model, None, None, columns, "columns", range(2, 3))
    if ax is not None and getattr(ax, "name", None) != "3d":
        raise ValueError('ax must be three-dimensional: make it with projection="3d".')
    space: Any = new_figure(6.4, 5.2).add_subplot(projection="3d") if ax is None else ax
    views = _views(scene)
    points, values, factors = mesh(scene.mixture, views, 90)
    density = scene.mixture.pdf(values) * factors
    space.plot_surface(
        *points.transpose(2, 0, 1),
        density,
        rstride=1,
        cstride=1,
        cmap=SHADES,
        norm=PowerNorm(0.5),  # so that low hills show beside a peak
        linewidth=0,  # the mesh is uneven, and its lines would bunch into false ridges
        antialiased=False,
    )
    space.set(xlim=views[0], ylim=views[1], zlim=(0, density.max() or 1))
    axes = (space.xaxis, space.yaxis, space.zaxis)
    for axis, title in zip(axes, [*scene.titles, "density"], strict=True):
        label(axis, title)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_pane_color((1, 1, 1, 0))
    if ax is None:
        space.view_init(elev=38, azim=-65)
        space.set_box_aspect((4, 4, 2.4))
        space.grid(False)
    drawn: Axes = space
    return drawn


def _check_masses(masses: ArrayLike) -> Floats:
    values = as_floats(masses, "masses").ravel()
    if not (len(values) and ((values > 0) & (values < 1)).all()):
        raise ValueError(f"masses must be one or more numbers in (0, 1), not {masses!r:.80}.")
    return values


def _views(scene: Scene, mass: float = 0.95) -> list[Limits]:
    """Return each column's limits, wide enough for the contour of this mass."""
    tail = float(np.clip((1 - mass) / 20, 1e-15, 1e-3))
    return [limits(scene.mixture.marginal(column), tail) for column in range(len(scene.titles))]


def _emptiest_corner(scene: Scene, views: list[Limits]) -> str:
    """Place the legend by mass, for matplotlib's own search would visit every dot."""
    (left, right), (bottom, top) = views
    width, height = 0.35 * (right - left), 0.2 * (top - bottom)
    corners = {
        "upper right": (right - width, top - height),
        "upper left": (left, top - height),
        "lower right": (right - width, bottom),
        "lower left": (left, bottom),
    }
    offsets = scene.mixture.sample(1000, 0)[:, None] - np.array(list(corners.values()))
    counts = ((offsets >= 0) & (offsets <= [width, height])).all(axis=2).sum(axis=0)
    return list(corners)[int(counts.argmin())]
