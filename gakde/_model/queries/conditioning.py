"""The distribution of some columns, given the others.

With the given columns first, a kernel's Cholesky factor is [[L, 0], [B, R]]. At z = L⁻¹(x - c) the
other columns then have their centre moved by Bz, and the covariance RRᵀ, which unlike the usual
difference of matrices cannot turn negative.
"""

import numpy as np

from gakde._mixture.kernels import Kernels
from gakde._model.queries.factors import Factors, definite, marginal, with_weight
from gakde._model.queries.responsibilities import average_affine, responsibilities_at, whiten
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
        return with_weight(Kernels.finished(weights, centers, covariances))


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
