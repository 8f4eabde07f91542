"""Random draws."""

import numpy as np

from gakde._typing import Floats


def sample(
    centers: Floats, weights: Floats, covariances: Floats, n_rows: int, rng: "np.random.Generator"
) -> Floats:
    """Draw a kernel for each row, and then the row. One covariance may serve all kernels."""
    kernels = rng.choice(len(weights), n_rows, p=weights)
    rows = rng.standard_normal((n_rows, centers.shape[1]))
    owners = kernels % len(covariances)
    ends = np.cumsum(np.bincount(owners))[:-1]
    groups = np.split(np.argsort(owners, kind="stable"), ends)
    for group, factor in zip(groups, np.linalg.cholesky(covariances), strict=False):
        rows[group] = rows[group] @ factor.T
    rows += centers[kernels]
    return rows
