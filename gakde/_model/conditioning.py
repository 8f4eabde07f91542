"""Each kernel's responsibility for a row, and the distribution of some columns given the others.

With the given columns first, a kernel's Cholesky factor is [[L, 0], [B, R]]. At z = L⁻¹(x - c) the
other columns then have their centre moved by Bz, and the covariance RRᵀ, which unlike the usual
difference of matrices cannot turn negative.

Arrays have the rows last, so that NumPy's inner loops are long.
"""

from collections.abc import Callable

import numpy as np

from gakde._density.factors import BLOCK_VALUES, Factors, definite, marginal, with_weight
from gakde._density.field_predictive import softmax
from gakde._density.kernels import Kernels
from gakde._schema.batch import Batch
from gakde._typing import Floats


def condition(kernels: Kernels, cells: Floats, others: list[int]) -> Kernels:
    """Return the kernels of the other columns, given a row's cells. NaN is not given."""
    given = np.flatnonzero(~np.isnan(cells)).tolist()
    if not given:
        return marginal(kernels, others)
    kernels, row = with_weight(kernels), cells[given]
    with np.errstate(all="ignore"):
        known, slopes, residuals = _split(kernels, given, others)
        weights = responsibilities_at(known, row[None])[:, 0]
        centers = kernels.centers[:, others] + (slopes @ whiten(known, row[None]))[:, :, 0]
        if not (np.isfinite(weights).all() and np.isfinite(centers[weights > 0]).all()):
            raise ValueError(
                f"The values {row.tolist()} are too far from every kernel to condition on: "
                "their squared distances overflow."
            )
        covariances = definite(residuals @ residuals.transpose(0, 2, 1))
        return with_weight(Kernels.of(weights, centers, covariances))


def conditional_mean(kernels: Kernels, given: list[int], others: list[int], batch: Batch) -> Floats:
    """Return the mean of the other columns at each row of the given ones."""
    with np.errstate(all="ignore"):
        known, slopes, _ = _split(kernels, given, others)
        return average_affine(known, kernels.centers[:, others], slopes, batch)


def _split(kernels: Kernels, given: list[int], others: list[int]) -> tuple[Factors, Floats, Floats]:
    """Return the marginal of the given columns, B and R."""
    n_given = len(given)
    ordered = Factors(marginal(kernels, given + others))
    known = Factors(marginal(ordered.kernels, range(n_given)))
    # B must meet the very L that it was computed with: near singularity, another would not cancel.
    known.lower = ordered.lower[:, :n_given, :n_given]
    lower_rows = ordered.lower[:, n_given:]
    return known, lower_rows[:, :, :n_given], lower_rows[:, :, n_given:]


def whiten(factors: Factors, rows: Floats) -> Floats:
    """Return z = L⁻¹(x - c) for each kernel and row, as (k, d, n)."""
    offsets = np.ascontiguousarray(rows.T) - factors.kernels.centers[:, :, None]
    if factors.kernels.n_features == 1:
        offsets *= factors.whiteners
        return offsets
    return factors.whiteners @ offsets


def responsibilities_of(factors: Factors, whitened: Floats) -> Floats:
    """Return the responsibilities as (k, n), from the result of `whiten`."""
    logs: Floats = np.einsum("kdn,kdn->kn", whitened, whitened)
    # Subtract the least square first, or far out the log-weights would be lost to rounding.
    logs -= logs.min(axis=0)
    logs *= -0.5
    logs += factors.log_peaks[:, None]
    return softmax(logs, axis=0)


def responsibilities_at(factors: Factors, rows: Floats) -> Floats:
    """Return the responsibilities at the rows, as (k, n)."""
    if (centers := factors.compact_centers) is None:
        return responsibilities_of(factors, whiten(factors, rows))
    return _shared_responsibilities(factors, centers, rows)[0]


def average_affine(factors: Factors, intercepts: Floats, slopes: Floats, batch: Batch) -> Floats:
    """Return Σ r_i (intercept_i + slope_i z_i) at each row, with z as in `whiten`.

    r are the responsibilities. `intercepts` are (k, m), and `slopes` (m, d) for each covariance.
    """
    n_outputs = intercepts.shape[1]
    average = _averager(factors, intercepts, slopes)
    result = np.empty((batch.n_rows, n_outputs))
    block_rows = max(16, BLOCK_VALUES // max(factors.kernels.centers.size, n_outputs))
    # A data frame is slow to slice, so it is converted in larger blocks than are computed.
    for span, block in batch.blocks(BLOCK_VALUES):
        for start in range(0, len(block), block_rows):
            rows = block[start : start + block_rows].astype(np.float64, copy=False)
            result[span][start : start + block_rows] = average(rows).T
        result[span][~np.isfinite(block).all(axis=1)] = np.nan
    return result.reshape(*batch.shape, n_outputs)


def gradient(factors: Factors, batch: Batch) -> Floats:
    """Return the gradient of the log-density: the average of each kernel's own, -L⁻ᵀz."""
    with np.errstate(all="ignore"):
        slopes = -factors.whiteners.transpose(0, 2, 1)
        return average_affine(factors, np.zeros_like(factors.kernels.centers), slopes, batch)


def _averager(factors: Factors, intercepts: Floats, slopes: Floats) -> Callable[[Floats], Floats]:
    """Return the function that takes (n, d) rows to their (m, n) averages."""
    if (centers := factors.compact_centers) is not None:
        at_origin = intercepts.T - slopes[0] @ centers.T

        def average_shared(rows: Floats) -> Floats:
            responsibilities, whitened = _shared_responsibilities(factors, centers, rows)
            return np.asarray(at_origin @ responsibilities + slopes[0] @ whitened)

        return average_shared

    every_slope = np.broadcast_to(slopes, (factors.kernels.size, *slopes.shape[1:]))
    side_by_side = every_slope.transpose(1, 0, 2).reshape(intercepts.shape[1], -1)

    def average(rows: Floats) -> Floats:
        whitened = whiten(factors, rows)
        responsibilities = responsibilities_of(factors, whitened)
        whitened *= responsibilities[:, None]
        return intercepts.T @ responsibilities + side_by_side @ whitened.reshape(-1, len(rows))

    return average


def _shared_responsibilities(
    factors: Factors, centers: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """Return the responsibilities and the whitened rows, for kernels with one covariance.

    The row's own square is the same for every kernel. Leaving it out is quicker, and tells the
    kernels apart however far out the row lies.
    """
    whitened = factors.whiteners[0] @ (rows - factors.kernels.origin).T
    logs = np.dot(centers, whitened)
    logs -= logs.max(axis=0)
    logs += (factors.log_peaks - np.einsum("kd,kd->k", centers, centers) / 2)[:, None]
    return softmax(logs, axis=0), whitened
