"""Writes new values into a copy of the user's rows, and leaves every other cell and type alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.data_frames import DataFrame
from gakde._frames.frames import Frame, Matrix
from gakde._frames.holders import cells_of
from gakde._frames.libraries import adapter, as_whole, library_of
from gakde._typing import Indices

# For a column's key: its index in the frame, or None if it is absent; some rows; and their values.
Changes = Mapping[Any, tuple[int | None, Indices, NDArray[Any]]]


def fill(x: Any, frame: Frame, changes: Changes) -> Any:
    """Return a copy of x, whose columns are those of `frame`."""
    if hasattr(type(x), "to_native") and hasattr(type(x), "columns"):  # narwhals
        import narwhals as nw

        return nw.from_native(fill(x.to_native(), frame, changes))
    if isinstance(frame, DataFrame) and x is frame.native:
        put, own = adapter(frame.backend).put, frame.own_column
        return frame.with_columns({i: put(own(i), *new) for i, *new in changes.values()})  # type: ignore[arg-type, misc]
    if isinstance(frame, DataFrame) and library_of(x) and frame.shape[1] > 1:  # a column of structs
        table = fill(frame.native, frame, changes)
        return table.to_struct(x.name) if frame.backend == "polars" else table.to_struct_array()
    if isinstance(frame, Matrix | DataFrame):
        return _fill_matrix(x, frame, changes)
    if isinstance(x, np.ndarray | np.void):
        return _fill_records(x, changes)
    if isinstance(x, list | tuple) and frame.shape[:-1]:
        rows = [dict[Any, Any]() for _ in x]
        for key, (_, indices, values) in changes.items():
            for row, value in zip(indices.tolist(), values.tolist(), strict=True):
                rows[row][key] = value
        return type(x)(map(_fill_row, x, rows))
    if not frame.shape[:-1] and cells_of(x) is not None:
        return _fill_row(x, {key: values.tolist()[0] for key, (*_, values) in changes.items()})
    is_dict = isinstance(x, Mapping)
    columns = {key: x[key] if is_dict else frame.column(i) for i, key in enumerate(frame.keys)}
    filled = {
        key: _put(column, np.empty(0, np.intp), np.empty(0)) for key, column in columns.items()
    }
    for key, (index, indices, values) in changes.items():
        filled[key] = values if index is None else _put(columns[key], indices, values)
    return filled


def _put(column: Any, rows: Indices, values: NDArray[Any]) -> Any:
    """Return a copy of one column, with new values in some rows."""
    if library := library_of(column):
        if len(rows):
            return adapter(library).put(column, rows, values)
        return column.copy() if library == "pandas" else column[:]
    if isinstance(column, list | tuple):
        cells = list(column)
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            cells[row] = value
        return type(column)(cells)
    array = np.array(column, subok=isinstance(column, np.ma.MaskedArray))
    if len(rows):
        array, values = _agree(array, values)
        array[rows] = values
    return array


def _agree(array: NDArray[Any], values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the array and the values in one type: the array's, if it can hold them."""
    kind = array.dtype.kind
    if values.dtype.kind == "O" and kind != "O":
        natural = np.array(values.tolist())
        if kind in "UT" or natural.dtype.kind not in "biufMm":
            is_text = kind in "UT" and natural.dtype.kind == "U"
            return array.astype(
                np.promote_types(array.dtype, natural.dtype) if is_text else object
            ), values
    try:
        if kind == "O":
            return array, np.fromiter(values.tolist(), object, len(values))
        return array, as_whole(values, array.dtype) if kind in "biu" else values
    except ValueError:
        return array.astype(object), values


def _fill_matrix(x: Any, frame: Frame, changes: Changes) -> Any:
    if library_of(x) and frame.shape[-1] == 1:
        _, rows, values = next(iter(changes.values()), (0, np.empty(0, np.intp), np.empty(0)))
        return _put(x, rows, values)
    assert isinstance(frame, Matrix)
    is_python = isinstance(x, list | tuple)
    array = np.array(x, object).reshape(frame.rows.shape) if is_python else frame.rows.copy()
    for index, rows, values in changes.values():
        array, values = _agree(array, values)
        array[rows, index] = values
    array = array.reshape(np.shape(np.array(x, object) if is_python else x))
    return type(x)(array.tolist()) if is_python else array


def _fill_records(x: Any, changes: Changes) -> Any:
    """Fill a structured array. A field's type changes only if it cannot hold the new values."""
    flat = np.asanyarray(x).reshape(-1)
    columns = {key: flat[key] for key in flat.dtype.names or ()}
    for key, (_, rows, values) in changes.items():
        columns[key] = _put(columns[key], rows, values)
    is_same = all(column.dtype == flat[key].dtype for key, column in columns.items())
    filled = (
        flat.copy() if is_same else np.empty(len(flat), [(k, c.dtype) for k, c in columns.items()])
    )
    for key, column in columns.items():
        filled[key] = column
    return filled.reshape(np.shape(x))[()]


def _fill_row(row: Any, new: dict[Any, Any]) -> Any:
    """Return one labelled row in its own holder."""
    cells = {**(cells_of(row) or {}), **new}
    if hasattr(type(row), "_fields"):
        return type(row)(*(cells[field] for field in row._fields))
    if hasattr(type(row), "iloc"):
        keeps_type = len(cells) == len(row) and not any(isinstance(v, str) for v in new.values())
        is_float = keeps_type and row.dtype.kind == "f"
        return type(row)(cells, name=row.name, dtype=row.dtype if is_float else object)
    return cells
