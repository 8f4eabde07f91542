"""Reads a table of any kinds of column for a fit, and tells its labels from its numbers."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._data.arrays import column_names, describe_column
from gakde._data.evidence import RowArguments
from gakde._data.frames import DataFrame, Frame, Records, as_frame
from gakde._data.table import LARGEST_VALUE, MAX_FEATURES, Table
from gakde._data.validation import check_matrix
from gakde._progress import warn_caller
from gakde._schema.cells import as_cell_array, factorize, numbers_of
from gakde._schema.misreadings import MAX_LEVELS, check_labels
from gakde._typing import Floats, Indices, Names
from gakde.columns import Category, Integer, Kind, Periodic, Real, _as_level, _in_order
from gakde.exceptions import ColumnWarning, DataTypeError

MAX_TOTAL_LEVELS = 4_096
# A kernel that crosses the seam of a periodic column is stored once for each side.
MAX_PERIODIC = 4


class Schema(NamedTuple):
    """What reading learnt. A kind is None for a column of numbers that is yet to be inferred."""

    kinds: tuple[Kind | None, ...]
    backend: str | None  # the library of the data frame, if X was one


def open_table(X: Any) -> tuple[Frame, Names | None]:
    """Return X's columns, and their names."""
    frame = as_frame(X)
    names = column_names(frame)
    if frame is None:
        array = as_cell_array(X, "X")
        check_matrix(array.shape)
        frame = Records(dict(enumerate(array.T)), array.shape[:1])
    check_matrix(frame.shape)
    n_rows, n_columns = frame.shape
    if n_columns > MAX_FEATURES:
        raise ValueError(
            f"X has {n_columns} columns, and gakde fits at most {MAX_FEATURES}. "
            + ("Rows are samples: try X.T." if n_rows < n_columns else "Reduce them first.")
        )
    if n_columns == 1 and names and (separator := re.search(r"([;\t|]).+\1", names[0])):
        warn_caller(
            f"X has one column, named {names[0]!r:.80}. If it comes from a file, read that again "
            f"with the separator {separator[1]!r}.",
            ColumnWarning,
        )
    if n_rows < 2:
        raise ValueError(f"X has {n_rows} sample(s), and a density needs at least 2 rows.")
    return frame, names


def read_table(
    frame: Frame, names: Names | None, declared: Mapping[int, Kind], given: RowArguments
) -> Table:
    """Return the cells, in the table's own order of columns. A row of weight zero is all gaps."""
    weights, counts, groups = given.check(frame.shape[0])
    counted = np.ones(frame.shape[0], bool) if weights is None else weights > 0
    repeats = counted if counts is None else counts * counted
    cells, kinds = np.empty(frame.shape, order="F"), []
    for column in range(frame.shape[1]):
        subject, kind = f"X's {describe_column(column, names)}", declared.get(column)
        if isinstance(kind, Category) or (kind is None and _holds_labels(frame, column, subject)):
            labels, codes = factorize(frame, column, subject)
            codes = np.where(counted, codes, -1)
            kind, cells[:, column] = _read_labels(labels, codes, repeats, kind, subject)
        else:
            cells[:, column] = np.where(counted, numbers_of(frame, column, subject), np.nan) + 0.0
            _check_numbers(cells[:, column], kind, subject)
        kinds.append(kind)
    _check_totals(kinds, names)
    if np.isnan(cells).all():
        raise ValueError("X holds only gaps, and a density needs at least 2 rows with values.")
    schema = Schema(tuple(kinds), frame.backend)
    return Table(cells, weights, names, counts=counts, groups=groups, schema=schema)


