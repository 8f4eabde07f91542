"""Which rows are one piece of evidence."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gakde._data.copies import find_copied
from gakde._data.distinct import Rows, distinct_rows
from gakde._data.table import Table, effective_rows
from gakde._data.validation import check_option
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

ROW_ORDERS = ("auto", "series", "ignore")


@dataclass(frozen=True)
class Observations:
    """The distinct rows, each cut into *entries*: the parts that may go to different folds."""

    rows: Rows
    places: Indices  # each entry's distinct row
    weights: Floats  # each entry's part of that row's weight
    effective_rows: float

    def deal(self, n_folds: int, rng: "Generator") -> Indices:
        """Return each entry's fold. Entries that depend on each other share one."""
        return rng.permutation(len(self.places)) % n_folds


def observe(table: Table, row_order: str = "auto") -> Observations:
    """Find a table's observations. A row's copies count as one."""
    check_option(row_order, "row_order", ROW_ORDERS)
    rows, places = distinct_rows(table.values, table.weights)
    weights = np.ones(len(places)) if table.weights is None else table.weights[places >= 0]
    places = places[places >= 0]
    copied = find_copied(rows.values, np.bincount(places))
    kept = ~copied[places]
    places = np.concatenate([np.flatnonzero(copied), places[kept]])
    weights = np.concatenate([rows.weights[copied], weights[kept]])
    order = np.lexsort((weights, places))  # so that the table's own order makes no difference
    return Observations(rows, places[order], weights[order], effective_rows(weights))
