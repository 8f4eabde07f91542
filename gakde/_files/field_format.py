"""A field, and a relation among fields, as JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gakde._files.json_values import Pairs, check_keys, inconsistent, read_array, show
from gakde._schema.field import Field
from gakde._schema.relations import Relation
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Category, Integer, Level, Periodic, Real
from gakde.exceptions import ModelFileError

_NUMBER_KEYS = (
    "lower", "upper", "points", "step", "declared", "coded_values", "knots", "scales", "censored",
    "widest_exact", "reach",
)  # fmt: skip
FIELD_KEYS = {
    "real": _NUMBER_KEYS,
    "integer": _NUMBER_KEYS,
    "periodic": ("lower", "upper", "blank", "phase", "reach"),
    "category": ("levels",),
}
_FLAGS, _NUMBERS = ("declared", "blank", "censored"), ("lower", "upper", "step", "widest_exact")
# From one knot to the next a warp's scale changes by less than this, or digits would be lost.
STEEPEST = 1e12
# No knot, scale or latent number lies beyond this or its inverse, so that their squares are finite.
LARGEST = 1e150


def describe_field(field: Field) -> dict[str, Any]:
    """Return the JSON object of a field."""
    kind, warp = field.kind, field.warp
    if isinstance(kind, Category):
        return {"kind": "category", "levels": list(map(write_level, kind.levels or ()))}
    if isinstance(kind, Periodic):
        geometry = {"blank": field.is_blank, "phase": field.phase, "reach": field.reach}
        return {"kind": "periodic", **vars(kind), **geometry}
    return {
        "kind": "integer" if field.whole else "real",
        **{key: getattr(kind, key) for key in _NUMBER_KEYS[:4]},
        "declared": field.declared,
        "coded_values": field.points.tolist() or None,
        "knots": None if warp is None else warp.knots.tolist(),
        "scales": None if warp is None else warp.scales.tolist(),
        "censored": field.censored,
        "widest_exact": field.widest_exact if np.isfinite(field.widest_exact) else None,
        "reach": field.reach,
    }


def field_keys(pairs: Pairs) -> tuple[str, ...]:
    """Return the keys that a field of this kind has."""
    name = dict(pairs).get("kind")
    if type(name) is not str or name not in FIELD_KEYS:
        raise ModelFileError(f'"kind" must be one of {", ".join(FIELD_KEYS)}, not {show(name)}.')
    return "kind", *FIELD_KEYS[name]


def read_field(entries: dict[str, Any]) -> Field:
    """Return the field of an object that has its `field_keys`."""
    for key in (*_FLAGS, *_NUMBERS):
        allowed = (bool,) if key in _FLAGS else (float, type(None))
        if key in entries and type(entries[key]) not in allowed:
            raise ModelFileError(f'"{key}" cannot be {show(entries[key])}.')
    if entries["kind"] == "category":
        if type(entries["levels"]) is not list:
            raise ModelFileError(f'"levels" must be a list, not {show(entries["levels"])}.')
        return Field.of_category(Category([read_level(level) for level in entries["levels"]]))
    below, above = reach = read_shaped(entries, "reach", (2,)).tolist()
    if not all(0 <= one < LARGEST for one in reach):
        raise ModelFileError('"reach" must be two numbers that are not negative.')
    if entries["kind"] == "periodic":
        circle, phase = Periodic(entries["lower"], entries["upper"]), entries["phase"]
        if not (type(phase) is float and abs(phase) <= circle.upper - circle.lower < LARGEST):
            raise ModelFileError(f'"phase" must lie within one period of 0, not be {show(phase)}.')
        warp = None if entries["blank"] else Warp.identity()
        return Field(circle, np.empty(0), warp, True, reach=(below, above), phase=phase)
    points, coded = (read_vector(entries, key) for key in ("points", "coded_values"))
    if (coded[1:] <= coded[:-1]).any() or (np.abs(coded) > 1e300).any():
        raise ModelFileError('"coded_values" must rise, and stay within 1e300.')
    number = Real if entries["kind"] == "real" else Integer
    kind = number(entries["lower"], entries["upper"], points=points.tolist(), step=entries["step"])
    widest = np.inf if entries["widest_exact"] is None else entries["widest_exact"]
    if not (widest >= 0 and 1 / LARGEST < (kind.step or 1) < LARGEST):
        raise ModelFileError('"widest_exact" must not be negative, nor "step" extreme.')
    warp, censored = _read_warp(entries), entries["censored"]
    if censored and number is Real and kind.step is None:
        raise ModelFileError('only a field with a "step" can be "censored".')
    return Field(kind, coded, warp, entries["declared"], censored, widest, (below, above))


def read_relation(pairs: Pairs, fields: Sequence[Field]) -> Relation:
    """Return a relation whose members are different fields with a step."""
    entries = check_keys(pairs, Relation._fields)
    members, factors = (read_array(entries, key, 1) for key in ("fields", "factors"))
    total, hold, slip = (entries[key] for key in ("total", "hold", "slip"))
    numbers = np.r_[factors, total if type(total) is float else np.inf]
    are_whole = (np.abs(numbers) < LARGEST).all() and not (numbers % 1).any() and factors.all()
    stepped = {float(j) for j, field in enumerate(fields) if field.step}
    if not (are_whole and len(stepped.intersection(members)) == len(members) == len(factors)):
        raise inconsistent(
            'each of the "relations" needs different integer columns, or others with a step, a '
            "whole factor other than 0 for each, and a whole total."
        )
    if not all(type(one) is float and 0 < one <= 1 for one in (hold, slip)):
        raise inconsistent('a relation\'s "hold" and "slip" must be probabilities above zero.')
    extents = None
    if entries["extents"] is not None:
        extents = tuple(map(tuple, read_shaped(entries, "extents", (len(members), 2)).tolist()))
    indices = tuple(map(int, members))
    return Relation(indices, tuple(factors.tolist()), total, hold, slip, extents)


def read_objects(entries: dict[str, Any], key: str) -> list[Pairs]:
    """Return a list of JSON objects."""
    objects = entries[key]
    if type(objects) is not list or any(type(one) is not tuple for one in objects):
        raise inconsistent(f'"{key}" must be a list of objects.')
    return objects


def read_shaped(entries: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    """Return an array of this shape. An empty one is written as null."""
    if 0 in shape and entries[key] is None:
        return np.empty(shape)
    array = read_array(entries, key, len(shape))
    if array.shape != shape:
        raise inconsistent(f'"{key}" must have the shape {shape}, not {array.shape}.')
    return array


def read_vector(entries: dict[str, Any], key: str) -> Floats:
    """Return a list of numbers. An empty one is written as null."""
    return np.empty(0) if entries[key] is None else read_array(entries, key, 1)


def write_level(level: Level) -> Any:
    """Spell a level. JSON's numbers are floats to most readers, which would round a long code."""
    return {"integer": str(level)} if type(level) is int and abs(level) > 2**53 else level


