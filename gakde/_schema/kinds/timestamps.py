"""Columns of dates and times: `Timestamp`.

A value is the seconds since 1970: in UTC if the column has a zone, and else on its own clock. New
rows lie past the last training date, so the density never sees the value itself. It sees what
recurs on the zone's clocks, or else the distance from another timestamp of the row, its *anchor*.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gakde._engine import table as table_loops
from gakde._frames.frames import Frame
from gakde._schema.kinds.clocks import (
    EARLIEST,
    EPOCH,
    LATEST,
    LEAST_EPOCH,
    TimeStyle,
    from_wall,
    styles_of,
    to_wall,
)
from gakde._schema.kinds.column import Reading, SchemaColumn
from gakde._schema.kinds.durations import DAY, in_seconds, show_duration
from gakde._typing import Floats, Generator
from gakde.columns import Category, Kind, _is_missing

HOUR = 3_600
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
)
# In the order of the core's gk_calendar_part.
LEVELS: dict[str, tuple[Any, ...]] = {
    "hour": tuple(range(24)),
    "weekday": WEEKDAYS,
    "month": MONTHS,
    "date": ("given",),
}
# A column in which nothing recurs has just this part, by which a row that lacks it can be odd.
ONLY_GIVEN = ("date",)
# A part counts if the training period comes within a day of covering it twice.
LEAST_SPANS = {"hour": DAY, "weekday": 13 * DAY, "month": 700 * DAY}
# A date this far from its anchor stands for "never", as 9999-12-31 does. Its distance is cut off
# here, so that it is one point of mass that does not move as time passes.
FARTHEST = 1_000 * 365.0 * DAY
# More than there are days from the year 1 to 9999.
MANY_DAYS = 1 << 23


@dataclass(frozen=True, eq=False, kw_only=True)
class TimestampColumn(SchemaColumn):
    """Its fields are categories: the `parts` of the calendar that recurred in the fit."""

    zone: str | None = None
    style: TimeStyle = TimeStyle("naive")  # noqa: RUF009  (in the training table)
    # The training period on the zone's clocks, and the grid that its times lay on: at most a day.
    start: float = 0.0
    end: float = 0.0
    step: float = 1.0
    day_of_month: int = 0  # if all dates had the same; -1 for the last
    parts: tuple[str, ...] = ()

    def learnt(self, values: Floats) -> Self:
        """Return the column with the period, the grid and the parts that these values show."""
        walls = np.unique(to_wall(values[~np.isnan(values)], self.zone))
        start, end = float(walls[0]), float(walls[-1])
        ticks = np.rint((walls - start) * 1e6).astype(np.int64)
        # Fractions of a second are exact only to about a microsecond, so try milliseconds too.
        coarse = np.rint(ticks, dtype=float) if (walls % 1 == 0).all() else ticks.round(-1)
        step = int(np.gcd.reduce(coarse.astype(np.int64), initial=DAY * 10**6)) / 1e6
        step = step if step >= 1e-3 else 1e-6
        days, day_of_month = np.unique(walls // DAY), 0
        for candidate in (-1, int(_day_of_month(days[:1])[0])):
            if len(days) > 2 and _falls_on(days, candidate).all():
                day_of_month = candidate
        varies = {"hour": step < DAY, "weekday": not day_of_month, "month": True}
        parts = tuple(p for p, least in LEAST_SPANS.items() if varies[p] and end - start >= least)
        return replace(
            self,
            start=start,
            end=end,
            step=step,
            day_of_month=day_of_month,
            parts=parts or ONLY_GIVEN,
        )

    @cached_property
    def field_kinds(self) -> dict[str, Kind | None]:
        return {part: Category(LEVELS[part]) for part in self.parts}

    @property
    def is_direct(self) -> bool:
        return False

    def value_of(self, given: Any) -> float:
        if _is_missing(given) or (isinstance(given, str) and given.strip() in ("", "NaT")):
            return math.nan
        time = self._style_of(given).parse(given, self.zone is not None)
        if isinstance(given, np.datetime64) and time is None:
            raise ValueError("which lies outside the years 1 to 9999. Mend it, or make it missing.")
        if time is None and isinstance(given, str) and not given.isdigit() and styles_of(given):
            raise ValueError(
                "whose day and month are not written as the fit's were, and could be swapped. "
                "Convert the column to timestamps, giving its format."
            )
        if time is None:
            own = f", or as {self.style.pattern!r}" if self.style.name in ("text", "digits") else ""
            raise ValueError(
                "which is no date. Convert it to a timestamp, or write it as "
                f"'2024-01-31 09:30'{own}."
            )
        if time.tzinfo is not None and self.zone is None:
            raise ValueError(
                "which has a time zone, but the fit's times had none. Convert it to the clock that "
                "those were on, and drop the zone."
            )
        if time.tzinfo is None and self.zone is not None:
            return float(from_wall(np.array([_seconds(time)]), self.zone)[0])
        return _seconds(time)

    def read(self, frame: Frame, index: int, subject: str | None) -> Reading:
        holds = frame.holds(index)
        if holds == "numbers" and (column := frame.column(index)).dtype == np.float32:
            return np.full(len(column), np.nan), ~np.isnan(column)  # it has lost the last digits
        if holds != "times" or (frame.zone(index) is not None and self.zone is None):
            return super().read(frame, index, subject)
        values = in_seconds(frame.column(index))
        if (unreadable := (values < EARLIEST) | (values > LATEST + 1)).any():
            values[unreadable] = np.nan
        return values if frame.zone(index) else from_wall(values, self.zone), unreadable

    def encode(self, values: Floats) -> Floats:
        walls, cells = to_wall(values, self.zone), np.empty((len(values), len(self.parts)))
        for i, part in enumerate(self.parts):
            cells[:, i] = _part(walls, part)
        return cells

    def decode(
        self, cells: Floats, rng: "Generator | None", window: Floats | None = None
    ) -> Floats:
        """Choose times of the training period that have these parts.

        They also keep within `window`, of shape (2, n) and on the zone's clocks, where they can.
        """
        n = len(cells)
        lower, upper = np.broadcast_to(
            [[self.start], [self.end]] if window is None else window, (2, n)
        )
        fractions = np.full((2, n), 0.5) if rng is None else rng.random((2, n))
        parts = dict(zip(self.parts, np.nan_to_num(cells).T, strict=True))
        offset, width = (parts["hour"] * HOUR, HOUR) if "hour" in parts else (np.zeros(n), DAY)

        # Days are sorted by their parts and then by date, so those that suit a row are a run.
        days, codes = self._days
        keys = _key(parts.get("weekday", 0), parts.get("month", 0)) + np.zeros(n)
        first = codes.searchsorted(keys + (lower - offset - width) // DAY + 1)
        stop = codes.searchsorted(keys + (upper - offset) // DAY, "right")
        own = codes.searchsorted([keys - MANY_DAYS / 2, keys + MANY_DAYS / 2])
        chosen = first + (fractions[0] * np.maximum(stop - first, 0)).astype(np.intp)
        begin = days.take(chosen.clip(own[0], own[1] - 1), mode="clip") * DAY + offset

        is_open = stop > first
        low = np.maximum(begin, np.where(is_open, lower, self.start))
        high = np.minimum(begin + width - min(self.step, 1) / 2, np.where(is_open, upper, self.end))
        low, high = np.ceil((low - self.start) / self.step), (high - self.start) // self.step
        ticks = low + np.floor(fractions[1] * np.maximum(high - low + 1, 0))
        walls = np.clip(self.start + ticks * self.step, self.start, self.end)
        return from_wall(np.where(np.isnan(cells).any(axis=1), np.nan, walls), self.zone)

    def on_grid(self, values: Floats) -> Floats:
        """Move values to the nearest times on the training table's grid."""
        walls = to_wall(values.clip(EARLIEST + 2 * DAY, LATEST - 2 * DAY), self.zone)
        moved = self.start + np.rint((walls - self.start) / self.step) * self.step
        if self.day_of_month:
            days, shift = moved // DAY, max(self.day_of_month - 1, -1)
            firsts = _dates(days - shift + 15).astype("M8[M]").astype("M8[D]").view(np.int64)
            moved += (firsts + shift - days) * DAY
        # A short move keeps the offset, which tells the two hours apart when clocks go back.
        is_short = self.step <= HOUR and not self.day_of_month
        return values + (moved - walls) if is_short else from_wall(moved, self.zone)

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        examples = like[0].examples(like[1]) if like else []
        if like and like[0].holds(like[1]) == "numbers":
            column = like[0].column(like[1])
            examples = column[~np.isnan(column)][:1].tolist()
        style = self.style
        if examples:
            found = styles_of(examples[0])
            style = style if style in found or not found else self._style_of(examples[0], found[0])
        return style.spell(values, self.zone)

    def show(self, part: str, cell: float) -> str:
        return f"{int(cell):02}:00" if part == "hour" else str(LEVELS[part][int(cell)])

    def _style_of(self, given: Any, otherwise: TimeStyle | None = None) -> TimeStyle:
        """JSON writes a time as a count since 1970, whose unit is plain if the fit's were later."""
        is_count = isinstance(given, Real) and self.style.name not in ("digits", "epoch")
        if is_count and self.start > LEAST_EPOCH and (found := styles_of(given)):
            return found[-1]
        return otherwise or self.style

    @cached_property
    def _days(self) -> tuple[Floats, Floats]:
        """The days that a draw may fall on, and codes that sort them."""
        days = np.arange(self.start // DAY, self.end // DAY + 1)
        if self.day_of_month and (falls := _falls_on(days, self.day_of_month)).any():
            days = days[falls]
        parts = (_part(days * DAY, p) if p in self.parts else 0 for p in ("weekday", "month"))
        codes = _key(*parts) + days
        return days[np.argsort(codes)], np.sort(codes)


@dataclass(frozen=True, eq=False, kw_only=True)
class LaterColumn(TimestampColumn):
    """A timestamp whose one field is the seconds since its anchor. They may be negative."""

    anchor: int | None = None  # the column; None once `marginal` or `condition` has removed it
    origin: float | None = None  # what `condition` has fixed the anchor to, as `origins` gives it
    on_wall: bool = True  # whether the seconds are those of the clocks, and not of UTC

    @cached_property
    def field_kinds(self) -> dict[str, Kind | None]:
        return {"distance": None}

    def origins(self, anchor: TimestampColumn, values: Floats) -> Floats:
        """Return what the distances count from. For a date, that is the anchor's midnight."""
        times = to_wall(values, anchor.zone) if self.on_wall else values
        return times // DAY * DAY if self.step == DAY else times

    def times(self, values: Floats) -> Floats:
        """Return values on the clock that the distances use."""
        return to_wall(values, self.zone) if self.on_wall else values

    def distances(self, origins: Floats, values: Floats) -> Floats:
        """Return the cells of these values."""
        return np.clip(self.times(values) - origins, -FARTHEST, FARTHEST).round(6)

    def after(self, origins: Floats, distances: Floats) -> Floats:
        """Return the values at these distances."""
        times = origins + distances
        values = self.on_grid(from_wall(times, self.zone) if self.on_wall else times)
        never = from_wall(np.array([self.start, self.end]), self.zone)
        return np.select([distances <= -FARTHEST, distances >= FARTHEST], list(never), values)

    def show(self, part: str, cell: float) -> str:
        return show_duration(cell)


def _seconds(time: datetime.datetime) -> float:
    since = datetime.datetime.__sub__(time, EPOCH.replace(tzinfo=time.tzinfo and datetime.UTC))
    return since.total_seconds()


def _part(walls: Floats, part: str) -> Floats:
    return table_loops.calendar_parts(walls, list(LEVELS).index(part))


def _dates(days: Floats) -> NDArray[Any]:
    return np.where(np.isnan(days), 0, days).astype(np.int64).view("M8[D]")


def _day_of_month(days: Floats) -> NDArray[Any]:
    return np.asarray((_dates(days) - _dates(days).astype("M8[M]")).astype(np.int64) + 1)


def _falls_on(days: Floats, day_of_month: int) -> NDArray[np.bool_]:
    if day_of_month == -1:
        return np.asarray(_day_of_month(days + 1) == 1)
    return np.asarray(_day_of_month(days) == day_of_month)


def _key(weekdays: Any, months: Any) -> Any:
    return (weekdays * 12 + months) * float(MANY_DAYS)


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
        j: (
            c.parts == ONLY_GIVEN,
            c.end - c.start > FARTHEST,
            np.isnan(values[:, j]).sum(),
            c.step == DAY,
        )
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
    rng: "Generator | None",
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
