"""Decides which of a column's values get codes, and which are left for a warp."""

from typing import NamedTuple

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.dependence.observations import Observations
from gakde._data.measures import check_spread
from gakde._data.profile import ColumnProfile
from gakde._data.table import Table
from gakde._progress import warn_caller
from gakde._schema.field import Field
from gakde._schema.inference import infer_kind
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind
from gakde.exceptions import DegenerateDataWarning

# A whole number with this share of its column gets a code, for a kernel would fit inside its cell.
HEAVY_SHARE = 0.3
# So does one with this share, if it has this many times the rows of either neighbour.
PEAK_SHARE, PEAK_RATIO = 0.15, 3.0
# A column with more than this share on one value keeps its codes.
WIDEST_CELL = 0.7


class Column(NamedTuple):
    """A field whose warp is yet to be chosen, and the values that the warp will get."""

    field: Field
    rest: ColumnProfile | None = None
    # For a few whole numbers in a row, such as a rating: the same column with no codes.
    ordered: "Column | None" = None


def describe_columns(table: Table, observations: Observations) -> list[Column]:
    """Return each column of a table that `read_table` made."""
    rows = observations.rows
    counts = rows.weights * (observations.effective_rows / rows.weights.sum())
    repeats = np.bincount(observations.indices, minlength=len(rows)).astype(float)
    columns = [
        _describe_column(kind, cells, counts, repeats)
        for kind, cells in zip(table.schema.kinds, rows.values.T, strict=True)
    ]
    for j, (_, rest, _) in enumerate(columns):
        if rest is not None and len(rest) > 1:
            reach = np.abs(rest.values[[0, -1]] - rest.quantile([0.5])).max()
            check_spread(rest.spread, reach, j, table.names)
    if blank := [j for j, column in enumerate(columns) if column.field.is_blank]:
        warn_caller(
            f"X holds only gaps in {', '.join(describe_column(j, table.names) for j in blank)}. "
            "The model will ignore what is there, and cannot fill it. Drop what is empty.",
            DegenerateDataWarning,
        )
    return columns


def _describe_column(kind: Kind | None, cells: Floats, counts: Floats, repeats: Floats) -> Column:
    if isinstance(kind, Category):
        return Column(Field.of_category(kind))
    tally = ColumnProfile.of(
        cells, counts, repeats, None if kind is None else isinstance(kind, Integer)
    )
    declared, kind = kind is not None, kind or infer_kind(tally)
    points = np.array(getattr(kind, "points", None) or (), float)
    rest = tally.only(~np.isin(tally.values, points))
    if tally.whole and len(rest):
        # Any whole number has a probability, so which of them get codes is the fit's own affair.
        shares = np.r_[0, rest.counts / rest.total, 0]
        peaks = np.maximum(PEAK_RATIO * np.maximum(shares[:-2], shares[2:]), PEAK_SHARE)
        coded = (shares[1:-1] > np.minimum(peaks, HEAVY_SHARE)) & (rest.repeats > 10)
        coded |= rest.has_few_values or (~coded).sum() == 1
        points, rest = np.union1d(points, rest.values[coded]), rest.only(~coded)
    if not len(rest):
        return Column(Field(kind, points, None, declared), None, _as_ordered(kind, tally, declared))
    return Column(Field(kind, points, Warp.identity(), declared), rest)


def _as_ordered(kind: Kind, tally: ColumnProfile, declared: bool) -> Column | None:
    if not isinstance(kind, Integer) or kind.points or len(tally) < 3:
        return None
    if (np.diff(tally.values) != 1).any() or tally.counts.max() > WIDEST_CELL * tally.total:
        return None
    kind = kind if declared else Integer(tally.values[0], tally.values[-1])
    return Column(Field(kind, np.empty(0), Warp.identity(), declared), tally)
