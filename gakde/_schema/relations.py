"""Linear equations that fields with a step obey exactly, as parts and their total do.

No Gaussian is that narrow. So one field of each relation is *derived*: in a row that has all the
members it is checked against them, and then left out. A member that the others determine is solved
for. Which members those are follows from Gaussian elimination, once for each pattern of missing
values. Everything here counts in whole steps of each field.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._schema.field import Field
from gakde._typing import Floats, Indices

# A missing member with at most this many possible values is summed over, up to so many rows in all.
MOST_VALUES, MOST_COMPLETIONS = 64, 1024


class Relation(NamedTuple):
    """``steps[fields] @ factors == total``. The last field is the derived one."""

    fields: tuple[int, ...]
    factors: tuple[float, ...]
    total: float
    hold: float  # the probability that a row obeys
    slip: float  # that of a miss by m steps is this over m²
    # The least and greatest number of steps that each member is likely to have, if that is known.
    extents: tuple[tuple[float, float], ...] | None = None


class Equation(NamedTuple):
    """A combination of the relations, in which the last field, its *pivot*, has been isolated."""

    fields: tuple[int, ...]
    factors: tuple[float, ...]
    total: float

    def misses(self, steps: Floats) -> Floats:
        """Return by how many steps each row's pivot is off."""
        total = sum(f * steps[:, j] for j, f in zip(self.fields, self.factors, strict=True))
        return np.asarray((total - self.total) / self.factors[-1])

    def solution(self, steps: Floats) -> Floats:
        """Return the pivot's nearest whole number of steps."""
        others = zip(self.fields[:-1], self.factors, strict=False)
        rest = sum((f * steps[:, j] for j, f in others), np.zeros(len(steps)))
        return np.asarray(np.rint((self.total - rest) / self.factors[-1]))


