"""Builds tables of draws, and writes filled values into a copy of the user's rows.

narwhals makes the columns, splices them and joins them into tables. Its types do not tell
`string` from `large_string`, or `int64` from `Int64`, so the last cast is the library's own.
Where a type cannot hold the values, the column takes one that can.
"""

import ast
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.arrays import cells_of
from gakde._frames.frames import (
    ARROW,
    BACKENDS,
    UNTYPED,
    DataFrame,
    DataType,
    Frame,
    Matrix,
    as_series,
    in_arrow,
    is_frame,
    labels_of,
    library_of,
)
from gakde._typing import Indices
from gakde.columns import _as_level, _is_missing

# What the libraries raise for values that a type cannot hold.
_UNFIT = (TypeError, ValueError, OverflowError, NotImplementedError)
# A column's key, its index in the frame or None if it is absent, some rows, and their values.
Change = tuple[Any, Any, Indices, NDArray[Any]]


def build_frame(
    columns: Mapping[Any, Any], backend: str, data_types: Sequence[DataType] = ()
) -> Any:
    """Return a table of NumPy arrays, or of the backend's own columns. NaN and None are missing."""
    import narwhals.stable.v2 as nw

    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"The kind of data frame must be one of {BACKENDS}, not {backend!r:.60}.")
    built, data_types = {}, data_types or [UNTYPED] * len(columns)
    for (key, values), data_type in zip(columns.items(), data_types, strict=True):
        name = key if backend == "pandas" else str(key)
        built[name] = values if library_of(values) else _build(values, backend, data_type)
    return nw.from_dict(built, backend=import_module(backend)).to_native()


def fill(x: Any, frame: Frame, changes: Sequence[Change]) -> Any:
    """Return a copy of x, whose columns are those of `frame`."""
    if hasattr(type(x), "to_native") and hasattr(type(x), "columns"):  # narwhals
        return sys.modules["narwhals"].from_native(fill(x.to_native(), frame, changes))
    if library_of(x) and not is_frame(x) and frame.shape[-1] == 1:  # a lone column
        return _fill_column(x, changes)
    if isinstance(frame, DataFrame):
        return _fill_table(x, frame, changes)
    if isinstance(frame, Matrix):
        is_python = isinstance(x, list | tuple)
        given = np.array(x, object) if is_python else x
        array = given.reshape(frame.rows.shape) if is_python else frame.rows.copy()
        for _, index, rows, values in changes:
            array = _write(array, (rows, index), values)
        array = array.reshape(np.shape(given))
        return type(x)(array.tolist()) if is_python else array
    if isinstance(x, np.ndarray | np.void):
        return _fill_records(np.asanyarray(x), changes)[()]
    is_lone = not frame.shape[:-1] and cells_of(x) is not None
    if is_lone or isinstance(x, list | tuple):
        new = [dict[Any, Any]() for _ in ([x] if is_lone else x)]
        for key, _, rows, values in changes:
            for row, value in zip(rows.tolist(), values.tolist(), strict=True):
                new[row][key] = value
        return _fill_row(x, new[0]) if is_lone else type(x)(map(_fill_row, x, new))
    filled = {}
    for i, key in enumerate(frame.keys):
        column = x[key] if isinstance(x, Mapping) else frame.column(i)
        filled[key] = _fill_column(column, [change for change in changes if change[1] == i])
    return filled | {key: values for key, index, _, values in changes if index is None}


