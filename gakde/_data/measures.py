"""Each column's location, scale and rounding, and whether it adds anything to the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gakde._data.arrays import describe_column
from gakde._engine.runtime import in_parallel, threads_for
from gakde._progress import warn_caller
from gakde._typing import Floats, Names
from gakde.exceptions import DegenerateDataWarning

# A constant column gets kernels this wide, relative to its value: just above float32's precision.
CONSTANT_WIDTH = 1e-6
# A greater whole number is a code or a date, which must be told from the next one.
LARGEST_CONSTANT = 1e4
# A column follows from others if they predict it to this fraction of its spread. Where the table
# has only float32's precision, its rounding error is allowed too, up to the second fraction.
RANK_TOLERANCE, FLOAT32_RANK_TOLERANCE = 1e-6, 1e-2
# Variances square a column's spread, and searches square its values in units of that spread.
SMALLEST_SPREAD, LARGEST_RATIO = 1e-100, 1e60


@dataclass(frozen=True)
class ColumnMeasures:
    """What standardises a table: row z stands for `location + scale * z`."""

    location: Floats
    scale: Floats
    step: Floats  # the usual gap between distinct values
    rounding_variance: Floats  # the variance of rounding, step² / 12, in standard units
    constant: "np.ndarray[tuple[int, ...], np.dtype[np.bool_]]"

    def standardize(self, values: Floats) -> Floats:
        """Return rows in standard units."""
        standard = values - self.location
        standard /= self.scale
        return standard


def check_spread(scale: float, reach: float, column: int, names: Names | None) -> None:
    """Refuse a column whose squares would leave the range of float64."""
    if scale < SMALLEST_SPREAD or reach > LARGEST_RATIO * scale:
        raise ValueError(
            f"X's {describe_column(column, names)} spreads over {scale:g} and reaches "
            f"{reach:g} from its median. The spread must be at least {SMALLEST_SPREAD:g}, "
            f"and the reach at most {LARGEST_RATIO:g} times it. Rescale it, or take its log."
        )


def measure_columns(
    values: Floats, names: Names | None, n_threads: int = 1, *, warn: bool = True
) -> ColumnMeasures:
    """Measure with quantiles, so that far rows change nothing. Warn once of redundant columns."""
    measures = in_parallel(_measure, values.T, threads_for(len(values) * 2, n_threads))
    location, scale, step, reach = np.array(measures).reshape(-1, 4).T
    for column, (own_scale, own_reach) in enumerate(zip(scale, reach, strict=True)):
        check_spread(own_scale, own_reach, column, names)
    constant = step == 0
    rounding_variance = np.where(
        constant, CONSTANT_WIDTH**2, np.maximum(step / scale, 1e-30) ** 2 / 12
    )
    columns = ColumnMeasures(location, scale, step, rounding_variance, constant)
    if warn and (problems := _redundancies(values, columns, names)):
        warn_caller(
            f"X is flat in some direction: {'; '.join(problems)}. Any row off the flat will "
            "score very low. Drop what is redundant, unless that is what you want.",
            DegenerateDataWarning,
        )
    return columns


def _measure(values: Floats) -> tuple[float, float, float, float]:
    """Return a column's median, spread and step, and how far it reaches from the median."""
    column = SortedColumn(values)
    median, spread, step = column.measure()
    return median, spread, step, max(column.ordered[-1] - median, median - column.ordered[0])


