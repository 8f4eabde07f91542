"""Turns the cells of all a table's fields into the engine's rows, and its draws back into cells."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._engine import table as table_loops
from gakde._engine.record import Member, Record
from gakde._engine.runtime import threads_for
from gakde._schema.field import Field
from gakde._typing import Floats, Indices
from gakde.columns import Category


@dataclass(frozen=True, eq=False)
class Encoder:
    """A row has a number for each field with a warp, and a code for each that has a choice.

    Two more kinds of code follow those, and `encode` leaves them missing. A *hidden* code belongs
    to no field: it says which flag of a one-hot group is set. An *indicator* is 1 where its field
    is missing.
    """

    fields: tuple[Field, ...]
    rare: float  # the probability of what the fit has not seen: a new level, a broken bound
    n_hidden: int = 0
    indicated: tuple[int, ...] = ()  # the fields that have an indicator

    @cached_property
    def numbers(self) -> dict[int, int]:
        """For each field that has a number, its index."""
        warped = (j for j, field in enumerate(self.fields) if field.warp is not None)
        return {j: index for index, j in enumerate(warped)}

    @cached_property
    def codes(self) -> dict[int, int]:
        """For each field that has a code, its index."""
        coded = (j for j, field in enumerate(self.fields) if field.n_codes > 1)
        return {j: index for index, j in enumerate(coded)}

    @cached_property
    def indicators(self) -> dict[int, int]:
        """For each field that has an indicator, the index of that code."""
        return {j: i for i, j in enumerate(self.indicated, len(self.codes) + self.n_hidden)}

    @property
    def first_code(self) -> int:
        """Where a row's codes start."""
        return 3 * len(self.numbers)

    def encode(self, cells: Floats, n_threads: int = 1) -> tuple[Floats, Floats]:
        """Return the rows, and for each the log of its Jacobian and of any rare probability."""
        return table_loops.encode(self.record, cells, threads_for(8 * cells.size, n_threads))

    def decode(self, codes: Indices, numbers: Floats) -> Floats:
        """Return the cells that drawn codes and latent numbers stand for."""
        cells = np.empty((len(codes), len(self.fields)))
        for j, field in enumerate(self.fields):
            own = codes[:, self.codes[j]] if j in self.codes else np.zeros(len(codes), np.intp)
            cells[:, j] = np.append(field.points, np.nan)[own]
            if j in self.numbers:
                rest = own == len(field.points)
                cells[rest, j] = field.from_numbers(numbers[rest, self.numbers[j]])
        return cells

    def find_novel(self, cells: Floats) -> NDArray[np.bool_]:
        """Mark new levels, broken bounds, and what lies between a whole number's steps."""
        return table_loops.find_novel(self.record, cells)

    @cached_property
    def record(self) -> Record:
        """The encoder as the core takes it."""
        return Record(
            "gk_encoder",
            {
                "n_fields": len(self.fields),
                "n_numbers": len(self.numbers),
                "n_codes": len(self.codes) + self.n_hidden + len(self.indicated),
                "n_indicators": len(self.indicated),
                "log_unseen": math.log(self.rare),
                "log_seen": math.log(1 - self.rare),
                "fields": [self._describe(j, field) for j, field in enumerate(self.fields)],
            },
        )

    def _describe(self, j: int, field: Field) -> Record:
        (lower, upper), (first, last) = field.bounds, field.ends
        low, high = (lower, upper) if field.warp is None else field.latent_edges
        if field.period:  # every value is in bounds, once it is wrapped
            low, high, lower, upper = low + field.phase, high + field.phase, -math.inf, math.inf
        middle, (below, above) = low / 2 + high / 2, field.reach
        has_spacing = not field.whole and len(field.points) > 1
        pieces = np.empty((4, 0)) if field.warp is None else field.warp.pieces
        layout: dict[str, Member] = {
            "number": self.numbers.get(j, -1),
            "code": self.codes.get(j, -1),
            "indicator": self.indicators.get(j, -1),
            "is_whole": field.whole,
            "is_censored": bool(field.censored),
            "is_declared": bool(field.declared),
            "is_label": isinstance(field.kind, Category),
            "n_points": len(field.points),
            "n_pieces": pieces.shape[1],
            "points": np.asarray(field.points, float),
            "pieces": pieces,
        }
        rules = {
            "step": field.step,
            "period": field.period,
            "tens": 10.0**field.decimals if field.decimals else 0,
            "lower": lower,
            "upper": upper,
            "spacing": np.diff(field.points).min() if has_spacing else 1.0,
            "first": first,
            "last": last,
            "low_edge": low,
            "high_edge": high,
            "reflect_below": min(low + below, middle if high < math.inf else high),
            "reflect_above": max(high - above, middle if low > -math.inf else low)
            if above
            else math.inf,
            "widest_exact": field.widest_exact,
        }
        return Record("gk_field", layout | {name: float(x) for name, x in rules.items()})
