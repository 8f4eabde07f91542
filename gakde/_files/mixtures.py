"""Turns a mixture into its file's content and back, and checks what no one key can show."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gakde._density.density import Density
from gakde._density.folded import Bounds, Folded
from gakde._density.kernels import Kernels, Structure, join_tables
from gakde._density.parameters import check_covariances
from gakde._engine.scorer import pack
from gakde._engine.table_scorer import MOST_COMBINATIONS, parents_first
from gakde._files.formats import FIELD_ADDED_IN_2, LARGEST
from gakde._files.keys import Content, Entries, require
from gakde._files.storage import MAX_FACTOR_VALUES, check_limit
from gakde._frames.frames import DataType
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._schema.kinds.categories import CategoryColumn
from gakde._schema.kinds.clocks import TICKS, TimeStyle, find_zone
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.durations import DurationColumn
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.kinds.timestamps import LaterColumn, TimestampColumn
from gakde._schema.relations import Relation
from gakde._schema.schema import Schema, literal_key
from gakde._schema.warp import Warp
from gakde.columns import Category, Duration, Ignored, Integer, Periodic, Real, Timestamp

# A table's limits bound the time and memory that its file can cost. They must never fall.
MAX_FIELDS = 1 << 10
# Relations are eliminated from each other in every row that lacks a member.
MAX_RELATIONS = 1 << 8
# All codes' levels, times the kernels or the numbers.
MAX_LEVEL_VALUES = 1 << 25
# From one knot to the next a warp's scale changes by less than this, or digits would be lost.
STEEPEST = 1e12

_COLUMN_KINDS: dict[type, str] = {
    NumberColumn: "number",
    CategoryColumn: "category",
    TimestampColumn: "timestamp",
    LaterColumn: "later timestamp",
    DurationColumn: "duration",
    UnreadColumn: "empty",
}


def describe_mixture(density: Density, schema: Schema, threshold: float | None) -> Content:
    """Return the content of a mixture's file. What its format does not list is not written."""
    content: Content = {"feature_names": schema.names, "threshold": threshold}
    if isinstance(density, Folded):
        lower, upper = np.array(density.bounds.pairs, float).T
        content |= vars(density) | density.originals._asdict() | density.bounds._asdict()
        content |= {"lower": lower, "upper": upper, "tiles": density.tiles.astype(int)}
        return content | {"format": "gakde.KernelMixture", "version": 2}
    if schema.is_plain:
        return content | {"format": "gakde.KernelMixture", "version": 1} | density.kernels._asdict()
    labels = schema.keys or [""] * len(schema.columns)
    content["columns"] = list(map(_describe_column, schema.columns, labels))
    content["density"] = _describe_density(density)
    return content | {"format": "gakde.TableMixture", "version": 3 if "date" in schema.parts else 2}


def read_mixture(file: Entries) -> tuple[Density, Schema, float | None]:
    """Return a file's density, schema and threshold. `KernelMixture` checks its own covariances."""
    if file["format"] == "gakde.KernelMixture":
        density = Density.plain(file["centers"], file["weights"], file["covariances"])
        density = density if file["version"] == 1 else _read_folded(file, density.kernels)
        schema = Schema.plain(file.axes["d"], file["feature_names"])
    elif file["version"] == 1:
        density = _migrate_density(file)
        schema = Schema.of_fields(density.fields, file["feature_names"])
    else:
        density = _read_density(file["density"])
        schema = _read_schema(file, density.fields)
    return density, schema, file["threshold"]


