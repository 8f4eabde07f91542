"""The rows as the baselines take them, and their covariance."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from gakde._frames.arrays import describe_column
from gakde._rows.distinct import distinct_rows
from gakde._rows.reading import read_numbers
from gakde._rows.table import LARGEST_VALUE
from gakde._schema.profile import ColumnProfile
from gakde._typing import Floats, Indices, Names

# A row further out than this many robust deviations counts as if it lay at that distance.
FAR = 7.0
# A column follows from others if they leave less than this share of it, as float32 would.
COLLINEAR = 2e-6


class Spread(NamedTuple):
    """The rows' covariance, robust to a few far rows, and their rounding."""

    root: Floats  # upper triangular; root.T @ root is the covariance
    rounding: Floats  # each column's standard deviation from rounding: its step / √12


def check_rows(X: Any, method: str, max_rows: int) -> tuple[Floats, Names | None]:
    """Return the rows and the columns' names, refusing more rows than the method takes."""
    table = read_numbers(X)
    values, names = table.values, table.names
    if len(values) > max_rows:
        raise ValueError(
            f"X has {len(values):,} rows, and {method} takes at most {max_rows:,}, as its cost "
            "grows with their square. Pass a random sample of the rows, or use GAKDE."
        )
    return np.ascontiguousarray(values), names


def centered(values: Floats) -> Floats:
    """Subtract the median, so that an offset costs no digits later."""
    return np.asarray(values - np.quantile(values, 0.5, axis=0, method="lower"))


def distinct(rows: Floats, weights: Floats | None = None) -> tuple[Floats, Indices, Floats]:
    """Return the distinct rows, where each first occurs, and their weights, which sum to 1.

    The compiled sums leave out pairs at distance zero, so callers add those from the weights.
    """
    # Differences too small to square would be left out there, yet not count as equal here.
    merged, _ = distinct_rows((rows + 1) - 1, weights)
    return merged.values, merged.numbers, merged.weights / merged.weights.sum()


def measure_spread(values: Floats, names: Names | None, weights: Floats | None = None) -> Spread:
    """Measure the rows, refusing those that lie in a plane: no bandwidth is best for them."""
    n_rows, n_features = values.shape
    if n_rows <= n_features:
        raise ValueError(
            f"X has {n_rows} rows and {n_features} columns, and choosing a bandwidth needs more "
            "rows than columns. Rows are samples: try X.T."
        )
    profiles = (ColumnProfile.of(column, whole=False) for column in values.T)
    medians, scales, steps = np.array([(p.median, p.spread, p.spacing) for p in profiles]).T
    for column, scale in enumerate(scales):
        name = describe_column(column, names)
        if scale == 0:
            raise ValueError(f"X's {name} is constant, so no bandwidth suits it. Drop it.")
        if scale < 1 / LARGEST_VALUE:
            raise ValueError(f"X's {name} varies by less than {1 / LARGEST_VALUE:g}. Rescale it.")

    # Far rows move toward a real row, not the median, so that rows in a plane stay in it.
    rows = (values - values[(np.abs(values - medians) / scales).max(axis=1).argmin()]) / scales
    rows *= FAR / np.maximum(np.abs(rows).max(axis=1, keepdims=True), FAR)
    rows -= np.average(rows, axis=0, weights=weights)
    if weights is not None:
        rows *= np.sqrt(weights / weights.mean())[:, None]
    root = np.linalg.qr(rows, mode="r")
    noise = 4 * np.sqrt(n_rows) * np.spacing(np.abs(medians)) / scales
    follows = np.abs(np.diag(root)) <= COLLINEAR * np.linalg.norm(rows, axis=0) + noise
    if follows.any():
        refuse_flat(int(follows.argmax()), names)
    return Spread(root * scales / np.sqrt(n_rows - 1), steps / np.sqrt(12))


def refuse_flat(column: int, names: Names | None) -> NoReturn:
    """Say that the rows lie in a plane, because of this column."""
    raise ValueError(
        f"X's {describe_column(column, names)} is constant but for rounding, or follows from the "
        "columns before it, so no bandwidth suits it. Drop it."
    )
