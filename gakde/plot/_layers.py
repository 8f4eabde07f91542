"""Draws a density of one or two columns, with its data and kept rows, on given axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gakde._typing import Floats
from gakde.plot._scene import Limits, Scene, knots, ridge_mesh
from gakde.plot._style import DATA, INK, KEPT, LEGEND, SHADES, WASH

KEPT_LABEL = "kept rows, by weight"


def draw_curve(ax: Axes, scene: Scene, view: Limits, scale: float = 1) -> None:
    """Draw the density over the data's histogram, with the kept rows on the axis."""
    mixture = scene.mixture
    x = knots(mixture, view, 800)
    density = mixture.pdf(x)
    if scene.rows is None:
        ax.fill_between(x, density, color=WASH, alpha=0.6, linewidth=0)
    else:
        values = scene.rows[~np.isnan(scene.rows)]
        inside = values[_in_view(values[:, None], [view])]
        edges = _bin_edges(inside, view)
        # Rows out of view count too, so that the bars are on the density's scale.
        heights = np.histogram(inside, edges)[0] / (max(1, len(values)) * np.diff(edges))
        ax.stairs(heights, edges, fill=True, color=WASH, label=_data_label(values, inside))
    ax.plot(x, density, color=INK, linewidth=1.8 * np.sqrt(scale), label="density")
    shown, sizes = _kept(scene, [view], scale)
    _mark_kept(ax, shown[:, 0], np.zeros(len(shown)), sizes, zorder=4, clip_on=False)
    ax.set_xlim(view)
    ax.set_ylim(bottom=0, auto=None)


def draw_contours(
    ax: Axes, scene: Scene, views: list[Limits], masses: Floats, scale: float = 1
) -> None:
    """Draw the regions of highest density, the data on them, and the kept rows on top."""
    mixture = scene.mixture
    points = ridge_mesh(mixture, views, 180)
    x, y = points[..., 0], points[..., 1]
    # In logs a kernel is a paraboloid, which interpolates well and cannot underflow.
    levels, firsts = np.unique(mixture.hdr_level(masses, log=True), return_index=True)
    scores = np.maximum(mixture.logpdf(points), levels[0] - 50)
    ceiling = max(scores.max(), levels[-1]) + 1
    colors = SHADES(np.linspace(0.03, 0.42, len(levels)))
    ax.contourf(x, y, scores, [*levels, ceiling], colors=colors, zorder=0.5)
    if scene.rows is not None:
        rows = scene.rows[~np.isnan(scene.rows).any(axis=1)]
        inside = rows[_in_view(rows, views)]
        crowd = max(1.0, len(inside) / (400 * scale))
        ax.plot(
            *inside.T,
            "o",
            color=DATA,
            markersize=max(1.1, 3 * crowd**-0.25),
            markeredgewidth=0,
            alpha=max(0.03, 0.6 * crowd**-0.45),
            rasterized=len(inside) > 2000,
            zorder=1,
            label=_data_label(rows, inside),
        )
    lines = ax.contour(
        x, y, scores, levels, colors=INK, linewidths=np.sqrt(scale), linestyles="solid", zorder=2
    )
    shown, sizes = _kept(scene, views, scale)
    _mark_kept(ax, shown[:, 0], shown[:, 1], sizes, zorder=3, alpha=0.9)
    ax.set(xlim=views[0], ylim=views[1])
    _label_contours(ax, lines.get_paths(), masses[firsts], views, shown, 6 + 2.5 * scale)


def add_legend(ax: Axes, owner: Axes | Figure, **options: Any) -> None:
    """Explain the marks of `ax`. The data's own markers can be too faint to serve as a key."""
    handles, labels = ax.get_legend_handles_labels()
    for index, (handle, text) in enumerate(zip(handles, labels, strict=True)):
        if text == KEPT_LABEL:
            handles[index] = Line2D([], [], linestyle="", marker="o", color=KEPT)
        elif text.startswith("data") and isinstance(handle, Line2D):
            handles[index] = Line2D([], [], linestyle="", marker="o", markersize=3, color=DATA)
    owner.legend(handles, labels, **LEGEND, **options)


