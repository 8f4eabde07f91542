"""`Frame`, the one view of columns, over NumPy's arrays or a pandas, polars or Arrow table.

Tables are read through narwhals, which is imported when one arrives. Plain numbers and labels come
straight from their library, which is faster.
"""

import datetime
import re
import sys
from collections.abc import Iterable, Sequence
from functools import lru_cache
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._engine import table as table_loops
from gakde._typing import Indices, Names
from gakde.columns import Level, _as_level, _is_missing
from gakde.exceptions import DataTypeError

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw

BACKENDS = ("pandas", "polars", "pyarrow")
# Starts the name of a pandas type that Arrow backs.
ARROW = "arrow:"
# A column of at most this many Python objects is read by their addresses.
MOST_OBJECTS = 2048
# Arrow's name for an unnamed pandas index, which lives on in Parquet files and in polars.
_INDEX_LABEL = re.compile(r"__index_level_\d+__")
# The commonest types of polars and Arrow, which they hand to NumPy without help.
_PLAIN_TYPES = {"Float64", "Float32", "Int64", "Int32", "double", "float", "int64", "int32"}
# Every row.
ALL = slice(None)
# This many values show how a column writes them.
N_EXAMPLES = 100


class DataType(NamedTuple):
    """A column's type in words, so that a model can keep it without importing the library."""

    library: str
    name: str
    categories: tuple[Level, ...] | None = None  # if the type lists them
    ordered: bool = False


UNTYPED = DataType("numpy", "object")


class Frame:
    """Labelled columns, here as NumPy arrays. `as_frame` makes one of whatever holds them.

    `keys` are the labels as the user wrote them, and `labels` the same as text. `shape` is
    (n, d), or (d,) for a lone row, whose columns have one value each.
    """

    backend: str | None = None  # the library, if this is a data frame

    def __init__(
        self,
        keys: Iterable[Any],
        row_shape: tuple[int, ...],
        arrays: Sequence[NDArray[Any]] = (),
        ordered: bool = True,  # a dict's order means nothing
    ) -> None:
        self.keys, self._arrays, self.ordered = tuple(keys), arrays, ordered
        self.labels: Names = tuple(map(str, self.keys))
        self.shape = (*row_shape, len(self.keys))

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        """Return a column in its own type, perhaps as a view.

        In a data frame, numbers and booleans with missing values are floats with NaN, a missing
        object is None, and times with a zone are in UTC. Other holders' values come as they are.
        """
        return self._arrays[index][rows]

    def matrix(self) -> NDArray[Any] | None:
        """Return all the columns as numbers, if that is quicker than taking them one by one."""
        return None

    def holds(self, index: int) -> str:
        """Say what a column's type holds: numbers, labels, times, durations, or else objects."""
        column = self.column(index)
        kind = column.dtype.kind if column.ndim == 1 else "O"
        if kind in "iuf":
            return "numbers"
        return {"b": "labels", "M": "times", "m": "durations"}.get(kind, "objects")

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
        """Return some of a column's values as Python objects, with None for a missing one."""
        return list(map(as_python, self.column(index)[rows]))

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
        self.keys = self.labels = numbered(array.shape[-1])

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        return self.rows[rows, index]


