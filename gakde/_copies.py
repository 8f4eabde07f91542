"""Tells copies of a row, as a join or a resample leaves them, from repeats that will come again.

A held-out row with a copy among the training rows is not unseen, and rewards a spike on it. But
rounding makes repeats that new rows will have too. Those show by having as many neighbours.
"""

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A row that repeats more often than this, or than this share of the table, is a point of mass.
MOST_COPIES, MOST_COPIES_SHARE = 20, 0.02


def find_copied(distinct: Floats, counts: Indices) -> NDArray[np.bool_]:
    """Mark the distinct rows whose repeats are copies, given how often each occurs."""
    most = min(MOST_COPIES, max(2, MOST_COPIES_SHARE * counts.sum()))
    copied = (counts > 1) & (counts <= most)
    equal_pairs = (counts * (counts - 1) // 2)[copied].sum()
    # By chance there would be half as many equal pairs as pairs of neighbours.
    if equal_pairs == 0 or equal_pairs <= 2 * _neighbouring_pairs(distinct, counts):
        copied[:] = False
    return copied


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
