"""Dense NumPy reference versions of the compiled routines, and random models to try them on."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from gakde import KernelMixture


def random_mixture(rng, n_kernels, n_features, *, shared=False, names=None):
    factors = rng.normal(size=(n_kernels, n_features, n_features + 2)) / np.sqrt(n_features + 2)
    covariances = 0.3 * factors @ factors.transpose(0, 2, 1) + 0.05 * np.eye(n_features)
    centers = rng.normal(size=(n_kernels, n_features))
    weights = rng.uniform(0.1, 1, n_kernels)
    return KernelMixture(centers, weights, covariances[0] if shared else covariances, names)


def log_kernels(centers, weights, covariances, x):
    """Return each weighted kernel's log-density at each row, as (n, k)."""
    columns = []
    for center, weight, covariance in zip(centers, weights, covariances, strict=True):
        factor = np.linalg.cholesky(covariance)
        z = np.linalg.solve(factor, (x - center).T)
        log_norm = np.log(np.diag(factor)).sum() + len(center) / 2 * np.log(2 * np.pi)
        columns.append(np.log(weight) - log_norm - (z * z).sum(axis=0) / 2)
    return np.column_stack(columns)


def logpdf(mixture, x):
    x = np.asarray(x, float)
    return logsumexp(log_kernels(mixture.centers, mixture.weights, mixture.covariances, x), axis=1)


def fitness(X, chromosome, h, weights=None, betas=None):
    """Return V, with the cross term's normaliser weighted like its sum."""
    genes = X[chromosome]
    weights = np.ones(len(X)) if weights is None else weights
    betas = np.full(len(genes), 1 / len(genes)) if betas is None else betas

    def kernel(a, b, variance):
        squares = cdist(a, b, "sqeuclidean")
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (X.shape[1] / 2)

    pairs = (X[:, None] != genes).any(axis=2) * weights[:, None] * betas
    cross = (pairs * kernel(X, genes, h**2)).sum() / pairs.sum()
    return 2 * cross - betas @ kernel(genes, genes, 2 * h**2) @ betas


def fitness_curve(X, chromosome, bandwidths):
    """Return V without weights, at each of many bandwidths."""
    genes, variances = X[chromosome], np.asarray(bandwidths)[:, None] ** 2

    def mean_kernel(squares, variances):
        heights = (2 * np.pi * variances) ** (-X.shape[1] / 2)
        return (heights * np.exp(-squares / (2 * variances))).mean(axis=1)

    cross, own = cdist(X, genes, "sqeuclidean"), cdist(genes, genes, "sqeuclidean")
    return 2 * mean_kernel(cross[cross > 0], variances) - mean_kernel(own.ravel(), 2 * variances)
