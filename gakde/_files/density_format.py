"""A table's density as a JSON object. docs/deployment.md specifies it."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from gakde._density.density import Density
from gakde._density.kernels import Kernels, Structure, join_tables
from gakde._density.parameters import check_covariances
from gakde._engine.scorer import pack
from gakde._engine.table_scorer import MOST_COMBINATIONS, CodeNode, parents_first
from gakde._files.field_format import (
    LARGEST,
    describe_field,
    field_keys,
    read_field,
    read_objects,
    read_relation,
    read_shaped,
    read_vector,
)
from gakde._files.json_values import (
    SUM_TOLERANCE,
    Pairs,
    check_keys,
    format_object,
    inconsistent,
    read_array,
    read_weights,
    show,
)
from gakde._schema.encoder import Encoder
from gakde._typing import Floats
from gakde.exceptions import ModelFileError

KEYS = (
    "rare", "fields", "n_hidden", "indicated", "codes", "relations", "weights", "background",
    "centers", "covariances", "masses", "visible", "given",
)  # fmt: skip
# These bound the time and memory that a file can cost. They may rise, but must never fall.
MAX_FIELDS, MAX_RELATIONS = 1 << 10, 1 << 8
MAX_LEVEL_VALUES = 1 << 25  # all codes' levels, times the kernels or the numbers

Item = TypeVar("Item")


def encode_density(density: Density) -> str:
    """Write ASCII, with a field, a code or a kernel to a line."""
    encoder, kernels, given = density.encoder, density.kernels, density.given
    codes = [
        {
            "parent": None if parent < 0 else parent,
            "table": table.tolist(),
            "shifts": shifts.tolist() if shifts.any() else None,
        }
        for parent, table, shifts in density.structure.nodes(kernels.probabilities)
    ]
    arrays = kernels.centers, kernels.covariances, density.masses
    entries = [
        json.dumps(encoder.rare),
        _lines([describe_field(field) for field in encoder.fields]),
        json.dumps(encoder.n_hidden),
        json.dumps(encoder.indicated or None),
        _lines(codes),
        _lines([relation._asdict() for relation in density.relations]),
        json.dumps(kernels.weights.tolist()),
        json.dumps(np.flatnonzero(kernels.is_background).tolist() or None),
        *("null" if one is None or not one.size else _lines(one.tolist()) for one in arrays),
        json.dumps(density.visible),
        json.dumps(None if given is None else [None if x != x else x for x in given.tolist()]),
    ]
    return format_object(KEYS, entries, "  ")


def _lines(items: Sequence[Any]) -> str:
    return "[\n      " + ",\n      ".join(map(json.dumps, items)) + "\n    ]" if items else "[]"


def decode_density(pairs: Pairs) -> Density:
    """Check all that the compiled code relies on, and that the parts make a density."""
    entries = check_keys(pairs, KEYS)
    weights, rare, n_hidden = read_weights(entries), entries["rare"], entries["n_hidden"]
    if (weights <= 0).any():
        raise inconsistent('"weights" must all be above zero.')
    if not (type(rare) is float and 0 < rare < 1):
        raise inconsistent(f'"rare" must be a number in (0, 1), not {show(rare)}.')
    fields = read_each(entries, "fields", lambda one: read_field(check_keys(one, field_keys(one))))
    if not 0 < len(fields) <= MAX_FIELDS:
        raise inconsistent(f'"fields" must not be empty, nor more than {MAX_FIELDS:,}.')
    if type(n_hidden) is not float or n_hidden not in range(len(fields)):
        raise inconsistent(f'"n_hidden" must be a count below the fields\', not {show(n_hidden)}.')
    encoder = Encoder(
        tuple(fields), rare, int(n_hidden), _indices(entries, "indicated", len(fields))
    )
    k, d = len(weights), len(encoder.numbers)
    nodes = _read_nodes(entries, encoder, k)
    own = join_tables([node.table for node in nodes if node.table.ndim == 3], k)
    is_background = np.isin(np.arange(k), _indices(entries, "background", k))
    kernels = Kernels.finished(weights, *_read_gaussians(entries, k, d), own, is_background)
    shared = {code: node.table for code, node in enumerate(nodes) if node.table.ndim == 2}
    structure = Structure(tuple(n.parent for n in nodes), shared, tuple(n.shifts for n in nodes))
    if len(relations := read_objects(entries, "relations")) > MAX_RELATIONS:
        raise inconsistent('there are more "relations" than the columns could obey.')
    masses = None if entries["masses"] is None else read_shaped(entries, "masses", (k, d))
    if masses is not None and not ((masses > 1e-100) & (masses < 1e100)).all():
        raise inconsistent('"masses" must lie between 1e-100 and 1e100.')
    equations = tuple(read_relation(one, fields) for one in relations)
    density = Density(encoder, kernels, structure, equations, masses=masses)
    return _read_view(entries, density)


def read_each(entries: dict[str, Any], key: str, read: Callable[[Pairs], Item]) -> list[Item]:
    """Read a list of objects, and say which of them an error is about."""
    items = []
    for index, pairs in enumerate(read_objects(entries, key)):
        try:
            items.append(read(pairs))
        except ValueError as error:
            reason = str(error).removeprefix(str(inconsistent("")))
            raise inconsistent(f'in "{key}"[{index}], {reason}') from None
    return items


def _indices(entries: dict[str, Any], key: str, count: int) -> tuple[int, ...]:
    indices = read_vector(entries, key)
    if len(set(indices).intersection(range(count))) < len(indices):
        raise inconsistent(f'"{key}" must be null, or different whole numbers below {count}.')
    return tuple(map(int, indices))


def _read_gaussians(entries: dict[str, Any], k: int, d: int) -> tuple[Floats, Floats]:
    centers = read_shaped(entries, "centers", (k, d))
    covariances = read_shaped(entries, "covariances", (k, d, d))
    try:
        if d:
            check_covariances(covariances, k, d)
            pack(centers, np.ones(k), covariances)
    except ValueError as error:
        raise inconsistent(str(error)) from None
    if (np.abs(centers) > LARGEST).any() or (np.abs(covariances) > LARGEST**2).any():
        raise inconsistent(f'"centers" and deviations must stay within {LARGEST:g}.')
    return centers, covariances


def _read_nodes(entries: dict[str, Any], encoder: Encoder, k: int) -> list[CodeNode]:
    wanted = [encoder.fields[j].n_codes for j in encoder.codes]
    wanted += [0] * encoder.n_hidden + [2] * len(encoder.indicated)  # 0 stands for any number
    d = len(encoder.numbers)
    if len(read_objects(entries, "codes")) != len(wanted):
        raise inconsistent(f'"codes" must have {len(wanted)} objects to match "fields".')
    tables = read_each(entries, "codes", lambda one: _read_code(one, k, d, len(wanted)))
    n_levels = [table.shape[-1] for _, table, _ in tables]
    if (sum(n_levels) + MOST_COMBINATIONS) * max(k, d) > MAX_LEVEL_VALUES:
        raise ModelFileError("It is too large for a model file: it has too many levels.")
    for code, (parent, table, _) in enumerate(tables):
        shape = 1 if parent < 0 else n_levels[parent], wanted[code] or n_levels[code]
        if table.shape[-2:] != shape:
            raise inconsistent(f'in "codes"[{code}], "table" must end in the shape {shape}.')
    if any(shifts is not None for *_, shifts in tables[len(tables) - len(encoder.indicated) :]):
        raise inconsistent('the "codes" of "indicated" fields must have no "shifts".')
    if len(parents_first([parent for parent, _, _ in tables])) < len(tables):
        raise inconsistent('the parents of the "codes" must form no cycle.')
    return [
        CodeNode(parent, table, np.zeros((table.shape[-1], d)) if shifts is None else shifts)
        for parent, table, shifts in tables
    ]


def _read_code(pairs: Pairs, k: int, d: int, n_codes: int) -> tuple[int, Floats, Floats | None]:
    entries = check_keys(pairs, ("parent", "table", "shifts"))
    parent, nested = entries["parent"], entries["table"]
    if parent is not None and not (type(parent) is float and parent in range(n_codes)):
        raise ModelFileError(f'"parent" must be null or the index of a code, not {show(parent)}.')
    for _ in range(2):
        nested = nested[0] if type(nested) is list and nested else None
    table = read_array(entries, "table", 3 if type(nested) is list else 2)
    if table.ndim == 3 and len(table) != k:
        raise ModelFileError(
            f'"table" must be shared, or have the shape ({k}, ...) of the kernels.'
        )
    in_range = ((table > 0) & (table <= 1)).all()
    if not in_range or np.abs(table.sum(axis=-1) - 1).max() > SUM_TOLERANCE:
        raise ModelFileError('each row of a "table" must be above zero, and sum to 1.')
    shifts = None
    if entries["shifts"] is not None:
        shifts = read_shaped(entries, "shifts", (table.shape[-1], d))
        if (np.abs(shifts) > LARGEST).any():
            raise ModelFileError(f'"shifts" must stay within {LARGEST:g}.')
    return -1 if parent is None else int(parent), table, shifts


def _read_view(entries: dict[str, Any], density: Density) -> Density:
    n_fields, given = len(density.fields), entries["given"]
    if entries["visible"] is None and given is None:
        return density
    visible = _indices(entries, "visible", n_fields)
    is_row = type(given) is list and len(given) == n_fields
    if not (visible and is_row and all(x is None or type(x) is float for x in given)):
        raise inconsistent('"visible" needs a "given" with a number or null for each field.')
    if any(given[j] is not None for j in visible):
        raise inconsistent('a "visible" field cannot be "given" too.')
    try:
        return density.condition(np.array(given, float), visible)
    except ValueError as error:
        raise inconsistent(str(error)) from None
