"""Ways to condense rows to a few points, each with the h that is best by the GA's own criterion."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

from gakde import GAKDE, KernelMixture

# Kernel thinning needs a kernel before h is known, so it gets the best of these widths.
THINNING_WIDTHS = (0.25, 0.5, 1.0)


def cross_validated(X, centers, weights):
    """Return the least criterion and its mixture. Unlike in `gakde.fitness`, any centres do."""
    d = X.shape[1]
    across, within = cdist(X, centers, "sqeuclidean"), cdist(centers, centers, "sqeuclidean")
    pairs = (across > 0) * weights

    def kernel(squares, variance):
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (d / 2)

    def criterion(h):
        cross = (pairs * kernel(across, h**2)).sum() / pairs.sum()
        return weights @ kernel(within, 2 * h**2) @ weights - 2 * cross

    found = minimize_scalar(criterion, bounds=(0.05, 2), method="bounded")
    return found.fun, KernelMixture(centers, weights, found.x**2 * np.eye(d))


def genetic(X, size, seed):
    return GAKDE(size, bandwidth_type="scalar", random_state=seed, n_threads=1).fit(X).mixture_


def random_rows(X, size, seed):
    centers = np.random.default_rng(seed).choice(X, size, replace=False)
    return cross_validated(X, centers, np.full(size, 1 / size))[1]


def k_means(X, size, seed):
    from sklearn.cluster import KMeans

    clusters = KMeans(size, n_init=3, random_state=seed).fit(X)
    weights = np.bincount(clusters.labels_, minlength=size) / len(X)
    return cross_validated(X, clusters.cluster_centers_, weights)[1]


def kernel_thinning(X, size, seed):
    from goodpoints import kt

    def gaussian(variance):
        return lambda y, rows: np.exp(-((rows - y) ** 2).sum(axis=-1) / (2 * variance))

    halvings, fits = round(np.log2(len(X) / size)), []
    for width in THINNING_WIDTHS:
        # The halving uses the target kernel's square root, which has half its variance.
        kept = kt.thin(X, halvings, gaussian(width**2 / 2), gaussian(width**2), seed=seed)
        fits.append(cross_validated(X, X[kept], np.full(size, 1 / size)))
    return min(fits, key=lambda fit: fit[0])[1]


CONDENSERS = {
    "GA": genetic,
    "Random rows": random_rows,
    "k-means": k_means,
    "Kernel thinning": kernel_thinning,
}