def as_whole(values: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """Round measurements into the range of an integer or boolean type. Labels must fit."""
    dtype = np.dtype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    if values.dtype.kind in "fi":
        # As a float, the greatest 64-bit integer would round up and out of range.
        top = high if high < 2**53 else np.nextafter(float(high), 0)
        return np.asarray(np.rint(values).clip(low, top))
    if not all(
        v is None or (not isinstance(v, str) and v % 1 == 0 and low <= v <= high) for v in values
    ):
        raise ValueError(f"These labels do not fit {dtype}.")
    return values


def _fill_table(x: Any, frame: DataFrame, changes: Sequence[Change]) -> Any:
    """Replace columns by position. narwhals goes by name, and drops subclasses and metadata."""
    table = frame.native.copy() if frame.backend == "pandas" else frame.native[:]
    for _, index, rows, values in changes:
        position, column = frame.positions[index], _put(frame.own_column(index), rows, values)
        if frame.backend == "pandas":
            table.isetitem(position, column)
        elif frame.backend == "polars":
            table.replace_column(position, column)
        else:
            table = table.set_column(position, table.field(position).with_type(column.type), column)
    if not is_frame(x):  # a column of structs
        return table.to_struct(x.name) if frame.backend == "polars" else table.to_struct_array()
    if x is not frame.native:  # a record batch
        return x.from_arrays([column.combine_chunks() for column in table], schema=table.schema)
    return table


def _fill_column(column: Any, changes: Sequence[Change]) -> Any:
    """Return a copy of one column, with its change if it has one."""
    if library := library_of(column):
        if changes:
            return _put(column, *changes[0][2:])
        return column.copy() if library == "pandas" else column[:]
    is_python = isinstance(column, list | tuple)
    if is_python:
        array = np.fromiter(column, object, len(column))
    else:
        array = np.array(column, subok=isinstance(column, np.ma.MaskedArray))
    for _, _, rows, values in changes:
        array = _write(array, rows, values)
    return type(column)(array.tolist()) if is_python else array


def _write(array: NDArray[Any], where: Any, values: NDArray[Any]) -> NDArray[Any]:
    """Write into the array, or into a wider copy if its type cannot hold the values."""
    kind, wanted = array.dtype.kind, array.dtype
    if values.dtype.kind == "O" and kind != "O":
        natural = np.array(values.tolist()).dtype
        if kind in "UT" and natural.kind == "U":
            wanted = np.promote_types(wanted, natural)
        elif kind in "UT" or natural.kind not in "biufMm":
            wanted = np.dtype(object)
    try:
        values = as_whole(values, wanted) if wanted.kind in "biu" else values
    except ValueError:
        wanted = np.dtype(object)
    array = array.astype(wanted, copy=False)
    array[where] = values
    return array


def _fill_records(x: NDArray[Any], changes: Sequence[Change]) -> NDArray[Any]:
    """Fill a structured array. A field's type changes only if it cannot hold the new values."""
    filled, names = x.flatten(), x.dtype.names or ()
    for key, _, rows, values in changes:
        column = _write(filled[key], rows, values)
        if column.dtype != filled.dtype[key]:
            filled = filled.astype(
                [(n, column.dtype if n == key else filled.dtype[n]) for n in names]
            )
        filled[key] = column
    return filled.reshape(x.shape)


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


def _put(column: Any, rows: Indices, values: NDArray[Any]) -> Any:
    """Return a copy of a library's column, with new values in these rows."""
    import narwhals.stable.v2 as nw

    backend = library_of(column) or ""
    library = sys.modules[backend]
    if (inner := in_arrow(column)) is not column:
        array = library.arrays.ArrowExtensionArray(_put(inner, rows, values))
        return library.Series(array, column.index, name=column.name)
    if backend == "pyarrow" and not hasattr(column, "chunks"):
        return _put(library.chunked_array([column]), rows, values).combine_chunks()
    if backend == "polars" and column.dtype == library.Categorical:  # old ones warn when joined
        return _put(column.cast(str), rows, values).cast(column.dtype)
    if backend == "pandas" and column.dtype == "category":
        own = {_as_level(category): category for category in column.dtype.categories}
        values = np.fromiter((own.get(_as_level(v), v) for v in values), object, len(values))
        if unlisted := [v for v in dict.fromkeys(values) if _as_level(v) not in own]:
            column = column.cat.add_categories(unlisted)
    old = as_series(column)
    new = _cast(values, backend, old.to_native().type if backend == "pyarrow" else column.dtype)
    if new is None:
        cells = np.fromiter(old.to_list(), object, len(old))
        cells[rows] = values
        filled = _untyped(cells, backend)
    else:
        # `scatter` would be shorter, but takes no sparse column, nor polars 1's decimals.
        order = np.arange(len(old))
        order[rows] = len(old) + np.arange(len(rows))
        joined = nw.concat([part.alias("new").to_frame() for part in (old, as_series(new))])
        filled = joined["new"][order].to_native()
    if backend == "pyarrow":
        return filled if new is None else _encoded_like(column, filled)
    return (filled.set_axis(column.index) if backend == "pandas" else filled).rename(column.name)


def _build(values: NDArray[Any], backend: str, data_type: DataType) -> Any:
    """Return a new column: of the saved type in its own library, and with its order in any."""
    library, categories = import_module(backend), data_type.categories
    name = data_type.name if data_type.library == backend else ""
    if name.startswith(ARROW):
        inner = data_type._replace(library="pyarrow", name=name.removeprefix(ARROW))
        return library.Series(library.arrays.ArrowExtensionArray(_build(values, "pyarrow", inner)))
    if categories is None or backend == "polars":
        is_enum = data_type.ordered and all(isinstance(v, str) for v in categories or ())
        dtype = library.Enum(categories) if categories and is_enum else _resolve(name, backend)
        if (column := _cast(values, backend, dtype)) is not None:
            return column
        column = _untyped(values, backend)
        return column.infer_objects() if backend == "pandas" else column
    index = {category: i for i, category in enumerate(categories)}
    codes = np.array([index.get(value, -1) for value in values.tolist()], np.intp)
    found = re.fullmatch(r"dictionary<values=(.*), indices=(\w+), .*", name)
    name, index_type = found.groups() if found else (name, "int32")
    labels = list(map(_interval, categories)) if name.startswith("interval") else categories
    listed = _build(np.array(labels, object), backend, DataType(backend, name))
    if backend == "pandas":
        return library.Series(library.Categorical.from_codes(codes, listed, data_type.ordered))
    indices = library.array(codes, index_type, mask=codes < 0)
    return library.DictionaryArray.from_arrays(
        indices, listed.combine_chunks(), ordered=data_type.ordered
    )


def _untyped(values: NDArray[Any], backend: str) -> Any:
    """Return a column in whichever type its library chooses."""
    import narwhals.stable.v2 as nw

    # polars would keep an array of objects as objects.
    cells = values.tolist() if values.dtype.kind == "O" and backend != "pandas" else values
    try:
        series = nw.new_series("", cells, backend=sys.modules[backend])
    except _UNFIT:  # labels of several types, which only pandas can hold
        seen = [cell for cell in cells if not _is_missing(cell)]
        kind = float if all(isinstance(v, Real) and float(v) == v for v in seen) else str
        cells = [None if _is_missing(cell) else kind(cell) for cell in cells]
        series = nw.new_series("", cells, backend=sys.modules[backend])
    return (series.fill_nan(None) if series.dtype.is_float() else series).to_native()


def _cast(values: NDArray[Any], backend: str, dtype: Any) -> Any:
    """Return a column of exactly this type; None if that cannot hold the values."""
    library, name = sys.modules[backend], str(dtype).lower()
    if name in ("none", "null"):
        return None
    if name == "object" and backend == "pandas":
        return library.Series(values.tolist(), dtype=object)
    with suppress(*_UNFIT, *([library.exceptions.PolarsError] if backend == "polars" else [])):
        if whole := re.match(r"u?int\d+|bool", name):
            values = as_whole(values, whole[0].replace("128", "64"))
        column = _untyped(values, backend)
        if backend == "pandas":
            cast = column.astype(dtype)
            return cast if cast.isna().equals(column.isna()) else None
        return column.cast(dtype, safe=False) if backend == "pyarrow" else column.cast(dtype)
    return None


def _resolve(name: str, backend: str) -> Any:
    """Return the type that `DataFrame.data_type` gave this name; None if it is unknown here."""
    library = sys.modules[backend]
    with suppress(*_UNFIT, SyntaxError):
        if backend == "pandas":
            return name or None
        if backend == "polars":
            kind = getattr(library, name.partition("(")[0], None)
            is_type = isinstance(kind, type) and issubclass(kind, library.DataType)
            arguments = map(ast.literal_eval, re.findall(r"=([^,)]+)", name))
            return kind(*arguments) if kind and is_type else None
        if found := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name):
            return library.timestamp(*found.groups())
        if found := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)", name):
            return getattr(library, found[1], library.decimal128)(int(found[2]), int(found[3]))
        return library.type_for_alias(name)
    return None


