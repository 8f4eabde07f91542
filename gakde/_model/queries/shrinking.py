"""A smaller mixture that stands for a given one."""

import numpy as np

from gakde._engine.runtime import thread_count
from gakde._mixture.compression import compress
from gakde._mixture.kernels import Kernels
from gakde._model.queries.factors import definite, with_weight


def shrink(kernels: Kernels, size: int) -> Kernels:
    """Return at most `size` kernels with the same mean and covariance."""
    if size >= kernels.size:
        return kernels
    with np.errstate(under="ignore", over="ignore"):
        # A typical kernel's width is the unit, so that no far kernel squeezes the others.
        weights = kernels.weights[: len(kernels.deviations)]
        scale = np.exp(np.average(np.log(kernels.deviations), axis=0, weights=weights))
        centers, units = (kernels.centers - kernels.origin) / scale, np.outer(scale, scale)
        shape = (*centers.shape, kernels.n_features)
        # Draws need a factor of every covariance, which rounding must not break.
        covariances = np.broadcast_to(kernels.covariances / units, shape) * (
            1 + 1e-13 * np.eye(len(scale))
        )
        if not max(np.abs(centers).max(), np.sqrt(covariances.max())) < 1e60:
            raise ValueError(
                "The kernels lie too many of their widths apart to be merged in float64."
            )
        small = compress(
            Kernels.plain(kernels.weights, centers, covariances), size, thread_count(None)
        )
        centers = kernels.origin + scale * small.centers
        covariances = definite(small.covariances * units)
        return with_weight(Kernels.finished(small.weights, centers, covariances))
