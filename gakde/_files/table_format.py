"""The versioned JSON that holds a `TableMixture`, in a model file and in a pickle alike.

Files of every version must load for ever, and score as they did. A reader refuses keys that it does
not know, so anything added here needs a new version.
"""

import json
from typing import NamedTuple

from gakde._density.density import Density
from gakde._density.parameters import check_names
from gakde._files import table_migration
from gakde._files.density_format import decode_density, encode_density
from gakde._files.json_values import (
    Pairs,
    check_header,
    format_object,
    inconsistent,
    read_labels,
)
from gakde._files.schema_format import decode_schema, encode_schema
from gakde._schema.schema import Schema
from gakde._typing import Names

FORMAT = "gakde.TableMixture"
VERSION = 2
KEYS = ("format", "version", "feature_names", "threshold", "columns", "density")


class TableParts(NamedTuple):
    """All that defines a `TableMixture`."""

    density: Density
    feature_names: Names | None
    threshold: float | None
    schema: Schema | None  # None in version 1, whose columns are the density's fields


def encode_table(parts: TableParts) -> str:
    """Write ASCII. Each number has the fewest digits that restore it."""
    header = FORMAT, VERSION, parts.feature_names, parts.threshold
    schema = parts.schema or Schema.of_fields(parts.density.fields, parts.feature_names)
    entries = [*map(json.dumps, header), encode_schema(schema), encode_density(parts.density)]
    return format_object(KEYS, entries) + "\n"


def decode_table(pairs: Pairs) -> TableParts:
    """Check the file's form, and that its parts make a density."""
    is_old = dict(pairs).get("version") == 1
    entries = check_header(pairs, FORMAT, VERSION, table_migration.KEYS if is_old else KEYS)
    names, threshold = read_labels(entries)
    described = table_migration.migrate(entries) if is_old else entries["density"]
    if type(described) is not tuple:
        raise inconsistent('"density" must be an object.')
    density = decode_density(described)
    schema = None if is_old else decode_schema(entries, names, density.fields)
    try:
        n_columns = len(density.fields if schema is None else schema.columns)
        names = None if names is None else check_names(names, n_columns)
    except ValueError as error:
        raise inconsistent(str(error)) from None
    return TableParts(density, names, threshold, schema)
