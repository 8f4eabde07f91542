"""Columns of Arrow."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gakde._frames.libraries import DataType, as_whole, spliced_order
from gakde._typing import Indices
from gakde.columns import _as_level

_UNFIT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def plain(column: Any) -> Any:
    """Undo dictionaries and views, which few of Arrow's functions take."""
    if isinstance(column, pa.ChunkedArray):
        if not str(column.type).startswith(("dictionary", "string_view", "binary_view")):
            return column
        return pa.chunked_array([plain(c) for c in column.chunks or [column.combine_chunks()]])
    if pa.types.is_dictionary(column.type):
        return _spelt(column.dictionary).take(column.indices)
    if str(column.type).endswith("_view"):
        return column.cast(pa.type_for_alias("large_" + str(column.type).removesuffix("_view")))
    return column


def factorize(column: Any) -> tuple[list[Any], Indices]:
    """Return the distinct values, and each row's index among them."""
    if not pa.types.is_dictionary(column.type):
        try:
            column = plain(column).dictionary_encode()
        except pa.ArrowNotImplementedError:
            return column.to_pylist(), np.arange(len(column))
        if column.num_chunks > 1:
            column = pa.chunked_array([column.combine_chunks()])
    labels: list[Any] = []
    codes = [np.empty(0, np.intp)]
    for chunk in column.chunks:
        own = _spelt(chunk.dictionary).to_pylist()
        start = 0
        if own != labels[: len(own)]:  # chunks often share a dictionary
            start, labels = len(labels), labels + own
        indices = pc.add(chunk.indices.cast("int64"), start) if start else chunk.indices
        codes.append(
            (indices.cast("int64").fill_null(-1) if indices.null_count else indices).to_numpy()
        )
    return labels, np.concatenate(codes, dtype=np.intp, casting="unsafe")


def describe(column: Any) -> DataType:
    """Return the column's type."""
    if not pa.types.is_dictionary(column.type):
        return DataType("pyarrow", str(column.type))
    levels = dict.fromkeys(map(_as_level, factorize(column)[0]))
    categories = tuple(level for level in levels if level is not None)
    return DataType("pyarrow", str(column.type), categories, column.type.ordered)


def build(values: NDArray[Any], data_type: DataType) -> Any:
    """Return a new column."""
    name = data_type.name if data_type.library == "pyarrow" else ""
    if data_type.categories is None:
        return _cast(values, _resolve(name))
    found = re.fullmatch(r"dictionary<values=(.*), indices=(\w+), .*", name)
    value_type, index_type = map(_resolve, found.groups() if found else ("", "int32"))
    index = {category: i for i, category in enumerate(data_type.categories)}
    indices = pa.array([index.get(value) for value in values.tolist()], index_type)
    categories = _cast(np.array(data_type.categories, object), value_type)
    return pa.DictionaryArray.from_arrays(indices, categories, ordered=data_type.ordered)


def put(column: Any, rows: Indices, values: NDArray[Any]) -> Any:
    """Return a copy with new values in these rows."""
    if not isinstance(column, pa.ChunkedArray):
        return put(pa.chunked_array([column]), rows, values).combine_chunks()
    old = plain(column)
    new = _cast(values, old.type)
    if is_widened := new.type != old.type:
        is_numeric = all(str(one.type).startswith(("int", "uint", "double")) for one in (old, new))
        if len(rows) == len(old):
            return pa.chunked_array([new])
        common = "float64" if is_numeric else "string"
        old, new = old.cast(common), new.cast(common)
    joined = pa.chunked_array([*old.chunks, new]).take(spliced_order(len(old), rows))
    if is_widened or not pa.types.is_dictionary(column.type):
        return joined if is_widened else joined.cast(column.type)
    dictionaries = [chunk.dictionary for chunk in column.chunks]
    categories = pa.chunked_array([*map(_spelt, dictionaries), new]).unique().drop_null()
    indices = pc.index_in(joined, categories).combine_chunks().cast(column.type.index_type)
    if hasattr(column.type.value_type, "closed") and len(categories) == len(dictionaries[0]):
        categories = dictionaries[0]
    with suppress(*_UNFIT):
        categories = categories.cast(column.type.value_type)
    encoded = pa.DictionaryArray.from_arrays(indices, categories, ordered=column.type.ordered)
    return pa.chunked_array([encoded])


def _spelt(dictionary: Any) -> Any:
    """Return a dictionary's values, with pandas' intervals as the text that pandas gives them."""
    if not pa.types.is_struct(getattr(dictionary.type, "storage_type", dictionary.type)):
        return plain(dictionary)
    closed = getattr(dictionary.type, "closed", "right")
    form = {"right": "({}, {}]", "left": "[{}, {})", "both": "[{}, {}]"}.get(closed, "({}, {})")
    return pa.array([ends and form.format(*ends.values()) for ends in dictionary.to_pylist()])


def _resolve(name: str) -> Any:
    with suppress(*_UNFIT):
        if found := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name):
            return pa.timestamp(*found.groups())
        if found := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)", name):
            return getattr(pa, found[1], pa.decimal128)(int(found[2]), int(found[3]))
        return pa.type_for_alias(name)
    return None


def _cast(values: NDArray[Any], dtype: Any) -> Any:
    if dtype is not None and not pa.types.is_null(dtype):
        with suppress(*_UNFIT):
            if pa.types.is_integer(dtype) or pa.types.is_boolean(dtype):
                values = as_whole(values, str(dtype))
            return pa.array(values, from_pandas=True).cast(dtype, safe=False)
    try:
        return pa.array(values, from_pandas=True)
    except _UNFIT:  # labels of several types
        return pa.array([None if value is None else str(value) for value in values])
