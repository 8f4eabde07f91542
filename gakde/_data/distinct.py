"""The distinct rows of a table, which are all that a fit works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gakde._typing import Floats, Indices


@dataclass(frozen=True)
class Rows:
    """Distinct rows. A gene is the place of one of them."""

    values: Floats
    weights: Floats  # each is the sum over the row's repeats
    numbers: Indices  # where each first stands in the user's table

    def __len__(self) -> int:
        return len(self.values)

    def with_values(self, values: Floats) -> "Rows":
        """Return the same rows in other coordinates."""
        return replace(self, values=values)

    def draw(self, shape: int | tuple[int, ...], rng: "np.random.Generator") -> Indices:
        """Draw genes with replacement, in proportion to their weights."""
        return np.searchsorted(self._cumulative, rng.random(shape), side="right")

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(self.weights[:-1]) / float(self.weights.sum())


def distinct_rows(values: Floats, weights: Floats | None) -> tuple[Rows, Indices]:
    """Return the distinct rows with any weight, and each row's place among them, or -1.

    They come out sorted, so a fit does not depend on the order of the table.
    """
    counted = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    ranks = np.zeros(len(counted), np.intp)
    for column in values.T:
        levels, own = np.unique(column[counted], return_inverse=True)
        ranks = np.unique(ranks * len(levels) + own, return_inverse=True)[1] if ranks.any() else own
        if ranks.max() == len(ranks) - 1:
            break
    numbers = np.empty(ranks.max() + 1, np.intp)
    numbers[ranks[::-1]] = counted[::-1]
    totals = np.bincount(ranks, None if weights is None else weights[counted]).astype(float)
    places = np.full(len(values), -1)
    places[counted] = ranks
    # Adding zero turns -0.0 into 0.0, whichever of them came first.
    return Rows(values[numbers] + 0.0, totals, numbers), places
