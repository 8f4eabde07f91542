"""What a picture shows: the model, its columns and rows, and where to evaluate the density."""

from typing import Any, NamedTuple

import numpy as np

from gakde._density.factors import cholesky
from gakde._frames.arrays import describe_column, named_columns
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.selection import Columns, find_columns
from gakde._model.table_mixture import TableMixture
from gakde._schema.batch import Batch
from gakde._schema.profile import FEWEST_HEAPS, HEAP_HEIGHT
from gakde._typing import Floats
from gakde._validation import check_weights
from gakde.columns import Integer, Real
from gakde.exceptions import NotFittedError

Limits = tuple[float, float]
AnyMixture = KernelMixture | TableMixture

# A table's column with at most this many values is drawn as blocks, and not as a curve.
FEW_VALUES = 24
# One that has heaps is drawn as this many blocks.
N_BLOCKS = 40
# Marks on more rows than this, as a plain KDE has, would hide the picture.
MOST_MARKED = 500


class Scene(NamedTuple):
    """The marginal of the chosen columns, their titles, and the data's values in them."""

    mixture: AnyMixture
    titles: list[str]
    rows: Floats | None
    weights: Floats | None  # of the rows
    has_kept_rows: bool  # whether the kernels stand on rows, which are then marked

    def select(self, columns: list[int]) -> "Scene":
        """Return the scene of some of these columns."""
        rows = None if self.rows is None else self.rows[:, columns]
        titles = [self.titles[c] for c in columns]
        return self._replace(mixture=self.mixture.marginal(columns), titles=titles, rows=rows)


class Grid(NamedTuple):
    """Where one column is drawn, and the value that is scored for each of those places."""

    places: Floats
    values: Floats
    factors: Floats  # which turn `pdf` into the height that is drawn


def scene_of(
    model: Any, X: Any, sample_weight: Any, columns: Columns | None, name: str, count: range
) -> Scene:
    """Check that `columns`, which are by default all that hold numbers, number within `count`."""
    mixture = model if isinstance(model, AnyMixture) else fitted(model, "mixture_", mixture=True)
    names, numbers = mixture.feature_names, list(range(mixture.n_features))
    if isinstance(mixture, TableMixture):
        numbers = mixture._number_columns
    chosen = numbers if columns is None else find_columns(columns, mixture.n_features, names, name)
    if not numbers or not set(chosen) <= set(numbers):
        other = next((j for j in chosen if j not in numbers), 0)
        raise ValueError(
            f"This picture shows numbers, and {describe_column(other, names)} holds none. Use "
            "`real_and_drawn`, or draw the model's `condition` on one of its values."
        )
    if len(chosen) not in count:
        wanted = str(count[0]) if len(count) == 1 else f"{count[0]} to {count[-1]}"
        found = f"{'the model' if columns is None else name} has {len(chosen)}"
        cure = f"Choose with `{name}`." if len(numbers) >= count[0] else "Use `curve`."
        raise ValueError(f"This picture shows {wanted} column(s), but {found}. {cure}")
    titles = [f"column {column}" if names is None else names[column] for column in chosen]
    rows = None if X is None or names is None else named_columns(X, titles)
    if rows is None and X is not None:
        rows = Batch(mixture._schema, X, "X", partial=False).values[:, chosen]
    weights = None
    if sample_weight is not None:
        if rows is None:
            raise ValueError("sample_weight weighs the rows of X, so give X too.")
        weights = check_weights(sample_weight, len(rows), "sample_weight", "row")
        weights = weights / weights.max()
    has_kept_rows = isinstance(mixture, KernelMixture) and (
        (mixture._kernels.is_shared and 1 < mixture._kernels.size <= MOST_MARKED)
        or (model is not mixture and getattr(model, "centers", None) == "rows")
    )
    return Scene(mixture.marginal(chosen), titles, rows, weights, has_kept_rows)


def fitted(model: Any, attribute: str, *, mixture: bool = False) -> Any:
    """Return a fitted attribute. `mixture` says whether a mixture would have served."""
    if hasattr(model, attribute):
        return getattr(model, attribute)
    kind = type(model).__name__
    if hasattr(model, "fit") and not any(key.endswith("_") for key in vars(model)):
        raise NotFittedError(f"This {kind} is not fitted yet. Call `fit` before drawing it.")
    wanted = "a mixture or a fitted estimator" if mixture else "a fitted GAKDE"
    raise ValueError(f"This picture needs {wanted} with `{attribute}`, not a {kind}.")