class SortedColumn:
    """A column's values in order, from which all its measures are read."""

    def __init__(self, column: Floats) -> None:
        ordered = np.sort(column)
        n_observed = np.searchsorted(ordered, np.nan)  # gaps are sorted last
        self.ordered = ordered[:n_observed] if n_observed else np.zeros(1)

    def measure(self) -> tuple[float, float, float]:
        """Return the median, the spread and the rounding step."""
        ordered = self.ordered
        median, (gaps, noise) = ordered[len(ordered) // 2], self._gaps()
        if len(gaps) == 0:
            size = abs(median) if abs(median) > SMALLEST_SPREAD else 1.0
            return (
                median,
                min(size, LARGEST_CONSTANT) if size % 1 == 0 and size < 2**53 else size,
                0.0,
            )
        # The median gap, unless one of the two middle gaps is a leap to an outlier.
        gaps.partition(middle := len(gaps) // 2)
        lower, upper = gaps[: (len(gaps) + 1) // 2].max(), gaps[middle]
        step = (lower + upper) / 2 if upper < 10 * lower else lower
        # Between these two quantiles a normal spans two standard deviations.
        margin = int(0.159 * len(ordered))
        spread = (ordered[-1 - margin] - ordered[margin]) / 2
        if spread <= 2 * noise:
            distances = np.abs(ordered - median)
            spread = np.median(distances[distances > 2 * noise]) / 2
        return median, max(spread, step / 2), step

    def _gaps(self) -> tuple[Floats, float]:
        """Return the gaps between distinct values, and the sum of those that are only noise."""
        # This makes few copies, as a thread's allocator keeps whatever memory it has held.
        ordered, gaps = self.ordered, np.diff(self.ordered)
        clear = gaps > 0
        # Values that differ only in their last bits, as 0.1 + 0.2 and 0.3 do, would hide the step.
        small = np.flatnonzero(clear & (gaps <= 1e-15 * max(-ordered[0], ordered[-1])))
        noisy = small[gaps[small] <= 1e-15 * np.abs(ordered[small + 1])]
        clear[noisy], noise = False, float(gaps[noisy].sum())
        if not (clear.any() and noise < 1e-3 * gaps.min(where=clear, initial=np.inf)):
            clear[noisy], noise = True, 0.0
        return gaps if clear.all() else gaps[clear], noise

    def low_measure(self) -> tuple[float, float, float]:
        """Return the low medians of the values, of their distances from it, and of the gaps."""
        median = low_median(self.ordered)
        distances, gaps = np.abs(self.ordered - median), np.diff(self.ordered)
        if not gaps.any():
            return median, 0.0, 0.0
        return median, low_median(distances[distances > 0]), low_median(gaps[gaps > 0])


def low_median(values: Floats) -> Any:
    """Return the median along the first axis. Two values are never averaged: one may be far out."""
    middle = (len(values) - 1) // 2
    return np.partition(values, middle, axis=0)[middle]


def _redundancies(values: Floats, columns: ColumnMeasures, names: Names | None) -> list[str]:
    n_rows, n_features = values.shape
    problems = [
        f"{describe_column(int(c), names)} is constant" for c in np.flatnonzero(columns.constant)
    ]
    varying = np.flatnonzero(~columns.constant)
    if n_rows <= len(varying):
        hint = "if its columns are the samples, transpose it: X.T"
        return [*problems, f"it has {n_features} columns but only {n_rows} distinct rows ({hint})"]
    # A sample of the rows usually shows that all is well.
    sample, tolerance = values[:: 1 + n_rows // 1024], RANK_TOLERANCE
    if not (np.ldexp(np.frexp(sample)[0], 24) % 1).any():
        error = 2**-23 * (np.abs(columns.location) / columns.scale + 1)[varying].sum()
        tolerance = min(tolerance + error, FLOAT32_RANK_TOLERANCE)
    for rows in (sample, values):
        dependent = varying[_dependent(columns.standardize(rows)[:, varying], tolerance)]
        if len(dependent) == 0:
            break
    linear = "is a linear function of the columns before it"
    return problems + [f"{describe_column(column, names)} {linear}" for column in dependent]


def _dependent(rows: Floats, tolerance: float) -> "np.ndarray[tuple[int, ...], np.dtype[np.bool_]]":
    # About a real row, a flat passes through the origin, and so far rows can be pulled in along it.
    offsets = rows - rows[np.abs(rows).max(axis=1).argmin()]
    lengths = np.abs(offsets).max(axis=1)
    offsets /= np.maximum(lengths, np.quantile(lengths, 0.25) or 1.0)[:, None]
    residuals = np.abs(np.diagonal(np.linalg.qr(offsets, mode="r")))
    return np.asarray(residuals <= tolerance * np.linalg.norm(offsets, axis=0))
