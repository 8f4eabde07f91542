"""What narwhals has no word for, once for each library of data frames.

Each module has the same four functions on that library's own columns:

- `factorize(column)` returns the distinct values and each row's index among them, -1 if missing;
- `describe(column)` returns its `DataType`;
- `build(values, data_type)` makes a column of that type from a NumPy array;
- `put(column, rows, values)` returns a copy with new values in some rows.

Where a type cannot hold the values, the last two take one that can. A module is imported only
when its library's data arrive.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Indices
from gakde.columns import Level

_MODULES = {"pandas": "pandas_columns", "polars": "polars_columns", "pyarrow": "arrow_columns"}


class DataType(NamedTuple):
    """A column's type in words, so that a model can keep it without importing the library."""

    library: str
    name: str
    categories: tuple[Level, ...] | None = None  # if the type lists them
    ordered: bool = False


UNTYPED = DataType("numpy", "object")


def adapter(library: str) -> Any:
    """Return the module for "pandas", "polars" or "pyarrow"."""
    return import_module(f"{__name__}.{_MODULES[library]}")


def library_of(column: Any) -> str | None:
    """Return the library that a column comes from, if any."""
    if hasattr(type(column), "iloc"):
        return "pandas"
    package = type(column).__module__.partition(".")[0]
    return package if package in ("polars", "pyarrow") else None


def as_whole(values: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """Round measurements into the range of an integer or boolean type. Labels must fit."""
    dtype = np.dtype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    if values.dtype.kind in "fi":
        # As a float, the greatest 64-bit integer would round up and out of range.
        top = high if high < 2**53 else np.nextafter(float(high), 0)
        return np.asarray(np.rint(values).clip(low, top))
    if not all(
        v is None or (not isinstance(v, str) and v % 1 == 0 and low <= v <= high) for v in values
    ):
        raise ValueError(f"These labels do not fit {dtype}.")
    return values


def spliced_order(n_rows: int, rows: Indices) -> Indices:
    """Return the order that moves values from past a column's end into these rows."""
    order = np.arange(n_rows)
    order[rows] = n_rows + np.arange(len(rows))
    return order
