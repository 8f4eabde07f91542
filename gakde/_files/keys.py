"""Reads, checks and writes a JSON object as its table of keys says. `formats.py` has the tables.

A parsed object is a tuple of pairs, so that a repeated key shows, and every number is a float.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal, TypeAlias

import numpy as np

from gakde.columns import Level
from gakde.exceptions import ModelFileError

Table: TypeAlias = dict[str, "Key"]
Content: TypeAlias = dict[str, Any]
# What a value must do, in words, and the test of that. An array is tested as a whole.
Rule: TypeAlias = tuple[str, Callable[[Any], Any]]
# A number, or null for NaN.
Cell: TypeAlias = float | None


def _is_finite(value: Any) -> bool:
    return type(value) is float and math.isfinite(value)


# For each type of item: what it must be, in words, and the test of that.
_TYPES: dict[Any, Rule] = {
    float: ("a finite number", _is_finite),
    int: ("a whole number", lambda x: type(x) in (float, int) and x % 1 == 0),
    bool: ("true or false", lambda x: type(x) is bool),
    str: ("text", lambda x: type(x) is str),
    Level: (
        "text, a boolean or a number",
        lambda x: type(x) in (str, bool, tuple) or _is_finite(x),
    ),
    Cell: ("a number or null", lambda x: x is None or type(x) is float),
    dict: ("an object", lambda x: type(x) is tuple),
}


@dataclass(frozen=True)
class Key:
    """What a key holds. A list of floats is read as an array, and any other list as a tuple."""

    type: Any  # float, int, bool, str, Level, Cell, a tuple of options, or an object's table
    shape: str = ""  # such as "k d d | 1 d d". A named axis takes its size from its first use
    must: Sequence[Rule] = ()  # its range, and any other rules
    below: str = ""  # the axis of which the values are indices
    null: bool = False  # whether null may stand for None
    empty: Literal["null", "[]", None] = None  # how an empty list is written, if it is allowed
    lines: bool = False  # whether each item of the list has its own line


class Kinds(dict[str, Table]):
    """The tables of an object whose keys depend on its "kind"."""


class Formats(dict[str, dict[int, Table]]):
    """The tables of a file, by its "format" and its "version"."""


class Entries:
    """An object whose values are checked as they are taken, so that one can size another's axis."""

    def __init__(self, pairs: Any, table: dict[str, Any], axes: dict[str, int]) -> None:
        self._values, self.axes = dict(pairs), dict(axes)
        self._keys = _keys_of(self._values, table)
        for name, count in Counter(name for name, _ in pairs).items():
            require(count == 1, f'the key "{name:.40}" appears {count} times.')
            if name not in self._keys:
                known = ", ".join(self._keys)
                raise ValueError(f"the key {_show(name)} is unknown. The keys are {known}.")
        for name in self._keys:
            require(name in self._values, f'the key "{name}" is missing.')

    def __getitem__(self, name: str) -> Any:
        key, value = self._keys[name], self._values[name]
        if value is None and key.null:
            return None
        value = _read_list(name, key, value, self.axes) if key.shape else _read(name, key, value)
        if key.below:
            size = self.axes[key.below]
            are_indices = all(0 <= index < size for index in np.ravel(value))
            require(are_indices, f'"{name}" must be at least 0 and below {size}.')
        is_empty = key.shape and not len(value)
        for words, holds in key.must:
            require(is_empty or np.all(holds(value)), f'"{name}" must {words}.')
        is_object = isinstance(key.type, dict) and not key.shape
        return Entries(value, key.type, self.axes) if is_object else value

    def each(self, name: str, build: Callable[..., Any], *others: Iterable[Any]) -> tuple[Any, ...]:
        """Map `build` over a list's checked objects, and say which of them an error is about."""
        built = []
        for index, (pairs, *arguments) in enumerate(zip(self[name], *others, strict=True)):
            try:
                entries = Entries(pairs, self._keys[name].type, self.axes)
                built.append(build({one: entries[one] for one in entries._keys}, *arguments))
            except ValueError as error:
                raise ValueError(f'in "{name}"[{index}], {error}') from None
        return tuple(built)


def require(condition: Any, reason: str) -> None:
    """Refuse a file. `storage.opened` turns the error into a `ModelFileError`."""
    if not condition:
        raise ValueError(reason)


def write_object(content: Content, table: dict[str, Any], indent: str = "") -> str:
    """Write the table's keys in ASCII. Each number has the fewest digits that restore it."""
    if isinstance(table, Formats):  # a file starts at the margin, even inside another
        indent = ""
    lines, inner = [], indent + "  "
    for name, key in _keys_of(content, table).items():
        if isinstance(key.type, dict) and not key.shape:
            text = write_object(content[name], key.type, inner)
        elif (value := _as_json(key, content[name])) and key.lines:
            # Python prints a list of finite floats just as JSON does, and sooner.
            text = _block("[", map(repr if key.type is float else json.dumps, value), "]", inner)
        else:
            text = json.dumps(value)
        lines.append(f'"{name}": {text}')
    return _block("{", lines, "}", indent)


