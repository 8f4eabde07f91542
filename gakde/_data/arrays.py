"""Turns whatever holds the user's numbers into arrays, without importing a data frame library."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Names
from gakde.exceptions import DataTypeError

# Rows that need converting are copied this many values at a time.
BLOCK_VALUES = 1 << 19

_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}


def as_floats(values: Any, name: str) -> Floats:
    """Return float64 with NaN for each missing or masked value. It may be a view of `values`."""
    if _is_frame(values):
        return _frame_values(values, range(values.shape[1]), name)
    if hasattr(values, "iloc") and values.dtype.kind in "biuf":  # pandas, perhaps nullable
        values = values.to_numpy(dtype=np.float64, na_value=np.nan)
    array = _as_array(values, name)
    if type(array) is not np.ndarray:  # masked
        floats = np.full(array.shape, np.nan)
        floats[~np.ma.getmaskarray(array)] = as_floats(np.ma.compressed(array), name)
        return floats
    if array.dtype.kind == "O":
        numbers = np.fromiter((_as_float(value, name) for value in array.flat), float, array.size)
        return numbers.reshape(array.shape)
    if array.dtype.kind == "c":
        raise DataTypeError(f"Complex data not supported: {name} must hold real numbers.")
    if array.dtype.kind not in "biuf":
        kind = _KINDS.get(array.dtype.kind, array.dtype.name)
        raise DataTypeError(f"{name} holds {kind}. Convert it to numbers, or leave it out.")
    return np.require(array, np.float64, "A")


def as_table(x: Any, name: str) -> Any:
    """Return a data frame as it is, and anything else as an array of its own type of values."""
    return x if type(x) is np.ndarray or _is_frame(x) else _as_array(x, name)


def column_names(x: Any) -> Names | None:
    """Return a data frame's column names; None for an array, or for columns numbered from 0."""
    if not _is_frame(x):
        return None
    names = _labels(x)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"More than one column is named {repeated!r}. Rename or drop one.")
    numbered = names == _numbers(len(names)) and not any(isinstance(c, str) for c in x.columns)
    return None if numbered else names


def named_columns(x: Any, names: Sequence[str]) -> Floats | None:
    """Return these columns of a data frame, or of a lone named column; None if x lacks any."""
    if [_series_name(x)] == list(names):
        return as_floats(x, "X")[:, None]
    labels = column_names(x) or ()
    if not set(names) <= set(labels):
        return None
    return _frame_values(x, [labels.index(name) for name in names], "X")


def describe_column(column: int, names: Sequence[str] | None) -> str:
    """Name a column for a message."""
    return f"column {column}" if names is None else f"column {names[column]!r}"


