"""Says in a sentence what is wrong with a row's most suspect cell."""

import json
from typing import Any, NamedTuple

import numpy as np

from gakde._density.density import Density
from gakde._density.field_predictive import FieldPredictive
from gakde._density.imputation import draw_cells
from gakde._frames.arrays import BLOCK_VALUES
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
        name, value = (
            column_name(schema, column),
            quoted(finding.given, field),
        )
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
