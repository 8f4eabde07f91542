"""Sums that whole-number columns obey exactly, as parts and their total do.

A Gaussian cannot be that narrow and still give probabilities that sum to 1. So in a row that has all the
members of a relation, the one that follows from the others is checked, and then treated as a gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gakde._typing import Floats

# Among fewer rows than this, for each column, a relation may be luck.
ROWS_PER_COLUMN = 10


class Relation(NamedTuple):
    """``cells[columns] @ factors == total``. The last column follows from the others."""

    columns: tuple[int, ...]
    factors: tuple[float, ...]
    total: float

    def misses(self, cells: Floats) -> Floats:
        """Return how far each row is off, or NaN if it lacks a member."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray((np.rint(cells[:, self.columns]) * self.factors).sum(1) - self.total)

    def solve(self, cells: Floats) -> None:
        """Fill in each gap that is a row's only one among the members."""
        members = cells[:, self.columns]
        gaps = np.isnan(members)
        rows = np.flatnonzero((gaps.sum(axis=1) == 1) & ~np.isinf(members).any(axis=1))
        which = gaps[rows].argmax(axis=1)
        rest = self.total - np.nansum(np.rint(members[rows]) * self.factors, axis=1)
        cells[rows, np.take(self.columns, which)] = np.rint(rest / np.take(self.factors, which)) + 0

    def given(self, row: Floats) -> "Relation":
        """Return what is left to hold, where the columns that `row` has are fixed."""
        members, factors = np.rint(row[list(self.columns)]), np.array(self.factors)
        left = np.isnan(members)
        columns = tuple(np.array(self.columns)[left].tolist())
        total = self.total - float(members[~left] @ factors[~left])
        return Relation(columns, tuple(factors[left].tolist()), total)


def find_relations(cells: Floats, whole: Sequence[int]) -> tuple[Relation, ...]:
    """Return the relations with whole factors that every row obeys, among these columns."""
    seen = ~np.isnan(cells[:, whole])
    columns = [c for c, share in zip(whole, seen.mean(axis=0), strict=True) if share > 0.5]
    complete = cells[:, columns][~np.isnan(cells[:, columns]).any(axis=1)]
    if len(columns) < 2 or len(complete) < ROWS_PER_COLUMN * len(columns):
        return ()
    complete = complete[:: 1 + len(complete) // 4096]
    offsets = complete - complete[0]
    # A total varies more than its parts, and is the one to be derived.
    lengths = np.linalg.norm(offsets - offsets.mean(axis=0), axis=0)
    order = [j for j in np.argsort(lengths, kind="stable") if lengths[j] > 0]
    residuals = np.abs(np.diagonal(np.linalg.qr(offsets[:, order], mode="r")))
    free: list[int] = []
    relations = []
    for j, residual in zip(order, residuals, strict=True):
        if residual > 1e-9 * lengths[j] or not free:
            free.append(j)
            continue
        slopes = np.rint(np.linalg.lstsq(offsets[:, free], offsets[:, j], rcond=None)[0])
        members = [*np.array(free)[slopes != 0], j]
        factors = np.r_[-slopes[slopes != 0], 1]
        relation = Relation(
            tuple(columns[member] for member in members),
            tuple(factors.tolist()),
            float(complete[0, members] @ factors),
        )
        if not np.nan_to_num(relation.misses(cells)).any():
            relations.append(relation)
    return tuple(relations)
