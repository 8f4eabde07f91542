"""A table's `Schema` in a model file: an object for each column, beside the density's fields."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gakde._files.field_format import read_level, read_objects, write_level
from gakde._files.json_values import SUM_TOLERANCE, Pairs, check_keys, inconsistent, show
from gakde._frames.data_frames import BACKENDS
from gakde._frames.libraries import DataType
from gakde._schema.field import Field
from gakde._schema.kinds.categories import CategoryColumn
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.durations import DAY, FORMS, DurationColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.kinds.time_styles import STYLES, TICKS, TimeStyle
from gakde._schema.kinds.timestamps import LEVELS, LaterColumn, TimestampColumn
from gakde._schema.kinds.zones import EARLIEST, LATEST, find_zone
from gakde._schema.schema import Schema, literal_key
from gakde._typing import Names
from gakde.columns import Category, Duration, Ignored, Level, Timestamp

_TIME_KEYS = ("zone", "style", "pattern", "start", "end", "step", "day_of_month")
COMMON_KEYS = ("kind", "name_is_literal", "library", "dtype", "categories", "dtype_is_ordered")
KEYS = {
    "number": ("decimals",),
    "category": ("levels", "ordered", "pool", "shares"),
    "timestamp": (*_TIME_KEYS, "parts"),
    "later timestamp": (*_TIME_KEYS, "anchor", "origin", "on_wall"),
    "duration": ("form",),
    "empty": (),
    "ignored": (),
}


def encode_schema(schema: Schema) -> str:
    """Write a column to a line."""
    lines = []
    for column, key in zip(schema.columns, schema.keys or [""] * len(schema.columns), strict=True):
        kind, own = _describe(column)
        library, name, categories, ordered = column.data_type
        common = kind, not isinstance(key, str), library, name, _levels(categories), ordered
        lines.append(json.dumps(dict(zip(COMMON_KEYS + KEYS[kind], common + own, strict=True))))
    return "[\n    " + ",\n    ".join(lines) + "\n  ]"


def _describe(column: SchemaColumn) -> tuple[str, tuple[Any, ...]]:
    if isinstance(column, NumberColumn):
        return "number", (column.decimals,)
    if isinstance(column, CategoryColumn):  # without a pool, the levels are its field's
        levels = _levels(column.kind.levels) if column.pool else None
        return "category", (levels, column.kind.ordered, column.pool, column.shares)
    if isinstance(column, DurationColumn):
        return "duration", (column.form,)
    if not isinstance(column, TimestampColumn):
        return "ignored" if isinstance(column.kind, Ignored) else "empty", ()
    times = column.zone, *column.style, column.start, column.end, column.step, column.day_of_month
    if isinstance(column, LaterColumn):
        return "later timestamp", (*times, column.anchor, column.origin, column.on_wall)
    return "timestamp", (*times, column.parts)


def _levels(levels: Sequence[Level] | None) -> list[Any] | None:
    return None if levels is None else list(map(write_level, levels))


def decode_schema(entries: dict[str, Any], names: Names | None, fields: Sequence[Field]) -> Schema:
    """Check that the columns come to just these fields."""
    columns: list[SchemaColumn] = []
    objects, n_fields = read_objects(entries, "columns"), 0
    for j, pairs in enumerate(objects):
        try:
            columns.append(_read_column(pairs, fields[n_fields:]))
        except ValueError as error:
            reason = str(error).removeprefix(str(inconsistent("")))
            raise inconsistent(f'in "columns"[{j}], {reason}') from None
        n_fields += len(columns[-1].field_kinds)
    if n_fields != len(fields):
        raise inconsistent(f'"columns" come to {n_fields} fields, but there are {len(fields)}.')
    anchors = {j for j, column in enumerate(columns) if type(column) is TimestampColumn}
    if any(getattr(column, "anchor", None) not in (None, *anchors) for column in columns):
        raise inconsistent('each "anchor" must be null, or the number of a "timestamp" column.')
    literals = [dict(pairs)["name_is_literal"] is True for pairs in objects]
    keys = [
        literal_key(name) if is_literal else name
        for name, is_literal in zip(names or (), literals, strict=False)
    ]
    return Schema(tuple(columns), names, tuple(keys) if any(literals) and names else None)


def _read_column(pairs: Pairs, fields: Sequence[Field]) -> SchemaColumn:
    """Read the column whose fields are the first of these."""
    kind = dict(pairs).get("kind")
    if type(kind) is not str or kind not in KEYS:
        raise ValueError(f'"kind" must be one of {", ".join(KEYS)}, not {show(kind)}.')
    entries = _Entries(check_keys(pairs, COMMON_KEYS + KEYS[kind]))
    first, column = fields[0].kind if fields else None, SchemaColumn(kind=None)
    if kind in ("ignored", "empty"):
        column = UnreadColumn(kind=first if kind == "empty" and first else Ignored())
    elif kind == "number":
        column = NumberColumn(kind=None, decimals=entries.whole("decimals", 0, 400, optional=True))
    elif kind == "duration":
        column = DurationColumn(kind=Duration(), form=entries.one_of("form", FORMS))
    elif kind == "category":
        column = _read_category(entries, getattr(first, "levels", None) or ())
    else:
        column = _read_timestamp(entries, is_later=kind != "timestamp")
    for wanted, field in zip(column.field_kinds.values(), fields, strict=False):
        if (
            isinstance(wanted, Category) or isinstance(field.kind, Category)
        ) and wanted != field.kind:
            raise ValueError(f"a {kind} cannot have the field {field.kind!r:.100}.")
    data_type = DataType(
        entries.one_of("library", ("numpy", *BACKENDS)),
        entries.typed("dtype", str),
        entries.levels("categories"),
        entries.typed("dtype_is_ordered", bool),
    )
    entries.typed("name_is_literal", bool)
    if (
        isinstance(column, CategoryColumn)
        and data_type.categories is not None
        and not set(column.vocabulary.levels) <= set(data_type.categories)
    ):
        raise ValueError('"categories" must hold every level.')
    return replace(column, data_type=data_type)


def _read_category(entries: "_Entries", field_levels: Sequence[Level]) -> CategoryColumn:
    levels = entries.levels("levels") or field_levels
    pool, shares = entries.numbers("pool"), entries.numbers("shares")
    if not (np.isin(pool, range(len(levels))).all() and (np.diff(pool) > 0).all()):
        raise ValueError('"pool" must hold rising indices of levels.')
    is_sum = not len(pool) or (
        ((shares > 0) & (shares <= 1)).all() and abs(shares.sum() - 1) <= SUM_TOLERANCE
    )
    if len(shares) != len(pool) or not is_sum:
        raise ValueError('"shares" must be above zero for each pooled level, and sum to 1.')
    kind = Category(levels, entries.typed("ordered", bool), pooled=len(pool))
    return CategoryColumn(kind=kind, pool=tuple(map(int, pool)), shares=tuple(shares.tolist()))


def _read_timestamp(entries: "_Entries", is_later: bool) -> TimestampColumn:
    name, start = (
        entries.one_of("style", STYLES),
        entries.number("start", EARLIEST - DAY, LATEST + DAY),
    )
    pattern = entries.one_of("pattern", TICKS) if name == "epoch" else entries.typed("pattern", str)
    zone = entries.typed("zone", str, optional=True)
    settings: dict[str, Any] = {
        "kind": Timestamp(),
        "zone": zone if zone is None or find_zone(zone) else None,
        "style": TimeStyle(name, pattern),
        "start": start,
        "end": entries.number("end", start, LATEST + DAY),
        "step": entries.number("step", 1e-6, DAY),
        "day_of_month": entries.whole("day_of_month", -1, 31),
    }
    if is_later:
        origin = None if entries["origin"] is None else entries.number("origin", -1e12, 1e12)
        anchor = entries.whole("anchor", 0, 1 << 20, optional=True)
        return LaterColumn(
            **settings, anchor=anchor, origin=origin, on_wall=entries.typed("on_wall", bool)
        )
    parts = entries.typed("parts", list)
    if parts != [part for part in LEVELS if part in parts]:
        raise ValueError(f'"parts" must be some of {", ".join(LEVELS)}, in that order.')
    return TimestampColumn(**settings, parts=tuple(parts))


class _Entries(dict[str, Any]):
    """A column's object, whose entries are checked as they are taken."""

    def typed(self, key: str, kind: type, optional: bool = False) -> Any:
        return self._checked(key, type(self[key]) is kind or (optional and self[key] is None))

    def one_of(self, key: str, options: Sequence[str]) -> Any:
        return self._checked(key, self[key] in options)

    def number(self, key: str, low: float, high: float) -> Any:
        return self._checked(key, low <= self.typed(key, float) <= high)

    def whole(self, key: str, low: int, high: int, optional: bool = False) -> Any:
        if optional and self[key] is None:
            return None
        return int(self._checked(key, self.number(key, low, high) % 1 == 0))

    def numbers(self, key: str) -> Any:
        return np.array(self._checked(key, set(map(type, self.typed(key, list))) <= {float}))

    def levels(self, key: str) -> tuple[Level, ...] | None:
        given = self.typed(key, list, optional=True)
        return None if given is None else Category(map(read_level, given)).levels

    def _checked(self, key: str, is_right: bool) -> Any:
        if not is_right:
            raise ValueError(f'"{key}" cannot be {show(self[key])}.')
        return self[key]
