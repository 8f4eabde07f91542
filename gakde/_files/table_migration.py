"""Reads version 1 of the `TableMixture` file, by rewriting it as a density of version 2.

Version 1 has no forest, shifts or steps. Its kernels were cut off at the bounds and divided by
their "masses", which the density keeps, so every row scores as it did.
"""

from typing import Any

import numpy as np

from gakde._files.density_format import read_each
from gakde._files.field_format import (
    field_keys,
    read_field,
    read_objects,
    read_shaped,
    read_vector,
)
from gakde._files.json_values import (
    SUM_TOLERANCE,
    Pairs,
    check_keys,
    inconsistent,
    read_weights,
    show,
)
from gakde._typing import Floats
from gakde.exceptions import ModelFileError

KEYS = (
    "format", "version", "feature_names", "threshold", "rare_chance", "columns", "relations",
    "weights", "centers", "covariances", "masses",
)  # fmt: skip
# The keys that version 2 has added to a field, with the values that change nothing.
ADDED = {"step": None, "censored": False, "widest_exact": None, "reach": [0.0, 0.0], "phase": 0.0}


def migrate(entries: dict[str, Any]) -> Pairs:
    """Return the "density" of a parsed file of version 1."""
    weights, rare = read_weights(entries), entries["rare_chance"]
    if not (type(rare) is float and 0 < rare < 1):
        raise inconsistent(f'"rare_chance" must be a number in (0, 1), not {show(rare)}.')
    columns = read_each(entries, "columns", lambda pairs: _read_column(pairs, len(weights)))
    if not columns:
        raise inconsistent('"columns" is empty.')
    fields, chances, rates = zip(*columns, strict=True)
    tables = [own for own in chances if own.shape[1] > 1]
    tables += [np.column_stack([1 - own, own]) for own in rates if len(own)]
    return (
        ("rare", rare),
        ("fields", list(fields)),
        ("n_hidden", 0.0),
        ("indicated", [float(j) for j, own in enumerate(rates) if len(own)] or None),
        (
            "codes",
            [(("parent", None), ("table", t[:, None].tolist()), ("shifts", None)) for t in tables],
        ),
        ("relations", [_relation(one, rare) for one in read_objects(entries, "relations")]),
        ("background", [len(weights) - 1.0] if weights[-1] < 2 * rare else None),
        *((key, entries[key]) for key in ("weights", "centers", "covariances", "masses")),
        ("visible", None),
        ("given", None),
    )


def _read_column(pairs: Pairs, n_kernels: int) -> tuple[Pairs, Floats, Floats]:
    """Return a column's field, its kernels' probabilities, and their rates of missing values."""
    keys = field_keys(pairs)
    entries = check_keys(
        pairs, (*(key for key in keys if key not in ADDED), "chances", "gap_rates")
    )
    field = {key: (ADDED | entries)[key] for key in keys}
    chances = read_shaped(entries, "chances", (n_kernels, read_field(field).n_codes))
    in_range = ((chances > 0) & (chances <= 1)).all()
    if not in_range or np.abs(chances.sum(axis=1) - 1).max() > SUM_TOLERANCE:
        raise ModelFileError('each kernel\'s "chances" must be above zero, and sum to 1.')
    rates = read_vector(entries, "gap_rates")
    if len(rates) not in (0, n_kernels) or not ((rates > 1e-100) & (rates < 1)).all():
        raise ModelFileError('"gap_rates" must be null, or a number in (0, 1) for each kernel.')
    return tuple(field.items()), chances, rates


def _relation(pairs: Pairs, rare: float) -> Pairs:
    old = check_keys(pairs, ("columns", "factors", "total"))
    new = {"fields": old.pop("columns"), **old, "hold": 1.0, "slip": rare, "extents": None}
    return tuple(new.items())
