"""The training data, converted and checked once, at the door."""

from typing import Any, NamedTuple

import numpy as np

from gakde._data.arrays import as_floats, column_names, describe_column
from gakde._data.validation import check_finite, check_matrix, check_weights
from gakde._typing import Floats, Names

MAX_FEATURES = 256
# Variances square the data, and the search squares their ratios: all must stay within float64.
LARGEST_VALUE = 1e100


class Table(NamedTuple):
    """Checked training data. The arrays may be the caller's own, so nothing writes to them."""

    values: Floats
    weights: Floats | None  # the largest is 1
    names: Names | None
    # The last columns may be categories, coded from 0, with this many levels each.
    levels: tuple[int, ...] = ()

    @property
    def effective_rows(self) -> float:
        """The number of rows, allowing for their weights."""
        return len(self.values) if self.weights is None else effective_rows(self.weights)

    def reweighted(self, weights: Floats) -> "Table":
        """Return the same rows with other weights."""
        with np.errstate(under="ignore"):
            return self._replace(weights=weights / weights.max())


def effective_rows(weights: Floats) -> float:
    """Return how many equally weighted rows would tell as much (Kish's formula)."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def check_table(X: Any, sample_weight: Any = None) -> Table:
    """Return finite float64 rows, at least two of which differ and have weight."""
    names = column_names(X)
    values = as_floats(X, "X")
    check_matrix(values.shape)
    n_rows, n_features = values.shape
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"X has {n_features} columns, and gakde fits at most {MAX_FEATURES}. "
            + ("Rows are samples: try X.T." if n_rows < n_features else "Reduce them first.")
        )
    if n_rows < 2:
        raise ValueError(f"X has {n_rows} sample(s), and a density needs at least 2 rows.")
    check_finite(values, names)
    if max(values.max(), -values.min()) > LARGEST_VALUE:
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        raise ValueError(
            f"X holds {values[row, column]:g} at row {row}, {describe_column(column, names)}, "
            f"beyond the limit of {LARGEST_VALUE:g}. Rescale the column, or drop the row."
        )
    weights = None
    if sample_weight is not None:
        weights = check_weights(sample_weight, n_rows, "sample_weight", "row")
        with np.errstate(under="ignore"):
            weights = weights / weights.max()
    counted = values if weights is None or weights.all() else values[weights > 0]
    if (counted == counted[0]).all():
        which = "of X" if counted is values else "with a sample_weight above zero"
        raise ValueError(f"All rows {which} are equal, and a density needs 2 that differ.")
    return Table(values, weights, names)
