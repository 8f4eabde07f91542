"""Reads and builds tables whose columns have labels. narwhals is imported when a frame arrives."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Names
from gakde.exceptions import DataTypeError

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw

BACKENDS = ("pandas", "polars", "pyarrow")
ALL = slice(None)

# Arrow's name for an unnamed pandas index, which lives on in Parquet files and in polars.
_INDEX_LABEL = re.compile(r"__index_level_\d+__")


class Frame:
    """Labelled columns, whatever holds them. `as_frame` makes one.

    `keys` are the labels as the user wrote them, and `labels` the same as text. `shape` is
    (n, d), or (d,) for a lone row, whose columns have one value each. A column is found by its
    label or its place.
    """

    backend: str | None = None  # the library, if this is a data frame
    ordered = True  # a dict's order means nothing

    def __init__(self, keys: Iterable[Any], row_shape: tuple[int, ...]) -> None:
        self.keys = tuple(keys)
        self.labels: Names = tuple(map(str, self.keys))
        self.shape = (*row_shape, len(self.keys))

    def column(self, column: int | str, rows: slice = ALL) -> NDArray[Any]:
        """Return a column in its own type, perhaps as a view.

        In a data frame, numbers and booleans with gaps are floats with NaN, and a gap among
        objects is None. Other holders' values come as they are.
        """
        raise NotImplementedError

    def matrix(self) -> NDArray[Any] | None:
        """Return all the columns as numbers, if that is quicker than taking them one by one."""
        return None

    def place(self, column: int | str) -> int:
        """Return a column's number."""
        return self.labels.index(column) if isinstance(column, str) else column


class Records(Frame):
    """Columns in Python's and NumPy's own holders."""

    def __init__(
        self, columns: Mapping[Any, NDArray[Any]], row_shape: tuple[int, ...], ordered: bool = True
    ) -> None:
        super().__init__(columns, row_shape)
        self.ordered = ordered
        self._columns = list(columns.values())

    def column(self, column: int | str, rows: slice = ALL) -> NDArray[Any]:
        return self._columns[self.place(column)][rows]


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
        self._places = [
            place
            for place, key in enumerate(keys)
            if not (isinstance(key, str) and (key in index or _INDEX_LABEL.fullmatch(key)))
        ]
        super().__init__((keys[place] for place in self._places), (native.shape[0],))

    def series(self, column: int | str) -> "nw.Series[Any]":
        """Return a column as a narwhals Series."""
        place = self.place(column)
        name = str(self._places[place]) if self._renamed else self.keys[place]
        return self._frame.get_column(name)

    def column(self, column: int | str, rows: slice = ALL) -> NDArray[Any]:
        series = self.series(column)
        return _series_values(series if rows == ALL else series[rows])

    def matrix(self) -> NDArray[Any] | None:
        # pandas takes long to hand over a column, but would box a large table of mixed types.
        if self.backend != "pandas" or self.shape[0] > 100:
            return None
        values = self.native.to_numpy()
        return values[:, self._places] if values.dtype.kind in "biuf" else None

    def replace(self, columns: Mapping[str, Any]) -> Any:
        """Return a copy of the user's table, with new values in the columns of these labels.

        Values are arrays, with NaN or None for a gap, or narwhals Series. A column keeps its type
        if that can hold them. The table keeps its class and its pandas index.
        """
        new = [_in_type_of(self.series(label), values) for label, values in columns.items()]
        native = self._frame.with_columns(new).to_native() if new else self._frame.to_native()
        if self.backend == "pandas":
            return native.set_axis(self.native.columns, axis=1).copy()
        if self.backend == "polars":
            return native.clone()
        if type(native) is not type(self.native):
            arrays = [column.combine_chunks() for column in native.columns]
            return type(self.native).from_arrays(arrays, schema=native.schema)
        return native

    @cached_property
    def _renamed(self) -> bool:
        """Whether the columns go by number, as narwhals wants names that are text, and differ."""
        names = {key for key in self.keys if isinstance(key, str)}
        return self.backend == "pandas" and len(names) < len(self.keys)

    @cached_property
    def _frame(self) -> "nw.DataFrame[Any]":
        import narwhals.stable.v2 as nw

        native = self.native
        if self._renamed:
            native = native.set_axis(list(map(str, range(native.shape[1]))), axis=1)
        else:
            check_distinct(self.labels)
        if self.backend == "pyarrow" and not hasattr(native, "to_batches"):
            native = sys.modules["pyarrow"].Table.from_batches([native])
        try:
            return nw.from_native(native, eager_only=True)  # type: ignore[no-any-return]
        except TypeError:
            raise DataTypeError(
                f"A {type(native).__name__} is not supported. Convert it to a pandas, polars or "
                "Arrow table."
            ) from None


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
        return DataFrame(x)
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


