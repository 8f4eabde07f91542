"""When two values are the same, although a cast or a file has changed how one is written.

The one rule: a value means what it spells, to float32's precision. So 0.1, float32's 0.1 and
"0.1" are one number; True and "true" are 1; and a date is the same instant in any library.
"""

import datetime
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats
from gakde.columns import Level, _as_level

# JSON writers round to ten decimals.
JSON_ERROR = 5e-11
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.I | re.A)
_TRUTHS = {"true": 1, "false": 0}
# The cell of a level that the model does not know.
UNSEEN = -1.0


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


def tidy(text: str) -> str:
    """Return text without spaces at its ends, and with its accents encoded in one way."""
    return unicodedata.normalize("NFC", text.strip())


def meaning(level: Level) -> Hashable:
    """Return a key that is equal for labels that are the same value."""
    if isinstance(level, str):
        if ISO_DATE.match(level := tidy(level)) and level[10:11] not in ("-", "+"):
            with suppress(ValueError):
                return datetime.datetime.fromisoformat(level)
        if (number := spelt_number(level)) is None:
            return level
        level = number
    return level if isinstance(level, int) or level % 1 == 0 else single(level)


def _are_different_codes(*levels: Level) -> bool:
    """Say whether labels are numbers in text that are spelt differently, as "1.10" and "1.1"."""
    codes = {tidy(level) for level in levels if isinstance(level, str)}
    return len(codes) > 1 and all(map(_NUMBER.fullmatch, codes))


def loosely(level: Level) -> str:
    """Return a label without case, spaces or a full stop, to find those probably meant as one."""
    text = unicodedata.normalize("NFKC", str(level)).removeprefix("\N{BYTE ORDER MARK}")
    return "".join(text.casefold().split()).rstrip(".")


def respelt(labels: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Give each label the spelling of the name that it resembles, if no other of either does."""
    alike: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, texts in enumerate((set(labels) - set(names), set(names) - set(labels))):
        for text in texts:
            alike[loosely(text)][side].append(text)
    pairs = {own[0]: known[0] for own, known in alike.values() if len(own) == len(known) == 1}
    return tuple(pairs.get(label, label) for label in labels)


class Vocabulary:
    """A label's cell is the index of its level."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = tuple(levels)
        self.indices: dict[Any, float] = {level: float(i) for i, level in enumerate(self.levels)}
        self.indices[None] = math.nan

    def matches(self, label: Any) -> list[float]:
        """Return the cells that a label may stand for. An exact match is the only one."""
        level = _as_level(label)
        if level in self.indices or level is None:
            return [self.indices[level]]
        if isinstance(level, str) and not level.strip():
            return [math.nan]
        alike = self._by_meaning.get(meaning(level), ())
        return [self.indices[own] for own in alike if not _are_different_codes(own, level)]

    def cell(self, label: Any) -> float:
        """Return one label's cell."""
        found = self.matches(label)
        return found[0] if found else UNSEEN

    def resembled(self, label: Any) -> Level | None:
        """Return a level from which a label differs only in case or spaces."""
        return self._by_loose_spelling.get(loosely(label))

    def spell(self, cells: Floats) -> NDArray[Any]:
        """Return the levels of these cells. Text, and anything with missing values, is objects."""
        missing, kinds = np.isnan(cells), set(map(type, self.levels))
        indices = np.where(missing, -1, cells).astype(np.intp)
        if missing.any() or not (kinds == {bool} or kinds <= {int, float}):
            return np.array([*self.levels, None], object)[indices]
        return np.array(self.levels)[indices]

    @cached_property
    def _by_meaning(self) -> dict[Hashable, list[Level]]:
        groups = defaultdict(list)
        for level in self.levels:
            groups[meaning(level)].append(level)
        return groups

    @cached_property
    def _by_loose_spelling(self) -> dict[str, Level]:
        return {loosely(level): level for level in self.levels}
