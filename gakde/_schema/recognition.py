"""Decides what kind of column a training table's column is, unless the user has declared it.

It also notices text that may be no category: numbers, dates, and one level spelt two ways.
"""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from gakde._frames.arrays import as_floats
from gakde._frames.frames import UNTYPED, Frame
from gakde._schema.equivalence import loosely, spelt_number
from gakde._schema.kinds.categories import NESTED, CategoryColumn
from gakde._schema.kinds.clocks import TimeStyle, find_zone, styles_of, zone_name
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.durations import DurationColumn, form_of, spelt_duration
from gakde._schema.kinds.numbers import NumberColumn, decimals_of
from gakde._schema.kinds.timestamps import TimestampColumn
from gakde._schema.profile import ColumnProfile
from gakde._typing import Floats
from gakde.columns import (
    Category,
    ColumnKind,
    Duration,
    Ignored,
    Level,
    Timestamp,
    _as_level,
    _in_order,
    _is_missing,
)

# A model keeps every label, pooled or not.
MAX_LABELS = 100_000
# Whole numbers are serial if none repeats, where chance would have given this many equal pairs.
LEAST_PAIRS = 12
_ID_NAME = re.compile(r"(^|[\W_])(id|ID|Id|key|uuid|serial)$|[a-z](Id|ID)$|^(id|ID)[\W_]")
_TIME_NAME = re.compile(r"time|date|epoch|(^|[\W_])(at|ts)$", re.I)
# Up to this many levels may well be meant as labels, whatever they look like.
FEW_LEVELS = 20
# A column looks like numbers or dates if this share of its levels do.
MOST = 0.8
DECLARE = "If they are labels, declare the column a gakde.columns.Category()."

_NUMBER = re.compile(
    r"\s*[-+\u2212(]?\s?[$€£¥]?\s?[-\u2212]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s?[-%$€£¥)]?\s*", re.I
)
_MEASURE = re.compile(r"\s*[-+]?\d[\d.,]*\s?([^\d\s.,]\S{0,7})\s*")  # a number, and its unit
_ADDRESS = re.compile(r"\d+(\.\d+){3}")
_MISSING_WORDS = {
    "",
    "-",
    "--",
    ".",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "missing",
}


