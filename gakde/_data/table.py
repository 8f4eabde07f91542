"""The training data, converted and checked once, at the door."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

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
    # Of a table of any kinds of column, whose `values` are cells and whose `names` are the fields':
    schema: Any = None
    log_shares: Floats | None = None  # what each row's pooled labels add to its log-density
    pooled_labels: Mapping[int, Floats] = {}  # for each field with a pool, each row's own level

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
