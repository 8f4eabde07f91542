"""The two-stage plug-in bandwidth matrix.

ψ_j is the tensor of ∫ f ∂^j f, with one axis for each of its j derivatives.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from gakde._engine import kernel_sums
from gakde._engine.runtime import thread_count
from gakde._model.kernel_mixture import KernelMixture
from gakde._rows.sampling import subsample
from gakde._rows.table import effective_rows
from gakde._typing import Floats, Indices, Names
from gakde.baselines._rows import Spread, centered, check_rows, distinct, measure_spread

MAX_ROWS = 50_000
MAX_FEATURES = 6
# Pairs are summed a block of rows against all later rows, which nearly halves the work.
BLOCK_ROWS = 256
# The neighbours of this many rows are examined, through kernels of these widths.
N_PROBES = 128
WIDTHS = (1 / 2, 1 / 8, 1 / 32)
# Rescaling starts if neighbours vary along an axis by less than the first share of a normal
# sample's variance, which ordinary data do not, and goes on until they reach the second.
TIGHT, LOOSE = 0.15, 0.5
MAX_ROUNDS = 40


def plugin_kde(X: ArrayLike, *, n_threads: int | None = None) -> KernelMixture:
    """Fit the plain estimator with the plug-in bandwidth matrix of Duong and Hazelton (2003).

    The paper calls it DPI. The full matrix minimises the asymptotic MISE, whose unknown
    functionals are estimated in two stages on sphered rows, each stage with one pilot bandwidth.
    Each column's rounding variance is added, so that kernels do not collapse on rounded values.

    Parameters
    ----------
    X : array_like of shape (N, d), or a data frame
        At most 50,000 rows and 6 columns. Constant and collinear columns are refused.
    n_threads : int, optional
        By default, the processors that this process may use.

    Returns
    -------
    KernelMixture
        One kernel on every row, all with the same weight and covariance.
    """
    n_threads = thread_count(n_threads)
    values, names = check_rows(X, "plugin_kde", MAX_ROWS)
    covariance = plugin_covariance(values, None, len(values), names, n_threads)
    return KernelMixture(values, np.ones(len(values)), covariance, names)


def plugin_covariance(
    values: Floats, row_weights: Floats | None, n_rows: float, names: Names | None, n_threads: int
) -> Floats:
    """Return the bandwidth matrix for rows that are worth `n_rows`."""
    n_features, n_sampled = values.shape[1], n_rows
    if len(values) > MAX_ROWS:  # a sample gives the functionals
        given = np.ones(len(values)) if row_weights is None else row_weights
        chosen, row_weights = subsample(given, MAX_ROWS, np.random.default_rng(0))
        values, n_sampled = values[chosen], min(n_rows, effective_rows(row_weights))
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"X has {n_features} columns, and the plug-in rule takes at most {MAX_FEATURES}: the "
            "number of functionals grows with their sixth power. Choose some, or use GAKDE()."
        )
    with np.errstate(under="ignore"):
        spread = measure_spread(values, names, row_weights)
        rows, root = sphere(centered(values), spread, n_threads)
        points, _, weights = distinct(rows, row_weights)
        # The normal reference is ψ_8 = 2**(-(d + 8) / 2) ∂^8 K(0); the pilot needs only its trace.
        laplacian = -(n_features + 6) * 2 ** (-n_features / 2 - 4) * _at_origin(n_features, 6)
        sixth = functionals(points, weights, _pilot(laplacian, n_sampled), 6, n_threads)
        fourth = functionals(points, weights, _pilot(np.trace(sixth), n_sampled), 4, n_threads)
        matrix = root.T @ minimize_amise(fourth, n_rows) @ root + np.diag(spread.rounding**2)
    return np.asarray((matrix + matrix.T) / 2)


def functionals(
    points: Floats, weights: Floats, pilot: float, order: int, n_threads: int
) -> Floats:
    """Estimate ψ of an even order: the mean of ∂^order K_pilot over all pairs, equal ones too."""
    n_features, rate = points.shape[1], kernel_sums.rate_of(1.0)
    points = points / pilot
    moments = np.zeros(len(kernel_sums.monomial_factors(n_features, order)))
    for start in range(0, len(points), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        # Even derivatives are symmetric, so a pair with a later row stands for its mirror too.
        doubled = np.r_[weights[block], 2 * weights[block.stop :]]
        tiles = kernel_sums.to_tiles(points[start:], doubled)
        moments += kernel_sums.moments(points[block], weights[block], tiles, rate, order, n_threads)
    moments[0] += (weights**2).sum()
    hermite, indices = _hermite(n_features, order)
    return np.asarray((hermite @ moments)[indices] / pilot ** (n_features + order))


def minimize_amise(fourth: Floats, n_rows: float) -> Floats:
    """Minimise R(K) / (N √|H|) + H:ψ_4:H / 4, which is convex in H, by Newton's method."""
    d = len(fourth)
    roughness, curvature = (4 * math.pi) ** (-d / 2) / n_rows, fourth.reshape(d * d, d * d)

    def amise(matrix: Floats) -> tuple[float, float]:
        axes = np.linalg.eigvalsh(matrix)
        variance = roughness / math.sqrt(axes.prod()) if axes[0] > 0 else math.inf
        return variance + float(matrix.ravel() @ curvature @ matrix.ravel()) / 4, variance

    matrix = np.eye(d) * (d * roughness / np.einsum("iijj", fourth)) ** (2 / (d + 4))
    for _ in range(100):
        (value, variance), inverse = amise(matrix), np.linalg.inv(matrix)
        gradient = curvature @ matrix.ravel() - variance * inverse.ravel()
        hessian = curvature + variance * (
            np.outer(inverse, inverse) / 2 + np.kron(inverse, inverse)
        )
        step = np.linalg.solve(hessian, gradient).reshape(d, d)
        if gradient @ step.ravel() < 1e-12 * value:
            return np.asarray(matrix - step)
        while amise(matrix - step)[0] > value:
            step /= 2
        matrix = matrix - step
    return np.asarray(matrix)


