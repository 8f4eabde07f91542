"""The columns of whatever holds the user's rows. narwhals is imported when a data frame arrives."""

import datetime
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gakde._data.libraries import UNTYPED, DataType, adapter, library_of
from gakde._typing import Indices, Names
from gakde.columns import _is_missing
from gakde.exceptions import DataTypeError

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw

BACKENDS = ("pandas", "polars", "pyarrow")
ALL = slice(None)
N_EXAMPLES = 100

# Arrow's name for an unnamed pandas index, which lives on in Parquet files and in polars.
_INDEX_LABEL = re.compile(r"__index_level_\d+__")
# The commonest types of polars and Arrow, which they hand to NumPy without help.
_PLAIN_TYPES = {"Float64", "Float32", "Int64", "Int32", "double", "float", "int64", "int32"}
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

    def cell(self, index: int, row: int) -> Any:
        """Return one value as a Python object."""
        value = self.column(index, slice(row, row + 1))[0]
        return (
            value.item()
            if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m"
            else value
        )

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


class DataFrame(Frame):
    """A pandas, polars or Arrow table, less the columns that only store a pandas index."""

    backend: str

    def __init__(self, native: Any) -> None:
        self.native = native
        if hasattr(type(native), "column_names"):
            self.backend, keys = "pyarrow", native.column_names
            index = (native.schema.pandas_metadata or {}).get("index_columns", ())
        else:
            self.backend = "pandas" if hasattr(type(native), "iloc") else "polars"
            keys, index = list(native.columns), ()
            if self.backend == "polars" and not hasattr(native, "to_series"):
                raise DataTypeError(
                    f"A {type(native).__name__} is not supported. Convert it to a pandas, polars "
                    "or Arrow table."
                )
        self._positions = [
            position
            for position, key in enumerate(keys)
            if not (isinstance(key, str) and (key in index or _INDEX_LABEL.fullmatch(key)))
        ]
        super().__init__((keys[position] for position in self._positions), (native.shape[0],))

    def own_column(self, index: int) -> Any:
        """Return a column as its library has it."""
        native, position = self.native, self._positions[index]
        if self.backend == "pandas":
            return native.iloc[:, position]
        if self.backend == "polars":
            return native.to_series(position)
        is_table = hasattr(native, "to_batches")
        return (
            native[position]
            if is_table
            else sys.modules["pyarrow"].chunked_array([native[position]])
        )

    def series(self, index: int) -> "nw.Series[Any]":
        """Return a column as a narwhals Series, with Arrow's encodings undone."""
        return _as_series(self.own_column(index))

    def column(self, index: int, rows: slice = ALL) -> NDArray[Any]:
        own = self.own_column(index)
        values: NDArray[Any]
        if self.backend == "pandas":
            if isinstance(own.dtype, np.dtype) and own.dtype.kind != "O":
                return np.asarray(own.to_numpy()[rows])
        elif str(own.dtype if self.backend == "polars" else own.type) in _PLAIN_TYPES:
            return np.asarray(own[rows].to_numpy())
        series = _as_series(own)[rows]
        if (name := type(series.dtype).__name__).endswith("Int128"):
            series = _as_series(own.cast(float))[rows]
        values = series.to_numpy()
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
        return values[:, self._positions] if values.dtype.kind in "biuf" else None

    def holds(self, index: int) -> str:
        own = self.own_column(index)
        name = type(_as_series(own).dtype).__name__
        is_encoded = str(getattr(own, "dtype" if self.backend != "pyarrow" else "type")).startswith(
            "dictionary"
        )
        if is_encoded or name in ("Categorical", "Enum", "Boolean"):
            return "labels"
        if name.startswith(("Int", "UInt", "Float")):
            return "numbers"
        return {"Datetime": "times", "Date": "times", "Duration": "durations"}.get(name, "objects")

    def zone(self, index: int) -> Any:
        own = getattr(getattr(self.own_column(index), "dtype", None), "tz", None)
        return own or getattr(self.series(index).dtype, "time_zone", None)

    def data_type(self, index: int) -> DataType:
        return adapter(self.backend).describe(self.own_column(index))  # type: ignore[no-any-return]

    def factorize(self, index: int) -> tuple[list[Any], Indices]:
        try:
            return adapter(self.backend).factorize(self.own_column(index))  # type: ignore[no-any-return]
        except TypeError:  # lists or the like
            return super().factorize(index)

    def cell(self, index: int, row: int) -> Any:
        value = self.series(index)[row : row + 1].to_list()[0]
        return None if _is_missing(value) else value

    def with_columns(self, columns: Mapping[int, Any]) -> Any:
        """Return a copy of the user's table, with some columns replaced by its library's own."""
        native = self.native
        if self.backend == "polars":
            return native.with_columns(columns.values())
        native = native.copy() if self.backend == "pandas" else native
        for index, column in columns.items():
            position = self._positions[index]
            if self.backend == "pandas":
                native.isetitem(position, column)
            else:
                field = native.field(position).with_type(column.type)
                whole = column if hasattr(native, "to_batches") else column.combine_chunks()
                native = native.set_column(position, field, whole)
        return native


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


def build_frame(
    columns: Mapping[Any, NDArray[Any]], backend: str, data_types: Sequence[DataType] = ()
) -> Any:
    """Return a new table of one of the `BACKENDS`. NaN and None become its missing values."""
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"The kind of data frame must be one of {BACKENDS}, not {backend!r:.60}.")
    built = map(adapter(backend).build, columns.values(), data_types or [UNTYPED] * len(columns))
    return assemble(dict(zip(columns, built, strict=True)), backend)


def assemble(columns: Mapping[Any, Any], backend: str) -> Any:
    """Return a table of a library's own columns. Only pandas takes names that are not text."""
    library = sys.modules[backend]
    if backend == "pandas":
        return library.DataFrame(columns)
    make = library.table if backend == "pyarrow" else library.DataFrame
    return make({str(key): column for key, column in columns.items()})


def decoded(column: Any) -> Any:
    """Undo the encodings of an Arrow column. Return anything else as it is."""
    is_arrow = library_of(column) == "pyarrow" and hasattr(column, "null_count")
    return adapter("pyarrow").plain(column) if is_arrow else column


@lru_cache(16)
def _positions(count: int) -> tuple[tuple[int, ...], Names]:
    return tuple(range(count)), tuple(map(str, range(count)))


def _as_series(column: Any) -> "nw.Series[Any]":
    import narwhals.stable.v2 as nw

    is_arrow = hasattr(getattr(column, "dtype", None), "pyarrow_dtype")
    plain = decoded(column.array.__arrow_array__() if is_arrow else column)
    return nw.from_native(plain, series_only=True)  # type: ignore[no-any-return]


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
