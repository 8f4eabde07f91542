"""What a monitor answers: a report on each row, and one on a batch."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.drift import Change
from gakde._alarms.reasons import Finding, column_name, explain_findings, shown, subject
from gakde._frames.writing import build_frame
from gakde._model.table_mixture import TableMixture
from gakde._schema.schema import Schema
from gakde._typing import Floats

# A printed report shows this many rows or columns at most.
MOST_LINES = 20


class Report:
    """A heading and labelled sentences, as text and as HTML."""

    def _contents(self) -> tuple[str, list[tuple[str, str]]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, lines = self._contents()
        return "\n".join([heading, *(f"{label}: {text}" for label, text in lines)])

    def _repr_html_(self) -> str:
        heading, lines = self._contents()
        cell = '<td style="text-align: left">{}</td>'
        rows = ("".join(cell.format(escape(text)) for text in line) for line in lines)
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        # The classes keep a notebook from reading dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(heading)}</p>'
            f"<table>{table}</table></div>"
        )


class RowReport(Report):
    """The verdict on each row, from `TableMonitor.check`. Rows are numbered by position, from 0.

    Attributes
    ----------
    p_value : ndarray of float
        The probability that a normal row is at least as odd.
    flagged : ndarray of bool
        Whether that is at most the monitor's `false_alarm_rate`.
    column : ndarray
        The name, or else the number, of the column with the row's most suspect cell.
    """

    def __init__(
        self,
        p_value: Floats,
        rate: float,
        column: NDArray[Any],
        findings: list[Finding],
        mixture: TableMixture,
        index: Any = None,
    ) -> None:
        self.p_value, self.flagged, self.column = p_value, p_value <= rate, column
        self._rate, self._mixture, self._index = rate, mixture, index
        self._rows, self._findings = np.flatnonzero(self.flagged), findings

    def reasons(self) -> list[str]:
        """Return a sentence for each flagged row, in the rows' order."""
        return self._describe(self._findings)

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return `p_value`, `flagged`, `column` and `reason` as a pandas, polars or pyarrow table.

        A row that is not flagged has no reason. A pandas table keeps the index of the rows.
        """
        reasons = np.full(len(self.p_value), None)
        reasons[self._rows] = self.reasons()
        columns = {"p_value": self.p_value, "flagged": self.flagged, "column": self.column}
        frame = build_frame({**columns, "reason": reasons}, backend)
        keeps_index = backend == "pandas" and self._index is not None
        return frame.set_axis(self._index) if keeps_index else frame

    def _describe(self, findings: list[Finding]) -> list[str]:
        return explain_findings(self._mixture._density, self._mixture._schema, findings)

    def _contents(self) -> tuple[str, list[tuple[str, str]]]:
        worst = np.argsort(self.p_value[self._rows], kind="stable")[:MOST_LINES]
        heading = (
            f"{len(self._rows):,} of {len(self.p_value):,} rows flagged, at a false alarm rate of "
            f"{100 * self._rate:.3g}%{_cut_short(len(self._rows))}"
        )
        labels = [f"row {row}" for row in self._rows[worst]]
        reasons = self._describe([self._findings[i] for i in worst])
        return heading, list(zip(labels, reasons, strict=True))


class DriftReport(Report):
    """How a batch differs from the normal rows, from `TableMonitor.drift`.

    Attributes
    ----------
    drifted : list
        The names, or else the numbers, of the columns that changed, worst first.
    new_values : dict
        For each column that has any, a few of its new levels and invalid cells, however rare.
    """

    def __init__(
        self, schema: Schema, changes: Sequence[Change], new_values: Mapping[int, list[str]], n: int
    ) -> None:
        worst_fields: dict[int, int] = {}
        for field in sorted(range(len(changes)), key=changes.__getitem__):
            worst_fields.setdefault(int(schema.owners[field]), field)
        keys = schema.labels
        self._n_rows, self._keys = n, [keys[column] for column in worst_fields]
        self._labels = [column_name(schema, column) for column in worst_fields]
        self._changes = [changes[field] for field in worst_fields.values()]
        self._events = [_event(schema, field, changes[field]) for field in worst_fields.values()]
        self.drifted = self._keys[: sum(change.is_significant for change in self._changes)]
        self.new_values = {keys[column]: values for column, values in new_values.items()}

    def to_frame(self, backend: str = "pandas") -> Any:
        """Return a row for each column, worst first, as a pandas, polars or pyarrow table.

        Its `change` is the event whose share moved most significantly, from `usual_share` to
        `share`; `effect` is the difference. `p_value` allows for all columns and events.
        """
        log_p, _, _, share, usual = map(np.array, zip(*self._changes, strict=True))
        with np.errstate(under="ignore"):
            p_value = np.exp(np.minimum(log_p, 0))
        columns = {
            "column": np.fromiter(self._keys, object),
            "drifted": np.arange(len(share)) < len(self.drifted),
            "p_value": p_value,
            "change": np.array(self._events, object),
            "share": share,
            "usual_share": usual,
            "effect": share - usual,
            "new_values": np.array(list(map(self._new_values, self._keys)), object),
        }
        return build_frame(columns, backend)

    def _new_values(self, key: Any) -> str:
        return ", ".join(self.new_values.get(key, ()))

    def _contents(self) -> tuple[str, list[tuple[str, str]]]:
        lines = []
        for i, (key, change) in enumerate(zip(self._keys, self._changes, strict=True)):
            text = "no significant change"
            if change.is_significant:
                shares = (f"{100 * share:.3g}%" for share in (change.share, change.usual_share))
                text = "{} in {}, against {} as a rule".format(self._events[i], *shares)
            if key in self.new_values:
                text += f"; new: {self._new_values(key)}"
            if change.is_significant or key in self.new_values:
                lines.append((self._labels[i], text))
        heading = (
            f"{len(self.drifted)} of {len(self._keys)} columns drifted, in a batch of "
            f"{self._n_rows:,} rows{_cut_short(len(lines))}"
        )
        return heading, lines[:MOST_LINES]


def _cut_short(n_lines: int) -> str:
    return f". The worst {MOST_LINES}:" if n_lines > MOST_LINES else ":" if n_lines else "."


def _event(schema: Schema, field: int, change: Change) -> str:
    if change.event in ("level", "above"):
        start = f"{subject(schema, field)} " if schema.parts[field] else ""
        word = "equal to" if change.event == "level" else "above"
        return f"{start}{word} {shown(schema, field, change.value)}"
    words = {"novel": "new or invalid", "surprising": "at odds with the other columns"}
    return words.get(change.event, change.event)
