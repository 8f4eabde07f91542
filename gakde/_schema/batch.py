"""The one reader: matches whatever holds the user's rows to a schema's columns, and reads them."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames import arrays
from gakde._frames.arrays import (
    as_array,
    as_floats,
    as_frame,
    as_row,
    check_distinct,
    check_header,
    frame_floats,
    series_name,
)
from gakde._frames.frames import ALL, DataFrame, Frame, Matrix, as_python, numbered
from gakde._frames.writing import fill
from gakde._schema.equivalence import respelt
from gakde._schema.schema import Schema
from gakde._typing import Floats, Indices, Names
from gakde.exceptions import DataTypeError


class Batch:
    """The user's rows, matched to a schema's columns. `shape` is that of one result for each row.

    The last axis of an array is the columns; with one column, a vector is many rows. Labelled
    columns are matched by name. Nothing is converted until it is asked for, and `values` and
    `cells` may be the user's own memory, so nothing writes to them.

    `hidden` columns are not read, and may be absent. If `partial`, a dict may leave out any.
    If `lenient`, a value that cannot be read is missing, and is marked in `unreadable`.
    If `quick`, a dict of usual values is read at once, and has no `frame` or `values`.
    """

    shape: tuple[int, ...] = ()

    def __init__(
        self,
        schema: Schema,
        x: Any,
        name: str = "x",
        *,
        hidden: Collection[int] = (),
        partial: bool = True,
        lenient: bool = False,
        quick: bool = False,
    ) -> None:
        self._schema, self._x = schema, x
        if quick and type(x) is dict and (row := schema.read_one(x)) is not None:
            self.cells, self.unreadable = np.array([row[0]]), {}
            return
        self._name, self._hidden, self._lenient = name, hidden, lenient
        d = len(schema.columns)
        # For each of the schema's columns, its index in the frame.
        self.indices: Sequence[int | None] = range(d)
        if (frame := _labelled(x, d, schema.names)) is not None:
            self.indices = self._match(frame, partial)
        self.frame = frame or self._unlabelled(x)
        is_series = d == 1 and hasattr(type(x), "iloc")
        self.shape = x.shape[:1] if is_series else self.frame.shape[:-1]
        self.n_rows = math.prod(self.shape)

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, NDArray[np.floating[Any]]]]:
        """Yield each block's rows and their numbers, as aligned float32 or float64.

        This serves a plain schema, and never copies a large table whole.
        """
        rows: Any = getattr(self.frame, "rows", None)
        ready = type(rows) is np.ndarray and rows.flags.aligned
        ready = ready and rows.dtype.isbuiltin == 1 and rows.dtype.char in "fd"
        size = most_rows if ready else min(most_rows, arrays.BLOCK_VALUES // len(self.indices))
        for start in range(0, self.n_rows, size := max(1, size)):
            block = slice(start, min(start + size, self.n_rows))
            yield (
                block,
                rows[block] if ready else self._numbers(ALL if size >= self.n_rows else block),
            )

    @property
    def values(self) -> Floats:
        """Each column's value, of shape (n_rows, n_columns)."""
        return self._reading[0]

    @cached_property
    def cells(self) -> Floats:
        """Each field's cell, of shape (n_rows, n_fields)."""
        return self._schema.encode(self.values)

    @cached_property
    def unreadable(self) -> dict[int, NDArray[np.bool_]]:
        """Marks the values that a lenient reading took for missing, in each column with any."""
        return self._reading[1]

    @property
    def absent(self) -> set[int]:
        """The fields of the columns that x lacks."""
        lacking = (column for column, index in enumerate(self.indices) if index is None)
        return {field for column in lacking for field in self._schema.fields_of(column)}

    def given(self, column: int, rows: Indices) -> list[Any]:
        """Return some of a column's values as the user gave them."""
        if "frame" not in vars(self):
            return [as_python(self._x.get(self._schema.labels[column]))] * len(rows)
        index = self.indices[column]
        return [None] * len(rows) if index is None else self.frame.pick(index, rows)

    def complaint(self, row: int, column: int) -> str:
        """Say why a value is unreadable, and the cure, in words that follow the column's name."""
        [given] = self.given(column, np.array([row]))
        return f"holds {given!r:.60} at row {row}, {self._schema.columns[column].fault(given)}"

    def filled(self, values: Floats) -> Any:
        """Return a copy of x, in its own type, with these values where it has none."""
        changes = []
        like: tuple[Frame, int]
        for j, (column, index) in enumerate(zip(self._schema.columns, self.indices, strict=True)):
            rows = np.flatnonzero(np.isnan(self.values[:, j]) & ~np.isnan(values[:, j]))
            if not len(rows):
                continue
            if index is None:  # written as in an empty column, whose type can hold anything
                key, like = self._schema.labels[j], (Matrix(np.empty((0, 1), object)), 0)
            else:
                key, like = self.frame.keys[index], (self.frame, index)
            changes.append((key, index, rows, column.spell(values[rows, j], like)))
        return fill(self._x, self.frame, changes)

    @cached_property
    def _reading(self) -> tuple[Floats, dict[int, NDArray[np.bool_]]]:
        schema, frame = self._schema, self.frame
        is_numeric = isinstance(frame, Matrix) and frame.rows.dtype.kind in "biuf"
        if schema.is_plain or (is_numeric and schema.reads_any_number):
            return self._numbers(ALL), {}
        values, unreadable = np.empty((self.n_rows, len(schema.columns)), order="F"), {}
        for j, (column, index) in enumerate(zip(schema.columns, self.indices, strict=True)):
            if index is None or j in self._hidden or not column.is_read:
                values[:, j] = np.nan
                continue
            values[:, j], rows = column.read(
                frame, index, None if self._lenient else self._subject(j)
            )
            if rows is not None and rows.any():
                unreadable[j] = rows
        if unreadable and not self._lenient:
            complaints = (
                f"{self._subject(j)} {self.complaint(int(rows.argmax()), j)}"
                for j, rows in unreadable.items()
            )
            raise DataTypeError("\n".join(complaints))
        return values, unreadable

    def _numbers(self, rows: slice) -> Floats:
        """Read rows in which every column is a number as it stands."""
        frame = self.frame
        if isinstance(frame, Matrix) and not self._hidden:
            return as_floats(frame.rows[rows], self._name)
        read = {j: i for j, i in enumerate(self.indices) if i is not None and j not in self._hidden}
        numbers = frame_floats(frame, list(read.values()), self._name, rows)
        if len(read) == len(self.indices):
            return numbers
        values = np.full((len(numbers), len(self.indices)), np.nan)
        values[:, list(read)] = numbers
        return values

    def _subject(self, column: int) -> str:
        return f"{self._name}'s {self._schema.describe(column)}"

    def _unlabelled(self, x: Any) -> Frame:
        d, names = len(self.indices), self._schema.names
        if d == 1 and hasattr(type(x), "to_frame"):
            if names and (label := series_name(x)) and respelt([label], names) != names:
                raise self._mismatch((label,))
            # As an array, a table's column would lose its zone, or its long integers.
            if not self._schema.is_plain:
                return DataFrame(x.to_frame())
        array = as_array(x, self._name)
        if array.shape == () and array.dtype.kind == "O" and d > 1:
            raise DataTypeError(
                f"{self._name} must be a data frame, a dict, an array or a list, not "
                f"{type(x).__name__}."
            )
        if array.ndim < 2 and (d == 1 or array.size == 0):
            array = array.reshape(*array.shape, d)
        if (width := array.shape[-1] if array.ndim else 1) != d:
            raise ValueError(self._wrong_width(width))
        return Matrix(array)

    def _match(self, frame: Frame, partial: bool) -> list[int | None]:
        """Return each column's index in the frame. Labels that count from 0 stand for positions."""
        schema, labels, d = self._schema, frame.labels, len(self.indices)
        if labels == schema.names:
            return list(range(d))
        if schema.names and not set(schema.names) <= set(labels):
            labels = respelt(labels, schema.names)
        index = {label: i for i, label in enumerate(labels)}
        needed = {j for j, c in enumerate(schema.columns) if c.is_read and j not in self._hidden}
        for wanted in filter(None, (schema.names, numbered(d))):
            indices = [index.get(label) for label in wanted]
            is_complete = all(indices[j] is not None for j in needed)
            if is_complete and schema.names:
                check_distinct(labels)
            if set(labels) <= set(wanted):
                if is_complete or (partial and not frame.ordered):
                    return indices
            elif is_complete and needed and wanted is schema.names and not schema.is_plain:
                return indices  # a table's other columns are not read
        if schema.names is None and not frame.ordered and len(labels) > 1:
            raise DataTypeError(
                f"{self._name} names its columns, but the model's have no names, and a dict's "
                f"order says nothing. Give a list, or number the keys from 0 to {d - 1}."
            )
        # A named tuple's field is _2 if its name is no identifier.
        pairs = enumerate(zip(labels, schema.names or labels, strict=False))
        if len(labels) == d and all(label in (name, f"_{i}") for i, (label, name) in pairs):
            return list(range(d))
        check_header(frame, self._name)
        raise self._mismatch(labels)

    def _mismatch(self, labels: Names) -> ValueError:
        names, width = self._schema.names, len(labels)
        message = "" if width == len(self.indices) else self._wrong_width(width) + " "
        if names is not None:
            pairs = zip(names, self._schema.columns, strict=True)
            missing = [name for name, column in pairs if column.is_read and name not in labels]
            unknown = [label for label in labels if label not in names]
            message += (
                f"The columns of {self._name} must {'be' if self._schema.is_plain else 'include'} "
                f"the model's, {list(names)!r:.400}, in any order. Missing: {missing}. Unknown to "
                f"the model: {unknown}. `marginal` gives a model of fewer columns."
            )
        return ValueError(message.strip())

    def _wrong_width(self, width: int) -> str:
        owner = "KernelMixture" if self._schema.is_plain else "TableMixture"
        return (
            f"{self._name} has {width} features, but {owner} is expecting {len(self.indices)} "
            "features as input, along the last axis."
        )


def _labelled(x: Any, n_columns: int, names: Names | None) -> Frame | None:
    frame = as_frame(x)
    if frame is None and hasattr(type(x), "iloc"):
        # A pandas Series is a row if it cannot be a column, or is labelled as the model is.
        is_row = n_columns > 1 or tuple(map(str, x.index[:2])) == names
        is_labelled = len(x) == n_columns or (names and set(names) & set(map(str, x.index[:999])))
        return as_row(x) if is_row and is_labelled else None
    if frame and n_columns == 1 and hasattr(type(x), "dims") and x.ndim == 1:
        return frame if frame.labels == names else None  # else many rows, with labels
    return frame
