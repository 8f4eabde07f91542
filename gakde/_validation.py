"""Checks of arguments, made once at the door."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from gakde._frames.arrays import as_floats, as_table, describe_column
from gakde._typing import Floats, Generator, Names, RandomState


def check_matrix(shape: tuple[int, ...]) -> None:
    """Refuse anything but rows of at least one column."""
    if len(shape) != 2:
        raise ValueError(
            f"X must be a matrix of rows, but has shape {shape}. Reshape your data with "
            "X.reshape(-1, 1) if it has one feature, or X.reshape(1, -1) if it is one row."
        )
    if shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")


def as_matrix(X: Any) -> Any:
    """Return X's labelled columns, or else an array, if it is a matrix of rows or a Series."""
    table = as_table(X, "X")
    if len(table.shape) == 1 and hasattr(type(X), "to_frame"):
        is_unnamed = X.name == ""  # as polars has it
        table = table[:, None] if is_unnamed else as_table(X.to_frame(), "X")
    check_matrix(table.shape)
    return table


def check_finite(values: Any, names: Names | None, first_row: int = 0) -> None:
    """Refuse NaN and infinity in rows of X, saying where the first is."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        what = "NaN or a missing value" if np.isnan(values[row, column]) else "infinity"
        raise ValueError(
            f"X holds {what} at row {first_row + row}, {describe_column(column, names)}. "
            "Drop such rows, or fill them in."
        )


def check_weights(weights: Any, length: int, name: str, owner: str) -> Floats:
    """Return `length` finite weights, none negative and not all zero."""
    values = as_floats(weights, name)
    if values.shape != (length,):
        raise ValueError(
            f"{name} must have one number for each {owner}, so shape ({length},), "
            f"but has shape {values.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(bad):
        raise ValueError(
            f"{name} must be finite and not negative, but is {values[bad[0]]} at {owner} {bad[0]}."
        )
    if not values.any():
        raise ValueError(f"{name} is all zero: at least one weight must be above zero.")
    return values


def check_integer(value: Any, name: str, low: int, high: int | None = None, also: str = "") -> int:
    """Return an integer from `low` to `high`. `also` names any other values that are allowed."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise ValueError(f"{name} must be {also and also + ' or '}an integer {span}, not {value!r}.")


def check_real(value: Any, name: str, low: float, high: float, *, closed: bool = True) -> float:
    """Return a number between `low` and `high`, which count only if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(as_floats(value, name))  # an integer may be beyond float64
        if low < number < high or (closed and number in (low, high)):
            return number
    span = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(f"{name} must be a number in {span}, not {value!r}.")


def check_flag(value: Any, name: str) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def check_option(value: Any, name: str, options: Collection[str]) -> str:
    """Return one of the options."""
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def check_random_state(random_state: RandomState) -> Generator:
    """Return a generator. A given generator or RandomState advances, as in scikit-learn."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    also = "None, a numpy Generator, a RandomState"
    return np.random.default_rng(check_integer(random_state, "random_state", 0, also=also))