class Relations:
    """All of a table's relations. Methods take (n, n_fields) cells."""

    def __init__(self, relations: Sequence[Relation], fields: Sequence[Field]) -> None:
        self._relations, self._fields = tuple(relations), fields
        self.derived = {relation.fields[-1]: relation for relation in relations}
        self.members = sorted({j for relation in relations for j in relation.fields})

    def solve(self, cells: Floats) -> Floats:
        """Return a copy, with each missing member that the present ones determine."""
        cells = cells.copy(order="K")
        for rows, missing in self._by_pattern(cells):
            steps = self._steps(cells, rows)
            for equation in _eliminate(self._relations, missing):
                if missing.intersection(equation.fields) == {pivot := equation.fields[-1]}:
                    cells[rows, pivot] = self._fields[pivot].from_steps(equation.solution(steps))
        return cells

    def checks(self, cells: Floats) -> Iterator[tuple[Indices, Equation, Floats]]:
        """Yield rows, an equation among their present cells, and by how much each misses it."""
        for rows, missing in self._by_pattern(cells):
            steps = self._steps(cells, rows)
            for equation in _eliminate(self._relations, missing):
                if missing.isdisjoint(equation.fields):
                    yield rows, equation, np.abs(equation.misses(steps))

    def reduce(self, cells: Floats) -> tuple[Floats, Floats]:
        """Return cells without the redundant members, and the log-probability of those."""
        solved, logs = self.solve(cells), np.zeros(len(cells))
        for rows, equation, misses in self.checks(solved):
            pivot = equation.fields[-1]
            field, relation = self._fields[pivot], self.derived.get(pivot, self._relations[0])
            # A step of a real number has a density.
            hold, slip = np.log([relation.hold, relation.slip]) - math.log(
                1 if field.whole else field.step
            )
            distances = np.maximum(misses * abs(relation.factors[-1]), 1)
            own = np.where(misses == 0, hold, slip - 2 * np.log(distances))
            if field.declared:
                own[
                    ~field.possible(field.from_steps(field.to_steps(solved[rows, pivot])))
                ] = -np.inf
            own[np.isnan(misses)] = -np.inf  # a member is infinite
            logs[rows] += np.where(np.isnan(cells[rows, pivot]) & (misses == 0), 0, own)
            solved[rows, pivot] = np.nan
        return solved, logs

    def enforce(self, drawn: Floats, cells: Floats) -> NDArray[np.bool_]:
        """Mend in place what was drawn for the missing `cells`. Mark the rows where that fails."""
        failed = np.zeros(len(cells), bool)
        for rows, missing in self._by_pattern(cells):
            steps = self._steps(drawn, rows)
            for equation in _eliminate(self._relations, missing):
                if (pivot := equation.fields[-1]) in missing:
                    field, steps[:, pivot] = self._fields[pivot], equation.solution(steps)
                    drawn[rows, pivot] = field.from_steps(steps[:, pivot])
                    failed[rows] |= equation.misses(steps) != 0
                    failed[rows] |= ~field.possible(drawn[rows, pivot])
        return failed

    def feasible(self, cells: Floats, member: int) -> tuple[Floats, Floats]:
        """Return the fewest steps that a missing member can have, and how many values it can.

        The count is 0 where it is over `MOST_VALUES`, or unknown.
        """
        low, high = np.full(len(cells), -np.inf), np.full(len(cells), np.inf)
        steps = self._steps(cells, np.arange(len(cells)))
        for fields, factors, total, *_, extents in self._relations:
            if member not in fields or extents is None:
                continue
            at, known = fields.index(member), steps[:, fields]
            ends = np.where(np.isnan(known), np.transpose(extents)[:, None], known) * factors
            rest = np.sort(np.delete(ends, at, axis=2), axis=0).sum(axis=2)
            least, most = np.sort((total - rest) / factors[at], axis=0)
            low = np.maximum(low, np.ceil(np.maximum(least, extents[at][0])))
            high = np.minimum(high, np.floor(np.minimum(most, extents[at][1])))
        counts = high - low + 1
        return low, np.where((counts > 0) & (counts <= MOST_VALUES), counts, 0).astype(np.intp)

    def complete(self, cells: Floats) -> tuple[Floats, Indices]:
        """Return rows whose probabilities sum to those of the cells, and the source of each.

        A present derived field ties its missing members together. Where one of those has few
        possible values, the row is repeated with each of them.
        """
        sources, n_rows = np.arange(len(cells)), len(cells)
        for relation in self._relations:
            for member in relation.fields[:-1]:
                if not np.isnan(cells[:, member]).any():
                    continue
                is_tied = ~np.isnan(cells[:, relation.fields[-1]])
                rows = np.flatnonzero(is_tied & np.isnan(self.solve(cells)[:, member]))
                low, counts = self.feasible(cells[rows], member)
                repeats, firsts = np.ones(len(cells), np.intp), np.full(len(cells), np.nan)
                totals = np.bincount(sources[rows], counts, n_rows)
                few = (counts > 0) & (totals[sources[rows]] <= MOST_COMPLETIONS)
                repeats[rows[few]], firsts[rows[few]] = counts[few], low[few]
                cells, sources = cells.repeat(repeats, axis=0), sources.repeat(repeats)
                steps = (firsts - np.cumsum(repeats) + repeats).repeat(repeats)
                values = self._fields[member].from_steps(steps + np.arange(len(steps)))
                cells[:, member] = np.where(np.isnan(values), cells[:, member], values)
        return cells, sources

    def _steps(self, cells: Floats, rows: Indices) -> Floats:
        steps = np.empty((len(rows), cells.shape[1]), order="F")
        for j in self.members:
            steps[:, j] = self._fields[j].to_steps(cells[:, j].take(rows))
        return steps

    def _by_pattern(self, cells: Floats) -> Iterator[tuple[Indices, frozenset[int]]]:
        """Yield the rows that lack the same members, and those members."""
        missing = np.isnan(cells[:, self.members])
        is_complete = ~missing.any(axis=1)
        if is_complete.any():
            yield np.flatnonzero(is_complete), frozenset()
        others = np.flatnonzero(~is_complete)
        others = others[np.lexsort(missing[others].T)] if len(others) else others
        starts = np.flatnonzero((missing[others[1:]] != missing[others[:-1]]).any(axis=1))
        for rows in np.split(others, starts + 1) if len(others) else ():
            yield rows, frozenset(np.compress(missing[rows[0]], self.members).tolist())


@lru_cache(maxsize=4096)
def _eliminate(relations: tuple[Relation, ...], missing: frozenset[int]) -> tuple[Equation, ...]:
    """Bring the relations to reduced row echelon form, with missing members as the first pivots.

    Next come derived fields, and then members with small factors, which leave no remainder.
    """
    derived = {relation.fields[-1] for relation in relations}
    sizes = {j: abs(f) for one in relations for j, f in zip(one.fields, one.factors, strict=True)}
    order = sorted(sizes, key=lambda j: (j not in missing, j not in derived, sizes[j], -j))
    rows = [
        {j: Fraction(f) for j, f in zip((*one.fields, -1), (*one.factors, one.total), strict=True)}
        for one in relations
    ]  # the key -1 holds the total
    pivots: dict[int, dict[int, Fraction]] = {}
    for j in order:
        if (row := next((row for row in rows if row.get(j)), None)) is None:
            continue
        rows.remove(row)
        for other in (*rows, *pivots.values()):
            if ratio := other.get(j, 0) / row[j]:
                other.update({key: other.get(key, 0) - ratio * row[key] for key in row})
        pivots[j] = row
    return tuple(_as_equation(pivot, row) for pivot, row in pivots.items())


def _as_equation(pivot: int, row: dict[int, Fraction]) -> Equation:
    scale = math.lcm(*(value.denominator for value in row.values()))
    fields = (*(j for j, value in row.items() if value and j not in (pivot, -1)), pivot)
    return Equation(fields, tuple(float(scale * row[j]) for j in fields), float(scale * row[-1]))
