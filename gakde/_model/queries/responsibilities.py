"""Each kernel's responsibility for a row, and averages weighted by the responsibilities.

Arrays have the rows last, so that NumPy's inner loops are long.
"""

from collections.abc import Callable

import numpy as np

from gakde._model.queries.factors import BLOCK_VALUES, Factors
from gakde._schema.batch import Batch
from gakde._typing import Floats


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
    return _softmax(logs)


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
    return _softmax(logs), whitened


def _softmax(logs: Floats) -> Floats:
    """Work in place, which SciPy's cannot, over the first axis."""
    logs -= logs.max(axis=0)
    np.exp(logs, out=logs)
    logs *= 1 / logs.sum(axis=0)
    return logs
