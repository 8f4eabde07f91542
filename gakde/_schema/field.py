"""One column's way from its cells to the engine's number and code, and back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._schema.vocabulary import Vocabulary
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind, Periodic


@dataclass(frozen=True, eq=False)
class Field:
    """A *cell* is a float: a number, or the place of a category's level. NaN is a gap.

    A cell that is one of the `points` becomes that point's code, and leaves the number a gap. Any
    other becomes the last code, and a number through the `warp`. So a category is a column with
    only points, and a plain measurement one with only a warp. A column that has neither was all
    gaps in the fit, and says nothing.
    """

    kind: Kind
    points: Floats  # rising
    warp: Warp | None
    declared: bool  # whether the bounds are the user's, and so absolute

    @classmethod
    def of_category(cls, kind: Category) -> "Field":
        """Return the field whose points are the places of these levels."""
        return cls(kind, np.arange(float(len(kind.levels or ()))), None, False)

    @property
    def n_codes(self) -> int:
        """The number of probabilities that each kernel has for this column."""
        return max(1, len(self.points) + (self.warp is not None))

    @property
    def is_blank(self) -> bool:
        """Whether the fit saw no value here."""
        return self.warp is None and not len(self.points)

    @property
    def whole(self) -> bool:
        """Whether a value stands for the whole number nearest to it."""
        return isinstance(self.kind, Integer)

    @property
    def period(self) -> float:
        """The length of the circle, or 0."""
        return self.kind.upper - self.kind.lower if isinstance(self.kind, Periodic) else 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest value but for the points. They may be infinite."""
        lower, upper = getattr(self.kind, "lower", None), getattr(self.kind, "upper", None)
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    @property
    def edges(self) -> tuple[float, float]:
        """The bounds, widened to the outer edges of a whole number's cells."""
        return self.bounds[0] - self.whole / 2, self.bounds[1] + self.whole / 2

    @cached_property
    def vocabulary(self) -> Vocabulary | None:
        """A category's levels."""
        return Vocabulary(self.kind.levels or ()) if isinstance(self.kind, Category) else None

    def from_numbers(self, numbers: Floats) -> Floats:
        """Return the cells that the engine's numbers stand for, be they `allowed` or not."""
        assert self.warp is not None
        cells = self.warp.inverse(numbers)
        return np.rint(cells) + 0.0 if self.whole else self.wrap(cells)

    def wrap(self, cells: Floats) -> Floats:
        """Bring periodic cells between the bounds."""
        if not self.period:
            return cells
        lower, upper = self.bounds
        wrapped = lower + (cells - lower) % self.period
        return np.where(wrapped >= upper, lower, wrapped)

    def allowed(self, cells: Floats) -> NDArray[np.bool_]:
        """Say which cells the warped number may give: those in bounds that are not points."""
        lower, upper = self.bounds
        return np.asarray((cells >= lower) & (cells <= upper) & ~np.isin(cells, self.points))

    def possible(self, cells: Floats) -> NDArray[np.bool_]:
        """Say which cells are in bounds, or are points."""
        return self.allowed(cells) | np.isin(cells, self.points)

    def values(self, cells: Floats) -> NDArray[Any]:
        """Return cells as the user knows them: a category's levels, and whole numbers as such."""
        if self.vocabulary is not None:
            return self.vocabulary.spell(cells)
        return cells.astype(np.int64) if self.whole and (np.abs(cells) < 2**63).all() else cells
