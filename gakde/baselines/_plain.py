"""The plain estimator: a kernel on every row, all with one covariance, and then condensed."""

from typing import Any

import numpy as np

from gakde._density.kernels import Kernels, outer
from gakde._density.parameters import check_covariances
from gakde._engine.scorer import pack
from gakde._frames.arrays import as_floats, describe_column
from gakde._rows.distinct import Rows, distinct_rows
from gakde._rows.observations import ROW_ORDERS, Observations
from gakde._rows.table import LARGEST_VALUE, Table
from gakde._search.condensation import condense
from gakde._typing import Floats, Indices, Names
from gakde._validation import check_option
from gakde.baselines._bandwidth import cross_validate
from gakde.baselines._plugin import plugin_covariance
from gakde.baselines._rows import refuse_flat

RULES = ("scott", "silverman", "plugin", "lscv")


def observe_plainly(table: Table, row_order: str) -> Observations:
    """Take the rows to be independent, as every rule for a bandwidth does."""
    if check_option(row_order, "row_order", ROW_ORDERS) == "series" or table.groups is not None:
        asked = "row_order='series'" if table.groups is None else "groups"
        raise ValueError(
            f"With a bandwidth, the rows are taken to be independent, so {asked} cannot be "
            "honoured. Leave one of them out."
        )
    rows, indices = distinct_rows(table.values, table.weights)
    return Observations(rows, np.arange(len(rows)), rows.weights, table.effective_rows, indices)


def fit_plain(
    table: Table, rows: Rows, covariance: Floats, size: int | None, tolerance: float, n_threads: int
) -> tuple[Kernels, Indices | None]:
    """Return the kernels, and the row of each if they are still the exact density's."""
    if not tolerance:  # repeated rows are kept too
        weights = np.ones(len(table.values)) if table.weights is None else table.weights
        numbers = np.flatnonzero(weights)
        rows = Rows(table.values[numbers], weights[numbers], numbers)
    shares = np.maximum(rows.weights / rows.weights.sum(), np.finfo(float).tiny)
    exact = Kernels.of(shares, rows.values, covariance[None])
    kernels = condense(exact, size, tolerance, n_threads)
    return kernels, rows.numbers if kernels is exact else None


def kernel_covariance(bandwidth: Any, table: Table, n_threads: int) -> Floats:
    """Return the covariance that a rule chooses, or that the user's numbers mean."""
    if not isinstance(bandwidth, str):
        return _given_covariance(bandwidth, table.values.shape[1], table.names)
    if bandwidth not in RULES:
        raise ValueError(
            f"bandwidth must be one of {', '.join(map(repr, RULES))}, or numbers, "
            f"not {bandwidth!r:.60}."
        )
    values, weights, n_rows = table.values, table.weights, table.effective_rows
    if weights is not None:
        values, weights = values[weights > 0], weights[weights > 0]
    if n_rows < 1 + 1e-9:
        raise ValueError(f"One row has all the weight, so {bandwidth!r} can choose no bandwidth.")
    d = values.shape[1]
    if bandwidth == "plugin":
        return plugin_covariance(values, weights, n_rows, table.names, n_threads)
    if bandwidth == "lscv":
        return cross_validate(values, weights, table.names, n_threads) ** 2 * np.eye(d)
    offsets = values - values[0]
    offsets -= np.average(offsets, axis=0, weights=weights)
    offsets *= np.sqrt(1 / len(values) if weights is None else weights[:, None] / weights.sum())
    covariance = np.einsum("ni,nj->ij", offsets, offsets) * n_rows / (n_rows - 1)
    _check_rank(covariance, table.names)
    rows_per_rule = n_rows if bandwidth == "scott" else n_rows * (d + 2) / 4
    return np.asarray(covariance * rows_per_rule ** (-2 / (d + 4)))


def _check_rank(covariance: Floats, names: Names | None) -> None:
    """Refuse a column that the ones before it leave no variance, naming it."""
    rest = covariance.copy()
    for j in range(len(rest)):
        if not rest[j, j] > max(1e-14 * covariance[j, j], LARGEST_VALUE**-2):
            refuse_flat(j, names)
        rest -= np.outer(rest[j], rest[j] / rest[j, j])


def _given_covariance(bandwidth: Any, d: int, names: Names | None) -> Floats:
    if names is not None and hasattr(bandwidth, "keys") and np.ndim(bandwidth) < 2:
        if set(bandwidth.keys()) != set(names):
            raise ValueError(
                f"bandwidth has the labels {list(bandwidth.keys())}, but X has {list(names)}."
            )
        bandwidth = [bandwidth[name] for name in names]
    if callable(bandwidth) or isinstance(bandwidth, bool | dict):
        raise ValueError(
            f"bandwidth must be numbers or the name of a rule, not {bandwidth!r:.60}. A dict "
            "needs X's columns to have names."
        )
    values = as_floats(bandwidth, "bandwidth")
    if values.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"bandwidth must be a standard deviation, one for each of X's {d} columns, or a "
            f"covariance of shape {(d, d)}, but has shape {values.shape}."
        )
    is_matrix = values.ndim == 2
    widths, limit = np.diag(values) if is_matrix else values, LARGEST_VALUE ** (1 + is_matrix)
    for j in np.flatnonzero(~((widths >= 1 / limit) & (widths <= limit)))[:1]:
        where = f" for {describe_column(j, names)}" if values.ndim else ""
        raise ValueError(
            f"bandwidth must be positive, from {1 / limit:g} to {limit:g}, but is "
            f"{widths.flat[j]:g}{where}."
        )
    if not is_matrix:
        return outer(np.broadcast_to(values, d)) * np.eye(d)
    try:
        pack(np.zeros((1, d)), np.ones(1), check_covariances(values, 1, d))
    except ValueError:
        raise ValueError(
            "A matrix for bandwidth is a covariance, so it must be symmetric and positive "
            f"definite, but it is {values.tolist()!r:.200}."
        ) from None
    return values
