"""Columns of numbers: `Real`, `Integer` and `Periodic`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gakde._frames.arrays import as_float, as_floats
from gakde._frames.frames import Frame
from gakde._schema.equivalence import single, spelt_number, tolerance
from gakde._schema.kinds.column import Reading, SchemaColumn
from gakde._typing import Floats
from gakde.columns import Integer, Kind, Real, _is_missing
from gakde.exceptions import DataTypeError


@dataclass(frozen=True, eq=False, kw_only=True)
class NumberColumn(SchemaColumn):
    """A value that a cast has moved off a point or a bound is read as that point or bound."""

    decimals: int | None = None  # if the training table held Decimals

    @cached_property
    def snaps(self) -> list[tuple[float, float, float]]:
        """The ranges of values that stand for a point or a bound: (low, high, what they mean)."""
        kind, snaps = self.kind, []
        if not isinstance(kind, Real | Integer):
            return []
        was_single = self.data_type.name.lower().endswith(("float32", "float"))
        marks = sorted({v for v in (*(kind.points or ()), kind.lower, kind.upper) if v is not None})
        neighbours = zip([-math.inf, *marks], marks, [*marks[1:], math.inf], strict=False)
        for below, mark, above in neighbours:
            if error := tolerance(mark, was_single):
                low = max(mark - error, (below + mark) / 2)
                snaps.append((low, min(mark + error, (mark + above) / 2), mark))
                if abs(single(mark) - mark) > error and single(mark) not in marks:
                    snaps.append((single(mark), single(mark), mark))
        return snaps

    @property
    def quick_reader(self) -> Callable[[Any], float]:
        return self.value_of if self.snaps else _number

    def value_of(self, given: Any) -> float:
        number = _number(given)
        for low, high, mark in self.snaps:
            if low <= number <= high:
                return mark
        return number

    def read(self, frame: Frame, index: int, subject: str | None) -> Reading:
        column = frame.column(index)
        try:
            values = as_floats(column, "x") if column.ndim == 1 else None
        except DataTypeError:
            values = None
        if values is None:
            return super().read(frame, index, subject)
        for low, high, mark in self.snaps:
            if (near := (values >= low) & (values <= high)).any():
                values = np.where(near, mark, values)
        return values, None

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        examples = like[0].examples(like[1]) if like else []
        decimals = decimals_of(examples) if like else self.decimals
        if decimals is not None:
            spelt = [None if v != v else Decimal(f"{v:.{decimals}f}") for v in values.tolist()]
            return np.array(spelt, object)
        if any(isinstance(example, str) for example in examples):
            return np.array([f"{value:.15g}" for value in values.tolist()], object)
        is_whole = isinstance(self.kind, Integer)
        if like:
            is_whole = bool(examples) and all(isinstance(v, int | np.integer) for v in examples)
        is_whole = is_whole and bool((np.abs(values) < 2**63).all())
        return np.rint(values).astype(np.int64) if is_whole else values

    def fitted(self, kinds: Sequence[Kind]) -> Self:
        return replace(self, kind=kinds[0])


def decimals_of(examples: list[Any]) -> int | None:
    """Return the most decimals that these values have, if any is a Decimal."""
    exponents = [
        v.as_tuple().exponent for v in examples if isinstance(v, Decimal) and v.is_finite()
    ]
    return max(0, -min(map(int, exponents))) if exponents else None


def _number(given: Any) -> float:
    if type(given) is float or (type(given) is int and -1e300 < given < 1e300):
        return float(given)
    if isinstance(given, complex):
        raise ValueError("and a density needs real numbers. Complex data not supported.")
    if _is_missing(given) or (isinstance(given, str) and not given.strip()):
        return math.nan
    try:
        return as_float(_from_text(given) if isinstance(given, str) else given, "x")
    except DataTypeError:
        # The last sentence has the words that scikit-learn's checks look for.
        raise ValueError(
            "which is no plain number. Convert it, minding the decimal mark, units, and words for "
            "a missing value. Each value of the argument must be a number, or a string that spells "
            "a number."
        ) from None


def _from_text(text: str) -> Any:
    number = spelt_number(text.strip())
    return text if number is None else number