def read_level(level: Any) -> Level:
    """Undo `write_level`."""
    if type(level) in (str, bool) or (type(level) is float and np.isfinite(level)):
        return level  # type: ignore[no-any-return]
    if type(level) is tuple and type(digits := check_keys(level, ["integer"])["integer"]) is str:
        return int(digits)
    raise ModelFileError(f"a level must be text, a boolean or a finite number, not {show(level)}.")


def _read_warp(entries: dict[str, Any]) -> Warp | None:
    knots, scales = read_vector(entries, "knots"), read_vector(entries, "scales")
    if len(knots) != len(scales):
        raise ModelFileError('"knots" and "scales" must be equally long.')
    if not len(knots):
        return None
    warp = Warp(knots, scales)
    with np.errstate(all="ignore"):
        gentle = (np.abs(np.diff(np.log(scales))) < np.log(STEEPEST)) | (np.diff(knots) == 0)
        if not ((scales > 0).all() and (np.diff(knots) >= 0).all() and gentle.all()):
            raise ModelFileError('"knots" must not fall, and "scales" be positive and not leap.')
        in_range = (np.abs(warp.pieces[:3]) < LARGEST).all() and (scales > 1 / LARGEST).all()
        if not (in_range and np.isfinite(warp.pieces).all()):
            raise ModelFileError(f'"knots" and "scales" must keep the warp within {LARGEST:g}.')
    return warp
