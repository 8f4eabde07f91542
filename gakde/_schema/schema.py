"""The names and kinds of a table's columns, which turn the user's rows into cells and back.

    the user's columns  --read-->  values, (n, n_columns)  --encode-->  cells, (n, n_fields)

A density sees only cells. A schema holds nothing of a density, so one can serve many.
"""

import ast
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from gakde._frames.arrays import describe_column
from gakde._frames.writing import as_whole, build_frame
from gakde._schema.field import Field
from gakde._schema.kinds.categories import CategoryColumn
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.kinds.timestamps import LaterColumn, TimestampColumn, decode_anchor, origins_of
from gakde._typing import Floats, Generator, Indices, Names
from gakde.columns import Category, Kind, Real

_PLAIN = NumberColumn(kind=Real())


@dataclass(frozen=True, eq=False)
class Schema:
    """Each column has zero or more fields, in the columns' order."""

    columns: tuple[SchemaColumn, ...]
    names: Names | None = None
    keys: tuple[Any, ...] | None = None  # the names as pandas had them, if they were not all text
    is_plain: bool = False  # a KernelMixture's: real numbers, for which text will not do

    @classmethod
    def plain(cls, n_columns: int, names: Names | None = None) -> Self:
        """Return the schema that does nothing."""
        return cls((_PLAIN,) * n_columns, names, is_plain=True)

    @classmethod
    def of_fields(cls, fields: Sequence[Field], names: Names | None) -> Self:
        """Return the schema whose columns are a density's fields."""
        columns = [
            CategoryColumn(kind=field.kind) if isinstance(field.kind, Category) else _PLAIN
            for field in fields
        ]
        return cls(tuple(columns), names).fitted(fields)

    def fitted(self, fields: Sequence[Field]) -> Self:
        """Return the schema with the bounds and points that a fit has found."""
        columns: list[SchemaColumn] = []
        for j, column in enumerate(self.columns):
            own = [fields[i] for i in self.fields_of(j)]
            if own and own[0].is_blank and column.is_direct:
                columns.append(UnreadColumn(kind=own[0].kind, data_type=column.data_type))
            else:
                columns.append(column.fitted([field.kind for field in own]))
        return replace(self, columns=tuple(columns))

    @property
    def backend(self) -> str | None:
        """The library of the training table, if that was a data frame."""
        return next(
            (c.data_type.library for c in self.columns if c.data_type.library != "numpy"), None
        )

    @cached_property
    def kinds(self) -> tuple[Kind | None, ...]:
        """Each field's kind; None for numbers whose kind is left to the fit."""
        return tuple(kind for column in self.columns for kind in column.field_kinds.values())

    @cached_property
    def owners(self) -> Indices:
        """Each field's column."""
        return np.repeat(np.arange(len(self.columns)), np.diff(self._starts))

    @cached_property
    def parts(self) -> tuple[str, ...]:
        """What each field is of its column, such as "hour"; "" for all of it."""
        return tuple(
            self._since(column) if isinstance(column, LaterColumn) else part
            for column in self.columns
            for part in column.field_kinds
        )

    @cached_property
    def field_names(self) -> Names | None:
        """A name for each field, for messages."""
        if self.names is None and self.is_direct:
            return None
        names = self.names or [str(j) for j in range(len(self.columns))]
        pairs = zip(self.owners, self.parts, strict=True)
        return tuple(f"{names[j]} ({part})" if part else names[j] for j, part in pairs)

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """What a result calls each column: its name, a MultiIndex's tuple, or else its number."""
        if self.names is None:
            return tuple(range(len(self.columns)))
        pairs = zip(self.keys or self.names, self.names, strict=True)
        return tuple(key if isinstance(key, tuple) else name for key, name in pairs)

    @cached_property
    def is_direct(self) -> bool:
        """Whether the values are the cells."""
        return self.is_plain or all(column.is_direct for column in self.columns)

    @cached_property
    def reads_any_number(self) -> bool:
        """Whether a matrix of numbers holds the values as it stands."""
        return self.is_plain or all(type(c) is NumberColumn and not c.snaps for c in self.columns)

    @cached_property
    def pooled_fields(self) -> dict[int, int]:
        """The fields whose last level is a pool of rare ones, and the column of each."""
        pairs = enumerate(self.columns)
        return {self._starts[j]: j for j, c in pairs if isinstance(c, CategoryColumn) and c.pool}

    def fields_of(self, column: int) -> range:
        """Return the indices of a column's fields."""
        return range(self._starts[column], self._starts[column + 1])

    def describe(self, column: int) -> str:
        """Name a column for a message."""
        return describe_column(column, self.names)

    def show(self, field: int, cell: float) -> str:
        """Put a field's cell in the user's words."""
        return self.columns[int(self.owners[field])].show(self.parts[field], cell)

    def read_one(self, row: dict[Any, Any]) -> tuple[list[float], float] | None:
        """Return the cells and `log_shares` of a dict of usual values, quickly; else None."""
        values = [math.nan] * len(self.columns)
        try:
            for key, given in row.items():
                column, read = self._quick_readers[key]
                values[column] = read(given)
        except (KeyError, TypeError, ValueError):
            return None
        if self.is_direct:
            return values, 0.0
        matrix = np.array([values])
        return self.encode(matrix)[0].tolist(), float(np.sum(self.log_shares(matrix)))

    def encode(self, values: Floats) -> Floats:
        """Return the cells of these values, which may be the same array."""
        if self.is_direct:
            return values
        cells = values.T[self.owners].T
        for j in self._indirect:
            column, fields = self.columns[j], slice(*self._starts[j : j + 2])
            if isinstance(column, LaterColumn):
                origins = origins_of(column, self.columns, values)
                cells[:, fields] = column.distances(origins, values[:, j])[:, None]
            else:
                cells[:, fields] = column.encode(values[:, j])
        return cells

    def log_shares(self, values: Floats) -> Any:
        """Return what pooled labels add to each row's log-density; 0.0 if no column has a pool."""
        columns = ((j, self.columns[j]) for j in self._indirect)
        return sum(
            (c.log_shares(values[:, j]) for j, c in columns if isinstance(c, CategoryColumn)), 0.0
        )

    def decode(self, cells: Floats, rng: "Generator | None", known: Floats | None = None) -> Floats:
        """Return values that have these cells, keeping those that are `known`.

        Where many would do, as in a pool or a calendar, `rng` draws one; None takes a typical one.
        """
        if self.is_direct:
            return cells if known is None else np.where(np.isnan(known), cells, known)
        values = np.full((len(cells), len(self.columns)), np.nan) if known is None else known.copy()
        later = {j: c for j, c in enumerate(self.columns) if isinstance(c, LaterColumn)}
        for j in sorted(range(len(self.columns)), key=later.__contains__):
            column, rows = self.columns[j], np.flatnonzero(np.isnan(values[:, j]))
            own = cells[rows, slice(*self._starts[j : j + 2])]
            if isinstance(column, LaterColumn) and (column.anchor, column.origin) != (None, None):
                values[rows, j] = column.after(
                    origins_of(column, self.columns, values[rows]), own[:, 0]
                )
            elif isinstance(column, LaterColumn):
                values[rows, j] = column.decode(own[:, :0], rng) + 0 * own[:, 0]
            elif isinstance(column, TimestampColumn):
                tied = [
                    (other, cells[rows, self._starts[i]], values[rows, i])
                    for i, other in later.items()
                    if other.anchor == j
                ]
                values[rows, j] = decode_anchor(column, own, tied, rng)
            else:
                values[rows, j] = column.decode(own, rng)
        return values

    def write(self, values: Floats, backend: str | None) -> Any:
        """Return new rows: a data frame; else a float array if all are numbers, or a dict."""
        is_number = [
            isinstance(c, NumberColumn) or not (c.is_read or isinstance(c.kind, Category))
            for c in self.columns
        ]
        if backend is None and all(is_number):
            return values
        spelt = [
            c.spell(np.ascontiguousarray(v)) for c, v in zip(self.columns, values.T, strict=True)
        ]
        types = [column.data_type for column in self.columns]
        if backend is not None:
            return build_frame(
                dict(zip(self.keys or self.labels, spelt, strict=True)), backend, types
            )
        for j, (library, name, *_) in enumerate(types):
            if library != "numpy" or not is_number[j]:
                continue
            if name == "float32":
                spelt[j] = spelt[j].astype(name)
            elif "int" in name and spelt[j].dtype.kind == "i":
                spelt[j] = as_whole(spelt[j], name).astype(name)
        return dict(zip(self.labels, spelt, strict=True))

    def select(self, kept: Sequence[int], known: Floats | None = None) -> Self:
        """Return the schema of some columns. `known` is a row of values that fixes the others."""
        columns = [self.columns[j] for j in kept]
        for i, column in enumerate(columns):
            if isinstance(column, LaterColumn) and column.anchor in kept:
                columns[i] = replace(column, anchor=kept.index(column.anchor))
            elif isinstance(column, LaterColumn):
                row = np.full(len(self.columns), np.nan) if known is None else known
                origin = float(origins_of(column, self.columns, row[None])[0])
                columns[i] = replace(
                    column, anchor=None, origin=None if math.isnan(origin) else origin
                )
        names, keys = (own and tuple(own[j] for j in kept) for own in (self.names, self.keys))
        return replace(self, columns=tuple(columns), names=names, keys=keys)

    def fields_in(self, columns: Collection[int], subject: str) -> list[int]:
        """Return the fields of some columns, which must have one."""
        fields = [field for column in columns for field in self.fields_of(column)]
        if not fields:
            raise ValueError(
                f"{subject} would have nothing to say: {self.describe(min(columns))} is ignored. "
                "Choose a column that the model reads, or give this one another kind in `columns`."
            )
        return fields

    def _since(self, column: LaterColumn) -> str:
        anchor = column.anchor
        name = "another column" if anchor is None else repr(self.labels[anchor])
        return f"time since {name}"

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(column.field_kinds) for column in self.columns)]

    @cached_property
    def _indirect(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if not column.is_direct]

    @cached_property
    def _quick_readers(self) -> dict[Any, tuple[int, Callable[[Any], float]]]:
        pairs = enumerate(zip(self.labels, self.columns, strict=True))
        return {label: (j, column.quick_reader) for j, (label, column) in pairs}


def literal_key(name: str) -> Any:
    """Return the number or tuple that a name spells, or else the name."""
    with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        key = ast.literal_eval(name) if len(name) < 1_000 else name
        if str(key) == name and hash(key) is not None:
            return key
    return name
