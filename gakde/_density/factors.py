"""Cholesky factors and marginals of kernels whose covariances may be barely definite."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gakde._density.kernels import Kernels
from gakde._engine.scorer import SHARED_SPREAD, Scorer, pack
from gakde._typing import Floats

# Work arrays hold about this many values, which keeps them in cache.
BLOCK_VALUES = 1 << 15


class Factors:
    """The factorisations of some kernels' covariances, each computed when it is first used."""

    def __init__(self, kernels: Kernels) -> None:
        self.kernels = kernels

    @cached_property
    def lower(self) -> Floats:
        """The lower Cholesky factor L of each covariance."""
        return cholesky(self.kernels.covariances)

    @cached_property
    def whiteners(self) -> Floats:
        """The inverse of each factor."""
        # Without its units, so that they do not steer the pivoting.
        deviations = self.kernels.deviations
        inverse = np.linalg.inv(self.lower / deviations[:, :, None])
        return np.asarray(np.tril(inverse) / deviations[:, None])

    @cached_property
    def log_peaks(self) -> Floats:
        """The log of each weighted kernel's height, but for a common constant."""
        log_volumes = np.log(np.diagonal(self.lower, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.log(self.kernels.weights) - (log_volumes - log_volumes.min()))

    @cached_property
    def compact_centers(self) -> Floats | None:
        """The whitened centres, if they share a covariance and all lie near the kernels' origin."""
        if not self.kernels.is_shared:
            return None
        centers = self.kernels.centered().centers @ self.whiteners[0].T
        return centers if np.abs(centers).max() <= SHARED_SPREAD else None


def with_weight(kernels: Kernels) -> Kernels:
    """Return the kernels whose weight is above zero, which are all that a query may be given."""
    if kernels.weights.all():
        return kernels
    kept = kernels.weights > 0
    covariances = kernels.covariances if kernels.is_shared else kernels.covariances[kept]
    return Kernels.of(kernels.weights[kept], kernels.centers[kept], covariances)


def marginal(kernels: Kernels, columns: Sequence[int]) -> Kernels:
    """Return the kernels of these columns, in this order."""
    covariances = definite(kernels.covariances[:, columns][:, :, columns])
    return kernels._replace(centers=kernels.centers[:, columns], covariances=covariances)


def scorer_of(kernels: Kernels) -> Scorer:
    """Return the compiled log-density."""
    return Scorer(kernels.centers, kernels.weights, kernels.covariances)


def definite(covariances: Floats) -> Floats:
    """Return symmetric matrices that the scorer accepts, mending what rounding has broken."""
    # The lower triangle is the one that factorisations read.
    covariances = np.tril(covariances) + np.tril(covariances, -1).transpose(0, 2, 1)
    n_kernels, n_features = covariances.shape[:2]
    for lift in _LIFTS:
        lifted = _lifted(covariances, lift)
        try:
            pack(np.zeros((n_kernels, n_features)), np.ones(n_kernels), lifted)
        except ValueError:
            continue
        return lifted
    raise ValueError(_SINGULAR)


def cholesky(matrices: Floats) -> Floats:
    """Factor matrices that are positive definite but for rounding."""
    for lift in _LIFTS:
        try:
            return np.asarray(np.linalg.cholesky(_lifted(matrices, lift)))
        except np.linalg.LinAlgError:
            continue
    raise ValueError(_SINGULAR)


# A barely definite matrix can fail once it is reordered or added to another. Raising its diagonal
# by the least of these fractions that works changes it about as much as rounding did.
_LIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10)
_SINGULAR = "A kernel's covariance is too close to singular for this query. Drop a column."


def _lifted(matrices: Floats, lift: float) -> Floats:
    return matrices * (1 + lift * np.eye(matrices.shape[-1])) if lift else matrices
