"""Columns of pandas. Those that Arrow backs are handed to Arrow."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gakde._engine import table as table_loops
from gakde._frames.libraries import DataType, adapter, as_whole, spliced_order
from gakde._typing import Indices
from gakde.columns import _as_level

# A column of at most this many Python objects is read by their addresses.
MOST_OBJECTS = 2048
ARROW = "arrow:"


def factorize(column: Any) -> tuple[list[Any], Indices]:
    """Return the distinct values, and each row's index among them."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return adapter("pyarrow").factorize(column.array.__arrow_array__())  # type: ignore[no-any-return]
    if column.dtype == object:
        # A label is usually one object many times over, and addresses are quicker to tell apart.
        cells = column.to_numpy()
        addresses = np.frombuffer(cells.tobytes(), np.intp)
        if found := table_loops.number_words(addresses, MOST_OBJECTS):
            indices, firsts = found
            objects = cells[firsts]
            if objects.tobytes() == addresses[firsts].tobytes():  # else another thread wrote to it
                codes, labels = pd.factorize(objects)
                return labels.tolist(), codes.take(indices)
        column = column.copy()
    codes, labels = column.factorize()
    return labels.tolist(), codes


def describe(column: Any) -> DataType:
    """Return the column's type."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        inner: DataType = adapter("pyarrow").describe(column.array.__arrow_array__())
        return inner._replace(library="pandas", name=ARROW + inner.name)
    if isinstance(dtype, pd.CategoricalDtype):
        categories: Any = tuple(map(_as_level, dtype.categories))
        return DataType("pandas", str(dtype.categories.dtype), categories, bool(dtype.ordered))
    return DataType("pandas", f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype))


def build(values: NDArray[Any], data_type: DataType) -> Any:
    """Return a new column."""
    name = data_type.name if data_type.library == "pandas" else None
    if name and name.startswith(ARROW):
        inner = data_type._replace(library="pyarrow", name=name.removeprefix(ARROW))
        return pd.Series(pd.arrays.ArrowExtensionArray(adapter("pyarrow").build(values, inner)))
    if data_type.categories is None:
        return _cast(values, name)
    spelt = np.array(data_type.categories, object)
    if name and name.startswith("interval"):
        spelt = np.array([_interval(text) for text in spelt])
    codes = pd.Index(data_type.categories, dtype=object).get_indexer(values)
    return pd.Series(pd.Categorical.from_codes(codes, _cast(spelt, name), data_type.ordered))


def put(column: Any, rows: Indices, values: NDArray[Any]) -> Any:
    """Return a copy with new values in these rows."""
    if isinstance(column.dtype, pd.ArrowDtype):
        array = adapter("pyarrow").put(column.array.__arrow_array__(), rows, values)
        return pd.Series(pd.arrays.ArrowExtensionArray(array), column.index, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        own = {_as_level(category): category for category in column.dtype.categories}
        values = np.fromiter((own.get(_as_level(v), v) for v in values), object, len(values))
        if new := [v for v in dict.fromkeys(values) if _as_level(v) not in own]:
            column = column.cat.add_categories(new)
    parts = column, _cast(values, column.dtype)
    if parts[1].dtype != column.dtype:
        parts = column.astype(object), parts[1].astype(object)
    joined = pd.concat(parts, ignore_index=True).take(spliced_order(len(column), rows))
    return joined.set_axis(column.index).rename(column.name)


def _cast(values: NDArray[Any], dtype: Any) -> Any:
    natural = pd.Series(values).infer_objects()
    with suppress(TypeError, ValueError, OverflowError):
        if dtype is None:
            return natural
        dtype = pd.api.types.pandas_dtype(dtype)
        if dtype == np.dtype(object):
            return pd.Series(values.tolist(), dtype=object)
        if dtype.kind not in "biu" or isinstance(dtype, pd.SparseDtype):
            return natural.astype(dtype)
        if not (isinstance(dtype, np.dtype) and natural.hasnans):
            return pd.Series(as_whole(values, getattr(dtype, "numpy_dtype", dtype))).astype(dtype)
    return natural


def _interval(text: str) -> Any:
    closed = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}[text[0] + text[-1]]
    ends = text[1:-1].split(", ")
    try:
        return pd.Interval(*map(float, ends), closed)
    except ValueError:
        return text
