"""What a monitor says: a sentence on each flagged row, and reports on rows and on a batch."""

import json
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.drift import Change
from gakde._density.density import Density
from gakde._density.field_predictive import FieldPredictive
from gakde._density.imputation import draw_cells
from gakde._frames.arrays import BLOCK_VALUES
from gakde._frames.writing import build_frame
from gakde._model.table_mixture import TableMixture
from gakde._schema.field import Field
from gakde._schema.schema import Schema
from gakde._typing import Floats

# The usual values are the central 95% of a number, or up to three levels that cover as much.
USUAL, MOST_LEVELS = 0.95, 3
# Another cell is named only if it, and its row, make the expected value this many nats likelier.
LEAST_INFORMATION = 0.2
# Draws show which cell decides whether another is missing. A cell needs so many that match it.
N_DRAWS, FEWEST_MATCHES = 4_000, 20
LONGEST_VALUE = 60
# A printed report shows this many rows or columns at most.
MOST_LINES = 20


class Finding(NamedTuple):
    """A row's most suspect cell."""

    cells: Floats  # the whole row
    field: int
    given: Any  # the value as the user gave it
    cause: str  # "unreadable", "never missing", "pattern", "novel", "value" or "row"


def quoted(value: Any, field: Field) -> str:
    """Show a user's value on part of one line, with text in quotes."""
    if type(value) in (int, float) and field.vocabulary is None:
        return _clipped(
            f"{value:,}" if type(value) is int else f"{value:,.{7 if value % 1 else 15}g}"
        )
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
    return _clipped(text)


def _clipped(text: str) -> str:
    """Cut a long text short, and escape line breaks and a terminal's control codes."""
    text = text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown(schema: Schema, field: int, cell: float) -> str:
    """Put a cell in the user's words, with no more digits than single precision has."""
    return _clipped(schema.show(field, float(f"{cell:.7g}") if float(cell) % 1 else cell))


def subject(schema: Schema, field: int) -> str:
    """Name a field: its column, and which part of it if it is one."""
    name, part = column_name(schema, schema.owners[field]), schema.parts[field]
    return f"{name}'s {_clipped(part)}" if part else name


def column_name(schema: Schema, column: int) -> str:
    """Name a column."""
    return f"column {column}" if schema.names is None else _clipped(schema.names[column])


