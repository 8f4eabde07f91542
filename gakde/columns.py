"""The kinds of column that a `TableKDE` tells apart.

It infers a kind for each column, and shows them in ``columns_``. Its ``columns`` parameter takes
those that should not be inferred. A declared kind is taken as it stands: ``Real()`` has no bounds
and no points.
"""

import enum
import math
import numbers
from collections.abc import Iterable, Set
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, ClassVar, TypeAlias

import numpy as np

__all__ = ["Category", "Duration", "Ignored", "Integer", "Periodic", "Real", "Timestamp"]

Level: TypeAlias = str | bool | int | float


@dataclass(frozen=True, init=False, repr=False)
class _Number:
    lower: float | None
    upper: float | None
    points: tuple[float, ...] | None
    step: float | None = None  # which pickles of release 0.2.0 lack
    _whole: ClassVar[bool]

    def __init__(
        self,
        lower: float | None = None,
        upper: float | None = None,
        *,
        points: Iterable[float] | float | None = None,
        step: float | None = None,
    ) -> None:
        if step is not None and (step := _number(self, step, "step", self._whole)) <= 0:
            raise ValueError(f"{type(self).__name__}'s step must be above zero, not {step}.")
        lower = None if _equals(lower, -math.inf) else _number(self, lower, "lower", self._whole)
        upper = None if _equals(upper, math.inf) else _number(self, upper, "upper", self._whole)
        given: Any = points if np.iterable(points) and not isinstance(points, str) else [points]
        values = () if points is None else {_number(self, p, "points", self._whole) for p in given}
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if low > high or (low == high and not self._whole):
            raise ValueError(f"{type(self).__name__}'s lower, {lower}, must be below its upper.")
        vars(self).update(lower=lower, upper=upper, points=tuple(sorted(values)) or None, step=step)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


class Real(_Number):
    """A measurement, which has a density.

    Parameters
    ----------
    lower, upper : float, optional
        Bounds, which are themselves allowed. A value beyond one scores -inf.
    points : sequence of float, optional
        Values with their own probability: zero, a cap, a fill value. They may lie out of bounds.
    step : float, optional
        The values, but for the points, are multiples of this: 0.01 for cents. So are draws.
    """

    _whole = False


class Integer(_Number):
    """A whole number, each value of which has a probability. A fraction counts as the nearest one.

    The parameters are those of `Real`.
    """

    _whole = True


@dataclass(frozen=True, init=False, repr=False)
class Category:
    """A label from a list.

    Parameters
    ----------
    levels : sequence of str, numbers or booleans, optional
        By default, all those in the training rows, however rare or personal. 1, 1.0 and True are
        one level. At scoring, any other label has a small probability. The fit refuses one, unless
        it would have withheld it anyway, as it does a label that only one row has.
    ordered : bool
        Whether the levels have the order given. Draws then come as an ordered categorical.
    pooled : int
        How many of the rarest levels the kernels take for one. Each still has its own probability,
        a fixed share of that pool's. The fit pools more if the levels would exceed its limits.
    """

    levels: tuple[Level, ...] | None
    # Pickles of earlier releases lack these.
    ordered: bool = False
    pooled: int = field(default=0, compare=False)

    def __init__(
        self, levels: Iterable[Any] | None = None, ordered: bool = False, *, pooled: int = 0
    ) -> None:
        if not isinstance(ordered, bool | np.bool_):
            raise ValueError(f"Category's ordered must be True or False, not {ordered!r:.60}.")
        if (pooled := int(_number(self, pooled, "pooled", whole=True))) < 0:
            raise ValueError(f"Category's pooled must not be negative, but is {pooled}.")
        if levels is not None:
            if isinstance(levels, str | bytes) or not np.iterable(levels):
                raise ValueError(f"Category's levels must be a list, not {levels!r:.60}.")
            given: list[Any] = [_as_level(level) for level in levels]
            if None in given or len(set(given)) < len(given):
                raise ValueError(
                    f"Category's levels must all differ, and none be missing: {given!r:.200}."
                )
            levels = _in_order(given) if isinstance(levels, Set) else tuple(given)
        vars(self).update(levels=levels, ordered=bool(ordered), pooled=pooled)

    def __repr__(self) -> str:
        given = [] if self.levels is None else [repr(list(self.levels))]
        given += [
            f"{name}={value}" for name in ("ordered", "pooled") if (value := getattr(self, name))
        ]
        return f"Category({', '.join(given)})"


@dataclass(frozen=True, init=False, repr=False)
class Periodic:
    """An angle or a time of day: `upper` is the same value as `lower`.

    Values beyond them are wrapped, and draws lie between them.
    """

    lower: float
    upper: float

    def __init__(self, lower: float, upper: float) -> None:
        lower, upper = _number(self, lower, "lower"), _number(self, upper, "upper")
        if not 0 < upper - lower < math.inf:
            raise ValueError(f"Periodic's lower, {lower}, must be below its upper, {upper}.")
        vars(self).update(lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"Periodic({self.lower!r}, {self.upper!r})"


@dataclass(frozen=True)
class Timestamp:
    """A date, with or without a time of day. It counts by what recurs, so later is not odd.

    That is its hour, weekday and month, in the zone that it was fitted in. A row's other
    timestamps count by their distance from its first. Draws fall within the training period.
    """


@dataclass(frozen=True)
class Duration:
    """A length of time, or a time of day. It has a density in seconds."""


@dataclass(frozen=True)
class Ignored:
    """A column that is never read: it may be absent, and is missing in draws."""


# The kinds that a density's fields have. A timestamp or a duration becomes fields of these.
Kind: TypeAlias = Real | Integer | Category | Periodic
ColumnKind: TypeAlias = Kind | Timestamp | Duration | Ignored


def _is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT, pandas' NA and NumPy's masked value."""
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, Decimal):
        return value.is_nan()
    return isinstance(value, float | np.generic) and bool(value != value)


def _as_level(value: Any) -> Level | None:
    """Return a cell as plain text, a boolean or a number; None if it is missing."""
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    if _is_missing(value):
        return None
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64):
        if abs(value) == math.inf:
            return str(value)
        return int(value) if value == int(value) else float(value)  # type: ignore[arg-type]
    return str(value)  # an interval or a date goes by its spelling


def _in_order(levels: Iterable[Level]) -> tuple[Level, ...]:
    """Sort levels, with numbers before text."""
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def _equals(bound: Any, infinity: float) -> bool:
    return bound is None or (isinstance(bound, numbers.Real) and bound == infinity)


def _number(kind: object, value: Any, name: str, whole: bool = False) -> float:
    level = _as_level(value) if isinstance(value, numbers.Real) else None
    if isinstance(level, int | float) and abs(level) < 1e300:
        number = float(level)
        if number.is_integer() and abs(number) < 2**53:
            return int(number)
        if number.is_integer() or not whole:
            return number
    what = "whole" if whole else "finite"
    raise ValueError(f"{type(kind).__name__}'s {name} takes a {what} number, not {value!r:.60}.")
