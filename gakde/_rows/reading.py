"""Reads a table for a fit: finds its schema, reads its rows by that, and checks the cells."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.arrays import column_names, describe_column
from gakde._frames.frames import Frame, Matrix
from gakde._progress import warn_caller
from gakde._rows.table import LARGEST_VALUE, MAX_FEATURES, Table, check_row_arguments
from gakde._schema.batch import Batch
from gakde._schema.kinds.categories import MAX_LEVELS, CategoryColumn
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.kinds.timestamps import link_timestamps
from gakde._schema.recognition import DoubtfulCell, Recognizer
from gakde._schema.schema import Schema, literal_key
from gakde._typing import Floats, Names
from gakde._validation import as_matrix, check_finite
from gakde.columns import Category, ColumnKind, Ignored, Integer, Periodic, Real
from gakde.exceptions import ColumnWarning, DataTypeError

MAX_TOTAL_LEVELS = 4_096
# In a column that needs a pool, a level with fewer rows than this joins it.
LEAST_UNPOOLED = 20
# A kernel that crosses the seam of a periodic column is stored once for each side.
MAX_PERIODIC = 4
TOO_LARGE = f"beyond the limit of {LARGEST_VALUE:g}. Rescale the column, or drop the row."

# Gives the kinds that the user has declared, by column number, from the width and the names.
Declarations = Callable[[int, Names | None], Mapping[int, ColumnKind]]


def read_numbers(
    X: Any, sample_weight: Any = None, counts: Any = None, groups: Any = None
) -> Table:
    """Return finite float64 rows, at least two of which differ and have weight."""
    frame, names = _open(X)
    values = Batch(Schema.plain(frame.shape[1], names), frame, "X").values
    weights, counts, groups = check_row_arguments(len(values), sample_weight, counts, groups)
    counted = np.ones(len(values), bool) if weights is None else weights > 0
    if not counted.all():  # whatever a row that is left out holds, it must trouble nobody
        values = np.where(counted[:, None] | (np.abs(values) <= LARGEST_VALUE), values, 0)
    if not -LARGEST_VALUE <= values.min() <= values.max() <= LARGEST_VALUE:
        check_finite(values, names)
        row, column = np.argwhere(np.abs(values) > LARGEST_VALUE)[0]
        raise ValueError(
            f"X holds {values[row, column]:g} at row {row}, {describe_column(column, names)}, "
            + TOO_LARGE
        )
    rows = values if counted.all() else values[counted]
    if (rows[-1] == rows[0]).all() and (rows == rows[0]).all():
        argument = "sample_weight" if counts is None else "count"
        which = "of X" if rows is values else f"with a {argument} above zero"
        raise ValueError(f"All rows {which} are equal, and a density needs 2 that differ.")
    return Table(values, weights, names, counts=counts, groups=groups)


def read_table(
    X: Any, declarations: Declarations, sample_weight: Any, counts: Any, groups: Any
) -> Table:
    """Return the cells of a table of any kinds of column. A row of weight zero is all missing.

    One error lists every column that cannot be read, and one warning all that was decided.
    """
    frame, names = _open(X)
    (n_rows, n_columns), faults, remarks = frame.shape, {}, {}
    declared = declarations(n_columns, names)
    weights, counts, groups = check_row_arguments(n_rows, sample_weight, counts, groups)
    counted = np.ones(n_rows, bool) if weights is None else weights > 0
    repeats: Any = counted * (1.0 if counts is None else counts)

    columns: list[SchemaColumn] = []
    for j in range(n_columns):
        recognizer = Recognizer(frame, j, repeats)
        try:
            columns.append(recognizer.column(declared.get(j)))
        except DoubtfulCell as doubt:
            label, why = doubt.args
            faults[j] = f"holds {label!r:.60} at row {recognizer.row_of(label)}, {why}"
            columns.append(UnreadColumn(kind=Ignored()))
        remarks[j] = recognizer.remarks
    if not (faults or any(column.is_read for column in columns)):
        # With nothing beside them, numbers that look serial must be what the user means to fit.
        for j in range(n_columns):
            if j not in declared and frame.holds(j) == "numbers":
                columns[j], remarks[j] = NumberColumn(kind=None, data_type=frame.data_type(j)), []
    keys = tuple(key if isinstance(key, str) else literal_key(str(key)) for key in frame.keys)
    schema = Schema(tuple(columns), names, None if names in (None, keys) else keys)
    batch = Batch(schema, frame, "X", lenient=True)
    values = np.where(counted[:, None], batch.values, np.nan) + 0.0
    for j, column in enumerate(columns):
        if j in batch.unreadable and (unreadable := batch.unreadable[j] & counted).any():
            faults[j] = batch.complaint(int(unreadable.argmax()), j)
        elif fault := _fault(values[:, j], column.kind):
            faults[j] = fault
    if faults:
        raise DataTypeError(
            _listed(schema, {j: [faults[j]] for j in sorted(faults)}, "cannot be read as they are")
        )

    columns = link_timestamps(columns, values)
    for j, remark in _pool_levels(
        columns, values, repeats if weights is None else weights, repeats
    ).items():
        remarks[j].append(remark)
    schema = replace(schema, columns=tuple(columns))
    _check_totals(schema, remarks)
    cells = np.asfortranarray(schema.encode(values))
    if np.isnan(cells).all():
        raise ValueError(
            "X holds only missing values, and a density needs at least 2 rows with values."
        )
    if any(remarks.values()):
        advice = "\n`columns_` shows every column's kind, and `columns` overrides it."
        warn_caller(_listed(schema, remarks, "were not taken as they are") + advice, ColumnWarning)
    log_shares = _held_out_shares(schema, values, repeats)
    labels = {field: values[:, j].copy() for field, j in schema.pooled_fields.items()}
    return Table(cells, weights, schema.field_names, counts, groups, schema, log_shares, labels)


def _open(X: Any) -> tuple[Frame, Names | None]:
    """Return X's columns and their names, if its shape will do."""
    table = as_matrix(X)
    (n_rows, n_columns), names = table.shape, column_names(table)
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
    return table if isinstance(table, Frame) else Matrix(table), names