def _holds_labels(frame: Frame, column: int, subject: str) -> bool:
    if isinstance(frame, DataFrame):
        dtype = type(frame.series(column).dtype).__name__
        if dtype in ("Categorical", "Enum", "Boolean"):
            return True
    values = frame.column(column)
    kinds = {values.dtype.type}
    if values.dtype.kind == "O" and values.ndim == 1:
        samples = dict(zip(map(type, values), values, strict=True))
        kinds = {kind for kind, value in samples.items() if not _is_gap(value)}
    if any(hasattr(kind, "isoformat") or hasattr(kind, "total_seconds") for kind in kinds) or (
        kinds & {np.datetime64, np.timedelta64}
    ):
        raise DataTypeError(
            f"{subject} holds dates, times or durations. New rows would all lie past the last "
            "date, so give what recurs instead, such as the hour as a gakde.columns.Periodic; or "
            "convert it to a number; or leave it out."
        )
    if any(issubclass(kind, bytes) for kind in kinds):
        raise DataTypeError(f"{subject} holds bytes. Decode it to text, or leave it out.")
    is_text = any(issubclass(kind, str) or hasattr(kind, "__members__") for kind in kinds)
    return is_text or (bool(kinds) and kinds <= {bool, np.bool_})


def _is_gap(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ in ("NAType", "NaTType")
        or (isinstance(value, float) and value != value)
    )


def _read_labels(
    labels: list[Any], codes: Indices, repeats: NDArray[Any], kind: Kind | None, subject: str
) -> tuple[Category, Floats]:
    tallies = np.bincount(codes + 1, repeats, len(labels) + 1)[1:]
    used = np.flatnonzero(tallies)
    # A few more than the limit are enough to say what is wrong.
    found = {place: _as_level(labels[place]) for place in used[: 2 * MAX_LEVELS].tolist()}
    levels = _in_order(dict.fromkeys(level for level in found.values() if level is not None))
    check_labels(levels, max(len(levels), len(used) - 1), tallies.sum(), kind is None, subject)
    if isinstance(kind, Category) and kind.levels is not None:
        check_labels(kind.levels, len(kind.levels), tallies.sum(), False, subject)
        for stranger in [level for level in levels if level not in kind.levels][:1]:
            row = np.isin(codes, [p for p, level in found.items() if level == stranger]).argmax()
            raise ValueError(
                f"{subject} holds {stranger!r:.60} at row {row}, which is not among its declared "
                f"levels {list(kind.levels)!r:.200}. Add the level, or mend the row."
            )
        levels = kind.levels
    places = {level: float(place) for place, level in enumerate(levels)}
    lookup = np.full(len(labels) + 1, np.nan)
    lookup[list(found)] = [np.nan if level is None else places[level] for level in found.values()]
    return Category(levels), lookup[codes]


def _check_numbers(cells: Floats, kind: Kind | None, subject: str) -> None:
    def refuse(wrong: NDArray[np.bool_], why: str) -> None:
        if wrong.any():
            row = wrong.argmax()
            raise ValueError(f"{subject} holds {float(cells[row])!r} at row {row}, {why}")

    refuse(np.isinf(cells), "and infinity has no density. Make it a gap, or a finite fill value.")
    refuse(
        np.abs(cells) > LARGEST_VALUE,
        f"beyond the limit of {LARGEST_VALUE:g}. Rescale the column, or drop the row.",
    )
    if isinstance(kind, Integer):
        refuse(cells % 1 > 0, "but is declared an Integer. Round it, or declare it Real.")
    if isinstance(kind, Real | Integer):
        lower = -np.inf if kind.lower is None else kind.lower
        upper = np.inf if kind.upper is None else kind.upper
        refuse(
            ((cells < lower) | (cells > upper)) & ~np.isin(cells, kind.points or ()),
            f"outside its declared {kind}. Widen the bounds, list the value in `points` if it is "
            "a fill value, or mend the row.",
        )


def _check_totals(kinds: list[Kind | None], names: Names | None) -> None:
    sizes = [len(getattr(k, "levels", None) or getattr(k, "points", None) or ()) for k in kinds]
    if sum(sizes) > MAX_TOTAL_LEVELS:
        largest = int(np.argmax(sizes))
        raise ValueError(
            f"X's columns have {sum(sizes):,} levels and points in all, and the limit is "
            f"{MAX_TOTAL_LEVELS:,}. Pool the rare ones, starting with the {sizes[largest]:,} of "
            f"{describe_column(largest, names)}, or leave a column out."
        )
    if (count := sum(isinstance(kind, Periodic) for kind in kinds)) > MAX_PERIODIC:
        raise ValueError(
            f"columns declares {count} Periodic columns, and the limit is {MAX_PERIODIC}. Declare "
            "the others Real, with their bounds."
        )
