"""Columns of polars."""

import ast
import re
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gakde._frames.libraries import DataType, as_whole, spliced_order
from gakde._typing import Indices


def factorize(column: Any) -> tuple[list[Any], Indices]:
    """Return the distinct values, and each row's index among them."""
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


def describe(column: Any) -> DataType:
    """Return the column's type."""
    if column.dtype == pl.Enum:
        return DataType("polars", "Enum", tuple(column.dtype.categories), ordered=True)
    return DataType("polars", repr(column.dtype))


def build(values: NDArray[Any], data_type: DataType) -> Any:
    """Return a new column."""
    dtype: Any = None
    categories: Any = data_type.categories or ()
    if data_type.ordered and all(isinstance(category, str) for category in categories):
        dtype = pl.Enum(categories)
    elif data_type.library == "polars":
        with suppress(TypeError, ValueError, SyntaxError):
            kind = getattr(pl, data_type.name.partition("(")[0], None)
            arguments = map(ast.literal_eval, re.findall(r"=([^,)]+)", data_type.name))
            if isinstance(kind, type) and issubclass(kind, pl.DataType):
                dtype = kind(*arguments)
    return _cast(values, dtype)


def put(column: Any, rows: Indices, values: NDArray[Any]) -> Any:
    """Return a copy with new values in these rows."""
    new = _cast(values, column.dtype)
    if new.dtype != column.dtype:
        if len(rows) == len(column):
            return new.alias(column.name)
        common = pl.Float64 if new.dtype.is_numeric() and column.dtype.is_numeric() else pl.String
        column, new = column.cast(common), new.cast(common)
    return pl.concat([column, new.alias(column.name)]).gather(spliced_order(len(column), rows))


def _cast(values: NDArray[Any], dtype: Any) -> Any:
    def natural(values: NDArray[Any]) -> Any:
        # polars would keep an array of objects as objects.
        given = values.tolist() if values.dtype.kind == "O" else values
        return pl.Series(given, strict=False, nan_to_null=True)

    if dtype not in (None, pl.Null):
        with suppress(pl.exceptions.PolarsError, TypeError, ValueError):
            if dtype.is_integer() or dtype == pl.Boolean:
                name = str(dtype).lower().replace("boolean", "bool").replace("128", "64")
                return natural(as_whole(values, name)).cast(dtype)
            return natural(values).cast(dtype)
    return natural(values)
