"""Turns whatever holds the user's numbers into arrays of floats."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._data import frames
from gakde._data.frames import ALL, Frame, as_frame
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


def frame_floats(frame: Frame, columns: Sequence[int], name: str, rows: slice = ALL) -> Floats:
    """Return some of a frame's columns as an (n, len(columns)) array of float64."""
    if (matrix := frame.matrix()) is not None:
        return np.asfortranarray(matrix[rows][:, columns], np.float64)
    values = np.empty((len(range(math.prod(frame.shape[:-1]))[rows]), len(columns)), order="F")
    for place, column in enumerate(columns):
        subject = f"{name}'s {describe_column(column, frame.labels)}"
        array = frame.column(column, rows)
        if array.ndim != 1 or array.dtype.names:
            raise DataTypeError(f"{subject} holds sequences.")
        values[:, place] = as_floats(array, subject)
    return values


def as_table(x: Any, name: str) -> Any:
    """Return something with a shape: a data frame as it is, other labelled columns, or an array."""
    if type(x) is np.ndarray and x.dtype.names is None:
        return x
    return x if frames.is_frame(x) else as_frame(x) or _as_array(x, name)


def column_names(x: Any) -> Names | None:
    """Return the labels of x's columns; None for an array, or for columns numbered from 0."""
    frame = as_frame(x)
    if frame is None:
        return None
    frames.check_distinct(frame.labels)
    numbered = frame.labels == _numbers(len(frame.labels))
    return None if numbered and not any(isinstance(k, str) for k in frame.keys) else frame.labels


def named_columns(x: Any, names: Sequence[str]) -> Floats | None:
    """Return these columns of a data frame, or of a lone named column; None if x lacks any."""
    frame = as_frame(x)
    if frame is None:
        return as_floats(x, "X")[:, None] if [frames.series_name(x)] == list(names) else None
    labels = column_names(frame) or ()
    if not set(names) <= set(labels):
        return None
    return frame_floats(frame, [labels.index(name) for name in names], "X")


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
        self._rows: Any
        frame = as_frame(x)
        if frame is None and hasattr(type(x), "iloc"):
            # A pandas Series is a row if it cannot be a column, or is labelled as the model is.
            is_row = n_features > 1 or tuple(map(str, x.index[:2])) == feature_names
            frame = frames.as_row(x) if is_row and x.shape == (n_features,) else None
        elif frame and n_features == 1 and hasattr(type(x), "dims") and x.ndim == 1:
            frame = frame if frame.labels == feature_names else None  # many rows, with labels
        if frame is not None:
            self._check_width(frame.shape[-1], feature_names, frame.labels)
            self._order = _match(frame, feature_names, name)
            self._rows, self.shape = frame, frame.shape[:-1]
            if n_features == 1 and hasattr(type(x), "iloc"):
                self.shape = x.shape[:1]
        else:
            if n_features == 1 and feature_names and (label := frames.series_name(x)):
                _find_labels((label,), feature_names, name)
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
                part = ALL if size >= self.n_rows else place
                yield place, frame_floats(rows, self._order, self._name, part)
            else:
                yield place, rows[place] if ready else as_floats(rows[place], self._name)

    def _check_width(self, width: int, names: Names | None = None, labels: Names = ()) -> None:
        if width != self._n_features:
            raise ValueError(
                f"{self._name} has {width} features, but KernelMixture is expecting "
                f"{self._n_features} features as input, along the last axis."
                + ("" if names is None else f" They are {list(names)}, not {list(labels)}.")
            )


def _match(frame: Frame, feature_names: Names | None, name: str) -> list[int]:
    """Return the place in the frame of each feature."""
    labels = frame.labels
    if feature_names is None:
        if not frame.ordered and len(labels) > 1 and set(labels) != set(_numbers(len(labels))):
            raise DataTypeError(
                f"{name} names its columns, but the model's have no names, and a dict's order "
                "says nothing. Give a list, or number the keys from 0."
            )
    elif all(labels[i] in (wanted, f"_{i}") for i, wanted in enumerate(feature_names)):
        return list(range(len(labels)))  # a named tuple's field is _2 if its name is no identifier
    return _find_labels(labels, feature_names, name)


def _find_labels(labels: Names, feature_names: Names | None, name: str) -> list[int]:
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


def _as_array(values: Any, name: str) -> NDArray[Any]:
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.MaskedArray(np.asarray(values), np.ma.getmask(values))
    values = frames.decoded(values)
    if hasattr(values, "tocsr"):
        raise DataTypeError(f"{name} is sparse, which is not supported. Call .toarray() first.")
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else set()
    # Rows within rows would lose their labels too.
    if any(map(frames.has_labels, kinds)) or _nests_labels(values):
        raise DataTypeError(
            f"{name} holds labelled rows, whose labels would be lost. Make it a DataFrame."
        )
    try:
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):  # NumPy would drop the masks
            return np.ma.stack([_as_array(value, name) for value in values])
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not a table: its rows differ in length.") from error


def _nests_labels(values: Any) -> bool:
    while type(values) in (list, tuple) and values:
        values = values[0]
        if frames.has_labels(type(values)):
            return True
    return False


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
