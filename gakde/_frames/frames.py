"""`Frame`, the one view of labelled columns, and its forms for NumPy's and Python's holders."""

import datetime
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.libraries import DataType
from gakde._typing import Indices, Names
from gakde.columns import _is_missing

ALL = slice(None)
N_EXAMPLES = 100

_HOLDS = {
    "b": "labels",
    "i": "numbers",
    "u": "numbers",
    "f": "numbers",
    "M": "times",
    "m": "durations",
}


class Frame:
    """Columns, whatever holds them. `as_frame` makes one.

    `keys` are the labels as the user wrote them, and `labels` the same as text. `shape` is
    (n, d), or (d,) for a lone row, whose columns have one value each.
    """

    backend: str | None = None  # the library, if this is a data frame
    ordered = True  # a dict's order means nothing

    def __init__(self, keys: Iterable[Any], row_shape: tuple[int, ...]) -> None:
        self.keys = tuple(keys)
        self.labels: Names = tuple(map(str, self.keys))
        self.shape = (*row_shape, len(self.keys))

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        """Return a column in its own type, perhaps as a view.

        In a data frame, numbers and booleans with missing values are floats with NaN, a missing
        object is None, and times with a zone are in UTC. Other holders' values come as they are.
        """
        raise NotImplementedError

    def matrix(self) -> NDArray[Any] | None:
        """Return all the columns as numbers, if that is quicker than taking them one by one."""
        return None

    def holds(self, index: int) -> str:
        """Say what a column's type holds: numbers, labels, times, durations, or else objects."""
        column = self.column(index)
        return _HOLDS.get(column.dtype.kind, "objects") if column.ndim == 1 else "objects"

    def zone(self, index: int) -> Any:
        """Return the zone of a column of times, as a name or a `tzinfo`; None if it has none."""
        return None

    def data_type(self, index: int) -> DataType:
        """Describe a column's type."""
        return DataType("numpy", self.column(index).dtype.name)

    def factorize(self, index: int) -> tuple[list[Any], Indices]:
        """Return a column's values, most of them once, and each row's index among them.

        The index -1 stands for a missing value.
        """
        column = self.column(index)
        if type(column) is np.ndarray and column.dtype.kind in "biuf" and column.ndim == 1:
            labels = np.unique(column)
            return labels.tolist(), np.searchsorted(labels, column)
        values = list(column) if column.dtype.kind in "MmV" else column.tolist()
        try:
            indices = {label: i for i, label in enumerate(dict.fromkeys(values))}
        except TypeError:  # lists or the like
            return values, np.arange(len(values))
        return list(indices), np.fromiter(map(indices.__getitem__, values), np.intp, len(values))

    def pick(self, index: int, rows: Indices) -> list[Any]:
        """Return some of a column's values as Python objects."""
        return [as_python(value) for value in self.column(index)[rows]]

    def examples(self, index: int) -> list[Any]:
        """Return a few values that show how a column writes them; none for a type of numbers."""
        holds = self.holds(index)
        if holds == "times":
            return [datetime.datetime(2000, 1, 1, tzinfo=self.zone(index) and datetime.UTC)]
        if holds != "objects":
            return [datetime.timedelta()] if holds == "durations" else []
        values = (value for value in self.column(index) if not _is_missing(value))
        return list(islice((v for v in values if not isinstance(v, str) or v.strip()), N_EXAMPLES))


class Matrix(Frame):
    """An array whose last axis is the columns, which go by their positions."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.shape, self.rows = array.shape, array.reshape(-1, array.shape[-1])
        self.keys, self.labels = _positions(array.shape[-1])

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        return self.rows[rows, index]


class Records(Frame):
    """Labelled columns in Python's and NumPy's own holders."""

    def __init__(
        self, columns: Mapping[Any, NDArray[Any]], row_shape: tuple[int, ...], ordered: bool = True
    ) -> None:
        super().__init__(columns, row_shape)
        self.ordered = ordered
        self._columns = list(columns.values())

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        return self._columns[index][rows]


@lru_cache(16)
def _positions(count: int) -> tuple[tuple[int, ...], Names]:
    return tuple(range(count)), tuple(map(str, range(count)))


def as_python(value: Any) -> Any:
    """Return a NumPy number, boolean or text as Python's own."""
    is_plain = isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m"
    return value.item() if is_plain else value
