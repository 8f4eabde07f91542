"""Tells copies of a row, as a join or a resample leaves them, from repeats that will come again.

A held-out row with a copy among the training rows is not unseen, and rewards a spike on it. But
rounding makes repeats that new rows will have too. Those show by having as many neighbours, or,
where they heap on round numbers, by values that other rows share.
"""

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A row that repeats more often than this, or than this share of the table, is a point of mass.
MOST_COPIES, MOST_COPIES_SHARE = 20, 0.02
# If this many rows have a common factor in their counts, the table was copied whole so many times.
MANY_ROWS = 10
# With this many points that tower over the median row, rarer repeats are taken for smaller ones.
MANY_POINTS = 5
# A repeat is a heap if independent columns would put this many of the other rows on it.
HEAP_CHANCE = 0.1


def find_copied(distinct: Floats, counts: Indices) -> NDArray[np.bool_]:
    """Mark the distinct rows whose repeats are copies, given how often each occurs."""
    times = np.gcd.reduce(counts) if len(counts) >= MANY_ROWS else 1
    most = min(MOST_COPIES * times, max(2 * times, MOST_COPIES_SHARE * counts.sum()))
    copied = (counts > 1) & (counts <= most)
    if not copied.any() or (counts > MOST_COPIES * np.median(counts)).sum() >= MANY_POINTS:
        return np.zeros_like(copied)
    # Copying takes no notice of a row's values, but heaps form on the popular ones.
    chances = _chance_repeats(distinct)
    rare, *_, popular = np.array_split(counts[np.argsort(chances, kind="stable")] - 1, 3)
    if 4 * rare.sum() < popular.sum():
        copied &= chances < HEAP_CHANCE
    equal_pairs = (counts * (counts - 1) // 2)[copied].sum()
    # By chance there would be half as many equal pairs as pairs of neighbours, give or take.
    neighbours = _neighbouring_pairs(distinct, counts)
    if equal_pairs <= neighbours + 3 * np.sqrt(neighbours):
        copied[:] = False
    return copied


def _chance_repeats(distinct: Floats) -> Floats:
    """Return how many other rows would equal each one, if the columns were shuffled apart."""
    expected = np.full(len(distinct), len(distinct) - 1.0)
    for column in distinct.T:
        _, levels, counts = np.unique(column, return_inverse=True, return_counts=True)
        expected *= (counts[levels] - 1) / (len(distinct) - 1)
        expected[expected < 1e-30] = 0  # rather than underflow
    return expected


def _neighbouring_pairs(distinct: Floats, counts: Indices) -> int:
    """Count the pairs of rows that differ only by one rounding step of the finest column."""
    levels = [np.unique(column) for column in distinct.T]
    finest = max(range(len(levels)), key=lambda column: len(levels[column]))
    step = np.quantile(np.diff(levels[finest]), 0.5, method="lower")
    others = np.delete(distinct, finest, axis=1)
    order = np.lexsort([distinct[:, finest], *others.T])
    others, counts = others[order], counts[order]
    one_step = np.abs(np.diff(distinct[order, finest]) - step) < 0.01 * step
    neighbours = one_step & (others[1:] == others[:-1]).all(axis=1)
    return int((counts[1:] * counts[:-1])[neighbours].sum())
