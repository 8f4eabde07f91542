"""What a picture shows: the model, its columns and rows, and where to evaluate the density."""

from typing import Any, NamedTuple

import numpy as np

from gakde._density.factors import cholesky
from gakde._frames.arrays import BLOCK_VALUES, named_columns
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.selection import Columns, find_columns
from gakde._schema.batch import Batch
from gakde._typing import Floats
from gakde.exceptions import NotFittedError

Limits = tuple[float, float]


class Scene(NamedTuple):
    """The marginal of the chosen columns, their titles, and the data's values in them."""

    mixture: KernelMixture
    titles: list[str]
    rows: Floats | None

    def select(self, columns: list[int]) -> "Scene":
        """Return the scene of some of these columns."""
        rows = None if self.rows is None else self.rows[:, columns]
        return Scene(self.mixture.marginal(columns), [self.titles[c] for c in columns], rows)


def scene_of(model: Any, X: Any, columns: Columns | None, name: str, count: range) -> Scene:
    """Check that `columns`, which are by default all the model's, number within `count`."""
    mixture = model if isinstance(model, KernelMixture) else fitted(model, "mixture_", mixture=True)
    n_features, names = mixture.n_features, mixture.feature_names
    chosen = find_columns(
        range(n_features) if columns is None else columns, n_features, names, name
    )
    if len(chosen) not in count:
        wanted = str(count[0]) if len(count) == 1 else f"{count[0]} to {count[-1]}"
        found = f"{'the model' if columns is None else name} has {len(chosen)}"
        cure = f"Choose with `{name}`." if n_features >= count[0] else "Use `curve`."
        raise ValueError(f"This picture shows {wanted} column(s), but {found}. {cure}")
    titles = [f"column {column}" if names is None else names[column] for column in chosen]
    rows = None
    if X is not None:
        if names is not None and (drawn := named_columns(X, titles)) is not None:
            return Scene(mixture.marginal(chosen), titles, drawn)
        batch = Batch(mixture._schema, X, "X", partial=False)
        rows = np.empty((batch.n_rows, len(chosen)))
        for span, block in batch.blocks(BLOCK_VALUES):
            rows[span] = block[:, chosen]
    return Scene(mixture.marginal(chosen), titles, rows)


def fitted(model: Any, attribute: str, *, mixture: bool = False) -> Any:
    """Return a fitted attribute. `mixture` says whether a `KernelMixture` would have served."""
    if hasattr(model, attribute):
        return getattr(model, attribute)
    kind = type(model).__name__
    if hasattr(model, "fit") and not any(key.endswith("_") for key in vars(model)):
        raise NotFittedError(f"This {kind} is not fitted yet. Call `fit` before drawing it.")
    wanted = "a KernelMixture or a fitted estimator" if mixture else "a fitted GAKDE"
    raise ValueError(f"This picture needs {wanted} with `{attribute}`, not a {kind}.")


def limits(marginal: KernelMixture, tail: float = 1e-3) -> Limits:
    """Leave out the mass `tail` on each side, and more if a long tail would squeeze the body."""
    from scipy.special import ndtri

    low, body_low, body_high, high = marginal.ppf([tail, 0.05, 0.95, 1 - tail])
    # A tail may run 1.4 times as far beyond the body as a normal one would.
    reach = 1.4 * (body_high - body_low) / 2 * (ndtri(tail) / ndtri(0.05) - 1)
    low, high = max(low, body_low - reach), min(high, body_high + reach)
    # The second term is for a spike that is narrower than matplotlib can resolve.
    margin = max(0.04 * (high - low), 1e-12 * abs(high))
    return float(low - margin), float(high + margin)


def knots(marginal: KernelMixture, view: Limits, count: int) -> Floats:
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


def mesh(pair: KernelMixture, views: list[Limits], count: int) -> Floats:
    """Return a rectangular grid of points, as (rows, columns, 2)."""
    axes = [knots(pair.marginal(column), view, count) for column, view in enumerate(views)]
    return np.stack(np.meshgrid(*axes), axis=-1)


def ridge_mesh(pair: KernelMixture, views: list[Limits], count: int) -> Floats:
    """Return a grid that leans with the density, if that is a ridge too thin for a plain one."""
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
        knots(pair.marginal(0), views[0], count),
        knots(residual, (low - width, high + width), count),
    )
    return np.stack([x, y + slope * (x - origin[0]) + origin[1]], axis=-1)
