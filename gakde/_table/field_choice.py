"""Decides which of a field's values are points, what its step is, and how it may be warped."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gakde._engine.runtime import in_parallel
from gakde._frames.arrays import describe_column
from gakde._progress import warn_caller
from gakde._rows.measures import check_spread
from gakde._rows.observations import Observations
from gakde._rows.table import Table
from gakde._schema.field import Field
from gakde._schema.profile import FEWEST_HEAPS, HEAP_HEIGHT, ColumnProfile
from gakde._schema.warp import Warp
from gakde._table.warp_candidates import NO_WARPS, PLAIN, Candidate, Candidates, suggest_warps
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind, Real
from gakde.exceptions import DegenerateDataWarning

# A whole number with this share of its field is a point, as it may be a case apart.
HEAVY_SHARE = 0.3
# So is one with this share, if it has this many times the rows of either neighbour.
PEAK_SHARE, PEAK_RATIO = 0.15, 3.0
# A field is censored at its bounds, and not reflected, if it spreads over fewer steps than this.
COARSE_SPREAD = 20
# A heap has at least this many rows. Heaps may be points if they have this share of all rows.
HEAP_ROWS, LEAST_HEAPED, MOST_HEAPS = 4, 0.15, 250
# A field is sparse if less than this share of its rows lie off its points. A trial has too few of
# those to test their heaps, which are therefore points from the start, if they have most of them.
SPARSE_SHARE, MOSTLY_HEAPED = 0.25, 0.75
# It takes this many gaps between values to show that they were rounded in another unit.
FEWEST_GAPS = 15
# Columns longer than this are described side by side. Shorter ones spend their time in Python.
LONG_COLUMN = 40_000
# Beyond this many steps from zero, float64 cannot count them reliably.
MOST_STEPS = 1e13
# Upper bounds that shares and percentages have.
CEILINGS = (1, 100)
LEAST_ONES = 20


@dataclass(frozen=True, eq=False)
class FieldChoice:
    """One way to model a field: which values are points, and the candidate warp for the rest."""

    unwarped: Field
    profile: ColumnProfile | None  # of all its values, unless it is a category
    candidate: Candidate = PLAIN

    @cached_property
    def rest(self) -> ColumnProfile | None:
        """The profile of the values that have a number, in steps if there are any."""
        field, profile = self.unwarped, self.profile
        if field.warp is None or profile is None:
            return None
        rest = profile.only(~np.isin(profile.values, field.points))
        if not field.step:
            return rest
        steps = field.to_steps(rest.values)
        whole = field.whole or not _is_converted(steps)
        return ColumnProfile.of(steps, rest.counts, rest.repeats, whole)

    @cached_property
    def field(self) -> Field:
        """The field with its warp, which closes up the steps that points have taken."""
        field, (first, last) = self.unwarped, self.unwarped.ends
        if self.rest is None:
            return field
        if not field.step:
            return replace(field, warp=self.candidate.warp)
        warp, half = self.candidate.warp, field.step / 2
        if not warp.is_linear:
            warp = Warp(warp.knots * field.step, warp.scales * field.step)
        # A fill value far from the others needs no such care.
        low, high = field.step * (self.rest.values[[0, -1]] + [-1, 1])
        is_hole = (field.points > max(first, low - half)) & (field.points < min(last, high + half))
        steps = field.to_steps(field.points[is_hole])
        holes = field.step * steps[field.from_steps(steps) == field.points[is_hole]]
        warp = warp.without(holes - half, holes + half)
        return replace(field, warp=warp, censored=self.rest.spread < COARSE_SPREAD)

    @cached_property
    def warps(self) -> Candidates:
        """Return the warps that the field's own values suggest."""
        field = self.unwarped
        if self.rest is None or field.period:
            return NO_WARPS
        low, high = np.divide(field.edges, field.step or 1)
        return suggest_warps(self.rest, (low, high))

    def warped(self, candidate: Candidate) -> "FieldChoice":
        """Return the choice with another warp."""
        if candidate is self.candidate:
            return self
        other = replace(self, candidate=candidate)
        vars(other).update(rest=self.rest, warps=self.warps)
        return other

    def as_number(self) -> "FieldChoice":
        """Return a few whole numbers in a row, such as a rating, as one censored number."""
        field, profile = self.unwarped, self.profile
        if field.warp is not None or profile is None or not isinstance(field.kind, Integer):
            return self
        if field.kind.points or len(profile) < 3 or (np.diff(profile.values) != field.step).any():
            return self
        kind = field.kind if field.declared else Integer(*profile.values[[0, -1]])
        choice = FieldChoice(Field(kind, np.empty(0), Warp.identity(), field.declared), profile)
        return choice.warped(choice.warps.best)

    def with_heaps_as_points(self, least_share: float = LEAST_HEAPED) -> "FieldChoice":
        """Return the choice in which popular whole numbers are points, if they have this share."""
        field, rest = self.unwarped, self.rest
        if rest is None or not field.whole or len(rest) < FEWEST_HEAPS:
            return self
        is_heap = rest.repeats >= np.maximum(HEAP_ROWS, np.sort(rest.repeats)[-MOST_HEAPS:][0])
        is_heap &= rest.repeats > HEAP_HEIGHT * _local_mean(rest)
        if is_heap.sum() < FEWEST_HEAPS or rest.counts[is_heap].sum() < least_share * rest.total:
            return self
        if (~is_heap).sum() < 2:
            return self.as_points()
        points = np.union1d(field.points, field.from_steps(rest.values[is_heap]))
        choice = FieldChoice(replace(field, points=points), self.profile)
        kind = Candidates._fields[self.warps.index(self.candidate)]
        return choice.warped(getattr(choice.warps, kind))

    def as_points(self) -> "FieldChoice":
        """Return the choice in which every value is a point."""
        field, profile = self.unwarped, self.profile
        assert profile is not None
        kind = field.kind
        if isinstance(kind, Real):
            kind = Real(kind.lower, kind.upper, points=profile.values.tolist())
        points = np.union1d(field.points, profile.values)
        return FieldChoice(Field(kind, points, None, field.declared), profile)


