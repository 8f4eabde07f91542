"""Recognises whatever holds the user's rows, and presents it as a `Frame` or as floats."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.frames import ALL, DataFrame, Frame, decoded, is_frame, numbered
from gakde._typing import Floats, Names
from gakde.exceptions import DataTypeError

# Rows that need converting are copied this many values at a time.
BLOCK_VALUES = 1 << 19

# What pandas, polars and Arrow call a column whose header cell is empty.
_UNNAMED = re.compile(r"(Unnamed: |_duplicated_)\d+|")
# A header is looked for among this many rows.
HEADER_ROWS = 20

_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}


def as_frame(x: Any) -> Frame | None:
    """Return x's columns if they have labels, and otherwise None.

    Labels come with data frames, structured arrays, struct columns, dicts, named tuples, lists of
    labelled rows, and the text along a DataArray's last axis. A pandas Series may be a row or a
    column, so it is left to `as_row`.
    """
    if isinstance(x, np.ndarray | np.void):
        names = x.dtype.names
        return None if names is None else _from_arrays({n: x[n] for n in names}, x.shape)
    if isinstance(x, Frame):
        return x
    if isinstance(x, list | tuple) and not hasattr(x, "_fields"):
        return _from_rows(x) if x and has_labels(type(x[0])) else None
    if is_frame(x):
        return DataFrame(x.to_native() if hasattr(type(x), "to_native") else x)
    if hasattr(type(x), "tocsr"):  # one kind of sparse matrix is a dict
        return None
    if getattr(getattr(x, "type", None), "num_fields", 0) and hasattr(x.type, "names"):  # Arrow
        if hasattr(x, "as_py"):
            return as_frame(x.as_py())
        return DataFrame(sys.modules["pyarrow"].table(x.flatten(), names=x.type.names))
    if isinstance(x, Mapping):
        return _from_mapping(x)
    if hasattr(type(x), "iloc"):
        return None
    if hasattr(getattr(x, "dtype", None), "fields") and hasattr(type(x), "struct"):  # polars
        return DataFrame(x.struct.unnest())
    if hasattr(type(x), "dims"):
        return _from_data_array(x)
    return as_row(x)


def as_row(x: Any) -> Frame | None:
    """Return one labelled row: a dict, a named tuple, a record or a pandas Series."""
    return None if cells_of(x) is None else _from_rows([x], lone=True)


def has_labels(kind: type) -> bool:
    """Say whether a row of this class names its cells."""
    return hasattr(kind, "_fields") or hasattr(kind, "keys") or issubclass(kind, np.void)


def cells_of(row: Any) -> Mapping[Any, Any] | None:
    """Return a labelled row as a mapping, and None for anything else."""
    if isinstance(row, Mapping):
        return row
    if hasattr(type(row), "_fields"):
        keys = row._fields
    elif isinstance(row, np.void):
        keys = row.dtype.names
    elif hasattr(type(row), "keys") and getattr(row, "ndim", 1) == 1:
        keys = row.keys()
    else:
        keys = None
    if keys is None:
        return None
    cells = dict(zip(keys, row, strict=True))
    if len(cells) < len(keys):
        check_distinct(tuple(map(str, keys)))
    return cells


def series_name(x: Any) -> str | None:
    """Return the name of a pandas or polars column."""
    is_series = hasattr(type(x), "to_frame") and not is_frame(x)
    return x.name if is_series and isinstance(x.name, str) else None


def check_distinct(labels: Names) -> None:
    """Refuse two columns of one name."""
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"More than one column is named {repeated!r}. Rename or drop one.")


def check_header(frame: Frame, name: str) -> None:
    """Refuse a table that was read with the wrong separator, or with a title for its header."""
    (*_, d), rows = frame.shape, np.arange(min(math.prod(frame.shape[:-1]), HEADER_ROWS))
    if d != 1 and 2 * sum(bool(_UNNAMED.fullmatch(label)) for label in frame.labels[1:]) < d:
        return
    table = list(zip(*(frame.pick(j, rows) for j in range(d)), strict=True))
    separator = re.search(r"[;\t|]", frame.labels[0]) if d == 1 and table else None
    if separator and all(separator[0] in str(cell) for (cell,) in table):
        raise ValueError(
            f"{name} has one column, named {frame.labels[0]!r:.80}. If it comes from a file, read "
            f"that again with the separator {separator[0]!r}."
        )
    # Under a title of one cell, pandas takes all columns but the last for an index.
    if d == 1 and len(table) > 1 and isinstance(frame, DataFrame) and frame.backend == "pandas":
        index = frame.native.index
        is_unnamed = index.nlevels > 1 and not any(index.names) and isinstance(table[0][0], str)
        table = [(*index[0], *table[0])] if is_unnamed else []
    for row, cells in enumerate(table):
        texts = {cell for cell in cells if isinstance(cell, str) and re.search(r"[^\W\d]", cell)}
        if len(texts) >= max(2, len(cells) - 1):
            raise ValueError(
                f"{name}'s row {row} looks like its header, {list(cells)!r:.200}, and its columns "
                "have no names. If the file has a title above the header, read it again and skip "
                "those lines."
            )


def _from_arrays(columns: Mapping[Any, Any], row_shape: tuple[int, ...]) -> Frame:
    arrays = map(np.asanyarray, columns.values())
    flat = [array.reshape((-1, *array.shape[len(row_shape) :])) for array in arrays]
    return Frame(columns, row_shape, flat)


def _from_data_array(x: Any) -> Frame | None:
    keys = list(x.indexes.get(x.dims[-1], ())) if x.dims else []
    if not keys or not all(isinstance(key, str) for key in keys):
        return None
    check_distinct(tuple(keys))
    columns = np.moveaxis(np.asarray(x), -1, 0)
    return _from_arrays(dict(zip(keys, columns, strict=True)), x.shape[:-1])


def _from_mapping(x: Mapping[Any, Any]) -> Frame:
    sized = [
        isinstance(value, list | tuple | range)
        or getattr(value, "ndim", hasattr(value, "to_numpy") and hasattr(value, "__len__"))
        for value in x.values()
    ]
    if not any(sized):
        return _from_rows([x], lone=True)
    if not all(sized) or len(lengths := set(map(len, x.values()))) > 1:
        raise ValueError("A dict must hold one value for each column, or columns of equal length.")
    arrays = [
        _cell_array(value) if isinstance(value, list | tuple) else np.asanyarray(decoded(value))
        for value in x.values()
    ]
    return Frame(x, (lengths.pop(),), arrays, ordered=False)


def _from_rows(rows: Sequence[Any], lone: bool = False) -> Frame:
    """Gather labelled rows. A cell that some rows lack is missing there."""
    kinds = set(map(type, rows))
    ordered = not any(issubclass(kind, Mapping) for kind in kinds)
    if len(kinds) == 1 and isinstance(rows[0], tuple):
        columns = dict(zip(rows[0]._fields, zip(*rows, strict=True), strict=True))  # type: ignore[attr-defined]
    else:
        mappings = [cells for cells in map(cells_of, rows) if cells is not None]
        if len(mappings) < len(rows):
            raise DataTypeError("Either every row of a list must have labels, or none.")
        keys = dict.fromkeys(key for cells in mappings for key in cells)
        columns = {key: tuple(cells.get(key) for cells in mappings) for key in keys}
    arrays = list(map(_cell_array, columns.values()))
    return Frame(columns, () if lone else (len(rows),), arrays, ordered)


def _cell_array(cells: Sequence[Any]) -> NDArray[Any]:
    """Keep anything but numbers as objects: NumPy would turn numbers beside text into text."""
    numbers = float | int | np.floating | np.integer | np.bool_
    kinds = set(map(type, cells))
    if np.timedelta64 not in kinds and all(issubclass(kind, numbers) for kind in kinds):
        array = np.array(cells)
        # Beside a float, a long integer would lose digits.
        if len(kinds) == 1 or array.dtype.kind != "f" or not (np.abs(array) >= 2**53).any():
            return array
    return np.fromiter(cells, object, len(cells))


def as_floats(values: Any, name: str) -> Floats:
    """Return float64 with NaN for each missing or masked value. It may be a view of `values`."""
    frame = as_frame(values)
    if frame is not None and (len(frame.shape) > 1 or not isinstance(values, Mapping)):
        return frame_floats(frame, range(frame.shape[-1]), name).reshape(frame.shape)
    if hasattr(values, "iloc") and values.dtype.kind in "biuf":  # pandas, perhaps nullable
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    array = as_array(values, name)
    if type(array) is not np.ndarray:  # masked
        floats = np.full(array.shape, np.nan)
        floats[~np.ma.getmaskarray(array)] = as_floats(np.ma.compressed(array), name)
        return floats
    if array.dtype.kind == "O":
        numbers = np.fromiter((as_float(value, name) for value in array.flat), float, array.size)
        return numbers.reshape(array.shape)
    if array.dtype.kind == "c":
        raise DataTypeError(f"Complex data not supported: {name} must hold real numbers.")
    if array.dtype.kind not in "biuf":
        kind = _KINDS.get(array.dtype.kind, array.dtype.name)
        raise DataTypeError(f"{name} holds {kind}. Convert it to numbers, or leave it out.")
    return np.require(array, np.float64, "A")


def frame_floats(frame: Frame, columns: Sequence[int], name: str, rows: slice = ALL) -> Floats:
    """Return some of a frame's columns as an (n, len(columns)) array of float64."""
    if (matrix := frame.matrix()) is not None:
        return np.asfortranarray(matrix[rows][:, columns], np.float64)
    values = np.empty((len(range(math.prod(frame.shape[:-1]))[rows]), len(columns)), order="F")
    for position, column in enumerate(columns):
        subject = f"{name}'s {describe_column(column, frame.labels)}"
        array = frame.column(column, rows)
        if array.ndim != 1 or array.dtype.names:
            raise DataTypeError(f"{subject} holds sequences.")
        values[:, position] = as_floats(array, subject)
    return values


