"""Columns as ranks, so that measures of dependence ignore their units and tails.

Rows that were sorted by columns, or stacked in blocks, are like their neighbours although they are
independent. The ranks show both, so that neither is mistaken for a series.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# Ranks are interpolated between this many quantiles.
N_KNOTS = 128
# A column is sorted if this share of its changes go one way. The rest may be where it restarts.
ONE_WAY = 0.9
# It must also change this often.
FEWEST_CHANGES = 12


class RankScale:
    """Maps each column onto [0, 1] through a sample's quantiles. Missing values stay NaN."""

    def __init__(self, sample: Floats) -> None:
        self._knots = []
        for column in sample.T:
            ordered = np.sort(column[np.isfinite(column)])
            if len(ordered) == 0:
                ordered = np.zeros(1)
            knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, N_KNOTS).astype(np.intp)])
            below, through = (np.searchsorted(ordered, knots, side) for side in ("left", "right"))
            self._knots.append((knots, (below + through) / (2 * len(ordered))))

    def __call__(self, rows: Floats) -> Floats:
        """Return the ranks of (n, d) rows, transposed to (d, n)."""
        pairs = zip(rows.T, self._knots, strict=True)
        ranks = np.array([np.interp(column, *knots) for column, knots in pairs])
        return ranks.clip(0, 1, out=ranks)  # between subnormal knots, the slope overflows


def centered(ranks: Floats) -> Floats:
    """Return each column's ranks less their mean, with 0 for a missing value."""
    return np.where(np.isnan(ranks), 0, ranks - mean_present(ranks)[..., None])


def mean_present(values: Floats) -> Floats:
    """Return the mean along the last axis of what is not NaN, or 0 if all is."""
    present = ~np.isnan(values)
    return np.asarray(np.where(present, values, 0).sum(-1) / np.maximum(present.sum(-1), 1))


def find_sort_keys(ranks: Floats, steps: Floats) -> NDArray[np.bool_]:
    """Mark the columns that the table is sorted by, or that break the ties of such columns.

    `ranks` (d, n) are those of some rows, in order, and `steps` lead from each to the next row of
    the table.
    """
    moves, n_steps = np.hstack([steps, np.diff(ranks)]), steps.shape[1]
    up, down = moves > 0, moves < 0
    keys = ~(up[:, n_steps:].any(axis=1) & down[:, n_steps:].any(axis=1))
    while True:
        found, tied = keys.copy(), ~(up | down)[keys].any(axis=0)
        for counted in (np.arange(moves.shape[1]) < n_steps, tied):
            ups, downs = (np.array([*map(np.count_nonzero, way & counted)]) for way in (up, down))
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