def _is_converted(steps: Floats) -> bool:
    """Say whether values were rounded in another unit, as minutes are that were timed in seconds.

    They then lie a few steps apart, and each stands for the steps around it: it is no heap. Prices
    that lie exactly 5 or 100 steps apart are heaps.
    """
    gaps = np.diff(steps)
    if len(gaps) < FEWEST_GAPS:
        return False
    gap, larger = np.quantile(gaps, [0.15, 0.35], method="lower")
    is_round = gap % 5 == 0 and np.mean(np.abs(gaps - gap) == 1) < 0.05
    return bool(gap >= 3 and larger <= gap + 1 and not is_round)


def _local_mean(steps: ColumnProfile) -> Floats:
    """Return the mean number of rows on the steps around each value."""
    totals = np.r_[0, np.cumsum(steps.repeats)]
    first, last = np.searchsorted(steps.values, [steps.values - 12.5, steps.values + 12.5])
    return np.asarray((totals[last] - totals[first] - steps.repeats) / 24)


def describe_fields(table: Table, observations: Observations, n_threads: int) -> list[FieldChoice]:
    """Return the first choice for each field: its best warp, and only its evident points."""
    assert table.schema is not None
    rows = observations.rows
    counts = rows.weights * (observations.effective_rows / rows.weights.sum())
    repeats = np.bincount(observations.indices, minlength=len(rows)).astype(float)
    # Each job holds about ten copies of its column, so their number bounds the memory.
    n_threads = min(n_threads, 1 + rows.values.shape[1] // 8) if len(rows) > LONG_COLUMN else 1
    columns = zip(table.schema.kinds, rows.values.T, strict=True)
    choices = in_parallel(lambda one: _describe_field(*one, counts, repeats), columns, n_threads)
    for j, choice in enumerate(choices):
        if (rest := choice.rest) is not None and len(rest) > 1:
            check_spread(
                rest.spread, np.abs(rest.values[[0, -1]] - rest.median).max(), j, table.names
            )
    if blank := [j for j, choice in enumerate(choices) if choice.unwarped.is_blank]:
        subjects = ", ".join(describe_column(j, table.names) for j in blank)
        warn_caller(
            f"X holds only missing values in {subjects}. The model will ignore what is there, and "
            "cannot fill it. Drop what is empty.",
            DegenerateDataWarning,
        )
    is_alone = sum(choice.rest is not None for choice in choices) == 1
    return in_parallel(lambda choice: _first_choice(choice, is_alone), choices, n_threads)


def _first_choice(choice: FieldChoice, is_alone: bool) -> FieldChoice:
    choice = choice.warped(choice.warps.alone if is_alone else choice.warps.best)
    rest, profile = choice.rest, choice.profile
    if rest is not None and profile is not None and rest.total < SPARSE_SHARE * profile.total:
        return choice.with_heaps_as_points(MOSTLY_HEAPED)
    return choice


def _describe_field(
    kind: Kind | None, cells: Floats, counts: Floats, repeats: Floats
) -> FieldChoice:
    if isinstance(kind, Category):
        return FieldChoice(Field.of_category(kind), None)
    whole = None if kind is None else isinstance(kind, Integer)
    profile = ColumnProfile.of(cells, counts, repeats, whole)
    declared, kind = kind is not None, kind or infer_kind(profile)
    points = np.array(getattr(kind, "points", None) or (), float)
    rest = profile.only(~np.isin(profile.values, points))
    if profile.whole and len(rest):
        # Any whole number has a probability, so which of them get codes is the fit's own affair.
        shares = np.r_[0, rest.counts / rest.total, 0]
        peaks = np.maximum(PEAK_RATIO * np.maximum(shares[:-2], shares[2:]), PEAK_SHARE)
        coded = (shares[1:-1] > np.minimum(peaks, HEAVY_SHARE)) & (rest.repeats > 10)
        coded |= rest.has_few_values or (~coded).sum() == 1
        points, rest = np.union1d(points, rest.values[coded]), rest.only(~coded)
    if not len(rest):
        return FieldChoice(Field(kind, points, None, declared), profile)
    has_step = rest.step != profile.whole and np.abs(rest.values).max() < MOST_STEPS * rest.step
    if has_step and not declared and isinstance(kind, Real | Integer):
        kind = type(kind)(kind.lower, kind.upper, points=kind.points, step=rest.step)
    if len(profile) > LONG_COLUMN:  # a warp needs only some of so many values, and the extremes
        some = np.arange(0, len(cells), 1 + len(cells) // LONG_COLUMN)
        some = np.union1d(some, [np.argmax(cells == end) for end in rest.values[[0, -1]]])
        profile = ColumnProfile.of(cells[some], counts[some], repeats[some], profile.whole)
    return FieldChoice(Field(kind, points, Warp.identity(), declared), profile)


def infer_kind(profile: ColumnProfile) -> Real | Integer:
    """Return the kind of a column of numbers."""
    if not len(profile):
        return Real()
    # A point counts toward the bounds, unless it is a fill value.
    body = profile.only(~(profile.fill_values & profile.points))
    low, high = body.values[0], body.values[-1]
    reach = 2 * (high - low)
    lower = 0 if 0 <= low <= reach and high > 0 else None
    # A count that often is 1 and never 0, as the size of a household or of an order.
    if profile.whole and low == 1 < high and body.counts[0] >= max(LEAST_ONES, body.total / 100):
        lower = 1
    upper = 0 if -reach <= high <= 0 and low < 0 else None
    for ceiling in CEILINGS:
        if lower is not None and 0.98 * ceiling < high <= ceiling and _stops_abruptly(body):
            upper = ceiling
    kind = Integer if profile.whole else Real
    return kind(lower, upper, points=profile.values[profile.points].tolist())


def _stops_abruptly(profile: ColumnProfile) -> bool:
    """Say whether the values stop abruptly at the top, rather than thin out."""
    low, top, high = profile.quantile([0, 0.95, 1])
    return bool(high - top < 0.1 * (high - low) or len(profile) == 2)