def _encoded_like(column: Any, filled: Any) -> Any:
    """Give an Arrow column the encoding that `decoded` took from another."""
    pa, dtype = sys.modules["pyarrow"], column.type
    if pa.types.is_run_end_encoded(dtype):
        compute = import_module("pyarrow.compute")
        return compute.run_end_encode(filled, run_end_type=dtype.run_end_type)
    if not pa.types.is_dictionary(dtype):
        return filled.cast(dtype)
    own = list(map(labels_of, column.chunks))
    labels = pa.chunked_array([*own, *filled.chunks]).unique().drop_null()
    indices = (
        import_module("pyarrow.compute")
        .index_in(filled, labels)
        .combine_chunks()
        .cast(dtype.index_type)
    )
    if labels.equals(own[0]):  # intervals cannot be cast back from their text
        labels = column.chunk(0).dictionary
    with suppress(*_UNFIT):
        labels = labels.cast(dtype.value_type)
    encoded = pa.DictionaryArray.from_arrays(indices, labels, ordered=dtype.ordered)
    return pa.chunked_array([encoded])


def _interval(text: Any) -> Any:
    """Return the interval of numbers that pandas writes so, or else the text."""
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[0] + text[-1]]
    with suppress(ValueError):
        return sys.modules["pandas"].Interval(*map(float, text[1:-1].split(", ")), closed)
    return text