def build_frame(columns: Mapping[str, NDArray[Any]], backend: str) -> Any:
    """Return a new table of one of the `BACKENDS`. NaN and None become that library's gap."""
    import narwhals.stable.v2 as nw

    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"The kind of data frame must be one of {BACKENDS}, not {backend!r:.60}.")
    series = {name: _new_series(name, values, backend) for name, values in columns.items()}
    return nw.from_dict(series, backend=nw.Implementation.from_string(backend)).to_native()  # type: ignore[arg-type]


def decoded(column: Any) -> Any:
    """Undo Arrow's dictionary encoding, whose nulls NumPy would see as values."""
    is_encoded = hasattr(getattr(column, "type", None), "index_type")
    return column.cast(column.type.value_type) if is_encoded else column


def _series_values(series: "nw.Series[Any]") -> NDArray[Any]:
    import narwhals.stable.v2 as nw

    native = series.to_native()
    if (plain := decoded(native)) is not native:
        series = nw.from_native(plain, series_only=True)
    elif series.implementation.is_polars() and series.dtype in (nw.Int128, nw.UInt128):
        series = series.cast(nw.Float64)
    values: NDArray[Any] = series.to_numpy()
    if values.dtype.kind == "O" and (gaps := series.is_null().to_numpy()).any():
        values = np.where(gaps, None, values)  # type: ignore[call-overload]
        if series.dtype == nw.Boolean:
            values = values.astype(np.float64)
    return values


def _new_series(name: str, values: NDArray[Any], backend: Any) -> "nw.Series[Any]":
    import narwhals.stable.v2 as nw

    # polars would keep an array of objects as objects.
    given = values.tolist() if values.dtype.kind == "O" else values
    series = nw.new_series(name, given, backend=backend)
    has_nan = values.dtype.kind == "f" and np.isnan(values).any()
    if not has_nan or series.implementation.is_pandas():
        return series
    return series.to_frame().select(nw.when(~nw.nth(0).is_nan()).then(nw.nth(0))).get_column(name)


def _in_type_of(old: "nw.Series[Any]", values: Any) -> "nw.Series[Any]":
    import narwhals.stable.v2 as nw

    if isinstance(values, nw.Series):
        return values.alias(old.name)
    new = _new_series(old.name, np.asarray(values), old.implementation)
    # narwhals' own types would forget a category's levels, and which of pandas' back ends is used.
    native, model = new.to_native(), old.to_native()
    try:
        if hasattr(native, "astype"):
            levels = getattr(model.dtype, "categories", None)
            if levels is not None and not native.dropna().isin(levels).all():
                return new
            native = native.astype(model.dtype)
        else:
            native = native.cast(model.type if hasattr(model, "type") else model.dtype)
    except Exception:  # each library has its own errors for a value that does not fit
        return new
    cast = nw.from_native(native, series_only=True).alias(old.name)
    known = ~new.is_null().to_numpy()
    fits = cast.null_count() == new.null_count() and (
        old.dtype.is_float() or (_series_values(cast)[known] == _series_values(new)[known]).all()
    )
    return cast if fits else new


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
        or getattr(value, "ndim", hasattr(value, "to_numpy"))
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
    """Gather labelled rows. A cell that some rows lack is a gap there."""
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
        return np.array(cells)
    return np.fromiter(cells, object, len(cells))
