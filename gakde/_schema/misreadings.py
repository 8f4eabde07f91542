"""Notices text that is no category: numbers, dates, identifiers, and one level spelt two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from gakde._progress import warn_caller
from gakde.columns import Level
from gakde.exceptions import ColumnWarning, DataTypeError

MAX_LEVELS = 1_000
# Up to this many levels may well be meant as labels, whatever they look like.
FEW_LEVELS = 20

_NUMBER = re.compile(
    r"\s*[-+\u2212(]?\s?[$€£¥]?\s?[-\u2212]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s?[-%$€£¥)]?\s*", re.I
)
_CODE = re.compile(r"-?\d+(\.\d+)?")
_MEASURE = re.compile(r"\s*[-+]?\d[\d.,]*\s?([^\d\s.,]\S{0,7})\s*")  # a number, and its unit
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*(\d{1,4}([-/.])\w{1,3}\2\d{1,4}([ T]\d.*)?|\d{1,2}:\d\d(:\d\d.*)?|\d{4}[-/](0\d|1[0-2])"
    rf"|([a-z]+,? )?(\d\d?\.? {_MONTH}|{_MONTH} \d\d?),? \d{{4}}(,? \d.*)?)\s*",
    re.I,
)
_GAP_WORDS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
_DECLARE = "If they are labels, declare the column a gakde.columns.Category()."


def check_labels(
    levels: Sequence[Level], n_levels: int, n_rows: float, inferred: bool, subject: str
) -> None:
    """Refuse or warn of a category that is unlikely to be one. `levels` may be only the first."""
    texts = [level for level in levels if isinstance(level, str)]
    if inferred and texts:
        _check_spelling(levels, texts, subject)
        if n_levels > max(FEW_LEVELS, n_rows / 2):
            raise ValueError(
                f"{subject} has {n_levels:,} different values in {n_rows:,.0f} rows, as "
                f"identifiers or free text do. Leave it out, or pass it as `groups`. {_DECLARE}"
            )
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"{subject} has over {MAX_LEVELS:,} levels, which is the limit. Pool the rare ones "
            "into one, or leave the column out; if it says whose row it is, pass it as `groups`."
        )
    if inferred:
        _check_twins(levels, subject)


def _check_spelling(levels: Sequence[Level], texts: list[str], subject: str) -> None:
    filled = [v for v in levels if not (isinstance(v, str) and v.strip().lower() in _GAP_WORDS)]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if len(dates) > max(FEW_LEVELS, 0.8 * len(filled)):
        raise DataTypeError(
            f"{subject} holds dates or times as text, such as {dates[0]!r}. Give what recurs "
            "instead, such as the hour as a gakde.columns.Periodic; or convert it to a number; or "
            f"leave it out. {_DECLARE}"
        )
    numbers = {v for v in filled if not isinstance(v, str) or _NUMBER.fullmatch(v)}
    units = {text: found[1] for text in texts if (found := _MEASURE.fullmatch(text))}
    if len(units) > FEW_LEVELS and len(set(units.values())) == 1:
        numbers |= units.keys()
    if len(numbers) <= max(1, 0.8 * len(filled)):
        return
    odd = sorted((text for text in texts if not _CODE.fullmatch(text)), key=numbers.__contains__)
    message = (
        f"{subject} looks like numbers that were read as text, such as {(odd or texts)[:3]}. "
        "Convert it to numbers, minding the decimal mark, units, and words that stand for a gap. "
        + _DECLARE
    )
    if len(numbers) > FEW_LEVELS:
        raise DataTypeError(message)
    if odd or any("." in text for text in texts):
        warn_caller(message, ColumnWarning)


def _check_twins(levels: Sequence[Level], subject: str) -> None:
    spellings = defaultdict(list)
    for level in levels:
        text = unicodedata.normalize("NFKC", str(level))
        spellings["".join(text.casefold().split())].append(level)
    if twins := [same for same in spellings.values() if len(same) > 1]:
        warn_caller(
            f"{subject} has levels that differ only in case or spaces, or in type, such as "
            f"{twins[0]!a:.200}. They count as different. If they are the same, spell them one "
            "way; if not, declare the column a gakde.columns.Category().",
            ColumnWarning,
        )