def explain_findings(density: Density, schema: Schema, findings: list[Finding]) -> list[str]:
    """Return a sentence for each finding."""
    sentences, drawn = {}, np.empty(0)
    if any(finding.cause == "pattern" for finding in findings):
        drawn = draw_cells(density, N_DRAWS, np.random.default_rng(0), gaps=True)
    of_values: dict[int, list[int]] = {}
    for i, finding in enumerate(findings):
        column, field = schema.owners[finding.field], density.fields[finding.field]
        name, value = column_name(schema, column), quoted(finding.given, field)
        if finding.cause == "unreadable":
            fault = schema.columns[column].fault(finding.given)
            sentences[i] = f"{name} is {value}, {fault.split('. ')[0]}"
        elif finding.cause == "never missing":
            sentences[i] = f"{name} is missing, but it never was in the normal rows"
        elif finding.cause == "pattern":
            sentences[i] = _pattern_sentence(schema, finding, value, drawn)
        elif finding.cause == "row":
            sentences[i] = f"{name} is {value}, the oddest cell of a row that is unusual as a whole"
        else:
            of_values.setdefault(finding.field, []).append(i)
    size = max(1, BLOCK_VALUES // len(density.fields) ** 2)
    for indices in of_values.values():
        for block in (indices[start : start + size] for start in range(0, len(indices), size)):
            own = [findings[i] for i in block]
            sentences.update(zip(block, _value_sentences(density, schema, own), strict=True))
    return [sentences[i] for i in range(len(findings))]


def _value_sentences(density: Density, schema: Schema, findings: list[Finding]) -> list[str]:
    """Describe findings in one field, each beside what the rest of its row leads one to expect."""
    j, cells = findings[0].field, np.array([finding.cells for finding in findings])
    field, found = density.fields[j], cells[:, j].copy()
    cells[np.isinf(cells)] = cells[:, j] = np.nan
    cells[~np.isfinite(density.logpdf(cells, 1))] = np.nan  # an impossible row predicts nothing
    predictive, inside = FieldPredictive.of(density, cells, j, [j]), np.zeros(len(cells), bool)
    if field.warp is None:
        probabilities = predictive.probabilities(field.points)
        cells[:, j] = field.points[probabilities.argmax(axis=1)]
        usual = [_usual_levels(schema, j, field.points, row) for row in probabilities]
    elif field.period:  # a range could wrap around
        cells[:, j] = predictive.mean()
        usual = [f"about {mean:.3g}" for mean in cells[:, j]]
    else:
        low, cells[:, j], high = predictive.ppf(np.array([[1 - USUAL, 1, 1 + USUAL]]) / 2).T
        usual = [_usual_range(schema, j, *ends) for ends in zip(low, high, strict=True)]
        inside = (low <= found) & (found <= high)
    sentences = []
    for i, informant in enumerate(_informants(density, cells, j)):
        value = quoted(findings[i].given, field)
        start = f"{subject(schema, j)} is {value}"
        if schema.parts[j]:
            start = f"{subject(schema, j)} is {shown(schema, j, found[i])} ({value})"
        if findings[i].cause == "novel" and field.vocabulary:
            start += ", a new level"
        elif findings[i].cause == "novel" and field.whole and found[i] != np.rint(found[i]):
            start += ", not a whole number"
        elif findings[i].cause == "novel" and field.is_off_step(found[i]):
            start += f", not a multiple of {field.step:g}"
        elif inside[i]:
            start += ", a rare value"
        where = _where(schema, informant, cells[i])
        sentences.append(f"{start}, {'though' if inside[i] else 'but'} {usual[i]} is usual{where}")
    return sentences


def _usual_levels(schema: Schema, j: int, points: Floats, probabilities: Floats) -> str:
    order = np.argsort(-probabilities, kind="stable")
    needed = 1 + int(np.searchsorted(np.cumsum(probabilities[order]), USUAL))
    levels = [shown(schema, j, point) for point in points[order[: min(needed, MOST_LEVELS)]]]
    listed = " or ".join(filter(None, [", ".join(levels[:-1]), levels[-1]]))
    return f"a value such as {listed}" if needed > MOST_LEVELS else listed


def _usual_range(schema: Schema, j: int, low: float, high: float) -> str:
    if 0 < high - low < np.inf:  # two digits of the width are enough
        decimals = 1 - int(np.floor(np.log10(high - low)))
        low, high = (round(float(end), max(decimals, 0)) + 0.0 for end in (low, high))
    return " to ".join(dict.fromkeys(shown(schema, j, end) for end in (low, high)))


def _informants(density: Density, cells: Floats, j: int) -> list[int | None]:
    """Return for each row the one other field that alone makes its cell j likeliest."""
    n, d = cells.shape
    alone = np.where(np.eye(d, dtype=bool), cells[:, None], np.nan)
    pairs = alone.copy()
    pairs[:, :, j] = cells[:, [j]]
    of_pair, of_one = (density.logpdf(x.reshape(-1, d), 1).reshape(n, d) for x in (pairs, alone))
    rest = np.where(np.arange(d) == j, np.nan, cells)
    with np.errstate(invalid="ignore"):
        gains = np.nan_to_num(of_pair - of_one - of_one[:, [j]], posinf=0)
        of_row = density.logpdf(cells, 1) - density.logpdf(rest, 1) - of_one[:, j]
    gains[~(of_row > LEAST_INFORMATION)] = 0
    gains[:, j] = 0
    return [int(row.argmax()) if row.max() > LEAST_INFORMATION else None for row in gains]


def _pattern_sentence(schema: Schema, finding: Finding, value: str, drawn: Floats) -> str:
    """Describe a cell that should not be missing, or should be."""
    cells, j = finding.cells, finding.field
    is_missing = bool(np.isnan(cells[j]))
    differs = np.isnan(drawn[:, j]) != is_missing
    matches = (drawn == cells) | (np.isnan(drawn) & np.isnan(cells))
    matches[:, schema.owners == schema.owners[j]] = False
    counts = matches.sum(axis=0)
    # How much rarer the cell's state is among the draws that share another cell with the row.
    gains = np.log(
        (1 - differs.mean() + 1 / N_DRAWS) * (counts + 1) / (matches[~differs].sum(0) + 1)
    )
    gains[counts < FEWEST_MATCHES] = 0
    where = _where(schema, int(gains.argmax()), cells) if gains.max() > 1 else " in such rows"
    name = column_name(schema, schema.owners[j])
    if is_missing:
        return f"{name} is missing, but it usually has a value{where}"
    return f"{name} is {value}, but it is usually missing{where}"


def _where(schema: Schema, field: int | None, cells: Floats) -> str:
    if field is None:
        return ""
    value = "missing" if np.isnan(cells[field]) else shown(schema, field, cells[field])
    return f" where {subject(schema, field)} is {value}"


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