def _label_contours(
    ax: Axes, lines: Sequence[Path], masses: Floats, views: list[Limits], kept: Floats, size: float
) -> None:
    """Label each contour once, where it is clearest of other labels, contours and kept rows.

    matplotlib's `clabel` labels every island, and lets the labels collide.
    """
    corner, extent = np.min(views, axis=1), np.ptp(views, axis=1)
    paths = [(_outline(line) - corner) / extent for line in lines]
    marks, taken = (kept[:200] - corner) / extent, np.empty((0, 2))
    # The innermost contour has the least room, so it chooses first.
    for level in reversed(range(len(paths))):
        spots = paths[level][(np.abs(paths[level] - 0.5) < 0.46).all(axis=1)]
        if not len(spots):
            continue
        others = np.concatenate([marks, *paths[:level], *paths[level + 1 :]])
        room = np.minimum(_nearest_distances(spots, others), 0.05) + np.minimum(
            _nearest_distances(spots, taken), 0.12
        )
        # Among equals, the spot farthest up and to the right lines the labels up.
        spot = spots[np.argmax(room + 0.005 * spots.sum(axis=1))]
        taken = np.vstack([taken, spot])
        x, y = corner + spot * extent
        ax.text(
            x,
            y,
            f"{100 * masses[level]:.10g}%",
            color=INK,
            fontsize=size,
            ha="center",
            va="center",
            usetex=False,
            zorder=5,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
        )


def _outline(contour: Path) -> Floats:
    """Return a few hundred points of a contour, without islands that a label would hide."""
    starts = np.flatnonzero(np.asarray(contour.codes) == Path.MOVETO)
    islands = np.split(np.asarray(contour.vertices), starts[1:])
    longest = max(map(len, islands))
    points = np.concatenate([island for island in islands if 2 * len(island) >= longest])
    return points[:: 1 + len(points) // 400]


def _nearest_distances(points: Floats, others: Floats) -> Floats:
    """Return each point's distance from the nearest of the others."""
    from scipy.spatial.distance import cdist

    return np.asarray(cdist(points, others).min(axis=1, initial=np.inf))


def _kept(scene: Scene, views: list[Limits], scale: float) -> tuple[Floats, Floats]:
    """Return the centres in view, heaviest first so that none is hidden, and their areas."""
    centers, weights = scene.mixture.centers, scene.mixture.weights
    shown = np.flatnonzero(_in_view(centers, views) & (weights > 0))
    shown = shown[np.argsort(-weights[shown], kind="stable")]
    area = scale * min(1800, 170 / weights.max())
    return centers[shown], np.maximum(area * weights[shown], min(5, area / len(weights)))


def _mark_kept(ax: Axes, x: Floats, y: Floats, sizes: Floats, **style: Any) -> None:
    rims = list(np.sqrt(sizes) / 14)
    ax.scatter(x, y, sizes, KEPT, edgecolors="white", linewidths=rims, label=KEPT_LABEL, **style)


def _bin_edges(values: Floats, view: Limits) -> Floats:
    """Give each bin of rounded data equally many possible values, or the bars would be jagged."""
    width = (view[1] - view[0]) / np.clip(2.5 * len(values) ** (1 / 3), 10, 90)
    start, distinct = view[0], np.unique(values)
    if len(distinct) > 2 and (step := np.diff(distinct).min()) > width / 20:
        width = step * max(1, round(width / step))
        start = distinct[0] - step / 2 - width * np.ceil((distinct[0] - view[0]) / width)
    return np.asarray(start + width * np.arange(np.ceil((view[1] - start) / width) + 1))


def _in_view(rows: Floats, views: list[Limits]) -> NDArray[np.bool_]:
    low, high = np.transpose(views)
    return np.asarray(((low <= rows) & (rows <= high)).all(axis=1))


def _data_label(rows: Floats, inside: Floats) -> str:
    hidden = len(rows) - len(inside)
    return f"data ({hidden:,} out of view)" if hidden else "data"
