"""Reads a table for a fit: finds its schema, reads its rows by that, and checks the cells."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._frames.arrays import check_header, column_names, describe_column
from gakde._frames.frames import Frame, Matrix
from gakde._progress import warn_caller
from gakde._rows.table import LARGEST_VALUE, MAX_FEATURES, Table, check_row_arguments
from gakde._schema.batch import Batch
from gakde._schema.equivalence import UNSEEN
from gakde._schema.kinds.categories import MAX_LEVELS, CategoryColumn
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.kinds.timestamps import ONLY_GIVEN, link_timestamps
from gakde._schema.personal import blur, count_holders
from gakde._schema.recognition import DoubtfulCell, Recognizer, find_people, find_totals_row
from gakde._schema.schema import Schema, literal_key
from gakde._typing import Floats, Indices, Names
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
    if (row := find_totals_row(frame)) is not None and (weights is None or weights[row]):
        weights = np.where(np.arange(n_rows) == row, 0, 1.0 if weights is None else weights)
        warn_caller(f"X's row {row} sums up the others, so it is left out.", ColumnWarning)
    counted = np.ones(n_rows, bool) if weights is None else weights > 0
    repeats: Any = counted * (1.0 if counts is None else counts)
    recognizers = [Recognizer(frame, j, repeats) for j in range(n_columns)]
    unread = [r for j, r in enumerate(recognizers) if declared.get(j) in (None, Ignored())]
    identifier, people = find_people(unread, n_rows) or (None, None)
    del unread  # or it would keep their arrays
    is_grouped, groups = groups is not None, people if groups is None else groups
    personal = {j for j, r in enumerate(recognizers) if j not in declared and r.is_personal}

    columns: list[SchemaColumn] = []
    for j in range(n_columns):
        recognizer = recognizers.pop(0)  # which frees its arrays
        try:
            columns.append(recognizer.column(declared.get(j), groups))
        except DoubtfulCell as doubt:
            label, why = doubt.args
            faults[j] = f"holds {label!r:.60} at row {recognizer.row_of(label)}, {why}"
            columns.append(UnreadColumn(kind=Ignored()))
        remarks[j] = recognizer.remarks
        if j == identifier and j not in declared and not is_grouped:
            remarks[j].append("gives the fit its `groups`: rows that share a value count as alike.")
    if not (faults or any(column.is_read for column in columns)):
        # With nothing beside them, numbers that look serial must be what the user means to fit.
        for j in range(n_columns):
            if j not in declared and frame.holds(j) == "numbers" and j not in personal:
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

    if people is not None:
        numbers = [j for j, column in enumerate(columns) if isinstance(column, NumberColumn)]
        blur(values, numbers, declared, people)
    columns = link_timestamps(columns, values)
    for j, remark in _pool_levels(
        columns, values, repeats if weights is None else weights, repeats
    ).items():
        remarks[j].append(remark)
    schema = replace(schema, columns=tuple(columns))
    _check_totals(schema, remarks)
    cells = np.asfortranarray(schema.encode(values))
    for field in schema.pooled_fields:  # to the kernels, a withheld label is one more rare one
        cells[cells[:, field] == UNSEEN, field] = _n_codes(schema.kinds[field]) - 1
    if np.isnan(cells).all():
        raise ValueError(
            "X holds only missing values, and a density needs at least 2 rows with values."
        )
    if any(remarks.values()):
        advice = "\n`columns_` shows every column's kind, and `columns` overrides it."
        warn_caller(_listed(schema, remarks, "were not taken as they are") + advice, ColumnWarning)
    log_shares, new_labels = _held_out_labels(schema, values, repeats, groups)
    return Table(cells, weights, schema.field_names, counts, groups, schema, log_shares, new_labels)


def _open(X: Any) -> tuple[Frame, Names | None]:
    """Return X's columns and their names, if its shape will do."""
    table = as_matrix(X)
    if isinstance(table, Frame):
        check_header(table, "X")
    (n_rows, n_columns), names = table.shape, column_names(table)
    if n_columns > MAX_FEATURES:
        raise ValueError(
            f"X has {n_columns} columns, and gakde fits at most {MAX_FEATURES}. "
            + ("Rows are samples: try X.T." if n_rows < n_columns else "Reduce them first.")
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
        seen = values[:, j] >= 0
        indices = values[seen, j].astype(np.intp)
        if size - pooled >= most + (not pooled):
            rare = int((np.bincount(indices, repeats[seen], size) < LEAST_UNPOOLED).sum())
            pooled = max(rare, size - most + 1)
            remarks[j] = f"has {size:,} levels, so its {pooled:,} rarest are pooled."
        columns[j] = column.with_pool(
            np.bincount(indices, weights[seen], size).astype(float), pooled
        )
    return remarks


def _held_out_labels(
    schema: Schema, values: Floats, repeats: Floats, groups: Indices | None
) -> tuple[Floats, dict[int, NDArray[np.bool_]]]:
    """Return each row's `log_shares`, and which pooled labels were new, had it not been fitted."""
    logs, new_labels = np.zeros(len(values)), {}
    for field, j in schema.pooled_fields.items():
        column: Any = schema.columns[j]
        rows = np.flatnonzero(np.isin(values[:, j], column.pool))
        labels = values[rows, j].astype(np.intp)
        counts = np.bincount(labels, repeats[rows])[labels]
        holders = counts if groups is None else count_holders(labels, groups[rows])[labels]
        new_labels[field] = values[:, j] == UNSEEN  # those that were withheld
        is_known = holders > (2 if new_labels[field].any() else 1)
        shares = column.log_shares(labels) + np.log(np.maximum(counts - 1, 1) / counts)
        logs[rows] += is_known * shares
        new_labels[field][rows] = ~is_known
    return logs, new_labels


def _n_codes(kind: Any) -> int:
    return len((kind.levels if isinstance(kind, Category) else getattr(kind, "points", None)) or ())


def _check_totals(schema: Schema, remarks: Mapping[int, list[str]]) -> None:
    kinds = schema.kinds
    if set(schema.parts) <= set(ONLY_GIVEN):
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
