"""The versioned JSON that holds a mixture, in a model file and in a pickle alike.

Files of version 1 must load for ever. A reader refuses keys that it does not know, so anything
added here needs a new version, which only the models that use the addition should carry.
"""

import json
from typing import NamedTuple

from gakde._files.json_text import parse
from gakde._files.json_values import (
    Pairs,
    check_header,
    format_object,
    format_rows,
    read_array,
    read_labels,
    read_weights,
)
from gakde._files.json_values import inconsistent as inconsistent
from gakde._typing import Floats, Names

FORMAT = "gakde.KernelMixture"
VERSION = 1
KEYS = ("format", "version", "feature_names", "threshold", "weights", "centers", "covariances")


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
    entries = [json.dumps(value) for value in header]
    entries += map(format_rows, (parts.weights, parts.centers, parts.covariances))
    return format_object(KEYS, entries) + "\n"


def decode(source: str | Pairs) -> Parts:
    """Check the form of a text, parsed or not. What makes a density is left to `KernelMixture`."""
    entries = check_header(
        parse(source) if isinstance(source, str) else source, FORMAT, VERSION, KEYS
    )
    centers, weights = read_array(entries, "centers", 2), read_weights(entries)
    covariances = read_array(entries, "covariances", 3)
    k, d = centers.shape
    if covariances.shape not in ((1, d, d), (k, d, d)):
        raise inconsistent(
            f'"covariances" must be 1 or {k} matrices of {d} by {d} to match "centers", '
            f"but has shape {covariances.shape}."
        )
    if weights.shape != (k,):
        raise inconsistent(f'"weights" has {len(weights)} numbers, but "centers" has {k} rows.')
    return Parts(centers, weights, covariances, *read_labels(entries))
