"""Draws a density of one or two columns, with its data and kept rows, on given axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gakde._model.kernel_mixture import KernelMixture
from gakde._rows.sampling import subsample
from gakde._rows.table import effective_rows
from gakde._typing import Floats
from gakde.plot._scene import (
    Limits,
    Scene,
    block_edges,
    grid,
    log_levels,
    points_of_mass,
    ridge_mesh,
)
from gakde.plot._style import DATA, INK, KEPT, LEGEND, SHADES

KEPT_LABEL = "kept rows, by weight"
# The keywords of a line that contours take too.
LINE_KEYWORDS = ("color", "linewidth", "linestyle", "alpha", "label")
# A curve's body is its highest running median, over this share of the view.
BODY_WINDOW = 0.03
# A peak this many times as high as the body is a needle, which would flatten the rest.
NEEDLE_HEIGHT = 4
# Needles are cut at this many times the body's height.
CUT_HEIGHT = 1.5
# If they are more than this many, they are the picture, and stay whole.
MOST_NEEDLES = 4
# So they do if more than this share of the mass would be cut off.
MOST_CUT = 0.3

Style = dict[str, Any]


def draw_curve(ax: Axes, scene: Scene, view: Limits, style: Style, scale: float = 1) -> None:
    """Draw the density over the data's histogram, with any kept rows on the axis."""
    mixture, (x, values, factors) = scene.mixture, grid(scene.mixture, view, 800)
    density, points = mixture.pdf(values) * factors, points_of_mass(mixture, view)
    density, needles = _cut_needles(x, density)
    usual = {"color": INK, "linewidth": 1.8 * np.sqrt(scale), "label": "density"}
    (line,) = ax.plot(x, density, **usual | normalize_kwargs(style, Line2D))
    color = line.get_color()
    for peak, height in needles:
        rounded, side = float(f"{height:.2g}"), "left" if peak < np.mean(view) else "right"
        text = f" \N{UPWARDS ARROW} {rounded:g} "
        ax.text(peak, density.max(), text, color=color, ha=side, va="top", usetex=False)
    if scene.rows is None:
        ax.fill_between(x, density, color=color, alpha=0.15, linewidth=0)
    else:
        rows, weights = _complete_rows(scene)
        inside = _in_view(rows, [view]) & ~np.isin(rows[:, 0], points)
        edges = _bin_edges(rows[inside, 0], effective_rows(weights) if len(rows) else 0, view)
        if len(blocks := block_edges(mixture, view)):
            edges = blocks
        # Rows out of view count too, so that the bars are on the density's scale.
        shares = np.histogram(rows[inside, 0], edges, weights=weights[inside] / weights.sum())[0]
        text = _data_label(_in_view(rows, [view]))
        ax.stairs(shares / np.diff(edges), edges, fill=True, color=color, alpha=0.2, label=text)
    # A point of mass has no height on this scale, so a line marks it, with its probability.
    for point in points[_in_view(points[:, None], [view])]:
        ax.axvline(point, ymax=0.9, color=color, linewidth=line.get_linewidth())
        text, place = f"{100 * mixture.pdf(point):.2g}%", ax.get_xaxis_transform()
        ax.text(point, 0.91, text, transform=place, color=color, ha="center", size="small")
    if scene.has_kept_rows:
        shown, sizes = _kept(scene, [view], scale)
        _mark_kept(ax, shown[:, 0], np.zeros(len(shown)), sizes, zorder=4, clip_on=False)
    ax.set_xlim(view)
    ax.set_ylim(bottom=0, auto=None)