def _read_folded(file: Entries, kernels: Kernels) -> Folded:
    lower = np.array([-np.inf if x is None else x for x in file["lower"]])
    upper = np.array([np.inf if x is None else x for x in file["upper"]])
    bounds = Bounds(lower, upper, file["inferred"])
    require((lower < upper).all(), '"lower" must be below "upper".')
    require(bounds.is_bounded.any(), '"lower" and "upper" must hold a bound.')
    require(not bounds.is_beyond(kernels.centers).any(), '"centers" must lie within the bounds.')
    owners, tiles, (k, d) = np.array(file["owners"]), file["tiles"], kernels.centers.shape
    check_limit(len(owners) * d * (d + 1) // 2, MAX_FACTOR_VALUES, "covariance entries")
    check_covariances(kernels.covariances[0] if kernels.is_shared else kernels.covariances, k, d)
    are_first = np.array_equal(owners[:k], range(k)) and not tiles[:k].any()
    require(are_first, '"owners" and "tiles" must begin with the kernels themselves.')
    exist = ((tiles >= 0) | np.isfinite(lower)) & ((tiles <= 0) | np.isfinite(upper))
    exist &= (np.abs(tiles) <= 1) | (bounds.widths > 0)
    require(exist.all(), '"tiles" must lie beyond bounds that the columns have.')
    return Folded.of(kernels, bounds, owners, tiles, file["held"])


def _describe_column(column: SchemaColumn, label: object) -> Content:
    content = vars(column) | {"name_is_literal": not isinstance(label, str)}
    content["kind"] = "ignored" if isinstance(column.kind, Ignored) else _COLUMN_KINDS[type(column)]
    type_keys = "library", "dtype", "categories", "dtype_is_ordered"
    content.update(zip(type_keys, column.data_type, strict=True))
    if isinstance(column, CategoryColumn):  # without a pool, the levels are its field's
        content["levels"] = column.kind.levels if column.pool else None
        content["ordered"] = column.kind.ordered
    if isinstance(column, TimestampColumn):
        content.update(style=column.style.name, pattern=column.style.pattern)
    return content


def _read_schema(file: Entries, fields: Sequence[Field]) -> Schema:
    unclaimed = deque(fields)
    columns = file.each("columns", lambda entry: _read_column(entry, unclaimed))
    require(not unclaimed, f'"columns" come to fewer than the {len(fields)} fields.')
    for column in columns:
        if isinstance(column, LaterColumn) and column.anchor is not None:
            is_first = type(columns[column.anchor]) is TimestampColumn
            require(is_first, 'each "anchor" must be null, or the number of a "timestamp" column.')
    names = file["feature_names"]
    literals = [dict(pairs)["name_is_literal"] for pairs in file["columns"]]
    if not (names and any(literals)):
        return Schema(columns, names)
    pairs = zip(names, literals, strict=True)
    return Schema(columns, names, tuple(literal_key(n) if literal else n for n, literal in pairs))


def _read_column(entry: Content, unclaimed: deque[Field]) -> SchemaColumn:
    """Read a column, and take its fields from the front of those that are left."""
    kind, first = entry["kind"], unclaimed[0].kind if unclaimed else None
    categories = Category(entry["categories"]).levels
    column: SchemaColumn
    if kind in ("ignored", "empty"):
        column = UnreadColumn(kind=first if kind == "empty" and first else Ignored())
    elif kind == "number":
        column = NumberColumn(kind=None, decimals=entry["decimals"])
    elif kind == "duration":
        column = DurationColumn(kind=Duration(), form=entry["form"])
    elif kind == "category":
        levels, pool = entry["levels"] or getattr(first, "levels", ()), entry["pool"]
        require(all(0 <= i < len(levels) for i in pool), '"pool" must hold indices of levels.')
        category = Category(levels, entry["ordered"], pooled=len(pool))
        column = CategoryColumn(kind=category, pool=pool, shares=tuple(entry["shares"].tolist()))
        is_listed = categories is None or set(levels) <= set(categories)
        require(is_listed, '"categories" must hold every level.')
    else:
        column = _read_timestamp(entry)
    for wanted in column.field_kinds.values():
        require(unclaimed, "the density has no field left for the column.")
        found = unclaimed.popleft().kind
        if wanted != found and Category in (type(wanted), type(found)):
            raise ValueError(f"a {kind} cannot have the field {found!r:.100}.")
    data_type = DataType(entry["library"], entry["dtype"], categories, entry["dtype_is_ordered"])
    return replace(column, data_type=data_type)


def _read_timestamp(entry: Content) -> TimestampColumn:
    style = TimeStyle(entry["style"], entry["pattern"])
    require(style.name != "epoch" or style.pattern in TICKS, f'"pattern" must be one of {TICKS}.')
    require(entry["start"] <= entry["end"], '"end" cannot be before "start".')
    if entry["zone"] is not None:
        find_zone(entry["zone"])  # refuses an unknown one
    names = "zone", "start", "end", "step", "day_of_month", "parts", "anchor", "origin", "on_wall"
    cls = TimestampColumn if entry["kind"] == "timestamp" else LaterColumn
    return cls(kind=Timestamp(), style=style, **{n: entry[n] for n in names if n in entry})


def _describe_field(field: Field) -> Content:
    return {
        **vars(field),
        **vars(field.kind),
        "kind": type(field.kind).__name__.lower(),
        "coded_values": field.points,
        "knots": None if field.warp is None else field.warp.knots,
        "scales": None if field.warp is None else field.warp.scales,
        "widest_exact": field.widest_exact if np.isfinite(field.widest_exact) else None,
        "blank": field.is_blank,
    }


def _read_field(entry: Content) -> Field:
    if entry["kind"] == "category":
        return Field.of_category(Category(entry["levels"]))
    bounds, reach = (entry["lower"], entry["upper"]), tuple(entry["reach"].tolist())
    if entry["kind"] == "periodic":
        circle, phase = Periodic(*bounds), entry["phase"]
        is_near = abs(phase) <= circle.upper - circle.lower < LARGEST
        require(is_near, f'"phase" must lie within one period of 0, and that within {LARGEST:g}.')
        warp = None if entry["blank"] else Warp.identity()
        return Field(circle, np.empty(0), warp, True, reach=reach, phase=phase)
    number = Real if entry["kind"] == "real" else Integer
    kind = number(*bounds, points=entry["points"].tolist(), step=entry["step"])
    warp = _check_warp(Warp(entry["knots"], entry["scales"])) if len(entry["knots"]) else None
    widest = np.inf if entry["widest_exact"] is None else entry["widest_exact"]
    censored, has_step = entry["censored"], number is Integer or kind.step is not None
    require(has_step or not censored, 'only a field with a "step" can be "censored".')
    return Field(kind, entry["coded_values"], warp, entry["declared"], censored, widest, reach)


def _check_warp(warp: Warp) -> Warp:
    leaps = (np.abs(np.diff(np.log(warp.scales))) >= np.log(STEEPEST)) & (np.diff(warp.knots) > 0)
    require(not leaps.any(), '"scales" must not leap from one knot to the next.')
    is_moderate = (np.abs(warp.pieces[:3]) < LARGEST).all() and np.isfinite(warp.pieces).all()
    require(is_moderate, f'"knots" and "scales" must keep the warp within {LARGEST:g}.')
    return warp


def _read_relation(entry: Content, fields: Sequence[Field]) -> Relation:
    have_steps = all(fields[j].step for j in entry["fields"])
    require(have_steps, 'the members of "relations" must be integer columns, or have a step.')
    extents = None if entry["extents"] is None else tuple(map(tuple, entry["extents"].tolist()))
    factors = tuple(entry["factors"].tolist())
    return Relation(entry["fields"], factors, entry["total"], entry["hold"], entry["slip"], extents)


def _describe_density(density: Density) -> Content:
    encoder, kernels = density.encoder, density.kernels
    codes = [
        {
            "parent": None if parent < 0 else parent,
            "table": table,
            "shifts": shifts if shifts.any() else None,
        }
        for parent, table, shifts in density.structure.nodes(kernels.probabilities)
    ]
    return {
        **vars(density),
        **vars(encoder),
        **kernels._asdict(),
        "fields": [_describe_field(field) for field in encoder.fields],
        "codes": codes,
        "relations": [relation._asdict() for relation in density.relations],
        "background": np.flatnonzero(kernels.is_background),
    }


def _read_density(entries: Entries) -> Density:
    weights, fields = entries["weights"], entries.each("fields", _read_field)
    encoder = Encoder(fields, entries["rare"], entries["n_hidden"], entries["indicated"])
    n_codes = len(encoder.codes) + encoder.n_hidden + len(encoder.indicated)
    entries.axes.update(d=len(encoder.numbers), codes=n_codes)
    codes, relations = entries.each("codes", dict), entries.each("relations", dict)
    is_background = np.isin(range(len(weights)), entries["background"])
    density = _assemble(entries, encoder, codes, relations, is_background)
    visible, given = entries["visible"], entries["given"]
    if visible is None and given is None:
        return density
    require(visible and given, '"visible" and "given" must both be null, or neither.')
    require(all(given[j] is None for j in visible), 'a "visible" field cannot be "given" too.')
    return density.condition(np.array(given, float), visible)


def _migrate_density(file: Entries) -> Density:
    """Read version 1, which has no forest, shifts or steps.

    Its kernels were cut off at the bounds and divided by their "masses". The density keeps those,
    so every row scores as it did.
    """
    weights, rare = file["weights"], file["rare_chance"]
    columns = file.each("columns", dict)
    fields = file.each("columns", lambda entry: _read_field(FIELD_ADDED_IN_2 | entry))
    chances, rates = [c["chances"] for c in columns], [c["gap_rates"] for c in columns]
    are_right = [one.shape[1] for one in chances] == [field.n_codes for field in fields]
    require(are_right, '"chances" must have the shape (kernels, the column\'s codes).')
    encoder = Encoder(fields, rare, 0, tuple(j for j, one in enumerate(rates) if one is not None))
    tables = [chances[j] for j in encoder.codes]
    tables += [np.column_stack([1 - rates[j], rates[j]]) for j in encoder.indicated]
    codes = [{"parent": None, "table": table[:, None], "shifts": None} for table in tables]
    added = {"hold": 1.0, "slip": rare, "extents": None}
    renamed = file.each("relations", lambda old: {"fields": old.pop("columns"), **old, **added})
    is_background = (np.arange(len(weights)) == len(weights) - 1) & (weights < 2 * rare)
    file.axes["d"] = len(encoder.numbers)
    return _assemble(file, encoder, codes, renamed, is_background)


def _assemble(
    entries: Entries,
    encoder: Encoder,
    codes: Sequence[Content],
    relations: Sequence[Content],
    is_background: NDArray[np.bool_],
) -> Density:
    """Check all that the compiled code relies on, and that the parts make a density."""
    k, d = entries.axes["k"], entries.axes["d"]
    check_limit(len(encoder.fields), MAX_FIELDS, "fields")
    check_limit(len(relations), MAX_RELATIONS, "relations")
    centers, covariances = entries["centers"], entries["covariances"]
    if d:
        check_covariances(covariances, k, d)
        pack(centers, np.ones(k), covariances)  # refuses any that is not positive definite
    structure = _read_structure(codes, encoder, k, d)
    tables = join_tables([codes[code]["table"] for code in structure.own], k)
    kernels = Kernels.of(entries["weights"], centers, covariances, tables, is_background)
    equations = tuple(_read_relation(relation, encoder.fields) for relation in relations)
    return Density(encoder, kernels, structure, equations, masses=entries["masses"])


def _read_structure(codes: Sequence[Content], encoder: Encoder, k: int, d: int) -> Structure:
    n_levels = [code["table"].shape[-1] for code in codes]
    check_limit((sum(n_levels) + MOST_COMBINATIONS) * max(k, d), MAX_LEVEL_VALUES, "level values")
    parents = tuple(-1 if code["parent"] is None else code["parent"] for code in codes)
    # A hidden code may have any number of levels.
    wanted = {index: encoder.fields[j].n_codes for j, index in encoder.codes.items()}
    wanted |= dict.fromkeys(encoder.indicators.values(), 2)
    shifts = []
    for index, (code, parent, count) in enumerate(zip(codes, parents, n_levels, strict=True)):
        shape = 1 if parent < 0 else n_levels[parent], wanted.get(index, count)
        is_right = code["table"].shape[-2:] == shape
        require(is_right, f'in "codes"[{index}], "table" must end in the shape {shape}.')
        shifts.append(np.zeros((count, d)) if code["shifts"] is None else code["shifts"])
    are_still = all(codes[index]["shifts"] is None for index in encoder.indicators.values())
    require(are_still, 'the "codes" of "indicated" fields must have no "shifts".')
    require(len(parents_first(parents)) == len(codes), 'the "codes" must form no cycle of parents.')
    shared = {i: code["table"] for i, code in enumerate(codes) if code["table"].ndim == 2}
    return Structure(parents, shared, tuple(shifts))
