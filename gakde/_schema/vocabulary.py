"""Finds labels among a category's levels."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._schema.equivalence import is_code, loosely, meaning
from gakde._typing import Floats
from gakde.columns import Level, _as_level

# The cell of a level that the model does not know.
UNSEEN = -1.0


class Vocabulary:
    """A label's cell is the index of its level."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = tuple(levels)
        self.indices: dict[Any, float] = {level: float(i) for i, level in enumerate(self.levels)}
        self.indices[None] = math.nan

    def matches(self, label: Any) -> list[float]:
        """Return the cells that a label may stand for. An exact match is the only one."""
        level = _as_level(label)
        if level in self.indices or level is None:
            return [self.indices[level]]
        alike = self._by_meaning.get(meaning(level), ())
        return [self.indices[own] for own in alike if not (is_code(own) and is_code(level))]

    def cell(self, label: Any) -> float:
        """Return one label's cell."""
        found = self.matches(label)
        return found[0] if found else UNSEEN

    def resembled(self, label: Any) -> Level | None:
        """Return a level from which a label differs only in case or spaces."""
        return self._by_loose_spelling.get(loosely(label))

    def spell(self, cells: Floats) -> NDArray[Any]:
        """Return the levels of these cells. Text, and anything with missing values, is objects."""
        missing, kinds = np.isnan(cells), set(map(type, self.levels))
        indices = np.where(missing, -1, cells).astype(np.intp)
        if missing.any() or not (kinds == {bool} or kinds <= {int, float}):
            return np.array([*self.levels, None], object)[indices]
        return np.array(self.levels)[indices]

    @cached_property
    def _by_meaning(self) -> dict[Hashable, list[Level]]:
        groups = defaultdict(list)
        for level in self.levels:
            groups[meaning(level)].append(level)
        return groups

    @cached_property
    def _by_loose_spelling(self) -> dict[str, Level]:
        return {loosely(level): level for level in self.levels}
