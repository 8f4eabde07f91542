"""Reads and builds pandas, polars and Arrow tables. narwhals is imported when one arrives."""

import re
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.frames import ALL, Frame
from gakde._frames.libraries import UNTYPED, DataType, adapter, library_of
from gakde._typing import Indices
from gakde.columns import _is_missing
from gakde.exceptions import DataTypeError

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw

BACKENDS = ("pandas", "polars", "pyarrow")

# Arrow's name for an unnamed pandas index, which lives on in Parquet files and in polars.
_INDEX_LABEL = re.compile(r"__index_level_\d+__")
# The commonest types of polars and Arrow, which they hand to NumPy without help.
_PLAIN_TYPES = {"Float64", "Float32", "Int64", "Int32", "double", "float", "int64", "int32"}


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

    def pick(self, index: int, rows: Indices) -> list[Any]:
        values = self.series(index)[rows].to_list()
        return [None if _is_missing(value) else value for value in values]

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


def _as_series(column: Any) -> "nw.Series[Any]":
    import narwhals.stable.v2 as nw

    is_arrow = hasattr(getattr(column, "dtype", None), "pyarrow_dtype")
    plain = decoded(column.array.__arrow_array__() if is_arrow else column)
    return nw.from_native(plain, series_only=True)  # type: ignore[no-any-return]
