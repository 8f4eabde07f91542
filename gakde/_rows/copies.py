"""Tells copies of a row, as a join or a resample makes them, from ties that new rows will have too.

A validation row with a copy among the training rows rewards a spike on that row, so copies must
stay in one fold. Ties from rounding need not. They are recognised by being about as common as pairs
of rows one rounding step apart or, if they heap on round numbers, by their popular values.
"""

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A row that repeats more often than this, or than this share of the table, is a point of mass.
MOST_COPIES, MOST_COPIES_SHARE = 20, 0.02
# If this many rows have a common factor in their counts, the table was copied whole so many times.
MANY_ROWS = 10
# If this many distinct rows have no ties in two columns, they are not rounded. If most of them
# repeat, as in an MCMC sample, the repeats are copies unless they are far commoner than the rest.
MANY_UNROUNDED = 50
# If this many rows are far commoner than the median row, all repeats count as points of mass.
MANY_POINTS = 5
# A repeat is a heap if, with independent columns, this many other rows are expected to equal it.
HEAP_TIES = 0.1
# If the rows fill this share of the grid of their columns' values, new rows will repeat them.
FULL_GRID = 0.25


def find_copied(distinct: Floats, counts: Floats) -> NDArray[np.bool_]:
    """Mark the distinct rows whose repeats are copies, given how often each occurs."""
    none = np.zeros(len(counts), bool)
    if counts.max() == 1:
        return none
    typical = float(np.median(counts))
    distinct = np.where(np.isnan(distinct), np.inf, distinct)
    n_levels = np.array([len(np.unique(column)) for column in distinct.T])
    n_unrounded = sum(
        (column != np.rint(column)).any() for column in distinct.T[n_levels == len(counts)]
    )
    if typical > 1 and len(counts) >= MANY_UNROUNDED and n_unrounded >= 2:
        return np.asarray((counts > 1) & (counts <= MOST_COPIES / 2 * np.quantile(counts, 0.95)))
    if (counts > MOST_COPIES * typical).sum() >= MANY_POINTS:
        return none
    times = float(np.gcd.reduce(counts.astype(np.int64))) if len(counts) >= MANY_ROWS else 1
    most = min(MOST_COPIES * times, max(2 * times, MOST_COPIES_SHARE * counts.sum()))
    copied = (counts > 1) & (counts <= most)
    if not copied.any():
        return none
    # By chance there would be half as many equal pairs as pairs of neighbours. Allow more.
    lower, upper = neighbouring_rows(distinct, int(n_levels.argmax()))
    neighbours = (counts[lower] * counts[upper]).sum()
    equal_pairs, by_chance = counts * (counts - 1) / 2, neighbours + 3 * np.sqrt(neighbours)
    if equal_pairs[copied].sum() <= by_chance or _fill_a_grid(distinct, n_levels):
        return none
    if n_levels.max() < len(counts):
        # Copying takes no notice of a row's values, but heaps form on the popular ones.
        expected_ties = _expected_ties(distinct)
        rare, *_, popular = np.array_split(counts[np.argsort(expected_ties, kind="stable")] - 1, 3)
        if 4 * rare.sum() < popular.sum():
            copied &= expected_ties < HEAP_TIES
    return copied if equal_pairs[copied].sum() > by_chance else none


def neighbouring_rows(distinct: Floats, column: int) -> tuple[Indices, Indices]:
    """Return the pairs of rows that differ only by one rounding step of this column."""
    levels, ranks = np.unique(distinct[:, column], return_inverse=True)
    spacings = np.diff(levels[np.isfinite(levels)])
    if len(spacings) == 0:
        return ranks[:0], ranks[:0]
    step = np.quantile(spacings, 0.5, method="lower")
    one_step = np.zeros(len(levels), bool)
    one_step[: len(spacings)] = np.abs(spacings - step) < 0.01 * step
    # Rows that agree in all other columns get keys that differ by their ranks in this one.
    keys = np.zeros(len(distinct), np.uint64)
    for other in np.delete(np.arange(distinct.shape[1]), column):
        keys = scramble(keys ^ distinct[:, other].view(np.uint64))
    keys += ranks.astype(np.uint64)
    order = np.argsort(keys)
    pairs = np.flatnonzero((np.diff(keys[order]) == 1) & one_step[ranks[order[:-1]]])
    return order[pairs], order[pairs + 1]


def scramble(numbers: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Hash each number, so that sums of the results are equal only for equal terms."""
    for _ in range(2):
        numbers = (numbers ^ (numbers >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return numbers ^ (numbers >> np.uint64(32))


def _fill_a_grid(distinct: Floats, n_levels: Indices) -> bool:
    """Say whether the rows fill a grid, ignoring columns that follow from the others."""
    if n_levels.max() > len(distinct) / 2:
        return False
    salts = scramble(np.arange(1, len(n_levels) + 1, dtype=np.uint64))
    hashes = scramble(np.ascontiguousarray(distinct).view(np.uint64) ^ salts)
    keys, cells = hashes.sum(axis=1), 1.0
    for column in np.argsort(-n_levels, kind="stable"):
        if np.diff(np.sort(keys - hashes[:, column])).all():
            keys -= hashes[:, column]
        elif (cells := cells * n_levels[column]) > len(keys) / FULL_GRID:
            return False
    return True


def _expected_ties(distinct: Floats) -> Floats:
    """Return how many other rows would equal each one, if the columns were independent."""
    expected = np.full(len(distinct), len(distinct) - 1.0)
    for column in distinct.T:
        _, levels, counts = np.unique(column, return_inverse=True, return_counts=True)
        expected *= (counts[levels] - 1) / (len(distinct) - 1)
        expected[expected < 1e-30] = 0  # rather than underflow
    return expected
