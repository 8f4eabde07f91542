"""The training table, with its weights, counts and groups, checked once at the door."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._schema.equivalence import UNSEEN
from gakde._schema.schema import Schema
from gakde._typing import Floats, Indices, Names
from gakde._validation import check_weights
from gakde.columns import _is_missing

MAX_FEATURES = 256
# Variances square the data, and the search squares their ratios: all must stay within float64.
LARGEST_VALUE = 1e100
# Beyond this, float64 cannot tell one count from the next.
LARGEST_COUNT = 2.0**53


class Table(NamedTuple):
    """Checked training data. The arrays may be the caller's own, so nothing writes to them."""

    values: Floats
    weights: Floats | None  # at most 1, times the row's count. Zero leaves a row out.
    names: Names | None
    counts: Floats | None = None
    groups: Indices | None = None  # coded from 0
    # Of a table of any kinds of column, whose `values` are cells and whose `names` are the fields':
    schema: Schema | None = None
    log_shares: Floats | None = None  # what each row's pooled labels add to its log-density
    # For each field with a pool, the rows whose label the other rows or groups would not know.
    new_labels: Mapping[int, NDArray[np.bool_]] = {}

    @property
    def effective_rows(self) -> float:
        """The number of rows, allowing for their weights and counts but not for dependence."""
        if self.weights is None:
            return len(self.values)
        return effective_rows(self.weights, self.counts)

    def held_out(self, rows: Indices) -> Floats:
        """Return some rows' values, as a fit to the other rows would read them."""
        values = self.values[rows]
        for field, is_new in self.new_labels.items():
            values[is_new[rows], field] = UNSEEN
        return values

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


def check_row_arguments(
    n_rows: int, sample_weight: Any, counts: Any, groups: Any
) -> tuple[Floats | None, Floats | None, Indices | None]:
    """Return a `Table`'s weights, counts and groups, from the arguments of `fit`."""
    weights = None
    if sample_weight is not None:
        weights = check_weights(sample_weight, n_rows, "sample_weight", "row")
        with np.errstate(under="ignore"):
            weights = weights / weights.max()
    if counts is not None:
        counts = check_counts(counts, n_rows)
        weights = counts if weights is None else weights * counts
        if not weights.any():
            raise ValueError("Every row has either a sample_weight or a count of zero.")
    if groups is not None:
        groups = _code_groups(groups, np.ones(n_rows, bool) if weights is None else weights > 0)
    return weights, counts, groups


def check_counts(given: Any, n_rows: int) -> Floats:
    """Return a whole number for each row, none negative and not all zero."""
    counts = check_weights(given, n_rows, "counts", "row")
    for row in np.flatnonzero((counts % 1 != 0) | (counts > LARGEST_COUNT))[:1]:
        raise ValueError(
            f"counts must be whole numbers of at most 2**53, but is {counts[row]:g} at row {row}. "
            "Pass weights that are not counts as sample_weight."
        )
    return counts


def _code_groups(groups: Any, counted: Any) -> Indices:
    """Give each label a number. Those of rows that are left out are not looked at."""
    if isinstance(groups, list | tuple):  # NumPy would turn 1 beside "1" into text
        labels = np.fromiter(groups, object, len(groups))
    else:
        labels = np.asarray(groups)
    if labels.shape != counted.shape:
        hint = " Pass the column itself, not its name." if isinstance(groups, str) else ""
        raise ValueError(
            f"groups must have one label for each row, so shape {counted.shape}, "
            f"but has shape {labels.shape}.{hint}"
        )
    if labels.dtype.kind == "O":
        missing = np.fromiter(map(_is_missing_label, labels), bool, len(labels))
    else:
        missing = labels != labels
    if isinstance(groups, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(groups)
    for row in np.flatnonzero(missing & counted)[:1]:
        raise ValueError(
            f"groups has no label at row {row}. Give each such row a label of its own, or drop it."
        )
    codes = np.zeros(len(labels), np.intp)
    if labels.dtype.kind == "O":
        seen: dict[object, int] = {}
        codes[counted] = [seen.setdefault(label, len(seen)) for label in labels[counted]]
    else:
        codes[counted] = np.unique(labels[counted], return_inverse=True)[1]
    if not codes.any():
        raise ValueError(
            "groups puts all rows in one group, which leaves none to hold out. Give at least 2 "
            "groups, or none; for one long recording, use row_order='series'."
        )
    return codes


def _is_missing_label(label: object) -> bool:
    try:
        hash(label)
    except TypeError:
        raise ValueError(
            f"groups must hold labels, such as numbers or text, not {label!r:.40}."
        ) from None
    return _is_missing(label)
