"""Ties a row's timestamps together, so that "shipped before ordered" is odd."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from gakde._schema.kinds.column import SchemaColumn
from gakde._schema.kinds.durations import DAY
from gakde._schema.kinds.timestamps import FARTHEST, LaterColumn, TimestampColumn
from gakde._schema.kinds.zones import from_wall, to_wall
from gakde._typing import Floats


def link_timestamps(columns: Sequence[SchemaColumn], values: Floats) -> list[SchemaColumn]:
    """Learn each timestamp's period from the training values, and tie the others to one anchor.

    The anchor is the first of those that are missing least, and has a time of day if any does.
    """
    linked = list(columns)
    times = {
        j: column.learnt(values[:, j])
        for j, column in enumerate(columns)
        if isinstance(column, TimestampColumn)
    }
    if not times:
        return linked
    ranks = {
        j: (not c.parts, c.end - c.start > FARTHEST, np.isnan(values[:, j]).sum(), c.step == DAY)
        for j, c in times.items()
    }
    first = min(ranks, key=ranks.__getitem__)
    for j, column in times.items():
        on_wall = None in (column.zone, times[first].zone) or column.step == DAY
        settings: Any = {one.name: getattr(column, one.name) for one in fields(column)}
        later = LaterColumn(**settings | {"parts": ()}, anchor=first, on_wall=on_wall)
        distances = later.distances(later.origins(times[first], values[:, first]), values[:, j])
        # The distance of a constant date, such as a snapshot's, would only tell the anchor's date.
        is_tied = j != first and _range(distances) < 3 * _range(values[:, j])
        linked[j] = later if is_tied else column
    return linked


def origins_of(column: LaterColumn, columns: Sequence[SchemaColumn], values: Floats) -> Floats:
    """Return what a column's distances count from, in each row of all the columns' values."""
    if column.anchor is None:
        return np.full(len(values), np.nan if column.origin is None else column.origin)
    anchor = columns[column.anchor]
    assert isinstance(anchor, TimestampColumn)
    return column.origins(anchor, values[:, column.anchor])


def decode_anchor(
    anchor: TimestampColumn,
    cells: Floats,
    later: list[tuple[LaterColumn, Floats, Floats]],
    rng: "np.random.Generator | None",
) -> Floats:
    """Choose the anchor's values, given each later column with its distances and its known values.

    A known value settles the anchor. The others should come to lie in their own training periods.
    """
    later = [(c, np.where(np.abs(d) < FARTHEST, d, np.nan), known) for c, d, known in later]
    window = np.array([[anchor.start], [anchor.end]]).repeat(len(cells), axis=1)
    for column, distances, _ in later:
        ends = np.array([column.start, column.end + (column.step == DAY) * (DAY - 1)])
        if not column.on_wall:
            ends = to_wall(from_wall(ends, column.zone), anchor.zone)
        window[0], window[1] = (
            np.fmax(window[0], ends[0] - distances),
            np.fmin(window[1], ends[1] - distances),
        )
    values, settled = anchor.decode(cells, rng, window), np.full(len(cells), np.nan)
    for column, distances, known in later:
        times = column.times(known) - distances
        times[np.abs(times - anchor.start) > FARTHEST] = np.nan
        if column.step == DAY:  # a date leaves the time of day open
            times = np.rint(times / DAY) * DAY + to_wall(values, anchor.zone) % DAY
        settled = np.fmin(settled, from_wall(times, anchor.zone) if column.on_wall else times)
    return np.where(np.isnan(settled), values, anchor.on_grid(settled))


def _range(values: Floats) -> float:
    """Return the distance between the quartiles; infinite if there are no values."""
    seen = values[~np.isnan(values)]
    return float(np.ptp(np.quantile(seen, [0.25, 0.75]))) if len(seen) else np.inf
