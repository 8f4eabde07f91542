"""Groups a table's rows into independent observations, and finds their effective number.

Copies, near copies, stretches of a series and groups each make several rows one observation, and
counts make one row several. The result sets the folds that choose a model's size, the strength of
its priors and the detector's threshold.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gakde._rows.copies import find_copied, scramble
from gakde._rows.distinct import Rows, distinct_rows
from gakde._rows.ranks import RankScale, centered, sorted_by_frequency
from gakde._rows.series import Memory, find_memory, find_panel
from gakde._rows.table import Table, effective_rows
from gakde._typing import Floats, Generator, Indices
from gakde._validation import check_option

ROW_ORDERS = ("auto", "series", "ignore")
# A stretch is this many times as long as the series' memory, unless that leaves too few stretches.
STRETCH_REACHES, FEWEST_STRETCHES = 2, 10
# One kernel's effective rows exceed the series' by this power of the rows in an observation, as
# measured on held-out stretches of real series.
LOCAL_GAIN = 0.25
# Rows that repeat get an entry for each time, up to about this many in all. Beyond that each row
# gets a multiple of `PARTS`, which go to the folds in turn.
MOST_ENTRIES, PARTS = 100_000, 5
# A fold with more than this share of the weight leaves too little to learn from.
LARGEST_FOLD = 0.8
# If one row makes up this share of the runs, its recurrence would be mistaken for a cycle.
COMMON_ROW = 0.05
# The ranks for the intraclass correlation are fitted to about this many rows.
GROUP_ROWS = 20_000


@dataclass(frozen=True)
class Observations:
    """The distinct rows, each cut into *entries*: the parts that may go to different folds."""

    rows: Rows
    indices: Indices  # each entry's distinct row
    weights: Floats  # each entry's part of that row's weight
    effective_rows: float
    row_indices: Indices  # for each row of the table, its distinct row, or -1 if it is left out
    # Each entry's stretch, group or repeated row. None if each entry is its own unit.
    units: Indices | None = None
    # If the rows are independent, an entry's turn among those of its unit. None if they are not.
    turns: Indices | None = None
    in_stretches: bool = False  # whether the units are stretches of rows

    @property
    def dependent(self) -> bool:
        """Whether there are stretches or groups."""
        return self.units is not None and self.turns is None

    @property
    def local_rows(self) -> float:
        """The effective rows for one kernel, within which a series decorrelates sooner."""
        if not self.dependent:
            return self.effective_rows
        rows_each = max(1.0, effective_rows(self.weights) / self.effective_rows)
        return float(self.effective_rows * rows_each**LOCAL_GAIN)

    def assign_folds(self, n_folds: int, rng: Generator) -> Indices:
        """Return each entry's fold. Entries that depend on each other share one.

        If there are too few of them to fill every fold, the last folds are the empty ones.
        """
        if self.units is None:
            return rng.permutation(len(self.indices)) % n_folds
        n_units = int(self.units.max()) + 1
        if self.turns is not None:
            return np.asarray((rng.permutation(n_units)[self.units] + self.turns) % n_folds)
        # Each round gives every fold one unit, so that all get every season and size of group.
        rounds = np.arange(n_units) // n_folds
        return (np.lexsort((rng.random(n_units), rounds)) % n_folds)[self.units]

    def subset(self, chosen: NDArray[np.bool_]) -> "Observations":
        """Return the observations that these entries make."""
        indices, weights = self.indices[chosen], self.weights[chosen]
        totals = np.bincount(indices, weights, len(self.rows)).astype(float)
        kept = totals > 0
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        share = effective_rows(weights) / effective_rows(self.weights)
        return Observations(
            Rows(self.rows.values[kept], totals[kept], self.rows.numbers[kept]),
            renumbered[indices],
            weights,
            max(1.0, self.effective_rows * min(share, 1.0)),
            renumbered[self.row_indices],
            None if self.units is None else np.unique(self.units[chosen], return_inverse=True)[1],
            None if self.turns is None else self.turns[chosen],
            self.in_stretches,
        )


def observe(table: Table, row_order: str = "auto") -> Observations:
    """Find a table's observations. Unless they are a series, the table's order changes nothing."""
    check_option(row_order, "row_order", ROW_ORDERS)
    found, counts = _merge_copies(table)
    if found.units is not None:
        return _as_groups(found, counts, found.units, row_order)
    if row_order == "ignore":
        return _as_independent(found, counts)

    # Equal rows in succession are one state of a series, which lasted for several rows.
    is_new = np.diff(found.indices, prepend=-1) != 0
    runs, declared = np.cumsum(is_new) - 1, row_order == "series"
    values, states = found.rows.values, found.indices[is_new]
    if not declared and sorted_by_frequency(np.bincount(runs, counts).astype(float)):
        return _as_independent(found, counts)
    cycles = len(states) == len(values) or np.bincount(states).max() <= COMMON_ROW * len(states)
    if cycles and (n_units := find_panel(values, states)):
        return _as_groups(found, counts, runs % n_units, "ignore")
    memory = find_memory(values, states, declared, cycles)
    if memory is None:
        return _as_independent(found, counts)
    weights = np.add.reduceat(found.weights, np.flatnonzero(is_new))
    n_effective = max(1.0, 1 / (1 / effective_rows(weights) + (memory.rows_each - 1) / len(states)))
    units = _stretches(len(states), memory)
    return Observations(
        found.rows, states, weights, n_effective, found.row_indices, units, in_stretches=True
    )


def _merge_copies(table: Table) -> tuple[Observations, Floats]:
    """Return an entry for each row that has weight, in the table's order, and the entries' counts.

    A row's copies become one entry, in the place of the first, with a count of 1. The units are the
    user's groups, and the effective rows are not known yet.
    """
    rows, row_indices = distinct_rows(table.values, table.weights)
    weights = np.ones(len(row_indices)) if table.weights is None else table.weights
    counts = np.ones(len(row_indices)) if table.counts is None else table.counts
    kept = row_indices >= 0
    copied = find_copied(rows.values, np.bincount(row_indices + 1, counts)[1:].astype(float))
    if copied.any():
        copies = np.flatnonzero(kept & copied[row_indices])
        # With groups, only copies in one group are merged: the user has said what depends on what.
        keys = row_indices if table.groups is None else table.groups * len(rows) + row_indices
        _, firsts, merged = np.unique(keys[copies], return_index=True, return_inverse=True)
        weights, counts = weights.copy(), counts.copy()
        weights[copies], counts[copies] = np.bincount(merged, weights[copies])[merged], 1
        kept[np.delete(copies, firsts)] = False
    groups = None if table.groups is None else table.groups[kept]
    found = Observations(rows, row_indices[kept], weights[kept], np.nan, row_indices, groups)
    return found, counts[kept]


def _stretches(length: int, memory: Memory) -> Indices:
    """Cut a series into stretches that are long beside its memory."""
    count = min(length, max(FEWEST_STRETCHES, length // (STRETCH_REACHES * memory.reach)))
    return np.arange(length) * count // length


def _tally(keys: list[Floats | Indices], counts: Floats) -> tuple[Indices, Floats]:
    """Return one entry for each combination of keys, sorted by the last, and its total count."""
    order = np.lexsort(keys)
    differs = np.any([np.diff(key[order], prepend=-1) != 0 for key in keys], axis=0)
    starts = np.flatnonzero(differs)
    return order[starts], np.add.reduceat(counts[order], starts)


def _as_independent(found: Observations, counts: Floats) -> Observations:
    """Make each occurrence of a row an entry, or, if there are too many, each part of them."""
    rows, indices = found.rows, np.arange(len(found.rows))
    if counts.sum() == len(rows):
        n_effective = effective_rows(rows.weights)
        return replace(found, indices=indices, weights=rows.weights, effective_rows=n_effective)
    weights = found.weights / counts  # of one occurrence
    if np.ptp(weights):
        firsts, counts = _tally([weights, found.indices], counts)
        indices, weights = found.indices[firsts], weights[firsts]
    else:  # the usual case needs no sort
        weights, counts = weights[: len(rows)], np.bincount(found.indices, counts).astype(float)
    n_effective = effective_rows(weights * counts, counts)
    allowed = PARTS * np.ceil(counts * (MOST_ENTRIES / PARTS / counts.sum()))
    sizes = np.minimum(counts, allowed).astype(np.intp)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    found = Observations(rows, indices[owners], weights[owners], n_effective, found.row_indices)
    in_parts = (sizes < counts)[owners]
    if not in_parts.any():
        return found
    # The parts' sizes vary as they would if each occurrence fell into one at random.
    draws = np.where(in_parts, np.random.default_rng(0).gamma((counts / sizes)[owners]), 1)
    weights = found.weights * draws * (counts / np.bincount(owners, draws))[owners]
    turns = np.where(in_parts, np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners], 0)
    return replace(found, weights=weights, units=np.cumsum(turns == 0) - 1, turns=turns)


def _as_groups(
    found: Observations, counts: Floats, groups: Indices, row_order: str
) -> Observations:
    """Keep each group whole. If the groups follow each other as a series, keep stretches whole."""
    _, group_starts, groups = np.unique(groups, return_index=True, return_inverse=True)
    # Number the groups by content, the largest first, so that labels and order have no effect.
    digests = np.zeros(len(group_starts), np.uint64)
    hashes = scramble(found.indices.astype(np.uint64) + np.uint64(1))
    np.add.at(digests, groups, hashes * counts.astype(np.uint64))
    ranking = np.lexsort((digests, -np.bincount(groups, counts)))
    units, weights = np.argsort(ranking)[groups], found.weights / counts
    firsts, counts = _tally([weights, units, found.indices], counts)
    indices, units, weights = found.indices[firsts], units[firsts], weights[firsts] * counts

    means, icc = _group_means(found.rows.values, indices, units, weights)
    n_groups = effective_rows(np.bincount(units, weights).astype(float))
    in_order, declared = np.argsort(group_starts[ranking]), row_order == "series"
    if row_order != "ignore" and (memory := find_memory(means, in_order, declared, cycles=True)):
        n_groups /= memory.rows_each
        units = _stretches(len(means), memory)[np.argsort(in_order)][units]
    # Kish's design effect: the share `icc` of a row's variance lies between the groups.
    n_effective = max(1.0, 1 / (icc / n_groups + (1 - icc) / effective_rows(weights, counts)))
    return Observations(found.rows, indices, weights, n_effective, found.row_indices, units)


def _group_means(
    values: Floats, indices: Indices, groups: Indices, weights: Floats
) -> tuple[Floats, float]:
    """Return each group's mean ranks, and the columns' mean intraclass correlation (ICC)."""
    scale = RankScale(values[indices[:: 1 + len(indices) // GROUP_ROWS]])
    scores = centered(scale(values[indices]))
    weights = weights / weights.sum()
    totals = np.maximum(np.bincount(groups, weights), 1e-300)
    scores -= scores @ weights[:, None]
    sums = np.array([np.bincount(groups, weights * column) for column in scores])
    variances = scores**2 @ weights
    varying = variances > 0
    between = ((sums**2 / totals).sum(axis=1)[varying] / variances[varying]).sum()
    between /= max(1, varying.sum())
    # Even among independent rows, the groups' means would explain this share.
    by_chance = (np.bincount(groups, weights**2) / totals).sum() - (weights**2).sum()
    icc = (between - by_chance) / max(1 - by_chance, 1e-9)
    return (sums / totals).T, float(np.clip(icc, 0, 1))
