"""The training data, converted and checked once, at the door."""

from typing import Any, NamedTuple

import numpy as np

from gakde._data.arrays import as_floats, column_names, describe_column
from gakde._data.evidence import RowArguments
from gakde._data.validation import check_finite, check_matrix
from gakde._typing import Floats, Indices, Names

MAX_FEATURES = 256
# Variances square the data, and the search squares their ratios: all must stay within float64.
LARGEST_VALUE = 1e100


class Table(NamedTuple):
    """Checked training data. The arrays may be the caller's own, so nothing writes to them."""

    values: Floats
    weights: Floats | None  # at most 1, times the row's count. Zero leaves a row out.
    names: Names | None
    # The last columns may be categories, coded from 0, with this many levels each.
    levels: tuple[int, ...] = ()
    counts: Floats | None = None
    groups: Indices | None = None  # coded from 0
    # Whatever else an estimator learnt while it read X, and needs to fit and score these rows.
    schema: Any = None

    @property
    def effective_rows(self) -> float:
        """The number of rows, allowing for their weights and counts but not for dependence."""
        if self.weights is None:
            return len(self.values)
        return effective_rows(self.weights, self.counts)

    def restricted(self, rows: Indices) -> "Table":
        """Return the table with all other rows left out. The rows keep their numbers."""
        weights = np.zeros(len(self.values))
        weights[rows] = 1 if self.weights is None else self.weights[rows]
        return self._replace(weights=weights)


def effective_rows(weights: Floats, counts: Floats | None = None) -> float:
    """Return how many equally weighted rows would tell as much (Kish's formula).

    A weight that has a count is the total of so many equal ones.
    """
    with np.errstate(under="ignore"):
        squares = weights**2 if counts is None else weights**2 / np.maximum(counts, 1)
    return float(weights.sum() ** 2 / squares.sum())


def check_table(X: Any, sample_weight: Any = None, counts: Any = None, groups: Any = None) -> Table:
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
    weights, counts, groups = RowArguments(sample_weight, counts, groups).check(n_rows)
    counted = np.ones(n_rows, bool) if weights is None else weights > 0
    if not counted.all():  # whatever a row that is left out holds, it must trouble nobody
        values = np.where(counted[:, None] | (np.abs(values) <= LARGEST_VALUE), values, 0)
    check_finite(values, names)
    if max(values.max(), -values.min()) > LARGEST_VALUE:
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        raise ValueError(
            f"X holds {values[row, column]:g} at row {row}, {describe_column(column, names)}, "
            f"beyond the limit of {LARGEST_VALUE:g}. Rescale the column, or drop the row."
        )
    rows = values if counted.all() else values[counted]
    if (rows[-1] == rows[0]).all() and (rows == rows[0]).all():
        argument = "sample_weight" if counts is None else "count"
        which = "of X" if rows is values else f"with a {argument} above zero"
        raise ValueError(f"All rows {which} are equal, and a density needs 2 that differ.")
    return Table(values, weights, names, counts=counts, groups=groups)