class Batch:
    """Rows to score, converted a block at a time so that a large table is never copied whole.

    The last axis is the features; with one feature, a vector is many rows. Labelled columns are
    matched to `feature_names`. `shape` is that of one result for each row.
    """

    def __init__(self, x: Any, n_features: int, feature_names: Names | None, name: str = "x"):
        self._name, self._n_features = name, n_features
        self._order: list[int] | None = None
        if _is_frame(x):
            self._check_width(x.shape[1], feature_names, _labels(x))
            self._order = _match(_labels(x), feature_names, name)
            self._rows, self.shape = x, (x.shape[0],)
        else:
            if hasattr(x, "iloc") and x.shape == (n_features,) and n_features > 1:
                x = self._labelled_row(x, feature_names)
            elif n_features == 1 and feature_names and (label := _series_name(x)):
                # One row of a frame is a Series too, whose name is that of the row.
                is_row = hasattr(x, "iloc") and tuple(map(str, x.index[:2])) == feature_names
                _match(feature_names if is_row else (label,), feature_names, name)
            array = _as_array(x, name)
            if array.shape == () and array.dtype.kind == "O" and n_features > 1:
                raise DataTypeError(
                    f"{name} must be an array, a list or a data frame, not {type(x).__name__}."
                )
            if array.ndim < 2 and (n_features == 1 or array.size == 0):
                array = array.reshape(*array.shape, n_features)
            self._check_width(array.shape[-1] if array.ndim else 1)
            self._rows, self.shape = array.reshape(-1, n_features), array.shape[:-1]
        self.n_rows = math.prod(self.shape)

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, NDArray[np.floating[Any]]]]:
        """Yield each block's place and its (n, d) rows, as aligned float32 or float64."""
        rows = self._rows
        plain = type(rows) is np.ndarray and rows.flags.aligned
        ready = plain and rows.dtype.isbuiltin == 1 and rows.dtype.char in "fd"
        size = max(1, most_rows if ready else min(most_rows, BLOCK_VALUES // self._n_features))
        for start in range(0, self.n_rows, size):
            place = slice(start, min(start + size, self.n_rows))
            if self._order is not None:
                yield (
                    place,
                    _frame_values(getattr(rows, "iloc", rows)[place], self._order, self._name),
                )
            else:
                yield place, rows[place] if ready else as_floats(rows[place], self._name)

    def _labelled_row(self, row: Any, feature_names: Names | None) -> Any:
        labels = tuple(str(label) for label in row.index)
        return row.iloc[_match(labels, feature_names, self._name)]

    def _check_width(self, width: int, names: Names | None = None, labels: Names = ()) -> None:
        if width != self._n_features:
            raise ValueError(
                f"{self._name} has {width} features, but KernelMixture is expecting "
                f"{self._n_features} features as input, along the last axis."
                + ("" if names is None else f" They are {list(names)}, not {list(labels)}.")
            )


def _match(labels: Names, feature_names: Names | None, name: str) -> list[int]:
    """Find each feature among the labels. Labels that number the columns stand for positions."""
    for wanted in (feature_names, _numbers(len(labels))):
        if wanted is not None and set(wanted) == set(labels):
            return [labels.index(label) for label in wanted]
    if feature_names is None:
        return list(range(len(labels)))
    missing = [label for label in feature_names if label not in labels]
    unknown = [label for label in labels if label not in feature_names]
    raise ValueError(
        f"The columns of {name} must be the model's, in any order. "
        f"Missing: {missing}. Unknown to the model: {unknown}."
    )


def _numbers(count: int) -> Names:
    return tuple(str(number) for number in range(count))


def _is_frame(x: Any) -> bool:
    """Recognise a pandas or polars data frame, or an Arrow table."""
    if hasattr(type(x), "__dask_graph__") or hasattr(type(x), "collect"):
        raise DataTypeError(
            f"A lazy {type(x).__name__} must be computed first, or scored a partition at a time."
        )
    return hasattr(type(x), "columns") and hasattr(type(x), "shape")


def _series_name(x: Any) -> str | None:
    """Return the name of a pandas or polars column."""
    is_series = hasattr(type(x), "to_frame") and not _is_frame(x)
    return x.name if is_series and isinstance(x.name, str) else None


def _labels(frame: Any) -> Names:
    arrow = hasattr(type(frame), "column_names")
    return tuple(str(label) for label in (frame.column_names if arrow else frame.columns))


def _frame_values(frame: Any, order: Sequence[int], name: str) -> Floats:
    labels = _labels(frame)
    values = np.empty((frame.shape[0], len(order)), order="F")
    for place, column in enumerate(order):
        series = frame.iloc[:, column] if hasattr(frame, "iloc") else frame[labels[column]]
        floats = as_floats(series, f"{name}'s {describe_column(column, labels)}")
        if floats.ndim != 1:
            raise DataTypeError(f"{name}'s {describe_column(column, labels)} holds sequences.")
        values[:, place] = floats
    return values


def _as_array(values: Any, name: str) -> NDArray[Any]:
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.MaskedArray(np.asarray(values), np.ma.getmask(values))
    if hasattr(getattr(values, "type", None), "index_type"):
        # Arrow turns a dictionary-encoded column's nulls into its first value unless it is decoded.
        values = values.cast(values.type.value_type)
    if hasattr(values, "tocsr"):
        raise DataTypeError(f"{name} is sparse, which is not supported. Call .toarray() first.")
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else set()
    if any(hasattr(kind, "iloc") or issubclass(kind, Mapping) for kind in kinds):
        raise DataTypeError(
            f"{name} is a list of labelled rows, whose labels would be lost. Make it a DataFrame."
        )
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):  # NumPy would drop the masks
            return np.ma.stack([_as_array(value, name) for value in values])
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a table: its rows differ in length.") from error


def _as_float(value: Any, name: str) -> float:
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
        "must be a number: convert a string, date or other object to a number, or leave it out."
    )
