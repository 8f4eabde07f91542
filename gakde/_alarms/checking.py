"""A calibrated mixture: from the user's rows to p-values and reports."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.drift import FieldSummary, Reference, find_changes
from gakde._alarms.oddness import RowTests
from gakde._alarms.reports import DriftReport, Finding, RowReport, quoted
from gakde._alarms.tail_curve import TailCurve
from gakde._density.density import EXPLAINING_COST
from gakde._engine import table as table_loops
from gakde._engine.record import Record
from gakde._files.keys import Content, Entries, require
from gakde._frames.arrays import describe_column
from gakde._model.table_mixture import TableMixture
from gakde._rows.table import LARGEST_VALUE
from gakde._schema.batch import Batch
from gakde._schema.equivalence import UNSEEN
from gakde._schema.field import Field
from gakde._typing import Floats, Indices

# A drift report shows this many different new values of a column, from this many rows.
SHOWN_VALUES, SEARCHED_ROWS = 5, 200
# The kinds of evidence against a row, in the order of the core's gk_cause.
CAUSES = np.array(["value", "novel", "pattern", "row"], object)


@dataclass(frozen=True, eq=False)
class Alarms:
    """All that a fitted `TableMonitor` knows."""

    mixture: TableMixture
    tests: RowTests
    reference: Reference

    @classmethod
    def read(cls, file: Entries, mixture: TableMixture) -> "Alarms":
        """Return the alarms of a monitor's file, whose mixture has been read."""
        fields, is_whole = mixture._density.fields, mixture._density.visible is None
        require(is_whole, '"mixture" must be a whole model, not a marginal or a conditional.')
        f = len(fields)
        file.axes.update({"f": f, "f+1": f + 1, "2f+1": 2 * f + 1, "2f+2": 2 * f + 2})
        curve = TailCurve(file["scores"], file["p_values"])
        tests = RowTests(file["baseline"], file["scales"], file["rarities"], file["offsets"], curve)
        summaries = file.each("fields", _read_summary, fields)
        return cls(mixture, tests, Reference(summaries, file["n_rows"], file["n_held_out"]))

    def describe(self, rate: float) -> Content:
        """Return the content of a monitor's file."""
        return {
            "format": "gakde.TableMonitor",
            "version": 1,
            "false_alarm_rate": rate,
            **self.tests._asdict(),
            "scores": self.tests.curve.scores,
            "p_values": self.tests.curve.probabilities,
            **self.reference._asdict(),
            "fields": [summary._asdict() for summary in self.reference.fields],
            "mixture": self.mixture._content(),
        }

    @cached_property
    def record(self) -> Record:
        """The tests as the core takes them."""
        return self.tests.as_record()

    def p_value(self, x: Any, n_threads: int) -> Any:
        """Return each row's p-value, in the shape of x's rows."""
        rows = Batch(self.mixture._schema, x, lenient=True, quick=True)
        return self._judge(rows, n_threads)[0].reshape(rows.shape)[()]

    def check(self, x: Any, rate: float, n_threads: int) -> RowReport:
        """Return the report on each row. It keeps a copy of the flagged ones, for their reasons."""
        rows = Batch(self.mixture._schema, x, lenient=True, quick=True)
        p_values, fields, causes = self._judge(rows, n_threads)
        columns, flagged = self.mixture._schema.owners[fields], (p_values <= rate).nonzero()[0]
        findings = self._findings(rows, flagged, fields, causes) if len(flagged) else []
        index = x.index if hasattr(type(x), "iloc") and x.ndim == 2 else None
        return RowReport(p_values, rate, self._keys[columns], findings, self.mixture, index)

    def drift(self, x: Any) -> DriftReport:
        """Return the report on a batch."""
        schema, (batch, novel) = self.mixture._schema, self._read(x)
        if not len(batch.cells):
            raise ValueError("x has no rows, and drift needs at least one.")
        novel |= np.isinf(batch.cells)
        for column, marks in batch.unreadable.items():
            novel[:, schema.fields_of(column)] |= marks[:, None]
        calendar = [j for j, part in enumerate(schema.parts) if part in ("weekday", "month")]
        density, cells = self.mixture._density, batch.cells.copy()
        for j in schema.pooled_fields:  # in the training rows, such labels were in the pool
            cells[cells[:, j] == UNSEEN, j] = density.fields[j].points[-1]
        changes = find_changes(density, self.reference, cells, novel, calendar)
        new_values = {}
        for j in np.flatnonzero(novel.any(axis=0)).tolist():
            column, rows = int(schema.owners[j]), np.flatnonzero(novel[:, j])[:SEARCHED_ROWS]
            given = batch.given(column, rows)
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

    @cached_property
    def _keys(self) -> NDArray[Any]:
        return np.fromiter(self.mixture._schema.labels, object)

    def _read(self, x: Any, lenient: bool = True) -> tuple[Batch, NDArray[np.bool_]]:
        batch = Batch(self.mixture._schema, x, "x", lenient=lenient)
        return batch, self.mixture._density.encoder.find_novel(batch.cells)

    def _judge(self, rows: Batch, n_threads: int) -> tuple[Floats, Indices, Indices]:
        """Return each row's p-value, its most suspect field, and the index of its cause."""
        density, cells = self.mixture._density, rows.cells
        p_values, suspects = np.empty(len(cells)), np.empty((len(cells), 2), np.intp)
        for b, threads in density.scorer.calls(len(cells), n_threads, EXPLAINING_COST):
            table_loops.judge(
                density.record, self.record, cells[b], p_values[b], suspects[b], threads
            )
        for column, marks in list(rows.unreadable.items())[::-1]:
            if fields := self.mixture._schema.fields_of(column):
                p_values[marks], suspects[marks, 0] = 0, fields[0]
        return p_values, suspects[:, 0], suspects[:, 1]

    def _findings(
        self, rows: Batch, flagged: Indices, fields: Indices, causes: Indices
    ) -> list[Finding]:
        """Keep what the reasons for the flagged rows will need, should they be asked for."""
        fields, causes, cells = fields[flagged], CAUSES[causes[flagged]], rows.cells[flagged]
        given = np.empty(len(flagged), object)
        for j in set(fields.tolist()):
            own, column = (fields == j).nonzero()[0], int(self.mixture._schema.owners[j])
            given[own] = np.fromiter(rows.given(column, flagged[own]), object)
            if not self.reference.fields[j].missing:
                odd = own[causes[own] == "pattern"]
                causes[odd] = np.where(np.isnan(cells[odd, j]), "never missing", "row")
            if column in rows.unreadable:
                causes[own[rows.unreadable[column][flagged[own]]]] = "unreadable"
        return list(map(Finding, cells, fields.tolist(), given, causes))


def _read_summary(entry: Content, field: Field) -> FieldSummary:
    require(not (field.vocabulary and len(entry["cuts"])), 'a category must have no "cuts".')
    shape = (field.points if field.vocabulary else entry["cuts"]).shape
    require(entry["shares"].shape == shape, f'"shares" must have the shape {shape}.')
    return FieldSummary(**entry)