def _cut_needles(x: Floats, density: Floats) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the curve as it is to be drawn, and the place and height of each peak that was cut."""
    from scipy.ndimage import find_objects, label, median_filter

    even = np.interp(np.linspace(x[0], x[-1], len(x)), x, density)
    body = median_filter(even, 1 + int(BODY_WINDOW * len(x)), mode="nearest").max()
    excess = np.maximum(density - CUT_HEIGHT * body, 0)
    runs = find_objects(label(excess > 0)[0])
    mass = np.diff(x) @ (excess[1:] + excess[:-1]) / 2
    if density.max() <= NEEDLE_HEIGHT * body or len(runs) > MOST_NEEDLES or mass > MOST_CUT:
        return density, []
    peaks = [(x[run][density[run].argmax()], density[run].max()) for run in runs]
    return np.minimum(density, CUT_HEIGHT * body), peaks


def draw_interval(ax: Axes, scene: Scene, mass: float) -> None:
    """Mark the central interval of this mass, and give it and the median as the title."""
    low, median, high = scene.mixture.ppf([(1 - mass) / 2, 0.5, (1 + mass) / 2])
    for end in (low, high):
        ax.axvline(end, ymax=0.95, color=DATA, linewidth=0.7, linestyle=":")
    # The interval's width gets two or three digits, however far it lies from zero.
    size = max(abs(low), abs(high))
    digits = 3 + int(np.log10(size / (high - low))) if high > low else 6
    digits = max(digits, len(f"{size:.0f}")) if size < 1e7 else digits
    decimals = digits - 1 - int(np.floor(np.log10(size or 1)))
    low, median, high = (f"{round(one, decimals) + 0:.{digits}g}" for one in (low, median, high))
    ax.set_title(f"median {median}\n{_percent(mass)}: {low} to {high}", size="small", usetex=False)


def draw_contours(
    ax: Axes, scene: Scene, views: list[Limits], masses: Floats, style: Style, scale: float = 1
) -> None:
    """Draw the regions of highest density, the data on them, and any kept rows on top."""
    places, values, factors = ridge_mesh(scene.mixture, views, 180)
    x, y = places[..., 0], places[..., 1]
    # In logs a kernel is a paraboloid, which interpolates well and cannot underflow.
    with np.errstate(divide="ignore"):
        scores = scene.mixture.logpdf(values) + np.log(factors)
    levels = log_levels(scene.mixture, views, places, scores, masses)
    levels, firsts = np.unique(levels, return_index=True)
    scores = np.maximum(scores, levels[0] - 50)
    line, others = split_style(style)
    color, shades = line.get("color", INK), np.linspace(0.03, 0.42, len(levels))
    # A colour of the user's own may be one of several on these axes, so its fill is translucent.
    fills = [(color, 0.08 + 0.8 * shade) for shade in shades] if "color" in line else SHADES(shades)
    ceiling = max(scores.max(), levels[-1]) + 1
    ax.contourf(x, y, scores, [*levels, ceiling], colors=fills, zorder=0.5)
    if scene.rows is not None:
        _draw_dots(ax, scene, views, scale)
    options: Style = {
        "colors": None if "cmap" in others else [color],
        "linewidths": line.get("linewidth", np.sqrt(scale)),
        "linestyles": [line.get("linestyle", "solid")],
        "alpha": line.get("alpha"),
        "zorder": 2,
    }
    lines = ax.contour(x, y, scores, levels, **options | others)
    if "label" in line:  # contours have no entry of their own in a legend
        ax.plot([], [], **{"color": color} | line)
    shown = np.empty((0, 2))
    if scene.has_kept_rows:
        shown, sizes = _kept(scene, views, scale)
        _mark_kept(ax, shown[:, 0], shown[:, 1], sizes, zorder=3, alpha=0.9)
    ax.set(xlim=views[0], ylim=views[1])
    _label_contours(ax, lines.get_paths(), masses[firsts], views, shown, 6 + 2.5 * scale, color)


def split_style(style: Style) -> tuple[Style, Style]:
    """Return the keywords that suit both a curve and contours, and those for contours alone."""
    style = normalize_kwargs(style, Line2D)
    if is_color_like(style.get("colors")):
        style["color"] = style.pop("colors")
    line = {key: style.pop(key) for key in LINE_KEYWORDS if key in style}
    return line, style


def _draw_dots(ax: Axes, scene: Scene, views: list[Limits], scale: float) -> None:
    """Draw the rows. Of weighted ones, draw a sample by their weights."""
    rows, weights = _complete_rows(scene)
    text = _data_label(_in_view(rows, views))
    if scene.weights is not None and len(rows):
        count = round(effective_rows(weights) / 2)
        rows = rows[subsample(weights, max(count, 1), np.random.default_rng(0))[0]]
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
        label=text,
    )


def _complete_rows(scene: Scene) -> tuple[Floats, Floats]:
    """Return the rows that have weight and no missing value, and their weights."""
    assert scene.rows is not None
    weights = np.ones(len(scene.rows)) if scene.weights is None else scene.weights
    kept = (weights > 0) & ~np.isnan(scene.rows).any(axis=1)
    return scene.rows[kept], weights[kept]


def add_legend(ax: Axes, owner: Axes | Figure, **options: Any) -> None:
    """Explain the marks of `ax`. The data's own markers can be too faint to serve as a key."""
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))  # one for each label
    labels, handles = list(entries), list(entries.values())
    for index, (handle, text) in enumerate(zip(handles, labels, strict=True)):
        if text == KEPT_LABEL:
            handles[index] = Line2D([], [], linestyle="", marker="o", color=KEPT)
        elif isinstance(handle, Line2D) and handle.get_linestyle() == "None":
            handles[index] = Line2D([], [], linestyle="", marker="o", markersize=3, color=DATA)
    if handles:
        owner.legend(handles, labels, **LEGEND, **options)


def _label_contours(
    ax: Axes,
    lines: Sequence[Path],
    masses: Floats,
    views: list[Limits],
    kept: Floats,
    size: float,
    color: Any,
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
            _percent(masses[level]),
            color=color,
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
    assert isinstance(scene.mixture, KernelMixture)
    centers, weights = scene.mixture.centers, scene.mixture.weights
    shown = np.flatnonzero(_in_view(centers, views) & (weights > 0))
    shown = shown[np.argsort(-weights[shown], kind="stable")]
    area = scale * min(1800, 170 / weights.max())
    return centers[shown], np.maximum(area * weights[shown], min(5, area / len(weights)))


def _mark_kept(ax: Axes, x: Floats, y: Floats, sizes: Floats, **style: Any) -> None:
    rims = list(np.sqrt(sizes) / 14)
    ax.scatter(x, y, sizes, KEPT, edgecolors="white", linewidths=rims, label=KEPT_LABEL, **style)


def _bin_edges(values: Floats, n_rows: float, view: Limits) -> Floats:
    """Give each bin of rounded data equally many possible values, or the bars would be jagged."""
    width = (view[1] - view[0]) / np.clip(2.5 * n_rows ** (1 / 3), 10, 90)
    start, distinct = view[0], np.unique(values)
    if len(distinct) > 2 and (step := np.diff(distinct).min()) > width / 20:
        width = step * max(1, round(width / step))
        start = distinct[0] - step / 2 - width * np.ceil((distinct[0] - view[0]) / width)
    return np.asarray(start + width * np.arange(np.ceil((view[1] - start) / width) + 1))


def _in_view(rows: Floats, views: list[Limits]) -> NDArray[np.bool_]:
    low, high = np.transpose(views)
    return np.asarray(((low <= rows) & (rows <= high)).all(axis=1))


def _data_label(in_view: NDArray[np.bool_]) -> str:
    hidden = np.count_nonzero(~in_view)
    return f"data ({hidden:,} out of view)" if hidden else "data"


def _percent(mass: float) -> str:
    return f"{100 * mass:.10g}%"
