"""Describes a schema by the structs of `_engine/include/export.h`."""

import math
import unicodedata

import numpy as np

from gakde._density.density import Density
from gakde._density.factors import cholesky
from gakde._engine.record import Record
from gakde._engine.table_scorer import by_kernel
from gakde._schema.equivalence import tidy
from gakde._schema.kinds.categories import CategoryColumn
from gakde._schema.kinds.clocks import offset_changes
from gakde._schema.kinds.column import SchemaColumn
from gakde._schema.kinds.durations import DAY, DurationColumn
from gakde._schema.kinds.timestamps import FARTHEST, LEVELS, LaterColumn, TimestampColumn
from gakde._schema.schema import Schema
from gakde._typing import Floats
from gakde.columns import Level

UNREAD_COLUMN, NUMBER_COLUMN, LABEL_COLUMN, TIME_COLUMN = range(4)
WHOLE_VALUE, TIME_SINCE = -1, -2


def describe_model(density: Density, schema: Schema, tests: Record | None) -> Record:
    """Return the gk_export."""
    text = bytearray()
    pairs = zip(schema.labels, schema.columns, strict=True)
    columns = [_describe_column(str(label), column, text) for label, column in pairs]
    parts = [(j, part) for j, column in enumerate(schema.columns) for part in column.field_kinds]
    sources = [
        _describe_source(field, j, schema.columns[j], part)
        for field, (j, part) in zip(density.shown, parts, strict=True)
    ]
    return Record(
        "gk_export",
        {
            "n_columns": len(columns),
            "n_sources": len(sources),
            "columns": columns,
            "sources": sources,
            "text": np.frombuffer(text, np.uint8),
            "given": density.full_rows(np.full((1, len(sources)), np.nan))[0],
            "log_given": density.log_given,
            "density": density.record,
            "tests": tests,
            "factors": _factors(density) if schema.is_plain else None,
        },
    )


def what_it_holds(column: SchemaColumn) -> str:
    """Say what a column's double is, for the header."""
    if isinstance(column, TimestampColumn):
        return "seconds since 1970 UTC" + ("" if column.zone else ", taking clock time as UTC")
    if isinstance(column, CategoryColumn):
        return "a label's cell"
    if isinstance(column, DurationColumn):
        return "seconds"
    return "a number" if column.is_read else "not read"


def _describe_column(name: str, column: SchemaColumn, text: bytearray) -> Record:
    def store(spelling: bytes) -> int:
        text.extend(spelling + b"\0")
        return len(text) - len(spelling) - 1

    kind = NUMBER_COLUMN if column.is_read else UNREAD_COLUMN
    snaps, cells, log_shares = getattr(column, "snaps", []), np.empty(0), np.empty(0)
    labels, (changes, offsets) = {}, offset_changes(getattr(column, "zone", None))
    if isinstance(column, TimestampColumn):
        kind = TIME_COLUMN
    elif isinstance(column, CategoryColumn):
        kind, levels = LABEL_COLUMN, np.arange(float(len(column.vocabulary.levels)))
        cells, log_shares = column.encode(levels)[:, 0], column.log_shares(levels)
        labels = {
            _utf8(label): index
            for index, level in enumerate(column.vocabulary.levels)
            for label in _spellings(level)
            if column.vocabulary.matches(label) == [index] and "\0" not in label
        }
    return Record(
        "gk_column",
        {
            "kind": kind,
            "name": store(_utf8(name)),
            "n_snaps": len(snaps),
            "snaps": np.array(snaps, float),
            "n_levels": len(cells),
            "cells": cells,
            "log_shares": log_shares,
            "n_labels": len(labels),
            "labels": np.array([store(label) for label in sorted(labels)], np.intp),
            "levels": np.array([labels[label] for label in sorted(labels)], np.intp),
            "n_changes": len(changes),
            "changes": changes,
            "offsets": offsets,
        },
    )


def _spellings(level: Level) -> set[str]:
    """Return the usual ways to write a level."""
    if isinstance(level, str):
        return {level, tidy(level), unicodedata.normalize("NFD", tidy(level))}
    if isinstance(level, bool):
        return {str(level), str(level).lower(), str(level).upper(), str(int(level))}
    return {str(level), f"{level}.0" if isinstance(level, int) else f"{level:.7g}"}


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _describe_source(field: int, j: int, column: SchemaColumn, part: str) -> Record:
    later = column if isinstance(column, LaterColumn) else None
    return Record(
        "gk_source",
        {
            "field": int(field),
            "column": j,
            "part": TIME_SINCE if later else list(LEVELS).index(part) if part else WHOLE_VALUE,
            "anchor": -1 if later is None or later.anchor is None else int(later.anchor),
            "on_wall": later is not None and bool(later.on_wall),
            "from_midnight": later is not None and bool(later.step == DAY),
            "origin": math.nan if later is None or later.origin is None else float(later.origin),
            "farthest": FARTHEST,
        },
    )


def _factors(density: Density) -> Floats:
    kernels = density.kernels
    k, d = kernels.centers.shape
    factors = np.broadcast_to(cholesky(kernels.covariances), (k, d, d))
    widths = np.einsum("kjj->kj", factors)
    log_volumes = np.cumsum(np.log(widths) + math.log(2 * math.pi) / 2, axis=1)
    lines = [np.c_[factors[:, i, :i], 1 / widths[:, i], log_volumes[:, i]] for i in range(d)]
    return by_kernel(np.hstack(lines))