class Recognizer:
    """Looks at one column. `repeats` says how many observations each row is; 0 leaves it out."""

    def __init__(self, frame: Frame, index: int, repeats: Floats) -> None:
        self._frame, self._index, self._repeats = frame, index, repeats
        self._holds, self._data_type = frame.holds(index), frame.data_type(index)
        self.remarks: list[str] = []  # what the user should hear; each follows the column's name

    def column(self, kind: ColumnKind | None) -> SchemaColumn:
        """Return the column, or raise `DoubtfulCell`."""
        kind = kind or self._infer()
        if isinstance(kind, Timestamp | Duration) and not self._has_values:
            kind = self._ignored("has no values")
        if isinstance(kind, Ignored):  # its categories could be anything, and are of no use
            is_listed = self._data_type.categories is not None
            return UnreadColumn(kind=kind, data_type=UNTYPED if is_listed else self._data_type)
        if isinstance(kind, Category):
            return self._category(kind)
        if isinstance(kind, Timestamp):
            style = self._style
            return TimestampColumn(
                kind=kind, data_type=self._data_type, style=style, zone=self._zone(style)
            )
        examples = self._frame.examples(self._index)
        if isinstance(kind, Duration):
            form = form_of(examples[0]) if examples else "seconds"
            return DurationColumn(kind=kind, data_type=self._data_type, form=form)
        return NumberColumn(kind=kind, data_type=self._data_type, decimals=decimals_of(examples))

    def row_of(self, label: Any) -> int:
        """Return the first row that counts and holds a label."""
        labels, codes = self._factorized
        own = [i for i, other in enumerate(labels) if type(other) is type(label) and other == label]
        own = own or [i for i, other in enumerate(labels) if _as_level(other) == label]
        return int((np.isin(codes, own) & (self._repeats > 0)).argmax())

    @cached_property
    def level_counts(self) -> Counter[Level]:
        """The observations of each level."""
        counts: Counter[Any] = Counter()
        for label, count in self._labels:
            counts[label if type(label) is str else _as_level(label)] += count  # type: ignore[assignment]
        return counts

    def _infer(self) -> ColumnKind | None:
        if self._holds in ("times", "durations"):
            return Timestamp() if self._holds == "times" else Duration()
        if self._holds == "numbers":
            return self._infer_numbers(as_floats(self._frame.column(self._index), "X"))
        types = {type(label) for label, _ in self._labels}

        def all_are(*kinds: Any) -> bool:
            return bool(types) and all(issubclass(one, kinds) for one in types)

        if all_are(*NESTED):
            return self._ignored("holds lists, dicts or the like")
        if any(issubclass(one, NESTED) for one in types):
            return Category()  # which refuses them
        if self._holds == "labels":
            return self._infer_labels()
        if all_are(datetime.timedelta, datetime.time, np.timedelta64):
            return Duration()
        if all_are(datetime.date, np.datetime64) or any(
            hasattr(one, "start_time") for one in types
        ):
            return Timestamp()
        if all_are(bool, np.bool_):
            return Category()
        if not types or all_are(Number, Decimal, np.bool_):
            labels, codes = self._factorized
            numbers = [
                np.nan
                if _is_missing(v) or not isinstance(v, Number) or isinstance(v, complex)
                else v
                for v in labels
            ]
            return self._infer_numbers(as_floats(np.array([*numbers, None]), "X").take(codes))
        levels = list(self.level_counts)
        if style := find_time_style(levels, is_declared=False):
            self._style = style
            if style.name != "iso":
                self.remarks.append(f"is read as dates, written as {style.pattern!r}.")
            return Timestamp()
        if are_durations(levels):
            return Duration()
        if remark := check_numbers_as_text(levels[:: 1 + len(levels) // MAX_LABELS]):
            self.remarks.append(remark)
        return self._infer_labels()

    def _infer_labels(self) -> ColumnKind:
        counts = self.level_counts
        if len(counts) > min(MAX_LABELS, max(FEW_LEVELS, counts.total() / 2)):
            return self._ignored(
                f"has {len(counts):,} different values in {counts.total():,.0f} rows, as "
                "identifiers or free text do"
            )
        for label, _ in self._labels:
            if isinstance(label, bytes):
                raise DoubtfulCell(label, "which is bytes. Decode it to text, or leave it out.")
        if remark := check_spellings(list(counts)):
            self.remarks.append(remark)
        return Category()

    def _infer_numbers(self, numbers: Floats) -> ColumnKind | None:
        """Tell dates and identifiers from quantities, whose kind is left to the fit."""
        numbers = np.where((self._repeats > 0) & np.isfinite(numbers), numbers, np.nan)
        if (numbers[:100] % 1 > 0).any() or (numbers % 1 > 0).any():
            return None
        counts = self._repeats if self._repeats.max() > 1 else None
        profile, name = (
            ColumnProfile.of(numbers, counts, whole=True),
            self._frame.labels[self._index],
        )
        if len(profile) < 2:
            return None
        # float32 has too few digits for a date.
        is_exact = not self._data_type.name.lower().endswith(("float32", "float"))
        for style in styles_of(profile.values[0]) if is_exact else ():
            is_epoch = style.name == "epoch"
            values = profile.values[:: 1 + len(profile) // 1000 * is_epoch].tolist()
            if (_TIME_NAME.search(name) or not is_epoch) and are_digit_dates(style, values):
                self._style = style
                form = "counted from 1970" if is_epoch else f"written as {style.pattern!r}"
                self.remarks.append(f"is read as dates, {form}.")
                return Timestamp()
        # Two rows are equal with a probability of about 1 / (n * spacing) among their neighbours.
        spacing = float(np.median(np.diff(profile.values))) / profile.spacing
        if len(profile) == profile.total and len(profile) / (2 * spacing) >= LEAST_PAIRS * (
            1 + 2 * (spacing > 1)
        ):
            return self._ignored("holds whole numbers that never repeat, as serial numbers do")
        if _ID_NAME.search(name) and len(profile) > max(FEW_LEVELS, profile.total / 10):
            return self._ignored(
                f"has {len(profile):,} different numbers, and the name of identifiers"
            )
        return None

    def _ignored(self, why: str) -> Ignored:
        self.remarks.append(f"is ignored: it {why}.")
        return Ignored()

    def _category(self, kind: Category) -> CategoryColumn:
        counts, data_type = self.level_counts, self._data_type
        levels, is_ordered = kind.levels, kind.ordered
        if levels is None:
            is_ordered = is_ordered or data_type.ordered
            listed = data_type.categories if is_ordered else None
            levels = tuple(v for v in listed if v in counts) if listed else _in_order(counts)
        if len(levels) > MAX_LABELS:
            raise DoubtfulCell(
                next(iter(counts), None),
                f"among {len(levels):,} levels, and the limit is {MAX_LABELS:,}. Leave the column "
                "out; if it says whose row it is, pass it as `groups`.",
            )
        is_listed = set(levels) <= set(data_type.categories or ())
        if not is_listed and (is_ordered or data_type.categories is not None):
            data_type = data_type._replace(categories=tuple(levels), ordered=is_ordered)
        elif (
            is_ordered
            and kind.levels
            and [v for v in data_type.categories or () if v in levels] != list(levels)
        ):
            data_type = data_type._replace(categories=tuple(levels))
        data_type = data_type._replace(ordered=is_ordered or data_type.ordered)
        column = CategoryColumn(
            kind=Category(levels, is_ordered, pooled=kind.pooled),
            data_type=data_type,
        )
        for level in _in_order(counts) if kind.levels is not None else ():
            if not column.vocabulary.matches(level):
                raise DoubtfulCell(
                    level,
                    f"which is not among its declared levels {list(levels)!r:.200}. Add the level, "
                    "or mend the row.",
                )
        return column

    @cached_property
    def _style(self) -> TimeStyle:
        if self._holds == "times":
            is_date = re.search(r"\[D\]|^(arrow:)?date(\d|$)", self._data_type.name, re.I)
            return TimeStyle(
                "date" if is_date else "aware" if self._frame.zone(self._index) else "naive"
            )
        labels = [label for label, _ in self._labels]
        if any(isinstance(label, str) for label in labels):
            return find_time_style(list(self.level_counts), is_declared=True) or TimeStyle("naive")
        return (styles_of(labels[0]) or [TimeStyle("naive")])[0]

    def _zone(self, style: TimeStyle) -> str | None:
        """Return the column's zone; if its values have several, as text may, the commonest."""
        if self._holds == "times":
            name = (zone := self._frame.zone(self._index)) and zone_name(zone)
        else:
            names: Counter[str] = Counter()
            for label, count in self._labels:
                if (time := style.parse(label, False)) and time.tzinfo:
                    names[zone_name(time.tzinfo, time)] += count  # type: ignore[assignment]
            name = max(sorted(names), key=names.__getitem__, default=None)
        return name if name and find_zone(name) else None

    @cached_property
    def _has_values(self) -> bool:
        if self._holds in ("times", "durations"):
            times = self._frame.column(self._index)
            return bool(np.ma.filled(~np.isnat(times), False)[self._repeats > 0].any())
        return bool(filled(list(self.level_counts)))

    @cached_property
    def _factorized(self) -> tuple[list[Any], Any]:
        return self._frame.factorize(self._index)

    @cached_property
    def _labels(self) -> list[tuple[Any, float]]:
        """The values in the rows that count, with their observations."""
        labels, codes = self._factorized
        counts = np.bincount(codes + 1, self._repeats, len(labels) + 1)[1:].tolist()
        return [(v, n) for v, n in zip(labels, counts, strict=True) if n and not _is_missing(v)]


class DoubtfulCell(Exception):
    """A column that cannot be read without a guess. Its arguments are a guilty label, and why."""


def filled(levels: Sequence[Level]) -> list[Level]:
    """Return the levels that are no word for a missing value."""
    return [v for v in levels if not (isinstance(v, str) and v.strip().lower() in _MISSING_WORDS)]


def find_time_style(levels: Sequence[Level], is_declared: bool) -> TimeStyle | None:
    """Return the style in which the levels are dates, or None if they are not."""
    texts = filled(levels)
    some = texts[:: 1 + len(texts) // 200]
    styles = dict.fromkeys(
        style for text in some[:: 1 + len(some) // 5] for style in styles_of(text)
    )
    counts = {style: sum(bool(style.parse(text, False)) for text in some) for style in styles}
    best = [style for style, count in counts.items() if count == max(counts.values())]
    if not best:
        return None
    is_digits = str(some[0]).isdigit()
    if is_digits and not (is_declared or are_digit_dates(best[0], texts)):
        return None
    share = counts[best[0]] / len(some)
    if not (is_declared or share == 1 or (share > MOST and len(texts) > FEW_LEVELS)):
        return None
    if best[0].name == "iso":  # the longest shows every part that the column has
        return max(best, key=lambda style: (style.name == "iso", len(style.pattern)))
    if len(best) > 1:
        best = [style for style in best if all(style.parse(text, False) for text in texts)] or best[
            :1
        ]
    for other in best[1:]:
        for text in texts:
            if (first := best[0].parse(text, False)) != (second := other.parse(text, False)):
                raise DoubtfulCell(
                    text,
                    f"which may be {first:%d %B %Y} or {second:%d %B %Y}: the day and the month "
                    "could be swapped, and no row settles it. Convert the column to timestamps, "
                    f"giving its format. {DECLARE}",
                )
    return best[0]


def are_digit_dates(style: TimeStyle, values: Sequence[Level]) -> bool:
    """Say whether numbers such as 20210131 are all recent dates, and too many for luck."""
    times = (style.parse(value, False) for value in values)
    return len(values) >= 5 and all(time and 1850 <= time.year <= 2100 for time in times)


def are_durations(levels: Sequence[Level]) -> bool:
    """Say whether the levels are lengths of time or times of day, and too many to be labels."""
    texts = filled(levels)
    if not all(isinstance(text, str) and spelt_duration(text) is not None for text in texts):
        return False
    return len(texts) > FEW_LEVELS or any("day" in str(text) for text in texts)


def check_numbers_as_text(levels: Sequence[Level]) -> str | None:
    """Refuse many levels that look like numbers. Of a few, return a remark."""
    texts, rest = [level for level in levels if isinstance(level, str)], filled(levels)
    numbers = {
        v
        for v in rest
        if not isinstance(v, str) or (_NUMBER.fullmatch(v) and not _ADDRESS.fullmatch(v))
    }
    units = {text: found[1] for text in texts if (found := _MEASURE.fullmatch(text))}
    if len(units) > FEW_LEVELS and len(set(units.values())) == 1:
        numbers |= units.keys()
    if not texts or len(numbers) <= max(1, MOST * len(rest)):
        return None
    # Postcodes and the like are digits that keep a leading zero, or are long and all as long.
    if all(isinstance(v, str) and v.isdigit() for v in numbers):
        lengths = {len(str(v)) for v in numbers}
        if any(re.match(r"0\d", str(v)) for v in numbers) or (
            len(lengths) == 1 and min(lengths) > 4
        ):
            return None
    odd = sorted((text for text in texts if spelt_number(text) is None), key=numbers.__contains__)
    cure = (
        "Convert it to numbers, minding the decimal mark, units, and words for a missing value. "
        + DECLARE
    )
    if len(numbers) > FEW_LEVELS:
        raise DoubtfulCell(
            (odd or texts)[0], f"and looks like numbers that were read as text. {cure}"
        )
    if odd or any("." in text for text in texts):
        return f"looks like numbers that were read as text, such as {(odd or texts)[:3]}. {cure}"
    return None


def check_spellings(levels: Sequence[Level]) -> str | None:
    """Return a remark if some levels were probably meant as one."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[loosely(level)].append(level)
    if alike := [same for same in spellings.values() if len(same) > 1]:
        return (
            f"has levels that differ only in case or spaces, or in type, such as "
            f"{alike[0]!a:.200}. They count as different. If they are the same, spell them one "
            "way; if not, declare the column a gakde.columns.Category()."
        )
    return None
