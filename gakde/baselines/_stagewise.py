"""Stagewise minimisation of the least-squares criterion."""

import numpy as np
from numpy.typing import ArrayLike

from gakde._engine import kernel_sums
from gakde._engine.runtime import thread_count
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Floats, RandomState
from gakde._validation import check_integer, check_random_state
from gakde.baselines._bandwidth import choose_bandwidth
from gakde.baselines._rows import centered, check_rows, distinct

MAX_ROWS = 20_000
MAX_STAGES = 10_000
# The dictionary's variances, in units of h². Each is half the last, as the compiled ladder needs.
VARIANCES = np.array([16.0, 8.0, 4.0, 2.0, 1.0])


def stagewise(
    X: ArrayLike,
    *,
    n_stages: int = 100,
    bandwidth: float | None = None,
    random_state: RandomState = None,
    n_threads: int | None = None,
) -> KernelMixture:
    """Fit by stagewise minimisation (Klemelä 2007; Nishida and Naito 2021), for least squares.

    A random half of the rows gives a dictionary of kernels, at five widths from h to 4h. Stage
    k = 0, 1, ... mixes in, with weight 2 / (k + 2), the kernel that most lowers
    ∫f² - 2 mean f(X_i) over the other half.

    Parameters
    ----------
    X : array_like of shape (N, d), or a data frame
        At most 20,000 rows. The kernels are spherical, so the columns should be in like units.
    n_stages : int, default 100
        From 1 to 10,000. The model has at most this many kernels.
    bandwidth : float, optional
        h. By default, that of least-squares cross-validation of the plain estimate on all the
        rows, which refuses constant and collinear columns.
    random_state : int, numpy Generator or RandomState, optional
        Decides the split.
    n_threads : int, optional
        By default, the processors that this process may use.

    Returns
    -------
    KernelMixture
    """
    n_stages = check_integer(n_stages, "n_stages", 1, MAX_STAGES)
    rng, n_threads = check_random_state(random_state), thread_count(n_threads)
    values, names = check_rows(X, "stagewise", MAX_ROWS)
    with np.errstate(under="ignore"):
        h = choose_bandwidth(values, names, bandwidth, n_threads)
        rows = centered(values) / h
        first, second = np.array_split(rng.permutation(len(rows)), 2)
        points, indices, _ = distinct(rows[first])
        validation, _, row_weights = distinct(rows[second])
        weights = _mix(points, kernel_sums.to_tiles(validation, row_weights), n_stages, n_threads)
    kept, widths = weights.nonzero()
    covariances = h**2 * VARIANCES[widths, None, None] * np.eye(values.shape[1])
    return KernelMixture(values[first[indices[kept]]], weights[kept, widths], covariances, names)


def _mix(points: Floats, validation: Floats, n_stages: int, n_threads: int) -> Floats:
    """Return a weight for each point and variance. All integrals omit the factor (2π)**(-d/2)."""
    from scipy.spatial.distance import cdist

    power = -points.shape[1] / 2
    # A kernel's mean leaves out copies of its own row, as GAKDE's fitness does.
    sums = kernel_sums.profiles(
        points, validation, kernel_sums.rate_of(1.0) / VARIANCES, 1, n_threads
    )
    means = VARIANCES**power * sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    squares = (2 * VARIANCES) ** power
    weights, overlaps = np.zeros((2, *means.shape))
    for stage in range(n_stages):
        step = 2 / (stage + 2)
        # What depends on φ in the criterion of (1 - step) f + step φ, divided by the step.
        costs = step * squares + 2 * (1 - step) * overlaps - 2 * means
        point, width = divmod(int(costs.argmin()), len(VARIANCES))
        weights *= 1 - step
        weights[point, width] += step
        variances = VARIANCES + VARIANCES[width]
        distances = cdist(points, points[point, None], "sqeuclidean")
        overlaps *= 1 - step
        overlaps += step * variances**power * np.exp(-distances / (2 * variances))
    return np.asarray(weights)
