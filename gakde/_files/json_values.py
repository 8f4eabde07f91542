"""Writes and checks the entries that all kinds of model file have."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from gakde._typing import Floats, Names
from gakde.exceptions import ModelFileError

Pairs: TypeAlias = tuple[tuple[str, Any], ...]

SUM_TOLERANCE = 1e-9


def format_rows(array: Floats) -> str:
    """Write a row to a line. Each number has the fewest digits that restore it."""
    # Python prints a finite float, and a list of them, just as JSON spells it.
    return "[\n    " + ",\n    ".join(map(repr, array.tolist())) + "\n  ]"


def format_object(keys: Sequence[str], entries: Sequence[str], indent: str = "") -> str:
    """Write an entry to a line. The entries are JSON already."""
    lines = (f'{indent}  "{key}": {entry}' for key, entry in zip(keys, entries, strict=True))
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def inconsistent(reason: str) -> ModelFileError:
    """Make the error for a gakde model whose contents cannot be right."""
    return ModelFileError(f"The model is inconsistent: {reason}")


def check_header(pairs: Pairs, name: str, newest: int, keys: Sequence[str]) -> dict[str, Any]:
    """Check the format, then the version, then the keys: a newer file may have any keys."""
    entries = dict(pairs)
    if entries.get("format") != name:
        raise ModelFileError(
            'This is not a gakde model: it lacks "format": "gakde.KernelMixture", '
            '"gakde.TableMixture" or "gakde.TableMonitor".'
        )
    version = entries.get("version")
    if not (type(version) is float and version.is_integer() and version >= 1):
        raise inconsistent(f'"version" must be a positive integer, not {show(version)}.')
    if version > newest:
        raise ModelFileError(
            f"The model has format version {version:g}, which is newer than the version "
            f"{newest} that this gakde reads. Upgrade gakde."
        )
    return check_keys(pairs, keys)


def check_keys(pairs: Pairs, keys: Sequence[str]) -> dict[str, Any]:
    """Return an object that has just these keys, once each."""
    entries = dict(pairs)
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise inconsistent(f"the key {show(key)} appears {count} times.")
        if key not in keys:
            raise inconsistent(f"the key {show(key)} is unknown. The keys are {', '.join(keys)}.")
    for key in keys:
        if key not in entries:
            raise inconsistent(f"the key {show(key)} is missing.")
    return entries


def read_weights(entries: dict[str, Any]) -> Floats:
    """Return weights that sum to 1."""
    weights = read_array(entries, "weights", 1)
    with np.errstate(all="ignore"):
        total = float(weights.sum())
    if not abs(total - 1) <= SUM_TOLERANCE:
        raise inconsistent(f'"weights" must sum to 1, not {total!r}.')
    return weights


def read_labels(entries: dict[str, Any]) -> tuple[Names | None, float | None]:
    """Return the feature names and the threshold."""
    names, threshold = entries["feature_names"], entries["threshold"]
    if names is not None and type(names) is not list:
        raise inconsistent(f'"feature_names" must be a list or null, not {show(names)}.')
    if threshold is not None and not (type(threshold) is float and math.isfinite(threshold)):
        raise inconsistent(f'"threshold" must be a finite number or null, not {show(threshold)}.')
    return None if names is None else tuple(names), threshold


def read_array(entries: dict[str, Any], key: str, n_axes: int) -> Floats:
    """Flatten one axis at a time, because NumPy would take `true` and "1" for numbers."""
    values, shape = [entries[key]], []
    for _ in range(n_axes):
        if set(map(type, values)) != {list}:
            raise inconsistent(f'"{key}" must be a list of {"lists of " * (n_axes - 1)}numbers.')
        lengths = set(map(len, values))
        if len(lengths) > 1:
            raise inconsistent(
                f'"{key}" is ragged, with lists of {min(lengths)} and of {max(lengths)} items.'
            )
        if lengths == {0}:
            raise inconsistent(f'"{key}" is empty.')
        shape.append(lengths.pop())
        values = list(chain.from_iterable(values))
    if set(map(type, values)) == {float} and np.isfinite(array := np.array(values)).all():
        return array.reshape(shape)
    bad = next(i for i, v in enumerate(values) if type(v) is not float or not math.isfinite(v))
    subscripts = "".join(f"[{index}]" for index in np.unravel_index(bad, shape))
    raise inconsistent(f'"{key}"{subscripts} must be a finite number, not {show(values[bad])}.')


def show(value: Any) -> str:
    """Describe a parsed value for a message."""
    if isinstance(value, list | tuple):
        return "a list" if isinstance(value, list) else "an object"
    return f"{json.dumps(value):.40}"
