"""Decides what kind of column a training table's column is, unless the user has declared it.

It also notices text that may be no category: numbers, dates, and one level spelt two ways.
"""

import datetime
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np

from gakde._frames.arrays import as_floats
from gakde._frames.frames import UNTYPED, Frame
from gakde._schema.equivalence import Vocabulary, loosely, spelt_number, tidy
from gakde._schema.kinds.categories import NESTED, CategoryColumn
from gakde._schema.kinds.clocks import TimeStyle, find_zone, styles_of, zone_name
from gakde._schema.kinds.column import SchemaColumn, UnreadColumn
from gakde._schema.kinds.durations import DurationColumn, form_of, spelt_duration
from gakde._schema.kinds.numbers import NumberColumn, decimals_of
from gakde._schema.kinds.timestamps import TimestampColumn
from gakde._schema.personal import (
    CONTACT,
    are_personal_labels,
    are_personal_numbers,
    count_holders,
    words_of,
)
from gakde._schema.profile import ColumnProfile
from gakde._typing import Floats, Indices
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
_TIME_NAME = re.compile(
    r"\b((date|unix)?time(stamp)?|date|epoch|ts|created|updated|modified|at$)\b"
)
_CODE_NAME = re.compile(r"\b((zip|post|postal) ?code|zip|plz|fips)$")
_TOTAL = re.compile(r"\W*((grand )?totals?|sum|average|mean)\W*", re.I)
# A column is ignored if the labels of more than this share of its rows must be withheld.
MOST_WITHHELD = 1 / 3
# A row may be the total of a column that has at least this many other values.
FEWEST_TERMS = 5
# The people that an identifier tells apart are groups, if there are enough to hold some out.
FEWEST_GROUPS = 5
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

    def column(self, kind: ColumnKind | None, groups: Indices | None) -> SchemaColumn:
        """Return the column, or raise `DoubtfulCell`."""
        self._groups = groups
        is_declared, kind = kind is not None, kind or self._infer()
        if isinstance(kind, Timestamp | Duration) and not self._has_values:
            kind = self._ignored("has no values")
        if isinstance(kind, Category):
            if is_declared and kind.levels is not None:
                self._check_declared(kind.levels)
            return self._category(
                kind, self._spelling_counts() if is_declared else self.level_counts
            )
        if self._data_type.categories is not None:  # they could be anything, and are of no use
            self._data_type = UNTYPED
        if isinstance(kind, Ignored):
            return UnreadColumn(kind=kind, data_type=self._data_type)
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
        """The observations of each level, under its commonest spelling."""
        levels, codes = self._levels
        counts = np.bincount(codes + 1, self._repeats, len(levels) + 1)[1:].tolist()
        return Counter(dict(zip(levels, counts, strict=True)))

    @cached_property
    def is_personal(self) -> bool:
        """Whether the column identifies people."""
        name = self._frame.labels[self._index]
        if self._holds in ("times", "durations"):
            return False
        if (numbers := self._numbers()) is not None:
            return are_personal_numbers(name, numbers[~np.isnan(numbers)])
        return are_personal_labels(name, filled(self._levels[0]))

    def people(self) -> tuple[int, Indices]:
        """Return how many labels there are, and whose each row is. One without is its own."""
        levels, codes = self._levels
        counts = self.level_counts  # a label that a third of the rows share is a guest's
        named = set(filled(levels)) - {
            v for v, n in counts.most_common(2) if 3 * n > counts.total()
        }
        is_named = np.array([level in named for level in levels] + [False])[codes]
        return len(named), np.where(is_named, codes, len(levels) + np.arange(len(codes)))

    def _numbers(self) -> Floats | None:
        """Return the finite values in the rows that count, and else NaN; None for other things."""
        if self._holds == "numbers":
            return self._counted(as_floats(self._frame.column(self._index), "X"))
        types = {type(label) for label, _ in self._labels}
        if self._holds == "labels" or (types and types <= {bool, np.bool_, np.timedelta64}):
            return None
        return (
            self._spelt_numbers() if all(issubclass(t, Number | np.bool_) for t in types) else None
        )

    def _spelt_numbers(self) -> Floats:
        levels, codes = self._levels
        numbers = [spelt_number(v.strip()) if isinstance(v, str) else v for v in levels]
        return self._counted(as_floats(np.array([*numbers, None]), "X")[codes])

    def _counted(self, numbers: Floats) -> Floats:
        return np.where((self._repeats > 0) & np.isfinite(numbers), numbers, np.nan)

    def _infer(self) -> ColumnKind | None:
        if self._holds in ("times", "durations"):
            return Timestamp() if self._holds == "times" else Duration()
        if self.is_personal:
            return self._ignored("identifies people")
        if (numbers := self._numbers()) is not None:
            return self._infer_numbers(numbers)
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
        levels = list(self.level_counts)
        if style := find_time_style(levels, is_declared=False):
            self._style = style
            if style.name != "iso":
                self.remarks.append(f"is read as dates, written as {style.pattern!r}.")
            return Timestamp()
        if are_durations(levels):
            return Duration()
        if are_plain_numbers(levels):
            return self._infer_numbers(self._spelt_numbers())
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
        if self._too_many(self._withheld):
            holder = "row" if self._groups is None else "group"
            return self._ignored(f"has many labels of a single {holder}, as names and notes do")
        return Category(counts.keys() - self._withheld) if self._withheld else Category()

    def _infer_numbers(self, numbers: Floats) -> ColumnKind | None:
        """Tell dates, codes and identifiers from quantities, whose kind is left to the fit."""
        if (numbers[:100] % 1 > 0).any() or (numbers % 1 > 0).any():
            return None
        counts = self._repeats if self._repeats.max() > 1 else None
        profile, name = (
            ColumnProfile.of(numbers, counts, whole=True),
            self._frame.labels[self._index],
        )
        if len(profile) < 2:
            return None
        if _CODE_NAME.search(words_of(name)):
            return self._infer_labels()
        # float32 has too few digits for a date.
        is_exact = not self._data_type.name.lower().endswith(("float32", "float"))
        for style in styles_of(profile.values[0]) if is_exact else ():
            is_epoch = style.name == "epoch"
            values = profile.values[:: 1 + len(profile) // 1000 * is_epoch].tolist()
            if (_TIME_NAME.search(words_of(name)) or not is_epoch) and are_digit_dates(
                style, values
            ):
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

    @cached_property
    def _withheld(self) -> set[Level]:
        """The labels that only one row or group has, or that are someone's contact."""
        (levels, codes), groups = self._levels, self._groups
        if self._data_type.ordered:  # its type declares the levels
            return set()
        holders = list(self.level_counts.values())
        if groups is not None:
            holders = count_holders(codes[codes >= 0], groups[codes >= 0]).tolist()
        return {
            level
            for level, count in zip(levels, holders, strict=True)
            if (count < 2 and type(level) is not bool) or CONTACT.search(str(level))
        }

    def _too_many(self, levels: Collection[Level]) -> bool:
        counts = self.level_counts
        return sum(counts[level] for level in levels) > MOST_WITHHELD * counts.total()

    def _ignored(self, why: str) -> Ignored:
        self.remarks.append(f"is ignored: it {why}.")
        return Ignored()

    def _spelling_counts(self) -> Counter[Level]:
        """Return the observations of each label as it is spelt, be it blank."""
        counts: Counter[Any] = Counter()
        for label, count in self._labels:
            counts[_as_level(label)] += count  # type: ignore[assignment]
        return counts

    def _category(self, kind: Category, counts: Counter[Level]) -> CategoryColumn:
        data_type = self._data_type
        levels, is_ordered = kind.levels, kind.ordered
        if levels is None:
            is_ordered = is_ordered or data_type.ordered
            order = data_type.categories if is_ordered else None
            levels = tuple(v for v in order if v in counts) if order else _in_order(counts)
        if len(levels) > MAX_LABELS:
            raise DoubtfulCell(
                next(iter(counts), None),
                f"among {len(levels):,} levels, and the limit is {MAX_LABELS:,}. Leave the column "
                "out; if it says whose row it is, pass it as `groups`.",
            )
        known = set(levels)
        listed = [v for v in data_type.categories or () if v in known]
        keeps_order = len(listed) == len(levels) and (not is_ordered or listed == list(levels))
        if not keeps_order and (is_ordered or data_type.categories is not None):
            data_type = data_type._replace(categories=tuple(levels))
        elif data_type.categories and not data_type.ordered:  # the rest were filtered out
            data_type = data_type._replace(categories=tuple(listed))
        data_type = data_type._replace(ordered=is_ordered or data_type.ordered)
        kind_of_column = replace(kind, levels=levels, ordered=is_ordered)
        return CategoryColumn(kind=kind_of_column, data_type=data_type)

    def _check_declared(self, levels: Sequence[Level]) -> None:
        """Refuse a label that is not listed, unless a fit would have left it out of `columns_`."""
        vocabulary = Vocabulary(levels)
        others = [level for level in _in_order(self.level_counts) if not vocabulary.matches(level)]
        if not others:
            return
        if refused := others if self._too_many(others) else _in_order({*others} - self._withheld):
            raise DoubtfulCell(
                refused[0],
                f"which is not among its declared levels {list(levels)!r:.200}. Add the level, "
                "or mend the row.",
            )
        self.remarks.append(
            f"has rare or personal labels that are not among its declared levels, such as "
            f"{others[0]!r:.60}. They count as new levels."
        )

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
        names: Counter[Any] = Counter()
        if self._holds == "times" and (zone := self._frame.zone(self._index)):
            names[zone_name(zone)] = 1
        for label, count in () if self._holds == "times" else self._labels:
            if (time := style.parse(label, False)) and time.tzinfo:
                names[zone_name(time.tzinfo)] += count  # type: ignore[assignment]
        if None in names:
            raise DoubtfulCell(
                self._frame.pick(self._index, np.array([self._repeats.argmax()]))[0],
                "whose time zone has no name, so a model could not follow its daylight saving "
                "time. Convert the column to a named zone, such as 'Europe/Paris'.",
            )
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
    def _levels(self) -> tuple[list[Level], Indices]:
        """The levels, and each row's index among them: -1 if it is blank, or does not count."""
        labels, codes = self._factorized
        counts = np.bincount(codes + 1, self._repeats, len(labels) + 1)[1:]
        levels: list[Level] = []
        most: list[float] = []  # the rows of each level's commonest spelling
        numbers: dict[Any, int] = {None: -1, "": -1}
        indices = np.full(len(labels) + 1, -1)
        for i in np.flatnonzero(counts).tolist():
            level: Any = labels[i] if type(labels[i]) is str else _as_level(labels[i])
            key = tidy(level) if isinstance(level, str) else level
            indices[i] = number = numbers.setdefault(key, len(levels))
            if number == len(levels):
                levels.append(level)
                most.append(counts[i])
            elif number >= 0 and counts[i] > most[number]:
                levels[number], most[number] = level, counts[i]
        return levels, np.where(self._repeats > 0, indices[codes], -1)

    @cached_property
    def _labels(self) -> list[tuple[Any, float]]:
        """The values in the rows that count, with their observations."""
        labels, codes = self._factorized
        counts = np.bincount(codes + 1, self._repeats, len(labels) + 1)[1:].tolist()
        return [(v, n) for v, n in zip(labels, counts, strict=True) if n and not _is_missing(v)]


def find_people(recognizers: Sequence[Recognizer], n_rows: int) -> tuple[int, Indices] | None:
    """Return the column of an identifier that repeats, and whose each row is.

    Of several, the one with the fewest people keeps most together. But a handful, such as the
    staff who took the orders, are the groups only if there is no other choice.
    """
    found = ((one._index, *one.people()) for one in recognizers if one.is_personal)
    repeated = [
        (count <= FEW_LEVELS, count, j, groups)
        for j, count, groups in found
        if count >= FEWEST_GROUPS and len(np.unique(groups)) < n_rows
    ]
    return min(repeated)[2:] if repeated else None


def find_totals_row(frame: Frame) -> int | None:
    """Return the row that sums up the others, if there are two signs of it.

    A sign is each number that is the sum of its column, a label such as "Total", or being last.
    """
    last = frame.shape[0] - 1
    signs = Counter([last])
    for j in (j for j in range(frame.shape[1]) if frame.holds(j) == "numbers"):
        values = np.nan_to_num(as_floats(frame.column(j), "X"), posinf=0, neginf=0) / (last + 1)
        top = int(np.abs(values).argmax())
        is_sum = abs(values.sum() / 2 - values[top]) <= 1e-4 * abs(values[top])
        is_sum &= np.count_nonzero(values == values[top]) == 1  # else it is luck, as among ±1
        signs[top] += bool(is_sum and np.count_nonzero(values) > FEWEST_TERMS)
    for row in (row for row, count in signs.most_common(2) if count):
        for j in (j for j in range(frame.shape[1]) if frame.holds(j) in ("labels", "objects")):
            [cell] = frame.pick(j, np.array([row]))
            if isinstance(cell, str) and _TOTAL.fullmatch(cell):
                signs[row] += frame.column(j).tolist().count(cell) == 1
        if signs[row] > 1:
            return row
    return None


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


def are_plain_numbers(levels: Sequence[Level]) -> bool:
    """Say whether many levels all spell numbers, and are no codes."""
    texts = (str(level).strip() for level in levels)
    are_numbers = len(levels) > FEW_LEVELS and all(spelt_number(text) is not None for text in texts)
    return are_numbers and not _are_codes(levels)


def _are_codes(levels: Collection[Level]) -> bool:
    """Postcodes and the like are digits that keep a leading zero, or are long and all as long."""
    if not all(isinstance(level, str) and level.isdigit() for level in levels):
        return False
    lengths = {len(str(level)) for level in levels}
    has_zero = any(re.match(r"0\d", str(level)) for level in levels)
    return has_zero or (len(lengths) == 1 and min(lengths) > 4)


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
    if not texts or len(numbers) <= max(1, MOST * len(rest)) or _are_codes(numbers):
        return None
    odd = sorted((text for text in texts if spelt_number(text) is None), key=numbers.__contains__)
    cure = (
        "Convert it to numbers, minding the decimal mark, units, and words for a missing value. "
        + DECLARE
    )
    if len(numbers) > FEW_LEVELS:
        why = f"and looks like numbers that were read as text. {cure}"
        if len(rest) == len(numbers) + 1:
            why = "among numbers. If that row is a header or a note, leave it out; else mend it."
            odd = [str(level) for level in rest if level not in numbers]
        raise DoubtfulCell((odd or texts)[0], why)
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
