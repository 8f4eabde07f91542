"""What all kernels share: a forest over the codes, and the shifts of the numbers by level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gakde._engine.table_scorer import CodeNode
from gakde._mixture.kernels import Shapes, split_tables
from gakde._typing import Floats, Indices


@dataclass(frozen=True, eq=False)
class Structure:
    """Given its kernel, a code depends only on its parent, and the numbers on the codes' shifts.

    Each kernel has its own table for a code, unless that table is large and so `shared` by all.
    """

    parents: tuple[int, ...]  # -1 for a root
    shared: Mapping[int, Floats]  # (the parent's levels, the code's own)
    shifts: tuple[Floats, ...]  # for each code, (its levels, d)

    @classmethod
    def independent(cls, n_levels: Sequence[int], n_numbers: int) -> "Structure":
        """Return the structure without edges or shifts."""
        shifts = tuple(np.zeros((count, n_numbers)) for count in n_levels)
        return cls((-1,) * len(n_levels), {}, shifts)

    @cached_property
    def n_levels(self) -> tuple[int, ...]:
        """The number of levels of each code."""
        return tuple(map(len, self.shifts))

    @cached_property
    def own(self) -> list[int]:
        """The codes that have a table in every kernel."""
        return [code for code in range(len(self.parents)) if code not in self.shared]

    @cached_property
    def shapes(self) -> Shapes:
        """The shapes of those tables."""
        heights = (*self.n_levels, 1)  # a root has one row
        return tuple((heights[self.parents[code]], self.n_levels[code]) for code in self.own)

    @cached_property
    def shifting(self) -> list[int]:
        """The codes that shift some number."""
        return [code for code, shifts in enumerate(self.shifts) if shifts.any()]

    def nodes(self, probabilities: Floats) -> list[CodeNode]:
        """Return each code with its table, given the kernels' conditional probabilities."""
        tables = dict(zip(self.own, split_tables(probabilities, self.shapes), strict=True))
        tables |= self.shared
        pairs = enumerate(zip(self.parents, self.shifts, strict=True))
        return [CodeNode(parent, tables[code], shifts) for code, (parent, shifts) in pairs]

    def entries(self, codes: Floats) -> Floats:
        """Return each row's entry in each kernel's own table. It is NaN if a code is."""
        above = np.column_stack([codes, np.zeros(len(codes))])[
            :, [self.parents[c] for c in self.own]
        ]
        return np.asarray(above * [width for _, width in self.shapes] + codes[:, self.own])

    def total_shifts(self, codes: Indices, n_numbers: int) -> Floats:
        """Return what each row's codes add to its kernel's centre."""
        totals = np.zeros((len(codes), n_numbers))
        for code in self.shifting:
            totals += self.shifts[code].take(codes[:, code], axis=0)
        return totals
