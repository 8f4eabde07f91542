"""Sphering for the plug-in rule, by a covariance that far rows and clusters do not inflate."""

import numpy as np

from gakde._engine import kernel_sums
from gakde._typing import Floats, Indices
from gakde.baselines._rows import Spread

# The neighbours of this many rows are examined, through kernels of these widths.
N_PROBES = 128
WIDTHS = (1 / 2, 1 / 8, 1 / 32)
# Rescaling starts if neighbours vary along an axis by less than the first share of a normal
# sample's variance, which ordinary data do not, and goes on until they reach the second.
TIGHT, LOOSE = 0.15, 0.5
MAX_ROUNDS = 40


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
