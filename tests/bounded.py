"""Correlated kernels that press on edges and a corner, and their density by brute force."""

from itertools import product

import numpy as np
from scipy import stats

from gakde import KernelMixture
from gakde._model.kernel_mixture import from_kernels

CENTERS = np.array([[0.1, 0.2, 0.0], [0.8, 1.5, 1.0], [-0.1, 0.5, -1.0]])
WEIGHTS = np.array([0.5, 0.3, 0.2])
COVARIANCES = np.array(
    [
        [[0.09, 0.12, 0.1], [0.12, 0.25, 0.2], [0.1, 0.2, 1.0]],
        [[0.16, -0.2, 0.0], [-0.2, 0.64, 0.3], [0.0, 0.3, 0.5]],
        [[0.04, 0.0, -0.1], [0.0, 0.09, 0.0], [-0.1, 0.0, 0.8]],
    ]
)
BOUNDS = ((0, 1), (0, None), (None, None))
NAMES = ("share", "mass", "free")
DECLARED = KernelMixture(CENTERS, WEIGHTS, COVARIANCES, NAMES, bounds=BOUNDS)


def inferred(mixture):
    """Return the same mixture, as if a fit had found its bounds."""
    bounds = mixture._bounds._replace(inferred=True)
    return from_kernels(mixture._kernels, mixture.feature_names, bounds=bounds)


def folded_pdf(x, columns=(0, 1, 2)):
    """Sum the unbounded density over all the points that fold onto each row."""
    columns = list(columns)
    sources = {
        0: lambda v: [sign * v + 2 * turn for sign in (1, -1) for turn in range(-3, 4)],
        1: lambda v: [v, -v],
        2: lambda v: [v],
    }
    total = 0
    for center, weight, covariance in zip(CENTERS, WEIGHTS, COVARIANCES, strict=True):
        normal = stats.multivariate_normal(center[columns], covariance[np.ix_(columns, columns)])
        for point in product(*(sources[j](v) for j, v in zip(columns, x.T, strict=True))):
            total = total + weight * normal.pdf(np.column_stack(point))
    return total


def awkward_rows(n_rows=300):
    """Return draws, of which some lie on a bound, beyond one or two, or are not finite."""
    x = DECLARED.sample(n_rows, 0)
    x[:7, :2] = [
        [0, 0],
        [1, 0.5],
        [-0.01, 1],
        [1.01, 1],
        [0.5, -0.01],
        [-0.01, -0.01],
        [-1, np.nan],
    ]
    x[-1, 1] = np.inf
    return x
