"""Turns whatever holds the user's numbers into arrays of floats."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.data_frames import decoded
from gakde._frames.frames import ALL, Frame
from gakde._frames.holders import as_frame, check_distinct, has_labels, series_name
from gakde._typing import Floats, Names
from gakde.exceptions import DataTypeError

# Rows that need converting are copied this many values at a time.
BLOCK_VALUES = 1 << 19

_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}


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


def numbered(count: int) -> Names:
    """Return the labels of columns that go by their positions."""
    return tuple(str(number) for number in range(count))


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
