"""Recognises independent rows that were sorted by columns, or stacked in blocks.

Both make neighbouring rows alike, and must not be mistaken for a series.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A column is sorted if this share of its changes go one way. The rest may be where it restarts.
ONE_WAY, FEWEST_CHANGES = 0.9, 12


def find_sort_keys(ranks: Floats, steps: Floats) -> NDArray[np.bool_]:
    """Mark the columns that the table is sorted by, or that break the ties of such columns.

    `ranks` (d, n) are those of some rows, in order, and `steps` lead from each to the next row of
    the table.
    """
    strides = np.diff(ranks)
    keys = ~((strides > 0).any(axis=1) & (strides < 0).any(axis=1))
    both = np.hstack([steps, strides])
    while True:
        found = keys.copy()
        for moves in (steps, both[:, ~(np.abs(both[keys]) > 0).any(axis=0)]):
            ups, downs = (moves > 0).sum(axis=1), (moves < 0).sum(axis=1)
            found |= np.maximum(ups, downs) >= np.maximum(ONE_WAY * (ups + downs), FEWEST_CHANGES)
        if (found == keys).all():
            return np.asarray(keys)
        keys = found


def sorted_by_frequency(counts: Floats) -> bool:
    """Say whether rows with these counts are a frequency table, sorted by count either way."""
    changes = np.diff(counts)
    fewer, more = sorted(np.count_nonzero(one) for one in (changes > 0, changes < 0))
    return bool(fewer == 0 and more >= FEWEST_CHANGES / 2)


def find_blocks(scores: Floats, n_blocks: int) -> Indices:
    """Return where each block but the first starts, by binary segmentation of (d, n) scores."""
    sums = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0)))

    def best_cut(start: int, stop: int) -> tuple[float, int, int, int]:
        if stop - start < 2:
            return 0.0, start, start, stop
        shares = np.arange(1, stop - start) / (stop - start)
        totals = sums[:, start + 1 : stop + 1] - sums[:, start, None]
        excess = totals[:, :-1] - shares * totals[:, -1:]
        gains = (excess**2).sum(axis=0) / (shares * (1 - shares) * (stop - start))
        return -gains.max(), start + 1 + int(gains.argmax()), start, stop

    queue, cuts = [best_cut(0, scores.shape[1])], list[int]()
    while len(cuts) < n_blocks - 1 and queue[0][0] < 0:
        _, cut, start, stop = heapq.heappop(queue)
        cuts.append(cut)
        heapq.heappush(queue, best_cut(start, cut))
        heapq.heappush(queue, best_cut(cut, stop))
    return np.sort(np.array(cuts, np.intp))
