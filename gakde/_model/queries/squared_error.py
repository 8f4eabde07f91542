"""The integrated squared error between two mixtures, in closed form."""

import numpy as np

from gakde._mixture.kernels import Kernels
from gakde._model.queries.factors import scorer_of


def ise(first: Kernels, second: Kernels) -> float:
    """Return the integral of the squared difference."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        total = _overlap(first, first) - 2 * _overlap(first, second) + _overlap(second, second)
    if not np.isfinite(total):
        raise ValueError("The densities are too high for float64. Use smaller units.")
    return max(0.0, total)


def _overlap(first: Kernels, second: Kernels) -> float:
    """Integrate the product: each pair of kernels gives N(c_i - c_j; H_i + H_j)."""
    if len(second.covariances) > len(first.covariances):
        return _overlap(second, first)
    n_groups, n_features = second.covariances.shape[:2]
    centers = second.centers.reshape(n_groups, -1, n_features)
    weights = second.weights.reshape(n_groups, -1)
    total = 0.0
    for group, covariance in enumerate(second.covariances):
        widened = first._replace(covariances=first.covariances + covariance)
        scores = scorer_of(widened).logpdf(centers[group])
        total += float((weights[group] * np.exp(scores)).sum())
    return total
