"""Recognises whatever holds the user's labelled rows, and presents it as a `Frame`."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.data_frames import DataFrame, decoded, is_frame
from gakde._frames.frames import Frame, Records
from gakde._typing import Names
from gakde.exceptions import DataTypeError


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


def as_row(x: Any) -> Records | None:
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


def _from_arrays(columns: Mapping[Any, Any], row_shape: tuple[int, ...]) -> Records:
    arrays = {key: np.asanyarray(values) for key, values in columns.items()}
    flat = {key: a.reshape((-1, *a.shape[len(row_shape) :])) for key, a in arrays.items()}
    return Records(flat, row_shape)


def _from_data_array(x: Any) -> Records | None:
    keys = list(x.indexes.get(x.dims[-1], ())) if x.dims else []
    if not keys or not all(isinstance(key, str) for key in keys):
        return None
    check_distinct(tuple(keys))
    columns = np.moveaxis(np.asarray(x), -1, 0)
    return _from_arrays(dict(zip(keys, columns, strict=True)), x.shape[:-1])


def _from_mapping(x: Mapping[Any, Any]) -> Records:
    sized = [
        isinstance(value, list | tuple | range)
        or getattr(value, "ndim", hasattr(value, "to_numpy") and hasattr(value, "__len__"))
        for value in x.values()
    ]
    if not any(sized):
        return _from_rows([x], lone=True)
    if not all(sized) or len(lengths := set(map(len, x.values()))) > 1:
        raise ValueError("A dict must hold one value for each column, or columns of equal length.")
    columns = {
        key: _cell_array(value)
        if isinstance(value, list | tuple)
        else np.asanyarray(decoded(value))
        for key, value in x.items()
    }
    return Records(columns, (lengths.pop(),), ordered=False)


def _from_rows(rows: Sequence[Any], lone: bool = False) -> Records:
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
    arrays = {key: _cell_array(values) for key, values in columns.items()}
    return Records(arrays, () if lone else (len(rows),), ordered)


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