def limits(marginal: AnyMixture, tail: float = 1e-3) -> Limits:
    """Leave out the mass `tail` on each side, and more if a long tail would squeeze the body."""
    from scipy.special import ndtri

    if len(values := _few_values(marginal)):
        margin = 0.7 * _block_width(values)
        return float(values[0] - margin), float(values[-1] + margin)
    low, body_low, body_high, high = marginal.ppf([tail, 0.05, 0.95, 1 - tail])
    # A tail may run 1.4 times as far beyond the body as a normal one would.
    reach = 1.4 * (body_high - body_low) / 2 * (ndtri(tail) / ndtri(0.05) - 1)
    low, high = max(low, body_low - reach), min(high, body_high + reach)
    # The second term is for a spike that is narrower than matplotlib can resolve.
    margin = max(0.04 * (high - low), 1e-12 * abs(high))
    lower, upper = _bounds(marginal)
    return float(max(low - margin, lower)), float(min(high + margin, upper))


def block_edges(marginal: AnyMixture, view: Limits) -> Floats:
    """Return the edges of the blocks in which to draw a table's column, if a curve would not do.

    That is so if it has only a few values, or heaps, each of which would be a needle.
    """
    if isinstance(marginal, KernelMixture):
        return np.empty(0)
    if len(values := _few_values(marginal)):
        return np.ravel(values[:, None] + np.array([-0.4999, 0.4999]) * _block_width(values))
    kind, width = _kind(marginal), (view[1] - view[0]) / N_BLOCKS
    step = kind.step or isinstance(kind, Integer) or width / 1000
    width = step * np.ceil(width / step)
    edges: Floats = step * (np.floor(view[0] / step) - 0.5) + width * np.arange(N_BLOCKS + 2)
    values = np.setdiff1d(marginal.ppf(np.linspace(0.01, 0.99, 200)), _points(marginal))
    heights = marginal.pdf(values) / (step if isinstance(kind, Integer) else 1)
    averages = (marginal.cdf(values + width) - marginal.cdf(values - width)) / (2 * width)
    return (
        edges if np.count_nonzero(heights > HEAP_HEIGHT * averages) >= FEWEST_HEAPS else edges[:0]
    )


def points_of_mass(marginal: AnyMixture, view: Limits) -> Floats:
    """Return the values that a curve leaves out, because `pdf` is a probability there."""
    return np.empty(0) if len(block_edges(marginal, view)) else _points(marginal)