def _listed(schema: Schema, sentences: Mapping[int, list[str]], summary: str) -> str:
    lines = [f"{schema.describe(j)} {one}" for j, own in sentences.items() for one in own]
    if len(lines) == 1:
        return f"X's {lines[0]}"
    return "\n- ".join([f"Some of X's columns {summary}:", *lines])


def _fault(values: Floats, kind: ColumnKind | None) -> str | None:
    """Say which number a column cannot have, and why."""
    checks: list[tuple[NDArray[np.bool_], str]] = [
        (np.isinf(values), "and infinity has no density. Make it missing, or a finite fill value."),
        (np.abs(values) > LARGEST_VALUE, TOO_LARGE),
    ]
    if isinstance(kind, Integer):
        checks.append(
            (np.floor(values) < values, "but is declared an Integer. Round it, or declare it Real.")
        )
    if isinstance(kind, Real | Integer):
        lower = -np.inf if kind.lower is None else kind.lower
        upper = np.inf if kind.upper is None else kind.upper
        outside = ((values < lower) | (values > upper)) & ~np.isin(values, kind.points or ())
        cure = (
            "Widen the bounds, list the value in `points` if it is a fill value, or mend the row."
        )
        checks.append((outside, f"outside its declared {kind}. {cure}"))
    for wrong, why in checks:
        if wrong.any():
            return f"holds {float(values[wrong.argmax()])!r} at row {wrong.argmax()}, {why}"
    return None


def _pool_levels(
    columns: list[SchemaColumn], values: Floats, weights: Floats, repeats: Floats
) -> dict[int, str]:
    """Pool rare levels where a column, or all together, would have too many. Return remarks."""
    categories = {j: c for j, c in enumerate(columns) if isinstance(c, CategoryColumn)}
    sizes = {j: len(c.vocabulary.levels) for j, c in categories.items()}
    others = (
        kind for j, c in enumerate(columns) if j not in sizes for kind in c.field_kinds.values()
    )
    room, most, remarks = MAX_TOTAL_LEVELS - sum(map(_n_codes, others)), MAX_LEVELS, {}
    while most > 2 and sum(min(size, most) for size in sizes.values()) > room:
        most -= 1
    for j, column in categories.items():
        size, pooled = sizes[j], min(column.kind.pooled, sizes[j])
        if size <= most and not pooled:
            continue
        seen = ~np.isnan(values[:, j])
        indices = values[seen, j].astype(np.intp)
        if size - pooled >= most + (not pooled):
            rare = int((np.bincount(indices, repeats[seen], size) < LEAST_UNPOOLED).sum())
            pooled = max(rare, size - most + 1)
            remarks[j] = f"has {size:,} levels, so its {pooled:,} rarest are pooled."
        columns[j] = column.with_pool(
            np.bincount(indices, weights[seen], size).astype(float), pooled
        )
    return remarks


def _held_out_shares(schema: Schema, values: Floats, repeats: Floats) -> Floats:
    """Return each row's `log_shares`, had it not counted toward them. A new label is half a row."""
    logs = schema.log_shares(values) + np.zeros(len(values))
    for j, column in enumerate(schema.columns):
        if isinstance(column, CategoryColumn) and column.pool:
            rows = np.flatnonzero(np.isin(values[:, j], column.pool))
            labels = values[rows, j].astype(np.intp)
            counts = np.bincount(labels, repeats[rows])[labels]
            logs[rows] += np.log(np.maximum(counts - 1, 0.5) / counts)
    return np.asarray(logs)


def _n_codes(kind: Any) -> int:
    return len((kind.levels if isinstance(kind, Category) else getattr(kind, "points", None)) or ())


def _check_totals(schema: Schema, remarks: Mapping[int, list[str]]) -> None:
    kinds = schema.kinds
    if not kinds:
        reasons = f" {_listed(schema, remarks, 'were not taken as they are')}" * any(
            remarks.values()
        )
        raise ValueError(
            "X has nothing to fit: each column is ignored, or is a timestamp in which nothing "
            f"recurs. Give one another kind in `columns`.{reasons}"
        )
    if len(kinds) > MAX_FEATURES:
        raise ValueError(
            f"X's columns come to {len(kinds)}, as a timestamp counts as up to three, and gakde "
            f"fits at most {MAX_FEATURES}. Leave some out."
        )
    if (total := sum(map(_n_codes, kinds))) > MAX_TOTAL_LEVELS:
        raise ValueError(
            f"X's columns have {total:,} levels and points in all, and the limit is "
            f"{MAX_TOTAL_LEVELS:,}. Declare fewer points, or leave a column out."
        )
    if (count := sum(isinstance(kind, Periodic) for kind in kinds)) > MAX_PERIODIC:
        raise ValueError(
            f"columns declares {count} Periodic columns, and the limit is {MAX_PERIODIC}. Declare "
            "the others Real, with their bounds."
        )
