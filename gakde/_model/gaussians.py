"""A mixture as plain arrays, with the factors and moments that queries share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gakde._engine.scorer import SHARED_SPREAD, Scorer, pack
from gakde._typing import Floats

# Work arrays hold about this many values, which keeps them in cache.
BLOCK_VALUES = 1 << 15


class Gaussians:
    """The kernels that have weight. `covariances` are (k, d, d), or (1, d, d) if shared."""

    def __init__(self, centers: Floats, weights: Floats, covariances: Floats) -> None:
        if not weights.all():
            kept = weights > 0
            centers, weights = centers[kept], weights[kept]
            covariances = covariances[kept] if len(covariances) > 1 else covariances
        self.centers, self.weights, self.covariances = centers, weights, covariances
        self.n_kernels, self.n_features = centers.shape
        self.shared = len(covariances) == 1

    @cached_property
    def deviations(self) -> Floats:
        """The standard deviation of each covariance in each column."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @cached_property
    def factors(self) -> Floats:
        """The lower Cholesky factor L of each covariance."""
        return cholesky(self.covariances)

    @cached_property
    def whiteners(self) -> Floats:
        """The inverse of each factor."""
        # Without its units, so that they do not steer the pivoting.
        inverse = np.linalg.inv(self.factors / self.deviations[:, :, None])
        return np.asarray(np.tril(inverse) / self.deviations[:, None])

    @cached_property
    def log_peaks(self) -> Floats:
        """The log of each weighted kernel's height, but for a common constant."""
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.log(self.weights) - (log_volumes - log_volumes.min()))

    @cached_property
    def compact_centers(self) -> Floats | None:
        """The whitened centres, if they share a covariance and all lie near `origin`."""
        if not self.shared:
            return None
        centers = (self.centers - self.origin) @ self.whiteners[0].T
        return centers if np.abs(centers).max() <= SHARED_SPREAD else None

    @property
    def origin(self) -> Floats:
        """A point in the body. Subtracting it first saves the digits that an offset would take."""
        return np.asarray(self.centers[self.weights.argmax()])

    def centered(self) -> "Gaussians":
        """Return the kernels as seen from `origin`."""
        return Gaussians(self.centers - self.origin, self.weights, self.covariances)

    def select(self, columns: Sequence[int]) -> "Gaussians":
        """Return the marginal of these columns, in this order."""
        return Gaussians(
            self.centers[:, columns], self.weights, submatrix(self.covariances, columns)
        )

    def scorer(self) -> Scorer:
        """Return the compiled log-density."""
        return Scorer(self.centers, self.weights, self.covariances)

    def mean(self) -> Floats:
        """Return the mixture's mean."""
        with np.errstate(under="ignore"):
            return self.origin + self.weights @ (self.centers - self.origin)

    def covariance(self) -> Floats:
        """Return the mixture's covariance: that within the kernels plus that between them."""
        with np.errstate(under="ignore"):
            offsets = self.centers - self.origin
            offsets -= self.weights @ offsets
            within = np.tensordot(np.ones(1) if self.shared else self.weights, self.covariances, 1)
            total = within + (self.weights * offsets.T) @ offsets
            return np.asarray(total / 2 + total.T / 2)


def submatrix(covariances: Floats, columns: Sequence[int]) -> Floats:
    """Return the covariances of these columns, in this order."""
    return definite(covariances[:, columns][:, :, columns])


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
