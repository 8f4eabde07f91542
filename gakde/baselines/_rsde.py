"""The reduced set density estimator."""

import numpy as np
from numpy.typing import ArrayLike

from gakde._engine import kernel_sums
from gakde._engine.runtime import thread_count
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Floats, Indices
from gakde.baselines._bandwidth import choose_bandwidth
from gakde.baselines._rows import centered, check_rows, distinct

MAX_ROWS = 5_000
# Added to Q's diagonal of ones, as rows that nearly coincide make it singular.
RIDGE = 1e-11
# The optimum is reached when no row's gradient lies below the kept rows' by this share of p.
TOLERANCE = 1e-9
# Rows that enter together lie this many bandwidths apart, or they would only displace each other.
SPACING = 2.0


def rsde(
    X: ArrayLike, *, bandwidth: float | None = None, n_threads: int | None = None
) -> KernelMixture:
    """Fit the reduced set density estimator of Girolami and He (2003).

    The weights a minimise a'Qa/2 - a'p over the simplex, which leaves most of them zero. Q_ij is
    the kernel of width √2 h at X_i - X_j, and p_i is the plain estimate of width h at X_i.

    Parameters
    ----------
    X : array_like of shape (N, d), or a data frame
        At most 5,000 rows. One h serves all columns, so they should be in like units.
    bandwidth : float, optional
        h. By default, that of least-squares cross-validation of the plain estimate, which
        refuses constant and collinear columns.
    n_threads : int, optional
        By default, the processors that this process may use.

    Returns
    -------
    KernelMixture
        The rows with weight, each with covariance h²I.
    """
    n_threads = thread_count(n_threads)
    values, names = check_rows(X, "rsde", MAX_ROWS)
    n_features = values.shape[1]
    with np.errstate(under="ignore"):
        h = choose_bandwidth(values, names, bandwidth, n_threads)
        points, indices, row_weights = distinct(centered(values) / h)
        # Q and p are both divided by Q's diagonal.
        plain = 2 ** (n_features / 2) * _smooth(points, row_weights, 1.0, n_threads)
        weights = _minimize_on_simplex(points, plain, n_threads)
    kept = np.flatnonzero(weights)
    kept = kept[indices[kept].argsort()]
    return KernelMixture(values[indices[kept]], weights[kept], h**2 * np.eye(n_features), names)


def _smooth(points: Floats, weights: Floats, width: float, n_threads: int) -> Floats:
    """Return Σ_j w_j exp(-|x_i - x_j|² / 2 width²) at each of the distinct points."""
    tiles = kernel_sums.to_tiles(points[weights > 0], weights[weights > 0])
    rates = np.array([kernel_sums.rate_of(width)])
    return weights + kernel_sums.profiles(points, tiles, rates, 1, n_threads)[:, 0]


def _minimize_on_simplex(points: Floats, plain: Floats, n_threads: int) -> Floats:
    """Run an active-set method, which forms Q only among the rows that have or may get weight."""
    from scipy.spatial.distance import cdist

    tolerance = TOLERANCE * plain.max()
    # On the simplex a constant changes nothing, and with many features p dwarfs Q.
    plain = plain - plain.max()
    weights = np.zeros(len(points))
    weights[plain.argmax()] = 1
    while True:
        gradient = _smooth(points, weights, 2**0.5, n_threads) + RIDGE * weights - plain
        kept = np.flatnonzero(weights)
        wanted = np.flatnonzero(gradient < gradient[kept].min() - tolerance)
        if len(wanted) == 0:
            return weights
        active = np.r_[kept, _spaced(points, wanted[gradient[wanted].argsort(kind="stable")])]
        gram = cdist(points[active], points[active], "sqeuclidean")
        np.exp(np.divide(gram, -4, out=gram), out=gram)
        gram[np.diag_indices_from(gram)] += RIDGE
        # Dropping all negative weights at once is far quicker, but need not go downhill.
        for cautious in (False, True):
            trial = _descend(gram, plain[active], weights[active], cautious)
            step = trial - weights[active]
            slope = gradient[active] - gradient[kept].min()
            if step @ (slope + gram @ step / 2) < 0:
                weights[active] = trial
                break
        else:
            return weights  # rounding allows no further descent


def _spaced(points: Floats, candidates: Indices) -> Indices:
    """Take the candidates in order, skipping each that lies near one already taken."""
    from scipy.spatial.distance import cdist

    taken = []
    while len(candidates):
        taken.append(candidates[0])
        candidates = candidates[cdist(points[candidates[:1]], points[candidates])[0] > SPACING]
    return np.array(taken)


def _descend(gram: Floats, plain: Floats, weights: Floats, cautious: bool) -> Floats:
    """Drop rows until the best weights on the rest that sum to 1 are all positive."""
    from scipy.linalg import cho_factor, cho_solve

    free = np.arange(len(weights))
    while True:
        factor = cho_factor(gram[np.ix_(free, free)].T, overwrite_a=True, check_finite=False)
        sides = np.column_stack([plain[free], np.ones(len(free))])
        loose, correction = cho_solve(factor, sides, check_finite=False).T
        target = loose + correction * (1 - loose.sum()) / correction.sum()
        negative = target < 0
        if not negative.any():
            result = np.zeros(len(plain))
            result[free] = target / target.sum()
            return result
        if cautious:
            # Go toward the target only as far as the simplex's edge, and drop what reaches it.
            reach = np.full(len(free), np.inf)
            reach[negative] = weights[negative] / (weights - target)[negative]
            weights = np.maximum(weights + reach.min() * (target - weights), 0)
            negative = reach == reach.min()
        free, weights = free[~negative], weights[~negative]
