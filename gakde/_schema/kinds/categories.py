"""Columns of labels: `Category`.

Rare levels may be *pooled*: the density sees them as one more level, the last. A pooled label's
probability is the pool's times the label's share of it, so all labels' still sum to 1.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gakde._frames.frames import Frame
from gakde._progress import warn_caller
from gakde._schema.equivalence import UNSEEN, Vocabulary, meaning
from gakde._schema.kinds.column import Reading, SchemaColumn
from gakde._typing import Floats, Generator, Indices
from gakde.columns import Category, Kind, _is_missing
from gakde.exceptions import ColumnWarning

# The kernels see at most this many levels of a column.
MAX_LEVELS = 1_000
POOL = "(rare levels)"
NESTED = (list, dict, set, np.ndarray, np.void)


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoryColumn(SchemaColumn):
    """A value is the index of a level among all of the kind's, or `UNSEEN`."""

    kind: Category
    pool: tuple[int, ...] = ()  # the pooled levels' indices, rising
    shares: tuple[float, ...] = ()  # their shares of the pool

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """All the levels, pooled or not."""
        return Vocabulary(self.kind.levels or ())

    @cached_property
    def field_kinds(self) -> dict[str, Kind | None]:
        levels, pool = [self.vocabulary.levels[i] for i in self._kept], POOL
        while pool in self.vocabulary.indices:
            pool += "*"
        return {"": Category(levels + [pool] * bool(self.pool))}

    @property
    def is_direct(self) -> bool:
        return not self.pool

    @property
    def quick_reader(self) -> Callable[[Any], float]:
        indices = self.vocabulary.indices

        def read(given: Any) -> float:
            try:
                return indices[given]
            except KeyError:
                # A label that resembles a level must get its warning from `read`.
                is_new = type(given) is str and self.vocabulary.resembled(given) is None
                if is_new or type(given) is float:
                    return self.value_of(given)
                raise

        return read

    def with_pool(self, counts: Floats, size: int) -> Self:
        """Pool the `size` levels with the least `counts`. An unseen one counts as half a row."""
        pool = np.sort(np.argsort(counts, kind="stable")[:size])
        weights = np.maximum(counts[pool], counts[counts > 0].min(initial=1) / 2)
        kind = replace(self.kind, pooled=len(pool))
        shares = tuple((weights / weights.sum()).tolist())
        return replace(self, kind=kind, pool=tuple(pool.tolist()), shares=shares)

    def value_of(self, given: Any) -> float:
        if type(given) is str and given in self.vocabulary.indices:
            return self.vocabulary.indices[given]
        if isinstance(given, NESTED) and not _is_missing(given):
            # The last sentence has the words that scikit-learn's checks look for.
            raise ValueError(
                "and lists, dicts or the like are no labels. Each value of the argument must be a "
                "string or a number: give each part a column of its own, or leave it out."
            )
        found = self.vocabulary.matches(given)
        if len(found) > 1:
            levels = [self.vocabulary.levels[int(cell)] for cell in found]
            raise ValueError(
                f"which could be any of the levels {levels!r:.100}. Give it as the fit had it; if "
                "it comes from a file, read the column as text."
            )
        return found[0] if found else UNSEEN

    def read(self, frame: Frame, index: int, subject: str | None) -> Reading:
        labels, codes = frame.factorize(index)
        strays = [
            (i, level)
            for i, label in enumerate(labels if subject else ())
            if isinstance(label, str)
            and label not in self.vocabulary.indices
            and (level := self.vocabulary.resembled(label)) is not None
            and not self.vocabulary.matches(label)
        ]
        if strays := [(i, level) for i, level in strays[:20] if (codes == i).any()]:
            pairs = ", ".join(f"{labels[i]!r:.60} for {level!r:.60}" for i, level in strays[:5])
            warn_caller(
                f"{subject} has labels that differ from a known level only in case or spaces: "
                f"{pairs}. They count as new levels. Spell them as the fit had them.",
                ColumnWarning,
            )
        return self._read_distinct(labels, codes)

    def encode(self, values: Floats) -> Floats:
        return self._lookup(self._cells, values)[:, None] if self.pool else values[:, None]

    def log_shares(self, values: Floats) -> Floats:
        """Return the log of each label's share of its field's level: 0 unless it is pooled."""
        return self._lookup(self._log_shares, values)

    def decode(self, cells: Floats, rng: "Generator | None") -> Floats:
        if not self.pool:
            return cells[:, 0]
        values = self._lookup(np.r_[self._likeliest, np.nan, UNSEEN], cells[:, 0])
        if rng is not None:
            pooled = cells[:, 0] == len(self._kept)
            values[pooled] = rng.choice(self.pool, pooled.sum(), p=self.shares)
        return values

    def matching(self, other: "CategoryColumn", values: Floats) -> Floats:
        """Return this column's values for the labels that have these in another."""
        distinct, indices = np.unique(values, return_inverse=True)
        labels = other.vocabulary.spell(distinct)
        return np.array([self.vocabulary.cell(label) for label in labels]).take(indices)

    def spread(self, probabilities: Floats) -> Floats:
        """Return the probabilities of all the labels, from those of the field's levels."""
        cells = self._cells[:-2].astype(np.intp)
        return np.asarray(probabilities[..., cells] * np.exp(self._log_shares[:-2]))

    def likeliest(self, probabilities: Floats) -> Floats:
        """Return the likeliest label in each row, from the probabilities of the field's levels."""
        labels = self._likeliest
        best = (probabilities * np.exp(self._log_shares[labels])).argmax(axis=1)
        return np.asarray(labels[best], float)

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        is_listed = self.data_type.categories is not None
        if not (like or is_listed) and re.search("date|timestamp", self.data_type.name, re.I):
            return np.array([v and meaning(v) for v in self.vocabulary.spell(values)], object)
        if like is None:
            return self.vocabulary.spell(values)
        given = like[0].factorize(like[1])[0]
        own = [label for label in given if not math.isnan(self.vocabulary.cell(label))]
        exact_last = sorted(own, key=self.vocabulary.indices.__contains__)
        spellings = {self.vocabulary.cell(label): label for label in exact_last}
        cells, indices = np.unique(values, return_inverse=True)
        labels = [
            spellings[cell] if cell in spellings else _like(self.vocabulary.levels[int(cell)], own)
            for cell in cells.tolist()
        ]
        return np.fromiter(labels, object, len(labels))[indices]

    def show(self, part: str, cell: float) -> str:
        if not 0 <= cell < len(self._kept):
            return "a new level" if cell < 0 else "a rare level"
        level = self.vocabulary.levels[self._kept[int(cell)]]
        return f'"{level}"' if isinstance(level, str) else str(level)

    @cached_property
    def _kept(self) -> Indices:
        return np.setdiff1d(np.arange(len(self.vocabulary.levels)), self.pool)

    @cached_property
    def _likeliest(self) -> Indices:
        """The commonest label of each of the field's levels."""
        return np.append(self._kept, self.pool[int(np.argmax(self.shares))])

    @cached_property
    def _cells(self) -> Floats:
        cells = np.full(len(self.vocabulary.levels), float(len(self._kept)))
        cells[self._kept] = np.arange(len(self._kept))
        return np.append(cells, [np.nan, UNSEEN])

    @cached_property
    def _log_shares(self) -> Floats:
        logs = np.zeros(len(self.vocabulary.levels) + 2)
        logs[list(self.pool)] = np.log(self.shares)
        return logs

    @staticmethod
    def _lookup(table: Floats, indices: Floats) -> Floats:
        """Index a table whose last two entries are for a missing value and for `UNSEEN`."""
        return table.take(np.fmax(indices, -2).astype(np.intp))


def _like(level: Any, own: list[Any]) -> Any:
    """Write a level in the type of a column's other labels, if it has such a form."""
    if not own or isinstance(level, str) == isinstance(own[0], str):
        return level
    if isinstance(own[0], str):
        return str(level) if all(isinstance(label, str) for label in own) else level
    value = meaning(level)
    if any(isinstance(label, str) for label in own) or isinstance(value, str):
        return level
    if isinstance(value, float) and math.isfinite(value):
        return float(level)
    return bool(value) if isinstance(own[0], bool) and value in (0, 1) else value
