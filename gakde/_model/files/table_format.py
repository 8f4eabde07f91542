"""The versioned JSON that holds a `TableMixture`, in a model file and in a pickle alike.

Files of version 1 must load for ever, and score as they did. A reader refuses keys that it does not
know, so anything added here needs a new version.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from gakde._data.table import MAX_FEATURES
from gakde._engine.scorer import pack
from gakde._model.density import Density
from gakde._model.files.json_values import (
    SUM_TOLERANCE,
    Pairs,
    check_header,
    check_keys,
    format_rows,
    inconsistent,
    read_array,
    read_labels,
    read_weights,
    show,
)
from gakde._model.parameters import check_covariances, check_names
from gakde._schema.field import Field
from gakde._schema.relations import Relation
from gakde._schema.warp import Warp
from gakde._typing import Floats, Names
from gakde.columns import Category, Integer, Level, Periodic, Real
from gakde.exceptions import ModelFileError

FORMAT = "gakde.TableMixture"
VERSION = 1
HEADER = ("format", "version", "feature_names", "threshold", "rare_chance")
KEYS = (*HEADER, "columns", "relations", "weights", "centers", "covariances", "masses")
_NUMBER_KEYS = ("lower", "upper", "points", "declared", "coded_values", "knots", "scales")
COLUMN_KEYS = {
    "real": _NUMBER_KEYS,
    "integer": _NUMBER_KEYS,
    "periodic": ("lower", "upper", "blank"),
    "category": ("levels",),
}
# From one knot to the next a warp's scale changes by less than this, or digits would be lost.
STEEPEST = 1e12


class TableParts(NamedTuple):
    """All that defines a `TableMixture`."""

    kernels: Density
    feature_names: Names | None
    threshold: float | None


def encode_table(parts: TableParts) -> str:
    """Write ASCII, with a column or a kernel to a line."""
    kernels = parts.kernels
    header = FORMAT, VERSION, parts.feature_names, parts.threshold, kernels.rare
    entries = [json.dumps(value) for value in header]
    rates = {column: own.tolist() for column, own in kernels.gap_rates.items()}
    columns = [
        {**_describe(field), "chances": probabilities.tolist(), "gap_rates": rates.get(column)}
        for column, (field, probabilities) in enumerate(
            zip(kernels.fields, kernels.probabilities, strict=True)
        )
    ]
    entries.append("[\n    " + ",\n    ".join(map(json.dumps, columns)) + "\n  ]")
    entries.append(json.dumps([relation._asdict() for relation in kernels.relations]))
    entries.append(format_rows(kernels.weights))
    gaussians = kernels.centers, kernels.covariances, kernels.masses
    entries += [format_rows(array) if array.size else "null" for array in gaussians]
    lines = (f'  "{key}": {entry}' for key, entry in zip(KEYS, entries, strict=True))
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _describe(field: Field) -> dict[str, Any]:
    kind, warp = field.kind, field.warp
    if isinstance(kind, Category):
        # JSON's numbers are floats to most readers, which would round a long code.
        levels = [
            {"integer": str(level)} if type(level) is int and abs(level) > 2**53 else level
            for level in kind.levels or ()
        ]
        return {"kind": "category", "levels": levels}
    if isinstance(kind, Periodic):
        return {"kind": "periodic", **vars(kind), "blank": field.is_blank}
    return {
        "kind": "integer" if field.whole else "real",
        **{key: value for key, value in vars(kind).items() if key != "step"},
        "declared": field.declared,
        "coded_values": field.points.tolist() or None,
        "knots": None if warp is None else warp.knots.tolist(),
        "scales": None if warp is None else warp.scales.tolist(),
    }


def decode_table(pairs: Pairs) -> TableParts:
    """Check all that the compiled code relies on, and that the parts make a density."""
    entries = check_header(pairs, FORMAT, VERSION, KEYS)
    (names, threshold), weights, rare = (
        read_labels(entries),
        read_weights(entries),
        entries["rare_chance"],
    )
    if (weights <= 0).any():
        raise inconsistent('"weights" must all be above zero.')
    if not (type(rare) is float and 0 < rare < 1):
        raise inconsistent(f'"rare_chance" must be a number in (0, 1), not {show(rare)}.')
    columns = []
    for place, column in enumerate(_objects(entries, "columns")):
        try:
            columns.append(_read_column(column, len(weights)))
        except ValueError as error:
            reason = str(error).removeprefix(str(inconsistent("")))
            raise inconsistent(f'in "columns"[{place}], {reason}') from None
    if not columns:
        raise inconsistent('"columns" is empty.')
    fields, probabilities, rates = zip(*columns, strict=True)
    relations = _read_relations(entries, fields)
    k, d = len(weights), sum(field.warp is not None for field in fields)
    centers, masses = _shaped(entries, "centers", (k, d)), _shaped(entries, "masses", (k, d))
    covariances = _shaped(entries, "covariances", (k, d, d))
    if not ((masses > 1e-100) & (masses < 1e100)).all():
        raise inconsistent('"masses" must lie between 1e-100 and 1e100.')
    try:
        names = None if names is None else check_names(names, len(fields))
        if d:
            check_covariances(covariances, k, d)
            pack(centers, weights, covariances)
    except ValueError as error:
        raise inconsistent(str(error)) from None
    gap_rates = {column: own for column, own in enumerate(rates) if len(own)}
    kernels = Density(
        fields, weights, centers, covariances, masses, probabilities, rare, relations, gap_rates
    )
    return TableParts(kernels, names, threshold)


def _objects(entries: dict[str, Any], key: str) -> list[Pairs]:
    objects = entries[key]
    if type(objects) is not list or any(type(one) is not tuple for one in objects):
        raise inconsistent(f'"{key}" must be a list of objects.')
    return objects


def _shaped(entries: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    if 0 in shape and entries[key] is None:
        return np.empty(shape)
    array = read_array(entries, key, len(shape))
    if array.shape != shape:
        raise inconsistent(f'"{key}" must have the shape {shape}, not {array.shape}.')
    return array


def _read_column(pairs: Pairs, n_kernels: int) -> tuple[Field, Floats, Floats]:
    name = dict(pairs).get("kind")
    if type(name) is not str or name not in COLUMN_KEYS:
        raise ModelFileError(f'"kind" must be one of {", ".join(COLUMN_KEYS)}, not {show(name)}.')
    entries = check_keys(pairs, ("kind", *COLUMN_KEYS[name], "chances", "gap_rates"))
    for key, allowed in (("declared", bool), ("blank", bool), ("lower", float), ("upper", float)):
        value = entries.get(key, allowed())
        if type(value) is not allowed and (value is not None or allowed is bool):
            raise ModelFileError(f'"{key}" cannot be {show(value)}.')
    if name == "category":
        if type(entries["levels"]) is not list:
            raise ModelFileError(f'"levels" must be a list, not {show(entries["levels"])}.')
        field = Field.of_category(Category([_read_level(level) for level in entries["levels"]]))
    elif name == "periodic":
        warp = None if entries["blank"] else Warp.identity()
        field = Field(Periodic(entries["lower"], entries["upper"]), np.empty(0), warp, True)
    else:
        points, coded = (_vector(entries, key) for key in ("points", "coded_values"))
        if (coded[1:] <= coded[:-1]).any() or (np.abs(coded) > 1e300).any():
            raise ModelFileError('"coded_values" must rise, and stay within 1e300.')
        number = Real if name == "real" else Integer
        kind = number(entries["lower"], entries["upper"], points=points.tolist())
        field = Field(kind, coded, _read_warp(entries), entries["declared"])
    probabilities = _shaped(entries, "chances", (n_kernels, field.n_codes))
    in_range = ((probabilities > 0) & (probabilities <= 1)).all()
    if not in_range or np.abs(probabilities.sum(axis=1) - 1).max() > SUM_TOLERANCE:
        raise ModelFileError('each kernel\'s "chances" must be above zero, and sum to 1.')
    rates = _vector(entries, "gap_rates")
    if len(rates) not in (0, n_kernels) or not ((rates > 1e-100) & (rates < 1)).all():
        raise ModelFileError('"gap_rates" must be null, or a number in (0, 1) for each kernel.')
    return field, probabilities, rates


def _vector(entries: dict[str, Any], key: str) -> Floats:
    return np.empty(0) if entries[key] is None else read_array(entries, key, 1)


def _read_level(level: Any) -> Level:
    if type(level) in (str, bool) or (type(level) is float and np.isfinite(level)):
        return level  # type: ignore[no-any-return]
    if type(level) is tuple and type(digits := check_keys(level, ["integer"])["integer"]) is str:
        return int(digits)
    raise ModelFileError(f"a level must be text, a boolean or a finite number, not {show(level)}.")


def _read_warp(entries: dict[str, Any]) -> Warp | None:
    knots, scales = _vector(entries, "knots"), _vector(entries, "scales")
    if len(knots) != len(scales):
        raise ModelFileError('"knots" and "scales" must be equally long.')
    if not len(knots):
        return None
    warp = Warp(knots, scales)
    with np.errstate(all="ignore"):
        gentle = (np.abs(np.diff(np.log(scales))) < np.log(STEEPEST)) | (np.diff(knots) == 0)
        rising = (scales > 0).all() and (np.diff(knots) >= 0).all()
        if not (rising and gentle.all() and np.isfinite(warp.pieces).all()):
            raise ModelFileError('"knots" must not fall, and "scales" be positive and not leap.')
    return warp


def _read_relations(entries: dict[str, Any], fields: tuple[Field, ...]) -> tuple[Relation, ...]:
    objects, relations = _objects(entries, "relations"), []
    whole = {float(column) for column, field in enumerate(fields) if field.whole}
    if len(objects) > MAX_FEATURES:
        raise inconsistent('there are more "relations" than the columns could obey.')
    for pairs in objects:
        one = check_keys(pairs, Relation._fields)
        columns, factors = read_array(one, "columns", 1).tolist(), read_array(one, "factors", 1)
        numbers = np.r_[factors, one["total"] if type(one["total"]) is float else np.inf]
        are_whole = (np.abs(numbers) < 1e150).all() and not (numbers % 1).any() and factors.all()
        if not (are_whole and len(whole.intersection(columns)) == len(columns) == len(factors)):
            raise inconsistent(
                'each of the "relations" needs different integer columns, a whole factor other '
                "than 0 for each, and a whole total."
            )
        relations.append(Relation(tuple(map(int, columns)), tuple(factors.tolist()), one["total"]))
    return tuple(relations)
