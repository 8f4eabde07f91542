"""The versioned JSON that holds a `TableMonitor`: a `TableMixture`'s file, and its calibration.

Files of version 1 must load for ever, and give the same p-values. A reader refuses keys that it
does not know, so anything added here needs a new version.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from gakde._alarms.drift import SURPRISE_CUTS, FieldSummary, Reference
from gakde._alarms.oddness import RowTests
from gakde._alarms.tail_curve import LOWEST_SCORE, TailCurve
from gakde._files.json_values import (
    Pairs,
    check_header,
    check_keys,
    format_object,
    inconsistent,
    read_array,
)
from gakde._files.table_format import TableParts, decode_table, encode_table
from gakde._schema.field import Field
from gakde._typing import Floats

FORMAT = "gakde.TableMonitor"
VERSION = 1
KEYS = (
    *("format", "version", "false_alarm_rate", "baseline", "scales", "rarities", "offsets"),
    *("scores", "p_values", "n_rows", "n_held_out", "fields", "mixture"),
)
# No count, scale or term is larger, so that no sum or product of them overflows.
LARGEST = 1e120


class MonitorParts(NamedTuple):
    """All that defines a fitted `TableMonitor`."""

    mixture: TableParts
    false_alarm_rate: float
    tests: RowTests
    reference: Reference


def encode_monitor(parts: MonitorParts) -> str:
    """Write ASCII, with an entry or a field to a line."""
    tests, reference = parts.tests, parts.reference
    values = FORMAT, VERSION, parts.false_alarm_rate, *tests[:-1], *tests.curve, *reference[1:]
    entries = list(map(_dumps, values))
    summaries = (_dumps(summary._asdict()) for summary in reference.fields)
    entries.append("[\n    " + ",\n    ".join(summaries) + "\n  ]")
    entries.append(encode_table(parts.mixture).rstrip())
    return format_object(KEYS, entries) + "\n"


def _dumps(value: Any) -> str:
    return json.dumps(value, default=np.ndarray.tolist)


def decode_monitor(pairs: Pairs) -> MonitorParts:
    """Check that every row will get a p-value, and every batch a report."""
    entries = check_header(pairs, FORMAT, VERSION, KEYS)
    if type(entries["mixture"]) is not tuple:
        raise inconsistent('"mixture" must be an object.')
    mixture = decode_table(entries["mixture"])
    if mixture.density.visible is not None:
        raise inconsistent('"mixture" must be a whole model, not a marginal or a conditional.')
    fields = mixture.density.fields
    d = len(fields)
    scores = _read(entries, "scores", None, LOWEST_SCORE, LARGEST)
    curve = TailCurve(scores, _read(entries, "p_values", scores.shape, 1 / LARGEST, 1))
    if not len(scores) or (np.diff(scores) <= 0).any() or (np.diff(curve.probabilities) < 0).any():
        raise inconsistent('"scores" must rise, and "p_values" must not fall.')
    tests = RowTests(
        _read(entries, "baseline", (2, 1 + 2 * d), -LARGEST, LARGEST),
        _read(entries, "scales", (2 * d + 2,), 1 / LARGEST, LARGEST),
        _read(entries, "rarities", (2, d), -1, LARGEST),
        _read(entries, "offsets", (d + 1,), -LARGEST, LARGEST),
        curve,
    )
    summaries = entries["fields"]
    if type(summaries) is not list or [type(one) for one in summaries] != [tuple] * d:
        raise inconsistent(f'"fields" must be a list of {d} objects, to match the mixture.')
    reference = Reference(
        tuple(map(_read_summary, summaries, fields)),
        _number(entries, "n_rows", 1 / LARGEST, LARGEST),
        _number(entries, "n_held_out", 1 / LARGEST, LARGEST),
    )
    rate = _number(entries, "false_alarm_rate", 5e-324, 0.5)
    return MonitorParts(mixture, rate, tests, reference)


def _read_summary(pairs: Pairs, field: Field) -> FieldSummary:
    entries = check_keys(pairs, FieldSummary._fields)
    cuts = _read(entries, "cuts", (0,) if field.vocabulary else None, -LARGEST, LARGEST)
    return FieldSummary(
        _number(entries, "missing", 0, 1),
        _number(entries, "novel", 0, 1),
        cuts,
        _read(entries, "shares", (field.points if field.vocabulary else cuts).shape, 0, 1),
        _read(entries, "surprising", SURPRISE_CUTS.shape, 0, 1),
        _number(entries, "design_effect", 1, LARGEST),
    )


def _number(entries: dict[str, Any], key: str, low: float, high: float) -> float:
    value = entries[key]
    if not (type(value) is float and low <= value <= high):
        raise inconsistent(f'"{key}" must be a number from {low:g} to {high:g}.')
    return value


def _read(
    entries: dict[str, Any], key: str, shape: tuple[int, ...] | None, low: float, high: float
) -> Floats:
    """Return an array of this shape, or else a vector of any length."""
    array = np.empty(0) if entries[key] == [] else read_array(entries, key, len(shape or [0]))
    if shape not in (None, array.shape):
        raise inconsistent(f'"{key}" must have the shape {shape}, not {array.shape}.')
    if not ((array >= low) & (array <= high)).all():
        raise inconsistent(f'"{key}" must hold numbers from {low:g} to {high:g}.')
    return array