def _pilot(laplacian: Floats, n_rows: float) -> float:
    """Return the g that minimises the summed squared bias of ψ_j, given the trace of ψ_(j+2).

    The bias is ∂^j K(0) / (N g**(d + j)) + g² trace / 2. Summing over the whole tensor counts a
    mixed derivative once for each order of its axes, so the result ignores rotations.
    """
    power = len(laplacian) + laplacian.ndim
    kernel = _at_origin(len(laplacian), laplacian.ndim)
    # The derivative in g is zero where a t² - b t - c is, for t = N g**(d + j + 2).
    a = float((laplacian**2).sum())
    b = (power - 2) * float((kernel * laplacian).sum())
    c = 2 * power * float((kernel**2).sum())
    return math.pow(2 * c / (math.sqrt(b**2 + 4 * a * c) - b) / n_rows, 1 / (power + 2))


def _at_origin(n_features: int, order: int) -> Floats:
    """Return ∂^order K(0)."""
    hermite, indices = _hermite(n_features, order)
    return np.asarray(hermite[indices, 0])


@cache
def _hermite(n_features: int, order: int) -> tuple[Floats, Indices]:
    """Return the matrix from moments to distinct derivatives, and each tensor entry's row in it.

    Along one axis, the n-th derivative of the kernel is ±He_n times the kernel.
    """
    coefficients = np.zeros((order + 1, order + 1))
    for n in range(order + 1):
        coefficients[n, : n + 1] = np.polynomial.hermite_e.herme2poly([0] * n + [1])
    axes = np.arange(n_features)
    powers = np.array(
        [[m.count(axis) for axis in axes] for m in kernel_sums.monomials(n_features, order)]
    )
    entries = (np.indices((n_features,) * order)[..., None] == axes).sum(axis=0)
    derivatives, indices = np.unique(entries.reshape(-1, n_features), axis=0, return_inverse=True)
    hermite = coefficients[derivatives[:, None], powers].prod(axis=2)
    return hermite / (2 * math.pi) ** (n_features / 2), indices.reshape(entries.shape[:-1])


def sphere(rows: Floats, spread: Spread, n_threads: int) -> tuple[Floats, Floats]:
    """Return sphered rows, and the root for which `rows = sphered @ root`.

    Most data are sphered by their covariance. Where that reflects the distances between clusters,
    two stages cannot get down from the normal reference to a cluster's scale. That case shows in
    unusually close neighbours, and the axes along which they lie close are rescaled.
    """
    # Many rows on one value are close at every scale, so together they count as one.
    weights = 1 / np.max([_multiplicities(column) for column in rows.T], axis=0)
    # Probes are chosen by rank, so that the order of the rows does not matter.
    probes = np.lexsort(rows.T)[:: -(-len(rows) // N_PROBES)]
    root, least = spread.root, TIGHT
    for rounds_left in range(MAX_ROUNDS, -1, -1):
        inverse = np.linalg.inv(root)
        # Unlike a BLAS product, this keeps equal rows equal.
        sphered = np.einsum("ij,jk->ik", rows, inverse)
        rounding = spread.rounding[:, None] * inverse
        variances, axes = _tightest(sphered, weights, probes, rounding.T @ rounding, n_threads)
        if variances[0] >= least or not rounds_left:
            break
        root = np.where(variances < LOOSE, variances, 1)[:, None] ** 0.5 * axes.T @ root
        least = LOOSE
    return sphered, root


def _tightest(
    rows: Floats, weights: Floats, probes: Indices, rounding: Floats, n_threads: int
) -> tuple[Floats, Floats]:
    """Return the variances and axes of the steps to neighbours, at the width where one is least.

    A standard normal sample has variances of 1.
    """
    n_features, tiles = rows.shape[1], kernel_sums.to_tiles(rows, weights)
    # A prior of one normal neighbour for every two probes keeps a few real ones from deciding.
    prior_weight = weights[probes].sum() * np.median(weights) / 2
    found = []
    for width in WIDTHS:
        normal = 2 * width**2 / (2 + width**2)
        sums = kernel_sums.moments(
            rows[probes], weights[probes], tiles, kernel_sums.rate_of(width), 2, n_threads
        )
        scatter = kernel_sums.unpack_symmetric(sums[1 + n_features :], n_features) / normal
        local = (scatter + prior_weight * np.eye(n_features)) / (sums[0] + prior_weight)
        found.append(np.linalg.eigh(local + 2 * rounding / normal))
    variances, axes = min(found, key=lambda pair: pair[0][0])
    return variances, axes


def _multiplicities(column: Floats) -> Floats:
    _, indices, counts = np.unique(column, return_inverse=True, return_counts=True)
    return counts[indices].astype(float)
