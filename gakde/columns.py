"""The kinds of column that a `TableKDE` tells apart.

It infers a kind for each column, and shows them in ``columns_``. Its ``columns`` parameter takes
those that should not be inferred. A declared kind is taken as it stands: ``Real()`` has no bounds
and no points.
"""

import enum
import math
import numbers
from collections.abc import Iterable, Set
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, ClassVar, TypeAlias

import numpy as np

__all__ = ["Category", "Integer", "Periodic", "Real"]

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
        Values with a probability of their own: zero, a cap, a fill value. They may lie out of bounds.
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
    """A label from a list, in no order.

    Parameters
    ----------
    levels : sequence of str, numbers or booleans, optional
        By default, those in the training rows. 1, 1.0 and True are one level. At scoring, any
        other label has a small probability.
    """

    levels: tuple[Level, ...] | None

    def __init__(self, levels: Iterable[Any] | None = None) -> None:
        if levels is not None:
            if isinstance(levels, str | bytes) or not np.iterable(levels):
                raise ValueError(f"Category's levels must be a list, not {levels!r:.60}.")
            given: list[Any] = [_as_level(level) for level in levels]
            if None in given or len(set(given)) < len(given):
                raise ValueError(
                    f"Category's levels must all differ, and none be missing: {given!r:.200}."
                )
            levels = _in_order(given) if isinstance(levels, Set) else tuple(given)
        vars(self).update(levels=levels)

    def __repr__(self) -> str:
        return "Category()" if self.levels is None else f"Category({list(self.levels)!r})"


@dataclass(frozen=True, init=False, repr=False)
class Periodic:
    """An angle or a time of day: `upper` is the same place as `lower`.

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


Kind: TypeAlias = Real | Integer | Category | Periodic


def _as_level(value: Any) -> Level | None:
    """Return a cell as plain text, a boolean or a number; None if it is a gap."""
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return str(value)
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType" or value != value:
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