def _block(opening: str, lines: Iterable[str], closing: str, indent: str) -> str:
    body = f",\n{indent}  ".join(lines)
    return f"{opening}\n{indent}  {body}\n{indent}{closing}"


def _as_json(key: Key, value: Any) -> Any:
    if value is None or (key.empty == "null" and not np.size(value)):
        return None
    if isinstance(key.type, dict):
        return [
            {name: _as_json(own, one[name]) for name, own in _keys_of(one, key.type).items()}
            for one in value
        ]
    if key.type is Level:  # JSON's numbers are floats to most readers, which would round a long one
        return [{"integer": str(x)} if type(x) is int and abs(x) > 2**53 else x for x in value]
    if key.type is Cell:
        return [None if math.isnan(x) else x for x in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _keys_of(values: Content, table: dict[str, Any]) -> Table:
    if isinstance(table, Kinds):
        kind = _read("kind", Key(tuple(table)), values.get("kind"))
        return {"kind": Key(str), **table[kind]}
    if not isinstance(table, Formats):
        return table
    # The version is checked before the keys, because a newer file may have any keys.
    if (name := values.get("format", "")) not in tuple(table):
        names = " or ".join(map(_show, table))
        raise ModelFileError(f'This is not a gakde model: it lacks "format": {names}.')
    version = _read("version", Key(int), values.get("version"))
    require(version > 0, f'"version" must be above 0, not {version:g}.')
    if version not in table[name]:
        raise ModelFileError(
            f"The model has format version {version:g}, which is newer than the version "
            f"{max(table[name])} that this gakde reads. Upgrade gakde."
        )
    return {"format": Key(str), "version": Key(int), **table[name][version]}


def _read(name: str, key: Key, value: Any) -> Any:
    return _read_items(name, key, [value], [])[0]


def _read_list(name: str, key: Key, value: Any, axes: dict[str, int]) -> Any:
    """Flatten one axis at a time, because NumPy would take `true` and "1" for numbers."""
    items, shape = [value], []
    while (types := set(map(type, items))) == {list}:
        lengths = set(map(len, items))
        require(len(lengths) == 1, f'"{name}" is ragged: its lists differ in length.')
        shape.append(lengths.pop())
        items = list(chain.from_iterable(items))
    require(items or key.empty == "[]", f'"{name}" is empty.')
    if value is None and key.empty == "null":  # the last axis has no length
        items, shape = [], [*(axes[axis] for axis in key.shape.split()[:-1]), 0]
    _bind_axes(name, key, shape, axes, value)
    if key.type is float and types == {float} and np.isfinite(array := np.array(items)).all():
        return array.reshape(shape)
    items = _read_items(name, key, items, shape)
    return np.reshape(items, shape) if key.type is float else tuple(items)


def _bind_axes(name: str, key: Key, shape: list[int], axes: dict[str, int], value: Any) -> None:
    """Find the key's shape that fits, and give its new axes their sizes."""
    wanted = []
    for option in map(str.split, key.shape.split("|")):
        sizes = [int(axis) if axis.isdigit() else axes.get(axis, axis) for axis in option]
        new = dict(zip(option, shape, strict=False))
        if shape == [new.get(size) if isinstance(size, str) else size for size in sizes]:
            axes.update(new)
            return
        wanted.append(f"({', '.join(map(str, sizes))})")
    found = f"({', '.join(map(str, shape))})" if type(value) is list else _show(value)
    raise ValueError(f'"{name}" must be a list of the shape {" or ".join(wanted)}, not {found}.')


def _read_items(name: str, key: Key, items: list[Any], shape: list[int]) -> list[Any]:
    if isinstance(key.type, tuple):
        words, holds = f"one of {', '.join(key.type)}", key.type.__contains__
    else:
        words, holds = _TYPES[dict if isinstance(key.type, dict) else key.type]
    for index, item in enumerate(items):
        if not holds(item):
            subscripts = "".join(f"[{i}]" for i in np.unravel_index(index, shape))
            words += " or null" if key.null and not shape else ""
            raise ValueError(f'"{name}"{subscripts} must be {words}, not {_show(item)}.')
    if key.type is Level:
        long = {"integer": Key(str)}
        return [int(Entries(x, long, {})["integer"]) if type(x) is tuple else x for x in items]
    return list(map(int, items)) if key.type is int else items


def _show(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "a list" if isinstance(value, list) else "an object"
    return f"{json.dumps(value):.40}"
