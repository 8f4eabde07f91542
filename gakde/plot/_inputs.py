"""Reads the model, the columns and the rows that a picture shows."""

from typing import Any, NamedTuple

import numpy as np

from gakde._data.arrays import BLOCK_VALUES, named_columns
from gakde._model.kernel_mixture import KernelMixture
from gakde._model.queries.selection import Columns, find_columns
from gakde._typing import Floats
from gakde.exceptions import NotFittedError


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
        batch = mixture._schema.read(X, "X", partial=False)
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