class DataFrame(Frame):
    """A pandas, polars or Arrow table, less the columns that only store a pandas index."""

    backend: str

    def __init__(self, native: Any) -> None:
        if hasattr(type(native), "column_names"):
            self.backend, keys = "pyarrow", native.column_names
            index = (native.schema.pandas_metadata or {}).get("index_columns", ())
            if not hasattr(native, "to_batches"):
                native = sys.modules["pyarrow"].Table.from_batches([native])
        else:
            self.backend = "pandas" if hasattr(type(native), "iloc") else "polars"
            keys, index = list(native.columns), ()
            if self.backend == "polars" and not hasattr(native, "to_series"):
                raise DataTypeError(
                    f"A {type(native).__name__} is not supported. Convert it to a pandas, polars "
                    "or Arrow table."
                )
        self.native = native
        self.positions = [
            position
            for position, key in enumerate(keys)
            if not (isinstance(key, str) and (key in index or _INDEX_LABEL.fullmatch(key)))
        ]
        super().__init__((keys[position] for position in self.positions), (native.shape[0],))

    def own_column(self, index: int) -> Any:
        """Return a column as its library has it."""
        native, position = self.native, self.positions[index]
        if self.backend == "pandas":
            return native.iloc[:, position]
        return native.to_series(position) if self.backend == "polars" else native[position]

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        own = self.own_column(index)
        if self.backend == "pandas":
            if isinstance(own.dtype, np.dtype) and own.dtype.kind != "O":
                return np.asarray(own.to_numpy()[rows])
            if getattr(own.dtype, "tz", None):
                return np.asarray(own.iloc[rows].dt.tz_convert(None))
        elif str(own.dtype if self.backend == "polars" else own.type) in _PLAIN_TYPES:
            return np.asarray(own[rows].to_numpy())
        series = as_series(own if rows == ALL else getattr(own, "iloc", own)[rows])
        if (name := type(series.dtype).__name__).endswith("Int128"):
            series = as_series(own[rows].cast(float))
        if name == "Time":
            return np.array(_as_objects(series.to_native()), object)
        values: NDArray[Any] = series.to_numpy()
        if values.dtype.kind == "O" and (missing := series.is_null().to_numpy()).any():
            values = np.where(missing, None, values)  # type: ignore[call-overload]
            if name == "Boolean":
                values = values.astype(np.float64)
        return values

    def matrix(self) -> NDArray[Any] | None:
        # pandas takes long to hand over a column, but would box a large table of mixed types.
        if self.backend != "pandas" or self.shape[0] > 100:
            return None
        values = self.native.to_numpy()
        return values[:, self.positions] if values.dtype.kind in "biuf" else None

    def holds(self, index: int) -> str:
        own = in_arrow(self.own_column(index))
        if library_of(own) == "pyarrow" and str(own.type).startswith("dictionary"):
            return "labels"
        if getattr(getattr(own, "dtype", None), "tz", None):  # narwhals does not know every zone
            return "times"
        name = type(as_series(own).dtype).__name__
        if name in ("Categorical", "Enum", "Boolean"):
            return "labels"
        if name.startswith(("Int", "UInt", "Float")):
            return "numbers"
        return {"Datetime": "times", "Date": "times", "Duration": "durations"}.get(name, "objects")

    def zone(self, index: int) -> Any:
        own = self.own_column(index)
        zone = getattr(getattr(own, "dtype", None), "tz", None)
        return zone or getattr(as_series(own).dtype, "time_zone", None)

    def data_type(self, index: int) -> DataType:
        own, backend = in_arrow(self.own_column(index)), self.backend
        if library_of(own) == "pyarrow":
            name = (ARROW if backend == "pandas" else "") + str(own.type)
            if not str(own.type).startswith("dictionary"):
                return DataType(backend, name)
            levels = dict.fromkeys(map(_as_level, self.factorize(index)[0]))
            listed: Any = tuple(level for level in levels if level is not None)
            return DataType(backend, name, listed, own.type.ordered)
        dtype, name = own.dtype, str(own.dtype)
        if name.startswith("Enum"):
            return DataType(backend, "Enum", tuple(dtype.categories), ordered=True)
        if name == "category":
            listed = tuple(map(_as_level, dtype.categories))
            return DataType(backend, str(dtype.categories.dtype), listed, bool(dtype.ordered))
        return DataType(backend, f"string[{dtype.storage}]" if name == "string" else name)

    def factorize(self, index: int) -> tuple[list[Any], Indices]:
        own = in_arrow(self.own_column(index))
        try:
            if library_of(own) == "pyarrow":
                return _factorize_arrow(own)
            return _factorize_pandas(own) if self.backend == "pandas" else _factorize_polars(own)
        except (TypeError, NotImplementedError):  # lists or the like
            return as_series(own).to_list(), np.arange(len(own))

    def pick(self, index: int, rows: Indices) -> list[Any]:
        series, far = as_series(self.own_column(index))[rows], {}
        if self.holds(index) == "times":  # Python has no object for a time past the year 9999
            times = self.column(index)[rows]
            years = times.astype("M8[Y]")
            is_far = (years < np.datetime64("0001")) | (years > np.datetime64("9999"))
            far = {row: times[row] for row in np.flatnonzero(is_far).tolist()}
            series = series[np.setdiff1d(np.arange(len(rows)), list(far)).astype(np.intp)]
        near = map(as_python, _as_objects(series.to_native()))
        return [far[row] if row in far else next(near) for row in range(len(rows))]


def is_frame(x: Any) -> bool:
    """Recognise a pandas or polars data frame, or an Arrow table or record batch."""
    kind = type(x)
    # xarray has Dask's method even when its values are in memory.
    if hasattr(kind, "collect") or (
        hasattr(kind, "__dask_graph__") and x.__dask_graph__() is not None
    ):
        raise DataTypeError(
            f"A lazy {kind.__name__} must be computed first, or scored a partition at a time."
        )
    for mark, cure in (("read_next_batch", "read_all"), ("fetchall", "df")):  # Arrow and DuckDB
        if hasattr(kind, mark) and hasattr(kind, cure):
            raise DataTypeError(
                f"A {kind.__name__} has not read its rows yet. Call .{cure}() on it first."
            )
    return hasattr(kind, "columns") and hasattr(kind, "shape")


def library_of(column: Any) -> str | None:
    """Return the library that a column comes from, if any."""
    if hasattr(type(column), "iloc"):
        return "pandas"
    package = type(column).__module__.partition(".")[0]
    return package if package in BACKENDS[1:] else None


