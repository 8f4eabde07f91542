"""A calibrated mixture: from the user's rows to p-values and reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._data.arrays import BLOCK_VALUES, describe_column
from gakde._data.table import LARGEST_VALUE
from gakde._model.alarms.drift import Reference, find_changes
from gakde._model.alarms.oddness import RowTests, Surprises, Verdicts, find_novel
from gakde._model.alarms.reasons import Finding, quoted
from gakde._model.alarms.reports import DriftReport, RowReport
from gakde._model.table_mixture import TableMixture
from gakde._schema.batch import Batch
from gakde._schema.vocabulary import UNSEEN
from gakde._typing import Floats

# A drift report shows this many different new values of a column, from this many rows.
SHOWN_VALUES, SEARCHED_ROWS = 5, 200


@dataclass(frozen=True, eq=False)
class Alarms:
    """All that a fitted `TableMonitor` knows."""

    mixture: TableMixture
    tests: RowTests
    reference: Reference

    def p_value(self, x: Any, n_threads: int) -> Any:
        """Return each row's p-value, in the shape of x's rows."""
        batch, novel = self._read(x)
        return self._judge(batch, novel, n_threads).p_values.reshape(batch.shape)[()]

    def check(self, x: Any, rate: float, n_threads: int) -> RowReport:
        """Return the report on each row. It keeps a copy of the flagged ones, for their reasons."""
        schema, (batch, novel) = self.mixture._schema, self._read(x)
        verdicts, findings = self._judge(batch, novel, n_threads), []
        columns = schema.owners[verdicts.fields]
        for row in np.flatnonzero(verdicts.p_values <= rate).tolist():
            j, column, cause = int(verdicts.fields[row]), int(columns[row]), verdicts.causes[row]
            value = quoted(batch.given(row, column), self.mixture._density.fields[j])
            if batch.unreadable[row, column]:
                cause, value = "unreadable", f"{value}, {batch.fault(row, column).split('. ')[0]}"
            elif cause == "pattern" and not self.reference.fields[j].missing:
                cause = "never missing" if np.isnan(batch.cells[row, j]) else "row"
            findings.append(Finding(batch.cells[row].copy(), j, value, cause))
        keys = np.fromiter(schema.labels, object)
        index = x.index if hasattr(type(x), "iloc") and x.ndim == 2 else None
        return RowReport(verdicts.p_values, rate, keys[columns], findings, self.mixture, index)

    def drift(self, x: Any) -> DriftReport:
        """Return the report on a batch."""
        schema, (batch, novel) = self.mixture._schema, self._read(x)
        if not len(batch.cells):
            raise ValueError("x has no rows, and drift needs at least one.")
        novel |= batch.unreadable[:, schema.owners] | np.isinf(batch.cells)
        calendar = [j for j, part in enumerate(schema.parts) if part in ("weekday", "month")]
        density, cells = self.mixture._density, batch.cells.copy()
        for j in schema.pooled_fields:  # in the training rows, such labels were in the pool
            cells[cells[:, j] == UNSEEN, j] = density.fields[j].points[-1]
        changes = find_changes(density, self.reference, cells, novel, calendar)
        new_values = {}
        for j in np.flatnonzero(novel.any(axis=0)).tolist():
            column, rows = int(schema.owners[j]), np.flatnonzero(novel[:, j])[:SEARCHED_ROWS]
            given = (batch.given(row, column) for row in rows.tolist())
            values = dict.fromkeys(quoted(value, density.fields[j]) for value in given)
            new_values[column] = list(values)[:SHOWN_VALUES]
        return DriftReport(schema, changes, new_values, len(batch.cells))

    def read_normal(self, x: Any) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the cells of rows to calibrate on, and which are novel."""
        schema, (batch, novel) = self.mixture._schema, self._read(x, lenient=False)
        if len(batch.cells) < 2:
            raise ValueError(f"x has {len(batch.cells)} row(s), and calibration needs at least 2.")
        for row, j in np.argwhere(np.abs(batch.cells) > LARGEST_VALUE)[:1]:
            raise ValueError(
                f"x's {describe_column(schema.owners[j], schema.names)} holds "
                f"{batch.cells[row, j]:g} at row {row}, which cannot be normal. Leave the row out."
            )
        return batch.cells, novel

    def _read(self, x: Any, lenient: bool = True) -> tuple[Batch, NDArray[np.bool_]]:
        schema, density = self.mixture._schema, self.mixture._density
        batch = schema.read(x, "x", lenient=lenient)
        return batch, find_novel(density, batch.cells)

    def _judge(self, batch: Batch, novel: NDArray[np.bool_], n_threads: int) -> Verdicts:
        density, cells, parts = self.mixture._density, batch.cells, []
        size = max(1, BLOCK_VALUES // cells.shape[1])
        for start in range(0, max(len(cells), 1), size):
            block = slice(start, start + size)
            surprises = Surprises.of(density, cells[block], novel[block], n_threads)
            parts.append(self.tests.judge(density, surprises))
        verdicts = Verdicts(*map(np.concatenate, zip(*parts, strict=True)))
        unreadable = batch.unreadable[:, self.mixture._schema.owners]
        rows = unreadable.any(axis=1)
        verdicts.p_values[rows], verdicts.fields[rows] = 0, unreadable[rows].argmax(axis=1)
        return verdicts
