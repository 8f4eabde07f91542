"""The distinct rows of a table, which are all that a fit works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Generator, Indices


@dataclass(frozen=True)
class Rows:
    """Distinct rows. A gene is the index of one of them."""

    values: Floats
    weights: Floats  # each is the sum over the row's repeats
    numbers: Indices  # where each first stands in the user's table

    def __len__(self) -> int:
        return len(self.values)

    def with_values(self, values: Floats) -> "Rows":
        """Return the same rows in other coordinates."""
        return replace(self, values=values)

    def draw(self, shape: int | tuple[int, ...], rng: Generator) -> Indices:
        """Draw genes with replacement, in proportion to their weights."""
        return np.searchsorted(self._cumulative, rng.random(shape), side="right")

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.weights[:-1]) / float(self.weights.sum())


def distinct_rows(values: Floats, weights: Floats | None) -> tuple[Rows, Indices]:
    """Return the distinct rows with any weight, and each row's index among them, or -1.

    They come out sorted, so a fit does not depend on the order of the table.
    """
    counted = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    order, starts = _sort_rows(values, counted)
    ranks = np.cumsum(starts) - 1
    indices = np.full(len(values), -1)
    indices[order] = ranks
    numbers = order if starts.all() else np.minimum.reduceat(order, np.flatnonzero(starts))
    if weights is None:
        totals = np.bincount(ranks).astype(float)
    else:
        totals = np.bincount(indices[counted], weights[counted]).astype(float)
    distinct = values.take(numbers, axis=0)
    distinct += 0.0  # turns -0.0 into 0.0, whichever of them came first
    return Rows(distinct, totals, numbers), indices


def _sort_rows(values: Floats, rows: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """Return the rows' numbers in lexical order, and mark each that differs from the one before.

    Missing values are equal, and come last. Each column sorts only the rows that are still tied.
    """
    order, starts = rows.copy(), np.zeros(len(rows), bool)
    tied: slice | Indices = slice(None)
    for column in values.T:
        numbers = order[tied]
        cells = column[numbers]
        cells[np.isnan(cells)] = np.inf
        by_cell = np.argsort(cells)
        if starts.any():
            # One sort of whole numbers: by the run of ties, and then by the position in `by_cell`.
            keys = np.cumsum(starts[tied])[by_cell] * len(cells) + np.arange(len(cells))
            by_cell = by_cell[np.sort(keys) % len(cells)]
        cells = cells[by_cell]
        order[tied] = numbers[by_cell]
        starts[tied] |= np.append(True, cells[1:] != cells[:-1])
        tied = np.flatnonzero(~(starts & np.append(starts[1:], True)))
        if len(tied) == 0:
            break
    return order, starts
