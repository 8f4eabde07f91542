"""The versioned JSON that holds a mixture, in a model file and in a pickle alike.

Files of version 1 must load for ever. A reader refuses keys that it does not know, so anything
added here needs a new version, which only the models that use the addition should carry.
"""

import json
import math
from collections import Counter
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gakde._model.files.json_text import parse
from gakde._typing import Floats, Names
from gakde.exceptions import ModelFileError

FORMAT = "gakde.KernelMixture"
VERSION = 1
KEYS = ("format", "version", "feature_names", "threshold", "weights", "centers", "covariances")
WEIGHT_SUM_TOLERANCE = 1e-9


class Parts(NamedTuple):
    """All that defines a mixture. `covariances` is (k, d, d), or (1, d, d) if shared."""

    centers: Floats
    weights: Floats
    covariances: Floats
    feature_names: Names | None
    threshold: float | None


def encode(parts: Parts) -> str:
    """Write ASCII with a kernel to a line. Each number has the fewest digits that restore it."""
    header = (FORMAT, VERSION, parts.feature_names, parts.threshold)
    fields = [json.dumps(value) for value in header]
    for array in (parts.weights, parts.centers, parts.covariances):
        # Python prints a finite float, and a list of them, just as JSON spells it.
        fields.append("[\n    " + ",\n    ".join(map(repr, array.tolist())) + "\n  ]")
    lines = (f'  "{key}": {field}' for key, field in zip(KEYS, fields, strict=True))
    return "{\n" + ",\n".join(lines) + "\n}\n"


def decode(text: str) -> Parts:
    """Check the text's form. What makes a valid density is left to `KernelMixture`."""
    fields = _fields(parse(text))
    centers, weights = _array(fields, "centers", 2), _array(fields, "weights", 1)
    covariances = _array(fields, "covariances", 3)
    k, d = centers.shape
    if covariances.shape not in ((1, d, d), (k, d, d)):
        raise inconsistent(
            f'"covariances" must be 1 or {k} matrices of {d} by {d} to match "centers", '
            f"but has shape {covariances.shape}."
        )
    if weights.shape != (k,):
        raise inconsistent(f'"weights" has {len(weights)} numbers, but "centers" has {k} rows.')
    with np.errstate(all="ignore"):
        total = float(weights.sum())
    if not abs(total - 1) <= WEIGHT_SUM_TOLERANCE:
        raise inconsistent(f'"weights" must sum to 1, not {total!r}.')
    names, threshold = fields["feature_names"], fields["threshold"]
    if names is not None and type(names) is not list:
        raise inconsistent(f'"feature_names" must be a list or null, not {_show(names)}.')
    if threshold is not None and not (type(threshold) is float and math.isfinite(threshold)):
        raise inconsistent(f'"threshold" must be a finite number or null, not {_show(threshold)}.')
    return Parts(centers, weights, covariances, None if names is None else tuple(names), threshold)


def inconsistent(reason: str) -> ModelFileError:
    """Make the error for a gakde model whose contents cannot be right."""
    return ModelFileError(f"The model is inconsistent: {reason}")


def _fields(pairs: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Check the format, then the version, then the keys: a newer file may have any keys."""
    fields = dict(pairs)
    if fields.get("format") != FORMAT:
        raise ModelFileError(f'This is not a gakde model: it lacks "format": "{FORMAT}".')
    version = fields.get("version")
    if not (type(version) is float and version.is_integer() and version >= 1):
        raise inconsistent(f'"version" must be a positive integer, not {_show(version)}.')
    if version > VERSION:
        raise ModelFileError(
            f"The model has format version {version:g}, which is newer than the version "
            f"{VERSION} that this gakde reads. Upgrade gakde."
        )
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise inconsistent(f"the key {_show(key)} appears {count} times.")
        if key not in KEYS:
            raise inconsistent(f"the key {_show(key)} is unknown. The keys are {', '.join(KEYS)}.")
    for key in KEYS:
        if key not in fields:
            raise inconsistent(f"the key {_show(key)} is missing.")
    return fields


def _array(fields: dict[str, Any], key: str, n_axes: int) -> Floats:
    """Flatten one axis at a time, because NumPy would take `true` and "1" for numbers."""
    values, shape = [fields[key]], []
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
    place = "".join(f"[{index}]" for index in np.unravel_index(bad, shape))
    raise inconsistent(f'"{key}"{place} must be a finite number, not {_show(values[bad])}.')


def _show(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "a list" if isinstance(value, list) else "an object"
    return f"{json.dumps(value):.40}"
