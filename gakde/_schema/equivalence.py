"""When two values are the same, although a cast or a file has changed how one is written.

The one rule: a value means what it spells, to float32's precision. So 0.1, float32's 0.1 and
"0.1" are one number; True and "true" are 1; and a date is the same instant in any library.
"""

import datetime
import re
import unicodedata
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from gakde.columns import Level

# JSON writers round to ten decimals.
JSON_ERROR = 5e-11
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.I | re.A)
_TRUTHS = {"true": 1, "false": 0}


def spelt_number(text: str) -> float | int | None:
    """Return the number that plain text spells, if it does: no separator, unit or decimal comma."""
    if not _NUMBER.fullmatch(text):
        return _TRUTHS.get(text.lower())
    return int(text) if len(text) < 40 and text.lstrip("+-").isdigit() else float(text)


def single(number: float) -> float:
    """Return the nearest float32, or the number itself if it is beyond float32's range."""
    return float(np.float32(number)) if 1e-37 < abs(number) < 3.4028235e38 else number


def tolerance(number: float, was_single: bool) -> float:
    """Return how far a cast or a file may have moved a number. No cast moves 0.5 or -999."""
    size = abs(number)
    if not was_single and size < 2**24 and size * 64 % 1 == 0 and float(f"{size:.7g}") == size:
        return 0.0
    error = size * 2**-23 + JSON_ERROR * (size > 1e3 * JSON_ERROR)
    # Neighbouring whole numbers stay apart, unless float32 has merged them already.
    return error if was_single or size >= 2**53 else min(error, 0.25)


def meaning(level: Level) -> Hashable:
    """Return a key that is equal for labels that are the same value."""
    if isinstance(level, str):
        if ISO_DATE.match(level):
            with suppress(ValueError):
                return datetime.datetime.fromisoformat(level)
        if (number := spelt_number(level)) is None:
            return unicodedata.normalize("NFC", level)
        level = number
    return level if isinstance(level, int) or level % 1 == 0 else single(level)


def is_code(level: Level) -> bool:
    """Say whether a label is a number in text. Two such differ, as "1.10" and "1.1" may."""
    return isinstance(level, str) and bool(_NUMBER.fullmatch(level))


def loosely(level: Level) -> str:
    """Return a label without case, spaces or a full stop, to find those probably meant as one."""
    return "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