def in_arrow(column: Any) -> Any:
    """Return the Arrow column that backs a pandas one. Return any other as it is."""
    is_backed = hasattr(getattr(column, "dtype", None), "pyarrow_dtype")
    return column.array.__arrow_array__() if is_backed else column


def as_series(column: Any) -> "nw.Series[Any]":
    """Return a library's column as a narwhals Series, with Arrow's encodings undone."""
    import narwhals.stable.v2 as nw

    return nw.from_native(decoded(in_arrow(column)), series_only=True)  # type: ignore[no-any-return]


def decoded(column: Any) -> Any:
    """Undo Arrow's dictionaries, runs, views and intervals. Return anything else as it is."""
    if library_of(column) != "pyarrow" or not hasattr(column, "null_count"):
        return column
    pa, name = sys.modules["pyarrow"], str(column.type)
    if name.startswith("run_end_encoded"):
        return decoded(import_module("pyarrow.compute").run_end_decode(column))
    if name in ("string_view", "binary_view"):
        return column.cast("large_" + name.removesuffix("_view"))
    if not name.startswith("dictionary"):
        return column
    if hasattr(column, "chunks"):
        return pa.chunked_array(list(map(decoded, column.chunks or [column.combine_chunks()])))
    return labels_of(column).take(column.indices)


def labels_of(chunk: Any) -> Any:
    """Return an Arrow dictionary's values, with intervals as the text that pandas gives them."""
    pa, labels = sys.modules["pyarrow"], chunk.dictionary
    if not pa.types.is_struct(getattr(labels.type, "storage_type", labels.type)):
        return decoded(labels)
    closed = getattr(labels.type, "closed", "right")
    form = {"right": "({}, {}]", "left": "[{}, {})", "both": "[{}, {}]"}.get(closed, "({}, {})")
    return pa.array([ends and form.format(*ends.values()) for ends in labels.to_pylist()])


@lru_cache(16)
def numbered(count: int) -> Names:
    """Return the labels of columns that go by their positions."""
    return tuple(str(number) for number in range(count))


def as_python(value: Any) -> Any:
    """Return a cell as a Python object, or None if it is missing."""
    if _is_missing(value):
        return None
    is_plain = isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m"
    return value.item() if is_plain else value


def _as_objects(column: Any) -> list[Any]:
    """Return a column's values. Arrow would need pandas for nanoseconds."""
    if library_of(column) != "pyarrow":
        return list(column.to_list())
    if (name := str(column.type)) in ("time64[ns]", "duration[ns]"):
        column = column.cast(name.replace("[ns]", "[us]"), safe=False)
    elif name.startswith("timestamp"):
        zone = column.type.tz and column.type.tz.replace("utc", "UTC")
        column = column.cast(sys.modules["pyarrow"].timestamp("us", zone), safe=False)
    return list(column.to_pylist())


def _factorize_pandas(column: Any) -> tuple[list[Any], Indices]:
    if column.dtype == object:
        # A label is usually one object many times over, and addresses are quicker to tell apart.
        cells = column.to_numpy()
        addresses = np.frombuffer(cells.tobytes(), np.intp)
        if found := table_loops.number_words(addresses, MOST_OBJECTS):
            indices, firsts = found
            objects = cells[firsts]
            if objects.tobytes() == addresses[firsts].tobytes():  # else another thread wrote to it
                codes, labels = sys.modules["pandas"].factorize(objects)
                return labels.tolist(), codes.take(indices)
        column = column.copy()
    codes, labels = column.factorize()
    return labels.tolist(), codes


def _factorize_polars(column: Any) -> tuple[list[Any], Indices]:
    pl = sys.modules["polars"]
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Null):
        return column.to_list(), np.arange(len(column))
    if column.dtype in (pl.String, pl.Categorical):
        column = column.cast(pl.Enum(column.unique().drop_nulls().cast(pl.String)))
    if column.dtype == pl.Enum:
        labels, codes = column.dtype.categories.to_list(), column.to_physical()
    elif column.dtype == pl.Boolean:
        labels, codes = [False, True], column
    else:
        labels, codes = column.drop_nulls().unique().sort().to_list(), column.rank("dense") - 1
    return labels, codes.cast(pl.Int64).fill_null(-1).to_numpy()


def _factorize_arrow(column: Any) -> tuple[list[Any], Indices]:
    encoded = (
        column if str(column.type).startswith("dictionary") else decoded(column).dictionary_encode()
    )
    try:
        encoded = encoded.chunk(0) if encoded.num_chunks == 1 else encoded.combine_chunks()
    except (ValueError, NotImplementedError):  # Arrow cannot unify every kind of dictionary
        encoded = decoded(column).dictionary_encode().combine_chunks()
    codes = encoded.indices.cast("int64")
    return _as_objects(labels_of(encoded)), np.asarray(
        codes.fill_null(-1) if codes.null_count else codes
    )