def grid(marginal: AnyMixture, view: Limits, count: int) -> Grid:
    """Return about `count` places, which resolve the density."""
    if isinstance(marginal, KernelMixture):
        return Grid(places := _knots(marginal, view, count), places, np.ones(len(places)))
    if len(edges := block_edges(marginal, view)):
        # A block's median stands for it, at the height of the block's mean density.
        places, shares = np.linspace(*view, 2 * count), marginal.cdf(edges)
        blocks = (np.searchsorted(edges, places) - 1).clip(0, len(edges) - 2)
        values = marginal.ppf(shares[:-1] / 2 + shares[1:] / 2).clip(*view).astype(float)[blocks]
        heights = (
            (np.diff(shares) / np.diff(edges))[blocks] * (edges[0] < places) * (places < edges[-1])
        )
        return Grid(places, values, heights / np.maximum(marginal.pdf(values), 1e-300))
    quantiles = marginal.ppf(np.linspace(0, 1, count // 2)[1:-1]).clip(*view)
    places, kind = np.union1d(np.linspace(*view, count), quantiles), _kind(marginal)
    places, step = places.clip(kind.lower, kind.upper), 1.0
    if isinstance(kind, Integer):
        step = kind.step or 1
        places = step * np.round(places / step)
    places = np.setdiff1d(places, _points(marginal))
    return Grid(places, places, np.full(len(places), 1 / step))


def _few_values(marginal: AnyMixture) -> Floats:
    """Return the values of a table's column if it has only a few, and else none."""
    if isinstance(marginal, TableMixture):
        values: Floats = np.unique(marginal.ppf(np.linspace(0.0005, 0.9995, 1000)))
        if len(values) <= FEW_VALUES:
            return values
    return np.empty(0)


def _points(marginal: AnyMixture) -> Floats:
    kind = _kind(marginal)
    return np.array((isinstance(kind, Real) and kind.points) or (), float)


def _kind(marginal: AnyMixture) -> Any:
    return next(iter(marginal.columns.values())) if isinstance(marginal, TableMixture) else None


def _bounds(marginal: AnyMixture) -> Limits:
    if isinstance(marginal, KernelMixture):
        lower, upper = (marginal.bounds or [(None, None)])[0]
    else:
        lower, upper = _kind(marginal).lower, _kind(marginal).upper
        # Leave room for the whole of the first and the last step, and for a point of mass.
        if isinstance(_kind(marginal), Integer) or len(_points(marginal)):
            lower = upper = None
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _block_width(values: Floats) -> float:
    return float(np.diff(values).min()) if len(values) > 1 else 1.0


def _knots(marginal: KernelMixture, view: Limits, count: int) -> Floats:
    """Return `count` even points, and more across the tallest kernels that they would step over."""
    even = np.linspace(*view, count)
    centers, deviations = marginal.centers[:, 0], np.sqrt(marginal.covariances[:, 0, 0])
    narrow = np.flatnonzero(
        (deviations < 1.5 * (even[1] - even[0])) & (view[0] < centers) & (centers < view[1])
    )
    tallest = narrow[np.argsort(-marginal.weights[narrow] / deviations[narrow])][: count // 6]
    across = np.array([-5, -3, -2, -1.2, -0.6, 0, 0.6, 1.2, 2, 3, 5])
    extra = centers[tallest, None] + deviations[tallest, None] * across
    return np.unique(np.concatenate([even, np.clip(extra.ravel(), *view)]))


def mesh(pair: AnyMixture, views: list[Limits], count: int) -> Grid:
    """Return a rectangular grid, whose places and values are (rows, columns, 2)."""
    x, y = (grid(pair.marginal(column), view, count) for column, view in enumerate(views))
    places, values = (np.stack(np.meshgrid(x[i], y[i]), axis=-1) for i in (0, 1))
    return Grid(places, values, np.outer(y.factors, x.factors))


def log_levels(
    pair: AnyMixture, views: list[Limits], places: Floats, scores: Floats, masses: Floats
) -> Floats:
    """Return the levels that enclose these masses, of the rows that a curve does not leave out."""
    if isinstance(pair, KernelMixture):
        return np.asarray(pair.hdr_level(masses, log=True))
    draws, indices = pair.sample(20_000, 0), []
    for j, view in enumerate(views):
        draws = draws[~np.isin(draws[:, j], points_of_mass(pair.marginal(j), view))]
    for axis, values in zip((places[0, :, 0], places[:, 0, 1]), draws.T, strict=True):
        indices.append(np.searchsorted(axis[:-1] / 2 + axis[1:] / 2, values))
    drawn = np.maximum(scores[indices[1], indices[0]], scores.max() - 50)
    return np.asarray(
        np.quantile(np.append(drawn, scores.max()), 1 - masses, method="lower") - 1e-9
    )


def ridge_mesh(pair: AnyMixture, views: list[Limits], count: int) -> Grid:
    """Return a grid that leans with the density, if that is a ridge too thin for a plain one."""
    if isinstance(pair, TableMixture):
        return mesh(pair, views, count)
    factors, heaviest = cholesky(pair.covariances), pair.weights.argmax()
    origin = pair.centers[heaviest]
    slope = factors[heaviest, 1, 0] / factors[heaviest, 0, 0]
    offsets = (pair.centers - origin) @ [-slope, 1]
    variances = (factors[:, 1, 0] - slope * factors[:, 0, 0]) ** 2 + factors[:, 1, 1] ** 2
    residual = KernelMixture(offsets[:, None], pair.weights, variances[:, None, None])
    low, high = limits(residual)
    width = high - low
    if width > 0.1 * (views[1][1] - views[1][0]):
        return mesh(pair, views, count)
    x, y = np.meshgrid(
        _knots(pair.marginal(0), views[0], count),
        _knots(residual, (low - width, high + width), count),
    )
    places = np.stack([x, y + slope * (x - origin[0]) + origin[1]], axis=-1)
    return Grid(places, places, np.ones(x.shape))
