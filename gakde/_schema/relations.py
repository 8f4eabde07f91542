"""Linear equations that fields with a step obey exactly, as parts and their total do.

`_engine/include/relations.h` solves them, and says how they enter a row's score.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._engine import table as table_loops
from gakde._engine.record import Record
from gakde._schema.encoder import Encoder
from gakde._typing import Floats, Indices


class Relation(NamedTuple):
    """``steps[fields] @ factors == total``. The last field is the *derived* one."""

    fields: tuple[int, ...]
    factors: tuple[float, ...]
    total: float
    hold: float  # the probability that a row obeys
    slip: float  # that of a miss by m steps is this over m²
    # The least and greatest number of steps that each member is likely to have, if that is known.
    extents: tuple[tuple[float, float], ...] | None = None


class Relations:
    """All of a table's relations. Methods take (n, n_fields) cells."""

    def __init__(self, relations: Sequence[Relation], encoder: Encoder) -> None:
        self._encoder, self.derived = encoder, {relation.fields[-1] for relation in relations}
        sizes = {
            j: abs(factor)
            for one in relations
            for j, factor in zip(one.fields, one.factors, strict=True)
        }
        self.members = sorted(sizes)
        # Derived fields become pivots first, and then small factors, which leave no remainder.
        self._pivots = sorted(sizes, key=lambda j: (j not in self.derived, sizes[j], -j))
        self.record = self._describe(relations)

    def solve(self, cells: Floats) -> Floats:
        """Return a copy, with each missing member that the present ones determine."""
        solved = np.array(cells, order="C")
        self._solver().solve(solved)
        return solved

    def reduce(self, cells: Floats) -> tuple[Floats, Floats]:
        """Return cells without the redundant members, and the log-probability of those."""
        reduced, logs = np.array(cells, order="C"), np.empty(len(cells))
        self._solver().reduce(reduced, logs)
        return reduced, logs

    def enforce(self, drawn: Floats, cells: Floats) -> NDArray[np.bool_]:
        """Mend in place what was drawn for the missing `cells`. Mark the rows where that fails."""
        failed, mended = np.zeros(len(cells), np.uint8), np.ascontiguousarray(drawn)
        self._solver().enforce(mended, np.ascontiguousarray(cells), failed)
        drawn[:] = mended
        return failed.view(bool)

    def feasible(self, cells: Floats, member: int) -> tuple[Floats, Indices]:
        """Return the fewest steps that a missing member can have, and how many values it can.

        The count is 0 where it is large, or unknown.
        """
        fewest, counts = np.zeros(len(cells)), np.empty(len(cells), np.intp)
        index = self._pivots.index(member)
        self._solver().feasible(np.ascontiguousarray(cells), index, fewest, counts)
        return fewest, counts

    def complete(self, cells: Floats) -> tuple[Floats, Indices]:
        """Return rows whose probabilities sum to those of the cells, and the source of each.

        A present derived field ties its missing members together. Where one of those has few
        possible values, the row is repeated with each of them.
        """
        cells, counts = np.ascontiguousarray(cells), np.empty(len(cells), np.intp)
        self._solver().complete(cells, counts, None)
        completed = np.empty((counts.sum(), cells.shape[1]))
        self._solver().complete(cells, counts, completed)
        return completed, np.arange(len(cells)).repeat(counts)

    def _solver(self) -> table_loops.Solver:
        return table_loops.Solver(self._encoder.record, self.record)

    def _describe(self, relations: Sequence[Relation]) -> Record:
        factors = np.zeros((len(relations), len(self._pivots) + 1))
        extents = np.full((len(relations), len(self._pivots), 2), np.nan)
        for i, relation in enumerate(relations):
            own = [self._pivots.index(j) for j in relation.fields]
            factors[i, [*own, -1]] = *relation.factors, relation.total
            extents[i, own] = relation.extents or np.nan
        return Record(
            "gk_relations",
            {
                "n_relations": len(relations),
                "n_members": len(self._pivots),
                "members": np.array(self._pivots, np.intp),
                "derived": np.array([self._pivots.index(r.fields[-1]) for r in relations], np.intp),
                "factors": factors,
                "extents": extents,
                "log_holds": np.log([relation.hold for relation in relations]),
                "log_slips": np.log([relation.slip for relation in relations]),
            },
        )