def as_table(x: Any, name: str) -> Any:
    """Return something with a shape: x's labelled columns, or else an array."""
    if type(x) is np.ndarray and x.dtype.names is None:
        return x
    return as_frame(x) or as_array(x, name)


def column_names(x: Any) -> Names | None:
    """Return the labels of x's columns; None for an array, or for columns numbered from 0."""
    frame = as_frame(x)
    if frame is None:
        return None
    check_distinct(frame.labels)
    is_numbered = frame.labels == numbered(len(frame.labels))
    return None if is_numbered and not any(isinstance(k, str) for k in frame.keys) else frame.labels


def named_columns(x: Any, names: Sequence[str]) -> Floats | None:
    """Return these columns of a data frame, or of a lone named column; None if x lacks any."""
    frame = as_frame(x)
    if frame is None:
        return as_floats(x, "X")[:, None] if [series_name(x)] == list(names) else None
    labels = column_names(frame) or ()
    if not set(names) <= set(labels):
        return None
    return frame_floats(frame, [labels.index(name) for name in names], "X")


def describe_column(column: int, names: Sequence[str] | None) -> str:
    """Name a column for a message."""
    return f"column {column}" if names is None else f"column {names[column]!r}"


def as_array(values: Any, name: str) -> NDArray[Any]:
    """Return rows without labels as an array, in which numbers beside text stay numbers."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.MaskedArray(np.asarray(values), np.ma.getmask(values))
    values = decoded(values)
    if hasattr(values, "tocsr"):
        raise DataTypeError(f"{name} is sparse, which is not supported. Call .toarray() first.")
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else set()
    # Rows within rows would lose their labels too.
    if any(map(has_labels, kinds)) or _nests_labels(values):
        raise DataTypeError(
            f"{name} holds labelled rows, whose labels would be lost. Make it a DataFrame."
        )
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):  # NumPy would drop the masks
            return np.ma.stack([as_array(value, name) for value in values])
        array = np.asarray(values)
        return np.array(values, object) if kinds and array.dtype.kind in "US" else array
    except ValueError as error:
        raise ValueError(f"{name} is not a table: its rows differ in length.") from error


def _nests_labels(values: Any) -> bool:
    while type(values) in (list, tuple) and values:
        values = values[0]
        if has_labels(type(values)):
            return True
    return False


def as_float(value: Any, name: str) -> float:
    """Return one number, or NaN for a missing value."""
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return math.nan
    if isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64):
        try:
            return float(value)
        except OverflowError:
            return -math.inf if value < 0 else math.inf
    # The second sentence has the words that scikit-learn's checks look for.
    raise DataTypeError(
        f"{name} holds {value!r:.40}, of type {type(value).__name__}. Each value of the argument "
        "must be a number: convert a string of text, or a date, to a number, or leave it out."
    )
