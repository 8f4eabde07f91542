"""The fields of all a table's columns, and where each puts its number and its code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gakde._engine import _core
from gakde._engine.runtime import threads_for
from gakde._schema.field import Field
from gakde._schema.relations import Relation
from gakde._typing import Floats


@dataclass(frozen=True, eq=False)
class Encoder:
    """The engine's row holds the number of each `warped` column, then the code of each `coded`."""

    fields: tuple[Field, ...]
    coded: tuple[int, ...]
    rare: (
        float  # the probability of what the fit has not seen: a new level, or a value out of bounds
    )
    relations: tuple[Relation, ...] = ()

    @cached_property
    def warped(self) -> tuple[int, ...]:
        """The columns that have a number."""
        return tuple(j for j, field in enumerate(self.fields) if field.warp is not None)

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of codes of each coded column."""
        return tuple(self.fields[column].n_codes for column in self.coded)

    def encode(self, cells: Floats, n_threads: int = 1) -> tuple[Floats, Floats]:
        """Return the engine's rows, and for each the log of the Jacobian and of any rare probability."""
        rows, logs = np.empty((len(cells), self._width)), np.empty(len(cells))
        self._encoder.encode(cells, rows, logs, threads_for(8 * cells.size, n_threads))
        return rows, logs

    def encode_one(self, cells: Sequence[float]) -> tuple[Floats, float]:
        """Do what `encode` does for one row, with the least overhead."""
        row = np.empty(self._width)
        return row, self._encoder.encode_one(np.array(cells), row)

    def solved(self, cells: Floats) -> Floats:
        """Return a copy, less the gaps that a relation settles."""
        cells = cells.copy()
        # What one relation settles may complete another.
        for relation in self.relations * min(2, len(self.relations)):
            relation.solve(cells)
        return cells

    def encode_related(self, cells: Floats, n_threads: int = 1) -> tuple[Floats, Floats]:
        """Do what `encode` does, but leave to the relations the cells that follow from others."""
        if not self.relations:
            return self.encode(cells, n_threads)
        cells, penalties = self.solved(cells), np.zeros(len(cells))
        all_misses = [np.abs(relation.misses(cells)) for relation in self.relations]
        for relation, misses in zip(self.relations, all_misses, strict=True):
            derived = relation.columns[-1]
            field, column = self.fields[derived], cells[:, derived]
            penalties[misses > 0] += math.log(self.rare) - 2 * np.log(misses[misses > 0])
            if field.declared:
                penalties[(misses >= 0) & ~field.possible(np.rint(column))] = -np.inf
            column[misses >= 0] = np.nan
        rows, logs = self.encode(cells, n_threads)
        return rows, logs + penalties

    @cached_property
    def _width(self) -> int:
        return len(self.warped) + len(self.coded)

    @cached_property
    def _encoder(self) -> _core.CellEncoder:
        numbers = {column: place for place, column in enumerate(self.warped)}
        codes = {column: place for place, column in enumerate(self.coded, len(numbers))}
        fields = [
            (
                numbers.get(column, -1),
                codes.get(column, -1),
                np.ascontiguousarray(field.points),
                np.empty(0) if field.warp is None else field.warp.pieces.ravel(),
                field.whole,
                field.period,
                *field.bounds,
                -math.inf if field.declared else math.log(self.rare),
                1.0 if field.whole or len(field.points) < 2 else np.diff(field.points).min(),
            )
            for column, field in enumerate(self.fields)
        ]
        return _core.CellEncoder(fields, self.rare)
