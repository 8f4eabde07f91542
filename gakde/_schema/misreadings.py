"""Notices text that may be no category: numbers, dates, and one level spelt two ways."""

import re
from collections import defaultdict
from collections.abc import Sequence

from gakde._schema.equivalence import loosely, spelt_number
from gakde._schema.kinds.durations import spelt_duration
from gakde._schema.kinds.time_styles import TimeStyle, styles_of
from gakde.columns import Level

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
