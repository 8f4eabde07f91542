"""Reads one column, of numbers or of labels, into cells."""

import math
import sys
import unicodedata
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gakde._data.arrays import as_floats, as_table
from gakde._data.frames import DataFrame, Frame
from gakde._engine import _core
from gakde._typing import Floats, Indices
from gakde.columns import Level, _as_level
from gakde.exceptions import DataTypeError

# The cell of a level that the model does not know.
UNSEEN = -1.0
# A column of at most this many Python objects is read by their addresses.
MOST_OBJECTS = 2048


class Vocabulary:
    """Finds the place of a label among a category's levels."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = tuple(levels)
        # A column of codes may come back as text, or the other way round, and an accent as a
        # character of its own. An exact match wins.
        self.indices: dict[Any, float] = {None: math.nan}
        accents = partial(_normalized, "NFC"), partial(_normalized, "NFD")
        for spelling in (*accents, _other_spelling, lambda level: level):
            self.indices |= {spelling(level): float(i) for i, level in enumerate(self.levels)}

    def cell(self, value: Hashable) -> float:
        """Return one label's cell."""
        place = self.indices.get(value)
        return self.indices.get(_as_level(value), UNSEEN) if place is None else place

    def spell(self, cells: Floats) -> NDArray[Any]:
        """Return the levels at these places. Text, and anything with gaps, comes as objects."""
        gaps, kinds = np.isnan(cells), set(map(type, self.levels))
        if gaps.any() or not (kinds == {bool} or kinds <= {int, float}):
            return np.array([*self.levels, None], object)[np.where(gaps, -1, cells).astype(np.intp)]
        return np.array(self.levels)[cells.astype(np.intp)]


def _normalized(form: Literal["NFC", "NFD"], level: Level) -> Level:
    return unicodedata.normalize(form, level) if isinstance(level, str) else level


def _other_spelling(level: Level) -> Level:
    if not isinstance(level, str):
        return str(level)
    is_plain_integer = level.isascii() and level.isdigit() and len(level) < 19
    return int(level) if is_plain_integer and str(int(level)) == level else level


def as_cell_array(x: Any, name: str) -> NDArray[Any]:
    """Return rows without labels as an array, in which numbers beside text stay numbers."""
    array: NDArray[Any] = as_table(x, name)
    if isinstance(x, list | tuple) and array.dtype.kind in "US":
        return np.array(x, object)
    return array


def numbers_of(frame: Frame, place: int, subject: str) -> Floats:
    """Return a column of numbers."""
    return as_floats(_flat(frame.column(place), subject), subject)


def factorize(frame: Frame, place: int, subject: str) -> tuple[list[Any], Indices]:
    """Return labels, and for each row the place of its own among them; -1 may stand for a gap.

    A frame's library does this many times faster than Python could. narwhals has no word for it.
    """
    try:
        if isinstance(frame, DataFrame) and (found := _factorize_series(frame, place)):
            return found
        column = _flat(frame.column(place), subject)
        if type(column) is np.ndarray and column.dtype.kind in "biuf":
            labels = np.unique(column)
            return labels.tolist(), np.searchsorted(labels, column)
        values = list(column) if column.dtype.kind in "Mm" else column.tolist()
        places = {label: i for i, label in enumerate(dict.fromkeys(values))}
        return list(places), np.fromiter(map(places.__getitem__, values), np.intp, len(values))
    except TypeError:
        # The second sentence has the words that scikit-learn's checks look for.
        raise DataTypeError(
            f"{subject} holds lists, dicts or the like. Each value of the argument must be a "
            "string or a number: give each part a column of its own, or leave it out."
        ) from None


def _factorize_series(frame: DataFrame, place: int) -> tuple[list[Any], Indices] | None:
    import narwhals.stable.v2 as nw

    series = frame.series(place)
    native = series.to_native()
    if frame.backend == "pandas":
        return _factorize_pandas(native)
    if series.dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Boolean):
        return None
    if frame.backend == "pyarrow":
        encoded = native.dictionary_encode().combine_chunks()
        return encoded.dictionary.to_pylist(), encoded.indices.cast("int64").fill_null(
            -1
        ).to_numpy()
    polars = sys.modules["polars"]
    if series.dtype == nw.Boolean:
        return [False, True], native.cast(polars.Int64).fill_null(-1).to_numpy()
    if series.dtype != nw.Enum:
        native = native.cast(polars.Enum(native.unique().drop_nulls().cast(polars.String)))
    codes = native.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    return native.dtype.categories.to_list(), codes


def _factorize_pandas(series: Any) -> tuple[list[Any], Indices]:
    # A label is usually one object many times over, and addresses are quicker to tell apart.
    if series.dtype == object:
        cells = series.to_numpy()
        if found := _core.number_words(np.frombuffer(cells.tobytes(), np.intp), MOST_OBJECTS):
            objects, firsts = found
            codes, labels = sys.modules["pandas"].factorize(cells[firsts])
            return labels.tolist(), codes.take(objects)
    codes, labels = series.factorize()
    return labels.tolist(), codes


def _flat(column: NDArray[Any], subject: str) -> NDArray[Any]:
    if column.ndim != 1 or column.dtype.names:
        raise DataTypeError(f"{subject} holds sequences. Give each part a column of its own.")
    return column
