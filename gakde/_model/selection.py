"""Finds the columns that a query names, by number or by name."""

from collections.abc import Iterable, Mapping, Set
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from gakde._frames.arrays import as_frame, as_row, column_names, describe_column
from gakde._schema.batch import Batch
from gakde._schema.equivalence import respelt
from gakde._schema.schema import Schema
from gakde._typing import Names

Column: TypeAlias = int | str
Columns: TypeAlias = Column | Iterable[Column]


class Position(int):
    """A column's number that is never taken for a label, as a plain integer may be."""

    __slots__ = ()


def find_columns(columns: Any, n_features: int, names: Names | None, name: str) -> list[int]:
    """Return the numbers of one or more different columns, in the order given."""
    if isinstance(columns, Set) and not isinstance(columns, type({}.keys())):
        raise ValueError(f"{name} is a set, which has no order. Give a list.")
    is_name = isinstance(columns, tuple) and str(columns) in (names or ())  # of a MultiIndex
    single = is_name or isinstance(columns, str | bytes) or not np.iterable(columns)
    if isinstance(columns, range) and columns == range(n_features):
        columns = map(Position, columns)
    numbers: list[int] = []
    for column in [columns] if single else columns:
        number = _find_column(column, n_features, names, name)
        if number in numbers:
            raise ValueError(f"{name} holds {describe_column(number, names)} more than once.")
        numbers.append(Position(number))
    if not numbers:
        raise ValueError(f"{name} is empty: give at least one column.")
    return numbers


def other_columns(given: list[int], n_features: int, name: str) -> list[int]:
    """Return the columns that are not given, of which there must be one."""
    if len(given) == n_features:
        raise ValueError(f"{name} holds every column of the model. Leave at least one out.")
    return [Position(column) for column in range(n_features) if column not in given]


def find_values(values: Any, n_features: int, names: Names | None) -> dict[int, Any]:
    """Return the values of a mapping, or of one labelled row, by their columns' numbers."""
    if not isinstance(values, Mapping):
        frame = as_frame(values) or as_row(values)
        if frame is None or frame.shape[:-1] not in ((), (1,)):
            raise ValueError(
                "values must be one row that maps columns to values, as {'age': 30} does, not "
                f"{values!r:.80}."
            )
        pairs = zip(frame.keys, column_names(frame) or frame.labels, strict=True)
        values = {
            label if label in (names or ()) else key: frame.pick(index, np.array([0]))[0]
            for index, (key, label) in enumerate(pairs)
        }
    given = find_columns(list(values), n_features, names, "values")
    return dict(zip(given, values.values(), strict=True))


def given_rows(x: Any, given: list[int], names: Names | None) -> Batch:
    """Return the rows of x, which holds only the given columns."""
    wanted, numbers = names and tuple(names[column] for column in given), tuple(map(str, given))
    labels = set(column_names(x) or ())
    # Columns cut from a numbered frame keep their numbers in the model, not their positions in x.
    if labels == set(numbers) and labels != set(wanted or ()):
        wanted = numbers
    return Batch(Schema.plain(len(given), wanted), x, partial=False)


def _find_column(column: Any, n_features: int, names: Names | None, name: str) -> int:
    if isinstance(column, str | tuple) and names is not None:
        [spelt] = [str(column)] if str(column) in names else respelt([str(column)], names)
        if spelt in names:
            return names.index(spelt)
    if isinstance(column, Integral) and not isinstance(column, bool):
        number = int(column)
        # A frame's integer labels are kept as text.
        label = None if isinstance(column, Position) else str(number)
        labelled = names.index(label) if names and label in names else None
        if 0 <= number < n_features:
            if names and labelled not in (None, number):
                raise ValueError(
                    f"{name} holds {number}, which is ambiguous: it is the label of one column and "
                    f"the position of another. Write {label!r} for the first, or "
                    f"{names[number]!r} for the second."
                )
            return number
        if labelled is not None:
            return labelled
    known = "and have no names" if names is None else f"and named {list(names)!r:.400}"
    raise ValueError(
        f"{name} holds the unknown column {column!r:.80}. "
        f"The model's columns are numbered from 0 to {n_features - 1}, {known}."
    )
