"""The rows that a `TableMixture` is asked about: from their holder to cells, and back into it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._data import frames
from gakde._data.arrays import as_floats, describe_column
from gakde._data.frames import DataFrame, Frame, Records
from gakde._schema.cells import as_cell_array, factorize, numbers_of
from gakde._schema.field import Field
from gakde._typing import Floats, Names
from gakde.exceptions import DataTypeError


class MixedRows:
    """x's `cells`, of shape (n, d), which may be x's own memory. `shape` is that of its scores.

    Labelled columns are matched to the `names`. Those that a dict leaves out are gaps, and so are
    any `ignored` columns, which a frame too may lack.
    """

    def __init__(
        self,
        x: Any,
        fields: Sequence[Field],
        names: Names | None,
        name: str = "x",
        ignored: Collection[int] = (),
    ) -> None:
        self._x, self._codecs, self._names, self._name = x, fields, names, name
        d, frame = len(fields), _labelled(x, len(fields), names)
        self._array = None
        if frame is None:
            self._array = self._as_array(x)
            self.shape: tuple[int, ...] = self._array.shape[:-1]
            rows = self._array.reshape(-1, d)
            frame = Records(dict(enumerate(rows.T)), (len(rows),))
            self._places: list[int | None] = list(range(d))
        else:
            self.shape, self._places = frame.shape[:-1], self._match(frame, ignored)
        self._frame = frame
        self.absent = {column for column, place in enumerate(self._places) if place is None}
        # For each category, the holder's own way to write each level.
        self._spellings: dict[int, dict[float, Any]] = {}
        is_plain = self._array is not None and self._array.dtype.kind in "biuf" and not ignored
        if is_plain and not any(field.vocabulary or field.is_blank for field in fields):
            self.cells: Floats = as_floats(rows, name)
            return
        self.cells = np.empty((math.prod(self.shape), d), order="F")
        for column, place in enumerate(self._places):
            absent = place is None or column in ignored
            self.cells[:, column] = np.nan if absent else self._read(column, place or 0)

    def filled(self, cells: Floats) -> Any:
        """Return a copy of x, in its own type, with these cells in its gaps."""
        gaps = np.isnan(self.cells) & ~np.isnan(cells)
        if isinstance(self._frame, DataFrame):
            return self._frame.replace(
                {
                    self._frame.labels[place]: self._column(column, cells, gaps)
                    for column, place in enumerate(self._places)
                    if place is not None and gaps[:, column].any()
                }
            )
        columns = [self._column(column, cells, gaps) for column in range(len(self._codecs))]
        if self._array is None:
            return self._filled_records(columns)
        x, is_numbers = self._x, all(column.dtype.kind != "O" for column in columns)
        array = np.stack([c if is_numbers else c.astype(object) for c in columns], axis=-1)
        array = array.reshape(np.shape(x))
        if isinstance(x, list | tuple):
            return type(x)(array.tolist())
        if hasattr(type(x), "iloc"):
            return type(x)(array, index=x.index, name=x.name)
        if hasattr(type(x), "to_frame"):
            return frames.build_frame({x.name: array}, "polars")[x.name]
        return array.astype(self._array.dtype) if self._array.dtype.kind in "fO" else array

    def _filled_records(self, columns: list[NDArray[Any]]) -> Any:
        x, labels = self._x, self._names or range(len(columns))
        keys = [
            label if place is None else self._frame.keys[place]
            for label, place in zip(labels, self._places, strict=True)
        ]
        named = dict.fromkeys(self._frame.keys) | dict(zip(keys, columns, strict=True))
        if isinstance(x, Mapping) and self.shape:
            return named
        lists = [np.asarray(column).tolist() for column in named.values()]
        rows = [dict(zip(named, cells, strict=True)) for cells in zip(*lists, strict=True)]
        if isinstance(x, np.ndarray | np.void):
            kinds = [(key, np.asarray(column).dtype) for key, column in named.items()]
            return np.array([tuple(row.values()) for row in rows], kinds).reshape(self.shape)[()]
        if not self.shape:
            return _like(x, rows[0])
        return type(x)(map(_like, x, rows)) if isinstance(x, list | tuple) else named

    def _column(self, column: int, cells: Floats, gaps: NDArray[np.bool_]) -> NDArray[Any]:
        field, place, gaps = self._codecs[column], self._places[column], gaps[:, column]
        if field.is_blank and place is not None:
            return self._frame.column(place)
        if field.vocabulary is None:
            values = np.where(gaps, cells[:, column], self.cells[:, column])
            if (
                isinstance(self._frame, DataFrame)
                and self._frame.series(place or 0).dtype.is_integer()
            ):
                return np.rint(values)
            return values
        own = np.full(len(gaps), None) if place is None else self._frame.column(place)
        levels = self._spellings.get(column, {})
        new = [levels.get(c, field.vocabulary.levels[int(c)]) for c in cells[gaps, column].tolist()]
        stays_numeric = own.dtype.kind in "biuf" and not any(isinstance(v, str) for v in new)
        values = np.array(own, own.dtype if stays_numeric else object)
        values[gaps] = np.array(new, values.dtype)
        return values

    def _read(self, column: int, place: int) -> Floats:
        subject = f"{self._name}'s {describe_column(column, self._names)}"
        field = self._codecs[column]
        if field.is_blank:  # it may hold anything
            return np.full(len(self.cells), np.nan)
        if field.vocabulary is None:
            return numbers_of(self._frame, place, subject)
        labels, codes = factorize(self._frame, place, subject)
        places = [field.vocabulary.cell(label) for label in labels]
        self._spellings[column] = dict(zip(places, labels, strict=True))
        return np.array([*places, np.nan]).take(codes)

    def _as_array(self, x: Any) -> NDArray[Any]:
        d, label = len(self._codecs), frames.series_name(x)
        if d == 1 and label and self._names and (label,) != self._names:
            raise self._mismatch((label,), self._names)
        array = as_cell_array(x, self._name)
        if array.shape == () and array.dtype.kind == "O" and d > 1:
            raise DataTypeError(
                f"{self._name} must be a data frame, a dict, an array or a list, not "
                f"{type(x).__name__}."
            )
        if array.ndim < 2 and (d == 1 or array.size == 0):
            array = array.reshape(*array.shape, d)
        self._check_width(array.shape[-1] if array.ndim else 1)
        return array

    def _match(self, frame: Frame, ignored: Collection[int]) -> list[int | None]:
        """Return the place in the frame of each of the model's columns."""
        d, labels = len(self._codecs), frame.labels
        frames.check_distinct(labels)
        numbers = tuple(map(str, range(d)))
        for wanted in (self._names or numbers, numbers):
            places = [labels.index(label) if label in labels else None for label in wanted]
            lacking = {column for column, place in enumerate(places) if place is None}
            if set(labels) <= set(wanted) and (not frame.ordered or lacking <= set(ignored)):
                return places
        if self._names is None and frame.ordered:
            self._check_width(len(labels))
            return list(range(d))
        wanted = self._names or numbers
        # A named tuple's field is _2 if its name is no identifier.
        if len(labels) == d and all(labels[i] in (n, f"_{i}") for i, n in enumerate(wanted)):
            return list(range(d))
        raise self._mismatch(labels, wanted)

    def _mismatch(self, labels: Names, wanted: Names) -> ValueError:
        missing = [label for label in wanted if label not in labels]
        unknown = [label for label in labels if label not in wanted]
        return ValueError(
            f"The columns of {self._name} must be the model's, in any order. Missing: {missing}. "
            f"Unknown to the model: {unknown}. `marginal` gives a model of fewer columns."
        )

    def _check_width(self, width: int) -> None:
        if width != len(self._codecs):
            raise ValueError(
                f"{self._name} has {width} features, but TableMixture is expecting "
                f"{len(self._codecs)} features as input, along the last axis."
            )


def _labelled(x: Any, n_columns: int, names: Names | None) -> Frame | None:
    frame = frames.as_frame(x)
    # A pandas Series is a row if it cannot be a column, or is labelled as the model is.
    if frame is None and hasattr(type(x), "iloc"):
        is_row = n_columns > 1 or tuple(map(str, x.index[:2])) == names
        return frames.as_row(x) if is_row else None
    return frame


def _like(row: Any, cells: dict[Any, Any]) -> Any:
    """Return the cells in the holder that `row` has."""
    if hasattr(type(row), "_fields"):
        return type(row)(*(cells[field] for field in row._fields))
    return type(row)(cells, name=row.name) if hasattr(type(row), "iloc") else cells
